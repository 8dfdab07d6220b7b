"""Models and sensors: what the tracker is built from."""
import numpy as np
from census import refused, works
from helpers import T0, at, run
from scene import assert_same_state, floats
from stonesoup.models.measurement import nonlinear
from stonesoup.models.measurement.categorical import MarkovianMeasurementModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.sensor.radar.beam_pattern import StationaryBeam
from stonesoup.sensor.radar.beam_shape import Beam2DGaussian
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

import stonesoup_pfl as pfl

STILL = pfl.DiscreteConstantVelocity(0, num_axes=3)
PLANE = {'mapping': (0, 2), 'translation_offset': StateVector([5, -7]),
         'rotation_offset': StateVector([0, 0, 2.5])}
SPACE = {'mapping': (0, 2, 4), 'translation_offset': StateVector([5, -7, 2]),
         'rotation_offset': StateVector([0.1, -0.2, 2.5])}
ANGLE = 1e-8  # the variance of the noise on an angle
LENGTH = 1e-2  # and on a length or a speed
MEASUREMENTS = {
    'LinearGaussian': ({'mapping': (0, 3)}, [LENGTH, LENGTH]),
    'Cartesian2DToBearing': (PLANE, [ANGLE]),
    'CartesianToBearingRange': (PLANE, [ANGLE, LENGTH]),
    'CartesianToBearingRangeRate2D': (PLANE, [ANGLE, LENGTH, LENGTH]),
    'CartesianToAzimuthElevationRange': (SPACE, [ANGLE, ANGLE, LENGTH]),
    'CartesianToBearingRangeRate': (SPACE, [ANGLE, LENGTH, LENGTH]),
    'CartesianToElevationBearing': (SPACE, [ANGLE, ANGLE]),
    'CartesianToElevationBearingRange': (SPACE, [ANGLE, ANGLE, LENGTH]),
    'CartesianToElevationBearingRangeRate': (SPACE, [ANGLE, ANGLE, LENGTH, LENGTH]),
    'CartesianToElevationRateBearingRateRangeRate': (SPACE, [ANGLE, ANGLE, LENGTH] * 2),
    'RangeRangeRateBinning': (SPACE | {'range_res': 0.01, 'range_rate_res': 0.01},
                              [ANGLE, ANGLE, LENGTH, LENGTH])}


def differenced(model):
    """A stock model whose Jacobian does not rely on its function taking many columns."""
    def jacobian(self, state, **kwargs):
        columns = []
        for step in 1e-3 * np.eye(6)[..., None]:
            ahead = self.function(State(state.mean + step))
            behind = self.function(State(state.mean - step))
            columns.append(floats(ahead - behind) / 2e-3)
        return np.hstack(columns)

    kind = type('Differenced', (type(model),), {'jacobian': jacobian})
    return kind(**{name: getattr(model, name) for name in kind.properties})


@works(*MEASUREMENTS, 'CombinedReversibleGaussianMeasurementModel')
def updates_as_the_extended_kalman_filter_does(kind, _):
    if kind.__name__ in MEASUREMENTS:
        arguments, variances = MEASUREMENTS[kind.__name__]
        model = kind(ndim_state=6, noise_covar=np.diag(variances), **arguments)
    else:
        model = kind([nonlinear.CartesianToBearingRange(6, (0, 2), np.diag([ANGLE, LENGTH])),
                      LinearGaussian(6, (4,), [[LENGTH]])])
    prior = GaussianStatePrediction([800, 3, -500, 2, 300, 1], 0.02 * np.eye(6), T0)
    value = model.function(State(prior.mean + 0.1))
    expected = ExtendedKalmanUpdater(differenced(model)).update(
        SingleHypothesis(prior, Detection(value, T0)))
    assert np.abs(floats(expected.mean - prior.mean)).max() > 0.02
    detection = Detection(value, T0, model)
    assert_same_state(pfl.InvertibleFlowUpdater().update(SingleHypothesis(prior, detection)),
                      expected, 0.01)
    tracker = pfl.MultisensorTracker([pfl.SensorProfile(model, 0.9, 1e-9)],
                                     pfl.MixturePredictor(STILL), prior_tracks=[Track([prior])])
    assert_same_state(run(tracker, [(T0, {detection})])[0], expected, 0.01)


