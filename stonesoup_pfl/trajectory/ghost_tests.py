"""What one scan says of whether a track is a ghost, and of which tracks may have been confused."""
import datetime
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..batch.beliefs import Beliefs, is_among
from ..batch.motion import Mover
from ..batch.report import Report, detection_starts
from ..batch.stack import stack_of, stacked
from ..core.jit import Array
from ..core.marginals import squared_residuals
from ..filtering.marginals import Marginals, MarginalTable
from ..support.angular import Angles
from .recent import RecentScan
from .regroup import MOST_START_GAP
from .suspects import Labels

MISS_ODDS_RATIO = 3.0  # a ghost's odds of a miss, over a true track's
VARIANCE_RATIO = 1.4  # the same, for the variance of its residuals
MAX_SQUARED_RESIDUAL = 9.0  # for each row: one outlier must not look like a run of them
MIN_CLAIM = 0.02  # the chance of having made a detection, for a track to contest it
#: Of a scan's reports. If two tracks contest fewer, the other sensors tell them apart.
MIN_CONTESTED_SHARE = 1 / 3
NUM_SIBLINGS = 2  # that each new track is paired with


def log_ratios(tracks: Beliefs, marginals: Sequence[Marginals], reports: Sequence[Report],
               pairings: MarginalTable, mover: Mover) -> dict[int, float]:
    """By label: the log likelihood ratio for a ghost, which is missed more and fits worse.

    The `tracks` have one kernel each.
    """
    ratios = _of_misses(tracks.labels, marginals) + _of_residuals(tracks, reports, pairings, mover)
    return dict(zip(tracks.labels.tolist(), ratios.tolist()))


def _of_misses(labels: Array, marginals: Sequence[Marginals]) -> Array:
    # A silent sensor may only be late, and says nothing of whose detections a track has.
    graph = [one.graph for one in marginals if one.graph is not None and one.report.count]
    if not graph:
        return np.zeros(len(labels))
    seen, log_missed, log_totals = map(np.concatenate, zip(*(
        (one.labels, one.log_missed, one.log_totals) for one in graph)))
    ratios = (np.log1p((MISS_ODDS_RATIO - 1) * np.exp(log_missed - log_totals))
              - np.log1p((MISS_ODDS_RATIO - 1) * np.exp(log_missed)))
    places = np.minimum(labels.searchsorted(seen), len(labels) - 1)
    is_track = labels[places] == seen
    return np.bincount(places[is_track], ratios[is_track], len(labels))


def _of_residuals(tracks: Beliefs, reports: Sequence[Report], pairings: MarginalTable,
                  mover: Mover) -> Array:
    likely, totals = pairings.take(pairings.probabilities > 0.5), np.zeros(tracks.count)
    if not len(likely.objects):
        return totals
    parts = [part for report in reports for part in report.parts]
    models = [model for report in reports for model in report.models]
    values = stacked([part.values for part in parts], 1)
    detections = detection_starts(reports)[likely.reports] + likely.detections
    part_of = np.arange(len(parts)).repeat([part.count for part in parts])[detections]

    by_time: dict[datetime.datetime, list[int]] = {}
    for number, part in enumerate(parts):
        by_time.setdefault(part.timestamp, []).append(number)
    for timestamp, numbers in by_time.items():
        rows = slice(None) if len(by_time) == 1 else is_among(part_of, numbers)
        objects, places = likely.objects[rows], np.array(numbers).searchsorted(part_of[rows])
        if not len(objects):
            continue
        stack = stack_of([models[number] for number in numbers])
        predicted = stack.values(mover.to(tracks, timestamp).means.T[stack.axes])
        squares = squared_residuals(objects, places, detections[rows], values, predicted,
                                    stack.rows, stack.whitener, stack.periodic)
        sizes = stack.rows[places + 1] - stack.rows[places]
        squares = np.minimum(squares, MAX_SQUARED_RESIDUAL * sizes)
        ratios = (squares * (1 - 1 / VARIANCE_RATIO) - sizes * math.log(VARIANCE_RATIO)) / 2
        totals += np.bincount(objects, ratios, tracks.count)
    return totals


def contests(labels: Array, reports: Sequence[Report], pairings: MarginalTable) -> list[Labels]:
    """The pairs of labels that claim the same detections, in a good share of the reports.

    That is where the filter errs, since it keeps no dependence between two objects.
    """
    cells = pairings.detections * len(reports) + pairings.reports
    is_claim = pairings.probabilities > MIN_CLAIM
    rows = pairings.take(is_claim & (np.bincount(cells, is_claim)[cells] > 1))
    claimants: dict[tuple[int, int], list[int]] = {}
    contested = set()
    for label, report, detection in zip(
            labels[rows.objects].tolist(), rows.reports.tolist(), rows.detections.tolist()):
        others = claimants.setdefault((report, detection), [])
        for other in others:
            contested.add((min(label, other), max(label, other), report))
        others.append(label)
    counts = Counter((first, second) for first, second, _ in contested)
    least = MIN_CONTESTED_SHARE * sum(1 for report in reports if report.count)
    return sorted(pair for pair, count in counts.items() if count > least)


def born_together(scans: Sequence[RecentScan], angles: Angles) -> list[Labels]:
    """Each track that is new in the last scan, with the nearest of the others that are young.

    Each of the two may have started from one object on some sensors, and the other on the rest.
    """
    present = scans[-1].states
    known = scans[-2].states if len(scans) > 1 else {}
    old = scans[-2 - MOST_START_GAP].states if len(scans) > MOST_START_GAP + 1 else {}
    pairs: set[Labels] = set()
    for label in present:
        if label not in known:
            young = [other for other in scans[-1].nearest_to(label, angles) if other not in old]
            pairs.update((min(label, other), max(label, other)) for other in young[:NUM_SIBLINGS])
    return sorted(pairs)
