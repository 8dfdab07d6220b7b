"""The measurement functions that are compiled, and their Jacobians, on points shaped (d, K).

There are three kinds. A *delay* is the arrival time at one receiver minus that at another. A
*spherical* sensor measures some of the angles, the range and their rates, in its own frame. A
*linear* one applies a matrix.
"""
from typing import NamedTuple

import numpy as np

from . import expansion, fused
from .jit import Array, compiled, compiled_sums, inlined, inner, scalar
from .vectors import ZERO, Vector, as_vector, dot, plus

#: What a spherical sensor may measure. Its `rows` list some of these.
ELEVATION = 0
BEARING = 1
RANGE = 2
RANGE_RATE = 3
ELEVATION_RATE = 4
BEARING_RATE = 5
ACROSS = 6  # the angle whose sine is x over the range
UP = 7  # the angle whose sine is y over the range

#: The kinds of function.
DELAYS = 0
LINEAR = 1
SPHERICAL = 2

SOFTENING = 1e-150  # on a distance or its square, so that a point may lie on a sensor

#: Both receivers, the second minus the first over the speed, and one over the speed.
ReceiverPair = tuple[Vector, Vector, Vector, float]


class Functions(NamedTuple):
    """The measurement functions of S models of one kind and shape."""

    kind: int
    matrices: Array  # (S, ., .): each one's pairs of receivers, its matrix or its rotation
    origins: Array  # (S, d)
    rows: Array  # what a spherical sensor measures


@compiled
def distances(points: Array, origin: Array) -> Array:
    result = np.zeros(points.shape[1])
    for i in range(len(origin)):
        coordinate = origin[i]
        for k in range(points.shape[1]):
            result[k] += (points[i, k] - coordinate)**2
    for k in range(points.shape[1]):
        result[k] = np.sqrt(result[k]) + SOFTENING
    return result


@inner
def _receivers(pairs: Array, row: int) -> tuple[Vector, Vector, float]:
    """One pair's first receiver, its second, and the speed."""
    return ((pairs[row, 0], pairs[row, 1], pairs[row, 2]),
            (pairs[row, 3], pairs[row, 4], pairs[row, 5]), pairs[row, 6])


@inlined
def _ray(points: Array, k: int, receiver: Vector, z_scale: float) -> tuple[Vector, float]:
    """The vector from a receiver to point k, and its length.

    `z_scale` is 0 in 2-D and 1 in 3-D, so that one loop without a branch serves both.
    """
    x, y = points[0, k] - receiver[0], points[1, k] - receiver[1]
    z = z_scale * (points[len(points) - 1, k] - receiver[2])
    return (x, y, z), np.sqrt(x * x + y * y + z * z) + SOFTENING


@compiled
def delays(points: Array, pairs: Array) -> Array:
    """Arrival time at each pair's first receiver minus that at its second, (z, K).

    A row of `pairs` has both receivers' three coordinates, and then the speed.
    """
    result = np.empty((len(pairs), points.shape[1]))
    z_scale = len(points) - 2.0
    for row in range(len(pairs)):
        first, second, speed = _receivers(pairs, row)
        for k in range(points.shape[1]):
            a, length_a = _ray(points, k, first, z_scale)
            b, length_b = _ray(points, k, second, z_scale)
            # |a| - |b| = (|a|^2 - |b|^2) / (|a| + |b|) keeps its digits far from a small array.
            difference_of_squares = ((second[0] - first[0]) * (a[0] + b[0])
                                     + (second[1] - first[1]) * (a[1] + b[1])
                                     + (second[2] - first[2]) * (a[2] + b[2]))
            result[row, k] = difference_of_squares / ((length_a + length_b) * speed)
    return result


@inner
def _delay_jacobians(points: Array, pairs: Array) -> Array:
    result = np.empty((len(pairs), len(points), points.shape[1]))
    z_scale = len(points) - 2.0
    for row in range(len(pairs)):
        first, second, speed = _receivers(pairs, row)
        for k in range(points.shape[1]):
            a, length_a = _ray(points, k, first, z_scale)
            b, length_b = _ray(points, k, second, z_scale)
            scale_a, scale_b = 1 / (length_a * speed), 1 / (length_b * speed)
            # z goes first, so that in 2-D y overwrites it.
            result[row, len(points) - 1, k] = a[2] * scale_a - b[2] * scale_b
            result[row, 0, k] = a[0] * scale_a - b[0] * scale_b
            result[row, 1, k] = a[1] * scale_a - b[1] * scale_b
    return result


