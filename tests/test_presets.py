"""The paper's trackers: their parts against Kalman, and the fused stages against the general."""
import numpy as np
import pytest
from helpers import T0, at, hypothesis
from scipy.stats import norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity, RandomWalk
from stonesoup.types.detection import Detection
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.beliefs import Beliefs
from stonesoup_pfl.batch.models import batch_model
from stonesoup_pfl.batch.pairs import all_pairs
from stonesoup_pfl.filtering.tiles import Tiler
from stonesoup_pfl.study import Scenario

STEPS = np.geomspace(1e-7, 1, 20)
LINE = LinearGaussian(1, (0,), [[0.1**2]])


def line_tracker(preset, prior, **options):
    """One known object on a line, which is detected nine times in ten."""
    return pfl.build_tracker(
        [pfl.SensorProfile(LINE, 0.9, 0.5)], transition_model=RandomWalk(1), birth_rate=0,
        birth_density=GaussianState([0], [[1]]), preset=preset, prior_tracks=[Track([prior])],
        **options)


@pytest.mark.parametrize('name', ['SPA-PF', 'SPA-PF-H', 'SPA-UT'])
def test_legacy_update_narrows_a_kernel_as_the_kalman_filter_does(name):
    updater, model = Scenario().tracker(preset=name).updater, LinearGaussian(1, (0,), [[0.25]])
    prior = GaussianStatePrediction([0], [[1]], T0)
    variances = [updater.update(hypothesis(prior, [z], model)).covar.item()
                 for z in np.linspace(-1, 1, 50)]
    assert np.mean(variances) == pytest.approx(0.25 / 1.25, rel=0.1)


@pytest.mark.parametrize('pooled', [True, False])
def test_means_come_from_each_association_and_the_covariance_from_all(pooled):
    tracker = line_tracker(pfl.Preset('flow', 30, 'flow', 30, 4000), GaussianState([0], [[1]], T0))
    if not pooled:
        tracker.updater.pool_associations = False
    (track,) = tracker.update_tracker(T0, {Detection([z], T0, LINE) for z in (-1, 0.5)})[1]
    x = np.linspace(-8, 8, 16_001)
    density = norm.pdf(x) * (0.1 + 0.9 * (norm.pdf(-1, x, 0.1) + norm.pdf(0.5, x, 0.1)) / 0.5)
    means, variances = np.ravel(track.state.means), np.ravel(track.state.covars)
    for low, high in (-1.3, -0.7), (-0.7, 0.2), (0.2, 0.8):
        assert np.mean((low < means) & (means < high)) == pytest.approx(
            density[(low < x) & (x < high)].sum() / density.sum(), abs=0.015)
    if pooled:
        narrowest = widest = np.cov(x, aweights=density, ddof=0).item()
    else:
        narrowest, widest = 0.01 / 1.01, 1  # after a detection, and after a miss
    assert [variances.min(), variances.max()] == pytest.approx([narrowest, widest], rel=1e-4)


def test_kernels_of_two_priors_are_pooled_apart():
    prior = pfl.MixtureState(np.array([[0.0, 50]]), np.array([[[1.0, 4]]]), timestamp=T0)
    tracker = line_tracker(pfl.Preset('flow', 30, 'flow', 30, 500), prior)
    (track,) = tracker.update_tracker(T0, {Detection([0.5], T0, LINE)})[1]
    far = np.ravel(track.state.means) > 25
    variances = np.ravel(track.state.covars)
    assert far.any() and variances[far] == pytest.approx(4) and variances[~far].max() < 1


def test_plain_particles_follow_the_kalman_filter_and_are_written_out_in_full():
    cloud = pfl.MixtureState([0], [[1]], timestamp=T0).to_particle_state(20_000, seed=0)
    tracker = line_tracker(pfl.Preset('bootstrap', 10, 'bootstrap', 20_000, 0), cloud)
    tracker.sensors = [pfl.SensorProfile(LINE, 1, 1e-3)]
    mean, variance = 0.0, 1.0
    for scan, z in enumerate([0.4, 1.1, 0.2]):
        (track,) = tracker.update_tracker(at(scan), {Detection([z], at(scan), LINE)})[1]
        gain = variance / (variance + 0.01)
        mean, variance = mean + gain * (z - mean), gain * 0.01
        assert track.state.weights == pytest.approx(np.full(20_000, 1 / 20_000))
        assert track.mean.item() == pytest.approx(mean, abs=0.01)
        assert track.covar.item() == pytest.approx(variance, rel=0.1)
        variance += 1


