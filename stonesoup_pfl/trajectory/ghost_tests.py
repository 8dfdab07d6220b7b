"""What one scan says of whether a track is a ghost, and of which tracks may have been confused.

The innovation test compares two models of a track: that it is true, and that it is a ghost, which
is missed more often and has wider residuals. Its log likelihood ratio for a ghost has the terms

    log((1 + (c - 1) q) / (1 + (c - 1) p))    for each report
    (s (1 - 1 / v) - m log v) / 2             for each of its detections

Here c is `MISS_ODDS_RATIO`, and p and q are the track's probabilities of a miss before and after
the report. The detection has m rows and a squared whitened residual s, and v is `VARIANCE_RATIO`.
"""
import datetime
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..batch.beliefs import Beliefs, is_among
from ..batch.motion import Mover
from ..batch.report import Report, detection_starts
from ..batch.stack import join_padded, stack_of
from ..core.jit import Array
from ..core.marginals import squared_residuals
from ..filtering.marginals import Marginals, MarginalTable
from ..support.angular import Angles
from .recent import RecentScan
from .regroup import MAX_START_GAP
from .suspects import Labels

MISS_ODDS_RATIO = 3.0  # a ghost's odds of a miss, over a true track's
VARIANCE_RATIO = 1.4  # the same, for the variance of its residuals
MAX_SQUARED_RESIDUAL = 9.0  # for each row: one outlier must not look like a run of them
MIN_CONTEST_PROB = 0.02  # of having made a detection, for a track to contest it
#: Of a scan's reports. If two tracks contest fewer, the other sensors tell them apart.
MIN_CONTESTED_SHARE = 1 / 3
NUM_SIBLINGS = 2  # the nearest young tracks that a new one is paired with, which bounds the cost


def log_ratios(tracks: Beliefs, marginals: Sequence[Marginals], reports: Sequence[Report],
               table: MarginalTable, mover: Mover) -> dict[int, float]:
    """By label, this scan's log likelihood ratio for a ghost.

    The `tracks` have one kernel each, and the `table` has their rows of the `marginals`.
    """
    ratios = _miss_terms(tracks.labels, marginals) + _residual_terms(tracks, reports, table, mover)
    return dict(zip(tracks.labels.tolist(), ratios.tolist()))


def _miss_terms(labels: Array, marginals: Sequence[Marginals]) -> Array:
    # A silent sensor may only be late, and says nothing of whose detections a track has.
    graphs = [report_marginals.graph for report_marginals in marginals
              if report_marginals.graph is not None and report_marginals.report.count]
    if not graphs:
        return np.zeros(len(labels))
    object_labels = np.concatenate([graph.labels for graph in graphs])
    log_missed = np.concatenate([graph.log_missed for graph in graphs])
    log_totals = np.concatenate([graph.log_totals for graph in graphs])
    terms = (np.log1p((MISS_ODDS_RATIO - 1) * np.exp(log_missed - log_totals))
             - np.log1p((MISS_ODDS_RATIO - 1) * np.exp(log_missed)))
    indices = np.minimum(labels.searchsorted(object_labels), len(labels) - 1)
    is_track = labels[indices] == object_labels
    return np.bincount(indices[is_track], terms[is_track], len(labels))


def _residual_terms(tracks: Beliefs, reports: Sequence[Report], table: MarginalTable,
                    mover: Mover) -> Array:
    totals = np.zeros(tracks.count)
    likely = table.take(table.probabilities > 0.5)
    if not len(likely.objects):
        return totals
    parts = [part for report in reports for part in report.parts]
    models = [model for report in reports for model in report.models]
    values = join_padded([part.values for part in parts], 1)
    detections = detection_starts(reports)[likely.reports] + likely.detections
    their_parts = np.arange(len(parts)).repeat([part.count for part in parts])[detections]

    parts_by_time: dict[datetime.datetime, list[int]] = {}
    for number, part in enumerate(parts):
        parts_by_time.setdefault(part.timestamp, []).append(number)
    for timestamp, numbers in parts_by_time.items():
        rows = slice(None) if len(parts_by_time) == 1 else is_among(their_parts, numbers)
        objects = likely.objects[rows]
        if not len(objects):
            continue
        stack = stack_of([models[number] for number in numbers])
        in_stack = np.array(numbers).searchsorted(their_parts[rows])
        predicted = stack.values(mover.to(tracks, timestamp).means.T[stack.axes])
        squares = squared_residuals(objects, in_stack, detections[rows], values, predicted,
                                    stack.rows, stack.whitener, stack.periodic)
        sizes = stack.rows[in_stack + 1] - stack.rows[in_stack]
        squares = np.minimum(squares, MAX_SQUARED_RESIDUAL * sizes)
        terms = (squares * (1 - 1 / VARIANCE_RATIO) - sizes * math.log(VARIANCE_RATIO)) / 2
        totals += np.bincount(objects, terms, tracks.count)
    return totals


def contests(labels: Array, reports: Sequence[Report], table: MarginalTable) -> list[Labels]:
    """The pairs of tracks that may have made the same detection, in a good share of the reports.

    That is where the filter errs, since it keeps no dependence between two objects.
    """
    detection_ids = table.detections * len(reports) + table.reports
    is_contender = table.probabilities > MIN_CONTEST_PROB
    num_contenders = np.bincount(detection_ids, is_contender)[detection_ids]
    rows = table.take(is_contender & (num_contenders > 1))

    contenders: dict[tuple[int, int], list[int]] = {}
    contested = set()  # of two labels and a report
    for label, report, detection in zip(
            labels[rows.objects].tolist(), rows.reports.tolist(), rows.detections.tolist()):
        others = contenders.setdefault((report, detection), [])
        for other in others:
            contested.add((min(label, other), max(label, other), report))
        others.append(label)
    counts = Counter((first, second) for first, second, _ in contested)
    min_count = MIN_CONTESTED_SHARE * sum(1 for report in reports if report.count)
    return sorted(pair for pair, count in counts.items() if count > min_count)


def born_together(scans: Sequence[RecentScan], angles: Angles) -> list[Labels]:
    """Pair each track that is new in the last scan with the nearest of the other young ones.

    Each of the two may have started from one object on some sensors, and the other on the rest.
    """
    not_new = scans[-2].states if len(scans) > 1 else {}
    not_young = scans[-2 - MAX_START_GAP].states if len(scans) > MAX_START_GAP + 1 else {}
    pairs: set[Labels] = set()
    for label in scans[-1].states:
        if label in not_new:
            continue
        young = [other for other in scans[-1].nearest_to(label, angles) if other not in not_young]
        pairs.update((min(label, other), max(label, other)) for other in young[:NUM_SIBLINGS])
    return sorted(pairs)
