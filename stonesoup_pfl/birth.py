"""The density from which new objects are drawn: where they appear, and how they move."""
from collections.abc import Sequence

import numpy as np
from stonesoup.base import Base
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors

from .core.jit import Array
from .support import checks, old_names
from .support.properties import Property
from .types import Seed

old_names.serve(__name__)


class UniformBirthDensity(Base):
    """Uniform over a box on some axes of the state, and Gaussian with zero mean on the others."""

    region: np.ndarray = Property(doc='``[low, high]`` for each mapped axis.')
    mapping: Sequence[int] = Property(doc='The axes of the state that the box covers.')
    other_std: Sequence[float] = Property(
        default=(), doc='Standard deviation on each of the other axes, in their order.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.region = checks.intervals('region', self.region, len(self.mapping))
        for value in self.other_std:
            checks.non_negative('other_std', value)
        distinct_valid_axes = set(self.mapping) & set(range(self.ndim))
        if len(distinct_valid_axes) != len(self.mapping):
            raise ValueError(f'mapping {tuple(self.mapping)} does not fit a state of {self.ndim} '
                             'dimensions: give other_std for every other axis')

    @property
    def ndim(self) -> int:
        """Number of state dimensions."""
        return len(self.mapping) + len(self.other_std)

    def _other_axes(self) -> list[int]:
        mapped = list(self.mapping)
        return [axis for axis in range(self.ndim) if axis not in mapped]

    def _kernels(self, centres: Array, stds: Array) -> tuple[Array, Array]:
        """Means (K, n) and covariances (K, n, n), from centres and widths on the mapped axes."""
        count, ndim = len(centres), self.ndim
        means, covars = np.zeros((count, ndim)), np.zeros((count, ndim, ndim))
        for column, axis in enumerate(self.mapping):
            means[:, axis] = centres[:, column]
            covars[:, axis, axis] = stds[..., column]**2
        for axis, std in zip(self._other_axes(), self.other_std):
            covars[:, axis, axis] = std**2
        return means, covars

    def _moments(self) -> tuple[Array, Array]:
        """The mean (1, n) and covariance (1, n, n), as one kernel."""
        stds = np.ptp(self.region, axis=1) / 12**0.5  # of a uniform density
        return self._kernels(self.region.mean(axis=1)[None], stds)

    @property
    def mean(self) -> StateVector:
        """Mean of the density."""
        return StateVector(self._moments()[0][0])

    @property
    def covar(self) -> CovarianceMatrix:
        """Covariance of the density."""
        return CovarianceMatrix(self._moments()[1][0])

    def sample(self, num_samples: int = 1, seed: Seed = None) -> StateVectors:
        """Independent draws, one in each column. `seed` is an integer or a generator."""
        generator = np.random.default_rng(seed)
        points = np.empty((self.ndim, num_samples))
        self._scatter(points, generator)
        for axis, std in zip(self._other_axes(), self.other_std):
            generator.standard_normal(out=points[axis])
            points[axis] *= std
        return points.view(StateVectors)

    def _scatter(self, points: Array, generator: np.random.Generator) -> None:
        """Draw the box's axes of points (n, N) anew, in place, since there may be millions."""
        for axis, (low, high) in zip(self.mapping, self.region):
            generator.random(out=points[axis])
            points[axis] *= high - low
            points[axis] += low
