"""The paper's resampling of kernels: each new mean is a draw, and each covariance is inherited."""
import numpy as np

from .jit import Array, compiled
from .mixture import pool
from .reduction import factorise


@compiled
def count_copies(offsets: Array, weights: Array, count: int, uniforms: Array) -> Array:
    """Return how often systematic resampling, to `count` for each object, draws each kernel."""
    copies = np.empty(len(weights), np.int64)
    for j in range(len(uniforms)):
        cumulative = 0.0
        num_drawn = 0
        for k in range(offsets[j], offsets[j + 1]):
            cumulative += weights[k]
            copies[k] = min(int(cumulative * count + uniforms[j]), count) - num_drawn
            num_drawn += copies[k]
        copies[offsets[j + 1] - 1] += count - num_drawn  # what rounding has left
    return copies


@compiled
def redraw(weights: Array, means: Array, covars: Array, parents: Array, copies: Array,
           draws: Array) -> tuple[Array, Array]:
    """Return means and covariances of the copies of each kernel, from a normal draw (n) for each.

    *Siblings* are neighbouring kernels that have the same parent, other than -1. Their copies all
    inherit the covariance that the siblings have together.
    """
    size = means.shape[1]
    new_means, new_covars = np.empty(draws.shape), np.empty((len(draws), size, size))
    pooled_mean, pooled_covar = np.empty(size), np.empty((size, size))
    lower = np.empty((size, size))
    kernels = np.arange(len(weights))
    start = c = 0
    while start < len(weights):
        # The siblings are those from start up to stop.
        stop = start + 1
        num_copies = copies[start]
        while stop < len(weights) and parents[start] >= 0 and parents[stop] == parents[start]:
            num_copies += copies[stop]
            stop += 1
        if num_copies > 0:
            pool(weights, means, covars, kernels[start:stop], pooled_mean, pooled_covar)
        for k in range(start, stop):
            if copies[k] > 0:
                factorise(covars, k, lower)
            for _ in range(copies[k]):
                for a in range(size):
                    new_means[c, a] = means[k, a]
                    for b in range(a + 1):
                        new_means[c, a] += lower[a, b] * draws[c, b]
                        new_covars[c, a, b] = new_covars[c, b, a] = pooled_covar[a, b]
                c += 1
        start = stop
    return new_means, new_covars
