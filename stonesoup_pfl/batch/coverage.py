"""Where a Stone Soup sensor looks: the share of each kernel that it is able to detect."""
import copy
import datetime
import math
import warnings
from collections import UserDict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial, wraps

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
from .fingerprint import NOISE, fingerprint
from .models import Spherical, batch_model

#: From means (K, n) and covariances (K, n, n), or (K, 0, 0), to shares (K).
View = Callable[[Array, Array], Array]
#: Each limited coordinate's property, and the share of it that lies on either side of zero.
LIMITS = {RANGE: ('max_range', 1.0), BEARING: ('fov_angle', 0.5),
          ELEVATION: ('vertical_extent', 0.5)}
REPEATS = 40  # calls at one state, which show a test that drops a tenth of them at random


@cache
def _stock_tests() -> dict[object, tuple[tuple[int, ...], bool]]:
    """For each stock `is_detectable`: the coordinates that it limits, and if obstacles count."""
    from stonesoup.sensor import passive  # only those who use these wait for their import
    from stonesoup.sensor.radar import radar
    return {kind.is_detectable: test for kind, test in {
        passive.PassiveElevationBearing: ((), False),
        radar.RadarBearing: ((RANGE,), True),
        radar.RadarBearingRange: ((RANGE,), True),
        radar.RadarRotatingBearing: ((RANGE, BEARING), True),
        radar.RadarRotatingBearingRange: ((RANGE, BEARING), True),
        radar.RadarBearingRangeRate: ((RANGE,), False),
        radar.RadarBearingRangeRate2D: ((RANGE,), False),
        radar.RadarElevationBearingRange: ((RANGE,), False),
        radar.RadarElevationBearingRangeRate: ((RANGE,), False),
        radar.RadarRotatingElevationBearingRange: ((RANGE, BEARING, ELEVATION), False)}.items()}


def _stock_test(sensor: Sensor) -> tuple[dict[int, float], bool] | None:
    """The limits that bind, and whether obstacles do. None if the sensor has a test of its own."""
    test = _stock_tests().get(getattr(getattr(sensor, 'is_detectable', None), '__func__', None))
    if test is None or test[1] and not inherits(sensor, VisibilityInformed2DSensor, 'is_visible'):
        return None
    limits = {row: float(getattr(sensor, LIMITS[row][0])) * LIMITS[row][1] for row in test[0]}
    return ({row: limit for row, limit in limits.items()
             if limit < (math.inf if row == RANGE else math.pi)},
            test[1] and bool(sensor.obstacles))


def is_limited(source: object) -> bool:
    """Whether this is a sensor that cannot detect everywhere."""
    if isinstance(source, MeasurementModel):
        return False
    if hasattr(source, 'is_detectable'):
        return _stock_test(source) != ({}, False)
    return hasattr(source, 'gen_probability') and getattr(source, 'rcs', None) is not None


def views(sensor: Sensor, present: MeasurementModel, models: Sequence[MeasurementModel],
          context: Context) -> list[View]:
    """The sensor's view from each model's pose, or from its `present` one if there is none."""
    made = {}
    poses = [model if type(model) is type(present) else present for model in models] or [present]
    keys = [fingerprint(model, NOISE) for model in poses]
    for key, model in zip(keys, poses):
        if key not in made:
            made[key] = _view(sensor, model, context)
    return [made[key] for key in keys]


def is_quick(view: View) -> bool:
    """Whether it is smooth, and cheap enough to be asked about a whole region in every scan."""
    return isinstance(view, partial)


def key_of(view: View) -> Hashable | None:
    """Equal for equal views. None for one that may also depend on the time."""
    if isinstance(view, partial) and view.func is _within and view.args[0].key is not None:
        return view.args[0].key, tuple(view.args[1].items())
    return None


def _view(sensor: Sensor, model: MeasurementModel, context: Context) -> View:
    test, batch = _stock_test(sensor), batch_model(model, context)
    if _has_stock_beam(sensor):
        return partial(_in_beam, sensor, context.timestamp)
    if test is None or not isinstance(batch, Spherical):
        return _PointView(sensor, model, context)
    limits, obstacles = test
    if not obstacles:
        return partial(_within, batch, limits)

    def view(means: Array, covars: Array) -> Array:
        shares = _within(batch, limits, means, covars) if limits else np.ones(len(means))
        return shares * np.ravel(sensor.is_visible(ParticleState(means.T.view(StateVectors))))
    return view


