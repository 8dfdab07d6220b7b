"""Detections as arrays. Stone Soup's objects are built only when somebody asks for them.

A *part* is the detections of one sensor that share a model and a time. A set's order differs
between processes, so parts, and the detections in each, are sorted by their content. Results then
depend on nothing else.
"""
import copy
import datetime
from collections.abc import Hashable, Iterable, Mapping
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
from .fingerprint import instance_fingerprint

LEARNT_CLUTTER = 'learnt_clutter_density'  # the key in a detection's metadata
UNUSABLE_CLASSES = (CompositeDetection, CategoricalDetection)

#: A detection, with the model and the time that it is used with.
Entry = tuple[Detection, MeasurementModel, datetime.datetime]
#: What the detections of one part share: their time, and the id of their model.
PartKey = tuple[datetime.datetime, int]


class Fix(NamedTuple):
    """The K places that one detection allows by itself, on the axes that its model measures."""

    places: Array  # (K, d)
    covars: Array  # (K, d, d)


@dataclass(slots=True, eq=False)
class Measurements:
    """One part: M detections of one sensor that share a model and a time, sorted by value."""

    sensor: str | None
    model: MeasurementModel
    timestamp: datetime.datetime
    values: Array  # (z, M)
    group: str | None = None
    clicks: Array | None = None  # (M): equal for delays that were read off one sound
    signatures: Array | None = None  # (M, pairs): every delay of the click that each is part of
    learnt_clutter: Array | None = None  # (M), used where it exceeds the sensor's own density
    detections: list[Detection] | None = None  # None until they are needed
    angles: Angles = ()  # the rows whose values came as angles
    source: int = 0  # tells apart upstream trackers that feed one sensor
    tag: str | None = None  # names the object that made them all
    fix: Fix | None = None  # for a part of one detection, if that alone locates an object

    @classmethod
    def of(cls, detections: list[Detection], model: MeasurementModel,
           timestamp: datetime.datetime, sensor: str | None) -> 'Measurements':
        columns = [detection.state_vector for detection in detections]
        shape = (model.ndim_meas, 1)
        for column in columns:
            if column.shape != shape:
                raise ValueError(f'a detection has {column.size} values, but its '
                                 f'{type(model).__name__} measures {model.ndim_meas}')
        typed_values = np.array(columns)[..., 0].T
        values = typed_values.astype(float)
        if not np.isfinite(values).all():
            raise ValueError(f'a detection at {timestamp} is not finite: '
                             f'{values[:, np.isfinite(values).all(axis=0).argmin()]}')
        learnt = np.array([detection.metadata.get(LEARNT_CLUTTER, 0.0)
                           for detection in detections])
        # The last key counts first: the rows in turn, the learnt clutter, and then the metadata.
        sort_keys = [learnt, *values[::-1]]
        if len(set(values[0].tolist())) < len(detections):
            descriptions = [_describe(detection.metadata) for detection in detections]
            sort_keys.insert(0, np.array(descriptions))
        order = np.lexsort(sort_keys)
        return cls(sensor, model, timestamp, np.ascontiguousarray(values[:, order]),
                   learnt_clutter=learnt[order] if learnt.any() else None,
                   detections=[detections[index] for index in order],
                   angles=_angles_in(typed_values))

    def subset(self, indices: list[int], model: MeasurementModel,
               timestamp: datetime.datetime) -> 'Measurements':
        """Return some detections as a part of their own. It keeps only the fields of `of`."""
        members = self.members()
        learnt = None if self.learnt_clutter is None else self.learnt_clutter[indices]
        return Measurements(
            self.sensor, model, timestamp, self.values.take(indices, 1), learnt_clutter=learnt,
            detections=[members[index] for index in indices], angles=self.angles)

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
        """Return one detection's metadata, without building the detection."""
        if self.detections is not None:
            return self.detections[index].metadata
        metadata: dict[str, object] = {'sensor': self.sensor}
        if self.learnt_clutter is not None:
            metadata[LEARNT_CLUTTER] = float(self.learnt_clutter[index])
        if self.tag is not None:
            metadata['tag'] = self.tag
        return metadata

    def members(self) -> list[Detection]:
        """Return the detections, which are built on the first call."""
        if self.detections is None:
            typed_values = angular.with_angle_types(self.values, self.angles)
            self.detections = [
                Detection(StateVector(value.copy()), self.timestamp, self.model,
                          self.metadata(index))
                for index, value in enumerate(typed_values.T)]
        return self.detections

    def is_current(self) -> bool:
        """Whether the arrays still say what the detections do. Stock feeders edit those."""
        if self.detections is None:
            return True
        learnt = np.zeros(self.count) if self.learnt_clutter is None else self.learnt_clutter
        return all(
            detection.measurement_model is self.model
            and detection.timestamp == self.timestamp
            and detection.metadata.get('sensor') == self.sensor
            and (self.tag is None or detection.metadata.get('tag') == self.tag)
            and detection.metadata.get(LEARNT_CLUTTER, 0) == density
            and np.asarray(detection.state_vector, dtype=float).ravel().tolist() == value
            for detection, value, density in zip(self.detections, self.values.T.tolist(), learnt))


