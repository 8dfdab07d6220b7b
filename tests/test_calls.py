"""Models are called as stock code calls them, are never stale, and angles wrap by their type."""
import numpy as np
import pytest
from helpers import T0, at, hypothesis, run, square_tracker
from stonesoup.models.measurement import nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    ConstantVelocity,
    LinearGaussianTimeInvariantTransitionModel,
    RandomWalk,
)
from stonesoup.models.transition.nonlinear import ConstantTurn, GaussianTransitionModel
from stonesoup.predictor.kalman import (
    ExtendedKalmanPredictor,
    KalmanPredictor,
    UnscentedKalmanPredictor,
)
from stonesoup.serialise import YAML
from stonesoup.types.angle import Angle, Azimuth, Bearing, Longitude
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.state import GaussianState, ParticleState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater, KalmanUpdater, UnscentedKalmanUpdater

import stonesoup_pfl as pfl

PRIOR = GaussianStatePrediction([0.0], [[1.0]], at(2))


def assert_moments(actual, expected, tolerance=1e-5):
    assert np.abs(np.array(actual.mean - expected.mean, float)).max() < tolerance
    np.testing.assert_allclose(np.array(actual.covar, float), np.array(expected.covar, float),
                               atol=tolerance)


class Towed(nonlinear.NonLinearGaussianMeasurement):
    ndim_meas = 1

    def function(self, state, noise=False, gain=1, **kwargs):
        return gain * state.state_vector[:1] - 2 * (state.timestamp - T0).total_seconds()

    def covar(self, gain=1, **kwargs):
        return self.noise_covar / gain


class Adjustable(LinearGaussian):
    slope = scale = 1.0

    def matrix(self, gain=1, **kwargs):
        return gain * self.slope * super().matrix()

    def covar(self, **kwargs):
        return self.scale * self.noise_covar


class Current(GaussianTransitionModel):
    """Grows with time, and is written for one state."""

    ndim_state = 1

    def function(self, state, noise=False, *, time_interval, pull=1, **kwargs):
        push = pull * (state.timestamp - T0).total_seconds() * time_interval.total_seconds()
        return StateVector([state.state_vector.item() + push])

    def jacobian(self, state, **kwargs):
        return np.eye(1)

    def covar(self, pull=1, **kwargs):
        return np.eye(1) * pull


class Falling(ConstantVelocity):
    def function(self, state, noise=False, **kwargs):
        return super().function(state, noise, **kwargs) - np.array([[5], [10]])


@pytest.mark.parametrize('kind', [Towed, Adjustable])
def test_a_measurement_model_gets_the_time_and_the_keywords(kind):
    model = kind(1, (0,), np.eye(1))
    ours, stock = pfl.InvertibleFlowUpdater(model), ExtendedKalmanUpdater(model)
    assert_moments(ours.update(hypothesis(PRIOR, [1.0]), gain=3),
                   stock.update(hypothesis(PRIOR, [1.0]), gain=3))
    expected = stock.predict_measurement(PRIOR, gain=3)
    assert_moments(ours.predict_measurement(PRIOR, gain=3), expected)
    _, hit = pfl.MixtureHypothesiser(KalmanPredictor(RandomWalk(0)), ours, 1).hypothesise(
        Track([PRIOR]), {Detection([1.0], at(2))}, at(2), gain=3)
    assert_moments(hit.measurement_prediction, expected)


def test_in_a_tracker_the_model_and_prob_detect_get_the_time():
    model, times = Towed(2, (0,), np.eye(1) * 0.01), set()

    def prob_detect(state):
        times.add(state.timestamp)
        return 0.9

    tracker = pfl.build_tracker([pfl.SensorProfile(model, prob_detect, 1e-6)],
                                birth_region=[[0, 9]],
                                birth_velocity_std=0.1, acceleration_std=0.01)
    (track,) = run(tracker, [(at(t), {Detection([5 - 2 * t], at(t))}) for t in range(6)])
    assert np.ravel(track.mean) == pytest.approx([5, 0], abs=0.01)
    assert times == {at(t) for t in range(6)}


