"""Hand each detection to its sensor, and put the sensors in order."""
import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from scipy.optimize import linear_sum_assignment
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection, MissedDetection

from ..support.instants import instant
from . import poses
from .fingerprint import NOISE, POSE, TURN, fingerprint
from .measurements import Measurements, check_detection, collect, is_track
from .poses import Pose
from .report import SensorProtocol
from .scan import Scan, Silence

Item = TypeVar('Item', Detection, Measurements)
WITHOUT_POSE = partial(fingerprint, ignore=POSE)

#: Ways in which a detection's model may resemble its sensor's, the closest first.
LIKENESSES: list[Callable[[object], Hashable]] = [
    id, fingerprint, WITHOUT_POSE, *(partial(fingerprint, ignore=ignored) for ignored in (
        TURN, NOISE, TURN + NOISE, POSE + NOISE))]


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
    """Sort a scan, or a part of one, by sensor. `SensorProfile` has the rule."""
    router = _Router(sensors, last_poses)
    if isinstance(detections, Silence) and not detections and detections.model is not None:
        return Routed({}, router.pose_of(detections.model, time))
    parts = detections.parts if type(detections) is Scan else None
    members: dict[int, list[Detection]] = {}
    if parts is not None:
        received = router.sort(parts, [part.sensor for part in parts], _origin_of_part)
    else:
        listed = list(filter(_says_something, detections))
        members = router.sort(listed, [one.metadata.get('sensor') for one in listed],
                              partial(_origin_of_detection, time))
        received = {index: collect(own, time, router.default_for(index, own), sensors[index].name)
                    for index, own in members.items()}
    shown = {}
    for index, reported in received.items():
        if poses.stock_sensor(sensors[index]) is None:
            continue
        if reported:
            shown[index] = Pose(reported[-1].timestamp, reported[-1].model)
        for miss in members[index] if not reported else ():
            if miss.measurement_model is not None:
                shown[index] = Pose(time, miss.measurement_model)
    return Routed(received, shown)


def _says_something(detection: Detection) -> bool:
    """All do, but for a miss that belongs to no sensor."""
    check_detection(detection)
    return (detection.measurement_model is not None or not isinstance(detection, MissedDetection)
            or detection.metadata.get('sensor') is not None)


def _origin_of_part(part: Measurements) -> _Origin:
    return _Origin(part.sensor, part.model, part.timestamp, part.are_tracks)


def _origin_of_detection(scan_time: datetime.datetime, detection: Detection) -> _Origin:
    stamp = detection.timestamp
    return _Origin(detection.metadata.get('sensor'), detection.measurement_model,
                   instant(stamp) if isinstance(stamp, datetime.datetime) else scan_time,
                   is_track(detection))