@compiled
def linearise_delays(pairs: Array, probes: Array, points: Array) -> tuple[Array, Array]:
    """The delays at the `probes`, and their Jacobians (z, d, K) at the `points`."""
    return delays(probes, pairs), _delay_jacobians(points, pairs)


@compiled
def expand_delays(pairs: Array, means: Array, covars: Array, axes: Array, whitener: Array,
                  periodic: Array) -> tuple[Array, ...]:
    """Return the kernels' centres and factors, and then all of `predict_measurements`."""
    centres, factors, probes = expansion.probes(means, covars, axes)
    values = delays(probes, pairs)
    jacobians = _delay_jacobians(centres.reshape((len(axes), len(means))), pairs)
    return (centres, factors) + expansion.predict_measurements(
        values, jacobians, factors, whitener, periodic)


@scalar
def _receiver_pair(pair: Array) -> ReceiverPair:
    first, second, speed = as_vector(pair), as_vector(pair[3:]), pair[6]
    return first, second, plus(ZERO, 1 / speed, plus(second, -1.0, first)), 1 / speed


@scalar
def _delay(point: Vector, pair: ReceiverPair) -> float:
    first, second, baseline, _ = pair
    a, b = plus(point, -1.0, first), plus(point, -1.0, second)
    return dot(baseline, plus(a, 1.0, b)) / (np.sqrt(dot(a, a)) + np.sqrt(dot(b, b)))


@scalar
def _linearised_delay(point: Vector, pair: ReceiverPair) -> tuple[float, Vector]:
    first, second, _, slowness = pair
    a, b = plus(point, -1.0, first), plus(point, -1.0, second)
    scale_a = slowness / (np.sqrt(dot(a, a)) + SOFTENING)
    scale_b = slowness / (np.sqrt(dot(b, b)) + SOFTENING)
    return _delay(point, pair), plus(plus(ZERO, scale_a, a), -scale_b, b)


@compiled_sums
def integrate_delay(pair: Array, whitener: float, centres: Array, factors: Array, measured: Array,
                    bias: Array, error: Array, times: Array) -> tuple[Array, Array, Array, Array]:
    """`fused.integrate`, for the delay at one pair of receivers."""
    return fused.integrate(_linearised_delay, _receiver_pair(pair), whitener, centres, factors,
                           measured, bias, error, times)


@compiled_sums
def sample_delay(pair: Array, whitener: float, centres: Array, factors: Array, measured: Array,
                 means: Array, maps: Array, log_mapping: Array,
                 draws: Array) -> tuple[Array, Array, Array, Array]:
    """`fused.sample`, for the delay at one pair of receivers."""
    return fused.sample(_delay, _receiver_pair(pair), whitener, centres, factors, measured, means,
                        maps, log_mapping, draws)


@scalar
def _arctan2(y: float, x: float) -> float:
    """`np.arctan2` within 1e-15, in a form that vectorises, as the library's does not.

    It halves the angle three times, and then sums the Taylor series.
    """
    tangent = abs(y) / (np.sqrt(x * x + y * y) + abs(x) + SOFTENING)
    tangent /= 1 + np.sqrt(1 + tangent * tangent)
    tangent /= 1 + np.sqrt(1 + tangent * tangent)
    series = 0.0
    for power in range(21, 0, -2):
        series = 1 / power - tangent * tangent * series
    angle = 8 * tangent * series
    return np.copysign(np.pi - angle if x < 0 else angle, y)


@scalar
def _rate(row: int, position: Vector, velocity: Vector) -> tuple[float, Vector, Vector]:
    """Return a rate of range or angle, and its gradients in the position and in the velocity."""
    x, y, z = position
    vx, vy, vz = velocity
    ground_square = x * x + y * y + SOFTENING
    range_square = ground_square + z * z
    if row == RANGE_RATE:
        direction = plus(ZERO, 1 / np.sqrt(range_square), position)
        rate = dot(direction, velocity)
        scaled_velocity = plus(ZERO, 1 / np.sqrt(range_square), velocity)
        return rate, plus(scaled_velocity, -rate / range_square, position), direction
    if row == BEARING_RATE:
        rate = (vy * x - vx * y) / ground_square
        by_position = ((vy - 2 * x * rate) / ground_square,
                       (-vx - 2 * y * rate) / ground_square, 0.0)
        return rate, by_position, (-y / ground_square, x / ground_square, 0.0)
    scale = 1 / (np.sqrt(ground_square) * range_square)
    outward = x * vx + y * vy
    rate = (vz * ground_square - z * outward) * scale
    falloff = 1 / ground_square + 2 / range_square  # d log(scale) / dx is -falloff x
    by_position = ((2 * vz * x - z * vx) * scale - rate * falloff * x,
                   (2 * vz * y - z * vy) * scale - rate * falloff * y,
                   -outward * scale - 2 * rate * z / range_square)
    return rate, by_position, (-x * z * scale, -y * z * scale, ground_square * scale)


