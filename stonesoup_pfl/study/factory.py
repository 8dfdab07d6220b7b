"""Make a user's tracker for one run, so that it shares nothing with another run."""
import copy
import datetime
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from stonesoup.base import Base
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.reader.base import DetectionReader
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .data import Data, Part
from .digest import Digest
from .isolation import GLOBAL_GENERATORS
from .problem import AnyScenario

Output = tuple[datetime.datetime, Iterable[Track | State]]


class Factory(NamedTuple):
    make: Callable[..., Iterable[Output]]
    position: Sequence[int] | None = None  #: in the tracks' state, if that is not the truths'


class Replay(DetectionReader):
    """Yields one run's detections."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[Part] = []
        self.count = 0

    @BufferedGenerator.generator_method
    def detections_gen(self) -> Iterator[Part]:
        for part in self.parts:
            self.count += 1
            yield part


def _call(make: Callable[..., Iterable[Output]], detector: Replay,
          scenario: AnyScenario) -> Iterable[Output]:
    parameters = [one for one in inspect.signature(make).parameters.values()
                  if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    wanted = [one for one in parameters
              if one.default is one.empty or (one.name, one.default is None) == ('detector', True)]
    if len(others := [one.name for one in wanted if one.name != 'scenario']) > 1:
        raise ValueError('a factory takes a detector, and `scenario` if it needs that, but this '
                         f'one needs {", ".join(others)}')
    given = {one: scenario if one.name == 'scenario' else detector for one in wanted}
    tracker = make(*(given[one] for one in wanted if one.kind is one.POSITIONAL_ONLY), **{
        one.name: given[one] for one in wanted if one.kind is not one.POSITIONAL_ONLY})
    if not isinstance(tracker, Iterator):
        raise ValueError('a factory must return a tracker, or yield (time, tracks), but this one '
                         f'gave a {type(tracker).__name__}')
    return tracker


def _inspect(factory: Factory, scenario: AnyScenario, data: Data) -> tuple[str, Digest]:
    walk = Digest(data.start)
    return walk([_call(factory.make, Replay(), scenario), factory.position]), walk


def identify(factory: Factory, scenario: AnyScenario, data: Data) -> str:
    """A digest of the tracker as it is made, which shows a setting wherever it came from."""
    return _inspect(factory, scenario, data)[0]


def _state(objects: list[object], origin: datetime.datetime) -> str:
    """Of what a tracker may wrongly carry into the next run: components, and tracks."""
    return Digest(origin, code=False)([
        [one for one in own if isinstance(one, Track)] if isinstance(own, list | set) else own
        for own in objects if isinstance(own, Base | list | set)])


def _own_copy(tracker: Iterable[Output], detector: Replay, data: Data) -> Iterable[Output]:
    """The tracker itself, if it cannot be copied, or if its closures would not follow the copy."""
    kept = {id(one): one for one in (detector, *GLOBAL_GENERATORS)}
    walk, copies = Digest(data.start), kept | data.models
    walk(tracker)
    with suppress(Exception):
        duplicate = copy.deepcopy(tracker, copies)
        if walk.captured.isdisjoint(copies.keys() - kept.keys() - data.models.keys()):
            return duplicate
    return tracker


def start(factory: Factory, scenario: AnyScenario, data: Data) -> Iterator[Output]:
    """The outputs of a new tracker. It is made at once, and runs as they are read."""
    # Whatever the factory's trackers share, this one has too. It is never run.
    witness = [one for one, _ in _inspect(factory, scenario, data)[1].met.values()]
    before = _state(witness, data.start)
    detector = Replay()
    tracker = _own_copy(_call(factory.make, detector, scenario), detector, data)
    if getattr(tracker, 'detector', detector) is None:
        tracker.detector = detector  # type: ignore[attr-defined]
    detector.parts = data.parts
    return _checked(tracker, detector, lambda: _state(witness, data.start) == before)


def _checked(tracker: Iterable[Output], detector: Replay,
             unchanged: Callable[[], bool]) -> Iterator[Output]:
    for output in tracker:
        if not detector.count:
            break
        yield output
    if not detector.count:
        raise ValueError('the tracker does not read the detector that its factory is given, as it '
                         'is iterated')
    if not unchanged():
        raise ValueError('the tracker changed a track or a component that the next run would '
                         'share: make those inside the factory')
