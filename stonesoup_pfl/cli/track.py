"""`stonesoup-pfl track`: from a file of delays or arrival times to a file of tracks."""
import datetime
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from stonesoup.types.track import Track
from stonesoup.types.update import Update
from tqdm import tqdm

from .. import (
    ArrivalOutlierFeeder,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
    ClickClusterFeeder,
    ClutterLearningFeeder,
    CSVTrackWriter,
    LocatedTrackFeeder,
    MarkovDetectability,
    MixtureSmoother,
    MultisensorTracker,
    StateBounds,
    TDOAReader,
    build_tracker,
    plot_recording,
)
from ..files import InputError
from ..files.output import check_figure_path, check_output_path, save_figure
from ..reader import MAX_DETECTIONS
from .settings import load_settings

PING_TILES = 200  # each ping needs its own tiles, and locates its source from coarse ones
RAW_CLICKS = 10  # clustering shrinks a scan, so it may start this many times over the usual limit


def _pick(settings: dict, *same: str, **renamed: str) -> dict:
    """Arguments from the settings that are present, so that components keep their defaults."""
    return {argument: settings[key] for argument, key in (*zip(same, same), *renamed.items())
            if key in settings}


def _open(measurements: Path, receivers: Path, path: Path, settings: dict) -> TDOAReader:
    limit = MAX_DETECTIONS * (RAW_CLICKS if 'cluster_gap' in settings else 1)
    reader = TDOAReader(measurements, receivers, **{'max_detections': limit} | _pick(
        settings, 'scan_interval', 'propagation_speed', 'noise_std', 'max_scans', 'max_detections',
        'encoding', 'decimal_mark', 'date_order', 'time_zone', 'start_time'))
    for key in ('birth_region', 'bounds'):
        if key in settings and len(settings[key]) != reader.num_axes:
            raise InputError(f'{path}: {key} has {len(settings[key])} axes, but the positions in '
                             f'{receivers} have {reader.num_axes}')
    for key in ('cluster_gap', 'learn_clutter') if reader.has_pings else ('outlier_threshold',):
        if key in settings:
            raise InputError(f'{path}: {key} does not apply to a file of '
                             + ('arrival times' if reader.has_pings else 'delays'))
    if 'bounds' in settings:
        region, bounds = settings['birth_region'], settings['bounds']
        if ((region[:, 0] >= bounds[:, 1]) | (region[:, 1] <= bounds[:, 0])).any():
            raise InputError(f'{path}: birth_region lies outside the bounds')
    return reader


def _feeders(reader: TDOAReader, settings: dict) -> tuple[Any, Any]:
    """The source for the tracker, and the feeder in it that drops rows, if any."""
    dropper: Any = None
    if reader.has_pings:
        dropper = ArrivalOutlierFeeder(reader, **_pick(settings, threshold='outlier_threshold'))
    elif 'cluster_gap' in settings:
        dropper = ClickClusterFeeder(
            reader, **_pick(settings, gap='cluster_gap', min_size='cluster_min_size'))
    source = dropper or reader
    if 'learn_clutter' in settings:
        source = ClutterLearningFeeder(
            source, datetime.timedelta(seconds=settings['scan_interval']),
            look_ahead=settings['learn_clutter'] == 'whole_file',
            **_pick(settings, min_age='clutter_min_age', memory='clutter_memory'))
    return source, dropper


def _tracker(reader: TDOAReader, source: Any, settings: dict) -> MultisensorTracker:
    options = _pick(
        settings, 'birth_region', 'acceleration_std', 'birth_velocity_std', 'birth_rate',
        'prob_survival', 'preset', 'seed', 'declaration_threshold', 'prune_threshold',
        'max_objects')
    if 'audible_prob_on' in settings:
        options['detectability'] = MarkovDetectability(
            settings['audible_prob_on'], settings['audible_prob_off'])
    if 'bounds' in settings or 'max_speed' in settings:
        limits = np.tile([-np.inf, np.inf], (2 * reader.num_axes, 1))
        limits[::2] = settings.get('bounds', limits[::2])
        limits[1::2] = np.multiply([-1, 1], settings.get('max_speed', np.inf))
        options['bounds'] = StateBounds(limits, tuple(range(len(limits))))
    tracker = build_tracker(
        reader.sensors(settings['prob_detect'], settings['clutter_rate']), detector=source,
        max_history=1, **options)
    if reader.has_pings and 'preset' not in settings:
        tracker.initiator.num_tiles = PING_TILES
    return tracker


