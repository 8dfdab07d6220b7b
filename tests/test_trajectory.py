"""A trajectory's score and smoother, against enumeration, quadrature and the Kalman smoother."""
import itertools
import math

import numpy as np
import pytest
from helpers import T0, at, square_tracker, window_of
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition.linear import ConstantVelocity, RandomWalk
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianStateUpdate
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.core.beam import Pruning
from stonesoup_pfl.trajectory import seeds, sweeps, uncertainty
from stonesoup_pfl.trajectory.global_hypothesis import total_score
from stonesoup_pfl.trajectory.hypothesis import Hypothesis
from stonesoup_pfl.trajectory.joins import join_all
from stonesoup_pfl.trajectory.regroup import regroup
from stonesoup_pfl.trajectory.score import fit, fit_without_outliers

LINE = LinearGaussian(1, (0,), [[1.0]])
BIRTH_VARIANCE = 25.0
DIFFUSION = 0.3
CLUTTER = 0.02
BIRTHS = 0.1
SURVIVAL = 0.9


def walker(sensors, motion=None, initial_objects=0.0, **properties):
    """A tracker of random walks along a line."""
    return pfl.MultisensorTracker(
        sensors, pfl.MixturePredictor(motion or RandomWalk(DIFFUSION), prob_survival=SURVIVAL),
        pfl.PotentialObjectInitiator(GaussianState([0], [[BIRTH_VARIANCE]]), BIRTHS,
                                     initial_objects=initial_objects), **properties)


def hypothesis(window, detections, noises=None, origin=-1):
    detections = np.array(detections, np.int64)
    noises = np.zeros(len(detections), np.int64) if noises is None else np.array(noises)
    return Hypothesis(detections, noises, np.zeros((len(detections), window.size)), origin)


def log_density(values, times, variances=1.0):
    """Of a random walk that has the birth density at its first detection."""
    times = np.array(times, dtype=float)
    covar = BIRTH_VARIANCE + DIFFUSION * (np.minimum.outer(times, times) - times.min())
    return multivariate_normal.logpdf(values, cov=covar + np.eye(len(times)) * variances)


def lives(first, last, count, initial_objects=0.0):
    """Each span of scans that holds those two, with the log weight of its birth and survival."""
    for born, end in itertools.product(range(first + 1), range(last, count)):
        births = BIRTHS + initial_objects if born == 0 else BIRTHS
        prob_end = 1 - SURVIVAL if end < count - 1 else 1
        yield range(born, end + 1), math.log(births * SURVIVAL**(end - born) * prob_end)


def log_pattern(seen, count, prob_detect, initial_objects=0.0):
    """The log weight of an object that is detected in just the scans `seen`, by enumeration."""
    return logsumexp([
        log_weight + len(seen) * math.log(prob_detect)
        + (len(life) - len(seen)) * math.log(1 - prob_detect)
        for life, log_weight in lives(min(seen), max(seen), count, initial_objects)])


@pytest.mark.parametrize('seed', range(4))
def test_the_score_is_the_sum_over_all_births_and_ends(seed):
    generator = np.random.default_rng(seed)
    seen = np.sort(generator.choice(8, 3, replace=False))
    values = generator.normal(2, 1, 3)
    times = seen - generator.uniform(0, 0.9, 3).round(3)
    scans = [(at(scan), set()) for scan in range(8)]
    for scan, value, time in zip(seen.tolist(), values, times):
        scans[scan] = (at(scan), {Detection([value], at(time))})
    window = window_of(walker([pfl.SensorProfile(LINE, 0.6, CLUTTER)], initial_objects=2), scans)
    trajectory = fit(window, hypothesis(window, range(3)))
    assert trajectory.score == pytest.approx(
        log_pattern(seen, 8, 0.6, 2) + log_density(values, times) - 3 * math.log(CLUTTER))
    weights = {life: math.exp(log_weight) * 0.4**len(life)
               for life, log_weight in lives(seen[0], seen[-1], 8, 2)}
    assert trajectory.prob_alive == pytest.approx([
        sum(weight for life, weight in weights.items() if scan in life) / sum(weights.values())
        for scan in range(8)])


