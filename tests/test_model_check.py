"""A model that cannot explain the data warns once, with the cause. A right one is silent."""
import re
import warnings

import numpy as np
import pytest
from helpers import at, measure, record, run, square_sensors, square_tracker, straight_paths
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.sensor.radar import RadarBearingRange
from stonesoup.types.detection import Detection, GaussianDetection
from stonesoup.types.state import GaussianState

import stonesoup_pfl as pfl
from stonesoup_pfl.learning import series

MODEL = LinearGaussian(4, (0, 2), np.eye(2))


def messages(tracker, scans):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        run(tracker, scans)
    return [str(warning.message) for warning in caught]


def points(start, count=45, clutter=3):
    """Scans of one object's position, among clutter on the square of the birth region."""
    generator = np.random.default_rng(0)
    scans = []
    for state in straight_paths(range(count), [start])[0]:
        places = [*generator.uniform(0, 100, (generator.poisson(clutter), 2)),
                  generator.normal(state.state_vector[::2, 0])]
        scans.append((state.timestamp, {Detection(place, state.timestamp) for place in places}))
    return scans


def point_tracker(**options):
    return square_tracker([pfl.SensorProfile(MODEL, 0.9, 3e-4)], **options)


@pytest.mark.parametrize('x', [180, 700, 2500])
def test_an_object_outside_the_birth_region_is_named_once(x):
    (message,) = messages(point_tracker(), points([x, 1, 50, 0]))
    assert 'widen birth_region' in message
    reported_x = float(re.search(r'about \[(.*?),', message)[1])
    assert reported_x == pytest.approx(x + 20, abs=25)


def test_an_object_outside_a_gaussian_birth_density():
    density = GaussianState([50, 0, 50, 0], np.diag([400, 1, 400, 1]))
    tracker = point_tracker(birth_density=density, birth_region=None, birth_velocity_std=None)
    (message,) = messages(tracker, points([300, 1, 50, 0]))
    assert 'outside the birth density' in message


def test_an_object_outside_that_no_one_sensor_can_locate():
    paths = straight_paths(range(45), [[30, 1, 40, 0.5], [190, 0.5, 150, 0]])
    (message,) = messages(square_tracker(), measure(square_sensors(), paths))
    assert 'outside the birth density' in message


def test_the_check_changes_no_track_and_can_be_turned_off():
    scans = [(time, inside | outside) for (time, inside), (_, outside)
             in zip(points([20, 1, 50, 0]), points([300, 1, 50, 0], clutter=0))]
    checked, unchecked = point_tracker(), point_tracker(check_model=False)
    assert len(messages(checked, scans)) == 1 and not messages(unchecked, scans)
    assert record(checked.tracks) == record(unchecked.tracks) != []


def test_all_tags_together_warn_once():
    scans = [(at(step), {Detection([300 + step, y], metadata={'tag': y}) for y in (20, 80)})
             for step in range(25)]
    assert len(messages(pfl.TagTracker(point_tracker()), scans)) == 1


def test_a_series_with_another_cause_is_not_blamed_on_the_births():
    scans = [(at(step), {Detection([50, 50])}) for step in range(30)]
    tracker = square_tracker([pfl.SensorProfile(MODEL, lambda state: 0.0, 1e-6)])
    assert not messages(tracker, scans)
    assert tracker._model_check.failed_trials == 1  # so the series was found, and tried once


def test_clutter_alone_seldom_holds_a_series():
    generator = np.random.default_rng(0)
    windows = [[series.Points(np.full(5, step), generator.uniform(0, 1000, (5, 1)), np.ones(1),
                              np.full(5, np.log(5 / 1000))) for step in range(10)]
               for _ in range(300)]
    assert len([window for window in windows if series.has_series(window)]) <= 2


def radars(truths):
    """For each scan, the detections of each of three radars at different places."""
    sensors = [RadarBearingRange((0, 2), np.diag([1e-4, 1]), ndim_state=4, position=place, seed=k)
               for k, place in enumerate(([0, 0], [60, 0], [0, 60]))]
    return [[sensor.measure([truth]) for sensor in sensors] for truth in truths]


def alike(truths, names=(None, None), variances=(1, 1)):
    """The same for two sensors of position, which differ at most in their names or noise."""
    generator = np.random.default_rng(0)
    return [[{Detection(generator.normal(truth.state_vector[::2, 0]), truth.timestamp,
                        LinearGaussian(4, (0, 2), variance * np.eye(2)), {'sensor': name})}
             for name, variance in zip(names, variances)] for truth in truths]


@pytest.mark.parametrize('sense, in_parts', [
    (radars, True), (radars, False), (alike, True),
    (lambda truths: alike(truths, names='ab'), False),
    (lambda truths: alike(truths, variances=(1, 2)), False)])
def test_several_sensors_behind_one_profile_are_named_once(sense, in_parts):
    (path,) = straight_paths(range(25), [[30, 1, 40, 0]])
    scans = []
    for truth, by_sensor in zip(path, sense(path)):
        if in_parts:
            scans += [(truth.timestamp, detections) for detections in by_sensor]
        else:
            scans.append((truth.timestamp, set().union(*by_sensor)))
    (message,) = messages(square_tracker([pfl.SensorProfile(None, 0.95, 1e-6)]), scans)
    assert 'seems to stand for several sensors' in message


def test_a_formation_whose_detections_have_their_own_noise_is_not_taken_for_that():
    generator = np.random.default_rng(0)
    scans = [(at(step), {GaussianDetection(generator.normal([20 + step, 50 + lane]),
                                           generator.uniform(0.8, 1.2) * np.eye(2), at(step))
                         for lane in range(3)}) for step in range(35)]
    assert not messages(square_tracker([pfl.SensorProfile(MODEL, 0.95, 1e-6)]), scans)
