"""Files of arrival times, in which each ping is one detection of several delays."""
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import clocks
from . import pings as grouping
from .rows import EMPTY, IMPOSSIBLE, NOISE_MARGIN, Loading, Rows, Series
from .times import SECOND

SENSOR = 'ping'
MAX_ARRIVALS = 2000


@dataclass
class Arrivals(Rows):
    """A block is one ping's arrivals, the earliest first."""

    COLUMNS = ('receiver', 'time')

    heard_by: Array  # (rows): each one's place among the receivers
    tags: list[str] | None = None  # (blocks)
    ping_names: list[str] | None = None  # (blocks), if the file has them
    #: The first time, the name and the tag of each ping that has no usable arrival.
    unused: list[tuple[int, str, str]] = field(default_factory=list)
    #: (rows): what each time has beyond its whole nanoseconds. A stored reader may have none.
    remainders: Array | None = None
    num_rows_by_receiver: Array | None = None  # in the file, used or not

    @classmethod
    def load(cls, file: Loading) -> 'Arrivals':
        table, receivers = file.table, file.receivers
        heard_by = receivers.numbers(table, 'receiver')
        names, tags = np.unique(table.names('tag') if table.has('tag') else [SENSOR] * len(table),
                                return_inverse=True)
        labels = table.names('ping') if table.has('ping') else None
        is_empty = ~file.dated | (heard_by < 0) | (names == '')[tags]
        if labels is not None:
            is_empty |= np.array(labels) == ''
        usable = file.reject(np.ones(len(table), bool), is_empty, EMPTY)
        grouping.check_step(file, usable)
        file.correct_clocks(heard_by)
        usable, (places,) = file.locate(usable, heard_by)
        if labels is None:
            pings = grouping.by_time(file, usable, tags, places)
        else:
            pings = grouping.by_name(file, usable, tags, labels, heard_by)
        _check_sizes(file, usable, pings)

        columns = _Columns(file.times, file.remainders, heard_by, places, tags, pings)
        heard = columns.in_order(usable)
        rows = columns.in_order(_without_faults(file, usable, columns))
        starts = np.flatnonzero(np.diff(pings[rows], prepend=-1))
        scans = file.scans_of(file.times[rows[starts]]).clip(0, file.num_scans - 1)
        file.check_crowding(rows[starts], np.flatnonzero(np.diff(scans, prepend=-1)))
        lost = heard[~np.isin(pings[heard], pings[rows])]
        unused = [(int(file.times[row]), labels[row] if labels else '', str(names[tags[row]]))
                  for row in lost[np.unique(pings[lost], return_index=True)[1]].tolist()]
        return cls(receivers.by_name(), file.origin, file.step, np.append(starts, len(rows)),
                   scans, file.times[rows], heard_by[rows],
                   names[tags[rows[starts]]].tolist() if table.has('tag') else None,
                   [labels[row] for row in rows[starts].tolist()] if labels else None,
                   unused, file.remainders[rows],
                   np.bincount(heard_by[heard], minlength=len(receivers.names)),
                   courses=file.courses())

    @cached_property
    def lags(self) -> Array:
        """(rows): the seconds from its ping's first arrival to each."""
        firsts = self.starts[:-1].repeat(np.diff(self.starts))
        lags = (self.times - self.times[firsts]).astype(float)
        if self.remainders is not None:
            lags += self.remainders - self.remainders[firsts]
        return lags / SECOND

    def by_tag(self) -> Iterator['Arrivals']:
        """The pings of each tag, in order of its name."""
        blocks_of: dict[str, list[int]] = {}
        for block, tag in enumerate(self.tags or ()):
            blocks_of.setdefault(tag, []).append(block)
        sizes = np.diff(self.starts)
        for tag, blocks in sorted(blocks_of.items()):
            starts = np.append(0, sizes[blocks].cumsum())
            shifts = self.starts[blocks] - starts[:-1]
            rows = np.arange(starts[-1]) + shifts.repeat(sizes[blocks])
            yield replace(
                self, starts=starts, scans=self.scans[blocks], times=self.times[rows],
                heard_by=self.heard_by[rows], tags=[tag] * len(blocks), unused=[],
                ping_names=[self.name_of(block) for block in blocks],
                remainders=None if self.remainders is None else self.remainders[rows])

    def name_of(self, block: int) -> str:
        """Pings that have no names are numbered."""
        return self.ping_names[block] if self.ping_names else str(block + 1)

    def heard(self, block: int) -> tuple[list[str], Array, Array]:
        """A ping's receivers, where each was when the ping reached it, and the `lags`."""
        rows, everyone = slice(self.starts[block], self.starts[block + 1]), list(self.receivers)
        names = [everyone[number] for number in self.heard_by[rows].tolist()]
        places = np.array([self.receivers[name] for name in names])
        for number, name in enumerate(names):
            if name in self.courses:
                places[number] = self.places([name], self.times[rows][[number]])[0, 0]
        return names, places, self.lags[rows]

    def seconds_into_scan(self, block: int) -> float:
        return (int(self.times[self.starts[block]]) - int(self.scans[block]) * self.step) / SECOND

    def series(self, most: int) -> list[Series]:
        """Each pair is the busiest receiver and another."""
        names, places = list(self.receivers), np.array(list(self.receivers.values()))
        sizes, seconds, result = np.diff(self.starts), self.times / SECOND, []
        first, *others = np.argsort(-np.bincount(self.heard_by), kind='stable')[:most + 1]
        pings, reference = np.arange(len(sizes)).repeat(sizes), np.full(len(sizes), np.nan)
        reference[pings[self.heard_by == first]] = self.lags[self.heard_by == first]
        for other in sorted(others):
            own = self.heard_by == other
            if own.any() and np.ptp(places[[first, other]], axis=0).any():
                result.append(Series(
                    f'{names[first]}-{names[other]}', (names[first], names[other]),
                    seconds[own], reference[pings[own]] - self.lags[own]))
        return result


