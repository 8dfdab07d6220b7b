"""The measurement update: importance sampling with invertible particle flow."""
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import overload

import numpy as np
from scipy.special import logsumexp
from stonesoup.mixturereducer.base import MixtureReducer
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.transition import TransitionModel
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import Hypothesis, SingleHypothesis
from stonesoup.types.mixture import GaussianMixture
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.prediction import GaussianMeasurementPrediction
from stonesoup.types.state import State
from stonesoup.types.update import Update
from stonesoup.updater.base import Updater

from .batch.beliefs import Beliefs
from .batch.calling import Context, inherits
from .batch.models import BatchModel, batch_model, check_noise
from .batch.pairs import Pairs, Posterior, all_pairs, gate, predict_measurement
from .core import importance
from .core.jit import Array
from .filtering import outcomes
from .filtering.evaluation import Association
from .filtering.lattice import in_pieces
from .mixturereducer import KernelReducer
from .predictor import MixturePredictor
from .proposal import BootstrapProposal, EDHProposal, KernelProposal, Plan
from .support import checks, seeding
from .support.properties import Property
from .types import MixtureState, as_mixture

CHUNK = 2**14  # particles at a time: their arrays then stay in the processor's cache
FUSED_CHUNK = 2**18  # a fused stage keeps no particles, so this only shares them among threads
FEWEST_FUSED = 24  # particles of a pair: with fewer, a fused stage does not repay its compiling

Moments = tuple[Array, Array, Array, Array]  # as from `importance.weighted_moments`


