"""Plain particles, which come in millions: each function here goes through them once."""
import numpy as np

from .jit import Array, compiled, inner

BLOCK = 256  # particles at a time, which stay in the processor's nearest cache


@compiled
def near(predicted: Array, values: Array, width: float) -> Array:
    """Indices of the predictions (K) that are within `width` of any of the values (M)."""
    chosen = np.empty(len(predicted), np.int64)
    num_chosen = 0
    is_close = np.empty(BLOCK, np.int64)  # as wide as a float, so that the loop vectorises well
    for first in range(0, len(predicted), BLOCK):
        block = predicted[first:first + BLOCK]
        is_close[:] = 0
        for value in values:
            for k in range(len(block)):
                is_close[k] |= abs(block[k] - value) <= width
        for k in range(len(block)):
            chosen[num_chosen] = first + k  # always, so that the loop needs no branch
            if is_close[k]:
                num_chosen += 1
    return chosen[:num_chosen]


@inner
def _add_products(matrix: Array, rows: Array, result: Array) -> None:
    """result += rows matrix'."""
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            entry = matrix[a, b]
            if entry != 0:
                for k in range(len(rows)):
                    result[k, a] += entry * rows[k, b]


@compiled
def _add_moved(matrix: Array, root: Array, points: Array, draws: Array, result: Array) -> None:
    for first in range(0, len(points), BLOCK):
        block = slice(first, first + BLOCK)
        _add_products(matrix, points[block], result[block])
        _add_products(root, draws[block], result[block])


def move(matrix: Array, root: Array, points: Array, draws: Array) -> Array:
    """Return matrix x + root e, for each of the points x (K, n) and its draw e (K, .)."""
    result = np.zeros(points.shape)  # NumPy asks for large pages, which numba does not
    _add_moved(matrix, root, points, draws, result)
    return result
