"""Regroup: two trajectories swap their later detections, but only those of some sensors.

Often the sensors fall into two sets that measure nearly separate things, as two arrays do. Where
two objects cross in the view of one set, a tracker may follow the wrong one on that set alone, and
then has two ghosts. Neither Exchange, which swaps all sensors, nor Reassign undoes that.

For each pair that comes close, a linear model finds the two sets. A swap is scored at each scan in
which the pair crosses for one of them, and the best swaps are swept with their neighbours.
"""
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..core.jit import Array
from . import sweeps
from .errors import ModelFailure
from .global_hypothesis import Change, holders_of, keep_the_better, successors_of
from .joins import join_all
from .rebuild import MIN_PARTNER_SHARE
from .score import Trajectory, fit_undetected, try_fit
from .window import Window

CONFUSION_DISTANCE = 4.0  # deviations of a sensor's noise, within which it may confuse two objects
#: The squared whitened residuals that a swap may leave in each scan, and still fit the data,
MAX_RESIDUAL_PER_SCAN = 9.0
#: plus this share of the pair's squared gaps, for the error of one linear model of both.
LINEARISATION_SHARE = 0.005
MAX_LOSS = 80.0  # of score, by a swap before its sweeps, which seldom win back more
MAX_FREED = 12  # trajectories in the sweeps after one swap, which bounds their cost
MAX_START_GAP = 3  # scans between two births, for the sensors to pair them wrongly from the start

Pair = tuple[Trajectory, Trajectory]


class _Gaps(NamedTuple):
    """How two trajectories differ, in each of the L parts of the scans that both are seen in."""

    scans: Array
    sensors: Array
    values: Array  # (L, z): the whitened difference between their predicted measurements
    slopes: Array  # (L, z, n): the mean of theirs


def regroup(window: Window, trajectories: Sequence[Trajectory], num_attempts: int,
            min_improvement: float = 0.0, suspects: Sequence[Pair] | None = None,
            may_drop_origins: bool = False) -> tuple[list[Trajectory], list[Change]]:
    """Sweep the best swaps, up to `num_attempts` of them, and keep those that raise the score.

    It tries the successors of the `suspects`, or else all pairs that come close. If it
    `may_drop_origins`, a swap may also date from before the window. Returns the best trajectories,
    and the changes to the alternatives that it met.
    """
    current = list(trajectories)
    alternatives = []
    close = _close_pairs(window, current)
    swaps: dict[Pair, list[Change]] = {}  # that are not yet swept
    for _ in range(num_attempts):
        pairs = list(close) if suspects is None else _successor_pairs(window, current, suspects)
        for pair in pairs:
            if pair not in swaps:
                swaps[pair] = _promising_swaps(window, pair, may_drop_origins)
        waiting = [swap for pair in pairs for swap in swaps[pair]]
        if not waiting:
            break
        best = max(waiting, key=lambda swap: swap.improvement)
        swaps[best.old[0], best.old[1]].remove(best)
        change = _sweep_with_neighbours(window, current, best, close)
        better, alternative = keep_the_better(current, change, min_improvement)
        alternatives.append(alternative)
        if better != current:
            current = better
            close = _close_pairs(window, current)
    return current, alternatives


def _close_pairs(window: Window, trajectories: Sequence[Trajectory]) -> Counter[Pair]:
    """For each pair, the number of parts in which a sensor may confuse their detections."""
    holders = holders_of(window, trajectories)
    detections = np.flatnonzero(holders >= 0)
    parts = window.part_of[detections]
    values = window.whitened(parts, window.table.values[detections])
    # A further axis puts the detections of different parts out of each other's reach.
    points = np.column_stack((2 * CONFUSION_DISTANCE * parts, values))
    neighbours = KDTree(points).query_pairs(CONFUSION_DISTANCE, output_type='ndarray')
    pairs, counts = np.unique(np.sort(holders[detections][neighbours]), axis=0, return_counts=True)
    return Counter({(trajectories[first], trajectories[second]): count
                    for (first, second), count in zip(pairs.tolist(), counts.tolist())})


def _successor_pairs(window: Window, trajectories: Sequence[Trajectory],
                     suspects: Sequence[Pair]) -> list[Pair]:
    pairs = []
    for suspect_pair in suspects:
        successors = successors_of(window, trajectories, suspect_pair)
        if len(set(successors)) == 2:
            pairs.append((successors[0], successors[1]))
    return list(dict.fromkeys(pairs))


def _promising_swaps(window: Window, pair: Pair, may_drop_origins: bool) -> list[Change]:
    try:
        gaps = _gaps_of(window, pair)
    except ModelFailure:
        return []
    sensor_sets = _split_sensors(window, gaps)
    swaps = [_swap(window, pair, sensors, scan)
             for sensors in sensor_sets for scan in _crossings(gaps, sensors)]
    first, second = pair
    start_together = abs(first.seen.start - second.seen.start) <= MAX_START_GAP
    are_born = first.origin < 0 and second.origin < 0
    if sensor_sets and start_together and (are_born or may_drop_origins):
        swaps.append(_swap(window, pair, sensor_sets[0], None))
    return [swap for swap in swaps if swap is not None and swap.improvement > -MAX_LOSS]


def _gaps_of(window: Window, pair: Pair) -> _Gaps:
    first, second = pair
    scans = window.table.scans
    start, stop = max(first.seen.start, second.seen.start), min(first.seen.stop, second.seen.stop)
    parts = np.flatnonzero((scans >= start) & (scans < stop))
    first_values, first_slopes = sweeps.linearise_along(window, first, parts)
    second_values, second_slopes = sweeps.linearise_along(window, second, parts)
    return _Gaps(scans[parts], window.sensor_of[parts],
                 window.whitened(parts, second_values - first_values),
                 (first_slopes + second_slopes) / 2)


