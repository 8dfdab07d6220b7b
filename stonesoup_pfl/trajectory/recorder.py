"""Keep each scan while the filter runs, and its tracks as hypotheses for a revision to start from.

A track's hypothesis has one detection from each report that more likely than not detected it.
"""
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.report import Report
from ..core.jit import Array
from ..filtering.marginals import MarginalTable
from ..filtering.progress import ScanInProgress
from ..support.angular import Angles
from .hypothesis import Hypothesis
from .records import ScanRecord

MIN_EXISTENCE = 0.5  # of a potential object, for its detections to be kept
#: Standard deviations. A track that moves further in one update is taken to be another object's.
MAX_JUMP = 10.0


class _Track(NamedTuple):
    """The lists have an entry for each scan in which the track was detected."""

    origin: int
    detections: list[Array]
    means: list[Array]


class Recorder:
    def __init__(self) -> None:
        self.scans: list[ScanRecord] = []
        self.num_detections = 0
        self.angles: Angles = ()  # of the state
        self._tracks: list[_Track] = []
        self._track_of: dict[int, _Track] = {}  # the latest that has had each label
        self._views: dict[Hashable, Report] = {}

    def record_of(self, scan: ScanInProgress) -> ScanRecord:
        """Make the record of the next scan to be added, which must be over."""
        return ScanRecord.of(scan.stamp, scan.outcome.reports, self.num_detections, self._views)

    def add(self, scan: ScanInProgress, record: ScanRecord) -> None:
        if scan.is_first:
            self.angles = scan.predicted.angles
            for label in range(scan.first_label):  # the prior tracks
                self._start_track(label, origin=label)
        self.scans.append(record)
        self._extend_tracks(scan)
        self.num_detections += len(record.log_clutter)

    def _start_track(self, label: int, origin: int = -1) -> None:
        self._track_of[label] = _Track(origin, [], [])
        self._tracks.append(self._track_of[label])

    def _extend_tracks(self, scan: ScanInProgress) -> None:
        carried, reports = scan.outcome.carried, scan.outcome.reports
        likely = carried.select(carried.existence > MIN_EXISTENCE)
        if not likely.count:
            return
        marginals = MarginalTable.of(scan.outcome.marginals, likely.labels, reports)
        holders = marginals.holders(likely.count, reports)
        means, covars = likely.moments()
        has_jumped = _have_jumped(scan.predicted, likely.labels, means, covars)
        for index, label in enumerate(likely.labels.tolist()):
            if label not in self._track_of or has_jumped[index]:
                self._start_track(label)
            detections = self.num_detections + np.flatnonzero(holders == index)
            if len(detections):
                self._track_of[label].detections.append(detections)
                self._track_of[label].means.append(means[index].copy())

    def hypotheses(self) -> list[Hypothesis]:
        """Those of the filter's tracks that have any detection."""
        hypotheses = []
        for track in self._tracks:
            if track.detections:
                counts = [len(detections) for detections in track.detections]
                hypotheses.append(Hypothesis.with_narrow_noise(
                    np.concatenate(track.detections), np.repeat(track.means, counts, axis=0),
                    track.origin))
        return hypotheses


def _have_jumped(predicted: Beliefs, labels: Array, means: Array, covars: Array) -> Array:
    """Whether each object is far from its prediction, as when a ghost has been put right."""
    has_jumped = np.zeros(len(labels), bool)
    predicted = predicted.with_labels(labels)
    if predicted.count:
        rows = labels.searchsorted(predicted.labels)
        old_means, old_covars = predicted.moments()
        variances = np.einsum('kaa->ka', old_covars + covars[rows])
        is_far = (means[rows] - old_means)**2 > MAX_JUMP**2 * variances
        is_far[:, [axis for axis, _ in predicted.angles]] = False
        has_jumped[rows] = is_far.any(axis=1)
    return has_jumped
