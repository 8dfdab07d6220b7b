"""Choose a ping's inliers again, with the tracks that were there at its time as priors.

Alone, a ping with several echoes may fit a wrong place best. A track says where to look. Only the
pings around those whose fix is uncertain are tracked for this.
"""
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._learning_loop import Stretch, track_stretch
from ..core.jit import Array
from ..learning.fixes import PlacePriors
from ..learning.stretches import TrackedStretch
from ..reader import TDOAReader
from . import assembly
from .ping_fixes import MIN_SECOND_CHANCE, PingFixes
from .ping_scans import split_at_silences, stretch_scans
from .reader_rows import rows_of
from .settings import Settings

#: The factor on a track's covariance, since the ping itself may have helped to make it.
COVARIANCE_INFLATION = 2.0
NUM_NEIGHBOURS = 6  # pings to each side of an uncertain one, through which its track is found
MIN_TRACK_PINGS = 3  # any two places fit some velocity, so a shorter track is no evidence


def refine_fixes(fixes: PingFixes, reader: TDOAReader, settings: Settings) -> None:
    """Change the inliers in place, and fix again the pings whose inliers have changed."""
    pings, settings = fixes.pings, assembly.with_default_method(settings)
    is_uncertain = _is_uncertain(fixes)
    was_inlier = fixes.is_inlier.copy()
    for tag, numbers in pings.by_tag().items():
        interval = settings.heard_interval(tag)
        for run in _runs_around(is_uncertain, numbers, pings.times, interval):
            scans = stretch_scans(
                fixes, run, rows_of(reader).origin, 0, interval, settings.noise_std)
            tracker = assembly.ping_tracker(reader, settings, tag, max_history=1)
            _set_inliers_from_tracks(fixes, track_stretch(Stretch(tracker, scans)))
    has_changed = np.logical_or.reduceat(fixes.is_inlier != was_inlier, pings.starts[:-1])
    if has_changed.any():
        fixes.locate_again(np.flatnonzero(has_changed))


def _is_uncertain(fixes: PingFixes) -> Array:
    """For each ping: whether it has a second place, or no more spare inliers than outliers."""
    starts = fixes.pings.starts
    num_outliers = np.add.reduceat(~fixes.is_inlier, starts[:-1])
    num_spare = fixes.pings.num_spare(np.diff(starts) - num_outliers)
    is_unconfirmed = (num_spare >= 0) & (num_spare <= num_outliers)
    if not fixes.noise.echo_prob:  # then only an outlier is a reason for suspicion
        is_unconfirmed &= num_outliers > 0
    return is_unconfirmed | (fixes.second_chances > MIN_SECOND_CHANCE)


def _runs_around(is_uncertain: Array, numbers: Array, times: Array,
                 interval: float) -> Iterator[Array]:
    """Yield the runs of consecutive pings, among one tag's, that surround uncertain ones."""
    near = np.flatnonzero(maximum_filter1d(is_uncertain[numbers], 2 * NUM_NEIGHBOURS + 1))
    for consecutive in np.split(numbers[near], np.flatnonzero(np.diff(near) > 1) + 1):
        for run in split_at_silences(times, consecutive, interval):
            if len(run) >= MIN_TRACK_PINGS and is_uncertain[run].any():
                yield run


def _set_inliers_from_tracks(fixes: PingFixes, stretch: TrackedStretch) -> None:
    """A ping takes the inliers of the track that fits it best, unless a new object is likelier."""
    candidates, priors = _track_priors(stretch)
    if not len(candidates):
        return
    # A ping's fix without a track is that of a new object, so it pays for a birth.
    fixes.log_evidence[np.unique(candidates)] += np.log(min(stretch.birth_rate, 1.0))
    for batch in fixes.pings.take(candidates).locate(fixes.noise, priors):
        numbers, log_evidence = candidates[batch.numbers], batch.best.log_evidence
        order = np.lexsort((-log_evidence, numbers))
        best_of_ping = order[np.unique(numbers[order], return_index=True)[1]]
        is_better = log_evidence[best_of_ping] > fixes.log_evidence[numbers[best_of_ping]]
        winners = best_of_ping[is_better]
        rows = fixes.pings.starts[numbers[winners], None] + np.arange(batch.rows.shape[1])
        fixes.set_inliers(numbers[winners], rows, batch.best.take(winners))


def _track_priors(stretch: TrackedStretch) -> tuple[Array, PlacePriors]:
    """Return each ping's number once for each track that may have made it, and that track's place.

    A ping that a track holds gets that track alone. Any other gets all that live at its time.
    """
    window, size = stretch.window, stretch.window.size
    trajectories = [trajectory for trajectory in stretch.trajectories
                    if len(trajectory.detections) >= MIN_TRACK_PINGS]
    is_free = np.ones(window.num_detections, bool)
    for trajectory in trajectories:
        is_free[trajectory.detections] = False
    nodes = window.table.nodes[window.part_of]
    numbers = np.concatenate([entry.part.clicks for entry in window.parts])

    candidates, means, covars = [numbers[:0]], [np.empty((0, size))], [np.empty((0, size, size))]
    for trajectory in trajectories:
        steps = nodes - trajectory.first_node
        is_candidate = is_free & (steps >= 0) & (steps < len(trajectory.means))
        is_candidate[trajectory.detections] = True
        candidates.append(numbers[is_candidate])
        means.append(trajectory.means[steps[is_candidate]])
        covars.append(trajectory.covars[steps[is_candidate]])
    place_covars = COVARIANCE_INFLATION * np.concatenate(covars)[:, ::2, ::2]
    priors = PlacePriors(np.concatenate(means)[:, ::2],
                         np.linalg.pinv(place_covars, hermitian=True))
    return np.concatenate(candidates), priors
