"""Angles in vectors of plain floats.

Stone Soup marks an angle by the type of its value, such as `Bearing`, which makes an array one of
slow Python objects. Here the values are floats, and the types are kept beside them as `Angles`.
"""
import math

import numpy as np
from stonesoup.types.angle import Angle

from ..core.jit import Array

#: The rows of a vector that are angles, each with its type, in order of row.
Angles = tuple[tuple[int, type[Angle]], ...]


def angles_of(columns: Array) -> Angles:
    """Find the angles of a vector, or of the first column of several."""
    if columns.dtype.kind != 'O':
        return ()
    first = np.asarray(columns).reshape(len(columns), -1)[:, 0]
    return tuple((row, type(value)) for row, value in enumerate(first) if isinstance(value, Angle))


def wraps(kind: type[Angle]) -> bool:
    """Whether the type goes round a circle, as a Bearing does. An Elevation folds back."""
    return all(math.isclose(kind.mod_angle(2.0 + turns * math.tau), 2.0) for turns in (0, 1))


def wrapping(angles: Angles) -> list[int]:
    """The rows whose angles go round a circle."""
    return [row for row, kind in angles if wraps(kind)]


def union(first: Angles, second: Angles) -> Angles:
    """The angles of both. Where they differ, a type that wraps wins, and then the first."""
    if not second or first == second:
        return first
    winners_last = sorted(second + first, key=lambda angle: wraps(angle[1]))
    return tuple(sorted(dict(winners_last).items()))


def with_angle_types(columns: Array, angles: Angles) -> Array:
    """Return the columns (n, K) as Stone Soup holds them, with each angle of its type."""
    if not angles:
        return columns
    result = columns.astype(object)
    for row, kind in angles:
        result[row] = [kind(value) for value in columns[row].tolist()]
    return result


def wrap(differences: Array) -> Array:
    """The same angles, between -pi and pi."""
    return differences - math.tau * np.rint(differences / math.tau)


def wrap_axes(differences: Array, axes: list[int]) -> Array:
    """Wrap some axes of differences (..., n) in place, and return the differences."""
    if axes:
        differences[..., axes] = wrap(differences[..., axes])
    return differences


def gathered(offsets: Array, weights: Array, means: Array, axes: list[int]) -> Array:
    """Means (K, n), moved by whole turns on the `axes` to lie about their object's circular mean.

    Plain averages and differences of one object's kernels are then right.
    """
    if not axes or not len(means):
        return means
    resultants = np.add.reduceat(weights[:, None] * np.exp(1j * means[:, axes]), offsets[:-1])
    centres = np.angle(resultants).repeat(np.diff(offsets), axis=0)
    moved = means.copy()
    moved[:, axes] -= math.tau * np.rint((means[:, axes] - centres) / math.tau)
    return moved
