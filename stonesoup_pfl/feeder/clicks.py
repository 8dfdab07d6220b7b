"""Turn the many clicks of one animal in a scan into one detection on each sensor.

Each sensor is a pair of receivers, and measures a delay. A *whole click* is one sound's delays on
all the pairs of an array, which the rows of a file show by sharing a time. Two clicks *agree* on a
pair if their delays there are within the feeder's `gap`. A cluster is a chain of neighbours.
"""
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

#: The share of an array's delays that must belong to whole clicks, for clicks to be clustered.
MIN_WHOLE_CLICK_SHARE = 0.8
#: The share of their pairs on which two clicks must agree to be neighbours. One delay in six may
#: be wild, since a cross-correlation can lock onto a side lobe.
MIN_CLICK_AGREEMENT = 5 / 6
#: A cluster that agrees with a larger one on this share of their pairs is dropped, as a duplicate.
#: One wrong arrival spoils half of an array's delays, and may do so click after click.
MIN_DUPLICATE_AGREEMENT = 1 / 2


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
        doc='The greatest distance between two detections that are neighbours in a cluster. Give '
            'one for each row if their units differ, as those of a bearing and a range do.')
    min_size: int = Property(
        default=2, doc='A cluster with fewer detections than this is dropped.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        for gap in np.array(self.gap, dtype=object, ndmin=1):
            checks.positive('gap', gap)
        checks.whole_number('min_size', self.min_size)
        #: How many rows were in clusters that were too small or duplicates, in the latest pass.
        self.rows_dropped = 0

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        self.rows_dropped = 0
        for time, detections in self.reader:
            by_array: dict[str | None, list[Measurements]] = {}
            for part in parts_of(detections, time, own_times=False):
                if isinstance(part.model, LaggedTDOAModel) and len(part.values) > 1:
                    raise ValueError('pings cannot be clustered, since each has a model for its '
                                     'own time and receivers')
                by_array.setdefault(part.group, []).append(part)
            clustered = []
            for parts in by_array.values():
                clustered += self._cluster_array(parts)
            yield time, Scan([part for part in clustered if part.values.size])

    def _cluster_array(self, parts: Sequence[Measurements]) -> list[Measurements]:
        """Return the parts of one array, with the means of clusters in place of their values."""
        clicks = _whole_clicks(parts)
        if clicks is None:
            return [_with_values(part, self._cluster_part(part)) for part in parts]
        centres = self._cluster_clicks(clicks, float(self._gaps(parts[0])[0]))
        clustered = []
        for delays, part in zip(centres.T, parts):
            num_heard = np.isfinite(delays).sum()
            order = np.argsort(delays, kind='stable')[:num_heard]  # NaN sorts last
            clustered.append(_with_values(part, delays[None, order], signatures=centres[order]))
        return clustered

    def _gaps(self, part: Measurements) -> Array:
        """Return a gap for each row of the part's measurements."""
        gaps = np.array(self.gap, dtype=float)
        num_rows = len(part.values)
        if gaps.ndim == 1 and len(gaps) != num_rows:
            raise ValueError(f'gap has {len(gaps)} numbers, but a {type(part.model).__name__} '
                             f'measures {num_rows}: give one number, or one for each row')
        return np.full(num_rows, gaps)

    def _cluster_part(self, part: Measurements) -> Array:
        """Cluster one sensor's detections, and return the means (rows, clusters) in order."""
        gaps = self._gaps(part)
        periodic = _periodic_rows(part)
        if len(gaps) == 1 and not periodic:
            return self._cluster_sorted(part.values[0], gaps[0])[None]
        labels = _label_clusters(part.values, gaps, periodic)
        sizes = np.bincount(labels)
        self.rows_dropped += int(sizes[sizes < self.min_size].sum())
        by_cluster = part.values.T[labels.argsort(kind='stable')]
        offsets = np.append(0, sizes.cumsum())
        # A cluster's angles are first put on one side of the wrap, so that they can be averaged.
        points = angular.gathered(offsets, np.ones(part.count), by_cluster, periodic)
        means = np.add.reduceat(points, offsets[:-1]).T / sizes
        means = means[:, sizes >= self.min_size]
        means[periodic] = angular.wrap(means[periodic])
        return np.ascontiguousarray(means[:, np.lexsort(means[::-1])])

    def _cluster_sorted(self, values: Array, gap: float) -> Array:
        """Return the means of the clusters of rising numbers, whose neighbours need no search."""
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > gap)
        sizes = np.diff(starts, append=len(values))
        self.rows_dropped += int(sizes[sizes < self.min_size].sum())
        means = np.add.reduceat(values, starts) / sizes
        return means[sizes >= self.min_size]

    def _cluster_clicks(self, clicks: Array, gap: float) -> Array:
        """Return the centres (clusters, pairs) of clicks (clicks, pairs). Both may hold NaN."""
        labels = clustering.link(clicks, gap, MIN_CLICK_AGREEMENT)
        sizes = np.bincount(labels)
        largest_first = (-sizes).argsort(kind='stable')
        large_enough = largest_first[:np.count_nonzero(sizes >= self.min_size)]
        centres = clustering.centres(clicks, labels, large_enough, gap)
        is_distinct = ~clustering.resemble_earlier(centres, gap, MIN_DUPLICATE_AGREEMENT)
        is_dropped = np.ones(len(sizes), bool)
        is_dropped[large_enough[is_distinct]] = False
        self.rows_dropped += int(np.isfinite(clicks[is_dropped[labels]]).sum())
        return centres[is_distinct]


