"""Compile the numerical core before it is needed, by tracking a small made-up scene."""
import datetime
import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import combinations
from typing import cast

import numpy as np

from .batch.measurements import Measurements
from .batch.scan import Scan
from .build import build_tracker
from .core import numba_events
from .core.jit import ENTRIES
from .models import TDOAMeasurementModel
from .sensor import SensorProfile

STEPS = 54  # the compiled functions that the scene calls
NOISE_STD = 0.01
RECEIVERS = np.array([[0, 0], [4, 0], [0, 4]])


class _Counter:
    def __init__(self, progress: Callable[[int, int], object]) -> None:
        self.progress, self.done = progress, 0

    def on_start(self, function: object) -> None:
        if function in ENTRIES and not self.done:
            self.progress(0, STEPS)

    def on_end(self, function: object) -> None:
        if function in ENTRIES:
            self.done += 1
            # Numba makes much garbage. Going over the older objects too took a tenth of its time.
            gc.collect()
            gc.freeze()
            self.progress(min(self.done, STEPS), STEPS)


class _Announcer:
    def __init__(self, show: Callable[[str], object]) -> None:
        self.show, self.depth, self.count = show, 0, 0

    def on_start(self, function: object) -> None:
        self.depth, self.count = self.depth + 1, self.count + 1
        self.show(f'compiling function {self.count}, on first use only')

    def on_end(self, function: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.show('')


def announcing(show: Callable[[str], object]) -> AbstractContextManager[None]:
    """Within this, `show` is told why a run stands still, and gets '' when it goes on."""
    return numba_events.listening('numba:compile', _Announcer(show))


def _scans(sensors: list[SensorProfile]) -> Iterator[tuple[datetime.datetime, Scan]]:
    """Two objects start in line with one array, and part. A third comes near that array.

    For three scans the other array misses the first, whose track is then revised.
    """
    generator = np.random.default_rng(0)
    for scan in range(9):
        time, parts = datetime.datetime(2000, 1, 1, second=scan), []
        places = np.array([[40, 60, 5], [39 + scan, 61 - scan, 12]], float)
        for sensor in sensors if scan else sensors[:2]:
            model = cast(TDOAMeasurementModel, sensor.source)
            heard = [0, 1, 2]
            if sensor.group == 'east':
                heard = [1] if scan in (4, 5, 6) else [0, 1]
            values = model._values(np.ascontiguousarray(places[:, heard]))
            parts.append(Measurements(sensor.name, model, time, np.sort(
                values + generator.normal(0, NOISE_STD, values.shape))))
        yield time, Scan(parts)


def precompile(progress: Callable[[int, int], object] | None = None) -> None:
    """Compile now what a default tracker would otherwise stop for, at various scans.

    That takes a minute or two after an install. From then on it only loads the code, in about a
    second. A preset, or a model other than delays, compiles a few seconds more on first use.

    Parameters
    ----------
    progress
        Is called with the number of functions that are done and the number in all, but only if
        there is something to compile.
    """
    sensors = [
        SensorProfile(TDOAMeasurementModel(4, (0, 2), [[NOISE_STD**2]], pair, 1.0), 0.9, 0.1,
                      f'{group}{number}', group)
        for group, centre in (('west', [0, 0]), ('east', [100, 0]))
        for number, pair in enumerate(combinations(RECEIVERS + centre, 2))]
    tracker = build_tracker(sensors, birth_region=[[0, 100], [10, 100]], acceleration_std=0.1,
                            birth_velocity_std=1.0)
    tracker.check_model = False  # the scene breaks its model on purpose
    counter = _Counter(progress or (lambda *_: None))
    try:
        with numba_events.listening('numba:compile', counter):
            for time, scan in _scans(sensors):
                tracker.update_tracker(time, scan)
    finally:
        if counter.done:
            gc.unfreeze()
