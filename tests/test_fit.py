"""The report of a run's fit, its warnings, and the estimates behind both."""
import datetime

import numpy as np
import pytest
from helpers import at, measure, square_scene, square_sensors, square_tracker, straight_paths
from scipy.stats import multivariate_normal
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
    RandomWalk,
)
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from survey import NOISE, PLACES, SPEED, TOLD, Survey

import stonesoup_pfl as pfl
from stonesoup_pfl import _learning_loop
from stonesoup_pfl.learning import site

pytestmark = pytest.mark.filterwarnings('error')


def test_a_good_fit_has_the_stated_rates_and_no_warning(tmp_path):
    result = Survey(tmp_path).track(TOLD)
    fit = result.fit
    assert (fit.residual_ratio, fit.detection_rate, fit.clutter_rate) == pytest.approx(
        (1, 0.8, 1), rel=0.08)
    assert fit.expected_detection_rate == pytest.approx(0.8) and len(fit.sensors) == 12
    assert not fit.outliers and not result.warnings and not result.tracks_dropped


def test_dropped_tracks_have_their_reason(tmp_path):
    result = Survey(tmp_path, scans=12).track(TOLD | {'min_track_length': 13})
    assert result.tracks_dropped == dict.fromkeys(
        '12', 'detected in 12 scans, under min_track_length (13)')


def late(pair, scan, number, generator):
    """The error of a delay, if the clock of receiver 2 is late by ten times the noise."""
    first, second = (10 * NOISE if receiver == 2 else 0.0 for receiver in pair)
    return first - second + generator.normal(0, NOISE)


@pytest.mark.parametrize('fault, settings, words', [
    ({'error': late}, {}, r'clocks seem to differ, by up to 0.00(09\d?|1\d?) s.*clock_offset_std'),
    ({'speed': 1.02 * SPEED}, {}, r'speed seems to be 15(2[7-9]|3[0-2])'),
    ({'speed': -SPEED, 'clutter': 0}, {}, 'other sign'),
    ({'speed': 4 * SPEED}, {}, 'check the units'),
    ({'repeats': 4}, {}, 'about 4 delays.*cluster_gap'),
    ({}, {'noise_std': NOISE / 4}, r'noise_std: (9.\de-05|0.0001)'),
    ({}, {'birth_region': [[200, 210], [200, 210]]}, 'outside birth_region')])
def test_a_bad_fit_is_traced_to_its_cause(tmp_path, fault, settings, words):
    with pytest.warns(UserWarning, match=words) as caught:
        result = Survey(tmp_path, scans=30, objects=3, **fault).track(TOLD | settings)
    assert [str(warning.message) for warning in caught] == result.warnings
    if 'error' in fault:
        assert list(result.fit.outliers) == ['receiver R2']


def test_a_crowded_file_is_judged_without_learning(tmp_path, monkeypatch):
    monkeypatch.setattr(_learning_loop, 'Iteration', pytest.fail)
    with pytest.warns(UserWarning, match='clutter_rate'):
        result = Survey(tmp_path, scans=3, clutter=60).track(TOLD)
    assert 'delays in a scan: shorten scan_interval' in result.warnings[0]


def test_a_monitor_keeps_a_bounded_sample_and_names_a_deaf_sensor():
    sensors = square_sensors(0.9)
    sensors[2].prob_detect = 0.2
    scans = measure(sensors, straight_paths(range(200), [[30, 0.1, 40, 0.1]]))
    monitor = pfl.FitMonitor(square_tracker(square_sensors(0.9), detector=scans), 400)
    assert sum(len(tracks) for _, tracks in monitor) > 195
    assert len(monitor._notes) <= 80 and monitor._notes[-1].number > 150
    fit = monitor.fit()
    assert fit.num_detections <= 400 < sum(len(detections) for _, detections in scans)
    assert list(fit.outliers) == ['S2']
    assert fit.sensors['S2'].detection_rate == pytest.approx(0.2, abs=0.12)


def test_a_scan_in_parts_is_noted_once_and_an_empty_run_has_no_rates():
    tracker = square_tracker()
    time, scan = square_scene(1)[1][0]
    monitor = pfl.FitMonitor(tracker)
    assert monitor.fit().residual_ratio is monitor.fit().detection_rate is None
    early = {detection for detection in scan if detection.metadata['sensor'] < 'S3'}
    for detections in (early, set(scan) - early):
        tracker.update_tracker(time, detections)
        monitor.note(time)
    num_associated = sum(len(track.state.hypothesis) for track in tracker.tracks)
    assert monitor.fit().num_detections == num_associated > 0


