"""Reassign and Exchange, as `core.sweep` proposes them, kept only where the true score rises."""
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..core import sweep as core
from ..core.jit import Array
from ..core.smoothing import Steps
from ..support.covariances import stds_of
from .errors import ModelFailure
from .recording import Hypothesis
from .score import Trajectory, fit, key_of
from .window import Window

MOST_SWEEPS = 6  # of one ascent, which seldom needs more than three
LEAST_GAIN = 1e-3  # less is the error of linearisation
LEAST_OUTLIER = 5.0  # standard deviations of the noise: a sweep deals with less


class _Lane(NamedTuple):
    """One trajectory's rows of `core.sweep.Lanes`, and its `Steps`."""

    paths: Array
    birth_means: Array
    starts: Array
    ends: Array
    totals: Array
    log_gains: Array
    predicted: Array
    slopes: Array
    pulls: Array
    held: Array
    noises: Array
    held_looks: Array
    matrices: Array
    drifts: Array
    step_noises: Array


#: Most trajectories go through many sweeps unchanged.
_lanes: WeakKeyDictionary[Trajectory, _Lane] = WeakKeyDictionary()


def _look_range(window: Window, trajectory: Trajectory) -> range:
    first = int(window.first_looks[trajectory.span.start])
    return range(first, max(first, int(window.stop_looks[trajectory.span.stop - 1])))


def _lane(window: Window, trajectory: Trajectory) -> _Lane:
    span, life, looks = trajectory.span, trajectory.life, _look_range(window, trajectory)
    numbers = np.arange(looks.start, looks.stop)
    nodes, stds = window.looks.nodes[numbers] - trajectory.first_node, stds_of(trajectory.covars)
    predicted, slopes = window.linearise(numbers, trajectory.means[nodes], stds[nodes])
    first_report = window.scans.report_starts[span.start]
    reports = window.looks.reports[numbers] - first_report
    inside = (reports >= 0) & (reports < len(life.log_gains))
    log_gains = np.full(len(looks), -np.inf)
    log_gains[inside] = life.log_gains[reports[inside]]

    rows = window.look_of[trajectory.detections] - looks.start
    held, noises = np.full(len(looks), -1), np.zeros(len(looks), np.int64)
    pulls, held_looks = np.zeros((len(looks), window.size)), np.full(len(life.log_gains), -1)
    held[rows], noises[rows] = trajectory.detections, trajectory.hypothesis.noises
    pulls[rows], held_looks[reports[rows]] = trajectory.pulls, numbers[rows]
    steps = window.dynamics.under(
        trajectory.first_node, trajectory.modes,
        window.dynamics.along(trajectory.first_node, trajectory.means, stds))
    starts = life.starts + window.births.log_ratios(*trajectory.at_scans(window))
    return _Lane(trajectory.means, window.births.offsets(trajectory.means), starts, life.ends,
                 life.totals, log_gains, predicted, slopes, pulls, held, noises, held_looks,
                 *steps)


def _known_lane(window: Window, trajectory: Trajectory) -> _Lane:
    if trajectory not in _lanes:
        _lanes[trajectory] = _lane(window, trajectory)
    return _lanes[trajectory]


def forget_lanes(trajectories: Iterable[Trajectory]) -> None:
    """Free the memory of the lanes of trajectories that are kept, but seldom swept again."""
    for trajectory in trajectories:
        _lanes.pop(trajectory, None)


def measured(window: Window, trajectory: Trajectory, looks: Array) -> tuple[Array, Array]:
    """`Window.linearise` along a trajectory, for some looks of its span."""
    lane, rows = _known_lane(window, trajectory), looks - _look_range(window, trajectory).start
    return lane.predicted[rows], lane.slopes[rows]


def _row_offsets(arrays: Iterable[Array], firsts: Iterable[int]) -> Array:
    sizes = np.array([len(array) for array in arrays])
    return sizes.cumsum() - sizes - np.array(list(firsts))


