"""The transition matrix of a Markov chain, over any part or multiple of its step.

That is a real power of the matrix. `power` takes any chain, and keeps what it has worked out for
the next step. `quick_powers` is for a search, which tries thousands of chains once each. SciPy's
`fractional_matrix_power` would draw from NumPy's global generator, to estimate a norm.

The cached functions take a matrix as its bytes, since an array cannot be a key.
"""
from functools import lru_cache

import numpy as np
from scipy.linalg import schur

from ..core.jit import Array

BINARY_DIGITS = 52  # of a float's fraction
MIN_EIGENVALUE = 1e-12  # a smaller one is a rounded zero, whose roots would grow toward 1
NUM_SQUARINGS = 30  # so that the long run is 2^30 steps


def power(matrix: Array, steps: float) -> Array:
    """The principal power, or the chances nearest to it where that has negative entries."""
    matrix = np.ascontiguousarray(matrix, dtype=float)
    whole_steps, fraction = divmod(steps, 1)
    result = np.linalg.matrix_power(matrix, int(whole_steps))
    # Each binary digit of the fraction stands for one of the powers 1/2, 1/4 and so on.
    for root in _repeated_roots(matrix.tobytes(), len(matrix)):
        digit, fraction = divmod(2 * fraction, 1)
        if digit == 1:
            result = result @ root
    chances = result.real.clip(0)
    return chances / chances.sum(axis=1, keepdims=True)


def quick_powers(matrix: Array, steps: Array) -> Array:
    """The matrix to each of the powers `steps`, stacked on the first axis.

    It works by eigenvectors. So it needs distinct eigenvalues, which the chains of a search have.
    """
    if (steps == 1).all():
        return np.tile(matrix, (len(steps), 1, 1))
    values, vectors = np.linalg.eig(matrix)
    scaled = vectors * values.astype(complex)**steps[:, None, None]
    return np.ascontiguousarray((scaled @ np.linalg.pinv(vectors)).real.clip(0))


def long_run(matrix: Array) -> Array:
    """The share of its time that the chain spends in each state, from an even start."""
    matrix = np.ascontiguousarray(matrix, dtype=float)
    return _long_run(matrix.tobytes(), len(matrix)).copy()


@lru_cache
def _long_run(content: bytes, size: int) -> Array:
    # A chain that stands still half the time has the same long run, and cannot cycle.
    chain = (np.frombuffer(content).reshape(size, size) + np.eye(size)) / 2
    for _ in range(NUM_SQUARINGS):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    return chain.mean(axis=0)


@lru_cache
def _repeated_roots(content: bytes, size: int) -> list[Array]:
    """The matrix to the powers 1/2, 1/4, 1/8 and so on."""
    upper, basis = schur(np.frombuffer(content).reshape(size, size), output='complex')
    for row in range(size):
        if abs(upper[row, row]) < MIN_EIGENVALUE:
            upper[row, row] = 0
        elif abs(upper[row, row].imag) < MIN_EIGENVALUE:
            # Equal negative eigenvalues must not get opposite roots.
            upper[row, row] = upper[row, row].real
    roots = []
    for _ in range(BINARY_DIGITS):
        upper = _triangular_root(upper)
        roots.append(basis @ upper @ basis.conj().T)
    return roots


def _triangular_root(upper: Array) -> Array:
    """Solve R R = U, from the diagonal outward. Unlike eigenvectors, it takes repeated values."""
    root = np.diag(np.sqrt(upper.diagonal()))
    for column in range(len(upper)):
        for row in reversed(range(column)):
            middle = slice(row + 1, column)
            divisor = root[row, row] + root[column, column]
            if divisor != 0:
                rest = upper[row, column] - root[row, middle] @ root[middle, column]
                root[row, column] = rest / divisor
    return root
