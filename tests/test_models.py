"""Batch forms of measurement models, against the models' own functions."""
import warnings

import numpy as np
import pytest
from helpers import T0, at, hypothesis
from stonesoup.models.measurement import nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.state import State

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.calling import SINGLE_CALLS_TO_WARN, Context, StateFunction
from stonesoup_pfl.batch.models import batch_model
from stonesoup_pfl.batch.stack import join_padded
from stonesoup_pfl.models import LaggedTDOAModel

RECEIVERS = np.array([[0.0, 0, 0], [10, 1, 2], [-3, 8, 1]])
SPACE = {'translation_offset': StateVector([5, -7, 2]),
         'rotation_offset': StateVector([0.1, -0.2, 2.5])}
PLANE = {'translation_offset': StateVector([5, -7]), 'rotation_offset': StateVector([0, 0, 2.5])}


class OneAtATime(nonlinear.NonLinearGaussianMeasurement):
    """Takes a single state, and reads an axis that is not in its mapping."""

    ndim_meas = 2

    def function(self, state, noise=False, **kwargs):
        x, speed, y = (float(value) for value in np.ravel(state.state_vector)[:3])
        return StateVector([Bearing(np.arctan2(y, x)), x * speed])


class Doubled(pfl.TDOAMeasurementModel):
    def function(self, state, noise=False, **kwargs):
        return 2 * super().function(state, noise, **kwargs)


class DoubledRange(nonlinear.CartesianToBearingRange):
    def _function(self, state, noise=False, **kwargs):
        return super()._function(state, noise, **kwargs) * [[1], [2]]


COMPILED = [
    LinearGaussian(6, (0, 3), np.eye(2)),
    pfl.TDOAMeasurementModel(6, (0, 2, 4), np.eye(2) + 1, RECEIVERS, 3.0),
    pfl.TDOAMeasurementModel(6, (2, 0), np.eye(2) + 1, RECEIVERS[:, :2], 3.0),
    LaggedTDOAModel(6, (0, 2, 4), np.eye(2), RECEIVERS, 3.0, (1, 3, 5), 0.4),
    pfl.RangeMeasurementModel(6, (0, 2, 4), np.eye(3), RECEIVERS, propagation_speed=2.0),
    nonlinear.Cartesian2DToBearing(6, (0, 2), np.eye(1), **PLANE),
    nonlinear.CartesianToBearingRange(6, (0, 2), np.eye(2), **SPACE),
    nonlinear.CartesianToElevationBearing(6, (0, 2, 4), np.eye(2), **SPACE),
    nonlinear.CartesianToElevationBearingRange(6, (0, 2, 4), np.eye(3), **SPACE),
    nonlinear.CartesianToBearingRangeRate(6, (0, 2, 4), np.eye(3), **SPACE,
                                          velocity=StateVector([1, 2, 3])),
    nonlinear.CartesianToBearingRangeRate2D(6, (0, 2), np.eye(3), **PLANE),
    nonlinear.CartesianToBearingRangeRate2D(6, (0, 2), np.eye(3), **PLANE | {
        'rotation_offset': SPACE['rotation_offset']}),
    nonlinear.CartesianToBearingRangeRate2D(
        6, (0, 2, 4), np.eye(3), **SPACE, velocity_mapping=(1, 3, 5),
        velocity=StateVector([1, 2, 3])),
    nonlinear.CartesianToElevationBearingRangeRate(6, (0, 2, 4), np.eye(4), **SPACE),
    nonlinear.CartesianToAzimuthElevationRange(6, (0, 2, 4), np.eye(3), **SPACE),
    nonlinear.CartesianToElevationRateBearingRateRangeRate(6, (0, 2, 4), np.eye(6), **SPACE,
                                                           velocity=StateVector([1, 2, 3])),
    nonlinear.RangeRangeRateBinning(6, (0, 2, 4), np.eye(4), 3.0, 1.0, **SPACE),
    nonlinear.CombinedReversibleGaussianMeasurementModel([
        nonlinear.CartesianToBearingRange(6, (0, 2), np.eye(2), **PLANE),
        LinearGaussian(6, (4,), np.eye(1))])]
