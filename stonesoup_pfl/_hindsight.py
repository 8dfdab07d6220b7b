"""Follow a tracker through a recording, revise the whole of it, and replay the result."""
import datetime
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ._recorded_run import OutputGrid, RecordedRun, free_ids
from .filtering.history import History, copy_track
from .filtering.tags import TagHistory
from .support.instants import instant
from .tagged import UNTAGGED, TagTracker, scans_at, template_of, trackers_by_tag
from .tracker import MultisensorTracker
from .trajectory.errors import ModelFailure
from .trajectory.revision import Effort

USUAL_EFFORT = Effort(num_rebuilds=12, num_regroups=3, num_birth_searches=12, num_samples=20)


class Hindsight:
    """Records a tracker's scans, and then revises them. Each tag is a run of its own.

    Call `record_scan` after each update of the tracker, from its first, and then `revise`.
    """

    def __init__(self, tracker: MultisensorTracker | TagTracker) -> None:
        self.tracker = tracker
        self.template = template_of(tracker)
        self.stamps: list[datetime.datetime] = []  # of each scan
        self.runs: dict[str, RecordedRun] = {}  # by tag
        self._last_scans: dict[str, int] = {}  # that each run took part in

    def record_scan(self, stamp: datetime.datetime, follows_gap: bool = False) -> None:
        """`follows_gap` says that scans before this one were left out, for want of any object."""
        time = instant(stamp)
        if not self.stamps or instant(self.stamps[-1]) != time:
            self.stamps.append(stamp)
        number = len(self.stamps) - 1
        trackers = trackers_by_tag(self.tracker)
        for tag in scans_at(self.tracker, time):
            if tag not in self.runs:
                self.runs[tag] = RecordedRun(trackers[tag])
            was_passed_over = self._last_scans.get(tag, number) < number - 1
            self.runs[tag].record_scan(follows_gap or was_passed_over)
            self._last_scans[tag] = number

    def revise(self, effort: float, seed: int | None, progress: Callable[[int, int], object],
               grid: OutputGrid | None = None) -> list[Track]:
        """Return the tracks, in the order in which they start.

        `progress` is told the number of scans that are done, and the number of all.
        """
        for run in self.runs.values():
            run.close_scan()
        num_scans = sum(len(run.recorder.scans) for run in self.runs.values())
        num_done = 0

        def advance(count: int) -> None:
            nonlocal num_done
            num_done += count
            progress(num_done, num_scans)

        advance(0)
        counts = Effort(*(math.ceil(effort * count) for count in USUAL_EFFORT))
        try:
            by_tag = {tag: run.revise(counts, seed, advance, grid)
                      for tag, run in self.runs.items()}
        except ModelFailure as failure:  # along a track, so the error is the user's to see
            raise failure.__cause__ or failure from None
        if grid is not None:
            self.stamps = sorted({state.timestamp for tracks in by_tag.values()
                                  for track in tracks for state in track.states})
        if isinstance(self.tracker, TagTracker):
            return self._one_track_per_tag(by_tag, self.tracker.fill_gaps)
        return by_tag.get(UNTAGGED, [])

    def _one_track_per_tag(self, objects: dict[str, list[Track]], fill_gaps: bool) -> list[Track]:
        """`objects` has each tag's tracks, in the order in which they start."""
        priors = {str(track.metadata['tag']): track for track in self.template.prior_tracks or ()
                  if 'tag' in track.metadata}
        starts = sorted((instant(tracks[0].states[0].timestamp), tag)
                        for tag, tracks in objects.items() if tracks)
        ids = free_ids(priors.values())
        tag_tracks = []
        for _, tag in starts:
            if tag in priors:
                track = copy_track(priors[tag])
            else:
                track = Track(id=next(ids), init_metadata={'tag': tag})
            self._follow_tag(TagHistory(History(track)), tag, objects[tag], fill_gaps)
            tag_tracks.append(track)
        return tag_tracks

    def _follow_tag(self, history: TagHistory, tag: str, objects: list[Track],
                    fill_gaps: bool) -> None:
        """Where several of a tag's objects live at once, take the one that is detected most."""
        num_updates = {track.id: sum(isinstance(state, Update) for state in track.states)
                       for track in objects}
        for stamp, declared in self.replay(objects):
            if declared:
                history.take_back(stamp, replaced=True)  # a prior state at the first scan's time
                followed = max(declared, key=lambda track: (num_updates[track.id], str(track.id)))
                history.extend(followed, tag, self.template.predictor)
            elif fill_gaps and history.track.states:
                history.record_absence(stamp, 0.0)

    def replay(self, tracks: Iterable[Track]) -> 'Replay':
        return Replay(self.stamps, tracks, self.template.declaration_threshold)


class Replay(Iterator[tuple[datetime.datetime, set[Track]]]):
    """Yields whole tracks as a tracker would: as copies, each grown up to a scan that declares it.

    A copy shares its states and their metadata with the whole track.
    """

    def __init__(self, stamps: Sequence[datetime.datetime], tracks: Iterable[Track],
                 threshold: float) -> None:
        self._stamps = stamps
        self._next_scan = 0
        numbers = {instant(stamp): number for number, stamp in enumerate(stamps)}
        #: By scan: each copy that it declares, the whole track, and the copy's length by then.
        self._growths: defaultdict[int, list[tuple[Track, Track, int]]] = defaultdict(list)
        for track in tracks:
            growing = Track(id=track.id, init_metadata=dict(track.init_metadata))
            for length, state in enumerate(track.states, 1):
                number = numbers.get(instant(state.timestamp))
                if number is not None and getattr(state, 'existence_probability', 1) > threshold:
                    self._growths[number].append((growing, track, length))

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        scan = self._next_scan
        if scan == len(self._stamps):
            raise StopIteration
        declared = set()
        for growing, track, length in self._growths.pop(scan, ()):
            growing.metadatas += track.metadatas[len(growing):length]
            growing.states += track.states[len(growing):length]
            declared.add(growing)
        self._next_scan += 1
        return self._stamps[scan], declared
