"""Changes to numba's pipeline, which save time and memory.

Numba optimises every function and turns it into machine code. Then it does both again to the copy
that each caller gets. For a *piece*, which only compiled code calls, the first time is left out.
That saves about a sixth of the compiling, and keeps a stage of many functions from costing twice.

Numba also calls back into Python for the class of each array that it returns, which costs more
than making the array. An *entry*, which Python calls, is linked to that class instead.

This patches numba's internals, so `jit.py` imports it only for the versions that it was tried on.
"""
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult, Flags
from numba.core.pythonapi import PythonAPI

from .numba_dispatch import StrictPowers

ARRAY_CLASS = 'stonesoup_pfl_ndarray'
binding.add_symbol(ARRAY_CLASS, id(np.ndarray))


class _Library(JITCodeLibrary):
    """The LLVM code of one function. It holds less memory than numba's class does."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        """Each pass manager leaks memory, and numba makes one even for a mere declaration."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                manager, builder = self._codegen._function_pass_manager()
                manager.run(function, builder)

    def _get_module_for_linking(self) -> object:
        module = super()._get_module_for_linking()
        self._shared_module = None  # numba would keep this large copy
        return module

    def finalize(self) -> None:
        self._linking_libraries = _callers_first(self._linking_libraries)
        super().finalize()


def _callers_first(libraries: list[JITCodeLibrary]) -> list[JITCodeLibrary]:
    """List the libraries and all that they call, with each caller before its callees.

    The order matters because the linker drops a function that nothing has yet asked for.
    """
    callees_first: dict[JITCodeLibrary, None] = {}

    def visit(library: JITCodeLibrary) -> None:
        if library in callees_first:
            return
        if isinstance(library, _PieceLibrary):
            for callee in library.callees:
                visit(callee)
        callees_first[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(callees_first))


class _PieceLibrary(_Library):
    """A piece's code, which is not linked, optimised as a whole or turned into machine code.

    An entry links each piece once, however many others call it.
    """

    callees: list[JITCodeLibrary]

    def finalize(self) -> None:
        self.callees = self._linking_libraries
        self._linking_libraries = []
        super().finalize()

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> SimpleNamespace:
        """There is no machine code in which to note the function's Python environment."""
        return SimpleNamespace(set_env=lambda *_: None)


def _without_annotations(result: Any) -> CompileResult:  # numba's stubs leave out its fields
    """Drop what numba keeps only for inspection, which would fill many megabytes."""
    return result._replace(type_annotation=None, metadata={})


class _QuickFlags(Flags):
    """Numba compares flags for every call that it types, and reads each option slowly."""

    def values(self) -> dict[str, object]:
        return _DEFAULT_FLAGS | self._values


_DEFAULT_FLAGS = Flags().values()


class PieceCompiler(StrictPowers):
    def compile_extra(self, function: object) -> CompileResult:
        self.state.flags = _QuickFlags(self.state.flags)
        self.state.library = _PieceLibrary(self.state.targetctx.codegen(), 'piece')
        return _without_annotations(super().compile_extra(function))


class _LinkedArrays(PythonAPI):
    """Finds `np.ndarray` by its symbol, where numba would pickle and unpickle the class."""

    def serialize_object(self, obj: object) -> ir.Value | None:
        return None if obj is np.ndarray else super().serialize_object(obj)

    def unserialize(self, structptr: ir.Value | None) -> ir.Value:
        if structptr is not None:
            return super().unserialize(structptr)
        return self.get_c_object(ARRAY_CLASS)


class EntryCompiler(StrictPowers):
    def compile_extra(self, function: object) -> CompileResult:
        self.state.flags = _QuickFlags(self.state.flags)
        context = self.state.targetctx  # this function's own copy
        self.state.library = _Library(context.codegen(), 'entry')
        self.state.library.enable_object_caching()
        context.get_python_api = partial(_LinkedArrays, context)
        return _without_annotations(super().compile_extra(function))
