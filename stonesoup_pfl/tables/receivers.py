"""Read the receivers' names and positions, which may be in degrees, and may change."""
import copy
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import InputError, degrees
from .cells import is_missing, plain_name
from .headers import HEIGHTS
from .table import Table
from .times import Times

FARTHEST = 500e3  # metres: beyond this the earth is too round for straight rays
LAYOUTS = (('receiver', 'x', 'y'), ('receiver', 'latitude', 'longitude'))
OPTIONAL = ('array', 'time')


def _loose(name: str) -> str:
    """A name without what a spreadsheet or a typist may have changed in it."""
    name = plain_name(name).casefold()
    return re.sub(r'^0*(\d+)(\.0*)?$', r'\1', name)


class Course(NamedTuple):
    """A moving receiver goes straight from each position to the next."""

    times: Array  # nanoseconds since 1970, rising
    positions: Array

    def at(self, times: Array) -> Array:
        """Beyond either end, it goes on as it did there."""
        after = self.times.searchsorted(times).clip(1, len(self.times) - 1)
        shares = (times - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        start = self.positions[after - 1]
        return start + shares[:, None] * (self.positions[after] - start)

    def covers(self, times: Array) -> Array:
        """Its ends reach as far again as the usual time between its positions."""
        step = int(np.median(np.diff(self.times)))
        return (times >= self.times[0] - step) & (times <= self.times[-1] + step)


class Receivers:
    """Sorted by name, so that the order of the file's rows does not matter."""

    def __init__(self, table: Table, read_times: Callable[[Table], Times],
                 use_heights: bool) -> None:
        self.path = table.path
        rows = _rows_by_name(table)
        self.names = sorted(rows)
        order = [rows[name][0] for name in self.names]
        #: The columns that hold the positions.
        self.coordinates = [*table.layout[1:], *_height_columns(table, use_heights)]
        listed = sorted(row for its_rows in rows.values() for row in its_rows)
        positions = _coordinates(table, self.coordinates, listed)
        #: Of the axes, if the file is in degrees. With heights, the output has `vertical` too.
        self.origin: degrees.Origin | None = None
        self.vertical: str | None = None
        if 'latitude' in table.layout:
            self.origin, positions[listed] = _from_degrees(table, positions[listed], listed)
            if len(self.coordinates) == 3:
                self.vertical = 'depth' if 'depth' in self.coordinates else 'altitude'
        #: A moving receiver's is its earliest.
        self.positions = positions[order]
        moving = [name for name in self.names if np.ptp(positions[rows[name]], axis=0).any()]
        times = read_times(table).nanoseconds if moving and table.has('time') else None
        #: Of those that move, by their numbers.
        self.courses = {self.names.index(name): _course(table, rows[name], times, positions)
                      for name in moving}
        for number, course in self.courses.items():
            self.positions[number] = course.positions[0]
        arrays = table.names('array') if table.has('array') else [''] * len(table)
        has_arrays = all(arrays[row] for row in listed)
        self.arrays = [_loose(arrays[row]) for row in order] if has_arrays else None

    def places(self, numbers: Array, times: Array) -> Array:
        """Where these receivers are at these times, in nanoseconds since 1970."""
        places = self.positions[numbers]
        for number, course in self.courses.items():
            places[numbers == number] = course.at(times[numbers == number])
        return places

    def shifted(self, shifts: Array) -> 'Receivers':
        other = copy.copy(self)
        other.positions = self.positions + shifts
        other.courses = {number: course._replace(positions=course.positions + shifts[number])
                       for number, course in self.courses.items()}
        return other

    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.positions))

    def numbers(self, table: Table, column: str) -> np.ndarray:
        """The index of the receiver that each row names, or -1 where its cell is missing."""
        known = {name: index for index, name in enumerate(self.names)}
        counts = Counter(map(_loose, self.names))
        loose = {_loose(name): index for name, index in known.items() if counts[_loose(name)] == 1}
        known[''] = -1
        cells = table.names(column, self.names)
        for name in dict.fromkeys(cells):
            if name not in known:
                if _loose(name) not in loose:
                    table.fail(cells.index(name), column, f'is not a receiver in {self.path}' + (
                        '' if name.isascii() else '; if it is garbled, set encoding'))
                known[name] = loose[_loose(name)]
        return np.array([known[name] for name in cells], dtype=np.int64)

    @property
    def look_like_degrees(self) -> bool:
        level = self.positions[:, :2]
        sizes, extent = np.abs(level).max(axis=0), np.ptp(level, axis=0).max()
        return bool(sizes.max() <= 360 and sizes.min() <= 90 and extent < 1
                    and sizes.max() > 10 * extent)