class InvertibleFlowUpdater(Updater):
    r"""Importance sampling with invertible particle flow, kernel by kernel.

    A proposal moves draws :math:`x_0` from each kernel :math:`\mathcal{N}(m, P)` to particles
    :math:`x`, with mapping factor :math:`\theta`. They are weighted by

    .. math:: w = \frac{\theta \, f(z \mid x) \, \mathcal{N}(x; m, P)}{\mathcal{N}(x_0; m, P)}

    The mean weight is the kernel's evidence, and the weighted moments are its posterior. Only the
    coordinates that the model reads are sampled; the others follow by Gaussian conditioning. With
    a linear model, the result is the Kalman filter's.

    It takes Gaussian, particle and mixture predictions, and returns the same family of state. A
    single Gaussian may be so wide that its particles would miss a curved likelihood. It is then
    cut into about 1,000 pieces, each is updated, and the result has the moments of them all.
    """

    measurement_model: MeasurementModel | None = Property(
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
            'the kernel is nearly linear, nor if they would all miss a sharp, curved likelihood. '
            'In that case a single Gaussian is updated in pieces.')
    reducer: MixtureReducer | None = Property(
        default=None,
        doc="Ours, or Stone Soup's ``GaussianMixtureReducer``, for the result of updating one "
            'mixture state. By default that result is reduced only if it has more kernels than '
            '100, and than its prior.')
    min_probability: float = Property(
        default=1e-5, doc='In a tracker, posterior kernels that are less probable than this, '
                          'existence included, are thinned before they are built.')
    num_threads: int = Property(
        default=1, doc='Threads for the particles. They do not change the result. They help only '
                       'with thousands for each kernel, and not in a default tracker.')
    seed: int | None = Property(
        default=0, doc='Seed of the draws. ``None`` makes them unrepeatable.')
    pool_associations: bool = Property(
        default=False,
        doc='In a tracker with a :class:`KernelResampler`, a resampled kernel inherits the '
            'covariance of its prior kernel over all associations together, as in the paper. '
            'Otherwise it inherits that of its own association, which is narrower.')

    _property_pool_associations = False  # for a pickle from before it was added

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        if self.measurement_model is not None:
            check_noise(self.measurement_model)
        if self.reducer is not None and not hasattr(self.reducer, 'reduce'):
            raise TypeError(f'reducer cannot be a {type(self.reducer).__name__}: use a '
                            'KernelReducer, KernelResampler or GaussianMixtureReducer')
        checks.kind('proposal', self.proposal, KernelProposal,
                     'EDHProposal, LEDHProposal, UnscentedProposal or BootstrapProposal')
        checks.whole('num_particles', self.num_particles)
        checks.whole('num_threads', self.num_threads)
        checks.probability('min_probability', self.min_probability)
        checks.non_negative('shrinkage', self.shrinkage)
        checks.seed(self.seed)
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
        draws = seeding.standard_draws(
            self.seed, pairs.values, len(plan.means), self.num_particles)
        moments, chunk = self._sampler(pairs.model, draws)

        def correct(part: Array) -> None:
            importance.blend(part, *moments(pairs.take(part), plan.take(part)),
                             float(self.shrinkage), plan.means, plan.covars, plan.log_evidence)

        size = max(chunk // draws.shape[1], 1)
        parts = [chosen[start:start + size] for start in range(0, len(chosen), size)]
        if self.num_threads > 1 and len(parts) > 4:
            with ThreadPoolExecutor(self.num_threads) as pool:
                list(pool.map(correct, parts))
        else:
            for part in parts:
                correct(part)

    def _sampler(self, model: BatchModel,
                 draws: Array) -> tuple[Callable[[Pairs, Plan], Moments], int]:
        """What gives the particles' weighted moments, and how many particles it should get."""
        if (draws.shape[1] >= FEWEST_FUSED and self.importance_weights
                and inherits(self.proposal, KernelProposal, 'weigh', 'transport')
                and (stages := model.stages())):
            padded = np.vstack((draws, np.zeros((3 - len(draws), draws.shape[1]))))
            return (lambda pairs, plan: stages.sample(
                *pairs.gather(), plan.means, plan.maps, plan.log_mapping, padded)), FUSED_CHUNK

        def moments(pairs: Pairs, plan: Plan) -> Moments:
            particles, log_weights = self.proposal.weigh(
                pairs, plan, draws.reshape(len(draws), 1, -1))
            if not self.importance_weights:
                log_weights = plan.log_evidence[:, None].repeat(draws.shape[1], 1)
            return importance.weighted_moments(particles, log_weights)

        return moments, CHUNK

    @overload
    def update(self, hypothesis: Association) -> Beliefs: ...

    @overload
    def update(self, hypothesis: Hypothesis | MultipleHypothesis, **kwargs: object) -> Update: ...

    def update(self, hypothesis: Association | Hypothesis | MultipleHypothesis,
               **kwargs: object) -> Beliefs | Update:
        """The posterior, given one hypothesis or a ``MultipleHypothesis`` with probabilities.

        Keywords go to the measurement model. The tracker passes the association of all its
        objects, and gets all their beliefs.
        """
        if isinstance(hypothesis, Association):
            return self._update_beliefs(hypothesis)
        return self._update_state(hypothesis, kwargs)

    def _update_beliefs(self, association: Association) -> Beliefs:
        return association.posterior(
            float(self.min_probability), seeding.uniform(self.seed, association.log_odds),
            with_parents=bool(self.pool_associations))

    def _update_state(self, hypothesis: Hypothesis | MultipleHypothesis,
                      keywords: dict[str, object]) -> Update:
        singles = list(hypothesis) if isinstance(hypothesis, MultipleHypothesis) else [hypothesis]
        chances = outcomes.chances(singles)
        results = [self._condition(single.prediction, single.measurement, keywords)[0] if single
                   else self._prior(single.prediction) for single in singles]
        prediction = singles[0].prediction
        times = {one.timestamp for one in results if one.timestamp}
        timestamp = next((single.measurement.timestamp for single in singles if single), None)
        if len(times) > 1:  # each detection has been used at its own time
            motion, timestamp = getattr(prediction, 'transition_model', None), max(times)
            checks.kind('the transition_model of predictions for several times', motion,
                         TransitionModel, 'a predictor that records its model')
            results = [MixturePredictor(motion, seed=self.seed).predict(one, timestamp)
                       for one in results]
        posterior = outcomes.mix(results, chances)._replace(
            timestamp=timestamp or prediction.timestamp)
        if isinstance(prediction, MixtureState | GaussianMixture):
            posterior = self._reduce(posterior, max(100, len(prediction.weights)))
        return outcomes.as_update(posterior, prediction, hypothesis, self.seed)

    def log_evidence(self, hypothesis: SingleHypothesis, **kwargs: object) -> float:
        r"""The log of :math:`\int f(z \mid x) f(x) dx`, for one hypothesis with a detection."""
        return self._condition(hypothesis.prediction, hypothesis.measurement, kwargs)[1]

    def _prior(self, prediction: State) -> Beliefs:
        # A flow needs a density to start from, so particles get kernels, as wide as the whole
        # cloud if no weights will tell them apart.
        bandwidth = (0.0 if isinstance(self.proposal, BootstrapProposal) else
                     None if self.importance_weights else 1.0)
        return Beliefs.from_state(as_mixture(prediction, bandwidth))

    def _condition(self, prediction: State, detection: Detection,
                   keywords: dict[str, object]) -> tuple[Beliefs, float]:
        """The posterior given that the object made the detection, and the log evidence."""
        prior = self._prior(prediction)
        pairs = all_pairs(prior, detection, self.measurement_model, Context(keywords=keywords))
        if prior.are_particles:
            return self._reweighted(prior, gate(pairs.model, pairs.expansion, pairs.values, np.inf,
                                                prior.weights, 1.0, np.zeros(1))[1])
        cut = len(prior.weights) == 1 and self._is_out_of_reach(pairs) and in_pieces(prior, pairs)
        if not cut:
            return self._condition_kernels(prior, pairs)
        pieces, log_evidence = self._condition_kernels(*cut)
        means, covars = pieces.moments()
        return prior._replace(means=means, covars=covars, log_odds=pieces.log_odds), log_evidence

    def _is_out_of_reach(self, pairs: Pairs) -> bool:
        """Whether nearly all of one kernel's particles would miss a sharp, curved likelihood."""
        return bool(self.adaptive and self.importance_weights
                    and pairs.expansion.nonlinear_variances[0] > 1
                    and self.proposal.plan(pairs).error > self.proposal._reach(self.num_particles))

    def _condition_kernels(self, prior: Beliefs, pairs: Pairs) -> tuple[Beliefs, float]:
        """The same for the kernels that are in `pairs`. The others are dropped."""
        posterior, kernels = self.evaluate(pairs), pairs.kernels
        means, covars = pairs.conditioned(
            prior.means, prior.covars, posterior, kernels, np.arange(len(kernels)))
        kept = prior.with_kernels(np.array([0, len(kernels)]), kernels, prior.weights[kernels])
        return self._reweighted(kept._replace(means=means, covars=covars), posterior.log_evidence)

    @staticmethod
    def _reweighted(beliefs: Beliefs, log_evidence: Array) -> tuple[Beliefs, float]:
        log_weights = np.log(beliefs.weights) + log_evidence
        total = float(logsumexp(log_weights))
        return beliefs._replace(weights=np.exp(log_weights - total),
                                log_odds=np.array([np.inf])), total

    def _reduce(self, posterior: Beliefs, limit: int) -> Beliefs:
        if isinstance(self.reducer, GaussianMixtureReducer):
            return outcomes.reduced_by_stock(posterior, self.reducer)
        if self.reducer is not None:
            return self.reducer.reduce(posterior)
        if len(posterior.weights) > limit:
            return KernelReducer(limit, seed=self.seed).reduce(posterior)
        return posterior

    def predict_measurement(self, predicted_state: State,
                            measurement_model: MeasurementModel | None = None,
                            measurement_noise: bool = True,
                            **kwargs: object) -> GaussianMeasurementPrediction:
        """The measurement's mean and covariance, to second order in each kernel."""
        prior = Beliefs.from_state(as_mixture(predicted_state, 0.0))
        model = batch_model(self._check_measurement_model(measurement_model),
                            Context(prior.timestamp, prior.angles, kwargs))
        return predict_measurement(prior, model, prior.timestamp, measurement_noise)