def _angles_in(typed_values: Array) -> Angles:
    """Return the rows in which any detection has an angle."""
    if typed_values.dtype.kind != 'O':
        return ()
    angles: Angles = ()
    for row, values in enumerate(typed_values.tolist()):
        for value_type in sorted(set(map(type, values)), key=str):
            if issubclass(value_type, Angle):
                angles = angular.union(angles, ((row, value_type),))
    return angles


def _describe(metadata: Mapping[str, object]) -> str:
    """Return text to sort by. It leaves out objects, whose text may have their address in it."""
    return repr([(key, value) for key, value in metadata.items()
                 if isinstance(value, str | int | float)])


def is_track(detection: Detection) -> bool:
    """Whether it is as a `Tracks2GaussianDetectionFeeder` makes it."""
    return isinstance(detection, GaussianDetection) and 'track_id' in detection.metadata


def check_detection(detection: object) -> None:
    if type(detection) is Detection:  # the usual case, and quicker to test
        return
    if not isinstance(detection, Detection) or isinstance(detection, UNUSABLE_CLASSES):
        raise TypeError(f'a scan cannot hold a {type(detection).__name__}: give a Detection of '
                        'numbers, or pass tracks through a Tracks2GaussianDetectionFeeder')


def _default_for(detection: Detection, default: MeasurementModel | None) -> MeasurementModel:
    """Return the model for a detection that has none. A `GaussianDetection` brings its noise."""
    if default is None:
        raise ValueError('a detection has no measurement_model, and there is no default: '
                         'give one to the detection, or to the component or sensor')
    if not isinstance(detection, GaussianDetection):
        return default
    if 'noise_covar' not in type(default).properties:
        raise TypeError(f'a GaussianDetection has a covar, which a {type(default).__name__} has '
                        'no noise_covar to take: give the detection a model of its own')
    model = copy.copy(default)
    model.noise_covar = CovarianceMatrix(detection.covar)
    return model


def collect(detections: Iterable[Detection], timestamp: datetime.datetime,
            default_model: MeasurementModel | None, sensor: str | None = None,
            own_times: bool = True) -> list[Measurements]:
    """Sort one sensor's detections into parts, and leave out any `MissedDetection`.

    `timestamp` serves the detections that have no time, or all of them if not `own_times`.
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
    return _split_into_parts(entries, sensor)


def _split_into_parts(entries: list[Entry], sensor: str | None) -> list[Measurements]:
    """Make a part for each time and model. Models that are equal count as one."""
    instances = {id(model): model for _, model, _ in entries}
    contents: dict[int, Hashable] = dict.fromkeys(instances)
    if len(instances) > 1:
        contents = {model_id: instance_fingerprint(model) for model_id, model in instances.items()}
    model_by_content = {contents[model_id]: model for model_id, model in instances.items()}

    part_keys: dict[Detection, PartKey] = {}
    by_kind: dict[tuple[type, int], list[Detection]] = {}
    for detection, model, time in entries:
        part_keys[detection] = time, id(model_by_content[contents[id(model)]])
        by_kind.setdefault((type(model), model.ndim_meas), []).append(detection)

    parts = []
    for detections in by_kind.values():
        # It is quicker to read all of one kind into one array, and then to split that.
        time, model_id = part_keys[detections[0]]
        unsplit = Measurements.of(detections, instances[model_id], time, sensor)
        indices_by_part: dict[PartKey, list[int]] = {}
        for index, detection in enumerate(unsplit.members()):
            indices_by_part.setdefault(part_keys[detection], []).append(index)
        for (time, model_id), indices in indices_by_part.items():
            parts.append(unsplit.subset(indices, instances[model_id], time))

    sort_keys = {part: (part.timestamp, tuple(part.values.T.ravel().tolist())) for part in parts}
    if len(set(sort_keys.values())) < len(parts):  # so only their models tell some apart
        parts.sort(key=lambda part: repr(contents[id(part.model)]))
    return sorted(parts, key=sort_keys.__getitem__)


def _check_time(time: object, scan_time: datetime.datetime) -> None:
    if isinstance(time, datetime.datetime):
        if scan_time is None or (time.tzinfo is None) == (scan_time.tzinfo is None):
            return
    raise ValueError(f'a detection has the time {time!r}, which cannot be compared with its '
                     f"scan's, {scan_time!r}: use datetimes, all with a zone or all without")
