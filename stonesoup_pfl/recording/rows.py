"""What every format of measurements shares: times, rejected rows, and the division into scans."""
import datetime
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..batch.measurements import Measurements
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from ..sensor import SensorProfile
from . import InputError
from .receivers import Receivers
from .table import Table
from .times import SECOND, read_times, to_datetime

NOISE_MARGIN = 6  # standard deviations by which a true delay may exceed what the geometry allows
EMPTY, IMPOSSIBLE = 'empty value', 'beyond what the geometry allows'


class Options(Protocol):
    """The properties of a `TDOAReader`."""

    path: Path
    receivers_path: Path
    scan_interval: float
    propagation_speed: float
    noise_std: float
    max_scans: int
    max_detections: int
    date_order: str | None
    time_zone: str | None
    start_time: datetime.datetime | None


class Loading:
    """A table while it is being read, with the checks that each format makes of it."""

    def __init__(self, table: Table, receivers: Receivers, options: Options) -> None:
        self.table, self.receivers, self.options = table, receivers, options
        self.rejected: Counter[str] = Counter()
        times = read_times(
            table, 'time', options.date_order, options.time_zone, options.start_time)
        known = sorted(time for time in times if time is not None)
        if not known:
            raise InputError(f'{options.path}: no row has a time')
        self.origin, self.step = known[0], round(options.scan_interval * SECOND)
        span, middle = known[-1] - known[0], known[len(known) // 2]
        self.num_scans = (span + self.step // 2) // self.step + 1
        if self.num_scans > options.max_scans or span > 2**62:
            stray = max(known[0], known[-1], key=lambda time: abs(time - middle))
            table.fail(times.index(stray), 'time',
                       f'makes {self.num_scans:,} scans, and max_scans is {options.max_scans:,}: '
                       'correct it or scan_interval, or raise the limit')
        #: Nanoseconds from the earliest time, and which rows have one.
        self.times = np.array([0 if time is None else time - known[0] for time in times])
        self.dated = np.array([time is not None for time in times])

    def scans_of(self, times: Array) -> Array:
        return (times + self.step // 2) // self.step

    def reject(self, usable: Array, faulty: Array, reason: str) -> Array:
        if count := int(np.count_nonzero(usable & faulty)):
            self.rejected[reason] += count
        return usable & ~faulty

    def check_geometry(self, column: str, tested: Array, beyond: Array) -> None:
        share = int((tested & beyond).sum()) / max(int(tested.sum()), 1)
        if share > 0.1 and self.receivers.look_like_degrees:
            raise InputError(f'{self.receivers.path}: x and y look like degrees, and {share:.0%} '
                             'of the delays do not fit them: give positions in metres')
        if share > 0.5:
            self.table.fail(int((tested & beyond).argmax()), column,
                            f'is beyond what the receivers allow, as are {share:.0%} of the rows: '
                            'check the units (seconds, metres) and propagation_speed')

    def check_crowding(self, rows: Array, starts: Array) -> None:
        """`starts` are where each sensor's part of each scan begins in `rows`."""
        sizes = np.diff(starts, append=len(rows))
        if not len(rows):
            reasons = ', '.join(f'{count} {why}' for why, count in self.rejected.items())
            raise InputError(f'{self.table.path}: no row can be used ({reasons})')
        if sizes.max() > (most := self.options.max_detections):
            self.table.fail(rows[starts[sizes.argmax()]], 'time',
                            f'is in a scan with {sizes.max():,} detections on one sensor, and '
                            f'max_detections is {most:,}: shorten scan_interval, or '
                            'raise the limit')


class Series(NamedTuple):
    """One pair's delays over the whole file, for a plot."""

    name: str
    model: TDOAMeasurementModel
    seconds: Array  # from the first scan
    delays: Array


@dataclass
class Rows(ABC):
    """A file's usable rows, in blocks that each become one `Measurements`. One class a format."""

    COLUMNS: ClassVar[tuple[str, ...]]

    receivers: dict[str, Array]
    origin: int  # nanoseconds, of the first scan
    step: int  # nanoseconds between scans
    starts: Array  # (blocks + 1): where each block begins
    scans: Array  # (blocks), rising
    times: Array  # (rows): nanoseconds from the origin

    @classmethod
    @abstractmethod
    def load(cls, file: Loading) -> 'Rows':
        """Check and sort the rows. Those that are skipped must be counted by `file.reject`."""

    @abstractmethod
    def sensors(self, prob_detect: float, clutter_rate: float) -> list[SensorProfile]:
        """The sensors that its measurements name."""

    @abstractmethod
    def measurements(self, block: int, stamp: datetime.datetime, options: Options) -> Measurements:
        """One block, in the scan of this time."""

    @abstractmethod
    def series(self, most: int, options: Options) -> list[Series]:
        """Those of the busiest pairs."""

    def stamp(self, scan: int) -> datetime.datetime:
        return to_datetime(self.origin + scan * self.step)


def pair_model(positions: Array, options: Options) -> TDOAMeasurementModel:
    """The delay between two receivers, for the state (x, vx, y, vy[, z, vz])."""
    size = 2 * positions.shape[1]
    return TDOAMeasurementModel(size, tuple(range(0, size, 2)), np.array([[options.noise_std**2]]),
                                positions, options.propagation_speed)
