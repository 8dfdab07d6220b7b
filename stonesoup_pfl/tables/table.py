"""Read named columns from a delimited file, as names or as numbers.

A *layout* is the names of the columns that one kind of file must have. Its last column holds
numbers or times. The header is the first line that has all the columns of some layout, with any of
the usual delimiters. Titles, blank rows, comments and repeated headers are passed over.

A number may have a decimal point or a decimal comma, and separators between its thousands. One
that could be read either way, such as 1,100, follows the other cells of its column, or is refused.
"""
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
from .cell_text import is_ditto, is_missing, unify_spellings
from .headers import Columns, column_names, looks_like_a_coordinate, plain_header
from .records import Record, read_header, read_records
from .text import read_text

DELIMITERS = ',;\t|'
#: How far down the header is sought. More would only make a file without one slower to refuse.
MAX_LINES_TO_HEADER = 200
#: For each mark, whole numbers that have it between their thousands, such as 1,234,567.
GROUPED_BY = {mark: re.compile(rf'[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+') for mark in '.,'}
#: Such as 1 234,5 and 1'234.5.
GROUPED_BY_SPACES = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
OTHER_MARK = {'.': ',', ',': '.'}
DIGIT = re.compile(r'\d')


class Dialect(NamedTuple):
    """What the user says of a file, since the file itself may leave it open."""

    encoding: str | None = None
    decimal_mark: str | None = None
    columns: Columns = {}


DEFAULT_DIALECT = Dialect()