class _Run:
    """Iterates over the scans, and keeps what the summary, the smoother and the plot need."""

    def __init__(self, reader: TDOAReader, tracker: MultisensorTracker, settings: dict,
                 keep: bool) -> None:
        self.reader, self.tracker, self.settings, self.keep = reader, tracker, settings, keep
        self.tracks: dict[str, Track] = {}
        self.located: dict[str, bool] = {}

    def __iter__(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        interval = datetime.timedelta(seconds=self.reader.scan_interval)
        start = None
        with tqdm(total=self.reader.num_scans, unit='scan', disable=None, leave=False) as bar:
            for now, tracks in LocatedTrackFeeder(
                    self.tracker, self.settings.get('located_window', 10 * interval)):
                start = start or now
                for track in tracks:
                    self._note(track)
                if not self.tracker.num_potential_objects:
                    self.reader.skip_silence()
                yield now, tracks
                bar.update(round((now - start) / interval) + 1 - bar.n)

    def _note(self, track: Track) -> None:
        self.located[track.id] = self.located.get(track.id, False) or track.metadata['located']
        if not self.keep:
            return
        state = track.state  # its kernels and detections would fill the memory on a long file
        kind, extra = ((BernoulliMixtureStateUpdate, {'hypothesis': None})
                       if isinstance(state, Update) else (BernoulliMixtureStatePrediction, {}))
        if track.id not in self.tracks:
            self.tracks[track.id] = Track(id=track.id)
        self.tracks[track.id].append(kind(
            means=state.mean.copy(), covars=np.array(state.covar)[..., None], weights=np.ones(1),
            timestamp=state.timestamp, existence_probability=state.existence_probability,
            check=False, **extra))
        self.tracks[track.id].metadata.update(track.metadata)

    def revise(self) -> list[Track]:
        """Drop the short tracks, and smooth the rest."""
        least = self.settings.get('min_track_length', 0)
        tracks = [track for track in self.tracks.values()
                  if sum(isinstance(state, Update) for state in track.states) >= least]
        if self.settings.get('smooth'):
            smoother = MixtureSmoother(
                self.tracker.predictor.transition_model, self.tracker.bounds)
            tracks = [smoother.smooth(track) for track in tracks]
        self.tracks = {track.id: track for track in tracks}
        self.located = {track.id: any(metadata['located'] for metadata in track.metadatas)
                        for track in tracks}
        return tracks


def _summary(reader: TDOAReader, dropper: Any, run: _Run, seconds: float) -> str:
    rejected = dict(reader.rows_rejected)
    if dropper is not None and dropper.rows_dropped:
        rejected['at odds with their ping' if reader.has_pings else 'in no cluster'] = (
            dropper.rows_dropped)
    reasons = '; '.join(f'{count:,} {reason}' for reason, count in rejected.items())
    total = sum(rejected.values())
    return (f'rows: {reader.rows_read:,} read, {reader.rows_read - total:,} used, '
            f'{total:,} rejected{f" ({reasons})" if reasons else ""}\n'
            f'tracks: {len(run.located)}, of which {sum(run.located.values())} located, '
            f'in {reader.num_scans:,} scans\ntime: {seconds:.1f} s')


def track(measurements: Path, receivers: Path, settings: Path, output: Path,
          plot: Path | None) -> None:
    started = time.perf_counter()
    inputs = [measurements, receivers, settings]
    check_output_path(output, inputs)
    if plot is not None:
        check_figure_path(plot, [*inputs, output])
    values = load_settings(settings)
    reader = _open(measurements, receivers, settings, values)
    source, dropper = _feeders(reader, values)
    offline = values.get('smooth') or 'min_track_length' in values
    run = _Run(reader, _tracker(reader, source, values), values, bool(offline or plot))
    writer = CSVTrackWriter(run, output, tuple(range(0, 2 * reader.num_axes, 2)))
    try:
        writer.write(run.revise if offline else None)
    except BaseException as error:
        if writer.partial_path is not None:
            error.kept = f'the finished scans are in {writer.partial_path}'  # type: ignore
        raise
    if plot is not None:
        save_figure(plot_recording(run.tracks.values(), reader), plot)
    print(_summary(reader, dropper, run, time.perf_counter() - started), file=(
        sys.stdout if output.is_file() and not output.is_symlink() else sys.stderr))
