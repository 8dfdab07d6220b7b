"""Read a column of times without losing a digit.

The column holds either numbers of seconds, or *stamps* such as 2024-06-30T12:00:00.5. Its first
time tells which. Both become whole numbers of *ticks* since the start of 1970 in UTC. A float
would not do: it resolves such a time to 0.2 microseconds, in which light travels 70 m.
"""
import datetime
import re
from decimal import Context, Decimal, InvalidOperation
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ..core.jit import Array
from . import InputError
from .cell_text import is_missing
from .table import Table

EPOCH = datetime.datetime(1970, 1, 1)
SECOND = 10**9  # nanoseconds
#: A tick is this decimal place of a second. A nanosecond, 30 cm of light, would be too coarse.
TICK_DECIMALS = 18
TICKS_PER_SECOND = 10**TICK_DECIMALS
TICKS_PER_NANOSECOND = TICKS_PER_SECOND // SECOND
#: It has enough digits for any time in ticks.
EXACT = Context(prec=40)
#: Seconds outside these bounds, the years 1653 and 5138, are more likely a smaller unit.
MIN_SECONDS = -10**10
MAX_SECONDS = 10**11
#: The numbers that a spreadsheet and MATLAB give to the days from about 1970 to 2105.
DAY_NUMBER_RANGES = ((25_000, 75_000), (719_000, 770_000))
#: Numbers in those ranges are taken for days if they span fewer than this. Longer spans would
#: refuse more files that really are in seconds.
MAX_SPAN_OF_DAYS = 31

MONTHS = ('january', 'february', 'march', 'april', 'may', 'june', 'july', 'august', 'september',
          'october', 'november', 'december')
STAMP = re.compile(
    r'(?P<date>\d{8}'  # 20240630
    r'|\d{1,4}[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}'  # 2024-06-30, 6/30/24, 30 Jun 2024
    r'|[a-z]{3,9}\.? \d{1,2},? \d{4})'  # June 30, 2024
    r'(?:(?:t|,?\s+|_)(?P<hour>\d{1,2}):?(?P<minute>\d\d)'
    r'(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?'
    r'\s*(?P<am_or_pm>[ap]m)?'
    r'\s*(?P<zone>z|utc|gmt'
    r'|(?:utc|gmt)?(?P<zone_sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?)?',
    re.IGNORECASE)
NUMBER = re.compile(r"[-+\u2212]?[\d ',\u00a0\u202f]*[.,]?\d*(e[-+]?\d+)?|[\d.]+,\d*", re.I)
ADVICE = 'write times as 2024-06-30T12:00:00.5, or as seconds'


class Times(NamedTuple):
    """The time of each row, in two parts, since a recording's span in ticks exceeds 64 bits."""

    nanoseconds: list[int | None]  # since 1970, or None where the time is missing
    remainders: Array  # the ticks beyond those whole nanoseconds


