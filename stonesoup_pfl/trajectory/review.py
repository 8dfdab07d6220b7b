"""The review of births: a second search for the new objects of a scan that may be real.

Nearly all new objects are clutter, so each gets few kernels, and those are wide at first. That
understates a real one's odds, and can lose the very place where it is. So once the scan has shown
where to look, the birth density there is searched again, with the reports fitted together.

The search starts from the *assignments* of the promising new objects, and of the screen's birth
hypotheses: for each, the detection that it made in each report, or -1.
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
from ..filtering.marginals import Marginals, likely_detections, log_free, reports_of
from ..filtering.screen import BirthHypotheses
from . import new_objects
from .errors import ModelFailure
from .new_objects import NewObjects
from .population import Population
from .records import ScanRecord
from .seeds import Seeds, SeedSearch
from .window import Window

#: A new object is promising if, at any point of the scan, its log odds of existence are above this
MIN_PROMISING_LOG_ODDS = -2.0
#: and it has so many detections. With fewer, no detection has checked another.
MIN_DETECTIONS = 3
MAX_SEEDS = 4  # pairs of its detections that are tried, since any one may not be its own
MIN_SCORE = -9.0  # of a hypothesis, apart from its tile's weight: room for about four misses
#: A hypothesis may be so far below the log odds that an object needs, since theirs are summed.
HYPOTHESIS_MARGIN = 5.0
MIN_THRESHOLD = 1e-9  # keeps the log of the threshold finite


def is_possible(reports: Sequence[Report]) -> bool:
    """There is no review for a sensor of events, whose object may be in any number of reports."""
    return len(reports) >= MIN_DETECTIONS and all(report.exposure is None for report in reports)


def review(beliefs: Beliefs, marginals: list[Marginals], labels: range,
           birth_hypotheses: BirthHypotheses, population: Population, predictor: PredictorProtocol,
           width: int, threshold: float) -> tuple[Beliefs, list[Marginals]]:
    """Return a scan's beliefs and marginals, with its likely new objects found anew.

    `labels` are those that the scan has given out, and `width` is that of the beam for each seed.
    An object that is found is kept if its odds of existence are above the `threshold`.
    """
    promising = _promising(marginals, labels)
    if birth_hypotheses.reports and len(promising):
        # If one that was pruned were real, the screen would have found it.
        promising = promising[is_among(promising, beliefs.labels)]
    has_starts = len(promising) > 0 or len(birth_hypotheses.log_odds) > 0
    if beliefs.timestamp is None or not has_starts:
        return beliefs, marginals

    reports = reports_of(marginals)
    num_older = beliefs.labels.searchsorted(labels.start)
    log_left_free = log_free(marginals, beliefs.labels[:num_older])
    assignments = birth_hypotheses.extend_seeds(
        likely_detections(promising, reports, marginals), reports, log_left_free)
    if not len(assignments):
        return beliefs, marginals
    try:
        window = _window(reports, log_left_free, beliefs, beliefs.timestamp, population, predictor)
        new = _search(window, reports, assignments, beliefs, population, width,
                      np.log(max(threshold, MIN_THRESHOLD)))
    except ModelFailure:
        new = None
    if new is None:  # which may be the search's fault, so the filter's verdict stands
        return beliefs, marginals

    # Any other new object that shares several detections with one that was found is that one too.
    newborn = beliefs.labels[num_older:]
    is_duplicate = new.num_shared(likely_detections(newborn, reports, marginals)).max(axis=0) > 1
    replaced = np.union1d(promising, newborn[is_duplicate])
    return new_objects.substitute(beliefs, marginals, replaced, new, labels.stop)


def _promising(marginals: Sequence[Marginals], labels: range) -> Array:
    """The labels of the promising new objects, rising."""
    if not labels:
        return np.empty(0, np.int64)
    num_detections: Counter[int] = Counter()
    promising: set[int] = set()
    for report_marginals in marginals:
        is_new = report_marginals.labels >= labels.start
        detected = report_marginals.labels[is_new & (report_marginals.probabilities > 0.5)]
        num_detections.update(detected.tolist())
        graph = report_marginals.graph
        if graph is None or not len(detected):
            continue
        log_odds = graph.log_odds[graph.labels.searchsorted(detected)]
        promising.update(label for label in detected[log_odds > MIN_PROMISING_LOG_ODDS].tolist()
                         if num_detections[label] >= MIN_DETECTIONS)
    return np.array(sorted(promising), np.int64)


def _window(reports: Sequence[Report], log_left_free: Sequence[Array], known: Beliefs,
            time: datetime.datetime, population: Population,
            predictor: PredictorProtocol) -> Window:
    """A window of this scan alone. To a new object, the older ones are like more clutter."""
    record = ScanRecord.of(time, reports, 0, {})
    # The scores of all hypotheses are summed, so a noise with tails would make too many.
    models = [model for report in reports for model in report.models]
    record = record._replace(
        parts=[part._replace(model=model, tail_prob=0.0)
               for part, model in zip(record.parts, models)],
        log_clutter=record.log_clutter - np.concatenate(log_left_free))
    return Window([record], population.score_model(predictor, known.angles, known, 0), ())


def _seeds(window: Window, assignments: Array, report_starts: Array) -> Seeds:
    """Pairs of successive detections from each assignment, spread evenly over the scan."""
    pairs = []
    for assignment in assignments:
        detections = window.window_numbers[(assignment + report_starts)[assignment >= 0]]
        count = min(len(detections) - 1, MAX_SEEDS)
        for number in range(count):
            first = number * (len(detections) - 2) // max(count - 1, 1)
            pairs.append(detections[first:first + 2])
    return Seeds(np.array(pairs, np.int64).reshape(-1, 2), pools=np.arange(len(pairs)))


def _search(window: Window, reports: Sequence[Report], assignments: Array, beliefs: Beliefs,
            population: Population, width: int, min_log_odds: float) -> NewObjects | None:
    """The new objects that are found from the `assignments`, or None if there are none."""
    assert population.tiler is not None
    report_starts = detection_starts(reports)[:-1]
    seeds = _seeds(window, assignments, report_starts)
    first = next(report for report in reports if report.count)
    model = first.models[first.sharpest(first.families[0])]
    tiles = population.tiler.tiling(model, model, None, first.timestamp or first.first_time).tiles
    search = SeedSearch(window, window.stages, np.ones(window.num_detections, bool),
                        Pruning(width, MIN_SCORE, drops_repeats=False))
    result = search.run(tiles, seeds)

    beam = result.beam
    log_odds = beam.scores + np.log(population.birth_rate * first.undetected_ratio)
    likely = np.flatnonzero(log_odds > min_log_odds - HYPOTHESIS_MARGIN)
    if not len(likely):
        return None
    means, covars = window.dynamics.move(
        beam.means[likely], beam.covars[likely], search.node, int(window.scan_nodes[0]))
    num_groups = beliefs.audibility.shape[1]  # none, if objects never fall silent
    hypotheses = Beliefs(np.arange(len(likely) + 1), np.ones(len(likely)), means, covars,
                         beam.audibility[likely, :num_groups], log_odds[likely], likely,
                         beliefs.timestamp, beliefs.angles)
    detections = result.detections[likely]
    their_assignments = np.full((len(likely), len(reports)), -1)
    their_assignments[:, search.reports] = np.where(
        detections >= 0, window.record_numbers[detections] - report_starts[search.reports], -1)
    new = new_objects.gather(hypotheses, their_assignments, beam.pools[likely], reports)
    is_likely = new.beliefs.log_odds > min_log_odds
    return new.select(is_likely) if is_likely.any() else None
