"""Tracking of emitters that say who they are, such as tagged fish.

A *tag* is the name that a detection carries. Each tag has a tracker of its own, whose tracks are
internal. The track that the user gets is pieced together from those, in `filtering.tags`.
"""
import datetime
import warnings
from collections.abc import Iterable, Mapping, Sequence

from stonesoup.reader.base import DetectionReader
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .associations import ReportAssociation, associations_of, merge_tag_associations
from .batch.measurements import Measurements, check_detection
from .batch.motion import elapsed
from .batch.scan import Scan
from .filtering.history import History, copy_track
from .filtering.iteration import IteratingTracker
from .filtering.progress import ScanInProgress
from .filtering.tags import SHARED_TAG, SWITCHES_TO_WARN, Following, TagHistory
from .saved import trackers as saved
from .sensor import SensorProfile, TDOASensor
from .support import checks
from .support.instants import instant
from .support.properties import Property, copy_with
from .tracker import MultisensorTracker

UNTAGGED = ''  # stands for the tag of a plain tracker's objects


class TagTracker(IteratingTracker):
    """Gives one track to each value of the detections' ``metadata['tag']``.

    Each tag has a tracker of its own, since some of its detections may yet be false. The tag's
    track follows one of that tracker's declared objects, and goes on to the likeliest other when
    it loses that one. So a tag that is lost and found again keeps its track. If a tag is on two
    objects at once, its track keeps to one of them, and a warning names the tag.

    In all else it is used as a :class:`MultisensorTracker` is. A prior track belongs to the tag
    in its metadata, and a prior track or a ``MissedDetection`` without one belongs to every tag.
    """

    tracker: MultisensorTracker = Property(doc='Is copied for each tag, without its detector.')
    detector: DetectionReader | None = Property(
        default=None, doc='Any iterable of (time, detections), for iterating over the tracker.')
    fill_gaps: bool = Property(
        default=True,
        doc='When a tag is found again, give its track a prediction for each scan that it was '
            "lost in, as Stone Soup's metrics need. ``False`` leaves a gap, and saves that work.")
    own_trackers: Mapping[str, MultisensorTracker] | None = Property(
        default=None,
        doc='By tag: what is copied in place of `tracker`, for tags that have a model of their '
            'own. Each must have as many sensors as `tracker`, in the same order.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.kind('tracker', self.tracker, MultisensorTracker, 'a MultisensorTracker')
        for tag, tracker in (self.own_trackers or {}).items():
            checks.kind(f'the tracker of {tag!r}', tracker, MultisensorTracker,
                        'a MultisensorTracker')
            if len(tracker.sensors) != len(self.tracker.sensors):
                raise ValueError(f'the tracker of {tag!r} has {len(tracker.sensors)} sensors, but '
                                 f'tracker has {len(self.tracker.sensors)}')
        self._start_afresh()

    def _start_afresh(self) -> None:
        #: By tag.
        self.trackers: dict[str, MultisensorTracker] = {}
        self._histories: dict[str, TagHistory] = {}
        self._declared: set[Track] = set()
        self._stamp: datetime.datetime | None = None  # of the last scan
        self._misses: list[Detection] = []  # of that scan, for all tags
        self._adopted: list[tuple[Track, State]] = []  # each prior track, and its last state
        self._associations: list[ReportAssociation] | None = None
        self._warned: set[str] = set()  # shared with the tags' trackers

    @property
    def sensors(self) -> Sequence[SensorProfile | TDOASensor]:
        """Those of its tracker."""
        return self.tracker.sensors

    @property
    def tracks(self) -> set[Track]:
        """The tracks that were declared in the last scan. Before the first, the prior tracks."""
        self._adopt_prior_tracks()
        return self._declared

    @property
    def potential_objects(self) -> list[Track]:
        """Those of every tag, each with its tag in its metadata."""
        self._adopt_prior_tracks()
        objects = []
        for tag, tracker in self.trackers.items():
            history = self._histories.get(tag)
            for track in tracker.potential_objects:
                track_id = f'{tag}/{track.id}'
                if history is not None and history.following.followed == str(track.id):
                    track_id = history.track.id
                objects.append(Track(track.states, id=track_id, init_metadata={'tag': tag}))
        return objects

    @property
    def num_potential_objects(self) -> int:
        """Over all tags."""
        self._adopt_prior_tracks()
        return sum(tracker.num_potential_objects for tracker in self.trackers.values())

    @property
    def associations(self) -> list[ReportAssociation]:
        """A :class:`ReportAssociation` for each report of the last scan, over all tags."""
        if self._associations is None:
            self._associations = self._join_associations()
        return self._associations

    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        """Process one scan, and return its time and the declared tracks."""
        checks.kind('time', time, datetime.datetime, 'a datetime')
        self._adopt_prior_tracks()
        is_same_scan = self._stamp is not None and not elapsed(self._stamp, time)
        by_tag, misses = _split_by_tag(detections)
        if is_same_scan:
            misses = self._misses + misses
        self.trackers = self._update_trackers(time, by_tag, misses)
        if self._stamp is not None and not is_same_scan:
            for history in self._histories.values():
                history.close_scan(self.tracker.max_history)
        self._stamp = time
        self._misses = misses
        self._associations = None
        self._adopted = []
        self._declared = set()
        for tag in self.trackers:
            self._declare(tag, time)
        self._warn_of_shared_tags(time)
        return time, self._declared

    def _new_tracker(self, tag: str) -> MultisensorTracker:
        """Copy the tag's template. Its components keep no state, so all tags can share them."""
        template = (self.own_trackers or {}).get(tag, self.tracker)
        priors = [track for track in self.tracker.prior_tracks or ()
                  if str(track.metadata.get('tag', tag)) == tag]
        return copy_with(template, detector=None, max_history=1, prior_tracks=priors)

    def _adopt_prior_tracks(self) -> None:
        """Before the first scan, each tag that has a prior track holds a copy of it."""
        if self._stamp is not None:
            return
        tagged = [track for track in self.tracker.prior_tracks or () if 'tag' in track.metadata]
        tagged.sort(key=lambda track: str(track.metadata['tag']))
        priors = [(track, track.state) for track in tagged]
        if priors == self._adopted:
            return
        self._start_afresh()
        for track in tagged:
            tag = str(track.metadata['tag'])
            if tag in self.trackers:
                raise ValueError(f'two prior tracks have the tag {tag!r}')
            tracker = self._new_tracker(tag)
            following = Following(followed=str(track.id))
            history = TagHistory(
                History(copy_track(track)), before_scan=following, following=following)
            self.trackers[tag] = tracker
            self._histories[tag] = history
            if any(declared.id == track.id for declared in tracker.tracks):
                self._declared.add(history.track)
        self._adopted = priors

    def _update_trackers(self, time: datetime.datetime, by_tag: Mapping[str, Iterable[Detection]],
                         misses: list[Detection]) -> dict[str, MultisensorTracker]:
        """Update and return the trackers, with one for each new tag. An error changes none."""
        trackers = self.trackers | {
            tag: self._new_tracker(tag) for tag in sorted(by_tag.keys() - self.trackers.keys())}
        checkpoints = []
        try:
            for tag, tracker in trackers.items():
                if tag not in by_tag and not tracker.num_potential_objects:
                    continue
                checkpoints.append((tracker, tracker._checkpoint()))
                tracker._warned = self._warned  # so that all tags together warn once
                detections = by_tag.get(tag, Scan())
                tracker.update_tracker(time, [*detections, *misses] if misses else detections)
        except BaseException:
            for tracker, checkpoint in checkpoints:
                tracker._restore(checkpoint)
            raise
        return trackers

    def _declare(self, tag: str, time: datetime.datetime) -> None:
        """Extend the tag's track with the state of the object that it follows, if there is one."""
        tracker = self.trackers[tag]
        declared = {str(track.id): track for track in tracker.tracks}
        if tag not in self._histories:
            if not declared:
                return
            track = Track(id=self._free_id(), init_metadata={'tag': tag})
            self._histories[tag] = TagHistory(History(track))
        history = self._histories[tag]
        history.take_back(time, replaced=bool(declared))
        history.following = history.before_scan.after(declared.values())
        if declared:
            history.extend(declared[str(history.following.followed)], tag, tracker.predictor)
            self._declared.add(history.track)
        elif self.fill_gaps:
            existence = 0.0
            if tracker._scan is not None:
                existence = float(tracker._scan.outcome.posterior.existence.max(initial=0))
            history.record_absence(time, existence)
        if self.tracker.max_history is not None:
            history.history.trim(self.tracker.max_history)

    def _free_id(self) -> str:
        used_ids = {str(history.track.id) for history in self._histories.values()}
        number = len(used_ids) + 1
        while str(number) in used_ids:
            number += 1
        return str(number)

    def _warn_of_shared_tags(self, time: datetime.datetime) -> None:
        for tag, history in self._histories.items():
            if history.following.num_switches >= SWITCHES_TO_WARN and history.warning is None:
                history.warning = (
                    f'{SHARED_TAG.format(tag)} at {time}, and its track keeps to one of them: if '
                    'two objects carry it, give each a tag of its own, or track them without tags')
                warnings.warn(history.warning, stacklevel=3)

    def _shared_tag_warnings(self) -> list[str]:
        """Return the warnings that it has given of tags on two objects."""
        return [history.warning for history in self._histories.values() if history.warning]

    def _join_associations(self) -> list[ReportAssociation]:
        motion = self.tracker.predictor.transition_model
        by_tag = [associations_of(scan, self.sensors, self._track_by_label(tag), motion)
                  for tag, scan in scans_at(self, self._stamp).items()]
        return merge_tag_associations(by_tag, self.sensors)

    def _track_by_label(self, tag: str) -> dict[int, Track]:
        """Return the tag's track, if it is declared, under the label of the object it follows."""
        history = self._histories.get(tag)
        if history is None or history.track not in self._declared:
            return {}
        declared = self.trackers[tag]._register.declared_by_label()
        return {label: history.track for label, track in declared.items()
                if str(track.id) == history.following.followed}

    def _awaits_a_sensor(self) -> bool:
        scans = scans_at(self, self._stamp).values()
        reported = {index for scan in scans for index in scan.received}
        return len(reported) < len(self.sensors)

    def _withhold(self, tracks: set[Track]) -> None:
        self._declared = self._declared - tracks
        self._associations = None

    def __getstate__(self) -> dict[str, object]:
        return saved.save_tagged(self.__dict__)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._start_afresh()
        # An older pickle lacks these properties.
        defaults = {'_property_fill_gaps': True, '_property_own_trackers': None}
        self.__dict__.update(defaults | saved.load_tagged(state))


def template_of(tracker: MultisensorTracker | TagTracker) -> MultisensorTracker:
    """Return the plain tracker whose components its objects are tracked with."""
    return tracker.tracker if isinstance(tracker, TagTracker) else tracker


def scans_at(tracker: MultisensorTracker | TagTracker,
             time: datetime.datetime | None) -> dict[str, ScanInProgress]:
    """Return each tag's last scan, if it has this time. A tag with nothing to do has none."""
    return {tag: member._scan for tag, member in trackers_by_tag(tracker).items()
            if member._scan is not None and member._scan.time == instant(time)}


def trackers_by_tag(tracker: MultisensorTracker | TagTracker) -> dict[str, MultisensorTracker]:
    return tracker.trackers if isinstance(tracker, TagTracker) else {UNTAGGED: tracker}


def _split_by_tag(detections: Iterable[Detection],
                  ) -> tuple[Mapping[str, Iterable[Detection]], list[Detection]]:
    """Return each tag's detections, and the misses that have no tag."""
    parts = detections.parts if type(detections) is Scan else None
    if parts is not None and all(part.tag is not None for part in parts):
        parts_by_tag: dict[str, list[Measurements]] = {}
        for part in parts:
            parts_by_tag.setdefault(str(part.tag), []).append(part)
        return {tag: Scan(tag_parts) for tag, tag_parts in parts_by_tag.items()}, []
    by_tag: dict[str, list[Detection]] = {}
    misses = []
    for detection in detections:
        check_detection(detection)
        if 'tag' in detection.metadata:
            by_tag.setdefault(str(detection.metadata['tag']), []).append(detection)
        elif isinstance(detection, MissedDetection):
            misses.append(detection)
        else:
            raise ValueError(f"a detection at {detection.timestamp} has no metadata['tag']")
    return by_tag, misses
