"""The hypothesiser, which evaluates how well each object explains each detection.

In a tracker it takes all the objects and one report at a time. It splits the kernels on which the
sensor is too far from linear, gates them, thins the pairs, and lets an updater evaluate the rest.
On its own it is a Stone Soup hypothesiser, of one track at a time.
"""
import datetime
from collections.abc import Iterable
from typing import Any, NamedTuple, overload

import numpy as np
from stonesoup.hypothesiser.base import Hypothesiser
from stonesoup.predictor.base import Predictor
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .batch.calling import Context
from .batch.clutter import ClutterDensity
from .batch.family import Family
from .batch.measurements import Measurements, collect
from .batch.model_base import BatchModel
from .batch.motion import Mover
from .batch.moves import Bridge
from .batch.pairs import Expansion, Posterior, expand
from .batch.report import ProbDetect, Report
from .core import association
from .core.jit import Array
from .filtering.candidates import (
    MAX_UNTHINNED_PAIRS,
    AnyBlock,
    Block,
    Candidates,
    at_detection_time,
)
from .filtering.evaluation import Evaluation
from .filtering.pairwise import PairwiseGate
from .filtering.splitting import split_nonlinear
from .predictor import MixturePredictor
from .sensor import check_detection_parameters
from .support import checks, instants, seeding
from .support.properties import Property
from .types import BernoulliMixtureState, MixtureState
from .updater import InvertibleFlowUpdater


class _ExpandedModel(NamedTuple):
    """An expansion that splitting has made already, so that the gate need not make it again."""

    model: BatchModel
    expansion: Expansion


def _evaluate_pairs(block: Block, beliefs: Beliefs, updater: InvertibleFlowUpdater,
                    newborn_updater: InvertibleFlowUpdater | None,
                    first_newborn: int) -> Posterior:
    """A `newborn_updater` takes the pairs of the objects from the label `first_newborn` onward."""
    if newborn_updater is None:
        return updater.evaluate(block.pairs)
    num_older = block.kernels.searchsorted(beliefs.first_kernel(first_newborn))
    older = updater.evaluate(block.pairs.take(slice(num_older)))
    newborn = newborn_updater.evaluate(block.pairs.take(slice(num_older, None)))
    return Posterior._make(np.concatenate(halves, axis=-1) for halves in zip(older, newborn))


