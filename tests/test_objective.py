"""The objective of learning against independent answers, and `learn_tracker` on top of it."""
import datetime
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import at
from scipy.linalg import expm, logm
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from survey import ALL_PAIRS, KNOWN, NOISE, TOLD, Survey

import stonesoup_pfl as pfl
from stonesoup_pfl._learning_loop import Iteration
from stonesoup_pfl.learner import _TrackerProblem
from stonesoup_pfl.recording import assembly, learning
from stonesoup_pfl.recording.settings import load_settings
from stonesoup_pfl.recording.training_sets import SampleBudget
from stonesoup_pfl.support import markov

pytestmark = pytest.mark.filterwarnings('error')

LINE = LinearGaussian(2, (0,), np.eye(1))
PLANE = LinearGaussian(4, (0, 2), np.eye(2))
SECOND = datetime.timedelta(seconds=1)
PRIOR_VARIANCE = 9.0
DIFFUSION = 0.04


def first_iteration(tracker, scans):
    problem = _TrackerProblem(tracker, scans)
    return Iteration(problem, problem.prior.guess)


def line_iteration(times, values):
    """An object on a line, which is known at time 0. Each detection has a scan at or after it."""
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(LINE, 0.9, 1e-9)], pfl.MixturePredictor(ConstantVelocity(DIFFUSION)),
        prior_tracks=[Track([GaussianState([0, 0], PRIOR_VARIANCE * np.eye(2), at(0))])])
    scans = [(at(np.ceil(time)), {Detection([value], at(time), LINE)})
             for time, value in zip(times, values)]
    iteration = first_iteration(tracker, scans)
    (trajectory,) = iteration.trajectories
    assert len(trajectory.detections) == len(times)
    return iteration


def line_covar(times, diffusion):
    """The exact covariance of that object's places, if its acceleration is white noise."""
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    return PRIOR_VARIANCE * (1 + early * late) + diffusion * early**2 * (3 * late - early) / 6


@pytest.mark.parametrize('lag', [0, 0.4])
@pytest.mark.parametrize('noise, motion', [(1, 1), (0.6, 1), (1.5, 3)])
def test_the_measurement_term_is_the_dense_likelihood(lag, noise, motion):
    generator, times = np.random.default_rng(0), np.arange(31.0)
    times[1:] -= lag * generator.uniform(0.1, 1, 30).round(3)
    values = generator.multivariate_normal(0 * times, line_covar(times, DIFFUSION) + np.eye(31))
    iteration = line_iteration(times, values)
    covar = line_covar(times, motion**2 * DIFFUSION) + noise**2 * np.eye(31)
    parameters = replace(iteration.parameters, noise=noise, motion=motion)
    assert iteration.objective.log_measurements(parameters) == (
        pytest.approx(multivariate_normal.logpdf(values, cov=covar), abs=1e-5))


def test_the_fit_reaches_the_peak_of_the_dense_likelihood():
    generator, times = np.random.default_rng(0), np.arange(200.0)
    values = generator.multivariate_normal(
        0 * times, line_covar(times, DIFFUSION / 9) + np.eye(200) / 4)
    fitted = line_iteration(times, values).fitted

    def cost(logs):
        noise, motion = np.exp(logs)
        return -multivariate_normal.logpdf(
            values, cov=line_covar(times, motion**2 * DIFFUSION) + noise**2 * np.eye(200))

    peak = np.exp(minimize(cost, [0, 0], method='Nelder-Mead', options={'xatol': 0.005}).x)
    assert [fitted.noise, fitted.motion] == pytest.approx(peak, rel=0.03)


def test_sensors_keep_tails_that_differ_and_the_objective_has_them():
    other = LinearGaussian(2, (0,), np.eye(1))
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(LINE, 0.5, 1e-9),
         pfl.SensorProfile(other, 0.5, 1e-9, tail_prob=0.2, tail_scale=4)],
        pfl.MixturePredictor(ConstantVelocity(DIFFUSION)),
        prior_tracks=[Track([GaussianState([0, 0], PRIOR_VARIANCE * np.eye(2), at(0))])])
    times, values = np.arange(6.0), np.array([0.3, 1.1, 1.7, 3.2, 4.2, 13.0])
    scans = [(at(time), {Detection([value], at(time), other if time == 5 else LINE)})
             for time, value in zip(times, values)]
    terms = [np.log(share) + multivariate_normal.logpdf(
        values, cov=line_covar(times, DIFFUSION) + np.diag([1, 1, 1, 1, 1, variance]))
        for share, variance in ((0.8, 1), (0.2, 16))]
    iteration = first_iteration(tracker, scans)
    assert iteration.objective.log_measurements(iteration.parameters) == (
        pytest.approx(logsumexp(terms), abs=1e-5))
    learnt = pfl.learn_tracker(tracker, scans)
    tails = [(sensor.tail_prob, sensor.tail_scale) for sensor in learnt.sensors]
    assert tails == [(0, 5), (0.2, 4)]


