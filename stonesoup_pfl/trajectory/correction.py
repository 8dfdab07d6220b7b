"""Pass a fixed-lag revision on to the filter: which label each trajectory takes, and what goes.

A new trajectory is the *successor* of the track whose label it takes. The filter's belief is a
mixture, where a trajectory has one Gaussian. So the belief stays if the successor ends in the same
place. Otherwise the successor's last state replaces it outright, and no detection counts twice.
"""
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, logit

from ..batch.beliefs import Beliefs
from ..batch.report import detection_starts
from ..core.linalg import PIVOT_FLOOR, TINY
from ..core.lives import DEATH_FLOOR
from ..filtering.marginals import Marginals, MarginalTable
from .fixed_lag import Revision
from .global_hypothesis import holders_of
from .recent import RecentScan, TrackState
from .score import Trajectory
from .window import Window

#: Under their summed covariance, for two states to be in the same place.
MAX_SQUARED_DISTANCE = 9.0
#: A new trajectory takes the label of the track that it is most like. The share of its detections
#: that the track had counts for up to 1. Their both being alive counts for more,
BOTH_ALIVE_WORTH = 2
#: and their being in the same place for most, since a track's reported states cannot change.
SAME_PLACE_WORTH = 10


class Successor(NamedTuple):
    label: int
    trajectory: Trajectory
    last_state: TrackState | None  # if it is probably alive in the last scan
    keeps_belief: bool  # the filter's, which is in the same place


class Correction(NamedTuple):
    revised: list[int]  # the labels whose recent scans are to be rewritten
    successors: list[Successor]
    discarded: list[int]  # the labels whose beliefs go


def last_state_of(window: Window, trajectory: Trajectory) -> TrackState | None:
    """Its state in the window's last scan. None if it has probably ended, or never was."""
    if trajectory.span.stop < window.num_scans:
        return None
    existence = float(trajectory.prob_alive[-1])
    if trajectory.origin < 0:
        existence *= float(expit(trajectory.score))
    if existence <= 0.5:
        return None
    means, covars = trajectory.scan_moments(window)
    return TrackState(means[-1], covars[-1], existence)


def squared_distance(window: Window, first: TrackState, second: TrackState) -> float:
    gap = window.dynamics.wrapped(first.mean - second.mean)
    covar = first.covar + second.covar
    floor = np.diag(PIVOT_FLOOR * covar.diagonal() + TINY)  # an axis may have no variance
    return float(gap @ np.linalg.solve(covar + floor, gap))


def correction_for(revision: Revision, present: Mapping[int, TrackState],
                   living: Collection[int], next_label: int | None) -> Correction:
    """`present` are the filter's tracks, and `living` the labels of all its potential objects.

    New objects are labelled from `next_label` onward. If that is None, there are to be none.
    """
    window = revision.window
    old = {label: trajectory for label, trajectory in revision.tracks.items()
           if trajectory not in revision.best}
    new = [trajectory for trajectory in revision.best
           if trajectory not in revision.tracks.values() and len(trajectory.detections)]
    successors = []
    for trajectory, label in zip(new, _inherit_labels(window, old, new, present)):
        last = last_state_of(window, trajectory)
        if last is None:
            if label is not None:
                successors.append(Successor(label, trajectory, None, keeps_belief=False))
        elif label is not None and label in living:
            is_same = (label in present
                       and squared_distance(window, last, present[label]) < MAX_SQUARED_DISTANCE)
            successors.append(Successor(label, trajectory, last, keeps_belief=is_same))
        elif next_label is not None:
            successors.append(Successor(next_label, trajectory, last, keeps_belief=False))
            next_label += 1

    discarded = [successor.label for successor in successors if not successor.keeps_belief]
    # A track without a successor goes only if others have taken most of its detections. If those
    # have become clutter, it is left to the filter, which knows its odds better.
    is_held = holders_of(window, revision.best) >= 0
    continued = {successor.label for successor in successors}
    for label, trajectory in old.items():
        num_lost = np.count_nonzero(is_held[trajectory.detections])
        if label not in continued and num_lost > len(trajectory.detections) / 2:
            discarded.append(label)
    return Correction(list(old), successors, discarded)


