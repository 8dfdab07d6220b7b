"""Split lines into records, where a quoted cell may hold a line break.

A stray quotation mark, such as a ditto mark, would take the rows after it into its cell. So a
record of several lines stands only if no more than one of them looks like a row by itself.
"""
import csv
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

MOST_HEADER_LINES = 6
LONGEST_CELL = 100_000  # characters, which is within the csv module's limit


class Record(NamedTuple):
    line: int  # its first, from 1
    cells: list[str]
    stray: int | None = None  # the cell that opens a quotation mark, and does not close it


def header_at(lines: Sequence[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the record that begins at an index, and the index after it."""
    head = [line[:LONGEST_CELL] for line in lines[start:start + MOST_HEADER_LINES]]
    reader = csv.reader(head, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), start + reader.line_num
    except csv.Error:
        return _alone(head[0], start, delimiter).cells, start + 1


def records(lines: Sequence[str], start: int, delimiter: str,
            looks_like_a_row: Callable[[list[str]], bool]) -> Iterator[Record]:
    """From an index on. The lines have their endings."""
    while start < len(lines):
        first = start
        reader = csv.reader(map(lines.__getitem__, range(first, len(lines))), delimiter=delimiter,
                            skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                stop = first + reader.line_num
                if stop > start + 1 and _holds_rows(lines[start:stop], delimiter,
                                                    looks_like_a_row):
                    break
                yield Record(start + 1, cells)
                start = stop
        except csv.Error:  # its quotation mark never closes, or does so inside a later cell
            pass
        if start < len(lines):
            yield _alone(lines[start], start, delimiter)
            start += 1


def _holds_rows(lines: Sequence[str], delimiter: str,
                looks_like_a_row: Callable[[list[str]], bool]) -> bool:
    rows = [line for line in lines if looks_like_a_row(_alone(line, 0, delimiter).cells)]
    return len(rows) > 1


def _alone(line: str, index: int, delimiter: str) -> Record:
    """A line whose open quotation mark is taken as a plain character."""
    text = line.rstrip('\n')
    if len(text) > LONGEST_CELL:
        return Record(index + 1, text.split(delimiter))
    cells = next(csv.reader([text + '\n'], delimiter=delimiter, skipinitialspace=True))
    if not cells or not cells[-1].endswith('\n'):
        return Record(index + 1, cells)
    rest = ('"' + cells.pop().rstrip('\n')).split(delimiter)
    return Record(index + 1, cells + rest, stray=len(cells))
