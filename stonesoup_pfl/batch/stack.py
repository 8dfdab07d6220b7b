"""Several models side by side, so that a few calls serve all the sensors of a scan."""
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Protocol

import numpy as np

from ..core import geometry
from ..core.jit import Array
from ..support.lazy import lazy


class Stackable(Protocol):
    """What is needed of a `BatchModel`."""

    axes: Array
    whitener: Array
    periodic: Array
    log_scale: float
    pairs: Array | None

    @property
    def key(self) -> object: ...

    def values(self, points: Array) -> Array: ...

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]: ...

    def function_table(self) -> geometry.Functions | None: ...


class Stack:
    """S models with Z rows in all. It reads the axes that any of them does."""

    def __init__(self, models: Sequence[Stackable]) -> None:
        self.models, sizes = models, [len(model.periodic) for model in models]
        #: (S + 1): where each one's rows start.
        self.rows = np.array([0, *accumulate(sizes)])
        self.periodic = np.concatenate([model.periodic for model in models])
        self.log_scales = np.array([model.log_scale for model in models])
        #: (Z, z): their whiteners one under another, as `core.expansion.whiten` takes them.
        self.whitener = stacked([model.whitener for model in models], 0)
        self.axes, self._places, self._pairs = models[0].axes, None, None
        if len({model.axes.tobytes() for model in models}) > 1:
            self.axes = np.unique(np.concatenate([model.axes for model in models]))
            self._places = [self.axes.searchsorted(model.axes) for model in models]
        elif all(model.pairs is not None for model in models):
            self._pairs = np.concatenate([model.pairs for model in models])

    @lazy
    def functions(self) -> geometry.Functions | None:
        """Those of its models, if they are all compiled, and differ only in their numbers."""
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
        if self._places is None:
            return np.concatenate([model.values(points) for model in self.models])
        return np.concatenate(
            [model.values(points[own]) for model, own in zip(self.models, self._places)])

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        if self._pairs is not None:
            return geometry.linearise_delays(self._pairs, probes, points)
        values, jacobians = np.empty((self.rows[-1], probes.shape[1])), np.zeros(
            (self.rows[-1], *points.shape))
        for number, model in enumerate(self.models):
            rows = slice(self.rows[number], self.rows[number + 1])
            own = slice(None) if self._places is None else self._places[number]
            values[rows], jacobians[rows, own] = model.linearise(
                probes[own], points[own], factors[own])
        return values, jacobians


def stacked(arrays: Sequence[Array], axis: int) -> Array:
    """Matrices joined along one axis, and padded with zeros at the end of the other."""
    sizes = [array.shape[1 - axis] for array in arrays]
    if min(sizes) == max(sizes):
        return np.concatenate(arrays, axis)
    if axis == 1:
        return np.ascontiguousarray(stacked([array.T for array in arrays], 0).T)
    joined, start = np.zeros((sum(map(len, arrays)), max(sizes))), 0
    for array in arrays:
        joined[start:start + len(array), :array.shape[1]] = array
        start += len(array)
    return joined


_kept = lru_cache(maxsize=256)(Stack)


def stack_of(models: Sequence[Stackable]) -> Stack:
    """A model without a key may yet learn of its angles, and does not outlast its scan."""
    return _kept(tuple(models)) if all([model.key for model in models]) else Stack(models)
