"""Look through a whole scan for new objects, before any is built.

Nearly every new object is clutter, which the scan's other sensors would refute. Those need never
flow. The search is also patient with misses, so it finds real objects that pruning would lose.
"""
import datetime
import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import entr, logit

from ..batch.beliefs import Beliefs
from ..batch.motion import Mover
from ..batch.report import MISS_FLOOR, Report
from ..batch.stack import stack_of, stacked
from ..core import expansion, screening
from ..core.jit import Array
from .screen_grid import Grid

MOST_REPORTS = 32  # that are searched: the first of the scan
#: A path is dropped when its gain is under this share of a usual real one's, at its weakest.
FLOOR = 0.05
#: In detections tried. The paper's scenario needs about 20,000. Past this, the floor is raised,
MAX_WORK = 600_000
MAX_RAISE = 100.0  # but by no more than this factor
LIKELY = 1.0  # odds at any point of the scan, with which an object is built whatever follows
#: The least likely new objects are not built, up to this share of the births in all. They could
#: not have been declared in this scan, and a real one starts again in the next.
FORGONE = 0.05
TELLING = 40.0  # weight of a detection. In heavier clutter than that, real objects are faint too
LEAD = 0.005  # odds at its end that earn a review. The errors of the cells leave them too low
BARE_LEAD = 0.1  # the same with only three detections, which chance brings together often
#: In one scan of this many, the first report starts all its objects. So what the cells cannot see
#: is late, but not lost.
UNSCREENED_PERIOD = 17
LEAST_DOUBT = 1e-15  # keeps the log odds of a detection finite


class BirthHypotheses(NamedTuple):
    """Paths that may be real objects."""

    reports: Sequence[Report] = ()  # that were searched
    taken: Array = np.empty((0, 0), np.int64)  # (L, R): the detection in each report, or -1
    log_odds: Array = np.empty(0)  # (L), if no other object claimed any detection

    def added_to(self, taken: Array, reports: Sequence[Report],
                 log_free: Sequence[Array]) -> Array:
        """Rows like those of `taken` (J, R) for the leads that are still likely, and are new."""
        if not len(self.log_odds):
            return taken
        own, log_odds = np.full((len(self.log_odds), len(reports)), -1), self.log_odds.copy()
        for report, column in zip(self.reports, self.taken.T):
            number = reports.index(report)
            own[:, number] = column
            log_odds += log_free[number][column] * (column >= 0)
        for lead in np.argsort(-log_odds, kind='stable')[:np.sum(log_odds > np.log(LEAD))]:
            hit = own[lead] >= 0
            is_backed = hit.sum() > 3 or hit.sum() == 3 and log_odds[lead] > np.log(BARE_LEAD)
            if is_backed and (((taken == own[lead]) & hit).sum(axis=1) < 2).all():
                taken = np.vstack((taken, own[lead]))
        return taken


def measured_axes(reports: Sequence[Report]) -> tuple[int, ...]:
    axes = {axis for report in reports[:MOST_REPORTS] for axis in report.models[0].axes.tolist()}
    return tuple(sorted(axes))


def is_possible(reports: Sequence[Report], known: Beliefs, grid: Grid) -> bool:
    """Each report needs one model, which suits the grid, and a view that is quick to tell."""
    return (not known.count or known.means.shape[1] == grid.ndim_state) and all([
        len(report.families) == 1 and report.prob_in_view is not None
        and report.models[0].ndim_state == grid.ndim_state and report.models[0].wraps_when_whitened
        and grid.is_one_function(report.models)
        for report in reports[:MOST_REPORTS]])


def _misses(reports: Sequence[Report], grid: Grid) -> Array:
    """The chance that each misses an audible object in each cell, or in any."""
    chances = [report.prob_detect(*grid.kernels) for report in reports]
    if not all([isinstance(chance, float) for chance in chances]):
        chances = list(np.broadcast_arrays(*chances))
    return 1 - np.array(chances).reshape(len(reports), -1) + MISS_FLOOR


def _drift(known: Beliefs, reports: Sequence[Report], first: datetime.datetime,
           mover: Mover) -> tuple[Beliefs, Array]:
    """How far the known objects are from their means during each report, (R, J, n).

    They move evenly from the `first` time to their own. Also returns them, widened by how far
    they move within a report.
    """
    now = known.timestamp or first
    shifts = mover.to(known, first).means - known.means
    lags = [[(now - time) / (now - first) for time in (report.first_time, report.last_time)]
            for report in reports]
    within = np.ptp(lags, axis=1).max() / 2 * shifts
    widened = known._replace(covars=known.covars + within[:, :, None] * within[:, None])
    return widened, np.mean(lags, axis=1)[:, None, None] * shifts


