"""Measurement functions and their Jacobians, on points shaped (d, K).

These are what the measurement models are made of.
"""
from typing import NamedTuple

import numpy as np

from . import expansion, fused
from .jit import Array, compiled, compiled_sums, inlined, inner, scalar
from .vectors import ZERO, Vector, dot, padded, plus

#: What a sensor may measure. The last two are the angles whose sines are x and y over the range.
ELEVATION, BEARING, RANGE, RANGE_RATE, ELEVATION_RATE, BEARING_RATE, ACROSS, UP = range(8)
#: The kinds of function that are compiled.
DELAYS, LINEAR, SPHERICAL = range(3)
TINY = 1e-150  # keeps a point that lies on a sensor from dividing by zero

#: Both receivers, the second minus the first over the speed, and one over the speed.
ReceiverPair = tuple[Vector, Vector, Vector, float]


class Functions(NamedTuple):
    """Those of S models of one kind and shape."""

    kind: int
    matrices: Array  # (S, ., .): each one's pairs of receivers, its matrix or its rotation
    origins: Array  # (S, d)
    rows: Array  # that a spherical sensor measures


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


@inner
def _receivers(pairs: Array, row: int) -> tuple[Vector, Vector, float]:
    return ((pairs[row, 0], pairs[row, 1], pairs[row, 2]),
            (pairs[row, 3], pairs[row, 4], pairs[row, 5]), pairs[row, 6])


@inlined
def _ray(points: Array, k: int, receiver: tuple, depth: float) -> tuple:
    """From a receiver to point k, and its length. `depth` is 0 in 2-D and 1 in 3-D."""
    x, y = points[0, k] - receiver[0], points[1, k] - receiver[1]
    z = depth * (points[len(points) - 1, k] - receiver[2])
    return x, y, z, np.sqrt(x * x + y * y + z * z) + TINY


@compiled
def delays(points: Array, pairs: Array) -> Array:
    """Arrival time at each pair's first receiver minus that at its second, (z, K).

    A row of `pairs` has both receivers' three coordinates, and then the speed.
    """
    result, depth = np.empty((len(pairs), points.shape[1])), len(points) - 2.0
    for row in range(len(pairs)):
        first, other, speed = _receivers(pairs, row)
        for k in range(points.shape[1]):
            a, b = _ray(points, k, first, depth), _ray(points, k, other, depth)
            # a - b = (a^2 - b^2) / (a + b) keeps its digits far from a small array.
            result[row, k] = ((other[0] - first[0]) * (a[0] + b[0])
                              + (other[1] - first[1]) * (a[1] + b[1])
                              + (other[2] - first[2]) * (a[2] + b[2])) / ((a[3] + b[3]) * speed)
    return result


@inner
def _delay_jacobians(points: Array, pairs: Array) -> Array:
    result, depth = np.empty((len(pairs), len(points), points.shape[1])), len(points) - 2.0
    for row in range(len(pairs)):
        first, other, speed = _receivers(pairs, row)
        for k in range(points.shape[1]):
            a, b = _ray(points, k, first, depth), _ray(points, k, other, depth)
            near, far = 1 / (a[3] * speed), 1 / (b[3] * speed)
            result[row, len(points) - 1, k] = a[2] * near - b[2] * far  # in 2-D, y overwrites it
            result[row, 0, k] = a[0] * near - b[0] * far
            result[row, 1, k] = a[1] * near - b[1] * far
    return result


@compiled
def linearise_delays(pairs: Array, probes: Array, points: Array) -> tuple[Array, Array]:
    """The delays at the `probes`, and their Jacobians (z, d, K) at the `points`."""
    return delays(probes, pairs), _delay_jacobians(points, pairs)


@compiled
def expand_delays(pairs: Array, means: Array, covars: Array, axes: Array, whitener: Array,
                  periodic: Array) -> tuple[Array, ...]:
    """The kernels' marginals, and then `predict_measurements`."""
    centres, factors, points = expansion.probes(means, covars, axes)
    return (centres, factors) + expansion.predict_measurements(
        delays(points, pairs), _delay_jacobians(centres.reshape((len(axes), len(means))), pairs),
        factors, whitener, periodic)


@scalar
def _receiver_pair(pair: Array) -> ReceiverPair:
    first, other, speed = padded(pair), padded(pair[3:]), pair[6]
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
def integrate_delay(pair: Array, whitener: float, centres: Array, factors: Array, measured: Array,
                    bias: Array, error: Array, times: Array) -> tuple[Array, Array, Array, Array]:
    return fused.integrate(_linearised_delay, _receiver_pair(pair), whitener, centres, factors,
                           measured, bias, error, times)


@compiled_sums
def sample_delay(pair: Array, whitener: float, centres: Array, factors: Array, measured: Array,
                 means: Array, maps: Array, log_mapping: Array,
                 draws: Array) -> tuple[Array, Array, Array, Array]:
    return fused.sample(_delay, _receiver_pair(pair), whitener, centres, factors, measured, means,
                        maps, log_mapping, draws)


@scalar
def _arctan2(y: float, x: float) -> float:
    """Within 1e-15. The library's does not vectorise. This halves the angle three times."""
    tangent = abs(y) / (np.sqrt(x * x + y * y) + abs(x) + TINY)
    tangent /= 1 + np.sqrt(1 + tangent * tangent)
    tangent /= 1 + np.sqrt(1 + tangent * tangent)
    series = 0.0
    for power in range(21, 0, -2):
        series = 1 / power - tangent * tangent * series
    angle = 8 * tangent * series
    return np.copysign(np.pi - angle if x < 0 else angle, y)


