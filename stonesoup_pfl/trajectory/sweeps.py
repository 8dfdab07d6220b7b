"""Reassign and Exchange, as `core.sweep` proposes them, kept only where the true score rises.

A sweep sees each trajectory through its *lane*: its models, linearised about its present states.
So each hypothesis that a sweep proposes is scored again in full before it is accepted.
"""
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..core.jit import Array
from ..core.lanes import Lanes, Pasts
from ..core.smoothing import Steps
from ..core.sweep import UNIFORMS_PER_ROW, sweep
from ..support.covariances import stds_of
from .errors import ModelFailure
from .global_hypothesis import MIN_IMPROVEMENT, Change, drop_clutter
from .hypothesis import Hypothesis
from .score import Trajectory, try_fit
from .window import Window

MAX_SWEEPS = 6  # of one ascent, which seldom needs more than three
MAX_POLISHING_SWEEPS = 3  # of an ascent that only finishes off another move


class _LaneRows(NamedTuple):
    """One trajectory's rows of `Lanes`, in the same order."""

    references: Array
    birth_means: Array
    starts: Array
    ends: Array
    totals: Array
    log_odds: Array
    predicted: Array
    slopes: Array
    pulls: Array
    detections: Array
    noises: Array
    detected_parts: Array


class _Lane(NamedTuple):
    parts: range
    rows: _LaneRows
    steps: Steps


#: Most trajectories go through many sweeps unchanged.
_cached_lanes: WeakKeyDictionary[Trajectory, _Lane] = WeakKeyDictionary()


def _build_lane(window: Window, trajectory: Trajectory) -> _Lane:
    span, life, means = trajectory.span, trajectory.life, trajectory.means
    first_part = int(window.first_parts[span.start])
    stop_part = max(first_part, int(window.stop_parts[span.stop - 1]))
    parts = np.arange(first_part, stop_part)
    stds = stds_of(trajectory.covars)
    state_rows = window.table.nodes[parts] - trajectory.first_node
    predicted, slopes = window.linearise(parts, means[state_rows], stds[state_rows])

    # A part may lie among these in time, and yet be of a scan outside the span.
    num_reports = len(life.log_detection_odds)
    reports = window.table.reports[parts] - window.scans.report_starts[span.start]
    in_span = (reports >= 0) & (reports < num_reports)
    log_odds = np.full(len(parts), -np.inf)
    log_odds[in_span] = life.log_detection_odds[reports[in_span]]

    detected = window.part_of[trajectory.detections] - first_part
    detections = np.full(len(parts), -1)
    detections[detected] = trajectory.detections
    noises = np.zeros(len(parts), np.int64)
    noises[detected] = trajectory.hypothesis.noises
    pulls = np.zeros((len(parts), window.size))
    pulls[detected] = trajectory.pulls
    detected_parts = np.full(num_reports, -1)
    detected_parts[reports[detected]] = parts[detected]

    by_mode = window.dynamics.along(trajectory.first_node, means, stds)
    steps = window.dynamics.mix_modes(trajectory.first_node, trajectory.mode_probs, by_mode)
    starts = life.starts + window.births.log_ratios(*trajectory.scan_moments(window))
    rows = _LaneRows(means, window.births.offsets(means), starts, life.ends, life.totals, log_odds,
                     predicted, slopes, pulls, detections, noises, detected_parts)
    return _Lane(range(first_part, stop_part), rows, steps)


def _lane_of(window: Window, trajectory: Trajectory) -> _Lane:
    if trajectory not in _cached_lanes:
        _cached_lanes[trajectory] = _build_lane(window, trajectory)
    return _cached_lanes[trajectory]


def forget_lanes(trajectories: Iterable[Trajectory]) -> None:
    """Free the memory of the lanes of trajectories that are kept, but seldom swept again."""
    for trajectory in trajectories:
        _cached_lanes.pop(trajectory, None)


