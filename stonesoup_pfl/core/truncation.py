"""Gaussian kernels cut at limits on an axis."""
import math

import numpy as np

from .jit import Array, compiled, inner

FAR = 6.0  # standard deviations: a limit further off cuts nothing that matters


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


@compiled
def truncate(weights: Array, means: Array, covars: Array, axes: Array, limits: Array) -> None:
    """Give each kernel, in place, the weight and moments of its part within the limits."""
    gains = np.empty(means.shape[1])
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
            for a in range(len(gains)):
                gains[a] = covars[k, axes[i], a] / std
            for a in range(len(gains)):
                means[k, a] += shift * gains[a]
                for b in range(len(gains)):
                    covars[k, a, b] -= (1 - variance) * (gains[a] * gains[b])
