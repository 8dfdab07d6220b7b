"""Internal classes that pickles of version 1 name, so that a plain `pickle.load` finds stand-ins.

Most are in `saved.version1`, which is imported only when one is asked for.
"""
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

#: By module. A stand-in without a module of its own is in `saved.version1`.
STAND_INS = {
    'batch': dict.fromkeys(
        ('_Receivers', '_Linear', '_Spherical', '_Combined', '_Called'), '_Attributes'),
    'beliefs': {'Beliefs': '_Fields'},
    'birth': {'TileMemo': '_Attributes'},
    'declaration': {'Hits': '_Fields', 'Register': '_Attributes',
                    'ScanHypothesis': '_ScanHypothesis'},
    'files': {'InputError': 'tables.InputError'},
    'files.receivers': {'Receivers': '_Attributes'},
    'ghosts': {'Trials': '_Fields'},
    'reader': {'UniformDelayClutter': 'sensor.UniformDelayClutter'},
    'scan': {'Look': '_Attributes', 'Report': '_Report', 'Scan': '_Scan'}}
#: These modules still exist, and call `serve` themselves.
PRESENT = {'batch', 'birth', 'ghosts', 'reader'}


def _finder(module: str) -> Callable[[str], object]:
    def find(name: str) -> object:
        stand_in = STAND_INS[module.partition('.')[2]].get(name)
        if stand_in is None:
            raise AttributeError(f'module {module!r} has no attribute {name!r}')
        home, _, name = stand_in.rpartition('.')
        return getattr(import_module(f'stonesoup_pfl.{home or "saved.version1"}'), name)
    return find


def serve(module: str) -> None:
    """Let a module, which is made if it is not there, give the stand-ins for its old names."""
    vars(sys.modules.setdefault(module, ModuleType(module)))['__getattr__'] = _finder(module)


def install() -> None:
    for name in STAND_INS.keys() - PRESENT:
        serve(f'stonesoup_pfl.{name}')
