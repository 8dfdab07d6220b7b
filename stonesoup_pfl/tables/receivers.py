"""Read the table of receivers: their names, and their positions in metres or in degrees.

A receiver that moves has several rows, each with a time. These make its *course*. Positions in
degrees are converted to metres east, north and up from the receivers' centre.
"""
import copy
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import InputError, degrees
from .cell_text import is_missing, plain_name
from .headers import HEIGHT_SIGNS
from .table import Table
from .times import Times

LAYOUTS = (('receiver', 'x', 'y'), ('receiver', 'latitude', 'longitude'))
OPTIONAL_COLUMNS = ('array', 'time')
#: Metres from the receivers' centre. Beyond this the earth is too round for straight rays.
MAX_DISTANCE = 500e3
#: The largest size of a coordinate. Anything larger is a fault in the file.
MAX_DEGREES = {'latitude': 90, 'longitude': 360}
MAX_METRES = 1e12
#: The largest size of a time or a span, so that the sum of two fits in 64 bits.
MAX_NANOSECONDS = 2**62


class ReceiverCourse(NamedTuple):
    """The path of a moving receiver, which goes straight from each position to the next."""

    times: Array  # nanoseconds, rising
    positions: Array

    def at(self, times: Array) -> Array:
        """Interpolate the positions. Beyond either end, the receiver keeps its velocity there."""
        after = self.times.searchsorted(times).clip(1, len(self.times) - 1)
        before = after - 1
        shares = (times - self.times[before]) / (self.times[after] - self.times[before])
        start = self.positions[before]
        return start + shares[:, None] * (self.positions[after] - start)

    def covers(self, times: Array) -> Array:
        """Whether each time is within the course, or within one usual step of an end."""
        step = int(np.median(np.diff(self.times)))
        return (times >= self.times[0] - step) & (times <= self.times[-1] + step)


class ReceiverPositions:
    """Where the receivers are, in metres.

    A receiver's *index* is its place in order of name, so the order of the rows does not matter.
    Times are in nanoseconds since 1970.
    """

    def __init__(self, table: Table, read_times: Callable[[Table], Times],
                 use_heights: bool) -> None:
        self.path = table.path
        self._encoding_is_guess = table.encoding_is_guess
        rows_of = _rows_by_name(table)
        self.names = sorted(rows_of)
        first_rows = [rows_of[name][0] for name in self.names]
        named_rows = sorted(row for rows in rows_of.values() for row in rows)

        #: The names of the columns that hold the positions.
        self.coordinates = list(table.layout[1:])
        if height := _height_column(table, use_heights):
            self.coordinates.append(height)
        positions = _read_coordinates(table, self.coordinates, named_rows)
        #: The origin of the axes, if the file is in degrees.
        self.origin: degrees.Origin | None = None
        #: 'depth' or 'altitude', if such a file has heights. The output then has that column too.
        self.vertical: str | None = None
        if 'latitude' in table.layout:
            self.origin, positions[named_rows] = _convert_degrees(
                table, positions[named_rows], named_rows)
            if height:
                self.vertical = 'depth' if height == 'depth' else 'altitude'

        #: (receivers, axes). That of a moving receiver is its earliest.
        self.positions = positions[first_rows]
        #: The course of each receiver that moves, by its index.
        self.courses: dict[int, ReceiverCourse] = {}
        moving = [name for name in self.names if np.ptp(positions[rows_of[name]], axis=0).any()]
        times = read_times(table).nanoseconds if moving and table.has('time') else None
        for name in moving:
            index = self.names.index(name)
            self.courses[index] = _read_course(table, rows_of[name], times, positions)
            self.positions[index] = self.courses[index].positions[0]

        #: The name of each receiver's array, if the file gives one for all of them.
        self.arrays: list[str] | None = None
        if table.has('array'):
            arrays = table.names('array')
            if all(arrays[row] for row in named_rows):
                self.arrays = [_loose_name(arrays[row]) for row in first_rows]

    def positions_at(self, indices: Array, times: Array) -> Array:
        """Return a row for each pair of a receiver's index and a time."""
        positions = self.positions[indices]
        for index, course in self.courses.items():
            positions[indices == index] = course.at(times[indices == index])
        return positions

    def shift(self, shifts: Array) -> 'ReceiverPositions':
        """Return a copy, with each receiver moved by its row of `shifts`."""
        shifted = copy.copy(self)
        shifted.positions = self.positions + shifts
        shifted.courses = {index: course._replace(positions=course.positions + shifts[index])
                           for index, course in self.courses.items()}
        return shifted

    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.positions))

    def indices(self, table: Table, column: str) -> np.ndarray:
        """Return the index of the receiver that each row names, or -1 where its cell is missing.

        A name that is not exactly a receiver's may match loosely, if it matches only one.
        """
        index_of = {name: index for index, name in enumerate(self.names)}
        counts = Counter(_loose_name(name) for name in self.names)
        loose_index_of = {_loose_name(name): index for name, index in index_of.items()
                          if counts[_loose_name(name)] == 1}
        index_of[''] = -1
        cells = table.names(column, self.names)
        for name in dict.fromkeys(cells):
            if name in index_of:
                continue
            if _loose_name(name) not in loose_index_of:
                is_guessed = self._encoding_is_guess or table.encoding_is_guess
                may_be_garbled = is_guessed and not name.isascii()
                hint = '; if it is garbled, set encoding' if may_be_garbled else ''
                table.fail(cells.index(name), column, f'is not a receiver in {self.path}{hint}')
            index_of[name] = loose_index_of[_loose_name(name)]
        return np.array([index_of[name] for name in cells], dtype=np.int64)

    @property
    def look_like_degrees(self) -> bool:
        """Whether x and y are in the range of degrees, and close together far from zero."""
        horizontal = self.positions[:, :2]
        sizes = np.abs(horizontal).max(axis=0)
        extent = np.ptp(horizontal, axis=0).max()
        is_in_range = (sizes.max() <= MAX_DEGREES['longitude']
                       and sizes.min() <= MAX_DEGREES['latitude'])
        return bool(is_in_range and extent < 1 and sizes.max() > 10 * extent)


