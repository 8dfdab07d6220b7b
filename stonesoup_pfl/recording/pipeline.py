"""From a file of delays or arrival times to tracks, in one call."""
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from stonesoup.types.track import Track

from .._learning_loop import LearningRound
from ..monitor import Fit
from ..plotter import plot_recording
from ..reader import TDOAReader
from ..support import checks
from ..support.cores import usable_cores
from ..tables.output import (
    OutputGroup,
    check_figure_path,
    check_output_path,
    save_figure,
    write_atomically,
)
from ..writer import CSVTrackWriter, sort_by_id
from . import assembly, by_tag, diagnosis, learning, settings_file
from .finishing import inflate_covariances
from .located import two_places_warnings
from .ping_file import PingLine, write_pings
from .reader_rows import rows_of
from .run import Progress, Run, RunOptions, RunResult
from .settings import Settings, load_settings
from .spelling import match_spelling


@dataclass(frozen=True)
class RecordingResult:
    """What :func:`track_recording` found."""

    tracks: list[Track]  #: in order of id, with the state (x, vx, y, vy[, z, vz])
    num_tracks: int  #: which is known even if the tracks were not kept
    num_located: int  #: of the tracks, those that have a position at some time
    rows_rejected: dict[str, int]  #: how many rows were not used, for each reason
    reader: TDOAReader  #: it has the receivers, and the numbers of rows and scans
    #: Those that were used, with whatever was learnt. They ask for no learning.
    settings: Mapping[str, object] = field(default_factory=dict)
    learnt: Sequence[str] = ()  #: the keys among them that were estimated from the recording
    fit: Fit | None = None  #: its residuals are over ``noise_std``
    tracks_dropped: Mapping[str, str] = field(default_factory=dict)  #: by id, with the reason
    #: What was misread or left open, or where the model plainly does not fit; and what to try.
    warnings: Sequence[str] = ()
    #: The keys that were neither given nor estimated: the data left them at a first guess.
    guessed: Sequence[str] = ()
    rounds: Sequence[LearningRound] = ()  #: each model that learning tried, with its objective


def track_recording(measurements: str | Path, receivers: str | Path,
                    settings: str | Path | Mapping[str, object], *,
                    propagation_speed: float | None = None,
                    output: str | Path | None = None, plot: str | Path | None = None,
                    keep_tracks: bool = True, progress: Progress | None = None,
                    on_start: Callable[[], object] | None = None,
                    save_settings: str | Path | None = None,
                    revision_progress: Progress | None = None,
                    pings: str | Path | None = None,
                    workers: int | None = 1) -> RecordingResult:
    """Do all that ``stonesoup-pfl track`` does, and return the tracks.

    Parameters
    ----------
    measurements
        A file of delays or of arrival times.
    receivers
        The file of the receivers' positions.
    settings
        A settings file, or a mapping with the same keys. What it leaves out is learnt.
    propagation_speed
        Stands for the setting of that name, which may then be left out.
    output
        Where to write the tracks file, if anywhere.
    plot
        Where to save the picture of :func:`plot_recording`, if anywhere.
    keep_tracks
        ``False`` leaves the result's tracks empty, and saves memory on a long file.
    progress
        Is called after each scan, with the number of scans that are done and the number in all.
    on_start
        Is called once the files have been read and checked, before the first scan. The command
        gives :func:`precompile` here.
    save_settings
        Where to write the settings that are used, as a file that needs no learning.
    revision_progress
        As `progress`, for the second pass that ``smooth: true`` makes.
    pings
        Where to write a row for each ping, with its place and the time of its emission.
    workers
        Most processes among which a long file's tags are shared out, or ``None`` for one on each
        usable core. They change no result. With more than one, a script needs
        ``if __name__ == '__main__'``.
    """
    workers = usable_cores() if workers is None else checks.whole_number('workers', workers)
    inputs = [Path(measurements), Path(receivers)]
    settings_name: str | Path = 'settings'
    if not isinstance(settings, Mapping):
        settings_name = Path(settings)
        inputs.append(settings_name)
    _check_outputs(inputs, [output, save_settings, pings], plot)
    given = load_settings(settings, propagation_speed)
    recording = assembly.Recording(
        Path(measurements), Path(receivers), given, settings_name, needs_pings=pings is not None)
    file_notices = recording.source.notices
    _warn(file_notices)  # first, since they may explain an error that follows

    start_once = cache(on_start or (lambda: None))
    chosen = learning.choose_settings(
        recording, match_spelling(given, recording.source), start_once)
    reader = recording.reader(chosen.settings)
    recording.check_pings(reader)
    recording.free_source()
    clock_notices = [notice for notice in reader.notices if notice not in file_notices]
    _warn(clock_notices)

    start_once()
    options = RunOptions(keep_tracks=keep_tracks or plot is not None, keep_kernels=keep_tracks,
                         keep_pings=pings is not None, writes_first_pass=output is not None)
    writer = None if output is None else _make_writer(reader, Path(output))
    outputs = OutputGroup()  # one that cannot be replaced raises only once the rest are written
    run, ping_lines = _track(reader, chosen.settings, options, writer, outputs, workers,
                             progress or _ignore_progress, revision_progress or _ignore_progress)
    if pings is not None:
        with outputs.writing():
            write_pings(Path(pings), reader, ping_lines)
    if save_settings is not None:
        with outputs.writing():
            write_atomically(Path(save_settings), settings_file.as_text(chosen.settings))
    if plot is not None:
        with outputs.writing():
            save_figure(plot_recording(run.declared, reader), Path(plot))

    fit, fit_warnings = diagnosis.diagnose(
        recording, chosen, reader, run, has_known_cause=bool(clock_notices))
    run_warnings = [*two_places_warnings(run.counts), *fit_warnings]
    _warn(run_warnings)
    outputs.check()

    tracks = run.tracks if keep_tracks else []
    for track in tracks:
        inflate_covariances(track)
    return RecordingResult(
        tracks=sort_by_id(tracks), num_tracks=len(run.counts),
        num_located=sum(1 for count in run.counts.values() if count.num_located),
        rows_rejected=_rows_rejected(reader, run.rows_dropped.total()), reader=reader,
        settings=dict(chosen.settings), learnt=chosen.estimated, guessed=chosen.guessed, fit=fit,
        tracks_dropped=run.dropped, rounds=chosen.outcome.rounds if chosen.outcome else (),
        warnings=[*reader.notices, *run.shared_tag_warnings, *run_warnings])


