r"""The process noise of Stone Soup's decaying models, for many intervals at once.

Their own `covar` integrates each entry anew, which is slow for a report with many times. With
damping :math:`K`, a push moves the state's :math:`m`-th integral of the decaying derivative by

.. math:: f_m(t) = \frac{t^m}{m!} \, {}_1F_1(1; m + 1; -K t), \qquad Q = q \int_0^T f f^T dt
"""
import datetime
from collections.abc import Sequence

import numpy as np
from scipy.special import factorial, hyp1f1
from stonesoup.models.transition import TransitionModel
from stonesoup.models.transition.linear import NthDerivativeDecay, OrnsteinUhlenbeck, Singer

from ..core.jit import Array

NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)
MAX_DECAY = 20  # of K T. Up to there, these nodes integrate to the last digits.


def can_integrate(model: TransitionModel, intervals: Sequence[datetime.timedelta]) -> bool:
    """Whether `noises` gives what this model's `covar` would."""
    if type(model) not in (NthDerivativeDecay, OrnsteinUhlenbeck, Singer):
        return False
    return 0 < model.damping_coeff * max(intervals).total_seconds() < MAX_DECAY


def noises(model: NthDerivativeDecay, intervals: Sequence[datetime.timedelta]) -> Array:
    """Return Q for each interval, (T, n, n), by Gauss-Legendre quadrature."""
    half_lengths = np.array([interval.total_seconds() for interval in intervals])[:, None] / 2
    times = (half_lengths * (1 + NODES))[:, :, None]
    orders = np.arange(model.decay_derivative, -1, -1)
    decays = hyp1f1(1, orders + 1, -model.damping_coeff * times)
    responses = times**orders / factorial(orders) * decays
    integrals = np.einsum('tn,tna,tnb->tab', half_lengths * WEIGHTS, responses, responses)
    return model.noise_diff_coeff * integrals