def _absorbed_gaps(window: Window, gaps: _Gaps, sensor_rows: Array) -> Array:
    """For each sensor, a vector: the part of its gaps that a shift of each scan's state absorbs.

    If a set of sensors is swapped, its gaps become residuals. A new fit then lowers their sum of
    squares by the squared length of the sum of that set's vectors. `sensor_rows` numbers each
    part's sensor from zero.
    """
    scans = gaps.scans - gaps.scans.min()
    num_sensors = sensor_rows.max() + 1
    size = len(window.measured_axes)
    # Shifts are in the birth density's deviations, so that their prior precision is the identity.
    slopes = (gaps.slopes * np.sqrt(window.births.covar.diagonal()))[..., window.measured_axes]
    precisions = np.tile(np.eye(size), (scans.max() + 1, 1, 1))
    np.add.at(precisions, scans, slopes.transpose(0, 2, 1) @ slopes)
    informations = np.zeros((len(precisions), num_sensors, size))
    np.add.at(informations, (scans, sensor_rows), np.einsum('lza,lz->la', slopes, gaps.values))
    absorbed = np.linalg.solve(np.linalg.cholesky(precisions), informations.transpose(0, 2, 1))
    return absorbed.reshape(-1, num_sensors).T


def _split_sensors(window: Window, gaps: _Gaps) -> list[Array]:
    """The two sets whose swap leaves the smallest residuals, or none if those are too large.

    It is a normalised cut: the sensors are ordered by a leading singular vector, and then split.
    """
    sensors, sensor_rows = np.unique(gaps.sensors, return_inverse=True)
    if len(sensors) < 2:
        return []
    absorbed = _absorbed_gaps(window, gaps, sensor_rows)
    squares = np.bincount(sensor_rows, (gaps.values**2).sum(axis=1)) + 1e-9  # by sensor
    total = squares.sum()
    centred = absorbed - np.outer(squares, absorbed.sum(axis=0)) / total
    vectors, _, _ = np.linalg.svd(centred / np.sqrt(squares)[:, None], full_matrices=False)
    order = np.argsort(vectors[:, 0] / np.sqrt(squares), kind='stable')

    # These have an entry for each cut of that order.
    swapped = squares[order].cumsum()[:-1]
    residuals = swapped - (absorbed[order].cumsum(axis=0)[:-1]**2).sum(axis=1)
    best = int(np.argmin(residuals / np.minimum(swapped, total - swapped)))
    num_scans = np.ptp(gaps.scans) + 1
    if residuals[best] > MAX_RESIDUAL_PER_SCAN * num_scans + LINEARISATION_SHARE * total:
        return []
    return np.split(sensors[order], [best + 1])


def _crossings(gaps: _Gaps, sensors: Array) -> list[int]:
    """The scans in which the two are close for these sensors, and closer than before and after."""
    in_set = np.isin(gaps.sensors, sensors)
    scans, rows = np.unique(gaps.scans[in_set], return_inverse=True)
    mean_squares = np.bincount(rows, (gaps.values[in_set]**2).sum(axis=1)) / np.bincount(rows)
    padded = np.concatenate(([np.inf], mean_squares, [np.inf]))
    is_minimum = (mean_squares < padded[:-2]) & (mean_squares <= padded[2:])
    return scans[is_minimum & (mean_squares < CONFUSION_DISTANCE**2)].tolist()


def _swap(window: Window, pair: Pair, sensors: Array, scan: int | None) -> Change | None:
    """Swap the detections of these sensors from a scan onward.

    If `scan` is None, the swap dates from before the window. The origins were then ghosts
    already, so they are cut off, and joined on again only where that raises the score.
    """
    def is_swapped(trajectory: Trajectory) -> Array:
        in_set = np.isin(window.sensors_of(trajectory.detections), sensors)
        if scan is None:
            return in_set
        return in_set & (window.scans_of(trajectory.detections) >= scan)

    first, second = pair
    swapped = {first: is_swapped(first), second: is_swapped(second)}
    new, origins = [], []
    for receiver, giver in (first, second), (second, first):
        hypothesis = receiver.hypothesis.take(~swapped[receiver]).followed_by(
            giver.hypothesis.take(swapped[giver]))
        if scan is None and hypothesis.origin >= 0:
            origins.append(fit_undetected(window, hypothesis.origin))
            hypothesis = hypothesis._replace(origin=-1)
        if len(hypothesis.detections) or hypothesis.origin >= 0:
            trajectory = try_fit(window, window.in_order(hypothesis))
            if trajectory is None:
                return None
            new.append(trajectory)
    return Change([first, second], join_all(window, new + origins) if origins else new)


def _sweep_with_neighbours(window: Window, trajectories: Sequence[Trajectory], swap: Change,
                           close: Counter[Pair]) -> Change:
    """Sweep a swap's new trajectories, with those that are often close to either old one."""
    freed = list(swap.old)
    for pair, count in close.most_common():
        outsiders = [trajectory for trajectory in pair if trajectory not in swap.old]
        if len(outsiders) != 1 or outsiders[0] in freed or len(freed) >= MAX_FREED:
            continue
        if count >= MIN_PARTNER_SHARE * min(len(trajectory.detections) for trajectory in pair):
            freed.append(outsiders[0])
    neighbours = freed[len(swap.old):]
    staying = [trajectory for trajectory in trajectories if trajectory not in freed]
    available = holders_of(window, staying) < 0
    return Change(freed, sweeps.ascend(
        window, swap.new + neighbours, available, sweeps.MAX_POLISHING_SWEEPS))
