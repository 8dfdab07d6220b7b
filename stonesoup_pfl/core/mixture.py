"""Gaussian mixtures of many objects at once: building posteriors, and taking moments.

Object j owns kernels offsets[j] to offsets[j + 1], and their weights sum to one. An update
has two stages. `branch` lists the kernels of the posterior with their weights, and drops the
negligible ones. `posterior_kernels` then works out the moments of those that are left.
"""
import numpy as np

from .jit import Array, compiled, in_place, inlined, inner
from .linalg import cholesky, multiply, solve_lower, take
from .resampling import thin

BLOCK = 120  # kernels at a time, whose working arrays fit the processor's nearest cache
MAX_EXPONENT = 700.0  # a little more overflows a float


@inlined
def copy_kernel(means: Array, covars: Array, source: int, out_means: Array, out_covars: Array,
                target: int) -> None:
    source_row, target_row = np.uintp(source), np.uintp(target)
    for a in range(means.shape[1]):
        out_means[target_row, a] = means[source_row, a]
        for b in range(means.shape[1]):
            out_covars[target_row, a, b] = covars[source_row, a, b]


@compiled
def regressions(covars: Array, kernels: Array, axes: Array, factors: Array) -> Array:
    """Return cov(u, x), shaped (d, n, P): how the whole state x moves with the whitened u.

    `factors` (d, d, P) are those of the `kernels` on the `axes`.
    """
    cross = np.empty((len(axes), covars.shape[1], len(kernels)))
    for p in range(len(kernels)):
        for i in range(len(axes)):
            for a in range(covars.shape[1]):
                cross[i, a, p] = covars[kernels[p], axes[i], a]
    return solve_lower(factors, cross)


@inner
def _condition(means: Array, covars: Array, axes: Array, factors: Array, kernels: Array,
               new_means: Array, new_covars: Array, slots: Array, out_means: Array,
               out_covars: Array) -> None:
    """Write to `slots` the whole-state kernels that have the given moments in u.

    The axes that the sensor does not read follow by Gaussian conditioning. With G the
    `regressions`, a kernel (m, P) whose u has the new moments (a, C) becomes

        m + G' a,   G' C G + (P - G' G)
    """
    size, count = means.shape[1], len(kernels)
    gains = regressions(covars, kernels, axes, take(factors, kernels))
    scaled = multiply(new_covars, gains)
    unread = np.ones(size)  # a factor of 0 or 1 for each axis, so that the loops need no branch
    for i in range(len(axes)):
        unread[axes[i]] = 0.0
    shifts, changes = np.zeros((size, count)), np.zeros((size, size, count))
    for a in range(size):
        for i in range(len(axes)):
            for p in range(count):
                shifts[a, p] += gains[i, a, p] * new_means[i, 0, p]
            for b in range(a + 1):
                # P - G' G is zero on an axis that is read, and is left out there. Its rounding
                # error could exceed the posterior variance.
                both_unread = unread[a] * unread[b]
                for p in range(count):
                    changes[a, b, p] += gains[i, a, p] * (
                        scaled[i, b, p] - both_unread * gains[i, b, p])
    for p in range(count):
        slot, kernel = np.uintp(slots[p]), np.uintp(kernels[p])
        for a in range(size):
            out_means[slot, a] = means[kernel, a] + shifts[a, p]
            for b in range(a + 1):
                out_covars[slot, a, b] = out_covars[slot, b, a] = (
                    changes[a, b, p] + unread[a] * unread[b] * covars[kernel, a, b])


@compiled
def branch(offsets: Array, priors: Array, miss: float, kernels: Array, log_weights: Array,
           totals: Array, log_odds: Array, floor: float,
           uniform: float) -> tuple[Array, Array, Array, Array]:
    """List the posterior's kernels: one for each prior kernel and association.

    `priors` are the prior kernels' weights, and `miss` is the chance of a miss. `kernels` and
    `log_weights` are of the pairs, and `totals` (J) are the log sums that normalise them all.
    Kernels with a probability under `floor`, existence included, are thinned. Returns the new
    offsets, and each new kernel's weight, prior kernel and pair, which is -1 for a miss.
    """
    capacity = len(priors) + len(kernels)
    weights, parents = np.empty(capacity), np.empty(capacity, np.int64)
    pairs, new_offsets = np.empty(capacity, np.int64), np.zeros(len(offsets), np.int64)
    p = 0
    for j in range(len(totals)):
        start = stop = new_offsets[j]
        scale = np.exp(-totals[j])
        for k in range(offsets[j], offsets[j + 1]):
            missed = priors[k] * miss
            weights[stop] = missed * scale if missed != 0 else 0.0  # the scale may be infinite
            parents[stop], pairs[stop] = k, -1
            stop += 1
            while p < len(kernels) and kernels[p] == k:
                weights[stop] = np.exp(log_weights[p] - totals[j])
                parents[stop], pairs[stop] = k, p
                stop += 1
                p += 1
        if floor != 0:
            inverse_existence = 1 + np.exp(min(-log_odds[j], MAX_EXPONENT))
            thin(weights[start:stop], stop - start, floor * inverse_existence, uniform)
        end = start
        total = 0.0
        for c in range(start, stop):
            if weights[c] > 0:
                total += weights[c]
                weights[end], parents[end], pairs[end] = weights[c], parents[c], pairs[c]
                end += 1
        for c in range(start, end):
            weights[c] /= total
        new_offsets[j + 1] = end
    count = new_offsets[-1]
    return new_offsets, weights[:count], parents[:count], pairs[:count]


