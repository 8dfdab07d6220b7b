"""Gaussian kernels cut at limits on some axes, such as a depth between the surface and the bed.

`limits` has a row of (low, high) for each of the `axes`. The axes are cut one after another.
"""
import math

import numpy as np

from .jit import Array, compiled, inner
from .linalg import TINY

#: In standard deviations of a kernel on the axis:
MAX_DISTANCE = 6.0  # a limit further off cuts nothing that matters
SLACK = 2.0  # how far a kernel may lie outside before it is drawn back
AS_GOOD_AS_INFINITE = 40.0  # stands for an infinite limit, which would give inf * 0
MIN_WIDTH = 1e-4  # a narrower interval is taken as uniform, since the formulas lose their digits

#: Floors that keep a cut kernel from vanishing:
MIN_MASS = 1e-30
MIN_VARIANCE_SHARE = 1e-12


@inner
def _truncated_normal(low: float, high: float) -> tuple[float, float, float]:
    """Return the mass, mean and variance of the standard normal between two limits."""
    side = -1.0 if high < 0 else 1.0  # erfc keeps its digits in the upper tail, so reflect to it
    low, high = min(side * low, side * high), max(side * low, side * high)
    low, high = max(low, -AS_GOOD_AS_INFINITE), min(high, AS_GOOD_AS_INFINITE)
    mass = (math.erfc(low / np.sqrt(2)) - math.erfc(high / np.sqrt(2))) / 2
    if high - low < MIN_WIDTH:
        return max(mass, MIN_MASS), side * (low + high) / 2, (high - low)**2 / 12
    at_low = np.exp(-low**2 / 2) / np.sqrt(2 * np.pi) / mass
    at_high = np.exp(-high**2 / 2) / np.sqrt(2 * np.pi) / mass
    variance = 1 + low * at_low - high * at_high - (at_low - at_high)**2
    return mass, side * (at_low - at_high), min(max(variance, MIN_VARIANCE_SHARE), 1.0)


@inner
def _shift_and_scale(means: Array, covars: Array, k: int, axis: int, shift: float,
                     variance: float) -> None:
    """Shift one axis of kernel k by so many standard deviations, and multiply its variance.

    The other axes follow through their correlations with it.
    """
    size = means.shape[1]
    std = np.sqrt(max(covars[k, axis, axis], TINY))
    gains = np.empty(size)
    for a in range(size):
        gains[a] = covars[k, axis, a] / std
    for a in range(size):
        means[k, a] += shift * gains[a]
        for b in range(size):
            covars[k, a, b] -= (1 - variance) * (gains[a] * gains[b])


@compiled
def truncate(weights: Array, means: Array, covars: Array, axes: Array, limits: Array) -> None:
    """Give each kernel, in place, the weight and moments of its part within the limits."""
    for k in range(len(weights)):
        for i, axis in enumerate(axes):
            std = np.sqrt(max(covars[k, axis, axis], TINY))
            low = (limits[i, 0] - means[k, axis]) / std
            high = (limits[i, 1] - means[k, axis]) / std
            if low < -MAX_DISTANCE and high > MAX_DISTANCE:
                continue
            # A kernel further outside is taken to be this far outside, so that it keeps a weight.
            width = (limits[i, 1] - limits[i, 0]) / std
            if low > MAX_DISTANCE:
                low, high = MAX_DISTANCE, MAX_DISTANCE + width
            elif high < -MAX_DISTANCE:
                low, high = -MAX_DISTANCE - width, -MAX_DISTANCE
            mass, shift, variance = _truncated_normal(low, high)
            weights[k] = max(weights[k] * mass, TINY)
            _shift_and_scale(means, covars, k, axis, shift, variance)


@compiled
def draw_back(weights: Array, means: Array, covars: Array, axes: Array, limits: Array) -> None:
    """Replace, in place, each kernel that is far outside by one that is SLACK outside.

    Its part inside the nearer limit keeps its weight and mean. So, unlike a cut, this can be done
    any number of times.
    """
    slack_mass, slack_mean, _ = _truncated_normal(SLACK, np.inf)
    for k in range(len(weights)):
        for i, axis in enumerate(axes):
            std = np.sqrt(max(covars[k, axis, axis], TINY))
            below, above = limits[i, 0] - means[k, axis], means[k, axis] - limits[i, 1]
            outside = min(max(below, above) / std, MAX_DISTANCE)
            if outside <= SLACK:
                continue
            nearer_limit = limits[i, 1] if above > 0 else limits[i, 0]
            inward = 1.0 if below > 0 else -1.0
            mass, mean, _ = _truncated_normal(outside, np.inf)
            scale = (mean - outside) / (slack_mean - SLACK)  # on the standard deviation
            weights[k] = max(weights[k] * mass / slack_mass, TINY)
            _shift_and_scale(means, covars, k, axis, inward * (outside - SLACK * scale), scale**2)
            # That shift falls short for a kernel that was more than MAX_DISTANCE outside.
            means[k, axis] = nearer_limit - inward * SLACK * scale * std
