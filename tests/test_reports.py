"""A sensor's report: detections with their own noise, pose and time, and whose each one is."""
import copy
import datetime
import itertools
import pickle

import numpy as np
import pytest
from helpers import T0, assert_follows, at, record, run, square_tracker, straight_paths
from scipy.stats import norm
from stonesoup.feeder.multi import MultiDataFeeder
from stonesoup.feeder.track import Tracks2GaussianDetectionFeeder
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    ConstantVelocity,
    LinearGaussianTimeInvariantTransitionModel,
    RandomWalk,
)
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.types.array import StateVector
from stonesoup.types.detection import (
    CompositeDetection,
    Detection,
    GaussianDetection,
    MissedDetection,
)
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl

SECOND = datetime.timedelta(seconds=1)
POSITION = LinearGaussian(4, (0, 2), 0.04 * np.eye(2))


def line(variance, size=1):
    """A model that measures the first axis."""
    return LinearGaussian(size, (0,), [[variance]])


def known(sensors, motion, states, **properties):
    """A tracker that follows these states, and starts no others."""
    return pfl.MultisensorTracker(sensors, pfl.MixturePredictor(motion), **properties,
                                  prior_tracks=[Track([state]) for state in states])


def kalman(motion, state, detections, end):
    for detection in sorted(detections, key=lambda detection: detection.timestamp):
        prediction = ExtendedKalmanPredictor(motion).predict(state, detection.timestamp)
        state = KalmanUpdater().update(SingleHypothesis(prediction, detection))
    return ExtendedKalmanPredictor(motion).predict(state, end)


def assert_moments(actual, expected, tolerance=1e-6):
    assert actual.timestamp == expected.timestamp
    np.testing.assert_allclose(np.array(actual.mean, float), expected.mean, atol=tolerance)
    np.testing.assert_allclose(np.array(actual.covar, float), expected.covar, atol=tolerance)


@pytest.mark.parametrize('seed', range(5))
def test_own_noises_and_times_are_associated_as_by_enumeration(seed):
    generator, diffusion = np.random.default_rng(seed), 0.5
    centres, existence = generator.normal(0, 1, 2), np.array([0.02, 0.05])
    values, variances = generator.normal(0, 1, 3), generator.uniform(0.2, 2, 3)
    times = generator.choice([0.25, 0.5, 1.0], 3)
    tracker = known([pfl.SensorProfile(line(1), 0.8, 1e-4)], RandomWalk(diffusion), [
        pfl.BernoulliMixtureState([x], [[1]], None, T0, r) for x, r in zip(centres, existence)],
        reducer=pfl.KernelReducer(merge_threshold=0))
    tracker.update_tracker(at(1), {Detection([z], at(t), line(r))
                                   for z, r, t in zip(values, variances, times)})

    # Each object has a row. Column 0 is a miss, and the others are the detections.
    prior_variances = 1 + diffusion * times
    ratios = 0.8 * norm.pdf(values, centres[:, None], np.sqrt(prior_variances + variances)) / 1e-4
    if_present = existence[:, None] * np.column_stack(([0.2, 0.2], ratios))
    weights = if_present + np.outer(1 - existence, [1, 0, 0, 0])
    chances = np.zeros((2, 4))
    for first, second in itertools.product(range(4), repeat=2):
        if first != second or first == 0:
            chances[[0, 1], [first, second]] += weights[0, first] * weights[1, second]
    chances *= if_present / weights / chances[0].sum()
    gains = prior_variances / (prior_variances + variances)
    means = centres[:, None] + np.column_stack(([0, 0], gains * (values - centres[:, None])))

    order, objects = centres.argsort(), tracker.potential_objects
    assert [track.existence_probability for track in objects] == pytest.approx(
        chances.sum(1)[order], abs=1e-3)
    assert [track.mean.item() for track in objects] == pytest.approx(
        np.average(means, 1, chances)[order], abs=1e-3)


def lanes(detect, scans=15):
    """Three objects, three standard deviations apart."""
    model = LinearGaussian(4, (0, 2), np.eye(2))
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1e-5)], acceleration_std=0.1)
    tracker.initiator.merge_twins = False
    for step in range(scans):
        for part in detect(step, [np.array([20.0 + step, 20 + 3 * lane]) for lane in range(3)]):
            tracker.update_tracker(at(step), part)
    return sorted(track.mean[2, 0] for track in tracker.tracks)


