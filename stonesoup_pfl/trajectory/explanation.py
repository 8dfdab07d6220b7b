"""The objects that best explain some reports together, from the accounts that a search finds."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..batch.beliefs import Beliefs
from ..batch.report import Report, detection_starts
from ..core import births
from ..core import packing as core
from ..core.jit import Array
from ..filtering.marginals import Marginals, MarginalTable, reports_of, taken_by


class Explanation(NamedTuple):
    """Each object's belief holds given that the others made their likeliest detections."""

    objects: Beliefs
    taken: Array  # (J, R): the detection of each one's best account in each report, or -1
    pairings: MarginalTable  # over all its accounts

    def select(self, kept: Array) -> 'Explanation':
        rows = self.pairings.take(kept[self.pairings.objects])
        places = kept.cumsum() - 1
        return Explanation(self.objects.select(kept), self.taken[kept],
                           rows._replace(objects=places[rows.objects]))


def explain(accounts: Beliefs, taken: Array, seeds: Array,
            reports: Sequence[Report]) -> Explanation:
    """Each account is an object of one kernel, and has a row of `taken` (K, R) and a seed."""
    firsts, kinds = _distinct(taken)  # overlapping tiles share the score of one set of detections
    by_seed = np.full((len(firsts), seeds.max() + 1), -np.inf)
    np.logaddexp.at(by_seed, (kinds, seeds), accounts.log_odds)
    # Several seeds may have led to the same detections, which must count only once.
    is_counted = seeds == by_seed.argmax(axis=1)[kinds]
    starts = detection_starts(reports)
    detections = np.where(taken >= 0, taken + starts[:-1], -1)[firsts]
    leaders = _leaders(by_seed.max(axis=1), detections, starts[-1])[kinds]

    members = np.flatnonzero(is_counted & (leaders >= 0))
    members = members[np.lexsort((-accounts.log_odds[members], leaders[members]))]
    chosen, offsets = np.unique(leaders[members], return_index=True)
    offsets = np.append(offsets, len(members))
    weights, log_odds = births.normalise(offsets, accounts.log_odds[members])
    objects = Beliefs(offsets, weights, accounts.means[members], accounts.covars[members],
                      accounts.audibility[members], log_odds, np.arange(len(chosen)),
                      accounts.timestamp, accounts.angles).gathered()
    return Explanation(objects, taken[firsts[chosen]], _pairings(objects, taken[members]))


def _pairings(objects: Beliefs, taken: Array) -> MarginalTable:
    """Sum the weights of the kernels that took each detection. `taken` is (K, R)."""
    kernels, reports = np.nonzero(taken >= 0)
    owners = np.arange(objects.count).repeat(objects.sizes)
    rows = np.column_stack((owners[kernels], reports, taken[kernels, reports]))
    firsts, kinds = _distinct(rows)
    probabilities = np.bincount(kinds, objects.weights[kernels], len(firsts))
    return MarginalTable(rows[firsts, 0], rows[firsts, 1], rows[firsts, 2],
                    np.minimum(probabilities, 1.0))


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each kind of row, and each row's kind."""
    whole = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.itemsize * rows.shape[1])))
    return np.unique(whole.ravel(), return_index=True, return_inverse=True)[1:]


def _leaders(scores: Array, detections: Array, num_detections: int) -> Array:
    """For each set of detections, the one that stands for its object, or -1."""
    order = np.argsort(-scores, kind='stable')
    found = core.leaders(scores[order], detections[order], num_detections)
    return np.where(found >= 0, order[found], -1)[order.argsort()]


def succeed(beliefs: Beliefs, marginals: Sequence[Marginals], old: Array, new: Explanation,
            next_label: int = 0) -> tuple[Beliefs, list[Marginals]]:
    """Put new objects and their hits in place of the `old` labels.

    Each takes the label whose detections it shares most. If those run short, `next_label` follows.
    """
    reports, labels = reports_of(marginals), np.full(new.objects.count, -1)
    taken = taken_by(old, reports, marginals)
    rows, columns = linear_sum_assignment(
        ((new.taken[:, None] == taken) & (taken >= 0)).sum(axis=2), maximize=True)
    labels[rows] = old[columns]
    labels[labels < 0] = next_label + np.arange(len(labels) - len(rows))
    return (Beliefs.join([beliefs.without(old), new.objects._replace(labels=labels)]).in_order(),
            [own.without(old) for own in marginals] + new.pairings.as_marginals(labels, reports))