def test_a_detection_in_the_tail_has_the_wide_noise_and_its_prior():
    values = [1.0, 9.0, 1.5]
    sensor = pfl.SensorProfile(LINE, 0.6, 1e-3, tail_prob=0.1, tail_scale=6)
    scans = [(at(scan), {Detection([value])}) for scan, value in enumerate(values)]
    window = window_of(walker([sensor]), scans)
    scores = {noises: log_pattern(range(3), 3, 0.6) - 3 * math.log(1e-3)
              + log_density(values, range(3), np.where(noises, 36, 1))
              + np.log(np.where(noises, 0.1, 0.9)).sum()
              for noises in itertools.product((0, 1), repeat=3)}
    for noises, score in scores.items():
        assert fit(window, hypothesis(window, range(3), noises)).score == pytest.approx(score)
    (best,) = sweeps.ascend(window, [fit(window, hypothesis(window, [0, 2]))])
    assert best.score == pytest.approx(max(scores.values())) == scores[0, 1, 0]


@pytest.mark.parametrize('refits_all', [False, True])
def test_a_search_from_a_seed_finds_and_scores_every_likely_hypothesis(refits_all, monkeypatch):
    if refits_all:  # which linear models otherwise never need
        monkeypatch.setattr(seeds, 'MAX_ERROR_VARIANCE', -1.0)
    values = np.array([[-1.0, 2.0], [0.5, 4.0], [-7.0, 1.0], [0.0, 3.0]])  # by report
    sensors = [pfl.SensorProfile(LINE, 0.6, CLUTTER, name, tail_prob=0.1, tail_scale=3)
               for name in 'ab']
    scans = [(at(scan), {Detection([value], metadata={'sensor': name})
                         for name, row in zip('ab', values[2 * scan:]) for value in row})
             for scan in range(2)]
    window = window_of(walker(sensors), scans)
    options = [(-1, 0), *itertools.product(range(2), range(2))]  # a detection, and its noise
    scores = {}
    for first, third, fourth in itertools.product(options, repeat=3):
        choices, noises = np.transpose([first, (1, 0), third, fourth])
        reports = np.flatnonzero(choices >= 0)
        is_wide = noises[reports] == 1
        detections = np.where(choices >= 0, choices + [0, 2, 4, 6], -1)
        scores[tuple(detections), tuple(noises)] = (
            math.log(SURVIVAL * 0.4**(4 - len(reports)) * (0.6 / CLUTTER)**len(reports))
            + log_density(values[reports, choices[reports]], reports // 2, np.where(is_wide, 9, 1))
            + np.log(np.where(is_wide, 0.1, 0.9)).sum())

    tiles = window.births.tiles_for(window.parts[0].part, window.parts[0].model)
    pruning = Pruning(200, drops_repeats=False)
    search = seeds.SeedSearch(window, window.stages, np.ones(8, bool), pruning)
    result = search.run(tiles, seeds.Seeds(np.array([[3]]), pools=np.array([0])))
    searched = {(tuple(detections), tuple(noises)): score for detections, noises, score
                in zip(result.detections, result.noises, result.beam.scores)}
    assert len(searched) == len(result.beam.scores) > 50
    assert searched == pytest.approx({key: scores[key] for key in searched})
    min_likely = max(scores.values()) - 7  # about a thousandth of the best one's weight
    assert {key for key in scores if scores[key] > min_likely} <= set(searched)


def test_silences_are_summed_over_the_chain_of_audibility():
    seen, values = [0, 1, 5], [1.0, 1.2, 0.5]
    on, off = 0.2, 0.1
    scans = [(at(scan), {Detection([values[seen.index(scan)]])} if scan in seen else set())
             for scan in range(8)]
    tracker = walker([pfl.SensorProfile(LINE, 0.9, CLUTTER)],
                     detectability=pfl.MarkovDetectability(on, off))
    switches = np.array([[1 - on, on], [off, 1 - off]])
    long_run = np.array([off, on]) / (on + off)
    total = 0.0
    for life, log_weight in lives(0, 5, 8):
        for audible in itertools.product((0, 1), repeat=len(life)):
            weight = math.exp(log_weight) * long_run[audible[0]]
            weight *= np.prod(switches[audible[:-1], audible[1:]])
            total += weight * np.prod([0.9 * state if scan in seen else 1 - 0.9 * state
                                       for scan, state in zip(life, audible)])
    window = window_of(tracker, scans)
    assert fit(window, hypothesis(window, range(3))).score == pytest.approx(
        math.log(total) + log_density(values, seen) - 3 * math.log(CLUTTER))


def test_a_sensor_of_events_counts_its_rate_and_the_time():
    values, times = [1.0, 1.4, 0.8], [0.0, 1.25, 1.75]
    sensor = pfl.SensorProfile(LINE, 0.8, CLUTTER, report_interval=at(0.5) - T0)
    scans = [(at(scan), {Detection([value], at(time)) for value, time in zip(values, times)
                         if math.ceil(time) == scan}) for scan in range(3)]
    window = window_of(walker([sensor]), scans)
    assert fit(window, hypothesis(window, range(3))).score == pytest.approx(
        math.log(BIRTHS * SURVIVAL**2) + 3 * math.log(0.8 / CLUTTER) - 0.8 * 2 / 0.5
        + log_density(values, times))


def test_a_miss_counts_only_where_the_object_could_be_seen():
    scans = [(at(scan), {Detection([5.0], metadata={'sensor': 'a'})}) for scan in range(3)]
    scores = []
    for reach in (0, 10):
        short = pfl.SensorProfile(
            LINE, lambda state, reach=reach: np.where(state.state_vector[0] < reach, 0.7, 0.0),
            CLUTTER, 'b')
        window = window_of(walker([pfl.SensorProfile(LINE, 0.9, CLUTTER, 'a'), short]), scans)
        scores.append(fit(window, hypothesis(window, range(3))).score)
    assert scores[0] == pytest.approx(
        log_pattern(range(3), 3, 0.9) + log_density([5] * 3, range(3)) - 3 * math.log(CLUTTER))
    assert scores[1] - scores[0] == pytest.approx(3 * math.log(0.3))


def test_the_modes_of_motion_are_summed_out():
    values = [0.0, 0.2, -0.1, 9.0, 9.3, 8.9]
    matrix = np.array([[0.9, 0.1], [0.6, 0.4]])
    motion = pfl.SwitchingTransitionModel([RandomWalk(0.01), RandomWalk(30)], matrix)
    window = window_of(walker([pfl.SensorProfile(LINE, 0.9, CLUTTER)], motion),
                       [(at(scan), {Detection([value])}) for scan, value in enumerate(values)])
    scores = {}
    for modes in itertools.product((0, 1), repeat=6):
        walked = np.append(0, np.where(modes[1:], 30, 0.01).cumsum())
        scores[modes] = (
            np.log(motion.long_run[modes[0]] * matrix[modes[:-1], modes[1:]].prod())
            + multivariate_normal.logpdf(
                values, cov=BIRTH_VARIANCE + np.minimum.outer(walked, walked) + np.eye(6)))
    trajectory = fit(window, hypothesis(window, range(6)))
    total = logsumexp(list(scores.values()))
    chances = sum(np.array(modes) * np.exp(score - total) for modes, score in scores.items())
    assert trajectory.mode_probs[:, 1] == pytest.approx(chances, abs=0.02)
    assert trajectory.score == pytest.approx(
        total + log_pattern(range(6), 6, 0.9) - 6 * math.log(CLUTTER), abs=0.02)
    assert total - max(scores.values()) > 0.3  # so the likeliest sequence alone would fail


def test_a_prior_track_scores_against_its_own_silence():
    prior = Track([pfl.BernoulliMixtureState([1], [[2]], None, T0, 0.7)])
    window = window_of(walker([pfl.SensorProfile(LINE, 0.6, CLUTTER)], prior_tracks=[prior]),
                       [(at(1), set()), (at(2), {Detection([2.0])})])
    there = 0.7 * SURVIVAL
    silent = 1 - there + there * 0.4 * (1 - SURVIVAL + SURVIVAL * 0.4)
    heard = there * 0.4 * SURVIVAL * 0.6 * norm.pdf(2, 1, (3 + 2 * DIFFUSION)**0.5) / CLUTTER
    assert fit(window, hypothesis(window, [0], origin=0)).score == pytest.approx(
        math.log(heard / silent))


def test_bearings_of_a_still_object_against_quadrature():
    places, truth = [(0, 0), (100, 0), (50, -30)], np.array([60.0, 70])
    models = [Cartesian2DToBearing(2, (0, 1), np.array([[1e-4]]),
                                   translation_offset=StateVector(place)) for place in places]
    values = [math.atan2(truth[1] - y, truth[0] - x) + error
              for (x, y), error in zip(places, (0.01, -0.005, 0.008))]
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(model, 0.9, 0.5) for model in models],
        pfl.MixturePredictor(pfl.DiscreteConstantVelocity(0, num_axes=1)),
        pfl.PotentialObjectInitiator(pfl.UniformBirthDensity([[0, 200]] * 2, (0, 1)), BIRTHS))
    window = window_of(
        tracker, [(T0, {Detection([value], T0, model) for value, model in zip(values, models)})])
    x, y = np.meshgrid(*[np.arange(-15, 15, 0.05)] * 2) + truth[:, None, None]
    weights = np.prod([norm.pdf(value, np.arctan2(y - b, x - a), 0.01)
                       for value, (a, b) in zip(values, places)], axis=0)
    start = hypothesis(window, range(3))._replace(states=np.tile([40.0, 100], (3, 1)))
    trajectory = fit(window, start)
    assert trajectory.score == pytest.approx(
        math.log(BIRTHS * (0.9 / 0.5)**3 * weights.sum() * 0.05**2 / 200**2), abs=0.02)
    assert trajectory.means[0] == pytest.approx(
        [np.average(x, weights=weights), np.average(y, weights=weights)], abs=0.05)


