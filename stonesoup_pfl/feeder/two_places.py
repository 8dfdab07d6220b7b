"""Whether a track may be at another place, whose delays are the same."""
import math
from collections.abc import Callable, Collection
from enum import IntEnum

import numpy as np
from stonesoup.types.state import State

from ..batch.peaks import peak_of
from ..birth import UniformBirthDensity
from ..bounds import StateBounds
from ..core.jit import Array
from ..learning.ambiguity import Geometry
from ..models import TDOAMeasurementModel
from ..types import moments_of

BIRTH_REACH = 4.0  # standard deviations, of a birth density that is no box
RENEWAL = 0.05  # of its range: how far a track may move before it is tested again


class Plausibility(IntEnum):
    """Of a state. The prior clearly favours a higher one."""

    OUT_OF_BOUNDS = 0
    UNUSUAL = 1  # no object is born there
    USUAL = 2


#: For a state, and the receivers that hear it.
Prior = Callable[[Array, Array], Plausibility]
Receivers = set[tuple[float, ...]]


def prior_of(tracker: object) -> Prior | None:
    """From its birth density and its bounds. None if it starts no tracks, and was told them."""
    tracker = getattr(tracker, 'tracker', tracker)  # as a `TagTracker` holds one
    if (initiator := getattr(tracker, 'initiator', None)) is None:
        return None
    density, bounds = getattr(initiator, 'birth_density', None), getattr(tracker, 'bounds', None)

    def plausibility(state: Array, receivers: Array) -> Plausibility:
        if bounds is not None and not _is_within(bounds, state):
            return Plausibility.OUT_OF_BOUNDS
        if density is not None and not _may_be_born(density, state):
            return Plausibility.UNUSUAL
        return Plausibility.USUAL

    return plausibility


def _is_within(bounds: StateBounds, state: Array) -> bool:
    """A state that was cut may lie on a limit, give or take rounding."""
    limited = state[None, list(bounds.mapping)]
    return np.allclose(limited, limited.clip(*bounds._limits_at(state[None])), rtol=0, atol=1e-6)


def _may_be_born(density: UniformBirthDensity | State, state: Array) -> bool:
    if isinstance(density, UniformBirthDensity):
        place = state[list(density.mapping)]
        return bool((place == place.clip(*density.region.T)).all())
    mean, covar = (np.asarray(moment, dtype=float) for moment in moments_of(density))
    return bool((np.abs(state - mean[:, 0]) <= BIRTH_REACH * np.sqrt(covar.diagonal())).all())


def both_peaks(models: Collection[TDOAMeasurementModel], state: State) -> Array | None:
    """The two places, if a filter's belief still has a peak at each."""
    if (peak := peak_of(state)) is None:
        return None
    axes = list(next(iter(models)).mapping)
    place, covar = peak[0][axes], peak[1][np.ix_(axes, axes)]
    rival = Geometry(models).rival(place, covar)
    if rival is None or not rival.is_distinct:
        return None
    return np.array([place, rival.place])


class PlaceDoubt:
    """Of one track. Once only its place is left, it cannot reach another without passing it."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        #: Where it last was, while it is known to be at the right place.
        self._settled_at: Array | None = None
        #: The last test that found no rival: the receivers, the place, and how far that holds.
        self._sure: tuple[Receivers, Array, float] | None = None
        #: The last models, and their receivers.
        self._models: list[TDOAMeasurementModel] = []
        self._heard: Receivers = set()

    def forget(self) -> None:
        """For a track that has lost its position."""
        self._settled_at = self._sure = None

    def two_places(self, models: list[TDOAMeasurementModel], mean: Array,
                   covar: Array) -> Array | None:
        """Its next place and the rival, if one is left by the models that lately detected it."""
        axes = list(models[0].mapping)
        place, before = mean[axes], self._settled_at
        if models != self._models:
            self._models = models
            self._heard = {tuple(row) for model in models for row in model.receivers.tolist()}
        heard = self._heard
        self._settled_at = place
        if self._sure is not None:
            tested, tested_at, reach = self._sure
            if tested <= heard and math.dist(place, tested_at) < reach:
                return None
        geometry, self._sure = Geometry(models), None
        rival = geometry.rival(place, covar[np.ix_(axes, axes)])
        if rival is None:
            ranges = np.linalg.norm(geometry.receivers - place, axis=1)
            self._sure = heard, place, RENEWAL * float(ranges.mean())
            return None
        if not rival.is_distinct:  # the two places meet, and it may leave by either
            self._settled_at = None
            return None
        if before is not None and math.dist(before, place) < math.dist(before, rival.place):
            return None
        moved = mean.copy()
        moved[axes] = rival.place
        if self.prior(mean, geometry.receivers) > self.prior(moved, geometry.receivers):
            return None
        self._settled_at = None
        return np.array([place, rival.place])
