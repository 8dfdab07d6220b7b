"""Evaluate any Gaussian measurement model, and its Jacobian, on many points at once.

A model gets a compiled function only if its `function` is the very one that the compiled one
copies. Every other model, a subclass that overrides `function` included, is called.

A batch model is a snapshot. It is kept only for classes whose properties say all about them, and
under those properties' values. Any other model is read afresh each time that it is used.
"""
import copy
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from stonesoup.models.base import GaussianModel, LinearModel
from stonesoup.models.measurement import MeasurementModel, nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.angle import Azimuth, Bearing, Elevation

from ..core import differences, expansion, geometry
from ..core.geometry import (
    ACROSS,
    BEARING,
    BEARING_RATE,
    ELEVATION,
    ELEVATION_RATE,
    RANGE,
    RANGE_RATE,
    UP,
)
from ..core.jit import Array
from ..models import LaggedTDOAModel, RangeMeasurementModel, TDOAMeasurementModel, _ReceiverModel
from ..support import angular, checks
from ..support.angular import Angles
from ..support.lazy import lazy
from .calling import NO_CONTEXT, Context, StateFunction, inherits
from .fingerprint import snapshot
from .stack import Stack

Combination = nonlinear.CombinedReversibleGaussianMeasurementModel
SPHERICAL_ROWS = {
    nonlinear.Cartesian2DToBearing: (BEARING,),
    nonlinear.CartesianToBearingRange: (BEARING, RANGE),
    nonlinear.CartesianToElevationBearing: (ELEVATION, BEARING),
    nonlinear.CartesianToElevationBearingRange: (ELEVATION, BEARING, RANGE),
    nonlinear.CartesianToBearingRangeRate: (BEARING, RANGE, RANGE_RATE),
    nonlinear.CartesianToElevationBearingRangeRate: (ELEVATION, BEARING, RANGE, RANGE_RATE),
    nonlinear.CartesianToBearingRangeRate2D: (BEARING, RANGE, RANGE_RATE),
    nonlinear.CartesianToAzimuthElevationRange: (ACROSS, UP, RANGE),
    nonlinear.CartesianToElevationRateBearingRateRangeRate: (
        ELEVATION, BEARING, RANGE, ELEVATION_RATE, BEARING_RATE, RANGE_RATE),
    # It puts only its noisy measurements into bins.
    nonlinear.RangeRangeRateBinning: (ELEVATION, BEARING, RANGE, RANGE_RATE),
}
PLANAR = (nonlinear.Cartesian2DToBearing, nonlinear.CartesianToBearingRange,
          nonlinear.CartesianToBearingRangeRate2D)
ROW_TYPES = {BEARING: Bearing, ELEVATION: Elevation, ACROSS: Azimuth, UP: Elevation}
SETTLED_BY_PROPERTIES = {*SPHERICAL_ROWS, Combination, LinearGaussian, TDOAMeasurementModel,
                         LaggedTDOAModel, RangeMeasurementModel}
METHODS = frozenset(('function', '_function', 'covar', 'matrix'))


def check_model(model: object) -> None:
    """Refuse, by name, a model whose noise is not an added Gaussian."""
    advice = 'subclass NonLinearGaussianMeasurement, or MeasurementModel and GaussianModel'
    if not isinstance(model, MeasurementModel) or not isinstance(model, GaussianModel):
        raise TypeError(f'a {type(model).__name__} is not a Gaussian measurement model: {advice}')
    try:
        with suppress(TypeError, KeyError):  # it needs keywords, which come with each call
            model.covar()
    except NotImplementedError:
        raise TypeError(f'a {type(model).__name__} has no noise covariance: {advice}') from None


def check_noise(model: MeasurementModel) -> None:
    check_model(model)
    with suppress(TypeError, KeyError):
        noise_of(model, NO_CONTEXT)


