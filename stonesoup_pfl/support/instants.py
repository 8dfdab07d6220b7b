"""Compare and subtract times that carry a zone, as the instants that they are.

Python subtracts and compares two times of one zone by their wall clocks, which is wrong by an hour
across a clock change. Times with a fixed offset from UTC have no such trap.
"""
import datetime
from typing import overload


@overload
def instant(time: datetime.datetime) -> datetime.datetime: ...


@overload
def instant(time: None) -> None: ...


def instant(time: datetime.datetime | None) -> datetime.datetime | None:
    """The same moment on the same wall clock, with its zone replaced by its offset from UTC."""
    if time is None or time.tzinfo is None or type(time.tzinfo) is datetime.timezone:
        return time
    offset = time.utcoffset()
    if offset is None:
        return time
    return time.replace(tzinfo=datetime.timezone(offset))


def between(start: datetime.datetime, end: datetime.datetime) -> datetime.timedelta:
    """The time that passes from `start` to `end`."""
    return instant(end) - instant(start)