@pytest.mark.parametrize('count', [12, 260])
def test_a_lone_object_gets_the_kalman_smoothers_states(count):
    """With detections at their own times, far from zero, and over several windows."""
    generator, motion = np.random.default_rng(0), ConstantVelocity(0.01)
    model = LinearGaussian(2, (0,), [[0.25]])
    state = GaussianState([5e6, 0], np.diag([1e4, 4]), at(-0.5))
    tracker = pfl.build_tracker([pfl.SensorProfile(model, 0.99, 1e-12)], transition_model=motion,
                                birth_density=state, prob_survival=0.999)
    scans, filtered = [], Track()
    for scan in range(count):
        time = at(scan - generator.uniform(0.1, 0.9) if scan else -0.5)
        detection = Detection([5e6 + scan + generator.normal(0, 0.3)], time, model)
        scans.append((at(scan), {detection}))
        prediction = KalmanPredictor(motion).predict(state, time)
        filtered.append(KalmanUpdater().update(SingleHypothesis(prediction, detection)))
        state = KalmanPredictor(motion).predict(filtered.state, at(scan))
        # The stock smoother carries nothing back through a bare prediction.
        filtered.append(GaussianStateUpdate(state.mean, state.covar, SingleHypothesis(state, None),
                                            timestamp=at(scan)))
    (track,) = pfl.track_offline(tracker, scans)
    assert len(track) == count
    for state, expected in zip(track, KalmanSmoother(motion).smooth(filtered).states[1::2]):
        assert state.timestamp == expected.timestamp
        assert np.ravel(state.mean) == pytest.approx(np.ravel(expected.mean), abs=1e-5)
        assert np.ravel(state.covar) == pytest.approx(np.ravel(expected.covar), abs=1e-6)


