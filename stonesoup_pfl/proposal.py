"""The proposals, which decide where an update puts its particles.

A *pair* is one kernel with one detection. A proposal gives each pair an invertible map from
standard normal draws to particles. `plan` finds a Gaussian that is near the posterior, and
`transport` moves the draws. The *mapping factor* is the determinant of that map's Jacobian.

All of this is in whitened coordinates u, in which the kernel is a standard normal. The state is
centre + factor u, with the kernel's mean and Cholesky factor on the axes that the model reads.
In shapes, d counts those axes, z the rows of a measurement, P the pairs and N the particles.
"""
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from stonesoup.proposal.base import Proposal
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.state import ParticleState, State

from .batch.beliefs import Beliefs
from .batch.calling import Context
from .batch.model_base import BatchModel
from .batch.pairs import Pairs, all_pairs
from .core import expansion, flow, importance, linalg, mixture
from .core.jit import Array
from .support import angular, checks
from .support.properties import Property
from .types import Seed

#: N particles have a sampling error of about this over N. They are worth drawing only where the
#: linearisation error, which they would correct, is larger.
SAMPLING_ERROR = 1.0
MIN_EFFECTIVE_PARTICLES = 12  # none are drawn if fewer would land on the likelihood


class Plan(NamedTuple):
    """An affine map for each pair, in whitened coordinates: a draw e goes to mean + map e."""

    means: Array  # (d, 1, P)
    maps: Array  # (d, d, P)
    covars: Array  # (d, d, P)
    log_mapping: Array  # (P): log determinants of the maps
    log_evidence: Array  # (P) under the Gaussian approximation; NaN if there is none
    error: Array  # (P): the variance of the linearisation error, over that of the noise

    def take(self, indices: Array) -> 'Plan':
        return Plan._make(array.take(indices, -1) for array in self)


class _Problems(NamedTuple):
    """P Gaussians, each with the measurement that a flow is to condition it on."""

    model: BatchModel
    centres: Array  # (d, 1, P)
    factors: Array  # (d, d, P)
    measured: Array  # (z, 1, P)

    def linearise(self, means: Array) -> tuple[Array, Array]:
        """Return the whitened slopes and targets of the model, at the whitened `means`."""
        points = flow.positions(self.centres, self.factors, means)
        values, jacobians = self.model.linearise(points, points, self.factors)
        return flow.linearisation(self.measured, values, jacobians, self.factors, means,
                                  self.model.whitener, self.model.periodic)


def _identity_maps(num_axes: int, count: int) -> tuple[Array, Array]:
    """Return the means and maps that leave every draw where it is, as at the start of a flow."""
    return np.zeros((num_axes, 1, count)), linalg.identities(num_axes, count)


