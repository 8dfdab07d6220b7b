"""Apply a reader's settings to a parsed recording, and make the checks that all formats share.

A row that cannot be used is *rejected*: it is skipped, and counted under its reason. The functions
that do so take and return `usable`, a mask over the table's rows. A fault that touches most rows
is an error instead, since then a unit or a setting is wrong.
"""
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from ..core.jit import Array
from ..support import checks
from . import InputError
from .cell_text import plain_name
from .receivers import MAX_NANOSECONDS, ReceiverPositions
from .source import ParsedFiles
from .times import SECOND, TICKS_PER_NANOSECOND

YEAR = 365.25 * 86400 * SECOND
#: The standard deviations of noise by which a true delay may exceed what the geometry allows.
NOISE_MARGIN = 6
#: A file is refused if a larger share of its delays exceed that.
MAX_IMPOSSIBLE_SHARE = 0.5
#: The same, if the receivers' x and y look like degrees, which is evidence in itself.
MAX_IMPOSSIBLE_SHARE_IF_DEGREES = 0.1


class ReaderOptions(Protocol):
    """The properties of a `TDOAReader` that loading needs."""

    scan_interval: float
    propagation_speed: float
    noise_std: float
    max_scans: int
    max_detections: int
    max_arrivals: int
    corrections: Mapping[str, float] | None


