"""What is kept of a report's association, for the tracks and for a second look at the scan."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core.jit import Array
from .report import Report

SURE = 1 - 1e-12


class Claims(NamedTuple):
    """The association of J objects, with E edges from them to detections."""

    labels: Array  # (J)
    log_odds: Array  # (J) of existence, after the report
    log_missed: Array  # (J): the chance of a miss before the report, given existence
    log_totals: Array  # (J): the evidence for existence
    objects: Array  # (E)
    detections: Array  # (E)
    probabilities: Array  # (E), given existence
    log_kappa: Array  # (E)

    def messages(self, claimants: Array, count: int) -> Array:
        """The sum of what the objects of these rising labels send each of `count` detections."""
        chances = np.minimum(self.probabilities * expit(self.log_odds[self.objects]), SURE)
        messages = chances / (1 - chances) * np.exp(np.minimum(-self.log_kappa, 600))
        owners = self.labels[self.objects]
        counted = claimants.take(claimants.searchsorted(owners), mode='clip') == owners
        return np.bincount(self.detections, messages * counted, count)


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
        kept = (self.labels[:, None] != labels).all(axis=1)
        return Hits(self.report, self.labels[kept], self.detections[kept],
                    self.probabilities[kept], self.claims)


def reports_of(hits: Sequence[Hits]) -> list[Report]:
    return list(dict.fromkeys(own.report for own in hits))


def log_free(hits: Sequence[Hits], claimants: Array) -> list[Array]:
    """For each of their reports: the log weight that these labels leave each detection."""
    claims = {own.report: own.claims for own in hits if own.claims is not None}
    return [-np.log1p(claims[report].messages(claimants, report.count))
            if report in claims and len(claimants) else np.zeros(report.count)
            for report in reports_of(hits)]
