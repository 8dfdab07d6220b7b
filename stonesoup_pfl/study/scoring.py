"""Score a tracker's outputs against the truth."""
import datetime
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TypedDict

import numpy as np
from stonesoup.metricgenerator.ospametric import GOSPAMetric, OSPAMetric
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track

from ..core import numba_events
from ..support.instants import instant
from ..types import has_covariance, moments_of
from .data import Data
from .factory import Output
from .problem import AnyScenario
from .scenario import CUTOFF, POSITION


class Scores(TypedDict):
    """The fields of a `Run` that are measured."""

    ospa: list[float]
    gospa: list[float]
    nees: float | None
    seconds_per_scan: float


def _places(states: Iterable[Track | State], position: Sequence[int]) -> list[State]:
    """Copies of the positions, with their covariances if they have any."""
    axes, places = list(position), []
    for state in states:
        if has_covariance(state):
            mean, covar = moments_of(state)
            places.append(GaussianState(np.array(mean, float)[axes], covar[np.ix_(axes, axes)]))
        else:
            places.append(State(np.array(getattr(state, 'mean', state.state_vector), float)[axes]))
    return sorted(places, key=lambda place: place.state_vector.ravel().tolist())


def _distances(estimates: list[State], truths: list[State], cutoff: float) -> tuple[float, float]:
    if not estimates and not truths:
        return 0.0, 0.0
    ospa = OSPAMetric(c=cutoff, p=1).compute_OSPA_distance(estimates, truths)
    gospa, _ = GOSPAMetric(c=cutoff, p=1).compute_gospa_metric(estimates, truths)
    return float(ospa.value), float(gospa.value['distance'])


def score_scan(estimates: Iterable[State], truths: Iterable[State]) -> tuple[float, float]:
    """Stone Soup's OSPA and GOSPA on position, of order 1, for the paper's scenario."""
    return _distances(_places(estimates, POSITION), _places(truths, POSITION), CUTOFF)


def _nees(estimates: list[State], truths: list[State], cutoff: float) -> Iterator[float]:
    """Of each estimate that has a covariance, against the nearest truth within the cutoff."""
    positions = np.array([np.ravel(truth.state_vector) for truth in truths])
    for state in estimates if truths else ():
        gaps = positions - np.ravel(state.state_vector)
        error = gaps[(gaps**2).sum(axis=1).argmin()]
        if isinstance(state, GaussianState) and error @ error < cutoff**2:
            floor = 1e-12 * (cutoff / CUTOFF)**2 * np.eye(len(error))  # particles can collapse
            yield float(error @ np.linalg.solve(np.asarray(state.covar) + floor, error))


class _Stopwatch:
    """Adds up processor time, less what numba takes to compile code or to load it."""

    def __init__(self) -> None:
        self.seconds, self.depth = 0.0, 0

    def on_start(self, function: object) -> None:
        if self.depth == 0:
            self.seconds += time.process_time()
        self.depth += 1

    def on_end(self, function: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds -= time.process_time()

    def timed(self, outputs: Iterator[Output]) -> Iterator[Output]:
        while True:
            with numba_events.listening('numba:compiler_lock', self):
                self.seconds -= time.process_time()
                output = next(outputs, None)
                self.seconds += time.process_time()
            if output is None:
                return
            yield output


def _check_layouts(states: list[Track | State], sizes: set[int],
                   position: Sequence[int] | None) -> None:
    for size in {len(state.state_vector) for state in states}:
        if position is None and sizes and size not in sizes:
            raise ValueError(f'its tracks have {size} dimensions and the truths {max(sizes)}: '
                             'give (factory, position), with the axes of their position')
        if position is not None and size <= max(position):
            raise ValueError(f'position is {tuple(position)}, but a track has {size} dimensions')


def score(outputs: Iterator[Output], data: Data, scenario: AnyScenario,
          position: Sequence[int] | None = None) -> Scores:
    """The last output for each scan counts. `position` is the tracks', if not the truths'."""
    stopwatch, late = _Stopwatch(), False
    sizes = {state.ndim for states in data.truths.values() for state in states}
    estimates: dict[datetime.datetime, list[State]] = {}
    for stamp, tracks in stopwatch.timed(outputs):
        now, states = instant(stamp), list(tracks)
        _check_layouts(states, sizes, position)
        late |= any(instant(state.timestamp) not in (now, None) for state in states)
        estimates[now] = _places(states, position or scenario.position)
        if not all(np.isfinite(place.state_vector).all() for place in estimates[now]):
            raise ValueError(f'a track has no finite position at {now}')
    if missing := [now for now in data.truths if now not in estimates]:
        raise ValueError(f'the tracker gave nothing for the scan of {missing[0]}. A feeder that '
                         'changes the times belongs in the scenario')
    if late:
        warnings.warn("a track has no state at its scan's time, and is scored where it last was",
                      stacklevel=2)
    scans = [(estimates[now], _places(truths, scenario.position), scenario.cutoff)
             for now, truths in data.truths.items()]
    ospa, gospa = map(list, zip(*(_distances(*scan) for scan in scans)))
    nees = [value for scan in scans for value in _nees(*scan)]
    return Scores(ospa=ospa, gospa=gospa, nees=float(np.mean(nees)) if nees else None,
                  seconds_per_scan=stopwatch.seconds / len(scans))
