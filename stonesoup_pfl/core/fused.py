"""The flow and the importance sampling, each as one loop, for a measurement of one number.

They give what `flow.advance` and `importance` give. Those go through memory, and through Python
for the model, between their small loops. Here the model is compiled into one loop, whose vectors
are tuples that stay in registers. So it must read two or three axes. A model compiles these
stages round its own function of a point and its parameters, as `geometry.integrate_delay` does.

The compiler may reorder sums here, so moving a statement can change the last bits of a result.
"""
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .importance import relative_weight
from .jit import Array, inlined, scalar
from .vectors import (
    IDENTITY,
    ZERO,
    Matrix,
    Vector,
    affine,
    as_matrix,
    as_vector,
    dot,
    plus,
    plus_outer,
    row_times,
)

Parameters = TypeVar('Parameters')

INFINITY_BITS = np.float64(np.inf).view(np.int64)
MAX_LOG_WEIGHT_GAP = 25.0  # a particle whose log weight is this far below another's is left out
BLOCK = 64  # pairs at a time, whose flows stay in the processor's nearest cache

# A block's flows are one flat array, so that the compiler sees that its rows do not overlap. Each
# row holds one number of every pair. These are where the quantities start.
CENTRE = 0  # a vector, of three rows
FACTOR = CENTRE + 3 * BLOCK  # a matrix, of nine
MEAN = FACTOR + 9 * BLOCK
MAP = MEAN + 3 * BLOCK
MEASURED = MAP + 9 * BLOCK  # less the mean of the linearisation error
SCALE = MEASURED + BLOCK  # which whitens the noise and the linearisation error together
MAPPING = SCALE + BLOCK  # the mapping factor so far
STRENGTH = MAPPING + BLOCK  # s^2 of `flow`, at the last step
TARGET = STRENGTH + BLOCK  # y of `flow`, at the last step
END = TARGET + BLOCK


@scalar
def _vector(block: Array, at: int) -> Vector:
    return block[at], block[at + BLOCK], block[at + 2 * BLOCK]


@scalar
def _matrix(block: Array, at: int) -> Matrix:
    return _vector(block, at), _vector(block, at + 3 * BLOCK), _vector(block, at + 6 * BLOCK)


@scalar
def _store(block: Array, at: int, a: Vector) -> None:
    block[at], block[at + BLOCK], block[at + 2 * BLOCK] = a


@scalar
def _store_matrix(block: Array, at: int, matrix: Matrix) -> None:
    _store(block, at, matrix[0])
    _store(block, at + 3 * BLOCK, matrix[1])
    _store(block, at + 6 * BLOCK, matrix[2])


@scalar
def _advance(block: Array, k: int, value: float, gradient: Vector, start: float,
             stop: float) -> None:
    """`flow.advance` for one pair, given the function at its mean."""
    mean, map_ = _vector(block, MEAN + k), _matrix(block, MAP + k)
    scale = block[SCALE + k]
    slope = plus(ZERO, scale, row_times(gradient, _matrix(block, FACTOR + k)))
    along, strength = dot(slope, mean), dot(slope, slope)
    target = scale * (block[MEASURED + k] - value) + along
    before, after = 1 + start * strength, 1 + stop * strength
    ratio = np.sqrt(before / after)
    gain = (start - stop) / (after * (1 + ratio))
    shift = target * (stop / after - ratio * start / before)
    map_change = plus(ZERO, gain, row_times(slope, map_))
    _store(block, MEAN + k, plus(mean, gain * along + shift, slope))
    _store_matrix(block, MAP + k, plus_outer(map_, slope, map_change))
    block[MAPPING + k] *= ratio
    block[STRENGTH + k], block[TARGET + k] = strength, target


