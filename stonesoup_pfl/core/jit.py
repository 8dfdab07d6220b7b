"""The one place that sets how the core is compiled."""
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from .cache import CoreCache
from .pieces import ENTRY, PIECE

Array = np.ndarray
Index = Any  # an int, or np.int64(constant): numba compiles a callee anew for each plain constant
Function = TypeVar('Function', bound=Callable[..., object])

# NumPy's error model leaves out the checks for zero divisors, which stop vectorisation.
OPTIONS: dict[str, Any] = {'nopython': True, 'error_model': 'numpy', 'no_cfunc_wrapper': True}
SUMS = {'reassoc', 'contract', 'nsz'}


def _piece(function: Function, **options: object) -> Function:
    return cast(Function, numba.jit(
        function, pipeline_class=PIECE, **OPTIONS | {'no_cpython_wrapper': True, **options}))


class Entry(CPUDispatcher):
    """A function that Python may call. Compiled callers get it as a piece of their own."""

    def __init__(self, function: Callable[..., object], **options: object) -> None:
        super().__init__(function, targetoptions={**OPTIONS, 'nogil': True, **options},
                         pipeline_class=ENTRY)
        self._piece = _piece(function, **options)
        with suppress(RuntimeError):
            self._cache = CoreCache(function)

    @property
    def _numba_type_(self) -> numba.types.Dispatcher:
        return numba.types.Dispatcher(cast(CPUDispatcher, self._piece))


def _entry(function: Function, **options: object) -> Function:
    is_off = getattr(numba.config, 'DISABLE_JIT', False)
    return function if is_off else cast(Function, Entry(function, **options))


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    return _entry(function)


def compiled_sums(function: Function) -> Function:
    """Like `compiled`, and let sums be reordered so that they vectorise."""
    return _entry(function, fastmath=SUMS)


def inner(function: Function) -> Function:
    """For what only compiled code may call."""
    return _piece(function)


def in_place(function: Function) -> Function:
    """An `inner` function that makes no array, and so need not count references."""
    return _piece(function, _nrt=False)


def inlined(function: Function) -> Function:
    """For a small function in an inner loop, where a call would cost more than its work."""
    return _piece(function, inline='always')


def scalar(function: Function) -> Function:
    """For a piece of `compiled_sums`. LLVM inlines it, which compiles sooner than `inlined`."""
    return _piece(function, forceinline=True, _nrt=False, fastmath=SUMS)
