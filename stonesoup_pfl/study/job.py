"""One run of a study: the `Job` that says what to do, and the `Run` that holds its scores."""
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from ..tables import InputError
from .data import SimulatedData, record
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


class JobResult(NamedTuple):
    run: Run
    data_digest: str | None


@contextmanager
def naming_errors(context: str) -> Iterator[None]:
    """Raise any error as an `InputError` that begins with `context`.

    That says where it arose. And any process can unpickle it, unlike a user's own class of error.
    """
    try:
        yield
    except (MemoryError, SystemError):  # compiled code wraps an interruption in the second
        raise
    except Exception as error:
        kind = '' if type(error) is ValueError else f'{type(error).__name__}: '
        raise InputError(f'{context}: {kind}{error}') from error


def simulate(setting: str, scenario: AnyScenario, seed: int) -> tuple[SimulatedData, str | None]:
    """Return the data and their digest. The paper's scenario needs none: its fields say all."""
    with naming_errors(f'setting {setting!r}, seed {seed}'):
        data = record(scenario, seed)
        digest = None if type(scenario) is Scenario else data.digest()
        return data, digest


class Job(NamedTuple):
    setting: str  #: the scenario's name
    scenario: AnyScenario
    name: str  #: the method's
    method: str | Factory
    seed: int

    def __str__(self) -> str:
        return f'method {self.name!r} in setting {self.setting!r}, seed {self.seed}'

    def work(self) -> JobResult:
        data, digest = simulate(self.setting, self.scenario, self.seed)
        with naming_errors(str(self)):
            scores = run_on(data, self.scenario, self.method, self.seed)
        return JobResult(Run(self.setting, self.name, self.seed, **scores), digest)
