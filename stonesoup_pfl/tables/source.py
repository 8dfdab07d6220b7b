"""Parse a recording's two files: the measurements, and the receivers.

Nothing here depends on the scan interval, the speed or the noise. So the files are parsed once,
and `loading` can then try any number of settings on them.
"""
import datetime
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import InputError
from .headers import HEIGHT_SIGNS, Columns
from .receivers import LAYOUTS as RECEIVER_LAYOUTS
from .receivers import OPTIONAL_COLUMNS, ReceiverPositions
from .table import Dialect, Table
from .times import Times, read_times


class ParsedFiles(NamedTuple):
    table: Table  # the measurements
    receivers: ReceiverPositions
    times: Times  # of the measurements
    notices: Sequence[str]  # warnings of what may have been read otherwise than it was meant

    @classmethod
    def parse(cls, layouts: Sequence[Sequence[str]], path: Path, receivers_path: Path,
              encoding: str | None = None, decimal_mark: str | None = None,
              date_order: str | None = None, time_zone: str | None = None,
              start_time: datetime.datetime | None = None, columns: Columns | None = None,
              use_heights: bool = False) -> 'ParsedFiles':
        """`layouts` are those that the measurements may have. `TDOAReader` explains the rest."""
        dialect = Dialect(encoding, decimal_mark, columns or {})
        times_of = partial(read_times, column='time', date_order=date_order, time_zone=time_zone,
                           start_time=start_time)
        receiver_table = Table(receivers_path, RECEIVER_LAYOUTS, OPTIONAL_COLUMNS, dialect)
        receivers = ReceiverPositions(receiver_table, times_of, use_heights)
        table = Table(path, layouts, ('ping', 'tag'), dialect)
        for name, headers in dialect.columns.items():
            for header in headers:
                if not table.has_header(header) and not receiver_table.has_header(header):
                    raise InputError(f'columns gives {header!r} for {name}, but neither {path} '
                                     f'nor {receivers_path} has that header')
        if len(table) == 0:
            raise InputError(f'{path}: there are no rows under the header')
        notices = [*_unused_coordinate_notices(table, receiver_table, receivers.coordinates),
                   *_garbled_tag_notices(table)]
        return cls(table, receivers, times_of(table), notices)


def _unused_coordinate_notices(table: Table, receiver_table: Table,
                               coordinates: list[str]) -> Iterator[str]:
    """Tell of the columns in either file that look like coordinates, but are not read."""
    if unused := receiver_table.other_coordinates(coordinates):
        advice = 'To use a column of metres or degrees, name it in the setting columns'
        heights = [name for name in receiver_table.columns
                   if name in HEIGHT_SIGNS and receiver_table.header_of(name) in unused]
        if len(coordinates) == 2 and heights:
            advice = ('To track in 3-D, give birth_region and bounds three axes, and set columns: '
                      f'{{{heights[0]}: {receiver_table.header_of(heights[0])}}}')
        yield (f'{receiver_table.path}: the positions are {", ".join(coordinates)}, and '
               f'nothing is read from {", ".join(map(repr, unused))}. {advice}. '
               f'{_how_to_leave_out(unused)}')
    if unused := table.other_coordinates(()):
        yield (f'{table.path}: nothing is read from {", ".join(map(repr, unused))}, since '
               f'positions come from {receiver_table.path}. {_how_to_leave_out(unused)}')


def _how_to_leave_out(headers: Sequence[str]) -> str:
    entries = ', '.join(f'{header!r}: off' for header in headers)
    return f'To leave it out, set columns: {{{entries}}}'


def _garbled_tag_notices(table: Table) -> Iterator[str]:
    """Tell of a tag that a guessed encoding may have garbled.

    A garbled receiver matches none and is refused, but a tag would go into the tracks file.
    """
    if not table.encoding_is_guess:
        return
    for tag in table.columns.get('tag', ()):
        if not tag.isascii():
            yield (f'{table.path} is not Unicode, and was read as Windows-1252: if the tag '
                   f'{tag!r} is garbled, set encoding')
            return
