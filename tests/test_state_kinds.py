"""Every kind of stock state is read by its mean and covariance."""
import csv
import datetime

import numpy as np
import pytest
from helpers import CORNERS, T0, at
from matplotlib.figure import Figure
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types import state as stock
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.mixture import GaussianMixture
from stonesoup.types.prediction import Prediction
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianMixtureUpdate, ParticleStateUpdate, Update
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import scoring
from stonesoup_pfl.types import as_mixture

MEAN = np.array([[30.0], [1], [40], [-2]])
COVAR = np.array([[9.0, 1, 2, 0], [1, 1, 0, 0], [2, 0, 4, 0.5], [0, 0, 0.5, 2]])
MOTION = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2)
POSITION = LinearGaussian(4, (0, 2), np.eye(2))


def cloud(mean, covar, spread=2.0):
    """Eight points, whose population covariance is the given one if the spread is 2."""
    root = np.linalg.cholesky(covar)
    return StateVectors(mean + spread * np.hstack((root, -root)))


def halves(mean, covar, time):
    """Two components, whose mixture has the given moments."""
    shift = np.linalg.cholesky(covar)[:, :1] / 2
    return [stock.WeightedGaussianState(mean + sign * shift, covar - shift @ shift.T, time, 3)
            for sign in (1, -1)]


def kernel_particles(mean, covar, time):
    return stock.KernelParticleState(cloud(mean, covar), time, weight=np.full(8, 1 / 8),
                                     kernel_covar=(np.eye(8) - 1 / 8) / 8)


KINDS = {
    'information': lambda mean, covar, time: stock.InformationState(
        np.linalg.solve(covar, mean), np.linalg.inv(covar), time),
    'square root': lambda mean, covar, time: stock.SqrtGaussianState(
        mean, np.linalg.cholesky(covar), time),
    'ensemble': lambda mean, covar, time: stock.EnsembleState(cloud(mean, covar, 3.5**0.5), time),
    'tagged': lambda mean, covar, time: stock.TaggedWeightedGaussianState(
        mean, covar, time, 0.3, 'a'),
    'accumulated': lambda mean, covar, time: stock.ASDGaussianState(
        np.vstack((mean, -mean)), [time, at(-9)], multi_covar=np.kron(np.diag([1, 5]), covar)),
    'kernel particles': kernel_particles,
    'mixture': lambda mean, covar, time: GaussianMixture(halves(mean, covar, time)),
    'point masses': lambda mean, covar, time: stock.PointMassState(
        cloud(mean, covar), weight=np.full(8, 2.0), grid_delta=np.full(4, 0.5), timestamp=time),
    'particles': lambda mean, covar, time: stock.ParticleState(
        cloud(mean, covar), log_weight=np.zeros(8), timestamp=time),
    'unweighted particles': lambda mean, covar, time: stock.ParticleState(
        cloud(mean, covar), timestamp=time),
    'Bernoulli particles': lambda mean, covar, time: stock.BernoulliParticleState(
        cloud(mean, covar), log_weight=np.zeros(8), timestamp=time),
}
CLOUDS = ('particles', 'unweighted particles', 'Bernoulli particles')  # which move by sampling
GAUSSIAN = GaussianState(MEAN, COVAR, T0)
every_kind = pytest.mark.parametrize('kind', KINDS)


def assert_same(actual, wanted):
    assert np.asarray(actual.mean, float) == pytest.approx(np.asarray(wanted.mean, float))
    assert np.asarray(actual.covar, float) == pytest.approx(np.asarray(wanted.covar, float))
    assert actual.timestamp == wanted.timestamp


@every_kind
def test_as_a_mixture_within_bounds_and_as_a_prior_track(kind):
    state = KINDS[kind](MEAN, COVAR, T0)
    assert_same(as_mixture(state), GAUSSIAN)
    assert_same(pfl.StateBounds([[-900, 900]], (0,)).constrain(state), GAUSSIAN)
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(POSITION, 0.5, 1e-6)], pfl.MixturePredictor(MOTION),
        prior_tracks=[Track([state])])
    track, = tracker.update_tracker(at(1), set())[1]
    wanted = KalmanPredictor(MOTION).predict(GAUSSIAN, at(1))
    assert_same(track, wanted)
    if kind not in CLOUDS:
        assert_same(pfl.MixturePredictor(MOTION).predict(state, at(1)), wanted)


@every_kind
def test_as_a_birth_density(kind):
    tracker = pfl.build_tracker([pfl.SensorProfile(POSITION, 0.9, 1e-9)], acceleration_std=0.1,
                                birth_density=KINDS[kind](MEAN, COVAR, T0))
    for second in range(4):
        place = MEAN[::2] + second * MEAN[1::2]
        _, tracks = tracker.update_tracker(at(second), {Detection(place, at(second), POSITION)})
    track, = tracks
    assert np.abs(track.mean[::2] - place).max() < 1


@pytest.mark.parametrize('kind', [
    'information', 'square root', 'ensemble', 'tagged', 'accumulated', 'kernel particles'])
def test_an_update_is_the_kalman_filters_and_of_the_same_family_if_there_is_one(kind):
    state, detection = KINDS[kind](MEAN, COVAR, T0), Detection([33, 38], T0, POSITION)
    update = pfl.InvertibleFlowUpdater().update(SingleHypothesis(state, detection))
    assert_same(update, KalmanUpdater(POSITION).update(SingleHypothesis(GAUSSIAN, detection)))
    family = GaussianState if kind in ('accumulated', 'kernel particles') else type(state)
    assert isinstance(update, Update) and isinstance(update, family)


