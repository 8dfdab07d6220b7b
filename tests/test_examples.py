"""The examples and the README's script, at a small size."""
import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest

matplotlib.use('Agg')
ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize('name, size, holds', [
    ('degeneracy', {'num_particles': 500, 'repeats': 2},
     lambda sizes: 5 * sizes['bootstrap'] < sizes['EDH flow'] < sizes['LEDH flow']),
    ('single_object', {'widths': [300], 'runs': 1, 'scans': 2, 'num_particles': 10},
     lambda errors: len(errors) == 8 and errors['mixture flow'] < 3 < errors['stock particle']),
    ('composed', {'scans': 8}, lambda ospa: ospa < 3),
    ('bearings_only', {'scans': 12}, lambda error: error < 15),
    ('own_model', {'scans': 10}, lambda error: error < 0.6)])
def test_example(name, size, holds, tmp_path):
    result = runpy.run_path(str(ROOT / 'examples' / f'{name}.py'))['main'](
        **size, picture=tmp_path / 'picture.png')
    assert holds(result), result
    assert (tmp_path / 'picture.png').stat().st_size > 5000


def test_first_script_of_the_readme():
    (script,) = re.findall(r'```python\n(.*?)```', (ROOT / 'README.md').read_text('utf-8'), re.S)
    names = {}
    exec(script, names)
    assert len(names['tracks']) == 3


def test_the_guide_opens_with_a_radar_in_ten_lines_and_its_scripts_run():
    guide = (ROOT / 'docs' / 'composing.md').read_text()
    blocks, names = re.findall(r'```python\n(.*?)```', guide, re.DOTALL), {}
    exec(''.join(blocks), names)
    (track,) = names['tracks']
    assert len(blocks[0].splitlines()) == 10
    assert np.ravel(track.mean) == pytest.approx([157, 3, 200, 0], abs=3)
