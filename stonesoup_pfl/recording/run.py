"""One run of a tracker through a recording, or through one tag of it.

The *first pass* filters the scans. If the settings ask for it, a *second pass* then revises or
smooths the tracks, and drops the false ones.
"""
import datetime
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from stonesoup.types.track import Track

from .._hindsight import Hindsight
from ..feeder.clicks import ClickClusterFeeder
from ..feeder.site import SiteErrorFeeder
from ..learning.monitored import MonitoredSample
from ..monitor import FitMonitor
from ..offline import unused_copy
from ..reader import TDOAReader
from ..smoother import MixtureSmoother
from ..tagged import TagTracker, template_of
from ..tracker import MultisensorTracker
from ..writer import sort_by_id
from . import assembly
from .aided_fixes import refine_fixes
from .finishing import cut_silent_ends, declared_part, moments_only, reason_to_drop
from .located import RowCount, SidedLocatedFeeder, TrackerScans, TrackScan
from .ping_file import PingLine, PingPlaces
from .ping_fixes import SIDE_SIGNS, PingFixes, Pings, noise_in_metres
from .ping_scans import MAX_SILENCE, PingScans, ScanGrid
from .reader_rows import rows_of
from .settings import Settings

#: By default, a detection helps to locate its track for the longer of these. They outlast a few
#: misses in a row.
LOCATED_SCANS = 10
LOCATED_PINGS = 4

#: Is called with the number of scans that are done, and the number in all.
Progress = Callable[[int, int], object]


class RunOptions(NamedTuple):
    """What a run is to keep. Less takes less memory."""

    keep_tracks: bool
    keep_kernels: bool  # and the detections, in the states of those tracks
    keep_pings: bool  # for the file of pings
    writes_first_pass: bool  # to a partial file, in case the second pass is interrupted
    sample_size: int = 5000  # detections, for the innovation test


class RunResult(NamedTuple):
    tracks: list[Track]  # empty unless they were to be kept
    declared: list[Track]  # the same, with only the states that the file and the plot show
    counts: dict[str, RowCount]  # by id
    dropped: dict[str, str]  # by id: the reason
    sample: MonitoredSample  # for the innovation test
    tracker: MultisensorTracker  # an unused one, with the model that the sample is tested against
    #: On their way to the tracker. Arrivals are counted by receiver, and delays under ''.
    rows_dropped: Counter[str]
    shared_tag_warnings: list[str]