def _has_stock_beam(sensor: Sensor) -> bool:
    from stonesoup.sensor.radar import beam_shape, radar
    return (inherits(sensor, radar.AESARadar, 'gen_probability')
            and not hasattr(sensor, 'is_detectable')
            and inherits(sensor.beam_shape, beam_shape.Beam2DGaussian, 'beam_power'))


def _in_beam(sensor: Sensor, time: datetime.datetime | None, means: Array, _: Array) -> Array:
    """An `AESARadar`'s chance of a detection at each mean, without its fluctuations."""
    azimuth, elevation = map(float, sensor.beam_transition_model.move_beam(time))
    steering = math.cos(azimuth) * math.cos(elevation)
    x, y, z = geometry.affine(
        np.array(sensor._rotation_matrix, float), np.array(sensor.position, float).ravel(),
        np.ascontiguousarray(means.T[list(sensor.position_mapping)]))
    power = sensor.beam_shape.beam_power(
        np.arctan2(y, x) - azimuth, np.arctan2(z, np.hypot(x, y)) - elevation,
        float(sensor.beam_width) / steering)
    ratio = (sensor._snr_constant * sensor.rcs * (10**(sensor.antenna_gain / 10) * steering)**2
             * power / ((x * x + y * y + z * z)**2 + geometry.TINY))
    threshold = math.sqrt(-2 * math.log(sensor.probability_false_alarm))
    return ndtr(np.sqrt(2 * ratio + 1) - threshold)  # North's approximation


def _point_test(sensor: Sensor, model: MeasurementModel) -> Callable[[GroundTruthState], float]:
    if isinstance(sensor, SimpleSensor):
        return wraps(sensor.is_detectable)(lambda state: sensor.is_detectable(state, model))
    if hasattr(sensor, 'is_detectable'):
        return sensor.is_detectable
    steady = copy.copy(sensor)  # an AESARadar, whose fluctuations would use global random numbers
    steady.swerling_on = False
    return wraps(steady.gen_probability)(lambda state: steady.gen_probability(state)[0])


class _NoMetadata(UserDict):
    def __getattribute__(self, name: str) -> object:
        raise LookupError("it reads the object's metadata")


class _Probe(GroundTruthState):
    """Stands in for a truth, of which a tracker knows only the state."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.metadata = _NoMetadata.__new__(_NoMetadata)


class _PointView:
    """A sensor's own test, at each kernel's mean. One that is no function of that is left out."""

    def __init__(self, sensor: Sensor, model: MeasurementModel, context: Context) -> None:
        self.name, self.usable, self.is_steady = type(sensor).__name__, True, False
        self.test = StateFunction(
            _point_test(sensor, model), context._replace(keywords={}), _Probe)

    def __call__(self, means: Array, covars: Array) -> Array:
        try:
            if self.usable:
                return self._shares(means)
        except (LookupError, AttributeError, TypeError) as error:
            self.usable = False
            warnings.warn(f'the field of view of a {self.name} is not a function of the state '
                          f'alone ({error}), so it is not applied: put it into prob_detect',
                          stacklevel=1)
        return np.ones(len(means))

    def _shares(self, means: Array) -> Array:
        shares = self.test(means.T)[0]
        if not self.is_steady:
            best = shares.argmax()
            if not np.allclose(self.test(means[[best] * REPEATS].T), shares[best]):
                raise TypeError('it is random')
            self.is_steady = bool(shares[best])
        return shares


def _within(model: Spherical, limits: dict[int, float], means: Array, covars: Array) -> Array:
    """The mass within the limits, with each coordinate taken as Gaussian and independent."""
    values, slopes = model.coordinates(list(limits), np.ascontiguousarray(means.T[model.axes]))
    return field_of_view.shares_within(values, slopes, covars, model.axes, np.array(list(limits)),
                               np.array(list(limits.values())))
