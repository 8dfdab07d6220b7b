"""Look through a whole scan for new objects, before any is built.

Nearly every new object is clutter, which the scan's other sensors would refute. Those need never
flow. The search is also patient with misses, so it finds real objects that pruning would lose.
"""
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core import loops, screening
from ..core.jit import Array
from .beliefs import Beliefs
from .candidates import Block
from .grid import Grid
from .models import BatchModel
from .pairs import expand
from .report import Report
from .search import PROB_GATE

MOST_REPORTS = 32  # that are searched: the first of the scan
FLOOR = 0.25  # of the pruning threshold: the odds of a cell's path, were the cell the whole region
LIKELY = 1.0  # odds at any point of the scan, with which an object is built whatever follows
LEAD = 0.005  # odds at its end that earn a review. The errors of the cells leave them too low
#: One scan in this many builds every birth, so that what the cells cannot see is late, not lost.
UNSCREENED = 17


class Leads(NamedTuple):
    """Paths that may be real objects."""

    reports: Sequence[Report] = ()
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
            if hit.sum() > 2 and (((taken == own[lead]) & hit).sum(axis=1) < 2).all():
                taken = np.vstack((taken, own[lead]))
        return taken


def is_possible(reports: Sequence[Report], grid: Grid) -> bool:
    """Each report needs one model, which reads the grid's axes, and sees all places alike."""
    return all(report.count and len(report.parts) == 1 and report.is_uniform
               and _suits(report.models[0], grid) for report in reports[:MOST_REPORTS])


def _suits(model: BatchModel, grid: Grid) -> bool:
    # An angle is wrapped after whitening, which must therefore not mix it with other rows.
    return model.axes.tolist() == grid.axes and (
        np.count_nonzero(model.whitener) == len(model.whitener) or not model.periodic.any())


def _log_free(known: Beliefs, report: Report) -> Array:
    """The chance that the `known` objects, each one kernel, leave each detection."""
    if not known.count:
        return np.zeros(report.count)
    block = Block.gated(report, 0, known.means, known.covars,
                        expand(report.models[0], known.means, known.covars),
                        known.existence, known.audibility, PROB_GATE)
    detect = report.chances(report.prob_detect(known.means, known.covars), known.audibility).detect
    unseen = np.log(expit(-known.log_odds) + known.existence * (1 - detect) + 1e-30)
    return loops.log_free(block.kernels, block.detections,
                          block.log_priors + block.log_evidence - unseen[block.kernels],
                          report.count)


def _stacked(reports: Sequence[Report], log_free: Array, audibility: Array) -> screening.Reports:
    models = [report.models[0] for report in reports]
    starts = np.cumsum([0, *(report.count for report in reports)])
    rows = np.cumsum([0, *(len(model.periodic) for model in models)])
    values = np.zeros((starts[-1], np.diff(rows).max()))
    for report, model, start in zip(reports, models, starts.tolist()):
        values[start:start + report.count, :len(model.periodic)] = np.einsum(
            'ab,bm->ma', model.whitener, report.parts[0].values)
    misses = np.array([report.newborn_miss for report in reports])
    weights = (1 - misses).repeat(np.diff(starts)) * np.exp(np.concatenate(
        [model.log_scale - report.log_clutter for report, model in zip(reports, models)]))
    groups = np.array([report.group for report in reports])
    audible = audibility[groups] if len(audibility) else np.ones(len(reports))
    periods = np.concatenate([model.whitener.diagonal() * model.periodic for model in models])
    audible[1:][groups[1:] == groups[:-1]] = -1
    return screening.Reports(
        starts, rows, values, weights * np.exp(log_free),
        np.maximum.reduceat(weights, starts[:-1]), 2 * np.pi * periods, misses, audible)


def screen(reports: Sequence[Report], grid: Grid, known: Beliefs, rate: float, audibility: Array,
           least: float) -> tuple[list[Array], Leads]:
    """For the first reports, the detections whose new object cannot reach `least`. And the leads.

    `rate` is the mean number of objects that nothing has detected yet.
    """
    reports, known = reports[:MOST_REPORTS], known.select(known.log_odds > 0)
    known = known.pooled() if known.count else known
    log_free = np.concatenate([_log_free(known, report) for report in reports])
    quadratics = np.concatenate([grid.quadratics(report.models[0]) for report in reports])
    stacked, shape = _stacked(reports, log_free, audibility), (len(log_free), len(reports))
    found = screening.Found(np.zeros(shape), np.zeros(len(log_free)), np.empty(shape, np.int64))
    if not screening.follow(quadratics, stacked, rate / quadratics.shape[1],
                            FLOOR * min(least / rate, 0.01), found):
        return [], Leads()
    last, starts = found.odds[:, -1], stacked.starts.tolist()
    hopeless = (last < least) & (found.odds.max(axis=1) < LIKELY)
    taken = found.taken[last > LEAD]
    return [hopeless[start:stop] for start, stop in pairwise(starts)], Leads(
        reports, np.where(taken < 0, -1, taken - starts[:-1]),
        np.log(last[last > LEAD]) - (log_free[taken] * (taken >= 0)).sum(axis=1))