def partitions(items):
    if not items:
        yield []
        return
    first, *rest = items
    for blocks in partitions(rest):
        yield [[first], *blocks]
        for place, block in enumerate(blocks):
            yield [*blocks[:place], [first, *block], *blocks[place + 1:]]


def close_pair(seed):
    """Two objects in four scans, and the score of each set of their detections."""
    values = np.sort(np.random.default_rng(seed).normal([-1, 1], 1, (4, 2))).ravel()
    scans = [(at(scan), {Detection([z]) for z in values[2 * scan:2 * scan + 2]})
             for scan in range(4)]
    window = window_of(walker([pfl.SensorProfile(LINE, 0.9, 0.002)], initial_objects=1), scans)
    scores = {}
    for picks in itertools.product((None, 0, 1), repeat=4):
        seen = [scan for scan, pick in enumerate(picks) if pick is not None]
        block = tuple(2 * scan + picks[scan] for scan in seen)
        if seen:
            scores[block] = (log_pattern(seen, 4, 0.9, 1) + log_density(values[list(block)], seen)
                             - len(seen) * math.log(0.002))
    return window, scores


@pytest.mark.parametrize('seed', range(5))
def test_sweeps_climb_from_fragments_to_the_best_global_hypothesis(seed):
    window, scores = close_pair(seed)
    best = max(sum(max(scores.get(tuple(block), -np.inf), 0) for block in blocks)
               for blocks in partitions(list(range(8))))
    start = [fit(window, hypothesis(window, block)) for block in ([0, 3], [1, 2], [4, 7], [5])]
    assert total_score(sweeps.ascend(window, start)) == pytest.approx(best)


def test_samples_follow_the_posterior_of_the_associations():
    window, scores = close_pair(0)
    weights = {}  # by the detections of the object that made detection 0
    for block in itertools.product([0], [2, 3], [4, 5], [6, 7]):
        others = tuple(detection for detection in range(8) if detection not in block)
        weights[block] = math.exp(scores[block] + scores[others])
    start = [fit(window, hypothesis(window, range(first, 8, 2))) for first in (0, 1)]
    samples = uncertainty.sample(window, start, 600, np.random.default_rng(0))
    drawn = [set(trajectory.detections) for sample in samples for trajectory in sample
             if 0 in trajectory.detections]
    for detection in (2, 4, 6):
        exact = sum(weight for block, weight in weights.items() if detection in block)
        assert np.mean([detection in block for block in drawn]) == pytest.approx(
            exact / sum(weights.values()), abs=0.1)


