"""The scenario, the reference trackers and the Monte Carlo runs."""
import json
import os
import signal
import subprocess
import sys
import threading
import time
from multiprocessing import active_children
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater
from test_comparisons import NOTEBOOK, scripted

from stonesoup_pfl.cli.main import main
from stonesoup_pfl.study import Run, Scenario, run_study, summary_table, write_report
from stonesoup_pfl.study.methods import run_once, score_scan
from stonesoup_pfl.study.phd import PHDTracker
from stonesoup_pfl.support.cores import usable_cores

SHORT = {'short': Scenario(num_scans=12)}


def scores(runs):
    return [(run.setting, run.method, run.seed, run.ospa, run.gospa) for run in runs]


def study(folder, **options):
    return scores(run_study(folder, SHORT, seeds=range(3), progress=False, **options))


@pytest.fixture(scope='module')
def uninterrupted(tmp_path_factory):
    return study(tmp_path_factory.mktemp('study'), workers=1)


def test_scenario_is_the_papers():
    scenario = Scenario()
    truths, first = scenario.simulate(0).truths, scenario.times[0]
    assert [((path[0].timestamp - first).seconds + 1, (path.timestamp - first).seconds + 1)
            for path in truths] == list(zip([1, *range(10, 71, 10)], range(130, 201, 10)))
    starts = np.array([np.ravel(path[0].state_vector) for path in truths])
    steps = np.diff(np.vstack(([0, 0, -1000], starts[:, ::2])), axis=0)
    assert np.linalg.norm(steps, axis=1) == pytest.approx(50)
    assert starts[:, 1::2] == pytest.approx(-0.3 * steps / 50)
    assert len(scenario.sensors()) == 12


def test_further_pods_start_elsewhere_and_leave_the_first_as_it_was():
    alone, with_others = (Scenario(num_objects=count, num_scans=20).simulate(0).truths
                          for count in (8, 9))
    assert len(with_others) == len(alone) + 1
    for path, same_path in zip(alone, with_others):
        assert np.array_equal(path.state_vector, same_path.state_vector)
    first, further = with_others[0][0], with_others[-1][0]
    assert further.timestamp == first.timestamp
    assert np.linalg.norm((further.state_vector - first.state_vector)[::2]) > 100


def test_scores_follow_their_definitions():
    truths = [State([0, 0, 0, 0, 0, 0]), State([500, 0, 0, 0, 0, 0])]
    assert score_scan([State([3, 9, 4, 9, 0, 9])], truths) == pytest.approx((27.5, 30))
    assert score_scan([], []) == (0, 0)


def test_tracker_is_near_the_oracle_and_both_are_honest():
    scenario = Scenario(num_scans=80)
    ours, oracle = (run_once(scenario, method, 0) for method in ('default', 'oracle'))
    assert np.mean(ours['ospa']) < 1.5 * np.mean(oracle['ospa']) < 1.5
    assert 2 < ours['nees'] < 4.5 and 2 < oracle['nees'] < 4.5


def test_stock_jpda_follows_the_objects_that_it_is_told_of():
    assert max(run_once(SHORT['short'], 'stock-jpda', 0)['ospa']) < 3


def test_stock_phd_finds_a_birth_without_clutter():
    scenario = Scenario(num_scans=2, clutter_rate=0, prob_detect=0.95)
    assert run_once(scenario, 'stock-phd', 0)['ospa'][-1] < 5


def test_oracle_gives_the_released_scores():
    saved = json.loads((Path(__file__).parent / 'stored/1/study/runs/short_oracle_0.json')
                       .read_text())
    result = run_once(Scenario(**saved['scenario']), 'oracle', 0)
    for name in ('ospa', 'gospa', 'nees'):
        assert result[name] == pytest.approx(saved['run'][name], rel=1e-6)


def test_phd_has_one_birth_and_survival_a_scan_and_outlasts_a_miss_without_leftovers():
    times, model = Scenario(num_scans=3).times, LinearGaussian(2, (0,), np.eye(1))
    tracker = PHDTracker(KalmanPredictor(ConstantVelocity(0)),
                         PHDUpdater(KalmanUpdater(model), 1e-3, prob_detection=0.9),
                         [GaussianState([0, 0], np.diag([99, 1e-6]))], 0.5, 0.8, merge=0)

    def weights(scan, *places):
        return [float(track.weight) for track in tracker.update_tracker(times[scan], {
            Detection([place], times[scan], model) for place in places})[1]]

    assert weights(0) == []
    born = 0.5 * 0.1 * 0.9 * norm.pdf(3, scale=10)  # the first sensor missed it
    assert weights(0, 3) == pytest.approx([born / (born + 1e-3)])
    (weight,) = weights(1, 3)  # the hypothesis of a miss is there too, and weighs 0.05
    assert weights(2) == pytest.approx([weight * 0.8 * 0.1])
    assert weights(2) == pytest.approx([weight * 0.8 * 0.01])


