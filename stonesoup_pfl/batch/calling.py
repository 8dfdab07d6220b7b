"""Call a user's function of a state as Stone Soup would, but on many states at once.

Such a function may be a model's, a `prob_detect` or a field of view. Nothing says whether it takes
a state with many columns, and one that does not may give wrong values without an error. So the
first call with many columns is checked against calls with one.
"""
import datetime
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from inspect import unwrap
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.state import State

from ..core.jit import Array
from ..support import angular
from ..support.angular import Angles

#: What a function may raise when a state has another number of columns than it was written for.
SHAPE_ERRORS = (ValueError, TypeError, IndexError, AttributeError)
BATCH_TOLERANCE = 1e-9  # relative: vectorised arithmetic may round differently
SINGLE_CALLS_TO_WARN = 10_000  # which take about a second
MAX_PASSED_CHECKS = 10_000  # that are remembered, which bounds the memory that they take

_num_single_calls: Counter[object] = Counter()  # by a function's code
_passed_checks: set[tuple[object, int, int]] = set()


class Context(NamedTuple):
    """What stock code gives a model, besides the values of a state."""

    timestamp: datetime.datetime | None = None
    angles: Angles = ()  # of the state
    keywords: Mapping[str, object] = MappingProxyType({})


NO_CONTEXT = Context()


def inherits(instance: object, parent: type, *methods: str) -> bool:
    """Whether it is a `parent` that overrides none of the methods, so that ours may stand in."""
    if not isinstance(instance, parent):
        return False
    for name in methods:
        if getattr(getattr(instance, name), '__func__', None) is not getattr(parent, name):
            return False
    return True


def _innermost(function: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    return unwrap(function.func if isinstance(function, partial) else function)


def _code_of(function: Callable[..., ArrayLike]) -> object:
    """Return what stays the same when a closure or a callable instance is made anew."""
    function = _innermost(function)
    return getattr(function, '__code__', type(function))


def _count_single_calls(function: Callable[..., ArrayLike], count: int) -> None:
    """Warn once about a function that has become the bottleneck."""
    code = _code_of(function)
    earlier_count = _num_single_calls[code]
    _num_single_calls[code] += count
    if earlier_count < SINGLE_CALLS_TO_WARN <= earlier_count + count:
        function = _innermost(function)
        name = getattr(function, '__qualname__', type(function).__name__)
        warnings.warn(
            f'{name} works on only one state at a time, so it has been called '
            f'{SINGLE_CALLS_TO_WARN:,} times, which is slow. To vectorise it, let it take a state '
            'whose state_vector has many columns, and give a result for each: use '
            'state_vector[0, :] and numpy, in place of state_vector[0, 0], math and if',
            stacklevel=1)


class StateFunction:
    """Maps states (n, K) to floats (rows, K): in one call, or one by one if the function needs."""

    def __init__(self, function: Callable[..., ArrayLike], context: Context,
                 state_class: type[State] = State) -> None:
        self.function, self.context, self.state_class = function, context, state_class
        #: None until it has been given more than one state.
        self.takes_batches: bool | None = None
        #: The rows of its results that have been seen to be angles.
        self.angles: Angles = ()

    def __call__(self, states: Array) -> Array:
        if self.takes_batches is None and states.shape[1] > 1:
            values = self._try_batch(states)
            self.takes_batches = values is not None
            if values is not None:
                return values
        if self.takes_batches:
            return self._call(states, StateVectors)
        if self.takes_batches is False:
            _count_single_calls(self.function, states.shape[1])
        return np.hstack([self._call_single(column[:, None]) for column in states.T])

    def _call(self, states: Array, vector_class: type[np.ndarray]) -> Array:
        timestamp, angles, keywords = self.context
        columns = angular.with_angle_types(states.copy(), angles).view(vector_class)
        if self.state_class is State:  # whose initialiser would cost as much as most functions
            state = object.__new__(State)
            state.state_vector, state.timestamp = columns, timestamp
        else:
            state = self.state_class(columns, timestamp=timestamp)
        values = np.asarray(self.function(state, **keywords)).reshape(-1, states.shape[1])
        self.angles = angular.union(self.angles, angular.angles_of(values))
        return np.array(values, dtype=float, order='C')

    def _call_single(self, column: Array) -> Array:
        try:
            return self._call(column, StateVector)
        except SHAPE_ERRORS:  # it may have been written for many columns only
            return self._call(column, StateVectors)

    def _try_batch(self, states: Array) -> Array | None:
        """Return the values from one call, or None if the function is for one state at a time."""
        try:
            values = self._call(states, StateVectors)
        except SHAPE_ERRORS:
            return None
        # The same code, if it again makes these values of these states, need not be checked again.
        check = _code_of(self.function), hash(states.tobytes()), hash(values.tobytes())
        if check in _passed_checks:
            return values
        for index in (0, states.shape[1] - 1):
            single = self._call_single(states[:, index, None])
            batched = values[:, index, None]
            if single.shape != batched.shape:
                return None
            is_equal = (single == batched).all()  # the usual case, and quicker to test
            if not is_equal and not np.allclose(
                    batched, single, rtol=BATCH_TOLERANCE, atol=0, equal_nan=True):
                return None
        if len(_passed_checks) > MAX_PASSED_CHECKS:
            _passed_checks.clear()
        _passed_checks.add(check)
        return values
