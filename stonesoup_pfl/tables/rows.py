"""The base class of the formats of measurements, which hold a file's usable rows in arrays.

The rows are sorted into *blocks*, and the blocks into scans. A block is what the reader makes into
one `Measurements`: a pair's delays in one scan, or the arrivals of one ping.
"""
import datetime
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ..core.jit import Array
from .loading import Loader
from .receivers import ReceiverCourse
from .times import to_datetime

# Reasons for rejecting a row that both formats have. The user sees these words.
EMPTY = 'empty value'
IMPOSSIBLE = 'beyond what the geometry allows'


class DelaySeries(NamedTuple):
    """One pair's delays over the whole file."""

    name: str
    ends: tuple[str, str]  # the names of its two receivers
    seconds: Array  # from the first scan
    delays: Array


@dataclass
class MeasurementRows(ABC):
    """A file's usable rows. `saved.readers` stores the fields by their names."""

    #: The layout that shows a file to be of this format.
    COLUMNS: ClassVar[tuple[str, ...]]

    receivers: dict[str, Array]  # each one's position, in order of name
    origin: int  # the time of the first scan, in nanoseconds since 1970
    step: int  # the nanoseconds from one scan to the next
    starts: Array  # (blocks + 1): each block's first row, and then the number of rows
    scans: Array  # (blocks): each block's scan, rising
    times: Array  # (rows): nanoseconds from the origin
    #: The times, from the origin, and the positions of each receiver that moves.
    courses: dict[str, tuple[Array, Array]] = field(default_factory=dict, kw_only=True)

    @classmethod
    @abstractmethod
    def load(cls, loader: Loader) -> 'MeasurementRows':
        """Check and sort the rows. Those that are skipped must be counted by `loader.reject`."""

    @abstractmethod
    def series(self, max_pairs: int) -> list[DelaySeries]:
        """Return the delays of the pairs that have the most."""

    def stamp(self, scan: int) -> datetime.datetime:
        """Return the time of the scan with this number."""
        return to_datetime(self.origin + scan * self.step)

    def places(self, names: Sequence[str], times: Array) -> Array:
        """Return the positions (receivers, times, axes), at nanoseconds from the origin."""
        positions = []
        for name in names:
            if name in self.courses:
                positions.append(ReceiverCourse(*self.courses[name]).at(times))
            else:
                positions.append(self.receivers[name][None].repeat(len(times), 0))
        return np.array(positions)
