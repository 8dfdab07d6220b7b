"""One seed's truths and detections, recorded so that every tracker gets the same."""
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
from .isolation import SIMULATION, seeded
from .labels import Unlabeller
from .problem import AnyScenario
from .truths import AtScans, Truth, at_scans, check_origins, listed, members, overheard

Part = tuple[datetime.datetime, OrderedSet[Detection]]


class Data(NamedTuple):
    parts: list[Part]  #: copies without labels. Several in a row may have one time.
    models: dict[int, object]  #: see `Unlabeller.models`
    truths: AtScans
    source: object  #: what the scenario returned. This and the rest are for oracles.
    paths: list[Truth]
    labelled: list[Part]

    @property
    def start(self) -> datetime.datetime:
        return self.parts[0][0]

    def digest(self) -> str:
        return Digest(self.start, code=False)([
            self.parts, [[state.state_vector for state in own] for own in self.truths.values()]])


def _split(source: object) -> tuple[Iterable, Iterable]:
    """The truths and the detections."""
    if isinstance(source, tuple) and len(source) == 2:
        pair = source
    else:
        inner = source
        while not hasattr(inner, 'groundtruth') and hasattr(inner, 'reader'):  # feeders
            inner = inner.reader
        pair = getattr(inner, 'groundtruth', getattr(source, 'truths', None)), source
    if not all(isinstance(one, Iterable) for one in pair):
        raise ValueError('simulate must return a detection simulator or (truths, detections), '
                         f'not a {type(source).__name__}')
    return pair


def _parts(scans: Iterable) -> Iterator[Part]:
    last = None
    for scan in scans:
        if not (isinstance(scan, tuple | list) and len(scan) == 2
                and isinstance(scan[0], datetime.datetime)):
            raise ValueError('the detections must come as (time, detections), with a datetime, '
                             f'not as this {type(scan).__name__}')
        if last is not None and instant(scan[0]) < instant(last):
            raise ValueError(f'the scan of {scan[0]} comes after a later one')
        last = scan[0]
        yield last, OrderedSet(scan[1])
    if last is None:
        raise ValueError('there are no scans')


def _reporters(scans: Iterable) -> Iterator[Sensor | None]:
    """The sensor of each part, where the simulator is known to take them in turn."""
    if isinstance(scans, PlatformDetectionSimulator) and inherits(
            scans, PlatformDetectionSimulator, 'detections_gen'):
        while True:
            yield from [sensor for platform in scans.platforms for sensor in platform.sensors]
    yield from repeat(None)


def _silence(sensor: Sensor | None) -> OrderedSet[Detection]:
    """Where a sensor with limits looked in vain, which a tracker's own copy of it cannot know."""
    if sensor is None or not coverage.is_limited(sensor):
        return OrderedSet()
    silence = Silence()
    with suppress(NotImplementedError):
        silence.model = copy.deepcopy(sensor.measurement_model)
    return silence


def record(scenario: AnyScenario, seed: int) -> Data:
    labelled, parts, unlabel = [], [], Unlabeller()
    with seeded(seed, SIMULATION):
        source = scenario.simulate(seed)
        truths, scans = _split(source)
        with overheard(truths) as passes:
            # Each part is copied at once, since a simulator goes on.
            for (time, detections), sensor in zip(_parts(scans), _reporters(scans)):
                labelled.append((time, detections))
                parts.append((time, unlabel(detections) or _silence(sensor)))
        paths, *others = map(members, passes) if passes else [members(truths)]
    times = list(dict.fromkeys(instant(time) for time, _ in parts))
    present = at_scans(paths, times)
    if any(listed(at_scans(other, times)) != listed(present) for other in others):
        raise ValueError(f'the truth simulator was run {len(passes)} times, with other objects '
                         'each time: let one pass feed all sensors, as in a '
                         'PlatformDetectionSimulator')
    check_origins((getattr(one, 'groundtruth_path', None)
                   for _, detections in labelled for one in detections), present)
    for state in (state for states in present.values() for state in states):
        if state.ndim <= max(scenario.position):
            raise ValueError(f'position is {tuple(scenario.position)}, but a truth has '
                             f'{state.ndim} dimensions')
    return Data(parts, unlabel.models(), present, source, paths, labelled)