def noise_of(model: MeasurementModel, context: Context) -> tuple[Array, Array, float]:
    """The noise's Cholesky factor, that one's inverse, and the inverse's log determinant."""
    noise, shape = np.array(model.covar(**context.keywords), dtype=float), (model.ndim_meas,) * 2
    name = f'the noise covariance of {type(model).__name__}'
    if noise.shape != shape:
        raise ValueError(f'{name} must be shaped {shape}, not {noise.shape}')
    return _factors(name, noise.tobytes(), len(noise))


@lru_cache(maxsize=1024)
def _factors(name: str, content: bytes, size: int) -> tuple[Array, Array, float]:
    noise = np.frombuffer(content).reshape(size, size)
    checks.covariances(name, noise[None], definite=True)
    factor = np.linalg.cholesky(noise)
    # SciPy's triangular solver wakes BLAS's threads, which then spin for a tenth of a second.
    whitener = np.ascontiguousarray(dtrtri(factor, lower=True)[0])
    return factor, whitener, float(np.log(whitener.diagonal()).sum())


class Stages(NamedTuple):
    """The stages of `core.fused`, with one model's function and parameters."""

    integrate: Callable[..., tuple[Array, Array, Array, Array]]
    sample: Callable[..., tuple[Array, Array, Array, Array]]


class BatchModel:
    """A measurement model on points (d, K) that hold only the state's `axes` that it reads."""

    #: Equal for batch models that are sure to give equal results. None if that is not known.
    key: Hashable | None = None
    #: For delays: the receivers of each row, as `core.geometry.delays` takes them.
    pairs: Array | None = None

    def __init__(self, model: MeasurementModel, context: Context, axes: Sequence[int] | Array,
                 angles: Angles = ()) -> None:
        self.name, self.ndim_state, rows = type(model).__name__, model.ndim_state, model.ndim_meas
        self.axes = np.array(axes, dtype=np.int64) % self.ndim_state
        #: `log_scale` turns a log density in whitened units into one in the measurement's own.
        self.noise_factor, self.whitener, self.log_scale = noise_of(model, context)
        self.angles: Angles = ()
        self.periodic = np.zeros(rows, bool)
        self._add_angles(angles)

    def _add_angles(self, angles: Angles) -> None:
        if (joined := angular.union(self.angles, angles)) != self.angles:
            self.angles, self.periodic = joined, self.periodic.copy()
            self.periodic[angular.wrapping(joined)] = True

    def scaled(self, factor: float) -> 'BatchModel':
        """Multiply the noise's standard deviation, in place."""
        if factor != 1:
            self.noise_factor, self.whitener = self.noise_factor * factor, self.whitener / factor
            self.log_scale -= len(self.whitener) * math.log(factor)
        return self

    def with_angles(self, angles: Angles) -> 'BatchModel':
        """The model for detections whose own types mark these rows as angles."""
        if not angles or angular.union(self.angles, angles) == self.angles:
            return self
        other = copy.copy(self)
        other._add_angles(angles)
        other.key = self.key and (self.key, other.angles)
        return other

    @property
    def serves_any_time(self) -> bool:
        """False if it calls a user's function, which gets the time and may depend on it."""
        return True

    @lazy
    def _is_diagonal(self) -> bool:
        return np.count_nonzero(self.whitener) == len(self.whitener)

    @property
    def wraps_when_whitened(self) -> bool:
        """Whether no angle is mixed with other rows by whitening."""
        return not self.angles or self._is_diagonal

    def identity(self, states: Array) -> Hashable:
        """Its key. A model that may hold anything is known by what it does at `states` (n, K)."""
        return self.key or (self.values(states[self.axes]).tobytes(), self.whitener.tobytes(),
                            self.axes.tobytes(), self.angles)

    def for_kernels(self, kernels: Array) -> 'BatchModel':
        """The model for points that belong to these kernels, in turn. Most serve all alike."""
        return self

    def values(self, points: Array) -> Array:
        """The function, (z, K)."""
        raise NotImplementedError

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        """`values` at the `probes`, and the Jacobians (z, d, K) at the `points`.

        `factors` (d, d, K) give the scale on which each Jacobian matters.
        """
        raise NotImplementedError

    def expand(self, means: Array, covars: Array) -> tuple[Array, ...]:
        """The fields of an `Expansion` across each kernel."""
        centres, factors, probes = expansion.probes(means, covars, self.axes)
        return centres, factors, *expansion.predict_measurements(
            *self.linearise(probes, centres[:, 0], factors), factors, self.whitener, self.periodic)

    def function_table(self) -> geometry.Functions | None:
        """Its function as compiled code takes it, if that is possible."""
        return None

    def _table(self, kind: int, matrix: Array) -> geometry.Functions:
        return geometry.Functions(
            kind, matrix[None], np.zeros((1, len(self.axes))), np.empty(0, np.int64))

    def stages(self) -> Stages | None:
        """Whole stages that have this model compiled into them, if there are any."""
        return None

    def circular_axes(self) -> list[int]:
        """The axes of the state that it measures as they are, but only to a whole turn."""
        return []


