"""Where else a track's object may be, by the alternatives that a fixed-lag revision has met."""
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core.jit import Array
from .correction import MAX_SQUARED_DISTANCE, last_state_of, squared_distance
from .fixed_lag import Revision
from .recent import TrackState
from .score import Trajectory
from .window import Window

MIN_SQUARED_DISTANCE = 1.0  # from the best state: an alternative that is nearer changes nothing


class AlternativeState(NamedTuple):
    """Where a track's object is in the last scan, if an alternative is right."""

    log_odds: float  # the alternative's score, less that of the best
    gap: Array  # from the best state
    squared_distance: float

    @property
    def inflation(self) -> Array:
        """What it adds to the track's mean squared error."""
        return expit(self.log_odds) * np.outer(self.gap, self.gap)

    @property
    def impact(self) -> float:
        """The size of that, against the covariances of the two states."""
        return float(expit(self.log_odds)) * self.squared_distance


def alternative_states(revision: Revision, tracks: Mapping[int, TrackState],
                       min_log_odds: float) -> dict[int, AlternativeState]:
    """For each track that some alternative would move, the state that has the most impact."""
    window = revision.window
    states: dict[int, AlternativeState] = {}
    for change in revision.alternatives:
        if change.improvement <= min_log_odds or set(change.old) == set(change.new):
            continue
        old, new = _last_states(window, change.old), _last_states(window, change.new)
        if not old or not new:
            continue
        for label, track in tracks.items():
            best, distance = _nearest(window, track, old)
            if distance >= MAX_SQUARED_DISTANCE:  # the change is about other tracks
                continue
            other, distance = _nearest(window, best, new)
            state = AlternativeState(
                change.improvement, window.dynamics.wrapped(other.mean - best.mean), distance)
            has_most_impact = label not in states or state.impact > states[label].impact
            if distance > MIN_SQUARED_DISTANCE and has_most_impact:
                states[label] = state
    return states


def _nearest(window: Window, state: TrackState,
             others: Sequence[TrackState]) -> tuple[TrackState, float]:
    """The nearest of the others, and its squared distance."""
    distances = [squared_distance(window, state, other) for other in others]
    index = int(np.argmin(distances))
    return others[index], distances[index]


def _last_states(window: Window, trajectories: Sequence[Trajectory]) -> list[TrackState]:
    states = [last_state_of(window, trajectory) for trajectory in trajectories]
    return [state for state in states if state is not None]
