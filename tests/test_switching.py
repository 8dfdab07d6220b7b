"""Several transition models, between which objects switch."""
import datetime
import pickle
from itertools import product

import numpy as np
import pytest
from helpers import at, measure, record, run, square_sensors, square_tracker
from scipy.stats import norm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
    KnownTurnRate,
    RandomWalk,
)
from stonesoup.serialise import YAML
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.beliefs import Beliefs
from stonesoup_pfl.batch.motion import Step, is_continuous

SECOND = datetime.timedelta(seconds=1)
CHANCES = np.array([[0.9, 0.1], [0.4, 0.6]])
LONG_RUN = np.array([0.8, 0.2])  # of that chain
VARIANCES = np.array([0.01, 9.0])  # of a step of each random walk
VALUES = (0.1, 3.0, 2.5, 2.6)  # that are measured
SENSOR = LinearGaussian(1, (0,), np.array([[0.04]]))


def walks(**options):
    models = [RandomWalk(variance) for variance in VARIANCES.tolist()]
    return pfl.SwitchingTransitionModel(models, CHANCES, **options)


def enumerated():
    """The final mean and variance, from a Kalman filter for each sequence of modes."""
    outcomes = []
    for modes in product((0, 1), repeat=len(VALUES)):
        mean, variance = 0.0, 0.1
        weight = LONG_RUN[modes[0]] * CHANCES[modes[:-1], modes[1:]].prod()
        for mode, value in zip(modes, VALUES):
            variance += VARIANCES[mode]
            weight *= norm.pdf(value, mean, np.sqrt(variance + 0.04))
            gain = variance / (variance + 0.04)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        outcomes.append((weight, mean, variance))
    weights, means, variances = np.transpose(outcomes)
    mean = np.average(means, weights=weights)
    return mean, np.average(variances + (means - mean)**2, weights=weights)


def test_a_predictor_and_an_updater_give_what_enumeration_does():
    state, predictor = GaussianState([0], [[0.1]], at(0)), pfl.MixturePredictor(walks())
    for scan, value in enumerate(VALUES, 1):
        state = pfl.InvertibleFlowUpdater(SENSOR).update(SingleHypothesis(
            predictor.predict(state, at(scan)), Detection([value], at(scan))))
    assert (state.mean.item(), state.covar.item()) == pytest.approx(enumerated())


@pytest.mark.parametrize('threshold, within', [(0.0, 1e-3), (1.0, 0.03)])
def test_so_does_a_tracker(threshold, within):
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(SENSOR, 1.0, 1e-6)], pfl.MixturePredictor(walks()),
        reducer=pfl.KernelReducer(merge_threshold=threshold),
        prior_tracks=[Track([GaussianState([0], [[0.1]], at(0))])])
    (track,) = run(tracker, [(at(scan), {Detection([value], at(scan), SENSOR)})
                             for scan, value in enumerate(VALUES, 1)])
    assert (track.mean.item(), track.covar.item()) == pytest.approx(enumerated(), rel=within)


def test_to_others_it_is_the_long_run_average():
    assert walks().long_run == pytest.approx(LONG_RUN)
    covar = walks(noise_scales=(1, 2)).covar(time_interval=SECOND)
    assert covar.item() == pytest.approx(LONG_RUN @ (VARIANCES * [1, 4]))
    half = walks(interval=2 * SECOND)._transition_matrix_for(SECOND)
    assert half @ half == pytest.approx(CHANCES)
    assert (YAML().load(YAML().dumps(walks())).transition_matrix == CHANCES).all()


def turning():
    """A steady model, one that may also turn, and a path that turns for four scans."""
    steady = CombinedLinearGaussianTransitionModel([ConstantVelocity(1e-3)] * 2)
    turn = KnownTurnRate(np.array([1e-3, 1e-3]), 0.6)
    path = GroundTruthPath([GroundTruthState([20, 2, 20, 0], at(0))])
    for scan in range(1, 30):
        model = turn if 12 <= scan < 16 else steady
        path.append(GroundTruthState(model.function(path.state, time_interval=SECOND), at(scan)))
    return steady, pfl.SwitchingTransitionModel([steady, turn], [[0.95, 0.05], [0.2, 0.8]]), path