@pytest.mark.parametrize('jump, count', [(5, 1), (25, 2)])
def test_fragments_are_joined_across_a_manoeuvre_if_that_scores_more(jump, count):
    motion = pfl.SwitchingTransitionModel([RandomWalk(1e-4), RandomWalk(9)],
                                          [[0.95, 0.05], [0.9, 0.1]])
    scans = [(at(scan), {Detection([-jump / 2 if scan < 10 else jump / 2])}) for scan in range(20)]
    window = window_of(walker([pfl.SensorProfile(LINE, 0.9, CLUTTER)], motion), scans)
    halves = [fit(window, hypothesis(window, range(first, first + 10))) for first in (0, 10)]
    assert len(join_all(window, halves)) == count


def test_samples_follow_the_posterior_of_a_detections_tail():
    values = [0.0, 0.0, 3.0, 0.0, 0.0]
    sensor = pfl.SensorProfile(LINE, 0.99, 1e-6, tail_prob=0.1, tail_scale=5)
    window = window_of(walker([sensor]), [(at(scan), {Detection([value])})
                                          for scan, value in enumerate(values)])
    weights = {noises: math.exp(fit(window, hypothesis(window, range(5), noises)).score)
               for noises in itertools.product((0, 1), repeat=5)}
    exact = sum(weight for noises, weight in weights.items() if noises[2]) / sum(weights.values())
    samples = uncertainty.sample(
        window, [fit(window, hypothesis(window, range(5)))], 400, np.random.default_rng(0))
    drawn = [sample[0].hypothesis.noises[2] for sample in samples if len(sample) == 1]
    assert 0.2 < exact < 0.8 and np.mean(drawn) == pytest.approx(exact, abs=0.08)


@pytest.mark.parametrize('first_wrong_scan', [0, 12])
def test_two_objects_that_were_confused_on_some_sensors_are_regrouped(first_wrong_scan):
    """Two sensors measure x, in which the objects cross, and two measure y, in which they do not.

    Ghosts that begin at the crossing have to turn there. The others have births a scan apart.
    """
    models = [LinearGaussian(4, (axis,), [[0.25]]) for axis in (0, 2, 0, 2)]
    scans = []
    for scan in range(24):
        # The second object's values end in .01, which tells whose each detection is.
        places = [(38 + scan, 20), (62.01 - scan, 80.01)] if scan > 0 else [(38, 20)]
        scans.append((at(scan), {
            Detection([place[sensor % 2]], at(scan), model, metadata={'sensor': str(sensor)})
            for place in places for sensor, model in enumerate(models)}))
    window = window_of(square_tracker([pfl.SensorProfile(model, 0.95, 1e-3, str(sensor))
                                       for sensor, model in enumerate(models)],
                                      acceleration_std=0.4), scans)
    everything = np.arange(window.num_detections)
    owners = np.round(100 * (window.table.values[:, 0] % 1))
    measures_x = window.sensors_of(everything) % 2 == 0
    swapped = measures_x & (window.scans_of(everything) >= first_wrong_scan)
    ghosts = [fit(window, hypothesis(window, everything[(owners == number) != swapped]))
              for number in (0, 1)]
    best, alternatives = regroup(window, ghosts, 4)
    assert sorted(trajectory.detections.tolist() for trajectory in best) == sorted(
        everything[owners == number].tolist() for number in (0, 1))
    assert total_score(best) > total_score(ghosts)
    assert any(set(change.new) == set(ghosts) for change in alternatives)
    assert all(change.improvement < 1e-3 for change in alternatives)  # none is better


@pytest.mark.parametrize('outliers', [{}, {0: 3000}, {0: 3000, 1: -40, 7: 200}])
def test_a_track_of_the_filter_survives_detections_that_are_far_from_it(outliers):
    scans = [(at(scan), {Detection([outliers.get(scan, 0.1 * scan)])}) for scan in range(20)]
    window = window_of(walker([pfl.SensorProfile(LINE, 0.9, CLUTTER)]), scans)
    everything = hypothesis(window, range(20))
    trimmed = fit_without_outliers(window, everything)
    (best,) = sweeps.ascend(window, [trimmed])
    assert best.detections.tolist() == [scan for scan in range(20) if scan not in outliers]
    assert trimmed.score > 0
    assert (fit(window, everything).score > 0) == (not outliers)