def to_datetime(nanoseconds: int) -> datetime.datetime:
    """Convert a time since 1970, rounded to the nearest microsecond."""
    return EPOCH + datetime.timedelta(microseconds=(nanoseconds + 500) // 1000)


def read_times(table: Table, column: str, date_order: str | None = None,
               time_zone: str | None = None,
               start_time: datetime.datetime | None = None) -> Times:
    """Read the column. The last three arguments are the reader's properties of those names."""
    first = next((cell for cell in table.columns[column] if not is_missing(cell)), '')
    if NUMBER.fullmatch(first):
        if start_time is not None:
            start_time = _start_in_utc(start_time, time_zone)
        ticks = _read_seconds(table, column, start_time)
    else:
        ticks = _StampParser(table, column, date_order, time_zone).parse_all()
    return Times([None if time is None else time // TICKS_PER_NANOSECOND for time in ticks],
                 np.array([(time or 0) % TICKS_PER_NANOSECOND for time in ticks], np.int64))


def _find_zone(name: str | None) -> datetime.tzinfo | None:
    if name is None:
        return None
    if name.upper() == 'UTC':
        return datetime.timezone.utc
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'time_zone {name!r} is not known: use a name such as UTC or '
                         'Europe/Oslo') from None


def _is_in_clock_change(local: datetime.datetime) -> bool:
    """Whether its zone's clocks show this time twice, or skip it."""
    return local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()


def _start_in_utc(start_time: datetime.datetime, time_zone: str | None) -> datetime.datetime:
    if start_time.tzinfo is None:
        start_time = start_time.replace(tzinfo=_find_zone(time_zone))
        if _is_in_clock_change(start_time):
            raise InputError(f'start_time falls in a clock change of {time_zone}: write its UTC '
                             'offset')
    try:
        return start_time.replace(tzinfo=None) - (start_time.utcoffset() or datetime.timedelta())
    except OverflowError:
        raise InputError(f'start_time is out of range: {start_time}') from None


def _read_seconds(table: Table, column: str,
                  start_time: datetime.datetime | None) -> list[int | None]:
    """Return the ticks of a column of seconds, which count from `start_time` or from 1970."""
    start_microseconds = ((start_time or EPOCH) - EPOCH) // datetime.timedelta(microseconds=1)
    start_ticks = start_microseconds * (TICKS_PER_SECOND // 10**6)
    related = ['tdoa'] if 'tdoa' in table.columns else []
    ticks: list[int | None] = []
    for row, cell in enumerate(table.plain_numbers(column, related)):
        if is_missing(cell):
            ticks.append(None)
            continue
        try:
            seconds = Decimal(cell)
            if not MIN_SECONDS < seconds < MAX_SECONDS:
                table.fail(row, column, f'is too large for seconds (milliseconds?): {ADVICE}')
        except InvalidOperation:
            table.fail(row, column, f'is not a number of seconds, as the first time is: {ADVICE}')
        ticks.append(start_ticks + round(seconds.scaleb(TICK_DECIMALS, EXACT)))
    if start_time is None:
        _check_not_days(table, column, ticks)
    return ticks


def _check_not_days(table: Table, column: str, ticks: list[int | None]) -> None:
    numbers = [time / TICKS_PER_SECOND for time in ticks if time is not None]
    if not numbers or not 0 < max(numbers) - min(numbers) < MAX_SPAN_OF_DAYS:
        return
    if any(low < numbers[0] < high for low, high in DAY_NUMBER_RANGES):
        first_row = next(row for row, time in enumerate(ticks) if time is not None)
        table.fail(first_row, column,
                   f'looks like days, as a spreadsheet or MATLAB counts them: {ADVICE}; '
                   'if these are seconds, set start_time')


class _StampParser:
    """Converts a column of stamps to ticks.

    Its steps raise a `ValueError` that says what is wrong, to which `_parse` adds the cell.
    """

    def __init__(self, table: Table, column: str, date_order: str | None,
                 time_zone: str | None) -> None:
        self.table, self.column, self.date_order = table, column, date_order
        self.zone = _find_zone(time_zone)
        self.first_has_zone: bool | None = None
        self.midnight_of = lru_cache(maxsize=None)(self._parse_date)  # many rows share a date

    def parse_all(self) -> list[int | None]:
        cells = self.table.columns[self.column]
        ticks: list[int | None] = []
        for row, cell in enumerate(cells):
            if row > 0 and cell == cells[row - 1]:
                ticks.append(ticks[-1])
            else:
                ticks.append(None if is_missing(cell) else self._parse(row))
        return ticks

    def _parse(self, row: int) -> int:
        match = STAMP.fullmatch(' '.join(self.table.columns[self.column][row].split()))
        try:
            if match is None:
                raise ValueError(f'is not a time: {ADVICE}')
            if match['hour'] is None:
                raise ValueError(f'has no time of day: {ADVICE}')
            local_seconds = self.midnight_of(match['date']) + _seconds_into_day(match)
            seconds = local_seconds - self._utc_offset(match, local_seconds)
            fraction = (match['fraction'] or '')[:TICK_DECIMALS].ljust(TICK_DECIMALS, '0')
            return seconds * TICKS_PER_SECOND + int(fraction)
        except ValueError as error:
            self.table.fail(row, self.column, str(error))

    def _parse_date(self, date: str) -> int:
        """Return the seconds from 1970 to the start of this date."""
        if date.isdigit():
            parts = [date[:4], date[4:6], date[6:]]
        else:
            parts = re.split(r'[-/., ]+', date.lower())
        if len(parts[0]) == 4 and parts[0].isdigit():
            year, month, day = parts
        elif parts[0].isalpha() or (parts[1].isdigit() and self._order_of(date) == 'month_first'):
            month, day, year = parts
        else:
            day, month, year = parts
        if len(year) != 4 and self.date_order is None:
            raise ValueError('has no four-digit year: write one, or set date_order to day_first '
                             'or month_first')
        try:
            full_year = int(year)
            if len(year) != 4:
                full_year = datetime.datetime.strptime(year, '%y').year
            midnight = datetime.datetime(full_year, _month_number(month), int(day))
        except ValueError:
            raise ValueError('is not a date that exists') from None
        return (midnight - EPOCH).days * 86400

    def _order_of(self, date: str) -> str:
        """Return 'day_first' or 'month_first', as it is set or as a day past the 12th shows."""
        if self.date_order is not None:
            return self.date_order
        evident_orders = set()
        for start in {cell[:6] for cell in self.table.columns[self.column]}:
            if match := re.match(r'(\d\d?)[-/. ](\d\d?)[-/. ]', start):
                if int(match[1]) > 12:
                    evident_orders.add('day_first')
                elif int(match[2]) > 12:
                    evident_orders.add('month_first')
        if len(evident_orders) == 1:
            return evident_orders.pop()
        first, second = re.split(r'[-/., ]+', date)[:2]
        # With equal numbers the order does not matter, and nobody writes month.day.year.
        if not evident_orders and (int(first) == int(second) or '.' in date):
            return 'day_first'
        raise ValueError('may have the day or the month first: set date_order to day_first or '
                         'month_first')

    def _utc_offset(self, match: re.Match, local_seconds: int) -> int:
        """Return the seconds by which the stamp is ahead of UTC."""
        has_zone = match['zone'] is not None
        if self.first_has_zone is None:
            self.first_has_zone = has_zone
        if has_zone != self.first_has_zone and self.zone is None:
            raise ValueError('is among times with and without a zone: set time_zone for those '
                             'without')
        if match['zone_sign']:
            size = int(match['zone_hours']) * 3600 + int(match['zone_minutes'] or 0) * 60
            return size if match['zone_sign'] == '+' else -size
        if has_zone or self.zone is None:
            return 0
        local = (EPOCH + datetime.timedelta(seconds=local_seconds)).replace(tzinfo=self.zone)
        offset = local.utcoffset()
        if offset is None or _is_in_clock_change(local):
            raise ValueError(f'falls in a clock change of {self.zone}: write its UTC offset')
        return int(offset.total_seconds())


def _month_number(month: str) -> int:
    """Convert digits, or the start of an English name in lower case."""
    if month.isdigit():
        return int(month)
    for number, name in enumerate(MONTHS, 1):
        if name.startswith(month):
            return number
    raise ValueError(month)


def _seconds_into_day(match: re.Match) -> int:
    hour, minute, second = int(match['hour']), int(match['minute']), int(match['second'] or 0)
    am_or_pm = match['am_or_pm']
    max_hour = 12 if am_or_pm else 23
    if hour > max_hour or minute > 59 or second > 60:  # 60 is a leap second
        raise ValueError('is not a time of day')
    if am_or_pm:
        hour %= 12
        if am_or_pm.lower() == 'pm':
            hour += 12
    return hour * 3600 + minute * 60 + second
