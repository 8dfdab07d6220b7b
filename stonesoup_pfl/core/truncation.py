"""Gaussian kernels cut at limits on an axis."""
import math

import numpy as np

from .jit import Array, compiled, inner

FAR = 6.0  # standard deviations: a limit further off cuts nothing that matters
SLACK = 2.0  # standard deviations that a kernel may lie outside before it is drawn back


@inner
def _truncated_normal(low: float, high: float) -> tuple[float, float, float]:
    """Mass, mean and variance of the standard normal between two limits."""
    side = -1.0 if high < 0 else 1.0  # erfc keeps its digits in the upper tail
    low, high = max(min(side * low, side * high), -40.0), min(max(side * low, side * high), 40.0)
    mass = (math.erfc(low / np.sqrt(2)) - math.erfc(high / np.sqrt(2))) / 2
    if high - low < 1e-4:
        return max(mass, 1e-30), side * (low + high) / 2, (high - low)**2 / 12
    at_low = np.exp(-low**2 / 2) / np.sqrt(2 * np.pi) / mass
    at_high = np.exp(-high**2 / 2) / np.sqrt(2 * np.pi) / mass
    variance = 1 + low * at_low - high * at_high - (at_low - at_high)**2
    return mass, side * (at_low - at_high), min(max(variance, 1e-12), 1.0)


@inner
def _reshape(means: Array, covars: Array, k: int, axis: int, shift: float,
             variance: float) -> None:
    """Shift and scale one axis, in its own standard deviations. The others follow."""
    size, std = means.shape[1], np.sqrt(max(covars[k, axis, axis], 1e-300))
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
        for i in range(len(axes)):
            std = np.sqrt(max(covars[k, axes[i], axes[i]], 1e-300))
            low, high = ((limits[i, 0] - means[k, axes[i]]) / std,
                         (limits[i, 1] - means[k, axes[i]]) / std)
            if low < -FAR and high > FAR:
                continue
            # A kernel further outside is taken to be FAR outside, so that it keeps some weight.
            width = (limits[i, 1] - limits[i, 0]) / std
            if low > FAR or high < -FAR:
                low, high = (FAR, FAR + width) if low > FAR else (-FAR - width, -FAR)
            mass, shift, variance = _truncated_normal(low, high)
            weights[k] = max(weights[k] * mass, 1e-300)
            _reshape(means, covars, k, axes[i], shift, variance)


@compiled
def draw_back(weights: Array, means: Array, covars: Array, axes: Array, limits: Array) -> None:
    """Replace, in place, each kernel that is far outside by one that is SLACK outside.

    Its part past the nearer limit keeps its weight and mean. So, unlike a cut, this can be done
    any number of times.
    """
    slack_mass, slack_mean, _ = _truncated_normal(SLACK, np.inf)
    for k in range(len(weights)):
        for i in range(len(axes)):
            std = np.sqrt(max(covars[k, axes[i], axes[i]], 1e-300))
            below, above = limits[i, 0] - means[k, axes[i]], means[k, axes[i]] - limits[i, 1]
            outside = min(max(below, above) / std, FAR)
            if outside <= SLACK:
                continue
            mass, mean, _ = _truncated_normal(outside, np.inf)
            scale, inward = (mean - outside) / (slack_mean - SLACK), 1.0 if below > 0 else -1.0
            weights[k] = max(weights[k] * mass / slack_mass, 1e-300)
            _reshape(means, covars, k, axes[i], inward * (outside - SLACK * scale), scale**2)
            means[k, axes[i]] = limits[i, int(above > 0)] - inward * SLACK * scale * std
