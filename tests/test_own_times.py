"""A report whose detections have their own times or poses is still one report's work."""
import datetime

import numpy as np
import pytest
from helpers import at, record, run, square_scene, square_tracker
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
    OrnsteinUhlenbeck,
    Singer,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.motion import linear_steps
from stonesoup_pfl.filtering import screen, tiles
from stonesoup_pfl.trajectory import review

MOTION = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2)


def calls_of(monkeypatch, module, name):
    """A list that gets the arguments of each later call to a module's function."""
    calls = []
    function = getattr(module, name)

    def counted(*args, **kwargs):
        calls.append(args)
        return function(*args, **kwargs)

    monkeypatch.setattr(module, name, counted)
    return calls


def restamped(scans, max_seconds):
    """The scans, with each detection stamped a random time before its scan."""
    generator = np.random.default_rng(0)
    new_scans = []
    for time, detections in scans:
        new_detections = set()
        for old in sorted(detections, key=lambda detection: detection.state_vector[0, 0]):
            stamp = time - datetime.timedelta(seconds=generator.uniform(0, max_seconds))
            new_detections.add(
                Detection(old.state_vector, stamp, old.measurement_model, old.metadata))
        new_scans.append((time, new_detections))
    return new_scans


def test_stamps_that_differ_by_microseconds_change_nothing():
    _, scans = square_scene()
    assert record(run(square_tracker(), restamped(scans, 1e-4))) == record(
        run(square_tracker(), scans))


@pytest.mark.parametrize('max_seconds', [1e-4, 0.05])
def test_own_times_keep_the_screen_and_the_review(max_seconds, monkeypatch):
    screens = calls_of(monkeypatch, screen, 'screen')
    reviews = calls_of(monkeypatch, review, 'review')
    _, scans = square_scene(5)
    tracks = run(square_tracker(), restamped(scans, max_seconds))
    assert len(screens) == len(reviews) == 5 and [len(track) for track in tracks] == [5, 5]


def test_births_are_tiled_once_for_forty_times_and_noises(monkeypatch):
    tilings = calls_of(monkeypatch, tiles, 'tile')
    tracker = square_tracker([pfl.SensorProfile(None, 0.9, 1e-6)])
    tracker.update_tracker(at(1), {
        Detection([10 + 2 * k, 10 + 20 * (k % 5)], at(k / 40),
                  LinearGaussian(4, (0, 2), (0.1 + k / 400) * np.eye(2))) for k in range(40)})
    assert len(tilings) == 1 and len(tracker.tracks) == 40


@pytest.mark.parametrize('seed', range(3))
def test_forty_detections_at_their_own_times_and_poses_give_forty_kalman_filters(seed):
    generator = np.random.default_rng(seed)
    priors, detections, expected = [], set(), {}
    for number in range(40):
        mean = np.array([100.0 * (number % 8), 3, 100.0 * (number // 8), -2])
        prior = GaussianState(mean, np.diag([1, 0.5] * 2), at(0))
        time = at(generator.uniform(0.1, 1))
        model = CartesianToBearingRange(
            4, (0, 2), np.diag([1e-7, generator.uniform(0.5, 2)]),
            translation_offset=StateVector(generator.normal([-3000, 0], 200)),
            rotation_offset=StateVector([0, 0, generator.uniform(-np.pi, np.pi)]))
        prediction = KalmanPredictor(MOTION).predict(prior, time)
        place = State(generator.normal(prediction.mean, 0.7))
        detection = Detection(model.function(place), time, model)
        update = ExtendedKalmanUpdater().update(SingleHypothesis(prediction, detection))
        expected[str(number)] = KalmanPredictor(MOTION).predict(update, at(1))
        priors.append(Track([prior], id=str(number)))
        detections.add(detection)
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(None, 0.99, 1e-9)], pfl.MixturePredictor(MOTION), prior_tracks=priors)
    _, tracks = tracker.update_tracker(at(1), detections)
    assert len(tracks) == 40 and len(tracker.associations) == 1
    for track in tracks:
        assert track.mean == pytest.approx(expected[track.id].mean, abs=0.01)
        assert track.covar == pytest.approx(expected[track.id].covar, abs=0.01)


@pytest.mark.parametrize('kind', [OrnsteinUhlenbeck, Singer])
@pytest.mark.parametrize('damping', [0.01, 0.3, 5.0])
def test_the_noises_of_a_decaying_model_over_many_intervals_are_stocks(kind, damping):
    model = kind(0.5, damping)
    intervals = [datetime.timedelta(seconds=seconds) for seconds in (0.5, 7, 60)]
    for interval, noise in zip(intervals, linear_steps(model, intervals)[1]):
        assert noise == pytest.approx(model.covar(time_interval=interval), rel=1e-6)