@pytest.mark.parametrize('steps', [0.3, 1.0, 2.5])
def test_the_quick_powers_of_a_chain_are_scipys(steps):
    chain = np.array([[0.9, 0.07, 0.03], [0.3, 0.67, 0.03], [0.015, 0.005, 0.98]])
    assert markov.quick_powers(chain, np.array([steps]))[0] == pytest.approx(
        expm(steps * logm(chain)), abs=1e-9)


def test_tails_are_summed_out_nearly_as_by_enumeration():
    """Not exactly, since the two Gaussians are merged after each detection."""
    times, values = np.arange(6.0), np.array([0.3, 1.1, 1.7, 6.0, 4.2, 4.9])
    iteration = line_iteration(times, values)
    terms = []
    for is_wide in product([False, True], repeat=6):
        log_prob = np.log(np.where(is_wide, 0.2, 0.8)).sum()
        covar = line_covar(times, DIFFUSION) + np.diag(np.where(is_wide, 16, 0.25))
        terms.append(log_prob + multivariate_normal.logpdf(values, cov=covar))
    with_tails = replace(iteration.parameters, noise=0.5, tail_prob=0.2, tail_scale=8)
    term = iteration.objective.log_measurements
    assert term(with_tails) == pytest.approx(logsumexp(terms), abs=1)
    assert term(replace(with_tails, tail_prob=0)) < logsumexp(terms) - 5


def told_iteration(survey, **changes):
    given = load_settings(TOLD | changes)
    recording = assembly.Recording(survey.delays, survey.receivers, given, 'settings')
    return learning.run_learning(recording, given, given, {}, SampleBudget(4000), passes=0).best


def test_shared_errors_have_their_dense_likelihood(tmp_path):
    """The residuals of one scan, about a place that the prior hardly constrains."""
    errors = np.random.default_rng(1).normal(0, NOISE / 2, 6)

    def error(pair, scan, number, generator):
        return errors[pair[0]] - errors[pair[1]] + generator.normal(0, NOISE / 2)

    survey = Survey(tmp_path, scans=2, objects=1, pairs=ALL_PAIRS, prob_detect=1, clutter=0,
                    error=error)
    iteration = told_iteration(survey, acceleration_std=30, birth_velocity_std=30)
    linearised = iteration.objective.linearised
    incidence = np.zeros((15, 6))
    incidence[np.arange(15)[:, None], ALL_PAIRS] = [1, -1]
    assert linearised.sensors.tolist() == [*range(15)] * 2

    def dense(share):
        total = 0.0
        for rows in (slice(15), slice(15, 30)):
            slopes = linearised.arrays.slopes[rows, ::2]
            covar = (1 - share) * np.eye(15) + share * incidence @ incidence.T / 2
            total += multivariate_normal.logpdf(
                linearised.residuals[rows], cov=covar + 1e3 * slopes @ slopes.T)
        return total

    with_sharing = replace(iteration.parameters, shared_noise=0.7)
    term = iteration.objective.log_measurements
    rise = term(with_sharing) - term(iteration.parameters)
    assert rise == pytest.approx(dense(0.7) - dense(0), abs=0.1) and rise > 1


def test_rounding_does_not_choose_the_rows_that_tails_are_for(tmp_path, monkeypatch):
    survey = Survey(tmp_path, scans=10, objects=1, pairs=ALL_PAIRS, prob_detect=1, clutter=0)
    iteration = told_iteration(survey)
    both = replace(iteration.parameters, shared_noise=0.7, tail_prob=0.3, noise=NOISE / 3)
    value = iteration.objective(both)
    del iteration.objective.shared_noise  # so that it is built again, with other rounding
    generator, eigh = np.random.default_rng(0), np.linalg.eigh
    monkeypatch.setattr(np.linalg, 'eigh', lambda matrices: eigh(
        matrices + generator.normal(0, 1e-15, matrices.shape)))
    assert iteration.objective(both) == pytest.approx(value, abs=1e-3)


def test_rounded_delays_that_agree_exactly_do_not_drive_the_noise_below_their_rounding(tmp_path):
    survey = Survey(tmp_path, scans=60, objects=1, pairs=ALL_PAIRS, prob_detect=1, clutter=0,
                    error=lambda *_: 0.0)
    header, *rows = (line.rpartition(',') for line in survey.delays.read_text().splitlines())
    step = 1e-3
    survey.delays.write_text(''.join(header) + ''.join(
        f'\n{start},{step * round(float(delay) / step)}' for start, _, delay in rows))
    assert survey.track(KNOWN).settings['noise_std'] == pytest.approx(step / 12**0.5, rel=0.1)


