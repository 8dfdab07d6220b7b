"""Track one tag of a recording by itself, and keep only what the outputs need."""
import copy
import datetime
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from stonesoup.types.state import State

from ..reader import TDOAReader
from ..tables.arrivals import ArrivalRows
from ..writer import CSVTrackWriter
from .finishing import moments_only
from .ping_file import PingLine
from .ping_scans import ScanGrid
from .reader_rows import set_rows
from .run import Run, RunOptions, RunResult
from .settings import Settings

FIRST_PASS = 0
SECOND_PASS = 1
#: Is called with one of those passes, and the share of it that is done.
PassProgress = Callable[[int, float], object]


class TagJob(NamedTuple):
    """All that another process needs to track one tag."""

    reader: TDOAReader  # of this tag's rows alone, so that its pickle is small
    rows: ArrivalRows  # the same rows, since a reader's pickle leaves out the names of pings
    settings: Settings
    grid: ScanGrid  # of the whole recording's scans
    options: RunOptions
    writer: CSVTrackWriter | None  # without a tracker: it only makes the rows

    @classmethod
    def of(cls, reader: TDOAReader, rows: ArrivalRows, settings: Settings, grid: ScanGrid,
           options: RunOptions, writer: CSVTrackWriter | None) -> 'TagJob':
        reader = copy.copy(reader)
        set_rows(reader, rows)
        return cls(reader, rows, settings, grid, options, writer)


class TagResult(NamedTuple):
    run: RunResult  # with the tag's one track, if it has any
    start: datetime.datetime | None  # of that track
    #: For each row of the tracks file: its time, and its cells from after the track's id.
    times: list[datetime.datetime]
    cells: list[str]
    ping_lines: list[PingLine]
    warnings: list[tuple[str, type[Warning]]]  # for the parent process to give


def track_tag(job: TagJob, progress: PassProgress) -> TagResult:
    def advance(which_pass: int, done: int, total: int) -> None:
        progress(which_pass, done / max(total, 1))

    set_rows(job.reader, job.rows)
    times, cells = [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        run = Run(job.reader, job.settings, job.options, partial(advance, FIRST_PASS),
                  partial(advance, SECOND_PASS), job.grid)
        for time, state, metadata in _output_states(run):
            if job.writer is not None:
                times.append(time)
                cells.append(job.writer._cells(state, metadata, f'{metadata["tag"]} at {time}'))
    result = run.result()
    if not job.options.keep_kernels:
        for track in (*result.tracks, *result.declared):
            track.states = [moments_only(state) for state in track.states]
    distinct = dict.fromkeys((str(warning.message), warning.category) for warning in caught)
    return TagResult(result, run.first_track_time, times, cells, run.ping_lines(), list(distinct))


def _output_states(run: Run) -> Iterator[tuple[datetime.datetime, State, dict]]:
    """Make the run's passes. Yield the time, state and metadata of each row of the tracks file."""
    if run.settings.needs_second_pass:
        for _ in run:
            pass
        for track in run.revise():
            for state, metadata in zip(track.states, track.metadatas):
                yield state.timestamp, state, metadata
    else:
        for time, tracks in run:
            for track in tracks:
                yield time, track.state, track.metadata
