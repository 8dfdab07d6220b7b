"""Learn a tracker's model from its detections, for any sensors and any motion.

The loop is in `_learning_loop.py`. This module reads a first guess of the parameters from a
tracker, and builds a new tracker for any others.
"""
import copy
import datetime
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Real

from stonesoup.models.transition import TransitionModel
from stonesoup.types.detection import Detection

from ._learning_loop import DEFAULT_PASSES, LearningRound, Stretch, TrainingSet, maximise
from .batch.report import clutter_of
from .birth import UniformBirthDensity
from .detectability import MarkovDetectability
from .filtering.iteration import Delivery
from .initiator import PotentialObjectInitiator
from .learning import motion
from .learning.clutter_term import clutter_volume
from .learning.parameters import (
    ECHOES,
    MANOEUVRES,
    MAX_GUESSED_PROB_DETECT,
    SHARING,
    STILLNESS,
    TAILS,
    ParameterPrior,
    Parameters,
)
from .sensor import SensorProfile, TDOASensor, UniformDelayClutter
from .support import checks
from .support.properties import copy_with
from .switching import SwitchingTransitionModel
from .tracker import MultisensorTracker

#: No factor could change a guess of no clutter. It becomes this many false alarms in all scans.
RARE_FALSE_ALARMS = 0.01


def learn_tracker(tracker: MultisensorTracker,
                  scans: Iterable[tuple[datetime.datetime, Iterable[Detection]]],
                  passes: int = DEFAULT_PASSES,
                  on_round: Callable[[LearningRound], object] | None = None) -> MultisensorTracker:
    """Return a new tracker like this one, with the parameters that make the scans likeliest.

    Each round tracks the scans, revises the associations, and fits the parameters to them. The
    given tracker is tried first, and the result is the best that was tried. No ground truth is
    needed.

    It fits each sensor's ``noise_scale``, clutter density, and ``prob_detect`` or
    ``report_interval``. It also fits the scale of the process noise, the rate and the speed of
    births, the number of initial objects, and survival. Heavy tails, manoeuvres, lying still and
    silences are added only if they improve the fit by more than a penalty for their parameters.

    A parameter that the data say nothing about keeps its value. So do those given as functions or
    as a ``ClutterModel``, tails that differ between sensors, and modes of motion that each have a
    model of their own. The noise is never learnt below 3% of its guess, since values that repeat
    exactly would drive it to zero. So from a guess that is far too wide, learn twice.

    Parameters
    ----------
    tracker
        Its parameters are the first guesses, which are better too large than too small. From a
        guess of almost no clutter, each false alarm is learnt as an object that lives for one
        scan. The tracker does not change.
    scans
        Pairs of (time, detections). They are held in memory, so give a sample of a long recording.
    passes
        The most rounds to run, though the first fit may be tried even if this is 1. A round is
        repeated, beyond this number, if its noise proves too narrow, if its step proves too long,
        or if its tracks break up.
    on_round
        Is called with a :class:`LearningRound` after each round.

    Raises
    ------
    ValueError
        If no track is found to learn from.
    """
    checks.kind('tracker', tracker, MultisensorTracker, 'a MultisensorTracker')
    checks.whole_number('passes', passes)
    # Every round reads the scans again, so no iterator may be left among them.
    stored = [(time, detections if isinstance(detections, set) else set(detections))
              for time, detections in scans]
    problem = _TrackerProblem(tracker, stored)
    best = maximise(problem, [problem.prior.guess], passes, on_round) if stored else None
    if best is None:
        raise ValueError(f'nothing could be learnt from {len(stored):,} scans: no track through '
                         'several of them was found, even with a far wider noise')
    return problem.tracker_for(best.parameters)


