"""Turn the hypotheses that a review has found into potential objects, and hand them to the filter.

The best global hypothesis says how many objects there are. Every other hypothesis that conflicts
with just one of them becomes a further kernel of that object, and adds to its odds of existence.

An *assignment* is a row with the detection that something made in each of R reports, or -1.
"""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..batch.beliefs import Beliefs
from ..batch.report import Report, detection_starts
from ..core import births, packing
from ..core.jit import Array
from ..filtering.marginals import Marginals, MarginalTable, likely_detections, reports_of


class NewObjects(NamedTuple):
    """Each object's belief holds given that the others made their likeliest detections."""

    beliefs: Beliefs
    assignments: Array  # (J, R): of the hypothesis that stands for each
    marginals: MarginalTable  # over all its hypotheses

    def select(self, is_chosen: Array) -> 'NewObjects':
        rows = self.marginals.take(is_chosen[self.marginals.objects])
        new_indices = is_chosen.cumsum() - 1
        return NewObjects(self.beliefs.select(is_chosen), self.assignments[is_chosen],
                          rows._replace(objects=new_indices[rows.objects]))

    def num_shared(self, others: Array) -> Array:
        """(J, J'): the detections that each object shares with each of some other assignments."""
        return ((self.assignments[:, None] == others) & (others >= 0)).sum(axis=2)


def gather(hypotheses: Beliefs, assignments: Array, seeds: Array,
           reports: Sequence[Report]) -> NewObjects:
    """Each of the K `hypotheses` is one kernel, with an assignment and the number of its seed."""
    # Overlapping tiles share the score of one assignment, so theirs are summed. But several seeds
    # may also have led to it, and only the best of those may count.
    firsts, distinct_of = _distinct_rows(assignments)
    by_seed = np.full((len(firsts), seeds.max() + 1), -np.inf)
    np.logaddexp.at(by_seed, (distinct_of, seeds), hypotheses.log_odds)
    is_counted = seeds == by_seed.argmax(axis=1)[distinct_of]

    starts = detection_starts(reports)
    detections = np.where(assignments >= 0, assignments + starts[:-1], -1)[firsts]
    representatives = _representatives(by_seed.max(axis=1), detections, starts[-1])[distinct_of]

    kernels = np.flatnonzero(is_counted & (representatives >= 0))
    kernels = kernels[np.lexsort((-hypotheses.log_odds[kernels], representatives[kernels]))]
    objects, offsets = np.unique(representatives[kernels], return_index=True)
    offsets = np.append(offsets, len(kernels))
    weights, log_odds = births.normalise(offsets, hypotheses.log_odds[kernels])
    beliefs = Beliefs(offsets, weights, hypotheses.means[kernels], hypotheses.covars[kernels],
                      hypotheses.audibility[kernels], log_odds, np.arange(len(objects)),
                      hypotheses.timestamp, hypotheses.angles).gathered()
    return NewObjects(
        beliefs, assignments[firsts[objects]], _marginals(beliefs, assignments[kernels]))


def _marginals(beliefs: Beliefs, assignments: Array) -> MarginalTable:
    """From each kernel's assignment, sum the weights of those that made each detection."""
    kernels, reports = np.nonzero(assignments >= 0)
    objects = np.arange(beliefs.count).repeat(beliefs.sizes)[kernels]
    detections = assignments[kernels, reports]
    firsts, distinct_of = _distinct_rows(np.column_stack((objects, reports, detections)))
    probabilities = np.bincount(distinct_of, beliefs.weights[kernels], len(firsts))
    return MarginalTable(objects[firsts], reports[firsts], detections[firsts],
                         np.minimum(probabilities, 1.0))


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Where each distinct row first occurs, and which of those each row equals."""
    as_bytes = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.itemsize * rows.shape[1])))
    _, firsts, distinct_of = np.unique(as_bytes.ravel(), return_index=True, return_inverse=True)
    return firsts, distinct_of


def _representatives(scores: Array, detections: Array, num_detections: int) -> Array:
    """`packing.representatives`, for hypotheses in any order."""
    order = np.argsort(-scores, kind='stable')
    ranks = packing.representatives(scores[order], detections[order], num_detections)
    return np.where(ranks >= 0, order[ranks], -1)[order.argsort()]


def substitute(beliefs: Beliefs, marginals: Sequence[Marginals], old_labels: Array,
               new: NewObjects, next_label: int) -> tuple[Beliefs, list[Marginals]]:
    """Put the new objects and their marginals in place of those that have the `old_labels`.

    Each takes the old label whose detections it shares most. If those run short, the rest are
    labelled from `next_label` onward.
    """
    reports = reports_of(marginals)
    num_shared = new.num_shared(likely_detections(old_labels, reports, marginals))
    rows, columns = linear_sum_assignment(num_shared, maximize=True)
    labels = np.full(new.beliefs.count, -1)
    labels[rows] = old_labels[columns]
    labels[labels < 0] = next_label + np.arange(len(labels) - len(rows))
    joined = Beliefs.join([beliefs.without(old_labels), new.beliefs._replace(labels=labels)])
    remaining = [report_marginals.without(old_labels) for report_marginals in marginals]
    return joined.in_order(), remaining + new.marginals.as_marginals(labels, reports)
