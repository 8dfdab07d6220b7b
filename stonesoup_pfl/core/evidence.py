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
from .jit import Array, Index, compiled, in_place, inner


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
    #: By node: one further row of unit noise, which stands for the pulls of its detections.
    pull_slopes: Array  # (N, n)
    pull_values: Array  # (N)


class Modes(NamedTuple):
    kinds: Array  # (M): of motion
    variances: Array  # (M): factors on the process noise
    shares: Array  # (M): of new objects
    switches: Array  # (T, M, M)


class Noises(NamedTuple):
    """By detection. Its noise is a narrow Gaussian, or else a wide one."""

    variances: Array  # of the narrow one
    wide_probs: Array
    wide_factors: Array  # on that variance


class _Gaussians(NamedTuple):
    chances: Array  # (K)
    means: Array  # (K, n, W)
    covars: Array  # (K, n, n)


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


@in_place
def _start(bank: _Gaussians, shares: Array, mean: Array, covar: Array) -> None:
    for mode in range(len(shares)):
        bank.chances[mode] = shares[mode]
        copy_matrix(bank.covars[mode], covar)
        for i in range(len(mean)):
            bank.means[mode, i, 0] = mean[i]
            for column in range(1, bank.means.shape[2]):
                bank.means[mode, i, column] = 0.0


@in_place
def _mix(bank: _Gaussians, switches: Array, mixed: _Gaussians, weights: Array) -> None:
    """Each mode's Gaussian at the start of a step, from those of the modes that lead to it."""
    for mode in range(len(weights)):
        mixed.chances[mode] = 1e-300
        for parent in range(len(weights)):
            weights[parent] = bank.chances[parent] * switches[parent, mode]
            mixed.chances[mode] += weights[parent]
        weights[mode] += 1e-300
        for parent in range(len(weights)):
            weights[parent] /= mixed.chances[mode]
        _merge(weights, bank.means, bank.covars, mixed.means[mode], mixed.covars[mode])


@in_place
def _observe(mean: Array, covar: Array, paths: PathArrays, values: Array, noises: Noises,
             detection: Index, by_noise: _Gaussians, innovations: Array, cross: Array) -> float:
    """One mode's update. It leaves each noise's chance in `by_noise`, and its `innovations`."""
    first, stop = paths.row_starts[detection], paths.row_starts[detection + 1]
    variance, wide_prob = float(noises.variances[detection]), float(noises.wide_probs[detection])
    wide_variance = variance * float(noises.wide_factors[detection])
    if wide_prob == 0:
        by_noise.chances[0], by_noise.chances[1] = 1.0, 0.0
        return _update(mean, covar, paths.slopes, values, first, stop, variance, innovations[0],
                       cross)
    for noise in range(2):
        copy_matrix(by_noise.means[noise], mean)
        copy_matrix(by_noise.covars[noise], covar)
    narrow = np.log(1 - wide_prob) + _update(
        by_noise.means[0], by_noise.covars[0], paths.slopes, values, first, stop, variance,
        innovations[0], cross)
    wide = np.log(wide_prob) + _update(
        by_noise.means[1], by_noise.covars[1], paths.slopes, values, first, stop,
        wide_variance, innovations[1], cross)
    log_either = log_add(narrow, wide)
    by_noise.chances[0] = np.exp(narrow - log_either)
    by_noise.chances[1] = 1 - by_noise.chances[0]
    _merge(by_noise.chances, by_noise.means, by_noise.covars, mean, covar)
    return log_either


@inner
def _gaussians(count: Index, size: Index, width: Index) -> _Gaussians:
    return _Gaussians(np.zeros(count), np.zeros((count, size, width)),
                      np.zeros((count, size, size)))


@compiled
def log_evidence(paths: PathArrays, chosen: Array, prior_covars: Array, motion_variances: Array,
                 modes: Modes, values: Array, noises: Noises) -> tuple[float, Array]:
    """Of the `chosen` paths, less the rows' constants; and their innovations' products (W, W).

    `values` is (R, W), with the residuals first. `prior_covars` and `motion_variances` are by
    path.
    """
    num_modes, size, width = len(modes.kinds), paths.slopes.shape[1], values.shape[1]
    most_rows = 1
    for detection in range(len(noises.variances)):
        most_rows = max(most_rows, paths.row_starts[detection + 1] - paths.row_starts[detection])
    bank, mixed = _gaussians(num_modes, size, width), _gaussians(num_modes, size, width)
    by_noise, noise_chances = _gaussians(2, size, width), np.zeros((num_modes, 2))
    innovations = np.zeros((num_modes, 2, most_rows, width))
    weights, log_densities = np.zeros(num_modes), np.zeros(num_modes)
    no_switch, scratch = np.zeros((num_modes, num_modes)), np.zeros((size, size))
    for mode in range(num_modes):
        no_switch[mode, mode] = 1.0
    total, products = 0.0, np.zeros((width, width))
    pull_values = np.zeros((len(paths.pull_values), width))

    for path in chosen:
        _start(bank, modes.shares, paths.prior_means[path], prior_covars[path])
        for node in range(paths.node_starts[path], paths.node_starts[path + 1]):
            if node > paths.node_starts[path]:
                switch = paths.switch_kinds[node]
                _mix(bank, modes.switches[switch] if switch >= 0 else no_switch, mixed, weights)
                for mode in range(num_modes):
                    kind, bank.chances[mode] = modes.kinds[mode], mixed.chances[mode]
                    _predict(mixed.means[mode], mixed.covars[mode], paths.matrices[kind, node],
                             paths.drifts[kind, node], paths.noises[kind, node],
                             motion_variances[path] * modes.variances[mode], bank.means[mode],
                             bank.covars[mode], scratch)

            if paths.pull_values[node] > 0:  # its first detection makes the chances add up again
                pull_values[node, 0] = paths.pull_values[node]
                for mode in range(num_modes):
                    bank.chances[mode] *= np.exp(paths.pull_values[node]**2 / 2 + _update(
                        bank.means[mode], bank.covars[mode], paths.pull_slopes, pull_values, node,
                        node + 1, np.float64(1), innovations[mode, 0], scratch[0]))

            for detection in range(paths.detection_starts[node], paths.detection_starts[node + 1]):
                log_all = -np.inf
                for mode in range(num_modes):
                    log_densities[mode] = np.log(max(bank.chances[mode], 1e-300)) + _observe(
                        bank.means[mode], bank.covars[mode], paths, values, noises, detection,
                        by_noise, innovations[mode], scratch[0])
                    for noise in range(2):
                        noise_chances[mode, noise] = by_noise.chances[noise]
                    log_all = log_add(log_densities[mode], log_all)
                total += log_all
                num_rows = paths.row_starts[detection + 1] - paths.row_starts[detection]
                for mode in range(num_modes):
                    bank.chances[mode] = np.exp(log_densities[mode] - log_all)
                    for noise in range(2):
                        if width > 1 and noise_chances[mode, noise] > 0:
                            _add_products(products, innovations[mode, noise], num_rows,
                                          bank.chances[mode] * noise_chances[mode, noise])
    return total, products
