"""Dependence between objects that per-object beliefs lose: twins, and swapped pairings."""
import numpy as np

from .expansion import differences, whiten
from .jit import Array, compiled, inner
from .reduction import factorise
from .resampling import systematic

SAMPLED_KERNELS = 8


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


@compiled
def squared_lengths(gaps: Array, covars: Array) -> Array:
    """Of each gap (J, K, n), under its row's covariance (J, n, n). The gaps are overwritten."""
    result, lower = np.empty(gaps.shape[:2]), np.empty(covars.shape[1:])
    for j in range(len(gaps)):
        factorise(covars, np.int64(j), lower)
        for k in range(gaps.shape[1]):
            result[j, k] = _squared_length(gaps[j, k], lower)
    return result


@compiled
def find_twins(offsets: Array, weights: Array, means: Array, covars: Array, candidates: Array,
               limit: float) -> tuple[int, int]:
    """Two candidates that each have most of their weight near the other's, or (-1, -1).

    Two kernels are near if their squared distance, under their summed covariance, is in `limit`.
    """
    count, size = len(candidates), means.shape[1]
    samples = np.empty((count, SAMPLED_KERNELS), np.int64)
    for c in range(count):
        drawn = systematic(offsets[candidates[c]:], weights, np.int64(SAMPLED_KERNELS),
                           np.full(1, 0.5))
        for s in range(SAMPLED_KERNELS):
            samples[c, s] = drawn[s]
    summed, lower = np.empty((1, size, size)), np.empty((size, size))
    for first in range(count):
        for second in range(first + 1, count):
            apart = 0
            for s in range(2 * SAMPLED_KERNELS):
                own, other = (first, second) if s % 2 else (second, first)
                apart += 1
                for k in range(offsets[candidates[other]], offsets[candidates[other] + 1]):
                    if _is_near(means, covars, samples[own, s // 2], k, limit, summed, lower):
                        apart -= 1
                        break
                if apart > SAMPLED_KERNELS // 2:
                    break
            if apart <= SAMPLED_KERNELS // 2:
                return candidates[first], candidates[second]
    return -1, -1


@compiled
def confusable(values: Array, groups: Array, limit: float) -> Array:
    """Rows of (first, second, group) for objects that a group of sensors cannot tell apart.

    `values` (rows, J) are the whitened measurements that each object took, or NaN, in order of
    their `groups` (rows). Two objects qualify if the mean squared gap is within `limit`.
    """
    rows, count = values.shape
    found = [np.int64(0) for _ in range(0)]
    for first in range(count):
        for second in range(first + 1, count):
            total, shared = 0.0, 0
            for row in range(rows):
                gap = values[row, first] - values[row, second]
                if not np.isnan(gap):
                    total, shared = total + gap**2, shared + 1
                if row + 1 == rows or groups[row + 1] != groups[row]:
                    if shared and total <= limit * shared:
                        for entry in (np.int64(first), np.int64(second), groups[row]):
                            found.append(entry)
                    total, shared = 0.0, 0
    return np.array(found).reshape((len(found) // 3, 3))


@compiled
def columns_or_nan(values: Array, chosen: Array) -> Array:
    result = np.empty((len(values), len(chosen)))
    for row in range(len(values)):
        for j in range(len(chosen)):
            result[row, j] = values[row, chosen[j]] if chosen[j] >= 0 else np.nan
    return result


@compiled
def write_rows(measured: Array, values: Array, jacobians: Array, axes: Array, whitener: Array,
               periodic: Array, start: int, slopes: Array, residuals: Array) -> None:
    """Whiten one sensor's linearisation, into the rows from `start` that `kalman_rows` takes."""
    shape = (len(values), 1, values.shape[1])
    gaps = differences(measured.reshape(shape), values.reshape(shape), whitener, periodic)
    scaled = whiten(jacobians, whitener)
    for row in range(len(values)):
        for k in range(values.shape[1]):
            residuals[start + row, k] = gaps[row, 0, k]
            for i in range(len(axes)):
                slopes[start + row, axes[i], k] = scaled[row, i, k]


@compiled
def kalman_rows(means: Array, covars: Array, slopes: Array, residuals: Array) -> Array:
    """Update Gaussians in place by scalar measurements of unit noise. Returns their log evidence.

    `slopes` (rows, n, K) and `residuals` (rows, K) are taken at the prior means. NaN is skipped.
    """
    count, size = means.shape
    log_evidence, moved, gain = np.zeros(count), np.empty(size), np.empty(size)
    for k in range(count):
        for a in range(size):
            moved[a] = 0.0
        for row in range(len(residuals)):
            residual, variance = residuals[row, k], 1.0
            if np.isnan(residual):
                continue
            for a in range(size):
                gain[a] = 0.0
                for b in range(size):
                    gain[a] += covars[k, a, b] * slopes[row, b, k]
                variance += slopes[row, a, k] * gain[a]
                residual -= slopes[row, a, k] * moved[a]
            log_evidence[k] -= (residual**2 / variance + np.log(variance)) / 2
            for a in range(size):
                moved[a] += gain[a] * residual / variance
                for b in range(size):
                    covars[k, a, b] -= gain[a] * gain[b] / variance
        for a in range(size):
            means[k, a] += moved[a]
    return log_evidence
