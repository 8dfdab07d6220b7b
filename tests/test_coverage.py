"""A miss counts only where the sensor looked."""
import numpy as np
import pytest
from helpers import T0, assert_follows, at, run, straight_paths
from stonesoup.platform import FixedPlatform
from stonesoup.platform.base import Obstacle
from stonesoup.platform.shape import Shape
from stonesoup.sensor.radar.radar import RadarBearing, RadarBearingRange, RadarRotatingBearingRange
from stonesoup.simulator.platform import PlatformDetectionSimulator
from stonesoup.types.array import StateVector
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import State
from stonesoup.types.track import Track

import stonesoup_pfl as pfl

RADAR = {'ndim_state': 4, 'position_mapping': (0, 2), 'noise_covar': np.diag([1e-5, 1]), 'seed': 0}


def tracker_of(sensors, **options):
    return pfl.build_tracker(
        [pfl.SensorProfile(sensor, 0.95, 1e-5) for sensor in sensors], birth_velocity_std=5,
        birth_region=[[-1000, 1000], [-500, 500]], acceleration_std=0.1, **options)


def chance_of_detection(sensor, mean, std=1e-3):
    """From what one silent scan does to an object's existence."""
    prior = pfl.BernoulliMixtureState(mean, std**2 * np.eye(4), None, T0, 0.5)
    tracker = tracker_of([sensor], prior_tracks=[Track([prior])])
    tracker.update_tracker(T0, set())
    existence = tracker.potential_objects[0].existence_probability
    return (1 - existence / (1 - existence)) / 0.95


def test_one_track_passes_from_radar_to_radar():
    radars = [RadarBearingRange(**RADAR, max_range=300, position=StateVector([x, 0]))
              for x in (-560, 0, 560)]
    paths = straight_paths(range(90), [[-600, 12, 100, 0]])
    tracks = run(tracker_of(radars), [
        (state.timestamp, set().union(*(radar.measure({state}) for radar in radars)))
        for state in paths[0]])
    assert_follows(tracks, paths, 2)
    assert len(tracks[0]) >= 89 and tracks[0].timestamp == at(89)


@pytest.mark.parametrize('recorded', [False, True])
def test_a_narrow_beam_starts_and_keeps_tracks_between_its_visits(recorded):
    radar = RadarRotatingBearingRange(**RADAR, dwell_centre=StateVector([0.0]), rpm=15,
                                      fov_angle=np.radians(9))
    platform = FixedPlatform(State([0, 0, 0, 0], T0), position_mapping=(0, 2), sensors=[radar])
    paths = straight_paths(np.arange(241) / 10, [[400, 1, 5, 2], [-300, 0, 200, -3]])
    detector = PlatformDetectionSimulator(
        [(states[0].timestamp, set(states)) for states in zip(*paths)], [platform], False)
    tracker = tracker_of([radar], scan_interval=4,
                         detector=list(detector) if recorded else detector)
    assert_follows(set().union(*(tracks for _, tracks in tracker)), paths, 4)


def test_a_recording_of_a_sensor_that_was_turned_by_hand():
    radar = RadarRotatingBearingRange(**RADAR, dwell_centre=StateVector([0.0]), rpm=0,
                                      fov_angle=1.0, position=StateVector([0, 0]))
    paths, scans = straight_paths(range(25), [[400, 1, 0, 0]]), []
    for step, state in enumerate(paths[0]):
        radar.dwell_centre = StateVector([0.1 if step == 24 else float(step % 6)])
        scans.append((state.timestamp, radar.measure({state})))
    tracker = tracker_of([radar], prob_survival=0.99)
    assert_follows(run(tracker, scans), paths, 3)


@pytest.mark.parametrize('mean, std', [
    ([295, 0, 0, 0], 10), ([-200, 0, 100, 0], 8), ([-200, 0, -105, 0], 20), ([-297, 0, 1, 0], 5)])
def test_a_kernel_on_the_edge_is_missed_by_its_share_in_view(mean, std):
    towards_kernel = np.pi if mean[0] < 0 else 0.0
    radar = RadarRotatingBearingRange(**RADAR, dwell_centre=StateVector([towards_kernel]),
                                      rpm=0, fov_angle=0.95, max_range=300,
                                      position=StateVector([0, 0]))
    x, y = np.random.default_rng(0).normal(mean[::2], std, (100_000, 2)).T
    share = np.mean((np.hypot(x, y) < 300) & (np.abs(np.arctan(y / x)) < 0.475))
    assert 0.2 < share < 0.8
    assert chance_of_detection(radar, mean, std) == pytest.approx(share, abs=0.02)


