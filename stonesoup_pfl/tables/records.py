"""Split the lines of a delimited file into records.

A record is the cells of one row. It is usually one line, but a quoted cell may hold line breaks.
A stray quotation mark, such as a ditto mark, would take the rows after it into its cell. So a
record of several lines is accepted only if no more than one of them looks like a row by itself.
Otherwise its first line is read alone, with the stray mark as a plain character.
"""
import csv
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

#: How many lines a header may span, if its quoted cells hold line breaks.
MAX_HEADER_LINES = 6
#: In characters. It is within the csv module's limit for one cell.
MAX_CELL_LENGTH = 100_000

RowTest = Callable[[list[str]], bool]


class Record(NamedTuple):
    line: int  # the number of its first line, from 1
    cells: list[str]
    stray_quote: int | None = None  # the index of a cell whose quotation mark is not closed


def read_header(lines: Sequence[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the record at `lines[start]`, and the index of the line after it."""
    head = [line[:MAX_CELL_LENGTH] for line in lines[start:start + MAX_HEADER_LINES]]
    reader = csv.reader(head, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), start + reader.line_num
    except csv.Error:
        return _read_one_line(head[0], start, delimiter).cells, start + 1


def read_records(lines: Sequence[str], start: int, delimiter: str,
                 looks_like_a_row: RowTest) -> Iterator[Record]:
    """Yield the records from `lines[start]` on. The lines must have their endings."""
    while start < len(lines):
        # The csv module reads on until a stray quotation mark misleads it.
        offset = start
        remaining = map(lines.__getitem__, range(offset, len(lines)))  # a slice would copy them
        reader = csv.reader(remaining, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                stop = offset + reader.line_num
                if stop > start + 1 and _holds_several_rows(lines[start:stop], delimiter,
                                                            looks_like_a_row):
                    break
                yield Record(start + 1, cells)
                start = stop
        except csv.Error:  # a quotation mark never closes, or does so inside a later cell
            pass
        if start < len(lines):
            yield _read_one_line(lines[start], start, delimiter)
            start += 1


def _holds_several_rows(lines: Sequence[str], delimiter: str, looks_like_a_row: RowTest) -> bool:
    rows = [line for line in lines if looks_like_a_row(_read_one_line(line, 0, delimiter).cells)]
    return len(rows) > 1


def _read_one_line(line: str, index: int, delimiter: str) -> Record:
    """Split one line, taking a quotation mark that it leaves open as a plain character."""
    text = line.rstrip('\n')
    if len(text) > MAX_CELL_LENGTH:
        return Record(index + 1, text.split(delimiter))
    cells = next(csv.reader([text + '\n'], delimiter=delimiter, skipinitialspace=True))
    # Only a cell that is still open takes in the line's ending.
    if not cells or not cells[-1].endswith('\n'):
        return Record(index + 1, cells)
    rest = ('"' + cells.pop().rstrip('\n')).split(delimiter)
    return Record(index + 1, cells + rest, stray_quote=len(cells))
