"""The evidence and the smoothed states of one trajectory, under models that have been linearised.

A *node* is a time at which a trajectory has a state. States are offsets from reference states, so
that large coordinates cost no digits. This is the two-filter smoother: at each node, a Kalman
filter's Gaussian is multiplied by the likelihood of the later detections.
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
    workspace,
)
from .jit import Array, Index, compiled, in_place, inner
from .mixture import pool


class Steps(NamedTuple):
    """The motion into each of N nodes from the one before: x' = F x + b + w.

    The first row is not used. A further first axis, where there is one, is for modes of motion.
    """

    matrices: Array  # (N, n, n): F
    drifts: Array  # (N, n): b
    noises: Array  # (N, n, n): the covariance of w


class Linearised(NamedTuple):
    """D detections, in order of node, each with the likelihood of `gaussians.add_detection`."""

    nodes: Array  # (D)
    slopes: Array  # (D, z, n), whitened. Rows that a detection lacks are zero.
    residuals: Array  # (D, z), whitened
    weights: Array  # (D): one over the variance of its noise
    pulls: Array  # (D, n)


@in_place
def _first_at(nodes: Array, start: Index, node: Index) -> Index:
    """The first detection, from `start` onward, whose node is this one or a later one."""
    while start < len(nodes) and nodes[start] < node:
        start += 1
    return start


@in_place
def _update_all(mean: Array, covar: Array, detections: Linearised, start: Index, stop: Index,
                work: Array) -> float:
    log_evidence = 0.0
    for d in range(start, stop):
        log_evidence += update(mean, covar, detections.slopes[d], detections.residuals[d],
                               detections.weights[d], detections.pulls[d], work)
    return log_evidence


@in_place
def _filter(means: Array, covars: Array, steps: Steps, detections: Linearised,
            work: Array) -> float:
    """Fill in the nodes from the prior in the first. Returns the log evidence."""
    log_evidence = 0.0
    stop = np.int64(0)
    for node in range(len(means)):
        mean, covar = means[node], covars[node]
        if node > 0:
            copy_vector(mean, means[node - 1])
            copy_matrix(covar, covars[node - 1])
            predict(mean, covar, steps.matrices[node], steps.drifts[node], steps.noises[node],
                    work)
        start = stop
        stop = _first_at(detections.nodes, start, node + 1)
        log_evidence += _update_all(mean, covar, detections, start, stop, work)
    return log_evidence


@in_place
def _smooth_backward(means: Array, covars: Array, steps: Steps, detections: Linearised,
                     precision: Array, information: Array, work: Array) -> None:
    """Condition each node on the later detections. `precision` and `information` start at 0."""
    d = _first_at(detections.nodes, np.int64(0), len(means)) - 1
    last_node = detections.nodes[d] if d >= 0 else 0
    for node in range(last_node, 0, -1):
        while d >= 0 and detections.nodes[d] == node:
            add_detection(precision, information, detections.slopes[d], detections.residuals[d],
                          detections.weights[d], detections.pulls[d])
            d -= 1
        retrodict(precision, information, steps.matrices[node], steps.drifts[node],
                  steps.noises[node], work)
        condition(means[node - 1], covars[node - 1], precision, information, work)


@compiled
def smooth(mean: Array, covar: Array, steps: Steps,
           detections: Linearised) -> tuple[Array, Array, float]:
    """Return each node's mean and covariance, and the log evidence. The prior is at the first."""
    count, size = steps.drifts.shape
    means, covars = np.empty((count, size)), np.empty((count, size, size))
    work = workspace(size)
    copy_vector(means[0], mean)
    copy_matrix(covars[0], covar)
    log_evidence = _filter(means, covars, steps, detections, work)
    precision, information = np.zeros((size, size)), np.zeros(size)
    _smooth_backward(means, covars, steps, detections, precision, information, work)
    return means, covars, log_evidence


class _Bank(NamedTuple):
    """A weighted Gaussian for each mode of motion."""

    log_weights: Array
    means: Array
    covars: Array


@inner
def _empty_bank(num_modes: Index, size: Index) -> _Bank:
    return _Bank(np.zeros(num_modes), np.zeros((num_modes, size)),
                 np.zeros((num_modes, size, size)))


