"""What every batch model offers: a measurement function and its Jacobian, on many points at once.

The model is z = h(x) + v, where the noise v has the covariance R = L L'. The *whitener* is the
inverse of L: it turns a residual into one whose noise is standard normal.
"""
import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from stonesoup.models.measurement import MeasurementModel

from ..core import expansion, geometry
from ..core.jit import Array
from ..support import angular, checks
from ..support.angular import Angles
from ..support.lazy import lazy
from .calling import Context


def factor_noise(model: MeasurementModel, context: Context) -> tuple[Array, Array, float]:
    """Return the noise's Cholesky factor, its whitener, and the whitener's log determinant."""
    covar = np.array(model.covar(**context.keywords), dtype=float)
    shape = (model.ndim_meas,) * 2
    name = f'the noise covariance of {type(model).__name__}'
    if covar.shape != shape:
        raise ValueError(f'{name} must be shaped {shape}, not {covar.shape}')
    return _factor_covariance(name, covar.tobytes(), len(covar))


@lru_cache(maxsize=1024)
def _factor_covariance(name: str, covar_bytes: bytes, size: int) -> tuple[Array, Array, float]:
    covar = np.frombuffer(covar_bytes).reshape(size, size)
    checks.covariances(name, covar[None], definite=True)
    factor = np.linalg.cholesky(covar)
    # SciPy's triangular solver wakes BLAS's threads, which then spin for a tenth of a second.
    whitener = np.ascontiguousarray(dtrtri(factor, lower=True)[0])
    return factor, whitener, float(np.log(whitener.diagonal()).sum())


class Stages(NamedTuple):
    """The stages of `core.fused`, with one model's function and parameters."""

    integrate: Callable[..., tuple[Array, Array, Array, Array]]
    sample: Callable[..., tuple[Array, Array, Array, Array]]


class BatchModel:
    """A measurement model on points (d, K), which hold only those `axes` of the state it reads.

    A subclass must define `values` and `linearise`.
    """

    #: Equal for batch models that are sure to give equal results. None if that is not known.
    key: Hashable | None = None
    #: For delays: the receivers of each row, as `core.geometry.delays` takes them.
    pairs: Array | None = None

    def __init__(self, model: MeasurementModel, context: Context, axes: Sequence[int] | Array,
                 angles: Angles = ()) -> None:
        self.name = type(model).__name__
        self.ndim_state = model.ndim_state
        self.axes = np.array(axes, dtype=np.int64) % self.ndim_state
        #: `log_scale` turns a log density in whitened units into one in the measurement's own.
        self.noise_factor, self.whitener, self.log_scale = factor_noise(model, context)
        #: The rows of the measurement that are angles.
        self.angles: Angles = ()
        #: (z): true for the rows that wrap round a circle.
        self.periodic = np.zeros(model.ndim_meas, bool)
        self._add_angles(angles)

    def _add_angles(self, angles: Angles) -> None:
        all_angles = angular.union(self.angles, angles)
        if all_angles != self.angles:
            self.angles = all_angles
            self.periodic = self.periodic.copy()  # a copy of this model may share it
            self.periodic[angular.wrapping(all_angles)] = True

    def scale_noise(self, factor: float) -> None:
        """Multiply the noise's standard deviation, in place."""
        if factor != 1:
            self.noise_factor = self.noise_factor * factor
            self.whitener = self.whitener / factor
            self.log_scale -= len(self.whitener) * math.log(factor)

    def with_angles(self, angles: Angles) -> 'BatchModel':
        """Return the model for detections whose values have the types of these angles."""
        if not angles or angular.union(self.angles, angles) == self.angles:
            return self
        other = copy.copy(self)
        other._add_angles(angles)
        if self.key is not None:
            other.key = self.key, other.angles
        return other

    @property
    def serves_any_time(self) -> bool:
        """False if it calls a user's function, which gets the time and may depend on it."""
        return True

    @lazy
    def _is_diagonal(self) -> bool:
        return np.count_nonzero(self.whitener) == len(self.whitener)

    @property
    def wraps_when_whitened(self) -> bool:
        """Whether whitening keeps each angle apart from the other rows, so that it still wraps."""
        return not self.angles or self._is_diagonal

    def identity(self, states: Array) -> Hashable:
        """Return the `key`. A model that has none is known by its values at `states` (n, K)."""
        if self.key is not None:
            return self.key
        return (self.values(states[self.axes]).tobytes(), self.whitener.tobytes(),
                self.axes.tobytes(), self.angles)

    def for_kernels(self, kernels: Array) -> 'BatchModel':
        """Return the model for points of these kernels. Only a `ModelByKernel` depends on them."""
        return self

    def values(self, points: Array) -> Array:
        """Return the measurement function at the points, (z, K)."""
        raise NotImplementedError

    def linearise(self, probes: Array, points: Array, factors: Array) -> tuple[Array, Array]:
        """Return the `values` at the `probes`, and the Jacobians (z, d, K) at the `points`.

        `factors` (d, d, K) are the kernels' Cholesky factors. They size any finite differences.
        """
        raise NotImplementedError

    def expand(self, means: Array, covars: Array) -> tuple[Array, ...]:
        """Return the fields of a `pairs.Expansion` across each kernel."""
        centres, factors, probes = expansion.probes(means, covars, self.axes)
        values, jacobians = self.linearise(probes, centres[:, 0], factors)
        return centres, factors, *expansion.predict_measurements(
            values, jacobians, factors, self.whitener, self.periodic)

    def function_table(self) -> geometry.Functions | None:
        """Return the function in the form that compiled code takes, or None if it has none."""
        return None

    def stages(self) -> Stages | None:
        """Return the stages that have this model compiled into them, or None if there are none."""
        return None

    def circular_axes(self) -> list[int]:
        """Return the axes of the state that it measures directly, but only up to whole turns."""
        return []
