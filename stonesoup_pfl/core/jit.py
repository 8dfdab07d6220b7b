"""The one place that sets how the core is compiled."""
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .cache import CoreCache

Array = np.ndarray
Index = Any  # an int, or np.int64(constant): numba compiles a callee anew for each plain constant
Function = TypeVar('Function', bound=Callable[..., object])


def _compile(function: Function, keep: bool, **options: Any) -> Function:
    # NumPy's error model leaves out the checks for zero divisors, which stop vectorisation.
    options |= {'nogil': True, 'error_model': 'numpy', 'no_cfunc_wrapper': True}
    dispatcher = numba.njit(**options)(function)
    if keep:
        with suppress(RuntimeError):
            dispatcher._cache = CoreCache(function)
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    return _compile(function, keep=True)


def compiled_sums(function: Function) -> Function:
    """Like `compiled`, and let sums be reordered so that they vectorise."""
    return _compile(function, keep=True, fastmath={'reassoc', 'contract', 'nsz'})


def inner(function: Function) -> Function:
    """For what only compiled code may call. Without an entry from Python, it compiles sooner."""
    return _compile(function, keep=False, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """For a small function in an inner loop, where a call would cost more than its work."""
    return _compile(function, keep=False, inline='always')


def scalar(function: Function) -> Function:
    """For a piece of `compiled_sums`. LLVM inlines it, which compiles sooner than `inlined`."""
    return _compile(function, keep=False, no_cpython_wrapper=True, forceinline=True, _nrt=False,
                    fastmath={'reassoc', 'contract', 'nsz'})
