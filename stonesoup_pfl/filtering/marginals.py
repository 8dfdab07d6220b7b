"""What is kept of a report's association, for the tracks and for a second look at the scan."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import is_among
from ..batch.report import Report, detection_starts
from ..core import loops
from ..core import marginals as core
from ..core.jit import Array


class AssociationGraph(NamedTuple):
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


class Marginals(NamedTuple):
    """The chance that each object made each detection of one report, given that it exists.

    It lists the pairings that are possible. What an object's chances lack of one is its miss.
    """

    report: Report
    labels: Array
    detections: Array
    probabilities: Array
    graph: AssociationGraph | None = None  # if these come from an association, and not from births

    def without(self, labels: Array) -> 'Marginals':
        kept = ~is_among(self.labels, labels)
        return Marginals(self.report, self.labels[kept], self.detections[kept],
                    self.probabilities[kept], self.graph)


class MarginalTable(NamedTuple):
    """The hits of several reports as one table, with a row for each object and detection."""

    objects: Array  # places among some labels
    reports: Array  # places among some reports
    detections: Array
    probabilities: Array

    @classmethod
    def of(
        cls, marginals: Sequence[Marginals], labels: Array, reports: Sequence[Report]
    ) -> 'MarginalTable':
        """For the objects that have these rising labels."""
        if not marginals or not len(labels):
            none = np.empty(0, np.int64)
            return cls(none, none, none, np.empty(0))
        places = {report: place for place, report in enumerate(reports)}
        makers = np.concatenate([one.labels for one in marginals])
        objects = labels.searchsorted(makers)
        everything = cls(
            objects,
            np.array([places[one.report] for one in marginals]).repeat(
                [len(one.labels) for one in marginals]),
            np.concatenate([one.detections for one in marginals]),
            np.concatenate([one.probabilities for one in marginals]))
        return everything.take(labels.take(objects, mode='clip') == makers)

    def take(self, chosen: Array) -> 'MarginalTable':
        return MarginalTable(self.objects[chosen], self.reports[chosen], self.detections[chosen],
                        self.probabilities[chosen])

    def origins(self, existence: Array, num_detections: int) -> Array:
        """For the rows of one report: the chance that any of the objects made each detection."""
        return np.bincount(
            self.detections, existence[self.objects] * self.probabilities, num_detections)

    def as_marginals(self, labels: Array, reports: Sequence[Report]) -> list[Marginals]:
        marginals = []
        for place in np.unique(self.reports).tolist():
            rows = self.take(self.reports == place)
            marginals.append(
                Marginals(
                    reports[place], labels[rows.objects], rows.detections, rows.probabilities
                )
            )
        return marginals

    def detected(self, num_objects: int, num_reports: int) -> 'MarginalTable':
        """The rows that say what detected each object: see `core.marginals.detected`."""
        return self.take(core.detected(
            self.objects, self.reports, self.probabilities, num_objects, num_reports))

    def holders(self, num_objects: int, reports: Sequence[Report]) -> Array:
        """For each detection of the reports: the place of its object, or -1."""
        return core.holders(*self, num_objects, detection_starts(reports))


def reports_of(marginals: Sequence[Marginals]) -> list[Report]:
    return list(dict.fromkeys(own.report for own in marginals))


def taken_by(labels: Array, reports: Sequence[Report], marginals: Sequence[Marginals]) -> Array:
    """(J, R): the detection that each rising label more likely than not made, or -1."""
    rows = MarginalTable.of(marginals, labels, reports)
    likely = rows.take(rows.probabilities > 0.5)
    taken = np.full((len(labels), len(reports)), -1)
    taken[likely.objects, likely.reports] = likely.detections
    return taken


def log_free(marginals: Sequence[Marginals], claimants: Array) -> list[Array]:
    """For each of their reports: the log weight that these labels leave each detection."""
    graph = {own.report: own.graph for own in marginals if own.graph is not None}
    return [graph[report].log_free(claimants, report.count)
            if report in graph and len(claimants) else np.zeros(report.count)
            for report in reports_of(marginals)]
