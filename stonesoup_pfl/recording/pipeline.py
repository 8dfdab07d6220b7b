"""From a file of delays or arrival times to tracks, in one call."""
import copy
import datetime
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from .._hindsight import Hindsight
from .._learning_loop import LearningRound
from ..core.jit import Array
from ..feeder.located import LocatedTrackFeeder
from ..feeder.site import SiteErrorFeeder
from ..monitor import Fit, FitMonitor
from ..plotter import plot_recording
from ..reader import TDOAReader
from ..sensor import SensorProfile, TDOASensor
from ..smoother import MixtureSmoother
from ..tagged import TagTracker
from ..tracker import MultisensorTracker
from ..types import (
    BernoulliMixtureState,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
)
from ..writer import SITE_COVAR, CSVTrackWriter, by_id
from . import InputError, assembly, diagnosis, events, figures, learning
from .figures import looks_back
from .judging import Judged, Pings, noise_of
from .output import check_figure_path, check_output_path, save_figure, write_whole
from .ping_file import PingFile
from .rejudging import rejudge
from .settings import Settings, as_text, load_settings

OUTSIDE = 0.25  # of a side of the birth region
LOCATED_SCANS, LOCATED_PINGS = 10, 4  # for which a detection counts: whichever is longer

Progress = Callable[[int, int], object]
TrackScan = tuple[datetime.datetime, set[Track]]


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
    warnings: Sequence[str] = ()  #: where the model plainly does not fit: why, and what to try
    #: The keys that were neither given nor estimated: the data left them at a first guess.
    guessed: Sequence[str] = ()
    rounds: Sequence[LearningRound] = ()  #: each model that learning tried, with its objective


class _Run:
    """Iterates over the scans, and keeps what the result, the revision and the plot need."""

    def __init__(self, reader: TDOAReader, tracker: MultisensorTracker | TagTracker,
                 settings: Settings, lighten: bool, progress: Progress | None,
                 revision_progress: Progress | None, ping_file: PingFile | None) -> None:
        self.skip_silence = getattr(tracker.detector, 'skip_silence', reader.skip_silence)
        self.ping_file = ping_file
        self.reader, self.monitor, self.settings = reader, FitMonitor(tracker), settings
        #: Whose components all objects are tracked with.
        self.tracker = tracker.tracker if isinstance(tracker, TagTracker) else tracker
        self.hindsight = Hindsight(tracker) if looks_back(settings) else None
        self.lighten, self.progress = lighten, progress or (lambda done, total: None)
        self.revision_progress = revision_progress or (lambda done, total: None)
        self.interval = datetime.timedelta(seconds=reader.scan_interval)
        self.tracks: dict[str, Track] = {}
        self.located: dict[str, bool] = {}
        self.dropped: dict[str, str] = {}
        self._lengths: dict[str, int] = {}
        self.located_window = _located_window(reader, settings)

    def __iter__(self) -> Iterator[TrackScan]:
        last, step = None, datetime.timedelta(seconds=figures.tracking_step(self.settings))
        start, total = self.reader._rows.stamp(0), self.reader.num_scans
        done = 0
        for now, tracks in self._described(self.monitor):
            for track in tracks:
                self._note(track)
            if self.hindsight is not None:
                self.hindsight.note(now, follows_gap=now - (last or now) > 1.5 * step)
            last = now
            if not self.monitor.reader.num_potential_objects:
                self.skip_silence()
            yield now, tracks
            done = min(round((now - start) / self.interval) + 1, total)
            self.progress(done, total)
        if done < total:
            self.progress(total, total)

    def _described(self, scans: Iterable[TrackScan]) -> Iterable[TrackScan]:
        """With whether each state is located, and what the site's errors add to it."""
        settings = self.settings
        scans = LocatedTrackFeeder(_Sensed(scans, self.monitor.sensors), self.located_window)
        if settings.get('remaining_errors') or settings.get('bias_std'):
            scans = SiteErrorFeeder(
                scans, settings.get('remaining_errors', {}), settings.get('bias_std', 0.0))
        return scans

    def _note(self, track: Track) -> None:
        if self.ping_file is not None and self.hindsight is None:
            self.ping_file.note(track)
        self.located[track.id] = self.located.get(track.id, False) or track.metadata['located']
        if self.tracker.max_history is None:
            self.tracks[track.id] = track
            if self.lighten:
                new = slice(self._lengths.get(track.id), None)
                track.states[new] = map(_moments_only, track.states[new])
                self._lengths[track.id] = len(track)

    def revise(self) -> list[Track]:
        """Look back over the whole recording, if the settings ask to, and drop false tracks."""
        if self.hindsight is not None:
            self.tracks = {track.id: track for track in self._revised(self.hindsight)}
            self.hindsight = None  # it holds every scan
        self.dropped = {track.id: reason for track in by_id(self.declared())
                        if (reason := _reason_to_drop(track, self.settings))}
        tracks = [track for track in self.tracks.values() if track.id not in self.dropped]
        if self.settings.get('smooth') and not looks_back(self.settings):
            smoother = MixtureSmoother(
                self.tracker.predictor.transition_model, self.tracker.bounds)
            tracks = [smoother.smooth(track) for track in tracks]
        self.tracks = {track.id: track for track in tracks}
        self.located = {track.id: any(metadata['located'] for metadata in track.metadatas)
                        for track in tracks}
        return self.declared()

    def _revised(self, hindsight: Hindsight) -> list[Track]:
        step, grid = figures.tracking_step(self.settings), None
        if step > self.settings['scan_interval']:
            grid = partial(_output_grid(self.reader).near, seconds=step)
        tracks = hindsight.revise(1.0, self.settings.get('seed', 0), self.revision_progress, grid)
        for track in tracks:
            if self.reader.has_pings and 'audible_prob_on' in self.settings:
                _cut_silent_ends(track, self.located_window)
            for metadata in track.metadatas:
                metadata['located'] = False  # until a scan that declares it says otherwise
        for _, declared in self._described(hindsight.replay(tracks)):
            if self.ping_file is not None:
                for track in by_id(declared):
                    self.ping_file.note(track)
        return tracks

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


