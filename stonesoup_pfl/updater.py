"""The measurement update, by importance sampling with invertible particle flow.

The unit of work is a *pair*: one kernel, with one detection that it is conditioned on. `evaluate`
conditions a batch of pairs, and `update` mixes the results by their association probabilities.
A pair's *evidence* is the density of its detection, given its kernel.
"""
import datetime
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
from .batch.model_base import BatchModel
from .batch.models import batch_model, check_noise
from .batch.pairs import Pairs, Posterior, all_pairs, gate, predict_measurement
from .core import importance
from .core.jit import Array
from .filtering import outcomes
from .filtering.evaluation import Association
from .filtering.lattice import cut_into_lattice
from .mixturereducer import KernelReducer
from .predictor import MixturePredictor
from .proposal import BootstrapProposal, EDHProposal, KernelProposal, Plan
from .support import checks, seeding
from .support.properties import Property
from .types import MixtureState, as_mixture

#: Particles that are weighed at a time, so that their arrays stay in the processor's cache.
CHUNK_PARTICLES = 2**14
#: The same for a fused sampler, which draws, weighs and sums in one compiled loop. That stores no
#: particles, so its chunks only share the work among threads.
FUSED_CHUNK_PARTICLES = 2**18
MIN_FUSED_PARTICLES = 24  # for each pair. With fewer, a fused sampler does not repay its compiling
FUSED_AXES = 3  # a fused sampler takes draws on this many axes, so fewer are padded with zeros
MIN_CHUNKS_FOR_THREADS = 5  # a pool of threads takes time to start, so small jobs go without
DEFAULT_MAX_KERNELS = 100  # of one updated state, if there is no reducer and the prior had no more