CALLED = [OneAtATime(6, (0, 2), np.eye(2)), Doubled(6, (0, 2, 4), np.eye(2), RECEIVERS, 3.0),
          DoubledRange(6, (0, 2), np.eye(2))]


@pytest.mark.parametrize('model', COMPILED + CALLED, ids=lambda model: type(model).__name__)
def test_batch_values_and_jacobians_are_the_models_own(model):
    def function(states):
        return np.hstack([np.array(model.function(State(state)), float) for state in states.T])

    states = np.random.default_rng(0).normal(0, 20, (6, 5))
    batch = batch_model(model)
    points = states[batch.axes]
    assert (batch.key is not None) == (model in COMPILED)
    assert batch.values(points) == pytest.approx(function(states))

    differences = [function(states + step[:, None]) - function(states - step[:, None])
                   for step in 1e-5 * np.eye(6)]
    expected = np.stack(differences, axis=1) / 2e-5
    unit_factors = np.eye(len(points))[..., None].repeat(5, 2)
    jacobians = np.zeros(expected.shape)
    _, jacobians[:, batch.axes] = batch.linearise(points, points, unit_factors)
    assert jacobians == pytest.approx(expected, abs=1e-5)


def test_bearings_are_the_librarys_to_rounding():
    points = np.random.default_rng(0).normal(size=(2, 2000)) * np.logspace(-8, 8, 2000)
    points[:, :5] = [[1, -1, 0, 0, 0], [0, 0, 1, -1, 0]]
    points[1, 5:500] *= 1e-9
    bearings = batch_model(nonlinear.Cartesian2DToBearing(2, (0, 1), np.eye(1))).values(points)
    assert bearings[0] == pytest.approx(np.arctan2(points[1], points[0]), rel=2e-15, abs=0)


def test_matrices_of_unequal_sizes_are_padded_with_zeros():
    wide, narrow = np.array([[1.0, 2], [3, 4]]), np.array([[5.0]])
    assert join_padded([wide, narrow], 0).tolist() == [[1, 2], [3, 4], [5, 0]]
    assert join_padded([narrow, wide], 1).tolist() == [[5, 1, 2], [0, 3, 4]]


