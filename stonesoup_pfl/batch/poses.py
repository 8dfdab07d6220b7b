"""Where a Stone Soup sensor was at a scan.

A *pose* is a sensor's place and orientation. A simulation that is recorded first and tracked later
leaves its sensors in their last poses. The earlier ones are found from a platform's past states,
and from the models that the detections carry.
"""
import copy
import datetime
import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.movable import FixedMovable, Movable
from stonesoup.sensor.sensor import Sensor
from stonesoup.types.array import StateVector

from ..core.jit import Array
from ..support.instants import between, instant
from .fingerprint import NOISE_FIELDS, ROTATION_FIELDS, fingerprint

AnyProfile = TypeVar('AnyProfile')

TURN_TOLERANCE = 1e-6  # radians: far above the rounding of a dwell that has been turned back


class Pose(NamedTuple):
    """A sensor's place and orientation at a time, as a detection's model gives them."""

    time: datetime.datetime
    model: MeasurementModel


def stock_sensor(profile: object) -> Sensor | None:
    """Return the profile's Stone Soup sensor. One that was made from a model has none."""
    source = getattr(profile, 'source', profile)
    return source if isinstance(source, Sensor) else None


def as_it_was(profile: AnyProfile, time: datetime.datetime) -> AnyProfile:
    """Return the profile, or a copy whose sensor has been taken back to this time."""
    sensor = stock_sensor(profile)
    if sensor is None:
        return profile
    changes = _changes_since(sensor, time)
    if not changes:
        return profile
    earlier = copy.copy(profile)
    earlier_sensor: object = earlier
    if sensor is not profile:
        earlier_sensor = copy.copy(sensor)
        earlier.source = earlier_sensor  # type: ignore[attr-defined]
    for name, value in changes.items():
        setattr(earlier_sensor, name, value)
    return earlier


def _changes_since(sensor: Sensor, time: datetime.datetime) -> dict[str, object]:
    """Return the values that the sensor's attributes had then, for those that have changed."""
    changes: dict[str, object] = {}
    movable = sensor.movement_controller
    if movable is not None and _is_after(movable.state.timestamp, time):
        earlier = _movable_as_it_was(movable, time)
        if earlier is not movable:
            changes['movement_controller'] = earlier
    if (_is_after(sensor.timestamp, time)
            and hasattr(sensor, 'dwell_centre') and hasattr(sensor, 'rpm')):
        # A dwell has no history. If it was steered, its detections will show this to be wrong.
        seconds_since = between(time, sensor.timestamp).total_seconds()
        dwell = np.array(sensor.dwell_centre, dtype=float)
        dwell[0, 0] -= math.tau * sensor.rpm / 60 * seconds_since
        changes |= {'dwell_centre': StateVector(dwell), 'timestamp': time}
    return changes


def _movable_as_it_was(movable: Movable, time: datetime.datetime) -> Movable:
    states = movable.states
    num_past = bisect_right(states, time, key=lambda state: instant(state.timestamp) or time)
    if num_past == 0:
        return movable
    if isinstance(movable, FixedMovable) and np.array_equal(
            states[num_past - 1].state_vector, movable.state_vector):
        return movable
    earlier = copy.copy(movable)
    earlier.states = list(states[max(num_past - 2, 0):num_past])  # a heading may need two
    return earlier


def _is_after(clock: datetime.datetime | None, time: datetime.datetime) -> bool:
    if clock is None or (clock.tzinfo is None) != (time.tzinfo is None):
        return False
    return instant(clock) > time


def has_moved_on(sensor: Sensor, time: datetime.datetime) -> bool:
    """Whether the sensor's own clock shows that its pose is from after this scan."""
    if hasattr(sensor, 'dwell_centre') and _is_after(sensor.timestamp, time):
        return True
    movable = sensor.movement_controller
    if movable is None or isinstance(movable, FixedMovable):
        return False
    return _is_after(movable.state.timestamp, time)


def is_same(first: MeasurementModel, second: MeasurementModel) -> bool:
    """Whether two models differ in nothing but their noise."""
    ignored = ROTATION_FIELDS + NOISE_FIELDS
    if fingerprint(first, ignored) != fingerprint(second, ignored):
        return False
    return bool(np.abs(_orientation(first) - _orientation(second)).max() < TURN_TOLERANCE)


def is_posed_otherwise(present: MeasurementModel, models: Sequence[MeasurementModel]) -> bool:
    """Whether detections with these models were made from other poses than a sensor's own."""
    alike = [model for model in reversed(models) if type(model) is type(present)]
    return bool(alike) and not any(is_same(present, model) for model in alike)


def squared_gaps(models: Sequence[MeasurementModel], others: Sequence[MeasurementModel]) -> Array:
    """Return the squared distance from each of the `models` to each of the `others`.

    It is between their places, or between their orientations if the others all share one place.
    """
    share_a_place = all(np.array_equal(_place(other), _place(others[0])) for other in others)
    vector_of = _orientation if share_a_place else _place
    return np.array([[np.square(vector_of(model) - vector_of(other)).sum() for other in others]
                     for model in models])


def _place(model: MeasurementModel) -> Array:
    for name in ('translation_offset', 'receivers'):
        if hasattr(model, name):
            return np.array(getattr(model, name), dtype=float).ravel()
    return np.zeros(1)


def _orientation(model: MeasurementModel) -> Array:
    """Return the orientation in a form that does not jump where an angle wraps."""
    offset = getattr(model, 'rotation_offset', None)
    angles = np.zeros(3) if offset is None else np.array(offset, dtype=float).ravel()
    return np.concatenate((np.cos(angles), np.sin(angles)))