class KernelProposal(Proposal):
    """Base of the proposals that condition Gaussian kernels on a detection."""

    @abstractmethod
    def plan(self, pairs: Pairs) -> Plan:
        """Find, for each kernel and its detection, an affine map to near their posterior."""

    def worth_sampling(self, plan: Plan, num_particles: int) -> Array:
        """Return whether this many particles can improve on each of the plan's Gaussians.

        They can if its linearisation error is above their own sampling error, but not so large
        that they would miss the likelihood. With enough particles, that holds for all.
        """
        return importance.in_interval(
            plan.error, SAMPLING_ERROR / num_particles, self._max_error(num_particles))

    def _max_error(self, num_particles: int) -> float:
        """Return the largest linearisation error at which particles still find the likelihood."""
        # About one in sqrt(error) of an affine map's particles lands on a curved likelihood.
        return (num_particles / MIN_EFFECTIVE_PARTICLES)**2

    def transport(self, pairs: Pairs, plan: Plan, draws: Array) -> tuple[Array, Array]:
        """Move draws (d, 1, N) to particles (d, P, N), and also give their log mapping factors."""
        return importance.place(plan.means, plan.maps, draws), plan.log_mapping[:, None].copy()

    def weigh(self, pairs: Pairs, plan: Plan, draws: Array) -> tuple[Array, Array]:
        """Return the whitened particles (d, P, N), and their log importance weights (P, N)."""
        model = pairs.model.for_kernels(pairs.kernels.repeat(draws.shape[2]))
        centres, factors, measured = pairs.gather()
        particles, log_mapping = self.transport(pairs, plan, draws)
        points = importance.place(centres, factors, particles)
        num_axes, num_pairs, num_particles = points.shape
        values = model.values(points.reshape(num_axes, -1)).reshape(-1, num_pairs, num_particles)
        log_weights = importance.log_weights(
            particles, draws, log_mapping, values, measured, model.whitener, model.periodic)
        return particles, log_weights

    def rvs(self, prediction: State, measurement: Detection, num_samples: int = 1000,
            seed: Seed = None, **kwargs: object) -> ParticleState:
        """Draw weighted particles of the posterior, about `num_samples` of them for each kernel.

        `prediction` is a Gaussian or a mixture, and `measurement` a detection with its model.
        """
        prior = Beliefs.from_state(prediction)
        generator = np.random.default_rng(seed)
        pairs = all_pairs(prior, measurement, None, Context(keywords=kwargs))
        num_axes = len(pairs.model.axes)
        draws = importance.standard_draws(generator, num_axes, num_samples)[:, None].copy()
        particles, log_weights = self.weigh(pairs, self.plan(pairs), draws)
        states = _complete_states(prior, pairs, particles, generator)
        log_weights = (log_weights + np.log(prior.weights)[:, None]).ravel()
        return ParticleState(
            StateVectors(angular.with_angle_types(states.reshape(len(states), -1), prior.angles)),
            timestamp=measurement.timestamp, log_weight=log_weights - logsumexp(log_weights))


def _complete_states(prior: Beliefs, pairs: Pairs, particles: Array,
                     generator: np.random.Generator) -> Array:
    """Turn whitened particles (d, K, N) into whole states (n, K, N), for K kernels.

    The axes that the model does not read are drawn from the kernel, given those that it does.
    """
    axes = pairs.model.axes
    gains = mixture.regressions(prior.covars, pairs.kernels, axes, pairs.expansion.factors)
    conditional_covars = prior.covars - np.einsum('dak,dbk->kab', gains, gains)
    conditional_covars[:, axes] = conditional_covars[:, :, axes] = 0  # or rounding would be left
    states = prior.means.T[..., None] + np.einsum('dak,dkn->akn', gains, particles)
    states += np.einsum('kab,bkn->akn', mixture.square_roots(conditional_covars),
                        generator.standard_normal(states.shape))
    return states


