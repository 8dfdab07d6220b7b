"""Learn where clutter is dense, from the detections themselves."""
import datetime
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder

from ..batch.calling import Context
from ..batch.fingerprint import NOISE, POSE, TURN, fingerprint
from ..batch.measurements import LEARNT, Measurements
from ..batch.models import BatchModel, batch_model
from ..batch.scan import Scan, parts_of
from ..core.jit import Array
from ..support import checks
from ..support.instants import between
from .clicks import SAME_CLICK

RADIUS = 2.0  # noise standard deviations within which two detections are the same
PRIOR_SCANS = 10  # counted as seen and quiet, so that one early repeat proves little
BURSTS = 4  # a whole click that is in one block of time out of this many counts as constant
SAMPLE = 4096  # most stored detections that a new one is compared with, so that cost is linear


class _History:
    """The detections of one sensor in order of time, all whitened by the noise of its first."""

    def __init__(self, width: int, model: BatchModel, pose: Hashable) -> None:
        self.model, self.pose, self.has_moved = model, pose, False
        self.rows, self.size = np.empty((64, 1 + width)), 0

    def add(self, seconds: float, points: Array) -> None:
        if self.has_moved:
            self.size = 0
            return
        stop = self.size + len(points)
        if stop > len(self.rows):
            self.rows = np.resize(self.rows, (2 * stop, self.rows.shape[1]))
        self.rows[self.size:stop, 0], self.rows[self.size:stop, 1:] = seconds, points
        self.size = stop

    def forget(self, before: float) -> None:
        start = int(self.rows[:self.size, 0].searchsorted(before))
        if start > self.size // 2:
            self.rows, self.size = self.rows[start:].copy(), self.size - start

    def recurrences(self, points: Array, start: float, stop: float,
                    block: float) -> tuple[Array, Array]:
        """From `start` to `stop`: the detections near each point, and the blocks that hold one."""
        times = self.rows[:self.size, 0]
        stored = self.rows[times.searchsorted(start):times.searchsorted(stop, 'right')]
        scale = max(len(stored) / SAMPLE, 1.0)
        if scale > 1:  # golden-ratio steps cannot fall into step with a periodic source
            stored = stored[(np.arange(SAMPLE) * 0.6180339887498949 % 1 * len(stored)).astype(int)]
        counts, blocks = np.zeros((2, len(points)))
        agreeing = np.ceil(SAME_CLICK * points.shape[1] - 1e-9)
        for index, point in enumerate(points):
            near = stored[(np.abs(stored[:, 1:] - point) <= RADIUS).sum(axis=1) >= agreeing, 0]
            counts[index], blocks[index] = scale * len(near), len(set((near // block).tolist()))
        return counts, blocks


class ClutterLearningFeeder(DetectionFeeder):
    r"""Raises the clutter density at measurements that keep coming back, such as a pinger's.

    If a measurement recurs in a share :math:`\rho` of the scans, its density becomes
    :math:`\rho` times the peak density of the noise: what an object that stood there would give.
    A whole click from :class:`ClickClusterFeeder` has to recur on its :math:`n` pairs at
    once, and each pair gets :math:`\rho^{1/n}`; one that keeps returning in bursts, `min_age` or
    more apart, counts as constant. The tracker uses the result, which is in
    ``metadata['learnt_clutter_density']``, where it exceeds the sensor's own density.

    An animal that does not move is clutter to it. It leaves alone a sensor that has moved, since
    one that is towed may hear an animal at the same delay for hours.
    """

    scan_interval: datetime.timedelta = Property(doc='Time from one scan to the next.')
    min_age: datetime.timedelta = Property(
        default=datetime.timedelta(minutes=20),
        doc='Detections nearer in time than this do not count, so that a slow animal is not '
            'taken for its own clutter.')
    memory: datetime.timedelta = Property(
        default=datetime.timedelta(hours=6), doc='Those further off than this do not count.')
    look_ahead: bool = Property(
        default=False, doc='Learn from later scans too. This is not causal, and reads the whole '
                           'source once before it yields anything.')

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
        origin, end, source = None, 0.0, self.reader
        if self.look_ahead and isinstance(source, Iterator):  # which can be read only once
            source = list(source)
        for time, detections in source if self.look_ahead else ():
            origin = origin or time
            end = between(origin, time).total_seconds()
            for part in parts_of(detections, time):
                history, points = _find(histories, part)
                history.add(end, points)
            self._skip_silence()
        for time, detections in source:
            origin = origin or time
            now, parts = between(origin, time).total_seconds(), []
            for part in parts_of(detections, time):
                history, points = _find(histories, part)
                parts.append(part if history.has_moved
                             else self._annotate(part, history, points, now, end))
                if not self.look_ahead:
                    history.forget(now - self.memory.total_seconds())
                    history.add(now, points)
            yield time, Scan(parts)

    def _skip_silence(self) -> None:
        """Nothing is learnt from an empty scan, so a `TDOAReader` need not yield it."""
        source = self.reader
        while hasattr(source, 'reader'):
            source = source.reader
        if hasattr(source, 'skip_silence'):
            source.skip_silence()

    def _annotate(self, part: Measurements, history: _History, points: Array, now: float,
                  end: float) -> Measurements:
        near, far = max(self.min_age.total_seconds(), 1e-7), self.memory.total_seconds()
        step = self.scan_interval.total_seconds()
        block, found, seconds = max(near, step), np.zeros((2, len(points))), PRIOR_SCANS * step
        for start, stop in ((max(now - far, 0), now - near), (now + near, min(now + far, end))):
            if stop >= start:
                found += history.recurrences(points, start, stop, block)
                seconds += stop - start
        shares, rows = found[0] * step / seconds, len(part.values)
        if part.signatures is not None and points.shape[1] > 2:
            # A whole click hardly recurs by chance. One that returns in block after block is an
            # instrument that works in bursts, and within a burst it is in every scan.
            shares = np.maximum(shares, np.minimum(BURSTS * (found[1] - 1) * block / seconds, 1))
        peak = np.exp(history.model.log_scale) / (2 * np.pi)**(rows / 2)
        densities = peak * shares**(rows / points.shape[1])
        for detection, density in zip(part.detections or (), densities.tolist()):
            detection.metadata[LEARNT] = density
        return replace(part, learnt_clutter=densities)


def _find(histories: dict[Hashable, _History], part: Measurements) -> tuple[_History, Array]:
    """The part's history, and its detections in units of the noise."""
    width = len(part.values) if part.signatures is None else part.signatures.shape[1]
    pose = fingerprint([getattr(part.model, name, None) for name in POSE if name not in TURN])
    key = part.sensor or fingerprint(part.model, NOISE), len(part.values), width
    if key not in histories:
        histories[key] = _History(width, batch_model(part.model, Context(part.timestamp)), pose)
    histories[key].has_moved |= pose != histories[key].pose
    whitener = histories[key].model.whitener
    return histories[key], (np.einsum('ab,bm->ma', whitener, part.values)
                            if part.signatures is None else part.signatures * whitener[0, 0])