def test_a_detection_in_view_finds_a_track_whose_mean_is_outside():
    radar = RadarBearingRange(**RADAR, max_range=300, position=StateVector([0, 0]))
    prior = Track([pfl.BernoulliMixtureState([320, 0, 0, 0], 400 * np.eye(4), None, T0, 0.4)], 'x')
    seen = radar.measure({GroundTruthState([290, 0, 0, 0], T0)})
    (track,) = run(tracker_of([radar], prior_tracks=[prior]), [(T0, seen)])
    assert track.id == 'x' and track.mean[0, 0] == pytest.approx(290, abs=4)


def test_a_bearing_starts_an_object_only_within_range():
    sensor = RadarBearing(**RADAR | {'noise_covar': np.diag([1e-4])}, max_range=300,
                          position=StateVector([0, 0]))
    tracker = tracker_of([sensor])
    tracker.update_tracker(T0, sensor.measure({GroundTruthState([200, 0, 0, 0], T0)}))
    # Uniform over a wedge, the mean range is two thirds of the greatest.
    assert tracker.potential_objects[0].mean[0, 0] == pytest.approx(200, abs=25)


class Eastward(RadarBearingRange):
    def is_detectable(self, state, measurement_model=None):
        return state.state_vector[0, 0] > (state.timestamp - T0).total_seconds()


@pytest.mark.parametrize('test', [
    lambda truth: truth.metadata['size'] > 1, lambda truth: truth.metadata.get('size', 0) > 1,
    lambda truth: 'size' in truth.metadata, lambda truth: len(truth) > 2,
    lambda truth, draws=np.random.default_rng(0): draws.random() < 0.8])  # noqa: B008
def test_a_test_that_needs_more_than_the_state_is_left_out_with_a_warning(test):
    class Choosy(RadarBearingRange):
        def is_detectable(self, state, measurement_model=None):
            return test(state)

    sensor = Choosy(**RADAR, position=StateVector([0, 0]))
    with pytest.warns(UserWarning, match='field of view of a Choosy'):
        assert chance_of_detection(sensor, [1, 0, 0, 0]) == pytest.approx(1)


def test_recorded_detections_tell_two_turning_radars_apart():
    radars = [RadarRotatingBearingRange(**RADAR, dwell_centre=StateVector([0.0]), rpm=0,
                                        fov_angle=6.0, position=StateVector([x, 0]))
              for x in (-100, 100)]
    paths, scans = straight_paths(range(6), [[300, 1, 200, 0]]), []
    for step, state in enumerate(paths[0]):
        for radar in radars:
            radar.dwell_centre = StateVector([0.1 * step])
            scans.append((state.timestamp, radar.measure({state})))
    assert_follows(run(tracker_of(radars), scans), paths, 3)


def test_obstacles_and_a_sensors_own_test_apply():
    wall = Obstacle(states=State([100, 0]), position_mapping=(0, 1),
                    shape=Shape(np.array([[-5, -5, 5, 5], [-30, 30, 30, -30]])))
    for sensor, hidden in ((RadarBearingRange(**RADAR, position=StateVector([0, 0]),
                                              obstacles={wall}), [200, 0, 0, 0]),
                           (Eastward(**RADAR, position=StateVector([0, 0])), [-9, 0, 0, 0])):
        assert chance_of_detection(sensor, hidden) == pytest.approx(0, abs=1e-9)
        assert chance_of_detection(sensor, [200, 0, 200, 0]) == pytest.approx(1)


def test_a_change_of_range_applies_at_once():
    radar = RadarBearingRange(**RADAR, max_range=300, position=StateVector([0, 0]))
    prior = pfl.BernoulliMixtureState([400, 0, 0, 0], np.eye(4), None, T0, 0.5)
    tracker = tracker_of([radar], prior_tracks=[Track([prior])], prob_survival=1)
    existence = []
    for step, max_range in enumerate((300, 500)):
        radar.max_range = max_range
        tracker.update_tracker(at(step), set())
        existence.append(tracker.potential_objects[0].existence_probability)
    assert existence == pytest.approx([0.5, 1 / 21])
