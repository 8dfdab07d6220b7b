"""Load a file of arrival times, in which each ping is one detection of several delays.

A *ping* is one emission of a source, and an *arrival* is its time at one receiver. A *tag* is the
name of the source, if the signal carries one. An arrival's *lag* is its time after the first
arrival of its ping.
"""
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import clocks
from .loading import NOISE_MARGIN, Loader
from .pings import check_time_step, group_by_name, group_by_time
from .rows import EMPTY, IMPOSSIBLE, DelaySeries, MeasurementRows
from .times import SECOND

#: The name of the one sensor to which all pings belong.
PING_SENSOR = 'ping'
#: The default limit for one ping. More suggests that the ping or the tag column is wrong.
MAX_ARRIVALS = 2000


@dataclass
class ArrivalRows(MeasurementRows):
    """The rows of a file of arrival times. A block is one ping's arrivals, the earliest first."""

    COLUMNS = ('receiver', 'time')

    heard_by: Array  # (rows): the index of each row's receiver
    tags: list[str] | None = None  # (blocks), if the file has them
    ping_names: list[str] | None = None  # (blocks), if the file has them
    #: The first time, the name and the tag of each ping that has no usable arrival.
    unused: list[tuple[int, str, str]] = field(default_factory=list)
    #: (rows): the fraction of a nanosecond beyond `times`. An older pickle has none.
    remainders: Array | None = None
    #: (receivers): how many arrivals each has in the file, including faulty ones.
    num_rows_by_receiver: Array | None = None

    @classmethod
    def load(cls, loader: Loader) -> 'ArrivalRows':
        table, receivers = loader.table, loader.receivers
        heard_by = receivers.indices(table, 'receiver')
        has_tags = table.has('tag')
        tag_names, tags = np.unique(table.names('tag') if has_tags else [PING_SENSOR] * len(table),
                                    return_inverse=True)
        ping_names = table.names('ping') if table.has('ping') else None
        is_empty = ~loader.has_time | (heard_by < 0) | (tag_names == '')[tags]
        if ping_names:
            is_empty |= np.array(ping_names) == ''
        usable = loader.reject(np.ones(len(table), bool), is_empty, EMPTY)
        check_time_step(loader, usable)
        loader.correct_clocks(heard_by)
        usable, (positions,) = loader.locate_receivers(usable, heard_by)
        if ping_names:
            pings = group_by_name(loader, usable, tags, ping_names, heard_by)
        else:
            pings = group_by_time(loader, usable, tags, positions)
        _check_ping_sizes(loader, usable, pings)

        columns = _Columns(loader.times, loader.remainders, heard_by, positions, tags, pings)
        grouped_rows = columns.sort_rows(usable)
        usable = _reject_impossible(loader, usable, columns, grouped_rows)
        usable = _reject_echoes(loader, usable, columns, grouped_rows[usable[grouped_rows]])
        is_alone = np.bincount(pings[usable], minlength=len(pings))[pings] < 2
        usable = loader.reject(usable, is_alone, 'the only arrival of its ping')

        rows = columns.sort_rows(usable)
        starts = _run_starts(pings[rows])
        first_rows = rows[starts]
        # A corrected clock can put a ping outside the scans.
        scans = loader.nearest_scans(loader.times[first_rows]).clip(0, loader.num_scans - 1)
        loader.check_report_sizes(first_rows, _run_starts(scans))

        unused = [(int(loader.times[row]), ping_names[row] if ping_names else '',
                   str(tag_names[tags[row]])) for row in _lost_pings(pings, grouped_rows, rows)]
        return cls(
            receivers=receivers.by_name(), origin=loader.origin, step=loader.step,
            starts=np.append(starts, len(rows)), scans=scans, times=loader.times[rows],
            courses=loader.courses_by_name(), heard_by=heard_by[rows],
            tags=tag_names[tags[first_rows]].tolist() if has_tags else None,
            ping_names=[ping_names[row] for row in first_rows.tolist()] if ping_names else None,
            unused=unused, remainders=loader.remainders[rows],
            num_rows_by_receiver=np.bincount(heard_by[grouped_rows],
                                             minlength=len(receivers.names)))

    @cached_property
    def lags(self) -> Array:
        """(rows): the seconds from the first arrival of each row's ping."""
        firsts = self.starts[:-1].repeat(np.diff(self.starts))
        lags = (self.times - self.times[firsts]).astype(float)
        if self.remainders is not None:
            lags += self.remainders - self.remainders[firsts]
        return lags / SECOND

    def by_tag(self) -> Iterator['ArrivalRows']:
        """Yield the pings of each tag, in order of the tags' names."""
        blocks_of: dict[str, list[int]] = {}
        for block, tag in enumerate(self.tags or ()):
            blocks_of.setdefault(tag, []).append(block)
        sizes = np.diff(self.starts)
        for tag, blocks in sorted(blocks_of.items()):
            starts = np.append(0, sizes[blocks].cumsum())
            shifts = self.starts[blocks] - starts[:-1]  # from each block's new rows to its old
            rows = np.arange(starts[-1]) + shifts.repeat(sizes[blocks])
            yield replace(
                self, starts=starts, scans=self.scans[blocks], times=self.times[rows],
                heard_by=self.heard_by[rows], tags=[tag] * len(blocks), unused=[],
                ping_names=[self.name_of(block) for block in blocks],
                remainders=None if self.remainders is None else self.remainders[rows])

    def name_of(self, block: int) -> str:
        """Return the ping's name in the file, or else its number from 1."""
        return self.ping_names[block] if self.ping_names else str(block + 1)

    def arrivals_of(self, block: int) -> tuple[list[str], Array, Array]:
        """Return a ping's receivers, where each was when the ping reached it, and the lags."""
        rows = slice(self.starts[block], self.starts[block + 1])
        all_names = list(self.receivers)
        names = [all_names[index] for index in self.heard_by[rows].tolist()]
        positions = np.array([self.receivers[name] for name in names])
        for index, name in enumerate(names):
            if name in self.courses:
                positions[index] = self.places([name], self.times[rows][[index]])[0, 0]
        return names, positions, self.lags[rows]

    def seconds_into_scan(self, block: int) -> float:
        """Return the time of the ping's first arrival minus that of its scan."""
        return (int(self.times[self.starts[block]]) - int(self.scans[block]) * self.step) / SECOND

    def series(self, max_pairs: int) -> list[DelaySeries]:
        """Pair the busiest receiver with each of the next. A ping that it missed gives NaN."""
        names = list(self.receivers)
        positions = np.array(list(self.receivers.values()))
        reference, *others = np.argsort(-np.bincount(self.heard_by), kind='stable')[:max_pairs + 1]
        num_pings = len(self.scans)
        pings = np.arange(num_pings).repeat(np.diff(self.starts))
        at_reference = self.heard_by == reference
        reference_lags = np.full(num_pings, np.nan)
        reference_lags[pings[at_reference]] = self.lags[at_reference]
        series = []
        for other in sorted(others):
            at_other = self.heard_by == other
            if at_other.any() and (positions[other] != positions[reference]).any():
                ends = (names[reference], names[other])
                delays = reference_lags[pings[at_other]] - self.lags[at_other]
                series.append(
                    DelaySeries('-'.join(ends), ends, self.times[at_other] / SECOND, delays))
        return series