def test_a_small_ensemble_of_mixed_units_is_updated_within_its_span():
    members = np.random.default_rng(0).normal(size=(4, 3)) * [[1], [1e-9], [3], [1e6]]
    state, detection = stock.EnsembleState(StateVectors(members), T0), Detection([1, 1], T0)
    update = pfl.InvertibleFlowUpdater(POSITION).update(SingleHypothesis(state, detection))
    wanted = KalmanUpdater(POSITION).update(SingleHypothesis(
        GaussianState(members.mean(axis=1), np.cov(members), T0), detection))
    assert np.allclose(update.mean, wanted.mean, 1e-5, 0)
    assert np.allclose(update.covar, wanted.covar, 1e-5, 0)


@every_kind
def test_smoothing_equals_conditioning_on_the_later_state(kind):
    # The later state has seen its position, so the earlier one may be updated by that directly.
    step = {'time_interval': datetime.timedelta(seconds=2)}
    detection = Detection([35, 33], at(2), POSITION)
    later = KalmanUpdater(POSITION).update(
        SingleHypothesis(KalmanPredictor(MOTION).predict(GAUSSIAN, at(2)), detection))
    to_position = POSITION.matrix()
    slope = to_position @ MOTION.matrix(**step)
    noise = to_position @ MOTION.covar(**step) @ to_position.T + np.eye(2)
    gain = COVAR @ slope.T @ np.linalg.inv(slope @ COVAR @ slope.T + noise)
    wanted = GaussianState(MEAN + gain @ (detection.state_vector - slope @ MEAN),
                           COVAR - gain @ slope @ COVAR, T0)
    smoothed = pfl.MixtureSmoother(MOTION).smooth(Track([
        KINDS[kind](MEAN, COVAR, T0),
        KINDS[kind](np.asarray(later.mean), np.asarray(later.covar), at(2))]))
    assert_same(smoothed[0], wanted)
    assert_same(smoothed[1], later)


def test_smoothed_states_are_still_updates_and_predictions():
    hypothesis = SingleHypothesis(GAUSSIAN, Detection([33, 38], T0, POSITION))
    track = Track([
        GaussianMixtureUpdate(components=halves(MEAN, COVAR, T0), hypothesis=hypothesis),
        Prediction.from_state(KINDS['particles'](MEAN, COVAR, at(1))),
        ParticleStateUpdate(cloud(MEAN, COVAR), hypothesis=hypothesis, timestamp=at(2))])
    first, second, third = pfl.MixtureSmoother(MOTION).smooth(track)
    assert first.hypothesis is third.hypothesis is hypothesis and isinstance(second, Prediction)


@every_kind
def test_written_plotted_and_scored(kind, tmp_path):
    track = Track([KINDS[kind](MEAN, COVAR, T0)])
    pfl.CSVTrackWriter([(T0, [track])], tmp_path / 't.csv', (0, 2)).write()
    row, = csv.DictReader((tmp_path / 't.csv').read_text().splitlines())
    assert [float(row[name]) for name in ('x', 'y', 'vy', 'std_x', 'std_y', 'existence')
            ] == pytest.approx([30, 40, -2, 3, 2, 1])
    points = pfl.plot_belief(track, ax=Figure().add_subplot()).collections[0].get_offsets().data
    assert points.mean(axis=0) == pytest.approx([30, 40], abs=0.2)
    assert points.std(axis=0) == pytest.approx([3, 2], rel=0.1)
    places = scoring._copy_positions([track], (0, 2))
    assert_same(places[0], GaussianState([30, 40], [[9, 2], [2, 4]]))
    assert scoring._ospa_and_gospa(places, [State([33, 44])], 10)[0] == pytest.approx(5)


@pytest.mark.parametrize('kind', ['information', 'ensemble', 'particles'])
def test_the_track_feeders_give_what_they_give_a_gaussian(kind):
    model = pfl.TDOAMeasurementModel(4, (0, 2), 1e-8 * np.eye(3), CORNERS, 1500.0)
    model.receiver_names = tuple('ABCD')
    hypothesis = SingleHypothesis(GAUSSIAN, Detection(model.function(GAUSSIAN), T0, model))
    site_covars = []
    for state in (GAUSSIAN, KINDS[kind](MEAN, COVAR, T0)):
        track = Track([Update.from_state(state, hypothesis=hypothesis)])
        list(pfl.SiteErrorFeeder(pfl.LocatedTrackFeeder(
            [(T0, {track})], datetime.timedelta(seconds=5)), bias_std=1e-3))
        assert track.metadata['located']
        site_covars.append(track.metadata['site_covar'])
    assert site_covars[1] == pytest.approx(site_covars[0])
    assert site_covars[0][0, 0] > 0.1


@pytest.mark.parametrize('state, error, message', [
    (State(MEAN, T0), TypeError, 'State has no uncertainty'),
    (stock.InformationState(StateVector([0, 0]), np.zeros((2, 2))), ValueError, 'is singular'),
    (GaussianMixture([]), ValueError, 'without components')])
def test_a_state_without_moments_is_named(state, error, message):
    with pytest.raises(error, match=message):
        as_mixture(state)
