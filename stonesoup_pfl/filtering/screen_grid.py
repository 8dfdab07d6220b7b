"""Each sensor's function as a quadratic, across each cell of a birth density."""
import datetime
from collections.abc import Hashable, Sequence
from functools import cache
from itertools import accumulate, pairwise, starmap

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.models import BatchModel
from ..batch.motion import Mover
from ..core import expansion
from ..core.jit import Array
from ..core.quadratics import ERROR, SLOPES, fit_quadratics
from .screen_cells import Cover

PROBES = 12  # pairs of opposite points in a cell, to which a quadratic is fitted
PROBED = 1.3  # the radius within which they lie, in the cell's standard deviations
MOST_KEPT = 256


@cache
def _probes(size: int) -> tuple[Array, Array, Array]:
    """Whitened points (d, N), the quadratic's terms there (N, 10), and their pseudo-inverse."""
    half = np.random.default_rng(0).standard_normal((size, PROBES))
    half *= PROBED * np.cbrt(np.linspace(0.05, 1, PROBES)) / np.linalg.norm(half, axis=0)
    points = np.zeros((3, 1 + 2 * PROBES))
    points[:size, 1:] = np.hstack((half, -half))
    points[:size, 0] = half[:, 0] / 100  # the very centre may be a sensor, where a model fails
    first, second = np.tril_indices(3)
    design = np.column_stack((np.ones(points.shape[1]), points.T,
                              (points[first] * points[second]).T / (1 + (first == second))))
    return points[:size], design, (np.linalg.pinv(design).T * design.any(axis=0)).T.copy()


def _other_draws(design: Array, count: int) -> Array:
    """Standard draws (count, N) that no quadratic explains, so that a fit leaves all of them."""
    draws = np.random.default_rng(0).standard_normal((len(design), count))
    basis = np.linalg.qr(np.hstack((design[:, design.any(axis=0)], draws)))[0]
    free = basis[:, np.count_nonzero(design.any(axis=0)):].T
    return np.resize(free, (count, len(design))) * np.sqrt(len(design) - design.shape[1])


class Grid:
    """It does not depend on the sensors, so a sensor that moves costs only a new fit.

    What the state's other axes add to a measurement, as a velocity does to a Doppler shift, counts
    as error of the fit.
    """

    def __init__(self, cover: Cover) -> None:
        (count, self.ndim_state), mapping = cover.means.shape, cover.axes
        self.axes, self.shares = frozenset(mapping), cover.shares
        points, self._design, self._inverse = _probes(len(mapping))
        others = np.delete(np.arange(self.ndim_state), mapping)
        offsets = np.empty((self.ndim_state, len(self._design)))
        offsets[mapping], offsets[others] = points, _other_draws(self._design, len(others))
        self._states = np.ascontiguousarray(
            cover.means.T[:, None] + (cover.stds[:, None] * offsets)[..., None])
        #: The cells' means and covariances.
        self.kernels = cover.means, np.tile(np.diag(cover.stds**2), (count, 1, 1))
        self._mapping, self._stds = mapping, cover.stds[mapping]
        self._landmarks = self._states[:, 0].copy()
        self._kept: dict[Hashable, Array] = {}
        #: The last quadratics, and the rows of each model there.
        self._table: tuple[Array, dict[Hashable, range]] = np.empty(0), {}

    def is_one_function(self, models: Sequence[BatchModel]) -> bool:
        return len(models) == 1 or len(
            {model.identity(self._landmarks) for model in set(models)}) == 1

    def with_motion(self, quadratics: Array, mover: Mover, start: datetime.datetime,
                    end: datetime.datetime) -> Array:
        """The quadratics, whose error includes how far a new object moves between two times."""
        mapping, (means, covars) = self._mapping, self.kernels
        middle, covar = means.mean(axis=0)[None], covars[:1].copy()
        covar[:, mapping, mapping] = 0.0
        moved = mover.to(Beliefs.of_one(np.ones(1), middle, covar)._replace(timestamp=start), end)
        squares = moved.covars[0, mapping, mapping] + (moved.means - middle)[0, mapping]**2
        slopes, widened = quadratics[..., SLOPES:SLOPES + len(mapping)], quadratics.copy()
        widened[..., ERROR] += np.einsum('zka,a->zk', slopes**2, squares / self._stds**2)
        return widened

    def quadratics(self, models: Sequence[BatchModel]) -> tuple[Array, Array]:
        """(., K, 11), as `core.screening` takes them, and the places of the models' rows there."""
        keys = [model.identity(self._landmarks) for model in models]
        table, rows = self._table
        if not all([key in rows for key in keys]):
            fits = {key: self._recall(key, model) for key, model in zip(keys, models)}
            starts = pairwise([0, *accumulate(map(len, fits.values()))])
            table, rows = self._table = (
                np.concatenate(list(fits.values())), dict(zip(fits, starmap(range, starts))))
        return table, np.array([row for key in keys for row in rows[key]])

    def _recall(self, key: Hashable, model: BatchModel) -> Array:
        found = self._kept.pop(key, None)
        self._kept[key] = found = self._fit(model) if found is None else found
        if len(self._kept) > MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return found

    def _fit(self, model: BatchModel) -> Array:
        points = self._states.take(model.axes, 0)
        values = model.values(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])
        first = values[:, :1].copy()
        return fit_quadratics(expansion.differences(values, first, model.whitener, model.periodic),
                              expansion.whiten(first, model.whitener), self._design, self._inverse)
