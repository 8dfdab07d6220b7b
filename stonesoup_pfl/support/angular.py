"""Stone Soup marks an angle by the type of its value. Here values are floats, and types apart."""
import math

import numpy as np
from stonesoup.types.angle import Angle

from ..core.jit import Array

#: The rows of a vector that are angles, each with its type, in order of row.
Angles = tuple[tuple[int, type[Angle]], ...]


def angles_of(columns: Array) -> Angles:
    """From the first column of a vector, or of several."""
    if columns.dtype.kind != 'O':
        return ()
    first = np.asarray(columns).reshape(len(columns), -1)[:, 0]
    return tuple((row, type(value)) for row, value in enumerate(first) if isinstance(value, Angle))


def wraps(kind: type[Angle]) -> bool:
    """Whether it goes round a circle, as a Bearing does. An Elevation folds back instead."""
    return all(math.isclose(kind.mod_angle(2.0 + turns * math.tau), 2.0) for turns in (0, 1))


def wrapping(angles: Angles) -> list[int]:
    return [row for row, kind in angles if wraps(kind)]


def union(first: Angles, second: Angles) -> Angles:
    """Where the two differ on a row, a type that wraps comes before one that does not."""
    if not second or first == second:
        return first
    return tuple(sorted(dict(sorted(second + first, key=lambda angle: wraps(angle[1]))).items()))


def typed(columns: Array, angles: Angles) -> Array:
    """The columns (n, K), with a value of its type in each place that is an angle."""
    if not angles:
        return columns
    result = columns.astype(object)
    for row, kind in angles:
        result[row] = [kind(value) for value in columns[row].tolist()]
    return result


def wrap(differences: Array) -> Array:
    return differences - math.tau * np.rint(differences / math.tau)


def gathered(offsets: Array, weights: Array, means: Array, axes: list[int]) -> Array:
    """Means (K, n), moved by whole turns to lie about their own object's circular mean.

    Plain averages and differences of one object's kernels are then right.
    """
    if not axes or not len(means):
        return means
    turns = np.add.reduceat(weights[:, None] * np.exp(1j * means[:, axes]), offsets[:-1])
    centres, means = np.angle(turns).repeat(np.diff(offsets), axis=0), means.copy()
    means[:, axes] -= math.tau * np.rint((means[:, axes] - centres) / math.tau)
    return means
