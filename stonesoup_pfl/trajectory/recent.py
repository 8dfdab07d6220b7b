"""The filter's last scans, and what its tracks made of them: the fixed-lag window's memory."""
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
#: With many sensors, a few scans say as much. Past so many reports, only the last few are kept.
MAX_REPORTS, MIN_SCANS = 1000, 3


class TrackState(NamedTuple):
    mean: Array
    covar: Array
    existence: float


class RecentScan(NamedTuple):
    """Nothing in it is changed in place, since a further part of a scan starts from it again."""

    time: datetime.datetime
    reports: Sequence[Report]
    holders: Array  # for each of their detections: the label of its track, or -1
    states: Mapping[int, TrackState]  # by label
    has_past: bool  # whether any of its tracks was there before it

    @classmethod
    def of(cls, tracks: Beliefs, marginals: Sequence[Marginals], reports: Sequence[Report],
           pairings: MarginalTable) -> 'RecentScan':
        """The `tracks` have one kernel each."""
        assert tracks.timestamp is not None
        for report in reports:
            report.read_sensor()
        places = pairings.holders(tracks.count, reports)
        # The first association of a scan is of the objects that were there before it.
        associations = [one.graph for one in marginals if one.graph is not None]
        earlier = associations[0].labels if associations else tracks.labels
        states = map(TrackState, tracks.means, tracks.covars, tracks.existence.tolist())
        return cls(tracks.timestamp, reports, np.where(places < 0, -1, tracks.labels[places]),
                   dict(zip(tracks.labels.tolist(), states)),
                   not set(earlier.tolist()).isdisjoint(tracks.labels.tolist()))

    def nearest_to(self, label: int, angles: Angles) -> list[int]:
        """The other tracks, in order of their distance in this one's standard deviations."""
        state, labels = self.states[label], list(self.states)
        gaps = np.array([other.mean for other in self.states.values()]) - state.mean
        wrapping = angular.wrapping(angles)
        gaps[:, wrapping] = angular.wrap(gaps[:, wrapping])
        variances = state.covar.diagonal()
        distances = (gaps[:, variances > 0]**2 / variances[variances > 0]).sum(axis=1)
        order = np.argsort(distances, kind='stable').tolist()
        return [labels[place] for place in order if labels[place] != label]

    def without(self, labels: Collection[int]) -> 'RecentScan':
        states = {label: state for label, state in self.states.items() if label not in labels}
        holders = np.where(is_among(self.holders, list(labels)), -1, self.holders)
        return self._replace(holders=holders, states=states)


def latest(scans: Sequence[RecentScan]) -> list[RecentScan]:
    """As many of the last scans as the window keeps."""
    kept = list(scans[-MAX_SCANS:])
    num_reports = sum(len(scan.reports) for scan in kept)
    while num_reports > MAX_REPORTS and len(kept) > MIN_SCANS:
        num_reports -= len(kept.pop(0).reports)
    return kept
