"""A recorded simulation gives what the live one gives."""
import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from helpers import T0, at, straight_paths
from ordered_set import OrderedSet
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.platform import FixedPlatform, MovingPlatform
from stonesoup.sensor.radar import RadarBearingRange, RadarRotatingBearingRange
from stonesoup.simulator.platform import PlatformDetectionSimulator
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl import study

STEADY = pfl.DiscreteConstantVelocity(0, num_axes=2)
PATHS = straight_paths(range(16), [[-20, 1, 0, 0.5], [25, -1, 30, 0]])
TRUTH = [(states[0].timestamp, OrderedSet(states)) for states in zip(*PATHS)]
STARTS = [[-60, 6, -40, 0], [60, 0, -60, 8]]


def radar(seed, kind=RadarBearingRange, **more):
    clutter = ClutterModel(1, np.random.default_rng(seed).uniform, ((-50, 50),) * 2, seed=seed)
    return kind((0, 2), np.diag([1e-4, 1]), ndim_state=4, seed=seed, clutter_model=clutter, **more)


def turning(seed):
    return radar(seed, RadarRotatingBearingRange, rpm=17, fov_angle=3,
                 dwell_centre=StateVector([2.0 * seed]))


def platforms(make, starts=STARTS):
    carriers = []
    for seed, start in enumerate(starts):
        state, sensors = State(start, T0), [make(seed)]
        if any(start[1::2]):
            carriers.append(
                MovingPlatform(state, (0, 2), transition_model=STEADY, sensors=sensors))
        else:
            carriers.append(FixedPlatform(state, (0, 2), sensors=sensors))
    return carriers


def simulator(make, starts=STARTS):
    return PlatformDetectionSimulator(TRUTH, platforms(make, starts), platforms_detectable=False)


def tracker_for(sensors, detector, **options):
    profiles = [pfl.SensorProfile(sensor, chance, 5e-3)
                for sensor, chance in zip(sensors, (0.99, 0.9))]
    return pfl.build_tracker(profiles, birth_region=[[-50, 50]] * 2, birth_velocity_std=2,
                             acceleration_std=0.1, birth_rate=0.3, detector=detector, **options)


def sensors_of(carriers):
    return [platform.sensors[0] for platform in carriers]


def outcome(tracker):
    """Each track that it ever yields, as its existence and mean in each scan."""
    tracks = {track for _, declared in tracker for track in declared}
    return sorted([[state.existence_probability, *state.mean.ravel()] for state in track]
                  for track in tracks)


def assert_same(actual, expected):
    assert len(expected) >= 2
    assert [len(track) for track in actual] == [len(track) for track in expected]
    assert np.vstack(actual) == pytest.approx(np.vstack(expected), abs=1e-4)


SITES = [(radar, STARTS), (partial(radar, max_range=70), STARTS), (turning, STARTS),
         (radar, [STARTS[0], [60, 0, -60, 0]]), (turning, [[0, 0, -60, 0]] * 2)]


@pytest.mark.parametrize('make, starts', SITES)
def test_recorded_scans_of_like_sensors_give_the_live_tracks(make, starts):
    live, recorded = simulator(make, starts), simulator(make, starts)
    assert_same(outcome(tracker_for(sensors_of(recorded.platforms), list(recorded))),
                outcome(tracker_for(sensors_of(live.platforms), live)))


@pytest.mark.parametrize('make, starts', SITES[:-1])
def test_a_study_gives_the_live_tracks_to_a_tracker_with_its_own_sensors(make, starts, tmp_path):
    runs = []

    def factory(detector):
        tracker = tracker_for(sensors_of(platforms(make, starts)), detector)
        runs.append([])
        for scan in tracker:
            runs[-1].append(scan)
            yield scan

    problem = study.Problem(lambda seed: simulator(make, starts), (0, 2), 10)
    study.run_study(tmp_path, {'site': problem}, {'ours': factory}, [0], workers=1, progress=False)
    live = simulator(make, starts)
    assert_same(outcome(runs[-1]), outcome(tracker_for(sensors_of(live.platforms), live)))


@pytest.mark.parametrize('order', [1, -1])
def test_a_sensor_that_was_moved_by_hand_is_told_from_a_fixed_one(order):
    """It starts nearer to the fixed one than to the place where it ends."""
    def scans(sensors):
        for step, (time, truths) in enumerate(TRUTH):
            sensors[0].position = StateVector([-50.0 + 10 * step, -60])
            for sensor in sensors[::order]:
                yield time, sensor.measure(truths)

    results = []
    for read in (iter, list):
        sensors = [radar(0, position=[0.0, 0]), radar(1, position=[-60.0, -70])]
        tracker = tracker_for(sensors, read(scans(sensors)))
        tracks = {track for _, declared in tracker for track in declared}
        results.append(sorted(track.mean.ravel().tolist() for track in tracks))
        for report, y in zip(tracker.associations, (-60, -70), strict=True):
            assert {detection.measurement_model.translation_offset[1, 0]
                    for detection in report.clutter} == {y}
    assert np.array(results[1]) == pytest.approx(np.array(results[0]), abs=0.02)