def with_own_noise(step, places):
    return [{Detection(z, at(step), LinearGaussian(4, (0, 2), (1 + 1e-6 * k) * np.eye(2)))
             for k, z in enumerate(places)}]


def with_own_covar(step, places):
    return [{GaussianDetection(z, (1 + 1e-6 * k) * np.eye(2), at(step))
             for k, z in enumerate(places)}]


def with_own_time(step, places):
    return [{Detection(z, at(step - 1e-6 * k)) for k, z in enumerate(places)}]


def one_by_one(step, places):
    return [{Detection(places[(k + step) % 3], at(step))} for k in range(3)]


@pytest.mark.parametrize('detect', [with_own_noise, with_own_covar, with_own_time, one_by_one])
def test_a_tiny_change_to_each_detection_changes_nothing(detect):
    expected = lanes(lambda step, places: [{Detection(z, at(step)) for z in places}])
    assert expected == pytest.approx([20, 23, 26], abs=0.3)
    assert lanes(detect) == pytest.approx(expected, abs=0.01)


def test_each_detection_may_have_its_own_pose_and_kind_of_model():
    paths = straight_paths(range(8), [[30, 1, 40, 0], [30, 1, 43, 0], [70, 0, 20, 1]])
    tracker = square_tracker([pfl.SensorProfile(None, 0.9, 1e-4)])
    for step, states in enumerate(zip(*paths)):
        models = [CartesianToBearingRange(4, (0, 2), np.diag([1e-5, 0.04]),
                                          translation_offset=StateVector([-50 + step, 9.0 * k]))
                  for k in range(2)] + [POSITION]
        tracker.update_tracker(at(step), {
            Detection(model.function(state), at(step), model)
            for state, model in zip(states, np.roll(models, step))})
    assert_follows(tracker.tracks, paths, 0.2)


def test_a_gaussian_detection_without_a_model_is_weighed_by_its_covar():
    tracker = known([pfl.SensorProfile(line(1), 1, 1e-9)], RandomWalk(0),
                    [GaussianState([0], [[1]], T0)])
    (track,) = run(tracker, [(T0, {GaussianDetection([1], [[3]], T0)})])
    assert track.mean.item() == pytest.approx(1 / 4)


@pytest.mark.parametrize('motion', [ConstantVelocity(2.0), ConstantTurn([1e-3, 1e-3], 1e-7)])
@pytest.mark.parametrize('seed', range(3))
def test_sensors_with_times_of_their_own_give_the_kalman_filter(motion, seed):
    generator, size = np.random.default_rng(seed), motion.ndim_state
    state = GaussianState([0, 5, 0, 1, 0.2][:size], np.diag([1, 1, 1, 1, 1e-6][:size]), T0)
    tracker = known([pfl.SensorProfile(line(0.1, size), 0.9, 1e-12, name) for name in 'abc'],
                    motion, [state])
    for scan in range(1, 4):
        detections = {Detection([5 * t + generator.normal(0, 0.3)], at(t), line(0.1, size),
                                {'sensor': name})
                      for name, t in zip('abc', scan - generator.random(3))}
        state = kalman(motion, state, detections, at(scan))
        assert_moments(run(tracker, [(at(scan), detections)])[0], state,
                       1e-6 if size == 2 else 1e-3)


def test_a_sweep_uses_each_objects_detection_at_its_own_time():
    motion = ConstantVelocity(5.0)
    states = [GaussianState([x, 10], np.eye(2), T0) for x in (0, 100, 200)]
    detections = [Detection([x + 11 * t], at(t), line(0.01, 2))
                  for x, t in ((0, 0.7), (100, 0.1), (200, 0.4))]
    tracker = known([pfl.SensorProfile(line(0.01, 2), 0.9, 1e-12)], motion, states)
    tracks = sorted(run(tracker, [(at(1), set(detections))]), key=lambda track: track.mean[0, 0])
    for track, state, detection in zip(tracks, states, detections, strict=True):
        assert_moments(track, kalman(motion, state, [detection], at(1)))


@pytest.mark.parametrize('made', [0.5, 2.5])
def test_a_detection_from_outside_its_scan_is_exact_without_process_noise(made):
    motion, state = ConstantVelocity(0), GaussianState([0, 10], np.eye(2), T0)
    tracker = known([pfl.SensorProfile(line(0.1, 2), 0.9, 1e-12)], motion, [state])
    detection = Detection([10 * made + 1], at(made), line(0.1, 2))
    (track,) = run(tracker, [(at(1), set()), (at(2), {detection})])
    assert_moments(track, kalman(motion, state, [detection], at(2)))


