"""Tracking of emitters that say who they are."""
import datetime
from collections.abc import Iterable, Iterator, Sequence

from stonesoup.reader.base import DetectionReader
from stonesoup.tracker.base import Tracker
from stonesoup.types.detection import Detection
from stonesoup.types.track import Track

from . import _checks
from ._property import Property
from .batch.measurements import Measurements
from .batch.scan import Scan
from .sensor import SensorProfile, TDOASensor
from .tracker import MultisensorTracker


class TagTracker(Tracker):
    """Gives one track to each value of the detections' ``metadata['tag']``.

    Each tag has a tracker of its own, since some of its detections may yet be false. In each scan,
    its track gets the state of that tracker's likeliest declared object. So a tag that is lost and
    found again has a gap in its track, and not a new one.
    """

    tracker: MultisensorTracker = Property(doc='Is copied for each tag, without its detector.')
    detector: DetectionReader | None = Property(
        default=None, doc='Any iterable of (time, detections), for iterating over the tracker.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.kind('tracker', self.tracker, MultisensorTracker, 'a MultisensorTracker')
        #: By tag.
        self.trackers: dict[str, MultisensorTracker] = {}
        self._tracks: dict[str, Track] = {}
        self._declared: set[Track] = set()

    @property
    def sensors(self) -> Sequence[SensorProfile | TDOASensor]:
        """Those of its tracker."""
        return self.tracker.sensors

    @property
    def tracks(self) -> set[Track]:
        """The tracks that were declared in the last scan."""
        return self._declared

    @property
    def num_potential_objects(self) -> int:
        """Over all tags."""
        return sum(own.num_potential_objects for own in self.trackers.values())

    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        """Process one whole scan, and return its time and the declared tracks."""
        heard, self._declared = _by_tag(detections), set()
        for tag in sorted(heard.keys() - self.trackers.keys()):
            self.trackers[tag] = self._new_tracker()
        for tag, tracker in self.trackers.items():
            if tag in heard or tracker.num_potential_objects:
                if found := tracker.update_tracker(time, heard.get(tag, Scan()))[1]:
                    self._extend(tag, max(found, key=_standing))
        return time, self._declared

    def _new_tracker(self) -> MultisensorTracker:
        """Components keep no state from scan to scan, so all tags can share them."""
        properties = {name: getattr(self.tracker, name)
                      for name in type(self.tracker).properties}
        return type(self.tracker)(**properties | {'detector': None, 'max_history': 1})

    def _extend(self, tag: str, best: Track) -> None:
        if tag not in self._tracks:
            self._tracks[tag] = Track(id=str(len(self._tracks) + 1), init_metadata={'tag': tag})
        track, kept = self._tracks[tag], self.tracker.max_history
        if track.states and track.state.timestamp == best.state.timestamp:
            del track.states[-1], track.metadatas[-1]
        track.states.append(best.state)
        track.metadatas.append(best.metadata | {'tag': tag})
        if kept is not None:
            del track.states[:-kept], track.metadatas[:-kept]
        self._declared.add(track)

    def __iter__(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        if self.detector is None:
            raise ValueError('there is no detector to iterate over: set one, or call '
                             'update_tracker with each scan')
        self._scans = iter(self.detector)
        return self

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if not hasattr(self, '_scans'):
            iter(self)
        return self.update_tracker(*next(self._scans))


def _standing(track: Track) -> tuple[float, str]:
    return track.state.existence_probability, str(track.id)


def _by_tag(detections: Iterable[Detection]) -> dict[str, Iterable[Detection]]:
    parts = detections.parts if type(detections) is Scan else None
    if parts is not None and all(part.tag is not None for part in parts):
        own: dict[str, list[Measurements]] = {}
        for part in parts:
            own.setdefault(str(part.tag), []).append(part)
        return {tag: Scan(parts) for tag, parts in own.items()}
    members: dict[str, list[Detection]] = {}
    for detection in detections:
        if 'tag' not in detection.metadata:
            raise ValueError(f"a detection at {detection.timestamp} has no metadata['tag']")
        members.setdefault(str(detection.metadata['tag']), []).append(detection)
    return {**members}