class _Columns(NamedTuple):
    """Of every row of the file."""

    times: Array
    remainders: Array
    heard_by: Array
    places: Array  # of the receiver, at that time
    tags: Array
    pings: Array

    def in_order(self, usable: Array) -> Array:
        """These rows by ping, with the pings and the arrivals of each in order of time."""
        rows = np.flatnonzero(usable)
        pings, times = self.pings[rows], self.times[rows]
        first_times = np.full(len(usable), np.iinfo(np.int64).max)
        np.minimum.at(first_times, pings, times)
        return rows[np.lexsort(
            (self.heard_by[rows], self.remainders[rows], times, pings, first_times[pings]))]


def _check_sizes(file: Loading, usable: Array, pings: Array) -> None:
    sizes, most = np.bincount(pings[usable], minlength=1), file.options.max_arrivals
    if sizes.max() > most:
        file.table.fail(int(np.argmax(usable & (pings == sizes.argmax()))), 'time', (
            f'is in a ping with {sizes.max():,} arrivals, and max_arrivals is {most:,}: check '
            'the ping and tag columns, or raise the limit'))


def _without_faults(file: Loading, usable: Array, columns: _Columns) -> Array:
    """The rows that stay usable."""
    times, remainders, heard_by, places, tags, pings = columns
    offsets = clocks.far_off(file, usable, tags, heard_by)
    file.notices += [f'{file.table.path}: {words}' for words in offsets]

    # Each arrival is tested against its ping's middle one, which is unlikely to be wrong.
    rows, middle = columns.in_order(usable), np.arange(len(pings))
    starts = np.flatnonzero(np.diff(pings[rows], prepend=-1))
    sizes = np.diff(starts, append=len(rows))
    middle[rows] = rows[starts + (sizes - 1) // 2].repeat(sizes)
    seconds = np.abs((times - times[middle]) + (remainders - remainders[middle])) / SECOND
    longest = np.linalg.norm(places - places[middle], axis=1) / file.options.propagation_speed
    beyond = seconds > longest + 2 * NOISE_MARGIN * file.options.noise_std

    def other_cause() -> str | None:
        return offsets[0] if offsets else clocks.numbers_disagree(file, usable, tags, pings)

    file.check_geometry('time', usable & (heard_by != heard_by[middle]), beyond, other_cause)
    usable = file.reject(usable, beyond, IMPOSSIBLE)

    rows = rows[usable[rows]]
    spots = np.unique(file.receivers.positions, axis=0, return_inverse=True)[1].ravel()[heard_by]
    firsts = np.unique(pings[rows] * len(file.receivers.names) + spots[rows], return_index=True)[1]
    is_later = np.ones(len(pings), bool)  # the first to arrive took the direct path
    is_later[rows[firsts]] = False
    usable = file.reject(usable, is_later, 'a second arrival of a ping at one place')
    is_alone = np.bincount(pings[usable], minlength=len(pings))[pings] < 2
    return file.reject(usable, is_alone, 'the only arrival of its ping')
