"""Latitude and longitude (WGS 84), as metres east, north and up from a point at the surface."""
from collections.abc import Sequence

import numpy as np
import pymap3d

from ..core.jit import Array
from .headers import HEIGHTS

Origin = tuple[float, float]  # latitude and longitude
EARTH_RADIUS = 6_371_000  # metres, on average


def middle(latitudes: Array, longitudes: Array) -> Origin:
    """The mean is taken in space, so that it holds across the date line."""
    centre = np.mean(pymap3d.geodetic2ecef(latitudes, longitudes, 0 * latitudes), axis=1)
    latitude, longitude, _ = pymap3d.ecef2geodetic(*centre)
    return float(latitude), float(longitude)


def to_metres(latitudes: Array, longitudes: Array, heights: Array, origin: Origin) -> Array:
    """Rows of east, north and up."""
    return np.column_stack(pymap3d.geodetic2enu(latitudes, longitudes, heights, *origin, 0))


def heights_of(places: Array, origin: Origin) -> Array:
    """Over the surface, which curves away under the axes: by 125 m at 40 km from the origin."""
    return np.asarray(pymap3d.enu2geodetic(*places.T, *origin, 0)[2])


def position_cells(place: Sequence[float], origin: Origin) -> list[str]:
    """Its latitude and longitude. A place without a height is on the surface."""
    east, north = place[:2]
    up = place[2] if len(place) > 2 else -(east**2 + north**2) / (2 * EARTH_RADIUS)
    latitude, longitude, _ = pymap3d.enu2geodetic(east, north, up, *origin, 0)
    return [f'{float(latitude):.9f}', f'{float(longitude):.9f}']


def vertical_cell(place: Sequence[float], origin: Origin, vertical: str) -> str:
    """Its true `depth` or `altitude`."""
    return f'{HEIGHTS[vertical] * float(heights_of(np.array(place), origin)):.4f}'
