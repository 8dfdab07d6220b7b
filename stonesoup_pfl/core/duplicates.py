"""Twins: two potential objects whose densities coincide."""
import numpy as np

from .jit import Array, compiled, inner
from .reduction import factorise


@inner
def _squared_length(gap: Array, lower: Array) -> float:
    """Whiten a gap in place, and return its square."""
    total = 0.0
    for a in range(len(gap)):
        for b in range(a):
            gap[a] -= lower[a, b] * gap[b]
        gap[a] /= lower[a, a]
        total += gap[a]**2
    return total


@inner
def _is_near(means: Array, covars: Array, i: int, k: int, limit: float, summed: Array,
             lower: Array) -> bool:
    size = means.shape[1]
    for a in range(size):
        if (means[i, a] - means[k, a])**2 > limit * (covars[i, a, a] + covars[k, a, a]):
            return False
    for a in range(size):
        for b in range(size):
            summed[0, a, b] = covars[i, a, b] + covars[k, a, b]
    factorise(summed, np.int64(0), lower)
    for a in range(size):
        summed[0, 0, a] = means[i, a] - means[k, a]
    return _squared_length(summed[0, 0], lower) <= limit


@inner
def _boxes(offsets: Array, means: Array, covars: Array, candidates: Array, limit: float) -> Array:
    """Each candidate's least and greatest value on each axis, (J, n, 2). Near kernels' overlap."""
    boxes = np.empty((len(candidates), means.shape[1], 2))
    for c in range(len(candidates)):
        for a in range(means.shape[1]):
            low, high = np.inf, -np.inf
            for k in range(offsets[candidates[c]], offsets[candidates[c] + 1]):
                reach = np.sqrt(limit * abs(covars[k, a, a]))
                low, high = min(low, means[k, a] - reach), max(high, means[k, a] + reach)
            boxes[c, a, 0], boxes[c, a, 1] = low, high
    return boxes


@compiled
def find_duplicates(offsets: Array, means: Array, covars: Array, candidates: Array, samples: Array,
               limit: float) -> Array:
    """Rows of two candidates that each have most of their weight near the other's.

    None is in two rows. `samples` (J, .) are kernels that were drawn from each object. Two kernels
    are near if their squared distance, under their summed covariance, is within `limit`.
    """
    count, size, number = len(candidates), means.shape[1], samples.shape[1]
    boxes = _boxes(offsets, means, covars, candidates, limit)
    summed, lower = np.empty((1, size, size)), np.empty((size, size))
    twins, paired, found = np.empty((count, 2), np.int64), np.zeros(count, np.bool_), 0
    for first in range(count):
        for second in range(first + 1, count):
            is_apart, apart = paired[first] or paired[second], 0
            for a in range(size):
                is_apart = is_apart or max(boxes[first, a, 0], boxes[second, a, 0]) > min(
                    boxes[first, a, 1], boxes[second, a, 1])
            for s in range(0 if is_apart else 2 * number):
                own, other = candidates[first if s % 2 else second], candidates[
                    second if s % 2 else first]
                apart += 1
                for k in range(offsets[other], offsets[other + 1]):
                    if _is_near(means, covars, samples[own, s // 2], k, limit, summed, lower):
                        apart -= 1
                        break
                if apart > number // 2:
                    break
            if not is_apart and apart <= number // 2:
                twins[found, 0], twins[found, 1] = candidates[first], candidates[second]
                paired[first], paired[second], found = True, True, found + 1
    return twins[:found]
