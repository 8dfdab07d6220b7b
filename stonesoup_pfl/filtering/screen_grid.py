"""Fit each sensor's function by a quadratic, across each cell of a birth density.

The function is evaluated at the same few *probes* in every cell. On the axes that the cells do not
divide, the probes vary in a way that no quadratic explains. So what those axes add to a
measurement, as a velocity does to a Doppler shift, counts as error of the fit.
"""
import datetime
from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.model_base import BatchModel
from ..batch.motion import Mover
from ..core import expansion
from ..core.jit import Array
from ..core.quadratics import ERROR, SLOPES, fit_quadratics
from .screen_cells import MAX_AXES, Cells

#: Pairs of opposite probes. There must be more probes than terms, to show the fit's error.
NUM_PROBE_PAIRS = 12
#: The probes lie within this radius, in the cell's standard deviations.
PROBE_RADIUS = 1.3
#: The fits of this many models are kept. A sensor that moves has a new model in each scan.
MAX_CACHED_FITS = 256


class _Probes(NamedTuple):
    points: Array  # (d, N), whitened
    design: Array  # (N, 10): a quadratic's terms at each point
    inverse: Array  # (10, N): the design's pseudo-inverse


@cache
def _probes(num_axes: int) -> _Probes:
    """One point by the centre, and pairs that fill a ball evenly."""
    half = np.random.default_rng(0).standard_normal((num_axes, NUM_PROBE_PAIRS))
    radii = PROBE_RADIUS * np.cbrt(np.linspace(0.05, 1, NUM_PROBE_PAIRS))
    half *= radii / np.linalg.norm(half, axis=0)
    points = np.zeros((MAX_AXES, 1 + 2 * NUM_PROBE_PAIRS))
    points[:num_axes, 1:] = np.hstack((half, -half))
    points[:num_axes, 0] = half[:, 0] / 100  # the very centre may be a sensor, where a model fails
    rows, columns = np.tril_indices(MAX_AXES)
    second_order = (points[rows] * points[columns]).T / np.where(rows == columns, 2, 1)
    design = np.column_stack((np.ones(points.shape[1]), points.T, second_order))
    is_used = design.any(axis=0, keepdims=True)
    inverse = np.where(is_used.T, np.linalg.pinv(design), 0.0)
    return _Probes(points[:num_axes], design, np.ascontiguousarray(inverse))


def _unexplained_draws(design: Array, count: int) -> Array:
    """Standard draws (count, N) that no quadratic explains, so that a fit leaves all of them."""
    num_points, num_terms = design.shape
    used_terms = design[:, design.any(axis=0)]
    draws = np.random.default_rng(0).standard_normal((num_points, count))
    basis, _ = np.linalg.qr(np.hstack((used_terms, draws)))
    orthogonal = basis[:, used_terms.shape[1]:].T
    return np.resize(orthogonal, (count, num_points)) * np.sqrt(num_points - num_terms)


class Grid:
    """The cells of a birth density, and the quadratics that have been fitted on them.

    The cells do not depend on the sensors, so a sensor that moves costs only a new fit.
    """

    def __init__(self, cells: Cells) -> None:
        num_cells, self.ndim_state = cells.means.shape
        self.axes = frozenset(cells.axes)
        self.shares = cells.shares
        self.means = cells.means
        self.covars = np.tile(np.diag(cells.stds**2), (num_cells, 1, 1))
        self._cells = cells
        self._probes = _probes(len(cells.axes))

        other_axes = np.delete(np.arange(self.ndim_state), cells.axes)
        offsets = np.empty((self.ndim_state, len(self._probes.design)))
        offsets[cells.axes] = self._probes.points
        offsets[other_axes] = _unexplained_draws(self._probes.design, len(other_axes))
        #: (n, N, K): the state at each probe of each cell.
        self._states = np.ascontiguousarray(
            cells.means.T[:, None] + (cells.stds[:, None] * offsets)[..., None])
        #: (n, K): models are told apart by their values at these states.
        self._landmarks = self._states[:, 0].copy()

        self._fits: dict[Hashable, Array] = {}  # by model, from the least recently used
        self._table = np.empty(0)  # the latest table of quadratics
        self._table_rows: dict[Hashable, range] = {}  # of each model in it

    def is_one_function(self, models: Sequence[BatchModel]) -> bool:
        """Whether one fit serves all the models."""
        if len(models) == 1:
            return True
        return len({model.identity(self._landmarks) for model in set(models)}) == 1

    def quadratics(self, models: Sequence[BatchModel]) -> tuple[Array, Array]:
        """A table of quadratics for the models, and where each of their rows is in it."""
        keys = [model.identity(self._landmarks) for model in models]
        if not all([key in self._table_rows for key in keys]):
            self._make_table({key: self._cached_fit(key, model)
                              for key, model in zip(keys, models)})
        return self._table, np.array([row for key in keys for row in self._table_rows[key]])

    def with_motion(self, quadratics: Array, mover: Mover, start: datetime.datetime,
                    end: datetime.datetime) -> Array:
        """A copy of a table, whose errors include how far a new object moves between two times."""
        axes = self._cells.axes
        # The object starts at a known point in the middle, with the velocities of any birth.
        mean = self.means.mean(axis=0)[None]
        covar = self.covars[:1].copy()
        covar[:, axes, axes] = 0.0
        moved = mover.to(Beliefs.of_one(np.ones(1), mean, covar)._replace(timestamp=start), end)
        mean_square_moves = moved.covars[0, axes, axes] + (moved.means - mean)[0, axes]**2
        slopes = quadratics[..., SLOPES:SLOPES + len(axes)]
        inflated = quadratics.copy()
        inflated[..., ERROR] += np.einsum(
            'zka,a->zk', slopes**2, mean_square_moves / self._cells.stds[axes]**2)
        return inflated

    def _make_table(self, fits: dict[Hashable, Array]) -> None:
        table_rows, start = {}, 0
        for key, fit in fits.items():
            table_rows[key] = range(start, start + len(fit))
            start += len(fit)
        self._table, self._table_rows = np.concatenate(list(fits.values())), table_rows

    def _cached_fit(self, key: Hashable, model: BatchModel) -> Array:
        fit = self._fits.pop(key, None)
        if fit is None:
            fit = self._fit(model)
        self._fits[key] = fit
        if len(self._fits) > MAX_CACHED_FITS:
            del self._fits[next(iter(self._fits))]
        return fit

    def _fit(self, model: BatchModel) -> Array:
        points = self._states.take(model.axes, 0)
        values = model.values(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])
        # Differences from one probe, so that angles do not wrap within a cell.
        first = values[:, :1].copy()
        rises = expansion.differences(values, first, model.whitener, model.periodic)
        return fit_quadratics(rises, expansion.whiten(first, model.whitener), self._probes.design,
                              self._probes.inverse)
