"""Read named columns from a delimited file."""
import io
import re
import unicodedata
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from . import InputError
from .cells import is_ditto, is_missing, with_one_spelling
from .headers import Columns, column_name, looks_like_a_coordinate, names_of
from .records import Record, header_at, records
from .text import read_text

DELIMITERS = ',;\t|'
HEADER_LINES = 200
GROUPED = {mark: re.compile(rf'[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+') for mark in '.,'}
SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
HAS_DIGIT = re.compile(r'\d').search


class Dialect(NamedTuple):
    """What a file may leave open."""

    encoding: str | None = None
    decimal_mark: str | None = None
    columns: Columns = {}


USUAL = Dialect()


class Table:
    """Columns of trimmed text, and the line that each row came from.

    The header is the first line that has all columns of one of the `layouts`, whose last is a
    number or a time. Titles, blank rows, comments and repeated headers are passed over. So are
    other columns, unless they are `optional` or look like coordinates.
    """

    def __init__(self, path: Path, layouts: Sequence[Sequence[str]], optional: Sequence[str] = (),
                 dialect: Dialect = USUAL) -> None:
        self.path, self.dialect = path, dialect
        text, self.encoding_is_guess = read_text(path, dialect.encoding)
        lines = io.StringIO(text, newline='\n').readlines()
        del text
        self.layout, first_row = self._find_header(lines, layouts)
        for name in self.layout:
            self._check_single(name)
        self._used = [*self.layout, *(name for name in optional if name in self._names)]
        wanted = [*self._used, *filter(looks_like_a_coordinate, self._names)]
        self._places = {name: self._names.index(name) for name in wanted}
        self._width = max(place for place, name in enumerate(self._names) if name) + 1
        self.columns: dict[str, list[str]] = {name: [] for name in wanted}
        self.lines = array('q')
        self._read_rows(records(lines, first_row, self.delimiter, self._looks_like_a_row))

    def _find_header(self, lines: Sequence[str],
                     layouts: Sequence[Sequence[str]]) -> tuple[tuple[str, ...], int]:
        """Its layout, and the index of the line after it."""
        most_found, closest = 0, (layouts[0], list[str]())
        for start in range(min(len(lines), HEADER_LINES)):
            for delimiter in DELIMITERS:
                headers, stop = header_at(lines, start, delimiter)
                names = names_of(headers, self.dialect.columns)
                for layout in layouts:
                    num_found = len(set(layout) & set(names))
                    if num_found == len(layout):
                        self.delimiter, self.headers, self._names = delimiter, headers, names
                        return tuple(layout), stop
                    if num_found > most_found:
                        most_found, closest = num_found, (layout, names)
        layout, names = closest
        advice = 'name yours in the setting columns'
        if not names:
            raise InputError(f'{self.path}: found no header with the columns '
                             f'{" or ".join(map(",".join, layouts))}; {advice}')
        missing = ', '.join(repr(name) for name in layout if name not in names)
        raise InputError(
            f'{self.path}: missing column {missing} (found {", ".join(names)[:200]}); {advice}')

    def _check_single(self, column: str) -> None:
        if self._names.count(column) > 1:
            raise InputError(f'{self.path}: the column {column!r} appears twice')

    def _looks_like_a_row(self, cells: list[str]) -> bool:
        if len(cells) <= max(self._places[name] for name in self.layout):
            return False
        return any(HAS_DIGIT(cells[self._places[name]]) for name in self.layout)

    def _read_rows(self, found: Iterable[Record]) -> None:
        targets = [(self._places[name], cells) for name, cells in self.columns.items()]
        numeric, num_headers = self._places[self.layout[-1]], len(self._names)
        shared: dict[str, str] = {}  # names and times repeat, and one copy of each is enough
        for record in found:
            line, row, stray = record
            is_plain = len(row) == num_headers and stray is None and row[numeric][-1:].isdigit()
            if is_plain or self._holds_data(record):
                self.lines.append(line)
                for place, cells in targets:
                    cell = row[place].strip()
                    cells.append(shared.setdefault(cell, cell))

    def _holds_data(self, record: Record) -> bool:
        """A row that is short is filled up."""
        line, row, stray = record
        if not ''.join(row).strip() or (row[0].startswith('#') and len(row) < self._width):
            return False
        if stray in [self._places[name] for name in self._used]:
            raise InputError(f'{self.path}, line {line}: a quotation mark is not closed; if it is '
                             'a ditto mark, write the value out')
        if ''.join(row[len(self._names):]).strip():
            cause = 'with decimal commas, separate the columns by semicolons'
            if stray is not None:
                cause = 'a quotation mark is not closed'
            raise InputError(f'{self.path}, line {line}: {len(row)} values under '
                             f'{len(self._names)} headings; {cause}')
        row += [''] * (self._width - len(row))
        return not self._repeats_header(row)

    def _repeats_header(self, row: list[str]) -> bool:
        places = [self._places[name] for name in self.layout]
        return names_of([row[place] for place in places], self.dialect.columns) == [*self.layout]

    def has(self, column: str) -> bool:
        """Whether an optional column is there, and has a value."""
        self._check_single(column)
        return self._has_values(column)

    def _has_values(self, column: str) -> bool:
        return not all(map(is_missing, self.columns.get(column, ())))

    def has_header(self, header: str) -> bool:
        return column_name(header) in map(column_name, self.headers)

    def header_of(self, column: str) -> str:
        return ' '.join(self.headers[self._places[column]].split())

    def other_coordinates(self, used: Sequence[str]) -> list[str]:
        """The headers of the columns that look like coordinates, and are not among these."""
        return [self.header_of(name) for name in self.columns
                if looks_like_a_coordinate(name) and name not in used and self._has_values(name)]

    def names(self, column: str, known: Iterable[str] = ()) -> list[str]:
        """Each with one spelling, and empty where it is missing. The `known` are never missing."""
        cells, kept = self.columns[column], set(known)
        meanings = {}
        for cell in dict.fromkeys(cells):
            meanings[cell] = '' if is_missing(cell) and cell not in kept else cell
            if meanings[cell] and is_ditto(cell):
                self.fail(cells.index(cell), column, 'may be a ditto mark: write the value out')
        return with_one_spelling([meanings[cell] for cell in cells])

    def __len__(self) -> int:
        return len(self.lines)

    def fail(self, row: int, column: str, problem: str) -> NoReturn:
        raise InputError(f'{self.path}, line {self.lines[row]}: {column} '
                         f'{self.columns[column][row][:60]!r} {problem}')

    def plain_numbers(self, column: str, related: Iterable[str] = ()) -> list[str]:
        """The column's cells as Python spells numbers. `related` columns share its marks."""
        cells = self.columns[column]
        related_cells = [self.columns[name] for name in {column, *related}]
        stated = self.dialect.decimal_mark
        if stated != ',' and all(
                text.isascii() and not any(mark in text for mark in ", '")
                for text in map(''.join, related_cells)):
            return cells
        marks: set[str | None] = {stated}
        if stated is None:
            marks = {_evident_mark(cell) for others in related_cells for cell in others
                     if not is_missing(cell)} - {None}
        if not marks and self.delimiter == ';':
            marks = {','}
        result = []
        for row, cell in enumerate(cells):
            if is_missing(cell):
                result.append('')
                continue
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
                if not is_missing(cell):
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