def linearise_along(window: Window, trajectory: Trajectory, parts: Array) -> tuple[Array, Array]:
    """`Window.linearise` about a trajectory's states, for some parts of its span."""
    lane = _lane_of(window, trajectory)
    chosen = parts - lane.parts.start
    return lane.rows.predicted[chosen], lane.rows.slopes[chosen]


def _row_offsets(sizes: list[int], firsts: list[int] | Array) -> Array:
    """For blocks of rows that lie end to end: each one's first row, less its first number."""
    return np.cumsum(sizes) - np.array(sizes) - np.array(firsts)


def _join_lanes(window: Window, trajectories: Sequence[Trajectory],
                lanes: Sequence[_Lane]) -> tuple[Lanes, Steps]:
    first_parts = np.array([lane.parts.start for lane in lanes])
    stop_parts = np.array([lane.parts.stop for lane in lanes])
    first_scans = [trajectory.span.start for trajectory in trajectories]
    node_rows = _row_offsets([len(lane.rows.references) for lane in lanes],
                             [trajectory.first_node for trajectory in trajectories])
    scan_rows = _row_offsets([len(lane.rows.starts) for lane in lanes], first_scans)
    report_rows = _row_offsets([len(lane.rows.detected_parts) for lane in lanes],
                               window.scans.report_starts[first_scans])
    part_rows = _row_offsets([len(lane.parts) for lane in lanes], first_parts)
    rows = _concatenate_fields([lane.rows for lane in lanes])
    steps = _concatenate_fields([lane.steps for lane in lanes])
    return (Lanes(first_parts, stop_parts, node_rows, scan_rows, report_rows, part_rows, *rows),
            Steps(*steps))


def _concatenate_fields(tuples: Sequence[tuple[Array, ...]]) -> list[Array]:
    return [np.concatenate(arrays) for arrays in zip(*tuples)]


def _initial_pasts(window: Window, trajectories: Sequence[Trajectory]) -> Pasts:
    """Before any detection, only the trajectories that have an origin have started."""
    count, size = len(trajectories), window.size
    pasts = Pasts(ids=np.arange(count), started=np.zeros(count, bool),
                  nodes=np.zeros(count, np.int64), means=np.zeros((count, size)),
                  covars=np.zeros((count, size, size)), log_weights=np.zeros(count),
                  scores_alone=np.zeros(count))
    for lane, trajectory in enumerate(trajectories):
        if trajectory.origin >= 0:
            belief = window.origins[trajectory.origin].belief
            pasts.started[lane] = True
            pasts.log_weights[lane] = trajectory.log_origin
            pasts.means[lane] = window.births.offsets(trajectory.means[0], belief.means[0])
            pasts.covars[lane] = belief.covars[0]
    return pasts


def propose(window: Window, trajectories: Sequence[Trajectory], available: Array,
            generator: np.random.Generator | None = None) -> list[Hypothesis]:
    """Make one sweep, among the `available` detections. With a generator it draws its choices."""
    available = available.copy()
    swept, their_lanes, unchanged = [], [], []
    for trajectory in trajectories:
        try:
            their_lanes.append(_lane_of(window, trajectory))
            swept.append(trajectory)
        except ModelFailure:
            available[trajectory.detections] = False
            unchanged.append(trajectory.hypothesis)
    if not swept:
        return unchanged

    lanes, steps = _join_lanes(window, swept, their_lanes)
    num_uniforms = UNIFORMS_PER_ROW * len(lanes.detections)
    if generator is None:
        temperature, uniforms = 0.0, np.zeros(num_uniforms)
    else:
        temperature, uniforms = 1.0, generator.random(num_uniforms)
    periodic = np.isin(np.arange(window.size), window.dynamics.periodic_axes)
    ids = sweep(window.table, lanes, steps, _initial_pasts(window, swept), window.births.covar,
                periodic, available, temperature, uniforms)
    return unchanged + _read_hypotheses(window, swept, lanes, ids)


