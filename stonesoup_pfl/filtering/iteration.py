"""Iterating over a tracker: its place in the detector, and a look at the part that comes next."""
import datetime
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.tracker.base import Tracker
from stonesoup.types.detection import Detection
from stonesoup.types.track import Track

from ..support.instants import instant

Part = tuple[datetime.datetime, Iterable[Detection]]


@dataclass
class Feed:
    """Reads a detector, one part of a scan at a time."""

    num_read: int = 0
    #: The next part, if it has been looked at already, or the error that came in its place.
    ahead: Part | Exception | None = None
    time: datetime.datetime | None = None  # of the last part that was taken
    num_parts: int = 0  # that have had that time
    #: Whether any scan has come in parts. None until the first scan is over.
    has_parts: bool | None = None
    iterator: Iterator[Part] | None = None

    def take(self, detector: Iterable[Part]) -> Part:
        ahead, self.ahead = self.ahead, None
        if isinstance(ahead, Exception):
            raise ahead
        part = ahead or self._read(detector)
        if ahead is not None and isinstance(detector, BufferedGenerator):
            detector.current = part
        if self._has_time(part):
            self.num_parts, self.has_parts = self.num_parts + 1, True
        else:
            if self.time is not None and self.has_parts is None:
                self.has_parts = False
            self.time, self.num_parts = part[0], 1
        return part

    def scan_goes_on(self, detector: Iterable[Part]) -> bool:
        """Read the next part, to see whether it has the time of the last."""
        current = getattr(detector, 'current', None)
        try:
            self.ahead = self._read(detector)
        except Exception as error:  # it is raised in its turn, and so is the end of the scans
            self.ahead = error
            return False
        finally:
            if isinstance(detector, BufferedGenerator):
                detector.current = current
        return self._has_time(self.ahead)

    def rewound(self, detector: Iterable[Part] | None) -> 'Feed':
        """An iterator cannot start again, so a part that has been read from it must be kept."""
        return Feed(ahead=self.ahead) if isinstance(detector, Iterator) else Feed()

    def _has_time(self, part: Part) -> bool:
        return isinstance(part[0], datetime.datetime) and instant(part[0]) == instant(self.time)

    def _read(self, detector: Iterable[Part]) -> Part:
        if self.iterator is None:  # at the start, or in a copy of a tracker that had begun
            self.iterator = (detector if isinstance(detector, Iterator)
                             else islice(detector, self.num_read, None))
        while True:
            time, detections = next(self.iterator)
            self.num_read += 1
            if time is not None or detections:  # a stock reader yields neither for an empty file
                return time, detections


class IteratingTracker(Tracker):
    """Yields its tracks after each part of a scan, without any that the next part may withdraw."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._feed = Feed()

    def reset(self) -> None:
        """Forget the run, and keep the model. Iterating then reads the detector anew."""
        self._feed = self._feed.rewound(self.detector)
        self._start_afresh()

    @abstractmethod
    def _start_afresh(self) -> None:
        """Set all that a run changes, but for its place in the detector."""

    @abstractmethod
    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        """Process a scan, or a part of one."""

    @abstractmethod
    def _awaits_a_sensor(self) -> bool:
        """Whether any sensor has not yet reported in the last scan."""

    @abstractmethod
    def _withhold(self, tracks: set[Track]) -> None:
        """Leave these out of `tracks` until the next part."""

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self.detector is None:
            raise ValueError('there is no detector to iterate over: set one, or call '
                             'update_tracker with each scan')
        before = self.tracks
        time, tracks = self.update_tracker(*self._feed.take(self.detector))
        fresh = tracks - before
        if fresh and self._may_look_ahead() and self._feed.scan_goes_on(self.detector):
            self._withhold(fresh)
            return time, tracks - fresh
        return time, tracks

    def _may_look_ahead(self) -> bool:
        """To read on may wait for live data, or move a simulation on. So it needs a reason."""
        if isinstance(self.detector, Sequence):
            return True
        return (self._feed.has_parts is not False and self._feed.num_parts < len(self.sensors)
                and self._awaits_a_sensor())

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == 'detector':
            self._feed = Feed()
