"""Latitude and longitude (WGS 84), as metres east, north and up from a point at the surface."""
import numpy as np
import pymap3d

from ..core.jit import Array

Origin = tuple[float, float]  # latitude and longitude


def middle(latitudes: Array, longitudes: Array) -> Origin:
    """The mean is taken in space, so that it holds across the date line."""
    centre = np.mean(pymap3d.geodetic2ecef(latitudes, longitudes, 0 * latitudes), axis=1)
    latitude, longitude, _ = pymap3d.ecef2geodetic(*centre)
    return float(latitude), float(longitude)


def to_metres(latitudes: Array, longitudes: Array, depths: Array | None, origin: Origin) -> Array:
    """Rows of east and north, and of up if there are depths."""
    heights = 0 * latitudes if depths is None else -depths
    places = np.column_stack(pymap3d.geodetic2enu(latitudes, longitudes, heights, *origin, 0))
    return places[:, :2] if depths is None else places


def to_degrees(place: list[float], origin: Origin) -> tuple[float, float]:
    """A place without a height is on the surface, which curves away under the axes."""
    east, north = place[:2]
    up = place[2] if len(place) > 2 else -(east**2 + north**2) / (2 * 6_371_000)
    latitude, longitude, _ = pymap3d.enu2geodetic(east, north, up, *origin, 0)
    return float(latitude), float(longitude)
