"""The arrays that pass from one stage of a sensor's update to the next.

Shapes use the letters of `stonesoup_pfl.core`.
"""
from typing import NamedTuple

import numpy as np

from .batch import BatchModel
from .beliefs import Beliefs
from .core import expansion, gating
from .core.jit import Array
from .scan import Look


class Expansion(NamedTuple):
    """A measurement model across each kernel. See `core.expansion.predict_measurements`."""

    centres: Array
    factors: Array
    predicted: Array
    slopes: Array
    terms: Array
    bias: Array
    spread: Array
    nonlinear_variances: Array
    nonlinear_shares: Array


def expand(model: BatchModel, means: Array, covars: Array) -> Expansion:
    if means.shape[1] != model.ndim_state:
        raise ValueError(f'the state has {means.shape[1]} dimensions, but the ndim_state of its '
                         f'{type(model.model).__name__} is {model.ndim_state}')
    if covars.shape[1] == 0:  # plain particles
        rows, unused = len(model.periodic), np.empty((0, 0, 0))
        predicted = model.values(np.ascontiguousarray(means.T[model.axes]))
        return Expansion(unused, unused, predicted.reshape(rows, 1, -1), unused, unused,
                         np.zeros((rows, 1, 1)), np.eye(rows).reshape(rows, rows, 1),
                         np.zeros(len(means)), np.zeros(len(means)))
    centres, factors = expansion.marginals(means, covars, model.axes)
    values = model.values(expansion.probe_points(centres, factors))
    jacobians = model.jacobians(centres.reshape(len(centres), -1), factors)
    return Expansion(centres, factors, *expansion.predict_measurements(
        values, jacobians, factors, model.whitener, model.periodic))


class Pairs(NamedTuple):
    """Kernels, each with a detection that it is to be conditioned on."""

    model: BatchModel
    expansion: Expansion
    values: Array  # (z, M)
    kernels: Array  # (P), in order
    detections: Array  # (P)

    def take(self, chosen: Array | slice) -> 'Pairs':
        return Pairs(self.model, self.expansion, self.values, self.kernels[chosen],
                     self.detections[chosen])

    def gather(self) -> tuple[Array, Array, Array]:
        """Each pair's centre (d, 1, P), factor (d, d, P) and measurement (z, 1, P)."""
        return (self.expansion.centres.take(self.kernels, 2),
                self.expansion.factors.take(self.kernels, 2),
                self.values.take(self.detections, 1)[:, None].copy())


def gate(model: BatchModel, expanded: Expansion, values: Array,
         threshold: float) -> tuple[Pairs, Array]:
    """The pairs within a squared Mahalanobis distance, and their Gaussian log evidence."""
    kernels, detections, log_densities = gating.gate(
        values, expanded.predicted, expanded.bias, expanded.spread, model.whitener,
        model.periodic, threshold)
    return Pairs(model, expanded, values, kernels, detections), log_densities + model.log_scale


class Posterior(NamedTuple):
    """Each pair's conditional moments in whitened coordinates, and its log evidence."""

    means: Array  # (d, 1, P)
    covars: Array  # (d, d, P)
    log_evidence: Array  # (P)


class Evaluation(NamedTuple):
    """What a hypothesiser makes of one look: the beta messages, and what an update needs."""

    beliefs: Beliefs
    look: Look | None
    missed: Array  # (K): each kernel's weight, times its chance of a miss
    quiet: Array | float  # (K): its audibility after a miss
    pairs: Pairs | None  # None if there is nothing to pair
    posterior: Posterior | None  # None for plain particles too
    pair_log_weights: Array  # (P)
    pair_edges: Array  # (P)
    objects: Array  # (E)
    detections: Array  # (E)
    log_weights: Array  # (E), given existence
    log_ratios: Array  # (E): log(beta(m) / beta(0))
    log_missed: Array  # (J), given existence


class Association(NamedTuple):
    """An evaluation, and what the other objects have to say about it."""

    evaluation: Evaluation
    log_kappa: Array  # (E)
    log_iota: Array  # (M): the chance that no existing object caused the detection
    log_totals: Array  # (J): the evidence for existence
    probabilities: Array  # (E), given existence