@pytest.mark.parametrize('correlation', [0.0, 0.8])
def test_errors_that_last_raise_the_penalties_by_their_correlation_time(tmp_path, correlation):
    errors = np.random.default_rng(0).normal(0, NOISE, (150, 6, 6))
    for scan in range(1, 150):
        errors[scan] = correlation * errors[scan - 1] + (1 - correlation**2)**0.5 * errors[scan]
    survey = Survey(tmp_path, scans=150, objects=1, prob_detect=1, clutter=0,
                    error=lambda pair, scan, *_: errors[scan][pair])
    assert told_iteration(survey).objective.overcounting == pytest.approx(
        (1 + correlation) / (1 - correlation), rel=0.4)


def plane_scans(places, lag=0.0, prob_detect=0.9, clutter=1.0):
    """`places` is (scans, objects, 2), and their noise is 2."""
    generator, scans = np.random.default_rng(0), []
    for scan, objects in enumerate(places):
        heard = objects[generator.random(len(objects)) < prob_detect]
        values = [*heard + generator.normal(0, 2, heard.shape),
                  *generator.uniform(-200, 200, (generator.poisson(clutter), 2))]
        scans.append((at(scan), {Detection(value, at(scan - lag), PLANE) for value in values}))
    return scans


def plane_tracker(prob_detect=0.8, clutter=1e-5, scale=2.0, **options):
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2)
    return pfl.build_tracker(
        [pfl.SensorProfile(PLANE, prob_detect, clutter, noise_scale=scale)],
        birth_region=[[-200, 200]] * 2, birth_velocity_std=2, transition_model=motion, **options)


STEADY = np.array([[-150, 0], [0, -50], [100, 60]]) + np.arange(40)[:, None, None] * [1, 0.5]


def test_other_parameters_have_the_objective_that_tracking_with_them_gives():
    scans = plane_scans(STEADY)
    first = first_iteration(plane_tracker(initial_objects=2), scans)
    changed = replace(first.parameters, noise=1.2, motion=0.5, birth_speed=0.7, detection=2.0,
                      clutter=0.5, birth_rate=0.02, initial_objects=3.0, end_prob=0.003)
    second = Iteration(_TrackerProblem(plane_tracker(initial_objects=2), scans), changed)
    keys = [trajectory.key for trajectory in first.trajectories]
    assert len(keys) == 3 and keys == [trajectory.key for trajectory in second.trajectories]
    assert first.objective(changed) == pytest.approx(second.value, abs=0.05)
    assert abs(first.value - second.value) > 5


def test_a_microsecond_changes_nothing_and_the_best_round_is_returned():
    scans, shifted = plane_scans(STEADY), plane_scans(STEADY, lag=1e-6)
    rounds = []
    exact = pfl.learn_tracker(plane_tracker(scale=5), scans, on_round=rounds.append)
    early = pfl.learn_tracker(plane_tracker(scale=5), shifted)
    for tracker in (exact, early):
        (sensor,) = tracker.sensors
        assert (sensor.noise_scale, sensor.prob_detect) == pytest.approx((2, 0.9), rel=0.1)
        expected = 40 * (3 * sensor.prob_detect + 400**2 * sensor.clutter_spatial_density)
        assert expected == pytest.approx(sum(len(scan) for _, scan in scans), rel=0.03)
        assert not sensor.tail_prob and tracker.detectability is None
        assert len(tracker.predictor.transition_model.model_list) == 1
    assert early.sensors[0].noise_scale == pytest.approx(exact.sensors[0].noise_scale, rel=1e-3)
    places = [sorted(track.mean[0, 0] for track in pfl.track_offline(*given))
              for given in ((exact, scans), (early, shifted))]
    assert places[0] == pytest.approx(places[1], abs=0.01) and len(places[0]) == 3
    assert all(summary.fitted_objective >= summary.objective for summary in rounds)
    # Its guess is now the middle of the priors, which adds a little.
    again = first_iteration(exact, scans).value
    assert 0 <= again - max(summary.objective for summary in rounds) < 5
    assert again > rounds[0].objective + 5


def test_learning_from_a_learnt_tracker_returns_it():
    scans = plane_scans(STEADY)
    first = pfl.learn_tracker(plane_tracker(scale=5), scans)
    second = pfl.learn_tracker(first, scans)
    for name in ('noise_scale', 'prob_detect', 'clutter_spatial_density'):
        assert getattr(second.sensors[0], name) == pytest.approx(getattr(first.sensors[0], name))
    assert second.predictor.transition_model.noise_scales == pytest.approx(
        first.predictor.transition_model.noise_scales)


