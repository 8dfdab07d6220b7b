"""States, and the components on their own."""
import datetime

import numpy as np
import pytest
from helpers import T0, at
from scipy.stats import multivariate_normal, truncnorm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl

LINE = LinearGaussian(2, (0,), [[1]])


def random_mixture(count=5, ndim=2, seed=0, **properties):
    generator = np.random.default_rng(seed)
    roots = generator.normal(size=(ndim, ndim + 2, count))
    return pfl.BernoulliMixtureState(
        generator.normal(0, 2, (ndim, count)), np.einsum('ijk,ljk->ilk', roots, roots),
        generator.random(count), T0, **properties)


def assert_same_moments(first, second, tolerance=1e-9):
    for name in ('mean', 'covar'):
        np.testing.assert_allclose(np.array(getattr(first, name), float),
                                   np.array(getattr(second, name), float), atol=tolerance)


def test_conversions_keep_the_moments():
    state = random_mixture()
    stock, cloud = state.to_gaussian_mixture(), state.to_particle_state(200_000, seed=0)
    assert_same_moments(state, stock)
    assert_same_moments(state, pfl.MixtureState.from_gaussian_mixture(stock))
    assert_same_moments(state, pfl.MixtureState.from_gaussian_state(state.to_gaussian_state()))
    assert_same_moments(state, cloud, 0.1)
    assert_same_moments(cloud, pfl.MixtureState.from_particle_state(cloud))


def test_density_is_the_sum_of_the_kernels():
    state = random_mixture()
    expected = sum(
        kernel.weight * multivariate_normal.pdf([1, 2], np.ravel(kernel.mean), kernel.covar)
        for kernel in state.to_gaussian_mixture())
    assert state.pdf(State([1, 2])) == pytest.approx(expected)


def test_setting_the_state_vector_moves_the_mixture():
    state = random_mixture()
    covar = state.covar.copy()
    state.state_vector = [7, 8]
    assert np.ravel(state.mean) == pytest.approx([7, 8])
    np.testing.assert_allclose(state.covar, covar)


def test_stock_kalman_components_keep_the_existence():
    state, model = random_mixture(existence_probability=0.3), ConstantVelocity(0.5)
    prediction = KalmanPredictor(model).predict(state, timestamp=at(2))
    assert type(prediction) is pfl.BernoulliMixtureStatePrediction
    assert prediction.existence_probability == 0.3
    assert_same_moments(prediction, pfl.MixturePredictor(model).predict(state, timestamp=at(2)))
    updater, detection = KalmanUpdater(LINE), Detection([1], at(2))
    update = updater.update(SingleHypothesis(prediction, detection))
    expected = updater.update(SingleHypothesis(prediction.to_gaussian_state(), detection))
    assert type(update) is pfl.BernoulliMixtureStateUpdate
    assert_same_moments(update, expected)


@pytest.mark.parametrize('interval, seconds, factor', [
    (None, 3, 0.9), (None, 0, 1), (datetime.timedelta(seconds=2), 3, 0.9**1.5)])
def test_survival_is_for_one_step_or_in_proportion_to_its_interval(interval, seconds, factor):
    predictor = pfl.MixturePredictor(
        ConstantVelocity(1), prob_survival=0.9, survival_interval=interval)
    prediction = predictor.predict(random_mixture(existence_probability=0.5), at(seconds))
    assert prediction.existence_probability == pytest.approx(0.5 * factor)


@pytest.mark.parametrize('particles', [False, True])
def test_nonlinear_prediction_matches_simulation(particles):
    model = ConstantTurn(np.array([0.01, 0.01]), 1e-4)
    prior = pfl.MixtureState([0, 5, 0, 0, 0.3], np.diag([1, 0.1, 1, 0.1, 0.02]), timestamp=T0)
    moved = np.array(model.function(State(prior.sample(200_000, 1)), time_interval=at(3) - T0))
    expected = GaussianState(moved.mean(1), np.cov(moved) + model.covar(time_interval=at(3) - T0))
    if particles:
        prior = prior.to_particle_state(100_000, seed=2)
    assert_same_moments(pfl.MixturePredictor(model, num_samples=20_000).predict(prior, at(3)),
                        expected, 0.15)


