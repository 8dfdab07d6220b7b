"""Plain particles, which come in millions: each function here goes through them once."""
import numpy as np

from .jit import Array, compiled, inner

BLOCK = 256  # particles at a time, which stay in the processor's nearest cache


@compiled
def near(predicted: Array, values: Array, width: float) -> Array:
    """Indices of the predictions (K) that are within `width` of any of the values (M)."""
    chosen, found, close = np.empty(len(predicted), np.int64), 0, np.empty(BLOCK, np.int64)
    for first in range(0, len(predicted), BLOCK):
        block = predicted[first:first + BLOCK]
        close[:] = 0
        for value in values:
            for k in range(len(block)):
                close[k] |= abs(block[k] - value) <= width
        for k in range(len(block)):
            chosen[found] = first + k
            found += close[k]
    return chosen[:found]


@inner
def _add_products(matrix: Array, rows: Array, result: Array) -> None:
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            entry = matrix[a, b]
            for k in range(len(rows) if entry else 0):
                result[k, a] += entry * rows[k, b]


@compiled
def _add_moved(matrix: Array, root: Array, points: Array, draws: Array, result: Array) -> None:
    for first in range(0, len(points), BLOCK):
        part = slice(first, first + BLOCK)
        _add_products(matrix, points[part], result[part])
        _add_products(root, draws[part], result[part])


def move(matrix: Array, root: Array, points: Array, draws: Array) -> Array:
    """F x + B e, for points x (K, n) and draws e (K, r)."""
    result = np.zeros(points.shape)  # NumPy asks for large pages, which numba does not
    _add_moved(matrix, root, points, draws, result)
    return result