@inlined
def integrate(linearise: Callable[[Vector, Parameters], tuple[float, Vector]],
              parameters: Parameters, whitener: float, centres: Array, factors: Array,
              measured: Array, bias: Array, error: Array,
              times: Array) -> tuple[Array, Array, Array, Array]:
    """Flow through the pseudo times. Returns means, maps, log mapping factors and log evidence."""
    size, _, count = factors.shape
    means, maps = np.empty((size, 1, count)), np.empty((size, size, count))
    log_mapping, log_evidence = np.empty(count), np.empty(count)
    for first in range(0, count, BLOCK):
        block = np.zeros(END)
        num_pairs = min(BLOCK, count - first)
        for k in range(num_pairs):
            p = first + k
            _store(block, CENTRE + k, as_vector(centres[:, 0, p]))
            _store_matrix(block, FACTOR + k, as_matrix(factors[:, :, p]))
            _store_matrix(block, MAP + k, IDENTITY)
            block[MEASURED + k] = measured[0, 0, p] - bias[0, 0, p] / whitener
            block[SCALE + k] = whitener / np.sqrt(1 + error[0, 0, p])
            block[MAPPING + k] = 1.0
        start = 0.0
        for stop in times:
            for k in range(BLOCK):  # even past the last pair, since a fixed count vectorises
                point = affine(_vector(block, CENTRE + k), _matrix(block, FACTOR + k),
                               _vector(block, MEAN + k))
                value, gradient = linearise(point, parameters)
                _advance(block, k, value, gradient, start, stop)
            start = stop
        for k in range(num_pairs):
            p = first + k
            variance = 1 + block[STRENGTH + k]  # of the whitened innovation
            for i in range(size):
                means[i, 0, p] = block[MEAN + i * BLOCK + k]
                for j in range(size):
                    maps[i, j, p] = block[MAP + (3 * i + j) * BLOCK + k]
            log_mapping[p] = np.log(block[MAPPING + k])
            log_evidence[p] = -(np.log(2 * np.pi * (1 + error[0, 0, p]) * variance)
                                + block[TARGET + k]**2 / variance) / 2
    return means, maps, log_mapping, log_evidence


@scalar
def _bits(positive: float) -> np.int64:
    """Read a positive float as an integer, which keeps its order among others.

    A loop that takes the minimum of integers vectorises, and one over floats does not.
    """
    return np.float64(positive).view(np.int64)


@scalar
def _from_bits(bits: np.int64) -> float:
    return np.int64(bits).view(np.float64)


@scalar
def _draw(draws: Array, n: int) -> Vector:
    return draws[0, n], draws[1, n], draws[2, n]


@scalar
def _list_within(squares: Array, reach: float, indices: Array) -> int:
    """Write the indices of the squares within `reach` of the smallest, and return how many."""
    min_bits = INFINITY_BITS
    for n in range(len(squares)):
        min_bits = min(min_bits, _bits(squares[n]))
    limit = _from_bits(min_bits) + reach
    count = np.uintp(0)
    for n in range(len(squares)):
        indices[count] = n  # always, so that the loop needs no branch
        if squares[n] <= limit:
            count += np.uintp(1)
    return int(np.intp(count))


@scalar
def _weigh(draws: Array, mean: Vector, map_: Matrix, weights: Array) -> float:
    """Turn squared residuals into weights, in place. Returns the log of the weights' unit.

    A log weight is (|draw|^2 - |particle|^2 - residual^2) / 2: prior times likelihood, over the
    proposal.
    """
    min_bits = INFINITY_BITS
    for n in range(len(weights)):
        draw = _draw(draws, n)
        particle = affine(mean, map_, draw)
        cost = dot(particle, particle) + weights[n]
        weights[n] = (dot(draw, draw) - cost) / 2
        min_bits = min(min_bits, _bits(cost))
    log_unit = -_from_bits(min_bits) / 2  # near the largest, since |draw| is never large
    for n in range(len(weights)):
        weights[n] = relative_weight(weights[n] - log_unit)
    return log_unit


