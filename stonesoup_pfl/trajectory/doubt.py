"""What the near-best explanations add to the errors of the best one.

Small differences, such as which of two close objects made a detection, are sampled by sweeps. The
states are averaged over the samples, and their spread joins the covariance. Large ones, such as a
ghost that fits as well as the truth, are those that Rebuild has met. Their mean would be where no
object is, so they only widen the covariance, toward their own states.
"""
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

from ..core.jit import Array
from ..support.covariances import stds_of
from . import sweeps
from .rebuild import Change, holders_of
from .score import Trajectory
from .window import Window

MOST_SQUARED_DISTANCE = 100.0  # between the states of one object in two samples
#: A draw has been misled by its linearisation if it loses more than the first, plus the second for
#: each detection that it takes up, lets go or gives another noise.
MOST_SAMPLED_LOSS, MOST_LOSS_EACH = 30.0, 5.0
LEAST_LOG_ODDS = -7.0  # of an explanation that is counted
MOST_PAIRS = 100_000  # of states that are compared at a time, which bounds the memory
SAME_SHARE = 0.7  # of their detections, for two trajectories to count as one


@dataclass
class Doubt:
    """For each scan of a trajectory's span."""

    existence: Array
    shifts: Array  # of the mean
    spreads: Array  # added to the covariance
    chances: Array  # for each of its detections: that this object made it


class _States:
    """Some trajectories' states (T, K, n) in all of a window's scans."""

    def __init__(self, window: Window, trajectories: Sequence[Trajectory]) -> None:
        shape, axes = (len(trajectories), window.num_scans), window.measured_axes
        self.alive, self.means = np.zeros(shape), np.zeros((*shape, window.size))
        #: Of the measured axes alone.
        self.precisions = np.zeros((*shape, len(axes), len(axes)))
        for place, trajectory in enumerate(trajectories):
            span = slice(trajectory.span.start, trajectory.span.stop)
            self.alive[place, span] = trajectory.prob_alive
            self.means[place, span], covars = trajectory.at_scans(window)
            self.precisions[place, span] = _precisions(covars[:, axes][:, :, axes])


def _precisions(covars: Array) -> Array:
    """Unlike a pseudo-inverse, it gives an axis that is known exactly a very high precision."""
    stds = np.maximum(stds_of(covars), 1e-100)
    scales = stds[..., :, None] * stds[..., None, :]
    return np.linalg.inv(covars / scales + 1e-10 * np.eye(covars.shape[-1])) / scales


def _squared_distances(gaps: Array, precisions: Array) -> Array:
    """Two objects without range differ only across their rays, which no variance alone shows."""
    return np.einsum('...a,...ab,...b->...', gaps, precisions, gaps)


def _closeness(window: Window, first: _States, second: _States, scans: slice) -> Array:
    """(T, T', K): of each two states in these scans. It is 0 for those of different objects."""
    alive, other_alive = first.alive[:, None, scans], second.alive[:, scans]
    gaps = window.dynamics.wrapped(second.means[:, scans] - first.means[:, None, scans])
    gaps = gaps[..., window.measured_axes]
    # Under the sum of the two covariances, all the rays of one sensor would meet there.
    distances = np.minimum(_squared_distances(gaps, first.precisions[:, None, scans]),
                           _squared_distances(gaps, second.precisions[:, scans])) / 2
    closeness = alive * other_alive * np.maximum(1 - distances / MOST_SQUARED_DISTANCE, 0)
    return np.where((alive > 0.01) & (other_alive > 0.01), closeness, 0.0)


def _matches(window: Window, first: _States, second: _States) -> Array:
    """(T, K): in each scan, the place in `second` of each one's counterpart, or -1."""
    matches = np.full(first.alive.shape, -1)
    step = MOST_PAIRS // max(len(first.alive) * len(second.alive), 1) + 1
    for start in range(0, window.num_scans, step):
        closeness = _closeness(window, first, second, slice(start, start + step))
        # Only a scan in which some state is close to two others needs an assignment.
        is_close = closeness > 0
        has_choice = ((is_close.sum(axis=0) > 1).any(axis=0)
                      | (is_close.sum(axis=1) > 1).any(axis=0))
        rows, columns, offsets = np.nonzero(is_close & ~has_choice)
        matches[rows, start + offsets] = columns
        for offset in np.flatnonzero(has_choice).tolist():
            rows, columns = linear_sum_assignment(closeness[..., offset], maximize=True)
            is_near = closeness[rows, columns, offset] > 0
            matches[rows[is_near], start + offset] = columns[is_near]
    return matches


