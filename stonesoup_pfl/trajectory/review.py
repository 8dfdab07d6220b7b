"""A second look at new objects that may be real.

Nearly all new objects are clutter, so each gets few kernels, and those are wide at first. That
understates a real one's odds, and can lose the very place where it is. So once the scan has shown
where to look, the birth density there is searched again, with the reports fitted together.
"""
import datetime
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..batch.beliefs import Beliefs, is_among
from ..batch.motion import PredictorProtocol
from ..batch.report import Report, detection_starts
from ..core.beam import Pruning
from ..core.jit import Array
from ..filtering.marginals import Marginals, log_free, reports_of, taken_by
from ..filtering.screen import BirthHypotheses
from .errors import ModelFailure
from .explanation import Explanation, explain, succeed
from .population import Population
from .recording import ScanRecord
from .seeds import Search, Seeds
from .window import Window

PROMISING = -2.0  # log odds of existence, at any point of the scan
FEWEST_HITS = 3  # with fewer, no detection has checked another
SEEDS = 4  # pairs of its detections that are tried, since any one may not be its own
LEAST_SCORE = -9.0  # of a hypothesis, apart from its tile's weight: room for about four misses
MARGIN = 5.0  # of log score: an object's odds are spread over its accounts


def is_possible(reports: Sequence[Report]) -> bool:
    """Not for a sensor of events, since an object may be in any number of its reports."""
    return len(reports) >= FEWEST_HITS and all(report.exposure is None for report in reports)


def _promising(marginals: Sequence[Marginals], labels: range) -> Array:
    counts: Counter[int] = Counter()
    raised: set[int] = set()
    if not labels:
        return np.empty(0, np.int64)
    for one in marginals:
        takers = one.labels[(one.labels >= labels.start) & (one.probabilities > 0.5)]
        counts.update(takers.tolist())
        if one.graph is None or not len(takers):
            continue
        log_odds = one.graph.log_odds[one.graph.labels.searchsorted(takers)]
        raised.update(label for label in takers[log_odds > PROMISING].tolist()
                      if counts[label] >= FEWEST_HITS)
    return np.array(sorted(raised), np.int64)


def _window(
    reports: Sequence[Report],
    log_free: Sequence[Array],
    known: Beliefs,
    time: datetime.datetime,
    population: Population,
    predictor: PredictorProtocol,
) -> Window:
    """Of this scan alone. To a new object, the claims of the older ones are like more clutter."""
    record = ScanRecord.of(time, reports, 0, {})
    # The scores of all hypotheses are summed, so a noise with tails would make too many.
    models = [model for report in reports for model in report.models]
    record = record._replace(
        looks=[look._replace(model=model, tail_prob=0.0)
               for look, model in zip(record.looks, models)],
        log_clutter=record.log_clutter - np.concatenate(log_free))
    return Window([record], population.model(predictor, known.angles, known, 0), ())


def _seeds(window: Window, taken: Array) -> Seeds:
    """Pairs of successive detections from each row of `taken` (J, R), spread over the scan."""
    pairs = []
    for row in taken:
        detections = window.places[row[row >= 0]]
        count = min(len(detections) - 1, SEEDS)
        for step in range(count):
            first = step * (len(detections) - 2) // max(count - 1, 1)
            pairs.append(detections[first:first + 2])
    return Seeds(np.array(pairs, np.int64).reshape(-1, 2), np.arange(len(pairs)))


def _search(window: Window, reports: Sequence[Report], taken: Array, beliefs: Beliefs,
            population: Population, width: int, least_log_odds: float) -> Explanation | None:
    """The new objects that are found from the rows of `taken` (J, R), if there are any."""
    assert population.tiler is not None
    starts = detection_starts(reports)[:-1]
    seeds = _seeds(window, np.where(taken >= 0, taken + starts, -1))
    first = next(report for report in reports if report.count)
    model = first.models[first.sharpest(first.families[0])]
    tiles = population.tiler.tiling(model, model, None, first.timestamp or first.first_time).tiles
    search = Search(window, window.events, np.ones(window.num_detections, bool),
                    Pruning(width, LEAST_SCORE, drops_repeats=False))
    beam, detections, *_ = search.run(tiles, seeds)

    log_odds = beam.scores + np.log(population.birth_rate * first.undetected_ratio)
    kept = np.flatnonzero(log_odds > least_log_odds - MARGIN)
    if not len(kept):
        return None
    means, covars = window.dynamics.move(
        beam.means[kept], beam.covars[kept], search.node, int(window.scan_nodes[0]))
    num_groups = beliefs.audibility.shape[1]  # none, if objects never fall silent
    accounts = Beliefs(np.arange(len(kept) + 1), np.ones(len(kept)), means, covars,
                       beam.audibility[kept, :num_groups], log_odds[kept], kept,
                       beliefs.timestamp, beliefs.angles)
    found = np.full((len(kept), len(reports)), -1)
    found[:, search.reports] = np.where(
        detections[kept] >= 0, window.numbers[detections[kept]] - starts[search.reports], -1)
    explanation = explain(accounts, found, beam.groups[kept], reports)
    is_likely = explanation.objects.log_odds > least_log_odds
    return explanation.select(is_likely) if is_likely.any() else None


def review(
    beliefs: Beliefs,
    marginals: list[Marginals],
    labels: range,
    birth_hypotheses: BirthHypotheses,
    population: Population,
    predictor: PredictorProtocol,
    width: int,
    threshold: float,
) -> tuple[Beliefs, list[Marginals]]:
    """The beliefs and hits of a scan, with its promising new objects and its leads found anew."""
    promising, time = _promising(marginals, labels), beliefs.timestamp
    if birth_hypotheses.reports and len(
        promising
    ):  # one that was pruned, and was real, would be a lead
        promising = promising[is_among(promising, beliefs.labels)]
    if time is None or not len(promising) and not len(birth_hypotheses.log_odds):
        return beliefs, marginals
    reports, legacy = (
        reports_of(marginals),
        beliefs.labels[: beliefs.labels.searchsorted(labels.start)],
    )
    free = log_free(marginals, legacy)
    taken = birth_hypotheses.added_to(taken_by(promising, reports, marginals), reports, free)
    if not len(taken):
        return beliefs, marginals
    try:
        found = _search(_window(reports, free, beliefs, time, population, predictor), reports,
                        taken, beliefs, population, width, np.log(max(threshold, 1e-9)))
    except ModelFailure:
        found = None
    if found is None:  # which may be the search's fault, so the filter's verdict stands
        return beliefs, marginals
    new = beliefs.labels[len(legacy):]
    shared = (
        (taken_by(new, reports, marginals)[:, None] == found.taken) & (found.taken >= 0)
    ).sum(2)
    return succeed(beliefs, marginals, np.union1d(promising, new[shared.max(axis=1) > 1]), found,
                   labels.stop)
