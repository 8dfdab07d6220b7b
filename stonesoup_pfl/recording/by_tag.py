"""Track a recording tag by tag: tags are independent, so they can share out the cores.

It also saves memory, since only one tag's scans and states are held at a time. Each tag is tracked
alike in any process, so the number of processes changes no result.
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
from typing import cast

import numpy as np

from ..learning.monitored import Sample
from ..reader import TDOAReader
from ..support.processes import CONTEXT, pool_of
from ..tables.arrivals import Arrivals
from ..tables.output import PartialFile, replacing
from ..writer import ROWS_AT_A_TIME, CSVTrackWriter, stamp_cell
from .ping_file import PingLine
from .run import Findings, Progress, Wanted, scan_grid
from .settings import Settings
from .tag_run import FILTERING, REVISING, TagJob, TagResult, track_tag

MIN_PINGS_PER_WORKER = 1000  # which take longer than it takes to start one
REPORT_INTERVAL = 0.2  # seconds between looks at the workers' progress

#: In a worker: the share of each tag's two passes that is done, in memory that its parent reads.
_shares_done: MutableSequence[float] = []


def track_by_tag(reader: TDOAReader, settings: Settings, wanted: Wanted,
                 writer: CSVTrackWriter | None, workers: int, progress: Progress,
                 revision_progress: Progress) -> list[TagResult]:
    """The results in order of tag. On a failure, the finished tags go to a partial file."""
    whole, grid = cast(Arrivals, reader._rows), scan_grid(reader, settings)
    jobs = []
    for rows in whole.by_tag():
        # The sample for the test of fit is as large as that of one run.
        sample_size = max(wanted.sample_size * len(rows.scans) // len(whole.scans), 1)
        of_tag = wanted._replace(sample_size=sample_size, partial_file=False)
        jobs.append(TagJob.of(reader, rows, settings, grid, of_tag, writer))
    sizes = np.array([len(job.rows.scans) for job in jobs])

    def report(shares: Sequence[float]) -> None:
        done = sizes @ np.reshape(shares, (-1, 2)) / sizes.sum() * reader.num_scans
        progress(round(done[FILTERING]), reader.num_scans)
        if done[REVISING]:
            revision_progress(round(done[REVISING]), reader.num_scans)

    workers = min(workers, len(jobs), sizes.sum() // MIN_PINGS_PER_WORKER)
    results: list[TagResult] = []
    try:
        with closing(_in_workers(jobs, workers, report) if workers > 1
                     else _in_turn(jobs, report)) as finished:
            for result in finished:
                results.append(result)
    except BaseException as error:
        if writer is not None:
            _keep(results, writer, error)
        raise
    for message, category in dict.fromkeys(one for result in results for one in result.warnings):
        warnings.warn(message, category, stacklevel=3)
    return results


def _in_turn(jobs: Sequence[TagJob],
             report: Callable[[Sequence[float]], None]) -> Generator[TagResult, None, None]:
    shares = np.zeros(2 * len(jobs))

    def note(number: int, stage: int, share: float) -> None:
        shares[2 * number + stage] = share
        report(cast(Sequence[float], shares))

    for number, job in enumerate(jobs):
        yield track_tag(job, partial(note, number))


def _in_workers(jobs: Sequence[TagJob], workers: int,
                report: Callable[[Sequence[float]], None]) -> Generator[TagResult, None, None]:
    shares = cast(MutableSequence[float], CONTEXT.RawArray('d', 2 * len(jobs)))
    try:
        with pool_of(workers, partial(_prepare, shares)) as pool:
            # The longest go first, so that all workers end at about the same time.
            order = sorted(range(len(jobs)), key=lambda number: -len(jobs[number].rows.scans))
            futures = {number: pool.submit(_work, number, jobs[number]) for number in order}
            for number in range(len(jobs)):
                while not wait([futures[number]], REPORT_INTERVAL).done:
                    report(shares[:])
                yield futures.pop(number).result()
    except BrokenProcessPool:
        raise OSError('a worker process died, perhaps for lack of memory: try fewer workers, and '
                      "in a script use `if __name__ == '__main__'`") from None
    report(shares[:])


def _prepare(shares: MutableSequence[float]) -> None:
    global _shares_done
    _shares_done = shares
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent stops it, and says why
    gc.freeze()  # searching the libraries' objects for garbage would slow the run


def _work(number: int, job: TagJob) -> TagResult:
    def note(stage: int, share: float) -> None:
        _shares_done[2 * number + stage] = share

    return track_tag(job, note)


def with_ids(results: Sequence[TagResult]) -> list[tuple[str, TagResult]]:
    """Those that have a track, with its id. Ids rise in order of the tracks' first scans."""
    tracked = sorted((result for result in results if result.start is not None),
                     key=lambda result: (result.start,))
    return [(str(number), result) for number, result in enumerate(tracked, 1)]


def joined(results: Sequence[TagResult]) -> Findings:
    """As one run of all the tags would have them."""
    parts = [result.findings for result in results]
    whole = Findings(
        tracks=[], declared=[], counts={}, dropped={},
        sample=Sample.join([part.sample for part in parts]), tracker=parts[0].tracker,
        rows_dropped=sum((part.rows_dropped for part in parts), Counter()),
        shared_tag_warnings=[text for part in parts for text in part.shared_tag_warnings])
    for track_id, result in with_ids(results):
        found = result.findings
        for track in (*found.tracks, *found.declared):
            track.id = track_id
        whole.tracks.extend(found.tracks)
        whole.declared.extend(found.declared)
        whole.counts.update((track_id, count) for count in found.counts.values())
        whole.dropped.update((track_id, reason) for reason in found.dropped.values())
    return whole


def ping_lines(results: Sequence[TagResult]) -> list[PingLine]:
    lines = [line for result in results if result.start is None for line in result.ping_lines]
    for track_id, result in with_ids(results):
        lines += [line._replace(track=track_id) if line.track else line
                  for line in result.ping_lines]
    return lines


def _blocks(results: Sequence[TagResult], writer: CSVTrackWriter) -> Iterator[str]:
    """The text of the tracks file, in order of time and id."""
    rows = heapq.merge(*(zip(result.times, repeat(int(track_id)), result.cells)
                         for track_id, result in with_ids(results)))
    yield writer._header()
    while block := list(islice(rows, ROWS_AT_A_TIME)):
        yield ''.join([f'{stamp_cell(time, bool(writer.fractions))},{track_id},{cells}'
                       for time, track_id, cells in block])


def write_tracks(results: Sequence[TagResult], writer: CSVTrackWriter) -> None:
    with replacing(writer.path) as file:
        for block in _blocks(results, writer):
            file.write(block)


def _keep(results: Sequence[TagResult], writer: CSVTrackWriter, error: BaseException) -> None:
    if not results or writer.path.exists() and not writer.path.is_file():
        return
    with suppress(OSError), closing(PartialFile(writer.path)) as file:
        for block in _blocks(results, writer):
            file.write(block)
        error.kept = f'the finished tags are in {file.path}'  # type: ignore[attr-defined]
