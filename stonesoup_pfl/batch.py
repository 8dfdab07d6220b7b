"""Evaluate any Gaussian measurement model, and its Jacobian, on many points at once.

A model gets a compiled function only if its `function` is the very one that the compiled one
copies. Every other model, a subclass that overrides `function` included, is called.
"""
import copy
from collections.abc import Callable, Hashable
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from stonesoup.base import BaseMeta
from stonesoup.models.base import GaussianModel, LinearModel
from stonesoup.models.measurement import MeasurementModel, nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.angle import Angle
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.state import State

from . import _checks
from .core import geometry
from .core.geometry import BEARING, ELEVATION, RANGE, RANGE_RATE
from .core.jit import Array
from .models import _ReceiverModel

SPHERICAL_ROWS = {
    nonlinear.Cartesian2DToBearing: (BEARING,),
    nonlinear.CartesianToBearingRange: (BEARING, RANGE),
    nonlinear.CartesianToElevationBearing: (ELEVATION, BEARING),
    nonlinear.CartesianToElevationBearingRange: (ELEVATION, BEARING, RANGE),
    nonlinear.CartesianToBearingRangeRate: (BEARING, RANGE, RANGE_RATE),
    nonlinear.CartesianToElevationBearingRangeRate: (ELEVATION, BEARING, RANGE, RANGE_RATE),
    nonlinear.CartesianToBearingRangeRate2D: (BEARING, RANGE, RANGE_RATE),
}
PLAIN, SEQUENCES = {int, float, str, type(None), BaseMeta}, (list, tuple)
PLANAR = (nonlinear.Cartesian2DToBearing, nonlinear.CartesianToBearingRange,
          nonlinear.CartesianToBearingRangeRate2D)


class BatchModel:
    """A measurement model on points (d, K) that hold only the state's `axes` that it reads."""

    #: Whether the model's properties settle its function, so that results may be kept.
    repeatable = True

    def __init__(self, model: Any, axes: Any, periodic: Any = None) -> None:
        self.model, self.axes = model, np.array(axes, dtype=np.int64)
        self.ndim_state, rows = model.ndim_state, model.ndim_meas
        self.periodic = np.zeros(rows, bool) if periodic is None else np.array(periodic, bool)
        noise = np.array(model.covar(), dtype=float)
        name = f'the noise covariance of {type(model).__name__}'
        if noise.shape != (rows, rows):
            raise ValueError(f'{name} must be shaped {(rows, rows)}, not {noise.shape}')
        _checks.covariances(name, noise[None], definite=True)
        self.noise_factor = np.linalg.cholesky(noise)
        self.whitener = np.ascontiguousarray(
            solve_triangular(self.noise_factor, np.eye(rows), lower=True))
        #: Turns a log density in whitened units into one in the measurement's own.
        self.log_scale = float(np.log(self.whitener.diagonal()).sum())

    def values(self, points: Array) -> Array:
        """The function, (z, K)."""
        raise NotImplementedError

    def jacobians(self, points: Array, factors: Array) -> Array:
        """Its Jacobian, (z, d, K). `factors` (d, d, K) give the scale on which it matters."""
        raise NotImplementedError


class _Receivers(BatchModel):
    def __init__(self, model: _ReceiverModel) -> None:
        super().__init__(model, model._axes)

    def values(self, points: Array) -> Array:
        return self.model._values(points)

    def jacobians(self, points: Array, factors: Array) -> Array:
        return self.model._jacobians(points)


class _Linear(BatchModel):
    def __init__(self, model: LinearModel) -> None:
        matrix = np.array(model.matrix(), dtype=float)
        super().__init__(model, np.flatnonzero(matrix.any(axis=0)))
        self.matrix = np.ascontiguousarray(matrix[:, self.axes])

    def values(self, points: Array) -> Array:
        return geometry.affine(self.matrix, np.zeros(len(points)), points)

    def jacobians(self, points: Array, factors: Array) -> Array:
        return np.repeat(self.matrix[..., None], points.shape[1], axis=2)


