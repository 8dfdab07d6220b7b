"""Hand each detection to its sensor, and put the sensors in order.

A detection that names a sensor belongs to it. Any other is known only by its *origin*: its model
and its time. That model is matched with the sensors' own, first exactly and then ignoring pose or
noise. Like sensors that move can then still be told apart, by where each was last seen to be.
"""
import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from scipy.optimize import linear_sum_assignment
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection, MissedDetection

from ..support.instants import instant
from . import poses
from .fingerprint import NOISE_FIELDS, POSE_FIELDS, ROTATION_FIELDS, fingerprint
from .measurements import Measurements, check_detection, collect, is_track
from .poses import Pose
from .report import SensorProtocol
from .scan import Scan, Silence

Item = TypeVar('Item', Detection, Measurements)
#: A function that is equal for two models that are alike in some way.
Likeness = Callable[[object], Hashable]

WITHOUT_POSE = partial(fingerprint, ignore=POSE_FIELDS)
#: The ways in which a detection's model may resemble its sensor's, the closest first.
LIKENESSES: list[Likeness] = [
    id,
    fingerprint,
    WITHOUT_POSE,
    partial(fingerprint, ignore=ROTATION_FIELDS),
    partial(fingerprint, ignore=NOISE_FIELDS),
    partial(fingerprint, ignore=ROTATION_FIELDS + NOISE_FIELDS),
    partial(fingerprint, ignore=POSE_FIELDS + NOISE_FIELDS),
]


class Profile(SensorProtocol, Protocol):
    """What a tracker reads from a `SensorProfile` or a `TDOASensor`."""

    name: str | None
    group: str | None
    reports_every_scan: bool
    report_interval: datetime.timedelta | None

    @property
    def measurement_model(self) -> MeasurementModel | None: ...


#: The detections of each sensor that reported, by its index. A sensor may report that it has none.
Received = dict[int, list[Measurements]]


class Routed(NamedTuple):
    received: Received
    poses: dict[int, Pose]  # the latest of each Stone Soup sensor that has shown one


class _Origin(NamedTuple):
    """All that tells where a detection is from, if it names none of the sensors."""

    name: str | None
    model: MeasurementModel | None
    time: datetime.datetime
    is_track: bool  # of another tracker, so it may carry the name of one of that one's sensors


def route(sensors: Sequence[Profile], detections: Iterable[Detection], time: datetime.datetime,
          last_poses: Mapping[int, Pose]) -> Routed:
    """Sort one delivery of a scan by sensor. `SensorProfile` has the rule."""
    router = _Router(sensors, last_poses)
    if isinstance(detections, Silence) and not detections and detections.model is not None:
        return Routed({}, router.pose_of(detections.model, time))
    parts = detections.parts if type(detections) is Scan else None
    by_sensor: dict[int, list[Detection]] = {}
    if parts is not None:
        received = router.sort(parts, [part.sensor for part in parts], _origin_of_part)
    else:
        listed = [detection for detection in detections if _has_a_sensor(detection)]
        names = [detection.metadata.get('sensor') for detection in listed]
        by_sensor = router.sort(listed, names, partial(_origin_of_detection, time))
        received = {}
        for index, members in by_sensor.items():
            default_model = router.default_model(index, members)
            received[index] = collect(members, time, default_model, sensors[index].name)

    shown_poses = {}
    for index, sensor_parts in received.items():
        if poses.stock_sensor(sensors[index]) is None:
            continue
        if sensor_parts:
            shown_poses[index] = Pose(sensor_parts[-1].timestamp, sensor_parts[-1].model)
        else:
            for miss in by_sensor[index]:
                if miss.measurement_model is not None:
                    shown_poses[index] = Pose(time, miss.measurement_model)
    return Routed(received, shown_poses)


def _has_a_sensor(detection: Detection) -> bool:
    """False only for a miss that has neither a model nor the name of a sensor."""
    check_detection(detection)
    return (detection.measurement_model is not None or not isinstance(detection, MissedDetection)
            or detection.metadata.get('sensor') is not None)


def _origin_of_part(part: Measurements) -> _Origin:
    return _Origin(part.sensor, part.model, part.timestamp, part.are_tracks)


def _origin_of_detection(scan_time: datetime.datetime, detection: Detection) -> _Origin:
    stamp = detection.timestamp
    time = instant(stamp) if isinstance(stamp, datetime.datetime) else scan_time
    return _Origin(detection.metadata.get('sensor'), detection.measurement_model, time,
                   is_track(detection))


