"""Cut a birth density into equal cells, on the two or three axes that the screen searches.

Each cell is held as a Gaussian, with its share of the births. Together they add up to the density.
"""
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

#: The compiled search works on vectors of three numbers.
MAX_AXES = 3
#: The cells reach past a box by this share of each side, as the tails of its tiles do.
BOX_OVERHANG = 0.04
#: A kernel is cut off at this many standard deviations. In 3-D, one birth in a million is beyond.
CUTOFF_STDS = 5.5
#: How often the number of cells may be doubled, since scattered kernels fill only some of them.
MAX_REFINEMENTS = 5
#: A cell's own width may raise the determinant of a kernel's covariance by this factor. With
#: coarser cells, a birth's odds would come out much too low.
MAX_INFLATION = 3.0


class Cells(NamedTuple):
    """K Gaussians that differ only in their means on the `axes`."""

    axes: list[int]
    means: Array  # (K, n)
    stds: Array  # (n)
    shares: Array  # (K): of all births


def cut_into_cells(density: Density, axes: Sequence[int], count: int) -> Cells | None:
    """About `count` cells, or None if they cannot follow the density. A box's axes are its own."""
    if len(axes) > MAX_AXES:
        return None
    if isinstance(density, UniformBirthDensity):
        return _cut_box(density, count)
    return _cut_mixture(density, list(axes), 2 * count)  # half of them go to its tails


def _cut_box(density: UniformBirthDensity, count: int) -> Cells:
    overhang = BOX_OVERHANG * np.ptp(density.region, axis=1)[:, None]
    centres, sides = cells(density.region + overhang * [-1, 1], count)
    means, covars = density._kernels(centres, STD_PER_SIDE * sides)
    return Cells(list(density.mapping), means, stds_of(covars[0]),
                 np.full(len(means), 1 / len(means)))


def _cut_mixture(density: MixtureState, axes: list[int], count: int) -> Cells | None:
    kernels = Beliefs.from_state(density)
    if kernels.angles or kernels.are_particles:
        return None
    kernel_means = kernels.means[:, axes]
    kernel_covars = kernels.covars[:, axes][:, :, axes]
    determinants = np.linalg.det(kernel_covars)
    if not (determinants > 0).all():
        return None
    kernel_stds = stds_of(kernel_covars)
    box = np.column_stack(((kernel_means - CUTOFF_STDS * kernel_stds).min(axis=0),
                           (kernel_means + CUTOFF_STDS * kernel_stds).max(axis=0)))
    units = kernel_stds.min(axis=0)  # cells take the shape of the narrowest kernels
    for refinement in range(MAX_REFINEMENTS + 1):
        unit_centres, unit_sides = cells(box / units[:, None], count * 2**refinement)
        centres = unit_centres * units
        densities = _truncated_density(kernels.weights, kernel_means, kernel_covars, centres)
        if np.count_nonzero(densities) >= count:
            break

    (mean,), (covar,) = kernels.moments()
    stds = stds_of(covar)
    stds[axes] = STD_PER_SIDE * (unit_sides[0] * units)
    inflations = np.linalg.det(kernel_covars + np.diag(stds[axes]**2)) / determinants
    if inflations.max() > MAX_INFLATION:
        return None
    filled = np.flatnonzero(densities)
    means = np.tile(mean, (len(filled), 1))
    means[:, axes] = centres[filled]
    return Cells(axes, means, stds, densities[filled] / densities.sum())


def _truncated_density(weights: Array, means: Array, covars: Array, points: Array) -> Array:
    """A mixture's density at the points, with each kernel cut off at `CUTOFF_STDS`."""
    densities = np.zeros(len(points))
    for weight, mean, covar in zip(weights, means, covars):
        offsets = np.vstack((mean, points)) - mean
        logs = log_densities(offsets[None], covar[None])[0]
        log_peak, log_at_points = logs[0], logs[1:]
        is_within = log_at_points > log_peak - CUTOFF_STDS**2 / 2
        densities += np.where(is_within, weight * np.exp(log_at_points), 0.0)
    return densities
