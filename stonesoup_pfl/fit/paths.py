"""The likeliest paths through a sample's detections, and the noises that make those likeliest.

With the associations given and the models linearised, all the nodes are one Gaussian, whose
precision is banded. So one Cholesky factorisation gives both the paths and their likelihood.
"""
import datetime
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize_scalar
from stonesoup.models.base import LinearModel
from stonesoup.models.transition import TransitionModel
from stonesoup.types.state import GaussianState

from .. import _angles
from ..core.jit import Array
from .sample import Sample

JITTER = 1e-3  # of the process noise's diagonal, so that a noise of low rank has an inverse
VAGUE = 1e4  # a path starts with its node's covariance, times this
REACH = 9.0  # of the search, in the log of the ratio of the two noises' variances
OUTLIER = 3.7  # standard deviations, for a detection of one number


class Motion(NamedTuple):
    """About the nodes' means: d[k] = matrices[k] d[k - 1] + gaps[k] + noise, where k follows."""

    follows: Array
    matrices: Array
    gaps: Array
    noises: Array

    @classmethod
    def of(cls, sample: Sample, model: TransitionModel) -> 'Motion':
        follows, means = sample.follows, sample.means
        matrices, noises = np.zeros((2, *sample.covars.shape))
        moved, steps = means.copy(), np.diff(sample.seconds, prepend=0).round(6)
        for step in np.unique(steps[follows]).tolist():
            own = np.flatnonzero(follows & (steps == step))
            interval = datetime.timedelta(seconds=step)
            noises[own] = model.covar(time_interval=interval)
            if isinstance(model, LinearModel):
                matrices[own] = model.matrix(time_interval=interval)
                moved[own] = np.einsum('kab,kb->ka', matrices[own], means[own - 1])
                continue
            for node in own.tolist():
                state = GaussianState(means[node - 1], sample.covars[node - 1])
                matrices[node] = model.jacobian(state, time_interval=interval)
                moved[node] = np.ravel(model.function(state, time_interval=interval))
        gaps, axes = moved - means, _angles.wrapping(sample.angles)
        gaps[:, axes] = _angles.wrap(gaps[:, axes])
        return cls(follows, matrices, gaps, noises)


class Solution(NamedTuple):
    noise: float  # the factor on the standard deviation of the rows' noise
    motion: float  # the same for the process noise
    shifts: Array  # (nodes, n), from their means to the paths
    residuals: Array  # of the rows, about the paths
    factor: Array  # banded, of the paths' precision in units of the noise