def _pasts(window: Window, trajectories: Sequence[Trajectory]) -> core.Pasts:
    count, size = len(trajectories), window.size
    pasts = core.Pasts(np.arange(count), np.zeros(count, bool), np.zeros(count, np.int64),
                       np.zeros((count, size)), np.zeros((count, size, size)), np.zeros(count),
                       np.zeros(count))
    for lane, trajectory in enumerate(trajectories):
        if trajectory.origin >= 0:
            belief = window.origins[trajectory.origin].belief
            pasts.started[lane], pasts.log_weights[lane] = True, trajectory.log_origin
            pasts.means[lane] = window.births.offsets(trajectory.means[0], belief.means[0])
            pasts.covars[lane] = belief.covars[0]
    return pasts


def propose(window: Window, trajectories: Sequence[Trajectory], available: Array,
            generator: np.random.Generator | None = None) -> list[Hypothesis]:
    """One sweep, among the `available` detections. With a generator it draws its choices."""
    available, movable, fixed = available.copy(), [], []
    for trajectory in trajectories:
        try:
            _known_lane(window, trajectory)
            movable.append(trajectory)
        except ModelFailure:
            available[trajectory.detections] = False
            fixed.append(trajectory.hypothesis)
    if not movable:
        return fixed
    own, ranges = [_lanes[one] for one in movable], [_look_range(window, one) for one in movable]
    joined = _Lane(*map(np.concatenate, zip(*own)))
    lanes = core.Lanes(
        np.array([looks.start for looks in ranges]), np.array([looks.stop for looks in ranges]),
        _row_offsets([lane.paths for lane in own], [one.first_node for one in movable]),
        _row_offsets([lane.starts for lane in own], [one.span.start for one in movable]),
        _row_offsets([lane.held_looks for lane in own],
                     [window.scans.report_starts[one.span.start] for one in movable]),
        _row_offsets([lane.held for lane in own], [looks.start for looks in ranges]),
        *joined[:-len(Steps._fields)])
    wraps = np.isin(np.arange(window.size), window.dynamics.wrapping)
    count = 3 * len(lanes.held)
    owners = core.sweep(
        window.looks, lanes, Steps(*joined[-len(Steps._fields):]), _pasts(window, movable),
        window.births.covar, wraps, available, 0.0 if generator is None else 1.0,
        np.zeros(count) if generator is None else generator.random(count))
    return fixed + _hypotheses(window, movable, lanes, owners)


def _hypotheses(window: Window, trajectories: Sequence[Trajectory], lanes: core.Lanes,
                owners: Array) -> list[Hypothesis]:
    rows = np.flatnonzero(lanes.held >= 0)
    rows = rows[np.lexsort((lanes.held[rows], owners[rows]))]
    lane_of = np.arange(len(trajectories)).repeat(lanes.stop_looks - lanes.first_looks)[rows]
    nodes = window.looks.nodes[window.look_of[lanes.held[rows]]]
    whole = Hypothesis(lanes.held[rows], lanes.noises[rows],
                       lanes.paths[lanes.node_rows[lane_of] + nodes])
    origins = {lane: one.origin for lane, one in enumerate(trajectories) if one.origin >= 0}
    owners = owners[rows]
    return [whole.take(slice(*owners.searchsorted([owner, owner + 1])))._replace(
        origin=origins.get(owner, -1)) for owner in sorted({*owners.tolist(), *origins})]


def bare(window: Window, origin: int) -> Trajectory:
    """An origin without detections."""
    none = np.empty(0, np.int64)
    return fit(window, Hypothesis(none, none, np.empty((0, window.size)), origin))


def try_fit(window: Window, hypothesis: Hypothesis) -> Trajectory | None:
    """None for a proposal whose score cannot be trusted."""
    try:
        trajectory = fit(window, hypothesis)
    except ModelFailure:
        return None
    return trajectory if trajectory.is_settled else None


