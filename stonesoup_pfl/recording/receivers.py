"""Read the receivers' names and positions, which may be in degrees, and may change."""
import copy
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import InputError, degrees
from .table import Table

FARTHEST = 500e3  # metres: beyond this the earth is too round for straight rays


def _loose(name: str) -> str:
    """A name without what a spreadsheet or a typist may have changed in it."""
    name = ' '.join(unicodedata.normalize('NFKC', name).casefold().split())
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

    def __init__(self, path: Path, encoding: str | None, decimal_mark: str | None,
                 read_times: Callable[[Table], list[int | None]]) -> None:
        self.path = path
        table = Table(path, [('receiver', 'x', 'y'), ('receiver', 'latitude', 'longitude')],
                      ('z', 'depth', 'array', 'time'), encoding, decimal_mark)
        names, rows = table.columns['receiver'], dict[str, list[int]]()
        for row, name in enumerate(names):
            if not name:
                table.fail(row, 'receiver', 'has no name')
            rows.setdefault(name, []).append(row)
        if len(rows) < 2:
            raise InputError(f'{path}: at least two receivers are needed, not {len(rows)}')
        self.names = sorted(rows)
        order = [rows[name][0] for name in self.names]
        #: Of the axes, if the file is in degrees.
        self.origin: degrees.Origin | None = None
        if 'x' in table.layout:
            positions = _coordinates(table, ['x', 'y', 'z'][:2 + table.has('z')])
        else:
            self.origin, positions = _from_degrees(table)
        #: A moving receiver's is its earliest.
        self.positions = positions[order]
        moving = [name for name in self.names if np.ptp(positions[rows[name]], axis=0).any()]
        times = read_times(table) if moving and table.has('time') else None
        #: Of those that move, by their numbers.
        self.courses = {self.names.index(name): _course(table, rows[name], times, positions)
                      for name in moving}
        for number, course in self.courses.items():
            self.positions[number] = course.positions[0]
        arrays = table.columns['array'] if table.has('array') else ['']
        self.arrays = [_loose(arrays[row]) for row in order] if all(arrays) else None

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
        """The index of the receiver that each row names, or -1 where its cell is empty."""
        known = {name: index for index, name in enumerate(self.names)}
        counts = Counter(map(_loose, self.names))
        loose = {_loose(name): index for name, index in known.items() if counts[_loose(name)] == 1}
        known[''] = -1
        cells = table.columns[column]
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


def _coordinates(table: Table, columns: list[str]) -> Array:
    values = np.column_stack([table.numbers(column, columns) for column in columns])
    limits = [{'latitude': 90, 'longitude': 360}.get(column, 1e12) for column in columns]
    for row, axis in np.argwhere(~(np.abs(values) <= limits)):
        unit = 'metres' if limits[axis] > 360 else 'decimal degrees'
        table.fail(row, columns[axis], f'is not a coordinate in {unit}')
    return values


def _from_degrees(table: Table) -> tuple[degrees.Origin, Array]:
    if table.has('z') and not table.has('depth'):
        raise InputError(f'{table.path}: beside latitude and longitude, give depth in place of z: '
                         'in metres, down from the surface')
    latitudes, longitudes, *depths = _coordinates(
        table, ['latitude', 'longitude', 'depth'][:2 + table.has('depth')]).T
    # Each place counts once, and in an order that is not the file's.
    origin = degrees.middle(*np.unique(np.column_stack((latitudes, longitudes)), axis=0).T)
    positions = degrees.to_metres(latitudes, longitudes, depths[0] if depths else None, origin)
    across = degrees.to_metres(latitudes, longitudes, 0 * latitudes, origin)
    for row in np.argsort(-np.linalg.norm(across, axis=1))[:1]:
        if np.linalg.norm(across[row]) > FARTHEST:
            table.fail(row, 'latitude', f'and its longitude are over {FARTHEST / 1000:g} km from '
                                        "the receivers' middle: check their signs and their order")
    return origin, positions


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
