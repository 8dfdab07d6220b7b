"""Measurement evaluation: how well each object explains each detection."""
import datetime
from collections.abc import Iterable
from typing import Any, overload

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
from .batch.family import Family
from .batch.measurements import Measurements, collect
from .batch.models import BatchModel
from .batch.motion import Mover
from .batch.moves import Bridge
from .batch.pairs import Expansion, Posterior, expand
from .batch.report import ClutterDensity, ProbDetect, Report
from .core import association
from .core.jit import Array
from .filtering.candidates import FEW_PAIRS, AnyBlock, Block, Candidates, seen_part
from .filtering.evaluation import Evaluation
from .filtering.pairwise import PairwiseGate
from .filtering.splitting import split_nonlinear
from .predictor import MixturePredictor
from .sensor import check_detection_figures
from .support import checks, instants, seeding
from .support.properties import Property
from .types import BernoulliMixtureState, MixtureState
from .updater import InvertibleFlowUpdater


def _condition(block: Block, beliefs: Beliefs, updater: InvertibleFlowUpdater,
               newborn_updater: InvertibleFlowUpdater | None, first_newborn: int) -> Posterior:
    if newborn_updater is None:
        return updater.evaluate(block.pairs)
    first = block.kernels.searchsorted(beliefs.first_kernel(first_newborn))
    parts = (updater.evaluate(block.pairs.take(slice(first))),
             newborn_updater.evaluate(block.pairs.take(slice(first, None))))
    return Posterior._make(np.concatenate(field, axis=-1) for field in zip(*parts))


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
        check_detection_figures(self.prob_detect, self.clutter_spatial_density)
        checks.positive_probability('prob_gate', self.prob_gate)
        checks.probability('min_probability', self.min_probability)
        if self.max_pairs is not None:
            checks.whole('max_pairs', self.max_pairs)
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
        """A ``MultipleHypothesis``: the miss, and then each detection that is in a gate.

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
        """The objects from the label `first_newborn` onward are served by `newborn_updater`."""
        beliefs, candidates = self._gate(beliefs, report, timestamp, mover)
        found = Evaluation.of(beliefs, report, candidates)
        if not candidates.blocks or beliefs.are_particles:
            return found
        blocks, count = candidates.blocks, len(candidates.kernels)
        most = int(self.max_pairs or count)
        if count > FEW_PAIRS or count > most:
            blocks = found.plausible(log_births, float(self.min_probability), most,
                                     seeding.uniform(0, report.parts[0].values))
        conditioned = []
        for block in [block.exact() for block in blocks]:
            conditioned.append(block.with_posterior(_condition(
                block, beliefs, self.updater or updater, newborn_updater, first_newborn)))
        return found.with_candidates(Candidates(conditioned))

    def _gate(self, beliefs: Beliefs, report: Report, timestamp: datetime.datetime,
              mover: Mover) -> tuple[Beliefs, Candidates]:
        """The beliefs at `timestamp`, split for the report's models, and their gated pairs."""
        if not report.count or not beliefs.count:
            return mover.to(beliefs, timestamp), Candidates()
        first, prob_gate = min(timestamp, report.first_time), float(self.prob_gate)
        beliefs = mover.to(beliefs, max(first, beliefs.timestamp or first))
        families = report.families
        if beliefs.are_particles:  # of which there are too many to pair with each detection
            families = [report.family([part]) for part in range(len(report.parts))]
        known: tuple[BatchModel, Expansion] | None = None
        if self.max_nonlinearity is not None:
            for family in report.families:
                model = report.noises[0][1][report.sharpest(family)]
                beliefs, expanded = split_nonlinear(beliefs, model, self.max_nonlinearity)
                known = model, expanded  # a later split outdates it
        moved, blocks = mover.to(beliefs, timestamp), list[AnyBlock]()
        for family in families:
            if len(family.parts) > 1:
                pairwise = PairwiseGate(report, family, beliefs, moved, mover, prob_gate)
                blocks += [pairwise.rough(models, share * moved.weights)
                           for share, models in report.noises]
            else:
                blocks += self._gate_part(
                    report, family, beliefs, moved, mover, known if moved is beliefs else None)
        return moved, Candidates(blocks)

    def _gate_part(self, report: Report, family: Family, before: Beliefs, after: Beliefs,
                   mover: Mover, known: tuple[BatchModel, Expansion] | None) -> list[Block]:
        """Detections of one model and time, by noise. `known` is of the kernels `after`."""
        (part,), means, covars = family.parts, after.means, after.covars
        time = report.parts[part].timestamp
        if time != after.timestamp:
            kernels, known = np.arange(len(means)), None
            means, covars = Bridge(mover, before, after, [time]).joint(
                kernels, np.zeros_like(kernels))
        blocks = []
        for share, models in report.noises:
            if known is not None and known[0] is models[part]:
                expanded = known[1]
            else:
                expanded = expand(models[part], *seen_part(means, covars, after))
            weights = after.weights if share == 1 else share * after.weights
            block = Block.gated(report, family, means, covars, expanded, weights,
                                after.audibility, float(self.prob_gate), None, models[part])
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
            if isinstance(self.predictor, MixturePredictor) and time < (start or time):
                earlier = Mover(self.predictor).to(Beliefs.from_state(state), time)
                predictions[time] = earlier.like(predictions[end])
                predictions[time].timestamp = time
            else:
                predictions[time] = self.predictor.predict(state, timestamp=time, **keywords)
        hypotheses = [self._miss(predictions[end], timestamp)]
        for part in parts:
            hypotheses += self._hits(predictions[part.timestamp], part, self.updater, keywords)
        return MultipleHypothesis(hypotheses, normalise=self.normalise)

    def _hits(self, prediction: State, part: Measurements, updater: InvertibleFlowUpdater,
              keywords: dict[str, object]) -> list[SingleProbabilityHypothesis]:
        """One object on its own is neither split nor screened."""
        prior = Beliefs.from_state(prediction)
        report = Report(self, [part], Context(part.timestamp, prior.angles, keywords))
        expanded = expand(report.models[0], prior.means, prior.covars)
        block = Block.gated(report, report.families[0], prior.means, prior.covars, expanded,
                            prior.weights, prior.audibility, float(self.prob_gate))
        if not len(block.kernels):
            return []
        if not prior.are_particles:
            block = block.with_posterior(updater.evaluate(block.pairs))
        weights = association.by_detection(
            block.detections, block.log_priors + block.log_evidence, report.count)
        expected = updater.predict_measurement(prediction, part.model, True, **keywords)
        return [SingleProbabilityHypothesis(
            prediction, part.members()[index],
            prior.existence[0] * Probability(weights[index], log_value=True), expected)
            for index in np.unique(block.detections)]

    def _miss(self, prediction: State,
              timestamp: datetime.datetime) -> SingleProbabilityHypothesis:
        prior = Beliefs.from_state(prediction)
        report = Report(self, (), Context(timestamp, prior.angles))
        missed = prior.weights * report.chances(
            report.prob_detect(prior.means, prior.covars), prior.audibility).miss
        existence = prior.existence[0]
        weight = 1 - existence + existence * missed.sum()
        if isinstance(prediction, MixtureState):
            prediction = prior._replace(weights=missed / missed.sum()).like(prediction)
            if isinstance(prediction, BernoulliMixtureState):
                prediction.existence_probability = min(existence * missed.sum() / weight, 1.0)
        return SingleProbabilityHypothesis(
            prediction, MissedDetection(timestamp=timestamp), Probability(weight))
