"""The checks that turn a value, as it was written in the settings, into a typed one.

A check takes the key's name and the value. It returns the typed value, or raises a `ValueError`
that names the key.
"""
import datetime
import re
import reprlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..core.jit import Array
from ..support import checks

Value = TypeVar('Value')
Check = Callable[[str, object], Value]

#: Sizes beyond these are surely mistakes, and their powers could overflow or vanish.
MIN_MAGNITUDE = 1e-30
MAX_MAGNITUDE = 1e30
MAX_SECONDS = 1e10  # three centuries: as good as endless, and well within a timedelta's range
NUMBER_WITH_COMMA = re.compile(r'[-+]?[\d.]*\d,\d[\d.,]*(e[-+]?\d+)?', re.IGNORECASE)
TRUE_WORDS = ('true', 'yes', 'on')
FALSE_WORDS = ('false', 'no', 'off')


def _parse_number(name: str, value: object) -> object:
    """Turn text into the number that it spells. Anything else is left for a check to refuse."""
    if isinstance(value, str):
        if NUMBER_WITH_COMMA.fullmatch(value.strip()):
            raise ValueError(f'{name} is {value!r}: write it with a decimal point and no comma')
        try:
            value = float(value.replace('\N{MINUS SIGN}', '-'))
        except ValueError:
            return value
    if isinstance(value, int | float) and abs(value) not in (0, np.inf):
        if not MIN_MAGNITUDE < abs(value) <= MAX_MAGNITUDE:
            raise ValueError(f'{name} is out of range: {reprlib.repr(value)}')
    return value


def _number(check: Check[float]) -> Check[float]:
    def check_number(name: str, value: object) -> float:
        return check(name, _parse_number(name, value))
    return check_number


finite = _number(checks.finite)
positive = _number(checks.positive)
non_negative = _number(checks.non_negative)
probability = _number(checks.probability)
positive_probability = _number(checks.positive_probability)


def probability_below_one(name: str, value: object) -> float:
    chance = probability(name, value)
    if chance == 1:
        raise ValueError(f'{name} must be less than 1')
    return chance


def finite_numbers(name: str, value: object) -> list[float]:
    """A single number counts as a list of one."""
    if isinstance(value, list) and value:
        return [finite(name, item) for item in value]
    return [finite(name, value)]


def integer(minimum: int) -> Check[int]:
    def check_integer(name: str, value: object) -> int:
        value = _parse_number(name, value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return checks.whole_number(name, value, minimum)
    return check_integer


def duration(check_seconds: Check[float]) -> Check[datetime.timedelta]:
    def check_duration(name: str, value: object) -> datetime.timedelta:
        return datetime.timedelta(seconds=min(check_seconds(name, value), MAX_SECONDS))
    return check_duration


def one_of(*options: str) -> Check[str]:
    """The letter case of the value does not matter."""
    by_lower_case = {option.lower(): option for option in options}

    def check_option(name: str, value: object) -> str:
        return str(checks.choice(name, by_lower_case.get(str(value).lower(), value), options))
    return check_option


def flag(name: str, value: object) -> bool:
    word = str(value).lower()
    if word not in TRUE_WORDS + FALSE_WORDS:
        raise ValueError(f'{name} must be true or false, not {value!r}')
    return word in TRUE_WORDS


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f'{name} must be a name, not {value!r}')
    return value


def time(name: str, value: object) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(re.sub('Z$', '+00:00', str(value)))
    except ValueError:
        raise ValueError(f'{name} must be a time such as 2024-06-30T12:00:00, '
                         f'not {value!r}') from None


def box(bounded: bool) -> Check[Array]:
    """A box is [low, high] on each axis. Unless it must be `bounded`, null leaves an end open."""
    def parse_end(name: str, end: object, is_low: bool) -> object:
        if end is None:
            return -np.inf if is_low else np.inf
        return _parse_number(name, end)

    def check_box(name: str, value: object) -> Array:
        if isinstance(value, list) and all(isinstance(row, list) for row in value):
            value = [[parse_end(name, end, is_low=index == 0) for index, end in enumerate(row)]
                     for row in value]
        return checks.intervals(name, value, bounded=bounded)
    return check_box


def by_name(check_item: Check[Value]) -> Check[dict[str, Value]]:
    def check_mapping(name: str, value: object) -> dict[str, Value]:
        if not isinstance(value, dict):
            raise ValueError(f'{name} must have lines such as "R1 clock: 0.002", not {value!r}')
        return {str(key): check_item(f'{name} of {key!r}', item) for key, item in value.items()}
    return check_mapping
