"""Convert between latitude and longitude (WGS 84), and metres east, north and up from an origin.

The origin is a point on the surface. The east and north axes are level there, so that further out
the surface curves away under them: by 125 m at 40 km.
"""
from collections.abc import Sequence

import numpy as np
import pymap3d

from ..core.jit import Array
from .headers import HEIGHT_SIGNS

Origin = tuple[float, float]  # latitude and longitude
EARTH_RADIUS = 6_371_000  # metres, on average


def centre_of(latitudes: Array, longitudes: Array) -> Origin:
    """Return the mean of these points, taken in space so that it holds across the date line."""
    centre = np.mean(pymap3d.geodetic2ecef(latitudes, longitudes, 0 * latitudes), axis=1)
    latitude, longitude, _ = pymap3d.ecef2geodetic(*centre)
    return float(latitude), float(longitude)


def to_metres(latitudes: Array, longitudes: Array, heights: Array, origin: Origin) -> Array:
    """Return a row of east, north and up for each point."""
    return np.column_stack(pymap3d.geodetic2enu(latitudes, longitudes, heights, *origin, 0))


def heights_of(positions: Array, origin: Origin) -> Array:
    """Return how far these rows of east, north and up are above the curved surface."""
    return np.asarray(pymap3d.enu2geodetic(*positions.T, *origin, 0)[2])


def position_cells(position: Sequence[float], origin: Origin) -> list[str]:
    """Format the latitude and longitude. A position of two axes is taken to be on the surface."""
    east, north = position[:2]
    up = position[2] if len(position) > 2 else -(east**2 + north**2) / (2 * EARTH_RADIUS)
    latitude, longitude, _ = pymap3d.enu2geodetic(east, north, up, *origin, 0)
    return [f'{float(latitude):.9f}', f'{float(longitude):.9f}']


def vertical_cell(position: Sequence[float], origin: Origin, vertical: str) -> str:
    """Format the true depth or altitude, whichever `vertical` names."""
    height = float(heights_of(np.array(position), origin))
    return f'{HEIGHT_SIGNS[vertical] * height:.4f}'
