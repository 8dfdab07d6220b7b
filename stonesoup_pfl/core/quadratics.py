"""A function across a cell as a quadratic in its whitened position u, and Gaussians that it fits.

A table of quadratics is shaped (rows of the function, cells, 11).
"""
from typing import NamedTuple

import numpy as np

from .jit import Array, compiled_sums, scalar
from .vectors import ZERO, Matrix, Vector, affine, dot, plus, plus_outer, row_times

#: A quadratic is a whitened value, 3 slopes, 6 second derivatives, and the variance of its error.
SLOPES, BENDS, ERROR, QUADRATIC = 1, 4, 10, 11
CAUTION = 2.0  # factor on the variance of a fit's residuals

Gaussian = tuple[Vector, Matrix]


class Line(NamedTuple):
    """One row of a function, near some Gaussian."""

    origin: float  # its value at u = 0
    slope: Vector
    blur: float  # the variance of the curvature that it leaves out
    noise: float  # that of the measurement and of the quadratic's error


class Fitting(NamedTuple):
    """A Gaussian, and the totals over the rows that it has been conditioned on."""

    fit: Gaussian
    distance: float  # squared
    spread: float  # the product of their variances, each times 2 pi
    blur: float  # the variance that curvature has added to their noise, over that noise's


@compiled_sums
def fit_quadratics(rises: Array, first: Array, design: Array, inverse: Array) -> Array:
    """By least squares, from whitened values at N points where the terms are `design` (N, 10).

    They are given as those at the `first` (z, 1, K), and the `rises` (z, N, K) from there.
    """
    rows, number, count = rises.shape
    result, terms = np.empty((rows, count, QUADRATIC)), np.empty((QUADRATIC, count))
    left = np.empty(count)
    for row in range(rows):
        for i in range(QUADRATIC):
            for k in range(count):
                terms[i, k] = 0.0
        for i in range(ERROR):
            for n in range(number):
                for k in range(count if inverse[i, n] else 0):
                    terms[i, k] += inverse[i, n] * rises[row, n, k]
        for n in range(number):
            for k in range(count):
                left[k] = rises[row, n, k]
            for i in range(ERROR):
                for k in range(count if design[n, i] else 0):
                    left[k] -= design[n, i] * terms[i, k]
            for k in range(count):
                terms[ERROR, k] += CAUTION * left[k]**2 / (number - ERROR)
        for k in range(count):
            for i in range(QUADRATIC):
                result[row, k, i] = terms[i, k]
            result[row, k, 0] += first[row, 0, k]
    return result


@scalar
def linearise(quadratics: Array, row: int, cell: int, near: Gaussian) -> Line:
    """The line that fits best `near`."""
    own, (mean, covar) = quadratics[np.uintp(row), np.uintp(cell)], near
    bends = ((own[BENDS], own[BENDS + 1], own[BENDS + 3]),
             (own[BENDS + 1], own[BENDS + 2], own[BENDS + 4]),
             (own[BENDS + 3], own[BENDS + 4], own[BENDS + 5]))
    turn = affine(ZERO, bends, mean)
    x, y, z = row_times(bends[0], covar), row_times(bends[1], covar), row_times(bends[2], covar)
    blur = (x[0]**2 + y[1]**2 + z[2]**2) / 2 + x[1] * y[0] + x[2] * z[0] + y[2] * z[1]
    return Line(own[0] + (x[0] + y[1] + z[2] - dot(turn, mean)) / 2,
                plus((own[SLOPES], own[SLOPES + 1], own[SLOPES + 2]), 1.0, turn), blur,
                1 + own[ERROR])


@scalar
def condition(line: Line, value: float, period: float, prior: Fitting) -> Fitting:
    """On one whitened value. `period` is that of an angle, or 0."""
    mean, covar = prior.fit
    gain = affine(ZERO, covar, line.slope)
    variance = line.noise + line.blur + dot(line.slope, gain)
    gap, precision = value - line.origin - dot(line.slope, mean), 1 / variance
    gap -= period * np.rint(gap * (1 / period if period else 0.0))
    x, y, z = plus_outer(covar, plus(ZERO, -precision, gain), gain)
    symmetric = x, (x[1], y[1], y[2]), (x[2], y[2], z[2])  # so three entries need no sums
    return Fitting((plus(mean, gap * precision, gain), symmetric),
                   prior.distance + gap * gap * precision, prior.spread * 2 * np.pi * variance,
                   prior.blur + line.blur / line.noise)
