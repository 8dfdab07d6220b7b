"""The screen: a gate on births, which searches a whole scan before any new object is built.

Nearly every new object is clutter, which the scan's other sensors would refute. The screen finds
those, so that they need never flow. It also bears with more misses than pruning does, so it finds
real objects that the filter would lose, and hands them to the review.

`core.screening` gives each detection z the odds that it starts an object, after each report r:

    odds_r(z) = sum over the hypotheses h that begin with z of rate(cell of h) * ratio_r(h)

where a hypothesis is a cell of the birth density with a detection or a miss in each report, and
its ratio is its likelihood ratio against clutter. A detection is *screened out*, and starts no
object, if its last odds are so low that the object would be pruned. Births that are only a little
likelier are *deferred*: they too are screened out, since they could not be declared in this scan,
and a real one starts again in the next.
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
from ..batch.report import Report
from ..batch.stack import join_padded, stack_of
from ..birth import UniformBirthDensity
from ..core import expansion, screening
from ..core.jit import Array
from ..core.lives import MISS_FLOOR
from .screen_grid import Grid
from .tiles import Density

#: Only this many of a scan's first reports are searched, which bounds the search's depth.
MAX_REPORTS = 32
#: The search's floor, as a share of a typical real object's ratio at its weakest.
FLOOR_SHARE = 0.05
#: In detections tried. The paper's scenario needs about 20,000. Past this, the floor is raised.
MAX_WORK = 600_000
#: If the floor would have to rise by more than this factor, the scan is not screened.
MAX_FLOOR_FACTOR = 100.0
#: A factor on the expected work when the floor is raised, so that the next try is likely to fit.
WORK_INFLATION = 1.1

#: An object whose odds reach this after any report is built, whatever follows.
ODDS_TO_BUILD = 1.0
#: The odds of the deferred births add up to no more than this share of the birth rate.
MAX_DEFERRED_SHARE = 0.05
#: Births are deferred only if each report has a detection that weighs more than this. In heavier
#: clutter, real objects are as faint as the false ones.
MIN_WEIGHT_TO_DEFER = 40.0

#: The last odds that earn a review. They are low, since the cells' errors leave all odds too low.
MIN_REVIEW_ODDS = 0.005
#: With fewer detections than this, none has checked the others, so there is no review.
MIN_DETECTIONS = 3
#: The odds that earn a review with only that many, which chance brings together often.
MIN_REVIEW_ODDS_IF_FEW = 0.1
#: A hypothesis that shares more detections than this with a seed is nothing new to the review.
MAX_SHARED_DETECTIONS = 1

#: In one scan of this many, the first report starts all its objects. So what the cells cannot see
#: is late, but not lost.
UNSCREENED_PERIOD = 17
#: Keeps a known object's log odds of being detected finite.
MIN_PROBABILITY = 1e-15


class BirthHypotheses(NamedTuple):
    """The L hypotheses of the screen that may be real objects, for the review to start from."""

    reports: Sequence[Report] = ()  # the R that were searched
    detections: Array = np.empty((0, 0), np.int64)  # (L, R): the detection in each report, or -1
    log_odds: Array = np.empty(0)  # (L), if no other object could have made any of the detections

    def extend_seeds(self, seeds: Array, reports: Sequence[Report],
                     log_free: Sequence[Array]) -> Array:
        """The `seeds` of a review, with a row more for each hypothesis that is likely and new.

        A seed is a row with a detection, or -1, for each of the `reports`. For each of those,
        `log_free` has the log chance that older objects leave each detection.
        """
        if not len(self.log_odds):
            return seeds
        rows = np.full((len(self.log_odds), len(reports)), -1)
        log_odds = self.log_odds.copy()
        for report, detections in zip(self.reports, self.detections.T):
            column = reports.index(report)
            rows[:, column] = detections
            log_odds += np.where(detections >= 0, log_free[column][detections], 0.0)
        num_likely = np.count_nonzero(log_odds > np.log(MIN_REVIEW_ODDS))
        for index in np.argsort(-log_odds, kind='stable')[:num_likely]:
            is_detected = rows[index] >= 0
            if not _has_enough_detections(is_detected.sum(), log_odds[index]):
                continue
            num_shared = ((seeds == rows[index]) & is_detected).sum(axis=1)
            if (num_shared <= MAX_SHARED_DETECTIONS).all():
                seeds = np.vstack((seeds, rows[index]))
        return seeds


def _has_enough_detections(count: int, log_odds: float) -> bool:
    if count == MIN_DETECTIONS:
        return log_odds > np.log(MIN_REVIEW_ODDS_IF_FEW)
    return count > MIN_DETECTIONS


def searched_axes(density: Density, reports: Sequence[Report]) -> tuple[int, ...]:
    """The axes that cells divide: those of a box, or else all that the reports measure."""
    if isinstance(density, UniformBirthDensity):
        return tuple(density.mapping)
    axes = {axis for report in reports[:MAX_REPORTS] for axis in report.models[0].axes.tolist()}
    return tuple(sorted(axes))


def is_possible(reports: Sequence[Report], known: Beliefs, grid: Grid) -> bool:
    """Whether each report has one function that suits the grid, and a view that is cheap."""
    if known.count and known.means.shape[1] != grid.ndim_state:
        return False
    return all([len(report.families) == 1
                and report.prob_in_view is not None
                and report.models[0].ndim_state == grid.ndim_state
                and report.models[0].wraps_when_whitened
                and grid.is_one_function(report.models)
                for report in reports[:MAX_REPORTS]])


def screen(reports: Sequence[Report], grid: Grid, known: Beliefs, rate: float, audibility: Array,
           min_existence: float, mover: Mover) -> tuple[list[Array], BirthHypotheses]:
    """Search a scan's first reports for new objects, of which `rate` are expected.

    Returns, for each of those reports, which detections are screened out; and the hypotheses for
    the review. Both are empty if the search is of no use here, or would cost too much.
    `min_existence` is that under which an object is pruned.
    """
    reports = reports[:MAX_REPORTS]
    quadratics, table_rows = grid.quadratics([report.models[0] for report in reports])
    start = min([report.first_time for report in reports])
    end = max([report.last_time for report in reports])
    if start != end:  # the search holds an object still, where it is halfway through the scan
        quadratics = grid.with_motion(quadratics, mover, start, start + (end - start) / 2)
    likely = known.select(known.log_odds > 0)
    arrays, log_free = _as_arrays(reports, grid, table_rows, likely, audibility, start, mover)

    for number, report in enumerate(reports):
        # What a sensor says may lie all in the other axes, which the search cannot follow.
        reads_other_axes = not grid.axes.issuperset(report.models[0].axes.tolist())
        if reads_other_axes and screening.is_mostly_ignored(quadratics, arrays, number):
            return [], BirthHypotheses()
    prob_detect = max([report.prob_in_view or 0.0 for report in reports])
    floor = _floor(quadratics, arrays, prob_detect)
    findings = _search_within_budget(quadratics, arrays, rate * grid.shares, floor)
    if findings is None:
        return [], BirthHypotheses()

    may_defer = min(arrays.max_weights.tolist()) > MIN_WEIGHT_TO_DEFER
    budget = MAX_DEFERRED_SHARE * rate if may_defer else 0.0
    is_screened_out = (_are_too_faint(findings.odds[:, -1], min_existence, budget)
                       & (findings.odds.max(axis=1) < ODDS_TO_BUILD))
    # The search has each report's detections in order of value, and the report in order of part.
    by_report = [is_screened_out[first:stop][report.families[0].detections.argsort()]
                 for report, (first, stop) in zip(reports, pairwise(arrays.starts.tolist()))]
    return by_report, _hypotheses_to_review(reports, findings, log_free)


def mark(reports: Sequence[Report], is_screened_out: Sequence[Array], num_applied: int,
         turn: int) -> None:
    """Give the results of `screen` to the reports that are still to be applied."""
    first = num_applied
    if num_applied == 0 and turn % UNSCREENED_PERIOD == 0:
        first = 1
    for report, mask in zip(reports[first:], is_screened_out[first:]):
        report.is_screened_out = mask


def _as_arrays(reports: Sequence[Report], grid: Grid, table_rows: Array, known: Beliefs,
               audibility: Array, start: datetime.datetime,
               mover: Mover) -> tuple[screening.Reports, Array]:
    """The reports as the search takes them, and the log chance that `known` leave each detection.

    `start` is the time of their first detection.
    """
    stack = stack_of([report.models[0] for report in reports])
    groups = [report.group for report in reports]
    prob_in_view = np.array([report.prob_in_view for report in reports])
    starts = [0, *accumulate([report.count for report in reports])]
    by_group = audibility.tolist() or [1.0] * (max(groups) + 1)
    prob_audible = [screening.SAME_GROUP if group == previous else by_group[group]
                    for previous, group in pairwise([-1, *groups])]
    arrays = screening.Reports(
        starts=np.array(starts), row_starts=stack.rows, table_rows=table_rows,
        values=join_padded([report.families[0].values for report in reports], 1),
        weights=np.empty(starts[-1]), max_weights=np.zeros(len(reports)),
        periods=np.empty(len(table_rows)), prob_miss=_prob_miss(reports, grid),
        prob_audible=np.array(prob_audible))

    displacements = None
    if known.count:
        known = known.pooled()
        if start != known.timestamp:
            known, displacements = _allow_for_motion(known, reports, start, mover)
    else:
        size = reports[0].models[0].ndim_state
        known = known._replace(means=np.empty((0, size)), covars=np.empty((0, size, size)),
                               audibility=np.empty((0, 0)))
    centres, factors = expansion.marginals(known.means, known.covars, stack.axes)
    predicted, jacobians = stack.linearise(centres[:, 0], centres[:, 0], factors)
    if displacements is not None:
        by_row = displacements.repeat(np.diff(stack.rows), axis=0)[..., stack.axes]
        predicted = predicted + np.einsum('zdj,zjd->zj', jacobians, by_row)
    prob_detected = known.existence * prob_in_view[:, None]
    if known.audibility.size:
        prob_detected *= known.audibility.T[groups]
    log_odds_detected = logit(prob_detected * (1 - 2 * MIN_PROBABILITY) + MIN_PROBABILITY)

    log_clutter = np.concatenate(
        [report.log_clutter[report.families[0].detections] for report in reports])
    log_free = screening.prepare_reports(
        arrays, stack.whitener, stack.periodic, stack.log_scales, prob_in_view, log_clutter,
        predicted[:, None], jacobians, factors, log_odds_detected)
    return arrays, log_free


def _prob_miss(reports: Sequence[Report], grid: Grid) -> Array:
    """The chance that each report misses an audible object in each cell, (R, K or 1)."""
    prob_detect = [report.prob_detect(grid.means, grid.covars) for report in reports]
    if not all([isinstance(chance, float) for chance in prob_detect]):
        prob_detect = list(np.broadcast_arrays(*prob_detect))
    return 1 - np.array(prob_detect).reshape(len(reports), -1) + MISS_FLOOR


def _allow_for_motion(known: Beliefs, reports: Sequence[Report], start: datetime.datetime,
                      mover: Mover) -> tuple[Beliefs, Array]:
    """Take the known objects to move evenly, from the `start` of the scan to their own time.

    Returns them, with covariances inflated by how far they move within a report; and how far they
    are from their means in the middle of each report, (R, J, n).
    """
    end = known.timestamp or start
    back_to_start = mover.to(known, start).means - known.means
    shares_back = [[(end - time) / (end - start) for time in (report.first_time, report.last_time)]
                   for report in reports]
    within = np.ptp(shares_back, axis=1).max() / 2 * back_to_start
    inflated = known._replace(covars=known.covars + within[:, :, None] * within[:, None])
    return inflated, np.mean(shares_back, axis=1)[:, None, None] * back_to_start


def _floor(quadratics: Array, arrays: screening.Reports, prob_detect: float) -> float:
    """The ratio at which the search drops a hypothesis.

    A real one is weakest just before its third detection, which can check the first two. By then
    it has got little from those two, and can expect 3 (1 - p_d) / p_d misses that each cost a
    factor of 1 - p_d.
    """
    log_prob_misses = -MIN_DETECTIONS * entr(1 - prob_detect) / prob_detect
    first_ratio = min(screening.typical_first_ratio(quadratics, arrays), 1.0)
    return FLOOR_SHARE * math.exp(log_prob_misses) * first_ratio**2


def _search_within_budget(quadratics: Array, arrays: screening.Reports, rates: Array,
                          floor: float) -> screening.Findings | None:
    """Raise the floor until the search fits its budget. Returns None if it never does."""
    num_detections, num_reports = len(arrays.weights), len(arrays.max_weights)
    max_floor = MAX_FLOOR_FACTOR * floor
    while floor <= max_floor:
        findings = screening.Findings(
            odds=np.zeros((num_detections, num_reports)), best_odds=np.zeros(num_detections),
            best_detections=np.empty((num_detections, num_reports), np.int64))
        work = screening.search(quadratics, arrays, rates, floor, MAX_WORK, findings)
        if work <= MAX_WORK:
            return findings
        if floor == 0:  # as from a sensor that cannot detect. No factor would raise it.
            break
        floor *= (WORK_INFLATION * work / MAX_WORK)**2  # the work goes about as 1 / sqrt(floor)
    return None


def _are_too_faint(odds: Array, min_existence: float, budget: float) -> Array:
    """Which births would be pruned, or are deferred: the faintest, with odds that fit a `budget`.

    None that has the odds for a review is deferred.
    """
    deferrable = [value for value in odds.tolist() if min_existence <= value < MIN_REVIEW_ODDS]
    for value in sorted(deferrable):
        budget -= value
        if budget < 0:
            return odds < value
    return odds < max(min_existence, MIN_REVIEW_ODDS)


def _hypotheses_to_review(reports: Sequence[Report], findings: screening.Findings,
                          log_free: Array) -> BirthHypotheses:
    """The best hypothesis of each detection whose last odds earn a review."""
    odds = findings.odds[:, -1]
    is_likely = odds > MIN_REVIEW_ODDS
    if not is_likely.any():
        return BirthHypotheses(reports)
    detections = findings.best_detections[is_likely]
    is_missed = detections < 0
    numbers_in_report = np.concatenate([report.families[0].detections for report in reports])
    # The review will know better what the older objects leave free, so that is taken out here.
    log_all_free = np.where(is_missed, 0.0, log_free[detections]).sum(axis=1)
    return BirthHypotheses(reports, np.where(is_missed, -1, numbers_in_report[detections]),
                           np.log(odds[is_likely]) - log_all_free)
