"""One Gaussian at a time, as a walk along a trajectory needs.

What is known of a state from the past is a weighted Gaussian, with a mean m and covariance P. What
the future says of it need not be a density at all, so it is held as a *likelihood*:

    exp(c + i'x - x'Ax / 2),    with a precision A, an information vector i, and a constant c

Covariances and precisions may both be singular, so neither is ever inverted.
"""
import numpy as np

from .jit import Array, in_place, inner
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
def times(matrix: Array, vector: Array) -> Array:
    result = np.zeros(len(matrix))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[i] += matrix[i, j] * vector[j]
    return result


@inner
def row_products(left: Array, right: Array) -> Array:
    """L R'."""
    result = np.empty((len(left), len(right)))
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            result[i, j] = total
    return result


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


@inner
def upper_factor(covar: Array) -> Array:
    upper = covar.copy()
    factorise(upper)
    return upper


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


@inner
def _narrowed(covar: Array, precision: Array) -> tuple[Array, float]:
    """G with G'G = (P^-1 + A)^-1, and the log of det(I + P A) to the power -1/2."""
    root = upper_factor(covar)
    middle = row_products(row_products(root, precision), root)
    for i in range(len(middle)):
        middle[i, i] += 1.0
    upper = upper_factor(middle)
    for i in range(len(upper)):
        upper[i, i] = max(upper[i, i], 1.0)  # which only rounding can have undone
    whiten_rows(upper, root)
    return root, -log_determinant(upper)


@inner
def condition(mean: Array, covar: Array, precision: Array,
              information: Array) -> tuple[Array, Array, float]:
    """A Gaussian times a likelihood with no constant: its mean, covariance and log integral."""
    size = len(mean)
    root, log_integral = _narrowed(covar, precision)
    slope = times(precision, mean)
    log_integral += dot(information, mean) - dot(slope, mean) / 2
    for i in range(size):
        slope[i] = information[i] - slope[i]
    step = times(root, slope)
    new_mean, new_covar = mean.copy(), np.zeros((size, size))
    for k in range(size):
        for i in range(size):
            new_mean[i] += root[k, i] * step[k]
            for j in range(size):
                new_covar[i, j] += root[k, i] * root[k, j]
    return new_mean, new_covar, log_integral + dot(step, step) / 2


@inner
def predict(mean: Array, covar: Array, matrix: Array, drift: Array,
            noise: Array) -> tuple[Array, Array]:
    """Through x' = F x + b + w."""
    new_mean, new_covar = times(matrix, mean), row_products(row_products(matrix, covar), matrix)
    for i in range(len(mean)):
        new_mean[i] += drift[i]
        for j in range(len(mean)):
            new_covar[i, j] += noise[i, j]
    return new_mean, new_covar


@inner
def retrodict(precision: Array, information: Array, matrix: Array, drift: Array,
              noise: Array) -> tuple[Array, Array, float]:
    """The likelihood of x, from that of x' = F x + b + w. The constant is what it gains."""
    size = len(drift)
    root, constant = _narrowed(noise, precision)
    absorbed, step = row_products(precision, root), times(root, information)
    blurred, slope = row_products(absorbed, absorbed), times(absorbed, step)
    transposed = np.empty((size, size))
    for i in range(size):
        slope[i] = information[i] - slope[i]
        for j in range(size):
            blurred[i, j] = precision[i, j] - blurred[i, j]
            transposed[i, j] = matrix[j, i]
    pushed = times(blurred, drift)
    constant += dot(step, step) / 2 + dot(slope, drift) - dot(pushed, drift) / 2
    for i in range(size):
        slope[i] -= pushed[i]
    return (row_products(row_products(transposed, blurred), transposed), times(transposed, slope),
            constant)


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


@inner
def update(mean: Array, covar: Array, slopes: Array, residual: Array, weight: float,
           pull: Array) -> float:
    """Multiply a Gaussian by the same, in place, one row at a time. Returns the log integral."""
    size = len(mean)
    shift = times(covar, pull)
    log_integral = dot(pull, mean) + dot(pull, shift) / 2
    for i in range(size):
        mean[i] += shift[i]
    for row in range(len(residual)):
        cross = times(covar, slopes[row])
        variance = max(dot(slopes[row], cross), 0.0) + 1 / weight
        surprise = residual[row] - dot(slopes[row], mean)
        log_integral -= (np.log(weight * variance) + surprise * surprise / variance) / 2
        for i in range(size):
            mean[i] += cross[i] * surprise / variance
            for j in range(size):
                covar[i, j] -= cross[i] * cross[j] / variance
    return log_integral