def _stacked(reports: Sequence[Report], grid: Grid, places: Array, known: Beliefs,
             audibility: Array, first: datetime.datetime,
             mover: Mover) -> tuple[screening.Reports, Array]:
    """Also returns the log chance that the `known` objects leave each detection."""
    stack = stack_of([report.models[0] for report in reports])
    groups, in_view = [report.group for report in reports], np.array(
        [report.prob_in_view for report in reports])
    starts = [0, *accumulate([report.count for report in reports])]
    audible = audibility.tolist() or [1.0] * (max(groups) + 1)
    whole = screening.Reports(
        np.array(starts), stack.rows, places,
        stacked([report.families[0].values for report in reports], 1), np.empty(starts[-1]),
        np.zeros(len(reports)), np.empty(len(places)), _misses(reports, grid),
        np.array([-1.0 if group == last else audible[group]
                  for last, group in pairwise([-1, *groups])]))
    drift = None
    if known.count:
        known = known.pooled()
        if first != known.timestamp:
            known, drift = _drift(known, reports, first, mover)
    else:
        size = reports[0].models[0].ndim_state
        known = known._replace(means=np.empty((0, size)), covars=np.empty((0, size, size)),
                               audibility=np.empty((0, 0)))
    centres, factors = expansion.marginals(known.means, known.covars, stack.axes)
    detected = known.existence * in_view[:, None]
    if known.audibility.size:
        detected *= known.audibility.T[groups]
    predicted, jacobians = stack.linearise(centres[:, 0], centres[:, 0], factors)
    if drift is not None:
        by_row = drift.repeat(np.diff(stack.rows), axis=0)[..., stack.axes]
        predicted = predicted + np.einsum('zdj,zjd->zj', jacobians, by_row)
    log_clutter = np.concatenate(
        [report.log_clutter[report.families[0].detections] for report in reports])
    return whole, screening.enter(
        whole, stack.whitener, stack.periodic, stack.log_scales, in_view,
        log_clutter, predicted[:, None], jacobians, factors,
        logit(detected * (1 - 2 * LEAST_DOUBT) + LEAST_DOUBT))


def _are_forgone(odds: Array, least: float, budget: float) -> Array:
    for value in sorted([value for value in odds.tolist() if least <= value < LEAD]):
        if (budget := budget - value) < 0:
            return odds < value
    return odds < max(least, LEAD)


def _floor(quadratics: Array, reports: screening.Reports, prob_detect: float) -> float:
    """A real path is weakest just before its third detection, which can check the first two.

    By then it has paid for its run of detections and misses, and gained little from either.
    """
    log_run = -3 * entr(1 - prob_detect) / prob_detect
    return FLOOR * math.exp(log_run) * min(screening.first_gain(quadratics, reports), 1.0)**2


def _search(quadratics: Array, reports: screening.Reports, rates: Array,
            floor: float) -> screening.Found | None:
    """None if the clutter is too heavy."""
    shape = len(reports.weights), len(reports.best_weights)
    highest_floor = MAX_RAISE * floor
    while floor <= highest_floor:
        found = screening.Found(np.zeros(shape), np.zeros(shape[0]), np.empty(shape, np.int64))
        work = screening.follow(quadratics, reports, rates, floor, MAX_WORK, found)
        if work <= MAX_WORK:
            return found
        floor *= (1.1 * work / MAX_WORK)**2  # the work falls about as the root of the floor rises
    return None


def screen(reports: Sequence[Report], grid: Grid, known: Beliefs, rate: float, audibility: Array,
           least: float, mover: Mover) -> tuple[list[Array], BirthHypotheses]:
    """For the first reports, the detections that are not worth a new object. And the leads.

    An object is pruned under `least`. `rate` is the mean number that nothing has detected yet.
    """
    reports = reports[:MOST_REPORTS]
    quadratics, places = grid.quadratics([report.models[0] for report in reports])
    first = min([report.first_time for report in reports])
    last = max([report.last_time for report in reports])
    if first != last:  # the search holds an object still, where it is halfway through the scan
        quadratics = grid.with_motion(quadratics, mover, first, first + (last - first) / 2)
    whole, log_free = _stacked(
        reports, grid, places, known.select(known.log_odds > 0), audibility, first, mover)
    # What a sensor says may lie all in the other axes, which the search cannot follow.
    if any([screening.is_mostly_vague(quadratics, whole, number)
            for number, report in enumerate(reports)
            if not grid.axes.issuperset(report.models[0].axes.tolist())]):
        return [], BirthHypotheses()
    prob_detect = max([report.prob_in_view or 0.0 for report in reports])
    found = _search(quadratics, whole, rate * grid.shares, _floor(quadratics, whole, prob_detect))
    if found is None:
        return [], BirthHypotheses()
    odds, starts = found.odds[:, -1], whole.starts.tolist()
    budget = FORGONE * rate * (min(whole.best_weights.tolist()) > TELLING)
    is_screened_out = _are_forgone(odds, least, budget) & (found.odds.max(axis=1) < LIKELY)
    # The search has each report's detections in order of value, and not of part.
    numbers = [report.families[0].detections for report in reports]
    verdicts = [is_screened_out[start:stop][order.argsort()]
                for order, (start, stop) in zip(numbers, pairwise(starts))]
    birth_hypotheses = odds > LEAD
    if not birth_hypotheses.any():
        return verdicts, BirthHypotheses(reports)
    taken = found.taken[birth_hypotheses]
    return verdicts, BirthHypotheses(
        reports,
        np.where(taken < 0, -1, np.concatenate(numbers)[taken]),
        np.log(odds[birth_hypotheses]) - (log_free[taken] * (taken >= 0)).sum(axis=1),
    )


def mark(reports: Sequence[Report], verdicts: Sequence[Array], num_applied: int,
         turn: int) -> None:
    """Give the `verdicts` of `screen` to the reports that are still to be applied."""
    first = num_applied
    if num_applied == 0 and turn % UNSCREENED_PERIOD == 0:
        first = 1
    for report, verdict in zip(reports[first:], verdicts[first:]):
        report.is_screened_out = verdict
