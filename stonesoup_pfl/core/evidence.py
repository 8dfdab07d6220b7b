"""The log evidence of many linearised trajectories, with their tails and modes summed out.

It is the integral in a track score, in a form that is quick enough to maximise over parameters.
The filter is the interacting multiple model one (Blom and Bar-Shalom, 1988). It holds one Gaussian
for each mode of motion, and mixes them wherever the mode may switch. A detection updates each
under both Gaussians of its noise, and the two results are merged. `smoothing.weigh_modes` is
another approximation: it predicts every pair of modes, and gives each node's smoothed modes.

A *row* is one measured number of a detection. Its *values* are W columns: its residual, and then
its slopes in any unknowns that all trajectories share. The filter's means have W columns too, and
all pass through the same gains (de Jong, 1991). The *products* of their whitened innovations are
then the unknowns' normal equations.
"""
from typing import NamedTuple

import numpy as np

from .association import log_add
from .gaussians import copy_matrix
from .jit import Array, Index, compiled, in_place, inner
from .linalg import TINY


class TrajectoryArrays(NamedTuple):
    """P trajectories with N nodes, D detections and R rows in all.

    States are offsets from those that the models were linearised about.
    """

    node_starts: Array  # (P + 1): each trajectory's first node
    prior_means: Array  # (P, n)
    matrices: Array  # (K, N, n, n): into each node, for K kinds of motion
    drifts: Array  # (K, N, n)
    noises: Array  # (K, N, n, n)
    switch_kinds: Array  # (N): which of `Modes.switches` comes before the step, or -1
    detection_starts: Array  # (N + 1): each node's first detection
    row_starts: Array  # (D + 1): each detection's first row
    slopes: Array  # (R, n), whitened
    #: By node: one further row of unit noise, for the pulls of `trajectory.iterated_smoother`.
    pull_slopes: Array  # (N, n)
    pull_values: Array  # (N)


class Modes(NamedTuple):
    """The M modes of motion."""

    kinds: Array  # (M): the kind of motion that each has
    variances: Array  # (M): factors on the process noise
    shares: Array  # (M): each one's probability at the first node
    switches: Array  # (T, M, M): the transition matrix for each of T lengths of step


class Noises(NamedTuple):
    """Each detection's noise, which is a narrow Gaussian or else a wide one."""

    variances: Array  # of the narrow one
    wide_probs: Array
    wide_factors: Array  # on that variance


class _Mixture(NamedTuple):
    probs: Array  # (K)
    means: Array  # (K, n, W)
    covars: Array  # (K, n, n)


@in_place
def _merge(weights: Array, means: Array, covars: Array, mean: Array, covar: Array) -> None:
    """Write a mixture's moments to `mean` and `covar`. Only a mean's first column is a state."""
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
    """Update in place by the rows from `first` to before `stop`, each of this noise `variance`.

    Writes their whitened `innovations`, and returns their log density without its 2 pi. `cross`
    (n) is work space.
    """
    size, width = mean.shape
    log_density = 0.0
    for row in range(first, stop):
        state_variance = 0.0
        for i in range(size):
            cross[i] = 0.0
            for j in range(size):
                cross[i] += covar[i, j] * slopes[row, j]
            state_variance += slopes[row, i] * cross[i]
        innovation_variance = max(state_variance, 0.0) + variance
        inverse, inverse_root = 1 / innovation_variance, 1 / np.sqrt(innovation_variance)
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
        log_density -= (np.log(innovation_variance) + residual * residual) / 2
    return log_density


@in_place
def _add_products(products: Array, innovations: Array, count: Index, weight: float) -> None:
    for row in range(count):
        for i in range(len(products)):
            for j in range(len(products)):
                products[i, j] += weight * innovations[row, i] * innovations[row, j]


@in_place
def _start(by_mode: _Mixture, shares: Array, mean: Array, covar: Array) -> None:
    for mode in range(len(shares)):
        by_mode.probs[mode] = shares[mode]
        copy_matrix(by_mode.covars[mode], covar)
        for i in range(len(mean)):
            by_mode.means[mode, i, 0] = mean[i]
            for column in range(1, by_mode.means.shape[2]):
                by_mode.means[mode, i, column] = 0.0


@in_place
def _mix(by_mode: _Mixture, switches: Array, mixed: _Mixture, weights: Array) -> None:
    """Write to `mixed` each mode's Gaussian before a step, from the modes that lead to it."""
    for mode in range(len(weights)):
        mixed.probs[mode] = TINY
        for parent in range(len(weights)):
            weights[parent] = by_mode.probs[parent] * switches[parent, mode]
            mixed.probs[mode] += weights[parent]
        weights[mode] += TINY  # so a mode that nothing leads to keeps its own Gaussian
        for parent in range(len(weights)):
            weights[parent] /= mixed.probs[mode]
        _merge(weights, by_mode.means, by_mode.covars, mixed.means[mode], mixed.covars[mode])


