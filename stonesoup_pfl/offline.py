"""Track a finished recording, with hindsight."""
import datetime
from collections.abc import Sized
from functools import partial

from stonesoup.reader.base import DetectionReader
from stonesoup.tracker.base import Tracker
from stonesoup.types.track import Track
from tqdm import tqdm

from ._hindsight import Hindsight, Replay
from .compiling import announcing
from .filtering.iteration import Scans
from .support import checks
from .support.properties import Property, copy_with
from .tagged import TagTracker
from .tracker import MultisensorTracker


class OfflineTracker(Tracker):
    """Tracks a whole recording at once, under the model of a :class:`MultisensorTracker`.

    It runs that tracker, and then revises who made which detection wherever that raises the
    probability of the whole recording. So tracks reach back to their objects' births, fragments
    are joined, and ghosts are put right. Each state is smoothed, and its covariance includes the
    uncertainty of the associations. Given a :class:`TagTracker`, it revises each tag apart, and
    gives each one track.

    Iterating over it reads the whole detector first. It then yields each scan's time and tracks,
    as any tracker does, with each track grown up to that scan.
    """

    tracker: MultisensorTracker | TagTracker = Property(doc='Gives the model. It does not change.')
    detector: DetectionReader | None = Property(
        default=None, doc="Any iterable of (time, detections). By default, the tracker's own.")
    effort: float = Property(
        default=1.0,
        doc='A factor on the work of seeking ghosts and missed objects, and of sampling the '
            'associations. At 0, tracks are only extended, joined, reassigned and smoothed.')
    seed: int | None = Property(default=0, doc='Seed of the search.')
    progress: bool = Property(default=False, doc='Show a progress bar.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.kind('tracker', self.tracker, (MultisensorTracker, TagTracker),
                    'a MultisensorTracker or a TagTracker')
        checks.non_negative('effort', self.effort)
        checks.seed(self.seed)
        self._declared: set[Track] = set()
        self._replay: Replay | None = None

    def track(self, scans: Scans) -> list[Track]:
        """Return the tracks of these scans, in the order in which they start."""
        _, tracks = self._run(scans)
        return tracks

    def _run(self, scans: Scans) -> tuple[Hindsight, list[Track]]:
        count = len(scans) if isinstance(scans, Sized) else None
        hindsight = Hindsight(unused_copy(self.tracker))
        with (tqdm(desc='filtering', total=count, unit='scan', disable=not self.progress) as bar,
              announcing(bar.set_postfix_str)):
            for time, detections in scans:
                bar.update()
                if time is not None or detections:  # stock readers yield neither for no rows
                    hindsight.tracker.update_tracker(time, detections)
                    hindsight.record_scan(time)
            bar.set_description('revising')
            tracks = hindsight.revise(self.effort, self.seed, partial(_show_progress, bar))
        return hindsight, tracks

    @property
    def tracks(self) -> set[Track]:
        """The tracks of the last scan that was yielded."""
        return self._declared

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self._replay is None:
            detector = self.tracker.detector if self.detector is None else self.detector
            if detector is None:
                raise ValueError('there is no detector to iterate over: set one, or call track')
            hindsight, tracks = self._run(detector)
            self._replay = hindsight.replay(tracks)
        time, self._declared = next(self._replay)
        return time, self._declared

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == 'detector':
            self._replay = None


def track_offline(tracker: MultisensorTracker | TagTracker, scans: Scans, *, effort: float = 1.0,
                  seed: int | None = 0, progress: bool = False) -> list[Track]:
    """The tracks of a whole recording, under the tracker's model. The tracker does not change.

    A track has a state at the time of each scan that it lives in, from its estimated birth to its
    end. `scans` are pairs of a time and its detections. :class:`OfflineTracker` explains the rest.
    """
    return OfflineTracker(tracker, effort=effort, seed=seed, progress=progress).track(scans)


def unused_copy(tracker: MultisensorTracker | TagTracker) -> MultisensorTracker | TagTracker:
    """A new tracker with the same components, which keeps only the last state of each track."""
    if isinstance(tracker, TagTracker):
        return copy_with(tracker, detector=None, tracker=unused_copy(tracker.tracker))
    return copy_with(tracker, detector=None, max_history=1)


def _show_progress(bar: tqdm, done: int, total: int) -> None:
    if not done:
        bar.reset(total)
    bar.update(done - bar.n)