@pytest.mark.parametrize('seed', range(5))
@pytest.mark.parametrize('limit', [1, 100])
def test_merging_keeps_the_moments(seed, limit):
    state = random_mixture(100, seed=seed, existence_probability=0.8)
    reduced = pfl.KernelReducer(limit).reduce(state)
    assert len(reduced.weights) < 70 and reduced.existence_probability == 0.8
    assert_same_moments(reduced, state)


def test_reducer_keeps_distant_modes_and_shapes_apart():
    state = pfl.MixtureState(np.array([[0, 0.1, 30, 0]]), np.array([[[1, 1, 1, 1e-4]]]),
                             [0.5, 0.3, 1e-5, 0.2])
    assert pfl.KernelReducer().reduce(state).weights == pytest.approx([0.8, 1e-5, 0.2], rel=1e-4)


def test_kernels_that_cannot_merge_are_resampled_to_the_limit():
    reducer = pfl.KernelReducer(max_kernels=7, merge_threshold=0.0)
    assert len(reducer.reduce(random_mixture(100)).weights) == 7


def test_published_resampling_doubles_the_spread():
    state = pfl.MixtureState([1, 2], np.diag([1, 4]))
    resampled = pfl.KernelResampler(20_000).reduce(state)
    assert np.ptp(resampled.weights) == 0 and (resampled.covars == state.covars).all()
    assert_same_moments(resampled, GaussianState([1, 2], np.diag([2, 8])), 0.15)


@pytest.mark.parametrize('scale', [0.01, 1000])
@pytest.mark.parametrize('kind', ['uniform', 'gaussian'])
def test_newborn_matches_sampling_at_any_scale(kind, scale):
    model = pfl.TDOAMeasurementModel(2, (0, 1), [[0.01**2]], [[-scale, 0], [scale, 0]], scale)
    if kind == 'uniform':
        density = pfl.UniformBirthDensity(scale * np.array([[-4, 4], [0, 5]]), (0, 1))
    else:
        density = pfl.MixtureState([0, 2 * scale], scale**2 * np.eye(2))
    initiator = pfl.PotentialObjectInitiator(density, 0.1, clutter_spatial_density=2.0)
    (track,) = initiator.initiate({Detection([0.8], T0, model), Detection([9], T0, model)}, T0)
    points = density.sample(1_000_000, seed=0)
    weights = np.exp(model.logpdf(State([0.8]), State(points)))
    odds = track.existence_probability / (1 - track.existence_probability)
    assert odds == pytest.approx(0.1 * 0.9 * weights.mean() / 2, rel=0.1)
    assert np.ravel(track.mean) == pytest.approx(
        np.average(np.asarray(points), 1, weights), abs=0.2 * scale)
    assert np.std(model.function(State(track.state.sample(2000, 0)))) < 0.03


def test_deleter_uses_its_threshold():
    weak, strong = (Track([random_mixture(existence_probability=p)]) for p in (0.009, 0.011))
    assert pfl.ExistenceDeleter(0.01).delete_tracks({weak, strong}) == {weak}


@pytest.mark.parametrize('low, high', [(-np.inf, 0), (2, 3), (-9, -4), (8, np.inf)])
def test_bounds_give_the_truncated_normal(low, high):
    state = GaussianState([1, 0], [[4, 1], [1, 1]])
    cut = pfl.StateBounds([[low, high]], (0,)).constrain(state)
    mean, variance = truncnorm.stats((low - 1) / 2, (high - 1) / 2, 1, 2)
    assert np.ravel(cut.mean) == pytest.approx([mean, (mean - 1) / 4])
    assert cut.covar[0, 0] == pytest.approx(variance)