def test_overlapping_sweeps_state_honest_errors():
    generator, motion, errors = np.random.default_rng(0), ConstantVelocity(4.0), []
    places = 1e4 * np.arange(8)
    tracker = known([pfl.SensorProfile(line(0.1, 2), 0.99, 1e-9, name) for name in 'abc'], motion,
                    [GaussianState([x, 0], 1e-6 * np.eye(2), T0) for x in places])
    truths, step = np.array([places, 0 * places]), SECOND / 10
    root = np.linalg.cholesky(motion.covar(time_interval=step))
    for scan in range(25):
        ticks, detections = generator.integers(1, 11, (3, 8)), set()
        for tick in range(1, 11):
            pushes = root @ generator.normal(size=(2, 8))
            truths = motion.matrix(time_interval=step) @ truths + pushes
            detections |= {Detection([truths[0, j] + generator.normal(0, 0.1**0.5)],
                                     at(scan + tick / 10), None, {'sensor': 'abc'[sensor]})
                           for sensor, j in np.argwhere(ticks == tick)}
        tracks = run(tracker, [(at(scan + 1), detections)])
        tracks.sort(key=lambda track: track.mean[0, 0])
        errors += [(truth - np.ravel(track.mean))**2 / np.diag(track.covar)
                   for track, truth in zip(tracks, truths.T, strict=True)]
    assert np.mean(errors, axis=0) == pytest.approx([1, 1], abs=0.35)


def test_times_within_a_scan_leave_its_survival_and_held_acceleration_as_they_are():
    def after_a_scan(times):
        sensors = [pfl.SensorProfile(line(1e12, 2), 1e-9, 1, name) for name in 'abcd']
        tracker = pfl.MultisensorTracker(
            sensors, pfl.MixturePredictor(pfl.DiscreteConstantVelocity(2), prob_survival=0.9),
            prior_tracks=[Track([GaussianState([0, 0], 1e-9 * np.eye(2), T0)])])
        (track,) = run(tracker, [(at(1), {Detection([0], at(t), None, {'sensor': name})
                                          for name, t in zip('abcd', times)})])
        return track.existence_probability, track.covar[1, 1]

    assert after_a_scan([0.1, 0.3, 0.8, 0.9]) == pytest.approx((0.9, 4))
    assert after_a_scan([1, 1, 1, 1]) == pytest.approx((0.9, 4))


class FixedNoise(ConstantVelocity):
    def covar(self, **kwargs):
        return np.diag([0.0, 4])


class WholeTurns(ConstantTurn):
    def function(self, state, noise=False, **kwargs):
        return super().function(state, noise, time_interval=SECOND)


def test_noise_that_ignores_the_interval_is_added_once_a_scan():
    tracker = known([pfl.SensorProfile(line(1e12, 2), 1e-9, 1)], FixedNoise(0),
                    [GaussianState([0, 10], 1e-9 * np.eye(2), T0)])
    (track,) = run(tracker, [(at(1), {Detection([0], at(0.3))})])
    assert (track.mean[0, 0], track.covar[1, 1]) == pytest.approx((10, 4))


def test_a_model_with_whole_steps_takes_one_step_a_scan():
    motion = LinearGaussianTimeInvariantTransitionModel(np.array([[1.0, 1], [0, 1]]), np.eye(2))
    state = GaussianState([0, 10], np.eye(2), T0)
    tracker = known([pfl.SensorProfile(line(1, 2), 0.9, 1e-12)], motion, [state])
    (track,) = run(tracker, [(at(1), {Detection([11], at(0.5))})])
    assert_moments(track, KalmanUpdater(line(1, 2)).update(SingleHypothesis(
        ExtendedKalmanPredictor(motion).predict(state, at(1)), Detection([11], at(1)))))
    tracker = known([pfl.SensorProfile(line(1, 5), 0.9, 1e-12)], WholeTurns([0, 0], 0),
                    [GaussianState([0, 10, 0, 0, 0], 1e-9 * np.eye(5), T0)])
    assert run(tracker, [(at(1), {Detection([10], at(0.5))})])[0].mean[0, 0] == pytest.approx(10)


@pytest.mark.parametrize('preset', [
    None, pfl.Preset('bootstrap', 600_000, 'bootstrap', 20_000, 0)])
