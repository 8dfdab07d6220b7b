"""Track a recording tag by tag: tags are independent, so they can share out the cores.

It also saves memory, since only one tag's scans and states are held at a time. Each tag is tracked
alike in any process, so the number of processes changes no result.

Progress is held as *shares*: for each tag in turn, how much of each of its two passes is done.
"""
import gc
import heapq
import signal
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, MutableSequence, Sequence
from concurrent.futures import wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from functools import partial
from itertools import islice, repeat

import numpy as np
from numpy.typing import ArrayLike

from ..learning.monitored import MonitoredSample
from ..reader import TDOAReader
from ..support.processes import CONTEXT, pool_of
from ..tables.output import PartialFile, replacing
from ..writer import ROWS_AT_A_TIME, CSVTrackWriter, stamp_cell
from .ping_file import PingLine
from .ping_scans import ScanGrid
from .reader_rows import arrivals_of
from .run import Progress, RunOptions, RunResult
from .settings import Settings
from .tag_run import FIRST_PASS, SECOND_PASS, TagJob, TagResult, track_tag

MIN_PINGS_PER_WORKER = 1000  # which take longer than it takes to start one
PROGRESS_INTERVAL = 0.2  # seconds between readings of the workers' progress

ShowShares = Callable[[ArrayLike], None]

#: In a worker: the shares, in memory that its parent reads.
_worker_shares: MutableSequence[float] = []