@dataclass
class _Sensed:
    """Scans of tracks with their sensors, whose groups a `LocatedTrackFeeder` asks for."""

    scans: Iterable[TrackScan]
    sensors: Sequence[SensorProfile | TDOASensor]

    def __iter__(self) -> Iterator[TrackScan]:
        return iter(self.scans)


def _longest_interval(reader: TDOAReader, settings: Settings) -> float:
    """The mean seconds between the pings of the slowest tag."""
    return max(figures.ping_interval(settings, tag) for tag in reader.tags or [''])


def _located_window(reader: TDOAReader, settings: Settings) -> datetime.timedelta:
    seconds = LOCATED_SCANS * reader.scan_interval
    if 'ping_interval' in settings:
        seconds = max(seconds, LOCATED_PINGS * _longest_interval(reader, settings))
    return settings.get('located_window', datetime.timedelta(seconds=seconds))


def _cut_silent_ends(track: Track, longest: datetime.timedelta) -> None:
    """A source that is never heard again may only be silent, but its rows would say nothing."""
    heard = [state.timestamp for state in track.states if isinstance(state, Update)]
    if heard:
        kept = [index for index, state in enumerate(track.states)
                if heard[0] - longest <= state.timestamp <= heard[-1] + longest]
        track.states = [track.states[index] for index in kept]
        track.metadatas = [track.metadatas[index] for index in kept]


def _reason_to_drop(track: Track, settings: Settings) -> str | None:
    count = sum(isinstance(state, Update) for state in track.states)
    if count < (least := settings.get('min_track_length', 0)):
        return f'detected in {count} scan{"s" * (count != 1)}, under min_track_length ({least})'
    if settings.get('drop_outside') and 'tag' not in track.metadata and _stays_outside(
            track.states, settings['birth_region']):
        return 'never in birth_region and mostly far outside it, as an echo may be'
    return None


def _is_far_outside(state: State, region: Array) -> bool:
    """Whether it is surely, and far, from where objects appear."""
    place = np.array(state.mean, float)[::2, 0]
    return bool((np.abs(place - place.clip(*region.T)) > np.maximum(
        3 * np.sqrt(np.abs(state.covar.diagonal()[::2])), OUTSIDE * np.ptp(region, axis=1))).any())


def _stays_outside(states: Sequence[State], region: Array) -> bool:
    """Its first states are drawn toward the region, so not all need be far from it."""
    places = np.array([np.ravel(state.mean)[::2] for state in states], float)
    return bool((places != places.clip(*region.T)).any(axis=1).all()) and (
        2 * sum(_is_far_outside(state, region) for state in states) > len(states))


def _moments_only(state: BernoulliMixtureState) -> BernoulliMixtureState:
    """Without its kernels and detections, which would fill the memory on a long file."""
    kind, extra = ((BernoulliMixtureStateUpdate, {'hypothesis': None})
                   if isinstance(state, Update) else (BernoulliMixtureStatePrediction, {}))
    light = kind(means=state.mean.copy(), covars=np.array(state.covar)[..., None],
                 weights=np.ones(1), timestamp=state.timestamp,
                 existence_probability=state.existence_probability, check=False, **extra)
    return state._pass_pooled_modes(light)


