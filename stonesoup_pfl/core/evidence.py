"""The evidence of many paths under one set of parameters, with tails and modes summed out.

It is the integral of a trajectory's score, in a form that is quick enough to maximise. A Kalman
filter holds one Gaussian for each mode of motion, and mixes them wherever the mode may switch
(Blom and Bar-Shalom, 1988). A detection updates each under both Gaussians of its noise, and the
two results are merged.

The measured values may have further columns: their slopes in unknowns that all paths share. Those
pass through the same gains (de Jong, 1991), which gives the unknowns' normal equations.
"""
from typing import NamedTuple

import numpy as np

from .association import log_add
from .gaussians import copy_matrix
from .jit import Array, Index, compiled, in_place


class PathArrays(NamedTuple):
    """P paths with N nodes, D detections and R rows in all. States are offsets from the paths."""

    node_starts: Array  # (P + 1)
    prior_means: Array  # (P, n)
    matrices: Array  # (K, N, n, n): into each node, for K kinds of motion
    drifts: Array  # (K, N, n)
    noises: Array  # (K, N, n, n)
    switch_kinds: Array  # (N): which of `Modes.switches` comes before the step, or -1
    detection_starts: Array  # (N + 1)
    row_starts: Array  # (D + 1)
    slopes: Array  # (R, n), whitened


class Modes(NamedTuple):
    kinds: Array  # (M): of motion
    variances: Array  # (M): factors on the process noise
    shares: Array  # (M): of new objects
    switches: Array  # (T, M, M)


@in_place
def _merge(weights: Array, means: Array, covars: Array, mean: Array, covar: Array) -> None:
    """The moments of a mixture. Means are (n, W), and only their first column is a state."""
    size, width = mean.shape
    for i in range(size):
        for column in range(width):
            mean[i, column] = 0.0
            for k in range(len(weights)):
                mean[i, column] += weights[k] * means[k, i, column]
    for i in range(size):
        for j in range(size):
            covar[i, j] = 0.0
            for k in range(len(weights)):
                spread = (means[k, i, 0] - mean[i, 0]) * (means[k, j, 0] - mean[j, 0])
                covar[i, j] += weights[k] * (covars[k, i, j] + spread)


@in_place
def _multiply(left: Array, right: Array, product: Array) -> None:
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            product[i, j] = total


@in_place
def _predict(old_mean: Array, old_covar: Array, matrix: Array, drift: Array, noise: Array,
             variance: float, mean: Array, covar: Array, scratch: Array) -> None:
    _multiply(matrix, old_mean, mean)
    _multiply(matrix, old_covar, scratch)
    for i in range(len(drift)):
        mean[i, 0] += drift[i]
        for j in range(i + 1):
            total = variance * noise[i, j]
            for k in range(len(drift)):
                total += scratch[i, k] * matrix[j, k]
            covar[i, j] = covar[j, i] = total


@in_place
def _update(mean: Array, covar: Array, slopes: Array, values: Array, first: Index, stop: Index,
            variance: float, innovations: Array, cross: Array) -> float:
    """By the rows from `first` to before `stop`. It leaves their whitened `innovations`."""
    size, width = mean.shape
    log_density = 0.0
    for row in range(first, stop):
        spread = 0.0
        for i in range(size):
            cross[i] = 0.0
            for j in range(size):
                cross[i] += covar[i, j] * slopes[row, j]
            spread += slopes[row, i] * cross[i]
        spread = max(spread, 0.0) + variance
        inverse, inverse_root = 1 / spread, 1 / np.sqrt(spread)
        for column in range(width):
            innovation = values[row, column]
            for i in range(size):
                innovation -= slopes[row, i] * mean[i, column]
            for i in range(size):
                mean[i, column] += cross[i] * innovation * inverse
            innovations[row - first, column] = innovation * inverse_root
        for i in range(size):
            for j in range(size):
                covar[i, j] -= cross[i] * cross[j] * inverse
        residual = innovations[row - first, 0]
        log_density -= (np.log(spread) + residual * residual) / 2
    return log_density


@in_place
def _add_products(products: Array, innovations: Array, count: Index, weight: float) -> None:
    for row in range(count):
        for i in range(len(products)):
            for j in range(len(products)):
                products[i, j] += weight * innovations[row, i] * innovations[row, j]


