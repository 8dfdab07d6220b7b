"""The reader, the feeders and the tracker that a recording's settings ask for."""
import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from stonesoup.reader.base import DetectionReader

from ..bounds import StateBounds
from ..build import build_tracker
from ..detectability import MarkovDetectability
from ..feeder.clicks import ClickClusterFeeder
from ..feeder.clutter import ClutterLearningFeeder
from ..feeder.outliers import ArrivalOutlierFeeder
from ..reader import MAX_DETECTIONS, TDOAReader
from ..tracker import MultisensorTracker
from . import InputError
from .settings import Settings

PING_TILES = 200  # each ping needs its own tiles, and locates its source from coarse ones
RAW_CLICKS = 10  # clustering shrinks a scan, so it may start this many times over the usual limit

Dropper = ArrivalOutlierFeeder | ClickClusterFeeder | None


def _pick(settings: Mapping[str, object], *same: str, **renamed: str) -> dict[str, Any]:
    """Arguments from the settings that are present, so that components keep their defaults."""
    return {argument: settings[key] for argument, key in (*zip(same, same), *renamed.items())
            if key in settings}


def open_reader(measurements: Path, receivers: Path, settings: Settings,
                path: str | Path) -> TDOAReader:
    """Read the files, and check against them the settings, which came from `path`."""
    limit = MAX_DETECTIONS * (RAW_CLICKS if 'cluster_gap' in settings else 1)
    reader = TDOAReader(measurements, receivers, **{'max_detections': limit} | _pick(
        settings, 'scan_interval', 'propagation_speed', 'noise_std', 'max_scans', 'max_detections',
        'encoding', 'decimal_mark', 'date_order', 'time_zone', 'start_time'))
    for key, box in _pick(settings, 'birth_region', 'bounds').items():
        if len(box) != reader.num_axes:
            raise InputError(f'{path}: {key} has {len(box)} axes, but the positions in '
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


def feeders(reader: TDOAReader, settings: Settings) -> tuple[DetectionReader, Dropper]:
    """The source for the tracker, and the feeder in it that drops rows, if any."""
    dropper: Dropper = None
    if reader.has_pings:
        dropper = ArrivalOutlierFeeder(reader, **_pick(settings, threshold='outlier_threshold'))
    elif 'cluster_gap' in settings:
        dropper = ClickClusterFeeder(
            reader, **_pick(settings, gap='cluster_gap', min_size='cluster_min_size'))
    source: DetectionReader = dropper or reader
    if 'learn_clutter' in settings:
        source = ClutterLearningFeeder(
            source, datetime.timedelta(seconds=settings['scan_interval']),
            look_ahead=settings['learn_clutter'] == 'whole_file',
            **_pick(settings, min_age='clutter_min_age', memory='clutter_memory'))
    return source, dropper


def tracker_for(reader: TDOAReader, source: DetectionReader, settings: Settings,
                max_history: int | None) -> MultisensorTracker:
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
        max_history=max_history, **options)
    if reader.has_pings and 'preset' not in settings and tracker.initiator:
        tracker.initiator.num_tiles = PING_TILES
    return tracker
