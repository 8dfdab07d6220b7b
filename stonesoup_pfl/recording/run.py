"""One run of a tracker through a recording, and what becomes of its tracks."""
import copy
import datetime
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from .._hindsight import Hindsight
from ..core.jit import Array
from ..feeder.clicks import ClickClusterFeeder
from ..feeder.site import SiteErrorFeeder
from ..learning.monitored import Sample
from ..monitor import FitMonitor
from ..offline import unused_copy
from ..reader import TDOAReader
from ..smoother import MixtureSmoother
from ..tagged import TagTracker
from ..tracker import MultisensorTracker
from ..types import (
    BernoulliMixtureState,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
)
from ..writer import SITE_COVAR, TWO_PLACES, added_covar, by_id
from . import assembly, events, figures
from .figures import looks_back
from .judging import SIDES, Judged, Pings, noise_of
from .ping_file import PingLine, PingPlaces
from .places import RowCount, SidedFeeder, TrackerScans, TrackScan
from .rejudging import rejudge
from .settings import Settings

OUTSIDE = 0.25  # of a side of the birth region
LOCATED_SCANS, LOCATED_PINGS = 10, 4  # for which a detection counts: whichever is longer

Progress = Callable[[int, int], object]


class Wanted(NamedTuple):
    """What a run is to keep. Less takes less memory."""

    tracks: bool
    whole_states: bool  # of those, with their kernels and detections
    pings: bool
    partial_file: bool  # the rows of the first pass, in case there is no second
    sample_size: int = 5000  # detections, for the test of fit


class Findings(NamedTuple):
    """What a run comes to."""

    tracks: list[Track]
    declared: list[Track]  # the same, as the file and the plot show them
    counts: dict[str, RowCount]  # by id
    dropped: dict[str, str]  # by id: why
    sample: Sample
    tracker: MultisensorTracker  # an unused one, with the model that the sample is judged by
    rows_dropped: Counter[str]  # on their way to the tracker. Arrivals are by receiver.
    shared_tag_warnings: list[str]


def is_revised(settings: Settings) -> bool:
    """Whether the tracks are known only at the end."""
    return any(settings.get(key) for key in ('smooth', 'min_track_length', 'drop_outside'))


def scan_grid(reader: TDOAReader, settings: Settings) -> events.Grid:
    """On which a file's pings are tracked."""
    rows, step = reader._rows, figures.tracking_step(settings)
    if step <= settings['scan_interval']:
        return events.Grid.of_output(reader)
    first, last = rows.times[rows.starts[[0, -2]]].tolist()
    return events.Grid.spanning(rows.origin, first, last, step)


