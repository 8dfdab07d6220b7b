"""The prior of a trajectory's first state: the birth density, or an object that is already known.

The smoother needs a Gaussian prior, so it takes the one with the birth density's moments. The
score is then corrected by the ratio of the true density to that one, where the trajectory starts.
"""
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..batch.beliefs import Beliefs
from ..batch.measurements import Measurements
from ..batch.model_base import BatchModel
from ..birth import UniformBirthDensity
from ..core import lives
from ..core.jit import Array
from ..core.linalg import TINY
from ..filtering.tiles import Density, Tiler, shares_inside
from ..support import angular
from ..support.covariances import log_densities
from ..types import MixtureState

#: For a filter that has no tiles to share. More tiles are narrower, and make a search slower.
NUM_TILES = 400


class Origin(NamedTuple):
    """An object that is known before a window's first scan."""

    belief: Beliefs  # one Gaussian
    existence: float  # in that scan, before its reports
    audibility: Array  # (G), likewise


def has_only_events(scans: lives.Scans) -> bool:
    """Whether there are reports, and all of them are from sensors of events."""
    return len(scans.exposures) > 0 and bool((scans.exposures >= 0).all())


def steady_log_births(scans: lives.Scans, prob_detect: Array) -> Array:
    """The births in each scan that keep the mean number of undetected objects at its `log_births`.

    The filter takes that number as steady where objects report themselves, so that what it finds
    does not depend on how time is cut into scans. `prob_detect` is by report.
    """
    num_scans = len(scans.log_births)
    num_groups = scans.groups.max() + 1
    report_scans = np.arange(num_scans).repeat(np.diff(scans.report_starts))
    expected_events = np.minimum(prob_detect * scans.exposures, -np.log(lives.MISS_FLOOR))
    by_scan_and_group = np.bincount(
        report_scans * num_groups + scans.groups, expected_events, num_scans * num_groups)
    log_misses = -by_scan_and_group.reshape(num_scans, -1)
    if scans.prob_audible < 1:
        log_misses = np.log1p(scans.prob_audible * np.expm1(log_misses))
    log_misses = log_misses.sum(axis=1)
    # Births replace the share of the undetected objects that ends or is detected.
    share_replaced = -np.expm1(scans.log_survivals + log_misses)
    share_replaced[0] = 1.0
    return scans.log_births + np.log(np.maximum(share_replaced, TINY)) - log_misses


class BirthPrior:
    """The birth density, as its `mean` and `covar` for the smoother, and as tiles for a search."""

    def __init__(self, tiler: Tiler) -> None:
        self.density: Density = tiler.density
        self.mean = np.array(self.density.mean, dtype=float).ravel()
        self.covar = np.array(self.density.covar, dtype=float)
        self._periodic_axes = angular.wrapping(tiler.angles)
        if tiler.has_particles:
            self.density = MixtureState(self.density.mean, self.covar)
        self._tiler = tiler
        if tiler.representation != 'tiles' or tiler.has_particles:
            self._tiler = Tiler(self.density, 'tiles', NUM_TILES, tiler.seed)

    @property
    def places(self) -> Array:
        """Draws (L, n) that stand for the whole density."""
        return self._tiler.places

    def tiles_for(self, part: Measurements, model: BatchModel) -> Beliefs:
        """The density as tiles that suit a search from one of these detections."""
        return self._tiler.tiling(model, model, part.fix, part.timestamp).tiles

    def offsets(self, points: Array, means: Array | None = None) -> Array:
        """The density's mean, or other `means`, less the points (..., n). Angles are wrapped."""
        gaps = (self.mean if means is None else means) - points
        return angular.wrap_axes(gaps, self._periodic_axes)

    def log_ratios(self, means: Array, covars: Array) -> Array:
        """The correction to the score, for each of K estimates of a first state.

        It is the log ratio of the density to its Gaussian, each averaged over that estimate.
        """
        if isinstance(self.density, UniformBirthDensity):
            return self._box_log_ratios(self.density, means, covars)
        weights, kernel_means, kernel_covars = self.density._kernels()
        if len(weights) == 1:
            return np.zeros(len(means))
        varying = np.flatnonzero(self.covar.diagonal() > 0)

        def log_average(mean: Array, covar: Array) -> Array:
            gaps = self.offsets(means, mean)[:, None, varying]
            return log_densities(gaps, (covar + covars)[:, varying][:, :, varying])[:, 0]

        terms = [log_average(mean, covar) for mean, covar in zip(kernel_means, kernel_covars)]
        return logsumexp(terms, axis=0, b=weights[:, None]) - log_average(self.mean, self.covar)

    def _box_log_ratios(self, box: UniformBirthDensity, means: Array, covars: Array) -> Array:
        axes = list(box.mapping)
        sides = box.region[:, 1] - box.region[:, 0]
        variances = covars[:, axes, axes]
        share_inside = shares_inside(box.region, means[:, axes], variances)
        log_uniform = np.log(np.maximum(share_inside, TINY) / sides)
        gaps = means[:, axes] - self.mean[axes]
        total_variances = sides**2 / 12 + variances
        log_gaussian = -(gaps**2 / total_variances + np.log(2 * np.pi * total_variances)) / 2
        return (log_uniform - log_gaussian).sum(axis=1)