class Loader:
    """The state of one table while a format loads it: its times, and what has been rejected."""

    def __init__(self, source: ParsedFiles, options: ReaderOptions) -> None:
        self.table, self.options = source.table, options
        #: The seconds by which each receiver's clock is ahead.
        self.clock_offsets, shifts = _read_corrections(source.receivers, options.corrections or {})
        self.receivers = source.receivers.shift(shifts)
        self.rejected: Counter[str] = Counter()
        self.notices = list(source.notices)

        times = source.times.nanoseconds
        rising = sorted(time for time in times if time is not None)
        if not rising:
            raise InputError(f'{self.table.path}: no row has a time')
        #: The earliest time, which is that of the first scan, in nanoseconds since 1970.
        self.origin = origin = rising[0]
        #: The nanoseconds from one scan to the next.
        self.step = round(options.scan_interval * SECOND)
        self.num_scans = (rising[-1] - origin + self.step // 2) // self.step + 1
        self._check_span(times, rising)
        #: Each row's whole nanoseconds from the origin, or 0 if it has no time.
        self.times = np.array([0 if time is None else time - origin for time in times])
        self.has_time = np.array([time is not None for time in times])
        #: The fraction of a nanosecond that each row's time has beyond those.
        self.remainders = source.times.remainders / TICKS_PER_NANOSECOND

    def _check_span(self, times: list[int | None], rising: list[int]) -> None:
        """Refuse too long a file, and name the time that is farthest from the others."""
        median = rising[len(rising) // 2]
        outlier = max(rising[0], rising[-1], key=lambda time: abs(time - median))
        if self.num_scans > self.options.max_scans:
            self.table.fail(times.index(outlier), 'time', (
                f'makes {self.num_scans:,} scans, and max_scans is {self.options.max_scans:,}: '
                'correct it or scan_interval, or raise the limit'))
        if rising[-1] - rising[0] > MAX_NANOSECONDS:
            self.table.fail(times.index(outlier), 'time', (
                f'is {abs(outlier - median) / YEAR:,.0f} years from most times: correct it'))

    def correct_clocks(self, heard_by: Array) -> None:
        """Subtract from each row's time the clock offset of its receiver in `heard_by`."""
        nanoseconds, self.remainders = np.divmod(
            self.remainders - SECOND * self.clock_offsets[heard_by], 1)
        self.times = self.times + nanoseconds.astype(np.int64)

    def locate_receivers(self, usable: Array, *columns: Array) -> tuple[Array, list[Array]]:
        """Find where the receivers in each column of indices were at the times of their rows.

        Returns `usable` without the rows that a receiver's course does not cover, and the
        positions (rows, axes) for each column.
        """
        times = self.times
        if self.receivers.courses:  # these count from 1970
            times = times + np.clip(self.origin, -MAX_NANOSECONDS, MAX_NANOSECONDS)
        is_outside = np.zeros(len(usable), bool)
        for indices in columns:
            for index, course in self.receivers.courses.items():
                is_outside |= (indices == index) & ~course.covers(times)
        is_outside &= usable
        if is_outside.sum() > usable.sum() / 2:
            self.table.fail(int(is_outside.argmax()), 'time', (
                f'is outside the times in {self.receivers.path}, as most are: check their zones'))
        usable = self.reject(usable, is_outside, "outside the times of a receiver's positions")
        return usable, [self.receivers.positions_at(indices, times) for indices in columns]

    def courses_by_name(self) -> dict[str, tuple[Array, Array]]:
        """Return the times, from the origin, and the positions of each receiver that moves."""
        return {self.receivers.names[index]: (times - self.origin, positions)
                for index, (times, positions) in self.receivers.courses.items()}

    def nearest_scans(self, times: Array) -> Array:
        return (times + self.step // 2) // self.step

    def reject(self, usable: Array, is_faulty: Array, reason: str) -> Array:
        """Count the faulty rows that were still usable, and return `usable` without them."""
        if count := int(np.count_nonzero(usable & is_faulty)):
            self.rejected[reason] += count
        return usable & ~is_faulty

    def check_geometry(self, column: str, is_tested: Array, is_impossible: Array,
                       find_other_cause: Callable[[], str | None] = lambda: None) -> None:
        """Refuse the file if too many of the tested rows exceed what the geometry allows.

        The message blames the units, unless `find_other_cause` gives a better reason.
        """
        has_failed = is_tested & is_impossible
        share = int(has_failed.sum()) / max(int(is_tested.sum()), 1)
        if share > MAX_IMPOSSIBLE_SHARE_IF_DEGREES and self.receivers.look_like_degrees:
            raise InputError(f'{self.receivers.path}: x and y look like degrees, and {share:.0%} '
                             'of the delays do not fit them: name them longitude and latitude')
        if share > MAX_IMPOSSIBLE_SHARE:
            cause = find_other_cause() or 'check the units (seconds, metres) and propagation_speed'
            self.table.fail(int(has_failed.argmax()), column, (
                f'is beyond what the receivers allow, as are {share:.0%} of the rows: {cause}'))

    def check_report_sizes(self, rows: Array, starts: Array) -> None:
        """Refuse a file without detections, or with too many for one sensor in one scan.

        `rows` has the table's row for each detection, and `starts` is where each report begins.
        """
        if len(rows) == 0:
            reasons = ', '.join(f'{count} {reason}' for reason, count in self.rejected.items())
            raise InputError(f'{self.table.path}: no row can be used ({reasons})')
        sizes = np.diff(starts, append=len(rows))
        limit = self.options.max_detections
        if sizes.max() > limit:
            self.table.fail(rows[starts[sizes.argmax()]], 'time', (
                f'is in a scan with {sizes.max():,} detections on one sensor, and '
                f'max_detections is {limit:,}: shorten scan_interval, or raise the limit'))


def _read_corrections(receivers: ReceiverPositions,
                      corrections: Mapping[str, float]) -> tuple[Array, Array]:
    """Return each receiver's clock offset and shift, from keys such as 'R1 clock' and 'R1 x'."""
    quantities = ('clock', *'xyz'[:receivers.positions.shape[1]])
    values = np.zeros((len(receivers.names), len(quantities)))
    index_of = {plain_name(name): index for index, name in enumerate(receivers.names)}
    for key, value in corrections.items():
        name, _, quantity = plain_name(key).rpartition(' ')
        if name not in index_of or quantity not in quantities:
            raise InputError(f'corrections has {key!r}, which is not a receiver in '
                             f'{receivers.path} followed by one of {", ".join(quantities)}')
        values[index_of[name], quantities.index(quantity)] = checks.finite(key, value)
        if quantity == 'clock' and abs(value) * SECOND > MAX_NANOSECONDS // 2:
            raise InputError(f'corrections has {key!r}: {value:g}, which is too many seconds')
    return values[:, 0], values[:, 1:]
