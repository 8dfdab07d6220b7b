"""Find duplicates: two potential objects whose densities coincide.

Two kernels are *near* if the squared distance between their means, under the sum of their
covariances, is within `limit`. A few kernels are drawn from each object. Two objects are
duplicates if at least three quarters of their draws are near some kernel of the other.
"""
import numpy as np

from .gaussians import squared_distance
from .jit import Array, compiled, in_place, inner
from .reduction import factorise


@in_place
def _is_near(means: Array, covars: Array, i: int, k: int, limit: float, summed: Array,
             lower: Array) -> bool:
    """Whether kernels i and k are near. `summed` (1, n, n) and `lower` are room to work in."""
    size = means.shape[1]
    for a in range(size):  # one axis alone rules out most
        if (means[i, a] - means[k, a])**2 > limit * (covars[i, a, a] + covars[k, a, a]):
            return False
    for a in range(size):
        for b in range(size):
            summed[0, a, b] = covars[i, a, b] + covars[k, a, b]
    factorise(summed, np.int64(0), lower)
    gap = summed[0, 0]  # the sum is no longer needed
    for a in range(size):
        gap[a] = means[i, a] - means[k, a]
    return squared_distance(lower.T, gap) <= limit


@in_place
def _coincide(offsets: Array, means: Array, covars: Array, samples: Array, first: int, second: int,
              limit: float, summed: Array, lower: Array) -> bool:
    """Whether two objects are duplicates."""
    num_samples = samples.shape[1]
    num_apart = 0
    for s in range(num_samples):
        for sampled, other in ((second, first), (first, second)):
            is_apart = True
            for k in range(offsets[other], offsets[other + 1]):
                if _is_near(means, covars, samples[sampled, s], k, limit, summed, lower):
                    is_apart = False
                    break
            if is_apart:
                num_apart += 1
            if num_apart > num_samples // 2:
                return False
    return True


@inner
def _bounding_boxes(offsets: Array, means: Array, covars: Array, candidates: Array,
                    limit: float) -> tuple[Array, Array]:
    """Low and high corners (J, n) of boxes, which overlap if their objects have near kernels."""
    size = means.shape[1]
    lows, highs = np.empty((len(candidates), size)), np.empty((len(candidates), size))
    for c in range(len(candidates)):
        for a in range(size):
            low, high = np.inf, -np.inf
            for k in range(offsets[candidates[c]], offsets[candidates[c] + 1]):
                reach = np.sqrt(limit * abs(covars[k, a, a]))
                low, high = min(low, means[k, a] - reach), max(high, means[k, a] + reach)
            lows[c, a], highs[c, a] = low, high
    return lows, highs


@in_place
def _overlap(lows: Array, highs: Array, first: int, second: int) -> bool:
    for a in range(lows.shape[1]):
        if max(lows[first, a], lows[second, a]) > min(highs[first, a], highs[second, a]):
            return False
    return True


@compiled
def find_duplicates(offsets: Array, means: Array, covars: Array, candidates: Array, samples: Array,
                    limit: float) -> Array:
    """Return rows of two of the `candidates` that are duplicates. No object is in two rows.

    `samples` (J, .) are the indices of the kernels that were drawn from each object.
    """
    count, size = len(candidates), means.shape[1]
    lows, highs = _bounding_boxes(offsets, means, covars, candidates, limit)
    summed, lower = np.empty((1, size, size)), np.empty((size, size))
    is_paired = np.zeros(count, np.bool_)
    rows = np.empty((count, 2), np.int64)
    num_rows = 0
    for i in range(count):
        for j in range(i + 1, count):
            if is_paired[i] or is_paired[j] or not _overlap(lows, highs, i, j):
                continue
            first, second = candidates[i], candidates[j]
            if _coincide(offsets, means, covars, samples, first, second, limit, summed, lower):
                is_paired[i] = is_paired[j] = True
                rows[num_rows, 0], rows[num_rows, 1] = first, second
                num_rows += 1
    return rows[:num_rows]
