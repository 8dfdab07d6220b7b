"""Run a scenario for one seed, and record its truths and detections for a tracker to be given.

A scenario yields its detections as (time, detections). Each of those is a *delivery*: a whole
scan, or one sensor's share of it if several in a row have the same time.
"""
import copy
import datetime
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import repeat
from typing import NamedTuple

from ordered_set import OrderedSet
from stonesoup.sensor.sensor import Sensor
from stonesoup.simulator.platform import PlatformDetectionSimulator
from stonesoup.types.detection import Detection

from ..batch import coverage
from ..batch.calling import inherits
from ..batch.scan import Silence
from ..support.instants import instant
from .digest import Digest
from .isolation import SIMULATION_STREAM, seeded
from .labels import Unlabeller
from .problem import AnyScenario
from .truths import (
    StatesByScan,
    Truth,
    check_origins,
    distinct_truths,
    recording_passes,
    states_at_scans,
    vectors_by_scan,
)

Delivery = tuple[datetime.datetime, OrderedSet[Detection]]


class SimulatedData(NamedTuple):
    deliveries: list[Delivery]  #: copies without labels, for the trackers
    model_copies: dict[int, object]  #: see `Unlabeller.model_copies`
    truths: StatesByScan  #: for scoring
    # The rest is for methods that are told the truth.
    simulation: object  #: what the scenario returned
    paths: list[Truth]
    labelled_deliveries: list[Delivery]

    @property
    def start(self) -> datetime.datetime:
        return self.deliveries[0][0]

    def digest(self) -> str:
        true_vectors = [[state.state_vector for state in scan] for scan in self.truths.values()]
        return Digest(self.start, with_code=False)([self.deliveries, true_vectors])


def record(scenario: AnyScenario, seed: int) -> SimulatedData:
    """Simulate one seed. Data that could not be scored fairly raise a `ValueError`."""
    labelled_deliveries, deliveries = [], []
    unlabeller = Unlabeller()
    with seeded(seed, SIMULATION_STREAM):
        simulation = scenario.simulate(seed)
        truths, scans = _truths_and_scans(simulation)
        with recording_passes(truths) as passes:
            sensors = _sensor_of_each(scans)
            for (time, detections), sensor in zip(_checked_deliveries(scans), sensors):
                labelled_deliveries.append((time, detections))
                # They are copied at once, since the simulator may change them as it goes on.
                copies = unlabeller.copy_all(detections) if detections else _empty_report(sensor)
                deliveries.append((time, copies))
        paths = distinct_truths(passes[0] if passes else truths)
        other_passes = [distinct_truths(items) for items in passes[1:]]

    times = [time for time, _ in deliveries]
    states_by_scan = states_at_scans(paths, times)
    for other_paths in other_passes:
        if vectors_by_scan(states_at_scans(other_paths, times)) != vectors_by_scan(states_by_scan):
            raise ValueError(f'the truth simulator was run {len(passes)} times, with other '
                             'objects each time: let one pass feed all sensors, as in a '
                             'PlatformDetectionSimulator')
    check_origins((getattr(detection, 'groundtruth_path', None)
                   for _, detections in labelled_deliveries for detection in detections),
                  states_by_scan)
    for states in states_by_scan.values():
        for state in states:
            if state.ndim <= max(scenario.position):
                raise ValueError(f'position is {tuple(scenario.position)}, but a truth has '
                                 f'{state.ndim} dimensions')
    return SimulatedData(deliveries, unlabeller.model_copies(), states_by_scan, simulation, paths,
                         labelled_deliveries)


def _truths_and_scans(simulation: object) -> tuple[Iterable, Iterable]:
    """Split what a scenario returned: a pair, a stock simulator, or a `Simulation`."""
    if isinstance(simulation, tuple) and len(simulation) == 2:
        truths, scans = simulation
    else:
        scans = simulator = simulation
        while not hasattr(simulator, 'groundtruth') and hasattr(simulator, 'reader'):  # a feeder
            simulator = simulator.reader
        truths = getattr(simulator, 'groundtruth', getattr(simulation, 'truths', None))
    if not isinstance(truths, Iterable) or not isinstance(scans, Iterable):
        raise ValueError('simulate must return a detection simulator or (truths, detections), '
                         f'not a {type(simulation).__name__}')
    return truths, scans


def _checked_deliveries(scans: Iterable) -> Iterator[Delivery]:
    previous_time = None
    for delivery in scans:
        is_pair = isinstance(delivery, tuple | list) and len(delivery) == 2
        if not is_pair or not isinstance(delivery[0], datetime.datetime):
            raise ValueError('the detections must come as (time, detections), with a datetime, '
                             f'not as this {type(delivery).__name__}')
        time, detections = delivery
        if previous_time is not None and instant(time) < instant(previous_time):
            raise ValueError(f'the scan of {time} comes after a later one')
        previous_time = time
        yield time, OrderedSet(detections)
    if previous_time is None:
        raise ValueError('there are no scans')


def _sensor_of_each(scans: Iterable) -> Iterator[Sensor | None]:
    """Yield each delivery's sensor if the simulator takes them in turn, or else None."""
    if isinstance(scans, PlatformDetectionSimulator) and inherits(
            scans, PlatformDetectionSimulator, 'detections_gen'):
        while True:
            yield from [sensor for platform in scans.platforms for sensor in platform.sensors]
    else:
        yield from repeat(None)


def _empty_report(sensor: Sensor | None) -> OrderedSet[Detection]:
    """Return an empty set that says where the sensor was, if its coverage is limited.

    A tracker's copy of the sensor does not move with the simulator's, so it could not know.
    """
    if sensor is None or not coverage.is_limited(sensor):
        return OrderedSet()
    silence = Silence()
    with suppress(NotImplementedError):
        silence.model = copy.deepcopy(sensor.measurement_model)
    return silence
