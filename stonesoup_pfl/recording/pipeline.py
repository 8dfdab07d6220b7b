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
from ..tables.output import Outputs, check_figure_path, check_output_path, save_figure, write_whole
from ..writer import CSVTrackWriter, by_id
from . import assembly, by_tag, diagnosis, learning
from .ping_file import PingLine, write_pings
from .places import two_places_warnings
from .run import Findings, Progress, Run, Wanted, widened
from .settings import Settings, as_text, load_settings
from .spelling import spelt_as_in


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
    workers = usable_cores() if workers is None else checks.whole('workers', workers)
    named = 'settings' if isinstance(settings, Mapping) else Path(settings)
    inputs = [Path(measurements), Path(receivers), *([named] if isinstance(named, Path) else [])]
    _check_outputs(inputs, [output, save_settings, pings], plot)
    given = load_settings(settings, propagation_speed)
    recording = assembly.Recording(
        Path(measurements), Path(receivers), given, named, needs_pings=pings is not None)
    on_start, of_the_files = _once(on_start), recording.source.notices
    _warn(of_the_files)  # which may explain an error that follows
    learnt = learning.learn(recording, spelt_as_in(recording.source, given), on_start)
    values = learnt.settings
    reader = recording.reader(values)
    recording.check_pings(reader)
    recording.forget()
    wrong_clocks = [notice for notice in reader.notices if notice not in of_the_files]
    _warn(wrong_clocks)

    on_start()
    wanted = Wanted(tracks=keep_tracks or plot is not None, whole_states=keep_tracks,
                    pings=pings is not None, partial_file=output is not None)
    outputs = Outputs()
    found, ping_lines = _track(
        reader, values, wanted, None if output is None else _writer(reader, Path(output)), outputs,
        workers, progress or _ignore, revision_progress or _ignore)
    if pings is not None:
        with outputs.writing():
            write_pings(Path(pings), reader, ping_lines)
    if save_settings is not None:
        with outputs.writing():
            write_whole(Path(save_settings), as_text(values))
    if plot is not None:
        with outputs.writing():
            save_figure(plot_recording(found.declared, reader), Path(plot))

    counts = found.counts.values()
    num_with_range = sum(1 for count in counts if count.num_located or count.num_with_two_places)
    fit, problems = diagnosis.assess(
        recording, learnt, reader, found, num_with_range, bool(wrong_clocks))
    problems = [*two_places_warnings(found.counts), *problems]
    _warn(problems)
    outputs.check()
    return RecordingResult(
        tracks=by_id(map(widened, found.tracks)) if keep_tracks else [],
        num_tracks=len(counts), num_located=sum(1 for count in counts if count.num_located),
        rows_rejected=_rows_rejected(reader, found.rows_dropped.total()), reader=reader,
        settings=values, learnt=learnt.estimated, fit=fit, tracks_dropped=found.dropped,
        warnings=[*reader.notices, *found.shared_tag_warnings, *problems],
        guessed=learnt.guessed, rounds=learnt.search.rounds if learnt.search else ())


def _check_outputs(inputs: Sequence[Path], tables: Sequence[str | Path | None],
                   plot: str | Path | None) -> None:
    files = list(inputs)
    for path in tables:
        if path is not None:
            check_output_path(Path(path), files)
            files.append(Path(path))
    if plot is not None:
        check_figure_path(Path(plot), files)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def _rows_rejected(reader: TDOAReader, num_dropped: int) -> dict[str, int]:
    rejected = dict(reader.rows_rejected)
    if num_dropped:
        rejected[diagnosis.AT_ODDS if reader.has_pings else 'in no cluster'] = num_dropped
    return rejected


def _once(function: Callable[[], object] | None) -> Callable[[], object]:
    return cache(function or (lambda: None))


def _ignore(done: int, total: int) -> None:
    pass


def _writer(reader: TDOAReader, path: Path) -> CSVTrackWriter:
    """It has no tracker yet."""
    return CSVTrackWriter(
        (), path, tuple(range(0, 2 * reader.num_axes, 2)), origin=reader.origin,
        metadata_columns=('tag',) if reader.tags else (), vertical=reader.vertical,
        fractions=any(reader._rows.stamp(scan).microsecond for scan in (0, 1, reader.num_scans)))


def _track(reader: TDOAReader, settings: Settings, wanted: Wanted, writer: CSVTrackWriter | None,
           outputs: Outputs, workers: int, progress: Progress,
           revision_progress: Progress) -> tuple[Findings, list[PingLine]]:
    """Track the whole file, and write its tracks."""
    if len(reader.tags) > 1:
        results = by_tag.track_by_tag(
            reader, settings, wanted, writer, workers, progress, revision_progress)
        if writer is not None:
            with outputs.writing():
                by_tag.write_tracks(results, writer)
        return by_tag.joined(results), by_tag.ping_lines(results)
    run = Run(reader, settings, wanted, progress, revision_progress)
    with outputs.writing():
        _run_to_the_end(run, writer)
    return run.findings(), run.ping_lines()


def _run_to_the_end(run: Run, writer: CSVTrackWriter | None) -> None:
    if writer is None:
        for _ in run:
            pass
        if run.is_revised:
            run.revise()
        return
    writer.tracker = run
    try:
        writer.write(run.revise if run.is_revised else None)
    except BaseException as error:
        if writer.partial_path is not None:
            error.kept = f'the finished scans are in {writer.partial_path}'  # type: ignore
        raise
