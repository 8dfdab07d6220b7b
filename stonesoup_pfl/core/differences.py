"""Jacobians by central differences, for a model that has no exact ones.

The caller evaluates its function at the `stepped_points`, and gives the values to `slopes`.
Steps are on the scale of each kernel, so that they hold in any units and far from the origin.
"""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, inner

STEP_IN_STDS = 1e-3  # a longer step meets curvature, and a shorter one rounding error
MIN_RELATIVE_STEP = 1e-12  # of the coordinate, so that rounding never swallows a step
MIN_COORDINATE = 1e-3  # so that an axis without variance has a step even at the origin


@inner
def _step(points: Array, factors: Array, axis: int, k: int) -> float:
    variance = 0.0
    for other in range(factors.shape[1]):
        variance += factors[axis, other, k]**2
    min_step = MIN_RELATIVE_STEP * (abs(points[axis, k]) + MIN_COORDINATE)
    return STEP_IN_STDS * np.sqrt(variance) + min_step


@compiled
def stepped_points(probes: Array, points: Array, factors: Array) -> Array:
    """Return the `probes` (d, .), then each of the `points` (d, K) a step each way on each axis.

    The probes go along only so that one call of the function serves for them too.
    """
    size, count = points.shape
    num_probes = probes.shape[1]
    result = np.empty((size, num_probes + 2 * size * count))
    for row in range(size):
        for n in range(num_probes):
            result[row, n] = probes[row, n]
        for axis in range(size):
            for k in range(count):
                step = _step(points, factors, axis, k) if axis == row else 0.0
                column = num_probes + 2 * (axis * count + k)
                result[row, column] = points[row, k] + step
                result[row, column + 1] = points[row, k] - step
    return result


@compiled
def slopes(values: Array, points: Array, factors: Array, periodic: Array) -> tuple[Array, Array]:
    """From the values at `stepped_points`, return those at the probes, and the Jacobians."""
    size, count = points.shape
    num_probes = values.shape[1] - 2 * size * count
    jacobians = np.empty((len(values), size, count))
    for axis in range(size):
        for k in range(count):
            step = _step(points, factors, axis, k)
            run = (points[axis, k] + step) - (points[axis, k] - step)  # 2 steps, as rounded
            column = num_probes + 2 * (axis * count + k)
            for row in range(len(values)):
                rise = values[row, column] - values[row, column + 1]
                if periodic[row]:
                    rise = wrap(rise)
                jacobians[row, axis, k] = rise / run
    return values[:, :num_probes].copy(), jacobians
