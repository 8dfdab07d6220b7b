"""Whole stages for a measurement of one number, which reads two or three axes.

They give what `flow.advance` and `importance` give. Those go through memory, and through Python
for the model, between their small loops. Here the model is compiled into one loop, whose vectors
are tuples that stay in registers. A model compiles the stages round its own function of a point
and its parameters, as in `geometry`.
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
    dot,
    padded,
    padded_matrix,
    plus,
    plus_outer,
    row_times,
)

Parameters = TypeVar('Parameters')

INFINITY = np.float64(np.inf).view(np.int64)
NEGLIGIBLE = 25.0  # a particle whose log weight is this far below another's is left out
BLOCK = 64  # pairs at a time, whose flows stay in the processor's nearest cache
# A block is one flat array, so that the compiler sees that its rows do not overlap. These are
# where they start: a matrix has nine, and a vector three.
CENTRE, FACTOR, MEAN, MAP, MEASURED, SCALE, MAPPING, STRENGTH, TARGET, END = (
    BLOCK * row for row in (0, 3, 12, 15, 24, 25, 26, 27, 28, 29))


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
    mean, rows, scale = _vector(block, MEAN + k), _matrix(block, MAP + k), block[SCALE + k]
    slope = plus(ZERO, scale, row_times(gradient, _matrix(block, FACTOR + k)))
    along, strength = dot(slope, mean), dot(slope, slope)
    target = scale * (block[MEASURED + k] - value) + along
    before, after = 1 + start * strength, 1 + stop * strength
    ratio = np.sqrt(before / after)
    gain = (start - stop) / (after * (1 + ratio))
    shift = target * (stop / after - ratio * start / before)
    turn = plus(ZERO, gain, row_times(slope, rows))
    _store(block, MEAN + k, plus(mean, gain * along + shift, slope))
    _store_matrix(block, MAP + k, plus_outer(rows, slope, turn))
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
        block, filled = np.zeros(END), min(BLOCK, count - first)
        for k in range(filled):
            p = first + k
            _store(block, CENTRE + k, padded(centres[:, 0, p]))
            _store_matrix(block, FACTOR + k, padded_matrix(factors[:, :, p]))
            _store_matrix(block, MAP + k, IDENTITY)
            block[MEASURED + k] = measured[0, 0, p] - bias[0, 0, p] / whitener
            block[SCALE + k], block[MAPPING + k] = whitener / np.sqrt(1 + error[0, 0, p]), 1.0
        start = 0.0
        for stop in times:
            for k in range(BLOCK):
                value, gradient = linearise(affine(
                    _vector(block, CENTRE + k), _matrix(block, FACTOR + k),
                    _vector(block, MEAN + k)), parameters)
                _advance(block, k, value, gradient, start, stop)
            start = stop
        for k in range(filled):
            p, spread = first + k, 1 + block[STRENGTH + k]
            for i in range(size):
                means[i, 0, p] = block[MEAN + i * BLOCK + k]
                for j in range(size):
                    maps[i, j, p] = block[MAP + (3 * i + j) * BLOCK + k]
            log_mapping[p] = np.log(block[MAPPING + k])
            log_evidence[p] = -(np.log(2 * np.pi * (1 + error[0, 0, p]) * spread)
                                + block[TARGET + k]**2 / spread) / 2
    return means, maps, log_mapping, log_evidence


@scalar
def _bits(positive: float) -> np.int64:
    """Positive numbers are in the order of their bits, and only that minimum vectorises."""
    return np.float64(positive).view(np.int64)


@scalar
def _from_bits(bits: np.int64) -> float:
    return np.int64(bits).view(np.float64)


@scalar
def _draw(draws: Array, n: int) -> Vector:
    return draws[0, n], draws[1, n], draws[2, n]


@scalar
def _count_within(squares: Array, reach: float, kept: Array) -> int:
    """List the squared residuals that are within `reach` of the least, and return how many."""
    least = INFINITY
    for n in range(len(squares)):
        least = min(least, _bits(squares[n]))
    limit, found = _from_bits(least) + reach, np.uintp(0)
    for n in range(len(squares)):
        kept[found] = n
        found += np.uintp(squares[n] <= limit)
    return int(np.intp(found))


@scalar
def _weigh(draws: Array, mean: Vector, rows: Matrix, weights: Array) -> float:
    """Turn squared residuals into weights, in place. Returns the log of the weights' unit."""
    least = INFINITY
    for n in range(len(weights)):
        draw = _draw(draws, n)
        particle = affine(mean, rows, draw)
        misfit = dot(particle, particle) + weights[n]
        weights[n], least = (dot(draw, draw) - misfit) / 2, min(least, _bits(misfit))
    log_unit = -_from_bits(least) / 2  # a draw's own term is never large
    for n in range(len(weights)):
        weights[n] = relative_weight(weights[n] - log_unit)
    return log_unit


