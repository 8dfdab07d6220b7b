"""A study whose Dask cluster is lost ends in one line, and keeps its finished runs."""
import logging
import socket
import subprocess
import sys
import threading
import time

import pytest

from stonesoup_pfl.cli.main import main
from stonesoup_pfl.study import workers

dask, distributed = pytest.importorskip('dask'), pytest.importorskip('distributed')
psutil = pytest.importorskip('psutil')  # which Dask needs

# One process, whose worker does the first run that it is given, and never finishes a second.
CLUSTER = """
import sys, threading
from distributed import LocalCluster
from stonesoup_pfl.study.job import Job
work, turn = Job.work, threading.Lock()
Job.work = lambda job: turn.acquire() and work(job)
cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol='tcp',
                       host='127.0.0.1', dashboard_address='127.0.0.1:0')
print(cluster.scheduler_address, flush=True)
sys.stdin.readline()
cluster.sync(cluster.workers[0].close, executor_wait=False)
sys.stdin.readline()
"""


@pytest.fixture
def benchmark(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(workers, 'CHECK_INTERVAL', 0.1)
    monkeypatch.setattr(workers, 'CLOSING_TIME', 0.2)
    logged = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = logged.append
    for name in ('', 'distributed'):
        monkeypatch.setattr(logging.getLogger(name), 'handlers', [handler])

    def run(*options, patience='2s'):
        """The exit status, and the lines of the error stream other than the progress bar's."""
        with dask.config.set({'distributed.comm.timeouts.connect': patience}):
            status = main(['benchmark', '--output', str(tmp_path), '--methods', 'oracle',
                           '--scans', '2', '--runs', '2', *options])
        assert not logged
        return status, [line for line in capsys.readouterr().err.splitlines()
                        if line and '%|' not in line]
    return run


def test_a_scheduler_that_is_not_there(benchmark):
    with socket.socket() as unused:
        unused.bind(('127.0.0.1', 0))
        status, (line,) = benchmark('--scheduler', f'tcp://127.0.0.1:{unused.getsockname()[1]}',
                                    patience='0.2s')
    assert status == 1 and 'no Dask scheduler answers' in line and 'again to resume' in line


@pytest.mark.parametrize('loss, cause', [
    (lambda process: process.kill(), 'the Dask'),
    (lambda process: psutil.Process(process.pid).suspend(), 'has not answered for 2 s'),
    (lambda process: print(file=process.stdin, flush=True), 'has had no worker for 2 s')],
    ids=['scheduler killed', 'scheduler silent', 'workers gone'])
def test_a_loss_midway(benchmark, tmp_path, loss, cause):
    def saved():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob('*.json')}

    def lose_after_one_run():
        while process.poll() is None and not saved():
            time.sleep(0.02)
        loss(process)

    with subprocess.Popen(
            [sys.executable, '-c', CLUSTER], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            threading.Thread(target=lose_after_one_run, daemon=True).start()
            status, (line,) = benchmark('--scheduler', address)
        finally:
            process.kill()
    assert status == 1 and cause in line and 'again to resume' in line
    before = saved()
    assert len(before) == 1 and benchmark('--workers', '1')[0] == 0
    assert len(saved()) == 2 and before.items() <= saved().items()
