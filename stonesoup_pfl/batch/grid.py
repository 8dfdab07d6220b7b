"""A birth region as equal cells, and each sensor's function across a cell as a quadratic."""
from collections.abc import Hashable
from functools import cache

import numpy as np

from ..birth import UniformBirthDensity
from ..core import expansion, screening
from ..core.jit import Array
from .models import BatchModel
from .tiles import OVERLAP, cells

MARGIN = 0.04  # of each side, by which the cells pass the region, as the tails of tiles do
PROBES = 12  # pairs of opposite points in a cell, to which a quadratic is fitted
PROBED = 1.3  # the radius within which they lie, in the cell's standard deviations
CAUTION = 2.0  # factor on the variance of the fit's residuals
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
    return points[:size], design, np.linalg.pinv(design)


class Grid:
    """It does not depend on the sensors, so a sensor that moves costs only a new fit."""

    def __init__(self, density: UniformBirthDensity, count: int) -> None:
        #: Those of the state that the cells cover. A model that is fitted reads just these.
        self.axes, region = list(density.mapping), density.region
        self.ndim_state = density.ndim
        centres, sizes = cells(region + MARGIN * np.ptp(region, axis=1)[:, None] * [-1, 1], count)
        offsets = OVERLAP * sizes[0, :, None] * _probes(len(region))[0]
        self._points = np.ascontiguousarray(centres.T[:, None] + offsets[..., None])  # (d, N, K)
        self._kept: dict[Hashable, Array] = {}

    def quadratics(self, model: BatchModel) -> Array:
        """(z, K, 11), as `core.screening` takes them."""
        key = model.key or (model.values(self._points[:, 0].copy()).tobytes(),
                            model.whitener.tobytes(), model.angles)
        found = self._kept.pop(key, None)
        self._kept[key] = found = self._fit(model) if found is None else found
        if len(self._kept) > MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return found

    def _fit(self, model: BatchModel) -> Array:
        size, *shape = self._points.shape
        values = model.values(self._points.reshape(size, -1)).reshape(-1, *shape)
        rises = expansion.differences(values, values[:, :1].copy(), model.whitener, model.periodic)
        fitted = screening.fit_quadratics(rises, *_probes(size)[1:])
        fitted[..., 0] += np.einsum('ab,bk->ak', model.whitener, values[:, 0])
        fitted[..., screening.ERROR] *= CAUTION
        return fitted