class _Router:
    """Lasts for one part of a scan, during which no sensor moves."""

    def __init__(self, sensors: Sequence[Profile], last_poses: Mapping[int, Pose]) -> None:
        self.sensors, self.last_poses = sensors, last_poses
        self.by_name = {sensor.name: index for index, sensor in enumerate(sensors)
                        if sensor.name is not None}
        self.models: dict[int, MeasurementModel | None] = {}
        self.tables: dict[Callable, dict[Hashable, list[int]]] = {}

    def model(self, index: int) -> MeasurementModel | None:
        if index not in self.models:
            self.models[index] = self.sensors[index].measurement_model
        return self.models[index]

    def default_for(self, index: int, detections: list[Detection]) -> MeasurementModel | None:
        return None if all(one.measurement_model for one in detections) else self.model(index)

    def pose_of(self, model: MeasurementModel, time: datetime.datetime) -> dict[int, Pose]:
        """For a sensor that detected nothing, and so need not be among the tracker's."""
        origin = _Origin(None, model, time, False)
        try:
            index = self._find([origin])[origin]
        except ValueError:
            return {}
        return {index: Pose(time, model)} if self._can_move([index]) else {}

    def sort(self, items: Sequence[Item], names: Sequence[str | None],
             origin_of: Callable[[Item], _Origin]) -> dict[int, list[Item]]:
        by_sensor: dict[int, list[Item]] = {}
        unnamed = []
        for item, name in zip(items, names):
            if name is not None and name in self.by_name:
                by_sensor.setdefault(self.by_name[name], []).append(item)
            else:
                unnamed.append(item)
        if unnamed:
            origins = list(map(origin_of, unnamed))
            found = self._find(list(dict.fromkeys(origins)))
            for item, origin in zip(unnamed, origins):
                by_sensor.setdefault(found[origin], []).append(item)
        return by_sensor

    def _find(self, origins: list[_Origin]) -> dict[_Origin, int]:
        """Those that fit one sensor come first, since they leave fewer for the others."""
        found: dict[_Origin, int] = {}
        doubtful: dict[tuple[datetime.datetime, tuple[int, ...]], list[_Origin]] = {}
        for origin in origins:
            candidates = self._candidates(origin)
            if len(candidates) == 1:
                found[origin] = candidates[0]
            else:
                doubtful.setdefault((origin.time, tuple(candidates)), []).append(origin)
        for (time, alike), sharing in doubtful.items():
            taken = {index: pose.model for index, pose in self.last_poses.items()
                     if pose.time == time}
            taken |= {index: origin.model for origin, index in found.items()
                      if origin.time == time}
            found |= self._share_out(sharing, alike, taken)
        return found

    def _candidates(self, origin: _Origin) -> list[int]:
        """One sensor, or several Stone Soup sensors that only their poses tell apart."""
        if origin.name is not None and len(self.by_name) == len(self.sensors) and (
                not origin.is_track):
            raise ValueError(f'a detection names the sensor {origin.name!r}, which is not among '
                             f"the tracker's: {', '.join(map(str, self.by_name))}")
        matches = self._matches(origin.model)
        if len(matches) == 1:
            pose = self.last_poses.get(matches[0])
            if pose is None or pose.time != origin.time or poses.is_same(pose.model, origin.model):
                return matches
            # An earlier part of this scan has taken that sensor, and from another pose.
            alike = self._alike(WITHOUT_POSE, origin.model)
            return alike if self._can_move(alike) else matches
        if origin.model is None or not self._can_move(matches):
            raise _no_one_sensor(origin.model, len(matches))
        there = [index for index in matches if poses.is_same(self.model(index), origin.model)]
        return there if len(there) == 1 else matches

    def _can_move(self, indices: Sequence[int]) -> bool:
        return bool(indices) and all(poses.stock_sensor(self.sensors[index]) for index in indices)

    def _alike(self, likeness: Callable[[object], Hashable], model: object) -> list[int]:
        if likeness not in self.tables:
            self.tables[likeness] = {}
            for index in range(len(self.sensors)):
                self.tables[likeness].setdefault(likeness(self.model(index)), []).append(index)
        return self.tables[likeness].get(likeness(model), [])

    def _matches(self, model: MeasurementModel | None) -> list[int]:
        if model is None:
            return [0] if len(self.sensors) == 1 else []
        without_models = self._alike(id, None)
        if len(without_models) == len(self.sensors):
            return without_models
        matches: list[int] = []
        for likeness in LIKENESSES:
            alike = self._alike(likeness, model)
            if len(alike) == 1:
                return alike
            matches = matches or alike
        return matches or without_models

    def _share_out(self, origins: list[_Origin], alike: Sequence[int],
                   taken: Mapping[int, MeasurementModel | None]) -> dict[_Origin, int]:
        """Origins of one time, among like sensors. Each sensor has one pose at a time."""
        models = {fingerprint(origin.model, NOISE): origin.model for origin in origins}
        indices = {fingerprint(taken[index], NOISE): index for index in alike if index in taken}
        wanting = sorted(models.keys() - indices.keys(), key=repr)
        if wanting:
            free = [index for index in alike if index not in taken]
            nearest = self._nearest([models[key] for key in wanting], free)
            if nearest is None:
                raise _no_one_sensor(origins[0].model, len(alike))
            indices |= zip(wanting, nearest)
        return {origin: indices[fingerprint(origin.model, NOISE)] for origin in origins}

    def _nearest(self, models: list[MeasurementModel], free: list[int]) -> list[int] | None:
        """A sensor for each model, by where each was last known to be. None if that fails."""
        shown = [pose.model for pose in self.last_poses.values()]
        # A sensor that detections show to be at its own pose would have been matched exactly.
        moved = [index for index in free
                 if not any(poses.is_same(self.model(index), model) for model in shown)]
        if len(moved) >= len(models):
            free = moved
        if len(free) < len(models):
            return None
        known = [self.last_poses[index].model if index in self.last_poses else self.model(index)
                 for index in free]
        if len({fingerprint(model) for model in known}) < len(free):  # one is listed twice
            return None
        _, columns = linear_sum_assignment(poses.squared_gaps(models, known))
        return [free[column] for column in columns]


def _no_one_sensor(model: MeasurementModel | None, count: int) -> ValueError:
    what = 'no measurement model' if model is None else f'a {type(model).__name__}'
    return ValueError(
        f"a detection with {what} matches {count or 'none'} of the tracker's sensors: "
        "list its sensor once, or name the sensors and set the detection's metadata['sensor']")


def group_numbers(sensors: Sequence[Profile]) -> list[int]:
    numbers: dict[str | None, int] = {}
    return [numbers.setdefault(sensor.group, len(numbers)) for sensor in sensors]


def processing_order(groups: Sequence[int], turn: int) -> list[int]:
    """Sensor indices, group by group, starting one further on with each turn.

    The first sensors of a scan find nearly all new objects, so each has to be first at times.
    Within a group, the next sensor can refute clutter that another group's could not.
    """
    members: list[list[int]] = [[] for _ in range(max(groups) + 1)]
    for index, group in enumerate(groups):
        members[group].append(index)

    def rotated(items: list, steps: int) -> list:
        return items[steps % len(items):] + items[:steps % len(items)]

    return [index for own in rotated(members, turn)
            for index in rotated(own, turn // len(members))]
