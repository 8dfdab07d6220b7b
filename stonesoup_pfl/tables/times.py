"""Read a column of times with every digit, from 1970 in UTC."""
import datetime
import re
from decimal import Context, Decimal, InvalidOperation
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ..core.jit import Array
from . import InputError
from .cells import is_missing
from .table import Table

EPOCH = datetime.datetime(1970, 1, 1)
SECOND = 10**9  # nanoseconds
#: Light travels 30 cm in a nanosecond, so times are read in ticks of this many decimals.
DECIMALS = 18
TICKS_IN_A_NANOSECOND = 10**DECIMALS // SECOND
EXACT = Context(prec=40)
MONTHS = 'january february march april may june july august september october november december'
STAMP = re.compile(
    r'(?P<date>\d{8}|\d{1,4}[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}'
    r'|[a-z]{3,9}\.? \d{1,2},? \d{4})'
    r'(?:(?:t|,?\s+|_)(?P<hour>\d{1,2}):?(?P<minute>\d\d)(?::?(?P<second>\d\d)'
    r'(?:[.,](?P<fraction>\d+))?)?\s*(?P<half>[ap]m)?'
    r'\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)?',
    re.IGNORECASE)
NUMBER = re.compile(r"[-+\u2212]?[\d ',\u00a0\u202f]*[.,]?\d*(e[-+]?\d+)?|[\d.]+,\d*", re.I)
FORMS = 'write times as 2024-06-30T12:00:00.5, or as seconds'


class Times(NamedTuple):
    """Of each row. Two parts, since a recording's span in ticks would not fit in 64 bits."""

    nanoseconds: list[int | None]  # None where it is missing
    remainders: Array  # ticks


