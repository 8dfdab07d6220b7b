"""Keep mixtures small: merge kernels that are alike, and resample those that are too many.

The heaviest kernel N(m0, P0) of an object is a *leader*. It absorbs each kernel N(m, P) whose
Kullback-Leibler divergence from it is within a threshold:

    ((m - m0)' P0^-1 (m - m0) + tr(P0^-1 P) - n + log det P0 - log det P) / 2

Then the heaviest of the rest leads, and so on.
"""
from typing import NamedTuple

import numpy as np

from .jit import Array, Index, compiled, in_place
from .linalg import PIVOT_FLOOR
from .mixture import copy_kernel, pool
from .resampling import thin

MIN_PIVOT = 1e-100  # so that even a singular kernel can be inverted
#: A running product is moved into a log once it leaves this range, long before it could overflow.
MIN_PRODUCT = 1e-100
MAX_PRODUCT = 1e100


class Kernels(NamedTuple):
    weights: Array
    means: Array
    covars: Array
    extras: Array  # (K, .): probabilities that go with each kernel, and are averaged in a merge


@in_place
def factorise(covars: Array, k: Index, lower: Array) -> float:
    """Write kernel k's Cholesky factor to `lower`, and return the factor's log determinant."""
    log_determinant = 0.0
    product = 1.0  # of the diagonal, since a log for each entry would be slow
    for a in range(len(lower)):
        for b in range(a + 1):
            rest = covars[k, a, b]
            for c in range(b):
                rest -= lower[a, c] * lower[b, c]
            if b < a:
                lower[a, b] = rest / lower[b, b]
            else:
                lower[a, a] = np.sqrt(max(rest, PIVOT_FLOOR * covars[k, a, a], MIN_PIVOT))
        product *= lower[a, a]
        if not MIN_PRODUCT < product < MAX_PRODUCT:
            log_determinant += np.log(product)
            product = 1.0
    return log_determinant + np.log(product)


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
def _absorb(leader: int, rest: Array, means: Array, covars: Array, threshold: float,
            members: Array, lower: Array, precision: Array) -> tuple[int, int]:
    """Move to `members` the kernels of `rest` whose divergence from the leader is small.

    Returns the number of members, the leader included, and the number left in `rest`.
    """
    size = means.shape[1]
    leader_log_root = np.nan  # the leader is factorised only once a kernel comes close
    members[0] = leader
    num_members, num_left = 1, 0
    for k in rest:
        is_near = True
        for a in range(size):  # a cheap bound, which rules out nearly all
            if (means[k, a] - means[leader, a])**2 > 2 * threshold * covars[leader, a, a]:
                is_near = False
                break
        if is_near:
            if np.isnan(leader_log_root):
                leader_log_root = factorise(covars, leader, lower)
                _invert(lower, precision)
            squared_distance = trace = 0.0
            for a in range(size):
                for b in range(size):
                    squared_distance += (precision[a, b] * (means[k, a] - means[leader, a])
                                         * (means[k, b] - means[leader, b]))
                    trace += precision[a, b] * covars[k, a, b]
            is_near = squared_distance <= 2 * threshold  # a second bound, before factorising k
            if is_near:
                excess = max(trace - size, -size)  # rounding can make a trace negative
                log_root = factorise(covars, k, lower)
                divergence = (excess + squared_distance) / 2 + leader_log_root - log_root
                is_near = divergence <= threshold
        if is_near:
            members[num_members] = k
            num_members += 1
        else:
            rest[num_left] = k
            num_left += 1
    return num_members, num_left


@in_place
def _merge_object(start: int, stop: int, kernels: Kernels, threshold: float, indices: Array,
                  matrices: Array) -> None:
    """Merge in place: a leader takes its members' moments, and they are left without weight.

    `indices` (2, K) and `matrices` (3, n, n) are room to work in.
    """
    weights, means, covars, extras = kernels
    size = means.shape[1]
    rest, members = indices[0], indices[1]
    lower, precision = matrices[0], matrices[1]
    mean, covar = matrices[2, 0], matrices[0]  # `lower` is free by the time that these are needed
    for k in range(start, stop):
        rest[k - start] = k
    num_left = stop - start
    while num_left > 1:
        heaviest = 0
        for i in range(num_left):
            if weights[rest[i]] > weights[rest[heaviest]]:
                heaviest = i
        leader = rest[heaviest]
        rest[heaviest] = rest[num_left - 1]
        num_members, num_left = _absorb(
            leader, rest[:num_left - 1], means, covars, threshold, members, lower, precision)
        if num_members == 1:
            continue
        total = pool(weights, means, covars, members[:num_members], mean, covar)
        for g in range(extras.shape[1]):
            average = 0.0
            for i in range(num_members):
                average += weights[members[i]] / total * extras[members[i], g]
            extras[leader, g] = min(average, 1.0)
        for i in range(num_members):
            weights[members[i]] = 0.0
        weights[leader] = total
        for a in range(size):
            means[leader, a] = mean[a]
            for b in range(size):
                covars[leader, a, b] = covar[a, b]


@in_place
def _keep_weighted(start: int, stop: int, source: Kernels, target: int, out: Kernels) -> int:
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
          log_odds: Array, min_existence: float, threshold: float, limit: int, uniform: float,
          ) -> tuple[Array, Array, Array, Array, Array]:
    """Cut each object to `limit` kernels, and return the first five arguments anew.

    Kernels are first merged, in each object that has `min_existence`. Then they are thinned.
    """
    old = Kernels(weights.copy(), means, covars, extras)
    new = Kernels(
        np.empty(len(weights)), np.empty(means.shape), np.empty(covars.shape), extras.copy())
    new_offsets = np.zeros(len(offsets), np.int64)
    indices = np.empty((2, len(weights)), np.int64)
    matrices = np.empty((3, means.shape[1], means.shape[1]))
    for j in range(len(log_odds)):
        source = old
        start, stop = offsets[j], offsets[j + 1]
        target = new_offsets[j]
        if stop - start > 1 and 1 / (1 + np.exp(-log_odds[j])) >= min_existence:
            # Merging overwrites kernels, so it works on their copies in the result.
            stop = _keep_weighted(start, stop, old, target, new)
            start = target
            source = new
            _merge_object(start, stop, new, threshold, indices, matrices)
        if stop - start > limit:
            thin(source.weights[start:stop], limit, 0.0, uniform)
        new_offsets[j + 1] = _keep_weighted(start, stop, source, target, new)
    count = new_offsets[-1]
    return (new_offsets, new.weights[:count], new.means[:count], new.covars[:count],
            new.extras[:count])
