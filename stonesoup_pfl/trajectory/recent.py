"""The scans of the fixed-lag window, each with the filter's tracks and their detections."""
import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs, is_among
from ..batch.report import Report
from ..core.jit import Array
from ..filtering.marginals import Marginals, MarginalTable
from ..support import angular
from ..support.angular import Angles

MAX_SCANS = 30  # a ghost can take tens of scans to lose
#: With many sensors, a few scans say as much. So the oldest scans go while there are more reports,
MAX_REPORTS = 1000
#: unless only so many scans are left.
MIN_SCANS = 3


class TrackState(NamedTuple):
    mean: Array
    covar: Array
    existence: float


class RecentScan(NamedTuple):
    """Nothing in it is changed in place, since a further delivery starts from it again."""

    time: datetime.datetime
    reports: Sequence[Report]
    holders: Array  # for each of their detections: the label of its track, or -1
    states: Mapping[int, TrackState]  # by label
    has_past: bool  # whether any of its tracks was there before it

    @classmethod
    def of(cls, tracks: Beliefs, marginals: Sequence[Marginals], reports: Sequence[Report],
           table: MarginalTable) -> 'RecentScan':
        """The `tracks` have one kernel each, and the `table` has their rows of the `marginals`."""
        assert tracks.timestamp is not None
        for report in reports:
            report.read_sensor()  # before the sensor moves on
        indices = table.holders(tracks.count, reports)
        holders = np.where(indices < 0, -1, tracks.labels[indices])
        labels = tracks.labels.tolist()
        states = {label: TrackState(mean, covar, existence) for label, mean, covar, existence
                  in zip(labels, tracks.means, tracks.covars, tracks.existence.tolist())}
        # The first association of a scan is of the objects that were there before it.
        graphs = [report_marginals.graph for report_marginals in marginals
                  if report_marginals.graph is not None]
        older = graphs[0].labels.tolist() if graphs else labels
        return cls(tracks.timestamp, reports, holders, states, not set(older).isdisjoint(labels))

    def nearest_to(self, label: int, angles: Angles) -> list[int]:
        """The other tracks, in order of their distance in this one's standard deviations."""
        state = self.states[label]
        gaps = np.array([other.mean for other in self.states.values()]) - state.mean
        angular.wrap_axes(gaps, angular.wrapping(angles))
        variances = state.covar.diagonal()
        distances = (gaps[:, variances > 0]**2 / variances[variances > 0]).sum(axis=1)
        labels = list(self.states)
        order = np.argsort(distances, kind='stable').tolist()
        return [labels[index] for index in order if labels[index] != label]

    def without(self, labels: Collection[int]) -> 'RecentScan':
        states = {label: state for label, state in self.states.items() if label not in labels}
        holders = np.where(is_among(self.holders, list(labels)), -1, self.holders)
        return self._replace(holders=holders, states=states)


def latest(scans: Sequence[RecentScan]) -> list[RecentScan]:
    """As many of the last scans as the window keeps."""
    recent = list(scans[-MAX_SCANS:])
    num_reports = sum(len(scan.reports) for scan in recent)
    while num_reports > MAX_REPORTS and len(recent) > MIN_SCANS:
        oldest = recent.pop(0)
        num_reports -= len(oldest.reports)
    return recent
