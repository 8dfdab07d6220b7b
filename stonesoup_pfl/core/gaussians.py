"""The steps of a Kalman filter and of a backward information filter, for one state at a time.

What is known of a state from the past is a weighted Gaussian, with a mean m and covariance P. What
the future says of it need not be a density at all, so it is held as a *likelihood*:

    exp(c + i'x - x'Ax / 2),    with a precision A, an information vector i, and a constant c

Covariances and precisions may both be singular, so neither is ever inverted. The caller keeps the
log of the weight, and the constant, so each step returns what to add to them.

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
    """Room for three matrices, `work[:3]`, and for two vectors, `work[3, :2]`.

    Nothing in it has to last from one step to the next.
    """
    return np.empty((4, max(size, 2), size))


@in_place
def apply_matrix(matrix: Array, vector: Array, result: Array) -> None:
    for i in range(len(matrix)):
        result[i] = dot(matrix[i], vector)


@in_place
def row_products(left: Array, right: Array, result: Array) -> None:
    """Write `left` times the transpose of `right`."""
    for i in range(len(left)):
        for j in range(len(right)):
            result[i, j] = dot(left[i], right[j])


@in_place
def _symmetric_products(left: Array, right: Array, result: Array) -> None:
    """Like `row_products`, for a result that is known to be symmetric."""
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
    """The log determinant of a triangular factor U, which is half that of U'U."""
    product = 1.0
    for i in range(len(upper)):
        product *= upper[i, i]
    return np.log(product)


@in_place
def squared_distance(upper: Array, gap: Array) -> float:
    """The squared Mahalanobis distance under the covariance U'U. It whitens `gap` in place."""
    total = 0.0
    for i in range(len(gap)):
        for k in range(i):
            gap[i] -= upper[k, i] * gap[k]
        gap[i] = gap[i] / upper[i, i] if upper[i, i] > 0 else 0.0
        total += gap[i] * gap[i]
    return total


@in_place
def _posterior_root(covar: Array, precision: Array, root: Array, work: Array) -> float:
    """Write the `root` G, with G'G = (P^-1 + A)^-1. Returns -log det(I + P A) / 2."""
    partial, upper = work[1, :len(covar)], work[2, :len(covar)]
    copy_matrix(root, covar)
    factorise(root)
    row_products(root, precision, partial)
    _symmetric_products(partial, root, upper)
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
    """The log integral of a Gaussian times a likelihood with no constant.

    It leaves the product's root and whitened step in `work`, where `condition` reads them.
    """
    root, step, gradient = work[0, :len(mean)], work[3, 0], work[3, 1]
    result = _posterior_root(covar, precision, root, work)
    apply_matrix(precision, mean, gradient)
    result += dot(information, mean) - dot(gradient, mean) / 2
    for i in range(len(mean)):
        gradient[i] = information[i] - gradient[i]
    apply_matrix(root, gradient, step)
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
    """Move a Gaussian through x' = F x + b + w, where b is the `drift`."""
    partial, moved = work[0, :len(mean)], work[3, 0]
    apply_matrix(matrix, mean, moved)
    row_products(matrix, covar, partial)
    for i in range(len(mean)):
        mean[i] = moved[i] + drift[i]
        for j in range(i + 1):
            covar[i, j] = covar[j, i] = dot(partial[i], matrix[j]) + noise[i, j]


@in_place
def retrodict(precision: Array, information: Array, matrix: Array, drift: Array, noise: Array,
              work: Array) -> float:
    """Turn the likelihood of x' = F x + b + w into that of x. Returns the constant's change."""
    size = len(drift)
    root, partial, transposed = work[0, :size], work[1, :size], work[2, :size]
    step, gradient = work[3, 0], work[3, 1]
    constant = _posterior_root(noise, precision, root, work)
    row_products(precision, root, partial)
    apply_matrix(root, information, step)
    constant += dot(step, step) / 2
    for i in range(size):  # integrate the noise out
        gradient[i] = information[i] - dot(partial[i], step)
        for j in range(i + 1):
            precision[i, j] = precision[j, i] = precision[i, j] - dot(partial[i], partial[j])
    for i in range(size):  # shift by the drift
        pushed = dot(precision[i], drift)
        constant += (gradient[i] - pushed / 2) * drift[i]
        gradient[i] -= pushed
        for j in range(size):
            transposed[i, j] = matrix[j, i]
    apply_matrix(transposed, gradient, information)
    row_products(transposed, precision, partial)
    _symmetric_products(partial, transposed, precision)
    return constant


@in_place
def add_detection(precision: Array, information: Array, slopes: Array, residual: Array,
                  weight: float, pull: Array) -> float:
    """Multiply a likelihood by exp(pull'x - weight |residual - slopes x|^2 / 2), in place.

    Returns the change of its constant. The `pull` is explained in `trajectory.iterated_smoother`.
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
    """Multiply a Gaussian by the factor of `add_detection`. Returns the log integral.

    This is a Kalman update by one row of the measurement at a time, so it inverts no matrix.
    """
    size = len(mean)
    shift, cross = work[3, 0], work[3, 1]
    apply_matrix(covar, pull, shift)
    result = dot(pull, mean) + dot(pull, shift) / 2
    for i in range(size):
        mean[i] += shift[i]
    for row in range(len(residual)):
        apply_matrix(covar, slopes[row], cross)
        variance = max(dot(slopes[row], cross), 0.0) + 1 / weight
        precision = 1 / variance
        innovation = residual[row] - dot(slopes[row], mean)
        result -= (np.log(weight * variance) + innovation * innovation * precision) / 2
        for i in range(size):
            mean[i] += cross[i] * innovation * precision
            for j in range(size):
                covar[i, j] -= cross[i] * cross[j] * precision
    return result
