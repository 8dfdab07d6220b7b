"""The share of each kernel that lies within a sensor's limits of range and angle."""
import math

import numpy as np

from .geometry import BEARING, RANGE
from .jit import Array, compiled, inner

MAX_ANGLE_STD = 2.0  # radians: a kernel that is wider in bearing is as good as uniform
MIN_STD = 1e-100  # keeps a point from dividing by zero
#: Beyond these many standard deviations, the normal distribution function rounds to 0 or to 1.
MIN_DEVIATION = -40.0
MAX_DEVIATION = 9.0


@inner
def _normal_cdf(deviation: float) -> float:
    if deviation > MAX_DEVIATION:
        return 1.0
    if deviation < MIN_DEVIATION:
        return 0.0
    return math.erfc(-deviation / math.sqrt(2)) / 2


@compiled
def shares_within(values: Array, slopes: Array, covars: Array, axes: Array, rows: Array,
                  limits: Array) -> Array:
    """Return each kernel's chance (K) that all the quantities are within their limits of zero.

    `rows` says which of `geometry`'s quantities they are. They have these `values` (z, K) and
    `slopes` (z, d, K), and are taken to be independent Gaussians. `covars` are (K, n, n), or
    (K, 0, 0) for points.
    """
    has_covars = covars.shape[1] > 0
    shares = np.ones(values.shape[1])
    for i in range(len(rows)):
        limit = limits[i]
        turns = 1 if rows[i] == BEARING else 0  # a bearing may come into view round the back
        for k in range(len(shares)):
            variance = 0.0
            if has_covars:
                for a in range(len(axes)):
                    for b in range(len(axes)):
                        covariance = covars[k, axes[a], axes[b]]
                        variance += slopes[i, a, k] * covariance * slopes[i, b, k]
            std = math.sqrt(max(variance, 0.0)) + MIN_STD
            if rows[i] != RANGE:
                std = min(std, MAX_ANGLE_STD)
            share = 0.0
            for turn in range(-turns, turns + 1):
                centre = abs(values[i, k] + turn * 2 * np.pi)
                share += _normal_cdf((limit - centre) / std) - _normal_cdf((-limit - centre) / std)
            shares[k] *= min(share, 1.0)
    return shares