@scalar
def _moments(draws: Array, weights: Array) -> tuple[Vector, Matrix, float, float]:
    """The draws' mean and summed scatter, and the weights' sum and sum of squares."""
    total = squares = 0.0
    mean = ZERO
    for n in range(len(weights)):
        total += weights[n]
        squares += weights[n]**2
        mean = plus(mean, weights[n], _draw(draws, n))
    mean = plus(ZERO, 1 / total, mean)
    xx = yx = yy = zx = zy = zz = 0.0
    for n in range(len(weights)):
        gap = plus(_draw(draws, n), -1.0, mean)
        x, y, z = gap
        wx, wy, wz = plus(ZERO, weights[n], gap)
        xx, yx, yy = xx + wx * x, yx + wy * x, yy + wy * y
        zx, zy, zz = zx + wz * x, zy + wz * y, zz + wz * z
    return mean, ((xx, yx, zx), (yx, yy, zy), (zx, zy, zz)), total, squares


@inlined
def sample(function: Callable[[Vector, Parameters], float], parameters: Parameters,
           whitener: float, centres: Array, factors: Array, measured: Array, means: Array,
           maps: Array, log_mapping: Array, draws: Array) -> tuple[Array, Array, Array, Array]:
    """`importance.weighted_moments` of the particles that affine maps make of draws (3, N)."""
    size, _, count = maps.shape
    num_draws = draws.shape[1]
    new_means, covars = np.empty((size, 1, count)), np.empty((size, size, count))
    log_evidence, effective = np.empty(count), np.empty(count)
    work = np.empty(num_draws)  # a pair's squared residuals, and then its weights
    useful, useful_draws = np.empty(num_draws, np.uintp), np.empty((3, num_draws))
    max_draw_square = 0.0
    for n in range(num_draws):
        max_draw_square = max(max_draw_square, dot(_draw(draws, n), _draw(draws, n)))
    for p in range(count):
        mean, map_ = as_vector(means[:, 0, p]), as_matrix(maps[:, :, p])
        factor = as_matrix(factors[:, :, p])
        target = measured[0, 0, p]
        origin = affine(as_vector(centres[:, 0, p]), factor, mean)
        to_points = (row_times(factor[0], map_), row_times(factor[1], map_),
                     row_times(factor[2], map_))
        for n in range(num_draws):
            point = affine(origin, to_points, _draw(draws, n))
            work[n] = (whitener * (target - function(point, parameters)))**2

        # Under a sharp likelihood, most residuals are more than the other terms can make up for.
        stretch = dot(map_[0], map_[0]) + dot(map_[1], map_[1]) + dot(map_[2], map_[2])
        max_particle_square = (np.sqrt(dot(mean, mean)) + np.sqrt(stretch * max_draw_square))**2
        reach = 2 * MAX_LOG_WEIGHT_GAP + max_particle_square + max_draw_square
        num_useful = _list_within(work, reach, useful)
        weighed_draws, num_weighed = draws, num_draws
        if 2 * num_useful < num_draws:  # or else gathering them would not pay
            for i in range(num_useful):
                draw = _draw(draws, useful[i])
                useful_draws[0, i], useful_draws[1, i], useful_draws[2, i] = draw
                work[i] = work[useful[i]]
            weighed_draws, num_weighed = useful_draws, num_useful
        weights = work[:num_weighed]
        log_unit = _weigh(weighed_draws, mean, map_, weights)

        # The map is affine, so the particles' moments follow from the draws'.
        draw_mean, scatter, total, squares = _moments(weighed_draws, weights)
        mean = affine(mean, map_, draw_mean)
        for i in range(size):
            mapped_scatter = row_times(map_[i], scatter)
            new_means[i, 0, p] = mean[i]
            for j in range(i + 1):
                covars[i, j, p] = covars[j, i, p] = dot(mapped_scatter, map_[j]) / total
        log_evidence[p] = log_unit + log_mapping[p] + np.log(
            total / (num_draws * np.sqrt(2 * np.pi)))
        effective[p] = total**2 / squares
    return new_means, covars, log_evidence, effective