class Delays(BatchModel):
    pairs: Array

    def __init__(self, model: TDOAMeasurementModel, context: Context) -> None:
        super().__init__(model, context, model._axes)
        self.pairs = model._pairs()

    def values(self, points: Array) -> Array:
        return geometry.delays(points, self.pairs)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return geometry.linearise_delays(self.pairs, probes, points)

    def expand(self, means: Array, covars: Array) -> tuple[Array, ...]:
        return geometry.expand_delays(
            self.pairs, means, covars, self.axes, self.whitener, self.periodic)

    def function_table(self) -> geometry.Functions:
        return self._table(geometry.DELAYS, self.pairs)

    def stages(self) -> Stages | None:
        if len(self.pairs) > 1 or self.periodic[0]:
            return None
        own = self.pairs[0], float(self.whitener[0, 0])
        return Stages(partial(geometry.integrate_delay, *own),
                      partial(geometry.sample_delay, *own))


class Receivers(BatchModel):
    def __init__(self, model: _ReceiverModel, context: Context) -> None:
        super().__init__(model, context, model._axes)
        self.model = model

    def values(self, points: Array) -> Array:
        return self.model._values(points)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return self.values(probes), self.model._jacobians(points)


class Linear(BatchModel):
    def __init__(self, model: LinearModel, context: Context) -> None:
        matrix = np.array(model.matrix(**context.keywords), dtype=float)
        angles = {int(row): kind for axis, kind in context.angles if axis < matrix.shape[1]
                  for row in np.flatnonzero(np.abs(matrix[:, axis]) == 1)}
        super().__init__(model, context, np.flatnonzero(matrix.any(axis=0)),
                         tuple(sorted(angles.items())))
        self.matrix = np.ascontiguousarray(matrix[:, self.axes])

    def values(self, points: Array) -> Array:
        return geometry.affine(self.matrix, np.zeros(len(points)), points)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return self.values(probes), self.matrix[..., None].repeat(points.shape[1], 2)

    def function_table(self) -> geometry.Functions:
        return self._table(geometry.LINEAR, self.matrix)

    def circular_axes(self) -> list[int]:
        if not self.angles:
            return []
        return self.axes[(np.abs(self.matrix[self.periodic]) == 1).any(axis=0)].tolist()