def _rows_by_name(table: Table) -> dict[str, list[int]]:
    """A row without a position is blank if it has no name. With one, even NA is a name."""
    cells = table.columns['receiver']
    has_position = [not all(map(is_missing, position))
                    for position in zip(*(table.columns[name] for name in table.layout[1:]))]
    known = [cell for cell, is_placed in zip(cells, has_position) if is_placed]
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.names('receiver', known)):
        if name:
            rows.setdefault(name, []).append(row)
        elif has_position[row]:
            table.fail(row, 'receiver', 'has no name')
    if len(rows) < 2:
        raise InputError(f'{table.path}: at least two receivers are needed, not {len(rows)}')
    return rows


def _height_columns(table: Table, use_heights: bool) -> list[str]:
    """The one to use, or none. Of several that are alike, such as ground and mast, none is."""
    present = [name for name in HEIGHTS if table.has(name)]
    chosen = [name for name in present if name in table.dialect.columns]
    usual = 'z' if 'x' in table.layout else 'depth'
    if len(chosen) > 1:
        raise InputError(f'{table.path}: columns gives both {chosen[0]} and {chosen[1]}')
    if chosen:
        return chosen
    if usual in present:
        return [usual]
    if present == ['z']:
        raise InputError(f'{table.path}: beside latitude and longitude, z may be up or down: name '
                         'it altitude or depth, in metres')
    return present if use_heights and len(present) == 1 else []


def _coordinates(table: Table, columns: list[str], listed: list[int]) -> Array:
    """Of every row, with the third pointing up. The `listed` rows must have them all."""
    values = np.column_stack([table.numbers(column, columns) for column in columns])
    limits = [{'latitude': 90, 'longitude': 360}.get(column, 1e12) for column in columns]
    for number, axis in np.argwhere(~(np.abs(values[listed]) <= limits)):
        unit = 'metres' if limits[axis] > 360 else 'decimal degrees'
        table.fail(listed[number], columns[axis], f'is not a coordinate in {unit}')
    return values * [HEIGHTS.get(column, 1.0) for column in columns] + 0.0  # and never -0


def _from_degrees(table: Table, values: Array, rows: list[int]) -> tuple[degrees.Origin, Array]:
    latitudes, longitudes = values[:, 0], values[:, 1]
    # Each place counts once, and in an order that is not the file's.
    origin = degrees.middle(*np.unique(values[:, :2], axis=0).T)
    at_surface = degrees.to_metres(latitudes, longitudes, np.zeros(len(values)), origin)
    distances = np.linalg.norm(at_surface, axis=1)
    if distances.max() > FARTHEST:
        table.fail(rows[distances.argmax()], 'latitude',
                   f"and its longitude are over {FARTHEST / 1000:g} km from the receivers' "
                   'middle: check their signs and their order')
    if values.shape[1] == 2:
        return origin, at_surface[:, :2]
    return origin, degrees.to_metres(latitudes, longitudes, values[:, 2], origin)


def _course(table: Table, rows: list[int], times: list[int | None] | None,
            positions: Array) -> Course:
    if times is None:
        table.fail(next(row for row in rows if (positions[row] != positions[rows[0]]).any()),
                   'receiver', 'is listed twice; if it moves, add a time column')
    first: dict[int, int] = {}
    for row in rows:
        time = times[row]
        if time is None or abs(time) >= 2**62:
            table.fail(row, 'time', 'is not a time, and its receiver moves')
        if (positions[first.setdefault(time, row)] != positions[row]).any():
            table.fail(row, 'receiver', 'is listed twice at one time')
    return Course(np.array(sorted(first)), positions[[first[time] for time in sorted(first)]])
