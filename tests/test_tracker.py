"""The multisensor tracker."""
import copy
import gc
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    T0,
    assert_follows,
    at,
    measure,
    record,
    run,
    square_scene,
    square_sensors,
    square_tracker,
    straight_paths,
)
from scipy.stats import norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import Update

import stonesoup_pfl as pfl

LINE = LinearGaussian(1, (0,), [[0.25]])


def line_tracker(sensors, existence=0.5, **properties):
    prior = pfl.BernoulliMixtureState([0], [[1]], timestamp=T0, existence_probability=existence)
    predictor = pfl.MixturePredictor(RandomWalk(0.1), prob_survival=0.9)
    return pfl.MultisensorTracker(
        sensors, predictor, prior_tracks=[Track([prior], id='known')], **properties)


def existences(tracker):
    return [track.existence_probability for track in tracker.potential_objects]


def from_sensor(name, detections):
    return {detection for detection in detections if detection.metadata['sensor'] == name}


def with_copies(name, detections):
    """The detections, and a second copy of those of one sensor."""
    return detections | {copy.copy(detection) for detection in from_sensor(name, detections)}


def test_finds_and_follows_two_objects():
    paths, scans = square_scene()
    tracks = run(square_tracker(), scans)
    assert_follows(tracks, paths, 0.3)
    for track in tracks:
        assert [state.timestamp for state in track] == [time for time, _ in scans][-len(track):]
        assert len(track) >= 9 and isinstance(track.state, Update)
        assert {single.measurement for single in track.state.hypothesis} <= scans[-1][1]


def test_existence_and_mean_equal_the_bernoulli_filters():
    tracker = line_tracker([pfl.SensorProfile(LINE, 0.8, 0.3)],
                           reducer=pfl.KernelReducer(1000, merge_threshold=0.0))
    x, spacing = np.linspace(-10, 10, 2001, retstep=True)
    masses = norm.pdf(x) * spacing
    existence = 0.5
    for scan, values in enumerate([(0.4, -1.0), (), (0.7,), (1.1, 0.2)], 1):
        masses = np.convolve(masses, norm.pdf(x, 0, 0.1**0.5) * spacing, 'same')
        existence *= 0.9
        masses *= 0.2 + 0.8 * sum(norm.pdf(z, x, 0.5) for z in values) / 0.3
        evidence = masses.sum()
        existence = existence * evidence / (1 - existence + existence * evidence)
        masses /= evidence

        tracker.update_tracker(at(scan), {Detection([z], at(scan)) for z in values})
        (state,) = tracker.potential_objects
        assert state.existence_probability == pytest.approx(existence, abs=1e-5)
        assert state.mean.item() == pytest.approx(masses @ x, abs=1e-4)


def test_a_birth_is_counted_once_over_the_sensors():
    """Two sensors detect at 0: the object may be new to the first, or to the second alone."""
    sensors = [pfl.SensorProfile(LINE, 0.7, 5.0, name) for name in 'ab']
    tracker = pfl.MultisensorTracker(
        sensors, pfl.MixturePredictor(RandomWalk(1)),
        pfl.PotentialObjectInitiator(GaussianState([0], [[4]]), 0.05))
    tracker.update_tracker(T0, {Detection([0], T0, LINE, {'sensor': name}) for name in 'ab'})
    x = np.linspace(-12, 12, 4001)
    factor = 0.3 + 0.7 * norm.pdf(0, x, 0.5) / 5
    expected = 0.05 * np.sum(norm.pdf(x, 0, 2) * (factor**2 - 0.3**2)) * (x[1] - x[0])
    assert sum(existences(tracker)) == pytest.approx(expected, rel=0.005)


def test_silence_of_a_group_follows_the_hidden_markov_model():
    sensors = [pfl.SensorProfile(LINE, 0.9, 0.1, name, 'array') for name in 'abc']
    tracker = line_tracker(sensors, 0.9, detectability=pfl.MarkovDetectability(0.1, 0.2))
    chances = np.array([0.9 / 3, 0.9 * 2 / 3, 0.1])  # audible, silent, absent
    step = np.array([[0.72, 0.18, 0.1], [0.09, 0.81, 0.1], [0, 0, 1]])
    for scan in range(1, 6):
        chances = chances @ step * [0.1**3, 1, 1]
        tracker.update_tracker(at(scan), set())
        assert tracker.potential_objects[0].existence_probability == pytest.approx(
            1 - chances[2] / chances.sum())


