"""How far points are from Gaussians, in their standard deviations."""
from collections.abc import Sequence

import numpy as np

from .. import _angles
from .._angles import Angles
from ..core import rivals
from ..core.jit import Array


def gaps(points: Array, means: Array, angles: Angles) -> Array:
    """(J, K, n), from each mean (J, n) to each point (K, n), or to its own points (J, K, n)."""
    result = points - means[:, None]
    if axes := _angles.wrapping(angles):
        result[..., axes] = _angles.wrap(result[..., axes])
    return result


def squared_distances(points: Array, means: Array, covars: Array, angles: Angles,
                      axes: Sequence[int] | None = None) -> Array:
    """Mahalanobis distances (J, K) of the `gaps`, on some axes or all."""
    found = gaps(points, means, angles)
    if axes is not None:
        found, covars = found[..., axes], covars[:, axes][..., axes]
    return rivals.squared_lengths(np.ascontiguousarray(found), np.ascontiguousarray(covars))