@scalar
def _angle_gradient(row: int, position: Vector) -> Vector:
    """The gradient of an angle that rises from a plane: `ELEVATION`, `ACROSS` or `UP`."""
    normal = (1.0 if row == ACROSS else 0.0,
              1.0 if row == UP else 0.0,
              1.0 if row == ELEVATION else 0.0)
    height = dot(normal, position)
    in_plane = plus(position, -height, normal)
    plane_square = dot(in_plane, in_plane) + SOFTENING
    scale = 1 / (np.sqrt(plane_square) * (plane_square + height * height))
    return plus(plus(ZERO, plane_square * scale, normal), -height * scale, in_plane)


@inner
def _spherical(local: Array, rows: Array) -> Array:
    """`local` is in the sensor's frame: three rows of position, then any of velocity."""
    count = local.shape[1]
    result = np.empty((len(rows), count))
    for i, row in enumerate(rows):
        if row == BEARING:
            for k in range(count):
                result[i, k] = _arctan2(local[1, k], local[0, k])
        elif row == RANGE:
            for k in range(count):
                result[i, k] = np.sqrt(local[0, k]**2 + local[1, k]**2 + local[2, k]**2)
        elif row in (ELEVATION, ACROSS, UP):
            # The angle rises along the normal, from the plane of the other two axes.
            if row == ELEVATION:
                normal, first, second = 2, 0, 1
            elif row == ACROSS:
                normal, first, second = 0, 1, 2
            else:
                normal, first, second = 1, 0, 2
            for k in range(count):
                result[i, k] = _arctan2(
                    local[normal, k], np.sqrt(local[first, k]**2 + local[second, k]**2))
        else:
            for k in range(count):
                result[i, k] = _rate(row, as_vector(local[:3, k]), as_vector(local[3:, k]))[0]
    return result


@inner
def _spherical_jacobians(local: Array, rows: Array, rotation: Array) -> Array:
    """Jacobians (z, d, K) in the state, whose `rotation` gave the `local` coordinates."""
    has_velocity = len(rotation) > 3
    result = np.zeros((len(rows), rotation.shape[1], local.shape[1]))
    for i, row in enumerate(rows):
        for k in range(local.shape[1]):
            position = as_vector(local[:3, k])
            by_velocity = ZERO
            if row == BEARING:
                ground_square = position[0]**2 + position[1]**2 + SOFTENING
                by_position = -position[1] / ground_square, position[0] / ground_square, 0.0
            elif row == RANGE:
                distance = np.sqrt(dot(position, position) + SOFTENING)
                by_position = plus(ZERO, 1 / distance, position)
            elif row in (ELEVATION, ACROSS, UP):
                by_position = _angle_gradient(row, position)
            else:
                _, by_position, by_velocity = _rate(row, position, as_vector(local[3:, k]))
            for axis in range(rotation.shape[1]):
                result[i, axis, k] = dot(by_position, as_vector(rotation[:3, axis]))
                if has_velocity:
                    result[i, axis, k] += dot(by_velocity, as_vector(rotation[3:, axis]))
    return result


@compiled
def affine(matrix: Array, origin: Array, points: Array) -> Array:
    """matrix (points - origin), without BLAS, whose sums can depend on its thread count."""
    result = np.zeros((matrix.shape[0], points.shape[1]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            entry, coordinate = matrix[i, j], origin[j]
            if entry != 0:
                for k in range(points.shape[1]):
                    result[i, k] += entry * (points[j, k] - coordinate)
    return result


@compiled
def spherical(rotation: Array, origin: Array, rows: Array, points: Array) -> Array:
    """The chosen `rows` of what a sensor of this pose may measure, shaped (z, K)."""
    return _spherical(affine(rotation, origin, points), rows)


@compiled
def linearise_spherical(rotation: Array, origin: Array, rows: Array, probes: Array,
                        points: Array) -> tuple[Array, Array]:
    """The `spherical` rows at the `probes`, and their Jacobians at the `points`."""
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