class _TrackerProblem:
    """The loop's `Problem` for a tracker. The first five `Parameters` are factors on its own."""

    widest_noise = math.inf

    def __init__(self, tracker: MultisensorTracker, scans: Sequence[Delivery]) -> None:
        self.tracker = tracker
        self.scans = scans
        self.interval = tracker.predictor.survival_interval
        self.sensors = [_as_profile(sensor) for sensor in tracker.sensors]
        first = self.sensors[0]
        #: The parameters have one pair of values for tails, so all sensors must agree on them.
        self.learns_tails = first.tail_prob < 1 and all(
            _have_same_tails(first, sensor) for sensor in self.sensors)
        self.unit_motion, guess = motion.split_model(
            tracker.predictor.transition_model, self._guess_without_modes())
        self.prior = ParameterPrior(
            guess, self._held_names(guess), by_sensor=('noise', 'detection', 'clutter'))

    def _guess_without_modes(self) -> Parameters:
        initiator, detectability = self.tracker.initiator, self.tracker.detectability
        guess = Parameters(
            noise=1.0, motion=1.0, birth_speed=1.0, detection=1.0, clutter=1.0,
            birth_rate=initiator.birth_rate if initiator else 0.0,
            initial_objects=initiator.initial_objects if initiator else 0.0,
            end_prob=1 - self.tracker.predictor.prob_survival,
            manoeuvre=motion.GUESSED_MANOEUVRE_RATIO)
        if self.learns_tails:
            first = self.sensors[0]
            guess = replace(guess, tail_prob=first.tail_prob, tail_scale=first.tail_scale)
        if detectability is not None:  # a silence begins when detectability turns off
            guess = replace(
                guess, silence_on=detectability.prob_off, silence_off=detectability.prob_on)
        return guess

    def _held_names(self, guess: Parameters) -> frozenset[str]:
        """Return the parameters that this tracker has no way to take."""
        held = [*SHARING, *ECHOES]  # which only the receivers of a recording have
        if not self.learns_tails:
            held.extend(TAILS)
        if isinstance(self.unit_motion, SwitchingTransitionModel):
            held.extend(('motion', *MANOEUVRES))
        if motion.still_model(self.unit_motion) is None:
            held.extend(STILLNESS)
        initiator = self.tracker.initiator
        if initiator is None:
            held.append('initial_objects')
        if not guess.birth_rate:
            held.append('birth_rate')
        if initiator is None or not isinstance(initiator.birth_density, UniformBirthDensity):
            held.append('birth_speed')
        return frozenset(held)

    def sample(self, parameters: Parameters) -> TrainingSet:
        tracker = self.tracker_for(parameters, detector=None, max_history=1, check_model=False)
        return TrainingSet([Stretch(tracker, self.scans)])

    def tracker_for(self, parameters: Parameters, **changes: object) -> MultisensorTracker:
        """Build a tracker like the given one, with these parameters and any other `changes`."""
        predictor = copy.copy(self.tracker.predictor)
        predictor.prob_survival = 1 - parameters.end_prob
        predictor.transition_model = self._transition_model(parameters)
        sensors = [self._sensor(number, parameters) for number in range(len(self.sensors))]
        return copy_with(
            self.tracker, sensors=sensors, predictor=predictor,
            initiator=self._initiator(parameters), detectability=self._detectability(parameters),
            **changes)

    def _transition_model(self, parameters: Parameters) -> TransitionModel:
        if isinstance(self.unit_motion, SwitchingTransitionModel):
            return self.unit_motion
        return motion.switching_model(self.unit_motion, parameters, 1.0, self.interval)

    def _detectability(self, parameters: Parameters) -> MarkovDetectability | None:
        if not parameters.silence_on:
            return None
        detectability = copy.copy(self.tracker.detectability)
        if detectability is None:
            detectability = MarkovDetectability(1.0, 0.0, self.interval)
        detectability.prob_on = parameters.silence_off
        detectability.prob_off = parameters.silence_on
        return detectability

    def _initiator(self, parameters: Parameters) -> PotentialObjectInitiator | None:
        if self.tracker.initiator is None:
            return None
        initiator = copy.copy(self.tracker.initiator)
        initiator.birth_rate = parameters.birth_rate
        initiator.initial_objects = parameters.initial_objects
        if parameters.birth_speed != 1:
            density = copy.copy(initiator.birth_density)
            density.other_std = tuple(parameters.birth_speed * std for std in density.other_std)
            initiator.birth_density = density
        return initiator

    def _sensor(self, number: int, parameters: Parameters) -> SensorProfile:
        sensor = copy.copy(self.sensors[number])
        sensor.noise_scale *= parameters.value_for('noise', number)
        if self.learns_tails:
            sensor.tail_prob, sensor.tail_scale = parameters.tail_prob, parameters.tail_scale

        detection_factor = parameters.value_for('detection', number)
        clutter_factor = parameters.value_for('clutter', number)
        if sensor.report_interval is not None:
            sensor.report_interval /= detection_factor
            clutter_factor /= detection_factor  # since the clutter is stated for that interval
        elif not callable(sensor.prob_detect):  # the factor is on its odds
            prob = min(sensor.prob_detect, MAX_GUESSED_PROB_DETECT)
            sensor.prob_detect = prob * detection_factor / (1 + prob * (detection_factor - 1))

        density = clutter_of(sensor)
        if isinstance(density, Real):
            guess = float(density) if density else self._rare_clutter_density(sensor)
            sensor.clutter_spatial_density = clutter_factor * guess
        elif isinstance(density, UniformDelayClutter):
            sensor.clutter_spatial_density = UniformDelayClutter(clutter_factor * density.rate)
        return sensor

    def _rare_clutter_density(self, sensor: SensorProfile) -> float:
        model = sensor.measurement_model
        values = [detection.state_vector.astype(float)
                  for _, detections in self.scans for detection in detections
                  if model is None or detection.ndim == model.ndim_meas]
        volume = clutter_volume(sensor, values)
        return RARE_FALSE_ALARMS / (len(self.scans) * volume) if volume else 0.0


def _have_same_tails(first: SensorProfile, other: SensorProfile) -> bool:
    if first.tail_prob == other.tail_prob == 0:
        return True
    return (first.tail_prob, first.tail_scale) == (other.tail_prob, other.tail_scale)


def _as_profile(sensor: SensorProfile | TDOASensor) -> SensorProfile:
    if isinstance(sensor, SensorProfile):
        return sensor
    return SensorProfile(
        sensor, sensor.prob_detect, sensor.clutter_spatial_density, sensor.name, sensor.group)