@refused('MarkovianMeasurementModel', 'IsotropicPlume')
def has_no_gaussian_noise(kind):
    pfl.SensorProfile(kind(np.eye(2)) if kind is MarkovianMeasurementModel else kind(), 0.9, 1)


TRANSITIONS = {
    'CombinedGaussianTransitionModel': ([ConstantTurn([0.1, 0.1], 1e-4), ConstantVelocity(1)],),
    'CombinedLinearGaussianTransitionModel': ([ConstantVelocity(1)] * 2,),
    'ConstantAcceleration': (0.1,), 'ConstantNthDerivative': (3, 0.1), 'ConstantVelocity': (0.1,),
    'ConstantTurn': ([0.1, 0.1], 1e-6), 'KnownTurnRate': ([0.1, 0.1], 0.2),
    'ConstantTurnSandwich': ([0.1, 0.1], 1e-6, [ConstantVelocity(1)]),
    'KnownTurnRateSandwich': ([0.1, 0.1], 0.2, [ConstantVelocity(1)]),
    'LinearGaussianTimeInvariantTransitionModel': (np.array([[1, 1], [0, 0.9]]), 0.1 * np.eye(2)),
    'NthDerivativeDecay': (1, 0.1, 0.3), 'OrnsteinUhlenbeck': (0.1, 0.3), 'RandomWalk': (0.1,),
    'Singer': (0.1, 0.3), 'SingerApproximate': (0.1, 0.3)}


@works(*TRANSITIONS)
def filters_as_the_extended_kalman_filter_does(kind, _):
    motion = kind(*TRANSITIONS[kind.__name__])
    size = motion.ndim_state
    model = LinearGaussian(size, range(size), 1e-4 * np.eye(size))
    state = GaussianState(np.linspace(1, 0.1, size), 1e-4 * np.eye(size), T0)
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, 0.9, 1e-12)], transition_model=motion, birth_density=state,
        birth_rate=0, prob_survival=1, prior_tracks=[Track([state])])
    for seconds in (1, 2.5, 3):
        prediction = ExtendedKalmanPredictor(motion).predict(state, at(seconds))
        assert_same_state(tracker.predictor.predict(state, at(seconds)), prediction, 0.02)
        detection = Detection(prediction.mean + 0.01, at(seconds), model)
        state = ExtendedKalmanUpdater().update(SingleHypothesis(prediction, detection))
        assert_same_state(run(tracker, [(at(seconds), {detection})])[0], state, 0.02)


@refused('MarkovianTransitionModel', 'ConstantJerkSimulator', 'Point2PointConstantAcceleration',
         'Point2PointStop')
def has_no_gaussian_process_noise(kind):
    start, end = State([0, 1, 0, 1], T0), State([5, 1, 5, 1], at(4))
    pfl.MixturePredictor(kind(*{
        'MarkovianTransitionModel': (np.eye(2),), 'ConstantJerkSimulator': ((0, 2), start, end),
        'Point2PointConstantAcceleration': (start, (5, 5), at(4) - T0),
        'Point2PointStop': (start, (5, 5))}[kind.__name__]))


TURNING = {'dwell_centre': StateVector([2.8]), 'rpm': 6, 'fov_angle': 1.5}
SENSORS = {  # axes, noise, and further properties
    'RadarBearing': (2, [ANGLE], {}),
    'RadarBearingRange': (2, [ANGLE, LENGTH], {}),
    'RadarBearingRangeRate2D': (2, [ANGLE, LENGTH, LENGTH], {}),
    'RadarRotatingBearing': (2, [ANGLE], TURNING),
    'RadarRotatingBearingRange': (2, [ANGLE, LENGTH], TURNING),
    'RadarRasterScanBearingRange': (2, [ANGLE, LENGTH], TURNING | {'for_angle': 6}),
    'RadarBearingRangeRate': (3, [ANGLE, LENGTH, LENGTH], {}),
    'RadarElevationBearingRange': (3, [ANGLE, ANGLE, LENGTH], {}),
    'RadarElevationBearingRangeRate': (3, [ANGLE, ANGLE, LENGTH, LENGTH], {}),
    'RadarRotatingElevationBearingRange': (3, [ANGLE, ANGLE, LENGTH], TURNING | {
        'tilt_centre': StateVector([0.2]), 'vertical_extent': 1.0}),
    'PassiveElevationBearing': (3, [ANGLE, ANGLE], {})}


