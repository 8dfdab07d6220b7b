"""The sets of detections that this package's readers and feeders yield."""
import datetime
from collections.abc import Callable, Iterable, Iterator, MutableSet, Sequence

from ordered_set import OrderedSet
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection

from ..support.versions import VERSION, Plain, check_version
from .measurements import Measurements, check_detection, collect

STORED_FIELDS = ('sensor', 'model', 'timestamp', 'values', 'group', 'clicks', 'signatures',
                 'learnt_clutter', 'detections', 'angles', 'source', 'tag')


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
        if self._members is None or (self._members == set(self._original())
                                     and all(part.is_current() for part in self._parts)):
            return self._parts
        return None

    def _original(self) -> list[Detection]:
        return [detection for part in self._parts for detection in part.members()]

    def _opened(self) -> set[Detection]:
        if self._members is None:
            self._members = set(self._original())
        return self._members

    def __iter__(self) -> Iterator[Detection]:
        members, original = self._opened(), self._original()
        return iter([one for one in original if one in members] + [*members.difference(original)])

    def __len__(self) -> int:
        if self._members is None:
            return sum(part.count for part in self._parts)
        return len(self._members)

    def __contains__(self, item: object) -> bool:
        return item in self._opened()

    def __repr__(self) -> str:
        return repr(self._opened())

    def add(self, value: Detection) -> None:
        self._opened().add(value)

    def discard(self, value: Detection) -> None:
        self._opened().discard(value)

    def clear(self) -> None:
        self._opened().clear()

    @classmethod
    def _from_iterable(cls, items: Iterable[Detection]) -> set[Detection]:
        return set(items)

    def __getattr__(self, name: str) -> Callable[..., object]:
        if name.startswith('_') or not hasattr(set, name):
            raise AttributeError(name)
        return getattr(self._opened(), name)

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
    """The form in which a pickle holds them. See `stonesoup_pfl.saved`."""
    return {'version': VERSION,
            'parts': [{name: getattr(part, name) for name in STORED_FIELDS} for part in parts]}


def load_parts(form: Plain) -> list[Measurements]:
    return [Measurements(**part) for part in check_version(form)['parts']]


def load(form: Plain) -> Scan:
    return Scan(load_parts(form))


load.__module__ = 'stonesoup_pfl.saved.scans'  # where pickles find it, so that this file may move


class Silence(OrderedSet):
    """An empty set, as stock trackers need it. Ours can also read from where the sensor looked."""

    model: MeasurementModel | None = None


def parts_of(detections: Iterable[Detection], timestamp: datetime.datetime,
             own_times: bool = True) -> Sequence[Measurements]:
    """Any detections that have models, as arrays, in order of `metadata['sensor']`."""
    parts = detections.parts if type(detections) is Scan else None
    if parts is not None and (own_times or all(part.timestamp == timestamp for part in parts)):
        return parts
    named: dict[str | None, list[Detection]] = {}
    for detection in detections:
        check_detection(detection)
        named.setdefault(detection.metadata.get('sensor'), []).append(detection)
    return [part for name in sorted(named, key=str)
            for part in collect(named[name], timestamp, None, name, own_times)]
