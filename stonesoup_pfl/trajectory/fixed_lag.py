"""Revise some of the filter's tracks over its recent scans, by the moves of `track_offline`.

The filter's tracks and their alternatives are scored on those scans alone, and from the same
priors: the tracks' states in the scan before, and the birth density. The other tracks keep their
detections.
"""
import math
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.motion import PredictorProtocol
from ..batch.report import Report
from ..core.jit import Array
from ..support.angular import Angles
from . import sweeps
from .global_hypothesis import Change, keep_the_better, successors_of
from .hypothesis import Hypothesis
from .joins import join_all
from .population import Population
from .priors import Origin
from .rebuild import rebuild
from .recent import RecentScan
from .records import ScanRecord
from .regroup import regroup
from .score import Trajectory, fit_without_outliers
from .suspects import RevisionPlan
from .window import Window

#: Without an initiator, births are sought around the tracks, at so many times their deviations.
BIRTH_SPREAD = 10.0
#: Extra births in the window's first scan. They stand for the objects that the tracks' earlier
#: states have overlooked or misplaced, as a ghost's have.
NUM_OVERLOOKED = 0.1


class Revision(NamedTuple):
    window: Window
    tracks: dict[int, Trajectory]  # the filter's, by label
    best: list[Trajectory]
    alternatives: list[Change]  # from the best to the other global hypotheses that the search met


def revise(previous: RecentScan | None, scans: Sequence[RecentScan], plan: RevisionPlan,
           present: Beliefs, population: Population, predictor: PredictorProtocol,
           num_attempts: int, min_improvement: float, generator: np.random.Generator) -> Revision:
    """Revise the planned tracks over the `scans`, from their states in the `previous` one.

    `present` are all the tracks as they are after the last scan. A change must raise the score by
    `min_improvement`.
    """
    # The tracker may have had other sensors in those scans.
    groups = [report.group + 1 for scan in scans for report in scan.reports]
    population = population._replace(num_groups=max([population.num_groups, *groups]))
    records = _records(previous, scans, population, predictor)
    origins = _origins(previous, records[0], plan.labels, present.angles, population)
    widened = present._replace(covars=BIRTH_SPREAD**2 * present.covars)
    model = population.score_model(predictor, present.angles, widened, len(scans))
    window = Window(records, model, list(origins.values()))

    holders = np.concatenate([scan.holders for scan in scans])
    tracks = _fit_tracks(window, scans, holders, plan.labels, list(origins))
    window.reserve((holders >= 0) & ~np.isin(holders, list(tracks)))

    best, alternatives = _search(window, tracks, plan, num_attempts, min_improvement, generator)
    old = list(tracks.values())
    best, runner_up = keep_the_better(old, Change(old, best), min_improvement)
    return Revision(window, tracks, best, [runner_up, *alternatives])


def _search(window: Window, tracks: dict[int, Trajectory], plan: RevisionPlan, num_attempts: int,
            min_improvement: float,
            generator: np.random.Generator) -> tuple[list[Trajectory], list[Change]]:
    """Return the best trajectories that it finds, and the changes to the alternatives."""
    old = list(tracks.values())
    best = sweeps.ascend(window, join_all(window, old), max_sweeps=sweeps.MAX_POLISHING_SWEEPS)
    if len(set(window.sensor_of.tolist())) < 2:  # one sensor makes no ghosts
        return best, []
    ill_fitting = [tracks[label] for label in plan.ill_fitting if label in tracks]
    pairs = [(tracks[labels[0]], tracks[labels[1]]) for labels in plan.suspects
             if len(labels) == 2 and set(labels) <= set(tracks)]
    pairs += [(track, other) for track in ill_fitting for other in old if other is not track]
    best, from_regroup = regroup(
        window, best, num_attempts, min_improvement, pairs, may_drop_origins=bool(ill_fitting))
    best, from_rebuild = rebuild(window, best, num_attempts, generator, min_improvement,
                                 successors_of(window, best, ill_fitting))
    return best, from_regroup + from_rebuild


def _records(previous: RecentScan | None, scans: Sequence[RecentScan], population: Population,
             predictor: PredictorProtocol) -> list[ScanRecord]:
    records = []
    last_time = scans[0].time if previous is None else previous.time
    num_detections = 0
    known_views: dict[Hashable, Report] = {}
    for scan in scans:
        record = ScanRecord.of(scan.time, scan.reports, num_detections, known_views)
        records.append(population.complete(record, predictor, scan.time - last_time))
        last_time = scan.time
        num_detections += len(scan.holders)
    # The first scan's births also stand for all the older objects that were still undetected.
    undetected_ratio = max([report.undetected_ratio for report in scans[0].reports], default=1.0)
    num_births = undetected_ratio * records[0].num_births + NUM_OVERLOOKED
    records[0] = records[0]._replace(num_births=num_births)
    return records


def _origins(previous: RecentScan | None, first: ScanRecord, labels: Collection[int],
             angles: Angles, population: Population) -> dict[int, Origin]:
    """By label, the origins of those tracks that were there in the `previous` scan."""
    if previous is None:
        return {}
    audibility = np.full(population.num_groups, population.prob_audible)
    origins = {}
    for label in labels:
        if label in previous.states:
            mean, covar, existence = previous.states[label]
            belief = Beliefs.of_one(np.ones(1), mean[None], covar[None], angles)
            origins[label] = Origin(belief._replace(timestamp=previous.time),
                                    existence * math.exp(first.log_survival), audibility)
    return origins


def _fit_tracks(window: Window, scans: Sequence[RecentScan], holders: Array,
                labels: Collection[int], origin_labels: list[int]) -> dict[int, Trajectory]:
    """By label, the trajectories of those tracks whose scores can be trusted."""
    scan_of = np.arange(len(scans)).repeat([len(scan.holders) for scan in scans])
    tracks = {}
    for label in labels:
        detections = np.flatnonzero(holders == label)
        origin = origin_labels.index(label) if label in origin_labels else -1
        if origin < 0 and not len(detections):
            continue
        states = [scans[scan].states[label].mean for scan in scan_of[detections].tolist()]
        hypothesis = Hypothesis.with_narrow_noise(
            detections, np.array(states).reshape(-1, window.size), origin)
        trajectory = fit_without_outliers(window, window.from_recording(hypothesis))
        if trajectory.has_converged:
            tracks[label] = trajectory
    return tracks
