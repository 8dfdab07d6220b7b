"""The density of a stock ClutterModel in measurement space, against its closed forms."""
import random

import numpy as np
import pytest
from helpers import T0, at, record, run, straight_paths
from scipy import stats
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import (
    Cartesian2DToBearing,
    CartesianToBearingRange,
    CartesianToElevationBearingRange,
)
from stonesoup.sensor.radar import RadarBearingRange
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.measurements import collect
from stonesoup_pfl.batch.report import Report

BOX = ((-100, 100), (0, 400))
PLANE = LinearGaussian(4, (0, 2), np.eye(2))


def densities(clutter, model, values):
    detections = [Detection(value, T0, model) for value in values]
    report = Report(pfl.SensorProfile(None, 0.9, clutter), collect(detections, T0, None))
    by_detection = dict(zip(report.members(), np.exp(report.log_clutter)))
    return [by_detection[detection] for detection in detections]


def test_a_box_is_even_up_to_its_corners_and_empty_outside():
    *inside, outside = densities(ClutterModel(8, dist_params=BOX), PLANE,
                                 [[0, 200], [-99.9, 0.1], [100, 77], [31, 399], [150, 200]])
    assert inside == pytest.approx([8 / 80_000] * 4, rel=0.06)
    assert 0 < outside < 1e-20


def test_a_radars_density_grows_with_the_range():
    model = CartesianToBearingRange(4, (0, 2), np.diag([1e-4, 1]),
                                    translation_offset=StateVector([0, 150]),
                                    rotation_offset=StateVector([0, 0, 1.0]))
    values = [[bearing, reach] for bearing in (-3.14, 0.3, 3.14) for reach in (15, 40, 95)]
    assert densities(ClutterModel(8, dist_params=BOX), model, values) == pytest.approx(
        [8 / 80_000 * reach for _, reach in values], rel=0.1)


def test_a_radar_in_three_dimensions():
    model = CartesianToElevationBearingRange(6, (0, 2, 4), np.diag([1e-4, 1e-4, 1]))
    values = [[0.1, 1, 50], [-0.7, -2, 80], [0.5, 3, 95]]
    assert densities(ClutterModel(8, dist_params=((-100, 100),) * 3), model, values) == (
        pytest.approx([1e-6 * reach**2 * np.cos(up) for up, _, reach in values], rel=0.1))


def test_a_bearing_gathers_all_that_lies_along_it():
    model = Cartesian2DToBearing(4, (0, 2), np.diag([1e-4]))
    bearings = np.array([0, 0.4, -0.6])
    actual = densities(ClutterModel(8, dist_params=((-100, 100),) * 2), model, bearings[:, None])
    assert actual == pytest.approx(8 / 40_000 * (100 / np.cos(bearings))**2 / 2, rel=0.12)


@pytest.mark.parametrize('distribution', [
    np.random.normal, np.random.default_rng(1).normal, np.random.RandomState(1).normal,
    stats.norm.rvs, random.gauss])
def test_any_known_distribution_is_read_without_a_draw_from_it(distribution):
    def states():
        owner = getattr(distribution, '__self__', None)
        return str([np.random.get_state(), random.getstate(),  # noqa: NPY002
                    getattr(getattr(owner, 'bit_generator', None), 'state', None)])

    before, values = states(), np.array([[0, 50], [30, 60], [-45, 35]])
    actual = densities(ClutterModel(2, distribution, ((0, 30), (50, 10))), PLANE, values)
    assert actual == pytest.approx(2 * stats.norm.pdf(values, [0, 50], [30, 10]).prod(1), rel=0.06)
    assert states() == before


def test_a_sensors_own_clutter_model_needs_no_conversion():
    radar = RadarBearingRange(
        (0, 2), np.diag([1e-4, 1]), ndim_state=4, position=[0, -50], seed=0,
        clutter_model=ClutterModel(10, np.random.default_rng(0).uniform, BOX, seed=0))
    (path,) = straight_paths(range(15), [[-20, 2, 100, 1]])
    scans = [(truth.timestamp, radar.measure([truth])) for truth in path]

    def tracks_with(profile):
        return record(run(pfl.build_tracker(
            [profile], birth_region=BOX, birth_velocity_std=2, acceleration_std=0.1), scans))

    def closed_form(detection):
        return 10 / 80_000 * float(detection.state_vector[1, 0])

    [(_, means)] = tracks_with(pfl.SensorProfile(radar, 0.95))
    [(_, expected)] = tracks_with(pfl.SensorProfile(radar, 0.95, closed_form))
    assert np.array(means) == pytest.approx(np.array(expected), abs=0.02)


@pytest.mark.parametrize('clutter, words', [
    (None, 'clutter_spatial_density is not set for sensor number 1'),
    (ClutterModel(1, dist_params=((0, 1),)), 'dist_params for 1 axes'),
    (ClutterModel(1, lambda low, high: low), 'is not known: use a method of a NumPy generator')])
def test_an_unknown_density_says_why(clutter, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pfl.MultisensorTracker(
            [pfl.SensorProfile(PLANE, 0.9, clutter)],
            pfl.MixturePredictor(pfl.DiscreteConstantVelocity(0.1, num_axes=2)),
            prior_tracks=[Track([GaussianState([0, 0, 0, 0], np.eye(4), T0)])],
        ).update_tracker(at(1), {Detection([0, 0])})