def worthwhile(window: Window, trajectories: Iterable[Trajectory]) -> list[Trajectory]:
    """Without those whose detections are likelier as clutter. An origin stays, without them."""
    kept = []
    for trajectory in trajectories:
        if not trajectory.score <= 0 or not len(trajectory.detections):  # NaN is reported later
            kept.append(trajectory)
        elif trajectory.origin >= 0:
            kept.append(bare(window, trajectory.origin))
    return kept


def without_outliers(window: Window, trajectory: Trajectory) -> Trajectory:
    """Drop the detections that fit it worst, for as long as that raises its score.

    While a filter is unsure where an object is, it may take detections that are far from it. One
    of those bends the whole path, and can make a good trajectory look worthless to a sweep.
    """
    while len(trajectory.detections) > 1:
        looks = window.look_of[trajectory.detections]
        nodes = window.looks.nodes[looks] - trajectory.first_node
        predicted, _ = window.linearise(looks, trajectory.means[nodes],
                                        stds_of(trajectory.covars[nodes]))
        residuals = window.whitened(looks, window.looks.values[trajectory.detections] - predicted)
        weights = window.looks.weights[looks, trajectory.hypothesis.noises]
        sizes = np.sqrt(weights * (residuals**2).sum(axis=1))
        is_kept = sizes <= max(sizes.max() / 2, LEAST_OUTLIER)
        if is_kept.all() or not is_kept.any():
            break
        fewer = fit(window, trajectory.hypothesis.take(is_kept))
        if not fewer.score > trajectory.score:
            break
        trajectory = fewer
    return trajectory


def total(trajectories: Iterable[Trajectory]) -> float:
    return sum(trajectory.score for trajectory in trajectories)


def gains(before: Sequence[Trajectory], after: Sequence[Trajectory]) -> bool:
    return total(after) - total(before) >= LEAST_GAIN


def _linked(window: Window, old: Sequence[Trajectory], new: Sequence[Hypothesis]) -> Array:
    """Label both, so that those which share a detection or an origin have the same label."""
    holders = np.full(window.num_detections + len(window.origins), -1)

    def claims(hypothesis: Hypothesis) -> Array:
        if hypothesis.origin < 0:
            return hypothesis.detections
        return np.append(hypothesis.detections, window.num_detections + hypothesis.origin)

    for place, trajectory in enumerate(old):
        holders[claims(trajectory.hypothesis)] = place
    labels = np.arange(len(old) + len(new))
    for place, hypothesis in enumerate(new, len(old)):
        for holder in set(holders[claims(hypothesis)].tolist()) - {-1}:
            low, high = sorted((labels[holder], labels[place]))
            labels[labels == high] = low
    return labels


def apply(window: Window, trajectories: Sequence[Trajectory], proposed: Sequence[Hypothesis],
          accepts: Callable[[Sequence[Trajectory], Sequence[Trajectory]], bool] = gains,
          ) -> list[Trajectory]:
    """Make each separate change that a proposal holds, if `accepts` its before and after."""
    keys = {key_of(hypothesis): hypothesis for hypothesis in proposed}
    result = [trajectory for trajectory in trajectories if trajectory.key in keys]
    old = [trajectory for trajectory in trajectories if trajectory.key not in keys]
    unchanged = {trajectory.key for trajectory in result}
    new = [hypothesis for key, hypothesis in keys.items() if key not in unchanged]
    if not old and not new:
        return result
    labels = _linked(window, old, new).tolist()
    for label in sorted(set(labels)):
        before = [one for one, other in zip(old, labels) if other == label]
        fits = [try_fit(window, one) for one, other in zip(new, labels[len(old):])
                if other == label]
        after = worthwhile(window, filter(None, fits))
        result += after if all(fits) and accepts(before, after) else before
    return result


def ascend(window: Window, trajectories: Sequence[Trajectory], available: Array,
           most_sweeps: int = MOST_SWEEPS) -> list[Trajectory]:
    """Sweep until nothing more is gained."""
    current = list(trajectories)
    for _ in range(most_sweeps):
        before = current
        current = apply(window, current, propose(window, current, available))
        if set(current) == set(before):
            break
    return worthwhile(window, current)
