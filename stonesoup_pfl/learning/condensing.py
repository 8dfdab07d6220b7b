r"""A few arrivals that say as much about a place as all of a ping's do.

A filter's work grows with the square of a detection's size. So a ping with many arrivals is given
to it as a few of them, well spread. About the ping's fix, all its residuals are
:math:`e = A \theta` plus noise, where :math:`\theta` is the error of the place and the emission.
With :math:`K` for the chosen, and :math:`P = A_K A_K^+`, their residuals and covariance become

.. math:: (I - P) \, e_K + A_K A^+ e, \qquad \sigma^2 (I - P + A_K (A^T A)^+ A_K^T)

The first terms are theirs, and still show the noise. The second carry the estimate of
:math:`\theta` from all the arrivals, with its precision.
"""
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from .fixes import ArrivalNoise, Priors, locate

#: A ping with more is condensed. So many still show the noise, and cost a filter little.
MOST_TRACKED_ARRIVALS = 32


class Condensed(NamedTuple):
    chosen: Array  # (K), rising
    lags: Array  # (K), in metres
    covar: Array  # (K, K), over the variance of one arrival

    @property
    def covar_of_delays(self) -> Array:
        """Of the first lag less each of the others."""
        covar = self.covar
        return covar[1:, 1:] - covar[:1, 1:] - covar[1:, :1] + covar[0, 0]


def condensed(receivers: Array, lags: Array, place: Array,
              count: int = MOST_TRACKED_ARRIVALS) -> Condensed:
    """From the `receivers` (M, d), the `lags` (M) of their arrivals, and its fix."""
    if len(lags) <= count:
        return Condensed(np.arange(len(lags)), lags, np.eye(len(lags)))
    chosen = _spread_out(receivers, count)
    rays = place - receivers
    ranges = np.linalg.norm(rays, axis=1)
    slopes = np.column_stack((rays / np.maximum(ranges, 1e-300)[:, None], np.ones(len(lags))))
    residuals = lags - ranges - np.mean(lags - ranges)
    from_all = slopes[chosen] @ np.linalg.pinv(slopes)
    from_chosen = slopes[chosen] @ np.linalg.pinv(slopes[chosen])
    return Condensed(
        chosen, lags[chosen] - from_chosen @ residuals[chosen] + from_all @ residuals,
        np.eye(len(chosen)) - from_chosen + from_all @ from_all.T)


def condensed_alone(receivers: Array, lags: Array, noise_std: float) -> Condensed:
    """The same, for a ping that has no fix yet."""
    place = receivers.mean(axis=0)
    if len(lags) > MOST_TRACKED_ARRIVALS:
        reach = 10 * np.ptp(receivers, axis=0).max()
        vague = Priors(place[None], np.eye(len(place))[None] / reach**2)
        place = locate(receivers[None], lags[None], ArrivalNoise(noise_std), vague)[0].places[0]
    return condensed(receivers, lags, place)


def _spread_out(receivers: Array, count: int) -> Array:
    """Each is the farthest from the middle and from those before it, so pings choose alike."""
    gaps, chosen = np.linalg.norm(receivers - receivers.mean(axis=0), axis=1), []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(receivers - receivers[chosen[-1]], axis=1))
    return np.unique(chosen)
