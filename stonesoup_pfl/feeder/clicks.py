"""Turn the many clicks of one animal in a scan into one detection on each sensor."""
import datetime
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder
from stonesoup.models.base import GaussianModel

from ..batch.calling import Context
from ..batch.measurements import Measurements
from ..batch.models import batch_model
from ..batch.scan import Scan, parts_of
from ..core import clustering
from ..core.jit import Array
from ..models import LaggedTDOAModel, TDOAMeasurementModel
from ..support import angular, checks

WHOLE_CLICKS = 0.8  # share of a group's rows that must form whole clicks, to be clustered as such
# One delay in six may be wild: a cross-correlation can lock onto a side lobe.
SAME_CLICK = 5 / 6
# One wrong arrival spoils half of an array's delays, and may do so click after click. A cluster
# that agrees this far with a larger one is dropped.
SAME_SOURCE = 1 / 2


class ClickClusterFeeder(DetectionFeeder):
    """Replaces each cluster of nearly equal detections in a scan by its mean.

    The tracker expects at most one detection of an object from each sensor, and a whale clicks
    many times in a scan. Where a :class:`TDOAReader`'s rows for an array share their times, whole
    clicks are clustered. That keeps apart two animals that agree on some pairs, and discards
    noise that agrees on only a few. Otherwise each sensor's delays are clustered on their own.

    Detections may also have several rows, as the points of an extended object do. A cluster is
    then a chain of neighbours, by Euclidean distance in units of `gap`. Bearings wrap.
    """

    gap: float | Sequence[float] = Property(
        doc='Detections further apart than this are not neighbours. Give one for each row if '
            'their units differ, as those of a bearing and a range do.')
    min_size: int = Property(default=2, doc='Smaller clusters are dropped.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        for gap in np.array(self.gap, dtype=object, ndmin=1):
            checks.positive('gap', gap)
        checks.whole('min_size', self.min_size)
        #: How many rows were in clusters that were too small, in the latest pass.
        self.rows_dropped = 0

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        self.rows_dropped = 0
        for time, detections in self.reader:
            groups: dict[str | None, list[Measurements]] = {}
            for part in parts_of(detections, time, own_times=False):
                if isinstance(part.model, LaggedTDOAModel) and len(part.values) > 1:
                    raise ValueError('pings cannot be clustered, since each has a model for its '
                                     'own time and receivers')
                groups.setdefault(part.group, []).append(part)
            yield time, Scan([cluster for parts in groups.values()
                              for cluster in self._cluster(parts) if cluster.values.size])

    def _cluster(self, parts: Sequence[Measurements]) -> list[Measurements]:
        clicks = _whole_clicks(parts)
        if clicks is None:
            return [_replaced(part, self._cluster_part(part)) for part in parts]
        centres = self._cluster_clicks(clicks, float(self._gaps(parts[0])[0]))
        result = []
        for column, part in zip(centres.T, parts):
            order = np.argsort(column, kind='stable')[:np.isfinite(column).sum()]
            result.append(_replaced(part, column[None, order], centres[order]))
        return result

    def _gaps(self, part: Measurements) -> Array:
        """One for each of its rows."""
        gaps, rows = np.array(self.gap, dtype=float), len(part.values)
        if gaps.ndim == 1 and len(gaps) != rows:
            raise ValueError(f'gap has {len(gaps)} numbers, but a {type(part.model).__name__} '
                             f'measures {rows}: give one number, or one for each row')
        return np.full(rows, gaps)

    def _cluster_part(self, part: Measurements) -> Array:
        """The means (rows, clusters), sorted by value."""
        gaps, periodic = self._gaps(part), _periodic_rows(part)
        if len(gaps) == 1 and not periodic:  # which needs no search, being sorted
            return self._cluster_line(part.values[0], gaps[0])[None]
        labels = _link(part.values, gaps, periodic)
        sizes = np.bincount(labels)
        self.rows_dropped += int(sizes[sizes < self.min_size].sum())
        order, offsets = labels.argsort(kind='stable'), np.append(0, sizes.cumsum())
        points = angular.gathered(offsets, np.ones(part.count), part.values.T[order], periodic)
        means = (np.add.reduceat(points, offsets[:-1]).T / sizes)[:, sizes >= self.min_size]
        means[periodic] = angular.wrap(means[periodic])
        return np.ascontiguousarray(means[:, np.lexsort(means[::-1])])

    def _cluster_line(self, delays: Array, gap: float) -> Array:
        starts = np.flatnonzero(np.diff(delays, prepend=-np.inf) > gap)
        sizes = np.diff(starts, append=len(delays))
        self.rows_dropped += int(sizes[sizes < self.min_size].sum())
        return (np.add.reduceat(delays, starts) / sizes)[sizes >= self.min_size]

    def _cluster_clicks(self, clicks: Array, gap: float) -> Array:
        """Centres (clusters, pairs) of clicks (clicks, pairs), which are NaN on absent pairs."""
        labels = clustering.link(clicks, gap, SAME_CLICK)
        sizes = np.bincount(labels)
        kept = (-sizes).argsort(kind='stable')[:np.count_nonzero(sizes >= self.min_size)]
        centres = clustering.centres(clicks, labels, kept, gap)
        genuine = ~clustering.resemble_earlier(centres, gap, SAME_SOURCE)
        sizes[kept[genuine]] = 0
        self.rows_dropped += int(np.isfinite(clicks[sizes[labels] > 0]).sum())
        return centres[genuine]


def _periodic_rows(part: Measurements) -> list[int]:
    """Those that the detections' types, or else their model, show to go round a circle."""
    if isinstance(part.model, TDOAMeasurementModel) or not isinstance(part.model, GaussianModel):
        return angular.wrapping(part.angles)
    model = batch_model(part.model, Context(part.timestamp))
    return angular.wrapping(angular.union(part.angles, model.angles))


def _link(values: Array, gaps: Array, periodic: list[int]) -> Array:
    """Label the columns of `values` by their chains of neighbours."""
    points, periods = values.T / gaps, np.zeros(len(gaps))  # the tree takes 0 for no period
    periods[periodic] = 2 * np.pi / gaps[periodic]
    # Twice, since the remainder of a tiny negative number rounds up to the period.
    points[:, periodic] = points[:, periodic] % periods[periodic] % periods[periodic]
    pairs = KDTree(points, boxsize=periods).query_pairs(1.0, output_type='ndarray')
    neighbours = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(points), len(points)))
    return connected_components(neighbours, directed=False)[1]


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


def _replaced(part: Measurements, values: Array, signatures: Array | None = None) -> Measurements:
    return Measurements(part.sensor, part.model, part.timestamp, values, part.group,
                        signatures=signatures, angles=part.angles)
