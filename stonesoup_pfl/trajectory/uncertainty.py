"""What the uncertainty of the associations adds to the errors of the best trajectories.

Small differences, such as which of two close objects made a detection, are sampled by sweeps. The
states are averaged over the samples, and their spread joins the covariance. A sample's objects
have no labels, so in each scan they are matched to the best trajectories by their states.

Large differences, such as a ghost that fits as well as the truth, are the alternatives that
Rebuild and Regroup have met. Their mean would be where no object is, so they only inflate the
covariance, toward their own states.
"""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

from ..core.jit import Array
from ..core.linalg import TINY
from ..support.covariances import stds_of
from . import sweeps
from .global_hypothesis import Change, holders_of
from .score import Trajectory
from .window import Window

MAX_SQUARED_DISTANCE = 100.0  # between the states of one object in two samples
MIN_PROB_ALIVE = 0.01  # of a state, for it to be matched at all
#: A draw has been misled by its linearisation if it loses more score than this,
MAX_SAMPLED_LOSS = 30.0
#: plus this for each detection that it takes up, lets go or gives another noise.
MAX_LOSS_PER_DETECTION = 5.0
MIN_LOG_ODDS = -7.0  # of an alternative against the best, for it to be counted
MAX_PAIRS = 100_000  # of states that are compared at a time, which bounds the memory
MIN_SAME_SHARE = 0.7  # of their detections, for two trajectories to count as one


class Uncertainty(NamedTuple):
    """About one trajectory. The first three have a row for each scan of its span."""

    existence: Array
    mean_shifts: Array
    extra_covars: Array
    detection_probs: Array  # for each of its detections: that this object made it


class _States:
    """The states of T trajectories in all K scans of a window. Outside a span they are zeros."""

    def __init__(self, window: Window, trajectories: Sequence[Trajectory]) -> None:
        shape = (len(trajectories), window.num_scans)
        axes = window.measured_axes
        self.prob_alive = np.zeros(shape)
        self.means = np.zeros((*shape, window.size))
        #: Of the measured axes alone.
        self.precisions = np.zeros((*shape, len(axes), len(axes)))
        for index, trajectory in enumerate(trajectories):
            span = _span_of(trajectory)
            means, covars = trajectory.scan_moments(window)
            self.prob_alive[index, span] = trajectory.prob_alive
            self.means[index, span] = means
            self.precisions[index, span] = _precisions(covars[:, axes][:, :, axes])


def _span_of(trajectory: Trajectory) -> slice:
    return slice(trajectory.span.start, trajectory.span.stop)


def _precisions(covars: Array) -> Array:
    """Unlike a pseudo-inverse, it gives an axis that is known exactly a very high precision."""
    stds = np.maximum(stds_of(covars), 1e-100)
    scales = stds[..., :, None] * stds[..., None, :]
    return np.linalg.inv(covars / scales + 1e-10 * np.eye(covars.shape[-1])) / scales


def _squared_distances(gaps: Array, precisions: Array) -> Array:
    """Two objects without range differ only across their rays, which no variance alone shows."""
    return np.einsum('...a,...ab,...b->...', gaps, precisions, gaps)


def _closeness(window: Window, first: _States, second: _States, scans: slice) -> Array:
    """(T, T', K): from 1 for two states that are alive and equal, to 0 for different objects."""
    first_alive, second_alive = first.prob_alive[:, None, scans], second.prob_alive[:, scans]
    gaps = window.dynamics.wrapped(second.means[:, scans] - first.means[:, None, scans])
    gaps = gaps[..., window.measured_axes]
    # Under the sum of the two covariances, all the rays of one sensor would meet at that sensor.
    distances = np.minimum(_squared_distances(gaps, first.precisions[:, None, scans]),
                           _squared_distances(gaps, second.precisions[:, scans])) / 2
    closeness = first_alive * second_alive * np.maximum(1 - distances / MAX_SQUARED_DISTANCE, 0)
    are_alive = (first_alive > MIN_PROB_ALIVE) & (second_alive > MIN_PROB_ALIVE)
    return np.where(are_alive, closeness, 0.0)


def _match(window: Window, first: _States, second: _States) -> Array:
    """(T, K): in each scan, the index in `second` of the same object as each `first`, or -1."""
    matches = np.full(first.prob_alive.shape, -1)
    batch_size = MAX_PAIRS // max(len(first.means) * len(second.means), 1) + 1
    for start in range(0, window.num_scans, batch_size):
        closeness = _closeness(window, first, second, slice(start, start + batch_size))
        # Only a scan in which some state is close to two others needs an assignment.
        is_close = closeness > 0
        is_ambiguous = ((is_close.sum(axis=0) > 1).any(axis=0)
                        | (is_close.sum(axis=1) > 1).any(axis=0))
        rows, columns, scans = np.nonzero(is_close & ~is_ambiguous)
        matches[rows, start + scans] = columns
        for scan in np.flatnonzero(is_ambiguous).tolist():
            rows, columns = linear_sum_assignment(closeness[..., scan], maximize=True)
            is_match = is_close[rows, columns, scan]
            matches[rows[is_match], start + scan] = columns[is_match]
    return matches


