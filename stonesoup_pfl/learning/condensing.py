r"""Condense a ping: make a few arrivals say as much about its place as all of them do.

A filter's work grows with the square of a detection's size. So a ping with many arrivals is given
to it as a few of them, well spread. About the ping's fix, all its residuals are
:math:`e = A \theta` plus noise, where :math:`\theta` is the error of the place and the emission.
With :math:`K` for the chosen, and :math:`P = A_K A_K^+`, their residuals and covariance become

.. math:: (I - P) \, e_K + A_K A^+ e, \qquad \sigma^2 (I - P + A_K (A^T A)^+ A_K^T)

The first terms are theirs, and still show the noise. The second carry the estimate of
:math:`\theta` from all the arrivals, with its precision. A *lag* is a time of arrival, from any
origin, in metres of the signal's travel.
"""
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from ..core.linalg import TINY
from .fixes import ArrivalNoise, PlacePriors, locate

#: A ping with more is condensed. So many still show the noise, and cost a filter little.
MAX_TRACKED_ARRIVALS = 32
VAGUE_PRIOR_STD = 10  # in sizes of the array: so wide that the arrivals alone decide the fix


class CondensedPing(NamedTuple):
    chosen: Array  # (K): the numbers of the arrivals, rising
    lags: Array  # (K), adjusted as above
    covar: Array  # (K, K), over the variance of one arrival

    @property
    def covar_of_delays(self) -> Array:
        """The covariance of the first lag less each of the others."""
        covar = self.covar
        return covar[1:, 1:] - covar[:1, 1:] - covar[1:, :1] + covar[0, 0]


def condense(receivers: Array, lags: Array, place: Array,
             count: int = MAX_TRACKED_ARRIVALS) -> CondensedPing:
    """Condense the `lags` (M) at the `receivers` (M, d) to `count`, about the fix at `place`."""
    if len(lags) <= count:
        return CondensedPing(np.arange(len(lags)), lags, np.eye(len(lags)))
    chosen = _choose_spread_out(receivers, count)
    rays = place - receivers
    ranges = np.linalg.norm(rays, axis=1)
    slopes = np.column_stack((rays / np.maximum(ranges, TINY)[:, None], np.ones(len(lags))))
    residuals = lags - ranges - np.mean(lags - ranges)
    from_all = slopes[chosen] @ np.linalg.pinv(slopes)  # A_K A^+
    from_chosen = slopes[chosen] @ np.linalg.pinv(slopes[chosen])  # P
    return CondensedPing(
        chosen, lags[chosen] - from_chosen @ residuals[chosen] + from_all @ residuals,
        np.eye(len(chosen)) - from_chosen + from_all @ from_all.T)


def locate_and_condense(receivers: Array, lags: Array, noise_std: float) -> CondensedPing:
    """Condense a ping that has no fix yet. It is located only if it has too many arrivals."""
    place = receivers.mean(axis=0)
    if len(lags) > MAX_TRACKED_ARRIVALS:
        prior_std = VAGUE_PRIOR_STD * np.ptp(receivers, axis=0).max()
        prior = PlacePriors(place[None], np.eye(len(place))[None] / prior_std**2)
        best, _ = locate(receivers[None], lags[None], ArrivalNoise(noise_std), prior)
        place = best.places[0]
    return condense(receivers, lags, place)


def _choose_spread_out(receivers: Array, count: int) -> Array:
    """Choose each receiver as the farthest from the middle and from those chosen before it.

    The choice does not depend on the source, so pings with the same receivers choose alike.
    """
    gaps = np.linalg.norm(receivers - receivers.mean(axis=0), axis=1)
    chosen = []
    for _ in range(count):
        farthest = int(gaps.argmax())
        chosen.append(farthest)
        gaps = np.minimum(gaps, np.linalg.norm(receivers - receivers[farthest], axis=1))
    return np.unique(chosen)