class _Spherical(BatchModel):
    def __init__(self, model: Any, parent: type) -> None:
        self.rows = np.array(SPHERICAL_ROWS[parent])
        size = 2 if parent in PLANAR else 3
        rotation = np.array(model.rotation_matrix, dtype=float)[:, :size]
        if size == 2:
            rotation[2] = 0
        axes, origin = list(model.mapping)[:size], list(model.translation_offset[:size, 0])
        if RANGE_RATE in self.rows:
            axes += list(model.velocity_mapping)[:size]
            origin += list(model.velocity[:size, 0])
            rotation = np.kron(np.eye(2), rotation)
        super().__init__(model, axes, self.rows == BEARING)
        self.rotation, self.origin = np.ascontiguousarray(rotation), np.array(origin, dtype=float)

    def values(self, points: Array) -> Array:
        return geometry.spherical(geometry.affine(self.rotation, self.origin, points), self.rows)

    def jacobians(self, points: Array, factors: Array) -> Array:
        local = geometry.affine(self.rotation, self.origin, points)
        return np.einsum('zak,ad->zdk', geometry.spherical_jacobians(local, self.rows),
                         self.rotation, order='C')


class _Combined(BatchModel):
    def __init__(self, model: Any) -> None:
        self.parts = [batch_model(part) for part in model.model_list]
        self.repeatable = all(part.repeatable for part in self.parts)
        super().__init__(model, np.unique(np.concatenate([part.axes for part in self.parts])),
                         np.concatenate([part.periodic for part in self.parts]))
        self.places = [np.searchsorted(self.axes, part.axes) for part in self.parts]

    def values(self, points: Array) -> Array:
        return np.concatenate([part.values(points[own])
                               for part, own in zip(self.parts, self.places)])

    def jacobians(self, points: Array, factors: Array) -> Array:
        blocks = [np.zeros((len(part.periodic), *points.shape)) for part in self.parts]
        for block, part, own in zip(blocks, self.parts, self.places):
            block[:, own] = part.jacobians(points[own], factors[own])
        return np.concatenate(blocks)


class _Called(BatchModel):
    """Any model, through its own `function`. Trials find out what that function can do."""

    repeatable = False

    def __init__(self, model: Any) -> None:
        size = model.ndim_state
        trial = np.random.default_rng(0).uniform(1, 2, (size, 3)) * [1, -30, 1000]
        self.model, self.takes_batches = model, False
        try:
            with np.errstate(all='ignore'):
                outputs = [self._raw(column[:, None]) for column in trial.T]
                periodic = [isinstance(value, Angle) for value in np.ravel(outputs[0])]
                expected = self._call(trial)
                read = [not np.array_equal(self._call(trial + 0.5 * step[:, None]), expected)
                        for step in np.eye(size)]
        except (ArithmeticError, ValueError):  # the trial points are outside its domain
            super().__init__(model, range(size))
            return
        mapped = {axis for axis in model.mapping if axis is not None}
        super().__init__(model, sorted(mapped | set(np.flatnonzero(read))), periodic)
        try:
            with np.errstate(all='ignore'):
                together = np.array(self._raw(trial), dtype=float).reshape(expected.shape)
            self.takes_batches = np.allclose(together, expected, 1e-9, 0, equal_nan=True)
        except (ValueError, TypeError, IndexError):  # it was written for one state at a time
            pass

    def _raw(self, states: Array) -> Any:
        kind = StateVector if states.shape[1] == 1 else StateVectors
        return self.model.function(State(states.copy().view(kind)))

    def _call(self, states: Array) -> Array:
        if self.takes_batches:
            return np.array(self._raw(states), dtype=float, order='C').reshape(-1, states.shape[1])
        return np.column_stack([np.array(self._raw(column[:, None]), dtype=float).ravel()
                                for column in states.T])

    def values(self, points: Array) -> Array:
        if not points.shape[1]:
            return np.empty((len(self.periodic), 0))
        states = np.zeros((self.ndim_state, points.shape[1]))
        states[self.axes] = points
        values = self._call(states)
        name = f'{type(self.model).__name__}.function'
        if len(values) != len(self.periodic):
            raise ValueError(f'{name} gave {len(values)} rows, but ndim_meas is '
                             f'{len(self.periodic)}')
        if not np.isfinite(values).all():
            where = states[:, np.isfinite(values).all(axis=0).argmin()]
            raise ValueError(f'{name} must be finite for every state, but is not at {where}')
        return values

    def jacobians(self, points: Array, factors: Array) -> Array:
        # Central differences on the kernel's own scale stay accurate at any distance from 0.
        size, count = points.shape
        steps = 1e-3 * np.sqrt((factors**2).sum(axis=1)) + 1e-12 * (np.abs(points) + 1e-3)
        shifts = np.eye(size)[..., None] * steps
        above, below = points[:, None] + shifts, points[:, None] - shifts
        values = self.values(np.concatenate((above, below), axis=1).reshape(size, -1))
        values = values.reshape(len(values), 2, size, count)
        rises = values[:, 0] - values[:, 1]
        rises[self.periodic] -= 2 * np.pi * np.rint(rises[self.periodic] / (2 * np.pi))
        return rises / np.einsum('ddk->dk', above - below)


