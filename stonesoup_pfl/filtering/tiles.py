"""A birth density as kernels that are small enough for a sensor's nonlinearity."""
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
from ..batch.models import BatchModel
from ..batch.pairs import Expansion, expand
from ..birth import UniformBirthDensity
from ..core import births
from ..core.jit import Array
from ..support import angular, seeding
from ..types import MixtureState
from .splitting import split

FIRST_CELLS = LANDMARKS = 32
PLACES = 128
#: A box's edges are blurred by this share of its sides, since its tiles overlap them too.
EDGE_BLUR = 0.03
#: In standard deviations of the fix. The evidence is then 2% low for each axis.
FIX_TILE_WIDTH = 5.0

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
        return cls(tiles, expanded, math.log(peak + 1e-300) + model.log_scale)

    def agrees_with(self, model: BatchModel) -> bool:
        """Whether the model still has the values that it had, at the centre of every tile."""
        centres = np.ascontiguousarray(self.tiles.means.T[model.axes])
        return np.array_equal(model.values(centres), self.expansion.predicted[:, 0])


def tile(density: Density, model: BatchModel, budget: int) -> Beliefs:
    """At most `budget` kernels that add up to the density, smallest where the model bends most.

    Nothing here has a unit of length, so it serves a room as it does an ocean.
    """
    if isinstance(density, UniformBirthDensity):
        return _tile_box(density, model, budget)
    tiles = Beliefs.from_state(density)
    while not tiles.are_particles:
        expanded = expand(model, tiles.means, tiles.covars)
        chosen = _neediest(_needs(tiles.weights, expanded), (budget - len(tiles.weights)) // 2)
        if not len(chosen):
            break
        tiles = split(tiles, model, expanded, chosen)
    return tiles


def _needs(weights: Array, expanded: Expansion) -> Array:
    return expanded.nonlinear_shares * np.cbrt(weights) * (expanded.nonlinear_variances > 0.1)


def _neediest(need: Array, room: int) -> Array:
    """Indices of the tiles to divide next: at most `room`, and none that is linear enough."""
    order = np.argsort(-need, kind='stable')[:max(min(room, len(need) // 4 + 1), 0)]
    return np.sort(order[need[order] > 0])


def _tile_box(density: UniformBirthDensity, model: BatchModel, budget: int) -> Beliefs:
    size, volume = len(density.region), np.ptp(density.region, axis=1).prod()
    centres, sizes = cells(density.region, min(FIRST_CELLS * (3 if size < 3 else 1), budget // 2))
    need = np.full(len(sizes), np.nan)
    while (room := (budget - len(sizes)) // (2**size - 1)) > 0:
        new = np.isnan(need).nonzero()[0]
        own = sizes.take(new, 0)
        need[new] = _needs(own.prod(axis=1) / volume, expand(
            model, *density._kernels(centres.take(new, 0), STD_PER_SIDE * own)))
        chosen = _neediest(need, room)
        if not len(chosen):
            break
        centres, sizes, need = births.halve_cells(centres, sizes, need, chosen)
    return Beliefs.of_one(
        sizes.prod(axis=1) / volume, *density._kernels(centres, STD_PER_SIDE * sizes)
    )


def shares_inside(region: Array, places: Array, variances: Array) -> Array:
    """(K, d): of Gaussians on each axis, in a box whose edges are as soft as tiles make them."""
    blurs = np.sqrt(variances + (EDGE_BLUR * np.ptp(region, axis=1))**2)
    gaps, halves = np.abs(places - region.mean(axis=1)), np.ptp(region, axis=1) / 2
    return ndtr((halves - gaps) / blurs) - ndtr((-halves - gaps) / blurs)


def _tiles_at(density: UniformBirthDensity, fix: Fix) -> Beliefs:
    """One at each place, whose height there is the density's. Their weights add up to under 1."""
    sides, axes = np.ptp(density.region, axis=1), np.array(density.mapping)
    means, covars = density._kernels(fix.places, sides)
    # However vague the fix, a tile is no wider than the box.
    spreads = np.linalg.inv(np.linalg.inv(FIX_TILE_WIDTH**2 * fix.covars) + np.diag(12 / sides**2))
    covars[:, axes[:, None], axes] = spreads
    inside = shares_inside(density.region, fix.places, np.einsum('kaa->ka', fix.covars))
    weights = np.prod(inside / sides, axis=1) * np.sqrt(np.linalg.det(2 * np.pi * spreads))
    return Beliefs.of_one(np.maximum(weights, 1e-300), means, covars)


class Tiler:
    """The tilings of one density, by model. Those that are not used again are soon let go."""

    MOST, MOST_UNPROVEN = 256, 32

    def __init__(self, density: Density, representation: str, count: int,
                 seed: int | None) -> None:
        self.density, self.representation, self.count, self.seed = (
            density, representation, count, seed)
        self.angles = angular.angles_of(density.mean)
        self.has_particles = isinstance(density, MixtureState) and density.covars is None
        self._landmarks = np.asarray(density.sample(LANDMARKS, 0), dtype=float)
        #: Draws (PLACES, n) that stand for the whole density.
        self.places = np.array(density.sample(PLACES, 0), dtype=float).T.copy()
        self._tilings: dict[Hashable, Tiling] = {}
        self._unproven: dict[Hashable, object] = {}  # when each was made, until it is used again
        self._drawn: tuple[object, Beliefs] | None = None  # the latest samples or particles

    def tiling(self, model: BatchModel, sharpest: BatchModel, fix: Fix | None,
               timestamp: datetime.datetime) -> Tiling:
        """For a model, on tiles that were made for `sharpest`, which differs only in its noise.

        A detection that has a `fix` needs tiles only there.
        """
        if fix is not None and self.representation == 'tiles' and isinstance(
                self.density, UniformBirthDensity):
            return Tiling.of(_tiles_at(self.density, fix), model)
        if self.representation != 'tiles':
            # Each sensor gets draws of its own: shared ones would all miss the same object.
            occasion = str(timestamp).encode() + self._signature(sharpest)
            if self._drawn is None or self._drawn[0] != occasion:
                self._drawn = occasion, self._draw(occasion)
            return Tiling.of(self._drawn[1], model)
        # For a state of another size, the tiling will say what is wrong.
        key = sharpest.ndim_state == len(self._landmarks) and sharpest.identity(self._landmarks)
        if self._unproven:
            self._unproven.pop(key, None)
        known = self._tilings.get(key)
        if known is None or sharpest.key is None and not known.agrees_with(sharpest):
            known = Tiling.of(tile(self.density, sharpest, self.count), sharpest)
            self._keep(key, known, timestamp)
        return known if model is sharpest else Tiling.of(known.tiles, model)

    def _keep(self, key: Hashable, tiling: Tiling, timestamp: datetime.datetime) -> None:
        old = [other for other, made in self._unproven.items() if made != timestamp]
        for other in old[:-self.MOST_UNPROVEN] + list(self._tilings)[:-self.MOST]:
            self._tilings.pop(other, None)
            self._unproven.pop(other, None)
        self._tilings[key], self._unproven[key] = tiling, timestamp

    def _signature(self, model: BatchModel) -> bytes:
        fits = model.ndim_state == len(self._landmarks)
        return model.values(self._landmarks[model.axes]).tobytes() if fits else b''

    @cached_property
    def _cloud(self) -> Array:
        return np.asarray(self.density.sample(self.count, self.seed), dtype=float)

    def _draw(self, occasion: bytes) -> Beliefs:
        density, count = self.density, self.count
        generator = seeding.generator(self.seed, np.frombuffer(occasion, np.uint8))
        if self.representation == 'particles' and isinstance(density, UniformBirthDensity):
            points = self._cloud.copy()  # whose other axes are independent of the box, and dearer
            density._scatter(points, generator)
            means = points.T
        else:
            means = np.asarray(density.sample(count, generator), dtype=float).T.copy()
        covars = (np.empty((count, 0, 0)) if self.representation == 'particles' else
                  np.tile(np.asarray(density.covar, dtype=float), (count, 1, 1)))
        return Beliefs.of_one(np.full(count, 1 / count), means, covars, self.angles)
