"""Turn the many clicks of one animal in a scan into one detection on each sensor."""
import datetime
from collections.abc import Iterator, Sequence

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder

from .. import _checks
from ..batch.measurements import Measurements
from ..batch.scan import Scan, parts_of
from ..core import clustering
from ..core.jit import Array

WHOLE_CLICKS = 0.8  # share of a group's rows that must form whole clicks, to be clustered as such
# One delay in six may be wild: a cross-correlation can lock onto a side lobe.
SAME_CLICK = 5 / 6
# One wrong arrival spoils half of an array's delays, and may do so click after click. A cluster
# that agrees this far with a larger one is dropped.
SAME_SOURCE = 1 / 2


class ClickClusterFeeder(DetectionFeeder):
    """Replaces each cluster of nearly equal delays in a scan by its mean.

    The tracker expects at most one detection of an object from each sensor, and a whale clicks
    many times in a scan. Where a :class:`TDOAReader`'s rows for an array share their times, whole
    clicks are clustered. That keeps apart two animals that agree on some pairs, and discards
    noise that agrees on only a few. Otherwise each sensor's delays are clustered on their own.
    """

    gap: float = Property(doc='Delays further apart than this are not neighbours.')
    min_size: int = Property(default=2, doc='Smaller clusters are dropped.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.positive('gap', self.gap)
        _checks.whole('min_size', self.min_size)
        #: How many rows were in clusters that were too small, in the latest pass.
        self.rows_dropped = 0

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        self.rows_dropped = 0
        for time, detections in self.reader:
            groups: dict[str | None, list[Measurements]] = {}
            for part in parts_of(detections, time, own_times=False):
                if len(part.values) != 1:
                    raise ValueError('only detections of one value can be clustered, and '
                                     f'{part.sensor} has {len(part.values)}')
                groups.setdefault(part.group, []).append(part)
            yield time, Scan([cluster for own in groups.values()
                              for cluster in self._cluster(own) if cluster.values.size])

    def _cluster(self, parts: Sequence[Measurements]) -> list[Measurements]:
        clicks = _whole_clicks(parts)
        if clicks is None:
            return [_replaced(part, self._cluster_delays(part.values[0])) for part in parts]
        centres = self._cluster_clicks(clicks)
        result = []
        for column, part in zip(centres.T, parts):
            order = np.argsort(column, kind='stable')[:np.isfinite(column).sum()]
            result.append(_replaced(part, column[order], centres[order]))
        return result

    def _cluster_delays(self, delays: Array) -> Array:
        starts = np.flatnonzero(np.diff(delays, prepend=-np.inf) > self.gap)
        sizes = np.diff(starts, append=len(delays))
        self.rows_dropped += int(sizes[sizes < self.min_size].sum())
        return (np.add.reduceat(delays, starts) / sizes)[sizes >= self.min_size]

    def _cluster_clicks(self, clicks: Array) -> Array:
        """Centres (clusters, pairs) of clicks (clicks, pairs), which are NaN on absent pairs."""
        gap = float(self.gap)
        labels = clustering.link(clicks, gap, SAME_CLICK)
        sizes = np.bincount(labels)
        kept = (-sizes).argsort(kind='stable')[:np.count_nonzero(sizes >= self.min_size)]
        centres = clustering.centres(clicks, labels, kept, gap)
        genuine = ~clustering.resemble_earlier(centres, gap, SAME_SOURCE)
        sizes[kept[genuine]] = 0
        self.rows_dropped += int(np.isfinite(clicks[sizes[labels] > 0]).sum())
        return centres[genuine]


def _whole_clicks(parts: Sequence[Measurements]) -> Array | None:
    """The delays (clicks, pairs), if the rows' times show which belong together."""
    times = [part.clicks for part in parts if part.clicks is not None]
    repeated = any(len(set(own.tolist())) < len(own) for own in times)
    if repeated or len(times) < max(len(parts), 2):
        return None
    moments = np.unique(np.concatenate(times))
    clicks = np.full((len(moments), len(parts)), np.nan)
    for column, own, part in zip(clicks.T, times, parts):
        column[moments.searchsorted(own)] = part.values[0]
    present = np.isfinite(clicks)
    return clicks if present[present.all(axis=1)].size >= WHOLE_CLICKS * present.sum() else None


def _replaced(part: Measurements, delays: Array, signatures: Array | None = None) -> Measurements:
    return Measurements(part.sensor, part.model, part.timestamp, delays[None], part.group,
                        signatures=signatures)