def test_a_sensor_that_is_listed_twice_or_not_at_all_is_still_refused():
    first, second, third = (radar(seed, position=[50.0 * seed, -60]) for seed in range(3))
    truths = TRUTH[0][1]
    with pytest.raises(ValueError, match='matches 2'):
        tracker_for([first, first], None).update_tracker(T0, first.measure(truths))
    with pytest.raises(ValueError, match='matches 2'):
        tracker_for([first, second], None).update_tracker(
            T0, first.measure(truths) | second.measure(truths) | third.measure(truths))


def test_a_miss_says_from_where_its_sensor_looked():
    for place, existence in [([0.0, 0], 0.9 * 0.01 / (1 - 0.9 * 0.99)), ([500.0, 0], 0.9)]:
        prior = Track([pfl.BernoulliMixtureState([10, 0, 0, 0], np.eye(4), None, T0, 0.9)])
        tracker = tracker_for([radar(0, position=[250.0, 0], max_range=70)], None,
                              prior_tracks=[prior])
        model = radar(0, position=place).measurement_model
        tracker.update_tracker(T0, {MissedDetection(timestamp=T0, measurement_model=model)})
        assert tracker.potential_objects[0].existence_probability == pytest.approx(existence)


def withdrawn_scans():
    """The first sensor's second detection is sure to be an object's, unless the other looks."""
    for step in range(3):
        places = [[step, 0], [30, 30]] if step == 1 else [[step, 0]]
        yield at(step), {Detection(z, at(step), metadata={'sensor': 'a', 'tag': z[1]})
                         for z in places}
        yield at(step), {Detection([step, 0], at(step), metadata={'sensor': 'b', 'tag': 0}),
                         MissedDetection(timestamp=at(step), metadata={'sensor': 'b'})}


def two_sensors(detector, tagged=False):
    model = LinearGaussian(4, (0, 2), np.eye(2))
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, 0.999, 1e-7, name, reports_every_scan=False) for name in 'ab'],
        birth_region=[[-50, 50]] * 2, birth_velocity_std=2, acceleration_std=0.1,
        detector=None if tagged else detector)
    return pfl.TagTracker(tracker, detector) if tagged else tracker


@pytest.mark.parametrize('tagged', [False, True])
@pytest.mark.parametrize('read', [iter, list])
def test_a_track_that_a_later_part_withdraws_is_not_yielded(read, tagged):
    by_hand = two_sensors(None, tagged)
    assert [len(by_hand.update_tracker(*part)[1]) for part in withdrawn_scans()] == [
        1, 1, 2, 1, 1, 1]
    tracker = two_sensors(read(withdrawn_scans()), tagged)
    counts = [(len(tracks), len(tracker.tracks)) for _, tracks in tracker]
    assert counts == [(0, 0)] + [(1, 1)] * 5


def test_a_part_that_was_read_ahead_is_not_lost():
    tracker = two_sensors(iter(list(withdrawn_scans())))
    next(tracker)
    copied = pickle.loads(pickle.dumps(tracker))
    tracker.reset()
    for resumed in (copied, tracker):
        assert [time for time, _ in resumed] == [T0, at(1), at(1), at(2), at(2)]


def test_a_detectors_error_comes_in_its_turn():
    def failing():
        yield next(withdrawn_scans())
        raise OSError('the link is down')

    tracker = two_sensors(failing())
    assert len(next(tracker)[1]) == 1
    with pytest.raises(OSError, match='the link is down'):
        next(tracker)


def test_a_live_simulation_is_not_run_ahead():
    live = simulator(radar)
    far = Track([GaussianState([400, 0, 400, 0], np.eye(4), T0)])
    tracker = tracker_for(sensors_of(live.platforms), live, prior_tracks=[far])
    positions_checked = 0
    for (time, _), sensor in zip(tracker, itertools.cycle(sensors_of(live.platforms))):
        assert live.platforms[0].timestamp == time == live.current[0]
        for detection in live.detections:
            assert np.array_equal(detection.measurement_model.translation_offset, sensor.position)
            positions_checked += 1
    assert positions_checked > len(TRUTH)