@pytest.mark.parametrize('name', ['speed', 'A x', 'B y', 'C x'])
def test_the_slopes_of_a_site_are_its_derivatives(name):
    def model(error):
        receivers, speed = np.array(PLACES[:3], float), SPEED
        if name == 'speed':
            speed += error
        else:
            receiver, axis = name.split()
            receivers['ABC'.index(receiver), 'xy'.index(axis)] += error
        return pfl.TDOAMeasurementModel(
            4, (0, 2), np.eye(2), receivers, speed, receiver_names='ABC')

    state = State([10, 1, -20, 2])
    derivative = np.asarray(model(1e-3).function(state) - model(-1e-3).function(state)) / 2e-3
    slopes = site.slopes(model(0), np.array(state.state_vector, float).T)
    assert slopes[name] == pytest.approx(derivative, rel=1e-5)


def test_a_tracker_of_stock_radars_and_stock_motion_is_learnt():
    def radar(place, scale):
        return CartesianToBearingRange(4, (0, 2), scale**2 * np.diag([1e-5, 4.0]),
                                       translation_offset=StateVector(place))

    def motion(scale):
        return CombinedLinearGaussianTransitionModel([ConstantVelocity(0.25 * scale**2)] * 2)

    generator, second = np.random.default_rng(0), datetime.timedelta(seconds=1)
    places, scales = ([-900, 0], [0, -900], [700, 700]), (1, 1, 3)
    states = [State([x, 2, 100, -1]) for x in (-200, 0, 200)]
    scans = []
    for scan in range(60):
        states = [State(motion(1).function(state, True, time_interval=second,
                                           random_state=generator)) for state in states]
        detections = set()
        for place, scale in zip(places, scales):
            true_model, stated_model = radar(place, scale), radar(place, 0.5)
            for state in states:
                if generator.random() < 0.75:
                    value = true_model.function(state, True, random_state=generator)
                    detections.add(Detection(value, at(scan), stated_model))
        scans.append((at(scan), detections))
    guess = pfl.build_tracker(
        [pfl.SensorProfile(radar(place, 0.5), 0.95, 1e-4) for place in places],
        birth_region=[[-400, 400]] * 2, birth_velocity_std=3, transition_model=motion(2))
    learnt = pfl.learn_tracker(guess, scans)
    assert [sensor.noise_scale for sensor in learnt.sensors] == pytest.approx([2, 2, 6], rel=0.2)
    assert [sensor.prob_detect for sensor in learnt.sensors] == pytest.approx([0.75] * 3, abs=0.05)
    assert learnt.predictor.transition_model.noise_scales == pytest.approx([0.5], rel=0.3)
    assert learnt.initiator.initial_objects == pytest.approx(3, rel=0.15)
    assert learnt.initiator.birth_rate < 1 / 60  # none was born after the first scan
    assert guess.sensors[0].noise_scale == 1 and guess.initiator.birth_rate == 0.05
    assert len({track for scan in scans for track in learnt.update_tracker(*scan)[1]}) == 3
    with pytest.raises(ValueError, match='nothing could be learnt from 1 scans'):
        pfl.learn_tracker(guess, scans[:1])


def test_heavy_tails_give_the_posterior_of_quadrature():
    model, grid = LinearGaussian(1, (0,), np.eye(1)), np.linspace(-30, 30, 6001)
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(model, 0.9, 0.001, noise_scale=0.5, tail_prob=0.2, tail_scale=10)],
        pfl.MixturePredictor(RandomWalk(1)),
        prior_tracks=[Track([GaussianState([0], np.eye(1), at(0))])])
    (track,) = tracker.update_tracker(at(0), {Detection([3.5], at(0), model)})[1]
    normal = multivariate_normal.pdf
    likelihood = 0.8 * normal(grid, 3.5, 0.25) + 0.2 * normal(grid, 3.5, 25)
    density = normal(grid) * (0.1 + 0.9 / 0.001 * likelihood)  # missed, or detected
    mean = np.average(grid, weights=density)
    assert (track.mean.item(), track.covar.item()) == pytest.approx(
        (mean, np.average((grid - mean)**2, weights=density)), rel=1e-3)