class _Router:
    """Finds sensors, which it knows by index. It lasts for one call, during which none moves."""

    def __init__(self, sensors: Sequence[Profile], last_poses: Mapping[int, Pose]) -> None:
        self.sensors, self.last_poses = sensors, last_poses
        self.by_name = {sensor.name: index for index, sensor in enumerate(sensors)
                        if sensor.name is not None}
        self._models: dict[int, MeasurementModel | None] = {}
        self._sensors_by_likeness: dict[Likeness, dict[Hashable, list[int]]] = {}

    def model(self, index: int) -> MeasurementModel | None:
        """Return a sensor's model. It is read only once, since a stock sensor builds it anew."""
        if index not in self._models:
            self._models[index] = self.sensors[index].measurement_model
        return self._models[index]

    def default_model(self, index: int, detections: list[Detection]) -> MeasurementModel | None:
        """Return the sensor's model, if any of the detections needs it."""
        if all(detection.measurement_model for detection in detections):
            return None
        return self.model(index)

    def pose_of(self, model: MeasurementModel, time: datetime.datetime) -> dict[int, Pose]:
        """Return a silent sensor's pose, by its index. The sensor need not be the tracker's."""
        origin = _Origin(None, model, time, is_track=False)
        try:
            index = self._find_sensors([origin])[origin]
        except ValueError:
            return {}
        return {index: Pose(time, model)} if self._can_move([index]) else {}

    def sort(self, items: Sequence[Item], names: Sequence[str | None],
             origin_of: Callable[[Item], _Origin]) -> dict[int, list[Item]]:
        """Sort detections or parts by sensor: by their `names`, or else by their origins."""
        by_sensor: dict[int, list[Item]] = {}
        unnamed = []
        for item, name in zip(items, names):
            if name is not None and name in self.by_name:
                by_sensor.setdefault(self.by_name[name], []).append(item)
            else:
                unnamed.append(item)
        if unnamed:
            origins = [origin_of(item) for item in unnamed]
            sensor_of = self._find_sensors(list(dict.fromkeys(origins)))
            for item, origin in zip(unnamed, origins):
                by_sensor.setdefault(sensor_of[origin], []).append(item)
        return by_sensor

    def _find_sensors(self, origins: list[_Origin]) -> dict[_Origin, int]:
        """Origins that fit only one sensor go first, since they leave fewer for the others."""
        sensor_of: dict[_Origin, int] = {}
        ambiguous: dict[tuple[datetime.datetime, tuple[int, ...]], list[_Origin]] = {}
        for origin in origins:
            candidates = self._candidates(origin)
            if len(candidates) == 1:
                sensor_of[origin] = candidates[0]
            else:
                ambiguous.setdefault((origin.time, tuple(candidates)), []).append(origin)
        for (time, like_sensors), competing in ambiguous.items():
            assigned = {index: pose.model for index, pose in self.last_poses.items()
                        if pose.time == time}
            assigned |= {index: origin.model for origin, index in sensor_of.items()
                         if origin.time == time}
            sensor_of |= self._share_out(competing, like_sensors, assigned)
        return sensor_of

    def _candidates(self, origin: _Origin) -> list[int]:
        """Return one sensor, or several Stone Soup sensors that only their poses tell apart."""
        all_are_named = len(self.by_name) == len(self.sensors)
        if origin.name is not None and all_are_named and not origin.is_track:
            raise ValueError(f'a detection names the sensor {origin.name!r}, which is not among '
                             f"the tracker's: {', '.join(map(str, self.by_name))}")
        matches = self._best_matches(origin.model)
        if len(matches) == 1:
            pose = self.last_poses.get(matches[0])
            if pose is None or pose.time != origin.time or poses.is_same(pose.model, origin.model):
                return matches
            # An earlier delivery of this scan has taken that sensor, and from another pose.
            like_sensors = self._sensors_like(origin.model, WITHOUT_POSE)
            return like_sensors if self._can_move(like_sensors) else matches
        if origin.model is None or not self._can_move(matches):
            raise _no_unique_sensor(origin.model, len(matches))
        in_pose = [index for index in matches if poses.is_same(self.model(index), origin.model)]
        return in_pose if len(in_pose) == 1 else matches

    def _can_move(self, indices: Sequence[int]) -> bool:
        return bool(indices) and all(poses.stock_sensor(self.sensors[index]) for index in indices)

    def _sensors_like(self, model: MeasurementModel | None, likeness: Likeness) -> list[int]:
        if likeness not in self._sensors_by_likeness:
            table: dict[Hashable, list[int]] = {}
            for index in range(len(self.sensors)):
                table.setdefault(likeness(self.model(index)), []).append(index)
            self._sensors_by_likeness[likeness] = table
        return self._sensors_by_likeness[likeness].get(likeness(model), [])

    def _best_matches(self, model: MeasurementModel | None) -> list[int]:
        """Return the sensor that some likeness singles out for this model.

        Failing that, return all of the closest likeness, and failing that, those without a model.
        """
        if model is None:
            return [0] if len(self.sensors) == 1 else []
        without_models = self._sensors_like(None, id)
        if len(without_models) == len(self.sensors):
            return without_models
        closest: list[int] = []
        for likeness in LIKENESSES:
            like_sensors = self._sensors_like(model, likeness)
            if len(like_sensors) == 1:
                return like_sensors
            if not closest:
                closest = like_sensors
        return closest or without_models

    def _share_out(self, origins: list[_Origin], like_sensors: Sequence[int],
                   assigned: Mapping[int, MeasurementModel | None]) -> dict[_Origin, int]:
        """Share origins of one time among like sensors, each of which has one pose at a time.

        `assigned` has a model for each sensor whose pose at that time is known already.
        """
        model_at = {fingerprint(origin.model, NOISE_FIELDS): origin.model for origin in origins}
        sensor_at = {fingerprint(assigned[index], NOISE_FIELDS): index
                     for index in like_sensors if index in assigned}
        new_poses = sorted(model_at.keys() - sensor_at.keys(), key=repr)
        if new_poses:
            free = [index for index in like_sensors if index not in assigned]
            nearest = self._nearest_sensors([model_at[pose] for pose in new_poses], free)
            if nearest is None:
                raise _no_unique_sensor(origins[0].model, len(like_sensors))
            sensor_at.update(zip(new_poses, nearest))
        return {origin: sensor_at[fingerprint(origin.model, NOISE_FIELDS)] for origin in origins}

    def _nearest_sensors(self, models: list[MeasurementModel],
                         free: list[int]) -> list[int] | None:
        """Choose a free sensor for each model, by where each last was. None if that fails."""
        shown_models = [pose.model for pose in self.last_poses.values()]
        # A sensor that detections show to be at its own pose would have been matched exactly.
        moved = [index for index in free
                 if not any(poses.is_same(self.model(index), model) for model in shown_models)]
        if len(moved) >= len(models):
            free = moved
        if len(free) < len(models):
            return None
        last_models = [self.last_poses[index].model if index in self.last_poses
                       else self.model(index) for index in free]
        if len({fingerprint(model) for model in last_models}) < len(free):  # one is listed twice
            return None
        _, columns = linear_sum_assignment(poses.squared_gaps(models, last_models))
        return [free[column] for column in columns]


