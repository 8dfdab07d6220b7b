"""Detections as arrays. Stone Soup objects are built only when somebody asks for them."""
import copy
import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.angle import Angle
from stonesoup.types.array import CovarianceMatrix, StateVector
from stonesoup.types.detection import (
    CategoricalDetection,
    CompositeDetection,
    Detection,
    GaussianDetection,
    MissedDetection,
)

from ..core.jit import Array
from ..models import LaggedTDOAModel
from ..support import angular, instants
from ..support.angular import Angles
from .fingerprint import whole_fingerprint

LEARNT = 'learnt_clutter_density'
UNUSABLE = (CompositeDetection, CategoricalDetection)

#: A detection, with the model and the time that it is used with.
Entry = tuple[Detection, MeasurementModel, datetime.datetime]


class Fix(NamedTuple):
    """The K places that one detection allows by itself, on the axes that its model measures."""

    places: Array  # (K, d)
    covars: Array  # (K, d, d)


@dataclass(slots=True, eq=False)
class Measurements:
    """Detections of one sensor that share a model and a time, sorted by value."""

    sensor: str | None
    model: MeasurementModel
    timestamp: datetime.datetime
    values: Array  # (z, M)
    group: str | None = None
    clicks: Array | None = None  # (M): equal for delays that were read off one sound
    signatures: Array | None = None  # (M, pairs): every delay of the click that each is part of
    learnt_clutter: Array | None = None  # (M), used where it exceeds the sensor's own density
    detections: list[Detection] | None = None  # None until they are needed
    angles: Angles = ()
    source: int = 0  # tells apart upstream trackers that feed one sensor
    tag: str | None = None  # names the object that made them all
    fix: Fix | None = None  # of its one detection, if that locates an object

    @classmethod
    def of(cls, detections: list[Detection], model: MeasurementModel,
           timestamp: datetime.datetime, sensor: str | None) -> 'Measurements':
        columns, shape = [one.state_vector for one in detections], (model.ndim_meas, 1)
        for column in columns:
            if column.shape != shape:
                raise ValueError(f'a detection has {column.size} values, but its '
                                 f'{type(model).__name__} measures {model.ndim_meas}')
        stacked = np.array(columns)[..., 0].T
        values = stacked.astype(float)
        if not np.isfinite(values).all():
            raise ValueError(f'a detection at {timestamp} is not finite: '
                             f'{values[:, np.isfinite(values).all(axis=0).argmin()]}')
        learnt = np.array([one.metadata.get(LEARNT, 0.0) for one in detections])
        keys = [learnt, *values[::-1]]  # a set's own order differs between processes
        if len(set(values[0].tolist())) < len(detections):
            keys.insert(0, np.array([_describe(one.metadata) for one in detections]))
        order = np.lexsort(keys)
        return cls(sensor, model, timestamp, np.ascontiguousarray(values[:, order]),
                   learnt_clutter=learnt[order] if learnt.any() else None,
                   detections=[detections[index] for index in order], angles=_angles_in(stacked))

    def subset(self, places: list[int], model: MeasurementModel,
               timestamp: datetime.datetime) -> 'Measurements':
        """Some of those that `of` has made, as a part with a model and a time of its own."""
        members = self.members()
        learnt = None if self.learnt_clutter is None else self.learnt_clutter[places]
        return Measurements(self.sensor, model, timestamp, self.values.take(places, 1),
                            learnt_clutter=learnt, detections=[members[place] for place in places],
                            angles=self.angles)

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @property
    def are_tracks(self) -> bool:
        return self.detections is not None and is_track(self.detections[0])

    @property
    def lag(self) -> float:
        """For a ping from a file of arrival times: when it was sent, in seconds from its scan."""
        return self.model.lag if type(self.model) is LaggedTDOAModel else 0.0

    def metadata(self, index: int) -> Mapping[str, object]:
        """That of one detection, without building it."""
        if self.detections is not None:
            return self.detections[index].metadata
        metadata: dict[str, object] = {'sensor': self.sensor}
        if self.learnt_clutter is not None:
            metadata[LEARNT] = float(self.learnt_clutter[index])
        if self.tag is not None:
            metadata['tag'] = self.tag
        return metadata

    def members(self) -> list[Detection]:
        if self.detections is None:
            self.detections = [
                Detection(StateVector(value.copy()), self.timestamp, self.model,
                          self.metadata(index))
                for index, value in enumerate(angular.typed(self.values, self.angles).T)]
        return self.detections

    def is_current(self) -> bool:
        """Whether the arrays still say what the detections do. Stock feeders edit those."""
        learnt = np.zeros(self.count) if self.learnt_clutter is None else self.learnt_clutter
        return self.detections is None or all(
            one.measurement_model is self.model and one.timestamp == self.timestamp
            and one.metadata.get('sensor') == self.sensor
            and (self.tag is None or one.metadata.get('tag') == self.tag)
            and one.metadata.get(LEARNT, 0) == density
            and np.asarray(one.state_vector, dtype=float).ravel().tolist() == value
            for one, value, density in zip(self.detections, self.values.T.tolist(), learnt))