class Spherical(BatchModel):
    def __init__(self, model: MeasurementModel, context: Context, parent: type) -> None:
        rows, size = SPHERICAL_ROWS[parent], self._size(model, parent)
        rotation = np.array(model.rotation_matrix, dtype=float)[:, :size]
        if parent in PLANAR:
            rotation[2] = 0
        axes, origin = list(model.mapping)[:size], list(model.translation_offset[:size, 0])
        if RANGE_RATE in rows:
            axes += list(model.velocity_mapping)[:size]
            origin += list(model.velocity[:size, 0])
            rotation = np.kron(np.eye(2), rotation)
        super().__init__(model, context, axes, tuple(
            (index, ROW_TYPES[row]) for index, row in enumerate(rows) if row in ROW_TYPES))
        self.rows, self.origin = np.array(rows), np.array(origin, dtype=float)
        self.rotation = np.ascontiguousarray(rotation)

    @staticmethod
    def _size(model: MeasurementModel, parent: type) -> int:
        if parent is nonlinear.CartesianToBearingRangeRate2D:
            return len(model.mapping)
        return 2 if parent in PLANAR else 3

    def values(self, points: Array) -> Array:
        return geometry.spherical(self.rotation, self.origin, self.rows, points)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return geometry.linearise_spherical(self.rotation, self.origin, self.rows, probes, points)

    def function_table(self) -> geometry.Functions | None:
        return geometry.Functions(
            geometry.SPHERICAL, self.rotation[None], self.origin[None], self.rows)

    def coordinates(self, rows: Sequence[int], points: Array) -> tuple[Array, Array]:
        """Values and Jacobians of any of the sensor's spherical coordinates, measured or not."""
        return geometry.linearise_spherical(
            self.rotation, self.origin, np.array(rows), points, points)


class TwoFrames(Spherical):
    """A bearing and a range in the sensor's plane, and the rate of the whole range."""

    def __init__(self, model: MeasurementModel, context: Context, parent: type) -> None:
        super().__init__(model, context, parent)
        self._frames = ((self.rotation, self.rows[:2]),
                        (np.kron(np.eye(2), np.eye(3, len(model.mapping))), self.rows[2:]))

    @staticmethod
    def suits(model: MeasurementModel) -> bool:
        """With no tilt and no third axis, the two frames agree."""
        return isinstance(model, nonlinear.CartesianToBearingRangeRate2D) and (
            len(model.mapping) > 2 or any(np.array(model.rotation_offset[:2], float).flat))

    def values(self, points: Array) -> Array:
        return np.concatenate([geometry.spherical(rotation, self.origin, rows, points)
                               for rotation, rows in self._frames])

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        values, jacobians = zip(*[
            geometry.linearise_spherical(rotation, self.origin, rows, probes, points)
            for rotation, rows in self._frames])
        return np.concatenate(values), np.concatenate(jacobians)

    def function_table(self) -> None:
        return None


class Combined(BatchModel):
    def __init__(self, model: MeasurementModel, context: Context) -> None:
        self.parts = [batch_model(part, context) for part in model.model_list]
        self.stack = Stack(self.parts)
        super().__init__(model, context, self.stack.axes, self._angles_of_parts())

    @property
    def serves_any_time(self) -> bool:
        return all(part.serves_any_time for part in self.parts)

    def _angles_of_parts(self) -> Angles:
        return tuple((start + row, kind) for start, part in zip(
            self.stack.rows.tolist(), self.parts) for row, kind in part.angles)

    def values(self, points: Array) -> Array:
        values = self.stack.values(points)
        self._add_angles(self._angles_of_parts())  # a called part may only now have shown its own
        return values

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        both = self.stack.linearise(probes, points, factors)
        self._add_angles(self._angles_of_parts())
        return both


