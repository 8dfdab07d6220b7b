"""A sensor's function as a quadratic across a cell, and Kalman updates under that quadratic.

Let u be the position in a cell, whitened, and take one row of the function, whitened by its noise:

    h(u) = c + g'u + u'B u / 2 + an error of variance e

A *table of quadratics* holds c, g, B and e, and is shaped (rows of the function, cells, 11). Over
a Gaussian N(m, P), the line that fits h best has the slope g + B m, and the value
c + (tr(B P) - m'B m) / 2 at u = 0. Its linearisation error has the variance tr(B P B P) / 2.
"""
from typing import NamedTuple

import numpy as np

from .jit import Array, compiled_sums, scalar
from .vectors import ZERO, Matrix, Vector, affine, dot, plus, plus_outer, row_times

# Where each part of a quadratic starts, on the table's last axis.
VALUE = 0
SLOPES = 1  # three of them
HESSIAN = 4  # the six entries of its lower triangle, row by row
ERROR = 10
NUM_TERMS = 10  # all but the error
#: A factor on the variance of a fit's residuals, which show the error at only a few points.
ERROR_INFLATION = 2.0

Gaussian = tuple[Vector, Matrix]  # the mean and covariance of u


class Line(NamedTuple):
    """One row of a function, linearised over some Gaussian."""

    intercept: float  # its value at u = 0
    slope: Vector
    error_variance: float  # of the linearisation
    noise_variance: float  # of the measurement, and of the quadratic's own error


class Conditioned(NamedTuple):
    """A Gaussian, with totals over the rows that it has been conditioned on."""

    gaussian: Gaussian
    squared_distance: float  # the sum of the squared innovations, each over its variance
    determinant: float  # the product of those variances, each times 2 pi
    linearisation_error: float  # the sum of each line's error variance over its noise variance


@compiled_sums
def fit_quadratics(rises: Array, first: Array, design: Array, inverse: Array) -> Array:
    """Fit a table of quadratics by least squares, to whitened values at N points of each cell.

    The values are given as those at the `first` point (z, 1, K), and the `rises` (z, N, K) from
    there. `design` (N, 10) has a quadratic's terms at the points, and `inverse` is its
    pseudo-inverse.
    """
    num_rows, num_points, num_cells = rises.shape
    table = np.empty((num_rows, num_cells, NUM_TERMS + 1))
    coefficients = np.empty((NUM_TERMS + 1, num_cells))
    residuals = np.empty(num_cells)
    for row in range(num_rows):
        for i in range(NUM_TERMS + 1):
            for k in range(num_cells):
                coefficients[i, k] = 0.0
        for i in range(NUM_TERMS):
            for n in range(num_points):
                if inverse[i, n]:  # in a plane, the terms of the third axis are all zero
                    for k in range(num_cells):
                        coefficients[i, k] += inverse[i, n] * rises[row, n, k]
        for n in range(num_points):
            for k in range(num_cells):
                residuals[k] = rises[row, n, k]
            for i in range(NUM_TERMS):
                if design[n, i]:
                    for k in range(num_cells):
                        residuals[k] -= design[n, i] * coefficients[i, k]
            for k in range(num_cells):
                coefficients[ERROR, k] += (
                    ERROR_INFLATION * residuals[k]**2 / (num_points - NUM_TERMS))
        for k in range(num_cells):
            for i in range(NUM_TERMS + 1):
                table[row, k, i] = coefficients[i, k]
            table[row, k, VALUE] += first[row, 0, k]
    return table


@scalar
def linearise(quadratics: Array, row: int, cell: int, over: Gaussian) -> Line:
    """The line that fits one quadratic of a table best, `over` a Gaussian."""
    terms = quadratics[np.uintp(row), np.uintp(cell)]
    mean, covar = over
    hessian = ((terms[HESSIAN], terms[HESSIAN + 1], terms[HESSIAN + 3]),
               (terms[HESSIAN + 1], terms[HESSIAN + 2], terms[HESSIAN + 4]),
               (terms[HESSIAN + 3], terms[HESSIAN + 4], terms[HESSIAN + 5]))
    slope_change = affine(ZERO, hessian, mean)
    # These are the rows of B P.
    x = row_times(hessian[0], covar)
    y = row_times(hessian[1], covar)
    z = row_times(hessian[2], covar)
    error_variance = (x[0]**2 + y[1]**2 + z[2]**2) / 2 + x[1] * y[0] + x[2] * z[0] + y[2] * z[1]
    intercept = terms[VALUE] + (x[0] + y[1] + z[2] - dot(slope_change, mean)) / 2
    slope = plus((terms[SLOPES], terms[SLOPES + 1], terms[SLOPES + 2]), 1.0, slope_change)
    return Line(intercept, slope, error_variance, 1 + terms[ERROR])


@scalar
def condition(line: Line, value: float, period: float, prior: Conditioned) -> Conditioned:
    """The Kalman update with one whitened value. `period` is that of an angle, or else 0."""
    mean, covar = prior.gaussian
    cross_covar = affine(ZERO, covar, line.slope)
    variance = line.noise_variance + line.error_variance + dot(line.slope, cross_covar)
    innovation = value - line.intercept - dot(line.slope, mean)
    precision = 1 / variance
    frequency = 1 / period if period else 0.0
    innovation -= period * np.rint(innovation * frequency)
    x, y, z = plus_outer(covar, plus(ZERO, -precision, cross_covar), cross_covar)
    new_covar = x, (x[1], y[1], y[2]), (x[2], y[2], z[2])  # mirrored, which saves three sums
    new_mean = plus(mean, innovation * precision, cross_covar)
    return Conditioned((new_mean, new_covar),
                       prior.squared_distance + innovation * innovation * precision,
                       prior.determinant * 2 * np.pi * variance,
                       prior.linearisation_error + line.error_variance / line.noise_variance)
