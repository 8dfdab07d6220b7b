"""What is kept of a report's association, for the tracks, the review and the ghost resolver.

A *marginal* is the probability that one object made one detection, given that the object exists.
Objects are known by their labels. *Rising* labels are sorted ones, as a binary search needs them.
"""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import is_among
from ..batch.report import Report, detection_starts
from ..core import loops
from ..core import marginals as core
from ..core.jit import Array


class AssociationGraph(NamedTuple):
    """J objects, and E edges from them to the detections of a report. See `evaluation`."""

    labels: Array  # (J)
    log_odds: Array  # (J) of existence, after the report
    log_missed: Array  # (J): the chance of a miss before the report, given existence
    log_totals: Array  # (J): the evidence for existence
    objects: Array  # (E): indices among the J
    detections: Array  # (E)
    log_ratios: Array  # (E): log(beta(m) / beta(0))

    def log_free(self, labels: Array, num_detections: int) -> Array:
        """The log chance that the objects of these rising labels, alone, leave each detection."""
        edge_labels = self.labels[self.objects]
        is_theirs = labels.take(labels.searchsorted(edge_labels), mode='clip') == edge_labels
        return loops.log_free(self.objects[is_theirs], self.detections[is_theirs],
                              self.log_ratios[is_theirs], num_detections)


class Marginals(NamedTuple):
    """The marginals of one report, with an entry for each object and detection that may pair.

    What an object's probabilities lack of 1 is the probability that it was missed.
    """

    report: Report
    labels: Array
    detections: Array
    probabilities: Array
    graph: AssociationGraph | None = None  # if these come from an association, and not from births

    def without(self, labels: Array) -> 'Marginals':
        is_kept = ~is_among(self.labels, labels)
        return Marginals(self.report, self.labels[is_kept], self.detections[is_kept],
                         self.probabilities[is_kept], self.graph)


class MarginalTable(NamedTuple):
    """The marginals of several reports as one table, with a row for each object and detection."""

    objects: Array  # indices among the labels that it was made for
    reports: Array  # indices among the reports that it was made for
    detections: Array
    probabilities: Array

    @classmethod
    def of(cls, marginals: Sequence[Marginals], labels: Array,
           reports: Sequence[Report]) -> 'MarginalTable':
        """Make the table of the objects that have these rising labels."""
        if not marginals or not len(labels):
            no_indices = np.empty(0, np.int64)
            return cls(no_indices, no_indices, no_indices, np.empty(0))
        index_of = {report: index for index, report in enumerate(reports)}
        row_labels = np.concatenate([entry.labels for entry in marginals])
        objects = labels.searchsorted(row_labels)
        row_reports = np.array([index_of[entry.report] for entry in marginals]).repeat(
            [len(entry.labels) for entry in marginals])
        all_rows = cls(objects, row_reports,
                       np.concatenate([entry.detections for entry in marginals]),
                       np.concatenate([entry.probabilities for entry in marginals]))
        return all_rows.take(labels.take(objects, mode='clip') == row_labels)

    def take(self, chosen: Array) -> 'MarginalTable':
        return MarginalTable(self.objects[chosen], self.reports[chosen], self.detections[chosen],
                             self.probabilities[chosen])

    def origins(self, existence: Array, num_detections: int) -> Array:
        """For the rows of one report: the chance that any of the objects made each detection."""
        return np.bincount(
            self.detections, existence[self.objects] * self.probabilities, num_detections)

    def as_marginals(self, labels: Array, reports: Sequence[Report]) -> list[Marginals]:
        """Split the table by report, which undoes `of`."""
        marginals = []
        for index in np.unique(self.reports).tolist():
            rows = self.take(self.reports == index)
            marginals.append(Marginals(
                reports[index], labels[rows.objects], rows.detections, rows.probabilities))
        return marginals

    def detected(self, num_objects: int, num_reports: int) -> 'MarginalTable':
        """The rows that say what detected each object: see `core.marginals.detected`."""
        return self.take(core.detected(
            self.objects, self.reports, self.probabilities, num_objects, num_reports))

    def holders(self, num_objects: int, reports: Sequence[Report]) -> Array:
        """For each detection of the reports: the index of the object that made it, or -1."""
        return core.holders(self.objects, self.reports, self.detections, self.probabilities,
                            num_objects, detection_starts(reports))


def reports_of(marginals: Sequence[Marginals]) -> list[Report]:
    """Their reports in order, each once. A report that starts objects has two entries."""
    return list(dict.fromkeys(entry.report for entry in marginals))


def likely_detections(labels: Array, reports: Sequence[Report],
                      marginals: Sequence[Marginals]) -> Array:
    """(J, R): the detection that each rising label more likely than not made, or -1."""
    table = MarginalTable.of(marginals, labels, reports)
    likely = table.take(table.probabilities > 0.5)
    detections = np.full((len(labels), len(reports)), -1)
    detections[likely.objects, likely.reports] = likely.detections
    return detections


def log_free(marginals: Sequence[Marginals], labels: Array) -> list[Array]:
    """For each of their reports: the log chance that these rising labels leave each detection."""
    graphs = {entry.report: entry.graph for entry in marginals if entry.graph is not None}
    by_report = []
    for report in reports_of(marginals):
        if report in graphs and len(labels):
            by_report.append(graphs[report].log_free(labels, report.count))
        else:
            by_report.append(np.zeros(report.count))
    return by_report
