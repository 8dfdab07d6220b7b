"""A stretch of scans, with the trajectories that were found in it."""
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.routing import Profile
from ..core.jit import Array
from ..trajectory.score import Trajectory
from ..trajectory.window import Window


class Explained(NamedTuple):
    tag: str  # empty if its objects have none
    window: Window
    trajectories: list[Trajectory]
    sensors: Sequence[Profile]
    report_sensors: Array  # the number of the sensor of each of the window's reports
    birth_rate: float  # of the tracker that found them

    def steps(self, interval: datetime.timedelta | None) -> Array:
        """Each scan's length in intervals, or 1 if chances are for a scan. The first has 0."""
        times = [record.time for record in self.window.records]
        if interval is None:
            return np.minimum(np.arange(len(times)), 1.0)
        return np.array([0.0, *((end - start) / interval for start, end in zip(times, times[1:]))])
