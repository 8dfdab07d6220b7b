"""Kernels paired with detections: what a proposal and an updater work on."""
import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.array import CovarianceMatrix, StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.prediction import GaussianMeasurementPrediction

from ..core import expansion, flow, gating, mixture, particles
from ..core.jit import Array
from ..support import angular
from .beliefs import Beliefs
from .calling import NO_CONTEXT, Context
from .measurements import collect
from .models import BatchModel, batch_model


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
                         f'{model.name} is {model.ndim_state}')
    if covars.shape[1] == 0:  # plain particles
        rows, unused = len(model.periodic), np.empty((0, 0, 0))
        predicted = model.values(np.ascontiguousarray(means.T[model.axes]))
        return Expansion(unused, unused, predicted.reshape(rows, 1, -1), unused, unused,
                         np.zeros((rows, 1, 1)), np.eye(rows).reshape(rows, rows, 1),
                         np.zeros(len(means)), np.zeros(len(means)))
    return Expansion(*model.expand(means, covars))


class Posterior(NamedTuple):
    """Each pair's conditional moments in whitened coordinates, and its log evidence."""

    means: Array  # (d, 1, P)
    covars: Array  # (d, d, P)
    log_evidence: Array  # (P)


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
        return flow.gather(self.kernels, self.detections, self.expansion.centres,
                           self.expansion.factors, self.values)

    def first_linearisation(self) -> tuple[Array, Array]:
        """Whitened slopes and targets, at each pair's prior mean."""
        return flow.first_linearisation(
            self.kernels, self.detections, self.values, self.expansion.predicted,
            self.expansion.slopes, self.model.whitener, self.model.periodic)

    def first_step(self, widen: bool, tolerance: float) -> tuple[Array, ...]:
        """`flow.whole_step`, from the first linearisation."""
        expanded, model = self.expansion, self.model
        return flow.first_step(self.kernels, self.detections, self.values, expanded.predicted,
                               expanded.slopes, expanded.terms, model.whitener, model.periodic,
                               widen, tolerance)

    def rough_posterior(self) -> Posterior:
        """From one linearisation, with its error added to the noise."""
        means, _, covars, _, log_evidence, _, _ = self.first_step(True, 0.0)
        return Posterior(means, covars, log_evidence + self.model.log_scale)

    def conditioned(self, means: Array, covars: Array, posterior: Posterior, parents: Array,
                    origins: Array) -> tuple[Array, Array]:
        """Copies of the `parents` kernels, each updated by its pair in `origins`, or not if -1.

        Kernels that are twice the model's size are joint ones: see `Bridge.joint`.
        """
        size, axes = self.model.ndim_state, self.model.axes
        is_joint = means.shape[1] != size
        means, covars = mixture.posterior_kernels(
            means, covars, axes + size if is_joint else axes, self.expansion.factors, parents,
            origins, posterior.means, posterior.covars)
        if not is_joint:
            return means, covars
        return means[:, :size].copy(), covars[:, :size, :size].copy()


@lru_cache
def gate_threshold(prob_gate: float, ndim_meas: int) -> float:
    return float(chdtri(ndim_meas, 1 - prob_gate))


def gate(model: BatchModel, expanded: Expansion, values: Array, threshold: float | Array,
         weights: Array, scale: float, log_clutter: Array) -> tuple[Pairs, Array, Array]:
    """The pairs within a squared Mahalanobis distance, their Gaussian log evidence and log priors.

    The `threshold` may be given for each kernel. See `core.gating.gate`.
    """
    predicted, near, thresholds = expanded.predicted, None, np.array(threshold, float, ndmin=1)
    if not expanded.centres.size and not model.periodic[0]:  # few plain particles are near any
        width = np.sqrt(thresholds.max()) * model.noise_factor[0, 0]
        near = particles.near(predicted[0, 0], values[0], width)
        predicted, weights = predicted.take(near, 2), weights[near]
    kernels, detections, log_densities, log_priors = gating.gate(
        values, predicted, expanded.bias, expanded.spread, model.whitener, model.periodic,
        thresholds, model.log_scale, weights, scale, log_clutter)
    kernels = kernels if near is None else near[kernels]
    return Pairs(model, expanded, values, kernels, detections), log_densities, log_priors


def all_pairs(prior: Beliefs, detection: Detection, default_model: MeasurementModel | None,
              context: Context = NO_CONTEXT) -> Pairs:
    """Every kernel with one detection, ungated."""
    parts = collect([detection], detection.timestamp, default_model)
    if not parts:
        raise ValueError('a MissedDetection has no measurement to condition on')
    model = batch_model(parts[0].model, context._replace(
        timestamp=prior.timestamp or detection.timestamp, angles=prior.angles))
    model, kernels = model.with_angles(parts[0].angles), np.arange(len(prior.weights))
    return Pairs(model, expand(model, prior.means, prior.covars), parts[0].values, kernels,
                 np.zeros_like(kernels))


def predict_measurement(prior: Beliefs, model: BatchModel, timestamp: datetime.datetime | None,
                        with_noise: bool = True) -> GaussianMeasurementPrediction:
    """One object's measurement: its mean and covariance, to second order in each kernel."""
    expanded, weights = expand(model, prior.means, prior.covars), prior.weights
    # Offsets from one kernel's prediction, so that angles average across the wrap.
    origin = expanded.predicted[..., [weights.argmax()] * len(weights)].copy()
    offsets = (expansion.differences(expanded.predicted, origin, model.whitener, model.periodic)
               + expanded.bias)[:, 0]
    shift = offsets @ weights
    offsets -= shift[:, None]
    covar = np.einsum('k,ak,bk->ab', weights, offsets, offsets) + np.einsum(
        'k,aik,bik->ab', weights, expanded.spread, expanded.spread)
    cross = np.einsum('k,ka,zk->az', weights, prior.means - weights @ prior.means, offsets)
    if not prior.are_particles:
        gains = mixture.regressions(
            prior.covars, np.arange(len(weights)), model.axes, expanded.factors)
        cross += np.einsum('k,dak,zdk->az', weights, gains, expanded.slopes)
    scale = model.noise_factor
    covar = scale @ (covar - (not with_noise) * np.eye(len(covar))) @ scale.T
    mean = origin[:, :, 0] + (scale @ shift)[:, None]
    return GaussianMeasurementPrediction(  # typed, since stock gating wraps its residuals by type
        angular.typed(mean, model.angles).view(StateVector), CovarianceMatrix(covar),
        timestamp=timestamp, cross_covar=CovarianceMatrix(cross @ scale.T))