def _no_unique_sensor(model: MeasurementModel | None, num_matches: int) -> ValueError:
    description = 'no measurement model' if model is None else f'a {type(model).__name__}'
    return ValueError(
        f"a detection with {description} matches {num_matches or 'none'} of the tracker's "
        "sensors: list its sensor once, or name the sensors and set the detection's "
        "metadata['sensor']")


def group_numbers(sensors: Sequence[Profile]) -> list[int]:
    """Return the number of each sensor's group. Groups are numbered as they first appear."""
    numbers: dict[str | None, int] = {}
    return [numbers.setdefault(sensor.group, len(numbers)) for sensor in sensors]


def processing_order(groups: Sequence[int], turn: int) -> list[int]:
    """Return the sensors' indices, group by group, starting one further on with each turn.

    The first sensors of a scan find nearly all new objects, so each has to be first at times.
    Within a group, the next sensor can refute clutter that another group's could not.
    """
    num_groups = max(groups) + 1
    sensors_by_group: list[list[int]] = [[] for _ in range(num_groups)]
    for index, group in enumerate(groups):
        sensors_by_group[group].append(index)
    order = []
    for members in _rotate(sensors_by_group, turn):
        order += _rotate(members, turn // num_groups)
    return order


def _rotate(items: list, steps: int) -> list:
    first = steps % len(items)
    return items[first:] + items[:first]