@pytest.mark.parametrize('model', [ConstantVelocity(2), pfl.DiscreteConstantVelocity(2)])
def test_plain_particles_move_as_their_model_says(model):
    prior = pfl.MixtureState(np.tile([[1.0], [3.0]], 40_000), None, timestamp=T0)
    moved, step = pfl.MixturePredictor(model).predict(prior, at(2)), at(2) - T0
    assert np.ravel(moved.mean) == pytest.approx([7, 3], abs=0.06)
    np.testing.assert_allclose(moved.covar, model.covar(time_interval=step), rtol=0.03)


@pytest.mark.parametrize('representation', ['samples', 'particles'])
def test_each_sensor_and_scan_has_birth_draws_of_its_own(representation):
    density = Scenario().tracker().initiator.birth_density
    first, second = (batch_model(sensor.measurement_model) for sensor in Scenario().sensors()[:2])
    tiler = Tiler(density, representation, 5000, 0)

    def draws_for(model, time):
        return tiler.tiling(model, model, None, time).tiles.means

    draws = draws_for(first, T0)
    other_sensors = draws_for(second, T0)
    next_scans = draws_for(first, at(1))
    assert (draws_for(first, T0) == draws).all()
    assert not np.isin(draws[:, ::2], [other_sensors, next_scans]).any()
    assert other_sensors.std(axis=0) == pytest.approx(np.sqrt(density.covar.diagonal()), rel=0.04)


class CalledDelay(pfl.TDOAMeasurementModel):
    """The same model, which has no fused stages since it might be another."""

    def _values(self, points):
        return super()._values(points)


@pytest.mark.parametrize('size', [2, 3])
@pytest.mark.parametrize('width', [2, 300])
@pytest.mark.parametrize('proposal', [
    pfl.EDHProposal(STEPS, widen=False), pfl.EDHProposal(STEPS), pfl.LEDHProposal(STEPS),
    pfl.UnscentedProposal(), pfl.BootstrapProposal()])
def test_fused_stages_equal_the_general_ones(proposal, width, size):
    generator = np.random.default_rng(size)
    roots = generator.normal(size=(70, size, size + 2)) * width / 2
    prior = Beliefs.from_state(pfl.MixtureState(
        generator.normal(400, width, (size, 70)), np.einsum('kai,kbi->abk', roots, roots)))
    updater = pfl.InvertibleFlowUpdater(None, proposal, 101, shrinkage=0, adaptive=False)
    arguments = size, range(size), [[1e-12]], generator.normal(size=(2, size)), 1500.0
    models = pfl.TDOAMeasurementModel(*arguments), CalledDelay(*arguments)
    detection = Detection(models[0].function(State([400.0] * size)), T0)
    fused_pairs, general_pairs = (all_pairs(prior, detection, model) for model in models)
    assert fused_pairs.model.stages() and not general_pairs.model.stages()
    for fused, general in zip(updater.evaluate(fused_pairs), updater.evaluate(general_pairs)):
        np.testing.assert_allclose(fused, general, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize('method', ['weigh', 'transport'])
def test_a_proposals_override_still_runs_where_a_stage_is_fused(method):
    calls = []

    def counted(self, *arguments):
        calls.append(method)
        return getattr(pfl.EDHProposal, method)(self, *arguments)

    model = pfl.TDOAMeasurementModel(2, (0, 1), [[0.01]], [[-2, 0], [2, 0]], 1.0)
    proposal = type('Counted', (pfl.EDHProposal,), {method: counted})()
    pfl.InvertibleFlowUpdater(model, proposal, adaptive=False).update(
        hypothesis(GaussianStatePrediction([2, 4], np.eye(2), T0), [2.2]))
    assert calls


@pytest.mark.parametrize('name', ['SPA-PF', 'SPA-PF-H'])
def test_flow_presets_find_the_papers_first_object(name):
    scenario = Scenario(num_scans=4)
    simulation, tracker = scenario.simulate(), scenario.tracker(preset=name)
    for scan in simulation:
        _, tracks = tracker.update_tracker(*scan)
    (track,) = tracks
    assert np.linalg.norm((track.mean - simulation.truths[0].state_vector)[::2]) < 4
