"""One Gaussian at a time, as a walk along a trajectory needs.

What is known of a state from the past is a weighted Gaussian, with a mean m and covariance P. What
the future says of it need not be a density at all, so it is held as a *likelihood*:

    exp(c + i'x - x'Ax / 2),    with a precision A, an information vector i, and a constant c

Covariances and precisions may both be singular, so neither is ever inverted.

Making an array costs more than the arithmetic on it. So all is done in place, in a `workspace`.
"""
import numpy as np

from .jit import Array, Index, in_place, inner
from .linalg import PIVOT_FLOOR

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@in_place
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@in_place
def copy_vector(target: Array, source: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@in_place
def copy_matrix(target: Array, source: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def workspace(size: Index) -> Array:
    """Room for states of this size. Nothing in it lasts from one call to the next."""
    return np.empty((4, max(size, 2), size))


@in_place
def times(matrix: Array, vector: Array, result: Array) -> None:
    for i in range(len(matrix)):
        result[i] = dot(matrix[i], vector)


@in_place
def row_products(left: Array, right: Array, result: Array) -> None:
    """L R'."""
    for i in range(len(left)):
        for j in range(len(right)):
            result[i, j] = dot(left[i], right[j])


@in_place
def _symmetric_products(left: Array, right: Array, result: Array) -> None:
    """The same, if that is known to be symmetric."""
    for i in range(len(left)):
        for j in range(i + 1):
            result[i, j] = result[j, i] = dot(left[i], right[j])


@in_place
def factorise(matrix: Array) -> None:
    """Turn a covariance into U, with U'U equal to it. A direction without variance gets zeros."""
    for i in range(len(matrix)):
        variance = matrix[i, i]
        for j in range(len(matrix)):
            rest = matrix[i, j]
            for k in range(i):
                rest -= matrix[k, i] * matrix[k, j]
            matrix[i, j] = 0.0
            if j == i and rest > PIVOT_FLOOR * abs(variance):
                matrix[i, i] = np.sqrt(rest)
            elif j > i and matrix[i, i] > 0:
                matrix[i, j] = rest / matrix[i, i]


@in_place
def whiten_rows(upper: Array, rows: Array) -> None:
    """Solve U'X = rows, in place."""
    for i in range(len(upper)):
        for j in range(rows.shape[1]):
            rest = rows[i, j]
            for k in range(i):
                rest -= upper[k, i] * rows[k, j]
            rows[i, j] = rest / upper[i, i] if upper[i, i] > 0 else 0.0


@in_place
def log_determinant(upper: Array) -> float:
    """Of the factor, which is half that of its matrix."""
    product = 1.0
    for i in range(len(upper)):
        product *= upper[i, i]
    return np.log(product)


@in_place
def squared_distance(upper: Array, gap: Array) -> float:
    """Under the covariance U'U. It leaves the gap whitened."""
    total = 0.0
    for i in range(len(gap)):
        for k in range(i):
            gap[i] -= upper[k, i] * gap[k]
        gap[i] = gap[i] / upper[i, i] if upper[i, i] > 0 else 0.0
        total += gap[i] * gap[i]
    return total


@in_place
def _narrow(covar: Array, precision: Array, root: Array, work: Array) -> float:
    """Write G, with G'G = (P^-1 + A)^-1. Returns the log of det(I + P A) to the power -1/2."""
    half, upper = work[1, :len(covar)], work[2, :len(covar)]
    copy_matrix(root, covar)
    factorise(root)
    row_products(root, precision, half)
    _symmetric_products(half, root, upper)
    for i in range(len(upper)):
        upper[i, i] += 1.0
    factorise(upper)
    for i in range(len(upper)):
        upper[i, i] = max(upper[i, i], 1.0)  # which only rounding can have undone
    whiten_rows(upper, root)
    return -log_determinant(upper)


@in_place
def log_integral(mean: Array, covar: Array, precision: Array, information: Array,
                 work: Array) -> float:
    """Of a Gaussian times a likelihood with no constant. `condition` reads on from its work."""
    root, step, slope = work[0, :len(mean)], work[3, 0], work[3, 1]
    result = _narrow(covar, precision, root, work)
    times(precision, mean, slope)
    result += dot(information, mean) - dot(slope, mean) / 2
    for i in range(len(mean)):
        slope[i] = information[i] - slope[i]
    times(root, slope, step)
    return result + dot(step, step) / 2


@in_place
def condition(mean: Array, covar: Array, precision: Array, information: Array,
              work: Array) -> float:
    """Multiply a Gaussian by a likelihood with no constant. Returns the log integral."""
    result = log_integral(mean, covar, precision, information, work)
    root, step = work[0], work[3, 0]
    for i in range(len(mean)):
        for k in range(len(mean)):
            mean[i] += root[k, i] * step[k]
        for j in range(i + 1):
            total = 0.0
            for k in range(len(mean)):
                total += root[k, i] * root[k, j]
            covar[i, j] = covar[j, i] = total
    return result


@in_place
def predict(mean: Array, covar: Array, matrix: Array, drift: Array, noise: Array,
            work: Array) -> None:
    """Through x' = F x + b + w."""
    half, moved = work[0, :len(mean)], work[3, 0]
    times(matrix, mean, moved)
    row_products(matrix, covar, half)
    for i in range(len(mean)):
        mean[i] = moved[i] + drift[i]
        for j in range(i + 1):
            covar[i, j] = covar[j, i] = dot(half[i], matrix[j]) + noise[i, j]


@in_place
def retrodict(precision: Array, information: Array, matrix: Array, drift: Array, noise: Array,
              work: Array) -> float:
    """Turn the likelihood of x' = F x + b + w into that of x. Returns what its constant gains."""
    size = len(drift)
    root, half, transposed = work[0, :size], work[1, :size], work[2, :size]
    step, slope = work[3, 0], work[3, 1]
    constant = _narrow(noise, precision, root, work)
    row_products(precision, root, half)
    times(root, information, step)
    constant += dot(step, step) / 2
    for i in range(size):  # the noise blurs it
        slope[i] = information[i] - dot(half[i], step)
        for j in range(i + 1):
            precision[i, j] = precision[j, i] = precision[i, j] - dot(half[i], half[j])
    for i in range(size):  # the drift shifts it
        pushed = dot(precision[i], drift)
        constant += (slope[i] - pushed / 2) * drift[i]
        slope[i] -= pushed
        for j in range(size):
            transposed[i, j] = matrix[j, i]
    times(transposed, slope, information)
    row_products(transposed, precision, half)
    _symmetric_products(half, transposed, precision)
    return constant


@in_place
def add_detection(precision: Array, information: Array, slopes: Array, residual: Array,
                  weight: float, pull: Array) -> float:
    """Multiply a likelihood by exp(pull'x - weight |residual - slopes x|^2 / 2), in place.

    Returns what its constant gains.
    """
    for i in range(len(information)):
        information[i] += pull[i]
        for row in range(len(residual)):
            information[i] += weight * slopes[row, i] * residual[row]
            for j in range(len(information)):
                precision[i, j] += weight * slopes[row, i] * slopes[row, j]
    return -weight * dot(residual, residual) / 2


@in_place
def update(mean: Array, covar: Array, slopes: Array, residual: Array, weight: float, pull: Array,
           work: Array) -> float:
    """Multiply a Gaussian by the same, one row at a time. Returns the log integral."""
    size, shift, cross = len(mean), work[3, 0], work[3, 1]
    times(covar, pull, shift)
    result = dot(pull, mean) + dot(pull, shift) / 2
    for i in range(size):
        mean[i] += shift[i]
    for row in range(len(residual)):
        times(covar, slopes[row], cross)
        variance = max(dot(slopes[row], cross), 0.0) + 1 / weight
        surprise, precision = residual[row] - dot(slopes[row], mean), 1 / variance
        result -= (np.log(weight * variance) + surprise * surprise * precision) / 2
        for i in range(size):
            mean[i] += cross[i] * surprise * precision
            for j in range(size):
                covar[i, j] -= cross[i] * cross[j] * precision
    return result