@pytest.mark.parametrize('owner, name, method', [
    ('', 'predictor', 'predict'), ('', 'updater', 'update'), ('', 'updater', 'evaluate'),
    ('updater', 'proposal', 'plan'), ('', 'data_associator', 'associate'),
    ('data_associator', 'hypothesiser', 'hypothesise'), ('', 'initiator', 'initiate'),
    ('', 'reducer', 'reduce'), ('', 'deleter', 'check_for_deletion'), ('', 'deleter', 'prune'),
    ('', 'bounds', 'constrain'), ('', 'detectability', 'predict'),
    ('', 'ghost_resolver', 'resolve')])
def test_a_subclass_of_each_component_is_what_runs(owner, name, method):
    tracker = square_tracker(bounds=pfl.StateBounds([[0, 100]], (0,)),
                             detectability=pfl.MarkovDetectability(0.5, 0.01))
    holder = getattr(tracker, owner) if owner else tracker
    original = getattr(holder, name)

    def fail(*args, **kwargs):
        raise LookupError('the subclass ran')

    subclass = type('Replacement', (type(original),), {method: fail})
    setattr(holder, name, subclass(**{key: getattr(original, key) for key in subclass.properties}))
    with pytest.raises(LookupError, match='the subclass ran'):
        run(tracker, square_scene(2)[1])


def test_no_detections_make_no_tracks_and_silence_ends_them():
    tracker = square_tracker()
    assert tracker.update_tracker(at(-1), set()) == (at(-1), set())
    assert len(run(tracker, square_scene(4)[1])) == 2
    assert not run(tracker, [(at(4), set()), (at(5), set())]) and not tracker.potential_objects


@pytest.mark.parametrize('silent', ['S0', 'S5'])
def test_objects_are_followed_although_one_sensor_is_silent(silent):
    paths, scans = square_scene()
    scans = [(time, detections - from_sensor(silent, detections)) for time, detections in scans]
    assert_follows(run(square_tracker(), scans), paths, 0.4)


def test_a_sensor_that_reports_everything_twice_adds_no_track():
    paths, scans = square_scene()
    scans = [(time, with_copies('S0', detections)) for time, detections in scans]
    assert_follows(run(square_tracker(), scans), paths, 0.3)


def test_a_tiny_birth_rate_still_starts_tracks():
    paths, scans = square_scene()
    assert_follows(run(square_tracker(birth_rate=1e-6), scans), paths, 0.3)


def test_probabilities_of_one_and_no_clutter_still_give_tracks():
    paths, sensors = straight_paths(range(6)), square_sensors(prob_detect=1, clutter_rate=0)
    tracker = square_tracker(sensors, prob_survival=1)
    run(tracker, measure(sensors, paths))
    assert_follows(tracker.tracks, paths, 0.3)


def test_two_processes_give_identical_tracks_and_ids():
    script = ('from helpers import *\n'
              'print(record(run(square_tracker(seed=3), square_scene(5)[1])))')
    other = subprocess.run([sys.executable, '-c', script], cwd=Path(__file__).parent, check=True,
                           capture_output=True, text=True).stdout
    assert other.strip() == str(record(run(square_tracker(seed=3), square_scene(5)[1])))


def test_pickled_after_1000_scans_it_resumes_identically():
    generator = np.random.default_rng(0)
    scans = [(at(k), {Detection([z], at(k)) for z in generator.normal(0, [0.5, 5])})
             for k in range(1, 1011)]
    tracker = line_tracker([pfl.SensorProfile(LINE, 0.9, 0.05)], 0.99, detector=scans,
                           initiator=pfl.PotentialObjectInitiator(GaussianState([0], [[9]]), 0.01))
    for _ in range(1000):
        next(tracker)
    restored = pickle.loads(pickle.dumps(tracker))
    assert max(map(len, restored.tracks)) > 900
    resumed = [record(tracks) for _, tracks in restored]
    assert resumed == [record(tracks) for _, tracks in tracker]
    assert restored.tracks.pop().timestamp == at(1010)


