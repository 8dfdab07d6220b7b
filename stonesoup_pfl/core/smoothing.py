"""The evidence and the smoothed states of one trajectory, under models that have been linearised.

A *node* is a time at which a trajectory has a state. States are offsets from a reference path, so
that large coordinates cost no digits. A filter and a backward likelihood meet at each node.
"""
from typing import NamedTuple

import numpy as np

from .association import log_add
from .gaussians import (
    add_detection,
    condition,
    copy_matrix,
    copy_vector,
    predict,
    retrodict,
    update,
)
from .jit import Array, Index, compiled, in_place, inner
from .mixture import pool


class Steps(NamedTuple):
    """The motion into each of N nodes from the one before: x' = F x + b + w."""

    matrices: Array  # (N, n, n)
    drifts: Array  # (N, n)
    noises: Array  # (N, n, n)


class Linearised(NamedTuple):
    """D detections, in order of node, each with the likelihood of `gaussians.add_detection`."""

    nodes: Array  # (D)
    slopes: Array  # (D, z, n), whitened. Rows that a detection lacks are zero.
    residuals: Array  # (D, z), whitened
    weights: Array  # (D): one over the variance of its noise
    pulls: Array  # (D, n)


@in_place
def _first_at(nodes: Array, start: Index, node: Index) -> Index:
    while start < len(nodes) and nodes[start] < node:
        start += 1
    return start


@inner
def _update_all(mean: Array, covar: Array, detections: Linearised, start: Index,
                stop: Index) -> float:
    log_evidence = 0.0
    for d in range(start, stop):
        log_evidence += update(mean, covar, detections.slopes[d], detections.residuals[d],
                               detections.weights[d], detections.pulls[d])
    return log_evidence


@compiled
def smooth(mean: Array, covar: Array, steps: Steps,
           detections: Linearised) -> tuple[Array, Array, float]:
    """From the prior at the first node: each node's mean and covariance, and the log evidence."""
    count, size = steps.drifts.shape
    means, covars = np.empty((count, size)), np.empty((count, size, size))
    mean, covar, log_evidence, stop = mean.copy(), covar.copy(), 0.0, np.int64(0)
    for node in range(count):
        if node > 0:
            mean, covar = predict(
                mean, covar, steps.matrices[node], steps.drifts[node], steps.noises[node])
        start, stop = stop, _first_at(detections.nodes, stop, node + 1)
        log_evidence += _update_all(mean, covar, detections, start, stop)
        copy_vector(means[node], mean)
        copy_matrix(covars[node], covar)

    precision, information, d = np.zeros((size, size)), np.zeros(size), stop - 1
    for node in range(count - 1, 0, -1):
        while d >= 0 and detections.nodes[d] == node:
            add_detection(precision, information, detections.slopes[d], detections.residuals[d],
                          detections.weights[d], detections.pulls[d])
            d -= 1
        if d < stop - 1:  # after the last detection, the future says nothing
            precision, information, _ = retrodict(
                precision, information, steps.matrices[node], steps.drifts[node],
                steps.noises[node])
            mean, covar, _ = condition(means[node - 1], covars[node - 1], precision, information)
            copy_vector(means[node - 1], mean)
            copy_matrix(covars[node - 1], covar)
    return means, covars, log_evidence


@compiled
def weigh_modes(mean: Array, covar: Array, matrices: Array, drifts: Array, noises: Array,
                log_starts: Array, log_switches: Array,
                detections: Linearised) -> tuple[Array, float]:
    """The chance (N, M) of each mode of motion into each node, and the log evidence of them all.

    This is Kim's filter and smoother (1994). Each mode holds one Gaussian, which merges the steps
    into it from every mode. The arrays of `Steps` have a further first axis, for the M modes.
    `log_switches` is (N, M, M), and `log_starts` (M) is for the first node.
    """
    num_modes, count, size = drifts.shape
    means, covars = np.empty((num_modes, size)), np.empty((num_modes, size, size))
    log_weights, log_steps = log_starts.copy(), np.empty(num_modes)
    parents = np.zeros((count, num_modes, num_modes))  # the chance of each, given node and mode
    stop = _first_at(detections.nodes, np.int64(0), np.int64(1))
    for mode in range(num_modes):
        copy_vector(means[mode], mean)
        copy_matrix(covars[mode], covar)
        log_weights[mode] += _update_all(means[mode], covars[mode], detections, np.int64(0), stop)
    moved_means, moved_covars, every_mode = means.copy(), covars.copy(), np.arange(num_modes)
    for node in range(1, count):
        start, stop = stop, _first_at(detections.nodes, stop, node + 1)
        old_means, old_covars, old_weights = means.copy(), covars.copy(), log_weights.copy()
        for mode in range(num_modes):
            log_weights[mode] = -np.inf
            for parent in range(num_modes):
                log_steps[parent] = old_weights[parent] + log_switches[node, parent, mode]
                if log_steps[parent] == -np.inf:
                    continue
                mean, covar = predict(old_means[parent], old_covars[parent], matrices[mode, node],
                                      drifts[mode, node], noises[mode, node])
                log_steps[parent] += _update_all(mean, covar, detections, start, stop)
                copy_vector(moved_means[parent], mean)
                copy_matrix(moved_covars[parent], covar)
                log_weights[mode] = log_add(log_steps[parent], log_weights[mode])
            if log_weights[mode] > -np.inf:
                for parent in range(num_modes):
                    parents[node, mode, parent] = np.exp(log_steps[parent] - log_weights[mode])
                pool(parents[node, mode], moved_means, moved_covars, every_mode, means[mode],
                     covars[mode])

    chances, log_evidence = np.zeros((count, num_modes)), -np.inf
    for mode in range(num_modes):
        if log_weights[mode] > -np.inf:
            log_evidence = log_add(log_weights[mode], log_evidence)
    for mode in range(num_modes):
        chances[count - 1, mode] = np.exp(log_weights[mode] - log_evidence)
    for node in range(count - 1, 0, -1):
        for mode in range(num_modes):
            for parent in range(num_modes):
                chances[node - 1, parent] += chances[node, mode] * parents[node, mode, parent]
    return chances, log_evidence
