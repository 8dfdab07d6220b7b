"""The methods that a study knows by name, and one run of any method.

A name stands for a `Factory`, which is run as a user's is, or for a function that is called scan
by scan. The oracles and those in `METHODS` are of the second kind, since some are told the truth.
"""
import datetime
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import cast

from stonesoup.types.detection import Detection
from stonesoup.types.state import State

from ..build import PRESETS, Preset
from ..offline import OfflineTracker
from ..support import checks
from .data import SimulatedData, record
from .factory import Factory, Output, start_tracker
from .isolation import TRACKING_STREAM, seeded
from .planar import Planar
from .problem import AnyScenario
from .reference import Oracle, StockJPDA, StockPHD
from .scenario import CUTOFF, Scenario, Simulation
from .scoring import Scores, score, score_scan
from .stock import FACTORIES, TUNED

__all__ = ['CUTOFF', 'METHODS', 'run_once', 'score_scan']

#: It takes a scan's time and detections, and returns the estimated states.
Method = Callable[[datetime.datetime, Iterable[Detection]], list[State]]

#: The paper's study of the number of kernels: its particles for newborn and legacy kernels.
PARTICLES_BY_KERNELS = {1: (100_000, 15_000), 5: (20_000, 1000), 10: (8000, 400), 50: (1300, 70)}
#: The paper doubles the particles for its setting with this noise, in seconds.
LOW_NOISE_STD = 5e-7


class _Ours:
    """This package's tracker as a `Method`, with a preset or else with its defaults."""

    def __init__(self, preset: Preset | None, simulation: Simulation) -> None:
        scenario = simulation.scenario
        if preset is not None and scenario.noise_std <= LOW_NOISE_STD:
            preset = preset._replace(newborn_particles=2 * preset.newborn_particles,
                                     legacy_particles=2 * preset.legacy_particles)
        self.tracker = scenario.tracker(preset=preset, max_history=1)

    def __call__(self, now: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        _, tracks = self.tracker.update_tracker(now, detections)
        return [track.state for track in sorted(tracks, key=lambda track: track.id)]


#: For each name, what makes that method for a simulation of the paper's scenario.
METHODS: dict[str, Callable[[Simulation], Method]] = {
    'default': partial(_Ours, None),
    'oracle': Oracle.of,
    **{name: partial(_Ours, preset) for name, preset in PRESETS.items()},
    **{f'SPA-PF-H-{kernels}': partial(_Ours, Preset('flow', newborn, 'bootstrap', legacy, kernels))
       for kernels, (newborn, legacy) in PARTICLES_BY_KERNELS.items()},
    'stock-jpda': StockJPDA,
    'stock-phd': StockPHD,
}
#: The name of the method for each number of kernels. The preset itself has 100.
KERNEL_METHODS = {kernels: f'SPA-PF-H-{kernels}' for kernels in PARTICLES_BY_KERNELS}
KERNEL_METHODS[100] = 'SPA-PF-H'
ORACLES = ('oracle', 'oracle-smoothed')
#: The version in which a method's scores last changed.
CORRECTED_IN = {'default': '0.3.0',
                **dict.fromkeys([*PRESETS, *KERNEL_METHODS.values(), 'stock-phd'], '0.2.0')}

# Each factory is made once, so that a name that is given twice stands for one method.
_OFFLINE = Factory(lambda scenario: OfflineTracker(scenario.tracker()))
_PLANAR_DEFAULT = Factory(lambda scenario: scenario.tracker())
_PLANAR_STOCK = {(setting, name): Factory(partial(FACTORIES[name], **options))
                 for setting in TUNED for name, options in TUNED[setting].items()}


def known_names(scenario: AnyScenario) -> dict[str, list[str]]:
    """Return the methods that each name stands for: one, or a group such as 'stock'.

    A user's own scenario has none, since they would not know its models.
    """
    groups = {}
    if isinstance(scenario, Scenario):
        names = [*METHODS, 'offline', 'oracle-smoothed']
        groups['paper'] = list(PRESETS)
        groups['kernels'] = list(KERNEL_METHODS.values())
    elif isinstance(scenario, Planar):
        names = ['default', 'offline', *ORACLES, *TUNED[scenario.name]]
    else:
        return {}
    groups['all'] = names
    groups['stock'] = [name for name in names if name in FACTORIES]
    return {name: [name] for name in names} | groups


def resolve(scenario: AnyScenario, name: str) -> str | Factory:
    """Return the factory that a name stands for, or the name itself if it has none."""
    if name == 'offline':
        return _OFFLINE
    if not isinstance(scenario, Planar) or name in ORACLES:
        return name
    if name == 'default':
        return _PLANAR_DEFAULT
    return _PLANAR_STOCK[scenario.name, name]


def run_on(data: SimulatedData, scenario: AnyScenario, method: str | Factory, seed: int) -> Scores:
    """Run a method and score it. It may edit the data, so they serve for this run only."""
    with seeded(seed, TRACKING_STREAM):
        if isinstance(method, str):
            return score(_start_named(method, scenario, data), data, scenario)
        return score(start_tracker(method, scenario, data), data, scenario, method.position)


def run_once(scenario: AnyScenario, method: str, seed: int) -> Scores:
    """Return each scan's OSPA and GOSPA, the mean NEES, and the processor time for a scan.

    The time leaves out the simulation, the scoring, and the loading of compiled code.
    """
    seed = checks.whole_number('seed', seed, 0)
    return run_on(record(scenario, seed), scenario, resolve(scenario, method), seed)


def _start_named(name: str, scenario: AnyScenario, data: SimulatedData) -> Iterator[Output]:
    """Return the outputs of a method that has no factory. It runs as they are read."""
    if name == 'oracle-smoothed':
        return _make_oracle(scenario, data).smoothed(_labelled_deliveries(data))
    method: Method
    if isinstance(scenario, Planar):  # where only the oracles have no factory
        method = _make_oracle(scenario, data)
    else:
        method = METHODS[name](cast(Simulation, data.simulation))
    # An oracle gets the labels, and so does a method that a user has added to `METHODS`.
    is_blind = isinstance(method, _Ours | StockJPDA | StockPHD)
    deliveries = data.deliveries if is_blind else _labelled_deliveries(data)
    return ((time, method(time, detections)) for time, detections in deliveries)


def _make_oracle(scenario: AnyScenario, data: SimulatedData) -> Oracle:
    if isinstance(scenario, Planar):
        return Oracle(scenario.motion(), scenario.birth, data.paths)
    return Oracle.of(cast(Simulation, data.simulation))


def _labelled_deliveries(data: SimulatedData) -> list[tuple[datetime.datetime, set[Detection]]]:
    return [(time, set(detections)) for time, detections in data.labelled_deliveries]
