"""The manual's scripts and commands run, and the files that it names exist."""
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.types.detection import Detection

from stonesoup_pfl.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = ['README.md', *sorted(f'docs/{path.name}' for path in (ROOT / 'docs').glob('*.md'))]
#: Added to a command, so that it is quick.
SMALL = {'demo': ['--scans', '25'], 'benchmark': ['--runs', '1', '--scans', '4', '--workers', '1']}


def text_of(page):
    return (ROOT / page).read_text(encoding='utf-8')


def blocks(page, language):
    return re.findall(rf'```{language}\n(.*?)```', text_of(page), re.DOTALL)


def run_scripts(page):
    """As one program. Returns its variables."""
    variables = {}
    exec(''.join(blocks(page, 'python')), variables)
    return variables


def run_commands(page):
    lines = ''.join(blocks(page, 'sh')).replace('\\\n', '').splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith('stonesoup-pfl')]
    assert commands
    for command in commands:
        assert main(command + SMALL.get(command[0], [])) == 0, command


def track_ids(path):
    return {line.split(',')[1] for line in Path(path).read_text().splitlines()[1:]}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme():
    assert len(run_scripts('README.md')['tracks']) == 3
    assert main(['demo', *SMALL['demo']]) == 0  # as `make demo` does
    run_commands('README.md')
    assert len(track_ids('tracks.csv')) == 3


def test_use_it_in_stone_soup():
    variables = run_scripts('docs/stone-soup.md')
    truth = np.ravel(variables['boat'].state_vector)
    five_states = CartesianToBearingRange(5, (0, 2), variables['radar'].noise_covar)
    for time, detections in variables['scans']:  # the page only builds these two
        variables['agile'].update_tracker(time, detections)
        variables['turning'].update_tracker(
            time, {Detection(one.state_vector, time, five_states) for one in detections})
    for name in ('tracker', 'turning', 'agile', 'counted', 'resumed'):
        (track,) = variables[name].tracks
        assert np.ravel(track.mean)[:4] == pytest.approx(truth, abs=4), name
    assert len(variables['boat_track']) == len(variables['scans'])
    assert variables['monitor'].fit().residual_ratio == pytest.approx(1, abs=0.1)
    assert variables['counted'].data_associator.num_pairings >= len(variables['scans']) - 1
    assert variables['ranging'].measurement_model.function(variables['boat']).item() == (
        pytest.approx(np.hypot(truth[0], truth[2])))


def test_track_a_recording():
    page = 'docs/recordings.md'
    run_commands(page)
    assert len(track_ids('fish.csv')) == len(run_scripts(page)['result'].tracks) == 2
    (settings,) = blocks(page, 'yaml')
    Path('site.yaml').write_text(settings)
    assert main(['track', 'pfl-demo/tdoa.csv', '--receivers', 'pfl-demo/receivers.csv',
                 '--settings', 'site.yaml', '--output', 'site.csv']) == 0
    assert len(track_ids('tracks.csv')) == len(track_ids('site.csv')) == 3


def test_studies():
    run_commands('docs/studies.md')
    assert 'stock-gnn' in Path('pfl-benchmark/table.md').read_text(encoding='utf-8')


@pytest.mark.parametrize('page', PAGES)
def test_the_files_that_a_page_names_exist(page):
    text = text_of(page)
    missing = [name for name in re.findall(r'\w[\w/]*\.py\b', text)
               if not (ROOT / name).exists() and not (ROOT / 'stonesoup_pfl' / name).exists()]
    missing += [target for target in re.findall(r'\]\(([\w/.-]+)[#)]', text)
                if not ((ROOT / page).parent / target).exists()]
    assert missing == []
