"""A recording's two files, parsed. What follows from the settings is left to the loaders."""
import datetime
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from . import InputError
from . import receivers as receivers_file
from .headers import HEIGHTS, Columns
from .receivers import Receivers
from .table import Dialect, Table
from .times import Times, read_times


class Source(NamedTuple):
    table: Table
    receivers: Receivers
    times: Times
    notices: Sequence[str]  # what may have been read otherwise than it was meant

    @classmethod
    def parse(cls, layouts: Sequence[Sequence[str]], path: Path, receivers_path: Path,
              encoding: str | None = None, decimal_mark: str | None = None,
              date_order: str | None = None, time_zone: str | None = None,
              start_time: datetime.datetime | None = None, columns: Columns | None = None,
              use_heights: bool = False) -> 'Source':
        def times(table: Table) -> Times:
            return read_times(table, 'time', date_order, time_zone, start_time)

        dialect = Dialect(encoding, decimal_mark, columns or {})
        positions = Table(receivers_path, receivers_file.LAYOUTS, receivers_file.OPTIONAL, dialect)
        receivers = Receivers(positions, times, use_heights)
        table = Table(path, layouts, ('ping', 'tag'), dialect)
        for name, headers in dialect.columns.items():
            for header in headers:
                if not table.has_header(header) and not positions.has_header(header):
                    raise InputError(f'columns gives {header!r} for {name}, but neither {path} '
                                     f'nor {receivers_path} has that header')
        if not len(table):
            raise InputError(f'{path}: there are no rows under the header')
        notices = [*_unused_coordinates(table, positions, receivers), *_garbled_tags(table)]
        return cls(table, receivers, times(table), notices)


def _unused_coordinates(table: Table, positions: Table, receivers: Receivers) -> Iterator[str]:
    if unused := positions.other_coordinates(receivers.coordinates):
        advice = 'To use a column of metres or degrees, name it in the setting columns'
        heights = [name for name in positions.columns
                   if name in HEIGHTS and positions.header_of(name) in unused]
        if len(receivers.coordinates) == 2 and heights:
            advice = ('To track in 3-D, give birth_region and bounds three axes, and set columns: '
                      f'{{{heights[0]}: {positions.header_of(heights[0])}}}')
        yield (f'{positions.path}: the positions are {", ".join(receivers.coordinates)}, and '
               f'nothing is read from {", ".join(map(repr, unused))}. {advice}. '
               f'{_how_to_hide(unused)}')
    if unused := table.other_coordinates(()):
        yield (f'{table.path}: nothing is read from {", ".join(map(repr, unused))}, since '
               f'positions come from {positions.path}. {_how_to_hide(unused)}')


def _how_to_hide(headers: Sequence[str]) -> str:
    return f'To leave it out, set columns: {{{", ".join(f"{one!r}: off" for one in headers)}}}'


def _garbled_tags(table: Table) -> Iterator[str]:
    """A garbled receiver matches none, but a garbled tag would go into the tracks file."""
    tags = table.columns.get('tag', ()) if table.encoding_is_guess else ()
    if doubtful := next((tag for tag in tags if not tag.isascii()), None):
        yield (f'{table.path} is not Unicode, and was read as Windows-1252: if the tag '
               f'{doubtful!r} is garbled, set encoding')
