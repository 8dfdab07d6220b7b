"""Learn a tracker's model from its detections, for any sensors and any motion."""
import copy
import datetime
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Real

from stonesoup.models.transition import TransitionModel
from stonesoup.types.detection import Detection

from ._learning_loop import USUAL_PASSES, LearningRound, Stretch, TrainingSet, maximise
from .batch.report import clutter_of
from .birth import UniformBirthDensity
from .detectability import MarkovDetectability
from .initiator import PotentialObjectInitiator
from .learning import motion
from .learning.parameters import (
    ECHOES,
    MANOEUVRES,
    MOST_GUESSED_CHANCE,
    SHARING,
    STILLNESS,
    TAILS,
    Parameters,
    Prior,
)
from .learning.presence import volume_of
from .sensor import SensorProfile, TDOASensor, UniformDelayClutter
from .support import checks
from .switching import SwitchingTransitionModel
from .tracker import MultisensorTracker

Scans = Sequence[tuple[datetime.datetime, Iterable[Detection]]]


def learn_tracker(tracker: MultisensorTracker,
                  scans: Iterable[tuple[datetime.datetime, Iterable[Detection]]],
                  passes: int = USUAL_PASSES,
                  on_round: Callable[[LearningRound], object] | None = None) -> MultisensorTracker:
    """A new tracker like this one, with the figures that make the scans likeliest.

    Each round tracks the scans, revises the associations, and fits the figures to them. The result
    is the best tracker that was tried, and this one is tried first. Only the detections are used.

    It fits each sensor's ``noise_scale``, clutter density, and ``prob_detect`` or
    ``report_interval``; the scale of the process noise; and the births, their speed, the initial
    objects and survival. Heavy tails, manoeuvres, lying still and silences are added only where
    they earn their penalty. A figure that the data say nothing about keeps its guess. Functions, a
    ``ClutterModel``, tails that differ between sensors, and modes of motion with models of their
    own stay as they are.

    Parameters
    ----------
    tracker
        Its figures are first guesses, and are better too large than too small. It does not change.
    scans
        Of (time, detections). They are held in memory, so give a sample of a long recording.
    passes
        The most times to track them, though a fit is always tried once. One more is made for each
        whose noise proves too narrow, whose step proves too long, or whose tracks break up.
    on_round
        Is called with a :class:`LearningRound` for each.
    """
    checks.kind('tracker', tracker, MultisensorTracker, 'a MultisensorTracker')
    checks.whole('passes', passes)
    kept = [(time, found if isinstance(found, set) else set(found)) for time, found in scans]
    problem = _TrackerProblem(tracker, kept)
    best = None
    if kept:
        best = maximise(problem, [problem.prior.guess], passes, on_round or (lambda _: None))
    if best is None:
        raise ValueError(f'nothing could be learnt from {len(kept):,} scans: no track through '
                         'several of them was found, even with a far wider noise')
    return problem.tracker_for(best.parameters)


