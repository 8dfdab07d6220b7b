"""Where a Stone Soup sensor was at a scan. After a recorded simulation, it is no longer there."""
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
from .fingerprint import NOISE, TURN, fingerprint

AnyProfile = TypeVar('AnyProfile')

TURN_TOLERANCE = 1e-6  # radians: far above the rounding of a dwell that has been turned back


class Pose(NamedTuple):
    """A sensor's place and orientation at a time, as a detection's model gives them."""

    time: datetime.datetime
    model: MeasurementModel


def stock_sensor(profile: object) -> Sensor | None:
    """None for a profile that is made from a model, and so cannot move."""
    source = getattr(profile, 'source', profile)
    return source if isinstance(source, Sensor) else None


def as_it_was(profile: AnyProfile, time: datetime.datetime) -> AnyProfile:
    """The profile itself, or a copy whose sensor has been taken back to this time."""
    sensor = stock_sensor(profile)
    if sensor is None:
        return profile
    changes = _changes_since(sensor, time)
    if not changes:
        return profile
    earlier = copy.copy(profile)
    if sensor is profile:
        target: object = earlier
    else:
        target = copy.copy(sensor)
        earlier.source = target  # type: ignore[attr-defined]
    for name, value in changes.items():
        setattr(target, name, value)
    return earlier


def _changes_since(sensor: Sensor, time: datetime.datetime) -> dict[str, object]:
    """The values that the sensor's attributes had then, for those that have changed."""
    changes: dict[str, object] = {}
    mover = sensor.movement_controller
    if mover is not None and _is_after(mover.state.timestamp, time):
        earlier = _mover_as_it_was(mover, time)
        if earlier is not mover:
            changes['movement_controller'] = earlier
    if _is_after(sensor.timestamp, time) and hasattr(sensor, 'dwell_centre') and hasattr(
            sensor, 'rpm'):
        # A dwell has no history. If it was steered, its detections will show this to be wrong.
        dwell = np.array(sensor.dwell_centre, dtype=float)
        dwell[0, 0] -= math.tau * sensor.rpm / 60 * between(time, sensor.timestamp).total_seconds()
        changes |= {'dwell_centre': StateVector(dwell), 'timestamp': time}
    return changes


def _mover_as_it_was(mover: Movable, time: datetime.datetime) -> Movable:
    states = mover.states
    count = bisect_right(states, time, key=lambda state: instant(state.timestamp) or time)
    if count == 0:
        return mover
    if isinstance(mover, FixedMovable) and np.array_equal(
            states[count - 1].state_vector, mover.state_vector):
        return mover
    earlier = copy.copy(mover)
    earlier.states = list(states[max(count - 2, 0):count])  # a heading may need the last two
    return earlier


def _is_after(clock: datetime.datetime | None, time: datetime.datetime) -> bool:
    if clock is None or (clock.tzinfo is None) != (time.tzinfo is None):
        return False
    return instant(clock) > time


def has_moved_on(sensor: Sensor, time: datetime.datetime) -> bool:
    """Whether the sensor's own clock shows that its pose is from after this scan."""
    if hasattr(sensor, 'dwell_centre') and _is_after(sensor.timestamp, time):
        return True
    mover = sensor.movement_controller
    if mover is None or isinstance(mover, FixedMovable):
        return False
    return _is_after(mover.state.timestamp, time)


def is_same(first: MeasurementModel, second: MeasurementModel) -> bool:
    """Whether two models differ in nothing but their noise."""
    if fingerprint(first, TURN + NOISE) != fingerprint(second, TURN + NOISE):
        return False
    return bool(np.abs(_axes(first) - _axes(second)).max() < TURN_TOLERANCE)


def is_posed_otherwise(present: MeasurementModel, models: Sequence[MeasurementModel]) -> bool:
    """Whether detections with these models were made from other poses than a sensor's own."""
    alike = [model for model in reversed(models) if type(model) is type(present)]
    return bool(alike) and not any(is_same(present, model) for model in alike)


def squared_gaps(models: Sequence[MeasurementModel], others: Sequence[MeasurementModel]) -> Array:
    """From each model to each other: in place, or in orientation if all others share a place."""
    read = _place
    if all(np.array_equal(_place(other), _place(others[0])) for other in others):
        read = _axes
    return np.array([[np.square(read(model) - read(other)).sum() for other in others]
                     for model in models])


def _place(model: MeasurementModel) -> Array:
    for name in ('translation_offset', 'receivers'):
        if hasattr(model, name):
            return np.array(getattr(model, name), dtype=float).ravel()
    return np.zeros(1)


def _axes(model: MeasurementModel) -> Array:
    """Its orientation, in a form that does not jump where an angle wraps."""
    offset = getattr(model, 'rotation_offset', None)
    angles = np.zeros(3) if offset is None else np.array(offset, dtype=float).ravel()
    return np.concatenate((np.cos(angles), np.sin(angles)))
