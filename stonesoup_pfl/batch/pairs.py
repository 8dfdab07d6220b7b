"""Kernels paired with detections: what a proposal and an updater work on.

A measurement model is first *expanded* across each kernel, which gives the mean and covariance of
that kernel's measurement. The *gate* then keeps the P pairs whose detection lies near enough.
"""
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
from .model_base import BatchModel
from .models import batch_model


class Expansion(NamedTuple):
    """A measurement model across each kernel. From `slopes` onward, all of it is whitened."""

    centres: Array  # (d, 1, K): the kernels' means, on the axes that the model reads
    factors: Array  # (d, d, K): the Cholesky factors of their covariances there
    predicted: Array  # (z, 1, K): the function at each mean
    slopes: Array  # (z, d, K)
    terms: Array  # of the linearisation error: see `core.expansion`
    bias: Array  # (z, 1, K): that error's mean
    spread: Array  # (z, z, K): the Cholesky factor of the innovation covariance
    nonlinear_variances: Array  # (K): the linearisation error's variance
    nonlinear_shares: Array  # (K): that variance, over the innovation's


def expand(model: BatchModel, means: Array, covars: Array) -> Expansion:
    if means.shape[1] != model.ndim_state:
        raise ValueError(f'the state has {means.shape[1]} dimensions, but the ndim_state of its '
                         f'{model.name} is {model.ndim_state}')
    if covars.shape[1] > 0:
        return Expansion(*model.expand(means, covars))
    # Plain particles have no extent, so all have one bias, of zero, and the noise's own spread.
    num_rows = len(model.periodic)
    unused = np.empty((0, 0, 0))
    predicted = model.values(np.ascontiguousarray(means.T[model.axes]))
    return Expansion(unused, unused, predicted.reshape(num_rows, 1, -1), unused, unused,
                     np.zeros((num_rows, 1, 1)), np.eye(num_rows).reshape(num_rows, num_rows, 1),
                     np.zeros(len(means)), np.zeros(len(means)))


class Posterior(NamedTuple):
    """Each pair's conditional moments in whitened coordinates, and its log evidence."""

    means: Array  # (d, 1, P)
    covars: Array  # (d, d, P)
    log_evidence: Array  # (P)


class Pairs(NamedTuple):
    """Kernels, each with a detection that it is to be conditioned on."""

    model: BatchModel
    expansion: Expansion
    values: Array  # (z, M) of all the detections
    kernels: Array  # (P), rising: each pair's index in the `expansion`
    detections: Array  # (P): each pair's column of the `values`

    def take(self, chosen: Array | slice) -> 'Pairs':
        return Pairs(self.model, self.expansion, self.values, self.kernels[chosen],
                     self.detections[chosen])

    def gather(self) -> tuple[Array, Array, Array]:
        """Return each pair's centre (d, 1, P), factor (d, d, P) and measurement (z, 1, P)."""
        return flow.gather(self.kernels, self.detections, self.expansion.centres,
                           self.expansion.factors, self.values)

    def first_linearisation(self) -> tuple[Array, Array]:
        """Return the whitened slopes and targets, at each pair's prior mean."""
        return flow.first_linearisation(
            self.kernels, self.detections, self.values, self.expansion.predicted,
            self.expansion.slopes, self.model.whitener, self.model.periodic)

    def first_step(self, widen: bool, tolerance: float) -> tuple[Array, ...]:
        """Return the results of `flow.full_step`, from the first linearisation."""
        expanded, model = self.expansion, self.model
        return flow.first_step(self.kernels, self.detections, self.values, expanded.predicted,
                               expanded.slopes, expanded.terms, model.whitener, model.periodic,
                               widen, tolerance)

    def linearised_posterior(self) -> Posterior:
        """Return the posterior from one linearisation, with its error added to the noise."""
        means, _, covars, _, log_evidence, _, _ = self.first_step(widen=True, tolerance=0.0)
        return Posterior(means, covars, log_evidence + self.model.log_scale)

    def conditioned(self, means: Array, covars: Array, posterior: Posterior, parents: Array,
                    origins: Array) -> tuple[Array, Array]:
        """Return the means and covariances of updated copies of the `parents` kernels.

        `origins` has the pair that updates each copy, or -1 to leave it as it is. Kernels of twice
        the model's size are the joint ones of `Bridge.joint`. The model then measures their second
        half, and their first half is returned.
        """
        size = self.model.ndim_state
        is_joint = means.shape[1] != size
        axes = self.model.axes + size if is_joint else self.model.axes
        means, covars = mixture.posterior_kernels(
            means, covars, axes, self.expansion.factors, parents, origins, posterior.means,
            posterior.covars)
        if not is_joint:
            return means, covars
        return means[:, :size].copy(), covars[:, :size, :size].copy()


