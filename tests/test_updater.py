"""The update against the Kalman filter and quadrature."""
import numpy as np
import pytest
from helpers import T0, at, hypothesis
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CombinedReversibleGaussianMeasurementModel
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.prediction import GaussianStatePrediction, ParticleStatePrediction
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianMixtureUpdate, GaussianStateUpdate, ParticleStateUpdate
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.beliefs import Beliefs
from stonesoup_pfl.batch.pairs import all_pairs

STEPS = np.geomspace(1e-3, 1, 8)
FLOWS = {'edh': pfl.EDHProposal(), 'edh-steps': pfl.EDHProposal(STEPS),
         'edh-paper': pfl.EDHProposal(STEPS, widen=False), 'ledh': pfl.LEDHProposal(),
         'ledh-steps': pfl.LEDHProposal(STEPS), 'unscented': pfl.UnscentedProposal()}
PROPOSALS = {**FLOWS, 'bootstrap': pfl.BootstrapProposal()}
DELAY = pfl.TDOAMeasurementModel(2, (0, 1), [[0.15**2]], [[-2, 0], [2, 0]], 1.0)
PRIOR = GaussianStatePrediction([2, 4], [[1, 0.3], [0.3, 1.5]], T0)
GRID = np.stack(np.meshgrid(*[np.linspace(-8, 12, 900)] * 2)).reshape(2, -1)
CELL = (20 / 899)**2


def quadrature(density):
    """The mean, the covariance and the log integral of a density on the grid."""
    return (np.average(GRID, 1, density), np.cov(GRID, aweights=density, ddof=0),
            np.log(density.sum() * CELL))


def gaussian(state):
    return multivariate_normal.pdf(GRID.T, np.ravel(state.mean), state.covar)


def likelihood(z, noise_std=0.15):
    delays = np.hypot(GRID[0] + 2, GRID[1]) - np.hypot(GRID[0] - 2, GRID[1])
    return norm.pdf(z, delays, noise_std)


@pytest.mark.parametrize('adaptive', [True, False])
@pytest.mark.parametrize('scale', [1, 1e12])
@pytest.mark.parametrize('name', FLOWS)
def test_linear_update_and_evidence_equal_the_kalman_filters(name, scale, adaptive):
    generator = np.random.default_rng(1)
    root = generator.normal(size=(4, 6))
    mean, covar = generator.normal(size=4), scale * root @ root.T
    noise = np.array([[1, 0.6], [0.6, 2]])
    matrix = np.eye(4)[[0, 2]]
    z = np.array([3.0, -2])
    # The information form, which loses no digits under a wide prior.
    posterior = np.linalg.inv(np.linalg.inv(covar) + matrix.T @ np.linalg.inv(noise) @ matrix)
    expected = mean + posterior @ matrix.T @ np.linalg.solve(noise, z - matrix @ mean)

    updater = pfl.InvertibleFlowUpdater(LinearGaussian(4, (0, 2), noise), FLOWS[name], 16,
                                        adaptive=adaptive)
    single = hypothesis(GaussianStatePrediction(mean, covar, T0), z)
    update = updater.update(single)
    stds = np.sqrt(posterior.diagonal())
    assert type(update) is GaussianStateUpdate and update.hypothesis is single
    assert np.ravel(update.mean) / stds == pytest.approx(expected / stds, abs=1e-8)
    assert np.abs((update.covar - posterior) / np.outer(stds, stds)).max() < 1e-8
    assert updater.log_evidence(single) == pytest.approx(
        multivariate_normal.logpdf(z, matrix @ mean, matrix @ covar @ matrix.T + noise), abs=1e-8)


@pytest.mark.parametrize('weights', [True, False])
def test_equals_stock_kalman_updater_even_with_a_singular_prior(weights):
    model = LinearGaussian(3, (0, 1), np.eye(2))
    prior = GaussianStatePrediction([0, 1, 2], [[2, 0, 1], [0, 0, 0], [1, 0, 3]], T0)
    ours = pfl.InvertibleFlowUpdater(model, importance_weights=weights, adaptive=False)
    stock = KalmanUpdater(model)
    for make in (lambda updater: updater.update(hypothesis(prior, [1, 3])),
                 lambda updater: updater.predict_measurement(prior),
                 lambda updater: updater.predict_measurement(prior, measurement_noise=False)):
        np.testing.assert_allclose(make(ours).mean, make(stock).mean, atol=1e-10)
        np.testing.assert_allclose(make(ours).covar, make(stock).covar, atol=1e-10)
    np.testing.assert_allclose(ours.predict_measurement(prior).cross_covar,
                               stock.predict_measurement(prior).cross_covar, atol=1e-10)


