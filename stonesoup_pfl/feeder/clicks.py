"""Turn the many clicks of one animal in a scan into one detection on each sensor."""
import datetime
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder

from .. import _checks
from ..core.jit import Array
from ..scan import Report, Scan, as_scan

WHOLE_CLICKS = 0.8  # share of a group's rows that must form whole clicks, to be clustered as such


class ClickClusterFeeder(DetectionFeeder):
    """Replaces each cluster of nearly equal delays in a scan by its mean.

    The tracker expects at most one detection of an object from each sensor, and a whale clicks
    many times in a scan. Where a :class:`TDOAReader`'s rows for an array share their times, whole
    clicks are clustered. That keeps apart two animals that agree on some pairs, and discards
    noise that agrees on only a few. Otherwise each sensor's delays are clustered on their own.
    """

    gap: float = Property(doc='Delays further apart than this are not neighbours.')
    min_size: int = Property(default=2, doc='Smaller clusters are dropped.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _checks.positive('gap', self.gap)
        _checks.whole('min_size', self.min_size)
        #: How many rows were in clusters that were too small, in the latest pass.
        self.rows_dropped = 0

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        self.rows_dropped = 0
        for time, detections in self.reader:
            groups: dict[Any, list[Report]] = {}
            for report in as_scan(detections, time).reports:
                if len(report.values) != 1:
                    raise ValueError('only detections of one value can be clustered, and '
                                     f'{report.sensor} has {len(report.values)}')
                groups.setdefault(report.group, []).append(report)
            yield time, Scan([cluster for own in groups.values()
                              for cluster in self._cluster(own) if cluster.values.size])

    def _cluster(self, reports: Sequence[Report]) -> list[Report]:
        clicks = _whole_clicks(reports)
        if clicks is None:
            return [_replaced(report, self._cluster_delays(report.values[0]))
                    for report in reports]
        centres = self._cluster_clicks(clicks)
        result = []
        for column, report in zip(centres.T, reports):
            order = np.argsort(column, kind='stable')[:np.isfinite(column).sum()]
            result.append(_replaced(report, column[order], centres[order]))
        return result

    def _cluster_delays(self, delays: Array) -> Array:
        starts = np.flatnonzero(np.diff(delays, prepend=-np.inf) > self.gap)
        sizes = np.diff(starts, append=len(delays))
        self.rows_dropped += int(sizes[sizes < self.min_size].sum())
        return (np.add.reduceat(delays, starts) / sizes)[sizes >= self.min_size]

    def _cluster_clicks(self, clicks: Array) -> Array:
        """Centres (clusters, pairs) of clicks (clicks, pairs), which are NaN on absent pairs."""
        shared, close = np.zeros((2, len(clicks), len(clicks)), np.int16)
        for column in clicks.T:
            distances = np.abs(column[:, None] - column)
            shared += np.isfinite(distances)
            close += distances <= self.gap
        # One delay in six may be wild: a cross-correlation can lock onto a side lobe.
        count, labels = connected_components((close > 0) & (6 * close >= 5 * shared), False)
        centres = []
        for members in (clicks[labels == label] for label in range(count)):
            present = np.isfinite(members)
            if len(members) < self.min_size:
                self.rows_dropped += int(present.sum())
                continue
            middle = np.sort(members, axis=0)[(present.sum(axis=0) - 1) // 2,
                                              np.arange(members.shape[1])]
            near = np.abs(members - middle) <= self.gap
            with np.errstate(invalid='ignore'):
                centres.append(np.sum(members, axis=0, where=near) / near.sum(axis=0))
        return np.reshape(centres, (-1, clicks.shape[1]))


def _whole_clicks(reports: Sequence[Report]) -> Array | None:
    """The delays (clicks, pairs), if the rows' times show which belong together."""
    times = [report.times for report in reports if report.times is not None]
    if len(times) < max(len(reports), 2) or any(len(set(own.tolist())) < len(own) for own in times):
        return None
    moments = np.unique(np.concatenate(times))
    clicks = np.full((len(moments), len(reports)), np.nan)
    for column, own, report in zip(clicks.T, times, reports):
        column[moments.searchsorted(own)] = report.values[0]
    present = np.isfinite(clicks)
    return clicks if present[present.all(axis=1)].size >= WHOLE_CLICKS * present.sum() else None


def _replaced(report: Report, delays: Array, signatures: Array | None = None) -> Report:
    return Report(report.sensor, report.model, report.timestamp, delays[None], report.group,
                  signatures=signatures)
