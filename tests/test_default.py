"""The tracker as `build_tracker` makes it, against quadrature, enumeration and frequencies."""
import itertools

import numpy as np
import pytest
from helpers import T0, at, measure, run, square_sensors, square_tracker, straight_paths
from scipy.special import expit, logit, logsumexp
from scipy.stats import multivariate_normal, norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.sensor.radar import RadarBearingRange
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario

POSITION = LinearGaussian(4, (0, 2), np.eye(2))


def odds_of(track):
    return np.exp(logit(track.existence_probability))


def log_likelihoods(sensors, detections, points):
    """Of one object at each point (d, N), against there being only clutter."""
    total = 0
    for sensor in sensors:
        first, second = (np.linalg.norm(points.T - end, axis=1) for end in sensor.receivers)
        delays = np.array([detection.state_vector.item() for detection in detections
                           if detection.metadata['sensor'] == sensor.name]).reshape(-1, 1)
        density = norm.pdf(delays, (first - second) / 1500, sensor.noise_covar.item()**0.5)
        total += np.log(1 - sensor.prob_detect + sensor.prob_detect * density.sum(axis=0)
                        / sensor.clutter_spatial_density)
    return total


def integrate(sensors, detections, state, intensity, reach=7, steps=29):
    """Log odds, mean and covariance of a birth, on a grid that a state only serves to place."""
    size = state.ndim // 2
    root = np.linalg.cholesky(np.asarray(state.covar)[::2, ::2])
    axis = np.linspace(-reach, reach, steps)
    grid = np.reshape(np.meshgrid(*[axis] * size), (size, -1))
    points = np.asarray(state.mean)[::2] + root @ grid
    logs = log_likelihoods(sensors, detections, points)
    weights = np.exp(logs - logsumexp(logs))
    cell = np.linalg.det(root) * (axis[1] - axis[0])**size
    return (logsumexp(logs) + np.log(intensity * cell), points @ weights,
            np.cov(points, aweights=weights, bias=True))


def first_scan_errors(**settings):
    """For births in the paper's scenario: the errors of their log odds, means and spreads."""
    scenario = Scenario(num_objects=1, num_scans=1)
    initiator = scenario.tracker().initiator  # shared, so that its tiles are made once
    for name, value in settings.items():
        setattr(initiator, name, value)
    errors = []
    for seed in range(12):
        simulation = scenario.simulate(seed)
        ((time, detections),) = simulation
        tracker = scenario.tracker(initiator=initiator)
        for track in tracker.update_tracker(time, detections)[1]:
            truth = simulation.truths[0].state_vector
            place = GaussianState(truth, np.diag([4, 1, 1, 1, 1, 1]))
            log_odds, mean, covar = integrate(scenario.sensors(), detections, place, 0.05 / 4e9)
            if np.trace(covar) < 9 and log_odds > 8:  # one clear mode, well within the grid
                gap = np.ravel(track.mean)[::2] - mean
                errors.append((tracker._scan.outcome.posterior.log_odds.max() - log_odds,
                               (gap @ np.linalg.solve(covar, gap))**0.5,
                               np.trace(track.covar[::2, ::2]) / np.trace(covar) - 1))
    assert len(errors) >= 8
    return np.transpose(errors)


def test_a_birth_in_three_dimensions_agrees_with_quadrature():
    log_odds, means, spreads = np.abs(first_scan_errors())
    assert log_odds.max() < 0.3 and means.max() < 0.2 and np.median(spreads) < 0.05


