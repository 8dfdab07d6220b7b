"""Monte Carlo studies that save each run as it ends, and so can be resumed."""
import json
import multiprocessing
import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from .. import __version__, _checks
from ..recording import InputError
from ..recording.output import write_whole
from .cores import usable_cores
from .methods import METHOD_SETS, METHODS, run_once
from .scenario import SETTINGS, Scenario

FORMAT = 1
ATTEMPTS = 3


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


class _Job(NamedTuple):
    setting: str
    scenario: Scenario
    method: str
    seed: int

    def path(self, folder: Path) -> Path:
        return folder / 'runs' / f'{self.setting}_{self.method}_{self.seed}.json'


def _work(job: _Job) -> tuple[_Job, dict]:
    return job, run_once(job.scenario, job.method, job.seed)


def _save(job: _Job, scores: dict, folder: Path) -> Run:
    run = Run(job.setting, job.method, job.seed, **scores)
    write_whole(job.path(folder), json.dumps(
        {'format': FORMAT, 'version': __version__, 'scenario': asdict(job.scenario),
         'run': asdict(run)}))
    return run


def _load(job: _Job, folder: Path) -> Run | None:
    path = job.path(folder)
    if not path.exists():
        return None
    try:
        saved = json.loads(path.read_text())
        if saved['format'] == FORMAT and saved['scenario'] == asdict(job.scenario):
            return Run(**saved['run'])
    except (ValueError, KeyError, TypeError):
        raise InputError(f'{path}: not a saved run; remove it, or use another folder') from None
    raise InputError(f'{path}: saved for another scenario or format; use another folder')


def _end_with_parent() -> None:
    """A worker whose study was killed would otherwise wait for work for ever."""
    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)
    threading.Thread(target=watch, daemon=True).start()


def _locally(jobs: list[_Job], workers: int) -> Iterator[tuple[_Job, dict]]:
    if workers == 1:
        yield from map(_work, jobs)
        return
    left, failures = list(jobs), 0
    while left:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(
            min(workers, len(left)), multiprocessing.get_context('spawn'), _end_with_parent)
        try:
            for future in as_completed([pool.submit(_work, job) for job in left]):
                if not isinstance(future.exception(), BrokenProcessPool):
                    left.remove(future.result()[0])
                    failures = 0
                    yield future.result()
        finally:
            for process in set(multiprocessing.active_children()) - others if left else ():
                process.terminate()
            pool.shutdown(cancel_futures=True)
        failures += 1
        if left and failures > ATTEMPTS:
            raise OSError('the worker processes keep dying. The finished runs are saved: try '
                          "fewer workers, and in a script use `if __name__ == '__main__'`")


def _on_cluster(jobs: list[_Job], address: str) -> Iterator[tuple[_Job, dict]]:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install the package's dask extra") from None

    def has_package() -> bool:  # local, so that it is sent whole and not by its name here
        from importlib.util import find_spec
        return find_spec('stonesoup_pfl') is not None

    with distributed.Client(address, set_as_default=False) as client:
        found = {'scheduler': client.run_on_scheduler(has_package)}
        found |= {f'worker {name}': has for name, has in client.run(has_package).items()}
        if lacking := [name for name, has in found.items() if not has]:
            raise InputError(f'{address}: the Dask {lacking[0]} cannot import stonesoup_pfl: '
                             'install it for the scheduler and for every worker')
        futures = [client.submit(_work, job, pure=False) for job in jobs]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def run_study(folder: str | Path,
              settings: Iterable[str] | Mapping[str, Scenario] = ('default',),
              methods: Iterable[str] = ('default', 'oracle'), seeds: Iterable[int] = range(5), *,
              workers: int | None = None, scheduler: str | None = None,
              progress: bool = True) -> list[Run]:
    """Run every method on every setting and seed, except what `folder` already holds.

    Parameters
    ----------
    folder
        Each run is saved here as soon as it ends.
    settings
        Names in :data:`SETTINGS`, or a mapping from names of your own to scenarios.
    methods
        Names in :data:`METHODS`, or ``'paper'``, ``'kernels'``, ``'stock'`` or ``'all'``.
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
    if not isinstance(settings, Mapping):
        settings = {name: SETTINGS[_checks.choice('a setting', name, tuple(SETTINGS))]
                    for name in settings}
    for name in settings:
        if not re.fullmatch(r'[A-Za-z0-9][\w.+-]*', name):
            raise ValueError(f'a setting is named {name!r}: use letters, digits and . + - _')
    names = dict.fromkeys(one for name in methods for one in METHOD_SETS.get(
        _checks.choice('a method', name, (*METHODS, *METHOD_SETS)), [name]))
    # Seeds vary slowest, so that a study cut short is still balanced.
    jobs = [_Job(setting, scenario, method, _checks.whole('a seed', seed, 0))
            for seed in dict.fromkeys(seeds) for setting, scenario in settings.items()
            for method in names]
    workers = usable_cores() if workers is None else _checks.whole('workers', workers)
    folder = Path(folder)
    (folder / 'runs').mkdir(parents=True, exist_ok=True)
    runs = {job: run for job in jobs if (run := _load(job, folder))}
    left = [job for job in jobs if job not in runs]
    with tqdm(total=len(jobs), initial=len(runs), unit='run', disable=not progress) as bar:
        for job, scores in (_on_cluster(left, scheduler) if scheduler and left
                            else _locally(left, workers)):
            runs[job] = _save(job, scores, folder)
            bar.update()
    return [runs[job] for job in jobs]