class EDHProposal(KernelProposal):
    r"""The exact Daum-Huang flow, linearised at each kernel's moving mean.

    From pseudo time :math:`a` to :math:`b` under one linearisation, particles move by

    .. math:: x(b) = m(b) + L (I + V \operatorname{diag}(r - 1) V^T) L^{-1} (x(a) - m(a)),
              \quad r = \sqrt{(1 + a s^2) / (1 + b s^2)}

    where :math:`P = L L^T`, :math:`s` and :math:`V` are the singular values and right vectors of
    :math:`R^{-1/2} H L`, and :math:`m(t)` is the Kalman mean for noise :math:`R / t`. The mapping
    factor is the product of all :math:`r`.
    """

    pseudo_times: Sequence[float] | None = Property(
        default=None,
        doc='The pseudo times at which the steps of the flow end, rising to 1. The model is '
            'linearised anew for each step. By default each kernel takes one step from 0 to 1, '
            'and takes it again from a linearisation at its end for as long as that changes it.')
    max_steps: int = Property(
        default=5,
        doc='The most times that a kernel is linearised, if there are no `pseudo_times`.')
    tolerance: float = Property(
        default=0.5,
        doc='A step is not taken again if a new linearisation would change it by less than this '
            'share of the noise variance.')
    widen: bool = Property(
        default=True,
        doc='Whether the linearisation error is added to the noise that the flow assumes, so that '
            'the particles cover a curved likelihood. The paper does not add it.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole_number('max_steps', self.max_steps)
        checks.non_negative('tolerance', self.tolerance)
        if self.pseudo_times is not None:
            times = np.ravel(np.array(self.pseudo_times, dtype=float))
            rises = len(times) > 0 and times[0] >= 0 and (np.diff(times) > 0).all()
            if not (rises and abs(times[-1] - 1) < 1e-9):
                raise ValueError(f'pseudo_times must rise from 0 or more to 1, not {times}')

    def plan(self, pairs: Pairs) -> Plan:
        """Run the flow for each kernel and its detection, and return the affine maps."""
        if self.pseudo_times is None:
            return self._plan_by_iteration(pairs)
        return self._plan_by_pseudo_times(pairs)

    def _plan_by_iteration(self, pairs: Pairs) -> Plan:
        """Take one whole step, and repeat it for the pairs that have not converged."""
        widen, tolerance = bool(self.widen), float(self.tolerance)
        *fields, unconverged = pairs.first_step(widen, tolerance)
        plan = Plan(*fields)
        if not len(unconverged):
            return plan
        centres, all_factors, measured = pairs.gather()
        terms = pairs.expansion.terms.take(pairs.kernels, 2)
        for _ in range(self.max_steps - 1):
            model = pairs.model.for_kernels(pairs.kernels[unconverged])
            points, factors = flow.linearisation_points(
                unconverged, centres, all_factors, plan.means)
            values, jacobians = model.linearise(points, points, factors)
            unconverged = flow.repeat_step(  # which changes the plan's arrays in place
                unconverged, values, jacobians, factors, measured, terms, model.whitener,
                model.periodic, widen, tolerance, *plan)
            if not len(unconverged):
                break
        return plan

    def _plan_by_pseudo_times(self, pairs: Pairs) -> Plan:
        # One whole step shows how wide the posterior is, and so what a tangent leaves out of it.
        *fields, _ = pairs.first_step(bool(self.widen), 0.0)
        one_step = Plan(*fields)
        terms = pairs.expansion.terms.take(pairs.kernels, 2)
        if not self.widen:
            terms = np.zeros_like(terms)
        bias, error = expansion.linearisation_error(terms, one_step.covars)
        problems = _Problems(pairs.model.for_kernels(pairs.kernels), *pairs.gather())
        means, maps, log_mapping, log_evidence = self._integrate(problems, bias, error)
        return Plan(means, maps, linalg.gram(maps), log_mapping, log_evidence, one_step.error)

    def _integrate(self, problems: _Problems, bias: Array,
                   error: Array) -> tuple[Array, Array, Array, Array]:
        """Step through the pseudo times, with `bias` and `error` as in `flow.advance`.

        Returns the means, the maps, the log mapping factors and the log evidence.
        """
        times = np.array(self.pseudo_times, dtype=float).ravel()
        times = times[times > 0]
        stages = problems.model.stages()
        if stages is not None:  # the loop below, compiled for this model
            return stages.integrate(
                problems.centres, problems.factors, problems.measured, bias, error, times)
        num_axes, _, count = problems.centres.shape
        means, maps = _identity_maps(num_axes, count)
        log_mapping = np.zeros(count)
        start = 0.0
        for stop in times.tolist():
            slopes, targets = problems.linearise(means)
            step_log_mapping, log_evidence = flow.advance(
                slopes, targets, bias, error, start, stop, means, maps)
            log_mapping = log_mapping + step_log_mapping
            start = stop
        return means, maps, log_mapping, log_evidence


class LEDHProposal(EDHProposal):
    """The local flow, in which each particle has linearisations of its own.

    A particle moves only in the directions that the EDH flow finds to be measured, and where it
    is linearised depends only on its other coordinates. The map is therefore triangular: it is
    invertible, and the product of the steps' factors is its exact determinant. The particles
    follow a curved likelihood, at the cost of a flow for each one.
    """

    def _max_error(self, num_particles: int) -> float:
        return np.inf

    def transport(self, pairs: Pairs, plan: Plan, draws: Array) -> tuple[Array, Array]:
        """Move draws (d, 1, N) to particles (d, P, N), each by a flow of its own.

        Also returns their log mapping factors (P, N).
        """
        num_axes, _, num_draws = draws.shape
        kernels = _Problems(pairs.model.for_kernels(pairs.kernels), *pairs.gather())
        slopes, _ = kernels.linearise(plan.means)
        onto_measured = flow.row_projectors(slopes)
        onto_unmeasured = np.eye(num_axes)[..., None] - onto_measured

        # Each particle becomes a Gaussian of its own. That is centred on the unmeasured part of
        # its draw, and is free only in the measured directions.
        anchors = importance.place(np.zeros_like(plan.means), onto_unmeasured, draws)
        centres = importance.place(kernels.centres, kernels.factors, anchors)
        local = _Problems(
            model=pairs.model.for_kernels(pairs.kernels.repeat(num_draws)),
            centres=centres.reshape(num_axes, 1, -1),
            factors=linalg.multiply(kernels.factors, onto_measured).repeat(num_draws, 2),
            measured=kernels.measured.repeat(num_draws, 2))
        first_means = linalg.multiply(onto_measured, plan.means).repeat(num_draws, 2)
        means, maps, log_mapping = self._flow_locally(local, first_means)
        particles = means + linalg.multiply(maps, np.tile(draws, len(pairs.kernels)))
        return particles.reshape(num_axes, -1, num_draws), log_mapping.reshape(-1, num_draws)

    def _flow_locally(self, problems: _Problems, means: Array) -> tuple[Array, Array, Array]:
        """Return the means, maps and log mapping factors of flows whose noise is not widened.

        Without pseudo times, the first linearisation is at the given `means`.
        """
        num_axes, _, count = means.shape
        num_rows = len(problems.measured)
        no_bias, no_error = np.zeros((num_rows, 1, count)), np.zeros((num_rows, num_rows, count))
        if self.pseudo_times is not None:
            means, maps, log_mapping, _ = self._integrate(problems, no_bias, no_error)
            return means, maps, log_mapping
        for _ in range(self.max_steps):
            slopes, targets = problems.linearise(means)
            means, maps = _identity_maps(num_axes, count)
            log_mapping, _ = flow.advance(
                slopes, targets, no_bias, no_error, 0.0, 1.0, means, maps)
        return means, maps, log_mapping


class UnscentedProposal(KernelProposal):
    r"""Draws the particles from each kernel's unscented Kalman update.

    The sigma points lie :math:`\sqrt{3}` standard deviations to each side of the mean, on each
    axis that the model reads.
    """

    def plan(self, pairs: Pairs) -> Plan:
        """Return the maps from each kernel to its unscented Kalman posterior."""
        slopes, targets = pairs.first_linearisation()
        num_axes = slopes.shape[1]
        # The expansion was probed at the sigma points, so it holds their first and second
        # differences. Its terms are a flattened Hessian, and then a cubic term for each axis.
        terms = pairs.expansion.terms.take(pairs.kernels, 2)
        hessian_diagonals = terms[:, :num_axes**2:num_axes + 1]
        cubic_terms = terms[:, num_axes**2:]
        slopes += expansion.PROBE_DISTANCE**2 * cubic_terms
        bias = hessian_diagonals.sum(axis=1, keepdims=True) / 2
        # The weight of the central point is the one that keeps this covariance positive.
        error = linalg.gram(np.ascontiguousarray(hessian_diagonals)) * 3 / 4 + linalg.gram(bias)
        means, maps = _identity_maps(num_axes, len(pairs.kernels))
        log_mapping, log_evidence = flow.advance(
            slopes, targets, bias, error, 0.0, 1.0, means, maps)
        return Plan(means, maps, linalg.gram(maps), log_mapping, log_evidence,
                    pairs.expansion.nonlinear_variances[pairs.kernels])


class BootstrapProposal(KernelProposal):
    """Draws the particles from the prior itself. They do not move, and the likelihood weighs them.

    It needs far more particles than a flow does, where the likelihood is sharper than the prior.
    """

    def _max_error(self, num_particles: int) -> float:
        return np.inf

    def plan(self, pairs: Pairs) -> Plan:
        """Return maps that move nothing. Their error is infinite, so every pair is sampled."""
        count = len(pairs.kernels)
        means, maps = _identity_maps(len(pairs.model.axes), count)
        return Plan(means, maps, covars=maps.copy(), log_mapping=np.zeros(count),
                    log_evidence=np.full(count, np.nan), error=np.full(count, np.inf))
