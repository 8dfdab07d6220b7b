"""Judge each ping's arrivals again, with the help of the tracks that were there at its time.

Alone, a ping with several echoes may fit a wrong place best. A track says where to look.
"""
import numpy as np
from scipy.ndimage import maximum_filter1d

from .._learning_loop import Stretch, explain
from ..core.jit import Array
from ..learning.explained import Explained
from ..learning.fixes import Priors
from ..reader import TDOAReader
from . import assembly, events, figures
from .judging import LEAST_RIVAL_CHANCE, Judged
from .settings import Settings

#: On a track's covariance, since the ping itself may have helped to make it.
WIDENING = 2.0
NEIGHBOURS = 6  # pings to each side of one that is in doubt, through which its track is found


def rejudge(judged: Judged, reader: TDOAReader, settings: Settings) -> None:
    """It tracks only the pings around those that are in doubt."""
    pings, settings, is_in_doubt = judged.pings, assembly.for_trials(settings), _in_doubt(judged)
    kept_alone = judged.kept.copy()
    for tag, its_pings in pings.by_tag():
        interval = figures.ping_interval(settings, tag)
        near = np.flatnonzero(maximum_filter1d(is_in_doubt[its_pings], 2 * NEIGHBOURS + 1))
        for run in np.split(its_pings[near], np.flatnonzero(np.diff(near) > 1) + 1):
            for chosen in events.unbroken(pings.times, run, events.LONGEST_SILENCE * interval):
                if len(chosen) > 2 and is_in_doubt[chosen].any():
                    scans = events.stretch_of(
                        judged, chosen, reader._rows.origin, 0, interval, settings['noise_std'])
                    tracker = assembly.ping_tracker(reader, settings, tag, max_history=1)
                    _adopt_best(judged, explain(Stretch(tracker, scans)))
    has_changed = np.logical_or.reduceat(judged.kept != kept_alone, pings.starts[:-1])
    if has_changed.any():
        judged.fix_again(np.flatnonzero(has_changed))


def _in_doubt(judged: Judged) -> Array:
    """By ping. A fix is sure if more arrivals are left over to confirm it than were dropped."""
    starts = judged.pings.starts
    num_dropped = np.add.reduceat(~judged.kept, starts[:-1])
    num_spare = judged.pings.num_spare(np.diff(starts) - num_dropped)
    is_unsure = (num_spare >= 0) & (num_spare <= num_dropped)
    if not judged.noise.echo_prob:
        is_unsure &= num_dropped > 0
    return is_unsure | (judged.rival_chances > LEAST_RIVAL_CHANCE)


def _adopt_best(judged: Judged, stretch: Explained) -> None:
    """A track's judgement replaces the ping's own, unless a new object would be likelier."""
    numbers, priors = _predictions(stretch)
    if not len(numbers):
        return
    judged.log_evidence[np.unique(numbers)] += np.log(min(stretch.birth_rate, 1.0))
    for group in judged.pings.take(numbers).located(judged.noise, priors):
        pings = numbers[group.pings]
        order = np.lexsort((-group.best.log_evidence, pings))
        best = order[np.unique(pings[order], return_index=True)[1]]
        best = best[group.best.log_evidence[best] > judged.log_evidence[pings[best]]]
        rows = judged.pings.starts[pings[best], None] + np.arange(group.rows.shape[1])
        judged.adopt(pings[best], rows, group.best.take(best))


def _predictions(stretch: Explained) -> tuple[Array, Priors]:
    """Each ping that a track was there for, once for each such track, with that track's place.

    A ping that a track holds gets that one alone. A track of one or two pings helps none.
    """
    window = stretch.window
    helpers = [one for one in stretch.trajectories if len(one.detections) > 2]
    is_free = np.ones(window.num_detections, bool)
    for trajectory in helpers:
        is_free[trajectory.detections] = False
    nodes = window.looks.nodes[window.look_of]
    numbers, size = np.concatenate([look.part.clicks for look in window.parts]), window.size
    found, means, covars = [numbers[:0]], [np.empty((0, size))], [np.empty((0, size, size))]
    for trajectory in helpers:
        rows = nodes - trajectory.first_node
        chosen = is_free & (rows >= 0) & (rows < len(trajectory.means))
        chosen[trajectory.detections] = True
        found.append(numbers[chosen])
        means.append(trajectory.means[rows[chosen]])
        covars.append(trajectory.covars[rows[chosen]])
    precisions = np.linalg.pinv(WIDENING * np.concatenate(covars)[:, ::2, ::2], hermitian=True)
    return np.concatenate(found), Priors(np.concatenate(means)[:, ::2], precisions)