@lru_cache
def gate_threshold(prob_gate: float, ndim_meas: int) -> float:
    """Return the squared Mahalanobis distance that holds this share of a Gaussian."""
    return float(chdtri(ndim_meas, 1 - prob_gate))


def gate(model: BatchModel, expanded: Expansion, values: Array, threshold: float | Array,
         weights: Array, scale: float, log_clutter: Array) -> tuple[Pairs, Array, Array]:
    """Return the pairs within the gate, their Gaussian log evidence, and their log priors.

    The `threshold` is a squared Mahalanobis distance: one for all kernels, or one for each. A
    pair's prior is its kernel's weight, times `scale`, over its detection's clutter density.
    """
    predicted = expanded.predicted
    thresholds = np.array(threshold, float, ndmin=1)
    near = None
    are_particles = not expanded.centres.size
    if are_particles and not model.periodic[0]:  # few are near any detection, so find those first
        half_width = np.sqrt(thresholds.max()) * model.noise_factor[0, 0]
        near = particles.near(predicted[0, 0], values[0], half_width)
        predicted, weights = predicted.take(near, 2), weights[near]
    kernels, detections, log_densities, log_priors = gating.gate(
        values, predicted, expanded.bias, expanded.spread, model.whitener, model.periodic,
        thresholds, model.log_scale, weights, scale, log_clutter)
    if near is not None:
        kernels = near[kernels]
    return Pairs(model, expanded, values, kernels, detections), log_densities, log_priors


def all_pairs(prior: Beliefs, detection: Detection, default_model: MeasurementModel | None,
              context: Context = NO_CONTEXT) -> Pairs:
    """Pair every kernel with one detection, without a gate."""
    parts = collect([detection], detection.timestamp, default_model)
    if not parts:
        raise ValueError('a MissedDetection has no measurement to condition on')
    (part,) = parts
    context = context._replace(
        timestamp=prior.timestamp or detection.timestamp, angles=prior.angles)
    model = batch_model(part.model, context).with_angles(part.angles)
    kernels = np.arange(len(prior.weights))
    return Pairs(model, expand(model, prior.means, prior.covars), part.values, kernels,
                 np.zeros_like(kernels))


def predict_measurement(prior: Beliefs, model: BatchModel, timestamp: datetime.datetime | None,
                        with_noise: bool = True) -> GaussianMeasurementPrediction:
    """Return the moments of one object's measurement, to second order in each kernel."""
    expanded = expand(model, prior.means, prior.covars)
    weights = prior.weights
    # Work in whitened offsets from one kernel's prediction, so that angles average over the wrap.
    origin = expanded.predicted[..., [weights.argmax()] * len(weights)].copy()
    offsets = expansion.differences(expanded.predicted, origin, model.whitener, model.periodic)
    offsets = (offsets + expanded.bias)[:, 0]
    mean_offset = offsets @ weights
    offsets -= mean_offset[:, None]

    between_kernels = np.einsum('k,ak,bk->ab', weights, offsets, offsets)
    within_kernels = np.einsum('k,aik,bik->ab', weights, expanded.spread, expanded.spread)
    covar = between_kernels + within_kernels
    if not with_noise:
        covar = covar - np.eye(len(covar))
    cross = np.einsum('k,ka,zk->az', weights, prior.means - weights @ prior.means, offsets)
    if not prior.are_particles:
        regressions = mixture.regressions(
            prior.covars, np.arange(len(weights)), model.axes, expanded.factors)
        cross += np.einsum('k,dak,zdk->az', weights, regressions, expanded.slopes)

    factor = model.noise_factor  # which undoes the whitening
    mean = origin[:, :, 0] + (factor @ mean_offset)[:, None]
    # Stock gating wraps its residuals by their types.
    typed_mean = angular.with_angle_types(mean, model.angles)
    return GaussianMeasurementPrediction(
        typed_mean.view(StateVector), CovarianceMatrix(factor @ covar @ factor.T),
        timestamp=timestamp, cross_covar=CovarianceMatrix(cross @ factor.T))
