"""Where a Stone Soup sensor looks.

A *view* is a function that gives the share of each kernel that a sensor, in one pose, is able to
detect. There are three kinds:

- A stock radar's limits on range and angles give the kernel's mass within them.
- An `AESARadar` gives its probability of detection at the kernel's mean.
- Any other sensor's own `is_detectable` is called at the kernel's mean.
"""
import copy
import datetime
import math
import warnings
from collections import UserDict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial, wraps
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from stonesoup.models.measurement import MeasurementModel
from stonesoup.sensor.sensor import Sensor, SimpleSensor, VisibilityInformed2DSensor
from stonesoup.types.array import StateVectors
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import ParticleState

from ..core import field_of_view, geometry
from ..core.geometry import BEARING, ELEVATION, RANGE
from ..core.jit import Array
from .calling import Context, StateFunction, inherits
from .fingerprint import NOISE_FIELDS, fingerprint
from .model_kinds import Spherical
from .models import batch_model

#: From means (K, n) and covariances (K, n, n), or (K, 0, 0), to shares (K).
View = Callable[[Array, Array], Array]
#: How far each limited coordinate may lie on either side of zero.
Limits = dict[int, float]

#: For each coordinate: the sensor's property that limits it, the share of that property that lies
#: on either side of zero, and the limit at which nothing is cut off.
LIMIT_PROPERTIES = {
    RANGE: ('max_range', 1.0, math.inf),
    BEARING: ('fov_angle', 0.5, math.pi),
    ELEVATION: ('vertical_extent', 0.5, math.pi),
}
NUM_REPEATS = 40  # calls at one state, which show a test that drops a tenth of them at random


class _StockTest(NamedTuple):
    """What one of Stone Soup's `is_detectable` methods tests."""

    coordinates: tuple[int, ...]
    obstacles: bool


@cache
def _stock_tests() -> dict[object, _StockTest]:
    """Return what each stock `is_detectable` tests, with that function as its key."""
    from stonesoup.sensor import passive  # only those who use these wait for their import
    from stonesoup.sensor.radar import radar
    by_class = {
        passive.PassiveElevationBearing: _StockTest((), obstacles=False),
        radar.RadarBearing: _StockTest((RANGE,), obstacles=True),
        radar.RadarBearingRange: _StockTest((RANGE,), obstacles=True),
        radar.RadarRotatingBearing: _StockTest((RANGE, BEARING), obstacles=True),
        radar.RadarRotatingBearingRange: _StockTest((RANGE, BEARING), obstacles=True),
        radar.RadarBearingRangeRate: _StockTest((RANGE,), obstacles=False),
        radar.RadarBearingRangeRate2D: _StockTest((RANGE,), obstacles=False),
        radar.RadarElevationBearingRange: _StockTest((RANGE,), obstacles=False),
        radar.RadarElevationBearingRangeRate: _StockTest((RANGE,), obstacles=False),
        radar.RadarRotatingElevationBearingRange: _StockTest(
            (RANGE, BEARING, ELEVATION), obstacles=False),
    }
    return {sensor_class.is_detectable: test for sensor_class, test in by_class.items()}


def _stock_limits(sensor: Sensor) -> tuple[Limits, bool] | None:
    """Return the limits that cut anything off, and whether any obstacles do.

    Returns None if the sensor has a test of its own.
    """
    method = getattr(sensor, 'is_detectable', None)
    test = _stock_tests().get(getattr(method, '__func__', None))
    if test is None:
        return None
    if test.obstacles and not inherits(sensor, VisibilityInformed2DSensor, 'is_visible'):
        return None
    limits = {}
    for coordinate in test.coordinates:
        name, share, no_limit = LIMIT_PROPERTIES[coordinate]
        limit = float(getattr(sensor, name)) * share
        if limit < no_limit:
            limits[coordinate] = limit
    return limits, test.obstacles and bool(sensor.obstacles)


def is_limited(source: object) -> bool:
    """Whether this is a sensor that cannot detect everywhere."""
    if isinstance(source, MeasurementModel):
        return False
    if not hasattr(source, 'is_detectable'):  # an AESARadar has none
        return hasattr(source, 'gen_probability') and getattr(source, 'rcs', None) is not None
    stock_limits = _stock_limits(source)
    if stock_limits is None:
        return True
    limits, has_obstacles = stock_limits
    return bool(limits) or has_obstacles


def views(sensor: Sensor, present_model: MeasurementModel, models: Sequence[MeasurementModel],
          context: Context) -> list[View]:
    """Return the sensor's view from each model's pose. Models of one pose share one view.

    The sensor's `present_model` stands in for a model of another class, and for an empty list.
    """
    views_by_pose: dict[Hashable, View] = {}
    result = []
    for model in models or [present_model]:
        if type(model) is not type(present_model):
            model = present_model
        pose = fingerprint(model, NOISE_FIELDS)
        if pose not in views_by_pose:
            views_by_pose[pose] = _make_view(sensor, model, context)
        result.append(views_by_pose[pose])
    return result


