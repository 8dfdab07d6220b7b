"""Regroup: two trajectories swap their later detections, but only those of some sensors.

Often the sensors fall into two sets that measure nearly separate things, as two arrays do. Where
two objects cross in the view of one set, a tracker may follow the wrong one on that set alone, and
then has two ghosts. Neither Exchange, which swaps all sensors, nor Reassign undoes that.
"""
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..core.jit import Array
from . import sweeps
from .errors import ModelFailure
from .joins import join_all
from .rebuild import PARTNER_SHARE, POLISHING_SWEEPS, Change, heirs_of, holders_of, keep_the_better
from .score import Trajectory
from .window import Window

CLOSE = 4.0  # deviations of a sensor's noise, within which it may confuse two objects
MOST_MISFIT = 9.0  # squared residuals of a usual scan, for a ghost to pass as an object
NONLINEAR_SHARE = 0.005  # of their squared gaps, which one linear model of both may leave as well
MOST_LOSS = 80.0  # of a swap before its sweeps, which seldom win back more
MOST_FREED = 12  # trajectories in the sweeps after one swap
MOST_START_GAP = 3  # scans between two births, for the sensors to pair them wrongly from the start

Pair = tuple[Trajectory, Trajectory]


class _Gaps(NamedTuple):
    """How two trajectories differ, in each look between their first and last common scans."""

    scans: Array
    sensors: Array
    gaps: Array  # (L, z): between their whitened measurements
    slopes: Array  # (L, z, n)


def _close_pairs(window: Window, trajectories: Sequence[Trajectory]) -> Counter[Pair]:
    """For each pair, the number of looks in which their detections are close."""
    holders = holders_of(window, trajectories)
    held = np.flatnonzero(holders >= 0)
    looks = window.look_of[held]
    values = window.whitened(looks, window.looks.values[held])
    points = np.column_stack((2 * CLOSE * looks, values))  # other looks are out of reach
    places = np.sort(holders[held][KDTree(points).query_pairs(CLOSE, output_type='ndarray')])
    pairs, counts = np.unique(places, axis=0, return_counts=True)
    return Counter({(trajectories[first], trajectories[second]): count
                    for (first, second), count in zip(pairs.tolist(), counts.tolist())})


def _gaps_of(window: Window, pair: Pair) -> _Gaps:
    start, stop = max(one.seen.start for one in pair), min(one.seen.stop for one in pair)
    looks = np.flatnonzero((window.looks.scans >= start) & (window.looks.scans < stop))
    first, first_slopes = sweeps.measured(window, pair[0], looks)
    second, second_slopes = sweeps.measured(window, pair[1], looks)
    return _Gaps(window.looks.scans[looks], window.sensor_of[looks],
                 window.whitened(looks, second - first), (first_slopes + second_slopes) / 2)


def _explained(window: Window, gaps: _Gaps, rows: Array) -> Array:
    """For each sensor, a vector: the part of its gaps that a shift of each scan's state explains.

    `rows` numbers the sensor of each look. If a set of sensors changes sides, its gaps become
    residuals. A new fit takes the squared length of the sum of their vectors off those.
    """
    scans, size = gaps.scans - gaps.scans.min(), len(window.measured_axes)
    slopes = (gaps.slopes * np.sqrt(window.births.covar.diagonal()))[..., window.measured_axes]
    information = np.tile(np.eye(size), (scans.max() + 1, 1, 1))
    np.add.at(information, scans, slopes.transpose(0, 2, 1) @ slopes)
    pulls = np.zeros((len(information), rows.max() + 1, size))
    np.add.at(pulls, (scans, rows), np.einsum('lza,lz->la', slopes, gaps.gaps))
    explained = np.linalg.solve(np.linalg.cholesky(information), pulls.transpose(0, 2, 1))
    return explained.reshape(-1, rows.max() + 1).T


def _sensor_sets(window: Window, gaps: _Gaps) -> list[Array]:
    """The two sets that could change sides with the least misfit, or none if that is too much.

    It is a normalised cut: the sensors are ordered by a leading singular vector, and then split.
    """
    sensors, rows = np.unique(gaps.sensors, return_inverse=True)
    if len(sensors) < 2:
        return []
    explained = _explained(window, gaps, rows)
    squares = np.bincount(rows, (gaps.gaps**2).sum(axis=1)) + 1e-9
    centred = explained - np.outer(squares, explained.sum(axis=0)) / squares.sum()
    leading = np.linalg.svd(centred / np.sqrt(squares)[:, None], full_matrices=False)[0][:, 0]
    order = np.argsort(leading / np.sqrt(squares), kind='stable')
    moved = squares[order].cumsum()[:-1]
    misfits = moved - (explained[order].cumsum(axis=0)[:-1]**2).sum(axis=1)
    best = int(np.argmin(misfits / np.minimum(moved, squares.sum() - moved)))
    if misfits[best] > MOST_MISFIT * (np.ptp(gaps.scans) + 1) + NONLINEAR_SHARE * squares.sum():
        return []
    return np.split(sensors[order], [best + 1])


