"""Give this package's modules their second names, under `stonesoup.plugins.pfl`.

Stone Soup gives that name to the package alone. Python would run each module again when it is
imported through there, and its classes would then not be the ones that the package uses.
"""
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

PREFIX = 'stonesoup.plugins.pfl.'


def _real_name(name: str) -> str:
    return f'stonesoup_pfl.{name.removeprefix(PREFIX)}'


class _Aliases:
    """A finder and loader, as `importlib` defines them, that gives an alias the real module."""

    def find_spec(self, name: str, path: Sequence[str] | None = None,
                  target: ModuleType | None = None) -> ModuleSpec | None:
        if name.startswith(PREFIX) and find_spec(_real_name(name)) is not None:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_real_name(module.__name__))


def install() -> None:
    sys.meta_path.insert(0, _Aliases())