@scalar
def _moments(draws: Array, weights: Array) -> tuple[Vector, Matrix, float, float]:
    """The draws' mean and summed scatter, and the weights' sum and sum of squares."""
    total, squares, mean = 0.0, 0.0, ZERO
    for n in range(len(weights)):
        total, squares = total + weights[n], squares + weights[n]**2
        mean = plus(mean, weights[n], _draw(draws, n))
    mean = plus(ZERO, 1 / total, mean)
    xx = yx = yy = zx = zy = zz = 0.0
    for n in range(len(weights)):
        x, y, z = gap = plus(_draw(draws, n), -1.0, mean)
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
    number = draws.shape[1]
    new_means, covars = np.empty((size, 1, count)), np.empty((size, size, count))
    log_evidence, effective, work = np.empty(count), np.empty(count), np.empty(number)
    kept, few_draws, longest = np.empty(number, np.uintp), np.empty((3, number)), 0.0
    for n in range(number):
        longest = max(longest, dot(_draw(draws, n), _draw(draws, n)))
    for p in range(count):
        mean, rows = padded(means[:, 0, p]), padded_matrix(maps[:, :, p])
        factor, target = padded_matrix(factors[:, :, p]), measured[0, 0, p]
        origin = affine(padded(centres[:, 0, p]), factor, mean)
        to_points = (row_times(factor[0], rows), row_times(factor[1], rows),
                     row_times(factor[2], rows))
        for n in range(number):
            point = affine(origin, to_points, _draw(draws, n))
            work[n] = (whitener * (target - function(point, parameters)))**2
        # Under a sharp likelihood, most residuals are more than the other terms can make up for.
        stretch = dot(rows[0], rows[0]) + dot(rows[1], rows[1]) + dot(rows[2], rows[2])
        farthest = (np.sqrt(dot(mean, mean)) + np.sqrt(stretch * longest))**2
        found, weighed = _count_within(work, 2 * NEGLIGIBLE + farthest + longest, kept), draws
        if 2 * found < number:
            for i in range(found):
                few_draws[0, i], few_draws[1, i], few_draws[2, i] = _draw(draws, kept[i])
                work[i] = work[kept[i]]
            weighed = few_draws
        weights = work[:found if 2 * found < number else number]
        log_unit = _weigh(weighed, mean, rows, weights)
        # The map is affine, so the particles' moments follow from the draws'.
        centre, scatter, total, squares = _moments(weighed, weights)
        mean = affine(mean, rows, centre)
        for i in range(size):
            new_means[i, 0, p], half = mean[i], row_times(rows[i], scatter)
            for j in range(i + 1):
                covars[i, j, p] = covars[j, i, p] = dot(half, rows[j]) / total
        log_evidence[p] = log_unit + log_mapping[p] + np.log(total / (number * np.sqrt(2 * np.pi)))
        effective[p] = total**2 / squares
    return new_means, covars, log_evidence, effective
