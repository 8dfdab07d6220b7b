"""The paper's resampling of kernels: each new mean is a draw, and each covariance is inherited."""
import numpy as np

from .jit import Array, compiled
from .mixture import pool
from .reduction import factorise


@compiled
def count_copies(offsets: Array, weights: Array, count: int, uniforms: Array) -> Array:
    """How often systematic resampling to `count` for each object draws each kernel."""
    result = np.empty(len(weights), np.int64)
    for j in range(len(uniforms)):
        reached, drawn = 0.0, 0
        for k in range(offsets[j], offsets[j + 1]):
            reached += weights[k]
            total = min(int(reached * count + uniforms[j]), count)
            result[k], drawn = total - drawn, total
        result[offsets[j + 1] - 1] += count - drawn  # what rounding has left
    return result


@compiled
def redraw(weights: Array, means: Array, covars: Array, parents: Array, copies: Array,
           draws: Array) -> tuple[Array, Array]:
    """Means and covariances of the copies of each kernel, with a normal draw (., n) for each.

    Neighbouring kernels that have the same parent, other than -1, hand on the covariance that
    they have together.
    """
    size = means.shape[1]
    new_means, new_covars = np.empty(draws.shape), np.empty((len(draws), size, size))
    lower, mean, shared = np.empty((size, size)), np.empty(size), np.empty((size, size))
    kernels, start, c = np.arange(len(weights)), 0, 0
    while start < len(weights):
        stop, wanted = start + 1, copies[start]
        while stop < len(weights) and parents[stop] == parents[start] >= 0:
            stop, wanted = stop + 1, wanted + copies[stop]
        if wanted:
            pool(weights, means, covars, kernels[start:stop], mean, shared)
        for k in range(start, stop):
            if copies[k]:
                factorise(covars, k, lower)
            for _ in range(copies[k]):
                for a in range(size):
                    new_means[c, a] = means[k, a]
                    for b in range(a + 1):
                        new_means[c, a] += lower[a, b] * draws[c, b]
                        new_covars[c, a, b] = new_covars[c, b, a] = shared[a, b]
                c += 1
        start = stop
    return new_means, new_covars
