"""Compile a function only as far as compiled callers need it.

Numba optimises every function and turns it into machine code. Then it does both again to the copy
that each caller gets. Leaving out the first time saves about a sixth of the compiling, and keeps a
stage that is made of many functions from costing twice.
"""
from types import SimpleNamespace

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult

#: This leans on numba's internals, so other versions compile in the usual way.
TRIED_VERSIONS = {(0, 68)}


class _Unfinished(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> object:
        module, self._shared_module = super()._get_module_for_linking(), None  # a copy, and large
        return module

    @property
    def codegen(self) -> SimpleNamespace:
        """There is no machine code in which to note the function's Python environment."""
        return SimpleNamespace(set_env=lambda *_: None)


class _PieceCompiler(Compiler):
    def compile_extra(self, function: object) -> CompileResult:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), 'piece')
        # What is kept only for inspection would fill tens of megabytes.
        return super().compile_extra(function)._replace(type_annotation=None, metadata={})


PIPELINE = _PieceCompiler if numba.version_info.short in TRIED_VERSIONS else Compiler