def track_by_tag(reader: TDOAReader, settings: Settings, options: RunOptions,
                 writer: CSVTrackWriter | None, workers: int, progress: Progress,
                 revision_progress: Progress) -> list[TagResult]:
    """Return the results in order of tag. On a failure, the finished tags go to a partial file."""
    jobs = _make_jobs(reader, settings, options, writer)
    num_pings = np.array([len(job.rows.scans) for job in jobs])

    def show(shares: ArrayLike) -> None:
        done = num_pings @ np.reshape(shares, (-1, 2)) / num_pings.sum() * reader.num_scans
        progress(round(done[FIRST_PASS]), reader.num_scans)
        if done[SECOND_PASS]:
            revision_progress(round(done[SECOND_PASS]), reader.num_scans)

    workers = min(workers, len(jobs), num_pings.sum() // MIN_PINGS_PER_WORKER)
    pending = _track_in_workers(jobs, workers, show) if workers > 1 else _track_in_turn(jobs, show)
    results: list[TagResult] = []
    try:
        with closing(pending):
            for result in pending:
                results.append(result)
    except BaseException as error:
        if writer is not None:
            _write_partial_file(results, writer, error)
        raise
    distinct = dict.fromkeys(warning for result in results for warning in result.warnings)
    for message, category in distinct:
        warnings.warn(message, category, stacklevel=3)
    return results


def _make_jobs(reader: TDOAReader, settings: Settings, options: RunOptions,
               writer: CSVTrackWriter | None) -> list[TagJob]:
    all_rows, grid = arrivals_of(reader), ScanGrid.for_tracking(reader, settings)
    jobs = []
    for rows in all_rows.by_tag():
        # Together, the samples for the innovation test are as large as that of one run.
        sample_size = max(options.sample_size * len(rows.scans) // len(all_rows.scans), 1)
        tag_options = options._replace(sample_size=sample_size, writes_first_pass=False)
        jobs.append(TagJob.of(reader, rows, settings, grid, tag_options, writer))
    return jobs


def _track_in_turn(jobs: Sequence[TagJob], show: ShowShares) -> Generator[TagResult, None, None]:
    shares = np.zeros(2 * len(jobs))

    def advance(number: int, which_pass: int, share: float) -> None:
        shares[2 * number + which_pass] = share
        show(shares)

    for number, job in enumerate(jobs):
        yield track_tag(job, partial(advance, number))


def _track_in_workers(jobs: Sequence[TagJob], workers: int,
                      show: ShowShares) -> Generator[TagResult, None, None]:
    shares = CONTEXT.RawArray('d', 2 * len(jobs))
    try:
        with pool_of(workers, partial(_start_worker, shares)) as pool:
            # The longest go first, so that all workers end at about the same time.
            order = sorted(range(len(jobs)), key=lambda number: -len(jobs[number].rows.scans))
            futures = {number: pool.submit(_work, number, jobs[number]) for number in order}
            for number in range(len(jobs)):
                while not wait([futures[number]], PROGRESS_INTERVAL).done:
                    show(shares[:])
                yield futures.pop(number).result()
    except BrokenProcessPool:
        raise OSError('a worker process died, perhaps for lack of memory: try fewer workers, and '
                      "in a script use `if __name__ == '__main__'`") from None
    show(shares[:])


def _start_worker(shares: MutableSequence[float]) -> None:
    global _worker_shares
    _worker_shares = shares
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent stops it, and says why
    gc.freeze()  # searching the libraries' objects for garbage would slow the run


def _work(number: int, job: TagJob) -> TagResult:
    def advance(which_pass: int, share: float) -> None:
        _worker_shares[2 * number + which_pass] = share

    return track_tag(job, advance)


def _by_track_id(results: Sequence[TagResult]) -> dict[str, TagResult]:
    """Give an id to each result that has a track. Ids rise in order of the tracks' first scans."""
    starts = sorted((result.start, index) for index, result in enumerate(results)
                    if result.start is not None)
    return {str(track_id): results[index] for track_id, (_, index) in enumerate(starts, 1)}


def join_results(results: Sequence[TagResult]) -> RunResult:
    """Return what one run of all the tags would have given."""
    runs = [result.run for result in results]
    total = RunResult(
        tracks=[], declared=[], counts={}, dropped={},
        sample=MonitoredSample.join([run.sample for run in runs]), tracker=runs[0].tracker,
        rows_dropped=sum((run.rows_dropped for run in runs), Counter()),
        shared_tag_warnings=[text for run in runs for text in run.shared_tag_warnings])
    for track_id, result in _by_track_id(results).items():
        run = result.run
        for track in (*run.tracks, *run.declared):
            track.id = track_id
        total.tracks.extend(run.tracks)
        total.declared.extend(run.declared)
        total.counts.update((track_id, count) for count in run.counts.values())
        total.dropped.update((track_id, reason) for reason in run.dropped.values())
    return total


def join_ping_lines(results: Sequence[TagResult]) -> list[PingLine]:
    lines = [line for result in results if result.start is None for line in result.ping_lines]
    for track_id, result in _by_track_id(results).items():
        lines += [line._replace(track=track_id) if line.track else line
                  for line in result.ping_lines]
    return lines


def _text_blocks(results: Sequence[TagResult], writer: CSVTrackWriter) -> Iterator[str]:
    """Yield the text of the tracks file, whose rows are in order of time and id."""
    rows_by_track = [zip(result.times, repeat(int(track_id)), result.cells)
                     for track_id, result in _by_track_id(results).items()]
    rows = heapq.merge(*rows_by_track)
    yield writer._header()
    while block := list(islice(rows, ROWS_AT_A_TIME)):
        yield ''.join([f'{stamp_cell(time, bool(writer.fractions))},{track_id},{cells}'
                       for time, track_id, cells in block])


def write_tracks(results: Sequence[TagResult], writer: CSVTrackWriter) -> None:
    with replacing(writer.path) as file:
        for block in _text_blocks(results, writer):
            file.write(block)


def _write_partial_file(results: Sequence[TagResult], writer: CSVTrackWriter,
                        error: BaseException) -> None:
    """Save the finished tags beside the output, and say so on the error, for the command."""
    is_stream = writer.path.exists() and not writer.path.is_file()
    if not results or is_stream:
        return
    with suppress(OSError), closing(PartialFile(writer.path)) as file:
        for block in _text_blocks(results, writer):
            file.write(block)
        error.kept = f'the finished tags are in {file.path}'  # type: ignore[attr-defined]