def test_fast_objects_are_born_and_followed_at_their_detections_own_times(preset):
    tracker = square_tracker([pfl.SensorProfile(LinearGaussian(4, (0, 2), np.eye(2)), 0.9, 1e-6)],
                             birth_velocity_std=10, acceleration_std=0.5, preset=preset)
    starts = [[20, 10, 40, 0], [80, 0, 10, 12]]
    scans = []
    for step in range(10):
        times = step - np.roll([0, 0.75, 0.25, 0.5], step)
        scans.append((at(step), {
            Detection(straight_paths([t], [start])[0].state_vector[::2], at(t))
            for start, t in zip(starts, times)}))
    tracks = run(tracker, scans)
    assert_follows(tracks, straight_paths([9], starts), 2.5 if preset else 0.5)


def test_an_override_of_predict_needs_no_keywords_for_own_times():
    class Plain(pfl.MixturePredictor):
        def predict(self, prior, timestamp=None):
            return super().predict(prior, timestamp)

    motion, state = ConstantVelocity(1.0), GaussianState([0, 10], np.eye(2), T0)
    tracker = known([pfl.SensorProfile(line(0.1, 2), 0.9, 1e-12)], motion, [state])
    tracker.predictor, detection = Plain(motion), Detection([4.5], at(0.4), line(0.1, 2))
    assert_moments(run(tracker, [(at(1), {detection})])[0],
                   kalman(motion, state, [detection], at(1)))


def test_outside_a_tracker_a_detection_may_be_older_than_the_track():
    motion, state = ConstantVelocity(0), GaussianState([0, 10], np.eye(2), at(1))
    detection, updater = Detection([-4.5], at(0.5), line(0.1, 2)), pfl.InvertibleFlowUpdater()
    hypotheses = pfl.MixtureHypothesiser(pfl.MixturePredictor(motion), updater, 1e-12).hypothesise(
        Track([state]), {detection}, at(2))
    assert_moments(updater.update(hypotheses), kalman(motion, state, [detection], at(2)))


def test_a_model_may_be_edited_between_the_parts_of_a_scan():
    model = CartesianToBearingRange(4, (0, 2), np.diag([1e-5, 0.04]))
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1e-6)])
    paths = straight_paths(range(5))
    for states in zip(*paths):
        for x, state in zip((-50.0, 0.0), states):
            model.translation_offset = StateVector([x, 0])
            tracker.update_tracker(
                state.timestamp, {Detection(model.function(state), state.timestamp, model)})
    assert_follows(tracker.tracks, paths, 0.2)


def test_two_trackers_are_fused_through_stock_feeders():
    paths = straight_paths(range(8))
    scans = []
    for states in zip(*paths):
        time = states[0].timestamp
        scans.append((time, {Detection(state.state_vector[::2], time, None, {'sensor': 'radar'})
                             for state in states}))
    feeders = [Tracks2GaussianDetectionFeeder(square_tracker(
        [pfl.SensorProfile(POSITION, 0.9, 1e-7, 'radar')], detector=scans)) for _ in range(2)]
    tracks = run(square_tracker([pfl.SensorProfile(None, 0.9, 1e-10, 'tracks')]),
                 MultiDataFeeder(feeders))
    assert_follows(tracks, paths, 0.2)
    assert [len(track.state.hypothesis) for track in tracks] == [2, 2]


def test_outside_a_tracker_each_detection_has_its_own_time_too():
    motion, state = ConstantVelocity(1.0), GaussianState([0, 10], np.eye(2), T0)
    detection, updater = Detection([4.5], at(0.4), line(0.1, 2)), pfl.InvertibleFlowUpdater()
    hypotheses = pfl.MixtureHypothesiser(pfl.MixturePredictor(motion), updater, 1e-12).hypothesise(
        Track([state]), {detection, MissedDetection(timestamp=at(1))}, at(1))
    assert [single.prediction.timestamp for single in hypotheses] == [at(1), at(0.4)]
    assert_moments(updater.update(hypotheses), kalman(motion, state, [detection], at(1)))


