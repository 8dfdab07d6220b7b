"""Detections that are evaluated in one call, although each has its own time, pose or noise."""
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from ..support import angular
from .measurements import Measurements
from .models import BatchModel


class Family(NamedTuple):
    """Some parts of one report, whose models read the same axes and measure the same rows."""

    parts: Sequence[int]  # their numbers in the report
    values: Array  # (z, M), in order of their first row
    detections: Array  # (M): the number of each in the report
    part_of: Array  # (M)

    @classmethod
    def of(cls, parts: Sequence[int], measurements: Sequence[Measurements],
           starts: Sequence[int]) -> 'Family':
        """The `measurements` are all of a report's parts. `starts` has their first detections."""
        if len(parts) == 1:
            (part,) = parts
            return cls(parts, measurements[part].values,
                       *_numbers(part, starts[part], starts[part + 1]))
        values = np.hstack([measurements[part].values for part in parts])
        detections = np.array([detection for part in parts
                               for detection in range(starts[part], starts[part + 1])])
        part_of = np.repeat(parts, [measurements[part].count for part in parts])
        order = values[0].argsort(kind='stable')
        return cls(parts, values.take(order, 1), detections[order], part_of[order])


@lru_cache(maxsize=1024)
def _numbers(part: int, start: int, stop: int) -> tuple[Array, Array]:
    return np.arange(start, stop), np.full(stop - start, part)


def shape_of(model: BatchModel) -> tuple[int, bytes, bytes]:
    """Equal for the models that may be in one family."""
    return model.ndim_state, model.axes.tobytes(), model.periodic.tobytes()


class ModelByKernel(BatchModel):
    """Serves kernels that are each paired with one detection, under that detection's own model.

    Its values are whitened by each model's noise, and unwrapped about each detection. So to the
    flow it is one model with unit noise and no angles, of which the detections are `whitened`.
    """

    def __init__(self, models: Sequence[BatchModel], owners: Array, measured: Array) -> None:
        """Kernel k has the model `owners[k]`, and the detection `measured[:, k]`."""
        first, rows = models[0], len(measured)
        self.name, self.ndim_state, self.axes = first.name, first.ndim_state, first.axes
        self.noise_factor = self.whitener = np.eye(rows)
        self.log_scale, self.angles, self.periodic = 0.0, (), np.zeros(rows, bool)
        self._models, self._owners, self._measured = models, owners, measured
        self._whiteners = np.array([model.whitener for model in models])[owners]
        self.whitened = np.einsum('kab,bk->ak', self._whiteners, measured)
        order = owners.argsort(kind='stable')
        used, firsts = np.unique(owners[order], return_index=True)
        self._kernels = list(zip(used.tolist(), np.split(order, firsts[1:])))

    def for_kernels(self, kernels: Array) -> 'ModelByKernel':
        return ModelByKernel(self._models, self._owners[kernels], self._measured[:, kernels])

    def values(self, points: Array) -> Array:
        points = self._by_kernel(points)
        values = np.empty((len(self.periodic), *points.shape[1:]))
        for owner, kernels in self._kernels:
            found = self._models[owner].values(points.take(kernels, 2).reshape(len(points), -1))
            values[..., kernels] = found.reshape(len(values), -1, len(kernels))
        return self._whiten(values)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        probes = self._by_kernel(probes)
        values = np.empty((len(self.periodic), *probes.shape[1:]))
        jacobians = np.empty((len(self.periodic), *points.shape))
        for owner, kernels in self._kernels:
            found, jacobians[..., kernels] = self._models[owner].linearise(
                probes.take(kernels, 2).reshape(len(probes), -1), points.take(kernels, 1),
                factors.take(kernels, 2))
            values[..., kernels] = found.reshape(len(values), -1, len(kernels))
        return self._whiten(values), np.einsum(
            'kab,bdk->adk', self._whiteners, jacobians, order='C')

    def _by_kernel(self, points: Array) -> Array:
        """Points come as several rounds, with one for each kernel in each round."""
        count = len(self._owners)
        return points.reshape(len(points), points.shape[1] // max(count, 1), count)

    def _whiten(self, values: Array) -> Array:
        gaps = values - self._measured[:, None]
        # A model that is called may have shown its angles only now.
        periodic = np.any([model.periodic for model in self._models], axis=0)
        gaps[periodic] = angular.wrap(gaps[periodic])
        whitened = self.whitened[:, None] + np.einsum('kab,bck->ack', self._whiteners, gaps)
        return np.ascontiguousarray(whitened.reshape(len(whitened), -1))
