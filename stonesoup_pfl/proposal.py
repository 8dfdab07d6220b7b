"""How an update draws its particles.

A proposal gives each (kernel, detection) pair an invertible map from standard normal draws to
particles. `plan` finds a Gaussian that is near the posterior, and `transport` moves the draws.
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
from .batch.models import BatchModel
from .batch.pairs import Pairs, all_pairs
from .core import expansion, flow, importance, linalg, mixture
from .core.jit import Array
from .support import angular, checks
from .support.properties import Property
from .types import Seed

LINEAR = 1.0  # N particles are worth drawing when the nonlinear variance exceeds this over N
FEWEST_EFFECTIVE = 12


class Plan(NamedTuple):
    """An affine map for each pair, in whitened coordinates: a draw e goes to mean + map e."""

    means: Array  # (d, 1, P)
    maps: Array  # (d, d, P)
    covars: Array  # (d, d, P)
    log_mapping: Array  # (P): log determinants of the maps
    log_evidence: Array  # (P) under the Gaussian approximation; NaN if there is none
    error: Array  # (P): the variance of what that leaves out, over the noise's

    def take(self, chosen: Array) -> 'Plan':
        return Plan._make(array.take(chosen, -1) for array in self)


class KernelProposal(Proposal):
    """Base of the proposals that condition Gaussian kernels on a detection."""

    @abstractmethod
    def plan(self, pairs: Pairs) -> Plan:
        """Find each pair's affine map."""

    def worth_sampling(self, plan: Plan, num_particles: int) -> Array:
        """Which pairs' Gaussians this many particles can improve. With enough, all of them."""
        return importance.between(plan.error, LINEAR / num_particles, self._reach(num_particles))

    def _reach(self, num_particles: int) -> float:
        """The largest error of a plan whose particles still find the likelihood."""
        # About one in sqrt(error) of an affine map's particles lands on a curved likelihood.
        return (num_particles / FEWEST_EFFECTIVE)**2

    def transport(self, pairs: Pairs, plan: Plan, draws: Array) -> tuple[Array, Array]:
        """Move draws (d, 1, N) to particles (d, P, N), and give their log mapping factors."""
        return importance.place(plan.means, plan.maps, draws), plan.log_mapping[:, None].copy()

    def weigh(self, pairs: Pairs, plan: Plan, draws: Array) -> tuple[Array, Array]:
        """Particles (d, P, N) and their log importance weights (P, N), in whitened units."""
        model = pairs.model.for_kernels(pairs.kernels.repeat(draws.shape[2]))
        centres, factors, measured = pairs.gather()
        particles, log_mapping = self.transport(pairs, plan, draws)
        points = importance.place(centres, factors, particles)
        values = model.values(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])
        return particles, importance.log_weights(
            particles, draws, log_mapping, values, measured, model.whitener, model.periodic)

    def rvs(self, prediction: State, measurement: Detection, num_samples: int = 1000,
            seed: Seed = None, **kwargs: object) -> ParticleState:
        """Weighted particles of the posterior, about `num_samples` of them for each kernel.

        `prediction` is a Gaussian or a mixture, and `measurement` a detection with its model.
        """
        prior, generator = Beliefs.from_state(prediction), np.random.default_rng(seed)
        pairs = all_pairs(prior, measurement, None, Context(keywords=kwargs))
        axes = pairs.model.axes
        draws = importance.standard_draws(generator, len(axes), num_samples)[:, None].copy()
        particles, log_weights = self.weigh(pairs, self.plan(pairs), draws)
        gains = mixture.regressions(prior.covars, pairs.kernels, axes, pairs.expansion.factors)
        unexplained = prior.covars - np.einsum('dak,dbk->kab', gains, gains)
        unexplained[:, axes] = unexplained[:, :, axes] = 0
        states = prior.means.T[..., None] + np.einsum('dak,dkn->akn', gains, particles)
        states += np.einsum('kab,bkn->akn', mixture.square_roots(unexplained),
                            generator.standard_normal(states.shape))
        log_weights = (log_weights + np.log(prior.weights)[:, None]).ravel()
        return ParticleState(
            StateVectors(angular.typed(states.reshape(len(states), -1), prior.angles)),
            timestamp=measurement.timestamp, log_weight=log_weights - logsumexp(log_weights))


