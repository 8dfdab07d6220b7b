"""Hand each detection to its sensor, and put the sensors in order."""
import datetime
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from stonesoup.types.detection import Detection

from .batch import fingerprint
from .scan import Report, Scan, reports_by_model

POSE = ('seed', 'translation_offset', 'rotation_offset', 'velocity')


def route(sensors: Sequence[Any], detections: Iterable[Detection],
          timestamp: datetime.datetime) -> dict[int, list[Report]]:
    """The reports of each sensor that has any, by its index. `SensorProfile` has the rule."""
    router = _Router(sensors)
    reports: dict[int, list[Report]] = {}
    if isinstance(detections, Scan):
        for report in detections.reports:
            reports.setdefault(router.find(report.sensor, report.model), []).append(report)
        return reports
    members: dict[int, list[Detection]] = {}
    for detection in detections:
        index = router.find(detection.metadata.get('sensor'), detection.measurement_model)
        members.setdefault(index, []).append(detection)
    return {index: reports_by_model(own, timestamp, router.model(index), sensors[index].name)
            for index, own in members.items()}


class _Router:
    """Lasts for one scan, during which no sensor moves."""

    def __init__(self, sensors: Sequence[Any]) -> None:
        self.sensors = sensors
        self.by_name = {sensor.name: index for index, sensor in enumerate(sensors)
                        if sensor.name is not None}
        self.models: dict[int, Any] = {}
        self.found: dict[int, int] = {}
        self.tables: dict[int, dict[Any, list[int]]] = {}

    def model(self, index: int) -> Any:
        if index not in self.models:
            self.models[index] = self.sensors[index].measurement_model
        return self.models[index]

    def find(self, name: Any, model: Any) -> int:
        if name in self.by_name:
            return self.by_name[name]
        if name is not None and len(self.by_name) == len(self.sensors):
            raise ValueError(f'a detection names the sensor {name!r}, which is not among the '
                             f"tracker's: {', '.join(map(str, self.by_name))}")
        if id(model) not in self.found:
            self.found[id(model)] = self._match(model)
        return self.found[id(model)]

    def _match(self, model: Any) -> int:
        if model is None and len(self.sensors) == 1:
            return 0
        keys: list[Callable[[Any], Any]] = [id, fingerprint, lambda one: fingerprint(one, POSE)]
        matches: list[int] = []
        for rank, key in enumerate(keys if model is not None else ()):
            if rank not in self.tables:
                self.tables[rank] = {}
                for index in range(len(self.sensors)):
                    self.tables[rank].setdefault(key(self.model(index)), []).append(index)
            matches = self.tables[rank].get(key(model), [])
            if matches:
                break
        if len(matches) == 1:
            return matches[0]
        what = 'no measurement model' if model is None else f'a {type(model).__name__}'
        raise ValueError(
            f"a detection with {what} matches {len(matches) or 'none'} of the tracker's sensors: "
            "list its sensor once, or name the sensors and set the detection's metadata['sensor']")


def group_numbers(sensors: Sequence[Any]) -> list[int]:
    numbers: dict[Any, int] = {}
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