class Run:
    """Iterates over the scans, and keeps what the result, the revision and the plot need."""

    def __init__(self, reader: TDOAReader, settings: Settings, wanted: Wanted, progress: Progress,
                 revision_progress: Progress, grid: events.Grid | None = None) -> None:
        """Pings are tracked on the `grid`, which by default is the reader's own."""
        self.reader, self.settings, self.wanted = reader, settings, wanted
        self.progress, self.revision_progress = progress, revision_progress
        self.is_revised = is_revised(settings)
        self.judged: Judged | None = None
        self.clusters: ClickClusterFeeder | None = None
        self.ping_places: PingPlaces | None = None
        tracker = self._fed_tracker(grid)
        self.skip_silence = getattr(tracker.detector, 'skip_silence', reader.skip_silence)
        self.monitor = FitMonitor(tracker, wanted.sample_size)
        #: Whose components all objects are tracked with.
        self.tracker = tracker.tracker if isinstance(tracker, TagTracker) else tracker
        self.hindsight = Hindsight(tracker) if looks_back(settings) else None
        self.interval = datetime.timedelta(seconds=reader.scan_interval)
        self.start: datetime.datetime | None = None  # of its first track
        self.tracks: dict[str, Track] = {}
        self.counts: defaultdict[str, RowCount] = defaultdict(RowCount)
        self.dropped: dict[str, str] = {}
        self._lengths: dict[str, int] = {}
        self.located_window = _located_window(reader, settings)

    def _fed_tracker(self, grid: events.Grid | None) -> MultisensorTracker | TagTracker:
        reader, settings = self.reader, self.settings
        keeps_history = (self.wanted.tracks or self.is_revised) and not looks_back(settings)
        max_history = None if keeps_history else 1
        if not reader.has_pings:
            pairs = assembly.delay_tracker(reader, settings, max_history)
            pairs.detector, self.clusters = assembly.delay_feeders(reader, settings)
            return pairs
        self.judged = Judged(Pings.of(reader, settings), noise_of(settings))
        if looks_back(settings):
            rejudge(self.judged, reader, settings)
        if self.wanted.pings:
            self.ping_places = PingPlaces(reader, self.judged)
        tracker = (assembly.tag_tracker(reader, settings, max_history) if reader.tags
                   else assembly.ping_tracker(reader, settings, '', max_history))
        tracker.detector = events.PingScans(
            self.judged, np.arange(len(self.judged.pings)), grid or scan_grid(reader, settings),
            settings['noise_std'],
            events.LONGEST_SILENCE * figures.longest_interval(settings, reader.tags))
        return tracker

    def __iter__(self) -> Iterator[TrackScan]:
        last, step = None, datetime.timedelta(seconds=figures.tracking_step(self.settings))
        start, total = self.reader._rows.stamp(0), self.reader.num_scans
        done = 0
        is_shown = self.hindsight is None or self.wanted.partial_file
        for now, tracks in self._described(self.monitor) if is_shown else self.monitor:
            if self.hindsight is None:
                for track in tracks:
                    self._note(track, now)
            else:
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
        scans = SidedFeeder(
            TrackerScans(scans, self.monitor.sensors, self.tracker), self.located_window,
            side=SIDES.get(settings.get('source_side', ''), 0.0))
        if settings.get('remaining_errors') or settings.get('bias_std'):
            scans = SiteErrorFeeder(
                scans, settings.get('remaining_errors', {}), settings.get('bias_std', 0.0))
        return scans

    def _note(self, track: Track, time: datetime.datetime) -> None:
        self.start = self.start or time
        if self.ping_places is not None:
            self.ping_places.note(track)
        self.counts[track.id].add(track.metadata)
        if self.tracker.max_history is None:
            self.tracks[track.id] = track
            if not self.wanted.whole_states:
                new = slice(self._lengths.get(track.id), None)
                track.states[new] = map(moments_only, track.states[new])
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
        self.counts = defaultdict(RowCount, {track.id: RowCount.of(track) for track in tracks})
        return self.declared()

    def _revised(self, hindsight: Hindsight) -> list[Track]:
        step, grid = figures.tracking_step(self.settings), None
        if step > self.settings['scan_interval']:
            grid = partial(events.Grid.of_output(self.reader).near, seconds=step)
        tracks = hindsight.revise(1.0, self.settings.get('seed', 0), self.revision_progress, grid)
        self.start = min((track[0].timestamp for track in tracks), default=None)
        for track in tracks:
            if self.reader.has_pings and 'audible_prob_on' in self.settings:
                _cut_silent_ends(track, self.located_window)
            for metadata in track.metadatas:
                metadata['located'] = False  # until a scan that declares it says otherwise
        for _, declared in self._described(hindsight.replay(tracks)):
            if self.ping_places is not None:
                for track in by_id(declared):
                    self.ping_places.note(track)
        return tracks

    def findings(self) -> Findings:
        """Once it is over."""
        rows_dropped = Counter[str]()
        if self.judged is not None:
            rows_dropped = self.judged.dropped_by_receiver()
        elif self.clusters is not None:
            rows_dropped[''] = self.clusters.rows_dropped
        tracker, tracks, declared = self.monitor.reader, [], []
        if self.wanted.tracks:
            tracks, declared = list(self.tracks.values()), self.declared()
        return Findings(
            tracks, declared, dict(self.counts), self.dropped, self.monitor._sample(),
            cast(MultisensorTracker, unused_copy(self.tracker)), rows_dropped,
            tracker._shared_tag_warnings() if isinstance(tracker, TagTracker) else [])

    def ping_lines(self) -> list[PingLine]:
        return list(self.ping_places.lines(self.dropped)) if self.ping_places else []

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


def _located_window(reader: TDOAReader, settings: Settings) -> datetime.timedelta:
    seconds = LOCATED_SCANS * reader.scan_interval
    if 'ping_interval' in settings:
        seconds = max(seconds, LOCATED_PINGS * figures.longest_interval(settings, reader.tags))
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


def moments_only(state: BernoulliMixtureState) -> BernoulliMixtureState:
    """Without its kernels and detections, which would fill the memory on a long file."""
    kind, extra = ((BernoulliMixtureStateUpdate, {'hypothesis': None})
                   if isinstance(state, Update) else (BernoulliMixtureStatePrediction, {}))
    light = kind(means=state.mean.copy(), covars=np.array(state.covar)[..., None],
                 weights=np.ones(1), timestamp=state.timestamp,
                 existence_probability=state.existence_probability, check=False, **extra)
    return state._pass_pooled_modes(light)


def widened(track: Track) -> Track:
    """With the covariances that the file has."""
    for state, metadata in zip(track.states, track.metadatas):
        if (SITE_COVAR in metadata or TWO_PLACES in metadata) and state.covars is not None:
            added = added_covar(state, metadata, range(0, state.ndim, 2))
            state.covars = state.covars + added[..., None]
            metadata.pop(SITE_COVAR, None)
    return track