@compiled
def log_evidence(paths: PathArrays, chosen: Array, prior_covars: Array, motion_variances: Array,
                 modes: Modes, values: Array, noise_variances: Array, tail_prob: float,
                 tail_variance: float) -> tuple[float, Array]:
    """Of the `chosen` paths, less the rows' constants; and their innovations' products (W, W).

    `values` is (R, W), with the residuals first. `prior_covars` and `motion_variances` are by
    path, and `noise_variances` by detection. A tail has `tail_variance` times that variance.
    """
    num_modes, size, width = len(modes.kinds), paths.slopes.shape[1], values.shape[1]
    num_noises = 2 if tail_prob > 0 else 1
    most_rows = 1
    for detection in range(len(noise_variances)):
        most_rows = max(most_rows, paths.row_starts[detection + 1] - paths.row_starts[detection])
    means, covars = np.zeros((num_modes, size, width)), np.zeros((num_modes, size, size))
    mixed_means, mixed_covars = np.zeros((num_modes, size, width)), covars.copy()
    noise_means, noise_covars = np.zeros((2, size, width)), np.zeros((2, size, size))
    innovations = np.zeros((2 * num_modes, most_rows, width))
    chances, mixed_chances, weights = np.zeros(num_modes), np.zeros(num_modes), np.zeros(num_modes)
    noise_chances, log_densities = np.zeros((num_modes, 2)), np.zeros(num_modes)
    scratch, products, total = np.zeros((size, size)), np.zeros((width, width)), 0.0
    log_narrow, log_wide = np.log(1 - tail_prob), np.log(max(tail_prob, 1e-300))

    for path in chosen:
        for mode in range(num_modes):
            chances[mode] = modes.shares[mode]
            copy_matrix(covars[mode], prior_covars[path])
            for i in range(size):
                for column in range(width):
                    means[mode, i, column] = paths.prior_means[path, i] if column == 0 else 0.0
        for node in range(paths.node_starts[path], paths.node_starts[path + 1]):
            if node > paths.node_starts[path]:
                switch = paths.switch_kinds[node]
                for mode in range(num_modes):
                    mixed_chances[mode] = 1e-300
                    for parent in range(num_modes):
                        if switch >= 0:
                            change = modes.switches[switch, parent, mode]
                            weights[parent] = chances[parent] * change
                        else:
                            weights[parent] = chances[parent] if parent == mode else 0.0
                        mixed_chances[mode] += weights[parent]
                    weights[mode] += 1e-300
                    for parent in range(num_modes):
                        weights[parent] /= mixed_chances[mode]
                    _merge(weights, means, covars, mixed_means[mode], mixed_covars[mode])
                for mode in range(num_modes):
                    kind, chances[mode] = modes.kinds[mode], mixed_chances[mode]
                    _predict(mixed_means[mode], mixed_covars[mode], paths.matrices[kind, node],
                             paths.drifts[kind, node], paths.noises[kind, node],
                             motion_variances[path] * modes.variances[mode], means[mode],
                             covars[mode], scratch)

            for detection in range(paths.detection_starts[node], paths.detection_starts[node + 1]):
                first, stop = paths.row_starts[detection], paths.row_starts[detection + 1]
                variance, log_all = noise_variances[detection], -np.inf
                for mode in range(num_modes):
                    if num_noises == 1:
                        noise_chances[mode, 0] = 1.0
                        log_either = _update(
                            means[mode], covars[mode], paths.slopes, values, first, stop, variance,
                            innovations[2 * mode], scratch[0])
                    else:
                        for noise in range(2):
                            copy_matrix(noise_means[noise], means[mode])
                            copy_matrix(noise_covars[noise], covars[mode])
                        narrow = log_narrow + _update(
                            noise_means[0], noise_covars[0], paths.slopes, values, first, stop,
                            variance, innovations[2 * mode], scratch[0])
                        wide = log_wide + _update(
                            noise_means[1], noise_covars[1], paths.slopes, values, first, stop,
                            variance * tail_variance, innovations[2 * mode + 1], scratch[0])
                        log_either = log_add(narrow, wide)
                        noise_chances[mode, 0] = np.exp(narrow - log_either)
                        noise_chances[mode, 1] = 1 - noise_chances[mode, 0]
                        _merge(noise_chances[mode], noise_means, noise_covars, means[mode],
                               covars[mode])
                    log_densities[mode] = log_either + np.log(max(chances[mode], 1e-300))
                    log_all = log_add(log_densities[mode], log_all)
                total += log_all
                for mode in range(num_modes):
                    chances[mode] = np.exp(log_densities[mode] - log_all)
                    for noise in range(num_noises if width > 1 else 0):
                        _add_products(products, innovations[2 * mode + noise], stop - first,
                                      chances[mode] * noise_chances[mode, noise])
    return total, products