def to_datetime(nanoseconds: int) -> datetime.datetime:
    return EPOCH + datetime.timedelta(microseconds=(nanoseconds + 500) // 1000)


def read_times(table: Table, column: str, date_order: str | None = None,
               time_zone: str | None = None,
               start_time: datetime.datetime | None = None) -> Times:
    cells = table.columns[column]
    first = next((cell for cell in cells if not is_missing(cell)), '')
    if NUMBER.fullmatch(first):
        ticks = _from_seconds(table, column, start_time and _in_utc(start_time, time_zone))
    else:
        ticks = _StampParser(table, column, date_order, time_zone).parse_all()
    return Times([None if time is None else time // TICKS_IN_A_NANOSECOND for time in ticks],
                 np.array([(time or 0) % TICKS_IN_A_NANOSECOND for time in ticks], np.int64))


def _zone(name: str | None) -> datetime.tzinfo | None:
    try:
        return (None if name is None else datetime.timezone.utc if name.upper() == 'UTC'
                else ZoneInfo(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'time_zone {name!r} is not known: use a name such as UTC or '
                         'Europe/Oslo') from None


def _is_ambiguous(local: datetime.datetime) -> bool:
    return local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()


def _in_utc(start_time: datetime.datetime, time_zone: str | None) -> datetime.datetime:
    if start_time.tzinfo is None:
        start_time = start_time.replace(tzinfo=_zone(time_zone))
        if _is_ambiguous(start_time):
            raise InputError(f'start_time falls in a clock change of {time_zone}: write its UTC '
                             'offset')
    try:
        return start_time.replace(tzinfo=None) - (start_time.utcoffset() or datetime.timedelta())
    except OverflowError:
        raise InputError(f'start_time is out of range: {start_time}') from None


def _from_seconds(table: Table, column: str,
                  start_time: datetime.datetime | None) -> list[int | None]:
    origin = ((start_time or EPOCH) - EPOCH) // datetime.timedelta(microseconds=1)
    origin *= 10**(DECIMALS - 6)
    times: list[int | None] = []
    for row, cell in enumerate(table.plain_numbers(column, set(table.columns) & {'tdoa'})):
        try:
            seconds = None if is_missing(cell) else Decimal(cell)
            if seconds is not None and not -10**10 < seconds < 10**11:
                table.fail(row, column, f'is too large for seconds (milliseconds?): {FORMS}')
        except InvalidOperation:
            table.fail(row, column, f'is not a number of seconds, as the first time is: {FORMS}')
        times.append(None if seconds is None else origin + round(seconds.scaleb(DECIMALS, EXACT)))
    known = [time / 10**DECIMALS for time in times if time is not None]
    if known and start_time is None and 0 < max(known) - min(known) < 31 and (
            25_000 < known[0] < 75_000 or 719_000 < known[0] < 770_000):
        table.fail(next(row for row, time in enumerate(times) if time is not None), column,
                   f'looks like days, as a spreadsheet or MATLAB counts them: {FORMS}; '
                   'if these are seconds, set start_time')
    return times


class _StampParser:
    def __init__(self, table: Table, column: str, date_order: str | None,
                 time_zone: str | None) -> None:
        self.table, self.column, self.date_order = table, column, date_order
        self.zoned: bool | None = None
        self.midnight = lru_cache(maxsize=None)(self._midnight)
        self.zone = _zone(time_zone)

    def parse_all(self) -> list[int | None]:
        cells = self.table.columns[self.column]
        times: list[int | None] = []
        for row, cell in enumerate(cells):
            if row and cell == cells[row - 1]:
                times.append(times[-1])
            else:
                times.append(None if is_missing(cell) else self._parse(row))
        return times

    def _parse(self, row: int) -> int:
        match = STAMP.fullmatch(' '.join(self.table.columns[self.column][row].split()))
        try:
            if match is None:
                raise ValueError(f'is not a time: {FORMS}')
            if match['hour'] is None:
                raise ValueError(f'has no time of day: {FORMS}')
            seconds = self.midnight(match['date']) + _clock(match)
            fraction = (match['fraction'] or '')[:DECIMALS].ljust(DECIMALS, '0')
            return (seconds - self._offset(match, seconds)) * 10**DECIMALS + int(fraction)
        except ValueError as error:
            self.table.fail(row, self.column, str(error))

    def _midnight(self, date: str) -> int:
        parts = ([date[:4], date[4:6], date[6:]] if date.isdigit()
                 else re.split(r'[-/., ]+', date.lower()))
        if len(parts[0]) == 4 and parts[0].isdigit():
            year, month, day = parts
        elif parts[0].isalpha() or (parts[1].isdigit() and self._order(date) == 'month_first'):
            month, day, year = parts
        else:
            day, month, year = parts
        if len(year) != 4 and self.date_order is None:
            raise ValueError('has no four-digit year: write one, or set date_order to day_first '
                             'or month_first')
        try:
            number = int(month) if month.isdigit() else 1 + [
                name.startswith(month) for name in MONTHS.split()].index(True)
            full_year = int(year) if len(year) == 4 else datetime.datetime.strptime(
                year, '%y').year
            return (datetime.datetime(full_year, number, int(day)) - EPOCH).days * 86400
        except ValueError:
            raise ValueError('is not a date that exists') from None

    def _order(self, date: str) -> str:
        """Whether the day or the month comes first, as set or as any row shows."""
        if self.date_order is not None:
            return self.date_order
        shown = set()
        for start in {cell[:6] for cell in self.table.columns[self.column]}:
            if match := re.match(r'(\d\d?)[-/. ](\d\d?)[-/. ]', start):
                first, second = int(match[1]), int(match[2])
                shown |= {'day_first'} if first > 12 else {'month_first'} if second > 12 else set()
        first, second = map(int, re.split(r'[-/., ]+', date)[:2])
        if len(shown) == 1:
            return shown.pop()
        if not shown and (first == second or '.' in date):  # nobody writes month.day.year
            return 'day_first'
        raise ValueError('may have the day or the month first: set date_order to day_first or '
                         'month_first')

    def _offset(self, match: re.Match, seconds: int) -> int:
        """Seconds by which the stamp is ahead of UTC."""
        zoned = match['zone'] is not None
        if self.zoned is None:
            self.zoned = zoned
        if zoned != self.zoned and self.zone is None:
            raise ValueError('is among times with and without a zone: set time_zone for those '
                             'without')
        if match['sign']:
            return int(match['sign'] + '1') * (
                int(match['hours']) * 3600 + int(match['minutes'] or 0) * 60)
        if zoned or self.zone is None:
            return 0
        local = (EPOCH + datetime.timedelta(seconds=seconds)).replace(tzinfo=self.zone)
        offset = local.utcoffset()
        if offset is None or _is_ambiguous(local):
            raise ValueError(f'falls in a clock change of {self.zone}: write its UTC offset')
        return int(offset.total_seconds())


def _clock(match: re.Match) -> int:
    hour, minute, second = int(match['hour']), int(match['minute']), int(match['second'] or 0)
    if hour > (12 if match['half'] else 23) or minute > 59 or second > 60:
        raise ValueError('is not a time of day')
    if match['half']:
        hour = hour % 12 + 12 * (match['half'].lower() == 'pm')
    return hour * 3600 + minute * 60 + second