def _angles_in(stacked: Array) -> Angles:
    angles: Angles = ()
    for row, values in enumerate(stacked.tolist() if stacked.dtype.kind == 'O' else ()):
        for kind in sorted(set(map(type, values)), key=str):
            angles = angular.union(angles, ((row, kind),) if issubclass(kind, Angle) else ())
    return angles


def _describe(metadata: Mapping[str, object]) -> str:
    return repr([item for item in metadata.items() if isinstance(item[1], str | int | float)])


def is_track(detection: Detection) -> bool:
    """Whether it is as a `Tracks2GaussianDetectionFeeder` makes it."""
    return isinstance(detection, GaussianDetection) and 'track_id' in detection.metadata


def check_detection(detection: object) -> None:
    if type(detection) is not Detection and (
            not isinstance(detection, Detection) or isinstance(detection, UNUSABLE)):
        raise TypeError(f'a scan cannot hold a {type(detection).__name__}: give a Detection of '
                        'numbers, or pass tracks through a Tracks2GaussianDetectionFeeder')


def _default_for(detection: Detection, default: MeasurementModel | None) -> MeasurementModel:
    """The model of a detection that has none of its own."""
    if default is None:
        raise ValueError('a detection has no measurement_model, and there is no default: '
                         'give one to the detection, or to the component or sensor')
    if not isinstance(detection, GaussianDetection):
        return default
    if 'noise_covar' not in type(default).properties:
        raise TypeError(f'a GaussianDetection has a covar, which a {type(default).__name__} has '
                        'no noise_covar to take: give the detection a model of its own')
    own = copy.copy(default)
    own.noise_covar = CovarianceMatrix(detection.covar)
    return own


def collect(detections: Iterable[Detection], timestamp: datetime.datetime,
            default_model: MeasurementModel | None, sensor: str | None = None,
            own_times: bool = True) -> list[Measurements]:
    """One sensor's detections by model and time, in an order that depends on their content alone.

    `timestamp` serves those without a time, or all if not `own_times`.
    """
    timestamp = instants.instant(timestamp)
    entries: list[Entry] = []
    for detection in detections:
        check_detection(detection)
        if isinstance(detection, MissedDetection):
            continue
        time = timestamp
        if own_times and detection.timestamp and detection.timestamp is not timestamp:
            _check_time(detection.timestamp, timestamp)
            time = instants.instant(detection.timestamp)
        model = detection.measurement_model or _default_for(detection, default_model)
        entries.append((detection, model, time))
    if len({(id(model), time) for _, model, time in entries}) == 1:
        _, model, time = entries[0]
        return [Measurements.of([detection for detection, _, _ in entries], model, time, sensor)]
    return _parts(entries, sensor)


def _parts(entries: list[Entry], sensor: str | None) -> list[Measurements]:
    """Models that are equal count as one. Those of one kind are read into one array, for speed."""
    instances = {id(model): model for _, model, _ in entries}
    contents = {key: whole_fingerprint(model) if len(instances) > 1 else None
                for key, model in instances.items()}
    by_content = {contents[key]: model for key, model in instances.items()}
    models = {key: by_content[content] for key, content in contents.items()}
    by_kind: dict[tuple[type, int], list[Detection]] = {}
    owners: dict[Detection, tuple[datetime.datetime, int]] = {}
    for detection, model, time in entries:
        by_kind.setdefault((type(model), model.ndim_meas), []).append(detection)
        owners[detection] = time, id(models[id(model)])
    parts = []
    for members in by_kind.values():
        time, key = owners[members[0]]
        whole = Measurements.of(members, models[key], time, sensor)
        places: dict[tuple[datetime.datetime, int], list[int]] = {}
        for place, detection in enumerate(whole.members()):
            places.setdefault(owners[detection], []).append(place)
        for (time, key), chosen in places.items():
            parts.append(whole.subset(chosen, models[key], time))
    keys = {part: (part.timestamp, tuple(part.values.T.ravel().tolist())) for part in parts}
    if len(set(keys.values())) < len(parts):  # so only their models tell some apart
        parts.sort(key=lambda part: repr(contents[id(part.model)]))
    return sorted(parts, key=keys.__getitem__)


def _check_time(time: object, scan_time: datetime.datetime) -> None:
    if not isinstance(time, datetime.datetime) or scan_time is not None and (
            (time.tzinfo is None) != (scan_time.tzinfo is None)):
        raise ValueError(f'a detection has the time {time!r}, which cannot be compared with its '
                         f"scan's, {scan_time!r}: use datetimes, all with a zone or all without")
