"""From a file of delays or arrival times to tracks, in one call."""
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from stonesoup.types.track import Track

from .._learning_loop import LearningRound
from ..monitor import Fit
from ..plotter import plot_recording
from ..reader import TDOAReader
from ..tables.output import Outputs, check_figure_path, check_output_path, save_figure, write_whole
from ..tagged import TagTracker
from ..tracker import MultisensorTracker
from ..writer import CSVTrackWriter, by_id
from . import assembly, diagnosis, events, figures, learning
from .figures import looks_back
from .judging import Judged, Pings, noise_of
from .ping_file import PingFile
from .places import two_places_warnings
from .rejudging import rejudge
from .run import Progress, Run, widened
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
                    pings: str | Path | None = None) -> RecordingResult:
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
    """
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
    offline = any(values.get(key) for key in ('smooth', 'min_track_length', 'drop_outside'))
    whole = (keep_tracks or offline or plot is not None) and not looks_back(values)
    tracker, dropper = _fed_tracker(reader, values, None if whole else 1)
    ping_file = None
    if pings is not None and isinstance(dropper, events.PingScans):
        ping_file = PingFile(reader, dropper.judged)
    run = Run(reader, tracker, values, not keep_tracks, progress, revision_progress, ping_file)
    outputs = Outputs()
    with outputs.writing():
        _run_to_the_end(run, output, offline)
    if pings is not None and ping_file is not None:
        with outputs.writing():
            ping_file.write(Path(pings), run.dropped)
    if save_settings is not None:
        with outputs.writing():
            write_whole(Path(save_settings), as_text(values))
    if plot is not None:
        with outputs.writing():
            save_figure(plot_recording(run.declared(), reader), Path(plot))

    counts = run.counts.values()
    num_with_range = sum(1 for count in counts if count.num_located or count.num_with_two_places)
    fit, problems = diagnosis.assess(
        recording, learnt, reader, run.monitor, dropper, num_with_range, bool(wrong_clocks))
    problems = [*two_places_warnings(run.counts), *problems]
    _warn(problems)
    outputs.check()
    return RecordingResult(
        tracks=by_id(map(widened, run.tracks.values())) if keep_tracks else [],
        num_tracks=len(counts), num_located=sum(1 for count in counts if count.num_located),
        rows_rejected=_rows_rejected(reader, dropper), reader=reader, settings=values,
        learnt=learnt.estimated, fit=fit, tracks_dropped=run.dropped,
        warnings=[*reader.notices, *diagnosis.shared_tag_warnings(run.monitor), *problems],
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


def _rows_rejected(reader: TDOAReader, dropper: diagnosis.Dropper) -> dict[str, int]:
    rejected = dict(reader.rows_rejected)
    if dropper is not None and dropper.rows_dropped:
        rejected[diagnosis.AT_ODDS if reader.has_pings else 'in no cluster'] = dropper.rows_dropped
    return rejected


def _fed_tracker(reader: TDOAReader, settings: Settings, max_history: int | None,
                 ) -> tuple[MultisensorTracker | TagTracker, diagnosis.Dropper]:
    """The tracker with its detector, and whatever drops rows on the way to it."""
    if not reader.has_pings:
        pairs = assembly.delay_tracker(reader, settings, max_history)
        pairs.detector, dropper = assembly.delay_feeders(reader, settings)
        return pairs, dropper
    rows, judged = reader._rows, Judged(Pings.of(reader, settings), noise_of(settings))
    if looks_back(settings):
        rejudge(judged, reader, settings)
    grid, step = events.Grid.of_output(reader), figures.tracking_step(settings)
    if step > settings['scan_interval']:
        first, last = judged.pings.times[[0, -1]].tolist()
        grid = events.Grid.spanning(rows.origin, first, last, step)
    longest_silence = events.LONGEST_SILENCE * figures.longest_interval(settings, reader.tags)
    scans = events.PingScans(
        judged, np.arange(len(judged.pings)), grid, settings['noise_std'], longest_silence)
    tracker = (assembly.tag_tracker(reader, settings, max_history) if reader.tags
               else assembly.ping_tracker(reader, settings, '', max_history))
    tracker.detector = scans
    return tracker, scans


def _once(function: Callable[[], object] | None) -> Callable[[], object]:
    return cache(function or (lambda: None))


def _run_to_the_end(run: Run, output: str | Path | None, offline: bool) -> None:
    if output is None:
        for _ in run:
            pass
        if offline:
            run.revise()
        return
    reader = run.reader
    writer = CSVTrackWriter(
        run, Path(output), tuple(range(0, 2 * reader.num_axes, 2)), origin=reader.origin,
        metadata_columns=('tag',) if reader.tags else (), vertical=reader.vertical,
        fractions=any(reader._rows.stamp(scan).microsecond for scan in (0, 1, reader.num_scans)))
    try:
        writer.write(run.revise if offline else None)
    except BaseException as error:
        if writer.partial_path is not None:
            error.kept = f'the finished scans are in {writer.partial_path}'  # type: ignore
        raise
