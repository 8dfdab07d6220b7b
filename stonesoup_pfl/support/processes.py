"""A pool of worker processes, none of which outlasts its use."""
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

MAX_WINDOWS_WORKERS = 61  # a pool there refuses more
#: A forked copy of a process that has threads can hang.
CONTEXT = multiprocessing.get_context('spawn')


def _exit_with_parent() -> None:
    """A worker whose parent was killed would otherwise wait for work for ever."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


def _start_worker(prepare: Callable[[], object] | None) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if prepare is not None:
        prepare()


@contextmanager
def pool_of(workers: int,
            prepare: Callable[[], object] | None = None) -> Iterator[ProcessPoolExecutor]:
    """Each worker first calls `prepare`. An error or an interruption stops the work at once."""
    if sys.platform == 'win32':
        workers = min(workers, MAX_WINDOWS_WORKERS)
    earlier_children = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, CONTEXT, initializer=_start_worker, initargs=(prepare,))
    try:
        yield pool
    except BaseException:
        for process in set(multiprocessing.active_children()) - earlier_children:
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