@pytest.mark.parametrize('model, prior', [
    (Current(), PRIOR), (Falling(0.1), GaussianState([0.0, 1], np.eye(2), at(2)))])
def test_a_transition_model_gets_the_time_and_the_keywords(model, prior):
    assert_moments(pfl.MixturePredictor(model).predict(prior, at(3), pull=2),
                   ExtendedKalmanPredictor(model).predict(prior, at(3), pull=2))


def test_a_time_invariant_model_needs_no_times():
    model = LinearGaussianTimeInvariantTransitionModel(2 * np.eye(1), np.eye(1))
    prior = GaussianState([1], [[1]])
    assert_moments(pfl.MixturePredictor(model).predict(prior),
                   KalmanPredictor(model).predict(prior))


def test_the_smoother_gives_its_model_the_time():
    track = Track([GaussianState([0], [[1]], at(2)), GaussianState([4], [[1]], at(3))])
    assert pfl.MixtureSmoother(Current()).smooth(track)[0].mean.item() == pytest.approx(1)


def test_a_change_to_a_model_holds_at_the_next_update():
    inner, plain = Adjustable(1, (0,), np.eye(1)), LinearGaussian(1, [0], np.eye(1))
    combined = nonlinear.CombinedReversibleGaussianMeasurementModel([inner, plain])

    def assert_updates_as_stock():
        for model, value in ((inner, [1.0]), (plain, [1.0]), (combined, [1.0, 2.0])):
            assert_moments(pfl.InvertibleFlowUpdater(model).update(hypothesis(PRIOR, value)),
                           ExtendedKalmanUpdater(model).update(hypothesis(PRIOR, value)))

    assert_updates_as_stock()
    inner.scale = 99
    assert_updates_as_stock()
    inner.slope = -2
    assert_updates_as_stock()
    plain.noise_covar.fill(7)
    assert_updates_as_stock()
    plain.covar = lambda **_: 0.1 * np.eye(1)
    assert_updates_as_stock()


def test_a_change_to_a_birth_density_or_a_sensor_holds_at_the_next_scan():
    model = LinearGaussian(4, (0, 2), np.eye(2))
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1e-9)])
    assert not run(tracker, [(T0, {Detection([500, 50], T0)})])
    tracker.initiator.birth_density.region[0] += 450
    assert len(run(tracker, [(at(1), {Detection([500, 50], at(1))})])) == 1
    sensor = pfl.TDOASensor(2, (0, 1), np.eye(1), np.array([[0.0, 0], [1, 0]]), 1.0)
    assert sensor.measurement_model is sensor.measurement_model
    sensor.receivers[1, 0] = 5
    assert sensor.measurement_model.max_delays == [5]


def test_the_planar_range_rate_model_on_three_axes_is_its_own():
    model = nonlinear.CartesianToBearingRangeRate2D(
        6, (0, 2, 4), np.eye(3), velocity_mapping=(1, 3, 5),
        translation_offset=StateVector([0, 0, 0]), velocity=StateVector([0, 0, 0]))
    state = GaussianStatePrediction([100, 1, 0, 0, 100, 10], 1e-6 * np.eye(6))
    actual = pfl.InvertibleFlowUpdater(model).predict_measurement(state).mean
    assert np.array(actual, float).ravel() == pytest.approx([0, 100, 11 / 2**0.5], abs=1e-3)


def test_stock_nonlinear_filters_take_our_states():
    gaussian = GaussianStatePrediction([100, 1, 50, 2, 0.1], np.diag([4, 1, 4, 1, 0.01]), T0)
    mixture = pfl.MixtureStatePrediction.from_gaussian_state(gaussian)
    model = nonlinear.CartesianToBearingRange(5, (0, 2), np.diag([1e-4, 1]))
    value, motion = [Bearing(0.47), 110], ConstantTurn([0.1, 0.1], 0.01)
    for updater in (ExtendedKalmanUpdater(model), UnscentedKalmanUpdater(model)):
        assert_moments(updater.update(hypothesis(mixture, value)),
                       updater.update(hypothesis(gaussian, value)))
    for predictor in (ExtendedKalmanPredictor(motion), UnscentedKalmanPredictor(motion)):
        assert_moments(predictor.predict(mixture, at(1)), predictor.predict(gaussian, at(1)))
    mixture.state_vector += 1
    assert np.asarray(mixture.means)[:, 0] == pytest.approx([101, 2, 51, 3, 1.1])


