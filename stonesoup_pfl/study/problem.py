"""What a study needs of a scenario, and how users give their own."""
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from ..support import checks


class AnyScenario(Protocol):
    """What a study reads of a scenario. `Problem` explains the three attributes."""

    @property
    def position(self) -> Sequence[int]: ...

    @property
    def cutoff(self) -> float: ...

    @property
    def simulate(self) -> Callable[[int], object]: ...


@dataclass(frozen=True)
class Problem:
    """A scenario of your own, for :func:`run_study`. Any object with these three serves too.

    The seed must fix the data. The usual reasons why it does not are a ``ClutterModel`` without
    ``distribution=np.random.uniform``, a seeded model that is made outside `simulate`, and truths
    that reach a sensor as a ``set``. Return simulators unread, and let one pass of the truth feed
    all sensors. Yield empty scans too, and give each truth a state at every scan of its life.
    Platforms detect each other unless ``platforms_detectable=False``.

    Parameters
    ----------
    simulate
        A function of a seed. It returns a Stone Soup detection simulator, or a pair: the truths,
        as paths or as a ground-truth reader or simulator, and an iterable of (time, detections).
        The global generators of numpy and Python are seeded for it.
    position
        Where the state holds the position, which is what is scored.
    cutoff
        Of OSPA and GOSPA, in the position's unit.
    """

    simulate: Callable[[int], object]
    position: Sequence[int]
    cutoff: float

    def __post_init__(self) -> None:
        check_scenario(self)


def check_position(position: Sequence[int]) -> tuple[int, ...]:
    """Return the axes as a tuple, if they are whole numbers that all differ."""
    try:
        axes = tuple(checks.whole_number('an axis', axis, 0) for axis in position)
    except (TypeError, ValueError):
        axes = ()
    if not axes or len(set(axes)) < len(axes):
        raise ValueError('position must list different axes of the state, such as (0, 2), '
                         f'not {position!r}')
    return axes


def check_scenario(scenario: AnyScenario) -> None:
    if not all(hasattr(scenario, name) for name in ('simulate', 'position', 'cutoff')):
        raise TypeError(f'a scenario cannot be a {type(scenario).__name__}: use '
                        'Problem(simulate, position, cutoff)')
    if not callable(scenario.simulate):
        raise TypeError('simulate must be a function of a seed that makes the data anew, not a '
                        f'{type(scenario.simulate).__name__}')
    check_position(scenario.position)
    checks.positive('cutoff', scenario.cutoff)
