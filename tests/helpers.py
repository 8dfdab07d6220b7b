"""Small scenes that several test files share."""
import datetime

import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.hypothesis import SingleHypothesis

from stonesoup_pfl import TDOASensor, build_tracker
from stonesoup_pfl._recorded_run import RecordedRun
from stonesoup_pfl.trajectory.window import Window

T0 = datetime.datetime(2024, 3, 5, 12)
CORNERS = np.array([[0.0, 0], [100, 0], [100, 100], [0, 100]])
PAIRS = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]
STARTS = ([30, 1, 40, 0.5], [70, -0.5, 75, -1])


def at(seconds):
    return T0 + datetime.timedelta(seconds=seconds)


def hypothesis(prior, value, model=None):
    return SingleHypothesis(prior, Detection(value, prior.timestamp, model))


def straight_paths(times, starts=STARTS):
    paths = []
    for start in np.array(starts, dtype=float):
        drift = np.zeros(len(start))
        drift[::2] = start[1::2]
        paths.append(GroundTruthPath([GroundTruthState(start + t * drift, at(t)) for t in times]))
    return paths


def square_sensors(prob_detect=0.95, clutter_rate=0.5):
    """Every pair of four hydrophones on a square of 100 m, with an error of 0.15 m."""
    return [TDOASensor(4, (0, 2), np.array([[1e-8]]), CORNERS[list(pair)], 1500.0,
                       prob_detect=prob_detect, clutter_rate=clutter_rate, name=f'S{seed}',
                       seed=seed) for seed, pair in enumerate(PAIRS)]


def measure(sensors, paths):
    """The scans of some true paths, which all have their states at the same times."""
    scans = []
    for states in zip(*paths):
        detections = {detection for sensor in sensors for detection in sensor.measure(states)}
        scans.append((states[0].timestamp, detections))
    return scans


def square_scene(scans=10):
    paths = straight_paths(range(scans))
    return paths, measure(square_sensors(), paths)


def square_tracker(sensors=None, **options):
    return build_tracker(sensors or square_sensors(), **{
        'birth_region': [[0, 100], [0, 100]], 'acceleration_std': 0.05, 'birth_velocity_std': 1.0,
        'prob_survival': 0.99, **options})


def run(tracker, scans):
    """Every track that was ever declared, in order of id."""
    tracks = set()
    for time, detections in scans:
        tracks |= tracker.update_tracker(time, detections)[1]
    return sorted(tracks, key=lambda track: track.id)


def record(tracks):
    """Each track's id and state vectors, as plain values that compare exactly."""
    return [(track.id, [np.ravel(state.state_vector).tolist() for state in track])
            for track in sorted(tracks, key=lambda track: track.id)]


def assert_follows(tracks, paths, within):
    """One track for each path, and each path's last position has one within a distance."""
    assert len(tracks) == len(paths)
    for path in paths:
        errors = [np.linalg.norm(np.array(track.state_vector - path.state_vector, float)[[0, 2]])
                  for track in tracks]
        assert min(errors) < within, errors


def window_of(tracker, scans):
    """Run the tracker, and return all its scans as one window in which to score hypotheses."""
    recorded = RecordedRun(tracker)
    for time, detections in scans:
        tracker.update_tracker(time, detections)
        recorded.record_scan(follows_gap=False)
    recorded.close_scan()
    model = recorded.score_model(max_unseen_scans=len(scans))
    return Window(recorded.recorder.scans, model, recorded.origins)