def _loose_name(name: str) -> str:
    """Drop what a spreadsheet or a typist may change: the case, and the zeros of 007 or 7.0."""
    name = plain_name(name).casefold()
    return re.sub(r'^0*(\d+)(\.0*)?$', r'\1', name)


def _rows_by_name(table: Table) -> dict[str, list[int]]:
    """Return each receiver's rows. Beside a position even NA is a name; without one it is not."""
    horizontal = zip(*(table.columns[name] for name in table.layout[1:]))
    has_position = [not all(map(is_missing, cells)) for cells in horizontal]
    known = [cell for row, cell in enumerate(table.columns['receiver']) if has_position[row]]
    rows_of: dict[str, list[int]] = {}
    for row, name in enumerate(table.names('receiver', known)):
        if name:
            rows_of.setdefault(name, []).append(row)
        elif has_position[row]:
            table.fail(row, 'receiver', 'has no name')
    if len(rows_of) < 2:
        raise InputError(f'{table.path}: at least two receivers are needed, not {len(rows_of)}')
    return rows_of


def _height_column(table: Table, use_heights: bool) -> str | None:
    """Choose the column of the third axis, if there is to be one.

    It is the one that the `columns` setting names, or else z beside metres and depth beside
    degrees. With `use_heights`, any other serves if it is the only one: of several, such as the
    ground's and the mast's, none can be preferred.
    """
    present = [name for name in HEIGHT_SIGNS if table.has(name)]
    given = [name for name in present if name in table.dialect.columns]
    if len(given) > 1:
        raise InputError(f'{table.path}: columns gives both {given[0]} and {given[1]}')
    if given:
        return given[0]
    usual = 'z' if 'x' in table.layout else 'depth'
    if usual in present:
        return usual
    if present == ['z']:
        raise InputError(f'{table.path}: beside latitude and longitude, z may be up or down: name '
                         'it altitude or depth, in metres')
    if use_heights and len(present) == 1:
        return present[0]
    return None


def _read_coordinates(table: Table, columns: list[str], named_rows: list[int]) -> Array:
    """Return (rows, axes), with the third axis pointing up. The `named_rows` must be complete."""
    values = np.column_stack([table.numbers(column, columns) for column in columns])
    limits = [MAX_DEGREES.get(column, MAX_METRES) for column in columns]
    is_valid = np.abs(values[named_rows]) <= limits  # which NaN is not
    if not is_valid.all():
        index, axis = np.argwhere(~is_valid)[0]
        unit = 'decimal degrees' if columns[axis] in MAX_DEGREES else 'metres'
        table.fail(named_rows[index], columns[axis], f'is not a coordinate in {unit}')
    signs = [HEIGHT_SIGNS.get(column, 1.0) for column in columns]
    return values * signs + 0.0  # adding 0 turns -0 into 0


def _convert_degrees(table: Table, values: Array,
                     rows: list[int]) -> tuple[degrees.Origin, Array]:
    """Return an origin, and the positions in metres from it. `values` are those of `rows`."""
    latitudes, longitudes = values[:, 0], values[:, 1]
    # Each place counts once, and in an order that is not the file's.
    places = np.unique(values[:, :2], axis=0)
    origin = degrees.centre_of(places[:, 0], places[:, 1])
    at_surface = degrees.to_metres(latitudes, longitudes, np.zeros(len(values)), origin)
    distances = np.linalg.norm(at_surface, axis=1)
    if distances.max() > MAX_DISTANCE:
        table.fail(rows[distances.argmax()], 'latitude',
                   f"and its longitude are over {MAX_DISTANCE / 1000:g} km from the receivers' "
                   'middle: check their signs and their order')
    if values.shape[1] == 2:
        return origin, at_surface[:, :2]
    return origin, degrees.to_metres(latitudes, longitudes, values[:, 2], origin)


def _read_course(table: Table, rows: list[int], times: list[int | None] | None,
                 positions: Array) -> ReceiverCourse:
    """Make the course of the receiver that has these rows, which differ in position."""
    if times is None:
        moved_row = next(row for row in rows if (positions[row] != positions[rows[0]]).any())
        table.fail(moved_row, 'receiver', 'is listed twice; if it moves, add a time column')
    row_at: dict[int, int] = {}
    for row in rows:
        time = times[row]
        if time is None or abs(time) >= MAX_NANOSECONDS:
            table.fail(row, 'time', 'is not a time, and its receiver moves')
        first_row = row_at.setdefault(time, row)
        if (positions[first_row] != positions[row]).any():
            table.fail(row, 'receiver', 'is listed twice at one time')
    rising = sorted(row_at)
    return ReceiverCourse(np.array(rising), positions[[row_at[time] for time in rising]])