@pytest.mark.parametrize('name', sorted(PROPOSALS.keys() - {'edh-paper'}))
def test_nonlinear_update_converges_to_quadrature(name):
    mean, covar, log_evidence = quadrature(gaussian(PRIOR) * likelihood(2.2))

    def error(count, seed):
        updater = pfl.InvertibleFlowUpdater(DELAY, PROPOSALS[name], count, seed=seed)
        single = hypothesis(PRIOR, [2.2])
        update = updater.update(single)
        return max(np.abs(np.ravel(update.mean) - mean).max(), np.abs(update.covar - covar).max(),
                   abs(updater.log_evidence(single) - log_evidence))

    with_few = np.median([error(20, seed) for seed in range(3)])
    with_many = np.median([error(200_000, seed) for seed in range(3)])
    assert with_many < 0.02 and with_many < with_few / 2


def test_mixture_with_clutter_converges_to_quadrature():
    prior = pfl.BernoulliMixtureState(np.array([[2, -1], [4, 5]]), PRIOR.covar, [0.7, 0.3], T0,
                                      existence_probability=0.6)
    values = (2.0, -0.5, 1.0)
    likelihood_ratio = 0.2 + 0.8 * sum(likelihood(z) for z in values) / 0.5
    mean, covar, log_total = quadrature(prior.pdf(GRID) * likelihood_ratio)
    updater = pfl.InvertibleFlowUpdater(DELAY, pfl.LEDHProposal(), num_particles=20_000)
    hypothesiser = pfl.MixtureHypothesiser(pfl.MixturePredictor(RandomWalk(1)), updater,
                                           clutter_spatial_density=0.5, prob_detect=0.8)
    update = updater.update(
        hypothesiser.hypothesise(Track([prior]), {Detection([z], T0) for z in values}, T0))
    assert type(update) is pfl.BernoulliMixtureStateUpdate
    assert np.ravel(update.mean) == pytest.approx(mean, abs=0.01)
    np.testing.assert_allclose(update.covar, covar, atol=0.02)
    odds = 0.6 / 0.4 * np.exp(log_total)
    assert update.existence_probability == pytest.approx(odds / (1 + odds), abs=0.002)


def test_each_flow_is_weighted_by_its_own_term_alone():
    """Weighting each by the whole likelihood, as the paper prints it, gives 0.477 here."""
    updater = pfl.InvertibleFlowUpdater(LinearGaussian(1, (0,), [[0.05**2]]), adaptive=False)
    hypothesiser = pfl.MixtureHypothesiser(pfl.MixturePredictor(RandomWalk(1)), updater,
                                           clutter_spatial_density=0.2, prob_detect=0.9)
    hypotheses = hypothesiser.hypothesise(
        Track([pfl.MixtureState([0], [[1]], timestamp=T0)]),
        {Detection([0.3], T0), Detection([2.5], T0)}, T0)
    x = np.linspace(-8, 8, 40_001)
    density = norm.pdf(x) * (0.1 + 0.9 * (norm.pdf(0.3, x, 0.05) + norm.pdf(2.5, x, 0.05)) / 0.2)
    mean = updater.update(hypotheses).mean.item()
    assert mean == pytest.approx(np.average(x, weights=density), abs=1e-8)
    assert mean == pytest.approx(0.3755, abs=5e-5)


@pytest.mark.parametrize('name', PROPOSALS)
def test_mapping_factor_is_the_determinant_of_the_numerical_jacobian(name):
    proposal = PROPOSALS[name]
    pairs = all_pairs(Beliefs.from_state(PRIOR), Detection([2.2], T0), DELAY)
    steps = 1e-5 * np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]])
    draws = (np.array([[0.8], [-1.1]]) + steps)[:, None].copy()
    particles, log_mapping = proposal.transport(pairs, proposal.plan(pairs), draws)
    jacobian = (particles[:, 0, 1:3] - particles[:, 0, 3:]) / 2e-5
    assert np.exp(log_mapping[0, 0]) == pytest.approx(np.linalg.det(jacobian), rel=1e-6)


def test_flows_keep_more_effective_particles_than_the_bootstrap():
    sharp = pfl.TDOAMeasurementModel(2, (0, 1), [[0.01**2]], DELAY.receivers, 1.0)
    sizes = {}
    for name in ('bootstrap', 'edh', 'ledh'):
        cloud = PROPOSALS[name].rvs(PRIOR, Detection([2.0], T0, sharp), 4000, seed=0)
        sizes[name] = np.exp(-logsumexp(2 * cloud.log_weight))
    assert 3 * sizes['bootstrap'] < sizes['edh'] < sizes['ledh']


