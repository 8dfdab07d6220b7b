"""A second look at new objects that may be real.

Nearly all new objects are clutter, so each gets few kernels, and those are wide at first. That
understates a real one's odds, and can lose the very place where it is. So once the scan has shown
where to look, the birth density there is searched again, with the reports fitted together.
"""
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..core.jit import Array
from .beliefs import Beliefs, is_among
from .explanation import explain, pairs_of, succeed
from .hits import Hits, log_free, reports_of, taken_by
from .motion import Mover
from .pairs import expand, gate, gate_threshold
from .report import Report
from .screen import Leads
from .search import PROB_GATE, Search, Seeds

PROMISING = -2.0  # log odds of existence, at any point of the scan
FEWEST_HITS = 3  # with fewer, no detection has checked another
SEEDS = 4  # pairs of its detections that are tried, since any one may not be its own
TILE_WINDOW = 6.0  # of log weight, under the likeliest tile for a pair of detections
MARGIN = 5.0  # of log score: an object's odds are spread over its accounts


def is_possible(reports: Sequence[Report]) -> bool:
    """Not for a sensor of events, since an object may be in any number of its reports."""
    return len(reports) >= FEWEST_HITS and all(report.exposure is None for report in reports)


def _promising(hits: Sequence[Hits], labels: range) -> Array:
    counts: Counter[int] = Counter()
    raised: set[int] = set()
    if not labels:
        return np.empty(0, np.int64)
    for one in hits:
        takers = one.labels[(one.labels >= labels.start) & (one.probabilities > 0.5)]
        counts.update(takers.tolist())
        if one.claims is None or not len(takers):
            continue
        log_odds = one.claims.log_odds[one.claims.labels.searchsorted(takers)]
        raised.update(label for label in takers[log_odds > PROMISING].tolist()
                      if counts[label] >= FEWEST_HITS)
    return np.array(sorted(raised), np.int64)


def _seeds(tiles: Beliefs, reports: Sequence[Report], pairs: Array) -> Seeds:
    """Each pair of detections, on the tiles that it is likeliest to have come from."""
    scores = np.tile(np.log(tiles.weights), (len(pairs), 1))
    for number in np.flatnonzero((pairs >= 0).any(axis=0)).tolist():
        report, rows = reports[number], (pairs[:, number] >= 0).nonzero()[0]
        near = np.flatnonzero((scores[rows] > -np.inf).any(axis=0))
        wanted, places = np.unique(pairs[rows, number], return_inverse=True)
        fits = np.full((len(wanted), len(tiles.weights)), -np.inf)
        for part in {report.locate(detection)[0] for detection in wanted.tolist()}:
            first, stop = wanted.searchsorted(report.starts[part:part + 2])
            model, values = report.models[part], report.parts[part].values
            gated, log_densities, _ = gate(
                model, expand(model, tiles.means.take(near, 0), tiles.covars.take(near, 0)),
                values.take(wanted[first:stop] - report.starts[part], 1),
                gate_threshold(PROB_GATE, len(values)), tiles.weights, 1.0, report.log_clutter)
            fits[first + gated.detections, near[gated.kernels]] = log_densities
        scores[rows] += fits[places]
    groups, kernels = np.nonzero(scores > scores.max(axis=1, keepdims=True) - TILE_WINDOW)
    return Seeds(kernels, pairs[groups], groups)


def review(beliefs: Beliefs, hits: list[Hits], labels: range, leads: Leads,
           births: Callable[[Report], Beliefs], mover: Mover, width: int,
           threshold: float) -> tuple[Beliefs, list[Hits]]:
    """The beliefs and hits of a scan, with its promising new objects and its leads found anew.

    `births` gives the intensity of new objects, as the tiles of a report.
    """
    promising, time = _promising(hits, labels), beliefs.timestamp
    if leads.reports and len(promising):  # one that was pruned, and was real, would be a lead
        promising = promising[is_among(promising, beliefs.labels)]
    if time is None or not len(promising) and not len(leads.log_odds):
        return beliefs, hits
    reports, legacy = reports_of(hits), beliefs.labels[:beliefs.labels.searchsorted(labels.start)]
    free = log_free(hits, legacy)
    taken = leads.added_to(taken_by(promising, reports, hits), reports, free)
    if not len(taken):
        return beliefs, hits
    tiles = births(next(report for report in reports if report.count))
    seeds = _seeds(tiles, reports, pairs_of(taken, SEEDS))
    search = Search(reports, free, mover, width)
    least = np.log(max(threshold, 1e-9))
    found = explain(search, tiles._replace(timestamp=time), seeds, time, least - MARGIN)
    found = found.select(found.objects.log_odds > least)
    if not found.objects.count:  # which may be the search's fault
        return beliefs, hits
    new = beliefs.labels[len(legacy):]
    shared = ((taken_by(new, reports, hits)[:, None] == found.taken) & (found.taken >= 0)).sum(2)
    return succeed(beliefs, hits, np.union1d(promising, new[shared.max(axis=1) > 1]), found,
                   labels.stop)
