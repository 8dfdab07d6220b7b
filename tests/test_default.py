"""The tracker as `build_tracker` makes it, against quadrature, enumeration and frequencies."""
import itertools

import numpy as np
import pytest
from helpers import T0, at, measure, run, square_sensors, square_tracker, straight_paths
from scipy.special import expit, logit, logsumexp
from scipy.stats import multivariate_normal, norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.sensor.radar import RadarBearingRange
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario

POSITION = LinearGaussian(4, (0, 2), np.eye(2))


def log_likelihoods(sensors, detections, points):
    """Of one object at each point (d, N), against there being only clutter."""
    total = 0
    for sensor in sensors:
        first, second = (np.linalg.norm(points.T - end, axis=1) for end in sensor.receivers)
        delays = np.array([one.state_vector.item() for one in detections
                           if one.metadata['sensor'] == sensor.name]).reshape(-1, 1)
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


def first_scan_errors(**initiator):
    """For births in the paper's scenario: the error of the log odds, mean and spread."""
    scenario, errors = Scenario(num_objects=1, num_scans=1), []
    tracker = scenario.tracker()
    for name, value in initiator.items():
        setattr(tracker.initiator, name, value)
    for seed in range(12):
        ((time, detections),) = simulation = scenario.simulate(seed)
        tracker = scenario.tracker(initiator=tracker.initiator)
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


def test_without_the_review_its_odds_are_too_low():
    assert np.median(first_scan_errors(review_kernels=0)[0]) < -0.7


def test_existence_is_calibrated_over_many_births():
    """Each scene is one scan of the tracker's own model, given that it has at most one birth."""
    generator, sensors, rate = np.random.default_rng(1), square_sensors(0.6, 6), 1.0
    tracker, claims = square_tracker(sensors, birth_rate=rate), []
    for _ in range(200):
        place = generator.uniform(0, 100, 2)
        born = [GroundTruthState([place[0], 0, place[1], 0], T0)] * (generator.random() < 0.5)
        tracker = square_tracker(sensors, initiator=tracker.initiator)
        tracker.update_tracker(
            T0, {one for own in sensors for one in own.measure(born, timestamp=T0)})
        # Given at most one birth, the odds of the new objects add up.
        odds = sum(np.exp(logit(one.existence_probability)) for one in tracker.potential_objects)
        claims.append((expit(np.log(odds + np.prod([0.4] * 6))), len(born)))
    claimed, real = np.transpose(claims)
    for low, high in ((0, 0.3), (0.3, 0.7), (0.7, 1)):
        own = (claimed >= low) & (claimed <= high)
        assert own.sum() >= 10
        assert abs((real - claimed)[own].sum()) < 3 * (claimed * (1 - claimed))[own].sum()**0.5


def enumeration_errors(seed):
    """For each of three close objects: the error of its existence, and of its mean."""
    generator, clutter, exists = np.random.default_rng(seed), 0.01, np.array([0.99, 0.9, 0.6])
    means = generator.normal(50, 1.5, (3, 2))
    values = np.vstack((means + generator.normal(0, 1.4, (3, 2)), generator.normal(50, 3, (1, 2))))
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.9, clutter)], prior_tracks=[
        Track([pfl.BernoulliMixtureState([x, 0, y, 0], np.eye(4), timestamp=T0,
                                         existence_probability=chance)], id=f'P{number}')
        for number, ((x, y), chance) in enumerate(zip(means, exists))])
    tracker.update_tracker(T0, {Detection(z, T0, POSITION) for z in values})

    other = clutter + 0.9 * 0.05 / 100**2
    terms = np.column_stack((1 - exists, 0.1 * exists, [
        0.9 * chance * multivariate_normal.pdf(values, mean, 2) / other
        for mean, chance in zip(means, exists)]))  # absent, missed, and each detection
    shares = np.zeros(terms.shape)
    for choice in itertools.product(range(6), repeat=3):
        taken = [one for one in choice if one > 1]
        if len(set(taken)) == len(taken):
            shares[range(3), choice] += terms[range(3), choice].prod()
    shares /= shares.sum(axis=1, keepdims=True)
    found = {track.id: track for track in tracker.potential_objects}
    for number, (mean, own) in enumerate(zip(means, shares)):
        expected = mean + own[2:] @ (values - mean) / 2 / own[1:].sum()
        track = found[f'P{number}']
        yield (abs(track.existence_probability - 1 + own[0]),
               np.abs(np.ravel(track.mean)[::2] - expected).max())


def test_three_close_objects_agree_with_enumeration():
    errors = np.array([one for seed in range(40) for one in enumeration_errors(seed)])
    assert (np.quantile(errors, 0.9, axis=0) < [0.001, 0.003]).all()
    assert (errors.max(axis=0) < [0.01, 0.02]).all()


def new_odds(tracker, time, detection):
    tracker.update_tracker(time, {detection})
    (new,) = tracker.potential_objects
    return np.exp(logit(new.existence_probability))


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
        (found,) = radars[0].measure({GroundTruthState([33, 0, 55, 0], at(10))}, noise=False)
        found.metadata['sensor'] = 'A'
        return new_odds(tracker, at(10), found)

    unseen, seen = (sum(share**age for age in range(11)) for share in (0.9, 0.09))
    assert odds(False) / odds(True) == pytest.approx(unseen / seen, rel=0.01)
