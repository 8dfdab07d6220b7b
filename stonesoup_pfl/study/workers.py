"""Do a study's jobs: in this process, in a pool of them, or on a Dask cluster.

Results are yielded as they come, so that each can be saved before anything else fails.
"""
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
from .job import Job, JobResult, naming_errors

if TYPE_CHECKING:
    from distributed import Client
    from tornado.platform.asyncio import AsyncIOLoop

Answer = TypeVar('Answer')

#: A study stops once this many pools in a row have been broken by the death of a worker.
MAX_BROKEN_POOLS = 4
#: The seconds between asking whether a cluster is still there.
CHECK_INTERVAL = 1.0
#: The seconds to wait when closing a client, since a scheduler that is lost never answers.
CLOSING_TIME = 2.0


class _Pickler(cloudpickle.Pickler):
    """Sends lambdas, closures and a script's classes by value, but no global generator."""

    def reducer_override(self, value: object) -> object:
        for index, generator in enumerate(GLOBAL_GENERATORS):
            if value is generator:
                return global_generator, (index,)
        return super().reducer_override(value)


def _pack(job: Job) -> tuple[str, bytes]:
    """Return the arguments for `_unpack_and_work`."""
    content = io.BytesIO()
    with naming_errors(f'{job} cannot be sent to another process, but workers=1 runs it here'):
        _Pickler(content).dump(job)
    return str(job), content.getvalue()


def _unpack_and_work(name: str, content: bytes) -> JobResult:
    with naming_errors(f'{name} cannot be loaded by a worker'):
        job = pickle.loads(content)
    return job.work()


def run_locally(jobs: list[Job], workers: int) -> Generator[tuple[Job, JobResult], None, None]:
    """Do the jobs here, or in a pool. If a worker dies, a new pool takes those that are left."""
    if workers == 1:
        for job in jobs:
            yield job, job.work()
        return
    remaining = {index: _pack(job) for index, job in enumerate(jobs)}
    num_broken_pools = 0  # since the last result
    while remaining:
        with pool_of(min(workers, len(remaining))) as pool:
            index_of = {pool.submit(_unpack_and_work, *packed): index
                        for index, packed in remaining.items()}
            for future in as_completed(index_of):
                if not isinstance(future.exception(), BrokenProcessPool):
                    yield jobs[index_of[future]], future.result()
                    del remaining[index_of[future]]
                    num_broken_pools = 0
        num_broken_pools += 1
        if remaining and num_broken_pools >= MAX_BROKEN_POOLS:
            raise OSError('the worker processes keep dying. The finished runs are saved: try '
                          "fewer workers, and in a script use `if __name__ == '__main__'`")


class _ClusterLost(Exception):
    """Its text says what became of the cluster."""


class _Cluster:
    """A Dask client whose every wait has an end. Dask's own calls wait for ever for a lost peer.

    `timeout` is how many seconds the scheduler may be silent, or have no worker.
    """

    def __init__(self, client: 'Client', timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self.loop = cast('AsyncIOLoop', client.loop).asyncio_loop
        self.had_workers_at = time.monotonic()

    def _start(self, call: Callable[[], Awaitable[Answer]]) -> Future[Answer]:
        """Begin a call of the client, without waiting for it."""
        async def run() -> Answer:  # in its own event loop, the client's methods do not block
            return await call()
        return asyncio.run_coroutine_threadsafe(run(), self.loop)

    def _ask(self, call: Callable[[], Awaitable[Answer]]) -> Answer:
        """Make a call of the client, and wait for its answer until the timeout."""
        answer = self._start(call)
        if not wait([answer], self.timeout).done:
            answer.cancel()
            raise _ClusterLost(f'the Dask cluster has not answered for {self.timeout:g} s')
        return answer.result()

    def check_package(self, address: str) -> None:
        def has_package() -> bool:  # local, so that it is sent whole and not by its name here
            from importlib.util import find_spec
            return find_spec('stonesoup_pfl') is not None

        answers = {'scheduler': self._ask(lambda: self.client.run_on_scheduler(has_package))}
        by_worker = self._ask(lambda: self.client.run(has_package, on_error='ignore'))
        answers |= {f'worker {name}': answer for name, answer in by_worker.items()}
        for process, is_installed in answers.items():
            if not is_installed:
                raise InputError(f'{address}: the Dask {process} cannot import stonesoup_pfl: '
                                 'install it for the scheduler and for every worker')

    def _check_workers(self) -> None:
        if self._ask(self.client.nthreads):
            self.had_workers_at = time.monotonic()
        elif time.monotonic() - self.had_workers_at > self.timeout:
            raise _ClusterLost(f'the Dask scheduler has had no worker for {self.timeout:g} s')

    def _submit(self, job: Job) -> Future[JobResult]:
        task = self.client.submit(_unpack_and_work, *_pack(job), pure=False)
        return self._start(lambda: task)

    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, JobResult]]:
        pending: dict[Future[JobResult], Job] = {}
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


def _has_failed(future: Future[JobResult]) -> bool:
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


def run_on_cluster(jobs: list[Job], address: str) -> Generator[tuple[Job, JobResult], None, None]:
    """Do the jobs on a Dask cluster. Any way of losing it raises a `ConnectionError`."""
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install the package's dask extra") from None

    def loss_error(cause: object) -> ConnectionError:
        return ConnectionError(f'{address}: {cause}. The finished runs are saved: once the '
                               'cluster is up, run the same command again to resume')

    timeout = dask.utils.parse_timedelta(dask.config.get('distributed.comm.timeouts.connect'))
    with _without_dask_logs():
        try:
            client = distributed.Client(address, set_as_default=False)
        except ValueError as error:
            raise InputError(f'{address} is no address of a Dask scheduler: {error}') from None
        except Exception as error:
            raise loss_error('no Dask scheduler answers there') from error
        try:
            cluster = _Cluster(client, timeout)
            cluster.check_package(address)
            yield from cluster.run(jobs)
        except (InputError, MemoryError, SystemError):  # these are a job's, not the cluster's
            raise
        except _ClusterLost as error:
            raise loss_error(error) from None
        except distributed.KilledWorker as error:
            raise loss_error('the Dask workers keep dying, perhaps for lack of memory') from error
        except (Exception, asyncio.CancelledError) as error:  # Dask has no one class for it
            raise loss_error(f'the Dask scheduler was lost ({type(error).__name__})') from error
        finally:
            with suppress(Exception):
                client.close(CLOSING_TIME)
