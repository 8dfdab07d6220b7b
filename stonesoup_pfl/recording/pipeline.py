"""From a file of delays or arrival times to tracks, in one call."""
import copy
import datetime
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..feeder.located import LocatedTrackFeeder
from ..plotter import plot_recording
from ..reader import TDOAReader
from ..smoother import MixtureSmoother
from ..tracker import MultisensorTracker
from ..types import (
    BernoulliMixtureState,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
)
from ..writer import CSVTrackWriter, by_id
from . import assembly
from .output import check_figure_path, check_output_path, save_figure
from .settings import Settings, load_settings

Progress = Callable[[int, int], object]


@dataclass(frozen=True)
class RecordingResult:
    """What :func:`track_recording` found."""

    tracks: list[Track]  #: in order of id, with the state (x, vx, y, vy[, z, vz])
    num_tracks: int  #: which is known even if the tracks were not kept
    num_located: int  #: of the tracks, those that have a position at some time
    rows_rejected: dict[str, int]  #: how many rows were not used, for each reason
    reader: TDOAReader  #: it has the receivers, and the numbers of rows and scans


class _Run:
    """Iterates over the scans, and keeps what the result, the smoother and the plot need."""

    def __init__(self, reader: TDOAReader, tracker: MultisensorTracker, settings: Settings,
                 lighten: bool, progress: Progress | None) -> None:
        self.reader, self.tracker, self.settings = reader, tracker, settings
        self.lighten, self.progress = lighten, progress
        self.tracks: dict[str, Track] = {}
        self.located: dict[str, bool] = {}
        self._lengths: dict[str, int] = {}

    def __iter__(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        interval = datetime.timedelta(seconds=self.reader.scan_interval)
        start = None
        for now, tracks in LocatedTrackFeeder(
                self.tracker, self.settings.get('located_window', 10 * interval)):
            start = start or now
            for track in tracks:
                self._note(track)
            if not self.tracker.num_potential_objects:
                self.reader.skip_silence()
            yield now, tracks
            if self.progress is not None:
                self.progress(round((now - start) / interval) + 1, self.reader.num_scans)

    def _note(self, track: Track) -> None:
        self.located[track.id] = self.located.get(track.id, False) or track.metadata['located']
        if self.tracker.max_history is None:
            self.tracks[track.id] = track
            if self.lighten:
                new = slice(self._lengths.get(track.id), None)
                track.states[new] = map(_moments_only, track.states[new])
                self._lengths[track.id] = len(track)

    def revise(self) -> list[Track]:
        """Drop the short tracks, and smooth the rest."""
        least = self.settings.get('min_track_length', 0)
        tracks = [track for track in self.tracks.values() if least <= sum(
            isinstance(state, Update) for state in self._where_declared(track).states)]
        if self.settings.get('smooth'):
            smoother = MixtureSmoother(
                self.tracker.predictor.transition_model, self.tracker.bounds)
            tracks = [smoother.smooth(track) for track in tracks]
        self.tracks = {track.id: track for track in tracks}
        self.located = {track.id: any(metadata['located'] for metadata in track.metadatas)
                        for track in tracks}
        return self.declared()

    def declared(self) -> list[Track]:
        """The tracks as the file and the plot show them."""
        return [self._where_declared(track) for track in self.tracks.values()]

    def _where_declared(self, track: Track) -> Track:
        threshold, part = self.tracker.declaration_threshold, copy.copy(track)
        kept = [index for index, state in enumerate(track.states)
                if state.existence_probability > threshold]
        part.states = [track.states[index] for index in kept]
        part.metadatas = [track.metadatas[index] for index in kept]
        return part


def _moments_only(state: BernoulliMixtureState) -> BernoulliMixtureState:
    """Without its kernels and detections, which would fill the memory on a long file."""
    kind, extra = ((BernoulliMixtureStateUpdate, {'hypothesis': None})
                   if isinstance(state, Update) else (BernoulliMixtureStatePrediction, {}))
    return kind(means=state.mean.copy(), covars=np.array(state.covar)[..., None],
                weights=np.ones(1), timestamp=state.timestamp,
                existence_probability=state.existence_probability, check=False, **extra)


def track_recording(measurements: str | Path, receivers: str | Path,
                    settings: str | Path | Mapping[str, object], *,
                    output: str | Path | None = None, plot: str | Path | None = None,
                    keep_tracks: bool = True, progress: Progress | None = None,
                    on_start: Callable[[], object] | None = None) -> RecordingResult:
    """Do all that ``stonesoup-pfl track`` does, and return the tracks.

    Parameters
    ----------
    measurements
        A file of delays or of arrival times.
    receivers
        The file of the receivers' positions.
    settings
        A settings file, or a mapping with the same keys.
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
    """
    named = 'settings' if isinstance(settings, Mapping) else Path(settings)
    files = [Path(measurements), Path(receivers), *([named] if isinstance(named, Path) else [])]
    if output is not None:
        check_output_path(Path(output), files)
        files.append(Path(output))
    if plot is not None:
        check_figure_path(Path(plot), files)
    values = load_settings(settings)
    reader = assembly.open_reader(Path(measurements), Path(receivers), values, named)
    source, dropper = assembly.feeders(reader, values)
    offline = values.get('smooth', False) or 'min_track_length' in values
    whole = keep_tracks or offline or plot is not None
    run = _Run(reader, assembly.tracker_for(reader, source, values, None if whole else 1), values,
               not keep_tracks, progress)
    if on_start is not None:
        on_start()
    if output is not None:
        _write(run, Path(output), offline)
    else:
        for _ in run:
            pass
        if offline:
            run.revise()
    if plot is not None:
        save_figure(plot_recording(run.declared(), reader), Path(plot))
    rejected = dict(reader.rows_rejected)
    if dropper is not None and dropper.rows_dropped:
        rejected['at odds with their ping' if reader.has_pings else 'in no cluster'] = (
            dropper.rows_dropped)
    return RecordingResult(by_id(run.tracks.values()) if keep_tracks else [], len(run.located),
                           sum(run.located.values()), rejected, reader)


def _write(run: _Run, output: Path, offline: bool) -> None:
    writer = CSVTrackWriter(run, output, tuple(range(0, 2 * run.reader.num_axes, 2)))
    try:
        writer.write(run.revise if offline else None)
    except BaseException as error:
        if writer.partial_path is not None:
            error.kept = f'the finished scans are in {writer.partial_path}'  # type: ignore
        raise
