"""What is kept of each scan while the filter runs: its reports, and the filter's associations."""
import datetime
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.measurements import Measurements
from ..batch.models import BatchModel
from ..batch.report import Report
from ..core.jit import Array
from ..filtering.marginals import MarginalTable
from ..filtering.progress import ScanInProgress
from ..support.angular import Angles
from ..support.instants import instant

LEAST_EXISTENCE = 0.5  # of the filter's objects whose detections are a start for the revision
#: A track that moves by more standard deviations than this in one update has become another.
LEAP = 10.0


class Hypothesis(NamedTuple):
    """The D detections of one object, in order of time."""

    detections: Array
    noises: Array  # which of the two Gaussians of its sensor's noise each has
    places: Array  # (D, n): about where the object then was
    origin: int = -1  # the known object that it continues, or -1 if it was born

    def take(self, chosen: Array | slice) -> 'Hypothesis':
        return Hypothesis(
            self.detections[chosen], self.noises[chosen], self.places[chosen], self.origin)

    def followed_by(self, other: 'Hypothesis') -> 'Hypothesis':
        return Hypothesis(np.concatenate((self.detections, other.detections)),
                          np.concatenate((self.noises, other.noises)),
                          np.concatenate((self.places, other.places)), self.origin)


class Look(NamedTuple):
    """The detections of a report that share a time and a model."""

    part: Measurements
    model: BatchModel  # with the narrow Gaussian of its noise
    sensor: int
    report: int  # in its scan
    tail_prob: float
    tail_scale: float


class ScanRecord(NamedTuple):
    stamp: datetime.datetime
    first_detection: int  # detections are numbered through the looks of the whole recording
    looks: list[Look]
    log_clutter: Array
    #: (R, 3): each report's group, its exposure or -1, and its chance of detection or NaN.
    reports: Array
    #: By report, where that chance is NaN: a report that has the same field of view.
    views: dict[int, Report]
    log_survival: float = 0.0  # since the last scan
    num_births: float = 0.0
    memory: float = 0.0  # as in `lives.Scans`

    @classmethod
    def of(cls, stamp: datetime.datetime, reports: Sequence[Report], first_detection: int,
           known_views: dict[Hashable, Report]) -> 'ScanRecord':
        """`known_views` are those of earlier scans, by their keys, and gains this one's."""
        looks, rows, views = [], [], {}
        for number, report in enumerate(reports):
            looks += _looks(report, number)
            uniform = report.prob_uniform
            rows.append((report.group, -1.0 if report.exposure is None else report.exposure,
                         math.nan if uniform is None else uniform))
            if uniform is None:
                views[number] = known_views.setdefault(report.view_key, report)
        log_clutter = np.concatenate([np.empty(0), *(report.log_clutter for report in reports)])
        return cls(stamp, first_detection, looks, log_clutter,
                   np.array(rows, dtype=float).reshape(-1, 3), views)

    @property
    def time(self) -> datetime.datetime:
        return instant(self.stamp)


@dataclass
class Recorder:
    scans: list[ScanRecord] = field(default_factory=list)
    num_detections: int = 0
    angles: Angles = ()  # of the state
    #: For each of the filter's tracks: its origin, and its detections and place in each scan.
    _tracks: list[tuple[int, list[tuple[Array, Array]]]] = field(default_factory=list)
    _track_of: dict[int, int] = field(default_factory=dict)  # by label
    _views: dict[Hashable, Report] = field(default_factory=dict)

    def record_of(self, scan: ScanInProgress) -> ScanRecord:
        """For the next scan, once it is over."""
        return ScanRecord.of(scan.stamp, scan.outcome.reports, self.num_detections, self._views)

    def add(self, scan: ScanInProgress, record: ScanRecord) -> None:
        if scan.is_first:
            self.angles = scan.predicted.angles
            for label in range(scan.first_label):  # the prior tracks
                self._start_track(label, origin=label)
        self.scans.append(record)
        self._note_associations(scan)
        self.num_detections += len(record.log_clutter)

    def _start_track(self, label: int, origin: int = -1) -> None:
        self._track_of[label] = len(self._tracks)
        self._tracks.append((origin, []))

    def _note_associations(self, scan: ScanInProgress) -> None:
        carried, reports = scan.outcome.carried, scan.outcome.reports
        likely = carried.select(carried.existence > LEAST_EXISTENCE)
        if not likely.count:
            return
        pairings = MarginalTable.of(scan.outcome.marginals, likely.labels, reports)
        holders = pairings.holders(likely.count, reports)
        means, covars = likely.moments()
        leaps = _leaps(scan.predicted, likely.labels, means, covars)
        for place, label in enumerate(likely.labels.tolist()):
            if label not in self._track_of or leaps[place]:
                self._start_track(label)
            taken = self.num_detections + np.flatnonzero(holders == place)
            if len(taken):
                self._tracks[self._track_of[label]][1].append((taken, means[place].copy()))

    def hypotheses(self) -> list[Hypothesis]:
        """The filter's tracks."""
        hypotheses = []
        for origin, scans in self._tracks:
            if scans:
                detections = np.concatenate([numbers for numbers, _ in scans])
                places = np.repeat([place for _, place in scans],
                                   [len(numbers) for numbers, _ in scans], axis=0)
                hypotheses.append(Hypothesis(
                    detections, np.zeros(len(detections), np.int64), places, origin))
        return hypotheses


def _looks(report: Report, number: int) -> list[Look]:
    (_, narrow), *others = report.noises
    tail_prob, tail_scale = 0.0, 1.0
    if others and narrow:
        tail_prob, wide = others[0]
        tail_scale = float(wide[0].noise_factor[0, 0] / narrow[0].noise_factor[0, 0])
    return [Look(part, model, report.index, number, tail_prob, tail_scale)
            for part, model in zip(report.parts, narrow)]


def _leaps(predicted: Beliefs, labels: Array, means: Array, covars: Array) -> Array:
    """Whether each object is far from its prediction, as when a rival has taken its label."""
    leaps = np.zeros(len(labels), bool)
    before = predicted.having(labels)
    if before.count:
        places, (old_means, old_covars) = labels.searchsorted(before.labels), before.moments()
        variances = np.einsum('kaa->ka', old_covars + covars[places])
        beyond = (means[places] - old_means)**2 > LEAP**2 * variances
        beyond[:, [axis for axis, _ in predicted.angles]] = False
        leaps[places] = beyond.any(axis=1)
    return leaps