def test_killed_study_resumes_to_the_same_scores(tmp_path, uninterrupted):
    command = ['benchmark', '--output', str(tmp_path), '--runs', '3', '--scans', '12',
               '--workers', '1']
    process = subprocess.Popen([sys.executable, '-m', 'stonesoup_pfl', *command])
    while process.poll() is None and len(list(tmp_path.glob('runs/*[0-9].json'))) < 2:
        time.sleep(0.01)
    process.kill()
    process.wait()
    saved = {path: path.read_text() for path in tmp_path.glob('runs/*[0-9].json')}
    assert 2 <= len(saved) < 6 and main(command) == 0
    assert all(path.read_text() == text for path, text in saved.items())
    resumed = run_study(tmp_path, {'default': SHORT['short']}, seeds=range(3), progress=False)
    assert [row[1:] for row in scores(resumed)] == [row[1:] for row in uninterrupted]
    assert (tmp_path / 'ospa-over-time.png').exists()
    with pytest.raises(ValueError, match='another scenario'):
        run_study(tmp_path, seeds=[0])


def test_a_dead_worker_loses_no_run(tmp_path, uninterrupted):
    def kill_one():
        while not active_children():
            time.sleep(0.01)
        time.sleep(0.5)
        os.kill(active_children()[0].pid, signal.SIGTERM)

    threading.Thread(target=kill_one, daemon=True).start()
    assert study(tmp_path, workers=2) == uninterrupted


def test_a_dask_cluster_gives_the_same_scores(tmp_path, uninterrupted):
    distributed = pytest.importorskip('distributed')
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host='127.0.0.1',
                                  dashboard_address='127.0.0.1:0') as cluster:
        assert study(tmp_path, scheduler=cluster.scheduler_address) == uninterrupted
        assert cluster.scheduler.n_tasks >= len(uninterrupted)
        notebook = scripted(NOTEBOOK)
        on_cluster = notebook(tmp_path / 'cluster', [0, 1], scheduler=cluster.scheduler_address)
        assert on_cluster == notebook(tmp_path / 'here', [0, 1], workers=1)


BARE_SCHEDULER = """
import sys
sys.modules['stonesoup_pfl'] = None  # as if it were not installed
from distributed import LocalCluster
with LocalCluster(n_workers=0, host='127.0.0.1', dashboard_address='127.0.0.1:0') as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


def test_a_scheduler_without_the_package_is_named_in_one_line(tmp_path, capsys):
    pytest.importorskip('distributed')
    with subprocess.Popen([sys.executable, '-c', BARE_SCHEDULER], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, text=True) as scheduler:
        address = scheduler.stdout.readline().strip()
        assert main(['benchmark', '--output', str(tmp_path), '--scheduler', address]) == 1
    assert capsys.readouterr().err.splitlines()[-1] == (
        f'stonesoup-pfl: error: {address}: the Dask scheduler cannot import stonesoup_pfl: '
        'install it for the scheduler and for every worker')


@pytest.mark.parametrize('files, cores', [
    ({}, 6), ({'cpu.max': 'max 100000'}, 6), ({'cpu.max': '150000 100000'}, 2),
    ({'job/cpu.max': '300000 100000', 'job/step/cpu.max': 'max 100000'}, 3),
    ({'cpu/cpu.cfs_quota_us': '50000', 'cpu/cpu.cfs_period_us': '100000'}, 1),
    ({'cpu/cpu.cfs_quota_us': '-1', 'cpu/cpu.cfs_period_us': '100000'}, 6)])
def test_workers_follow_affinity_and_quota(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, 'cpu_count', lambda: 64)
    monkeypatch.setattr(os, 'sched_getaffinity', lambda _: set(range(6)), raising=False)
    for name, text in {'membership': '0::/job/step', **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + '\n')
    assert usable_cores(tmp_path, tmp_path / 'membership') == cores


def test_report_has_confidence_intervals_and_the_kernel_plot(tmp_path):
    runs = [Run('a', method, seed, [scale * (1 + seed)], [1.0], None, 0.002) for seed in range(3)
            for method, scale in (('oracle', 1), ('SPA-PF-H-5', 3), ('SPA-PF-H', 2))]
    cells = [cell.strip() for cell in summary_table(runs).splitlines()[-1].split('|')[2:7]]
    assert cells == ['SPA-PF-H', '3', '4.00 ± 4.97', '2.00', '2.00']  # t = 4.303
    assert [path.exists() for path in write_report(runs, tmp_path)] == [True] * 4
