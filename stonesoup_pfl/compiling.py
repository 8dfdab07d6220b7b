"""Compile the numerical core before it is needed, by tracking a small made-up scene."""
import datetime
import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import combinations

import numpy as np

from .batch.measurements import Measurements
from .batch.scan import Scan
from .build import build_tracker
from .core import numba_events
from .core.jit import ENTRIES
from .models import TDOAMeasurementModel
from .sensor import SensorProfile

#: The compiled functions that the scene calls. It is only the total of the progress shown.
NUM_FUNCTIONS = 54
NUM_SCANS = 9
NOISE_STD = 0.01
ARRAY_ORIGINS = {'west': [0, 0], 'east': [100, 0]}
RECEIVERS = np.array([[0, 0], [4, 0], [0, 4]])  # of each array, from its origin


class _Counter:
    """Listens to numba, and reports each of the core's entries as it is compiled."""

    def __init__(self, progress: Callable[[int, int], object]) -> None:
        self.progress = progress
        self.num_done = 0

    def on_start(self, function: object) -> None:
        if function in ENTRIES and self.num_done == 0:
            self.progress(0, NUM_FUNCTIONS)

    def on_end(self, function: object) -> None:
        if function in ENTRIES:
            self.num_done += 1
            # Numba makes much garbage. Going over the older objects too took a tenth of its time.
            gc.collect()
            gc.freeze()
            self.progress(min(self.num_done, NUM_FUNCTIONS), NUM_FUNCTIONS)


class _Announcer:
    """Listens to numba, and shows a line for as long as anything is being compiled."""

    def __init__(self, show: Callable[[str], object]) -> None:
        self.show = show
        self.depth = 0  # a function's callees are compiled within it
        self.count = 0

    def on_start(self, function: object) -> None:
        self.depth += 1
        self.count += 1
        self.show(f'compiling function {self.count}, on first use only')

    def on_end(self, function: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.show('')


def announcing(show: Callable[[str], object]) -> AbstractContextManager[None]:
    """Within this, `show` is told why a run stands still, and gets '' when it goes on."""
    return numba_events.listening('numba:compile', _Announcer(show))


def _sensors() -> list[SensorProfile]:
    """One for each pair of receivers within an array."""
    sensors = []
    for group, origin in ARRAY_ORIGINS.items():
        for number, pair in enumerate(combinations(RECEIVERS + origin, 2)):
            model = TDOAMeasurementModel(4, (0, 2), [[NOISE_STD**2]], pair, 1.0)
            sensors.append(SensorProfile(model, 0.9, 0.1, f'{group}{number}', group))
    return sensors


def _scans(sensors: list[SensorProfile]) -> Iterator[tuple[datetime.datetime, Scan]]:
    """A scene that takes the tracker through each of its usual steps.

    Objects 0 and 1 start in line with the west array, and part. Object 2 is near that array, and
    only that array hears it. For three scans the east array misses object 0, whose track is then
    revised. The first scan has only two reports.
    """
    generator = np.random.default_rng(0)
    for scan in range(NUM_SCANS):
        time = datetime.datetime(2000, 1, 1, second=scan)
        positions = np.array([[40, 60, 5], [39 + scan, 61 - scan, 12]], float)
        reporting = sensors[:2] if scan == 0 else sensors
        parts = []
        for sensor in reporting:
            if sensor.group == 'west':
                detected = [0, 1, 2]
            elif scan in (4, 5, 6):
                detected = [1]
            else:
                detected = [0, 1]
            model = sensor.source
            assert isinstance(model, TDOAMeasurementModel)
            delays = model._values(np.ascontiguousarray(positions[:, detected]))
            delays += generator.normal(0, NOISE_STD, delays.shape)
            parts.append(Measurements(sensor.name, model, time, np.sort(delays)))
        yield time, Scan(parts)


def precompile(progress: Callable[[int, int], object] | None = None) -> None:
    """Compile now what a default tracker would otherwise stop for, at various scans.

    That takes a minute or two after an install. From then on it only loads the code, in about a
    second. A preset, or a model other than delays, compiles a few seconds more on first use.
    The first call of :func:`track_offline` compiles for up to about a minute more.

    The code is kept beside the package, or in the user's cache if that is read-only, or in
    ``NUMBA_CACHE_DIR``. A cache that is full or damaged only means compiling again.

    Parameters
    ----------
    progress
        Is called with the number of functions that are done and the number in all, but only if
        there is something to compile.
    """
    sensors = _sensors()
    tracker = build_tracker(sensors, birth_region=[[0, 100], [10, 100]], acceleration_std=0.1,
                            birth_velocity_std=1.0)
    tracker.check_model = False  # the scene breaks its model on purpose
    counter = _Counter(progress or (lambda *_: None))
    try:
        with numba_events.listening('numba:compile', counter):
            for time, scan in _scans(sensors):
                tracker.update_tracker(time, scan)
    finally:
        if counter.num_done:
            gc.unfreeze()