def _widened(track: Track) -> Track:
    """With what the site's errors add in its states' covariances, as the file has it."""
    for state, metadata in zip(track.states, track.metadatas):
        if SITE_COVAR in metadata and state.covars is not None:
            state.covars = state.covars + metadata.pop(SITE_COVAR)[..., None]
    return track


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
    files = [Path(measurements), Path(receivers), *([named] if isinstance(named, Path) else [])]
    if output is not None:
        check_output_path(Path(output), files)
        files.append(Path(output))
    if plot is not None:
        check_figure_path(Path(plot), files)
        files.append(Path(plot))
    if save_settings is not None:
        check_output_path(Path(save_settings), files)
        files.append(Path(save_settings))
    if pings is not None:
        check_output_path(Path(pings), files)
    given = load_settings(settings, propagation_speed)
    recording = assembly.Recording(Path(measurements), Path(receivers), given, named)
    learnt = learning.learn(recording, given, on_start := _once(on_start))
    values = learnt.settings
    reader = recording.reader(values)
    recording.forget()
    if save_settings is not None:
        write_whole(Path(save_settings), as_text(values))
    if pings is not None and not reader.has_pings:
        raise InputError(f'{measurements}: its delays are tracked as scans, so it has no pings to '
                         'write: set ping_interval if the rows of one time are one sound')
    offline = any(values.get(key) for key in ('smooth', 'min_track_length', 'drop_outside'))
    whole = (keep_tracks or offline or plot is not None) and not looks_back(values)
    on_start()
    tracker, dropper = _fed_tracker(reader, values, None if whole else 1)
    ping_file = None
    if pings is not None and isinstance(dropper, events.PingScans):
        ping_file = PingFile(reader, dropper.judged)
    run = _Run(reader, tracker, values, not keep_tracks, progress, revision_progress, ping_file)
    if output is not None:
        _write(run, Path(output), offline)
    else:
        for _ in run:
            pass
        if offline:
            run.revise()
    if pings is not None and ping_file is not None:
        ping_file.write(Path(pings), run.dropped)
    if plot is not None:
        save_figure(plot_recording(run.declared(), reader), Path(plot))
    rejected = dict(reader.rows_rejected)
    if dropper is not None and dropper.rows_dropped:
        rejected[diagnosis.AT_ODDS if reader.has_pings else 'in no cluster'] = dropper.rows_dropped
    fit, problems = diagnosis.assess(recording, learnt, reader, run.monitor, dropper,
                                     sum(run.located.values()))
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    return RecordingResult(
        by_id(map(_widened, run.tracks.values())) if keep_tracks else [], len(run.located),
        sum(run.located.values()), rejected, reader, values, learnt.estimated, fit, run.dropped,
        problems, learnt.guessed, learnt.search.rounds if learnt.search else ())


def _fed_tracker(reader: TDOAReader, settings: Settings, max_history: int | None,
                 ) -> tuple[MultisensorTracker | TagTracker, diagnosis.Dropper]:
    """The tracker with its detector, and whatever drops rows on the way to it."""
    if not reader.has_pings:
        pairs = assembly.delay_tracker(reader, settings, max_history)
        pairs.detector, dropper = assembly.delay_feeders(reader, settings)
        return pairs, dropper
    rows, judged = reader._rows, Judged(Pings.of(reader, settings), noise_of(settings))
    if looks_back(settings):
        rejudge(judged, settings, rows.origin)
    grid, step = _output_grid(reader), figures.tracking_step(settings)
    if step > settings['scan_interval']:
        first, last = judged.pings.times[[0, -1]].tolist()
        grid = events.Grid.spanning(rows.origin, first, last, step)
    scans = events.PingScans(judged, np.arange(len(judged.pings)), grid, settings['noise_std'],
                             events.LONGEST_SILENCE * _longest_interval(reader, settings))
    tracker = (assembly.tag_tracker(settings, max_history) if reader.tags
               else assembly.ping_tracker(settings, '', max_history))
    tracker.detector = scans
    return tracker, scans


def _output_grid(reader: TDOAReader) -> events.Grid:
    return events.Grid(reader._rows.origin, 0, reader._rows.step, reader.num_scans)


def _once(function: Callable[[], object] | None) -> Callable[[], object]:
    return cache(function or (lambda: None))


def _write(run: _Run, output: Path, offline: bool) -> None:
    reader = run.reader
    writer = CSVTrackWriter(
        run, output, tuple(range(0, 2 * reader.num_axes, 2)), origin=reader.origin,
        metadata_columns=('tag',) if reader.tags else (),
        fractions=any(reader._rows.stamp(scan).microsecond for scan in (0, 1, reader.num_scans)))
    try:
        writer.write(run.revise if offline else None)
    except BaseException as error:
        if writer.partial_path is not None:
            error.kept = f'the finished scans are in {writer.partial_path}'  # type: ignore
        raise