def _crossings(gaps: _Gaps, sensors: Array) -> list[int]:
    """The scans in which the two are close for these sensors, and closer than before and after."""
    own = np.isin(gaps.sensors, sensors)
    scans, rows = np.unique(gaps.scans[own], return_inverse=True)
    squares = np.bincount(rows, (gaps.gaps[own]**2).sum(axis=1)) / np.bincount(rows)
    padded = np.concatenate(([np.inf], squares, [np.inf]))
    return scans[(squares < CLOSE**2) & (squares < padded[:-2]) & (squares <= padded[2:])].tolist()


def _swapped(window: Window, pair: Pair, sensors: Array, scan: int | None) -> Change | None:
    """From a scan onward. With None it is from before the window, so they lose their origins."""
    moving = [np.isin(window.sensor_of[window.look_of[one.detections]], sensors)
              & (window.scans_of(one.detections) >= (scan or 0)) for one in pair]
    new, origins = [], []
    for own, other in ((0, 1), (1, 0)):
        hypothesis = pair[own].hypothesis.take(~moving[own]).followed_by(
            pair[other].hypothesis.take(moving[other]))
        if scan is None and hypothesis.origin >= 0:
            origins.append(sweeps.bare(window, hypothesis.origin))
            hypothesis = hypothesis._replace(origin=-1)
        if len(hypothesis.detections) or hypothesis.origin >= 0:
            trajectory = sweeps.try_fit(window, window.in_order(hypothesis))
            if trajectory is None:
                return None
            new.append(trajectory)
    return Change(list(pair), join_all(window, new + origins) if origins else new)


def _swaps(window: Window, pair: Pair, doubts_origins: bool) -> list[Change]:
    """Those that are worth sweeping."""
    try:
        gaps = _gaps_of(window, pair)
    except ModelFailure:
        return []
    sets = _sensor_sets(window, gaps)
    cuts: list[tuple[Array, int | None]] = [
        (sensors, scan) for sensors in sets for scan in _crossings(gaps, sensors)]
    start_together = abs(pair[0].seen.start - pair[1].seen.start) <= MOST_START_GAP
    are_born = pair[0].origin < 0 and pair[1].origin < 0
    if sets and start_together and (are_born or doubts_origins):
        cuts.append((sets[0], None))
    changes = [_swapped(window, pair, sensors, scan) for sensors, scan in cuts]
    return [change for change in changes if change is not None and change.gain > -MOST_LOSS]


def _swept(window: Window, trajectories: Sequence[Trajectory], swap: Change,
           close: Counter[Pair]) -> Change:
    """A swap after sweeps, which its close neighbours join."""
    freed = list(swap.old)
    for pair, count in close.most_common():
        others = [one for one in pair if one not in swap.old]
        if (len(others) == 1 and others[0] not in freed and len(freed) < MOST_FREED
                and count >= PARTNER_SHARE * min(len(one.detections) for one in pair)):
            freed += others
    available = holders_of(window, [one for one in trajectories if one not in freed]) < 0
    return Change(freed, sweeps.ascend(window, swap.new + freed[2:], available, POLISHING_SWEEPS))


def regroup(window: Window, trajectories: Sequence[Trajectory], num_attempts: int,
            least_gain: float = 0.0, suspects: Sequence[Sequence[Trajectory]] | None = None,
            doubts_origins: bool = False) -> tuple[list[Trajectory], list[Change]]:
    """Sweep the best swaps, up to so many. Also returns the changes that gain too little.

    It tries the pairs that go on from the `suspects`, or else all pairs that come close. If it
    `doubts_origins`, a swap may also date from before the window.
    """
    current, rejected = list(trajectories), []
    close, swaps = _close_pairs(window, current), dict[Pair, list[Change]]()
    for _ in range(num_attempts):
        pairs = list(close)
        if suspects is not None:
            heirs = [heirs_of(window, current, pair) for pair in suspects]
            pairs = list(dict.fromkeys((two[0], two[1]) for two in heirs if len(set(two)) == 2))
        for pair in pairs:
            if pair not in swaps:
                swaps[pair] = _swaps(window, pair, doubts_origins)
        waiting = [swap for pair in pairs for swap in swaps[pair]]
        if not waiting:
            break
        best = max(waiting, key=lambda swap: swap.gain)
        swaps[best.old[0], best.old[1]].remove(best)
        change = _swept(window, current, best, close)
        better, rival = keep_the_better(current, change, least_gain)
        rejected.append(rival)
        if better != current:
            current, close = better, _close_pairs(window, better)
    return current, rejected
