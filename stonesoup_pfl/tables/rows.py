"""What every format of measurements shares: times, rejected rows, and the division into scans."""
import datetime
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..core.jit import Array
from ..support import checks
from . import InputError
from .cells import plain_name
from .receivers import Course, Receivers
from .source import Source
from .times import SECOND, TICKS_IN_A_NANOSECOND, to_datetime

YEAR = 365.25 * 86400 * SECOND
NOISE_MARGIN = 6  # standard deviations by which a true delay may exceed what the geometry allows
EMPTY, IMPOSSIBLE = 'empty value', 'beyond what the geometry allows'


class Options(Protocol):
    """The properties of a `TDOAReader`."""

    scan_interval: float
    propagation_speed: float
    noise_std: float
    max_scans: int
    max_detections: int
    max_arrivals: int
    corrections: Mapping[str, float] | None


class Loading:
    """A table while it is being read, with the checks that each format makes of it."""

    def __init__(self, source: Source, options: Options) -> None:
        table, receivers, times = source.table, source.receivers, source.times.nanoseconds
        #: What each receiver's clock is ahead by, in seconds.
        self.clocks, shifts = _corrections(receivers, options.corrections or {})
        self.table, self.receivers, self.options = table, receivers.shifted(shifts), options
        self.rejected: Counter[str] = Counter()
        self.notices = list(source.notices)
        known = sorted(time for time in times if time is not None)
        if not known:
            raise InputError(f'{table.path}: no row has a time')
        self.origin, self.step = known[0], round(options.scan_interval * SECOND)
        span, middle = known[-1] - known[0], known[len(known) // 2]
        self.num_scans = (span + self.step // 2) // self.step + 1
        stray = max(known[0], known[-1], key=lambda time: abs(time - middle))
        if self.num_scans > options.max_scans:
            table.fail(times.index(stray), 'time',
                       f'makes {self.num_scans:,} scans, and max_scans is {options.max_scans:,}: '
                       'correct it or scan_interval, or raise the limit')
        if span > 2**62:
            table.fail(times.index(stray), 'time',
                       f'is {abs(stray - middle) / YEAR:,.0f} years from most times: correct it')
        #: Nanoseconds from the earliest time, and which rows have one.
        self.times = np.array([0 if time is None else time - known[0] for time in times])
        self.dated = np.array([time is not None for time in times])
        #: What each time has beyond its whole nanoseconds, as a share of one.
        self.remainders = source.times.remainders / TICKS_IN_A_NANOSECOND

    def correct_clocks(self, heard_by: Array) -> None:
        """Of rows whose times are on these receivers' clocks."""
        whole, self.remainders = np.divmod(self.remainders - SECOND * self.clocks[heard_by], 1)
        self.times = self.times + whole.astype(np.int64)

    def locate(self, usable: Array, *columns: Array) -> tuple[Array, list[Array]]:
        """The rows that stay usable, and for each column of receivers, where they then were."""
        courses, outside = self.receivers.courses, np.zeros(len(usable), bool)
        times = self.times + np.clip(self.origin, -2**62, 2**62) if courses else self.times
        for numbers in columns:
            for number, course in courses.items():
                outside |= (numbers == number) & ~course.covers(times)
        if (outside & usable).sum() > usable.sum() / 2:
            self.table.fail(int((outside & usable).argmax()), 'time', (
                f'is outside the times in {self.receivers.path}, as most are: check their zones'))
        return (self.reject(usable, outside, "outside the times of a receiver's positions"),
                [self.receivers.places(numbers, times) for numbers in columns])

    def courses(self) -> dict[str, tuple[Array, Array]]:
        """Those of `Rows`."""
        return {self.receivers.names[number]: (times - self.origin, positions)
                for number, (times, positions) in self.receivers.courses.items()}

    def scans_of(self, times: Array) -> Array:
        return (times + self.step // 2) // self.step

    def reject(self, usable: Array, faulty: Array, reason: str) -> Array:
        if count := int(np.count_nonzero(usable & faulty)):
            self.rejected[reason] += count
        return usable & ~faulty

    def check_geometry(self, column: str, tested: Array, beyond: Array,
                       other_cause: Callable[[], str | None] = lambda: None) -> None:
        """The units are blamed only if no `other_cause` has its evidence."""
        share = int((tested & beyond).sum()) / max(int(tested.sum()), 1)
        if share > 0.1 and self.receivers.look_like_degrees:
            raise InputError(f'{self.receivers.path}: x and y look like degrees, and {share:.0%} '
                             'of the delays do not fit them: name them longitude and latitude')
        if share > 0.5:
            cause = other_cause() or 'check the units (seconds, metres) and propagation_speed'
            self.table.fail(int((tested & beyond).argmax()), column,
                            f'is beyond what the receivers allow, as are {share:.0%} of the rows: '
                            f'{cause}')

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


def _corrections(receivers: Receivers, corrections: Mapping[str, float]) -> tuple[Array, Array]:
    parts = ('clock', *'xyz'[:receivers.positions.shape[1]])
    values = np.zeros((len(receivers.names), len(parts)))
    numbers = {plain_name(name): number for number, name in enumerate(receivers.names)}
    for key, value in corrections.items():
        name, _, part = plain_name(key).rpartition(' ')
        if name not in numbers or part not in parts:
            raise InputError(f'corrections has {key!r}, which is not a receiver in '
                             f'{receivers.path} followed by one of {", ".join(parts)}')
        values[numbers[name], parts.index(part)] = checks.finite(key, value)
        if part == 'clock' and abs(value) * SECOND > 2**61:
            raise InputError(f'corrections has {key!r}: {value:g}, which is too many seconds')
    return values[:, 0], values[:, 1:]


class Series(NamedTuple):
    """One pair's delays over the whole file."""

    name: str
    ends: tuple[str, str]  # its receivers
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
    #: The times, from the origin, and the positions of each receiver that moves.
    courses: dict[str, tuple[Array, Array]] = field(default_factory=dict, kw_only=True)

    @classmethod
    @abstractmethod
    def load(cls, file: Loading) -> 'Rows':
        """Check and sort the rows. Those that are skipped must be counted by `file.reject`."""

    @abstractmethod
    def series(self, most: int) -> list[Series]:
        """Those of the busiest pairs."""

    def stamp(self, scan: int) -> datetime.datetime:
        return to_datetime(self.origin + scan * self.step)

    def places(self, names: Sequence[str], times: Array) -> Array:
        """(receivers, times, axes), at nanoseconds from the origin."""
        return np.array([Course(*self.courses[name]).at(times) if name in self.courses
                         else self.receivers[name][None].repeat(len(times), 0) for name in names])
