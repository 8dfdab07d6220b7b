"""The manual's scripts and commands run, and the files that it names exist."""
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.simulator.simple import MultiTargetGroundTruthSimulator, SimpleDetectionSimulator
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.state import GaussianState, State

import stonesoup_pfl as pfl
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


@pytest.fixture(scope='module')
def variables():
    """Those of the page on Stone Soup."""
    return run_scripts('docs/stone-soup.md')


def quoted(start, **variables):
    """The value of the expression that starts so, in the text of the page on Stone Soup."""
    (expression,) = re.findall(rf'`({re.escape(start)}\(.*?\))`', text_of('docs/stone-soup.md'))
    return eval(expression, globals(), variables)


def test_use_it_in_stone_soup(variables):
    truth = np.ravel(variables['boat'].state_vector)
    five_states = CartesianToBearingRange(5, (0, 2), variables['radar'].noise_covar)
    variables['turning'] = pfl.build_tracker(
        [pfl.SensorProfile(five_states, 0.9, 1e-4)],
        transition_model=ConstantTurn([0.1, 0.1], 1e-4),
        birth_density=quoted('pfl.UniformBirthDensity'))
    for time, detections in variables['scans']:  # the page does not run these three
        boat = State([100 + 3 * time.second, 3, 200, 0])
        variables['ranging'].update_tracker(time, {
            quoted('Detection', distance=model.function(boat).item(), time=time, model=model)
            for model in variables['models']})
        variables['agile'].update_tracker(time, detections)
        variables['turning'].update_tracker(
            time, {Detection(one.state_vector, time, five_states) for one in detections})
    for name in ('tracker', 'turning', 'agile', 'ranging', 'counted', 'resumed'):
        (track,) = variables[name].tracks
        assert np.ravel(track.mean)[:4] == pytest.approx(truth, abs=4), name
    assert len(variables['boat_track']) == len(variables['scans'])
    assert variables['monitor'].fit().residual_ratio == pytest.approx(1, abs=0.1)
    assert variables['counted'].data_associator.num_pairings >= len(variables['scans']) - 1


def test_in_place_of_a_stock_tracker(variables):
    truth = MultiTargetGroundTruthSimulator(
        pfl.DiscreteConstantVelocity(0.1, num_axes=2),
        GaussianState([0, 0, 0, 0], np.diag([400, 1, 400, 1]), variables['time']), number_steps=10,
        birth_rate=0.01, death_probability=0.001, initial_number_targets=2, seed=1)
    simulator = SimpleDetectionSimulator(truth, LinearGaussian(4, (0, 2), np.eye(2) / 4, seed=2),
                                         np.array([[-99, 99], [-99, 99]]), clutter_rate=1, seed=3)
    *_, (_, tracks) = variables['tracker_for'](simulator)
    assert sorted(track.mean[0, 0] for track in tracks) == pytest.approx(
        sorted(path.state_vector[0, 0] for path in truth.groundtruth_paths), abs=2)


def test_a_slow_radar_misses_only_when_it_says_so(variables):
    *scans, (time, _) = variables['scans'][:6]
    existence = []
    for last in (set(), {quoted('MissedDetection', time=time, MissedDetection=MissedDetection)}):
        tracker = pfl.build_tracker([variables['slow_radar'], variables['ais']], scan_interval=1,
                                    acceleration_std=0.1, **variables['births'])
        for scan in [*scans, (time, last)]:
            tracker.update_tracker(*scan)
        (track,) = tracker.tracks
        existence.append(track.state.existence_probability)
    assert existence[0] > 0.9 > existence[1]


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
