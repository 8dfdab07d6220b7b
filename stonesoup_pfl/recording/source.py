"""A recording's two files, parsed. What follows from the settings is left to the loaders."""
import datetime
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from . import InputError
from .receivers import Receivers
from .table import Table
from .times import read_times


class Source(NamedTuple):
    table: Table
    receivers: Receivers
    times: list[int | None]  # of each row, in nanoseconds since 1970

    @classmethod
    def parse(cls, layouts: Sequence[Sequence[str]], path: Path, receivers_path: Path,
              encoding: str | None = None, decimal_mark: str | None = None,
              date_order: str | None = None, time_zone: str | None = None,
              start_time: datetime.datetime | None = None) -> 'Source':
        def times(table: Table) -> list[int | None]:
            return read_times(table, 'time', date_order, time_zone, start_time)

        receivers = Receivers(receivers_path, encoding, decimal_mark, times)
        table = Table(path, layouts, ('ping', 'tag'), encoding, decimal_mark)
        if not len(table):
            raise InputError(f'{path}: there are no rows under the header')
        # A garbled receiver matches none, but a garbled tag would go into the tracks file.
        tags = table.columns.get('tag', ()) if table.encoding_is_guess else ()
        if doubtful := next((tag for tag in tags if not tag.isascii()), None):
            warnings.warn(f'{path} is not Unicode, and was read as Windows-1252: if the tag '
                          f'{doubtful!r} is garbled, set encoding', stacklevel=2)
        return cls(table, receivers, times(table))
