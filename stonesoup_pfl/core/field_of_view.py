"""The share of each kernel that lies within a sensor's limits of range and angle."""
import math

import numpy as np

from .geometry import BEARING, RANGE
from .jit import Array, compiled, inner

WIDEST = 2.0  # radians: a kernel that is wider in bearing is as good as uniform
FAR = 40.0  # standard deviations, beyond which a normal has no mass that a float can hold


@inner
def _below(bound: float) -> float:
    return 1.0 if bound > 9 else 0.0 if bound < -FAR else math.erfc(-bound / math.sqrt(2)) / 2


@compiled
def shares_within(values: Array, slopes: Array, covars: Array, axes: Array, rows: Array,
                  limits: Array) -> Array:
    """Each of the spherical `rows` may be up to its limit either side of zero.

    They have these `values` (z, K) and `slopes` (z, d, K), and are taken to be independent
    Gaussians. `covars` are (K, n, n), or (K, 0, 0) for points.
    """
    shares = np.ones(values.shape[1])
    for i in range(len(rows)):
        turns = 1 if rows[i] == BEARING else 0
        for k in range(len(shares)):
            variance, share = 0.0, 0.0
            for a in range(len(axes) if covars.shape[1] else 0):
                for b in range(len(axes)):
                    variance += slopes[i, a, k] * covars[k, axes[a], axes[b]] * slopes[i, b, k]
            std = math.sqrt(max(variance, 0.0)) + 1e-100
            std = std if rows[i] == RANGE else min(std, WIDEST)
            for turn in range(-turns, turns + 1):
                centre = abs(values[i, k] + turn * 2 * np.pi)
                share += _below((limits[i] - centre) / std) - _below((-limits[i] - centre) / std)
            shares[k] *= min(share, 1.0)
    return shares
