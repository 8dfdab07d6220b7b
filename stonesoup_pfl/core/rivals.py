"""Dependence between objects that per-object beliefs lose: twins, and swapped pairings."""
import numpy as np

from .jit import Array, compiled, inner
from .reduction import factorise

MOST_DISTANCE = 9.0  # squared, for each row: one outlier must not look like a run of them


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
def find_twins(offsets: Array, means: Array, covars: Array, candidates: Array, samples: Array,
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


@compiled
def confusable(values: Array, scales: Array, groups: Array, limit: float, most: int) -> Array:
    """Rows of (first, second, group) for objects that a group of sensors cannot tell apart.

    `values` (rows, J) are the measurements that each object took, or NaN. `scales` whiten them.
    Two objects qualify if the mean squared gap on one of the rows' `groups` is within `limit`.
    """
    (rows, count), size, found = values.shape, 0, 0
    for group in groups:
        size = max(size, group + 1)
    result, surplus = np.empty((most, 3), np.int64), np.empty(size)
    for first in range(count):
        for second in range(first + 1, count):
            for group in range(size):
                surplus[group] = np.nan
            for row in range(rows):
                own = (scales[row] * (values[row, first] - values[row, second]))**2 - limit
                if not np.isnan(own):
                    before = surplus[groups[row]]
                    surplus[groups[row]] = own if np.isnan(before) else before + own
            for group in range(size):
                if surplus[group] <= 0 and found < most:
                    result[found, 0], result[found, 1], result[found, 2] = first, second, group
                    found += 1
    return result[:found]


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


@compiled
def noise_scores(gaps: Array, rows: Array, ratio: float) -> Array:
    """Each object's log likelihood ratio for noise that is `ratio` as large as it is said to be.

    `gaps` (Z, 1, J) are whitened residuals, or NaN. Each detection's start at one of the `rows`.
    """
    scores = np.zeros(gaps.shape[2])
    for part in range(len(rows) - 1):
        size = rows[part + 1] - rows[part]
        for j in range(len(scores)):
            distance = 0.0
            for row in range(rows[part], rows[part + 1]):
                distance += gaps[row, 0, j]**2
            if not np.isnan(distance):
                scores[j] += (min(distance, MOST_DISTANCE * size) * (1 - 1 / ratio)
                              - size * np.log(ratio)) / 2
    return scores
