"""Call a user's function of a state as Stone Soup would, but on many states at once."""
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

WRONG_SHAPE = (ValueError, TypeError, IndexError, AttributeError)
MANY_CALLS = 10_000  # which take about a second
MOST_CHECKED = 10_000
_single_calls: Counter[object] = Counter()
_checked: set[tuple[object, int, int]] = set()


class Context(NamedTuple):
    """What stock code gives a model, besides the values of a state."""

    timestamp: datetime.datetime | None = None
    angles: Angles = ()
    keywords: Mapping[str, object] = MappingProxyType({})


NO_CONTEXT = Context()


def inherits(instance: object, parent: type, *methods: str) -> bool:
    """Whether each of these methods is the parent's own, and so may be replaced by a copy."""
    if not isinstance(instance, parent):
        return False
    for name in methods:
        if getattr(getattr(instance, name), '__func__', None) is not getattr(parent, name):
            return False
    return True


def _unwrapped(function: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    return unwrap(function.func if isinstance(function, partial) else function)


def _code(function: Callable[..., ArrayLike]) -> object:
    """What a new closure or instance shares."""
    function = _unwrapped(function)
    return getattr(function, '__code__', type(function))


def _count_single_calls(function: Callable[..., ArrayLike], count: int) -> None:
    """Warn once about a function that has become the bottleneck."""
    key, function = _code(function), _unwrapped(function)
    before, _single_calls[key] = _single_calls[key], _single_calls[key] + count
    if before < MANY_CALLS <= before + count:
        name = getattr(function, '__qualname__', type(function).__name__)
        warnings.warn(
            f'{name} works on only one state at a time, so it has been called {MANY_CALLS:,} '
            'times, which is slow. To vectorise it, let it take a state whose state_vector has '
            'many columns, and give a result for each: use state_vector[0, :] and numpy, in place '
            'of state_vector[0, 0], math and if', stacklevel=1)


class StateFunction:
    """Maps states (n, K) to floats (rows, K): in one call, or one by one if the function needs."""

    def __init__(self, function: Callable[..., ArrayLike], context: Context,
                 kind: type[State] = State) -> None:
        self.function, self.context, self.kind = function, context, kind
        self.takes_batches: bool | None = None
        #: The rows of its results that have been seen to be angles.
        self.angles: Angles = ()

    def __call__(self, states: Array) -> Array:
        if self.takes_batches is None and states.shape[1] > 1:
            values = self._try_together(states)
            self.takes_batches = values is not None
            if values is not None:
                return values
        if self.takes_batches:
            return self._call(states, StateVectors)
        if self.takes_batches is False:  # and not just untried, for want of a second state
            _count_single_calls(self.function, states.shape[1])
        return np.hstack([self._alone(column[:, None]) for column in states.T])

    def _call(self, states: Array, vector: type[np.ndarray]) -> Array:
        timestamp, angles, keywords = self.context
        columns = angular.typed(states.copy(), angles).view(vector)
        if self.kind is State:  # whose initialiser would cost as much as most functions
            state = object.__new__(State)
            state.state_vector, state.timestamp = columns, timestamp
        else:
            state = self.kind(columns, timestamp=timestamp)
        values = np.asarray(self.function(state, **keywords)).reshape(-1, states.shape[1])
        self.angles = angular.union(self.angles, angular.angles_of(values))
        return np.array(values, dtype=float, order='C')

    def _alone(self, state: Array) -> Array:
        try:
            return self._call(state, StateVector)
        except WRONG_SHAPE:  # it may have been written for many columns only
            return self._call(state, StateVectors)

    def _try_together(self, states: Array) -> Array | None:
        """The values from one call, unless the function turns out to be for one state."""
        try:
            together = self._call(states, StateVectors)
        except WRONG_SHAPE:
            return None
        # The same code, if it again makes these values of these states, need not be checked again.
        case = _code(self.function), hash(states.tobytes()), hash(together.tobytes())
        if case in _checked:
            return together
        for column in (0, states.shape[1] - 1):
            alone, shared = self._alone(states[:, column, None]), together[:, column, None]
            if alone.shape != shared.shape or not (
                    (alone == shared).all() or np.allclose(shared, alone, 1e-9, 0, True)):
                return None
        if len(_checked) > MOST_CHECKED:
            _checked.clear()
        _checked.add(case)
        return together
