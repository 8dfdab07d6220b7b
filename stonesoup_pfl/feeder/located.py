"""Tell a track that has a position from one that has only a direction.

A *fix* is the position that one detection by each of some sensors would give, with no prior. A
track *has a range* if its own error, and that of a fix by its recent sensors, are both small
beside its distance from them. It is *located* if it has a range, and no second place fits as well.
"""
import datetime
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import TrackFeeder
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.state import State
from stonesoup.types.track import Track

from ..batch.calling import Context
from ..batch.hypotheses import ScanHypothesis
from ..batch.models import batch_model
from ..batch.stack import stack_of
from ..core import expansion
from ..core.jit import Array
from ..core.linalg import TINY
from ..models import TDOAMeasurementModel
from ..sensor import SensorProfile, TDOASensor
from ..support import checks
from ..support.angular import angles_of
from ..support.instants import instant
from ..types import moments_of
from ..writer import TWO_PLACES
from .two_places import (
    MAX_MOVE_SHARE,
    PlaceAmbiguity,
    PlausibilityTest,
    places_of_peaks,
    plausibility_test_of,
)

#: The sensors of one array that must detect a track in a scan, for them to count. One pair that
#: agrees with a track of no range has most likely done so by chance.
MIN_SENSORS_OF_ARRAY = 2


class _Fix(NamedTuple):
    """How well some sensors would fix an object at one position."""

    position: list[float]
    mean_range: float  # from there to their receivers
    error: float  # the standard deviation in the worst direction


class _Locator:
    """Keeps the models that have lately detected one track, and tests whether they locate it."""

    def __init__(self, plausibility: PlausibilityTest | None) -> None:
        self.ambiguity = None if plausibility is None else PlaceAmbiguity(plausibility)
        self.last_detected: dict[MeasurementModel, datetime.datetime] = {}
        # These two follow from the set of those models, and are renewed when it changes.
        self.delay_models: list[TDOAMeasurementModel] = []  # empty unless all are of delays
        self.fix: _Fix | None = None

    def add_scan(self, models: Iterable[MeasurementModel], time: datetime.datetime,
                 oldest: datetime.datetime) -> None:
        """Take in a scan's models, and forget those that have not detected it since `oldest`."""
        num_before = len(self.last_detected)
        self.last_detected.update(dict.fromkeys(models, time))
        any_is_new = len(self.last_detected) > num_before
        if not any_is_new and min(self.last_detected.values(), default=time) >= oldest:
            return
        self.last_detected = {model: last for model, last in self.last_detected.items()
                              if last >= oldest}
        delay_models = [model for model in self.last_detected
                        if isinstance(model, TDOAMeasurementModel)]
        self.delay_models = delay_models if len(delay_models) == len(self.last_detected) else []
        self.fix = None

    def locate(self, state: State, max_relative_error: float) -> tuple[bool, Array | None]:
        """Return whether the track's next state has a range, and its two places if it has two."""
        state_vector, state_covar = moments_of(state)
        mean, covar = np.asarray(state_vector, dtype=float), np.asarray(state_covar, dtype=float)
        has_range = self._has_range(state, mean, covar, max_relative_error)
        if self.ambiguity is None or not self.delay_models:
            return has_range, None
        if has_range:
            return True, self.ambiguity.two_places(self.delay_models, mean[:, 0], covar)
        self.ambiguity.forget()
        # Its covariance may be wide only because the mixture has a peak at each of two places.
        return False, places_of_peaks(self.delay_models, state)

    def _has_range(self, state: State, mean: Array, covar: Array,
                   max_relative_error: float) -> bool:
        if not self.last_detected:
            return False
        axes = list(next(iter(self.last_detected)).mapping)
        position = [mean.item(axis) for axis in axes]
        fix = self.fix
        if fix is None or math.dist(position, fix.position) > MAX_MOVE_SHARE * fix.mean_range:
            mean_range, error = _range_and_error(self.last_detected, state, mean, covar)
            fix = self.fix = _Fix(position, mean_range, error)
        track_error = math.sqrt(abs(sum([covar.item(axis, axis) for axis in axes])))
        return max(fix.error, track_error) <= max_relative_error * fix.mean_range


class _Arrays:
    """Which of a tracker's sensors form arrays, as their groups show."""

    def __init__(self, sensors: Sequence[SensorProfile | TDOASensor]) -> None:
        self.sizes = Counter(sensor.group for sensor in sensors)
        self.groups: dict[str | None, str | None] = {
            sensor.name: sensor.group for sensor in sensors if sensor.name is not None}

    def detecting_models(self, state: State) -> list[MeasurementModel]:
        """Return the models of a state's detections, except those of an array with too few."""
        by_group: dict[str | None, list[MeasurementModel]] = {}
        for sensor, model in detecting_sensors(state):
            by_group.setdefault(self.groups.get(sensor), []).append(model)
        models = []
        for group, group_models in by_group.items():
            if len(group_models) >= min(self.sizes[group], MIN_SENSORS_OF_ARRAY):
                models += group_models
        return models


