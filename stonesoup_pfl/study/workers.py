"""Do a study's jobs: in this process, in a pool of them, or on a Dask cluster."""
import io
import multiprocessing
import os
import pickle
import threading
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import cloudpickle

from ..recording import InputError
from .isolation import GLOBAL_GENERATORS, global_generator
from .job import Job, Result, blaming

ATTEMPTS = 3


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


def _end_with_parent() -> None:
    """A worker whose study was killed would otherwise wait for work for ever."""
    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)
    threading.Thread(target=watch, daemon=True).start()


def locally(jobs: list[Job], workers: int) -> Generator[tuple[Job, Result], None, None]:
    if workers == 1:
        yield from ((job, job.work()) for job in jobs)
        return
    left, failures = dict(enumerate(map(_pack, jobs))), 0
    while left:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(
            min(workers, len(left)), multiprocessing.get_context('spawn'), _end_with_parent)
        try:
            futures = {pool.submit(_work, *packed): index for index, packed in left.items()}
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenProcessPool):
                    yield jobs[futures[future]], future.result()
                    del left[futures[future]]
                    failures = 0
        finally:
            for process in set(multiprocessing.active_children()) - others if left else ():
                process.terminate()
            pool.shutdown(cancel_futures=True)
        failures += 1
        if left and failures > ATTEMPTS:
            raise OSError('the worker processes keep dying. The finished runs are saved: try '
                          "fewer workers, and in a script use `if __name__ == '__main__'`")


def on_cluster(jobs: list[Job], address: str) -> Generator[tuple[Job, Result], None, None]:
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
        futures = {client.submit(_work, *_pack(job), pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
