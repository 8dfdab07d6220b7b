"""Measurement functions and their Jacobians, on points shaped (d, K).

These are what the measurement models are made of. The rest of the core never calls them.
"""
import numpy as np

from . import fused
from .jit import Array, compiled, compiled_sums, inlined, scalar
from .vectors import ZERO, Vector, dot, padded, plus

ELEVATION, BEARING, RANGE, RANGE_RATE = range(4)
TINY = 1e-150  # keeps a point that lies on a sensor from dividing by zero

#: Both receivers, the second minus the first over the speed, and one over the speed.
ReceiverPair = tuple[Vector, Vector, Vector, float]


@compiled
def distances(points: Array, origin: Array) -> Array:
    result = np.zeros(points.shape[1])
    for i in range(len(origin)):
        coordinate = origin[i]
        for k in range(points.shape[1]):
            result[k] += (points[i, k] - coordinate)**2
    for k in range(points.shape[1]):
        result[k] = np.sqrt(result[k]) + TINY
    return result


@inlined
def _ray(points: Array, k: int, receiver: tuple, depth: float) -> tuple:
    """From a receiver to point k, and its length. `depth` is 0 in 2-D and 1 in 3-D."""
    x, y = points[0, k] - receiver[0], points[1, k] - receiver[1]
    z = depth * (points[len(points) - 1, k] - receiver[2])
    return x, y, z, np.sqrt(x * x + y * y + z * z) + TINY


@compiled
def delays(points: Array, receivers: Array, speed: float) -> Array:
    """Arrival time at receiver 0 minus that at each other receiver, (z, K)."""
    result, depth = np.empty((len(receivers) - 1, points.shape[1])), len(points) - 2.0
    first = receivers[0, 0], receivers[0, 1], receivers[0, -1]
    for row in range(len(result)):
        other = receivers[row + 1, 0], receivers[row + 1, 1], receivers[row + 1, -1]
        for k in range(points.shape[1]):
            a, b = _ray(points, k, first, depth), _ray(points, k, other, depth)
            # a - b = (a^2 - b^2) / (a + b) keeps its digits far from a small array.
            result[row, k] = ((other[0] - first[0]) * (a[0] + b[0])
                              + (other[1] - first[1]) * (a[1] + b[1])
                              + (other[2] - first[2]) * (a[2] + b[2])) / ((a[3] + b[3]) * speed)
    return result


@compiled
def delay_jacobians(points: Array, receivers: Array, speed: float) -> Array:
    result = np.empty((len(receivers) - 1, len(points), points.shape[1]))
    first, depth = (receivers[0, 0], receivers[0, 1], receivers[0, -1]), len(points) - 2.0
    for row in range(len(result)):
        other = receivers[row + 1, 0], receivers[row + 1, 1], receivers[row + 1, -1]
        for k in range(points.shape[1]):
            a, b = _ray(points, k, first, depth), _ray(points, k, other, depth)
            near, far = 1 / (a[3] * speed), 1 / (b[3] * speed)
            result[row, len(points) - 1, k] = a[2] * near - b[2] * far  # in 2-D, y overwrites it
            result[row, 0, k] = a[0] * near - b[0] * far
            result[row, 1, k] = a[1] * near - b[1] * far
    return result


@scalar
def _receiver_pair(receivers: Array, speed: float) -> ReceiverPair:
    first, other = padded(receivers[0]), padded(receivers[1])
    return first, other, plus(ZERO, 1 / speed, plus(other, -1.0, first)), 1 / speed


@scalar
def _delay(point: Vector, pair: ReceiverPair) -> float:
    first, other, baseline, _ = pair
    a, b = plus(point, -1.0, first), plus(point, -1.0, other)
    return dot(baseline, plus(a, 1.0, b)) / (np.sqrt(dot(a, a)) + np.sqrt(dot(b, b)))


@scalar
def _linearised_delay(point: Vector, pair: ReceiverPair) -> tuple[float, Vector]:
    first, other, _, slowness = pair
    a, b = plus(point, -1.0, first), plus(point, -1.0, other)
    near, far = slowness / (np.sqrt(dot(a, a)) + TINY), slowness / (np.sqrt(dot(b, b)) + TINY)
    return _delay(point, pair), plus(plus(ZERO, near, a), -far, b)


@compiled_sums
def integrate_delay(receivers: Array, speed: float, whitener: float, centres: Array,
                    factors: Array, measured: Array, bias: Array, error: Array,
                    times: Array) -> tuple[Array, Array, Array, Array]:
    return fused.integrate(_linearised_delay, _receiver_pair(receivers, speed), whitener, centres,
                           factors, measured, bias, error, times)


@compiled_sums
def sample_delay(receivers: Array, speed: float, whitener: float, centres: Array, factors: Array,
                 measured: Array, means: Array, maps: Array, log_mapping: Array,
                 draws: Array) -> tuple[Array, Array, Array, Array]:
    return fused.sample(_delay, _receiver_pair(receivers, speed), whitener, centres, factors,
                        measured, means, maps, log_mapping, draws)


@compiled
def spherical(local: Array, rows: Array) -> Array:
    """The chosen rows of (elevation, bearing, range, range rate), shaped (z, K).

    `local` is in the sensor's frame: three rows of position, then three of velocity if needed.
    """
    result = np.empty((len(rows), local.shape[1]))
    for row in range(len(rows)):
        for k in range(local.shape[1]):
            x, y, z = local[0, k], local[1, k], local[2, k]
            if rows[row] == ELEVATION:
                result[row, k] = np.arctan2(z, np.sqrt(x * x + y * y))
            elif rows[row] == BEARING:
                result[row, k] = np.arctan2(y, x)
            elif rows[row] == RANGE:
                result[row, k] = np.sqrt(x * x + y * y + z * z)
            else:
                result[row, k] = ((x * local[3, k] + y * local[4, k] + z * local[5, k])
                                  / np.sqrt(x * x + y * y + z * z + TINY))
    return result


@compiled
def spherical_jacobians(local: Array, rows: Array) -> Array:
    result = np.zeros((len(rows), local.shape[0], local.shape[1]))
    for row in range(len(rows)):
        for k in range(local.shape[1]):
            x, y, z = local[0, k], local[1, k], local[2, k]
            level = x * x + y * y + TINY
            slant = level + z * z
            if rows[row] == ELEVATION:
                scale = 1 / (np.sqrt(level) * slant)
                result[row, 0, k], result[row, 1, k] = -x * z * scale, -y * z * scale
                result[row, 2, k] = level * scale
            elif rows[row] == BEARING:
                result[row, 0, k], result[row, 1, k] = -y / level, x / level
            elif rows[row] == RANGE:
                for i in range(3):
                    result[row, i, k] = local[i, k] / np.sqrt(slant)
            else:
                along = (x * local[3, k] + y * local[4, k] + z * local[5, k]) / slant
                for i in range(3):
                    result[row, i, k] = (local[3 + i, k] - along * local[i, k]) / np.sqrt(slant)
                    result[row, 3 + i, k] = local[i, k] / np.sqrt(slant)
    return result


@compiled
def affine(matrix: Array, origin: Array, points: Array) -> Array:
    """matrix (points - origin), without BLAS, whose sums can depend on its thread count."""
    result = np.zeros((matrix.shape[0], points.shape[1]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            entry, coordinate = matrix[i, j], origin[j]
            for k in range(points.shape[1] if entry != 0 else 0):
                result[i, k] += entry * (points[j, k] - coordinate)
    return result
