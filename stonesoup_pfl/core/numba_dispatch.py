"""A backend that is built on numba's internals. `jit.py` defines the words, and tries it first.

A *pipeline* is numba's name for a subclass of `Compiler`, which takes a function to machine code.
"""
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, cast

import numba
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import CPUDispatcher

# NumPy's error model leaves out the checks for zero divisors, which stop vectorisation.
OPTIONS: dict[str, Any] = {'nopython': True, 'error_model': 'numpy', 'no_cfunc_wrapper': True}


@cache
def _compile_powers() -> None:
    numba.njit('float64(float64)', error_model='numpy', fastmath=False)(lambda x: x**2)


class StrictPowers(Compiler):
    """A pipeline that first compiles `x**2` with strict rounding.

    All of numba's `x**2` share one routine, which is as strict as the first function to use it.
    Otherwise rounding, and with it every later draw, would depend on the order of compiling.
    """

    def compile_extra(self, function: object) -> CompileResult:
        _compile_powers()
        return super().compile_extra(function)


class Entry(CPUDispatcher):
    """A function that Python may call. Compiled callers get it as a piece of their own."""

    def __init__(self, function: Callable[..., object], piece: Callable[..., object],
                 pipeline: type[Compiler], options: dict[str, object]) -> None:
        super().__init__(function, targetoptions={**OPTIONS, 'nogil': True, **options},
                         pipeline_class=pipeline)
        self._piece = piece
        with suppress(Exception):  # it is then compiled in each process
            from .cache import CoreCache
            self._cache = CoreCache(function, pipeline.__name__)

    @property
    def _numba_type_(self) -> numba.types.Dispatcher:
        return numba.types.Dispatcher(cast(CPUDispatcher, self._piece))


class PipelineBackend:
    """Compiles pieces and entries, each by its own pipeline."""

    def __init__(self, for_pieces: type[Compiler], for_entries: type[Compiler]) -> None:
        self.for_pieces, self.for_entries = for_pieces, for_entries

    def piece(self, function: Callable[..., object], **options: object) -> Callable[..., object]:
        all_options: dict[str, Any] = {**OPTIONS, 'no_cpython_wrapper': True, **options}
        return numba.jit(function, pipeline_class=self.for_pieces, **all_options)

    def entry(self, function: Callable[..., object], **options: object) -> Callable[..., object]:
        return Entry(function, self.piece(function, **options), self.for_entries, options)
