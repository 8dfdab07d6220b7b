"""Equal cells that cover a birth density, on the two or three axes that the screen searches."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.cells import STD_PER_SIDE, cells
from ..birth import UniformBirthDensity
from ..core.jit import Array
from ..support.covariances import log_densities, stds_of
from ..types import MixtureState
from .tiles import Density

MAX_AXES = 3
MARGIN = 0.04  # of each side, by which the cells pass a box, as the tails of tiles do
REACH = 5.5  # standard deviations. In 3-D, a Gaussian has one birth in a million beyond that.
MAX_REFINEMENTS = 5  # doublings of a lattice, of which scattered kernels fill only a part
#: A cell's own width may raise the determinant of a kernel's covariance by this factor. With
#: coarser cells, a birth's odds would come out much too low.
MAX_BLUR = 3.0


class Cover(NamedTuple):
    """K Gaussians that add up to the density. They differ only in their means on the `axes`."""

    axes: list[int]
    means: Array  # (K, n)
    stds: Array  # (n)
    shares: Array  # (K): of all births


def cover(density: Density, measured_axes: Sequence[int], count: int) -> Cover | None:
    """With at least `count` cells. None if they cannot follow the density."""
    if isinstance(density, UniformBirthDensity):
        return _of_box(density, count)
    return _of_mixture(density, list(measured_axes), 2 * count)  # half of them go to its tails


def _of_box(density: UniformBirthDensity, count: int) -> Cover | None:
    region = density.region
    if len(region) > MAX_AXES:
        return None
    centres, sizes = cells(region + MARGIN * np.ptp(region, axis=1)[:, None] * [-1, 1], count)
    means, covars = density._kernels(centres, STD_PER_SIDE * sizes)
    return Cover(list(density.mapping), means, stds_of(covars[0]),
                 np.full(len(means), 1 / len(means)))


def _of_mixture(density: MixtureState, axes: list[int], count: int) -> Cover | None:
    kernels = Beliefs.from_state(density)
    if len(axes) > MAX_AXES or kernels.angles or kernels.are_particles:
        return None
    places, covars = kernels.means[:, axes], kernels.covars[:, axes][:, :, axes]
    if not (np.linalg.det(covars) > 0).all():
        return None
    widths = stds_of(covars)
    box = np.column_stack(((places - REACH * widths).min(axis=0),
                           (places + REACH * widths).max(axis=0)))
    units = widths.min(axis=0)  # cells take the shape of the narrowest kernels
    for refinement in range(MAX_REFINEMENTS + 1):
        centres, sizes = cells(box / units[:, None], count * 2**refinement)
        centres, sides = centres * units, sizes[0] * units
        heights = _heights(kernels.weights, places, covars, centres)
        if np.count_nonzero(heights) >= count:
            break

    (mean,), (covar,) = kernels.moments()
    stds = stds_of(covar)
    stds[axes] = STD_PER_SIDE * sides
    blurs = np.linalg.det(covars + np.diag(stds[axes]**2)) / np.linalg.det(covars)
    if blurs.max() > MAX_BLUR:
        return None
    filled = np.flatnonzero(heights)
    means = np.tile(mean, (len(filled), 1))
    means[:, axes] = centres[filled]
    return Cover(axes, means, stds, heights[filled] / heights.sum())


def _heights(weights: Array, places: Array, covars: Array, points: Array) -> Array:
    """The mixture's density at the points, with each kernel cut off at `REACH`."""
    heights = np.zeros(len(points))
    for weight, place, covar in zip(weights, places, covars):
        gaps = np.vstack((place, points)) - place
        logs = log_densities(gaps[None], covar[None])[0]
        log_peak, logs = logs[0], logs[1:]
        heights += np.where(logs > log_peak - REACH**2 / 2, weight * np.exp(logs), 0.0)
    return heights
