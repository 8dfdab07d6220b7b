"""What is kept of a report's association, for the tracks and for a second look at the scan."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import loops
from ..core.jit import Array
from .beliefs import is_among
from .report import Report


class Claims(NamedTuple):
    """The association of J objects, with E edges from them to detections."""

    labels: Array  # (J)
    log_odds: Array  # (J) of existence, after the report
    log_missed: Array  # (J): the chance of a miss before the report, given existence
    log_totals: Array  # (J): the evidence for existence
    objects: Array  # (E)
    detections: Array  # (E)
    log_ratios: Array  # (E)

    def log_free(self, claimants: Array, count: int) -> Array:
        """The log chance that the objects of these rising labels, alone, leave each detection."""
        owners = self.labels[self.objects]
        own = claimants.take(claimants.searchsorted(owners), mode='clip') == owners
        return loops.log_free(self.objects[own], self.detections[own], self.log_ratios[own], count)


class Hits(NamedTuple):
    """The detections of one report that an object more likely than not caused, if it exists."""

    report: Report
    labels: Array
    detections: Array
    probabilities: Array
    claims: Claims | None = None  # if these come from an association, and not from births

    def log_odds(self, start: int) -> list[float]:
        """Of the objects from this place onward, or minus infinity if that is not known."""
        if self.claims is None:
            return [-np.inf] * (len(self.labels) - start)
        return self.claims.log_odds[self.claims.labels.searchsorted(self.labels[start:])].tolist()

    def without(self, labels: Array) -> 'Hits':
        kept = ~is_among(self.labels, labels)
        return Hits(self.report, self.labels[kept], self.detections[kept],
                    self.probabilities[kept], self.claims)


def reports_of(hits: Sequence[Hits]) -> list[Report]:
    return list(dict.fromkeys(own.report for own in hits))


def log_free(hits: Sequence[Hits], claimants: Array) -> list[Array]:
    """For each of their reports: the log weight that these labels leave each detection."""
    claims = {own.report: own.claims for own in hits if own.claims is not None}
    return [claims[report].log_free(claimants, report.count)
            if report in claims and len(claimants) else np.zeros(report.count)
            for report in reports_of(hits)]
