"""Score a tracker's outputs against the truth, on position alone.

OSPA and GOSPA are Stone Soup's, of order 1. NEES is e' P^-1 e, for an estimate with the covariance
P whose error from the nearest truth is e. If P is honest, its mean is the number of axes.
"""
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
from .data import SimulatedData
from .factory import Output
from .problem import AnyScenario
from .scenario import CUTOFF, POSITION

#: Added to the variances for NEES, since particles can collapse to a point. It is for the paper's
#: cutoff, and is scaled to any other.
MIN_VARIANCE = 1e-12


class Scores(TypedDict):
    """The fields of a `Run` that are measured."""

    ospa: list[float]
    gospa: list[float]
    nees: float | None
    seconds_per_scan: float


def score(outputs: Iterator[Output], data: SimulatedData, scenario: AnyScenario,
          position: Sequence[int] | None = None) -> Scores:
    """Run a tracker by reading its outputs, and score the last one for each scan.

    `position` is where its states hold the position, if the truths hold it elsewhere.
    """
    stopwatch = _Stopwatch()
    true_ndims = {state.ndim for states in data.truths.values() for state in states}
    estimates: dict[datetime.datetime, list[State]] = {}
    has_stale_track = False
    for stamp, tracks in stopwatch.time_each(outputs):
        scan_time = instant(stamp)
        states = list(tracks)
        _check_dimensions(states, true_ndims, position)
        if any(instant(state.timestamp) not in (scan_time, None) for state in states):
            has_stale_track = True
        estimates[scan_time] = _copy_positions(states, position or scenario.position)
        if not all(np.isfinite(estimate.state_vector).all() for estimate in estimates[scan_time]):
            raise ValueError(f'a track has no finite position at {scan_time}')
    for scan_time in data.truths:
        if scan_time not in estimates:
            raise ValueError(f'the tracker gave nothing for the scan of {scan_time}. A feeder '
                             'that changes the times belongs in the scenario')
    if has_stale_track:
        warnings.warn("a track has no state at its scan's time, and is scored where it last was",
                      stacklevel=2)

    ospa, gospa, nees = [], [], []
    for scan_time, true_states in data.truths.items():
        truths = _copy_positions(true_states, scenario.position)
        scan_ospa, scan_gospa = _ospa_and_gospa(estimates[scan_time], truths, scenario.cutoff)
        ospa.append(scan_ospa)
        gospa.append(scan_gospa)
        nees += _nees(estimates[scan_time], truths, scenario.cutoff)
    return Scores(ospa=ospa, gospa=gospa, nees=float(np.mean(nees)) if nees else None,
                  seconds_per_scan=stopwatch.seconds / len(data.truths))


def score_scan(estimates: Iterable[State], truths: Iterable[State]) -> tuple[float, float]:
    """Return the OSPA and the GOSPA of one scan of the paper's scenario."""
    return _ospa_and_gospa(
        _copy_positions(estimates, POSITION), _copy_positions(truths, POSITION), CUTOFF)


def _copy_positions(states: Iterable[Track | State], position: Sequence[int]) -> list[State]:
    """Return sorted copies of the positions, with their covariances if they have any."""
    axes = list(position)
    copies = []
    for state in states:
        if has_covariance(state):
            mean, covar = moments_of(state)
            copies.append(GaussianState(np.array(mean, float)[axes], covar[np.ix_(axes, axes)]))
        else:
            mean = getattr(state, 'mean', state.state_vector)
            copies.append(State(np.array(mean, float)[axes]))
    return sorted(copies, key=lambda state: state.state_vector.ravel().tolist())


def _ospa_and_gospa(estimates: list[State], truths: list[State],
                    cutoff: float) -> tuple[float, float]:
    if not estimates and not truths:
        return 0.0, 0.0
    ospa = OSPAMetric(c=cutoff, p=1).compute_OSPA_distance(estimates, truths)
    gospa, _ = GOSPAMetric(c=cutoff, p=1).compute_gospa_metric(estimates, truths)
    return float(ospa.value), float(gospa.value['distance'])


def _nees(estimates: list[State], truths: list[State], cutoff: float) -> list[float]:
    """Return the NEES of each estimate that has a covariance, and a truth within the cutoff."""
    if not truths:
        return []
    true_positions = np.array([np.ravel(truth.state_vector) for truth in truths])
    floor = MIN_VARIANCE * (cutoff / CUTOFF)**2 * np.eye(true_positions.shape[1])
    values = []
    for estimate in estimates:
        errors = true_positions - np.ravel(estimate.state_vector)
        error = errors[(errors**2).sum(axis=1).argmin()]
        if isinstance(estimate, GaussianState) and error @ error < cutoff**2:
            covar = np.asarray(estimate.covar) + floor
            values.append(float(error @ np.linalg.solve(covar, error)))
    return values


def _check_dimensions(states: list[Track | State], true_ndims: set[int],
                      position: Sequence[int] | None) -> None:
    for ndim in {len(state.state_vector) for state in states}:
        if position is None and true_ndims and ndim not in true_ndims:
            raise ValueError(f'its tracks have {ndim} dimensions and the truths '
                             f'{max(true_ndims)}: give (factory, position), with the axes of '
                             'their position')
        if position is not None and ndim <= max(position):
            raise ValueError(f'position is {tuple(position)}, but a track has {ndim} dimensions')


class _Stopwatch:
    """Adds up processor time, less what numba takes to compile code or to load it.

    The clock's reading is subtracted whenever the watch starts, and added whenever it stops.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.compiler_depth = 0  # compiling one function may compile others

    def on_start(self, function: object) -> None:
        """Stop the watch, as the compiler starts."""
        if self.compiler_depth == 0:
            self.seconds += time.process_time()
        self.compiler_depth += 1

    def on_end(self, function: object) -> None:
        self.compiler_depth -= 1
        if self.compiler_depth == 0:
            self.seconds -= time.process_time()

    def time_each(self, outputs: Iterator[Output]) -> Iterator[Output]:
        """Yield the outputs, and run the watch only while each is being made."""
        while True:
            with numba_events.listening('numba:compiler_lock', self):
                self.seconds -= time.process_time()
                output = next(outputs, None)
                self.seconds += time.process_time()
            if output is None:
                return
            yield output
