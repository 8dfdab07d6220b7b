"""Do a study's jobs: in this process, in a pool of them, or on a Dask cluster."""
import asyncio
import io
import logging
import pickle
import time
from collections.abc import Awaitable, Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, as_completed, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeVar, cast

import cloudpickle

from ..support.processes import pool_of
from ..tables import InputError
from .isolation import GLOBAL_GENERATORS, global_generator
from .job import Job, Result, blaming

if TYPE_CHECKING:
    from distributed import Client
    from tornado.platform.asyncio import AsyncIOLoop

Answer = TypeVar('Answer')

ATTEMPTS = 3
CHECK_INTERVAL = 1.0  # seconds between asking whether a cluster is still there
CLOSING_TIME = 2.0  # seconds: a scheduler that is lost never answers the goodbye


class _Pickler(cloudpickle.Pickler):
    """Sends lambdas, closures and a script's own classes whole."""

    def reducer_override(self, value: object) -> object:
        for index, generator in enumerate(GLOBAL_GENERATORS):
            if value is generator:
                return global_generator, (index,)
        return super().reducer_override(value)


def _pack(job: Job) -> tuple[str, bytes]:
    with blaming(f'{job} cannot be sent to another process, but workers=1 runs it here'):
        _Pickler(content := io.BytesIO()).dump(job)
    return str(job), content.getvalue()


def _work(name: str, content: bytes) -> Result:
    with blaming(f'{name} cannot be loaded by a worker'):
        job = pickle.loads(content)
    return job.work()


def locally(jobs: list[Job], workers: int) -> Generator[tuple[Job, Result], None, None]:
    if workers == 1:
        yield from ((job, job.work()) for job in jobs)
        return
    left, failures = dict(enumerate(map(_pack, jobs))), 0
    while left:
        with pool_of(min(workers, len(left))) as pool:
            futures = {pool.submit(_work, *packed): index for index, packed in left.items()}
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenProcessPool):
                    yield jobs[futures[future]], future.result()
                    del left[futures[future]]
                    failures = 0
        failures += 1
        if left and failures > ATTEMPTS:
            raise OSError('the worker processes keep dying. The finished runs are saved: try '
                          "fewer workers, and in a script use `if __name__ == '__main__'`")


class _ClusterLost(Exception):
    """Its text says what became of the cluster."""


class _Cluster:
    """A Dask client whose every wait has an end. Dask's own calls wait for ever for a lost peer.

    `patience` is how many seconds the scheduler may be silent, or have no worker.
    """

    def __init__(self, client: 'Client', patience: float) -> None:
        self.client, self.patience = client, patience
        self.loop = cast('AsyncIOLoop', client.loop).asyncio_loop
        self.had_workers_at = time.monotonic()

    def _start(self, call: Callable[[], Awaitable[Answer]]) -> Future[Answer]:
        async def run() -> Answer:  # in its own event loop, the client's methods do not block
            return await call()
        return asyncio.run_coroutine_threadsafe(run(), self.loop)

    def _ask(self, call: Callable[[], Awaitable[Answer]]) -> Answer:
        answer = self._start(call)
        if not wait([answer], self.patience).done:
            answer.cancel()
            raise _ClusterLost(f'the Dask cluster has not answered for {self.patience:g} s')
        return answer.result()

    def check_package(self, address: str) -> None:
        def has_package() -> bool:  # local, so that it is sent whole and not by its name here
            from importlib.util import find_spec
            return find_spec('stonesoup_pfl') is not None

        found = {'scheduler': self._ask(lambda: self.client.run_on_scheduler(has_package))}
        workers = self._ask(lambda: self.client.run(has_package, on_error='ignore'))
        found |= {f'worker {name}': has for name, has in workers.items()}
        if lacking := [name for name, has in found.items() if not has]:
            raise InputError(f'{address}: the Dask {lacking[0]} cannot import stonesoup_pfl: '
                             'install it for the scheduler and for every worker')

    def _check_workers(self) -> None:
        if self._ask(self.client.nthreads):
            self.had_workers_at = time.monotonic()
        elif time.monotonic() - self.had_workers_at > self.patience:
            raise _ClusterLost(f'the Dask scheduler has had no worker for {self.patience:g} s')

    def _submit(self, job: Job) -> Future[Result]:
        task = self.client.submit(_work, *_pack(job), pure=False)
        return self._start(lambda: task)

    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, Result]]:
        pending: dict[Future[Result], Job] = {}
        try:
            for job in jobs:
                pending[self._submit(job)] = job
            while pending:
                done = wait(pending, CHECK_INTERVAL, FIRST_COMPLETED).done
                if not done:
                    self._check_workers()
                # Failures come last, so that every run that has finished is saved.
                for future in sorted(done, key=_has_failed):
                    yield pending.pop(future), future.result()
                    self.had_workers_at = time.monotonic()
        finally:
            for future in pending:
                future.cancel()


def _has_failed(future: Future[Result]) -> bool:
    return future.cancelled() or future.exception() is not None


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each attempt to reach a peer. Our error says it once."""
    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict)
               if name.partition('.')[0] == 'distributed']
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


def on_cluster(jobs: list[Job], address: str) -> Generator[tuple[Job, Result], None, None]:
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install the package's dask extra") from None

    def lost(cause: object) -> ConnectionError:
        return ConnectionError(f'{address}: {cause}. The finished runs are saved: once the '
                               'cluster is up, run the same command again to resume')

    patience = dask.utils.parse_timedelta(dask.config.get('distributed.comm.timeouts.connect'))
    with _without_dask_logs():
        try:
            client = distributed.Client(address, set_as_default=False)
        except ValueError as error:
            raise InputError(f'{address} is no address of a Dask scheduler: {error}') from None
        except Exception as error:
            raise lost('no Dask scheduler answers there') from error
        try:
            cluster = _Cluster(client, patience)
            cluster.check_package(address)
            yield from cluster.run(jobs)
        except (InputError, MemoryError, SystemError):  # a run's own, as `blaming` leaves them
            raise
        except _ClusterLost as error:
            raise lost(error) from None
        except distributed.KilledWorker as error:
            raise lost('the Dask workers keep dying, perhaps for lack of memory') from error
        except (Exception, asyncio.CancelledError) as error:  # by Dask's version, and the moment
            raise lost(f'the Dask scheduler was lost ({type(error).__name__})') from error
        finally:
            with suppress(Exception):
                client.close(CLOSING_TIME)
