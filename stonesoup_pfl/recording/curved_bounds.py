"""Bounds on the true height, for receivers in degrees.

The axes are flat, so the surface lies at z = 0 only at their origin, and lower everywhere else.
The *sag* at a place is by how much its true height is more than its z.
"""
from collections.abc import Callable

import numpy as np
from stonesoup.base import Property

from ..batch.beliefs import Beliefs
from ..bounds import StateBounds
from ..core.jit import Array
from ..tables.degrees import Origin, heights_of

Z_INDEX = 4  # in the state (x, vx, y, vy, z, vz)


def _sags(places: Array, origin: Origin) -> Array:
    return heights_of(places, origin) - places[:, 2]


class CurvedBounds(StateBounds):
    """Bounds on the whole state, in which the limits of z are heights over the surface."""

    origin: tuple[float, float] = Property(doc='Latitude and longitude of the axes.')

    def _limits_at(self, means: Array) -> tuple[Array, Array]:
        lows, highs = super()._limits_at(means)
        sags = _sags(means[:, ::2], self.origin)
        lows[:, Z_INDEX] -= sags
        highs[:, Z_INDEX] -= sags
        return lows, highs

    def _apply(self, beliefs: Beliefs,
               change: Callable[[Array, Array, Array, Array, Array], None]) -> Beliefs:
        """Lift each kernel to its true height, bound it there, and lower it again."""
        shifts = np.zeros(beliefs.means.shape)
        shifts[:, Z_INDEX] = _sags(beliefs.means[:, ::2], self.origin)
        changed = super()._apply(beliefs._replace(means=beliefs.means + shifts), change)
        return changed._replace(means=changed.means - shifts)


def bounds_on_flat_axes(bounds: Array, region: Array, origin: Origin | None) -> Array:
    """The smallest box that holds all that the `bounds` allow, above and below a `region`."""
    if origin is None or len(bounds) < 3:
        return bounds
    nearest = np.clip(0, region[:2, 0], region[:2, 1])
    farthest = np.abs(region[:2]).max(axis=1)
    box = bounds.copy()
    # The floor is lowest far from the origin, and the ceiling is highest near it.
    box[2] -= _sags(np.array([[*farthest, 0], [*nearest, 0]]), origin)
    return box
