"""The cache of machine code, on a copy of the core that can be edited."""
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import stonesoup_pfl

# `probes` is in expansion.py, and calls the Cholesky factorisation in linalg.py.
USE = """
import numpy as np
from core.expansion import probes
factor = probes(np.zeros((1, 1)), np.full((1, 1, 1), 4.0), np.zeros(1, int))[1]
print(factor.item(), sum(probes.stats.cache_hits.values()))
"""
FULL_DISK = 'import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n'


@pytest.fixture
def run(tmp_path):
    shutil.copytree(Path(stonesoup_pfl.__file__).parent / 'core', tmp_path / 'core',
                    ignore=shutil.ignore_patterns('__pycache__'))

    def factor_and_hits(before=''):
        """In a new process: the root of 4, and how often the cache was used."""
        factor, hits = subprocess.check_output(
            [sys.executable, '-B', '-c', before + USE], cwd=tmp_path,
            env={**os.environ, 'NUMBA_CACHE_DIR': str(tmp_path / 'cache')}).split()
        return float(factor), int(hits)
    return factor_and_hits


@pytest.mark.skipif(sys.platform == 'win32', reason='needs a limit on file size')
def test_an_upgrade_never_runs_old_code_even_on_a_full_disk(run, tmp_path):
    assert [run(), run()] == [(2, 0), (2, 1)]
    callee = tmp_path / 'core' / 'linalg.py'
    callee.write_text(callee.read_text().replace('np.sqrt(', '3 * np.sqrt('))
    assert [run(FULL_DISK), run()] == [(6, 0), (6, 0)]
    assert not list(tmp_path.rglob('*.tmp'))


def test_a_damaged_cache_is_mended(run, tmp_path):
    run()
    for path in tmp_path.rglob('*.nbc'):
        content = bytearray(path.read_bytes())
        content[len(content) // 4] ^= 1
        path.write_bytes(content)
    assert [run(), run()] == [(2, 0), (2, 1)]