def _linearise(model: BatchModel, centres: Array, factors: Array, measured: Array,
               means: Array) -> tuple[Array, Array]:
    points = flow.positions(centres, factors, means)
    return flow.linearisation(measured, *model.linearise(points, points, factors), factors, means,
                              model.whitener, model.periodic)


def _standard_normals(size: int, count: int) -> tuple[Array, Array]:
    return np.zeros((size, 1, count)), linalg.identities(size, count)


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
        doc='Rising pseudo times that end at 1, with a new linearisation after each. By default '
            'each kernel takes one exact step, which is taken again from a linearisation at its '
            'end for as long as that changes it.')
    max_steps: int = Property(default=5, doc='Most linearisations, without `pseudo_times`.')
    tolerance: float = Property(
        default=0.5, doc='A step stands if a new linearisation would change it by less than '
                         'this share of the noise variance.')
    widen: bool = Property(
        default=True, doc='Add the error of the linearisation to the noise of the flow. The '
                          'paper does not.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole('max_steps', self.max_steps)
        checks.non_negative('tolerance', self.tolerance)
        if self.pseudo_times is not None:
            times = np.ravel(np.array(self.pseudo_times, dtype=float))
            if not (len(times) and times[0] >= 0 and (np.diff(times) > 0).all()
                    and abs(times[-1] - 1) < 1e-9):
                raise ValueError(f'pseudo_times must rise from 0 or more to 1, not {times}')

    def plan(self, pairs: Pairs) -> Plan:
        return self._adaptive(pairs) if self.pseudo_times is None else self._stepped(pairs)

    def _adaptive(self, pairs: Pairs) -> Plan:
        widen, tolerance = bool(self.widen), float(self.tolerance)
        *result, active = pairs.first_step(widen, tolerance)
        plan = Plan(*result)
        if not len(active):
            return plan
        centres, all_factors, measured = pairs.gather()
        terms = pairs.expansion.terms.take(pairs.kernels, 2)
        for _ in range(self.max_steps - 1):
            model = pairs.model.for_kernels(pairs.kernels[active])
            points, factors = flow.linearisation_points(active, centres, all_factors, plan.means)
            active = flow.repeat_step(
                active, *model.linearise(points, points, factors), factors, measured,
                terms, model.whitener, model.periodic, widen, tolerance, *plan)
            if not len(active):
                break
        return plan

    def _stepped(self, pairs: Pairs) -> Plan:
        rough = Plan(*pairs.first_step(bool(self.widen), 0.0)[:-1])
        terms = pairs.expansion.terms.take(pairs.kernels, 2)
        means, maps, log_mapping, log_evidence = self._integrate(
            pairs.model.for_kernels(pairs.kernels), *pairs.gather(),
            *expansion.linearisation_error(terms * self.widen, rough.covars))
        return Plan(means, maps, linalg.gram(maps), log_mapping, log_evidence, rough.error)

    def _integrate(self, model: BatchModel, centres: Array, factors: Array, measured: Array,
                   bias: Array, error: Array) -> tuple[Array, Array, Array, Array]:
        """Means, maps, log mapping factors and log evidence, after all the pseudo times."""
        times = np.array(self.pseudo_times, dtype=float).ravel()
        times = times[times > 0]
        if stages := model.stages():
            return stages.integrate(centres, factors, measured, bias, error, times)
        means, maps = _standard_normals(*factors.shape[1:])
        start, log_mapping = 0.0, np.zeros(means.shape[2])
        for stop in times.tolist():
            slopes, targets = _linearise(model, centres, factors, measured, means)
            step, log_evidence = flow.advance(
                slopes, targets, bias, error, start, stop, means, maps)
            start, log_mapping = stop, log_mapping + step
        return means, maps, log_mapping, log_evidence


class LEDHProposal(EDHProposal):
    """The local flow, in which each particle has linearisations of its own.

    A particle moves only in the directions that the EDH flow finds to be measured, and where it
    is linearised depends only on its other coordinates. The map is therefore triangular: it is
    invertible, and the product of the steps' factors is its exact determinant. The particles
    follow a curved likelihood, at the cost of a flow for each one.
    """

    def _reach(self, num_particles: int) -> float:
        return np.inf

    def transport(self, pairs: Pairs, plan: Plan, draws: Array) -> tuple[Array, Array]:
        model, (size, _, number) = pairs.model.for_kernels(pairs.kernels), draws.shape
        centres, factors, measured = pairs.gather()
        measured_part = flow.row_projectors(
            _linearise(model, centres, factors, measured, plan.means)[0])
        anchors = importance.place(
            np.zeros_like(plan.means), np.eye(size)[..., None] - measured_part, draws)
        # Each particle is a kernel of its own, free only in the measured directions.
        fibres = (importance.place(centres, factors, anchors).reshape(size, 1, -1),
                  linalg.multiply(factors, measured_part).repeat(number, 2),
                  measured.repeat(number, 2))
        means, maps, log_mapping = self._flow_fibres(
            pairs.model.for_kernels(pairs.kernels.repeat(number)), fibres,
            linalg.multiply(measured_part, plan.means).repeat(number, 2))
        particles = means + linalg.multiply(maps, np.tile(draws, len(pairs.kernels)))
        return particles.reshape(size, -1, number), log_mapping.reshape(-1, number)

    def _flow_fibres(self, model: BatchModel, fibres: tuple[Array, Array, Array],
                     guesses: Array) -> tuple[Array, Array, Array]:
        size, rows, count = len(guesses), len(fibres[2]), guesses.shape[2]
        exact = np.zeros((rows, 1, count)), np.zeros((rows, rows, count))
        if self.pseudo_times is not None:
            return self._integrate(model, *fibres, *exact)[:3]
        for _ in range(self.max_steps):
            slopes, targets = _linearise(model, *fibres, guesses)
            guesses, maps = _standard_normals(size, count)
            log_mapping, _ = flow.advance(slopes, targets, *exact, 0.0, 1.0, guesses, maps)
        return guesses, maps, log_mapping


class UnscentedProposal(KernelProposal):
    """Each kernel's unscented Kalman update, with sigma points at root 3 standard deviations."""

    def plan(self, pairs: Pairs) -> Plan:
        slopes, targets = pairs.first_linearisation()
        size, terms = slopes.shape[1], pairs.expansion.terms.take(pairs.kernels, 2)
        # The expansion was probed at these sigma points, so it holds their first and second
        # differences. The weight of the centre is the one that keeps the covariance positive.
        slopes += expansion.REACH**2 * terms[:, size * size:]
        bends = terms[:, :size * size:size + 1]
        bias = bends.sum(axis=1, keepdims=True) / 2
        error = linalg.gram(np.ascontiguousarray(bends)) * 3 / 4 + linalg.gram(bias)
        means, maps = _standard_normals(size, len(pairs.kernels))
        log_mapping, log_evidence = flow.advance(
            slopes, targets, bias, error, 0.0, 1.0, means, maps)
        return Plan(means, maps, linalg.gram(maps), log_mapping, log_evidence,
                    pairs.expansion.nonlinear_variances[pairs.kernels])


class BootstrapProposal(KernelProposal):
    """The prior itself: particles do not move, and the likelihood weighs them."""

    def _reach(self, num_particles: int) -> float:
        return np.inf

    def plan(self, pairs: Pairs) -> Plan:
        count = len(pairs.kernels)
        means, maps = _standard_normals(len(pairs.model.axes), count)
        return Plan(means, maps, maps.copy(), np.zeros(count), np.full(count, np.nan),
                    np.full(count, np.inf))