@pytest.mark.parametrize('count, batch', [(5, 1), (20, 1), (5, 12)])
def test_objects_that_are_reported_one_at_a_time(count, batch):
    """Each is reported once a second, in turn. The first leaves after eight seconds."""
    starts = [[10 + 4 * k, 1, 10 + 4 * k, -0.2] for k in range(count)]
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.95, 1e-6, report_interval=SECOND)])
    detections = []
    for turn in range(24 * count):
        seconds, index = turn / count, turn % count
        if index > 0 or seconds < 8:
            (path,) = straight_paths([seconds], [starts[index]])
            detections.append(Detection(path.state_vector[::2], at(seconds)))
    parts = [detections[k:k + batch] for k in range(0, len(detections), batch)]
    tracks = run(tracker, [(part[-1].timestamp, set(part)) for part in parts])
    assert len(tracks) == count
    assert_follows(tracker.tracks, straight_paths([24 - 1 / count], starts[1:]), 0.1)


def test_silence_counts_by_its_length_and_not_by_the_number_of_scans():
    for times in ([3], [0.1, 0.5, 2.9, 3]):
        tracker = known([pfl.SensorProfile(line(1), 0.8, 0.1, report_interval=2 * SECOND)],
                        RandomWalk(1), [pfl.BernoulliMixtureState([0], [[1]], None, T0, 0.5)])
        run(tracker, [(at(t), set()) for t in times])
        missed = np.exp(-0.8 * 3 / 2)
        assert tracker.potential_objects[0].existence_probability == pytest.approx(
            missed / (1 + missed))


def test_a_missed_detection_says_that_its_sensor_looked():
    def existence(detections):
        tracker = known([pfl.SensorProfile(line(1), 0.9, 0.1, name, reports_every_scan=False)
                         for name in 'ab'], RandomWalk(1),
                        [pfl.BernoulliMixtureState([0], [[1]], None, T0, 0.5)])
        tracker.update_tracker(at(1), detections)
        return tracker.potential_objects[0].existence_probability

    assert existence({MissedDetection(timestamp=at(1))}) == pytest.approx(0.5)
    assert existence({MissedDetection(metadata={'sensor': 'b'})}) == pytest.approx(1 / 11)


def test_a_detection_finds_its_sensor_by_pose_when_its_noise_is_its_own():
    def radar(x, scale):
        return CartesianToBearingRange(4, (0, 2), scale * np.diag([1e-5, 0.04]),
                                       translation_offset=StateVector([x, 0]))

    tracker = square_tracker([pfl.SensorProfile(radar(x, 1), 0.9, 1e-4) for x in (-50, 150)])
    (path,) = straight_paths(range(6), [[30, 1, 40, 0]])
    (track,) = run(tracker, [(state.timestamp, {
        Detection(radar(x, 1).function(state), state.timestamp, radar(x, 1.5 + step))
        for x in (-50, 150)}) for step, state in enumerate(path)])
    assert len(track.state.hypothesis) == 2


def test_a_scan_in_parts_keeps_its_tracks_whatever_the_order():
    """The later part holds clutter, and detections that come first in the sensor's order."""
    tracker = square_tracker([pfl.SensorProfile(
        POSITION, 0.9, lambda detection: 1e-3 if detection.state_vector[0, 0] < 15 else 1e-9)])
    (first,) = run(tracker, [(T0, {Detection([80, 80], T0)})])
    late = {Detection([x, 50], at(-0.1)) for x in (10, 30)}
    tracks = run(tracker, [(T0, late)])
    assert tracks[0] is first and [len(track) for track in tracks] == [1, 1]
    assert [track.mean[0, 0] for track in tracks] == pytest.approx([80, 30], abs=0.1)


@pytest.mark.parametrize('bad, words', [
    (State([1, 2]), 'cannot hold a State'), (None, 'cannot hold a NoneType'),
    (CompositeDetection([Detection([1], T0)]), 'cannot hold a CompositeDetection'),
    (Detection([1, 2], at(3).replace(tzinfo=datetime.timezone.utc)), 'all with a zone'),
    (Detection([1, 2], 3.0), 'has the time 3.0'), (Detection([1, np.inf], at(3)), 'not finite'),
    (Detection([1, 2], at(3), LinearGaussian(4, (0, 2), -np.eye(2))), 'positive definite')])
def test_a_bad_scan_says_why_and_changes_nothing(bad, words):
    scans = [(at(step), {Detection([30 + step, 40], at(step))}) for step in range(5)]
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.9, 1e-6)])
    expected = record(run(copy.deepcopy(tracker), scans))
    run(tracker, scans[:3])
    with pytest.raises((TypeError, ValueError), match=words):
        tracker.update_tracker(at(3), [*scans[3][1], bad])
    assert record(run(pickle.loads(pickle.dumps(tracker)), scans[3:])) == expected
