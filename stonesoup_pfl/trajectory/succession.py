"""What a revision of the recent scans means for the filter: who is who, and whose belief goes.

The filter's belief is a mixture, where a trajectory has one Gaussian. So it stays wherever the
revision ends in the same place. Elsewhere the trajectory's last state replaces it outright, and no
detection counts twice.
"""
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, logit

from ..batch.beliefs import Beliefs
from ..batch.report import detection_starts
from ..core.linalg import PIVOT_FLOOR
from ..core.lives import DEATH_FLOOR
from ..filtering.marginals import Marginals, MarginalTable
from .fixed_lag import Revision
from .rebuild import holders_of
from .recent import RecentScan, TrackState
from .score import Trajectory
from .window import Window

SAME_PLACE = 9.0  # squared distance between two states, under their summed covariance


class Successor(NamedTuple):
    label: int
    trajectory: Trajectory
    last: TrackState | None  # if it is probably alive in the last scan
    keeps_belief: bool  # the filter's, which is in the same place


class Succession(NamedTuple):
    replaced: list[int]  # the labels whose recent scans are to be rewritten
    successors: list[Successor]
    ousted: list[int]  # the labels whose beliefs go

    @property
    def newcomers(self) -> list[Successor]:
        """Those that bring a belief of their own."""
        return [one for one in self.successors if one.last is not None and not one.keeps_belief]


def last_state(window: Window, trajectory: Trajectory) -> TrackState | None:
    """None if it has probably ended by the window's last scan, or never was."""
    if trajectory.span.stop < window.num_scans:
        return None
    existence = float(trajectory.prob_alive[-1])
    if trajectory.origin < 0:
        existence *= float(expit(trajectory.score))
    if existence <= 0.5:
        return None
    means, covars = trajectory.at_scans(window)
    return TrackState(means[-1], covars[-1], existence)


def squared_distance(window: Window, first: TrackState, second: TrackState) -> float:
    gap, covar = window.dynamics.wrapped(first.mean - second.mean), first.covar + second.covar
    floor = np.diag(PIVOT_FLOOR * covar.diagonal() + 1e-300)  # an axis may have no variance
    return float(gap @ np.linalg.solve(covar + floor, gap))


def succession_of(revision: Revision, present: Mapping[int, TrackState],
                  living: Collection[int], next_label: int | None) -> Succession:
    """`present` are the filter's tracks, and `living` the labels of all its potential objects.

    New objects are labelled from `next_label` onward. If that is None, there are to be none.
    """
    window = revision.window
    old = {label: one for label, one in revision.tracks.items() if one not in revision.best}
    new = [one for one in revision.best
           if one not in revision.tracks.values() and len(one.detections)]
    successors = []
    for trajectory, label in zip(new, _inherited_labels(window, old, new, present)):
        last = last_state(window, trajectory)
        if last is None:
            if label is not None:
                successors.append(Successor(label, trajectory, None, keeps_belief=False))
        elif label is not None and label in living:
            is_same = (label in present
                       and squared_distance(window, last, present[label]) < SAME_PLACE)
            successors.append(Successor(label, trajectory, last, keeps_belief=is_same))
        elif next_label is not None:
            successors.append(Successor(next_label, trajectory, last, keeps_belief=False))
            next_label += 1

    ousted = [one.label for one in successors if not one.keeps_belief]
    # A track that is dropped, but not robbed, is left to the filter, which knows its odds better.
    is_held = holders_of(window, revision.best) >= 0
    continued = {one.label for one in successors}
    for label, trajectory in old.items():
        num_robbed = np.count_nonzero(is_held[trajectory.detections])
        if label not in continued and num_robbed > len(trajectory.detections) / 2:
            ousted.append(label)
    return Succession(list(old), successors, ousted)