class Table:
    """A file's columns as trimmed text, and the line that each row came from.

    It keeps the columns of the layout that it finds, those that are `optional`, and any that look
    like coordinates.
    """

    def __init__(self, path: Path, layouts: Sequence[Sequence[str]], optional: Sequence[str] = (),
                 dialect: Dialect = DEFAULT_DIALECT) -> None:
        self.path, self.dialect = path, dialect
        text, self.encoding_is_guess = read_text(path, dialect.encoding)
        lines = io.StringIO(text, newline='\n').readlines()
        del text  # a long file should not be in memory twice
        first_row = self._find_header(lines, layouts)
        for name in self.layout:
            self._check_not_repeated(name)
        self._used_names = [*self.layout, *(name for name in optional if name in self._names)]
        names = [*self._used_names, *filter(looks_like_a_coordinate, self._names)]
        self._indices = {name: self._names.index(name) for name in names}
        #: The number of cells in a row, up to the last that has a header.
        self._width = max(index for index, name in enumerate(self._names) if name) + 1
        self.columns: dict[str, list[str]] = {name: [] for name in names}
        self.lines = array('q')
        self._read_rows(read_records(lines, first_row, self._delimiter, self._looks_like_a_row))

    def _find_header(self, lines: Sequence[str], layouts: Sequence[Sequence[str]]) -> int:
        """Set the layout, the delimiter and the headers. Return the index of the next line."""
        # The line that comes closest to a layout shows what is missing.
        best_count = 0
        best_layout = layouts[0]
        best_names: list[str] = []
        for start in range(min(len(lines), MAX_LINES_TO_HEADER)):
            for delimiter in DELIMITERS:
                headers, stop = read_header(lines, start, delimiter)
                names = column_names(headers, self.dialect.columns)
                for layout in layouts:
                    count = len(set(layout) & set(names))
                    if count == len(layout):
                        self.layout = tuple(layout)
                        self._delimiter, self._headers, self._names = delimiter, headers, names
                        return stop
                    if count > best_count:
                        best_count, best_layout, best_names = count, layout, names
        advice = 'name yours in the setting columns'
        if not best_names:
            expected = ' or '.join(','.join(layout) for layout in layouts)
            raise InputError(f'{self.path}: found no header with the columns {expected}; {advice}')
        missing = ', '.join(repr(name) for name in best_layout if name not in best_names)
        present = ', '.join(best_names)[:200]
        raise InputError(f'{self.path}: missing column {missing} (found {present}); {advice}')

    def _check_not_repeated(self, column: str) -> None:
        if self._names.count(column) > 1:
            raise InputError(f'{self.path}: the column {column!r} appears twice')

    def _looks_like_a_row(self, cells: list[str]) -> bool:
        if len(cells) <= max(self._indices[name] for name in self.layout):
            return False
        return any(DIGIT.search(cells[self._indices[name]]) for name in self.layout)

    def _read_rows(self, records: Iterable[Record]) -> None:
        targets = [(self._indices[name], column) for name, column in self.columns.items()]
        numeric_index = self._indices[self.layout[-1]]
        num_headers = len(self._names)
        shared: dict[str, str] = {}  # names and times repeat, and one copy of each is enough
        for record in records:
            line, cells, stray_quote = record
            # Nearly every row passes this quick test, and so is spared the slow one.
            is_plain = (len(cells) == num_headers and stray_quote is None
                        and cells[numeric_index][-1:].isdigit())
            if is_plain or self._accept_odd_record(record):
                self.lines.append(line)
                for index, column in targets:
                    cell = cells[index].strip()
                    column.append(shared.setdefault(cell, cell))

    def _accept_odd_record(self, record: Record) -> bool:
        """Return whether it holds data. A short one is padded, and a malformed one is refused."""
        line, cells, stray_quote = record
        is_blank = not ''.join(cells).strip()
        if is_blank or (cells[0].startswith('#') and len(cells) < self._width):
            return False
        if stray_quote in [self._indices[name] for name in self._used_names]:
            raise InputError(f'{self.path}, line {line}: a quotation mark is not closed; if it is '
                             'a ditto mark, write the value out')
        if ''.join(cells[len(self._names):]).strip():
            cause = 'with decimal commas, separate the columns by semicolons'
            if stray_quote is not None:
                cause = 'a quotation mark is not closed'
            raise InputError(f'{self.path}, line {line}: {len(cells)} values under '
                             f'{len(self._names)} headings; {cause}')
        cells += [''] * (self._width - len(cells))
        return not self._repeats_header(cells)

    def _repeats_header(self, cells: list[str]) -> bool:
        required = [cells[self._indices[name]] for name in self.layout]
        return column_names(required, self.dialect.columns) == list(self.layout)

    def __len__(self) -> int:
        return len(self.lines)

    def fail(self, row: int, column: str, problem: str) -> NoReturn:
        """Raise an error that gives the cell's file, line and text, and then the `problem`."""
        raise InputError(f'{self.path}, line {self.lines[row]}: {column} '
                         f'{self.columns[column][row][:60]!r} {problem}')

    def has(self, column: str) -> bool:
        """Whether an optional column is there, and has a value in some row."""
        self._check_not_repeated(column)
        return self._has_values(column)

    def _has_values(self, column: str) -> bool:
        return not all(map(is_missing, self.columns.get(column, ())))

    def has_header(self, header: str) -> bool:
        return plain_header(header) in map(plain_header, self._headers)

    def header_of(self, column: str) -> str:
        """Return the column's header as the file has it, on one line."""
        return ' '.join(self._headers[self._indices[column]].split())

    def other_coordinates(self, used: Sequence[str]) -> list[str]:
        """Return the headers of the columns that look like coordinates, except the `used` ones."""
        return [self.header_of(name) for name in self.columns
                if looks_like_a_coordinate(name) and name not in used and self._has_values(name)]

    def names(self, column: str, known: Iterable[str] = ()) -> list[str]:
        """Return the column with one spelling of each name, and '' for a missing one.

        A `known` name is never missing, even if it is NA.
        """
        cells = self.columns[column]
        known = set(known)
        name_of = {}
        for cell in dict.fromkeys(cells):
            name_of[cell] = '' if is_missing(cell) and cell not in known else cell
            if name_of[cell] and is_ditto(cell):
                self.fail(cells.index(cell), column, 'may be a ditto mark: write the value out')
        return unify_spellings([name_of[cell] for cell in cells])

    def numbers(self, column: str, related: Sequence[str] = ()) -> np.ndarray:
        """Return the column as floats, with NaN for a missing one."""
        cells = self.plain_numbers(column, related)
        # An underscore is refused, though `float` would take it for a thousands separator.
        if '_' not in ''.join(cells):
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

    def plain_numbers(self, column: str, related: Iterable[str] = ()) -> list[str]:
        """Return the column's cells as Python spells numbers, with all their digits.

        The `related` columns are taken to have the same decimal mark, and may show which it is.
        """
        related_columns = [self.columns[name] for name in {column, *related}]
        if self.dialect.decimal_mark != ',' and all(map(_is_plain, related_columns)):
            return self.columns[column]
        usual_mark = self._usual_decimal_mark(related_columns)
        numbers = []
        for row, cell in enumerate(self.columns[column]):
            if is_missing(cell):
                numbers.append('')
                continue
            if not cell.isascii() and 'No' in map(unicodedata.category, cell):
                self.fail(row, column, 'is not a number')  # 10³ would be normalised to 103
            cell = unicodedata.normalize('NFKC', cell).replace('\u2212', '-')
            if GROUPED_BY_SPACES.fullmatch(cell):
                cell = re.sub(r"[ '\u2019]", '', cell)
            mark = _evident_decimal_mark(cell)
            if mark is None and (',' in cell or '.' in cell):
                if usual_mark is None:
                    self.fail(row, column, 'may have a decimal mark or a thousands separator: '
                                           "set decimal_mark to '.' or ','")
                mark = usual_mark
            integer, has_mark, fraction = cell.partition(mark or '.')
            separator = '.' if mark == ',' else ','
            if GROUPED_BY[separator].fullmatch(integer):
                integer = integer.replace(separator, '')
            numbers.append(f'{integer}.{fraction}' if has_mark else integer)
        return numbers

    def _usual_decimal_mark(self, columns: list[list[str]]) -> str | None:
        """Return the mark that the user states, or else the only one that these columns show."""
        if self.dialect.decimal_mark is not None:
            return self.dialect.decimal_mark
        marks = {_evident_decimal_mark(cell) for cells in columns for cell in cells
                 if not is_missing(cell)} - {None}
        if not marks and self._delimiter == ';':  # semicolons go with decimal commas
            return ','
        return marks.pop() if len(marks) == 1 else None


def _is_plain(cells: list[str]) -> bool:
    """Whether these numbers need no respelling, if their decimal mark is a point."""
    text = ''.join(cells)
    return text.isascii() and not any(mark in text for mark in ", '")


def _evident_decimal_mark(cell: str) -> str | None:
    """Return the decimal mark if the cell shows it, as 1,5 and 1.234.567 do but 1,234 does not."""
    index = max(cell.rfind('.'), cell.rfind(','))
    if index < 0:
        return None
    last_mark = cell[index]
    if not GROUPED_BY[last_mark].fullmatch(cell):
        return last_mark
    if cell.count(last_mark) > 1:
        return OTHER_MARK[last_mark]
    return None
