"""Make a user's tracker for one run, so that it shares nothing with another run.

A factory is a function that returns a tracker. It may give all its trackers the same components,
such as one initiator, and those would carry tracks from one run into the next. So each tracker is
copied before it runs. Not every tracker can be, so a run also fails if it changed a shared one.
"""
import copy
import datetime
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from stonesoup.base import Base
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.reader.base import DetectionReader
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .data import Delivery, SimulatedData
from .digest import Digest
from .isolation import GLOBAL_GENERATORS
from .problem import AnyScenario

#: What a tracker yields.
Output = tuple[datetime.datetime, Iterable[Track | State]]


class Factory(NamedTuple):
    make: Callable[..., Iterable[Output]]
    position: Sequence[int] | None = None  #: in the tracks' state, if that is not the truths'


class Replay(DetectionReader):
    """The detector that a factory is given. It yields one run's recorded detections."""

    def __init__(self) -> None:
        super().__init__()
        self.deliveries: list[Delivery] = []
        self.count = 0  # of the deliveries that have been read

    @BufferedGenerator.generator_method
    def detections_gen(self) -> Iterator[Delivery]:
        for delivery in self.deliveries:
            self.count += 1
            yield delivery


def digest_tracker(factory: Factory, scenario: AnyScenario, data: SimulatedData) -> str:
    """Return the digest of a new tracker, which covers its settings wherever they came from."""
    return _digest_spare_tracker(factory, scenario, Digest(data.start))


def start_tracker(factory: Factory, scenario: AnyScenario,
                  data: SimulatedData) -> Iterator[Output]:
    """Return the outputs of a new tracker. It is made at once, and runs as they are read."""
    # A spare tracker is never run, so only what it shares with the real one can change.
    digest = Digest(data.start)
    _digest_spare_tracker(factory, scenario, digest)
    spare_objects = [value for value, _ in digest.visited.values()]
    before = _digest_state(spare_objects, data.start)

    detector = Replay()
    tracker = _copy_if_possible(_call_factory(factory, detector, scenario), detector, data)
    if hasattr(tracker, 'detector') and tracker.detector is None:
        tracker.detector = detector
    detector.deliveries = data.deliveries

    def checked_outputs() -> Iterator[Output]:
        for output in tracker:
            if detector.count == 0:
                break
            yield output
        if detector.count == 0:
            raise ValueError('the tracker does not read the detector that its factory is given, '
                             'as it is iterated')
        if _digest_state(spare_objects, data.start) != before:
            raise ValueError('the tracker changed a track or a component that the next run would '
                             'share: make those inside the factory')

    return checked_outputs()


def _call_factory(factory: Factory, detector: Replay, scenario: AnyScenario) -> Iterable[Output]:
    """Give the scenario to a parameter of that name, and the detector to any other it needs."""
    parameters = [parameter for parameter in inspect.signature(factory.make).parameters.values()
                  if _needs_argument(parameter)]
    detector_names = [parameter.name for parameter in parameters if parameter.name != 'scenario']
    if len(detector_names) > 1:
        raise ValueError('a factory takes a detector, and `scenario` if it needs that, but this '
                         f'one needs {", ".join(detector_names)}')
    args, kwargs = [], {}
    for parameter in parameters:
        argument = scenario if parameter.name == 'scenario' else detector
        if parameter.kind is parameter.POSITIONAL_ONLY:
            args.append(argument)
        else:
            kwargs[parameter.name] = argument
    tracker = factory.make(*args, **kwargs)
    if not isinstance(tracker, Iterator):
        raise ValueError('a factory must return a tracker, or yield (time, tracks), but this one '
                         f'gave a {type(tracker).__name__}')
    return tracker


def _needs_argument(parameter: inspect.Parameter) -> bool:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return False
    if parameter.default is parameter.empty:
        return True
    return parameter.name == 'detector' and parameter.default is None


def _digest_spare_tracker(factory: Factory, scenario: AnyScenario, digest: Digest) -> str:
    return digest([_call_factory(factory, Replay(), scenario), factory.position])


def _digest_state(objects: list[object], origin: datetime.datetime) -> str:
    """Digest what could carry state into the next run: components, and collections of tracks."""
    stateful: list[object] = []
    for value in objects:
        if isinstance(value, list | set):
            stateful.append([item for item in value if isinstance(item, Track)])
        elif isinstance(value, Base):
            stateful.append(value)
    return Digest(origin, with_code=False)(stateful)


def _copy_if_possible(tracker: Iterable[Output], detector: Replay,
                      data: SimulatedData) -> Iterable[Output]:
    """Return a deep copy that reads the same detector, or else the tracker itself."""
    digest = Digest(data.start)
    digest(tracker)
    # With this memo, `deepcopy` keeps the detector and the global generators, and replaces each
    # model by the copy that the detections hold. It adds to the memo whatever it copies.
    memo = {id(value): value for value in (detector, *GLOBAL_GENERATORS)} | data.model_copies
    given_ids = set(memo)
    try:
        duplicate = copy.deepcopy(tracker, memo)
    except Exception:  # it is a generator, or it holds a lock or the like
        return tracker
    # Functions are not copied, so a closure would still see the original's components.
    copied_ids = memo.keys() - given_ids
    return duplicate if digest.captured_ids.isdisjoint(copied_ids) else tracker
