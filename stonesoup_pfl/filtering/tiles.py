"""Hold a birth density as *tiles*: kernels that are small enough for a sensor's nonlinearity.

The tiles add up to the density. They are smallest where the sensor's model is least linear, so
each model has a *tiling* of its own. Nothing here has a unit of length, so it serves a room as it
does an ocean.

A detection that locates its object by itself has a *fix*: the places that fit it, with errors.
"""
import datetime
import math
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..batch.beliefs import Beliefs
from ..batch.cells import STD_PER_SIDE, cells
from ..batch.measurements import Fix
from ..batch.model_base import BatchModel
from ..batch.pairs import Expansion, expand
from ..birth import UniformBirthDensity
from ..core import births
from ..core.jit import Array
from ..core.linalg import TINY
from ..support import angular, seeding
from ..types import MixtureState
from .splitting import split

#: A box is first cut into this many equal cells, of which the least linear are then halved.
FIRST_CELLS = 32
#: The same for a box of one or two axes.
FIRST_CELLS_IN_A_PLANE = 96
#: A tile is linear enough if its linearisation error has no more than this many noise variances.
MAX_LINEARISATION_ERROR = 0.1
#: A box's edges are softened by this share of its sides, since its tiles overlap them too.
EDGE_SOFTNESS = 0.03
#: The width of the tile at a fix, in the fix's standard deviations. The evidence is then 2% low
#: for each axis.
FIX_TILE_WIDTH = 5.0

#: Models are told apart by their values at this many draws from the density.
NUM_LANDMARKS = 32
#: This many draws stand for the whole density, where a field of view is to be averaged over it.
NUM_PLACES = 128
#: The most tilings that are kept, which bounds their memory.
MAX_TILINGS = 256
#: The same for those of earlier times that were used only once, as a moving sensor's are.
MAX_UNREUSED_TILINGS = 32

Density = UniformBirthDensity | MixtureState


class Tiling(NamedTuple):
    """Tiles, and one model across them."""

    tiles: Beliefs
    expansion: Expansion
    log_peak: float  # bounds the evidence of any detection: it puts every tile on that detection

    @classmethod
    def of(cls, tiles: Beliefs, model: BatchModel) -> 'Tiling':
        expanded = expand(model, tiles.means, tiles.covars)
        widths = np.sqrt(2 * np.pi) * np.einsum('zzk->zk', expanded.spread)
        peak = np.sum(tiles.weights / widths.prod(axis=0))
        return cls(tiles, expanded, math.log(peak + TINY) + model.log_scale)

    def agrees_with(self, model: BatchModel) -> bool:
        """Whether the model still has the values that it had, at the centre of every tile."""
        centres = np.ascontiguousarray(self.tiles.means.T[model.axes])
        return np.array_equal(model.values(centres), self.expansion.predicted[:, 0])


def tile(density: Density, model: BatchModel, max_tiles: int) -> Beliefs:
    """Divide the density until the model is nearly linear on each tile, or there is no room."""
    if isinstance(density, UniformBirthDensity):
        return _tile_box(density, model, max_tiles)
    tiles = Beliefs.from_state(density)
    if tiles.are_particles:
        return tiles
    while True:
        expanded = expand(model, tiles.means, tiles.covars)
        room = (max_tiles - len(tiles.weights)) // 2  # a split adds two tiles
        chosen = _next_to_divide(_priorities(tiles.weights, expanded), room)
        if not len(chosen):
            return tiles
        tiles = split(tiles, model, expanded, chosen)


def _priorities(weights: Array, expanded: Expansion) -> Array:
    """How much each tile needs to be divided. That is 0 if it is linear enough."""
    return np.where(expanded.nonlinear_variances > MAX_LINEARISATION_ERROR,
                    expanded.nonlinear_shares * np.cbrt(weights), 0.0)


