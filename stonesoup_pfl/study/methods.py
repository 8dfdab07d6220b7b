"""The methods that a study can run, and the scoring of one run."""
import datetime
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.ospametric import GOSPAMetric, OSPAMetric
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

from ..build import PRESETS, Preset
from .reference import Oracle, StockJPDA, StockPHD
from .scenario import POSITION, Scenario, Simulation

Method = Callable[[datetime.datetime, set[Detection]], list[State]]

CUTOFF = 50.0
#: The paper's study of the number of kernels: its particles for newborn and legacy kernels.
KERNEL_STUDY = {1: (100_000, 15_000), 5: (20_000, 1000), 10: (8000, 400), 50: (1300, 70)}


class _Ours:
    def __init__(self, preset: Preset | None, simulation: Simulation) -> None:
        scenario = simulation.scenario
        if preset is not None and scenario.noise_std <= 5e-7:  # as the paper does there
            preset = preset._replace(newborn_particles=2 * preset.newborn_particles,
                                     legacy_particles=2 * preset.legacy_particles)
        self.tracker = scenario.tracker(preset=preset, max_history=1)

    def __call__(self, now: datetime.datetime, detections: set[Detection]) -> list[State]:
        tracks = self.tracker.update_tracker(now, detections)[1]
        return [track.state for track in sorted(tracks, key=lambda track: track.id)]


#: For each name, what makes that method for a simulation.
METHODS: dict[str, Callable[[Simulation], Method]] = {
    'default': partial(_Ours, None),
    'oracle': Oracle,
    **{name: partial(_Ours, preset) for name, preset in PRESETS.items()},
    **{f'SPA-PF-H-{kernels}': partial(_Ours, Preset('flow', newborn, 'bootstrap', legacy, kernels))
       for kernels, (newborn, legacy) in KERNEL_STUDY.items()},
    'stock-jpda': StockJPDA,
    'stock-phd': StockPHD,
}
KERNEL_METHODS = {**{kernels: f'SPA-PF-H-{kernels}' for kernels in KERNEL_STUDY}, 100: 'SPA-PF-H'}
METHOD_SETS = {'paper': list(PRESETS), 'kernels': list(KERNEL_METHODS.values()),
               'stock': ['stock-jpda', 'stock-phd'], 'all': list(METHODS)}


def score_scan(estimates: Iterable[State], truths: list) -> tuple[float, float]:
    """Stone Soup's OSPA and GOSPA on position, of order 1, with the paper's cutoff."""
    points = [State(state.state_vector, state.timestamp) for state in estimates]
    if not points and not truths:
        return 0.0, 0.0
    options = {'c': CUTOFF, 'p': 1, 'measure': Euclidean(POSITION)}
    ospa = OSPAMetric(**options).compute_OSPA_distance(points, truths)
    gospa, _ = GOSPAMetric(**options).compute_gospa_metric(points, truths)
    return float(ospa.value), float(gospa.value['distance'])


def _position_nees(estimates: list, truths: list) -> list[float]:
    """Of each estimate that has a covariance, against the nearest truth within the cutoff."""
    values = []
    positions = np.array([np.asarray(truth.state_vector)[::2, 0] for truth in truths])
    for state in estimates if truths else ():
        gaps = positions - np.asarray(state.state_vector, dtype=float)[::2, 0]
        error = gaps[(gaps**2).sum(axis=1).argmin()]
        if hasattr(state, 'covar') and error @ error < CUTOFF**2:
            covar = np.asarray(state.covar)[::2, ::2] + 1e-12 * np.eye(3)  # particles can collapse
            values.append(float(error @ np.linalg.solve(covar, error)))
    return values


def run_once(scenario: Scenario, method: str, seed: int) -> dict[str, Any]:
    """Each scan's OSPA and GOSPA, the mean NEES, and the processor time for a scan.

    The time leaves out the simulation, the scoring, and the loading of compiled code.
    """
    if method == 'default':
        warm_up = replace(scenario, num_scans=min(scenario.num_scans, 3)).simulate(seed)
        step = METHODS[method](warm_up)
        for scan in warm_up:
            step(*scan)
    simulation = scenario.simulate(seed)
    step, seconds, scores, nees = METHODS[method](simulation), 0.0, [], []
    for now, detections in simulation:
        started = time.process_time()
        estimates = step(now, detections)
        seconds += time.process_time() - started
        scores.append(score_scan(estimates, simulation.truth_at(now)))
        nees += _position_nees(estimates, simulation.truth_at(now))
    ospa, gospa = map(list, zip(*scores))
    return {'ospa': ospa, 'gospa': gospa, 'nees': float(np.mean(nees)) if nees else None,
            'seconds_per_scan': seconds / len(scores)}
