"""Linear algebra on stacks of small matrices, shaped (rows, columns, batch).

LAPACK's overhead for one 3 x 3 matrix exceeds the arithmetic for dozens. The guards for singular
matrices are all here: a direction without variance gets a zero column, and is never divided by.
"""
import numpy as np

from .jit import Array, compiled, in_place, inner

TINY = 1e-300  # stands for zero where that would be divided by, or have its logarithm taken
PIVOT_FLOOR = 1e-15  # of the diagonal entry: less is rounding error
MAX_JACOBI_SWEEPS = 30  # a bound on the time only: small matrices need a handful
MIN_SQUARED_LENGTH_RATIO = 1e-28  # a row that is shorter, beside another, is rounding error
MAX_SQUARED_COSINE = 1e-30  # between two rows that count as orthogonal


@compiled
def identities(size: int, count: int) -> Array:
    result = np.zeros((size, size, count))
    for i in range(size):
        for k in range(count):
            result[i, i, k] = 1.0
    return result


@inner
def take(stack: Array, indices: Array) -> Array:
    """stack[..., indices]."""
    result = np.empty((stack.shape[0], stack.shape[1], len(indices)))
    for i in range(stack.shape[0]):
        for j in range(stack.shape[1]):
            for k in range(len(indices)):
                result[i, j, k] = stack[i, j, np.uintp(indices[k])]
    return result


@in_place
def put(target: Array, indices: Array, stack: Array) -> None:
    """target[..., indices] = stack."""
    for i in range(stack.shape[0]):
        for j in range(stack.shape[1]):
            for k in range(len(indices)):
                target[i, j, np.uintp(indices[k])] = stack[i, j, k]


@inner
def add_to(target: Array, stack: Array, scale: float) -> None:
    """target += scale * stack, for contiguous arrays of one shape."""
    flat_target, flat = target.ravel(), stack.ravel()
    for k in range(len(flat)):
        flat_target[k] += scale * flat[k]


@compiled
def multiply(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1], left.shape[2]))
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            for middle in range(left.shape[1]):
                for k in range(left.shape[2]):
                    result[i, j, k] += left[i, middle, k] * right[middle, j, k]
    return result


@compiled
def gram(stack: Array) -> Array:
    """A A' for each matrix A."""
    result = np.zeros((stack.shape[0], stack.shape[0], stack.shape[2]))
    for i in range(stack.shape[0]):
        for j in range(stack.shape[0]):
            for middle in range(stack.shape[1]):
                for k in range(stack.shape[2]):
                    result[i, j, k] += stack[i, middle, k] * stack[j, middle, k]
    return result


@inner
def traces(stack: Array) -> Array:
    result = np.zeros(stack.shape[2])
    for i in range(stack.shape[0]):
        for k in range(stack.shape[2]):
            result[k] += stack[i, i, k]
    return result


@compiled
def cholesky(stack: Array) -> Array:
    """Lower factors of positive semi-definite matrices."""
    size, _, count = stack.shape
    lower = np.zeros((size, size, count))
    for j in range(size):
        for i in range(j, size):
            for k in range(count):
                lower[i, j, k] = stack[i, j, k]
            for middle in range(j):
                for k in range(count):
                    lower[i, j, k] -= lower[i, middle, k] * lower[j, middle, k]
        for k in range(count):
            pivot = lower[j, j, k]
            lower[j, j, k] = np.sqrt(pivot) if pivot > PIVOT_FLOOR * abs(stack[j, j, k]) else 0.0
        for i in range(j + 1, size):
            for k in range(count):
                lower[i, j, k] = lower[i, j, k] / lower[j, j, k] if lower[j, j, k] > 0 else 0.0
    return lower


@compiled
def solve_lower(lower: Array, right: Array) -> Array:
    """X for which L X = right, for each lower-triangular L."""
    result = right.copy()
    for j in range(right.shape[1]):
        for i in range(right.shape[0]):
            for middle in range(i):
                for k in range(right.shape[2]):
                    result[i, j, k] -= lower[i, middle, k] * result[middle, j, k]
            for k in range(right.shape[2]):
                result[i, j, k] = result[i, j, k] / lower[i, i, k] if lower[i, i, k] > 0 else 0.0
    return result


@inner
def log_determinants(lower: Array) -> Array:
    """log det L for each triangular L, which is half of log det L L'."""
    result = np.zeros(lower.shape[2])
    for i in range(lower.shape[0]):
        for k in range(lower.shape[2]):
            result[k] += np.log(lower[i, i, k])
    return result


@in_place
def _rotate(stack: Array, first: int, second: int, k: int, cosine: float, sine: float) -> None:
    for j in range(stack.shape[1]):
        a, b = stack[first, j, k], stack[second, j, k]
        stack[first, j, k], stack[second, j, k] = cosine * a - sine * b, sine * a + cosine * b


@compiled
def orthogonalise_rows(stack: Array, companion: Array) -> None:
    """Rotate rows in place until they are orthogonal, and the companion's rows with them.

    This is the one-sided Jacobi method: row i ends as singular value i times right vector i.
    Rows beyond the rank end as exact zeros.
    """
    rows, columns, count = stack.shape
    if rows < 2:
        return
    for k in range(count):
        for _ in range(MAX_JACOBI_SWEEPS):
            is_orthogonal = True
            for first in range(rows):
                for second in range(first + 1, rows):
                    a = b = overlap = 0.0  # the two rows' squared lengths, and their product
                    for j in range(columns):
                        a += stack[first, j, k]**2
                        b += stack[second, j, k]**2
                        overlap += stack[first, j, k] * stack[second, j, k]
                    if min(a, b) < MIN_SQUARED_LENGTH_RATIO * max(a, b):
                        shorter = first if a < b else second
                        for j in range(columns):
                            stack[shorter, j, k] = 0.0
                    elif overlap**2 > MAX_SQUARED_COSINE * a * b:
                        is_orthogonal = False
                        ratio = (b - a) / (2 * overlap)
                        tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio**2))
                        cosine = 1 / np.sqrt(1 + tangent**2)
                        _rotate(stack, first, second, k, cosine, cosine * tangent)
                        _rotate(companion, first, second, k, cosine, cosine * tangent)
            if is_orthogonal:
                break
