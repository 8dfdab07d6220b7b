"""Jacobians by central differences, on each kernel's own scale, so that they hold far from 0."""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, inner


@inner
def _step(points: Array, factors: Array, axis: int, k: int) -> float:
    variance = 0.0
    for other in range(factors.shape[1]):
        variance += factors[axis, other, k]**2
    return 1e-3 * np.sqrt(variance) + 1e-12 * (abs(points[axis, k]) + 1e-3)


@compiled
def with_steps(others: Array, points: Array, factors: Array) -> Array:
    """The `others` (d, N), and then each of the `points` (d, K) a step each way on each axis."""
    (size, count), start = points.shape, others.shape[1]
    result = np.empty((size, start + 2 * size * count))
    for row in range(size):
        for n in range(start):
            result[row, n] = others[row, n]
        for axis in range(size):
            for k in range(count):
                step = _step(points, factors, axis, k) if axis == row else 0.0
                at = start + 2 * (axis * count + k)
                result[row, at], result[row, at + 1] = points[row, k] + step, points[row, k] - step
    return result


@compiled
def slopes(values: Array, points: Array, factors: Array, periodic: Array) -> tuple[Array, Array]:
    """From a function's values at `with_steps`: those at the others, and the Jacobians."""
    size, count = points.shape
    start, result = values.shape[1] - 2 * size * count, np.empty((len(values), size, count))
    for axis in range(size):
        for k in range(count):
            step, at = _step(points, factors, axis, k), start + 2 * (axis * count + k)
            run = (points[axis, k] + step) - (points[axis, k] - step)
            for row in range(len(values)):
                rise = values[row, at] - values[row, at + 1]
                result[row, axis, k] = (wrap(rise) if periodic[row] else rise) / run
    return values[:, :start].copy(), result