@pytest.mark.parametrize('seed', range(3))
def test_several_births_in_one_scan_each_agree_with_quadrature(seed):
    places = np.random.default_rng(seed).permutation(
        [[20, 25], [75, 30], [30, 80], [65, 70], [45, 45]])
    paths = straight_paths([0], [[x, 0, y, 0] for x, y in places])
    sensors = square_sensors(prob_detect=0.99)
    ((time, detections),) = measure(sensors, paths)
    tracker = square_tracker(sensors, birth_rate=0.1)
    tracker.ghost_resolver = None
    tracker.update_tracker(time, detections)
    posterior = tracker._scan.outcome.posterior
    means = posterior.moments()[0][:, ::2]
    for path in paths:
        log_odds, mean, _ = integrate(
            sensors, detections, GaussianState(path.state_vector, 0.04 * np.eye(4)), 0.1 / 100**2)
        nearest = np.linalg.norm(means - mean, axis=1).argmin()
        assert means[nearest] == pytest.approx(mean, abs=0.05)
        assert posterior.log_odds[nearest] == pytest.approx(log_odds, abs=0.3)


def test_without_the_review_a_birth_is_in_the_right_place_and_claims_no_more_than_it_should():
    log_odds, means, _ = first_scan_errors(review_kernels=0)
    assert np.median(log_odds) < 0.3 and np.median(means) < 1


def test_existence_is_calibrated_over_many_births():
    """Each scene is one scan of the tracker's own model, given that it has at most one birth."""
    generator = np.random.default_rng(1)
    sensors = square_sensors(prob_detect=0.6, clutter_rate=6)
    initiator = square_tracker(sensors, birth_rate=1.0).initiator
    odds_of_an_unseen_birth = 0.4**len(sensors)
    outcomes = []
    for _ in range(200):
        x, y = generator.uniform(0, 100, 2)
        born = [GroundTruthState([x, 0, y, 0], T0)] if generator.random() < 0.5 else []
        tracker = square_tracker(sensors, initiator=initiator)
        tracker.update_tracker(T0, {detection for sensor in sensors
                                    for detection in sensor.measure(born, timestamp=T0)})
        # Given at most one birth, the odds of the new objects add up.
        odds = sum(odds_of(track) for track in tracker.potential_objects)
        outcomes.append((expit(np.log(odds + odds_of_an_unseen_birth)), len(born)))
    claimed, real = np.transpose(outcomes)
    for low, high in ((0, 0.3), (0.3, 0.7), (0.7, 1)):
        in_bin = (claimed >= low) & (claimed <= high)
        assert in_bin.sum() >= 10
        std = (claimed * (1 - claimed))[in_bin].sum()**0.5
        assert abs((real - claimed)[in_bin].sum()) < 3 * std


def enumeration_errors(seed):
    """For each of three close objects: the error of its existence, and of its mean."""
    generator = np.random.default_rng(seed)
    clutter = 0.01
    existences = np.array([0.99, 0.9, 0.6])
    means = generator.normal(50, 1.5, (3, 2))
    values = np.vstack((means + generator.normal(0, 1.4, (3, 2)), generator.normal(50, 3, (1, 2))))
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.9, clutter)], prior_tracks=[
        Track([pfl.BernoulliMixtureState([x, 0, y, 0], np.eye(4), timestamp=T0,
                                         existence_probability=existence)], id=f'P{number}')
        for number, ((x, y), existence) in enumerate(zip(means, existences))])
    tracker.update_tracker(T0, {Detection(z, T0, POSITION) for z in values})

    # Each object has six options: it is absent, is missed, or made one of the four detections.
    clutter_and_births = clutter + 0.9 * 0.05 / 100**2
    weights = np.column_stack((1 - existences, 0.1 * existences, [
        0.9 * existence * multivariate_normal.pdf(values, mean, 2) / clutter_and_births
        for mean, existence in zip(means, existences)]))
    marginals = np.zeros(weights.shape)
    for options in itertools.product(range(6), repeat=3):
        detections = [option for option in options if option >= 2]
        if len(set(detections)) == len(detections):
            marginals[range(3), options] += weights[range(3), options].prod()
    marginals /= marginals.sum(axis=1, keepdims=True)

    tracks = {track.id: track for track in tracker.potential_objects}
    for number, (mean, probabilities) in enumerate(zip(means, marginals)):
        existence = probabilities[1:].sum()
        kalman_gain = 0.5
        expected = mean + kalman_gain * probabilities[2:] @ (values - mean) / existence
        track = tracks[f'P{number}']
        yield (abs(track.existence_probability - existence),
               np.abs(np.ravel(track.mean)[::2] - expected).max())