@lru_cache(maxsize=256)
def _property_reader(kind: Any, ignore: tuple[str, ...]) -> Callable[[Any], tuple]:
    return attrgetter('__class__', *(name for name in kind.properties if name not in ignore),
                      '__module__')


def fingerprint(value: Any, ignore: tuple[str, ...] = ('seed',)) -> Hashable:
    """Something hashable that is equal for two models whose properties are equal."""
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return tuple(float(x) if isinstance(x, Angle) else x for x in value.flat)
        return tuple(value.ravel().tolist())
    if isinstance(type(value), BaseMeta):
        value = _property_reader(value.__class__, ignore)(value)
    if isinstance(value, SEQUENCES):
        return tuple([item if type(item) in PLAIN else fingerprint(item, ignore)
                      for item in value])
    return value if isinstance(value, Hashable) else id(value)


def _inherits(model: Any, parent: type, *methods: str) -> bool:
    return isinstance(model, parent) and all(
        getattr(getattr(model, name), '__func__', None) is getattr(parent, name)
        for name in ('function', *methods))


def _adapt(model: Any) -> BatchModel:
    if _inherits(model, _ReceiverModel):
        return _Receivers(model)
    if _inherits(model, LinearGaussian) or _inherits(model, LinearModel):
        return _Linear(model)
    if _inherits(model, nonlinear.CombinedReversibleGaussianMeasurementModel):
        return _Combined(model)
    for parent in SPHERICAL_ROWS:
        # The planar range-rate model mixes frames when it is tilted, so it has to be called.
        tilted = (parent is nonlinear.CartesianToBearingRangeRate2D and isinstance(model, parent)
                  and np.any(np.array(model.rotation_offset[:2], dtype=float)))
        if _inherits(model, parent, '_function') and not tilted:
            return _Spherical(model, parent)
    return _Called(model)


class _Key:
    """Equal for equal models, so that the new model of each stock `measure()` finds its twin."""

    def __init__(self, model: Any) -> None:
        self.model = model
        # A class from elsewhere may hold more than its properties.
        known = type(model).__module__.startswith(('stonesoup.', 'stonesoup_pfl.'))
        self.shared: bool = known and 'function' not in vars(model) and all(
            _Key(part).shared for part in getattr(model, 'model_list', ()))
        self.value = fingerprint(model), None if self.shared else id(model)

    def __hash__(self) -> int:
        return hash(self.value)

    def __eq__(self, other: Any) -> bool:
        return self.value == other.value


@lru_cache(maxsize=1024)
def _cached(key: _Key) -> BatchModel:
    if not key.shared:
        adapted = _adapt(key.model)
        adapted.repeatable = False
        return adapted
    private = copy.copy(key.model)  # so that a later change to the original cannot reach it
    for name in type(private).properties:
        if isinstance(getattr(private, name), np.ndarray):
            setattr(private, name, getattr(private, name).copy())
    return _adapt(private)


def batch_model(model: Any) -> BatchModel:
    """The batch form of a measurement model."""
    if not isinstance(model, MeasurementModel) or not isinstance(model, GaussianModel):
        raise TypeError(f'a {type(model).__name__} is not a Gaussian measurement model: subclass '
                        'NonLinearGaussianMeasurement, or MeasurementModel and GaussianModel')
    return _cached(_Key(model))
