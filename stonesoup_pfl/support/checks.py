"""Argument checks, whose errors name the argument and its value."""
import datetime
from collections.abc import Callable
from numbers import Integral
from typing import SupportsFloat, TypeVar, cast

import numpy as np
from scipy.linalg.lapack import dpotrf

Option = TypeVar('Option')


def _number(name: str, value: object, wanted: str, test: Callable[[float], bool]) -> float:
    try:
        numeric = isinstance(value, SupportsFloat) and not isinstance(value, bool | str)
        number = float(cast(SupportsFloat, value)) if numeric else np.nan
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not (np.isfinite(number) and test(number)):
        raise ValueError(f'{name} must be {wanted}, not {value!r}')
    return number


def finite(name: str, value: object) -> float:
    return _number(name, value, 'a finite number', lambda x: True)


def positive(name: str, value: object) -> float:
    return _number(name, value, 'a number above 0', lambda x: x > 0)


def non_negative(name: str, value: object) -> float:
    return _number(name, value, 'a number, 0 or more', lambda x: x >= 0)


def probability(name: str, value: object) -> float:
    return _number(name, value, 'a number from 0 to 1', lambda x: 0 <= x <= 1)


def positive_probability(name: str, value: object) -> float:
    return _number(name, value, 'a number above 0 and at most 1', lambda x: 0 < x <= 1)


def whole(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f'{name} must be a whole number, {least} or more, not {value!r}')
    return int(value)


def seed(value: object) -> None:
    if value is not None:
        whole('seed', value, 0)


def interval(name: str, value: object) -> None:
    if value is not None and not (
            isinstance(value, datetime.timedelta) and value > datetime.timedelta(0)):
        raise ValueError(f'{name} must be a timedelta above 0, not {value!r}')


def choice(name: str, value: Option, options: tuple) -> Option:
    if value not in options:
        listed = ', '.join(repr(option) for option in options if option is not None)
        raise ValueError(f'{name} must be one of {listed}, not {value!r}')
    return value


def kind(name: str, value: object, wanted: type | tuple[type, ...], advice: str) -> None:
    if not isinstance(value, wanted):
        raise TypeError(f'{name} cannot be a {type(value).__name__}: use {advice}')


def intervals(name: str, value: object, count: int | None = None,
              bounded: bool = True) -> np.ndarray:
    """Rows of (low, high)."""
    try:
        rows = np.array(value, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if (rows.ndim != 2 or rows.shape[1] != 2 or count not in (None, len(rows))
            or not (rows[:, 0] < rows[:, 1]).all() or (bounded and not np.isfinite(rows).all())):
        axes = 'each axis' if count is None else f'each of {count} axes'
        shown = rows.tolist() if rows.size else value
        raise ValueError(f'{name} must be [low, high] for {axes}, with low < high, not {shown!r}')
    return rows


def _is_plainly_definite(matrix: np.ndarray) -> bool:
    """Far quicker than its eigenvalues. Where this says no, they may yet say yes."""
    factor, failure = dpotrf(matrix)
    return not failure and (matrix == matrix.T).all() and bool(
        (factor.diagonal()**2 > 1e-6 * matrix.diagonal()).all())


def covariances(name: str, stack: np.ndarray, definite: bool = False) -> None:
    """Check matrices (K, n, n), on their correlations so that units do not matter."""
    if len(stack) == 1 and stack.size and _is_plainly_definite(stack[0]):
        return
    if not np.isfinite(stack).all():
        raise ValueError(f'{name} must be finite')
    variances = np.einsum('kii->ki', stack)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlations = stack / scale[:, :, None] / scale[:, None, :]
    if np.abs(correlations - correlations.transpose(0, 2, 1)).max(initial=0) > 1e-5:
        raise ValueError(f'{name} must be symmetric to be a covariance')
    least = np.linalg.eigvalsh(correlations).min(initial=1)
    if (variances < 0).any() or least < (1e-14 if definite else -1e-6):
        raise ValueError(
            f'{name} must be positive {"" if definite else "semi-"}definite to be a covariance')
