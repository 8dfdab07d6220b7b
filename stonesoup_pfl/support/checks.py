"""Argument checks, whose errors name the argument and its value."""
import datetime
from collections.abc import Callable
from numbers import Integral
from typing import SupportsFloat, TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrf

Option = TypeVar('Option')

#: These apply to correlations, so that units do not matter. They forgive rounding and no more.
MAX_ASYMMETRY = 1e-5
MIN_SEMI_DEFINITE_EIGENVALUE = -1e-6
MIN_DEFINITE_EIGENVALUE = 1e-14
#: Of an axis's variance, left once the earlier axes are known. Less is too near singular to tell.
MIN_PLAIN_SHARE = 1e-6


def _number(name: str, value: object, wanted: str, test: Callable[[float], bool]) -> float:
    number = np.nan
    if isinstance(value, SupportsFloat) and not isinstance(value, bool | str):
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            pass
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


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f'{name} must be a whole number, {minimum} or more, not {value!r}')
    return int(value)


def seed(value: object) -> None:
    if value is not None:
        whole_number('seed', value, 0)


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
    """Return rows of (low, high): `count` of them if that is given, and finite if `bounded`."""
    try:
        rows = np.array(value, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    has_shape = rows.ndim == 2 and rows.shape[1] == 2 and count in (None, len(rows))
    is_finite_enough = not bounded or np.isfinite(rows).all()
    if has_shape and is_finite_enough and (rows[:, 0] < rows[:, 1]).all():
        return rows
    axes = 'each axis' if count is None else f'each of {count} axes'
    shown = rows.tolist() if rows.size else value
    raise ValueError(f'{name} must be [low, high] for {axes}, with low < high, not {shown!r}')


def _is_plainly_definite(matrix: np.ndarray) -> bool:
    """A test by Cholesky factorisation, far quicker than eigenvalues. It errs toward no."""
    factor, failure = dpotrf(matrix)
    if failure or not (matrix == matrix.T).all():
        return False
    return bool((factor.diagonal()**2 > MIN_PLAIN_SHARE * matrix.diagonal()).all())


def covariances(name: str, stack: np.ndarray, definite: bool = False) -> None:
    """Check that matrices (K, n, n) are covariances, and not singular if `definite`."""
    if len(stack) == 1 and stack.size and _is_plainly_definite(stack[0]):
        return
    if not np.isfinite(stack).all():
        raise ValueError(f'{name} must be finite')
    variances = np.einsum('kii->ki', stack)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlations = stack / scale[:, :, None] / scale[:, None, :]
    if np.abs(correlations - correlations.transpose(0, 2, 1)).max(initial=0) > MAX_ASYMMETRY:
        raise ValueError(f'{name} must be symmetric to be a covariance')
    if definite:
        wanted, floor = 'positive definite', MIN_DEFINITE_EIGENVALUE
    else:
        wanted, floor = 'positive semi-definite', MIN_SEMI_DEFINITE_EIGENVALUE
    if (variances < 0).any() or np.linalg.eigvalsh(correlations).min(initial=1) < floor:
        raise ValueError(f'{name} must be {wanted} to be a covariance')
