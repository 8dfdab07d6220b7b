"""Where else a track's object may now be, by the explanations that a revision has passed over."""
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core.jit import Array
from .fixed_lag import Revision
from .recent import TrackState
from .score import Trajectory
from .succession import SAME_PLACE, last_state, squared_distance
from .window import Window

LEAST_DIFFERENCE = 1.0  # squared distance from the best explanation, for one to be another


class Rival(NamedTuple):
    """Where a track's object is, if another explanation is right."""

    gain: float  # its score less that of the best
    gap: Array  # from the track
    squared_distance: float

    @property
    def spread(self) -> Array:
        """What it adds to the track's mean squared error."""
        return expit(self.gain) * np.outer(self.gap, self.gap)


def rivals_of(revision: Revision, tracks: Mapping[int, TrackState],
              least_gain: float) -> dict[int, Rival]:
    """For each track that another explanation would move: the rival that bears on it most."""
    window, rivals = revision.window, dict[int, Rival]()
    for change in revision.rivals:
        if change.gain <= least_gain or set(change.old) == set(change.new):
            continue
        old, new = _last_states(window, change.old), _last_states(window, change.new)
        for label, track in tracks.items():
            distances = [squared_distance(window, track, one) for one in old]
            if not new or min(distances, default=np.inf) >= SAME_PLACE:
                continue
            own = old[int(np.argmin(distances))]
            distances = [squared_distance(window, own, one) for one in new]
            nearest = int(np.argmin(distances))
            rival = Rival(change.gain, window.dynamics.wrapped(new[nearest].mean - own.mean),
                          distances[nearest])
            if rival.squared_distance > LEAST_DIFFERENCE and (
                    label not in rivals or _bearing(rival) > _bearing(rivals[label])):
                rivals[label] = rival
    return rivals


def _bearing(rival: Rival) -> float:
    return float(expit(rival.gain)) * rival.squared_distance


def _last_states(window: Window, trajectories: Sequence[Trajectory]) -> list[TrackState]:
    lasts = [last_state(window, trajectory) for trajectory in trajectories]
    return [last for last in lasts if last is not None]
