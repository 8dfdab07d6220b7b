"""The sets of detections that this package's readers and feeders yield."""
import datetime
from collections.abc import Callable, Iterable, Iterator, MutableSet, Sequence

from ordered_set import OrderedSet
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection

from ..support.versions import VERSION, Plain, check_version
from .measurements import Measurements, check_detection, collect


class Scan(MutableSet):
    """Passes for a `set`, but is held as arrays until somebody looks into it.

    From then on its detections are what counts: they may be edited, added or removed.
    """

    def __init__(self, parts: Sequence[Measurements] = ()) -> None:
        self._parts = parts
        self._members: set[Detection] | None = None

    @property
    def parts(self) -> Sequence[Measurements] | None:
        """The arrays, or None if they no longer say what the scan holds."""
        if self._members is None:
            return self._parts
        has_same_members = self._members == set(self._detections_of_parts())
        if has_same_members and all(part.is_current() for part in self._parts):
            return self._parts
        return None

    def _detections_of_parts(self) -> list[Detection]:
        return [detection for part in self._parts for detection in part.members()]

    def _as_set(self) -> set[Detection]:
        if self._members is None:
            self._members = set(self._detections_of_parts())
        return self._members

    def __iter__(self) -> Iterator[Detection]:
        """Go in the order of the parts, and then through any that have been added."""
        members = self._as_set()
        original = self._detections_of_parts()
        remaining = [detection for detection in original if detection in members]
        return iter(remaining + list(members.difference(original)))

    def __len__(self) -> int:
        if self._members is None:
            return sum(part.count for part in self._parts)
        return len(self._members)

    def __contains__(self, item: object) -> bool:
        return item in self._as_set()

    def __repr__(self) -> str:
        return repr(self._as_set())

    def add(self, value: Detection) -> None:
        self._as_set().add(value)

    def discard(self, value: Detection) -> None:
        self._as_set().discard(value)

    def clear(self) -> None:
        self._as_set().clear()

    @classmethod
    def _from_iterable(cls, items: Iterable[Detection]) -> set[Detection]:
        return set(items)

    def __getattr__(self, name: str) -> Callable[..., object]:
        """Lend it the methods of `set` that `MutableSet` lacks, such as `update`."""
        if name.startswith('_') or not hasattr(set, name):
            raise AttributeError(name)
        return getattr(self._as_set(), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Stock plotters ask `isinstance(scan, set)`. A true subclass could not be lazy, since
        # Python's own set operations would read its empty storage.
        return set

    def __reduce_ex__(self, protocol: object) -> tuple:
        parts = self.parts
        if parts is None:
            return set, (list(self),)
        return load, (save_parts(parts),)


def save_parts(parts: Sequence[Measurements]) -> Plain:
    """Return the form in which a pickle holds them. See `stonesoup_pfl.saved`."""
    return {'version': VERSION, 'parts': [_save_part(part) for part in parts]}


def load_parts(form: Plain) -> list[Measurements]:
    return [load_part(part_form) for part_form in check_version(form)['parts']]


def _save_part(part: Measurements) -> Plain:
    return {'sensor': part.sensor, 'model': part.model, 'timestamp': part.timestamp,
            'values': part.values, 'group': part.group, 'clicks': part.clicks,
            'signatures': part.signatures, 'learnt_clutter': part.learnt_clutter,
            'detections': part.detections, 'angles': part.angles, 'source': part.source,
            'tag': part.tag}


def load_part(form: Plain) -> Measurements:
    """Build a part from its stored form, which in version 1 had no angles, source or tag."""
    return Measurements(
        sensor=form['sensor'], model=form['model'], timestamp=form['timestamp'],
        values=form['values'], group=form['group'], clicks=form['clicks'],
        signatures=form['signatures'], learnt_clutter=form['learnt_clutter'],
        detections=form['detections'], angles=form.get('angles', ()), source=form.get('source', 0),
        tag=form.get('tag'))


def load(form: Plain) -> Scan:
    return Scan(load_parts(form))


load.__module__ = 'stonesoup_pfl.saved.scans'  # where pickles find it, so that this file may move


class Silence(OrderedSet):
    """The scan of a sensor that detected nothing.

    To a stock tracker it is an empty set. Ours also read the sensor's pose from its `model`.
    """

    model: MeasurementModel | None = None


def parts_of(detections: Iterable[Detection], timestamp: datetime.datetime,
             own_times: bool = True) -> Sequence[Measurements]:
    """Return detections that all have models as parts, in order of `metadata['sensor']`."""
    parts = detections.parts if type(detections) is Scan else None
    if parts is not None and (own_times or all(part.timestamp == timestamp for part in parts)):
        return parts
    by_sensor: dict[str | None, list[Detection]] = {}
    for detection in detections:
        check_detection(detection)
        by_sensor.setdefault(detection.metadata.get('sensor'), []).append(detection)
    return [part for name in sorted(by_sensor, key=str)
            for part in collect(by_sensor[name], timestamp, None, name, own_times)]
