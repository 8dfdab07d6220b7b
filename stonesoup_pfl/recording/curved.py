"""Bounds on the true height, for receivers in degrees.

The axes are flat, so the surface lies at z = 0 only at their origin, and lower everywhere else.
"""
from collections.abc import Callable

import numpy as np
from stonesoup.base import Property

from ..batch.beliefs import Beliefs
from ..bounds import StateBounds
from ..core.jit import Array
from ..tables.degrees import Origin, heights_of

UP = 4  # in the state (x, vx, y, vy, z, vz)


def _drops(places: Array, origin: Origin) -> Array:
    """By how much each true height is more than its z."""
    return heights_of(places, origin) - places[:, 2]


class CurvedBounds(StateBounds):
    """They map the whole state, and the limits of z are heights over the surface."""

    origin: tuple[float, float] = Property(doc='Latitude and longitude of the axes.')

    def _limits_at(self, means: Array) -> tuple[Array, Array]:
        lows, highs = super()._limits_at(means)
        drops = _drops(means[:, ::2], self.origin)
        lows[:, UP] -= drops
        highs[:, UP] -= drops
        return lows, highs

    def _apply(self, beliefs: Beliefs,
               change: Callable[[Array, Array, Array, Array, Array], None]) -> Beliefs:
        shifts = np.zeros(beliefs.means.shape)
        shifts[:, UP] = _drops(beliefs.means[:, ::2], self.origin)
        changed = super()._apply(beliefs._replace(means=beliefs.means + shifts), change)
        return changed._replace(means=changed.means - shifts)


def on_the_axes(bounds: Array, region: Array, origin: Origin | None) -> Array:
    """The least box that holds all that the `bounds` allow, above and below a `region`."""
    if origin is None or len(bounds) < 3:
        return bounds
    nearest = np.clip(0, *region[:2].T)
    farthest = np.abs(region[:2]).max(axis=1)
    box = bounds.copy()
    box[2] -= _drops(np.array([[*farthest, 0], [*nearest, 0]]), origin)
    return box
