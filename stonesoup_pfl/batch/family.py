"""Detections that are evaluated in one call, although each has its own time, pose or noise.

A *family* is a set of one report's parts whose models read the same axes of the state, and measure
the same kinds of row.
"""
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from ..support import angular
from .measurements import Measurements
from .model_base import BatchModel


class Family(NamedTuple):
    """The M detections of some parts, sorted by their first row, as the gate needs them."""

    parts: Sequence[int]  # their numbers in the report
    values: Array  # (z, M)
    detections: Array  # (M): each detection's number in the report
    part_of: Array  # (M): the number of each detection's part

    @classmethod
    def of(cls, parts: Sequence[int], all_parts: Sequence[Measurements],
           starts: Sequence[int]) -> 'Family':
        """Take `parts` from a report's `all_parts`, whose detections begin at `starts`."""
        if len(parts) == 1:
            (part,) = parts
            detections, part_of = _number_one_part(part, starts[part], starts[part + 1])
            return cls(parts, all_parts[part].values, detections, part_of)
        values = np.hstack([all_parts[part].values for part in parts])
        detections = np.array([detection for part in parts
                               for detection in range(starts[part], starts[part + 1])])
        part_of = np.repeat(parts, [all_parts[part].count for part in parts])
        order = values[0].argsort(kind='stable')
        return cls(parts, values.take(order, 1), detections[order], part_of[order])


@lru_cache(maxsize=1024)
def _number_one_part(part: int, start: int, stop: int) -> tuple[Array, Array]:
    return np.arange(start, stop), np.full(stop - start, part)


def family_key(model: BatchModel) -> tuple[int, bytes, bytes]:
    """Return something that is equal for models that may be in one family."""
    return model.ndim_state, model.axes.tobytes(), model.periodic.tobytes()


class ModelByKernel(BatchModel):
    """Serves kernels that are each paired with one detection, under that detection's own model.

    Its values are whitened by each model's noise, and unwrapped about each detection. So to the
    flow it is one model with unit noise and no angles, of which the detections are `whitened`.
    """

    def __init__(self, models: Sequence[BatchModel], model_of: Array, measured: Array) -> None:
        """Kernel k has the model `models[model_of[k]]`, and the detection `measured[:, k]`."""
        num_rows = len(measured)
        self.name = models[0].name
        self.ndim_state = models[0].ndim_state
        self.axes = models[0].axes
        self.noise_factor = self.whitener = np.eye(num_rows)
        self.log_scale = 0.0
        self.angles = ()
        self.periodic = np.zeros(num_rows, bool)

        self._models, self._model_of, self._measured = models, model_of, measured
        self._whiteners = np.array([model.whitener for model in models])[model_of]
        self.whitened = np.einsum('kab,bk->ak', self._whiteners, measured)
        order = model_of.argsort(kind='stable')
        used_models, starts = np.unique(model_of[order], return_index=True)
        self._kernels_by_model = list(zip(used_models.tolist(), np.split(order, starts[1:])))

    def for_kernels(self, kernels: Array) -> 'ModelByKernel':
        return ModelByKernel(self._models, self._model_of[kernels], self._measured[:, kernels])

    def values(self, points: Array) -> Array:
        points = self._by_kernel(points)
        values = np.empty((len(self.periodic), *points.shape[1:]))
        for index, kernels in self._kernels_by_model:
            model_points = points.take(kernels, 2).reshape(len(points), -1)
            model_values = self._models[index].values(model_points)
            values[..., kernels] = model_values.reshape(len(values), -1, len(kernels))
        return self._whiten(values)

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        probes = self._by_kernel(probes)
        values = np.empty((len(self.periodic), *probes.shape[1:]))
        jacobians = np.empty((len(self.periodic), *points.shape))
        for index, kernels in self._kernels_by_model:
            model_probes = probes.take(kernels, 2).reshape(len(probes), -1)
            model_values, jacobians[..., kernels] = self._models[index].linearise(
                model_probes, points.take(kernels, 1), factors.take(kernels, 2))
            values[..., kernels] = model_values.reshape(len(values), -1, len(kernels))
        whitened_jacobians = np.einsum('kab,bdk->adk', self._whiteners, jacobians, order='C')
        return self._whiten(values), whitened_jacobians

    def _by_kernel(self, points: Array) -> Array:
        """Reshape (d, N K) to (d, N, K): the points come in N rounds of one for each kernel."""
        num_kernels = len(self._model_of)
        return points.reshape(len(points), points.shape[1] // max(num_kernels, 1), num_kernels)

    def _whiten(self, values: Array) -> Array:
        """Unwrap values (z, N, K) about each kernel's detection, and whiten them to (z, N K)."""
        gaps = values - self._measured[:, None]
        # A model that is called may have shown its angles only in the last call.
        periodic = np.any([model.periodic for model in self._models], axis=0)
        gaps[periodic] = angular.wrap(gaps[periodic])
        whitened = self.whitened[:, None] + np.einsum('kab,bck->ack', self._whiteners, gaps)
        return np.ascontiguousarray(whitened.reshape(len(whitened), -1))
