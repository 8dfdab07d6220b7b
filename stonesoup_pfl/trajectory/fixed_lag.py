"""Revise some of the filter's tracks over its recent scans, by the moves of `track_offline`.

The filter's tracks and their rivals are scored on those scans alone, and from the same priors: the
tracks' states in the scan before, and the birth density. The other tracks keep their detections.
"""
import math
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.motion import PredictorProtocol
from ..batch.report import Report
from ..support.angular import Angles
from . import rebuild, sweeps
from .births import Origin
from .joins import join_all
from .population import Population
from .rebuild import Change
from .recent import RecentScan
from .recording import Hypothesis, ScanRecord
from .regroup import regroup
from .score import Trajectory, fit
from .suspects import Case
from .window import Window

#: Without an initiator, a rival is sought within so many of the tracks' standard deviations.
REACH = 10.0
#: The mean number of objects that those states have overlooked or misplaced, as a ghost's are.
NUM_OVERLOOKED = 0.1


class Revision(NamedTuple):
    window: Window
    tracks: dict[int, Trajectory]  # the filter's, by label
    best: list[Trajectory]
    rivals: list[Change]  # from the best to the other explanations that the search met


def revise(
    earlier: Sequence[RecentScan],
    scans: Sequence[RecentScan],
    case: Case,
    present: Beliefs,
    population: Population,
    predictor: PredictorProtocol,
    num_attempts: int,
    least_gain: float,
    generator: np.random.Generator,
) -> Revision:
    """Over the `scans`, from where the `earlier` ones left the tracks.

    `present` are all the tracks as they now are. A change must gain more than `least_gain`.
    """
    before = earlier[-1] if earlier else None
    # The tracker may have had other sensors in those scans.
    groups = [report.group + 1 for scan in scans for report in scan.reports]
    population = population._replace(num_groups=max([population.num_groups, *groups]))
    records = _records(before, scans, population, predictor)
    origins = _origins(before, records[0], case.labels, present.angles, population)
    known = present._replace(covars=REACH**2 * present.covars)
    window = Window(records, population.model(predictor, present.angles, known, len(scans)),
                    list(origins.values()))
    tracks = _scored(window, scans, case.labels, list(origins))
    holders = np.concatenate([scan.holders for scan in scans])
    window.reserve((holders >= 0) & ~np.isin(holders, list(tracks)))

    best, rivals = _search(window, tracks, case, num_attempts, least_gain, generator)
    whole = Change(list(tracks.values()), best)
    best, other = rebuild.keep_the_better(whole.old, whole, least_gain)
    return Revision(window, tracks, best, [other, *rivals])


def _search(window: Window, tracks: dict[int, Trajectory], case: Case, num_attempts: int,
            least_gain: float,
            generator: np.random.Generator) -> tuple[list[Trajectory], list[Change]]:
    """The best trajectories that it finds, and the changes to them that gain too little."""
    old, everything = list(tracks.values()), np.ones(window.num_detections, bool)
    best = sweeps.ascend(window, join_all(window, old), everything, rebuild.POLISHING_SWEEPS)
    if len(set(window.sensor_of.tolist())) < 2:  # one sensor makes no ghosts
        return best, []
    misfits = [tracks[label] for label in case.misfits if label in tracks]
    pairs = [[tracks[label] for label in pair] for pair in case.suspicions
             if len(pair) == 2 and set(pair) <= set(tracks)]
    pairs += [[misfit, other] for misfit in misfits for other in old if other is not misfit]
    best, regrouped = regroup(
        window, best, num_attempts, least_gain, pairs, doubts_origins=bool(misfits))
    best, rebuilt = rebuild.rebuild(window, best, num_attempts, generator, least_gain,
                                    rebuild.heirs_of(window, best, misfits))
    return best, regrouped + rebuilt


def _records(before: RecentScan | None, scans: Sequence[RecentScan], population: Population,
             predictor: PredictorProtocol) -> list[ScanRecord]:
    records, last_time, num_detections = [], (before or scans[0]).time, 0
    known_views: dict[Hashable, Report] = {}
    for scan in scans:
        record = ScanRecord.of(scan.time, scan.reports, num_detections, known_views)
        records.append(population.timed(record, predictor, scan.time - last_time))
        last_time, num_detections = scan.time, num_detections + len(scan.holders)
    undetected_ratio = max([report.undetected_ratio for report in scans[0].reports], default=1.0)
    records[0] = records[0]._replace(
        num_births=undetected_ratio * records[0].num_births + NUM_OVERLOOKED
    )
    return records


def _origins(before: RecentScan | None, first: ScanRecord, labels: Collection[int], angles: Angles,
             population: Population) -> dict[int, Origin]:
    """By label, for the tracks that were there in the scan before the window's first."""
    if before is None:
        return {}
    audibility, origins = np.full(population.num_groups, population.prob_audible), {}
    for label in labels:
        if label in before.states:
            mean, covar, existence = before.states[label]
            belief = Beliefs.of_one(np.ones(1), mean[None], covar[None], angles)
            origins[label] = Origin(belief._replace(timestamp=before.time),
                                    existence * math.exp(first.log_survival), audibility)
    return origins


def _scored(window: Window, scans: Sequence[RecentScan], labels: Collection[int],
            origin_labels: list[int]) -> dict[int, Trajectory]:
    """Those of the tracks whose scores can be trusted."""
    holders = np.concatenate([scan.holders for scan in scans])
    scan_of = np.arange(len(scans)).repeat([len(scan.holders) for scan in scans])
    tracks = {}
    for label in labels:
        detections = np.flatnonzero(holders == label)
        origin = origin_labels.index(label) if label in origin_labels else -1
        if origin < 0 and not len(detections):
            continue
        places = [scans[scan].states[label].mean for scan in scan_of[detections].tolist()]
        hypothesis = Hypothesis(detections, np.zeros(len(detections), np.int64),
                                np.array(places).reshape(-1, window.size), origin)
        trajectory = sweeps.without_outliers(window, fit(window, window.localised(hypothesis)))
        if trajectory.is_settled:
            tracks[label] = trajectory
    return tracks