def _inherit_labels(window: Window, old: Mapping[int, Trajectory], new: Sequence[Trajectory],
                    present: Mapping[int, TrackState]) -> list[int | None]:
    """For each new trajectory, the label of the old one that it is most like, if one is left."""
    worth = np.zeros((len(new), len(old)))
    for row, trajectory in enumerate(new):
        last = last_state_of(window, trajectory)
        for column, label in enumerate(old):
            worth[row, column] = np.isin(trajectory.detections, old[label].detections).mean()
            if last is None or label not in present:
                continue
            worth[row, column] += BOTH_ALIVE_WORTH
            nearness = 1 - squared_distance(window, last, present[label]) / MAX_SQUARED_DISTANCE
            if nearness > 0:
                worth[row, column] += SAME_PLACE_WORTH * (1 + nearness)
    old_labels = list(old)
    labels: list[int | None] = [None] * len(new)
    for row, column in zip(*linear_sum_assignment(worth, maximize=True)):
        labels[row] = old_labels[column]
    return labels


def correct_scans(scans: Sequence[RecentScan], window: Window,
                  correction: Correction) -> list[RecentScan]:
    """Return the window's scans as they would be if the filter had found the successors."""
    scans = [scan.without(correction.revised) for scan in scans]
    holders = np.concatenate([scan.holders for scan in scans])
    states = [dict(scan.states) for scan in scans]
    for label, trajectory, _, _ in correction.successors:
        holders[window.to_recording(trajectory.hypothesis).detections] = label
        means, covars = trajectory.scan_moments(window)
        for scan, mean, covar, prob_alive in zip(
                trajectory.span, means, covars, trajectory.prob_alive.tolist()):
            if prob_alive > 0.5:
                states[scan][label] = TrackState(mean, covar, prob_alive)
    edges = np.cumsum([len(scan.holders) for scan in scans[:-1]], dtype=np.int64)
    return [scan._replace(holders=its_holders, states=its_states)
            for scan, its_holders, its_states in zip(scans, np.split(holders, edges), states)]


def correct_beliefs(beliefs: Beliefs, marginals: Sequence[Marginals], scan: RecentScan,
                    correction: Correction) -> tuple[Beliefs, list[Marginals]]:
    """Return the filter's beliefs and marginals, corrected. `scan` is the last, as corrected."""
    replacements = [successor for successor in correction.successors
                    if successor.last_state is not None and not successor.keeps_belief]
    replacements.sort(key=lambda successor: successor.label)
    labels = np.array([successor.label for successor in replacements], np.int64)
    report_starts = detection_starts(scan.reports)
    is_theirs = np.isin(scan.holders, labels)  # by detection

    # An undeclared object that rests mostly on their detections would count those again.
    undeclared = beliefs.labels[beliefs.log_odds <= 0]
    rows = MarginalTable.of(marginals, undeclared, scan.reports)
    votes = np.where(is_theirs[report_starts[rows.reports] + rows.detections],
                     rows.probabilities, -rows.probabilities)
    rests_on_them = np.bincount(rows.objects, votes, len(undeclared)) > 0
    removed = np.append(undeclared[rests_on_them], np.array(correction.discarded, np.int64))

    detections = np.flatnonzero(is_theirs)
    reports = report_starts.searchsorted(detections, 'right') - 1
    new_rows = MarginalTable(labels.searchsorted(scan.holders[detections]), reports,
                             detections - report_starts[reports], np.ones(len(detections)))
    new_beliefs = [_belief_of(successor, beliefs) for successor in replacements]
    remaining = [report_marginals.without(removed) for report_marginals in marginals]
    return (Beliefs.join([beliefs.without(removed), *new_beliefs]).in_order(),
            remaining + new_rows.as_marginals(labels, scan.reports))


def _belief_of(successor: Successor, others: Beliefs) -> Beliefs:
    """Its last state as a potential object, in the same form as the `others`."""
    label, trajectory, last, _ = successor
    assert last is not None
    num_groups = others.audibility.shape[1]  # none, if objects never fall silent
    return Beliefs.of_one(np.ones(1), last.mean[None], last.covar[None], others.angles)._replace(
        audibility=trajectory.life.audibilities[-1:, :num_groups].copy(),
        log_odds=logit([min(last.existence, 1 - DEATH_FLOOR)]), labels=np.array([label]),
        timestamp=others.timestamp,
        modes=None if others.modes is None else trajectory.mode_probs[-1:])
