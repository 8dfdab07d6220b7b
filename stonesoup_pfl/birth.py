"""Birth densities, and their tiling by kernels small enough for a sensor's nonlinearity."""
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors

from . import _checks
from .batch import BatchModel
from .beliefs import Beliefs
from .core.jit import Array
from .evaluation import Expansion, expand
from .splitting import split
from .types import MixtureState

OVERLAP = 0.55  # a tile's standard deviation over its cell: less, and the sum of tiles ripples
FIRST_CELLS = 32


class UniformBirthDensity(Base):
    """Uniform over a box on some axes of the state, and Gaussian with zero mean on the others."""

    region: np.ndarray = Property(doc='``[low, high]`` for each mapped axis.')
    mapping: Sequence[int] = Property(doc='The axes of the state that the box covers.')
    other_std: Sequence[float] = Property(
        default=(), doc='Standard deviation on each of the other axes, in their order.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.region = _checks.intervals('region', self.region, len(self.mapping))
        for value in self.other_std:
            _checks.non_negative('other_std', value)
        if len(set(self.mapping) & set(range(self.ndim))) != len(self.mapping):
            raise ValueError(f'mapping {tuple(self.mapping)} does not fit a state of {self.ndim} '
                             'dimensions: give other_std for every other axis')

    @property
    def ndim(self) -> int:
        """Number of state dimensions."""
        return len(self.mapping) + len(self.other_std)

    def _kernels(self, centres: Array, stds: Array) -> tuple[Array, Array]:
        """Means (K, n) and covariances (K, n, n), from centres and widths on the mapped axes."""
        means, spreads = np.zeros((2, len(centres), self.ndim))
        spreads[:, np.delete(np.arange(self.ndim), list(self.mapping))] = self.other_std
        means[:, list(self.mapping)], spreads[:, list(self.mapping)] = centres, stds
        return means, spreads[..., None]**2 * np.eye(self.ndim)

    def _moments(self) -> tuple[Array, Array]:
        return self._kernels(self.region.mean(axis=1)[None], np.ptp(self.region, axis=1) / 12**0.5)

    @property
    def mean(self) -> StateVector:
        """Mean of the density."""
        return StateVector(self._moments()[0][0])

    @property
    def covar(self) -> CovarianceMatrix:
        """Covariance of the density."""
        return CovarianceMatrix(self._moments()[1][0])

    def sample(self, num_samples: int = 1, seed: Any = None) -> StateVectors:
        """Independent draws, one in each column. `seed` is an integer or a generator."""
        generator, points = np.random.default_rng(seed), np.empty((self.ndim, num_samples))
        for axis, (low, high) in zip(self.mapping, self.region):
            points[axis] = generator.uniform(low, high, num_samples)
        for other, std in zip(np.delete(np.arange(self.ndim), list(self.mapping)), self.other_std):
            points[other] = generator.normal(0, std, num_samples)
        return points.view(StateVectors)


def as_beliefs(weights: Array, means: Array, covars: Array) -> Beliefs:
    return Beliefs(np.array([0, len(weights)]), weights, means, covars,
                   np.empty((len(weights), 0)), np.array([np.inf]), np.array([0]), None)


def tile(density: UniformBirthDensity | MixtureState, model: BatchModel, budget: int) -> Beliefs:
    """At most `budget` kernels that add up to the density, smallest where the model bends most.

    Nothing here has a unit of length, so it serves a room as it does an ocean.
    """
    if isinstance(density, UniformBirthDensity):
        return _tile_box(density, model, budget)
    tiles = Beliefs.from_state(density)
    while not tiles.are_particles:
        expanded = expand(model, tiles.means, tiles.covars)
        chosen = _neediest(tiles.weights, expanded, (budget - len(tiles.weights)) // 2)
        if not len(chosen):
            break
        tiles = split(tiles, model, expanded, chosen)
    return tiles


def _neediest(weights: Array, expanded: Expansion, room: int) -> Array:
    """Indices of the tiles to divide next: at most `room`, and none that is linear enough."""
    need = expanded.nonlinear_shares * np.cbrt(weights) * (expanded.nonlinear_variances > 0.1)
    order = np.argsort(-need, kind='stable')[:max(min(room, len(weights) // 4 + 1), 0)]
    return np.sort(order[need[order] > 0])


def _tile_box(density: UniformBirthDensity, model: BatchModel, budget: int) -> Beliefs:
    low, lengths = density.region[:, 0], np.ptp(density.region, axis=1)
    counts = np.ones(len(low), int)
    while counts.prod() < min(FIRST_CELLS, budget // 2):
        counts[(lengths / counts).argmax()] += 1
    sizes = np.tile(lengths / counts, (counts.prod(), 1))
    centres = low + (np.array(list(np.ndindex(*counts))) + 0.5) * sizes
    # A cell is halved on its long sides only, so that a thin region gets no needless layers.
    while True:
        weights = sizes.prod(axis=1) / lengths.prod()
        tiles = as_beliefs(weights, *density._kernels(centres, OVERLAP * sizes))
        chosen = _neediest(weights, expand(model, tiles.means, tiles.covars),
                           (budget - len(weights)) // (2**len(low) - 1))
        if not len(chosen):
            return tiles
        halved = np.zeros(sizes.shape, bool)
        halved[chosen] = sizes[chosen] > 0.5 * sizes[chosen].max(axis=1, keepdims=True)
        corners = np.array(list(product((False, True), repeat=len(low))))
        cell, corner = np.nonzero((halved[:, None] | ~corners).all(axis=2))
        centres = centres[cell] + (corners[corner] - 0.5) * (halved * sizes / 2)[cell]
        sizes = (sizes / (1 + halved))[cell]


class TileMemo:
    """Tilings by model. A moving sensor's model never returns, so such tilings are soon let go."""

    MOST, MOST_UNPROVEN = 256, 32

    def __init__(self) -> None:
        self.tilings: dict[BatchModel, Any] = {}
        self.unproven: dict[BatchModel, Any] = {}  # when each was made, until it is used again
        self.drawn: tuple[Any, Beliefs] | None = None  # the latest scan's samples or particles

    def recall(self, model: BatchModel) -> Any:
        self.unproven.pop(model, None)
        return self.tilings.get(model)

    def keep(self, model: BatchModel, tiling: Any, timestamp: Any) -> None:
        old = [key for key, made in self.unproven.items() if made != timestamp]
        for key in old[:-self.MOST_UNPROVEN] + list(self.tilings)[:-self.MOST]:
            self.tilings.pop(key, None)
            self.unproven.pop(key, None)
        self.tilings[model], self.unproven[model] = tiling, timestamp