def test_three_close_objects_agree_with_enumeration():
    errors = np.array([error for seed in range(40) for error in enumeration_errors(seed)])
    assert (np.quantile(errors, 0.9, axis=0) < [0.001, 0.003]).all()
    assert (errors.max(axis=0) < [0.01, 0.02]).all()


@pytest.mark.parametrize('gap, merge_twins, multiples', [
    (0.2, True, [2]), (20, True, [1, 1]), (0.2, False, [1, 1])])
def test_two_new_objects_in_one_place_are_joined_and_their_odds_add(gap, merge_twins, multiples):
    clutter = 2e-5
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.9, clutter)])
    tracker.initiator.merge_twins = merge_twins
    tracker.update_tracker(T0, {Detection([x, 50], T0, POSITION) for x in (40, 40 + gap)})
    odds_of_one = 0.05 * 0.9 / 100**2 / clutter
    assert [odds_of(track) / odds_of_one for track in tracker.potential_objects] == (
        pytest.approx(multiples, rel=0.02))
    mean_x = np.mean([track.mean[0, 0] for track in tracker.potential_objects])
    assert mean_x == pytest.approx(40 + gap / 2, abs=0.03)


class Square(NonLinearGaussianMeasurement):
    ndim_meas = 1

    def function(self, state, **kwargs):
        return state.state_vector**2


def test_a_kernel_is_split_to_follow_both_roots_of_a_square():
    model = Square(1, (0,), np.array([[0.2**2]]))
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(model, 1.0, 1e-3)], pfl.MixturePredictor(RandomWalk(1)),
        prior_tracks=[Track([GaussianState([0.5], [[2.0**2]], T0)])])
    _, (track,) = tracker.update_tracker(T0, {Detection([4.0], T0, model)})
    x = np.linspace(-4, 4, 8001)
    density = norm.pdf(x, 0.5, 2) * norm.pdf(4, x**2, 0.2)
    means, weights = np.ravel(track.state.means), np.ravel(track.state.weights)
    for root in (-2, 2):
        exact = density[abs(x - root) < 0.5].sum() / density.sum()
        assert weights[abs(means - root) < 0.5].sum() == pytest.approx(exact, abs=0.05)


def new_odds(tracker, time, detection):
    tracker.update_tracker(time, {detection})
    (new,) = tracker.potential_objects
    return odds_of(new)


@pytest.mark.parametrize('silences', [0, 1, 12])
def test_births_count_the_objects_that_earlier_scans_missed(silences):
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.3, 1e-4)], prob_survival=0.9)
    run(tracker, [(at(scan), set()) for scan in range(silences)])
    unseen = 0.05 * sum((0.9 * 0.7)**age for age in range(silences + 1))
    assert new_odds(tracker, at(silences), Detection([50, 50], at(silences), POSITION)) == (
        pytest.approx(unseen * 0.3 / 100**2 / 1e-4, rel=0.02))


def test_objects_gather_only_where_no_sensor_looks():
    def odds(looks_first):
        radars = [RadarBearingRange(position_mapping=(0, 2), noise_covar=np.diag([1e-4, 0.25]),
                                    position=[x, 50], ndim_state=4, max_range=24)
                  for x in (25, 75)]
        tracker = square_tracker([
            pfl.SensorProfile(radar, 0.9, 0.1, name, reports_every_scan=looks)
            for radar, name, looks in zip(radars, 'AB', (looks_first, True))], prob_survival=0.9)
        run(tracker, [(at(scan), set()) for scan in range(10)])
        (detection,) = radars[0].measure({GroundTruthState([33, 0, 55, 0], at(10))}, noise=False)
        detection.metadata['sensor'] = 'A'
        return new_odds(tracker, at(10), detection)

    unseen = sum(0.9**age for age in range(11))
    seen = sum((0.9 * 0.1)**age for age in range(11))
    assert odds(False) / odds(True) == pytest.approx(unseen / seen, rel=0.01)