@pytest.mark.parametrize('name', ['edh', 'bootstrap'])
def test_particle_prediction_keeps_its_two_modes(name):
    prior = pfl.MixtureState(np.array([[2, 2], [4, -4]]), 0.3 * np.eye(2), [0.75, 0.25])
    cloud = prior.to_particle_state(5000, seed=0)
    prediction = ParticleStatePrediction(cloud.state_vector, T0, log_weight=cloud.log_weight)
    updater = pfl.InvertibleFlowUpdater(DELAY, PROPOSALS[name])
    update = updater.update(hypothesis(prediction, [1.7]))
    assert type(update) is ParticleStateUpdate and len(update) == 5000
    upper = np.asarray(update.state_vector)[1] > 0
    assert np.exp(update.log_weight)[upper].sum() == pytest.approx(0.75, abs=0.04)
    delays = DELAY.function(State(StateVectors(update.state_vector)))
    assert np.average(np.asarray(delays)[0], weights=np.exp(update.log_weight)) == pytest.approx(
        1.7, abs=0.04)


def test_stock_gaussian_mixture_stays_one_and_is_reweighted():
    prior = pfl.MixtureState(np.array([[0.0, 4]]), [[1]], timestamp=T0).to_gaussian_mixture()
    update = pfl.InvertibleFlowUpdater(LinearGaussian(1, (0,), [[1]])).update(
        hypothesis(prior, [1]))
    expected = norm.pdf(1, [0, 4], 2**0.5)
    assert type(update) is GaussianMixtureUpdate
    assert np.array(update.weights, float) == pytest.approx(expected / expected.sum())


def test_far_detection_does_not_underflow():
    prior = pfl.MixtureState(np.array([[0.0, 1]]), [[1]], timestamp=at(0))
    update = pfl.InvertibleFlowUpdater(LinearGaussian(1, (0,), [[1]])).update(
        hypothesis(prior, [1e4]))
    assert update.mean.item() == pytest.approx(5000.5)


def test_result_depends_on_the_seed_and_not_on_threads():
    prior = pfl.MixtureState(np.random.default_rng(0).normal(3, 1, (2, 30)), np.eye(2), None, T0)

    def means(**options):
        updater = pfl.InvertibleFlowUpdater(DELAY, num_particles=5000, **options)
        return updater.update(hypothesis(prior, [2.0])).means.tolist()

    assert means(num_threads=3) == means() != means(seed=1)


@pytest.mark.parametrize('z', [0.3, 2.2, -3.3])
@pytest.mark.parametrize('proposal', ['edh', 'unscented'])
def test_gaussian_too_wide_for_its_particles_still_gets_the_moments_of_quadrature(proposal, z):
    prior = GaussianStatePrediction([1, 2], [[4, 1], [1, 3]], T0)
    sharp = pfl.TDOAMeasurementModel(2, (0, 1), [[0.02**2]], DELAY.receivers, 1.0)
    mean, covar, log_evidence = quadrature(gaussian(prior) * likelihood(z, 0.02))
    updater = pfl.InvertibleFlowUpdater(sharp, FLOWS[proposal])
    single = hypothesis(prior, [z])
    update = updater.update(single)
    whiten = np.linalg.inv(np.linalg.cholesky(covar))
    assert type(update) is GaussianStateUpdate
    assert np.linalg.norm(whiten @ (np.ravel(update.mean) - mean)) < 0.08
    assert np.linalg.eigvalsh(whiten @ update.covar @ whiten.T) == pytest.approx(1, abs=0.08)
    assert updater.log_evidence(single) == pytest.approx(log_evidence, abs=0.05)


def test_detection_beyond_all_the_kernels_of_a_split_is_still_followed():
    model = pfl.RangeMeasurementModel(2, (0, 1), [[1e-6]], [[-4, 0]])
    update = pfl.InvertibleFlowUpdater(model).update(
        hypothesis(GaussianStatePrediction([0, 0], np.diag([1, 0.25]), T0), [12]))
    assert np.ravel(update.mean) == pytest.approx([8, 0], abs=0.15)


def test_splitting_a_wide_state_leaves_its_other_axes_as_quadrature_does():
    """A delay and two linear rows read four axes, of which at most three are cut."""
    delay = pfl.TDOAMeasurementModel(4, (0, 1), [[0.02**2]], DELAY.receivers, 1.0)
    model = CombinedReversibleGaussianMeasurementModel(
        [delay, LinearGaussian(4, (2, 3), np.eye(2))])
    prior = GaussianStatePrediction([1, 2, 0, 0], np.diag([4, 3, 1, 3]), T0)
    mean, covar, _ = quadrature(
        multivariate_normal.pdf(GRID.T, [1, 2], np.diag([4, 3])) * likelihood(1, 0.02))
    update = pfl.InvertibleFlowUpdater(model).update(hypothesis(prior, [1, 2, -2]))
    assert np.ravel(update.mean) == pytest.approx([*mean, 1, -1.5], abs=0.1)
    assert update.covar.diagonal() == pytest.approx([*covar.diagonal(), 0.5, 0.75], rel=0.15)
