"""Where a trajectory starts: from the birth density, or from an object that is already known.

The smoother needs a Gaussian prior, so it takes the one with the birth density's moments. The
score is then corrected by the ratio of the true density to that one, where the trajectory starts.
"""
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..batch.beliefs import Beliefs
from ..batch.measurements import Measurements
from ..batch.models import BatchModel
from ..birth import UniformBirthDensity
from ..core import lives
from ..core.jit import Array
from ..filtering.tiles import Density, Tiler, Tiling, shares_inside
from ..support import angular
from ..support.covariances import log_densities
from ..types import MixtureState

NUM_TILES = 400  # if the filter has none to share


class Origin(NamedTuple):
    """An object that is known before a window's first scan."""

    belief: Beliefs  # one Gaussian
    existence: float  # in that scan, before its reports
    audibility: Array  # (G), likewise


def has_only_events(scans: lives.Scans) -> bool:
    return len(scans.exposures) > 0 and bool((scans.exposures >= 0).all())


def steady_log_births(scans: lives.Scans, chances: Array) -> Array:
    """The births in each scan that keep the mean number of undetected objects at its `log_births`.

    The filter takes that number as steady where objects report themselves, so that what it finds
    does not depend on how time is cut into scans. `chances` are the reports' `prob_detect`.
    """
    count, num_groups = len(scans.log_births), scans.groups.max() + 1
    cells = np.arange(count).repeat(np.diff(scans.report_starts)) * num_groups + scans.groups
    expected = np.minimum(chances * scans.exposures, -np.log(lives.MISS_FLOOR))
    log_misses = -np.bincount(cells, expected, count * num_groups).reshape(count, -1)
    if scans.prob_audible < 1:
        log_misses = np.log1p(scans.prob_audible * np.expm1(log_misses))
    log_misses = log_misses.sum(axis=1)
    replaced = -np.expm1(scans.log_survivals + log_misses)
    replaced[0] = 1.0
    return scans.log_births + np.log(np.maximum(replaced, 1e-300)) - log_misses


class BirthPrior:
    def __init__(self, tiler: Tiler) -> None:
        self.density: Density = tiler.density
        self.mean = np.array(self.density.mean, dtype=float).ravel()
        self.covar = np.array(self.density.covar, dtype=float)
        self.wrapping = angular.wrapping(tiler.angles)
        if tiler.has_particles:
            self.density = MixtureState(self.density.mean, self.covar)
        self._tiler = tiler
        if tiler.representation != 'tiles' or tiler.has_particles:
            self._tiler = Tiler(self.density, 'tiles', NUM_TILES, tiler.seed)

    @property
    def places(self) -> Array:
        """Draws (L, n) that stand for the whole density."""
        return self._tiler.places

    def tiling(self, part: Measurements, model: BatchModel) -> Tiling:
        return self._tiler.tiling(model, model, part.fix, part.timestamp)

    def offsets(self, points: Array, means: Array | None = None) -> Array:
        """Of its mean, or of other `means`, from the points (..., n)."""
        gaps = (self.mean if means is None else means) - points
        if self.wrapping:
            gaps[..., self.wrapping] = angular.wrap(gaps[..., self.wrapping])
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
        inside = shares_inside(box.region, means[:, axes], variances)
        spreads = sides**2 / 12 + variances
        log_gaussian = -(gaps**2 / spreads + np.log(2 * np.pi * spreads)) / 2
        return (np.log(np.maximum(inside, 1e-300) / sides) - log_gaussian).sum(axis=1)