#: The particles' means, covariances, log evidences and effective sample sizes, for each pair.
Moments = tuple[Array, Array, Array, Array]
Sampler = Callable[[Pairs, Plan], Moments]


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
    split into about 1,000 kernels, each is updated, and the result has the moments of them all.
    """

    measurement_model: MeasurementModel | None = Property(
        default=None,
        doc='The model of detections that carry none. It may be any model with Gaussian noise.')
    proposal: KernelProposal = Property(
        default_factory=EDHProposal,
        doc='The method that moves the draws toward the posterior. By default it is the '
            ':class:`EDHProposal`.')
    num_particles: int = Property(
        default=100,
        doc='The number of particles for each kernel and detection. It is raised to an even '
            'number above twice the number of sampled coordinates.')
    importance_weights: bool = Property(
        default=True,
        doc='Whether the particles are weighted. ``False`` gives the plain flow, in which they '
            'all count equally.')
    shrinkage: float = Property(
        default=16.0,
        doc="The proposal's own Gaussian is averaged with the particles, and counts as this many "
            'effective ones. That keeps a few heavy particles from collapsing a kernel, and its '
            'effect fades as particles are added.')
    adaptive: bool = Property(
        default=True,
        doc="Whether to draw particles only where they can improve on the proposal's Gaussian. "
            'They cannot if the model is nearly linear across the kernel, or if they would all '
            'miss a sharp, curved likelihood. In the second case, a single Gaussian is split.')
    reducer: MixtureReducer | None = Property(
        default=None,
        doc='What reduces the result of updating one mixture state: a :class:`KernelReducer`, a '
            ":class:`KernelResampler` or Stone Soup's ``GaussianMixtureReducer``. By default the "
            'result is held to 100 kernels, or to as many as the prior had if that is more.')
    min_probability: float = Property(
        default=1e-5,
        doc='In a tracker, posterior kernels that are less probable than this, existence '
            'included, are thinned at random before they are built.')
    num_threads: int = Property(
        default=1,
        doc='The number of threads that share the particles. It does not change the result. It '
            'helps only with thousands of particles for each kernel, so not in a default tracker.')
    seed: int | None = Property(
        default=0, doc='The seed of the random draws. ``None`` makes them unrepeatable.')
    pool_associations: bool = Property(
        default=False,
        doc='Whether, in a tracker with a :class:`KernelResampler`, a resampled kernel inherits '
            'the covariance of its prior kernel over all associations together, as in the paper. '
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
        checks.whole_number('num_particles', self.num_particles)
        checks.whole_number('num_threads', self.num_threads)
        checks.probability('min_probability', self.min_probability)
        checks.non_negative('shrinkage', self.shrinkage)
        checks.seed(self.seed)
        if isinstance(self.proposal, BootstrapProposal) and not self.importance_weights:
            raise ValueError('BootstrapProposal learns only through its weights: '
                             'set importance_weights=True')

    def evaluate(self, pairs: Pairs) -> Posterior:
        """Condition each kernel of a batch on its detection, and find the evidence of each.

        The proposal gives every pair a Gaussian posterior, and particles then correct it.
        """
        plan = self.proposal.plan(pairs)
        if self.adaptive:
            to_sample = self.proposal.worth_sampling(plan, self.num_particles).nonzero()[0]
        else:
            to_sample = np.arange(len(pairs.kernels))
        if len(to_sample):
            self._correct_by_sampling(pairs, plan, to_sample)
        return Posterior(plan.means, plan.covars, plan.log_evidence + pairs.model.log_scale)

    def _correct_by_sampling(self, pairs: Pairs, plan: Plan, indices: Array) -> None:
        """Improve the plan's Gaussians in place, for the pairs with these indices."""
        draws = seeding.standard_draws(
            self.seed, pairs.values, len(plan.means), self.num_particles)
        sampler, chunk_particles = self._choose_sampler(pairs.model, draws)

        def correct(chunk: Array) -> None:
            means, covars, log_evidence, sample_sizes = sampler(
                pairs.take(chunk), plan.take(chunk))
            importance.blend(chunk, means, covars, log_evidence, sample_sizes,
                             float(self.shrinkage), plan.means, plan.covars, plan.log_evidence)

        chunk_pairs = max(chunk_particles // draws.shape[1], 1)
        chunks = [indices[start:start + chunk_pairs]
                  for start in range(0, len(indices), chunk_pairs)]
        if self.num_threads > 1 and len(chunks) >= MIN_CHUNKS_FOR_THREADS:
            with ThreadPoolExecutor(self.num_threads) as pool:
                list(pool.map(correct, chunks))  # reading the results raises a thread's error
        else:
            for chunk in chunks:
                correct(chunk)

    def _choose_sampler(self, model: BatchModel, draws: Array) -> tuple[Sampler, int]:
        """Return a sampler that uses these draws (d, N), and the particles in a chunk for it."""
        num_axes, num_draws = draws.shape
        may_fuse = (num_draws >= MIN_FUSED_PARTICLES and self.importance_weights
                    and inherits(self.proposal, KernelProposal, 'weigh', 'transport'))
        stages = model.stages() if may_fuse else None
        if stages is not None:
            padded_draws = np.vstack((draws, np.zeros((FUSED_AXES - num_axes, num_draws))))

            def sample_fused(pairs: Pairs, plan: Plan) -> Moments:
                centres, factors, measured = pairs.gather()
                return stages.sample(centres, factors, measured, plan.means, plan.maps,
                                     plan.log_mapping, padded_draws)

            return sample_fused, FUSED_CHUNK_PARTICLES

        def sample(pairs: Pairs, plan: Plan) -> Moments:
            particles, log_weights = self.proposal.weigh(
                pairs, plan, draws.reshape(num_axes, 1, -1))
            if not self.importance_weights:
                log_weights = plan.log_evidence[:, None].repeat(num_draws, 1)
            return importance.weighted_moments(particles, log_weights)

        return sample, CHUNK_PARTICLES

    @overload
    def update(self, hypothesis: Association) -> Beliefs: ...

    @overload
    def update(self, hypothesis: Hypothesis | MultipleHypothesis, **kwargs: object) -> Update: ...

    def update(self, hypothesis: Association | Hypothesis | MultipleHypothesis,
               **kwargs: object) -> Beliefs | Update:
        """Return the posterior, given one hypothesis or a ``MultipleHypothesis``.

        Several hypotheses need a probability each, and the result is the mixture of their
        posteriors. Keywords go to the measurement model. The tracker passes the association of
        all its objects in place of a hypothesis, and gets the beliefs about them all.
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
        probabilities = outcomes.probabilities_of(singles)
        posteriors = []
        for single in singles:
            if single:
                posterior, _ = self._condition(single.prediction, single.measurement, keywords)
            else:  # a miss
                posterior = self._as_beliefs(single.prediction)
            posteriors.append(posterior)

        prediction = singles[0].prediction
        times = {posterior.timestamp for posterior in posteriors if posterior.timestamp}
        detection_times = [single.measurement.timestamp for single in singles if single]
        timestamp = detection_times[0] if detection_times else None
        if len(times) > 1:  # each detection has been used at its own time
            timestamp = max(times)
            posteriors = self._predict_all(posteriors, prediction, timestamp)

        mixed = outcomes.mix(posteriors, probabilities)._replace(
            timestamp=timestamp or prediction.timestamp)
        if isinstance(prediction, MixtureState | GaussianMixture):
            mixed = self._reduce(mixed, max(DEFAULT_MAX_KERNELS, len(prediction.weights)))
        return outcomes.as_update(mixed, prediction, hypothesis, self.seed)

    def _predict_all(self, posteriors: list[Beliefs], prediction: State,
                     timestamp: datetime.datetime) -> list[Beliefs]:
        """Bring the posteriors to one time, by the transition model that made the prediction."""
        motion = getattr(prediction, 'transition_model', None)
        checks.kind('the transition_model of predictions for several times', motion,
                    TransitionModel, 'a predictor that records its model')
        predictor = MixturePredictor(motion, seed=self.seed)
        return [predictor.predict(posterior, timestamp) for posterior in posteriors]

    def log_evidence(self, hypothesis: SingleHypothesis, **kwargs: object) -> float:
        r"""Return the log of :math:`\int f(z \mid x) f(x) dx`, for a hypothesis with a detection.

        That is the density of the detection :math:`z`, given the prediction :math:`f(x)`.
        """
        _, log_evidence = self._condition(hypothesis.prediction, hypothesis.measurement, kwargs)
        return log_evidence

    def _as_beliefs(self, prediction: State) -> Beliefs:
        """Convert a prediction. A flow starts from a density, so particles become kernels."""
        if isinstance(self.proposal, BootstrapProposal):
            bandwidth = 0.0  # there is no flow, so they stay plain particles
        elif self.importance_weights:
            bandwidth = None  # Silverman's rule
        else:
            bandwidth = 1.0  # as wide as the whole cloud, since no weights will tell them apart
        return Beliefs.from_state(as_mixture(prediction, bandwidth))

    def _condition(self, prediction: State, detection: Detection,
                   keywords: dict[str, object]) -> tuple[Beliefs, float]:
        """Return the posterior given that the object made the detection, and the log evidence."""
        prior = self._as_beliefs(prediction)
        pairs = all_pairs(prior, detection, self.measurement_model, Context(keywords=keywords))
        if prior.are_particles:
            # An infinite gate rules nothing out, and gives every particle's likelihood.
            _, log_likelihoods, _ = gate(
                pairs.model, pairs.expansion, pairs.values, np.inf, prior.weights, 1.0,
                np.zeros(1))
            return _reweight(prior, log_likelihoods)
        if len(prior.weights) == 1 and self._needs_splitting(pairs):
            split = cut_into_lattice(prior, pairs)
            if split is not None:
                split_prior, split_pairs = split
                posterior, log_evidence = self._condition_kernels(split_prior, split_pairs)
                means, covars = posterior.moments()
                merged = prior._replace(means=means, covars=covars, log_odds=posterior.log_odds)
                return merged, log_evidence
        return self._condition_kernels(prior, pairs)

    def _needs_splitting(self, pairs: Pairs) -> bool:
        """Whether nearly all of one kernel's particles would miss a sharp, curved likelihood."""
        if not self.adaptive or not self.importance_weights:
            return False
        exceeds_noise = pairs.expansion.nonlinear_variances[0] > 1
        if not exceeds_noise:
            return False
        error = self.proposal.plan(pairs).error
        return bool(error > self.proposal._max_error(self.num_particles))

    def _condition_kernels(self, prior: Beliefs, pairs: Pairs) -> tuple[Beliefs, float]:
        """Do as `_condition` for the kernels that are in `pairs`, and drop the others."""
        evaluated = self.evaluate(pairs)
        kernels = pairs.kernels
        means, covars = pairs.conditioned(
            prior.means, prior.covars, evaluated, kernels, np.arange(len(kernels)))
        paired = prior.with_kernels(np.array([0, len(kernels)]), kernels, prior.weights[kernels])
        return _reweight(paired._replace(means=means, covars=covars), evaluated.log_evidence)

    def _reduce(self, posterior: Beliefs, max_kernels: int) -> Beliefs:
        if isinstance(self.reducer, GaussianMixtureReducer):
            return outcomes.reduce_with_stock(posterior, self.reducer)
        if self.reducer is not None:
            return self.reducer.reduce(posterior)
        if len(posterior.weights) > max_kernels:
            return KernelReducer(max_kernels, seed=self.seed).reduce(posterior)
        return posterior

    def predict_measurement(self, predicted_state: State,
                            measurement_model: MeasurementModel | None = None,
                            measurement_noise: bool = True,
                            **kwargs: object) -> GaussianMeasurementPrediction:
        """Return the measurement's mean and covariance, to second order in each kernel."""
        prior = Beliefs.from_state(as_mixture(predicted_state, 0.0))
        model = batch_model(self._check_measurement_model(measurement_model),
                            Context(prior.timestamp, prior.angles, kwargs))
        return predict_measurement(prior, model, prior.timestamp, measurement_noise)


def _reweight(beliefs: Beliefs, log_evidence: Array) -> tuple[Beliefs, float]:
    """Weigh one object's kernels by their evidence, and also return the log evidence of them all.

    The object has made a detection, so it is certain to exist.
    """
    log_weights = np.log(beliefs.weights) + log_evidence
    log_total = float(logsumexp(log_weights))
    weights = np.exp(log_weights - log_total)
    return beliefs._replace(weights=weights, log_odds=np.array([np.inf])), log_total