def tracker_with(model):
    return square_tracker(transition_model=model, acceleration_std=None, birth_velocity_std=2)


@pytest.mark.parametrize('own_times', [False, True])
def test_stock_models_follow_a_turn_that_breaks_a_steady_track(own_times):
    steady, both, path = turning()
    scans = measure(square_sensors(), [path])
    if own_times:
        for _, scan in scans:
            for detection in scan:
                sensor_number = int(detection.metadata['sensor'][1])
                detection.timestamp -= 1e-3 * SECOND * sensor_number
    assert len(run(tracker_with(steady), scans)) > 1
    (filtered,) = run(tracker_with(both), scans)
    for track in (filtered, pfl.MixtureSmoother(both).smooth(filtered)):
        for state in track:
            error = state.mean - path[state.timestamp].state_vector
            assert np.abs(error[::2]).max() < 0.4


def test_a_pickle_keeps_the_modes_of_kernels():
    _, both, path = turning()
    scans = measure(square_sensors(), [path])
    tracker = tracker_with(both)
    run(tracker, scans[:14])
    loaded = pickle.loads(pickle.dumps(tracker))
    assert record(run(loaded, scans[14:])) == record(run(tracker, scans[14:]))


def test_kernels_stay_few_without_detections():
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(SENSOR, 0.01, 1.0)], pfl.MixturePredictor(walks()),
        prior_tracks=[Track([GaussianState([0], [[0.1]], at(0))])])
    (track,) = run(tracker, [(at(scan), set()) for scan in range(1, 21)])
    assert len(track.weights) < 10
    assert track.covar.item() == pytest.approx(0.1 + 20 * LONG_RUN @ VARIANCES, rel=0.01)


def test_overrides_of_the_average_count_between_scans():
    class Hopping(pfl.SwitchingTransitionModel):
        def function(self, state, **kwargs):
            return super().function(state, **kwargs) + 1

        def covar(self, **kwargs):
            return super().covar(**kwargs) + 5

    plain = pfl.MixturePredictor(walks())
    hopping = pfl.MixturePredictor(Hopping(walks().model_list, CHANCES))
    assert is_continuous(plain, at(0))
    assert not is_continuous(hopping, at(0))
    average = LONG_RUN @ VARIANCES
    assert Step(plain, SECOND, {}).noise(1).item() == pytest.approx(average)
    assert Step(hopping, SECOND, {}).noise(1).item() == pytest.approx(average + 5)


@pytest.mark.parametrize('models, chances, words', [
    ([RandomWalk(1), ConstantVelocity(1)], CHANCES, r'\[1, 2\] dimensions'),
    ([RandomWalk(1), SENSOR], CHANCES, 'cannot hold a LinearGaussian'),
    ([RandomWalk(1)] * 2, CHANCES.T, 'add up to 1'), ([RandomWalk(1)], CHANCES, '1 rows')])
def test_bad_arguments(models, chances, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pfl.SwitchingTransitionModel(models, chances)


@pytest.mark.parametrize('seconds', [2, -2])
def test_scales_of_one_model_move_kernels_as_models_of_their_own_do(seconds):
    scaled = pfl.SwitchingTransitionModel([ConstantVelocity(1)] * 2, CHANCES, noise_scales=[1, 3])
    separate = pfl.SwitchingTransitionModel([ConstantVelocity(1), ConstantVelocity(9)], CHANCES)
    kernels = Beliefs.of_one(np.full(2, 0.5), np.array([[0.0, 1], [5, -2]]), np.array(
        [np.eye(2), [[2, 1], [1, 3]]]))._replace(modes=np.array([[0.9, 0.1], [0.2, 0.8]]))
    moved, expected = (Step(pfl.MixturePredictor(model), seconds * SECOND, {}).apply(kernels, 1.5)
                       for model in (scaled, separate))
    assert moved.means == pytest.approx(expected.means)
    assert moved.covars == pytest.approx(expected.covars)
