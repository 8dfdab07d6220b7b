"""The objects that best explain some reports together, from the accounts that a search finds."""
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..core import accounts as core
from ..core import births
from ..core.jit import Array
from .beliefs import Beliefs
from .hits import Hits, Pairings, reports_of, taken_by
from .search import Search, Seeds


class Explanation(NamedTuple):
    """Each object's belief holds given that the others made their likeliest detections."""

    objects: Beliefs
    taken: Array  # (J, R): the detection of each one's best account in each report, or -1
    pairings: Pairings  # over all its accounts

    def select(self, kept: Array) -> 'Explanation':
        rows = self.pairings.take(kept[self.pairings.objects])
        places = kept.cumsum() - 1
        return Explanation(self.objects.select(kept), self.taken[kept],
                           rows._replace(objects=places[rows.objects]))


def explain(search: Search, intensity: Beliefs, seeds: Seeds, time: datetime.datetime,
            least: float) -> Explanation:
    """From the accounts whose log score exceeds `least`.

    The `intensity` stands for any number of objects: its `log_odds` is the log of their mean.
    """
    accounts = search.run(intensity, seeds, time)
    order = np.argsort(-accounts.scores, kind='stable')[:np.count_nonzero(accounts.scores > least)]
    accounts = accounts.take(order[_distinct(
        np.column_stack((accounts.kernels, accounts.taken))[order])[0]])
    firsts = np.cumsum([0, *(report.count for report in search.reports)])
    leaders = _leaders(accounts.scores,
                       np.where(accounts.taken >= 0, accounts.taken + firsts[:-1], -1), firsts[-1])
    members = np.flatnonzero(leaders >= 0)
    members = members[leaders[members].argsort(kind='stable')]
    chosen, starts = np.unique(leaders[members], return_index=True)
    offsets, own = np.append(starts, len(members)), accounts.take(members)
    weights, log_odds = births.normalise(offsets, own.scores)
    objects = Beliefs(offsets, weights, own.means, own.covars, own.audibility, log_odds, chosen,
                      time, intensity.angles).gathered()
    return Explanation(objects, accounts.taken[chosen], _pairings(objects, own.taken))


def _pairings(objects: Beliefs, taken: Array) -> Pairings:
    """Sum the weights of the kernels that took each detection. `taken` is (K, R)."""
    kernels, reports = np.nonzero(taken >= 0)
    owners = np.arange(objects.count).repeat(objects.sizes)
    rows = np.column_stack((owners[kernels], reports, taken[kernels, reports]))
    firsts, kinds = _distinct(rows)
    probabilities = np.bincount(kinds, objects.weights[kernels], len(firsts))
    return Pairings(rows[firsts, 0], rows[firsts, 1], rows[firsts, 2],
                    np.minimum(probabilities, 1.0))


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each kind of row, and each row's kind."""
    whole = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.itemsize * rows.shape[1])))
    return np.unique(whole.ravel(), return_index=True, return_inverse=True)[1:]


def _leaders(own_scores: Array, items: Array, num_items: int) -> Array:
    """For each account, the one that stands for its object, or -1."""
    firsts, kinds = _distinct(items)  # overlapping kernels share the score of one choice
    scores = np.full(len(firsts), -np.inf)
    np.logaddexp.at(scores, kinds, own_scores)
    order = np.argsort(-scores, kind='stable')
    found = core.leaders(scores[order], items[firsts[order]], num_items)
    return np.where(found >= 0, firsts[order][found], -1)[order.argsort()][kinds]


def pairs_of(taken: Array, most: int) -> Array:
    """Rows like those of `taken` (J, R), up to `most` for each, with two successive detections."""
    pairs = []
    for row, own in enumerate(map(np.flatnonzero, taken >= 0)):
        count = min(len(own) - 1, most)
        firsts = [step * (len(own) - 2) // max(count - 1, 1) for step in range(count)]
        pairs += [(row, own[first:first + 2]) for first in firsts]
    result = np.full((len(pairs), taken.shape[1]), -1)
    for place, (row, numbers) in enumerate(pairs):
        result[place, numbers] = taken[row, numbers]
    return result


def succeed(beliefs: Beliefs, hits: Sequence[Hits], old: Array, new: Explanation,
            next_label: int = 0) -> tuple[Beliefs, list[Hits]]:
    """Put new objects and their hits in place of the `old` labels.

    Each takes the label whose detections it shares most. If those run short, `next_label` follows.
    """
    reports, labels = reports_of(hits), np.full(new.objects.count, -1)
    taken = taken_by(old, reports, hits)
    rows, columns = linear_sum_assignment(
        ((new.taken[:, None] == taken) & (taken >= 0)).sum(axis=2), maximize=True)
    labels[rows] = old[columns]
    labels[labels < 0] = next_label + np.arange(len(labels) - len(rows))
    return (Beliefs.join([beliefs.without(old), new.objects._replace(labels=labels)]).in_order(),
            [own.without(old) for own in hits] + new.pairings.as_hits(labels, reports))