def _make_view(sensor: Sensor, model: MeasurementModel, context: Context) -> View:
    stock_limits = _stock_limits(sensor)
    batch = batch_model(model, context)
    if _has_stock_beam(sensor):
        return partial(_prob_in_beam, sensor, context.timestamp)
    if stock_limits is None or not isinstance(batch, Spherical):
        return _PointView(sensor, model, context)
    limits, has_obstacles = stock_limits
    if not has_obstacles:
        return partial(_shares_within, batch, limits)

    def view_past_obstacles(means: Array, covars: Array) -> Array:
        shares = _shares_within(batch, limits, means, covars) if limits else np.ones(len(means))
        is_visible = sensor.is_visible(ParticleState(means.T.view(StateVectors)))
        return shares * np.ravel(is_visible)

    return view_past_obstacles


def is_quick(view: View) -> bool:
    """Whether it is smooth, and cheap enough to be asked about a whole region in every scan."""
    return isinstance(view, partial) and view.func in (_shares_within, _prob_in_beam)


def key_of(view: View) -> Hashable | None:
    """Return something that is equal for equal views, or None if it may depend on the time."""
    if not isinstance(view, partial) or view.func is not _shares_within:
        return None
    model, limits = view.args
    if model.key is None:
        return None
    return model.key, tuple(limits.items())


def _shares_within(model: Spherical, limits: Limits, means: Array, covars: Array) -> Array:
    """Return the mass within the limits, taking the coordinates as Gaussian and independent."""
    coordinates = list(limits)
    values, slopes = model.coordinates(coordinates, np.ascontiguousarray(means.T[model.axes]))
    return field_of_view.shares_within(
        values, slopes, covars, model.axes, np.array(coordinates), np.array(list(limits.values())))


def _has_stock_beam(sensor: Sensor) -> bool:
    from stonesoup.sensor.radar import beam_shape, radar
    return (inherits(sensor, radar.AESARadar, 'gen_probability')
            and not hasattr(sensor, 'is_detectable')
            and inherits(sensor.beam_shape, beam_shape.Beam2DGaussian, 'beam_power'))


def _prob_in_beam(sensor: Sensor, time: datetime.datetime | None, means: Array,
                  covars: Array) -> Array:
    """Return an `AESARadar`'s `gen_probability` at each mean, without its fluctuations."""
    beam_azimuth, beam_elevation = map(float, sensor.beam_transition_model.move_beam(time))
    # A beam that is steered off the array's axis is weaker and wider by this factor.
    steering = math.cos(beam_azimuth) * math.cos(beam_elevation)
    x, y, z = geometry.affine(
        np.array(sensor._rotation_matrix, float), np.array(sensor.position, float).ravel(),
        np.ascontiguousarray(means.T[list(sensor.position_mapping)]))
    power = sensor.beam_shape.beam_power(
        np.arctan2(y, x) - beam_azimuth, np.arctan2(z, np.hypot(x, y)) - beam_elevation,
        float(sensor.beam_width) / steering)
    antenna_gain = 10**(sensor.antenna_gain / 10) * steering
    squared_range = x * x + y * y + z * z
    snr = (sensor._snr_constant * sensor.rcs * antenna_gain**2 * power
           / (squared_range**2 + geometry.SOFTENING))
    threshold = math.sqrt(-2 * math.log(sensor.probability_false_alarm))
    return ndtr(np.sqrt(2 * snr + 1) - threshold)  # North's approximation


def _point_test(sensor: Sensor, model: MeasurementModel) -> Callable[[GroundTruthState], float]:
    """Return the sensor's own test as a function of a state alone, under its name for warnings."""
    if isinstance(sensor, SimpleSensor):
        return wraps(sensor.is_detectable)(lambda state: sensor.is_detectable(state, model))
    if hasattr(sensor, 'is_detectable'):
        return sensor.is_detectable
    steady = copy.copy(sensor)  # an AESARadar, whose fluctuations would use global random numbers
    steady.swerling_on = False
    return wraps(steady.gen_probability)(lambda state: steady.gen_probability(state)[0])


class _UnreadableMetadata(UserDict):
    def __getattribute__(self, name: str) -> object:
        raise LookupError("it reads the object's metadata")


class _StandInTruth(GroundTruthState):
    """Stands in for a truth, of which a tracker knows only the state."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.metadata = _UnreadableMetadata.__new__(_UnreadableMetadata)


class _PointView:
    """A sensor's own test, at each kernel's mean.

    A test that is random, or needs more than a state, is dropped with a warning.
    """

    def __init__(self, sensor: Sensor, model: MeasurementModel, context: Context) -> None:
        self.sensor_name = type(sensor).__name__
        self.test = StateFunction(
            _point_test(sensor, model), context._replace(keywords={}), _StandInTruth)
        self.is_usable = True
        self.is_known_repeatable = False

    def __call__(self, means: Array, covars: Array) -> Array:
        if self.is_usable:
            try:
                return self._shares(means)
            except (LookupError, AttributeError, TypeError) as error:
                self.is_usable = False
                warnings.warn(
                    f'the field of view of a {self.sensor_name} is not a function of the state '
                    f'alone ({error}), so it is not applied: put it into prob_detect',
                    stacklevel=1)
        return np.ones(len(means))

    def _shares(self, means: Array) -> Array:
        shares = self.test(means.T)[0]
        if not self.is_known_repeatable:
            best = shares.argmax()
            repeats = self.test(means[[best] * NUM_REPEATS].T)
            if not np.allclose(repeats, shares[best]):
                raise TypeError('it is random')
            # Out of view even a random test always says no, so that shows nothing.
            self.is_known_repeatable = bool(shares[best])
        return shares
