"""Decide whether a track may be at a second place, whose delays are the same.

`learning.ambiguity` finds that place from the geometry. Two things can then rule it out: the
track's own past, and the tracker's birth density and bounds, which make a state more or less
*plausible*. If neither does, the track has *two places*.
"""
import math
from collections.abc import Callable, Collection
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from stonesoup.types.state import State

from ..batch.peaks import peak_of
from ..birth import UniformBirthDensity
from ..bounds import StateBounds
from ..core.jit import Array
from ..learning.ambiguity import Geometry
from ..models import TDOAMeasurementModel
from ..types import moments_of

BIRTH_STDS = 4.0  # a birth density that is not uniform is taken to end this far from its mean
BOUNDS_TOLERANCE = 1e-6  # a state that was cut may lie on a limit, give or take rounding
#: A test of a track's geometry is costly, and its result changes slowly. So it is repeated only
#: when the track has moved by this share of its mean distance to the receivers.
MAX_MOVE_SHARE = 0.05


class Plausibility(IntEnum):
    """How well a state suits a tracker's model. Of two places, one with a higher value wins."""

    OUT_OF_BOUNDS = 0
    UNUSUAL = 1  # no object is born there
    USUAL = 2


#: Gives the plausibility of a state (n), which the receivers (M, d) have detected.
PlausibilityTest = Callable[[Array, Array], Plausibility]
Receivers = set[tuple[float, ...]]


def plausibility_test_of(tracker: object) -> PlausibilityTest | None:
    """Return the test of plausibility that a tracker's birth density and bounds make.

    Returns None if it has no initiator. It was then given its tracks, so their places are known.
    """
    tracker = getattr(tracker, 'tracker', tracker)  # as a `TagTracker` holds one
    initiator = getattr(tracker, 'initiator', None)
    if initiator is None:
        return None
    density = getattr(initiator, 'birth_density', None)
    bounds = getattr(tracker, 'bounds', None)

    def plausibility(state: Array, receivers: Array) -> Plausibility:
        if bounds is not None and not _is_within(bounds, state):
            return Plausibility.OUT_OF_BOUNDS
        if density is not None and not _may_be_born(density, state):
            return Plausibility.UNUSUAL
        return Plausibility.USUAL

    return plausibility


def _is_within(bounds: StateBounds, state: Array) -> bool:
    values = state[None, list(bounds.mapping)]
    lows, highs = bounds._limits_at(state[None])
    return np.allclose(values, values.clip(lows, highs), rtol=0, atol=BOUNDS_TOLERANCE)


def _may_be_born(density: UniformBirthDensity | State, state: Array) -> bool:
    if isinstance(density, UniformBirthDensity):
        place = state[list(density.mapping)]
        lows, highs = density.region.T
        return bool(((lows <= place) & (place <= highs)).all())
    mean, covar = moments_of(density)
    distances = np.abs(state - np.asarray(mean, dtype=float)[:, 0])
    stds = np.sqrt(np.asarray(covar, dtype=float).diagonal())
    return bool((distances <= BIRTH_STDS * stds).all())


def places_of_peaks(models: Collection[TDOAMeasurementModel], state: State) -> Array | None:
    """Return the two places (2, d), if the state's mixture still has a peak at each."""
    peak = peak_of(state)
    if peak is None:
        return None
    mean, covar = peak
    axes = list(next(iter(models)).mapping)
    second = Geometry(models).second_place(mean[axes], covar[np.ix_(axes, axes)])
    if second is None or not second.is_distinct:
        return None
    return np.array([mean[axes], second.place])


class _Clearance(NamedTuple):
    """A ball in which some receivers, or any that include them, leave no second place."""

    receivers: Receivers
    centre: Array
    radius: float


class PlaceAmbiguity:
    """Follows one track, and says in each scan whether it has two places.

    A track cannot jump. So once its place is known, it stays known until the two places meet.
    """

    def __init__(self, plausibility: PlausibilityTest) -> None:
        self.plausibility = plausibility
        #: Where the track was in the last scan, if its place was known then.
        self._known_place: Array | None = None
        self._clearance: _Clearance | None = None
        #: The last models and their receivers, which take too long to collect in every scan.
        self._models: list[TDOAMeasurementModel] = []
        self._receivers: Receivers = set()

    def forget(self) -> None:
        """Start afresh, for a track that has lost its range."""
        self._known_place = None
        self._clearance = None

    def two_places(self, models: list[TDOAMeasurementModel], mean: Array,
                   covar: Array) -> Array | None:
        """Take in the track's next state, and return its two places (2, d) if it has two.

        `models` are those that have lately detected it. The first place is that of the `mean`.
        """
        axes = list(models[0].mapping)
        place = mean[axes]
        last_place = self._known_place
        self._known_place = place
        if models != self._models:
            self._models = models
            self._receivers = {tuple(row) for model in models for row in model.receivers.tolist()}
        clearance = self._clearance
        if (clearance is not None and clearance.receivers <= self._receivers
                and math.dist(place, clearance.centre) < clearance.radius):
            return None

        self._clearance = None
        geometry = Geometry(models)
        second = geometry.second_place(place, covar[np.ix_(axes, axes)])
        if second is None:
            mean_range = float(np.linalg.norm(geometry.receivers - place, axis=1).mean())
            self._clearance = _Clearance(self._receivers, place, MAX_MOVE_SHARE * mean_range)
            return None
        if not second.is_distinct:  # the two places meet, and the track may leave by either
            self._known_place = None
            return None
        if last_place is not None and (
                math.dist(last_place, place) < math.dist(last_place, second.place)):
            return None
        second_mean = mean.copy()
        second_mean[axes] = second.place
        receivers = geometry.receivers
        if self.plausibility(mean, receivers) > self.plausibility(second_mean, receivers):
            return None
        self._known_place = None
        return np.array([place, second.place])
