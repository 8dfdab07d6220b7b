"""The kinds of batch model. Each but `Called` is a quick copy of a function that we know."""
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from stonesoup.models.base import LinearModel
from stonesoup.models.measurement import MeasurementModel, nonlinear
from stonesoup.types.angle import Azimuth, Bearing, Elevation

from ..core import differences, geometry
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
from ..models import TDOAMeasurementModel, _ReceiverModel
from ..support import angular
from ..support.angular import Angles
from .calling import Context, StateFunction, inherits
from .model_base import BatchModel, Stages
from .stack import Stack

#: What each of Stone Soup's spherical models measures, row by row.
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
#: Those of them that measure in the sensor's plane, and ignore the height above it.
PLANAR_MODELS = (nonlinear.Cartesian2DToBearing, nonlinear.CartesianToBearingRange,
                 nonlinear.CartesianToBearingRangeRate2D)
ANGLE_TYPES = {BEARING: Bearing, ELEVATION: Elevation, ACROSS: Azimuth, UP: Elevation}
#: The size of each state on which a user's function is tried, to see which axes it reads.
TRIAL_SCALES = (1, -30, 1000)


def _table_of_matrix(kind: int, matrix: Array, num_axes: int) -> geometry.Functions:
    return geometry.Functions(kind, matrix[None], np.zeros((1, num_axes)), np.empty(0, np.int64))


class Delays(BatchModel):
    """The time differences of arrival of a `TDOAMeasurementModel`."""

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
        return _table_of_matrix(geometry.DELAYS, self.pairs, len(self.axes))

    def stages(self) -> Stages | None:
        if len(self.pairs) > 1 or self.periodic[0]:
            return None
        pair = self.pairs[0]
        inverse_std = float(self.whitener[0, 0])
        return Stages(partial(geometry.integrate_delay, pair, inverse_std),
                      partial(geometry.sample_delay, pair, inverse_std))


class Vectorised(BatchModel):
    """Any other of this package's models, such as ranges. They have methods for many points."""

    def __init__(self, model: _ReceiverModel, context: Context) -> None:
        super().__init__(model, context, model._axes)
        self.model = model

    def values(self, points: Array) -> Array:
        return self.model._values(points)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return self.values(probes), self.model._jacobians(points)


class Linear(BatchModel):
    """A matrix. A row that takes an angle of the state, or its negative, is an angle too."""

    def __init__(self, model: LinearModel, context: Context) -> None:
        matrix = np.array(model.matrix(**context.keywords), dtype=float)
        angle_types = {}
        for axis, angle_type in context.angles:
            if axis < matrix.shape[1]:
                for row in np.flatnonzero(np.abs(matrix[:, axis]) == 1).tolist():
                    angle_types[row] = angle_type
        axes = np.flatnonzero(matrix.any(axis=0))
        super().__init__(model, context, axes, tuple(sorted(angle_types.items())))
        self.matrix = np.ascontiguousarray(matrix[:, self.axes])

    def values(self, points: Array) -> Array:
        return geometry.affine(self.matrix, np.zeros(len(points)), points)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return self.values(probes), self.matrix[..., None].repeat(points.shape[1], 2)

    def function_table(self) -> geometry.Functions:
        return _table_of_matrix(geometry.LINEAR, self.matrix, len(self.axes))

    def circular_axes(self) -> list[int]:
        if not self.angles:
            return []
        is_circular = (np.abs(self.matrix[self.periodic]) == 1).any(axis=0)
        return self.axes[is_circular].tolist()


class Spherical(BatchModel):
    """Angles, range and their rates, from a sensor's place and orientation.

    `stock_class` is the one in `SPHERICAL_ROWS` whose function the model has.
    """

    def __init__(self, model: MeasurementModel, context: Context, stock_class: type) -> None:
        rows = SPHERICAL_ROWS[stock_class]
        if stock_class is nonlinear.CartesianToBearingRangeRate2D:
            num_coordinates = len(model.mapping)
        elif stock_class in PLANAR_MODELS:
            num_coordinates = 2
        else:
            num_coordinates = 3
        rotation = np.array(model.rotation_matrix, dtype=float)[:, :num_coordinates]
        if stock_class in PLANAR_MODELS:
            rotation[2] = 0
        axes = list(model.mapping)[:num_coordinates]
        origin = list(model.translation_offset[:num_coordinates, 0])
        if RANGE_RATE in rows:  # the velocity follows the position, and is turned as that is
            axes += list(model.velocity_mapping)[:num_coordinates]
            origin += list(model.velocity[:num_coordinates, 0])
            rotation = np.kron(np.eye(2), rotation)
        angles = tuple((index, ANGLE_TYPES[row])
                       for index, row in enumerate(rows) if row in ANGLE_TYPES)
        super().__init__(model, context, axes, angles)
        self.rows = np.array(rows)
        self.origin = np.array(origin, dtype=float)
        self.rotation = np.ascontiguousarray(rotation)

    def values(self, points: Array) -> Array:
        return geometry.spherical(self.rotation, self.origin, self.rows, points)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        return geometry.linearise_spherical(self.rotation, self.origin, self.rows, probes, points)

    def function_table(self) -> geometry.Functions | None:
        return geometry.Functions(
            geometry.SPHERICAL, self.rotation[None], self.origin[None], self.rows)

    def coordinates(self, rows: Sequence[int], points: Array) -> tuple[Array, Array]:
        """Return the values and Jacobians of any spherical coordinates, measured or not."""
        return geometry.linearise_spherical(
            self.rotation, self.origin, np.array(rows), points, points)


