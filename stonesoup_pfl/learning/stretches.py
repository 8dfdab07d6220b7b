"""A stretch of consecutive scans, with the trajectories that were found in it.

Learning works on a few such stretches of a recording, and treats them as independent.
"""
import datetime
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..batch.routing import Profile
from ..core.jit import Array
from ..trajectory.score import Trajectory
from ..trajectory.window import Window


class TrackedStretch(NamedTuple):
    tag: str  # of its objects, or empty if they have none
    window: Window  # its scans and detections
    trajectories: list[Trajectory]  # the best global hypothesis that was found
    sensors: Sequence[Profile]
    report_sensors: Array  # for each of the window's reports, the number of its sensor
    birth_rate: float  # of the tracker that was run

    def steps(self, interval: datetime.timedelta | None) -> Array:
        """Return the number of intervals from the scan before each. The first scan has 0.

        Without an interval, each scan is one step.
        """
        times = [record.time for record in self.window.records]
        if interval is None:
            return np.minimum(np.arange(len(times)), 1.0)
        return np.array([0.0] + [(end - start) / interval for start, end in pairwise(times)])
