"""The scenarios of ghosts, and what looking back is compared with."""
from dataclasses import replace

import numpy as np
import pytest
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.detection import TrueDetection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

from stonesoup_pfl.study import run_study
from stonesoup_pfl.study.delays import DELAYS
from stonesoup_pfl.study.ordinary import ORDINARY
from stonesoup_pfl.study.reference import Oracle
from stonesoup_pfl.study.scenario import START, STEP
from stonesoup_pfl.study.stitching import looking_back, whole_tracks

MOTION = ConstantVelocity(0.1)
BIRTH = GaussianState([0, 0], np.diag([100.0, 4]), START)
MODEL = LinearGaussian(2, (0,), [[1.0]])
PREDICTOR = KalmanPredictor(MOTION)


def filtered_line():
    """One object's path and scans, and its track from the stock Kalman filter."""
    generator, path = np.random.default_rng(0), GroundTruthPath()
    scans, track = [], Track()
    for scan in range(12):
        time = START + scan * STEP
        path.append(GroundTruthState([scan, 1], time))
        detection = TrueDetection([scan + generator.normal()], path, time, MODEL)
        prediction = PREDICTOR.predict(track.state if track else BIRTH, time)
        track.append(KalmanUpdater().update(SingleHypothesis(prediction, detection)))
        scans.append((time, {detection}))
    return path, scans, track


def test_the_smoothed_oracle_is_the_stock_kalman_smoother():
    path, scans, track = filtered_line()
    outputs = Oracle(MOTION, BIRTH, [path]).smoothed(scans)
    for (_, (ours,)), stock in zip(outputs, KalmanSmoother(MOTION).smooth(track), strict=True):
        assert np.ravel(ours.mean) == pytest.approx(np.ravel(stock.mean))
        assert np.ravel(ours.covar) == pytest.approx(np.ravel(stock.covar))


@pytest.mark.parametrize('gap, length, counts', [
    (5, 7, [1] * 12), (0, 1, [1] * 5 + [0] * 2 + [1] * 5), (0, 7, [0] * 12)])
def test_stock_fragments_are_stitched_filled_and_dropped(gap, length, counts):
    _, scans, track = filtered_line()
    outputs = [(time, [] if scan in (5, 6) else [Track([state], id=str(scan < 5))])
               for scan, ((time, _), state) in enumerate(zip(scans, track))]
    stitched = looking_back(*whole_tracks(outputs), PREDICTOR, gap=gap, reach=5, length=length)
    by_scan = [states for _, states in stitched]
    assert [len(states) for states in by_scan] == counts
    assert all(abs(state.mean[0] - scan) < 1.5
               for scan, states in enumerate(by_scan) for state in states)


@pytest.mark.parametrize('name', DELAYS)
def test_hindsight_gains_in_the_scenarios_of_ghosts(name, tmp_path):
    scenario = replace(DELAYS[name], num_scans=12, num_objects=2)
    runs = run_study(tmp_path, {name: scenario}, ['default', 'offline', 'oracle-smoothed'], [0],
                     workers=1, progress=False)
    filtered, offline, oracle = (np.mean(run.ospa) for run in runs)
    assert offline < filtered and oracle < 2


def test_the_stock_trackers_find_a_lone_object_from_its_delays(tmp_path):
    scenario = replace(DELAYS['two-pairs'], num_scans=10, num_objects=1)
    runs = run_study(tmp_path, {'lone': scenario}, ['stock'], [0], workers=1, progress=False)
    assert [run.method for run in runs] == ['stock-phd', 'stock-smoothed']
    assert all(min(run.ospa[-3:]) < 10 for run in runs)


def test_a_users_own_method_named_offline_keeps_its_file(tmp_path):
    def finds_nothing(detector):
        return ((time, []) for time, _ in detector)

    scenario = replace(ORDINARY['linear'], num_scans=2)
    run_study(tmp_path, {'short': scenario}, {'offline': finds_nothing}, [0], workers=1,
              progress=False)
    assert len(list(tmp_path.glob('runs/short_offline-????????_0.json'))) == 1