@in_place
def _observe(mean: Array, covar: Array, arrays: TrajectoryArrays, values: Array, noises: Noises,
             detection: Index, by_noise: _Mixture, innovations: Array, cross: Array) -> float:
    """Update one mode in place by a detection, and return that detection's log density.

    For the narrow noise and then the wide, it writes the probability to `by_noise.probs`, and the
    whitened innovations to `innovations`.
    """
    first, stop = arrays.row_starts[detection], arrays.row_starts[detection + 1]
    variance, wide_prob = float(noises.variances[detection]), float(noises.wide_probs[detection])
    wide_variance = variance * float(noises.wide_factors[detection])
    if wide_prob == 0:
        by_noise.probs[0], by_noise.probs[1] = 1.0, 0.0
        return _update(
            mean, covar, arrays.slopes, values, first, stop, variance, innovations[0], cross)
    for noise in range(2):
        copy_matrix(by_noise.means[noise], mean)
        copy_matrix(by_noise.covars[noise], covar)
    log_narrow = np.log(1 - wide_prob) + _update(
        by_noise.means[0], by_noise.covars[0], arrays.slopes, values, first, stop, variance,
        innovations[0], cross)
    log_wide = np.log(wide_prob) + _update(
        by_noise.means[1], by_noise.covars[1], arrays.slopes, values, first, stop,
        wide_variance, innovations[1], cross)
    log_either = log_add(log_narrow, log_wide)
    by_noise.probs[0] = np.exp(log_narrow - log_either)
    by_noise.probs[1] = 1 - by_noise.probs[0]
    _merge(by_noise.probs, by_noise.means, by_noise.covars, mean, covar)
    return log_either


@inner
def _new_mixture(count: Index, size: Index, width: Index) -> _Mixture:
    return _Mixture(np.zeros(count), np.zeros((count, size, width)), np.zeros((count, size, size)))


@compiled
def log_evidence(arrays: TrajectoryArrays, chosen: Array, prior_covars: Array,
                 motion_variances: Array, modes: Modes, values: Array,
                 noises: Noises) -> tuple[float, Array]:
    """Return the `chosen` trajectories' log evidence, and their innovations' products (W, W).

    The evidence leaves out the constants of the rows' densities. `values` is (R, W). Each
    trajectory has one of the `prior_covars`, and one of the `motion_variances` as a factor on its
    process noise. With one column, the products are not needed and stay zero.
    """
    num_modes, size, width = len(modes.kinds), arrays.slopes.shape[1], values.shape[1]
    max_rows = 1
    for detection in range(len(noises.variances)):
        max_rows = max(max_rows, arrays.row_starts[detection + 1] - arrays.row_starts[detection])
    by_mode, mixed = _new_mixture(num_modes, size, width), _new_mixture(num_modes, size, width)
    by_noise = _new_mixture(2, size, width)
    noise_probs = np.zeros((num_modes, 2))
    innovations = np.zeros((num_modes, 2, max_rows, width))
    weights, log_joints = np.zeros(num_modes), np.zeros(num_modes)
    scratch = np.zeros((size, size))
    pull_values = np.zeros((len(arrays.pull_values), width))
    no_switch = np.zeros((num_modes, num_modes))
    for mode in range(num_modes):
        no_switch[mode, mode] = 1.0

    total, products = 0.0, np.zeros((width, width))
    for trajectory in chosen:
        first_node = arrays.node_starts[trajectory]
        _start(by_mode, modes.shares, arrays.prior_means[trajectory], prior_covars[trajectory])
        for node in range(first_node, arrays.node_starts[trajectory + 1]):
            # Mix the modes, and predict each to this node.
            if node > first_node:
                switch = arrays.switch_kinds[node]
                _mix(by_mode, modes.switches[switch] if switch >= 0 else no_switch, mixed, weights)
                for mode in range(num_modes):
                    by_mode.probs[mode] = mixed.probs[mode]
                    kind = modes.kinds[mode]
                    _predict(mixed.means[mode], mixed.covars[mode], arrays.matrices[kind, node],
                             arrays.drifts[kind, node], arrays.noises[kind, node],
                             motion_variances[trajectory] * modes.variances[mode],
                             by_mode.means[mode], by_mode.covars[mode], scratch)

            # Apply the pull, relative to its density at an offset of zero. The modes'
            # probabilities carry it into the evidence of the node's first detection.
            if arrays.pull_values[node] > 0:
                pull_values[node, 0] = arrays.pull_values[node]
                for mode in range(num_modes):
                    log_pull = _update(
                        by_mode.means[mode], by_mode.covars[mode], arrays.pull_slopes, pull_values,
                        node, node + 1, np.float64(1), innovations[mode, 0], scratch[0])
                    by_mode.probs[mode] *= np.exp(arrays.pull_values[node]**2 / 2 + log_pull)

            # Update each mode by each detection, and weigh the modes again.
            first_detection = arrays.detection_starts[node]
            for detection in range(first_detection, arrays.detection_starts[node + 1]):
                log_density = -np.inf
                for mode in range(num_modes):
                    log_joints[mode] = np.log(max(by_mode.probs[mode], TINY)) + _observe(
                        by_mode.means[mode], by_mode.covars[mode], arrays, values, noises,
                        detection, by_noise, innovations[mode], scratch[0])
                    for noise in range(2):
                        noise_probs[mode, noise] = by_noise.probs[noise]
                    log_density = log_add(log_joints[mode], log_density)
                total += log_density
                num_rows = arrays.row_starts[detection + 1] - arrays.row_starts[detection]
                for mode in range(num_modes):
                    by_mode.probs[mode] = np.exp(log_joints[mode] - log_density)
                    for noise in range(2):
                        if width > 1 and noise_probs[mode, noise] > 0:
                            _add_products(products, innovations[mode, noise], num_rows,
                                          by_mode.probs[mode] * noise_probs[mode, noise])
    return total, products
