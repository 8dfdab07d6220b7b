"""The one place that sets how the core is compiled.

An *entry* is a function that Python may call, and a *piece* is one that only compiled code calls.
Each function takes one of these decorators:

    compiled       an entry
    compiled_sums  an entry whose sums may be reordered, so that they vectorise
    inner          a piece
    in_place       a piece that makes no array
    inlined        a piece that numba pastes into its caller
    scalar         a small piece that makes no array, and whose sums may be reordered

A *backend* is a way to compile them. The quicker ones lean on numba's internals, which any release
may change. So each has to pass a small trial, and plain `numba.njit` serves if none does.
"""
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np

Array = np.ndarray
#: An int, or np.int64(constant), since numba would compile a callee anew for each plain constant.
Index = Any
Function = TypeVar('Function', bound=Callable[..., object])

#: A wrong patch can make wrong machine code, which no trial would survive. So only these get any.
PATCHED_VERSIONS = ('0.68.',)
#: LLVM's flags that let it reorder sums. The rest of fast math would assume away inf and NaN.
REORDER_SUMS = {'reassoc', 'contract', 'nsz'}
#: Every entry so far, by which `precompile` tells them from other functions that numba compiles.
ENTRIES: list[object] = []


class Backend(Protocol):
    def piece(self, function: Callable[..., object], **options: Any) -> Callable[..., object]: ...

    def entry(self, function: Callable[..., object], **options: Any) -> Callable[..., object]: ...


class PlainBackend:
    """Uses only what numba has long documented, and keeps nothing on disk."""

    def piece(self, function: Callable[..., object], **options: Any) -> Callable[..., object]:
        return numba.njit(function, error_model='numpy', nogil=True,
                          fastmath=options.get('fastmath', False),
                          inline=options.get('inline', 'never'))

    entry = piece


def _patched_backend() -> Backend:
    from .numba_dispatch import PipelineBackend
    from .numba_pipeline import EntryCompiler, PieceCompiler
    return PipelineBackend(PieceCompiler, EntryCompiler)


def _unpatched_backend() -> Backend:
    from .numba_dispatch import PipelineBackend, StrictPowers
    return PipelineBackend(StrictPowers, StrictPowers)


def _try_out(backend: Backend) -> None:
    """Use every option once. The code is kept on disk, so this compiles only the first time."""
    square = backend.piece(lambda x: x**2, forceinline=True, _nrt=False, fastmath=REORDER_SUMS)
    double = backend.piece(lambda x: 2 * x, inline='always')
    negate = backend.entry(lambda x: -x)

    def trial(values: Array) -> Array:
        values[0] = negate(double(square(values[0])))
        return values[:1]

    result = backend.entry(trial, fastmath=REORDER_SUMS)(np.array([3.0, 0.0]))
    if not isinstance(result, np.ndarray) or result.tolist() != [-18.0]:
        raise ArithmeticError(f'a trial gave {result!r}')


def _choose_backend() -> Backend:
    """Return the quickest backend that passes its trial."""
    if getattr(getattr(numba, 'config', None), 'DISABLE_JIT', False):
        return PlainBackend()
    candidates = [_unpatched_backend]
    if numba.__version__.startswith(PATCHED_VERSIONS):
        candidates.insert(0, _patched_backend)
    for candidate in candidates:
        try:
            backend = candidate()
            _try_out(backend)
        except Exception as error:
            if isinstance(error.__cause__, KeyboardInterrupt):  # as compiled code wraps it
                raise
            cause = type(error).__name__
        else:
            return backend
    warnings.warn(f'the internals of numba {numba.__version__} are not as expected ({cause}), so '
                  'each process will compile anew: numba 0.68 does not need to', stacklevel=2)
    return PlainBackend()


BACKEND = _choose_backend()


def _piece(function: Function, **options: object) -> Function:
    return cast(Function, BACKEND.piece(function, **options))


def _entry(function: Function, **options: object) -> Function:
    entry = BACKEND.entry(function, **options)
    ENTRIES.append(entry)
    return cast(Function, entry)


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible.

    It must return a named tuple as a plain one, `named[:]`. Numba would call back into Python for
    the class, and crashes if Ctrl-C comes just then.
    """
    return _entry(function)


def compiled_sums(function: Function) -> Function:
    """Like `compiled`, and let sums be reordered so that they vectorise."""
    return _entry(function, fastmath=REORDER_SUMS)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code may call."""
    return _piece(function)


def in_place(function: Function) -> Function:
    """An `inner` function that makes no array, and so need not count references."""
    return _piece(function, _nrt=False)


def inlined(function: Function) -> Function:
    """For a small function in an inner loop, where a call would cost more than its work."""
    return _piece(function, inline='always')


def scalar(function: Function) -> Function:
    """For a piece of `compiled_sums`. LLVM inlines it, which compiles sooner than `inlined`."""
    return _piece(function, forceinline=True, _nrt=False, fastmath=REORDER_SUMS)
