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
    generator, paths = np.random.default_rng(0), truths()
    return [(at(scan), {
        Detection(path[scan].state_vector[::2] + generator.normal(0, 0.5, (2, 1)), at(scan),
                  POSITION, {'callsign': name})
        for name, path in zip(NAMES, paths) if name != 'a' or scan not in (4, 5)})
        for scan in range(1, 10)]


def tracker(sensors=None, **properties):
    return pfl.MultisensorTracker(
        sensors or [pfl.SensorProfile(POSITION, 0.9, 1e-14)],
        pfl.MixturePredictor(MOTION, prob_survival=0.95),
        **{'prior_tracks': priors()} | properties)


def our_tracks():
    return run(tracker(), scans())


def kalman_scans(source=None, tracks=None):
    """Each scan's time and tracks. It is told which detection is whose."""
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


def assert_same_state(found, expected, tolerance=1e-6):
    """Within a share of the expected standard deviations."""
    stds = np.sqrt(floats(expected.covar).diagonal())
    assert found.timestamp == expected.timestamp
    assert np.abs(floats(found.mean - expected.mean)[:, 0] / stds).max() < tolerance
    assert np.abs(floats(found.covar - expected.covar) / np.outer(stds, stds)).max() < tolerance


def assert_same_tracks(found, expected):
    for one, other in zip(found, expected, strict=True):
        for states in zip(one, other, strict=True):
            assert_same_state(*states)
