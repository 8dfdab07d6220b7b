"""A numba whose internals have moved or changed may cost speed, and nothing else."""
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import stonesoup_pfl
from stonesoup_pfl.core import jit, numba_events
from stonesoup_pfl.study import Scenario, run_study

# Numba first imports what it needs itself, so that only this package finds things gone.
BEFORE = """
import sys, warnings
import numba, numpy as np
from numba.core import caching, codegen, compiler, registry
numba.njit(lambda: 1)()
warnings.showwarning = lambda message, *_: print('warning:', message)
def refuse(*args, **kwargs):
    raise TypeError('the arguments have changed')
"""
# This prints the way of compiling that was chosen, and how often the cache was used.
USE = """
from core import jit, linalg
assert linalg.cholesky(np.full((1, 1, 1), 9.0)).item() == 3
print(getattr(jit.BACKEND, 'for_entries', type(jit.BACKEND)).__name__,
      sum(linalg.cholesky.stats.cache_hits.values()))
"""
CHANGED_COMPILER = """
compiler.Compiler.__init_subclass__ = classmethod(lambda new: setattr(new, '__init__', refuse))
"""
is_patched = pytest.mark.skipif(not numba.__version__.startswith(jit.PATCHED_VERSIONS),
                                reason='this numba gets no patches')


@pytest.fixture
def run(tmp_path):
    shutil.copytree(Path(stonesoup_pfl.__file__).parent / 'core', tmp_path / 'core',
                    ignore=shutil.ignore_patterns('__pycache__'))

    def lines(change):
        return subprocess.check_output(
            [sys.executable, '-c', BEFORE + change + USE], cwd=tmp_path, text=True,
            env={**os.environ, 'NUMBA_CACHE_DIR': str(tmp_path / 'cache')}).splitlines()
    return lines


@is_patched
def test_without_the_patches_their_machine_code_is_not_loaded(run):
    assert run('') == ['EntryCompiler 0']
    assert run('del codegen.JITCodeLibrary') == ['StrictPowers 0']


@pytest.mark.parametrize('change', ['del registry.CPUDispatcher', CHANGED_COMPILER],
                         ids=['moved', 'changed'])
def test_plain_numba_serves_with_a_warning(run, change):
    warning, result = run(change)
    assert 'each process will compile anew' in warning and result == 'PlainBackend 0'


def test_a_newer_numba_gets_no_patches_and_may_change_its_cache(run):
    assert run('numba.__version__ = "0.99.0"\n'
               'caching.Cache.load_overload = caching.Cache.save_overload = refuse'
               ) == ['StrictPowers 0']


def test_compiling_and_scoring_need_no_events(monkeypatch, tmp_path):
    monkeypatch.delattr(numba.core, 'event')
    monkeypatch.setitem(sys.modules, 'numba.core.event', None)
    monkeypatch.setattr(numba_events, '_installer', numba_events._installer.__wrapped__)
    stonesoup_pfl.precompile()
    run, = run_study(tmp_path, {'short': Scenario(num_scans=3)}, ['oracle'], [0], workers=1,
                     progress=False)
    assert len(run.ospa) == 3 and run.seconds_per_scan > 0