@compiled
def posterior_kernels(means: Array, covars: Array, axes: Array, factors: Array, parents: Array,
                      pairs: Array, new_means: Array, new_covars: Array) -> tuple[Array, Array]:
    """Means (K, n) and covariances (K, n, n) of the kernels that `branch` listed."""
    count, size = len(parents), means.shape[1]
    out_means, out_covars = np.empty((count, size)), np.empty((count, size, size))
    slots, kernels, chosen = np.empty((3, count), np.int64)
    num_updated = 0
    for c in range(count):
        if pairs[c] < 0:
            copy_kernel(means, covars, parents[c], out_means, out_covars, c)
        else:
            slots[num_updated], kernels[num_updated], chosen[num_updated] = c, parents[c], pairs[c]
            num_updated += 1
    for start in range(0, num_updated, BLOCK):
        block = slice(start, min(start + BLOCK, num_updated))
        _condition(means, covars, axes, factors, kernels[block], take(new_means, chosen[block]),
                   take(new_covars, chosen[block]), slots[block], out_means, out_covars)
    return out_means, out_covars


@in_place
def pool(weights: Array, means: Array, covars: Array, members: Array, mean: Array,
         covar: Array) -> float:
    """Write to `mean` and `covar` the moments of the `members` together. Returns their weight.

    `covars` is (K, 0, 0) for point masses.
    """
    size = means.shape[1]
    total = 0.0
    for a in range(size):
        mean[a] = 0.0
        for b in range(size):
            covar[a, b] = 0.0
    for k in members:
        total += weights[k]
    for k in members:
        for a in range(size):
            mean[a] += weights[k] / total * means[k, a]
    for k in members:
        share = weights[k] / total
        for a in range(size):
            for b in range(size):
                covar[a, b] += share * ((means[k, a] - mean[a]) * (means[k, b] - mean[b]))
            for b in range(covars.shape[1]):
                covar[a, b] += share * covars[k, a, b]
    return total


@compiled
def moments(offsets: Array, weights: Array, means: Array, covars: Array) -> tuple[Array, Array]:
    """Each object's mean (J, n) and covariance (J, n, n)."""
    count, size = len(offsets) - 1, means.shape[1]
    out_means, out_covars = np.empty((count, size)), np.empty((count, size, size))
    for j in range(count):
        pool(weights, means, covars, np.arange(offsets[j], offsets[j + 1]), out_means[j],
             out_covars[j])
    return out_means, out_covars


@compiled
def transform(matrices: Array, noises: Array, which: Array, means: Array,
              covars: Array) -> tuple[Array, Array]:
    """Means F m and covariances F P F' + Q. `which` (K) chooses each kernel's F and Q."""
    count, size = means.shape
    out_means, out_covars = np.zeros((count, size)), np.empty((count, size, size))
    row = np.empty(size)  # of F P
    for k in range(count):
        step = np.uintp(which[k])
        for a in range(size):
            for c in range(size):
                out_means[k, a] += matrices[step, a, c] * means[k, c]
                row[c] = 0.0
                for b in range(size):
                    row[c] += matrices[step, a, b] * covars[k, c, b]
            for b in range(a + 1):
                total = noises[step, a, b]
                for c in range(size):
                    total += row[c] * matrices[step, b, c]
                out_covars[k, a, b] = out_covars[k, b, a] = total
    return out_means, out_covars


def square_roots(covars: Array) -> Array:
    """Lower factors (K, n, n) of covariances, which may be singular."""
    return cholesky(np.ascontiguousarray(covars.transpose(1, 2, 0))).transpose(2, 0, 1)