def _is_plausible(before: Sequence[Trajectory], after: Sequence[Trajectory]) -> bool:
    old, new = ({choice for one in trajectories
                 for choice in zip(one.detections.tolist(), one.hypothesis.noises.tolist())}
                for trajectories in (before, after))
    num_changed = len({detection for detection, _ in old ^ new})
    loss = sweeps.total(before) - sweeps.total(after)
    return loss <= MOST_SAMPLED_LOSS + MOST_LOSS_EACH * num_changed


def sample(window: Window, trajectories: Sequence[Trajectory], count: int,
           generator: np.random.Generator) -> list[list[Trajectory]]:
    """A chain of sweeps that draw their choices."""
    samples, current = [], list(trajectories)
    available = np.ones(window.num_detections, bool)
    for _ in range(count):
        proposed = sweeps.propose(window, current, available, generator)
        before, current = current, sweeps.apply(window, current, proposed, _is_plausible)
        sweeps.forget_lanes(set(before) - set(current))
        samples.append(current)
    return samples


def of_samples(window: Window, best: Sequence[Trajectory],
               samples: Sequence[Sequence[Trajectory]]) -> list[Doubt]:
    states, holders = _States(window, best), holders_of(window, best)
    weights, firsts = states.alive.copy(), np.zeros(states.means.shape)
    seconds = np.zeros((*states.means.shape, window.size))
    held = np.flatnonzero(holders >= 0)
    agreements, scans = np.ones(window.num_detections), np.arange(window.num_scans)
    for drawn in samples:
        if not drawn:
            continue
        others = _States(window, drawn)
        matches = _matches(window, states, others)
        alive = np.where(matches >= 0, others.alive[matches, scans], 0.0)
        gaps = window.dynamics.wrapped(others.means[matches, scans] - states.means)
        weights += alive
        firsts += alive[..., None] * gaps
        seconds += np.einsum('tk,tka,tkb->tkab', alive, gaps, gaps)
        counterparts = matches[holders[held], window.scans_of(held)]
        agreements[held[(counterparts >= 0)
                        & (counterparts == holders_of(window, drawn)[held])]] += 1
    shifts = firsts / np.maximum(weights, 1e-300)[..., None]
    spreads = (seconds / np.maximum(weights, 1e-300)[..., None, None]
               - shifts[..., :, None] * shifts[..., None, :])
    doubts, count = [], len(samples) + 1
    for place, trajectory in enumerate(best):
        span = slice(trajectory.span.start, trajectory.span.stop)
        doubts.append(Doubt(weights[place, span] / count, shifts[place, span],
                            spreads[place, span], agreements[trajectory.detections] / count))
    return doubts


def add_rivals(window: Window, best: Sequence[Trajectory], doubts: Sequence[Doubt],
               rivals: Sequence[Change]) -> None:
    """Widen each state toward the rival explanation that bears on it most."""
    holders = holders_of(window, best)
    extras = [np.zeros(doubt.spreads.shape) for doubt in doubts]
    sizes = [np.zeros(len(doubt.spreads)) for doubt in doubts]
    for rival in rivals:
        places = _counterparts(holders, best, rival.old)
        if rival.gain < LEAST_LOG_ODDS or not places or not rival.new:
            continue
        chance, others = float(expit(rival.gain)), _States(window, rival.new)
        states = _States(window, [best[place] for place in places])
        for row, place in enumerate(places):
            span = slice(best[place].span.start, best[place].span.stop)
            gaps = window.dynamics.wrapped(others.means[:, span] - states.means[row, span])
            distances = _squared_distances(
                gaps[..., window.measured_axes], states.precisions[row, span])
            distances[others.alive[:, span] < 0.5] = np.inf
            nearest, scans = distances.argmin(axis=0), np.arange(distances.shape[1])
            size, gaps = chance * distances[nearest, scans], gaps[nearest, scans]
            wider = np.isfinite(size) & (size > sizes[place])
            sizes[place][wider] = size[wider]
            extras[place][wider] = chance * gaps[wider, :, None] * gaps[wider, None]
    for doubt, extra in zip(doubts, extras):
        doubt.spreads = doubt.spreads + extra


def _counterparts(holders: Array, best: Sequence[Trajectory],
                  earlier: Sequence[Trajectory]) -> list[int]:
    """The places of those of the best trajectories that are much like earlier ones."""
    places = []
    for trajectory in earlier:
        held = holders[trajectory.detections]
        counts = np.bincount(held[held >= 0], minlength=1)
        place = int(counts.argmax())
        if counts[place] and counts[place] >= SAME_SHARE * max(
                len(held), len(best[place].detections)):
            places.append(place)
    return places
