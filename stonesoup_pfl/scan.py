"""Detections as arrays. Stone Soup objects are built only when somebody asks for them."""
import datetime
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

from .batch import BatchModel, batch_model
from .core.jit import Array

MISS_FLOOR = 1e-30  # a certain detection that fails to come must not divide zero by zero
CLUTTER_FLOOR = 1e-12  # of the noise's peak density: stands in for no clutter at all


@dataclass(slots=True)
class Report:
    """Detections of one sensor and scan that share a model, sorted by value."""

    sensor: str | None
    model: Any
    timestamp: datetime.datetime
    values: Array  # (z, M)
    group: str | None = None
    times: Array | None = None  # (M): when each was made, in any unit
    signatures: Array | None = None  # (M, pairs): every delay of the click that each is part of
    learnt_clutter: Array | None = None  # (M), used where it exceeds the sensor's own density
    detections: list[Detection] | None = None

    @classmethod
    def of(cls, detections: Iterable[Detection], model: Any, timestamp: datetime.datetime,
           sensor: str | None = None) -> 'Report':
        members = list(detections)
        columns = [detection.state_vector for detection in members]
        for column in columns:
            if column.shape != (model.ndim_meas, 1):
                raise ValueError(f'a detection has {len(column)} values, but its '
                                 f'{type(model).__name__} measures {model.ndim_meas}')
        values = np.array(columns, dtype=float)[..., 0].T
        if not np.isfinite(values).all():
            raise ValueError(f'a detection at {timestamp} is not finite: '
                             f'{values[:, np.isfinite(values).all(axis=0).argmin()]}')
        learnt = np.array([one.metadata.get('learnt_clutter_density', 0.0) for one in members])
        order = np.lexsort((learnt, *values[::-1]))  # a set's own order differs between processes
        return cls(sensor, model, timestamp, np.ascontiguousarray(values[:, order]),
                   learnt_clutter=learnt[order] if learnt.any() else None,
                   detections=[members[index] for index in order])

    def members(self) -> list[Detection]:
        if self.detections is None:
            self.detections = [
                Detection(StateVector(value.copy()), self.timestamp, self.model,
                          {'sensor': self.sensor}) for value in self.values.T]
            if self.learnt_clutter is not None:
                for detection, learnt in zip(self.detections, self.learnt_clutter.tolist()):
                    detection.metadata['learnt_clutter_density'] = learnt
        return self.detections


class Scan(Set):
    """A set of detections that is held as reports."""

    def __init__(self, reports: Sequence[Report] = ()) -> None:
        self.reports = reports

    def __iter__(self) -> Iterator[Detection]:
        return (detection for report in self.reports for detection in report.members())

    def __len__(self) -> int:
        return sum(report.values.shape[1] for report in self.reports)

    def __contains__(self, item: object) -> bool:
        return any(item is detection for detection in self)

    @classmethod
    def _from_iterable(cls, items: Iterable[Any]) -> set:
        return set(items)

    def __getattr__(self, name: str) -> Any:
        if name in ('copy', 'difference', 'intersection', 'issubset', 'issuperset', 'union'):
            return getattr(set(self), name)
        raise AttributeError(name)


def as_scan(detections: Iterable[Detection], timestamp: datetime.datetime) -> Scan:
    """Any detections that have models, grouped by `metadata['sensor']` and by model."""
    if isinstance(detections, Scan):
        return detections
    named: dict[Any, list[Detection]] = {}
    for detection in detections:
        named.setdefault(detection.metadata.get('sensor'), []).append(detection)
    return Scan([report for name in sorted(named, key=str)
                 for report in reports_by_model(named[name], timestamp, None, name)])


def reports_by_model(detections: Iterable[Detection], timestamp: datetime.datetime,
                     default_model: Any, sensor: str | None = None) -> list[Report]:
    """Group detections by their model, in an order that depends on their values alone."""
    groups: dict[BatchModel, list[Detection]] = {}
    seen: dict[int, BatchModel] = {}
    for detection in detections:
        model = detection.measurement_model or default_model
        if model is None:
            raise ValueError('a detection has no measurement_model, and there is no default: '
                             'give one to the detection, or to the component or sensor')
        if id(model) not in seen:
            seen[id(model)] = batch_model(model)
        groups.setdefault(seen[id(model)], []).append(detection)
    reports = [Report.of(members, members[0].measurement_model or default_model, timestamp, sensor)
               for members in groups.values()]
    return sorted(reports, key=lambda report: report.values.T.tolist())


class Look:
    """One sensor's part in a scan: its report, if it has one, and how far to trust that.

    A look that is not `exclusive` is one of several by the sensor in this scan. It says nothing
    of objects that it does not detect; a last, silent look counts their miss once.
    """

    def __init__(self, report: Report | None, prob_detect: Any, clutter_spatial_density: Any = 0,
                 group: int = 0, exclusive: bool = True) -> None:
        self.report, self.prob_detect = report, prob_detect
        self.group, self.exclusive = group, exclusive
        self.count = 0 if report is None else report.values.shape[1]
        self.log_clutter = np.empty(0)
        if report is not None:
            self.model, self.values = batch_model(report.model), report.values
            self.log_clutter = self._log_clutter(report, clutter_spatial_density)

    def _log_clutter(self, report: Report, density: Any) -> Array:
        if callable(density):
            density = np.array([float(density(detection)) for detection in report.members()])
            if not (np.isfinite(density) & (density >= 0)).all():
                raise ValueError(f'clutter_spatial_density must give numbers, 0 or more, '
                                 f'not {density.tolist()}')
        elif density is None:
            raise ValueError('clutter_spatial_density is not set: give the false alarms in a '
                             'scan for each unit of measurement space')
        total = np.full(self.count, density, dtype=float)
        if report.learnt_clutter is not None:
            total = np.maximum(total, report.learnt_clutter)
        if np.count_nonzero(total) == self.count:
            return np.log(total)
        floor = np.log(CLUTTER_FLOOR) * len(self.values) + self.model.log_scale
        return np.log(total, out=np.full(self.count, floor), where=total > 0)

    def chances(self, means: Array, audibility: Array) -> tuple[Any, Any, Any]:
        """For states (K, n): the weight of a detection, that of a miss, and audibility after one.

        Each is a number where it is the same for all. `audibility` is (K, G), or (1, G).
        """
        detect = self._evaluate(means) if callable(self.prob_detect) else float(self.prob_detect)
        audible = audibility[:, self.group] if audibility.shape[1] else 1.0
        lost = 1 - detect + MISS_FLOOR
        if not self.exclusive:
            return audible * detect / lost, 1.0, audible
        miss = 1 - audible + audible * lost
        return audible * detect, miss, audible * lost / miss

    def _evaluate(self, means: Array) -> Array:
        try:
            chances = np.ravel(np.array(
                self.prob_detect(State(means.T.copy().view(StateVectors))), dtype=float))
        except (ValueError, TypeError, IndexError):
            chances = np.empty(0)
        if len(chances) != len(means):  # it was written for one state at a time
            chances = np.array([np.array(self.prob_detect(State(mean.copy())), dtype=float).item()
                                for mean in means])
        if not ((chances >= 0) & (chances <= 1)).all():
            raise ValueError('prob_detect must give numbers from 0 to 1, not '
                             f'{chances[~((chances >= 0) & (chances <= 1))][0]}')
        return chances
