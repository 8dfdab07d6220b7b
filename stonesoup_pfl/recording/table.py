"""Read named columns from a delimited file."""
import csv
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import NoReturn

import numpy as np

from . import InputError
from .text import read_text

DELIMITERS = ',;\t|'
HEADER_LINES = 200
SHORT = {'latitude': ('lat',), 'longitude': ('lon', 'long', 'lng')}
CHUNK = 500  # rows at a time: if all are plain, none needs a look of its own
EMPTY = frozenset(('', 'na', 'n/a', '#n/a', 'nan', '-nan', 'null', 'none', '-',
                   '#div/0!', '#value!', '#num!', '#ref!'))
GROUPED = {mark: re.compile(rf'[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+') for mark in '.,'}
SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")


def column_name(cell: str) -> str:
    cell = re.sub(r'\s*[(\[](s|m|deg|degrees|°)[)\]]$', '',
                  cell.strip().strip('"#').strip().lower())
    return re.sub(r'[\s_-]+', '_', cell)


def _lines(text: str) -> Iterator[str]:
    return map(re.Match.group, re.finditer(r'[^\n]*\n|[^\n]+', text))


class Table:
    """Columns of trimmed text, and the line that each row came from.

    The header is the first line that has all columns of one of the `layouts`. Titles, blank rows,
    comments, repeated headers and other columns are passed over.
    """

    def __init__(self, path: Path, layouts: Sequence[Sequence[str]], optional: Sequence[str] = (),
                 encoding: str | None = None, decimal_mark: str | None = None) -> None:
        self.path, self.decimal_mark = path, decimal_mark
        text, self.encoding_is_guess = read_text(path, encoding)
        skipped, header, layout = self._find_header(text, layouts)
        self.layout = tuple(layout)
        wanted = [*layout, *(name for name in optional if name in header)]
        for name in layout:
            if header.count(name) > 1:
                raise InputError(f'{path}: the column {name!r} appears twice')
        self._repeated = {name for name in wanted if header.count(name) > 1}
        self.columns: dict[str, list[str]] = {name: [] for name in wanted}
        self.lines = array('q')
        self._read_rows(text, skipped, header)

    def _find_header(self, text: str,
                     layouts: Sequence[Sequence[str]]) -> tuple[int, list[str], Sequence[str]]:
        closest: tuple[int, list[str], Sequence[str]] = (0, [], layouts[0])
        spellings = {spelling: name for layout in layouts for name in layout
                     for spelling in (name.replace('_', ''), *SHORT.get(name, ()))}
        for number, line in enumerate(islice(_lines(text), HEADER_LINES), 1):
            for self.delimiter in DELIMITERS:
                cells = next(csv.reader([line[:100_000]], delimiter=self.delimiter), [])
                header = [column_name(cell) for cell in cells]
                header = [spellings.get(cell, cell) for cell in header]
                for layout in layouts:
                    found = sum(name in header for name in layout)
                    if found == len(layout):
                        return number, header, layout
                    if found > closest[0]:
                        closest = found, header, layout
        _, header, layout = closest
        if not header:
            raise InputError(f'{self.path}: found no header with the columns '
                             + ' or '.join(','.join(layout) for layout in layouts))
        missing = ', '.join(repr(name) for name in layout if name not in header)
        raise InputError(
            f'{self.path}: missing column {missing} (found {", ".join(header)[:200]})')

    def _read_rows(self, text: str, skipped: int, header: list[str]) -> None:
        rows = csv.reader(islice(_lines(text), skipped, None), delimiter=self.delimiter,
                          skipinitialspace=True)
        line, more = skipped, True
        while more:
            chunk: list[list[str]] = []
            try:
                chunk.extend(islice(rows, CHUNK))
            except csv.Error as error:
                line = self._add(chunk, header, line, False)
                raise InputError(f'{self.path}, line {line + 1}: {error}') from None
            line = self._add(chunk, header, line, line + len(chunk) == skipped + rows.line_num)
            more = len(chunk) == CHUNK

    def _add(self, chunk: list[list[str]], header: list[str], line: int,
             one_line_each: bool) -> int:
        """Keep the data among the rows that follow a line. Returns the line that they end on."""
        places, kept = [header.index(name) for name in self.columns], []
        if one_line_each and set(map(len, chunk)) == {len(header)} and all(
                cell[:1].isdigit() for cell in set(map(itemgetter(places[0]), chunk))):
            self.lines.extend(range(line + 1, line + 1 + len(chunk)))
            kept, line = chunk, line + len(chunk)
        else:
            for row in chunk:
                start, line = line + 1, line + 1 + ''.join(row).count('\n')
                if self._holds_data(row, header, start, line):
                    self.lines.append(start)
                    kept.append(row)
        shared: dict[str, str] = {}  # names and times repeat, and one copy of each is enough
        for place, cells in zip(places, self.columns.values()):
            own = list(map(str.strip, map(itemgetter(place), kept)))
            cells += map(shared.setdefault, own, own)
        return line

    def _holds_data(self, row: list[str], header: list[str], start: int, stop: int) -> bool:
        """For a row on the lines from `start` to `stop`. One that is short is filled up."""
        width = max(place for place, name in enumerate(header) if name) + 1
        if not ''.join(row).strip() or (row[0].startswith('#') and len(row) < width):
            return False
        if ''.join(row[len(header):]).strip():
            raise InputError(f'{self.path}, line {start}: {len(row)} values under {len(header)} '
                             'headings; with decimal commas, separate the columns by semicolons')
        row += [''] * (width - len(row))
        cells = {name: row[header.index(name)] for name in self.columns}
        if stop > start and (stop - start > 20
                             or any('\n' in cell.strip() for cell in cells.values())):
            raise InputError(f'{self.path}, line {start}: a quotation mark is not closed')
        return not all(column_name(cell) in (name, *SHORT.get(name, ()))
                       for name, cell in cells.items())

    def has(self, column: str) -> bool:
        """Whether an optional column is there, and is not blank."""
        if column in self._repeated:
            raise InputError(f'{self.path}: the column {column!r} appears twice')
        return any(self.columns.get(column, ()))

    def __len__(self) -> int:
        return len(self.lines)

    def fail(self, row: int, column: str, problem: str) -> NoReturn:
        raise InputError(f'{self.path}, line {self.lines[row]}: {column} '
                         f'{self.columns[column][row][:60]!r} {problem}')

    def plain_numbers(self, column: str, related: Iterable[str] = ()) -> list[str]:
        """The column's cells as Python spells numbers. `related` columns share its marks."""
        cells = self.columns[column]
        related_cells = [self.columns[name] for name in {column, *related}]
        if self.decimal_mark != ',' and all(
                text.isascii() and not any(mark in text for mark in ", '")
                for text in map(''.join, related_cells)):
            return cells
        marks = ({self.decimal_mark} if self.decimal_mark else
                 {_evident_mark(cell) for own in related_cells for cell in own} - {None})
        if not marks and self.delimiter == ';':
            marks = {','}
        result = []
        for row, cell in enumerate(cells):
            cell = unicodedata.normalize('NFKC', cell).replace('\u2212', '-')
            if SPACED.fullmatch(cell):
                cell = re.sub(r"[ '\u2019]", '', cell)
            mark = _evident_mark(cell)
            if mark is None and (',' in cell or '.' in cell):
                if len(marks) != 1:
                    self.fail(row, column, 'may have a decimal mark or a thousands separator: '
                                           "set decimal_mark to '.' or ','")
                mark = next(iter(marks))
            whole, point, fraction = cell.partition(mark or '.')
            separator = '.' if mark == ',' else ','
            if GROUPED[separator].fullmatch(whole):
                whole = whole.replace(separator, '')
            result.append(whole + ('.' if point else '') + fraction)
        return result

    def numbers(self, column: str, related: Sequence[str] = ()) -> np.ndarray:
        """The column as floats, with NaN for an empty cell."""
        cells = self.plain_numbers(column, related)
        if '_' not in ''.join(cells):  # which Python would take for a thousands separator
            with suppress(ValueError):
                return np.fromiter(map(float, cells), float, len(cells))
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = float(cell.replace('_', '?'))
            except ValueError:
                if cell.lower() not in EMPTY:
                    self.fail(row, column, 'is not a number')
        return values


def _evident_mark(cell: str) -> str | None:
    """The decimal mark, if the cell has one that cannot be a thousands separator."""
    last = max(cell.rfind('.'), cell.rfind(','))
    if last < 0:
        return None
    if GROUPED[cell[last]].fullmatch(cell):
        return None if cell.count(cell[last]) == 1 else ',' if cell[last] == '.' else '.'
    return cell[last]
