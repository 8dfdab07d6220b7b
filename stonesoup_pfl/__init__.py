"""Multisensor multi-object tracking with invertible particle flow, for Stone Soup.

Everything public is here, and in `stonesoup_pfl.study`. It is imported on first use, so that the
command can answer `--help` without waiting for Stone Soup.
"""
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from . import _plugin
from .support import old_names as _old_names

__version__ = '0.3.0'

_old_names.install()
_plugin.install()

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:
    def __getattr__(name: str) -> object:
        """Import a submodule, or else all the public names, when one is first asked for."""
        if name.isidentifier() and not name.startswith('__') and find_spec(f'{__name__}.{name}'):
            return import_module(f'{__name__}.{name}')
        if name == '__all__' or not name.startswith('_'):
            public = import_module(f'{__name__}._public')
            for exported in ('__all__', *public.__all__):
                globals()[exported] = getattr(public, exported)
        if name not in globals():
            raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__('__all__'), *globals()})