@scalar
def _rate(row: int, place: Vector, velocity: Vector) -> tuple[float, Vector, Vector]:
    """A rate, and its gradients in the position and in the velocity."""
    (x, y, z), (u, v, w) = place, velocity
    level = x * x + y * y + TINY
    slant = level + z * z
    if row == RANGE_RATE:
        along = plus(ZERO, 1 / np.sqrt(slant), place)
        rate = dot(along, velocity)
        return rate, plus(plus(ZERO, 1 / np.sqrt(slant), velocity), -rate / slant, place), along
    if row == BEARING_RATE:
        rate = (v * x - u * y) / level
        return (rate, ((v - 2 * x * rate) / level, (-u - 2 * y * rate) / level, 0.0),
                (-y / level, x / level, 0.0))
    scale, outward = 1 / (np.sqrt(level) * slant), x * u + y * v
    rate, bend = (w * level - z * outward) * scale, 1 / level + 2 / slant
    return (rate, ((2 * w * x - z * u) * scale - rate * bend * x,
                   (2 * w * y - z * v) * scale - rate * bend * y,
                   -outward * scale - 2 * rate * z / slant),
            (-x * z * scale, -y * z * scale, level * scale))


@scalar
def _angle_gradient(row: int, place: Vector) -> Vector:
    """Of any of the angles that rise from a plane: the elevation, `ACROSS` or `UP`."""
    axis = (1.0 * (row == ACROSS), 1.0 * (row == UP), 1.0 * (row == ELEVATION))
    height = dot(axis, place)
    flat = plus(place, -height, axis)
    level = dot(flat, flat) + TINY
    scale = 1 / (np.sqrt(level) * (level + height * height))
    return plus(plus(ZERO, level * scale, axis), -height * scale, flat)


@inner
def _spherical(local: Array, rows: Array) -> Array:
    """`local` is in the sensor's frame: three rows of position, then any of velocity."""
    result, count = np.empty((len(rows), local.shape[1])), local.shape[1]
    for i, row in enumerate(rows):
        if row == BEARING:
            for k in range(count):
                result[i, k] = _arctan2(local[1, k], local[0, k])
        elif row == RANGE:
            for k in range(count):
                result[i, k] = np.sqrt(local[0, k]**2 + local[1, k]**2 + local[2, k]**2)
        elif row in (ELEVATION, ACROSS, UP):
            up, first, second = (2, 0, 1) if row == ELEVATION else (row - ACROSS, UP - row, 2)
            for k in range(count):
                result[i, k] = _arctan2(
                    local[up, k], np.sqrt(local[first, k]**2 + local[second, k]**2))
        else:
            for k in range(count):
                result[i, k] = _rate(row, padded(local[:3, k]), padded(local[3:, k]))[0]
    return result


@inner
def _spherical_jacobians(local: Array, rows: Array, rotation: Array) -> Array:
    """(z, d, K), for `local` coordinates that are this `rotation` of the state's."""
    result = np.zeros((len(rows), rotation.shape[1], local.shape[1]))
    for i, row in enumerate(rows):
        for k in range(local.shape[1]):
            place, by_velocity = padded(local[:3, k]), ZERO
            if row == BEARING:
                level = place[0]**2 + place[1]**2 + TINY
                by_place = -place[1] / level, place[0] / level, 0.0
            elif row == RANGE:
                by_place = plus(ZERO, 1 / np.sqrt(dot(place, place) + TINY), place)
            elif row in (ELEVATION, ACROSS, UP):
                by_place = _angle_gradient(row, place)
            else:
                _, by_place, by_velocity = _rate(row, place, padded(local[3:, k]))
            for axis in range(rotation.shape[1]):
                result[i, axis, k] = dot(by_place, padded(rotation[:3, axis])) + (
                    dot(by_velocity, padded(rotation[3:, axis])) if len(rotation) > 3 else 0.0)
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


@compiled
def spherical(rotation: Array, origin: Array, rows: Array, points: Array) -> Array:
    """The chosen `rows` of what a sensor of this pose may measure, shaped (z, K)."""
    return _spherical(affine(rotation, origin, points), rows)


@compiled
def linearise_spherical(rotation: Array, origin: Array, rows: Array, probes: Array,
                        points: Array) -> tuple[Array, Array]:
    """Those rows at the `probes`, and their Jacobians at the `points`."""
    return (spherical(rotation, origin, rows, probes),
            _spherical_jacobians(affine(rotation, origin, points), rows, rotation))


@inner
def linearise(functions: Functions, number: int, probes: Array,
              points: Array) -> tuple[Array, Array]:
    """The values of one of the functions at the `probes`, and its Jacobians at the `points`."""
    matrix, origin = functions.matrices[number], functions.origins[number]
    if functions.kind == DELAYS:
        return linearise_delays(matrix, probes, points)
    if functions.kind == SPHERICAL:
        return linearise_spherical(matrix, origin, functions.rows, probes, points)
    jacobians = np.empty((len(matrix), len(points), points.shape[1]))
    for row in range(len(matrix)):
        for axis in range(len(points)):
            for k in range(points.shape[1]):
                jacobians[row, axis, k] = matrix[row, axis]
    return affine(matrix, origin, probes), jacobians
