"""Two objects far apart, followed by our tracker and by a stock Kalman filter.

There is no clutter, so the two must agree. Scans 4 and 5 miss the first object, whose existence
then falls below the threshold for a while.
"""
import numpy as np
from helpers import T0, at, run, straight_paths
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl

MOTION = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2)
POSITION = LinearGaussian(4, (0, 2), 0.25 * np.eye(2))
NAMES = 'ab'


def truths():
    paths = straight_paths(range(10))
    for name, path in zip(NAMES, paths):
        for state in path:
            state.metadata['callsign'] = name
    return paths


def priors():
    return [Track([GaussianState(path[0].state_vector, np.eye(4), T0)], name)
            for name, path in zip(NAMES, truths())]


def scans():
    generator = np.random.default_rng(0)
    paths = truths()
    result = []
    for scan in range(1, 10):
        detections = set()
        for name, path in zip(NAMES, paths):
            if name == 'a' and scan in (4, 5):
                continue
            value = path[scan].state_vector[::2] + generator.normal(0, 0.5, (2, 1))
            detections.add(Detection(value, at(scan), POSITION, {'callsign': name}))
        result.append((at(scan), detections))
    return result


def tracker(sensors=None, **properties):
    return pfl.MultisensorTracker(
        sensors or [pfl.SensorProfile(POSITION, 0.9, 1e-14)],
        pfl.MixturePredictor(MOTION, prob_survival=0.95),
        **{'prior_tracks': priors()} | properties)


def our_tracks():
    return run(tracker(), scans())


def kalman_scans(source=None, tracks=None):
    """Yield each scan's time and tracks, from a filter that is told which detection is whose."""
    tracks = tracks or priors()
    for time, detections in source or scans():
        for track in tracks:
            state = KalmanPredictor(MOTION).predict(track.state, time)
            for detection in detections:
                if detection.metadata['callsign'] == track.id:
                    state = KalmanUpdater().update(SingleHypothesis(state, detection))
            track.append(state)
        yield time, tracks


def kalman_tracks(source=None):
    return list(kalman_scans(source))[-1][1]


def floats(value):
    return np.array(value, dtype=float)


def assert_same_state(state, expected, tolerance=1e-6):
    """The tolerance is a share of the expected standard deviations."""
    stds = np.sqrt(floats(expected.covar).diagonal())
    assert state.timestamp == expected.timestamp
    assert np.abs(floats(state.mean - expected.mean)[:, 0] / stds).max() < tolerance
    assert np.abs(floats(state.covar - expected.covar) / np.outer(stds, stds)).max() < tolerance


def assert_same_tracks(tracks, expected_tracks):
    for track, expected_track in zip(tracks, expected_tracks, strict=True):
        for state, expected in zip(track, expected_track, strict=True):
            assert_same_state(state, expected)
