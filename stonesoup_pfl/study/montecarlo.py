"""Run a Monte Carlo study: check its arguments, list its jobs, and do those that are not saved.

Each run is saved as it ends, so a study that is interrupted can be resumed.
"""
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from ..support import checks
from ..support.cores import usable_cores
from .delays import DELAYS, Delays
from .factory import Factory
from .folder import Folder
from .job import Job, Run
from .methods import METHODS, known_names, resolve
from .ordinary import ORDINARY, Ordinary
from .problem import AnyScenario, check_position, check_scenario
from .scenario import SETTINGS, Scenario
from .workers import run_locally, run_on_cluster

#: By name: a factory, or a factory and where its states hold the position.
Factories = Mapping[str, Callable | tuple[Callable, Sequence[int]]]


def named_settings() -> dict[str, Scenario | Ordinary | Delays]:
    return {**SETTINGS, **ORDINARY, **DELAYS}


def run_study(folder: str | Path,
              settings: Iterable[str] | Mapping[str, AnyScenario] = ('default',),
              methods: Iterable[str | Factories] | Factories = ('default', 'oracle'),
              seeds: Iterable[int] = range(5), *, workers: int | None = None,
              scheduler: str | None = None, progress: bool = True) -> list[Run]:
    """Run every method on every setting and seed, except what `folder` already holds.

    Each tracker gets its own copy of the detections and their models, sorted by value, as plain
    ``Detection`` objects. Their metadata stay, so keep labels out of them. What is scored is the
    mean of each track that the tracker yields. A factory may be called more than once for a run,
    must leave the detector unread, and may be a generator of (time, tracks) in place of a tracker.

    An exception in a run stops the study, and so does a lost cluster, with a ``ConnectionError``.
    The finished runs stay. The study waits for a scheduler or a worker for Dask's
    ``distributed.comm.timeouts.connect``, which is 30 s: allow more if workers wait in a queue.

    Stock trackers visit their tracks in the order of a set, so their scores can differ between
    processes. A saved run of a named method that a later version has corrected opens with a
    warning.

    Parameters
    ----------
    folder
        Each run is saved here as soon as it ends. One that was saved for another scenario or
        tracker of the same name is an error.
    settings
        Names in :data:`SETTINGS`, ``'linear'``, ``'radars'``, ``'two-pairs'`` or ``'pod'``. Or a
        mapping from names of your own to a :class:`Problem` or a :class:`Scenario` each.
    methods
        A mapping from names of your own to factories. A factory takes a detector, and
        ``scenario`` if it has that argument, and returns a Stone Soup tracker. Give
        ``(factory, position)`` if its state is laid out otherwise than the truths'.
        Or a list of such mappings and of names: those in :data:`METHODS`, ``'offline'``,
        ``'oracle-smoothed'``, ``'stock-gnn'``, ``'stock-smoothed'``, or ``'paper'``,
        ``'kernels'``, ``'stock'`` or ``'all'``.
    seeds
        A seed gives every method the same data.
    workers
        Local processes. By default, one for each core that this process may use. With 1, it runs
        in this process.
    scheduler
        The address of a Dask scheduler to run on instead. The scheduler needs this package
        installed, and so does every worker.
    progress
        Whether to show a progress bar.
    """
    scenarios = _check_settings(settings)
    checks.kind('methods', methods, Iterable, 'names, or {name: factory}')
    entries: list[str | Factories] = [methods] if isinstance(methods, Mapping) else list(methods)
    methods_of = {setting: _choose_methods(entries, setting, scenario)
                  for setting, scenario in scenarios.items()}
    # Seeds vary slowest, so that a study cut short is still balanced.
    jobs = [Job(setting, scenario, name, method, checks.whole_number('a seed', seed, 0))
            for seed in dict.fromkeys(seeds)
            for setting, scenario in scenarios.items()
            for name, method in methods_of[setting].items()]
    workers = usable_cores() if workers is None else checks.whole_number('workers', workers)

    saved = Folder(Path(folder), jobs)
    runs = {}  # by the text of each job, since a scenario may not be hashable
    for job in jobs:
        if run := saved.load(job):
            runs[str(job)] = run
    saved.warn_of_outdated_runs()
    remaining = [job for job in jobs if str(job) not in runs]
    if scheduler and remaining:
        results = run_on_cluster(remaining, scheduler)
    else:
        results = run_locally(remaining, workers)
    with (tqdm(total=len(jobs), initial=len(runs), unit='run', disable=not progress) as bar,
          closing(results)):
        for job, result in results:
            saved.save(job, result)
            runs[str(job)] = result.run
            bar.update()
    saved.warn_of_repeated_data()
    return [runs[str(job)] for job in jobs]


def _check_settings(
        settings: Iterable[str] | Mapping[str, AnyScenario]) -> Mapping[str, AnyScenario]:
    """Return the scenario of each setting."""
    if not isinstance(settings, Mapping):
        checks.kind('settings', settings, Iterable, 'names, or {name: scenario}')
        known = named_settings()
        return {name: known[checks.choice('a setting', name, tuple(known))] for name in settings}
    for name, scenario in settings.items():
        # The name goes into the names of files.
        if not isinstance(name, str) or not re.fullmatch(r'[A-Za-z0-9][\w.+-]*', name):
            raise ValueError(f'a setting is named {name!r}: use letters, digits and . + - _')
        check_scenario(scenario)
    return settings


def _choose_methods(entries: list[str | Factories], setting: str,
                    scenario: AnyScenario) -> dict[str, str | Factory]:
    """Return the methods to run in one setting, by name."""
    methods: dict[str, str | Factory] = {}
    for entry in entries:
        for name, method in _expand_entry(entry, setting, scenario):
            if methods.setdefault(name, method) != method:
                raise ValueError(f'two methods are named {name!r}')
    return methods


def _expand_entry(entry: str | Factories, setting: str,
                  scenario: AnyScenario) -> Iterator[tuple[str, str | Factory]]:
    if isinstance(entry, str):
        yield from _expand_name(entry, setting, scenario)
        return
    checks.kind('a method', entry, Mapping, 'a name, or {name: factory}')
    for name, given in entry.items():
        if given in (name, None, METHODS.get(name)):  # a mapping such as METHODS only lists names
            yield from _expand_name(name, setting, scenario)
        else:
            yield name, _check_factory(name, given, scenario)


def _expand_name(name: str, setting: str,
                 scenario: AnyScenario) -> list[tuple[str, str | Factory]]:
    known = known_names(scenario)
    if not known:
        raise ValueError(f'setting {setting!r} is your own, so {name!r} would not know its '
                         'models: give methods as {name: factory}')
    checks.choice(f'a method for {setting!r}', name, tuple(known))
    return [(member, resolve(scenario, member)) for member in known[name]]


def _check_factory(name: str, given: object, scenario: AnyScenario) -> Factory:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f'a method is named {name!r}: use one line of text')
    make, position = given, None
    if isinstance(given, tuple) and len(given) == 2:
        make, position = given
    if not callable(make):
        raise TypeError(f'method {name!r} cannot be a {type(make).__name__}: use a function of a '
                        'detector, which makes a new tracker for each run')
    if position is not None:
        position = check_position(position)
        if len(position) != len(scenario.position):
            raise ValueError(f'method {name!r} has the position {position}, but the truths have '
                             f'{len(scenario.position)} axes')
    return Factory(make, position)
