"""Hand each detection to its sensor, and put the sensors in order."""
import datetime
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Protocol

from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection, MissedDetection

from .fingerprint import NOISE, POSE, TURN, fingerprint
from .measurements import Measurements, check_detection, collect, is_track
from .report import Sensing
from .scan import Scan

#: Ways in which a detection's model may resemble its sensor's, the closest first.
LIKENESSES: list[Callable[[object], Hashable]] = [
    id, fingerprint, *(partial(fingerprint, ignore=ignored) for ignored in (
        POSE, TURN, NOISE, TURN + NOISE, POSE + NOISE))]


class Profile(Sensing, Protocol):
    """What a tracker reads from a `SensorProfile` or a `TDOASensor`."""

    name: str | None
    group: str | None
    reports_every_scan: bool
    report_interval: datetime.timedelta | None

    @property
    def measurement_model(self) -> MeasurementModel | None: ...


#: The detections of each sensor that reported, by its index. A sensor may report that it has none.
Received = dict[int, list[Measurements]]


def route(sensors: Sequence[Profile], detections: Iterable[Detection],
          timestamp: datetime.datetime) -> Received:
    """Sort a scan by sensor. `SensorProfile` has the rule."""
    router = _Router(sensors)
    parts = detections.parts if type(detections) is Scan else None
    if parts is not None:
        received: Received = {}
        for part in parts:
            index = router.find(part.sensor, part.model, part.are_tracks)
            received.setdefault(index, []).append(part)
        return received
    members: dict[int, list[Detection]] = {}
    for one in detections:
        check_detection(one)
        name, model = one.metadata.get('sensor'), one.measurement_model
        if name in router.by_name:
            members.setdefault(router.by_name[name], []).append(one)
        elif name is not None or model is not None or not isinstance(one, MissedDetection):
            members.setdefault(router.find(name, model, is_track(one)), []).append(one)
    return {index: collect(own, timestamp, router.default_for(index, own), sensors[index].name)
            for index, own in members.items()}


class _Router:
    """Lasts for one scan, during which no sensor moves."""

    def __init__(self, sensors: Sequence[Profile]) -> None:
        self.sensors = sensors
        self.by_name = {sensor.name: index for index, sensor in enumerate(sensors)
                        if sensor.name is not None}
        self.models: dict[int, MeasurementModel | None] = {}
        self.found: dict[int, int] = {}
        self.tables: dict[Callable, dict[Hashable, list[int]]] = {}

    def model(self, index: int) -> MeasurementModel | None:
        if index not in self.models:
            self.models[index] = self.sensors[index].measurement_model
        return self.models[index]

    def default_for(self, index: int, detections: list[Detection]) -> MeasurementModel | None:
        return None if all(one.measurement_model for one in detections) else self.model(index)

    def find(self, name: str | None, model: MeasurementModel | None, upstream: bool) -> int:
        """An `upstream` tracker's track may still carry the name of one of that one's sensors."""
        if name is not None and name in self.by_name:
            return self.by_name[name]
        if name is not None and len(self.by_name) == len(self.sensors) and not upstream:
            raise ValueError(f'a detection names the sensor {name!r}, which is not among the '
                             f"tracker's: {', '.join(map(str, self.by_name))}")
        if id(model) not in self.found:
            self.found[id(model)] = self._match(model)
        return self.found[id(model)]

    def _alike(self, likeness: Callable[[object], Hashable], model: object) -> list[int]:
        if likeness not in self.tables:
            self.tables[likeness] = {}
            for index in range(len(self.sensors)):
                self.tables[likeness].setdefault(likeness(self.model(index)), []).append(index)
        return self.tables[likeness].get(likeness(model), [])

    def _match(self, model: MeasurementModel | None) -> int:
        if model is None and len(self.sensors) == 1:
            return 0
        matches: list[int] = []
        for likeness in LIKENESSES if model is not None else ():
            alike = self._alike(likeness, model)
            if len(alike) == 1:
                return alike[0]
            matches = matches or alike
        if model is not None and not matches:
            matches = self._alike(id, None)  # the sensors that have no model of their own
        if len(matches) == 1:
            return matches[0]
        what = 'no measurement model' if model is None else f'a {type(model).__name__}'
        raise ValueError(
            f"a detection with {what} matches {len(matches) or 'none'} of the tracker's sensors: "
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