class MixtureHypothesiser(Hypothesiser):
    r"""The paper's measurement evaluation, with a gate on each kernel.

    For an object that exists with probability :math:`r`, a miss and a detection :math:`z` weigh

    .. math:: \beta(0) = 1 - r p_d, \qquad
              \beta(z) = r \int \frac{p_d \, f(z \mid x)}{\lambda(z)} f(x) \, dx

    where :math:`\lambda` is the clutter density. The prediction in the hypothesis of a miss is
    conditioned on that miss, so its existence is lower than the others'.

    A :class:`MultisensorTracker` supplies the first four properties, from itself and its sensors.
    """

    predictor: Predictor | None = Property(
        default=None, doc='Predicts a track to the time of a scan.')
    updater: InvertibleFlowUpdater | None = Property(default=None, doc='Evaluates the integral.')
    clutter_spatial_density: ClutterDensity = Property(
        default=None, doc='As in :class:`SensorProfile`.')
    prob_detect: ProbDetect = Property(default=0.9, doc='As in :class:`SensorProfile`.')
    prob_gate: float = Property(
        default=0.99999, doc="Share of a kernel's own detections that its gate lets through.")
    min_probability: float = Property(
        default=1e-5, doc='In a tracker, (kernel, detection) pairs that a rough association finds '
                          'less probable than this are thinned before they flow.')
    max_pairs: int | None = Property(
        default=150, doc="In a tracker, an object's pairs are resampled down to this many before "
                         'they flow. ``None`` keeps all.')
    max_nonlinearity: float | None = Property(
        default=0.1,
        doc='In a tracker, a kernel is split if the nonlinear part of its predicted measurement '
            'exceeds the noise and this share of the whole spread. ``None`` splits none.')
    normalise: bool = Property(default=True, doc='Scale the weights so that they sum to one.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.kind('updater', self.updater, (InvertibleFlowUpdater, type(None)),
                    'an InvertibleFlowUpdater, or PDAHypothesiser with this updater')
        check_detection_parameters(self.prob_detect, self.clutter_spatial_density)
        checks.positive_probability('prob_gate', self.prob_gate)
        checks.probability('min_probability', self.min_probability)
        if self.max_pairs is not None:
            checks.whole_number('max_pairs', self.max_pairs)
        if self.max_nonlinearity is not None:
            checks.positive('max_nonlinearity', self.max_nonlinearity)

    @overload
    def hypothesise(self, track: Beliefs, detections: Report, timestamp: datetime.datetime, *,
                    updater: InvertibleFlowUpdater, mover: Mover, log_births: Array,
                    newborn_updater: InvertibleFlowUpdater | None,
                    first_newborn: int) -> Evaluation: ...

    @overload
    def hypothesise(self, track: Track | State, detections: Iterable[Detection],
                    timestamp: datetime.datetime, **kwargs: object) -> MultipleHypothesis: ...

    def hypothesise(self, track: Beliefs | Track | State, detections: Report | Iterable[Detection],
                    timestamp: datetime.datetime,
                    **kwargs: Any) -> Evaluation | MultipleHypothesis:
        """Return a ``MultipleHypothesis``: the miss, and then each detection that is in a gate.

        Each detection's prediction is for its own time. Further keywords go to the models. The
        tracker passes all its beliefs and one sensor's report, and gets their evaluation.
        """
        if isinstance(detections, Report):
            return self._hypothesise_beliefs(track, detections, timestamp, **kwargs)
        return self._hypothesise_track(track, detections, timestamp, kwargs)

    def _hypothesise_beliefs(
            self, beliefs: Beliefs, report: Report, timestamp: datetime.datetime, *,
            updater: InvertibleFlowUpdater, mover: Mover, log_births: Array,
            newborn_updater: InvertibleFlowUpdater | None, first_newborn: int) -> Evaluation:
        beliefs, candidates = self._gate(beliefs, report, timestamp, mover)
        evaluation = Evaluation.of(beliefs, report, candidates)
        if not candidates.blocks or beliefs.are_particles:  # whose evidence is the gate's
            return evaluation
        blocks = candidates.blocks
        num_pairs = len(candidates.kernels)
        max_pairs = int(self.max_pairs or num_pairs)
        if num_pairs > MAX_UNTHINNED_PAIRS or num_pairs > max_pairs:
            blocks = evaluation.thin_pairs(log_births, float(self.min_probability), max_pairs,
                                           seeding.uniform(0, report.parts[0].values))
        evaluated = []
        for block in [block.exact() for block in blocks]:
            posterior = _evaluate_pairs(
                block, beliefs, self.updater or updater, newborn_updater, first_newborn)
            evaluated.append(block.with_posterior(posterior))
        return evaluation.with_candidates(Candidates(evaluated))

    def _gate(self, beliefs: Beliefs, report: Report, timestamp: datetime.datetime,
              mover: Mover) -> tuple[Beliefs, Candidates]:
        """Return the beliefs at `timestamp`, split for the report's models, and their pairs."""
        if not report.count or not beliefs.count:
            return mover.to(beliefs, timestamp), Candidates()
        # The kernels are split at the first detection's time, unless they are past it already.
        start = min(timestamp, report.first_time)
        before = mover.to(beliefs, max(start, beliefs.timestamp or start))
        expanded = None
        if self.max_nonlinearity is not None:
            models = report.noises[0].models  # without the tails, if the noise has any
            for family in report.families:
                model = models[report.sharpest(family)]
                before, expansion = split_nonlinear(before, model, self.max_nonlinearity)
                expanded = _ExpandedModel(model, expansion)  # a split outdates any earlier one
        after = mover.to(before, timestamp)
        if after is not before:
            expanded = None

        families = report.families
        if before.are_particles:  # of which there are too many to pair with each detection
            families = [report.family([part]) for part in range(len(report.parts))]
        blocks: list[AnyBlock] = []
        for family in families:
            if len(family.parts) == 1:
                blocks += self._gate_part(report, family, before, after, mover, expanded)
            else:
                gate = PairwiseGate(report, family, before, after, mover, float(self.prob_gate))
                blocks += [gate.provisional_pairs(models, share * after.weights)
                           for share, models in report.noises]
        return after, Candidates(blocks)

    def _gate_part(self, report: Report, family: Family, before: Beliefs, after: Beliefs,
                   mover: Mover, expanded: _ExpandedModel | None) -> list[Block]:
        """Gate detections that have one model and time. Each Gaussian of the noise has a block.

        The kernels move from `before` to `after` during the report, and `expanded` is of `after`.
        """
        (part,) = family.parts
        means, covars = after.means, after.covars
        time = report.parts[part].timestamp
        if time != after.timestamp:
            kernels = np.arange(len(means))
            bridge = Bridge(mover, before, after, [time])
            means, covars = bridge.joint(kernels, np.zeros_like(kernels))
            expanded = None
        blocks = []
        for share, models in report.noises:
            model = models[part]
            if expanded is not None and expanded.model is model:
                expansion = expanded.expansion
            else:
                measured_means, measured_covars = at_detection_time(means, covars, after)
                expansion = expand(model, measured_means, measured_covars)
            weights = after.weights if share == 1 else share * after.weights
            block = Block.gated(report, family, means, covars, expansion, weights,
                                after.audibility, float(self.prob_gate), model=model)
            blocks.append(block if len(report.parts) == 1 else block.compact())
        return blocks

    def _hypothesise_track(self, track: Track | State, detections: Iterable[Detection],
                           timestamp: datetime.datetime,
                           keywords: dict[str, object]) -> MultipleHypothesis:
        if self.predictor is None or self.updater is None:
            raise ValueError('outside a MultisensorTracker, MixtureHypothesiser needs a '
                             'predictor and an updater')
        parts = collect(detections, timestamp, self.updater.measurement_model)
        state = getattr(track, 'state', track)
        start, end = instants.instant(state.timestamp), instants.instant(timestamp)
        predictions = {end: self.predictor.predict(state, timestamp=timestamp, **keywords)}
        for time in sorted({part.timestamp for part in parts} - {end}):
            is_before_state = start is not None and time < start
            if is_before_state and isinstance(self.predictor, MixturePredictor):
                earlier = Mover(self.predictor).to(Beliefs.from_state(state), time)
                predictions[time] = earlier.as_state_like(predictions[end])
                predictions[time].timestamp = time
            else:
                predictions[time] = self.predictor.predict(state, timestamp=time, **keywords)
        hypotheses = [self._miss_hypothesis(predictions[end], timestamp)]
        for part in parts:
            hypotheses += self._detection_hypotheses(
                predictions[part.timestamp], part, self.updater, keywords)
        return MultipleHypothesis(hypotheses, normalise=self.normalise)

    def _detection_hypotheses(self, prediction: State, part: Measurements,
                              updater: InvertibleFlowUpdater,
                              keywords: dict[str, object]) -> list[SingleProbabilityHypothesis]:
        """A hypothesis for each gated detection. Here no kernel is split, or pair thinned."""
        prior = Beliefs.from_state(prediction)
        report = Report(self, [part], Context(part.timestamp, prior.angles, keywords))
        expansion = expand(report.models[0], prior.means, prior.covars)
        block = Block.gated(report, report.families[0], prior.means, prior.covars, expansion,
                            prior.weights, prior.audibility, float(self.prob_gate))
        if not len(block.kernels):
            return []
        if not prior.are_particles:
            block = block.with_posterior(updater.evaluate(block.pairs))
        log_weights = association.by_detection(
            block.detections, block.log_priors + block.log_evidence, report.count)
        measurement_prediction = updater.predict_measurement(
            prediction, part.model, True, **keywords)
        hypotheses = []
        for index in np.unique(block.detections):
            beta = prior.existence[0] * Probability(log_weights[index], log_value=True)
            hypotheses.append(SingleProbabilityHypothesis(
                prediction, part.members()[index], beta, measurement_prediction))
        return hypotheses

    def _miss_hypothesis(self, prediction: State,
                         timestamp: datetime.datetime) -> SingleProbabilityHypothesis:
        prior = Beliefs.from_state(prediction)
        report = Report(self, (), Context(timestamp, prior.angles))
        prob_detect = report.prob_detect(prior.means, prior.covars)
        miss_weights = prior.weights * report.chances(prob_detect, prior.audibility).miss
        prob_missed = miss_weights.sum()
        existence = prior.existence[0]
        beta = 1 - existence + existence * prob_missed
        if isinstance(prediction, MixtureState):
            given_miss = prior._replace(weights=miss_weights / prob_missed)
            prediction = given_miss.as_state_like(prediction)
            if isinstance(prediction, BernoulliMixtureState):
                prediction.existence_probability = min(existence * prob_missed / beta, 1.0)
        return SingleProbabilityHypothesis(
            prediction, MissedDetection(timestamp=timestamp), Probability(beta))
