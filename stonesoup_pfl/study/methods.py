"""The methods that a study knows by name, and one run of any method."""
import datetime
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import cast

from stonesoup.types.detection import Detection
from stonesoup.types.state import State

from ..build import PRESETS, Preset
from ..offline import OfflineTracker
from ..support import checks
from . import factory
from .data import Data, record
from .factory import Factory, Output
from .isolation import TRACKING, seeded
from .planar import Planar
from .problem import AnyScenario
from .reference import Oracle, StockJPDA, StockPHD
from .scenario import CUTOFF, Scenario, Simulation
from .scoring import Scores, score, score_scan
from .stock import FACTORIES, TUNED

__all__ = ['CUTOFF', 'METHODS', 'run_once', 'score_scan']

Method = Callable[[datetime.datetime, Iterable[Detection]], list[State]]

#: The paper's study of the number of kernels: its particles for newborn and legacy kernels.
KERNEL_STUDY = {1: (100_000, 15_000), 5: (20_000, 1000), 10: (8000, 400), 50: (1300, 70)}


class _Ours:
    def __init__(self, preset: Preset | None, simulation: Simulation) -> None:
        scenario = simulation.scenario
        if preset is not None and scenario.noise_std <= 5e-7:  # as the paper does there
            preset = preset._replace(newborn_particles=2 * preset.newborn_particles,
                                     legacy_particles=2 * preset.legacy_particles)
        self.tracker = scenario.tracker(preset=preset, max_history=1)

    def __call__(self, now: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        tracks = self.tracker.update_tracker(now, detections)[1]
        return [track.state for track in sorted(tracks, key=lambda track: track.id)]


#: For each name, what makes that method for a simulation of the paper's scenario.
METHODS: dict[str, Callable[[Simulation], Method]] = {
    'default': partial(_Ours, None),
    'oracle': Oracle.of,
    **{name: partial(_Ours, preset) for name, preset in PRESETS.items()},
    **{f'SPA-PF-H-{kernels}': partial(_Ours, Preset('flow', newborn, 'bootstrap', legacy, kernels))
       for kernels, (newborn, legacy) in KERNEL_STUDY.items()},
    'stock-jpda': StockJPDA,
    'stock-phd': StockPHD,
}
KERNEL_METHODS = {**{kernels: f'SPA-PF-H-{kernels}' for kernels in KERNEL_STUDY}, 100: 'SPA-PF-H'}
ORACLES = ('oracle', 'oracle-smoothed')
_OFFLINE = Factory(lambda scenario: OfflineTracker(scenario.tracker()))
_IN_A_PLANE = {setting: {'default': Factory(lambda scenario: scenario.tracker())} | {
    name: Factory(partial(FACTORIES[name], **settings)) for name, settings in tuned.items()}
    for setting, tuned in TUNED.items()}
#: The version in which a method's scores last changed.
CORRECTED = dict.fromkeys(['default', *PRESETS, *KERNEL_METHODS.values(), 'stock-phd'], '0.2.0')


def named(scenario: AnyScenario) -> dict[str, list[str]]:
    """The methods that each name stands for in a scenario."""
    if isinstance(scenario, Scenario):
        names, sets = [*METHODS, 'offline', 'oracle-smoothed'], {
            'paper': list(PRESETS), 'kernels': list(KERNEL_METHODS.values())}
    elif isinstance(scenario, Planar):
        names, sets = ['default', 'offline', *ORACLES, *TUNED[scenario.name]], {}
    else:
        return {}
    return {**{name: [name] for name in names}, **sets, 'all': names,
            'stock': [name for name in names if name in FACTORIES]}


def resolve(scenario: AnyScenario, name: str) -> str | Factory:
    """The factory behind a name, if it has one."""
    if name == 'offline':
        return _OFFLINE
    if not isinstance(scenario, Planar) or name in ORACLES:
        return name
    return _IN_A_PLANE[scenario.name][name]


def _oracle(scenario: AnyScenario, data: Data) -> Oracle:
    if isinstance(scenario, Planar):
        return Oracle(scenario.motion(), scenario.birth, data.paths)
    return Oracle.of(cast(Simulation, data.source))


def _labelled(data: Data) -> list[tuple[datetime.datetime, set[Detection]]]:
    return [(now, set(detections)) for now, detections in data.labelled]


def _start(name: str, scenario: AnyScenario, data: Data) -> Iterator[Output]:
    if name == 'oracle-smoothed':
        return _oracle(scenario, data).smoothed(_labelled(data))
    step = (_oracle(scenario, data) if isinstance(scenario, Planar)
            else METHODS[name](cast(Simulation, data.source)))
    parts = data.parts if isinstance(step, _Ours | StockJPDA | StockPHD) else _labelled(data)
    return ((now, step(now, detections)) for now, detections in parts)


def run_on(data: Data, scenario: AnyScenario, method: str | Factory, seed: int) -> Scores:
    """The method may edit the data, so they serve for this run only."""
    with seeded(seed, TRACKING):
        if isinstance(method, str):
            return score(_start(method, scenario, data), data, scenario)
        return score(factory.start(method, scenario, data), data, scenario, method.position)


def run_once(scenario: AnyScenario, method: str, seed: int) -> Scores:
    """Each scan's OSPA and GOSPA, the mean NEES, and the processor time for a scan.

    The time leaves out the simulation, the scoring, and the loading of compiled code.
    """
    seed = checks.whole('seed', seed, 0)
    return run_on(record(scenario, seed), scenario, resolve(scenario, method), seed)