@in_place
def _filter_modes(bank: _Bank, following: _Bank, moved: _Bank, motion: Steps, log_switches: Array,
                  detections: Linearised, parents: Array, members: Array, work: Array,
                  log_weights: Array) -> None:
    """Filter on from the `bank` at the first node, and write the `log_weights` (M) at the last.

    It fills in `parents` (N, M, M): given a node and its mode, the probability of each mode at the
    node before. The two other banks, `members` (M) and `work` are room to work in.
    """
    num_modes = len(members)
    stop = _first_at(detections.nodes, np.int64(0), np.int64(1))
    for node in range(1, len(parents)):
        start = stop
        stop = _first_at(detections.nodes, start, node + 1)
        for mode in range(num_modes):
            total = -np.inf
            count = 0  # of the `members`: the parents that can switch to this mode
            for parent in range(num_modes):
                log_weight = bank.log_weights[parent] + log_switches[node, parent, mode]
                if log_weight == -np.inf:
                    continue
                mean, covar = moved.means[parent], moved.covars[parent]
                copy_vector(mean, bank.means[parent])
                copy_matrix(covar, bank.covars[parent])
                predict(mean, covar, motion.matrices[mode, node], motion.drifts[mode, node],
                        motion.noises[mode, node], work)
                log_weight += _update_all(mean, covar, detections, start, stop, work)
                moved.log_weights[parent] = log_weight
                total = log_add(log_weight, total)
                members[count] = parent
                count += 1
            following.log_weights[mode] = total
            if total == -np.inf:
                continue
            if count == 1:  # as within a scan, where no object switches
                parents[node, mode, members[0]] = 1.0
                copy_vector(following.means[mode], moved.means[members[0]])
                copy_matrix(following.covars[mode], moved.covars[members[0]])
                continue
            for parent in members[:count]:
                parents[node, mode, parent] = np.exp(moved.log_weights[parent] - total)
            pool(parents[node, mode], moved.means, moved.covars, members[:count],
                 following.means[mode], following.covars[mode])
        bank, following = following, bank
    copy_vector(log_weights, bank.log_weights)


@compiled
def weigh_modes(mean: Array, covar: Array, matrices: Array, drifts: Array, noises: Array,
                log_starts: Array, log_switches: Array,
                detections: Linearised) -> tuple[Array, float]:
    """Return the probability (N, M) of each mode of motion into each node, and the log evidence.

    This is Kim's filter and smoother (1994). Each mode holds one Gaussian, which merges the steps
    into it from every mode. The arrays of `Steps` have a further first axis, for the M modes.
    `log_switches` is (N, M, M), and `log_starts` (M) is for the first node.
    """
    num_modes, count, size = drifts.shape
    bank = _empty_bank(num_modes, size)
    work = workspace(size)
    stop = _first_at(detections.nodes, np.int64(0), np.int64(1))
    for mode in range(num_modes):
        copy_vector(bank.means[mode], mean)
        copy_matrix(bank.covars[mode], covar)
        bank.log_weights[mode] = log_starts[mode] + _update_all(
            bank.means[mode], bank.covars[mode], detections, np.int64(0), stop, work)
    parents = np.zeros((count, num_modes, num_modes))
    log_weights = np.empty(num_modes)
    _filter_modes(bank, _empty_bank(num_modes, size), _empty_bank(num_modes, size),
                  Steps(matrices, drifts, noises), log_switches, detections, parents,
                  np.empty(num_modes, np.int64), work, log_weights)

    log_evidence = -np.inf
    for mode in range(num_modes):
        if log_weights[mode] > -np.inf:
            log_evidence = log_add(log_weights[mode], log_evidence)
    probs = np.zeros((count, num_modes))
    for mode in range(num_modes):
        probs[count - 1, mode] = np.exp(log_weights[mode] - log_evidence)
    for node in range(count - 1, 0, -1):
        for mode in range(num_modes):
            for parent in range(num_modes):
                probs[node - 1, parent] += probs[node, mode] * parents[node, mode, parent]
    return probs, log_evidence