def _check_outputs(inputs: Sequence[Path], text_outputs: Sequence[str | Path | None],
                   plot: str | Path | None) -> None:
    """Fail before any work if an output cannot be written, or is also another of the files."""
    files = list(inputs)
    for path in text_outputs:
        if path is not None:
            check_output_path(Path(path), files)
            files.append(Path(path))
    if plot is not None:
        check_figure_path(Path(plot), files)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def _rows_rejected(reader: TDOAReader, num_dropped: int) -> dict[str, int]:
    """Add the rows that were dropped on their way to the tracker to those of the reader."""
    rejected = dict(reader.rows_rejected)
    if num_dropped:
        reason = diagnosis.AT_ODDS if reader.has_pings else 'in no cluster'
        rejected[reason] = num_dropped
    return rejected


def _ignore_progress(done: int, total: int) -> None:
    pass


def _make_writer(reader: TDOAReader, path: Path) -> CSVTrackWriter:
    """Return a writer that has no tracker yet."""
    rows = rows_of(reader)
    has_fractions = any(rows.stamp(scan).microsecond for scan in (0, 1, reader.num_scans))
    return CSVTrackWriter(
        (), path, tuple(range(0, 2 * reader.num_axes, 2)), origin=reader.origin,
        metadata_columns=('tag',) if reader.tags else (), vertical=reader.vertical,
        fractions=has_fractions)


def _track(reader: TDOAReader, settings: Settings, options: RunOptions,
           writer: CSVTrackWriter | None, outputs: OutputGroup, workers: int, progress: Progress,
           revision_progress: Progress) -> tuple[RunResult, list[PingLine]]:
    """Track the whole file, and write its tracks."""
    if len(reader.tags) > 1:
        results = by_tag.track_by_tag(
            reader, settings, options, writer, workers, progress, revision_progress)
        if writer is not None:
            with outputs.writing():
                by_tag.write_tracks(results, writer)
        return by_tag.join_results(results), by_tag.join_ping_lines(results)
    run = Run(reader, settings, options, progress, revision_progress)
    with outputs.writing():
        _run_to_the_end(run, writer)
    return run.result(), run.ping_lines()


def _run_to_the_end(run: Run, writer: CSVTrackWriter | None) -> None:
    second_pass = run.revise if run.settings.needs_second_pass else None
    if writer is None:
        for _ in run:
            pass
        if second_pass is not None:
            second_pass()
        return
    writer.tracker = run
    try:
        writer.write(second_pass)
    except BaseException as error:
        if writer.partial_path is not None:
            message = f'the finished scans are in {writer.partial_path}'
            error.kept = message  # type: ignore[attr-defined]
        raise
