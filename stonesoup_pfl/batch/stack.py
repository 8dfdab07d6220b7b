"""Several batch models as one, so that a few calls serve all the sensors of a scan."""
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np

from ..core import geometry
from ..core.jit import Array
from ..support.lazy import lazy
from .model_base import BatchModel


class Stack:
    """S models, whose Z rows lie one under another. It reads the axes that any of them does."""

    def __init__(self, models: Sequence[BatchModel]) -> None:
        self.models = models
        #: (S + 1): where each model's rows start.
        self.rows = np.array([0, *accumulate([len(model.periodic) for model in models])])
        self.periodic = np.concatenate([model.periodic for model in models])
        self.log_scales = np.array([model.log_scale for model in models])
        #: (Z, z): their whiteners one under another, as `core.expansion.whiten` takes them.
        self.whitener = join_padded([model.whitener for model in models], 0)
        self.axes = models[0].axes
        #: If the models read different axes: where those of each are among `axes`.
        self._axis_indices: list[Array] | None = None
        #: If all are delays on the same axes: their pairs of receivers, for one compiled call.
        self._pairs: Array | None = None
        if len({model.axes.tobytes() for model in models}) > 1:
            self.axes = np.unique(np.concatenate([model.axes for model in models]))
            self._axis_indices = [self.axes.searchsorted(model.axes) for model in models]
        elif all(model.pairs is not None for model in models):
            self._pairs = np.concatenate([model.pairs for model in models])

    @lazy
    def functions(self) -> geometry.Functions | None:
        """The models' function tables as one. None unless they differ only in their numbers."""
        tables, shapes = [], set()
        for model in self.models:
            table = model.function_table()
            if table is None:
                return None
            tables.append(table)
            shapes.add((table.kind, table.matrices.shape, table.rows.tobytes(),
                        model.axes.tobytes(), model.periodic.tobytes()))
        if len(shapes) > 1:
            return None
        return tables[0]._replace(matrices=np.concatenate([table.matrices for table in tables]),
                                  origins=np.concatenate([table.origins for table in tables]))

    def values(self, points: Array) -> Array:
        if self._pairs is not None:
            return geometry.delays(points, self._pairs)
        if self._axis_indices is None:
            return np.concatenate([model.values(points) for model in self.models])
        return np.concatenate([model.values(points[axes])
                               for model, axes in zip(self.models, self._axis_indices)])

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        if self._pairs is not None:
            return geometry.linearise_delays(self._pairs, probes, points)
        values = np.empty((self.rows[-1], probes.shape[1]))
        jacobians = np.zeros((self.rows[-1], *points.shape))
        for index, model in enumerate(self.models):
            rows = slice(self.rows[index], self.rows[index + 1])
            axes = slice(None) if self._axis_indices is None else self._axis_indices[index]
            values[rows], jacobians[rows, axes] = model.linearise(
                probes[axes], points[axes], factors[axes])
        return values, jacobians


_cached_stack = lru_cache(maxsize=256)(Stack)


def stack_of(models: Sequence[BatchModel]) -> Stack:
    """Return the models' stack, from a cache if they all have keys.

    A model without a key may yet find that it has angles, and does not outlast its scan.
    """
    if all([model.key for model in models]):
        return _cached_stack(tuple(models))
    return Stack(models)


def join_padded(matrices: Sequence[Array], axis: int) -> Array:
    """Join matrices along one axis. Each is padded with zeros at the end of the other axis."""
    widths = [matrix.shape[1 - axis] for matrix in matrices]
    if min(widths) == max(widths):
        return np.concatenate(matrices, axis)
    length = sum([matrix.shape[axis] for matrix in matrices])
    joined = np.zeros((length, max(widths)) if axis == 0 else (max(widths), length))
    start = 0
    for matrix in matrices:
        num_rows, num_columns = matrix.shape
        if axis == 0:
            joined[start:start + num_rows, :num_columns] = matrix
        else:
            joined[:num_rows, start:start + num_columns] = matrix
        start += matrix.shape[axis]
    return joined
