"""A Kalman update by several sensors at once, which are all linearised about its likely result."""
from typing import NamedTuple

import numpy as np

from .expansion import UNMODELLED, differences, nonlinear_terms, whiten
from .jit import Array, compiled, inner
from .linalg import multiply


class Taken(NamedTuple):
    """A row for each kernel and each detection that it is to be conditioned on."""

    kernels: Array
    models: Array  # places in a stack of models. A kernel has each at most once.
    values: Array  # (., z)
    weights: Array  # one over the variance of the whitened noise
    log_peaks: Array  # of that noise's density, over the density of clutter


@inner
def _nonlinear_variances(terms: Array, size: int) -> Array:
    """The diagonal of `linearisation_error` over a standard normal, (Z, K)."""
    result = np.zeros((len(terms), terms.shape[2]))
    for row in range(len(terms)):
        for i in range(terms.shape[1]):
            factor = (1 + UNMODELLED) * (0.5 if i < size * size else 15.0)
            for k in range(terms.shape[2]):
                result[row, k] += factor * terms[row, i, k]**2
    return result


@compiled
def condition_near(taken: Taken, values: Array, jacobians: Array, centres: Array, factors: Array,
                   axes: Array, whitener: Array, periodic: Array, rows: Array, means: Array,
                   covars: Array) -> tuple[Array, Array]:
    """Update K kernels in place, under an expansion of the stack that was made elsewhere.

    That has the `values` at its probes, and `jacobians` at its centres. The variance of its
    nonlinear terms counts as noise. Returns the log evidence, and the sum of that variance.
    """
    (count, size), read = means.shape, len(axes)
    probed = values.reshape((len(values), values.shape[1] // count, count))
    central, slopes = probed[:, :1].copy(), whiten(jacobians, whitener)
    measured = central.copy()
    for entry in range(len(taken.kernels)):
        first = rows[taken.models[entry]]
        for row in range(first, rows[taken.models[entry] + 1]):
            measured[row, 0, taken.kernels[entry]] = taken.values[entry, row - first]
    gaps = differences(measured, central, whitener, periodic)
    variances = _nonlinear_variances(nonlinear_terms(
        differences(probed, central, whitener, periodic), multiply(slopes, factors)), read)
    log_evidence, curvature, gain = np.zeros(count), np.zeros(count), np.empty(size)
    for entry in range(len(taken.kernels)):
        k, model, weight = taken.kernels[entry], taken.models[entry], taken.weights[entry]
        error = 0.0
        for row in range(rows[model], rows[model + 1]):
            error += variances[row, k]
        curvature[k] += error
        log_evidence[k] += taken.log_peaks[entry]
        for row in range(rows[model], rows[model + 1]):
            residual, variance = gaps[row, 0, k], 1 / weight + error
            for a in range(size):
                gain[a] = 0.0
            for i in range(read):
                residual -= slopes[row, i, k] * (means[k, axes[i]] - centres[i, 0, k])
                for a in range(size):
                    gain[a] += covars[k, axes[i], a] * slopes[row, i, k]
            for i in range(read):
                variance += slopes[row, i, k] * gain[axes[i]]
            precision = 1 / variance
            log_evidence[k] -= (residual**2 * precision + np.log(weight * variance)) / 2
            for a in range(size):
                means[k, a] += gain[a] * residual * precision
                for b in range(size):
                    covars[k, a, b] -= gain[a] * gain[b] * precision
    return log_evidence, curvature