class TwoFrames(Spherical):
    """A `CartesianToBearingRangeRate2D` that is tilted, or has a third axis.

    It takes the bearing and the range in the sensor's plane, but the range rate in all of space.
    """

    def __init__(self, model: MeasurementModel, context: Context, stock_class: type) -> None:
        super().__init__(model, context, stock_class)
        no_rotation = np.kron(np.eye(2), np.eye(3, len(model.mapping)))
        self._frames = ((self.rotation, self.rows[:2]), (no_rotation, self.rows[2:]))

    @staticmethod
    def is_needed_for(model: MeasurementModel) -> bool:
        if not isinstance(model, nonlinear.CartesianToBearingRangeRate2D):
            return False
        return len(model.mapping) > 2 or any(np.array(model.rotation_offset[:2], float).flat)

    def values(self, points: Array) -> Array:
        return np.concatenate([geometry.spherical(rotation, self.origin, rows, points)
                               for rotation, rows in self._frames])

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        by_frame = [geometry.linearise_spherical(rotation, self.origin, rows, probes, points)
                    for rotation, rows in self._frames]
        values, jacobians = zip(*by_frame)
        return np.concatenate(values), np.concatenate(jacobians)

    def function_table(self) -> None:
        return None


class Combined(BatchModel):
    """A stock combination of models. `members` are the batch forms of those."""

    def __init__(self, model: MeasurementModel, context: Context,
                 members: Sequence[BatchModel]) -> None:
        self.members = members
        self.stack = Stack(members)
        super().__init__(model, context, self.stack.axes, self._angles_of_members())

    @property
    def serves_any_time(self) -> bool:
        return all(member.serves_any_time for member in self.members)

    def _angles_of_members(self) -> Angles:
        """A member that is `Called` may show an angle in any call, so each call reads them."""
        return tuple((first_row + row, angle_type)
                     for first_row, member in zip(self.stack.rows.tolist(), self.members)
                     for row, angle_type in member.angles)

    def values(self, points: Array) -> Array:
        values = self.stack.values(points)
        self._add_angles(self._angles_of_members())
        return values

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        values, jacobians = self.stack.linearise(probes, points, factors)
        self._add_angles(self._angles_of_members())
        return values, jacobians


class Called(BatchModel):
    """Any model, through its own `function`, with Jacobians by finite differences."""

    def __init__(self, model: MeasurementModel, context: Context) -> None:
        size = model.ndim_state
        self.function = _state_function(model, context)
        axes = set(_axes_read_by(self.function, size))
        axes.update(axis % size for axis in model.mapping if axis is not None)
        angles = tuple((row, angle_type) for row, angle_type in self.function.angles
                       if row < model.ndim_meas)
        super().__init__(model, context, sorted(axes), angles)

    @property
    def serves_any_time(self) -> bool:
        return False

    def values(self, points: Array) -> Array:
        num_rows = len(self.periodic)
        if not points.shape[1]:
            return np.empty((num_rows, 0))
        states = points
        if len(points) < self.ndim_state:
            states = np.zeros((self.ndim_state, points.shape[1]))
            states[self.axes] = points
        values = self.function(states)
        if len(values) != num_rows:
            raise ValueError(f'{self.name}.function gave {len(values)} rows, but ndim_meas is '
                             f'{num_rows}')
        if not np.isfinite(values).all():
            bad_state = states[:, np.isfinite(values).all(axis=0).argmin()]
            raise ValueError(
                f'{self.name}.function must be finite for every state, but is not at {bad_state}')
        self._add_angles(self.function.angles)
        return values

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        values = self.values(differences.stepped_points(probes, points, factors))
        return differences.slopes(values, points, factors, self.periodic)


def _state_function(model: MeasurementModel, context: Context) -> StateFunction:
    if not inherits(model, nonlinear._AngleNonLinearGaussianMeasurement, 'function'):
        return StateFunction(model.function, context)
    # This stock `function` only makes objects of the angles from `_function`, and that is slow.
    function = StateFunction(model._function, context)
    function.angles = angular.angles_of(model._typed_vector())
    return function


def _axes_read_by(function: StateFunction, size: int) -> list[int]:
    """Find by trial which axes change the function's value. It may read more than its mapping."""
    try:
        with np.errstate(all='ignore'):
            values = function(_trial_states(size)).reshape(-1, size + 1, len(TRIAL_SCALES))
    except (ArithmeticError, ValueError, LookupError):  # the trial is outside its domain
        return list(range(size))
    before, after = values[:, :1], values[:, 1:]
    return np.flatnonzero((after != before).any(axis=(0, 2))).tolist()


@lru_cache
def _trial_states(size: int) -> Array:
    """Return a state of each of the `TRIAL_SCALES`, and then those with each axis moved."""
    states = np.random.default_rng(0).uniform(1, 2, (size, 1, len(TRIAL_SCALES))) * TRIAL_SCALES
    shifts = 0.5 * np.eye(size, size + 1, 1)
    return (states + shifts[..., None]).reshape(size, -1)
