"""Say why arrivals do not group into pings: a clock is far off, or ping numbers do not match.

The evidence for either is an arrival's *neighbours*: the other arrivals of its tag within the
duration of one ping. A receiver's clock is far off if some shift of its times gives them more
neighbours. Nothing here changes a row; it only makes messages.
"""
from collections import defaultdict

import numpy as np

from ..core.jit import Array
from .loading import Loader
from .pings import max_ping_duration
from .times import SECOND

HOUR = 3600
#: Time zones differ by multiples of this many seconds.
ZONE_STEP = 900
#: The most by which two time zones differ.
MAX_ZONE_OFFSET = 26 * HOUR
#: A receiver with fewer rows is not tested, since a shift could suit them by chance.
MIN_ROWS_TO_TEST = 8
#: Of a receiver with more rows, an even sample is tested, to save time.
MAX_ROWS_TO_TEST = 25
#: An arrival without neighbours is shifted onto this many arrivals before it, and as many after.
#: More would find larger offsets, and take longer.
NUM_CANDIDATES = 200
#: In seconds. A float resolves this much on the line that all tags share.
MIN_WINDOW = 1e-3
#: Ping numbers disagree if at least this share of successive neighbours have different ones.
MIN_DISAGREEING_SHARE = 1 / 4


class _Timeline:
    """The usable arrivals on one line of seconds, with each tag far from the next."""

    def __init__(self, loader: Loader, usable: Array, tags: Array) -> None:
        seconds = loader.times / SECOND
        self.span = float(np.ptp(seconds[usable]))
        #: Neighbours are within this many seconds.
        self.window = max(max_ping_duration(loader), MIN_WINDOW)
        #: Each row's place on the line. No shift within the span reaches another tag.
        self.seconds = seconds + tags * 4 * (self.span + self.window)
        self.sorted_seconds = np.sort(self.seconds[usable])

    def count_near(self, seconds: Array) -> Array:
        """Count the arrivals within the window of each place."""
        return (self.sorted_seconds.searchsorted(seconds + self.window, 'right')
                - self.sorted_seconds.searchsorted(seconds - self.window))

    def find_offset(self, seconds: Array) -> float | None:
        """Return how far ahead the clock of these arrivals is, if just one shift suits them."""
        num_neighbours = np.median(self.count_near(seconds)) - 1
        max_steps = int(min(self.span, MAX_ZONE_OFFSET) // ZONE_STEP)
        zone_shifts = ZONE_STEP * np.arange(-max_steps, max_steps + 1.0)
        shifts = zone_shifts
        if num_neighbours == 0:
            shifts = np.concatenate((zone_shifts, self._shifts_onto_others(seconds)))
        shifts = shifts[np.abs(shifts) > self.window]
        counts = np.median(self.count_near(seconds - shifts[:, None]), axis=1)
        # One is not enough: if a source pings like clockwork, it may be the same receiver's.
        better_shifts = shifts[counts > max(num_neighbours, 1)]
        if len(better_shifts) == 0 or np.ptp(better_shifts) > 4 * self.window:
            return None
        better_zone_shifts = np.intersect1d(better_shifts, zone_shifts)
        if len(better_zone_shifts) > 0:
            return float(better_zone_shifts[0])
        num_decimals = -int(np.floor(np.log10(self.window)))
        return round(float(np.median(better_shifts)), num_decimals)

    def _shifts_onto_others(self, seconds: Array) -> Array:
        """Return the shifts that would put the middle arrival on one of those around it."""
        middle = seconds[len(seconds) // 2]
        index = int(self.sorted_seconds.searchsorted(middle))
        others = self.sorted_seconds[max(index - NUM_CANDIDATES, 0):index + NUM_CANDIDATES]
        shifts = middle - others
        return shifts[np.abs(shifts) <= self.span]


def describe_offsets(loader: Loader, usable: Array, tags: Array, heard_by: Array) -> list[str]:
    """Return a message for each large offset that some receivers' clocks have."""
    if not usable.any():
        return []
    timeline = _Timeline(loader, usable, tags)
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((timeline.seconds[rows], heard_by[rows]))]
    names_by_offset: dict[float, list[str]] = defaultdict(list)
    for receiver_rows in np.split(rows, np.flatnonzero(np.diff(heard_by[rows])) + 1):
        if len(receiver_rows) < MIN_ROWS_TO_TEST:
            continue
        sample = receiver_rows[::len(receiver_rows) // MAX_ROWS_TO_TEST + 1]
        offset = timeline.find_offset(timeline.seconds[sample])
        if offset is not None:
            names_by_offset[offset].append(loader.receivers.names[heard_by[receiver_rows[0]]])
    # Two halves of a site are each off as the other sees it, and one message says so.
    return [_describe_offset(loader, names, offset)
            for offset, names in sorted(names_by_offset.items())
            if offset < 0 or -offset not in names_by_offset]


def _describe_offset(loader: Loader, names: list[str], offset: float) -> str:
    subject = f'the times of receiver {", ".join(names)} are'
    direction = "ahead of the others'" if offset > 0 else "behind the others'"
    if offset % ZONE_STEP != 0:
        return f'{subject} about {abs(offset):.12g} s {direction}: synchronise the clocks'
    corrections = []
    for name in names:
        total = offset + loader.clock_offsets[loader.receivers.names.index(name)]
        corrections.append(f'{name} clock: {total:.12g}')
    return (f'{subject} {abs(offset) / HOUR:g} h {direction}, as in another time zone: correct '
            f'them, or set corrections: {{{", ".join(corrections)}}}')


def describe_numbering(loader: Loader, usable: Array, tags: Array, pings: Array) -> str | None:
    """Return a message if each receiver seems to number the pings for itself.

    The sign is that the times make groups of the same size as the numbers do, but other groups.
    """
    if not loader.table.has('ping'):
        return None
    timeline = _Timeline(loader, usable, tags)
    size_by_time = np.median(timeline.count_near(timeline.sorted_seconds))
    size_by_number = np.median(np.bincount(pings[usable])[pings[usable]])
    if size_by_time < 2 or not size_by_number / 2 <= size_by_time <= 2 * size_by_number:
        return None
    # If the speed were too high instead, neighbours would still have one number.
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(timeline.seconds[rows], kind='stable')]
    is_close = np.diff(timeline.seconds[rows]) <= timeline.window
    changes_number = np.diff(pings[rows]) != 0
    if np.mean(changes_number[is_close]) < MIN_DISAGREEING_SHARE:
        return None
    return ('rows that are close in time have different pings, as if each receiver counted its '
            'own: set columns: {ping: off}')
