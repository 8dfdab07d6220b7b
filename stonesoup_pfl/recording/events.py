"""Pings as events: detections at their own times, in scans that leave long silences out."""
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
from ..tables.arrivals import SENSOR
from ..tables.times import SECOND, to_datetime
from .judging import Judged

#: In mean times between pings. After a longer silence, what is heard is a new object.
LONGEST_SILENCE = 100
#: In the same unit: how long a stretch goes on after its last ping, which shows that it has ended.
LAST_SILENCE = 15


class Grid(NamedTuple):
    """The times of scans, in nanoseconds. Those of pings count from `origin` too."""

    origin: int
    first: int
    step: int
    num_scans: int

    @classmethod
    def of_output(cls, reader: TDOAReader) -> 'Grid':
        return cls(reader._rows.origin, 0, reader._rows.step, reader.num_scans)

    @classmethod
    def spanning(cls, origin: int, first: int, last: int, seconds: float) -> 'Grid':
        """From one time to the scan that is nearest to another."""
        step = max(round(seconds * SECOND), 1000)
        return cls(origin, first, step, (last - first + step // 2) // step + 1)

    def stamp(self, scan: int) -> datetime.datetime:
        return to_datetime(self.origin + self.first + scan * self.step)

    def near(self, time: datetime.datetime, seconds: float) -> list[datetime.datetime]:
        """The times of its scans that are no further from a time than that."""
        middle = (time - self.stamp(0)).total_seconds()
        first = math.ceil((middle - seconds) * SECOND / self.step)
        last = math.floor((middle + seconds) * SECOND / self.step)
        return [self.stamp(scan) for scan in range(max(first, 0), min(last + 1, self.num_scans))]


class PingScans:
    """Yields each scan's time and its pings. A scan takes those that are nearest to it.

    A ping has the time of its first arrival, and carries its place in `judged` as its `clicks`.
    """

    def __init__(self, judged: Judged, chosen: Array, grid: Grid, noise_std: float,
                 longest_silence: float) -> None:
        """`longest_silence` is in seconds."""
        self.judged, self.chosen, self.grid, self.noise_std = judged, chosen, grid, noise_std
        self.most_silent_scans = max(int(longest_silence * SECOND / grid.step), 1)
        offsets = judged.pings.times[chosen] - grid.first
        self.scans = ((offsets + grid.step // 2) // grid.step).clip(0, grid.num_scans - 1)
        self._skip = False

    def skip_silence(self) -> None:
        """As a `TDOAReader` does."""
        self._skip = True

    def __iter__(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        grid, scan, start = self.grid, 0, 0
        while scan < grid.num_scans:
            stop, self._skip = int(self.scans.searchsorted(scan, 'right')), False
            yield grid.stamp(scan), Scan(
                [self._detection(ping) for ping in self.chosen[start:stop].tolist()])
            silent = scan - self.scans[stop - 1] if stop else 0
            scan, start = scan + 1, stop
            if self._skip or silent >= self.most_silent_scans:
                scan = int(self.scans[stop]) if stop < len(self.scans) else grid.num_scans

    def _detection(self, ping: int) -> Measurements:
        pings, tracked = self.judged.pings, self.judged.tracked(ping)
        rows, lags = tracked.chosen, tracked.lags
        size = 2 * len(pings.region)
        model = TDOAMeasurementModel(
            size, tuple(range(0, size, 2)), self.noise_std**2 * tracked.covar_of_delays,
            pings.receivers[rows], pings.speed, receiver_names=tuple(pings.names[rows].tolist()))
        delays = (lags[0] - lags[1:, None]) / pings.speed
        return Measurements(
            SENSOR, model, to_datetime(self.grid.origin + int(pings.times[ping])), delays,
            clicks=np.array([ping]), tag=str(pings.tags[ping]) or None, fix=self.judged.fix(ping))


def unbroken(times: Array, chosen: Array, longest_silence: float) -> list[Array]:
    """The `chosen` pings, cut at each silence of more seconds than that."""
    return np.split(chosen, np.flatnonzero(np.diff(times[chosen]) > longest_silence * SECOND) + 1)


def stretch_of(judged: Judged, chosen: Array, origin: int, end: int, interval: float,
               noise_std: float) -> PingScans:
    """On a grid of their own, with a scan for each mean time between pings.

    Nothing is known of the time from `end` onward, in nanoseconds.
    """
    first, last = judged.pings.times[chosen[[0, -1]]].tolist()
    end = min(max(end, last), last + round(LAST_SILENCE * interval * SECOND))
    grid = Grid.spanning(origin, first, end, interval)
    return PingScans(judged, chosen, grid, noise_std, grid.num_scans * interval)