def _detections_with_noises(trajectories: Sequence[Trajectory]) -> set[tuple[int, int]]:
    pairs: set[tuple[int, int]] = set()
    for trajectory in trajectories:
        pairs.update(zip(trajectory.detections.tolist(), trajectory.hypothesis.noises.tolist()))
    return pairs


def _is_plausible(change: Change) -> bool:
    differing = _detections_with_noises(change.old) ^ _detections_with_noises(change.new)
    num_changed = len({detection for detection, _ in differing})
    return -change.improvement <= MAX_SAMPLED_LOSS + MAX_LOSS_PER_DETECTION * num_changed


def sample(window: Window, trajectories: Sequence[Trajectory], count: int,
           generator: np.random.Generator) -> list[list[Trajectory]]:
    """Draw global hypotheses, by a Markov chain of sweeps that starts from this one."""
    available = np.ones(window.num_detections, bool)
    samples = []
    current = list(trajectories)
    for _ in range(count):
        proposed = sweeps.propose(window, current, available, generator)
        following = sweeps.apply(window, current, proposed, _is_plausible)
        sweeps.forget_lanes(set(current) - set(following))
        current = following
        samples.append(current)
    return samples


def from_samples(window: Window, best: Sequence[Trajectory],
                 samples: Sequence[Sequence[Trajectory]]) -> list[Uncertainty]:
    """The uncertainty about each of the `best`, which count as one more sample."""
    states = _States(window, best)
    holders = holders_of(window, best)
    detections = np.flatnonzero(holders >= 0)
    scans = np.arange(window.num_scans)
    # Sums over the samples, by trajectory and scan. Gaps are from the best trajectories' means.
    weights = states.prob_alive.copy()
    gap_sums = np.zeros(states.means.shape)
    square_sums = np.zeros((*states.means.shape, window.size))
    num_agreeing = np.ones(window.num_detections)  # samples in which the same object made it
    for drawn in samples:
        if not drawn:
            continue
        drawn_states = _States(window, drawn)
        matches = _match(window, states, drawn_states)
        prob_alive = np.where(matches >= 0, drawn_states.prob_alive[matches, scans], 0.0)
        gaps = window.dynamics.wrapped(drawn_states.means[matches, scans] - states.means)
        weights += prob_alive
        gap_sums += prob_alive[..., None] * gaps
        square_sums += np.einsum('tk,tka,tkb->tkab', prob_alive, gaps, gaps)
        counterparts = matches[holders[detections], window.scans_of(detections)]
        agrees = (counterparts >= 0) & (counterparts == holders_of(window, drawn)[detections])
        num_agreeing[detections[agrees]] += 1

    divisors = np.maximum(weights, TINY)
    shifts = gap_sums / divisors[..., None]
    covars = square_sums / divisors[..., None, None] - shifts[..., :, None] * shifts[..., None, :]
    count = len(samples) + 1
    uncertainties = []
    for index, trajectory in enumerate(best):
        span = _span_of(trajectory)
        uncertainties.append(Uncertainty(
            weights[index, span] / count, shifts[index, span], covars[index, span],
            num_agreeing[trajectory.detections] / count))
    return uncertainties


def inflations(window: Window, best: Sequence[Trajectory],
               alternatives: Sequence[Change]) -> list[Array]:
    """For each of the `best`, what the alternatives add to its covariance in each of its scans.

    An alternative with the probability p, whose nearest state is off by g, would add p g g'. Each
    state takes only the alternative for which p times the squared distance is largest.
    """
    holders = holders_of(window, best)
    extras = [np.zeros((len(trajectory.span), window.size, window.size)) for trajectory in best]
    impacts = [np.zeros(len(trajectory.span)) for trajectory in best]
    for alternative in alternatives:
        affected = _counterparts(holders, best, alternative.old)
        if alternative.improvement < MIN_LOG_ODDS or not affected or not alternative.new:
            continue
        probability = float(expit(alternative.improvement))
        states = _States(window, [best[index] for index in affected])
        others = _States(window, alternative.new)
        for row, index in enumerate(affected):
            span = _span_of(best[index])
            gaps = window.dynamics.wrapped(others.means[:, span] - states.means[row, span])
            distances = _squared_distances(
                gaps[..., window.measured_axes], states.precisions[row, span])
            distances[others.prob_alive[:, span] < 0.5] = np.inf
            nearest = distances.argmin(axis=0)
            scans = np.arange(len(nearest))
            impact = probability * distances[nearest, scans]
            is_larger = np.isfinite(impact) & (impact > impacts[index])
            gaps = gaps[nearest, scans][is_larger]
            impacts[index][is_larger] = impact[is_larger]
            extras[index][is_larger] = probability * gaps[:, :, None] * gaps[:, None]
    return extras


def _counterparts(holders: Array, best: Sequence[Trajectory],
                  earlier: Sequence[Trajectory]) -> list[int]:
    """The indices of those of the `best` that have nearly the detections of an `earlier` one."""
    indices = []
    for trajectory in earlier:
        its_holders = holders[trajectory.detections]
        counts = np.bincount(its_holders[its_holders >= 0], minlength=1)
        index = int(counts.argmax())
        if not counts[index]:
            continue
        if counts[index] >= MIN_SAME_SHARE * max(len(its_holders), len(best[index].detections)):
            indices.append(index)
    return indices