def scattered(axes):
    states = np.zeros((100, 2 * axes))
    states[:, ::2] = np.random.default_rng(1).uniform(-900, 900, (100, axes))
    return [GroundTruthState(state, T0) for state in states]


def tracker_of(sensor, truths):
    """A tracker that knows of each truth, but gives it an existence of one half."""
    size = truths[0].ndim
    priors = []
    for number, truth in enumerate(truths):
        state = pfl.BernoulliMixtureState(truth.state_vector + 0.003, 1e-4 * np.eye(size),
                                          timestamp=T0, existence_probability=0.5)
        priors.append(Track([state], f'{number:03}'))
    return pfl.MultisensorTracker(
        [pfl.SensorProfile(sensor, 0.9, 1e-9)],
        pfl.MixturePredictor(pfl.DiscreteConstantVelocity(0, num_axes=size // 2)),
        declaration_threshold=0, prior_tracks=priors)


def assert_misses_count_by(sensor, truths, chances):
    """After an empty scan, each object's existence is as its chance of being seen implies."""
    tracks = run(tracker_of(sensor, truths), [(T0, set())])
    prob_miss = 1 - 0.9 * floats(chances)
    np.testing.assert_allclose([track.existence_probability for track in tracks],
                               prob_miss / (1 + prob_miss), atol=1e-3)


def assert_updates_as_kalman(sensor, truths, detections):
    tracker = tracker_of(sensor, truths)
    tracks = run(tracker, [(T0, detections)])
    assert detections
    for detection in detections:
        number = truths.index(detection.groundtruth_path)
        prior = tracker.prior_tracks[number].state.to_gaussian_state()
        assert tracks[number].existence_probability > 0.99
        assert_same_state(tracks[number], ExtendedKalmanUpdater().update(SingleHypothesis(
            GaussianStatePrediction(prior.mean, prior.covar, T0), detection)), 0.02)


@works(*SENSORS)
def detects_and_misses_only_where_it_looks(kind, _):
    axes, variances, properties = SENSORS[kind.__name__]
    mapping = (0, 2, 4)[:axes]
    has_limits = 'max_range' in kind.properties
    if has_limits:
        limits = {'position_mapping': mapping, 'max_range': 900}
    else:
        limits = {'mapping': mapping}
    sensor = kind(ndim_state=2 * axes, noise_covar=np.diag(variances), **limits, **properties,
                  position=StateVector([50, -20, 10][:axes]), orientation=StateVector([0, 0, 0.4]))
    truths = scattered(axes)
    seen = [bool(np.all(sensor.is_detectable(truth))) for truth in truths]
    assert any(seen) and all(seen) != has_limits
    assert_misses_count_by(sensor, truths, seen)
    assert_updates_as_kalman(sensor, truths, sensor.measure(set(truths), noise=False))


@works('AESARadar')
def misses_count_by_its_beam(kind, _):
    model = nonlinear.CartesianToElevationBearingRange(
        6, (0, 2, 4), np.diag([ANGLE, ANGLE, LENGTH]))
    sensor = kind(
        measurement_model=model, position_mapping=(0, 2, 4), position=StateVector([0, 0, 0]),
        beam_shape=Beam2DGaussian(0.01), beam_transition_model=StationaryBeam([0.3, 0.1]),
        duty_cycle=0.2, band_width=2e7, receiver_noise=3, frequency=1e9, antenna_gain=30,
        beam_width=1.0, rcs=10)
    truths = scattered(3)
    chances = [sensor.gen_probability(truth)[0] for truth in truths]
    assert min(chances) < 0.01 and max(chances) > 0.99
    assert_misses_count_by(sensor, truths, chances)
    assert_updates_as_kalman(sensor, truths, {
        detection for truth, chance in zip(truths, chances) if chance > 0.999999
        for detection in sensor.measure({truth}, noise=False)})


@refused('HMMSensor', 'GasIntensitySensor', 'SensorSuite')
def has_no_gaussian_model(kind):
    pfl.SensorProfile(kind(**{
        'HMMSensor': {'measurement_model': MarkovianMeasurementModel(np.eye(2))},
        'GasIntensitySensor': {'position': StateVector([0, 0, 0])},
        'SensorSuite': {'sensors': [], 'attributes_inform': set()}}[kind.__name__]), 0.9, 1)
