"""One run of a study: what it is, and its result."""
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from ..tables import InputError
from .data import Data, record
from .factory import Factory
from .methods import run_on
from .problem import AnyScenario
from .scenario import Scenario


@dataclass(frozen=True)
class Run:
    """The scores of one method on one simulation."""

    setting: str
    method: str
    seed: int
    ospa: list[float]  #: for each scan
    gospa: list[float]  #: for each scan
    nees: float | None  #: mean over the estimates that are within the cutoff of an object
    seconds_per_scan: float


class Result(NamedTuple):
    run: Run
    data: str | None  #: the digest of what it was given


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Say where an error arose. Any process can then unpickle it, too."""
    try:
        yield
    except (MemoryError, SystemError):  # compiled code wraps an interruption in the second
        raise
    except Exception as error:
        kind = '' if type(error) is ValueError else f'{type(error).__name__}: '
        raise InputError(f'{culprit}: {kind}{error}') from error


def simulate(setting: str, scenario: AnyScenario, seed: int) -> tuple[Data, str | None]:
    """The data, and their digest unless the scenario's fields say all about them."""
    with blaming(f'setting {setting!r}, seed {seed}'):
        data = record(scenario, seed)
        return data, None if type(scenario) is Scenario else data.digest()


class Job(NamedTuple):
    setting: str
    scenario: AnyScenario
    name: str
    method: str | Factory
    seed: int

    def __str__(self) -> str:
        return f'method {self.name!r} in setting {self.setting!r}, seed {self.seed}'

    def work(self) -> Result:
        data, digest = simulate(self.setting, self.scenario, self.seed)
        with blaming(str(self)):
            scores = run_on(data, self.scenario, self.method, self.seed)
        return Result(Run(self.setting, self.name, self.seed, **scores), digest)