def _inherited_labels(window: Window, old: Mapping[int, Trajectory], new: Sequence[Trajectory],
                      present: Mapping[int, TrackState]) -> list[int | None]:
    """For each new trajectory. A track's reported states cannot change, so its place counts most.

    Being alive together counts next, and last the share of their detections, which is at most one.
    """
    worth = np.zeros((len(new), len(old)))
    for row, trajectory in enumerate(new):
        last = last_state(window, trajectory)
        for column, label in enumerate(old):
            worth[row, column] = np.isin(trajectory.detections, old[label].detections).mean()
            if last is None or label not in present:
                continue
            worth[row, column] += 2
            nearness = 1 - squared_distance(window, last, present[label]) / SAME_PLACE
            if nearness > 0:
                worth[row, column] += 10 * (1 + nearness)
    rows, columns = linear_sum_assignment(worth, maximize=True)
    labels = dict(zip(rows.tolist(), np.array(list(old))[columns].tolist()))
    return [labels.get(row) for row in range(len(new))]


def rewritten(scans: Sequence[RecentScan], window: Window,
              succession: Succession) -> list[RecentScan]:
    """The window's scans, as if the filter had found the successors."""
    scans = [scan.without(succession.replaced) for scan in scans]
    holders = np.concatenate([scan.holders for scan in scans])
    states = [dict(scan.states) for scan in scans]
    for label, trajectory, _, _ in succession.successors:
        holders[window.globalised(trajectory.hypothesis).detections] = label
        for scan, mean, covar, alive in zip(
                trajectory.span, *trajectory.at_scans(window), trajectory.prob_alive.tolist()):
            if alive > 0.5:
                states[scan][label] = TrackState(mean, covar, alive)
    edges = np.cumsum([len(scan.holders) for scan in scans[:-1]], dtype=np.int64)
    return [scan._replace(holders=its_holders, states=its_states)
            for scan, its_holders, its_states in zip(scans, np.split(holders, edges), states)]


def applied(beliefs: Beliefs, marginals: Sequence[Marginals], scan: RecentScan,
            succession: Succession) -> tuple[Beliefs, list[Marginals]]:
    """The filter's beliefs and hits after a succession. `scan` is the last, as it is rewritten."""
    newcomers = sorted(succession.newcomers, key=lambda one: one.label)
    labels = np.array([one.label for one in newcomers], np.int64)
    firsts = detection_starts(scan.reports)
    is_taken = np.isin(scan.holders, labels)

    # An undeclared object that rests on a newcomer's detections would count them again.
    undeclared = beliefs.labels[beliefs.log_odds <= 0]
    rows = MarginalTable.of(marginals, undeclared, scan.reports)
    signs = np.where(is_taken[firsts[rows.reports] + rows.detections], 1.0, -1.0)
    rests_on_them = np.bincount(rows.objects, signs * rows.probabilities, len(undeclared)) > 0
    gone = np.append(undeclared[rests_on_them], np.array(succession.ousted, np.int64))

    taken = np.flatnonzero(is_taken)
    reports = firsts.searchsorted(taken, 'right') - 1
    new_rows = MarginalTable(
        labels.searchsorted(scan.holders[taken]),
        reports,
        taken - firsts[reports],
        np.ones(len(taken)),
    )
    parts = [beliefs.without(gone), *(_belief_of(one, beliefs) for one in newcomers)]
    return (Beliefs.join(parts).in_order(),
            [one.without(gone) for one in marginals] + new_rows.as_marginals(labels, scan.reports))


def _belief_of(successor: Successor, others: Beliefs) -> Beliefs:
    label, trajectory, last, _ = successor
    assert last is not None
    num_groups = others.audibility.shape[1]  # none, if objects never fall silent
    return Beliefs.of_one(np.ones(1), last.mean[None], last.covar[None], others.angles)._replace(
        audibility=trajectory.life.audibilities[-1:, :num_groups].copy(),
        log_odds=logit([min(last.existence, 1 - DEATH_FLOOR)]), labels=np.array([label]),
        timestamp=others.timestamp, modes=None if others.modes is None else trajectory.modes[-1:])
