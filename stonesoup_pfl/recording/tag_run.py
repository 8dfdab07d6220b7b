"""Track one tag of a recording by itself, and keep only what the outputs need."""
import copy
import datetime
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from stonesoup.types.state import State

from ..reader import TDOAReader
from ..tables.arrivals import Arrivals
from ..writer import CSVTrackWriter
from . import events
from .ping_file import PingLine
from .run import Findings, Run, Wanted, moments_only
from .settings import Settings

FILTERING, REVISING = range(2)  # the passes
#: Hears of a pass, and of the share of it that is done.
PassProgress = Callable[[int, float], object]


class TagJob(NamedTuple):
    """All that another process needs."""

    reader: TDOAReader  # of this tag's rows alone
    rows: Arrivals  # the same, since a reader's pickle leaves out the names of pings
    settings: Settings
    grid: events.Grid  # of the whole recording's scans
    wanted: Wanted
    writer: CSVTrackWriter | None  # without a tracker: it only makes the rows

    @classmethod
    def of(cls, reader: TDOAReader, rows: Arrivals, settings: Settings, grid: events.Grid,
           wanted: Wanted, writer: CSVTrackWriter | None) -> 'TagJob':
        reader = copy.copy(reader)
        reader._rows = rows
        return cls(reader, rows, settings, grid, wanted, writer)


class TagResult(NamedTuple):
    findings: Findings  # of its one track, if it has any
    start: datetime.datetime | None  # of that track
    #: For each row of the tracks file: its time, and its cells from after the track's id.
    times: list[datetime.datetime]
    cells: list[str]
    ping_lines: list[PingLine]
    warnings: list[tuple[str, type[Warning]]]


def track_tag(job: TagJob, progress: PassProgress) -> TagResult:
    def advance(stage: int, done: int, total: int) -> None:
        progress(stage, done / max(total, 1))

    job.reader._rows = job.rows
    times, cells = [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        run = Run(job.reader, job.settings, job.wanted, partial(advance, FILTERING),
                  partial(advance, REVISING), job.grid)
        for time, state, metadata in _rows(run):
            if job.writer is not None:
                times.append(time)
                cells.append(job.writer._cells(state, metadata, f'{metadata["tag"]} at {time}'))
    findings = run.findings()
    if not job.wanted.whole_states:
        for track in (*findings.tracks, *findings.declared):
            track.states = [moments_only(state) for state in track.states]
    messages = dict.fromkeys((str(one.message), one.category) for one in caught)
    return TagResult(findings, run.start, times, cells, run.ping_lines(), list(messages))


def _rows(run: Run) -> Iterator[tuple[datetime.datetime, State, dict]]:
    for time, tracks in run:
        if not run.is_revised:
            for track in tracks:
                yield time, track.state, track.metadata
    if run.is_revised:
        for track in run.revise():
            for state, metadata in zip(track.states, track.metadatas):
                yield state.timestamp, state, metadata
