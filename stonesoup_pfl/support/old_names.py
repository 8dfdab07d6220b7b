"""Internal classes that pickles of version 1 name, so that a plain `pickle.load` finds stand-ins.

Most are in `saved.version1`, which is imported only when one is asked for.
"""
import sys
from importlib import import_module
from types import ModuleType

#: For each old module, its old classes and their stand-ins. A stand-in is in `saved.version1`,
#: unless its module is given.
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


def serve(module: str) -> None:
    """Let a module, which is made if it is not there, give the stand-ins for its old names."""
    def find(name: str) -> object:
        stand_ins = STAND_INS[module.partition('.')[2]]
        if name not in stand_ins:
            raise AttributeError(f'module {module!r} has no attribute {name!r}')
        home, _, class_name = stand_ins[name].rpartition('.')
        return getattr(import_module(f'stonesoup_pfl.{home or "saved.version1"}'), class_name)

    sys.modules.setdefault(module, ModuleType(module))
    vars(sys.modules[module])['__getattr__'] = find


def install() -> None:
    """Make the old modules that no longer exist."""
    for name in STAND_INS.keys() - PRESENT:
        serve(f'stonesoup_pfl.{name}')
