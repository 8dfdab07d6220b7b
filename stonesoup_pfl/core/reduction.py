"""Keep mixtures small: merge kernels that are alike, and resample those that are too many."""
import numpy as np

from .jit import Array, compiled
from .linalg import PIVOT_FLOOR
from .mixture import pool


@compiled
def thin(weights: Array, limit: int, uniform: float) -> None:
    """Zero all but `limit` weights in place, without bias (Fearnhead and Clifford, 2003).

    Weights above a level stay whole. The rest are resampled systematically, and raised to it.
    """
    level, heavy = np.inf, -1
    while True:
        light, found, alive = 0.0, 0, 0
        for weight in weights:
            alive += weight > 0
            found += weight >= level
            light += weight if weight < level else 0.0
        if alive <= limit:
            return
        if found <= heavy or found >= limit:
            break
        level, heavy = light / (limit - found), found
    position = uniform * level
    for k in range(len(weights)):
        if weights[k] < level:
            position -= weights[k]
            weights[k] = level if position < 0 else 0.0
            position += weights[k]


@compiled
def _factorise(covars: Array, k: int, lower: Array) -> float:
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


@compiled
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


@compiled
def _absorb(leader: int, rest: Array, means: Array, covars: Array, threshold: float,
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
                log_root = _factorise(covars, leader, lower)
                _invert(lower, precision)
            distance = spread = 0.0
            for a in range(size):
                for b in range(size):
                    distance += (precision[a, b] * (means[k, a] - means[leader, a])
                                 * (means[k, b] - means[leader, b]))
                    spread += precision[a, b] * covars[k, a, b]
            near = distance <= 2 * threshold and (
                max(spread - size, -size) + distance) / 2 + log_root - _factorise(
                    covars, k, lower) <= threshold
        if near:
            members[found] = k
            found += 1
        else:
            rest[left] = k
            left += 1
    return found, left


@compiled
def merge(offsets: Array, weights: Array, means: Array, covars: Array, extras: Array,
          threshold: float, limit: int, uniform: float,
          ) -> tuple[Array, Array, Array, Array, Array]:
    """Cut each object to `limit` kernels, merging where the Kullback-Leibler divergence allows.

    The heaviest kernel absorbs those within `threshold` of it, then the heaviest of
    the rest does, and so on. `extras` (K, G) are averaged. Returns the first five arguments anew.
    """
    count, size = means.shape
    new_offsets, new_weights = np.zeros(len(offsets), np.int64), np.empty(count)
    new_means, new_covars = np.empty(means.shape), np.empty(covars.shape)
    new_extras = np.zeros(extras.shape)
    rest, members = np.empty(count, np.int64), np.empty(count, np.int64)
    lower, precision = np.empty((size, size)), np.empty((size, size))
    for j in range(len(offsets) - 1):
        start = stop = new_offsets[j]
        left = offsets[j + 1] - offsets[j]
        for i in range(left):
            rest[i] = offsets[j] + i
        while left:
            best = 0
            for i in range(left):
                if weights[rest[i]] > weights[rest[best]]:
                    best = i
            leader = rest[best]
            for i in range(best, left - 1):  # the order is spatial, which resampling relies on
                rest[i] = rest[i + 1]
            found, left = _absorb(leader, rest[:left - 1], means, covars, threshold, members,
                                  lower, precision)
            new_weights[stop] = pool(
                weights, means, covars, members[:found], new_means[stop], new_covars[stop])
            for i in range(found):
                for g in range(extras.shape[1]):
                    new_extras[stop, g] += (
                        weights[members[i]] / new_weights[stop] * extras[members[i], g])
            stop += 1
        thin(new_weights[start:stop], limit, uniform)
        new_offsets[j + 1] = _close_gaps(
            start, stop, new_weights, new_means, new_covars, new_extras)
    count = new_offsets[-1]
    return (new_offsets, new_weights[:count], new_means[:count], new_covars[:count],
            new_extras[:count])


@compiled
def _close_gaps(start: int, stop: int, weights: Array, means: Array, covars: Array,
                extras: Array) -> int:
    """Move the kernels that have weight to the front of their range, and return its new end."""
    kept = start
    for k in range(start, stop):
        if weights[k] > 0 and kept < k:
            weights[kept] = weights[k]
            for g in range(extras.shape[1]):
                extras[kept, g] = extras[k, g]
            for a in range(means.shape[1]):
                means[kept, a] = means[k, a]
                for b in range(means.shape[1]):
                    covars[kept, a, b] = covars[k, a, b]
        kept += weights[k] > 0
    return kept


@compiled
def systematic(offsets: Array, weights: Array, count: int, uniforms: Array) -> Array:
    """Indices of `count` kernels for each object, drawn in proportion to their weights."""
    chosen = np.empty(len(uniforms) * count, np.int64)
    for j in range(len(uniforms)):
        k = offsets[j]
        reached = weights[k]
        for i in range(count):
            while reached <= (i + uniforms[j]) / count and k + 1 < offsets[j + 1]:
                k += 1
                reached += weights[k]
            chosen[j * count + i] = k
    return chosen
