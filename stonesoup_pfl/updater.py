"""The measurement update: importance sampling with invertible particle flow."""
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import logsumexp
from stonesoup.base import Property
from stonesoup.mixturereducer.base import MixtureReducer
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.array import CovarianceMatrix, StateVector
from stonesoup.types.mixture import GaussianMixture
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.prediction import GaussianMeasurementPrediction
from stonesoup.types.state import ParticleState, State
from stonesoup.types.update import GaussianMixtureUpdate, GaussianStateUpdate, Update
from stonesoup.updater.base import Updater

from . import _checks, _random
from .batch import batch_model
from .beliefs import Beliefs
from .core import expansion, importance, mixture
from .core.jit import Array
from .evaluation import Association, Pairs, Posterior, expand, gate
from .mixturereducer import KernelReducer
from .proposal import BootstrapProposal, EDHProposal, KernelProposal, Plan, all_pairs
from .types import BernoulliMixtureState, MixtureState, as_mixture

CHUNK = 2**14  # particles at a time: their arrays then stay in the processor's cache


class InvertibleFlowUpdater(Updater):
    r"""Importance sampling with invertible particle flow, kernel by kernel.

    A proposal moves draws :math:`x_0` from each kernel :math:`\mathcal{N}(m, P)` to particles
    :math:`x`, with mapping factor :math:`\theta`. They are weighted by

    .. math:: w = \frac{\theta \, f(z \mid x) \, \mathcal{N}(x; m, P)}{\mathcal{N}(x_0; m, P)}

    The mean weight is the kernel's evidence, and the weighted moments are its posterior. Only the
    coordinates that the model reads are sampled; the others follow by Gaussian conditioning. With
    a linear model, the result is the Kalman filter's.

    It takes Gaussian, particle and mixture predictions, and returns the same family of state.
    """

    measurement_model: MeasurementModel = Property(
        default=None, doc='Any Gaussian model. A detection that has its own uses that instead.')
    proposal: KernelProposal = Property(
        default_factory=EDHProposal, doc='How particles are drawn. The EDH flow by default.')
    num_particles: int = Property(
        default=100, doc='Particles for each kernel and detection. It is raised to an even '
                         'number above twice the number of sampled coordinates.')
    importance_weights: bool = Property(
        default=True, doc='``False`` gives the plain flow, whose particles are not weighted.')
    shrinkage: float = Property(
        default=16.0,
        doc="How many effective particles the proposal's own Gaussian counts as. It keeps a few "
            'heavy particles from collapsing a kernel, and fades as particles are added.')
    adaptive: bool = Property(
        default=True,
        doc="Draw particles only where that many can improve on the proposal's Gaussian: not if "
            'the kernel is nearly linear, nor if they would all miss a sharp, curved likelihood.')
    reducer: MixtureReducer = Property(
        default=None,
        doc='Applied to the result of updating one mixture state. By default that result is '
            'reduced only if it has more kernels than 100, and than its prior.')
    min_probability: float = Property(
        default=1e-5, doc='In a tracker, posterior kernels that are less probable than this, '
                          'existence included, are thinned before they are built.')
    num_threads: int = Property(
        default=1, doc='Threads for large numbers of particles. They do not change the result.')
    seed: int = Property(default=0, doc='Seed of the draws. ``None`` makes them unrepeatable.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.measurement_model is not None:
            batch_model(self.measurement_model)
        _checks.kind('proposal', self.proposal, KernelProposal,
                     'EDHProposal, LEDHProposal, UnscentedProposal or BootstrapProposal')
        _checks.whole('num_particles', self.num_particles)
        _checks.whole('num_threads', self.num_threads)
        _checks.probability('min_probability', self.min_probability)
        _checks.non_negative('shrinkage', self.shrinkage)
        _checks.seed(self.seed)
        if isinstance(self.proposal, BootstrapProposal) and not self.importance_weights:
            raise ValueError('BootstrapProposal learns only through its weights: '
                             'set importance_weights=True')

    def evaluate(self, pairs: Pairs) -> Posterior:
        """Condition each kernel of a batch on its detection."""
        plan = self.proposal.plan(pairs)
        chosen = (self.proposal.worth_sampling(plan, self.num_particles).nonzero()[0]
                  if self.adaptive else np.arange(len(pairs.kernels)))
        if len(chosen):
            self._correct(pairs, plan, chosen)
        return Posterior(plan.means, plan.covars, plan.log_evidence + pairs.model.log_scale)

    def _correct(self, pairs: Pairs, plan: Plan, chosen: Array) -> None:
        """Improve the chosen pairs' Gaussians in place, by importance sampling."""
        draws = _random.standard_draws(
            self.seed, pairs.values, len(plan.means), self.num_particles)
        draws = draws.reshape(len(draws), 1, -1)

        def correct(part: Array) -> None:
            particles, log_weights = self.proposal.weigh(pairs.take(part), plan.take(part), draws)
            if not self.importance_weights:
                log_weights = plan.log_evidence[part, None].repeat(draws.shape[2], 1)
            importance.blend(part, *importance.weighted_moments(particles, log_weights),
                             float(self.shrinkage), plan.means, plan.covars, plan.log_evidence)

        size = max(CHUNK // draws.shape[2], 1)
        parts = [chosen[start:start + size] for start in range(0, len(chosen), size)]
        if self.num_threads > 1 and len(parts) > 4:
            with ThreadPoolExecutor(self.num_threads) as pool:
                list(pool.map(correct, parts))
        else:
            for part in parts:
                correct(part)

    def update(self, hypothesis: Any, **kwargs: Any) -> Any:
        """The posterior, given one hypothesis or a ``MultipleHypothesis`` with probabilities.

        The tracker passes the association of all its objects, and gets all their beliefs.
        """
        if isinstance(hypothesis, Association):
            return self._update_beliefs(hypothesis)
        singles = list(hypothesis) if isinstance(hypothesis, MultipleHypothesis) else [hypothesis]
        chances = _chances(singles)
        priors = [self._prior(single.prediction) for single in singles]
        posterior = _mix([self._condition(prior, single.measurement)[0] if single else prior
                          for prior, single in zip(priors, singles)], chances)
        prediction = singles[0].prediction
        timestamp = next((single.measurement.timestamp for single in singles if single),
                         prediction.timestamp)
        return self._like(prediction, posterior._replace(timestamp=timestamp), hypothesis)

    def log_evidence(self, hypothesis: Any) -> float:
        r"""The log of :math:`\int f(z \mid x) f(x) dx`, for one hypothesis with a detection."""
        return self._condition(self._prior(hypothesis.prediction), hypothesis.measurement)[1]

    def _prior(self, prediction: Any) -> Beliefs:
        # A flow needs a density to start from, so particles get kernels, as wide as the whole
        # cloud if no weights will tell them apart.
        bandwidth = (0.0 if isinstance(self.proposal, BootstrapProposal) else
                     None if self.importance_weights else 1.0)
        return Beliefs.from_state(as_mixture(prediction, bandwidth))

    def _condition(self, prior: Beliefs, detection: Any) -> tuple[Beliefs, float]:
        pairs = all_pairs(prior, detection, self.measurement_model)
        if prior.are_particles:
            result, log_evidence = prior, gate(*pairs[:3], np.inf)[1]
        else:
            means, covars, log_evidence = self.evaluate(pairs)
            means, covars = mixture.posterior_kernels(
                prior.means, prior.covars, pairs.model.axes, pairs.expansion.factors,
                pairs.kernels, pairs.kernels, means, covars)
            result = prior._replace(means=means, covars=covars)
        log_weights = np.log(prior.weights) + log_evidence
        total = float(logsumexp(log_weights))
        return result._replace(weights=np.exp(log_weights - total),
                               log_odds=np.array([np.inf])), total

    def _like(self, prediction: Any, posterior: Beliefs, hypothesis: Any) -> Any:
        """The posterior, as an update of the prediction's family."""
        common = {'hypothesis': hypothesis, 'timestamp': posterior.timestamp}
        if isinstance(prediction, ParticleState):
            if posterior.are_particles and len(posterior.weights) == len(prediction):
                with np.errstate(divide='ignore'):
                    points, log_weight = posterior.means.T, np.log(posterior.weights)
            else:
                cloud = posterior.state(0).to_particle_state(
                    len(prediction), _random.generator(self.seed, posterior.means))
                points, log_weight = cloud.state_vector, cloud.log_weight
            return Update.from_state(prediction, type(prediction.state_vector)(points),
                                     log_weight=log_weight, parent=None, **common)
        if not isinstance(prediction, MixtureState | GaussianMixture):
            state = posterior.state(0)
            if 'covar' not in type(prediction).properties:
                return GaussianStateUpdate(state.mean, state.covar, **common)
            return Update.from_state(prediction, state.mean, state.covar, **common)
        limit = max(100, len(prediction.weights))
        if self.reducer is not None:
            posterior = self.reducer.reduce(posterior)
        elif len(posterior.weights) > limit:
            posterior = KernelReducer(limit, seed=self.seed).reduce(posterior)
        state = posterior.state(0)
        if isinstance(prediction, GaussianMixture):
            return GaussianMixtureUpdate(
                components=state.to_gaussian_mixture().components, hypothesis=hypothesis)
        if isinstance(prediction, BernoulliMixtureState):
            common['existence_probability'] = state.existence_probability
        return Update.from_state(prediction, state.means, state.covars, weights=state.weights,
                                 **common)

    def _update_beliefs(self, association: Association) -> Beliefs:
        evaluation = association.evaluation
        prior, pairs, posterior = evaluation.beliefs, evaluation.pairs, evaluation.posterior
        log_odds = prior.log_odds + association.log_totals
        offsets, weights, parents, origins = mixture.branch(
            prior.offsets, evaluation.missed,
            evaluation.pair_edges if pairs is None else pairs.kernels, evaluation.pair_edges,
            evaluation.pair_log_weights, association.log_kappa, association.log_totals, log_odds,
            0.0 if prior.are_particles else float(self.min_probability),
            _random.uniform(self.seed, log_odds))
        if pairs is None or posterior is None:
            means, covars = prior.means.take(parents, 0), prior.covars.take(parents, 0)
        else:
            means, covars = mixture.posterior_kernels(
                prior.means, prior.covars, pairs.model.axes, pairs.expansion.factors, parents,
                origins, posterior.means, posterior.covars)
        audibility = prior.audibility.take(parents, 0)
        if audibility.size and evaluation.look is not None:
            audibility[:, evaluation.look.group] = np.where(
                origins < 0, np.take(evaluation.quiet, parents), 1.0)
        return Beliefs(offsets, weights, means, covars, audibility, log_odds, prior.labels,
                       prior.timestamp)

    def predict_measurement(self, predicted_state: Any, measurement_model: Any = None,
                            measurement_noise: bool = True, **kwargs: Any) -> Any:
        """The measurement's mean and covariance, to second order in each kernel."""
        source = self._check_measurement_model(measurement_model)
        model, prior = batch_model(source), Beliefs.from_state(as_mixture(predicted_state, 0.0))
        expanded, weights = expand(model, prior.means, prior.covars), prior.weights
        # Offsets from one kernel's prediction, so that angles average across the wrap.
        origin = expanded.predicted[..., [weights.argmax()] * len(weights)].copy()
        offsets = (expansion.differences(expanded.predicted, origin, model.whitener,
                                         model.periodic) + expanded.bias)[:, 0]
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
        covar = scale @ (covar - (not measurement_noise) * np.eye(len(covar))) @ scale.T
        mean = origin[:, 0, 0] + scale @ shift
        if model.periodic.any():  # stock gating needs Bearing values, to wrap its residuals
            typed = np.ravel(source.function(State(prior.means[0])))
            mean = [type(example)(value) for example, value in zip(typed, mean)]
        return GaussianMeasurementPrediction(
            StateVector(mean), CovarianceMatrix(covar), timestamp=predicted_state.timestamp,
            cross_covar=CovarianceMatrix(cross @ scale.T))


def _chances(singles: Sequence[Any]) -> Array:
    if len(singles) == 1:
        return np.ones(1)
    if not singles or not all(hasattr(single, 'probability') for single in singles):
        raise TypeError('several hypotheses need a probability each: make them with '
                        'MixtureHypothesiser or PDAHypothesiser')
    logs = np.array([log_probability(single) for single in singles])
    if not np.isfinite(logs.max()):
        raise ValueError('the probabilities of the hypotheses must be finite and not all zero')
    return np.exp(logs - logsumexp(logs))


def log_probability(hypothesis: Any) -> float:
    """Without leaving the log domain, if the probability is a Stone Soup `Probability`."""
    value = hypothesis.probability
    if hasattr(value, 'log_value'):
        return float(value.log_value)
    return float(np.log(value)) if value > 0 else -np.inf


def _mix(outcomes: Sequence[Beliefs], chances: Array) -> Beliefs:
    """One object's belief, from its beliefs under hypotheses of the given probabilities."""
    joined = Beliefs.join(outcomes)
    if len(outcomes) == 1:
        return joined
    present = chances * joined.existence
    absent = chances @ joined._replace(log_odds=-joined.log_odds).existence
    weights = joined.weights * (present if present.any() else chances).repeat(joined.sizes)
    kept = weights.nonzero()[0]
    with np.errstate(divide='ignore'):
        log_odds = np.log([present.sum()]) - np.log(absent)
    return joined.with_kernels(np.array([0, len(kept)]), kept, weights[kept] / weights.sum(),
                               )._replace(log_odds=log_odds, labels=joined.labels[:1])