class Run:
    """Iterate over it for the first pass, call `revise` for any second, and take the `result`."""

    def __init__(self, reader: TDOAReader, settings: Settings, options: RunOptions,
                 progress: Progress, revision_progress: Progress,
                 grid: ScanGrid | None = None) -> None:
        """Pings are tracked on the `grid`, which by default spans those of the reader."""
        self.reader, self.settings, self.options = reader, settings, options
        self.progress, self.revision_progress = progress, revision_progress
        self.located_window = _located_window(reader, settings)

        self.fixes: PingFixes | None = None
        self.ping_places: PingPlaces | None = None
        self.clusters: ClickClusterFeeder | None = None
        # Offline, the tracks are built anew, so those of the filter are not needed.
        needs_tracks = options.keep_tracks or settings.needs_second_pass
        max_history = None if needs_tracks and not settings.tracks_offline else 1
        tracker: MultisensorTracker | TagTracker
        if reader.has_pings:
            scans = self._ping_scans(grid or ScanGrid.for_tracking(reader, settings))
            tracker = (assembly.tag_tracker(reader, settings, max_history) if reader.tags
                       else assembly.ping_tracker(reader, settings, '', max_history))
            tracker.detector = scans
            self.skip_silence = scans.skip_silence
        else:
            tracker = assembly.delay_tracker(reader, settings, max_history)
            tracker.detector, self.clusters = assembly.delay_feeders(reader, settings)
            self.skip_silence = reader.skip_silence
        self.monitor = FitMonitor(tracker, options.sample_size)
        self.tracker = template_of(tracker)
        self.hindsight = Hindsight(tracker) if settings.tracks_offline else None

        self.first_track_time: datetime.datetime | None = None
        # By id:
        self.tracks: dict[str, Track] = {}
        self.counts: defaultdict[str, RowCount] = defaultdict(RowCount)
        self.dropped: dict[str, str] = {}
        self._num_reduced: dict[str, int] = {}  # states that have only their moments

    def _ping_scans(self, grid: ScanGrid) -> PingScans:
        """Fix every ping, and put them in scans."""
        reader, settings = self.reader, self.settings
        pings = Pings.of(reader, settings.birth_region, settings.source_side)
        self.fixes = PingFixes(pings, noise_in_metres(settings))
        if settings.tracks_offline:
            refine_fixes(self.fixes, reader, settings)
        if self.options.keep_pings:
            self.ping_places = PingPlaces(reader, self.fixes)
        max_silence = MAX_SILENCE * settings.longest_heard_interval(reader.tags)
        return PingScans(self.fixes, np.arange(len(pings)), grid, settings.noise_std, max_silence)

    def __iter__(self) -> Iterator[TrackScan]:
        scans: Iterable[TrackScan] = self.monitor
        if self.hindsight is None or self.options.writes_first_pass:
            scans = self._with_row_metadata(scans)
        start, num_scans = rows_of(self.reader).stamp(0), self.reader.num_scans
        output_step = datetime.timedelta(seconds=self.reader.scan_interval)
        min_gap = 1.5 * datetime.timedelta(seconds=self.settings.tracking_step)
        previous: datetime.datetime | None = None
        num_done = 0
        for time, tracks in scans:
            if self.hindsight is None:
                for track in tracks:
                    self._record(track, time)
            else:
                follows_gap = previous is not None and time - previous > min_gap
                self.hindsight.record_scan(time, follows_gap=follows_gap)
            previous = time
            if not self.monitor.reader.num_potential_objects:
                self.skip_silence()
            yield time, tracks
            num_done = min(round((time - start) / output_step) + 1, num_scans)
            self.progress(num_done, num_scans)
        if num_done < num_scans:
            self.progress(num_scans, num_scans)

    def _with_row_metadata(self, scans: Iterable[TrackScan]) -> Iterable[TrackScan]:
        """Mark whether each state is located, and what the site's errors add to its covariance."""
        settings = self.settings
        scans = SidedLocatedFeeder(
            TrackerScans(scans, self.monitor.sensors, self.tracker), self.located_window,
            side=SIDE_SIGNS[settings.source_side])
        if settings.remaining_errors or settings.bias_std:
            return SiteErrorFeeder(
                scans, settings.remaining_errors or {}, settings.bias_std or 0.0)
        return scans

    def _record(self, track: Track, time: datetime.datetime) -> None:
        """Keep what the outputs need of a track that the filter has just declared."""
        if self.first_track_time is None:
            self.first_track_time = time
        if self.ping_places is not None:
            self.ping_places.add_last_state(track)
        self.counts[track.id].add(track.metadata)
        if self.tracker.max_history is None:
            self.tracks[track.id] = track
            if not self.options.keep_kernels:
                start = self._num_reduced.get(track.id, 0)
                track.states[start:] = [moments_only(state) for state in track.states[start:]]
                self._num_reduced[track.id] = len(track)

    def revise(self) -> list[Track]:
        """Make the second pass, and return the tracks as the file shows them."""
        if self.hindsight is not None:
            self.tracks = {track.id: track for track in self._track_offline(self.hindsight)}
            self.hindsight = None  # it holds every scan
        for track in sort_by_id(self._declared()):
            if reason := reason_to_drop(track, self.settings):
                self.dropped[track.id] = reason
        tracks = [track for track in self.tracks.values() if track.id not in self.dropped]
        if self.settings.smooth and not self.settings.tracks_offline:
            smoother = MixtureSmoother(
                self.tracker.predictor.transition_model, self.tracker.bounds)
            tracks = [smoother.smooth(track) for track in tracks]
        self.tracks = {track.id: track for track in tracks}
        self.counts = defaultdict(RowCount, {track.id: RowCount.of(track) for track in tracks})
        return self._declared()

    def _track_offline(self, hindsight: Hindsight) -> list[Track]:
        settings = self.settings
        output_times = None  # near a scan, if the output has more times than were tracked
        if settings.tracking_step > settings.scan_interval:
            output_times = partial(
                ScanGrid.for_output(self.reader).stamps_near, seconds=settings.tracking_step)
        tracks = hindsight.revise(1.0, settings.seed or 0, self.revision_progress, output_times)
        self.first_track_time = min((track[0].timestamp for track in tracks), default=None)
        for track in tracks:
            if self.reader.has_pings and settings.audible_prob_on is not None:
                cut_silent_ends(track, self.located_window)
            for metadata in track.metadatas:
                metadata['located'] = False  # until a scan that declares it says otherwise
        # The replay shares its metadata with the tracks, so the feeders mark those.
        for _, declared in self._with_row_metadata(hindsight.replay(tracks)):
            if self.ping_places is not None:
                for track in sort_by_id(declared):
                    self.ping_places.add_last_state(track)
        return tracks

    def _declared(self) -> list[Track]:
        threshold = self.tracker.declaration_threshold
        return [declared_part(track, threshold) for track in self.tracks.values()]

    def result(self) -> RunResult:
        rows_dropped = Counter[str]()
        if self.fixes is not None:
            rows_dropped = self.fixes.outliers_by_receiver()
        elif self.clusters is not None:
            rows_dropped[''] = self.clusters.rows_dropped
        tracks, declared = [], []
        if self.options.keep_tracks:
            tracks, declared = list(self.tracks.values()), self._declared()
        sample = self.monitor._sample()
        unused_tracker = unused_copy(self.tracker)
        assert isinstance(unused_tracker, MultisensorTracker)
        tag_warnings = []
        if isinstance(self.monitor.reader, TagTracker):
            tag_warnings = self.monitor.reader._shared_tag_warnings()
        return RunResult(tracks, declared, dict(self.counts), self.dropped, sample, unused_tracker,
                         rows_dropped, tag_warnings)

    def ping_lines(self) -> list[PingLine]:
        return list(self.ping_places.lines(self.dropped)) if self.ping_places else []


def _located_window(reader: TDOAReader, settings: Settings) -> datetime.timedelta:
    if settings.located_window is not None:
        return settings.located_window
    seconds = LOCATED_SCANS * reader.scan_interval
    if settings.ping_interval is not None:
        seconds = max(seconds, LOCATED_PINGS * settings.longest_heard_interval(reader.tags))
    return datetime.timedelta(seconds=seconds)