def _read_hypotheses(window: Window, trajectories: Sequence[Trajectory], lanes: Lanes,
                     ids: Array) -> list[Hypothesis]:
    """Gather the detections that a sweep has left on the lanes, by the `ids` of their rows."""
    rows = np.flatnonzero(lanes.detections >= 0)
    rows = rows[np.lexsort((lanes.detections[rows], ids[rows]))]
    detections, ids = lanes.detections[rows], ids[rows]
    row_lanes = np.arange(len(trajectories)).repeat(lanes.stop_parts - lanes.first_parts)[rows]
    states = lanes.references[lanes.node_rows[row_lanes] + window.nodes_of(detections)]
    noises = lanes.noises[rows]
    # An origin keeps the id of its first lane, and stays even if it has no detections left.
    origins = {lane: trajectory.origin for lane, trajectory in enumerate(trajectories)
               if trajectory.origin >= 0}
    hypotheses = []
    for number in sorted({*ids.tolist(), *origins}):
        start, stop = ids.searchsorted([number, number + 1])
        hypotheses.append(Hypothesis(detections[start:stop], noises[start:stop],
                                     states[start:stop], origins.get(number, -1)))
    return hypotheses


def _label_components(window: Window, old: Sequence[Trajectory],
                      new: Sequence[Hypothesis]) -> list[int]:
    """Label the old and then the new, alike for those that shared detections or origins link."""
    holders = np.full(window.num_detections + len(window.origins), -1)

    def possessions(hypothesis: Hypothesis) -> Array:
        if hypothesis.origin < 0:
            return hypothesis.detections
        return np.append(hypothesis.detections, window.num_detections + hypothesis.origin)

    for index, trajectory in enumerate(old):
        holders[possessions(trajectory.hypothesis)] = index
    labels = np.arange(len(old) + len(new))
    for index, hypothesis in enumerate(new, len(old)):
        for holder in set(holders[possessions(hypothesis)].tolist()) - {-1}:
            low, high = sorted((labels[holder], labels[index]))
            labels[labels == high] = low
    return labels.tolist()


def _improves(change: Change) -> bool:
    return change.improvement >= MIN_IMPROVEMENT


def apply(window: Window, trajectories: Sequence[Trajectory], proposed: Sequence[Hypothesis],
          accepts: Callable[[Change], bool]) -> list[Trajectory]:
    """Split a proposal into changes that are independent, and make each one that it `accepts`."""
    by_key = {hypothesis.key: hypothesis for hypothesis in proposed}
    result = [trajectory for trajectory in trajectories if trajectory.key in by_key]
    old = [trajectory for trajectory in trajectories if trajectory.key not in by_key]
    unchanged = {trajectory.key for trajectory in result}
    new = [hypothesis for key, hypothesis in by_key.items() if key not in unchanged]
    if not old and not new:
        return result

    labels = _label_components(window, old, new)
    old_labels, new_labels = labels[:len(old)], labels[len(old):]
    for component in sorted(set(labels)):
        before = [trajectory for trajectory, label in zip(old, old_labels) if label == component]
        fits = [try_fit(window, hypothesis) for hypothesis, label in zip(new, new_labels)
                if label == component]
        after = drop_clutter(window, [fitted for fitted in fits if fitted is not None])
        if None not in fits and accepts(Change(before, after)):
            result += after
        else:
            result += before
    return result


def ascend(window: Window, trajectories: Sequence[Trajectory], available: Array | None = None,
           max_sweeps: int = MAX_SWEEPS) -> list[Trajectory]:
    """Sweep until the score stops rising. By default, all detections are `available`."""
    if available is None:
        available = np.ones(window.num_detections, bool)
    current = list(trajectories)
    for _ in range(max_sweeps):
        before = current
        current = apply(window, before, propose(window, before, available), _improves)
        if set(current) == set(before):
            break
    return drop_clutter(window, current)
