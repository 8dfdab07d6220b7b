"""A Kalman update by several sensors at once, which are all linearised about its likely result.

This is one iteration of an iterated Kalman filter. The variance of each model's linearisation
error is added to its noise.
"""
from typing import NamedTuple

import numpy as np

from .expansion import UNMODELLED_SHARE, differences, nonlinear_terms, whiten
from .jit import Array, compiled, inner
from .linalg import multiply


class KernelDetections(NamedTuple):
    """An entry for each kernel and each detection that it is to be updated with."""

    kernels: Array
    models: Array  # indices in a stack of models. A kernel has each at most once.
    values: Array  # (entries, z)
    weights: Array  # one over the variance of the whitened noise
    log_peaks: Array  # of that noise's density, over the intensity of clutter


@inner
def _error_variances(terms: Array, size: int) -> Array:
    """The diagonal (z, K) of `expansion.linearisation_error`, over a standard normal."""
    result = np.zeros((len(terms), terms.shape[2]))
    for row in range(len(terms)):
        for i in range(terms.shape[1]):
            is_quadratic = i < size * size  # the cubic terms follow the Hessian's
            factor = (1 + UNMODELLED_SHARE) * (0.5 if is_quadratic else 15.0)
            for k in range(terms.shape[2]):
                result[row, k] += factor * terms[row, i, k]**2
    return result


@compiled
def update_jointly(detections: KernelDetections, values: Array, jacobians: Array, centres: Array,
                   factors: Array, axes: Array, whitener: Array, periodic: Array, rows: Array,
                   means: Array, covars: Array) -> tuple[Array, Array]:
    """Update K kernels in place, with models that were linearised about other Gaussians.

    Those have the `centres` and `factors`. The stack of models gave the `values` at their probes,
    and the `jacobians` at their centres. `rows` has each model's first row in the stack. Returns
    each kernel's log evidence, and the summed variance of its linearisation errors.
    """
    count, size = means.shape
    probed = values.reshape((len(values), values.shape[1] // count, count))
    central = probed[:, :1].copy()
    slopes = whiten(jacobians, whitener)
    measured = central.copy()
    for entry in range(len(detections.kernels)):
        k, model = detections.kernels[entry], detections.models[entry]
        for row in range(rows[model], rows[model + 1]):
            measured[row, 0, k] = detections.values[entry, row - rows[model]]
    residuals = differences(measured, central, whitener, periodic)
    rises = differences(probed, central, whitener, periodic)
    row_errors = _error_variances(nonlinear_terms(rises, multiply(slopes, factors)), len(axes))

    log_evidence, error_variances = np.zeros(count), np.zeros(count)
    cross = np.empty(size)  # the covariance of the state with one row of a measurement
    for entry in range(len(detections.kernels)):
        k, model = detections.kernels[entry], detections.models[entry]
        weight = detections.weights[entry]
        error_variance = 0.0
        for row in range(rows[model], rows[model + 1]):
            error_variance += row_errors[row, k]
        error_variances[k] += error_variance
        log_evidence[k] += detections.log_peaks[entry]
        for row in range(rows[model], rows[model + 1]):
            innovation = residuals[row, 0, k]
            variance = 1 / weight + error_variance
            for a in range(size):
                cross[a] = 0.0
            for i in range(len(axes)):
                innovation -= slopes[row, i, k] * (means[k, axes[i]] - centres[i, 0, k])
                for a in range(size):
                    cross[a] += covars[k, axes[i], a] * slopes[row, i, k]
            for i in range(len(axes)):
                variance += slopes[row, i, k] * cross[axes[i]]
            precision = 1 / variance
            log_evidence[k] -= (innovation**2 * precision + np.log(weight * variance)) / 2
            for a in range(size):
                means[k, a] += cross[a] * innovation * precision
                for b in range(size):
                    covars[k, a, b] -= cross[a] * cross[b] * precision
    return log_evidence, error_variances
