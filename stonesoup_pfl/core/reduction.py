"""Keep mixtures small: merge kernels that are alike, and resample those that are too many."""
import numpy as np

from .jit import Array, Index, compiled, in_place
from .linalg import PIVOT_FLOOR
from .mixture import copy_kernel, pool
from .resampling import thin


@in_place
def factorise(covars: Array, k: Index, lower: Array) -> float:
    """Write one kernel's Cholesky factor, and return half its log determinant."""
    log_root, root = 0.0, 1.0
    for a in range(len(lower)):
        for b in range(a + 1):
            rest = covars[k, a, b]
            for c in range(b):
                rest -= lower[a, c] * lower[b, c]
            if b < a:
                lower[a, b] = rest / lower[b, b]
            else:
                lower[a, a] = np.sqrt(max(rest, PIVOT_FLOOR * covars[k, a, a], 1e-100))
        root *= lower[a, a]
        if not 1e-100 < root < 1e100:
            log_root, root = log_root + np.log(root), 1.0
    return log_root + np.log(root)


@in_place
def _invert(lower: Array, precision: Array) -> None:
    """Write the inverse of L L'. The factor is overwritten with its own inverse."""
    size = len(lower)
    for a in range(size):
        lower[a, a] = 1 / lower[a, a]
        for b in range(a):
            rest = 0.0
            for c in range(b, a):
                rest -= lower[a, c] * lower[c, b]
            lower[a, b] = rest * lower[a, a]
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for c in range(a, size):
                total += lower[c, a] * lower[c, b]
            precision[a, b] = precision[b, a] = total


@in_place
def absorb(leader: int, rest: Array, means: Array, covars: Array, threshold: float,
           members: Array, lower: Array, precision: Array) -> tuple[int, int]:
    """Move to `members` the kernels of `rest` whose divergence from the leader is small.

    Returns the number of members, the leader included, and the number left in `rest`.
    """
    size, log_root = means.shape[1], np.nan
    members[0], found, left = leader, 1, 0
    for k in rest:
        near = True
        for a in range(size):  # a cheap bound, which rules out nearly all
            if (means[k, a] - means[leader, a])**2 > 2 * threshold * covars[leader, a, a]:
                near = False
                break
        if near:
            if np.isnan(log_root):
                log_root = factorise(covars, leader, lower)
                _invert(lower, precision)
            distance = spread = 0.0
            for a in range(size):
                for b in range(size):
                    distance += (precision[a, b] * (means[k, a] - means[leader, a])
                                 * (means[k, b] - means[leader, b]))
                    spread += precision[a, b] * covars[k, a, b]
            near = distance <= 2 * threshold and (
                max(spread - size, -size) + distance) / 2 + log_root - factorise(
                    covars, k, lower) <= threshold
        if near:
            members[found] = k
            found += 1
        else:
            rest[left] = k
            left += 1
    return found, left


@in_place
def _merge_object(start: int, stop: int, weights: Array, means: Array, covars: Array,
                  extras: Array, threshold: float, indices: Array, matrices: Array) -> None:
    """Merge in place: a leader takes its members' moments, and they are left without weight.

    `indices` (2, K) and `matrices` (3, n, n) are room to work in.
    """
    size, rest, members = means.shape[1], indices[0], indices[1]
    lower, precision, mean = matrices[0], matrices[1], matrices[2, 0]
    for k in range(start, stop):
        rest[k - start] = k
    left = stop - start
    while left > 1:
        best = 0
        for i in range(left):
            if weights[rest[i]] > weights[rest[best]]:
                best = i
        leader, rest[best] = rest[best], rest[left - 1]
        found, left = absorb(
            leader, rest[:left - 1], means, covars, threshold, members, lower, precision)
        if found == 1:
            continue
        total = pool(weights, means, covars, members[:found], mean, lower)
        for g in range(extras.shape[1]):
            average = 0.0
            for i in range(found):
                average += weights[members[i]] / total * extras[members[i], g]
            extras[leader, g] = min(average, 1.0)
        for i in range(found):
            weights[members[i]] = 0.0
        weights[leader] = total
        for a in range(size):
            means[leader, a] = mean[a]
            for b in range(size):
                covars[leader, a, b] = lower[a, b]


@in_place
def _keep_weighted(start: int, stop: int, source: tuple, target: int, out: tuple) -> int:
    """Copy the kernels that have weight to `target` onward, and return where they end."""
    weights, means, covars, extras = source
    out_weights, out_means, out_covars, out_extras = out
    for k in range(start, stop):
        if weights[k] > 0:
            out_weights[target] = weights[k]
            copy_kernel(means, covars, k, out_means, out_covars, target)
            for g in range(extras.shape[1]):
                out_extras[target, g] = extras[k, g]
            target += 1
    return target


@compiled
def merge(offsets: Array, weights: Array, means: Array, covars: Array, extras: Array,
          log_odds: Array, least: float, threshold: float, limit: int, uniform: float,
          ) -> tuple[Array, Array, Array, Array, Array]:
    """Cut each object to `limit` kernels, and return the first five arguments anew.

    In an object whose existence is at least `least`, the heaviest kernel first absorbs those
    within a Kullback-Leibler divergence of `threshold`, then the heaviest of the rest does, and
    so on. `extras` (K, G) are averaged.
    """
    old = weights.copy(), means, covars, extras
    new = np.empty(len(weights)), np.empty(means.shape), np.empty(covars.shape), extras.copy()
    new_offsets = np.zeros(len(offsets), np.int64)
    indices = np.empty((2, len(weights)), np.int64)
    matrices = np.empty((3, means.shape[1], means.shape[1]))
    for j in range(len(log_odds)):
        source, start, stop, target = old, offsets[j], offsets[j + 1], new_offsets[j]
        if stop - start > 1 and 1 / (1 + np.exp(-log_odds[j])) >= least:
            source, start, stop = new, target, _keep_weighted(start, stop, old, target, new)
            _merge_object(
                start, stop, new[0], new[1], new[2], new[3], threshold, indices, matrices)
        if stop - start > limit:
            thin(source[0][start:stop], limit, 0.0, uniform)
        new_offsets[j + 1] = _keep_weighted(start, stop, source, target, new)
    count = new_offsets[-1]
    return new_offsets, new[0][:count], new[1][:count], new[2][:count], new[3][:count]
