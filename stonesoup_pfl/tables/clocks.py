"""Why arrivals do not group into pings: a clock that is far off, or numbers that do not match.

The evidence for either is a row's neighbours: the arrivals of its tag within one ping of it.
"""
from collections import defaultdict

import numpy as np

from ..core.jit import Array
from .pings import longest_ping
from .rows import Loading
from .times import SECOND

QUARTER_HOUR, HOUR = 900, 3600
MOST_ZONE_OFFSET = 26 * HOUR  # between any two time zones
FEWEST_ROWS, MOST_ROWS = 8, 25  # of a receiver, that are tested
NUM_NEIGHBOURS = 200  # arrivals to each side of a lone one, which it may belong with
LEAST_WINDOW = 1e-3  # seconds, which a float resolves on the line that all tags share


class _Timeline:
    """The usable arrivals on one line of seconds, with each tag far from the next."""

    def __init__(self, file: Loading, usable: Array, tags: Array) -> None:
        seconds = file.times / SECOND
        self.span = float(np.ptp(seconds[usable]))
        self.window = max(longest_ping(file), LEAST_WINDOW)
        self.seconds = seconds + tags * 4 * (self.span + self.window)  # by row
        self.sorted = np.sort(self.seconds[usable])

    def count(self, seconds: Array) -> Array:
        return (self.sorted.searchsorted(seconds + self.window, 'right')
                - self.sorted.searchsorted(seconds - self.window))

    def offset(self, seconds: Array) -> float | None:
        """By which one receiver's clock is ahead, if one shift alone gives it more neighbours."""
        usual = np.median(self.count(seconds)) - 1
        most = int(min(self.span, MOST_ZONE_OFFSET) // QUARTER_HOUR)
        shifts = zones = QUARTER_HOUR * np.arange(-most, most + 1.0)
        if usual == 0:
            middle = seconds[len(seconds) // 2]
            place = int(self.sorted.searchsorted(middle))
            near = middle - self.sorted[max(place - NUM_NEIGHBOURS, 0):place + NUM_NEIGHBOURS]
            shifts = np.concatenate((zones, near[np.abs(near) <= self.span]))
        shifts = shifts[np.abs(shifts) > self.window]
        # Its own rows may be among the neighbours, where a source pings like clockwork.
        better = shifts[np.median(self.count(seconds - shifts[:, None]), axis=1) > max(usual, 1)]
        if not len(better) or np.ptp(better) > 4 * self.window:
            return None
        whole = np.intersect1d(better, zones)
        if len(whole):
            return float(whole[0])
        return round(float(np.median(better)), -int(np.floor(np.log10(self.window))))


def far_off(file: Loading, usable: Array, tags: Array, heard_by: Array) -> list[str]:
    """A message for each offset that some receivers' clocks have."""
    if not usable.any():
        return []
    timeline, rows = _Timeline(file, usable, tags), np.flatnonzero(usable)
    rows = rows[np.lexsort((timeline.seconds[rows], heard_by[rows]))]
    names_by_offset: dict[float, list[str]] = defaultdict(list)
    for its_rows in np.split(rows, np.flatnonzero(np.diff(heard_by[rows])) + 1):
        if len(its_rows) >= FEWEST_ROWS:
            tested = its_rows[::len(its_rows) // MOST_ROWS + 1]
            if (offset := timeline.offset(timeline.seconds[tested])) is not None:
                names_by_offset[offset].append(file.receivers.names[heard_by[its_rows[0]]])
    messages = []
    for offset, names in sorted(names_by_offset.items()):
        # Two halves of a site are each off as the other sees it, and one message says so.
        if offset < 0 or -offset not in names_by_offset:
            messages.append(_message(file, names, offset))
    return messages


def _message(file: Loading, names: list[str], offset: float) -> str:
    size = f'about {abs(offset):.12g} s'
    if offset % QUARTER_HOUR == 0:
        size = f'{abs(offset) / HOUR:g} h'
    direction = 'ahead of' if offset > 0 else 'behind'
    words = f"the times of receiver {', '.join(names)} are {size} {direction} the others'"
    if offset % QUARTER_HOUR:
        return f'{words}: synchronise the clocks'
    totals = {name: offset + file.clocks[file.receivers.names.index(name)] for name in names}
    lines = ', '.join(f'{name} clock: {total:.12g}' for name, total in totals.items())
    return f'{words}, as in another time zone: correct them, or set corrections: {{{lines}}}'


def numbers_disagree(file: Loading, usable: Array, tags: Array, pings: Array) -> str | None:
    """If the times make pings of their own, of the sizes that the names do."""
    timeline = _Timeline(file, usable, tags)
    by_time = np.median(timeline.count(timeline.sorted))
    by_name = np.median(np.bincount(pings[usable])[pings[usable]])
    if by_time < 2 or not by_name / 2 <= by_time <= 2 * by_name or not file.table.has('ping'):
        return None
    # A speed that is too high would leave the arrivals of one ping near each other.
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(timeline.seconds[rows], kind='stable')]
    is_close = np.diff(timeline.seconds[rows]) <= timeline.window
    if np.mean(np.diff(pings[rows])[is_close] != 0) < 1 / 4:
        return None
    return ('rows that are close in time have different pings, as if each receiver counted its '
            'own: set columns: {ping: off}')
