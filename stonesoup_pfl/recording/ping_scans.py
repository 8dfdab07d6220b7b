"""Pings as a tracker takes them: detections at their own times, in scans that skip silences."""
import datetime
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..batch.measurements import Measurements
from ..batch.scan import Scan
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from ..reader import TDOAReader
from ..tables.arrivals import PING_SENSOR
from ..tables.times import SECOND, to_datetime
from .ping_fixes import PingFixes
from .reader_rows import rows_of
from .settings import Settings

#: In mean times between pings. After a longer silence, what is heard is a new object.
MAX_SILENCE = 100
#: In the same unit: how long a stretch goes on after its last ping, which shows that it has ended.
FINAL_SILENCE = 15
MIN_STEP = 1000  # nanoseconds, which is the resolution of a timestamp


class ScanGrid(NamedTuple):
    """Evenly spaced times of scans, in nanoseconds."""

    origin: int  # of the recording, from which the times of pings count too
    first: int  # from the origin
    step: int
    num_scans: int

    @classmethod
    def for_output(cls, reader: TDOAReader) -> 'ScanGrid':
        """The times of the tracks file."""
        rows = rows_of(reader)
        return cls(rows.origin, 0, rows.step, reader.num_scans)

    @classmethod
    def for_tracking(cls, reader: TDOAReader, settings: Settings) -> 'ScanGrid':
        """The times at which a file's pings are tracked, which may be fewer."""
        if settings.tracking_step <= settings.scan_interval:
            return cls.for_output(reader)
        rows = rows_of(reader)
        first_ping, last_ping = rows.times[rows.starts[[0, -2]]].tolist()
        return cls.spanning(rows.origin, first_ping, last_ping, settings.tracking_step)

    @classmethod
    def spanning(cls, origin: int, first: int, last: int, step_seconds: float) -> 'ScanGrid':
        """The grid from the time `first` to the scan that is nearest to `last`."""
        step = max(round(step_seconds * SECOND), MIN_STEP)
        return cls(origin, first, step, (last - first + step // 2) // step + 1)

    def stamp(self, scan: int) -> datetime.datetime:
        return to_datetime(self.origin + self.first + scan * self.step)

    def stamps_near(self, time: datetime.datetime, seconds: float) -> list[datetime.datetime]:
        """The times of the scans that are within so many seconds of a time."""
        middle = (time - self.stamp(0)).total_seconds()
        first = math.ceil((middle - seconds) * SECOND / self.step)
        last = math.floor((middle + seconds) * SECOND / self.step)
        return [self.stamp(scan) for scan in range(max(first, 0), min(last + 1, self.num_scans))]


class PingScans:
    """Yields each scan's time, and those of the pings with these `numbers` that are nearest to it.

    A `TDOAReader` would stamp a ping with its scan's time, and give all its arrivals. Here it has
    the time of its first arrival, only its inliers, its fix, and its number as its `clicks`.
    """

    def __init__(self, fixes: PingFixes, numbers: Array, grid: ScanGrid, noise_std: float,
                 max_silent_seconds: float) -> None:
        self.fixes, self.numbers, self.grid, self.noise_std = fixes, numbers, grid, noise_std
        self.max_silent_scans = max(int(max_silent_seconds * SECOND / grid.step), 1)
        offsets = fixes.pings.times[numbers] - grid.first
        self.scan_of_ping = ((offsets + grid.step // 2) // grid.step).clip(0, grid.num_scans - 1)
        self._skip = False

    def skip_silence(self) -> None:
        """Let the iteration go straight on to the next scan that has a ping."""
        self._skip = True

    def __iter__(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        grid, scan_of_ping = self.grid, self.scan_of_ping
        scan = start = 0
        while scan < grid.num_scans:
            self._skip = False
            stop = int(scan_of_ping.searchsorted(scan, 'right'))
            yield grid.stamp(scan), Scan(
                [self._detection(ping) for ping in self.numbers[start:stop].tolist()])
            num_silent = scan - scan_of_ping[stop - 1] if stop else 0
            scan += 1
            start = stop
            if self._skip or num_silent >= self.max_silent_scans:
                scan = int(scan_of_ping[stop]) if stop < len(scan_of_ping) else grid.num_scans

    def _detection(self, ping: int) -> Measurements:
        pings, arrivals = self.fixes.pings, self.fixes.arrivals_to_track(ping)
        rows, lags = arrivals.chosen, arrivals.lags
        ndim = 2 * len(pings.region)
        model = TDOAMeasurementModel(
            ndim, tuple(range(0, ndim, 2)), self.noise_std**2 * arrivals.covar_of_delays,
            pings.receivers[rows], pings.speed, receiver_names=tuple(pings.names[rows].tolist()))
        delays = (lags[0] - lags[1:, None]) / pings.speed
        time = to_datetime(self.grid.origin + int(pings.times[ping]))
        return Measurements(PING_SENSOR, model, time, delays, clicks=np.array([ping]),
                            tag=str(pings.tags[ping]) or None, fix=self.fixes.fix_to_track(ping))


def split_at_silences(times: Array, numbers: Array, interval: float) -> list[Array]:
    """Split the `numbers` of pings that come every `interval` seconds wherever an object ends."""
    is_long_gap = np.diff(times[numbers]) > MAX_SILENCE * interval * SECOND
    return np.split(numbers, np.flatnonzero(is_long_gap) + 1)


def stretch_scans(fixes: PingFixes, numbers: Array, origin: int, known_until: int, interval: float,
                  noise_std: float) -> PingScans:
    """Put a run of pings on a grid of their own, with a scan for each mean time between pings.

    Empty scans follow the last ping, but not beyond `known_until`, in nanoseconds.
    """
    first, last = fixes.pings.times[numbers[[0, -1]]].tolist()
    end = min(max(known_until, last), last + round(FINAL_SILENCE * interval * SECOND))
    grid = ScanGrid.spanning(origin, first, end, interval)
    return PingScans(fixes, numbers, grid, noise_std, grid.num_scans * interval)