class LocatedTrackFeeder(TrackFeeder):
    """Sets ``metadata['located']`` on the tracks of a :class:`MultisensorTracker`.

    A small array gives a direction and no range. A filter that hears an object on one array still
    reports a position, and may grow too sure of it. So a state counts as located only if both its
    own covariance and the sensors that lately detected it fix the position on every axis.

    Three receivers, or any number in one plane, may give two places the same delays. A state is
    then located only if the tracker's birth density or bounds, or the track's own past, rule the
    other out. Otherwise ``metadata['two_places']`` has a row for each.
    """

    window: datetime.timedelta = Property(
        doc='A sensor helps to locate a track for this long after it has detected it.')
    max_relative_error: float = Property(
        default=0.15,
        doc="A state is located only if its position's standard deviation is at most this share "
            'of its mean distance to the receivers.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.interval('window', self.window)
        checks.positive('max_relative_error', self.max_relative_error)

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        locators: dict[Track, _Locator] = {}
        last_declared: WeakKeyDictionary[Track, datetime.datetime] = WeakKeyDictionary()
        arrays = _Arrays(getattr(self.reader, 'sensors', ()))
        plausibility = self._plausibility_test()
        for time, tracks in self.reader:
            now = instant(time)
            locators = {track: locators.get(track) or _Locator(plausibility) for track in tracks}
            for track, locator in locators.items():
                states, metadatas = track.states, track.metadatas
                # The states of the scans in which it was not declared have only now joined it.
                marked_until = last_declared.get(track, now)
                for state, metadata in zip(reversed(states), reversed(metadatas)):
                    if instant(state.timestamp) <= marked_until:
                        break
                    metadata['located'] = False
                    metadata.pop(TWO_PLACES, None)
                last_declared[track] = now

                locator.add_scan(arrays.detecting_models(states[-1]), now, now - self.window)
                has_range, places = locator.locate(states[-1], self.max_relative_error)
                metadatas[-1]['located'] = has_range and places is None
                if places is None:
                    metadatas[-1].pop(TWO_PLACES, None)
                else:
                    metadatas[-1][TWO_PLACES] = places
            yield time, tracks

    def _plausibility_test(self) -> PlausibilityTest | None:
        """Return the test that may rule out a second place. A subclass may know more."""
        return plausibility_test_of(self.reader)


def detecting_sensors(state: State) -> list[tuple[str | None, MeasurementModel]]:
    """Return the sensor's name and the model, for each detection that updated the state."""
    hypothesis = getattr(state, 'hypothesis', None)
    if isinstance(hypothesis, ScanHypothesis):  # whose detections need not be built
        return [(detection.part.sensor, detection.part.model)
                for detection in hypothesis.associated]
    singles = hypothesis if isinstance(hypothesis, MultipleHypothesis) else [hypothesis]
    detected = [single for single in singles if single and single.measurement.measurement_model]
    if detected and not all(singles):
        # With a miss among them they exclude each other, as those of a stock PDA do.
        probabilities = [float(getattr(single, 'probability', 1)) for single in detected]
        likeliest = detected[int(np.argmax(probabilities))]
        detected = [likeliest] if sum(probabilities) > 0.5 else []
    return [(single.measurement.metadata.get('sensor'), single.measurement.measurement_model)
            for single in detected]


def _receivers(model: MeasurementModel) -> Array:
    """Return where the model measures from, with a row for each receiver."""
    if hasattr(model, 'receivers'):
        return model.receivers
    if not hasattr(model, 'translation_offset'):
        raise TypeError(f'LocatedTrackFeeder has to know where a sensor is, but its '
                        f'{type(model).__name__} has no receivers or translation_offset')
    return np.array(model.translation_offset, dtype=float).T[:, :len(model.mapping)]


def _range_and_error(models: Collection[MeasurementModel], state: State, mean: Array,
                     covar: Array) -> tuple[float, float]:
    """Return the mean distance to the models' receivers, and the worst error of a fix by them."""
    axes = list(next(iter(models)).mapping)
    context = Context(state.timestamp, angles_of(state.state_vector))
    stack = stack_of([batch_model(model, context) for model in models])
    centres, factors = expansion.marginals(mean.T.copy(), covar[None].copy(), stack.axes)
    _, jacobians = stack.linearise(centres[:, 0], centres[:, 0], factors)
    slopes = np.zeros((len(stack.periodic), len(mean)))
    slopes[:, stack.axes] = expansion.whiten(jacobians, stack.whitener)[..., 0]
    min_information = np.linalg.eigvalsh(slopes[:, axes].T @ slopes[:, axes])[0]
    error = max(min_information, TINY)**-0.5  # huge if some direction is not measured
    rays = np.concatenate([_receivers(model) for model in models]) - mean[axes, 0]
    return float(np.linalg.norm(rays, axis=1).mean()), float(error)
