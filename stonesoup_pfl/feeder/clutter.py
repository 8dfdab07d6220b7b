"""Learn where clutter is dense, from the detections themselves.

A *point* is a detection in units of its noise. If the detection is part of a whole click, its
point has that click's delays on every pair. A *recurrence* of a point is another that is near to
it, and far enough from it in time. Time is also cut into *blocks*, to notice a source that returns
in bursts. Times are in seconds from the first scan.
"""
import datetime
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder
from stonesoup.types.detection import Detection

from ..batch.calling import Context
from ..batch.fingerprint import NOISE_FIELDS, POSE_FIELDS, ROTATION_FIELDS, fingerprint
from ..batch.measurements import LEARNT_CLUTTER, Measurements
from ..batch.model_base import BatchModel
from ..batch.models import batch_model
from ..batch.scan import Scan, parts_of
from ..core.jit import Array
from ..support import checks
from ..support.instants import between
from .clicks import MIN_CLICK_AGREEMENT

MAX_DISTANCE = 2.0  # in standard deviations of the noise, at which two values count as the same
PRIOR_SCANS = 10  # count as seen without a recurrence, so that an early repeat proves little
BLOCKS_PER_BURST = 4  # a whole click that recurs in one block out of this many counts as constant
MIN_BURST_PAIRS = 3  # with fewer, a click may recur by chance, so its bursts prove nothing
MAX_COMPARISONS = 4096  # of a new point with stored ones, so that the cost is linear in the data
GOLDEN_RATIO = 0.6180339887498949  # a sample in such steps cannot lock onto a periodic source
MIN_AGE_SECONDS = 1e-7  # keeps a scan from being compared with itself, if `min_age` is zero