def _next_to_divide(priorities: Array, room: int) -> Array:
    """The rising indices of the tiles to divide in one round: a quarter or so, up to `room`."""
    count = max(min(room, len(priorities) // 4 + 1), 0)
    highest = np.argsort(-priorities, kind='stable')[:count]
    return np.sort(highest[priorities[highest] > 0])


def _tile_box(density: UniformBirthDensity, model: BatchModel, max_tiles: int) -> Beliefs:
    ndim = len(density.region)
    volume = np.ptp(density.region, axis=1).prod()
    first_cells = FIRST_CELLS_IN_A_PLANE if ndim < 3 else FIRST_CELLS
    centres, sides = cells(density.region, min(first_cells, max_tiles // 2))
    priorities = np.full(len(sides), np.nan)  # which marks a cell that is new
    while True:
        room = (max_tiles - len(sides)) // (2**ndim - 1)  # halving adds at most this many cells
        if room <= 0:
            break
        new = np.isnan(priorities).nonzero()[0]
        new_sides = sides.take(new, 0)
        means, covars = density._kernels(centres.take(new, 0), STD_PER_SIDE * new_sides)
        priorities[new] = _priorities(
            new_sides.prod(axis=1) / volume, expand(model, means, covars))
        chosen = _next_to_divide(priorities, room)
        if not len(chosen):
            break
        centres, sides, priorities = births.halve_cells(centres, sides, priorities, chosen)
    means, covars = density._kernels(centres, STD_PER_SIDE * sides)
    return Beliefs.of_one(sides.prod(axis=1) / volume, means, covars)


def shares_inside(region: Array, means: Array, variances: Array) -> Array:
    """The share of each Gaussian that is within a box on each axis, (K, d).

    The box's edges are as soft as its tiles make them.
    """
    sides = np.ptp(region, axis=1)
    stds = np.sqrt(variances + (EDGE_SOFTNESS * sides)**2)
    from_centre = np.abs(means - region.mean(axis=1))
    half_sides = sides / 2
    return ndtr((half_sides - from_centre) / stds) - ndtr((-half_sides - from_centre) / stds)


def _tiles_at(density: UniformBirthDensity, fix: Fix) -> Beliefs:
    """A tile at each place of a fix, as high there as the density. They cover no more of it."""
    sides = np.ptp(density.region, axis=1)
    axes = np.array(density.mapping)
    means, covars = density._kernels(fix.places, sides)
    # However wide the fix, a tile is no wider than the box, whose variances are sides^2 / 12.
    tile_covars = np.linalg.inv(
        np.linalg.inv(FIX_TILE_WIDTH**2 * fix.covars) + np.diag(12 / sides**2))
    covars[:, axes[:, None], axes] = tile_covars
    inside = shares_inside(density.region, fix.places, np.einsum('kaa->ka', fix.covars))
    weights = np.prod(inside / sides, axis=1) * np.sqrt(np.linalg.det(2 * np.pi * tile_covars))
    return Beliefs.of_one(np.maximum(weights, TINY), means, covars)


class Tiler:
    """Makes the tilings of one density, and keeps those that are likely to be used again.

    `representation` is as in `PotentialObjectInitiator`. With samples or particles, `count` random
    draws take the place of the tiles.
    """

    def __init__(self, density: Density, representation: str, count: int,
                 seed: int | None) -> None:
        self.density = density
        self.representation = representation
        self.count = count
        self.seed = seed
        self.angles = angular.angles_of(density.mean)
        self.has_particles = isinstance(density, MixtureState) and density.covars is None
        self._landmarks = np.asarray(density.sample(NUM_LANDMARKS, 0), dtype=float)
        #: Draws (L, n) that stand for the whole density.
        self.places = np.array(density.sample(NUM_PLACES, 0), dtype=float).T.copy()
        self._tilings: dict[Hashable, Tiling] = {}  # by model, from the oldest
        self._unreused: dict[Hashable, datetime.datetime] = {}  # and when each was made
        #: The time and model that the latest draws were made for, as bytes, and those draws.
        self._latest_draws: tuple[bytes, Beliefs] | None = None

    def tiling(self, model: BatchModel, sharpest: BatchModel, fix: Fix | None,
               timestamp: datetime.datetime) -> Tiling:
        """Expand a model on the tiles for `sharpest`, which differs from it only in its noise.

        A detection that has a `fix` needs tiles only there.
        """
        if self.representation != 'tiles':
            return Tiling.of(self._draws_for(sharpest, timestamp), model)
        if fix is not None and isinstance(self.density, UniformBirthDensity):
            return Tiling.of(_tiles_at(self.density, fix), model)
        key = None  # for a state of another size, of which `expand` will say what is wrong
        if sharpest.ndim_state == len(self._landmarks):
            key = sharpest.identity(self._landmarks)
        if self._unreused:
            self._unreused.pop(key, None)
        tiling = self._tilings.get(key)
        # A model without a key of its own may have changed anywhere but at the landmarks.
        if tiling is None or (sharpest.key is None and not tiling.agrees_with(sharpest)):
            tiling = Tiling.of(tile(self.density, sharpest, self.count), sharpest)
            self._keep(key, tiling, timestamp)
        return tiling if model is sharpest else Tiling.of(tiling.tiles, model)

    def _keep(self, key: Hashable, tiling: Tiling, timestamp: datetime.datetime) -> None:
        unreused = [old_key for old_key, made in self._unreused.items() if made != timestamp]
        for old_key in unreused[:-MAX_UNREUSED_TILINGS] + list(self._tilings)[:-MAX_TILINGS]:
            self._tilings.pop(old_key, None)
            self._unreused.pop(old_key, None)
        self._tilings[key] = tiling
        self._unreused[key] = timestamp

    def _draws_for(self, model: BatchModel, timestamp: datetime.datetime) -> Beliefs:
        """Each sensor and time gets its own draws, since shared ones would all miss one object."""
        occasion = str(timestamp).encode()
        if model.ndim_state == len(self._landmarks):
            occasion += model.values(self._landmarks[model.axes]).tobytes()
        if self._latest_draws is None or self._latest_draws[0] != occasion:
            generator = seeding.generator(self.seed, np.frombuffer(occasion, np.uint8))
            self._latest_draws = occasion, self._draw(generator)
        return self._latest_draws[1]

    @cached_property
    def _first_particles(self) -> Array:
        return np.asarray(self.density.sample(self.count, self.seed), dtype=float)

    def _draw(self, generator: np.random.Generator) -> Beliefs:
        density, count = self.density, self.count
        are_particles = self.representation == 'particles'
        if are_particles and isinstance(density, UniformBirthDensity):
            # Only the box's axes are drawn anew. The others are independent of them, and dearer.
            points = self._first_particles.copy()
            density._scatter(points, generator)
            means = points.T
        else:
            means = np.asarray(density.sample(count, generator), dtype=float).T.copy()
        if are_particles:
            covars = np.empty((count, 0, 0))
        else:
            covars = np.tile(np.asarray(density.covar, dtype=float), (count, 1, 1))
        return Beliefs.of_one(np.full(count, 1 / count), means, covars, self.angles)
