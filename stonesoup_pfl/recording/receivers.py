"""Read the receivers' names and positions."""
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from . import InputError
from .table import Table


def _loose(name: str) -> str:
    """A name without what a spreadsheet or a typist may have changed in it."""
    name = ' '.join(unicodedata.normalize('NFKC', name).casefold().split())
    return re.sub(r'^0*(\d+)(\.0*)?$', r'\1', name)


class Receivers:
    """Sorted by name, so that the order of the file's rows does not matter."""

    def __init__(self, path: Path, encoding: str | None = None,
                 decimal_mark: str | None = None) -> None:
        self.path = path
        table = Table(path, [('receiver', 'x', 'y')], ('z', 'array'), encoding, decimal_mark)
        axes = [axis for axis in 'xyz' if axis in table.columns]
        if len(table) < 2:
            raise InputError(f'{path}: at least two receivers are needed, not {len(table)}')
        if 'z' in axes and not any(table.columns['z']):
            axes.remove('z')
        positions = np.column_stack([table.numbers(axis, axes) for axis in axes])
        for row, axis in np.argwhere(~(np.abs(positions) < 1e12)):
            table.fail(row, axes[axis], 'is not a coordinate in metres')
        names = table.columns['receiver']
        first: dict[str, int] = {}
        for row, name in enumerate(names):
            if not name or (positions[first.setdefault(name, row)] != positions[row]).any():
                table.fail(row, 'receiver', 'is listed twice' if name else 'has no name')
        order = [first[name] for name in sorted(first)]
        self.names, self.positions = [names[row] for row in order], positions[order]
        arrays = table.columns.get('array', [''])
        self.arrays = [_loose(arrays[row]) for row in order] if all(arrays) else None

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