@pytest.mark.parametrize('state_type, value_type', [
    (Bearing, Bearing), (Bearing, float), (float, Bearing), (Azimuth, Azimuth),
    (Longitude, float)])
def test_a_linear_update_wraps_by_either_type(state_type, value_type):
    prior = GaussianStatePrediction([state_type(3.13), 0], np.eye(2) * 1e-3, T0)
    updater = pfl.InvertibleFlowUpdater(LinearGaussian(2, (0,), np.eye(1) * 1e-4))
    mean = updater.update(hypothesis(prior, [value_type(-3.13)])).mean[0, 0]
    assert float(mean) == pytest.approx(float(state_type(3.13 + (2 * np.pi - 6.26) / 1.1)))
    assert isinstance(mean, state_type)
    assert isinstance(updater.predict_measurement(prior).mean[0, 0], state_type)


def test_a_plain_angle_does_not_wrap():
    prior, model = GaussianStatePrediction([Angle(3.0)], [[9]], T0), LinearGaussian(1, (0,), [[9]])
    assert_moments(pfl.InvertibleFlowUpdater(model).update(hypothesis(prior, [Angle(-3.0)])),
                   KalmanUpdater(model).update(hypothesis(prior, [Angle(-3.0)])))


def test_a_mixture_across_the_wrap():
    means = StateVectors([[Bearing(3.1), Bearing(-3.0)], [1.0, 3.0]])
    state, gap = pfl.MixtureState(means, 0.01 * np.eye(2)), 2 * np.pi - 6.1
    cloud = ParticleState(means, log_weight=np.log([0.5, 0.5]))
    forms = [state, YAML().load(YAML().dumps(state)), pfl.KernelReducer(1).reduce(state),
             pfl.MixtureState.from_gaussian_mixture(state.to_gaussian_mixture()),
             pfl.MixtureState.from_particle_state(cloud)]
    for form in forms:
        assert isinstance(form.mean[0, 0], Bearing)
        assert np.array(form.mean, float).ravel() == pytest.approx([-3 - gap / 2, 2])
        assert form.covar[0, 0] < 0.01 + gap**2 / 3.9
    assert state.pdf([np.pi, 1]) == pytest.approx(state.pdf([-np.pi, 1]))
    assert np.abs(np.array(state.sample(50, 0)[0], float)).min() > 2.5


class Spinning(GaussianTransitionModel):
    ndim_state = 2

    def function(self, state, noise=False, *, time_interval, **kwargs):
        angle, rate = np.asarray(state.state_vector)
        return StateVectors([angle + rate * time_interval.total_seconds(), rate])

    def covar(self, time_interval, **kwargs):
        return ConstantVelocity(1e-5).covar(time_interval=time_interval)


@pytest.mark.parametrize('motion', [ConstantVelocity(1e-5), Spinning()])
@pytest.mark.parametrize('density', [
    pfl.UniformBirthDensity([[-np.pi, np.pi]], (0,), (0.2,)),
    GaussianState([Bearing(2), 0], np.diag([1, 0.04]))])
def test_a_bearing_is_born_at_the_wrap_and_followed_round_the_circle(motion, density):
    tracker = pfl.build_tracker([pfl.SensorProfile(LinearGaussian(2, (0,), [[1e-4]]), 0.9, 1e-4)],
                                transition_model=motion, birth_density=density)
    angles = [Bearing(np.pi + 0.2 * step) for step in range(40)]
    (track,) = run(tracker, [(at(k), {Detection([z], at(k))}) for k, z in enumerate(angles)])
    for states in (track, pfl.MixtureSmoother(motion).smooth(track)):
        for state, angle in zip(states, angles, strict=True):
            assert abs(float(angle - state.mean[0, 0])) < 0.01 and state.covar[0, 0] < 2e-4
            assert isinstance(state.mean[0, 0], Bearing) == isinstance(density, GaussianState)
