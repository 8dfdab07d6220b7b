"""Join: make one trajectory of two, where one ends about where the other starts.

Exchange joins them too, but it sees each through its own linear model. That misleads it where an
object manoeuvred in between, or had no range. Here the joined trajectory is scored in full.
"""
import itertools
from collections.abc import Sequence

import numpy as np

from . import sweeps
from .score import Trajectory
from .window import Window

#: Between the two at the start of the later one, on the measured axes. It is generous, since a
#: manoeuvre or a wrong range makes both too sure.
MOST_SQUARED_DISTANCE = 400.0
MOST_SHARED = 0.2  # of the shorter one's reports: two that both take more are two objects


def _may_continue(window: Window, earlier: Trajectory, later: Trajectory) -> bool:
    scan = later.seen.start
    if later.origin >= 0 or scan < earlier.seen.start or scan not in earlier.span:
        return False
    if len(earlier.detections) and later.seen.stop <= earlier.seen.stop:
        return False
    shared = np.intersect1d(
        window.reports_of(earlier.detections), window.reports_of(later.detections))
    if len(shared) > MOST_SHARED * min(len(earlier.detections), len(later.detections)):
        return False
    first, second = (window.scan_nodes[scan] - one.first_node for one in (earlier, later))
    gap = window.dynamics.wrapped(later.means[second] - earlier.means[first])
    variances = (earlier.covars[first] + later.covars[second]).diagonal() + 1e-300
    return bool(np.sum((gap**2 / variances)[window.measured_axes]) < MOST_SQUARED_DISTANCE)


def join_all(window: Window, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Make the join that gains most, until none gains."""
    current, untried = list(trajectories), list(itertools.permutations(trajectories, 2))
    joins: dict[tuple[Trajectory, Trajectory], Trajectory] = {}  # those that gain
    while True:
        for pair in untried:
            joined = _joined(window, *pair)
            if joined is not None and joined.score - sweeps.total(pair) > sweeps.LEAST_GAIN:
                joins[pair] = joined
        if not joins:
            return current
        best = max(joins, key=lambda pair: joins[pair].score - sweeps.total(pair))
        newest, others = joins[best], [one for one in current if one not in best]
        joins = {pair: joined for pair, joined in joins.items() if set(pair).isdisjoint(best)}
        untried = [(one, newest) for one in others] + [(newest, one) for one in others]
        current = [*others, newest]


def _joined(window: Window, earlier: Trajectory, later: Trajectory) -> Trajectory | None:
    if not _may_continue(window, earlier, later):
        return None
    both = earlier.hypothesis.followed_by(later.hypothesis)
    return sweeps.try_fit(window, window.in_order(both))