def test_what_the_data_say_nothing_about_keeps_its_guess():
    guess = plane_tracker(prob_survival=0.9999, birth_rate=1e-3, initial_objects=3)
    learnt = pfl.learn_tracker(guess, plane_scans(STEADY))
    assert learnt.predictor.prob_survival == 0.9999 and learnt.initiator.birth_rate == 1e-3


def test_objects_that_lie_still_get_a_mode_that_earns_its_penalty():
    generator = np.random.default_rng(1)
    places = np.tile(generator.uniform(-150, 150, (6, 2)), (60, 1, 1))
    places[:, :3] += generator.normal(0, 0.3, (60, 3, 2)).cumsum(axis=0).cumsum(axis=0)
    scans = plane_scans(places, clutter=0)
    learnt = pfl.learn_tracker(plane_tracker(), scans)
    assert isinstance(learnt.predictor.transition_model.model_list[-1], pfl.StillModel)
    tracks = pfl.track_offline(learnt, scans)
    shares = [np.mean([state.mode_probabilities[-1] for state in track]) for track in tracks]
    assert sorted(shares) == pytest.approx([0, 0, 0, 1, 1, 1], abs=0.2)


def test_a_still_model_stops_its_rates_in_any_step():
    model, state = pfl.StillModel(4, (1, 3)), State([1, 2, 3, 4])
    assert model.function(state, time_interval=SECOND).ravel().tolist() == [1, 0, 3, 0]
    assert model.function(state, time_interval=0 * SECOND).ravel().tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match=r'rate_mapping \(4,\) is outside a state of 4'):
        pfl.StillModel(4, (4,))


def test_a_mode_of_lying_still_does_not_slow_an_object_at_each_time_of_a_scan():
    """Each false alarm has a time of its own, and the object is missed for a while."""
    generator, scans = np.random.default_rng(0), []
    for scan in range(16):
        detections = {Detection(generator.uniform(-200, 200, 2), at(scan - lag), PLANE)
                      for lag in generator.random(15).round(4)}
        if not 6 <= scan < 10:
            detections.add(Detection([10 * scan - 80, 0], at(scan), PLANE))
        scans.append((at(scan), detections))
    moving = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.01)] * 2)
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(PLANE, 0.6, 1e-4)], birth_region=[[-200, 200]] * 2,
        birth_velocity_std=8, birth_rate=0.01, transition_model=pfl.SwitchingTransitionModel(
            [moving, pfl.StillModel(4, (1, 3))], [[0.9, 0.1], [0.1, 0.9]]))
    (track,) = pfl.track_offline(tracker, scans)
    assert [state.mean[0, 0] for state in track] == pytest.approx(np.arange(16) * 10 - 80, abs=1)


def test_a_tag_may_have_a_tracker_of_its_own_which_a_pickle_keeps():
    tagged = pfl.TagTracker(plane_tracker(scale=1), own_trackers={'wide': plane_tracker(scale=4)})
    tagged = pickle.loads(pickle.dumps(tagged))
    for scan in range(3):
        _, tracks = tagged.update_tracker(at(scan), {
            Detection([0, 0], at(scan), PLANE, {'tag': tag}) for tag in ('plain', 'wide')})
    stds = {track.metadata['tag']: track.covar[0, 0]**0.5 for track in tracks}
    assert stds['plain'] < 1 and 2 < stds['wide'] < 4
    pair = pfl.build_tracker([pfl.SensorProfile(PLANE, 0.9, 1e-5, name) for name in 'ab'],
                             birth_region=[[-1, 1]] * 2, birth_velocity_std=1, acceleration_std=1)
    with pytest.raises(ValueError, match="the tracker of 'x' has 2 sensors, but tracker has 1"):
        pfl.TagTracker(plane_tracker(), own_trackers={'x': pair})


def test_a_new_object_may_move_fast_though_most_lie_still():
    moving = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.01)] * 2)
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(PLANE, 0.9, 1e-9)], birth_region=[[-200, 200]] * 2,
        birth_velocity_std=20, birth_rate=0.01, transition_model=pfl.SwitchingTransitionModel(
            [moving, pfl.StillModel(4, (1, 3))], [[0.98, 0.02], [0.001, 0.999]]))
    for scan in range(4):
        _, tracks = tracker.update_tracker(
            at(scan), {Detection([40 * (scan - 0.3), 0], at(scan - 0.3), PLANE)})
    (track,) = tracks
    assert track.id == '1' and track.mean[:2, 0] == pytest.approx([120, 40], abs=1)