class Called(BatchModel):
    """Any model, through its own `function`. A trial finds the axes that it reads."""

    def __init__(self, model: MeasurementModel, context: Context) -> None:
        size, self.function = model.ndim_state, _function_of(model, context)
        try:
            with np.errstate(all='ignore'):
                values = self.function(_trial_states(size)).reshape(-1, size + 1, 3)
            read = np.flatnonzero((values[:, 1:] != values[:, :1]).any(axis=(0, 2))).tolist()
        except (ArithmeticError, ValueError, LookupError):  # the trial is outside its domain
            read = list(range(size))
        mapped = [axis % size for axis in model.mapping if axis is not None]
        super().__init__(model, context, sorted({*mapped, *read}), tuple(
            angle for angle in self.function.angles if angle[0] < model.ndim_meas))

    @property
    def serves_any_time(self) -> bool:
        return False

    def values(self, points: Array) -> Array:
        if not points.shape[1]:
            return np.empty((len(self.periodic), 0))
        states = points
        if len(points) < self.ndim_state:
            states = np.zeros((self.ndim_state, points.shape[1]))
            states[self.axes] = points
        values = self.function(states)
        if len(values) != len(self.periodic):
            raise ValueError(f'{self.name}.function gave {len(values)} rows, but ndim_meas is '
                             f'{len(self.periodic)}')
        if not np.isfinite(values).all():
            where = states[:, np.isfinite(values).all(axis=0).argmin()]
            raise ValueError(
                f'{self.name}.function must be finite for every state, but is not at {where}')
        self._add_angles(self.function.angles)
        return values

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        values = self.values(differences.with_steps(probes, points, factors))
        return differences.slopes(values, points, factors, self.periodic)


def _function_of(model: MeasurementModel, context: Context) -> StateFunction:
    if not inherits(model, nonlinear._AngleNonLinearGaussianMeasurement, 'function'):
        return StateFunction(model.function, context)
    # That would only turn each angle into an object, at many times the cost of the rest.
    function = StateFunction(model._function, context)
    function.angles = angular.angles_of(model._typed_vector())
    return function


@lru_cache
def _trial_states(size: int) -> Array:
    """Three states of different scales, and then the same with each axis moved in turn."""
    states = np.random.default_rng(0).uniform(1, 2, (size, 1, 3)) * [1, -30, 1000]
    return (states + 0.5 * np.eye(size, size + 1, 1)[..., None]).reshape(size, -1)


def _adapt(model: MeasurementModel, context: Context) -> BatchModel:
    check_model(model)
    if inherits(model, TDOAMeasurementModel, 'function', '_values', '_jacobians'):
        return Delays(model, context)
    if inherits(model, _ReceiverModel, 'function'):
        return Receivers(model, context)
    if inherits(model, LinearGaussian, 'function') or inherits(model, LinearModel, 'function'):
        return Linear(model, context)
    if inherits(model, Combination, 'function'):
        return Combined(model, context)
    for parent in SPHERICAL_ROWS:
        if inherits(model, parent, 'function', '_function'):
            return (TwoFrames if TwoFrames.suits(model) else Spherical)(model, context, parent)
    return Called(model, context)


def _is_settled(model: MeasurementModel) -> bool:
    return (type(model) in SETTLED_BY_PROPERTIES and METHODS.isdisjoint(vars(model))
            and (type(model) is not Combination or all(map(_is_settled, model.model_list))))


def _private(model: MeasurementModel) -> MeasurementModel:
    """A copy that a later change to the original cannot reach."""
    private = copy.copy(model)
    for name in type(private).properties:
        if isinstance(getattr(private, name), np.ndarray | list):
            setattr(private, name, getattr(private, name).copy())
    return private


@lru_cache(maxsize=1024)
def _slot(key: Hashable) -> list[BatchModel]:
    """One for equal models, so that the new model of each stock `measure()` finds its twin."""
    return []


@lru_cache(maxsize=4096)
def _with_scaled_noise(unscaled: BatchModel, noise_scale: float) -> BatchModel:
    scaled = copy.copy(unscaled).scaled(noise_scale)
    scaled.key = unscaled.key, noise_scale
    return scaled


def batch_model(model: MeasurementModel, context: Context = NO_CONTEXT,
                noise_scale: float = 1.0) -> BatchModel:
    """The batch form of a measurement model, as that model is now."""
    if not _is_settled(model):
        return _adapt(model, context).scaled(noise_scale)
    key = snapshot(model), context.angles  # none of these reads a time or a keyword
    if not (slot := _slot(key)):
        adapted = _adapt(_private(model), Context(angles=context.angles))
        adapted.key = key
        slot.append(adapted)
    return slot[0] if noise_scale == 1 else _with_scaled_noise(slot[0], noise_scale)
