"""Join: make one trajectory of two, where one ends about where the other starts.

Exchange joins them too, but it sees each through its own linear model. That misleads it where an
object manoeuvred in between, or had no range. Here the joined trajectory is scored in full.
"""
import itertools
from collections.abc import Sequence

import numpy as np

from ..core.linalg import TINY
from .global_hypothesis import MIN_IMPROVEMENT, total_score
from .score import Trajectory, try_fit
from .window import Window

#: Between the two at the start of the later one, on the measured axes. It is generous, since a
#: manoeuvre or a wrong range makes both too sure.
MAX_SQUARED_DISTANCE = 400.0
#: Two trajectories are two objects if both are detected in over this share of the reports that
#: detect the shorter one.
MAX_SHARE_OF_REPORTS = 0.2


def join_all(window: Window, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Make the join that raises the score most, again and again until none raises it."""
    current = list(trajectories)
    untried = list(itertools.permutations(trajectories, 2))
    joins: dict[tuple[Trajectory, Trajectory], Trajectory] = {}  # those that would raise it
    while True:
        for pair in untried:
            joined = _try_join(window, *pair)
            if joined is not None and joined.score - total_score(pair) > MIN_IMPROVEMENT:
                joins[pair] = joined
        if not joins:
            return current
        best_pair = max(joins, key=lambda pair: joins[pair].score - total_score(pair))
        newest = joins[best_pair]
        others = [trajectory for trajectory in current if trajectory not in best_pair]
        joins = {pair: joined for pair, joined in joins.items() if set(pair).isdisjoint(best_pair)}
        untried = [(other, newest) for other in others] + [(newest, other) for other in others]
        current = [*others, newest]


def _try_join(window: Window, earlier: Trajectory, later: Trajectory) -> Trajectory | None:
    if not _may_continue(window, earlier, later):
        return None
    return try_fit(window, window.in_order(earlier.hypothesis.followed_by(later.hypothesis)))


def _may_continue(window: Window, earlier: Trajectory, later: Trajectory) -> bool:
    """The gate on a join, which spares most pairs the cost of a fit."""
    scan = later.seen.start
    if later.origin >= 0 or scan < earlier.seen.start or scan not in earlier.span:
        return False
    if len(earlier.detections) and later.seen.stop <= earlier.seen.stop:
        return False
    shared = np.intersect1d(
        window.reports_of(earlier.detections), window.reports_of(later.detections))
    if len(shared) > MAX_SHARE_OF_REPORTS * min(len(earlier.detections), len(later.detections)):
        return False
    earlier_row = window.scan_nodes[scan] - earlier.first_node
    later_row = window.scan_nodes[scan] - later.first_node
    gap = window.dynamics.wrapped(later.means[later_row] - earlier.means[earlier_row])
    variances = (earlier.covars[earlier_row] + later.covars[later_row]).diagonal() + TINY
    return bool(np.sum((gap**2 / variances)[window.measured_axes]) < MAX_SQUARED_DISTANCE)