class Paths:
    """Each row has one of the `weights`: 0 for an outlier. It takes `redundancy` rows to say as
    much as an independent one.
    """

    def __init__(self, sample: Sample, model: TransitionModel) -> None:
        self.sample, self.motion = sample, Motion.of(sample, model)
        (count, self.size), rows, follows = sample.means.shape, sample.rows, self.motion.follows
        self.weights, self.redundancy = np.ones(len(rows.nodes)), 1.0
        self.factors: Array | float = 1.0  # on each row's noise
        self.slopes = sparse.csr_array(
            (rows.slopes.ravel(), (self.size * rows.nodes[:, None] + np.arange(self.size)).ravel(),
             self.size * np.arange(len(rows.nodes) + 1)), (len(rows.nodes), count * self.size))
        variances = np.einsum('kaa->ka', sample.covars) + 1e-300
        noises = self.motion.noises[follows]
        floors = np.where(own := np.einsum('kaa->ka', noises), JITTER * own,
                          1e-6 * variances[follows])
        whiteners = np.zeros(sample.covars.shape)
        whiteners[follows] = np.linalg.inv(np.linalg.cholesky(
            noises + floors[:, None] * np.eye(self.size)))
        #: The whitened process noise of a path d is `_steps @ d - _gaps`.
        self._steps = _blocks(whiteners, 0) - _blocks(
            np.einsum('kab,kbc->kac', whiteners, self.motion.matrices)[1:], 1)
        self._gaps = np.einsum('kab,kb->ka', whiteners, self.motion.gaps).ravel()
        self._moving = self._banded(self._steps.T @ self._steps)
        self._starts = (~follows[:, None] / (VAGUE * variances)).ravel()
        self._num_noises = self.size * int(follows.sum())

    def _banded(self, matrix: sparse.sparray) -> Array:
        lower = sparse.tril(matrix, format='coo')
        bands = np.zeros((2 * self.size, matrix.shape[0]))
        bands[lower.row - lower.col, lower.col] = lower.data
        return bands

    @property
    def kept(self) -> Array:
        return self.weights > 0

    @property
    def scales(self) -> Array:
        """What makes the rows' noises alike, and as good as independent."""
        return np.sqrt(self.weights / self.redundancy) / self.factors

    def solve(self, residuals: Array) -> Solution:
        """By maximum likelihood, from the rows' residuals about the nodes' means."""
        slopes, targets = self.slopes * self.scales[:, None], residuals * self.scales
        seen, pull = self._banded(slopes.T @ slopes), slopes.T @ targets
        seen[0] += self._starts
        push = self._steps.T @ self._gaps
        heard = np.bincount(np.cumsum(~self.motion.follows)[self.sample.rows.nodes],
                            self.kept) / self.redundancy
        freedom = max(float((heard - self.size).clip(0).sum()), 1.0)  # each path chooses its start

        def at(log_ratio: float) -> tuple[float, Solution]:
            ratio = np.exp(log_ratio)
            factor = _cholesky(seen + self._moving / ratio)
            path = cho_solve_banded((factor, True), pull + push / ratio, check_finite=False)
            variance = (np.sum((targets - slopes @ path)**2) + np.sum(self._starts * path**2)
                        + np.sum((self._steps @ path - self._gaps)**2) / ratio + 1e-12) / freedom
            return (freedom * np.log(variance) + 2 * np.log(factor[0]).sum()
                    + self._num_noises * log_ratio), Solution(
                variance**0.5, (variance * ratio)**0.5, path.reshape(-1, self.size),
                residuals - self.slopes @ path, factor)

        return at(minimize_scalar(lambda log_ratio: at(log_ratio)[0], bounds=(-REACH, REACH),
                                  method='bounded', options={'xatol': 0.05}).x)[1]

    def trim(self, solution: Solution) -> int:
        """Keep the detections that lie near the paths. Returns how many rows that changes."""
        detections, before = self.sample.rows.detections, self.kept
        sizes, squares = np.bincount(detections), solution.residuals**2
        limits = (np.sqrt(sizes) + OUTLIER - 1)**2 * solution.noise**2
        self.weights = 1.0 * (np.bincount(detections, squares) < limits)[detections]
        return int(np.count_nonzero(self.kept != before))

    def balance(self, solution: Solution, num_sensors: int) -> Array:
        """Factors on the noises of the sensors whose residuals plainly differ from the rest."""
        sensors, kept = self.sample.rows.sensors, self.kept
        counts = np.bincount(sensors, kept, num_sensors) + 1e-9
        spreads = np.sqrt(np.bincount(sensors, kept * solution.residuals**2, num_sensors) / counts)
        logs = np.log(spreads / np.median(spreads[counts > 1]) + (counts < 2))
        factors = np.exp(logs * (np.abs(logs) > np.maximum(0.3, 4 / np.sqrt(counts))))
        self.factors = factors[sensors]
        return factors

    def project(self, solution: Solution, columns: sparse.sparray) -> tuple[Array, Array]:
        """The normal equations of further unknowns, whose slopes are `columns`, over all paths."""
        scales = self.scales
        own = columns * scales[:, None]
        shared = ((self.slopes * scales[:, None]).T @ own).toarray()
        absorbed = np.einsum('ra,rb->ab', shared, cho_solve_banded(
            (solution.factor, True), shared, check_finite=False))
        return (own.T @ own).toarray() - absorbed, own.T @ (scales * solution.residuals)


def _cholesky(bands: Array, extra: float = 1e-15) -> Array:
    """An `extra` share on the diagonal makes up for rounding. It holds the paths, so is small."""
    bands[0] *= 1 + extra
    try:
        return cholesky_banded(bands, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        if extra > 1e-6:
            raise
        return _cholesky(bands, 100 * extra)


def _blocks(stack: Array, below: int) -> sparse.csr_array:
    """The matrices along the diagonal, or one block below it."""
    count, size = len(stack) + below, stack.shape[1]
    return sparse.bsr_array((stack, np.arange(len(stack)), np.append([0] * below, np.arange(
        len(stack) + 1)).astype(int)), (count * size, count * size)).tocsr()
