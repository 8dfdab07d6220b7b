"""Iterate over a tracker: keep its place in the detector, and peek at what comes next.

A detector may yield one scan in several *deliveries*, which all have its time. A later one can
withdraw a track that an earlier one declared. So before it yields a new track, a tracker may read
one delivery ahead, to see whether the scan goes on.
"""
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

Delivery = tuple[datetime.datetime, Iterable[Detection]]
#: A recording, as a detector yields it.
Scans = Iterable[Delivery]


@dataclass
class Feed:
    """Reads a detector, one delivery of a scan at a time."""

    num_read: int = 0  # from the detector, so that a copy of the tracker can skip them
    #: The next delivery, if it has been read already, or the error that came in its place.
    ahead: Delivery | Exception | None = None
    time: datetime.datetime | None = None  # of the last delivery that was taken
    num_deliveries: int = 0  # that have had that time
    #: Whether any scan has had several. None until the first scan is over.
    splits_scans: bool | None = None
    iterator: Iterator[Delivery] | None = None

    def take(self, detector: Scans) -> Delivery:
        """Return the next delivery, and count it towards its scan."""
        ahead = self.ahead
        self.ahead = None
        if isinstance(ahead, Exception):
            raise ahead
        if ahead is None:
            delivery = self._read(detector)
        else:
            delivery = ahead
            if isinstance(detector, BufferedGenerator):
                detector.current = delivery
        if self._continues_scan(delivery):
            self.num_deliveries += 1
            self.splits_scans = True
        else:
            if self.time is not None and self.splits_scans is None:
                self.splits_scans = False
            self.time, _ = delivery
            self.num_deliveries = 1
        return delivery

    def scan_goes_on(self, detector: Scans) -> bool:
        """Read the next delivery, to see whether it has the time of the last."""
        current = getattr(detector, 'current', None)
        try:
            self.ahead = self._read(detector)
        except Exception as error:  # it is raised in its turn, and so is the end of the scans
            self.ahead = error
            return False
        finally:
            if isinstance(detector, BufferedGenerator):  # others may ask it for the present one
                detector.current = current
        return self._continues_scan(self.ahead)

    def rewound(self, detector: Scans | None) -> 'Feed':
        """A feed that starts again. An iterator cannot, so what was read ahead from it is kept."""
        return Feed(ahead=self.ahead) if isinstance(detector, Iterator) else Feed()

    def _continues_scan(self, delivery: Delivery) -> bool:
        time, _ = delivery
        return isinstance(time, datetime.datetime) and instant(time) == instant(self.time)

    def _read(self, detector: Scans) -> Delivery:
        if self.iterator is None:  # at the start, or in a copy of a tracker that had begun
            if isinstance(detector, Iterator):
                self.iterator = detector
            else:
                self.iterator = islice(detector, self.num_read, None)
        while True:
            time, detections = next(self.iterator)
            self.num_read += 1
            if time is not None or detections:  # a stock reader yields neither for an empty file
                return time, detections


class IteratingTracker(Tracker):
    """Yields its tracks after each delivery, without any that the next one may withdraw."""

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
        """Process a scan, or a delivery of one."""

    @abstractmethod
    def _awaits_a_sensor(self) -> bool:
        """Whether any sensor has not yet reported in the last scan."""

    @abstractmethod
    def _withhold(self, tracks: set[Track]) -> None:
        """Leave these out of `tracks` until the next delivery."""

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self.detector is None:
            raise ValueError('there is no detector to iterate over: set one, or call '
                             'update_tracker with each scan')
        before = self.tracks
        time, detections = self._feed.take(self.detector)
        time, tracks = self.update_tracker(time, detections)
        new_tracks = tracks - before
        if new_tracks and self._may_read_ahead() and self._feed.scan_goes_on(self.detector):
            self._withhold(new_tracks)
            return time, tracks - new_tracks
        return time, tracks

    def _may_read_ahead(self) -> bool:
        """Whether reading ahead is harmless, or else there is reason to expect a further delivery.

        Except from a sequence, it may wait for live data, or move a simulation on.
        """
        if isinstance(self.detector, Sequence):
            return True
        may_split = self._feed.splits_scans is not False
        has_room = self._feed.num_deliveries < len(self.sensors)
        return may_split and has_room and self._awaits_a_sensor()

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == 'detector':
            self._feed = Feed()
