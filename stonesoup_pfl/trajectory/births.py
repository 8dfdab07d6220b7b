"""Where a trajectory starts: from the birth density, or from an object that is already known.

The smoother needs a Gaussian prior, so it takes the one with the birth density's moments. The
score is then corrected by the ratio of the true density to that one, where the trajectory starts.
"""
import datetime
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from .. import _angles
from .._covariances import log_densities
from ..batch.beliefs import Beliefs
from ..batch.models import BatchModel
from ..batch.tiles import Density, Tiler, Tiling
from ..birth import UniformBirthDensity
from ..core.jit import Array
from ..types import MixtureState

#: A box's edges are blurred by this share of its sides, since the filter's tiles overlap them too.
EDGE_BLUR = 0.03
NUM_TILES = 400  # if the filter has none to share


class Origin(NamedTuple):
    """An object that is known before a window's first scan."""

    belief: Beliefs  # one Gaussian
    existence: float  # in that scan, before its reports
    audibility: Array  # (G), likewise


class BirthPrior:
    def __init__(self, tiler: Tiler) -> None:
        self.density: Density = tiler.density
        self.mean = np.array(self.density.mean, dtype=float).ravel()
        self.covar = np.array(self.density.covar, dtype=float)
        self.wrapping = _angles.wrapping(tiler.angles)
        if tiler.has_particles:
            self.density = MixtureState(self.density.mean, self.covar)
        self._tiler = tiler
        if tiler.representation != 'tiles' or tiler.has_particles:
            self._tiler = Tiler(self.density, 'tiles', NUM_TILES, tiler.seed)

    def tiling(self, model: BatchModel, time: datetime.datetime) -> Tiling:
        return self._tiler.tiling(model, model, time)

    def offsets(self, points: Array, means: Array | None = None) -> Array:
        """Of its mean, or of other `means`, from the points (..., n)."""
        gaps = (self.mean if means is None else means) - points
        if self.wrapping:
            gaps[..., self.wrapping] = _angles.wrap(gaps[..., self.wrapping])
        return gaps

    def log_ratios(self, means: Array, covars: Array) -> Array:
        """Of the density to its Gaussian, each averaged over each of K estimates."""
        if isinstance(self.density, UniformBirthDensity):
            return self._box_ratios(self.density, means, covars)
        weights, centres, spreads = self.density._kernels()
        if len(weights) == 1:
            return np.zeros(len(means))
        varying = np.flatnonzero(self.covar.diagonal() > 0)

        def log_density(centre: Array, spread: Array) -> Array:
            gaps = self.offsets(means, centre)[:, None, varying]
            return log_densities(gaps, (spread + covars)[:, varying][:, :, varying])[:, 0]

        terms = [log_density(centre, spread) for centre, spread in zip(centres, spreads)]
        return logsumexp(terms, axis=0, b=weights[:, None]) - log_density(self.mean, self.covar)

    def _box_ratios(self, box: UniformBirthDensity, means: Array, covars: Array) -> Array:
        axes, sides = list(box.mapping), box.region[:, 1] - box.region[:, 0]
        gaps, variances = np.abs(means[:, axes] - self.mean[axes]), covars[:, axes, axes]
        blurs = np.sqrt(variances + (EDGE_BLUR * sides)**2)
        inside = ndtr((sides / 2 - gaps) / blurs) - ndtr((-sides / 2 - gaps) / blurs)
        spreads = sides**2 / 12 + variances
        log_gaussian = -(gaps**2 / spreads + np.log(2 * np.pi * spreads)) / 2
        return (np.log(np.maximum(inside, 1e-300) / sides) - log_gaussian).sum(axis=1)