class _History:
    """The points of one sensor in order of time, all whitened by the noise of its first model."""

    def __init__(self, num_columns: int, model: BatchModel, pose: Hashable) -> None:
        self.model = model
        self.pose = pose
        self.has_moved = False
        #: Only the first `size` rows of the arrays are in use. The rest is room to grow.
        self.size = 0
        self.times = np.empty(0)
        self.points = np.empty((0, num_columns))

    def add(self, time: float, points: Array) -> None:
        if self.has_moved:  # then nothing is learnt, so nothing is kept
            self.size = 0
            return
        stop = self.size + len(points)
        if stop > len(self.times):
            self.times = np.resize(self.times, 2 * stop)
            self.points = np.resize(self.points, (2 * stop, self.points.shape[1]))
        self.times[self.size:stop] = time
        self.points[self.size:stop] = points
        self.size = stop

    def forget(self, before: float) -> None:
        """Free the points from before a time, once they are the greater part and worth a copy."""
        num_old = int(self.times[:self.size].searchsorted(before))
        if num_old > self.size // 2:
            self.times = self.times[num_old:].copy()
            self.points = self.points[num_old:].copy()
            self.size -= num_old

    def count_recurrences(self, points: Array, start: float, stop: float,
                          block_seconds: float) -> tuple[Array, Array]:
        """Count each point's recurrences from `start` to `stop`, and the blocks that hold one."""
        times = self.times[:self.size]
        span = slice(times.searchsorted(start), times.searchsorted(stop, 'right'))
        times, stored = times[span], self.points[span]
        weight = 1.0  # the stored points that each compared one stands for
        if len(stored) > MAX_COMPARISONS:
            weight = len(stored) / MAX_COMPARISONS
            sample = (np.arange(MAX_COMPARISONS) * GOLDEN_RATIO % 1 * len(stored)).astype(int)
            times, stored = times[sample], stored[sample]
        min_agreeing = np.ceil(MIN_CLICK_AGREEMENT * points.shape[1] - 1e-9)  # despite rounding
        num_recurrences, num_blocks = np.zeros((2, len(points)))
        for index, point in enumerate(points):
            num_agreeing = (np.abs(stored - point) <= MAX_DISTANCE).sum(axis=1)
            recurrence_times = times[num_agreeing >= min_agreeing]
            num_recurrences[index] = weight * len(recurrence_times)
            num_blocks[index] = len(set((recurrence_times // block_seconds).tolist()))
        return num_recurrences, num_blocks


class ClutterLearningFeeder(DetectionFeeder):
    r"""Raises the clutter density at measurements that keep coming back, such as a pinger's.

    If a measurement recurs in a share :math:`\rho` of the scans, its clutter density becomes what
    an object that stood there would give. With the noise's covariance :math:`R`, that is

    .. math:: \lambda = \rho \, \mathcal{N}(0; 0, R)

    A whole click from :class:`ClickClusterFeeder` has to recur on its :math:`n` pairs at once,
    and each pair gets :math:`\rho^{1/n}`. One that keeps returning in bursts, `min_age` or more
    apart, counts as constant. The result is in ``metadata['learnt_clutter_density']``, and the
    tracker uses it where it exceeds the sensor's own density.

    An animal that does not move is clutter to it. It leaves alone a sensor that has moved, since
    one that is towed may hear an animal at the same delay for hours.
    """

    scan_interval: datetime.timedelta = Property(doc='The time from one scan to the next.')
    min_age: datetime.timedelta = Property(
        default=datetime.timedelta(minutes=20),
        doc='A detection counts as a recurrence of another only if they are at least this far '
            'apart in time, so that a slow animal is not taken for its own clutter.')
    memory: datetime.timedelta = Property(
        default=datetime.timedelta(hours=6),
        doc='A detection counts as a recurrence of another only if they are at most this far '
            'apart in time.')
    look_ahead: bool = Property(
        default=False,
        doc='Whether to learn from later scans too. That is not causal, and the whole source is '
            'read once before anything is yielded.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.interval('scan_interval', self.scan_interval)
        checks.interval('memory', self.memory)
        if not datetime.timedelta(0) <= self.min_age < self.memory:
            raise ValueError(f'min_age must be from 0 up to memory ({self.memory}), '
                             f'not {self.min_age}')

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        histories: dict[Hashable, _History] = {}
        scans = self.reader
        origin, end = None, 0.0
        if self.look_ahead:
            if isinstance(scans, Iterator):  # which can be read only once
                scans = list(scans)
            origin, end = self._read_ahead(scans, histories)
        for time, detections in scans:
            origin = origin or time
            now = between(origin, time).total_seconds()
            parts = []
            for part in parts_of(detections, time):
                history, points = _history_and_points(histories, part)
                if history.has_moved:
                    parts.append(part)
                else:
                    parts.append(self._with_learnt_clutter(part, history, points, now, end))
                if not self.look_ahead:
                    history.forget(now - self.memory.total_seconds())
                    history.add(now, points)
            yield time, Scan(parts)

    def _read_ahead(self, scans: Iterable[tuple[datetime.datetime, set[Detection]]],
                    histories: dict[Hashable, _History]) -> tuple[datetime.datetime | None, float]:
        """Fill the histories, and return the first scan's time and the seconds to the last."""
        origin, now = None, 0.0
        for time, detections in scans:
            origin = origin or time
            now = between(origin, time).total_seconds()
            for part in parts_of(detections, time):
                history, points = _history_and_points(histories, part)
                history.add(now, points)
            self._skip_silence()
        return origin, now

    def _skip_silence(self) -> None:
        """Let a `TDOAReader` go on to its next scan with rows, as empty ones teach nothing."""
        source = self.reader
        while hasattr(source, 'reader'):
            source = source.reader
        if hasattr(source, 'skip_silence'):
            source.skip_silence()

    def _with_learnt_clutter(self, part: Measurements, history: _History, points: Array,
                             now: float, end: float) -> Measurements:
        """Give the part its clutter densities. `end` is 0 unless later scans have been read."""
        min_age = max(self.min_age.total_seconds(), MIN_AGE_SECONDS)
        max_age = self.memory.total_seconds()
        scan_seconds = self.scan_interval.total_seconds()
        block_seconds = max(min_age, scan_seconds)
        past = max(now - max_age, 0), now - min_age
        future = now + min_age, min(now + max_age, end)

        num_recurrences, num_blocks = np.zeros((2, len(points)))
        seconds_seen = PRIOR_SCANS * scan_seconds
        for start, stop in (past, future):
            if stop >= start:
                recurrences, blocks = history.count_recurrences(points, start, stop, block_seconds)
                num_recurrences += recurrences
                num_blocks += blocks
                seconds_seen += stop - start
        shares = num_recurrences * scan_seconds / seconds_seen

        num_rows, num_columns = len(part.values), points.shape[1]
        if part.signatures is not None and num_columns >= MIN_BURST_PAIRS:
            # A whole click hardly recurs by chance. One that returns in block after block is an
            # instrument that works in bursts, and within a burst it is in every scan.
            burst_shares = BLOCKS_PER_BURST * (num_blocks - 1) * block_seconds / seconds_seen
            shares = np.maximum(shares, np.minimum(burst_shares, 1))
        peak_density = np.exp(history.model.log_scale) / (2 * np.pi)**(num_rows / 2)
        densities = peak_density * shares**(num_rows / num_columns)
        if part.detections is not None:
            for detection, density in zip(part.detections, densities.tolist()):
                detection.metadata[LEARNT_CLUTTER] = density
        return replace(part, learnt_clutter=densities)


def _history_and_points(histories: dict[Hashable, _History],
                        part: Measurements) -> tuple[_History, Array]:
    """Find or start the history of the part's sensor, and whiten the part's detections for it.

    This also notices whether the sensor has moved. One that has only turned has not.
    """
    num_rows = len(part.values)
    num_columns = num_rows if part.signatures is None else part.signatures.shape[1]
    pose = fingerprint([getattr(part.model, name, None) for name in POSE_FIELDS
                        if name not in ROTATION_FIELDS])
    sensor = part.sensor or fingerprint(part.model, NOISE_FIELDS)
    key = sensor, num_rows, num_columns
    if key not in histories:
        model = batch_model(part.model, Context(part.timestamp))
        histories[key] = _History(num_columns, model, pose)
    history = histories[key]
    if pose != history.pose:
        history.has_moved = True
    whitener = history.model.whitener
    if part.signatures is not None:
        return history, part.signatures * whitener[0, 0]
    return history, np.einsum('ab,bm->ma', whitener, part.values)