class _TrackerProblem:
    """The first five `Parameters` are factors on what the given tracker has."""

    widest_noise = math.inf

    def __init__(self, tracker: MultisensorTracker, scans: Scans) -> None:
        self.tracker, self.scans = tracker, scans
        self.interval = tracker.predictor.survival_interval
        self.sensors = [_as_profile(sensor) for sensor in tracker.sensors]
        initiator = tracker.initiator
        guess = Parameters(
            noise=1.0, motion=1.0, birth_speed=1.0, detection=1.0, clutter=1.0,
            birth_rate=initiator.birth_rate if initiator else 0.0,
            initial_objects=initiator.initial_objects if initiator else 0.0,
            end_prob=1 - tracker.predictor.prob_survival, manoeuvre=5.0)
        first = self.sensors[0]
        self.shares_tails = first.tail_prob < 1 and all(
            _has_tails_of(first, sensor) for sensor in self.sensors)
        if self.shares_tails:
            guess = replace(guess, tail_prob=first.tail_prob, tail_scale=first.tail_scale)
        if (chain := tracker.detectability) is not None:
            guess = replace(guess, silence_on=chain.prob_off, silence_off=chain.prob_on)
        self.unit_motion, guess = motion.taken_apart(tracker.predictor.transition_model, guess)
        self.prior = Prior(guess, frozenset(self._held(guess)), ('noise', 'detection', 'clutter'))

    def _held(self, guess: Parameters) -> Iterable[str]:
        yield from (*SHARING, *ECHOES)  # which only the receivers of a recording have
        if not self.shares_tails:
            yield from TAILS
        if isinstance(self.unit_motion, SwitchingTransitionModel):
            yield from ('motion', *MANOEUVRES)
        if motion.still_model(self.unit_motion) is None:
            yield from STILLNESS
        initiator = self.tracker.initiator
        if initiator is None:
            yield 'initial_objects'
        if not guess.birth_rate:
            yield 'birth_rate'
        if initiator is None or not isinstance(initiator.birth_density, UniformBirthDensity):
            yield 'birth_speed'

    def sample(self, parameters: Parameters) -> TrainingSet:
        tracker = self.tracker_for(parameters, detector=None, max_history=1, check_model=False)
        return TrainingSet([Stretch(tracker, self.scans)])

    def tracker_for(self, parameters: Parameters, **changes: object) -> MultisensorTracker:
        predictor = copy.copy(self.tracker.predictor)
        predictor.prob_survival = 1 - parameters.end_prob
        predictor.transition_model = self._motion(parameters)
        detectability = None
        if parameters.silence_on:
            detectability = copy.copy(self.tracker.detectability) or MarkovDetectability(
                1.0, 0.0, self.interval)
            detectability.prob_on, detectability.prob_off = (
                parameters.silence_off, parameters.silence_on)
        kind = type(self.tracker)
        return kind(**{name: getattr(self.tracker, name) for name in kind.properties} | {
            'sensors': [self._sensor(number, parameters) for number in range(len(self.sensors))],
            'predictor': predictor, 'initiator': self._initiator(parameters),
            'detectability': detectability} | changes)

    def _motion(self, parameters: Parameters) -> TransitionModel:
        if isinstance(self.unit_motion, SwitchingTransitionModel):
            return self.unit_motion
        return motion.switching_model(self.unit_motion, parameters, 1.0, self.interval)

    def _initiator(self, parameters: Parameters) -> PotentialObjectInitiator | None:
        if self.tracker.initiator is None:
            return None
        initiator = copy.copy(self.tracker.initiator)
        initiator.birth_rate = parameters.birth_rate
        initiator.initial_objects = parameters.initial_objects
        if parameters.birth_speed != 1:
            density = initiator.birth_density = copy.copy(initiator.birth_density)
            density.other_std = tuple(parameters.birth_speed * std for std in density.other_std)
        return initiator

    def _sensor(self, number: int, parameters: Parameters) -> SensorProfile:
        sensor = copy.copy(self.sensors[number])
        sensor.noise_scale *= parameters.of('noise', number)
        if self.shares_tails:
            sensor.tail_prob, sensor.tail_scale = parameters.tail_prob, parameters.tail_scale
        detection, clutter = parameters.of('detection', number), parameters.of('clutter', number)
        if sensor.report_interval is not None:
            sensor.report_interval /= detection
            clutter /= detection  # which is for that interval
        elif not callable(sensor.prob_detect):
            chance = min(sensor.prob_detect, MOST_GUESSED_CHANCE)
            sensor.prob_detect = chance * detection / (1 + chance * (detection - 1))
        density = clutter_of(sensor)
        if isinstance(density, Real):
            guess = float(density) or self._rare_clutter(sensor)
            sensor.clutter_spatial_density = clutter * guess
        elif isinstance(density, UniformDelayClutter):
            sensor.clutter_spatial_density = UniformDelayClutter(clutter * density.rate)
        return sensor

    def _rare_clutter(self, sensor: SensorProfile) -> float:
        """For a guess of none, which no factor could change: a hundredth of one in all scans."""
        model = sensor.measurement_model
        values = [one.state_vector.astype(float) for _, found in self.scans for one in found
                  if model is None or one.ndim == model.ndim_meas]
        volume = volume_of(sensor, values)
        return 0.01 / (len(self.scans) * volume) if volume else 0.0


def _has_tails_of(first: SensorProfile, other: SensorProfile) -> bool:
    if first.tail_prob == other.tail_prob == 0:
        return True
    return (first.tail_prob, first.tail_scale) == (other.tail_prob, other.tail_scale)


def _as_profile(sensor: SensorProfile | TDOASensor) -> SensorProfile:
    if isinstance(sensor, SensorProfile):
        return sensor
    return SensorProfile(
        sensor, sensor.prob_detect, sensor.clutter_spatial_density, sensor.name, sensor.group)