def test_limited_history_lets_go_of_old_detections():
    tracker = line_tracker([pfl.SensorProfile(LINE, 0.9, 0.05)], 0.99, max_history=3)
    counts = []
    for scan in range(1, 301):
        tracker.update_tracker(at(scan), {Detection([0], at(scan))})
        if scan % 100 == 0:
            gc.collect()
            counts.append(len([item for item in gc.get_objects() if type(item) is Detection]))
    assert len(tracker.tracks.pop()) == 3 and counts[2] <= counts[0]


def test_reaching_the_cap_warns_and_keeps_the_likeliest():
    paths, scans = square_scene()
    tracker = square_tracker(max_objects=3)
    with pytest.warns(UserWarning, match='max_objects'):
        assert_follows(run(tracker, scans), paths, 0.4)
    assert tracker.num_potential_objects <= 3


def test_turning_object_from_a_prior_track_with_uneven_steps():
    model = ConstantTurn(np.array([1e-3, 1e-3]), 1e-5)
    path = GroundTruthPath()
    start = GroundTruthState([50, 3, 30, 0, 0.15], T0)
    for seconds in np.cumsum(np.random.default_rng(0).uniform(0.2, 2.5, 20)):
        path.append(GroundTruthState(
            model.function(start, time_interval=at(seconds) - T0), at(seconds)))
    sensors = square_sensors()
    for sensor in sensors:
        sensor.ndim_state = 5
    prior = Track([GaussianState([48, 2, 32, 0, 0], np.diag([9, 1, 9, 1, 0.02]), T0)], id='boat')
    tracker = pfl.MultisensorTracker(sensors, pfl.MixturePredictor(model), prior_tracks=[prior])
    tracks = run(tracker, measure(sensors, [path]))
    assert_follows(tracks, [path], 0.3)
    assert tracks[0].id == 'boat' and len(prior) == 1
    assert tracks[0].state_vector[4, 0] == pytest.approx(0.15, abs=0.02)


@pytest.mark.parametrize('field_of_view', [
    lambda state: np.where(state.state_vector[0] > 50, 0.9, 0.0),
    lambda state: 0.9 if state.state_vector[0, 0] > 50 else 0.0],
    ids=['of many columns', 'of one column'])
def test_an_object_outside_the_field_of_view_is_not_missed(field_of_view):
    priors = [Track([pfl.BernoulliMixtureState([x], [[1]], None, T0, 0.5)]) for x in (0, 100)]
    tracker = pfl.MultisensorTracker([pfl.SensorProfile(LINE, field_of_view, 0.1)],
                                     pfl.MixturePredictor(RandomWalk(1)), prior_tracks=priors)
    tracker.update_tracker(at(1), set())
    assert existences(tracker) == pytest.approx([0.5, 0.5 * 0.1 / (0.5 * 0.1 + 0.5)])


def test_clutter_density_may_depend_on_the_measurement():
    def existence(density, z):
        tracker = line_tracker([pfl.SensorProfile(LINE, 0.9, density)])
        tracker.update_tracker(at(1), {Detection([z], at(1))})
        return tracker.potential_objects[0].existence_probability

    def uneven(detection):
        return 2.0 if detection.state_vector[0, 0] > 0 else 0.01

    assert existence(uneven, 1) == existence(2.0, 1) < existence(uneven, -1) == existence(0.01, -1)


def test_sensors_with_times_of_their_own_do_not_miss_in_between():
    tracker = line_tracker([pfl.SensorProfile(LINE, 0.9, 0.1, reports_every_scan=False)])
    tracker.update_tracker(at(1), set())
    assert tracker.potential_objects[0].existence_probability == pytest.approx(0.45)


def test_a_scan_in_parts_equals_the_scan_in_one():
    sensors = [pfl.SensorProfile(LINE, 0.9, 0.1, name) for name in 'abc']
    at_once, in_parts = line_tracker(sensors, 0.9), line_tracker(sensors, 0.9)
    for time in (at(1), at(2), at(3)):
        first, second = [Detection([0.1], time, LINE, {'sensor': name}) for name in 'ab']
        at_once.update_tracker(time, {first, second})
        run(in_parts, [(time, {first}), (time, set()), (time, {second})])
    (expected,), (track,) = at_once.tracks, in_parts.tracks
    assert len(expected) == len(track) == 4
    assert 1 - track.existence_probability == pytest.approx(
        1 - expected.existence_probability, rel=0.01)
    assert track.mean.item() == pytest.approx(expected.mean.item(), abs=1e-3)