def test_a_function_of_one_state_is_named_once_when_it_has_become_slow():
    def north_only(state):
        return 0.9 if state.state_vector[0, 0] > 0 else 0.0

    function = StateFunction(north_only, Context())
    states = np.linspace(-1, 1, SINGLE_CALLS_TO_WARN * 3 // 5)[None]
    counts = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter('always')
        for _ in range(3):
            function(states)
            counts.append(len(said))
    assert counts == [0, 1, 1]
    assert 'north_only' in str(said[0].message) and 'vectorise' in str(said[0].message)


@pytest.mark.filterwarnings('error')
def test_a_function_that_is_only_ever_given_one_state_is_not_called_slow():
    for _ in range(SINGLE_CALLS_TO_WARN + 1):
        doubled = StateFunction(lambda state: 2 * state.state_vector, Context())
        assert doubled(np.ones((1, 1))) == 2


def test_delay_and_range_follow_their_definitions():
    state, distances = State([3, 0, 4, 0, 12, 0]), np.linalg.norm(RECEIVERS - [3, 4, 12], axis=1)
    assert np.ravel(COMPILED[1].function(state)) == pytest.approx(
        (distances[0] - distances[1:]) / 3)
    assert np.ravel(COMPILED[4].function(state)) == pytest.approx(distances / 2)
    assert CALLED[1].jacobian(state) == pytest.approx(2 * COMPILED[1].jacobian(state), abs=1e-5)
    assert np.isfinite(COMPILED[1].jacobian(State(np.zeros(6)))).all()


def test_changing_a_model_changes_its_batch_form():
    model = nonlinear.Cartesian2DToBearing(2, (0, 1), np.eye(1))
    before = batch_model(model)
    model.translation_offset[0, 0] = 2
    point = np.array([[1.0], [1.0]])
    assert batch_model(model).values(point).item() == pytest.approx(3 * np.pi / 4)
    assert before.values(point).item() == pytest.approx(np.pi / 4)


class OwnBearing(nonlinear.Cartesian2DToBearing):
    def function(self, state, noise=False, **kwargs):
        return super().function(state, noise, **kwargs)


@pytest.mark.parametrize('kind', [nonlinear.Cartesian2DToBearing, OwnBearing])
@pytest.mark.parametrize('origin', [(0, 0), (5e5, 9e6)])
def test_update_is_the_same_across_the_wrap_and_at_utm_sizes(kind, origin):
    def update(side, origin):
        model = kind(2, (0, 1), [[1e-6]], translation_offset=StateVector(origin))
        prior = GaussianStatePrediction(np.add(origin, side * np.array([100, 1])), np.eye(2), T0)
        updater = pfl.InvertibleFlowUpdater(model, pfl.LEDHProposal(), 2000)
        bearing = Bearing(-0.01 if side > 0 else np.pi - 0.01)
        result = updater.update(hypothesis(prior, [bearing]))
        assert isinstance(updater.predict_measurement(prior).mean[0, 0], Bearing)
        return side * (np.ravel(result.mean) - origin)

    assert update(-1, origin) == pytest.approx(update(1, (0, 0)), abs=0.01)


def test_sensor_detects_and_clutters_at_its_rates():
    sensor = pfl.TDOASensor(2, (0, 1), [[1e-4]], [[0, 0], [6, 8]], 5.0, prob_detect=0.7,
                            clutter_rate=2, seed=0)
    truth = GroundTruthState([0, 0], T0)
    true, false = [], []
    for _ in range(2000):
        for detection in sensor.measure({truth}):
            delays = true if hasattr(detection, 'groundtruth_path') else false
            delays.append(detection.state_vector.item())
    true, false = np.array(true), np.array(false)
    assert (len(true) / 2000, len(false) / 2000) == pytest.approx((0.7, 2), rel=0.05)
    assert (true.mean(), true.std()) == pytest.approx((-2, 0.01), abs=1e-3)
    assert (false.min(), false.max()) == pytest.approx((-2, 2), abs=0.01)
    assert sensor.clutter_spatial_density == pytest.approx(0.5)
    false_alarms = set().union(*(sensor.measure([], timestamp=T0) for _ in range(9)))
    assert {detection.timestamp for detection in false_alarms} == {T0}


def test_sensor_receivers_move_and_turn_with_it():
    sensor = pfl.TDOASensor(2, (0, 1), [[1]], [[0, 0], [1, 0]], 1.0, position=StateVector([5, 5]),
                            orientation=StateVector([0, 0, np.pi / 2]))
    assert sensor.measurement_model.receivers == pytest.approx(np.array([[5, 5], [5, 6]]))


def test_acceleration_is_constant_over_a_step():
    model, step = pfl.DiscreteConstantVelocity(2.0, num_axes=2), at(3) - T0
    moved = model.function(State(StateVectors([[0], [1], [5], [-1]])), time_interval=step)
    assert np.ravel(moved).tolist() == [3, 1, 2, -1]
    assert model.covar(time_interval=step).tolist() == np.kron(
        np.eye(2), np.outer([9, 6], [9, 6])).tolist()


def test_each_scale_of_a_models_noise_keeps_its_own_batch_form():
    model = pfl.TDOAMeasurementModel(6, (0, 2, 4), 4 * np.eye(2), RECEIVERS, 1.0)
    scales = [1.0, *np.linspace(0.5, 3, 40), 0.5, 1.0]
    all_batched = [batch_model(model, noise_scale=scale) for scale in scales]
    for scale, batched in zip(scales, all_batched):
        assert batched.whitener == pytest.approx(np.eye(2) / (2 * scale))
        assert batched.log_scale == pytest.approx(-2 * np.log(2 * scale))