def test_bounds_bring_back_a_kernel_that_is_far_outside():
    cut = pfl.StateBounds([[-np.inf, 0]], (0,)).constrain(GaussianState([1e6], [[1]]))
    assert cut.mean.item() == 0 and 0 < cut.covar.item() < 1


def test_smoother_equals_the_stock_one_and_trims_the_coasting_tail():
    motion, updater = ConstantVelocity(0.3), KalmanUpdater(LinearGaussian(2, (0,), [[1]]))
    track = Track([GaussianState([0, 1], np.eye(2), T0)])
    for seconds, z in ((1, 1.2), (1.5, 0.9), (4, 5), (5, 4)):
        prediction = KalmanPredictor(motion).predict(track.state, at(seconds))
        track.append(updater.update(SingleHypothesis(prediction, Detection([z], at(seconds)))))
    expected = KalmanSmoother(motion).smooth(track)
    track.append(KalmanPredictor(motion).predict(track.state, at(6)))
    smoothed = pfl.MixtureSmoother(motion).smooth(track)
    # The stock smoother leaves the first state as it is.
    for ours, stock in zip(smoothed.states[1:], expected.states[1:], strict=True):
        assert_same_moments(ours, stock)


@pytest.mark.parametrize('make, words', [
    (lambda: pfl.MixtureState([0, 0], [[1, 2], [2, 1]]), 'positive semi-definite'),
    (lambda: pfl.MixtureState([0, 0], [[1, 0.5], [0, 1]]), 'symmetric'),
    (lambda: pfl.MixtureState([np.nan], [[1]]), 'means must be finite'),
    (lambda: pfl.MixtureState([0], [[1]], [-1]), 'weights'),
    (lambda: random_mixture(existence_probability=1.2), 'existence_probability'),
    (lambda: pfl.TDOAMeasurementModel(4, (0, 2), [[1]], [[0, 0]], 1), 'too few'),
    (lambda: pfl.TDOAMeasurementModel(4, (0, 2), [[1]], [[0, 0], [0, 0]], 1), 'different places'),
    (lambda: pfl.TDOAMeasurementModel(4, (0, 2), np.eye(2), [[0, 0], [0, 1]], 1), 'noise_covar'),
    (lambda: pfl.InvertibleFlowUpdater(ConstantVelocity(1)), 'not a Gaussian measurement model'),
    (lambda: pfl.InvertibleFlowUpdater(LinearGaussian(1, (0,), [[0]])), 'positive definite'),
    (lambda: pfl.InvertibleFlowUpdater(LINE).update(
        SingleHypothesis(State([0, 0]), Detection([1]))), 'use a GaussianState'),
    (lambda: pfl.InvertibleFlowUpdater(LINE).update(
        SingleHypothesis(random_mixture(ndim=3), Detection([1]))), 'ndim_state'),
    (lambda: pfl.InvertibleFlowUpdater(LINE).update(
        SingleHypothesis(random_mixture(), Detection([1, 2]))), 'has 2 values'),
    (lambda: pfl.InvertibleFlowUpdater(LINE).update(
        SingleHypothesis(random_mixture(), Detection([np.nan]))), 'not finite'),
    (lambda: pfl.EDHProposal([0.5, 0.2, 1]), 'pseudo_times'),
    (lambda: pfl.MixturePredictor(ConstantVelocity(1)).predict(random_mixture(), at(-1)),
     'time runs backwards'),
    (lambda: pfl.MixtureHypothesiser(updater=KalmanUpdater(LINE)), 'InvertibleFlowUpdater'),
    (lambda: pfl.ExistenceDeleter(2), 'threshold'),
    (lambda: pfl.UniformBirthDensity([[0, 1], [0, 1]], (0, 2)), 'other_std'),
])
def test_what_cannot_work_says_why(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