def _periodic_rows(part: Measurements) -> list[int]:
    """Return the rows that go round a circle, as the detections' types or their model show."""
    if isinstance(part.model, TDOAMeasurementModel) or not isinstance(part.model, GaussianModel):
        return angular.wrapping(part.angles)
    model = batch_model(part.model, Context(part.timestamp))
    return angular.wrapping(angular.union(part.angles, model.angles))


def _label_clusters(values: Array, gaps: Array, periodic: list[int]) -> Array:
    """Give each column of `values` the number of its cluster."""
    points = values.T / gaps
    periods = np.zeros(len(gaps))  # the tree takes 0 for no period
    periods[periodic] = 2 * np.pi / gaps[periodic]
    # Twice, since the remainder of a tiny negative number rounds up to the period.
    points[:, periodic] = points[:, periodic] % periods[periodic] % periods[periodic]
    firsts, seconds = KDTree(points, boxsize=periods).query_pairs(1.0, output_type='ndarray').T
    neighbours = coo_matrix((np.ones(len(firsts)), (firsts, seconds)), (len(points), len(points)))
    _, labels = connected_components(neighbours, directed=False)
    return labels


def _whole_clicks(parts: Sequence[Measurements]) -> Array | None:
    """Return an array's delays as (clicks, pairs), with NaN where a pair did not hear a click.

    Returns None unless the rows' times show which delays belong together.
    """
    times_by_pair = [part.clicks for part in parts if part.clicks is not None]
    if len(parts) < 2 or len(times_by_pair) < len(parts):
        return None
    if any(len(set(times.tolist())) < len(times) for times in times_by_pair):
        return None  # a pair has two delays for one time
    all_times = np.unique(np.concatenate(times_by_pair))
    clicks = np.full((len(all_times), len(parts)), np.nan)
    for pair, (times, part) in enumerate(zip(times_by_pair, parts)):
        clicks[all_times.searchsorted(times), pair] = part.values[0]
    is_heard = np.isfinite(clicks)
    num_in_whole_clicks = np.count_nonzero(is_heard.all(axis=1)) * len(parts)
    if num_in_whole_clicks < MIN_WHOLE_CLICK_SHARE * is_heard.sum():
        return None
    return clicks


def _with_values(part: Measurements, values: Array,
                 signatures: Array | None = None) -> Measurements:
    return Measurements(part.sensor, part.model, part.timestamp, values, part.group,
                        signatures=signatures, angles=part.angles)