class _Columns(NamedTuple):
    """What is known of each row of the table, whether it is usable or not."""

    times: Array
    remainders: Array
    heard_by: Array
    positions: Array  # of the receiver, at that time
    tags: Array
    pings: Array

    def sort_rows(self, usable: Array) -> Array:
        """Return the usable rows ping by ping, with pings and arrivals both in order of time."""
        rows = np.flatnonzero(usable)
        pings, times = self.pings[rows], self.times[rows]
        first_times = np.full(len(usable), np.iinfo(np.int64).max)
        np.minimum.at(first_times, pings, times)
        return rows[np.lexsort(
            (self.heard_by[rows], self.remainders[rows], times, pings, first_times[pings]))]


def _run_starts(numbers: Array) -> Array:
    """Return the index at which each run of equal numbers begins. They must not be negative."""
    return np.flatnonzero(np.diff(numbers, prepend=-1))


def _lost_pings(pings: Array, rows_before: Array, rows_after: Array) -> list[int]:
    """Return the first row of each ping that had rows before the checks, and has none after."""
    rows = rows_before[~np.isin(pings[rows_before], pings[rows_after])]
    return rows[np.unique(pings[rows], return_index=True)[1]].tolist()


def _check_ping_sizes(loader: Loader, usable: Array, pings: Array) -> None:
    sizes = np.bincount(pings[usable], minlength=1)
    limit = loader.options.max_arrivals
    if sizes.max() > limit:
        is_in_largest = usable & (pings == sizes.argmax())
        loader.table.fail(int(is_in_largest.argmax()), 'time', (
            f'is in a ping with {sizes.max():,} arrivals, and max_arrivals is {limit:,}: check '
            'the ping and tag columns, or raise the limit'))


def _reject_impossible(loader: Loader, usable: Array, columns: _Columns, rows: Array) -> Array:
    """Reject arrivals that are further in time from their ping than the signal could need.

    Each is compared with its ping's middle arrival, which is unlikely to be wrong. `rows` are the
    usable ones, sorted.
    """
    times, remainders, heard_by, positions, tags, pings = columns
    options = loader.options
    offset_messages = clocks.describe_offsets(loader, usable, tags, heard_by)
    loader.notices += [f'{loader.table.path}: {message}' for message in offset_messages]

    starts = _run_starts(pings[rows])
    sizes = np.diff(starts, append=len(rows))
    middle = np.arange(len(pings))
    middle[rows] = rows[starts + (sizes - 1) // 2].repeat(sizes)
    gaps = np.abs((times - times[middle]) + (remainders - remainders[middle])) / SECOND
    distances = np.linalg.norm(positions - positions[middle], axis=1)
    max_gaps = distances / options.propagation_speed + 2 * NOISE_MARGIN * options.noise_std
    is_impossible = gaps > max_gaps

    def find_other_cause() -> str | None:
        if offset_messages:
            return offset_messages[0]
        return clocks.describe_numbering(loader, usable, tags, pings)

    is_tested = usable & (heard_by != heard_by[middle])
    loader.check_geometry('time', is_tested, is_impossible, find_other_cause)
    return loader.reject(usable, is_impossible, IMPOSSIBLE)


def _reject_echoes(loader: Loader, usable: Array, columns: _Columns, rows: Array) -> Array:
    """Keep only a ping's first arrival at each place, which took the direct path.

    `rows` are the usable ones, sorted.
    """
    # Receivers that share a position share a place.
    place_of_receiver = np.unique(loader.receivers.positions, axis=0, return_inverse=True)[1]
    places = place_of_receiver.ravel()[columns.heard_by]
    keys = columns.pings[rows] * len(loader.receivers.names) + places[rows]
    is_echo = np.ones(len(usable), bool)
    is_echo[rows[np.unique(keys, return_index=True)[1]]] = False
    return loader.reject(usable, is_echo, 'a second arrival of a ping at one place')