def track_a_doubly_detected_birth(**initiator_properties):
    """One scan, in which the first sensor detects a new object twice, and so starts it twice."""
    paths = straight_paths([0], [[30, 0, 40, 0]])
    ((time, detections),) = measure(square_sensors(prob_detect=1, clutter_rate=0), paths)
    tracker = square_tracker(square_sensors(prob_detect=0.9, clutter_rate=3))
    for name, value in initiator_properties.items():
        setattr(tracker.initiator, name, value)
    tracker.update_tracker(time, with_copies('S0', detections))
    return tracker, paths


@pytest.mark.parametrize('properties', [{}, {'merge_twins': False}, {'review_kernels': 0}],
                         ids=['both', 'the review alone', 'joining alone'])
def test_the_review_and_joining_each_make_one_sure_track_of_a_duplicate_birth(properties):
    tracker, paths = track_a_doubly_detected_birth(**properties)
    assert_follows(tracker.tracks, paths, 0.5)
    assert tracker.tracks.pop().existence_probability > 0.99


def test_without_either_the_duplicates_share_the_existence():
    tracker, _ = track_a_doubly_detected_birth(merge_twins=False, review_kernels=0)
    assert sorted(existences(tracker))[-2:] == pytest.approx([0.5, 0.5], abs=0.1)


@pytest.mark.parametrize('name', pfl.PRESETS)
def test_each_preset_tracks_at_a_small_size(name):
    preset = pfl.PRESETS[name]
    if preset.num_kernels:
        preset = preset._replace(newborn_particles=50, legacy_particles=30)
    else:
        preset = preset._replace(newborn_particles=100_000, legacy_particles=3000)
    paths = straight_paths(range(4), [[30, 0.3, 40, 0.1]])
    tracker = square_tracker(preset=preset, birth_velocity_std=0.3)
    run(tracker, measure(square_sensors(1, 0.2), paths))
    assert_follows(tracker.tracks, paths, 1.5)


def test_newborn_objects_keep_their_own_updater_for_one_scan():
    calls = []

    class Newborn(pfl.InvertibleFlowUpdater):
        def evaluate(self, pairs):
            calls.append(len(pairs.kernels))
            return super().evaluate(pairs)

    tracker = square_tracker()
    _, scans = square_scene(2)
    tracker.initiator.updater = Newborn(num_particles=16)
    tracker.update_tracker(*scans[0])
    assert np.count_nonzero(calls) >= len(tracker.sensors)
    calls.clear()
    tracker.initiator.birth_rate = 0
    assert len(tracker.update_tracker(*scans[1])[1]) == 2 and not any(calls)


BEARING = Cartesian2DToBearing(4, (0, 2), [[1]], translation_offset=StateVector([0, 0]))


@pytest.mark.parametrize('act, words', [
    (lambda: run(square_tracker(), square_scene(2)[1][::-1]), 'time runs backwards'),
    (lambda: square_tracker().update_tracker(T0, {Detection([0], T0, BEARING)}), 'matches none'),
    (lambda: square_tracker().update_tracker(T0, {Detection([0], T0, None, {'sensor': 'S9'})}),
     "'S9'"),
    (lambda: square_tracker([pfl.SensorProfile(BEARING, 1, 1)] * 2).update_tracker(
        T0, {Detection([0], T0, BEARING)}), 'matches 2'),
    (lambda: square_tracker([BEARING]), 'use SensorProfile'),
    (lambda: square_tracker(predictor=KalmanPredictor(RandomWalk(1))), 'use a MixturePredictor'),
    (lambda: square_tracker(preset='SPA'), 'SPA-PF-H'),
    (lambda: square_tracker(birth_region=[[1, 0], [0, 1]]), 'birth_region'),
    (lambda: next(square_tracker()), 'no detector')])
def test_what_cannot_work_says_why(act, words):
    with pytest.raises((TypeError, ValueError), match=words):
        act()
