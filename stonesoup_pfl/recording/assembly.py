"""Build the reader, the feeders and the tracker that a recording's settings ask for."""
import copy
import datetime
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stonesoup.models.transition import TransitionModel
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.reader.base import DetectionReader

from ..bounds import StateBounds
from ..build import build_tracker
from ..core.jit import Array
from ..detectability import MarkovDetectability
from ..feeder.clicks import ClickClusterFeeder
from ..feeder.clutter import ClutterLearningFeeder
from ..learning import motion, sharing
from ..learning.site import SPEED
from ..models import DiscreteConstantVelocity
from ..reader import LAYOUTS, MAX_DETECTIONS, TDOAReader
from ..sensor import SensorProfile, UniformDelayClutter
from ..tables import InputError, sounds
from ..tables.arrivals import PING_SENSOR
from ..tables.degrees import Origin
from ..tables.delays import DelayRows
from ..tables.source import ParsedFiles
from ..tagged import TagTracker
from ..tracker import MultisensorTracker
from .curved_bounds import CurvedBounds, bounds_on_flat_axes
from .parameters import to_parameters
from .reader_rows import arrivals_of, delays_of, set_rows
from .settings import DELAY_ONLY_KEYS, PING_ONLY_KEYS, PartialSettings, Settings

#: Birth tiles for a ping that has no fix. They are few, since each ping has other receivers and so
#: needs its own, and since a ping locates its source even from coarse ones.
NUM_PING_TILES = 200
#: Clustering shrinks a scan, so before it a scan may be this many times the usual limit.
UNCLUSTERED_LIMIT_RATIO = 10
#: The settings that a `TDOAReader` takes under the same names.
READER_KEYS = ('scan_interval', 'propagation_speed', 'noise_std', 'max_scans', 'max_arrivals',
               'corrections', 'encoding', 'decimal_mark', 'date_order', 'time_zone', 'start_time',
               'columns')


@dataclass
class Recording:
    """A recording's files, which are parsed once for all the settings that are tried on them."""

    measurements: Path
    receivers: Path
    given: PartialSettings
    settings_name: str | Path  # for messages
    needs_pings: bool = False  # because a file of pings is to be written

    @cached_property
    def source(self) -> ParsedFiles:
        given = self.given
        return ParsedFiles.parse(
            LAYOUTS, self.measurements, self.receivers, encoding=given.encoding,
            decimal_mark=given.decimal_mark, date_order=given.date_order,
            time_zone=given.time_zone, start_time=given.start_time, columns=given.columns,
            use_heights=self.uses_heights)

    @property
    def uses_heights(self) -> bool:
        """Settings with a box of two axes are for a plane."""
        return all(len(box) != 2 for box in _boxes(self.given).values())

    @cached_property
    def has_delays(self) -> bool:
        """Whether the file has a column of delays, even if they are tracked as pings."""
        return self.source.table.layout == DelayRows.COLUMNS

    def free_source(self) -> None:
        """Drop the parsed text, which on a long file takes more memory than tracking does."""
        vars(self).pop('source', None)

    def with_pairs_reversed(self) -> 'Recording':
        table = copy.copy(self.source.table)
        table.columns = table.columns | {'receiver_a': table.columns['receiver_b'],
                                         'receiver_b': table.columns['receiver_a']}
        recording = replace(self)
        recording.source = self.source._replace(table=table)
        return recording

    def reader(self, settings: PartialSettings) -> TDOAReader:
        """Load the rows, and check the settings against them."""
        usual_limit = MAX_DETECTIONS
        if settings.cluster_gap is not None:
            usual_limit *= UNCLUSTERED_LIMIT_RATIO
        reader = TDOAReader(
            self.measurements, self.receivers, source=self.source, use_heights=self.uses_heights,
            max_detections=settings.max_detections or usual_limit, **settings.only(*READER_KEYS))
        if self.has_delays and settings.ping_interval is not None:
            arrivals, num_unjoined = sounds.as_arrivals(delays_of(reader))
            set_rows(reader, arrivals)
            if num_unjoined:
                reader.rows_rejected[sounds.UNJOINED] += num_unjoined
        try:
            self._check_keys(reader, settings)
            self._check_names(reader, settings)
        except InputError as error:
            raise InputError(f'{self.settings_name}: {error}') from None
        return reader

    def check_pings(self, reader: TDOAReader) -> None:
        if self.needs_pings and not reader.has_pings:
            raise InputError(
                f'{self.measurements}: its delays are tracked as scans, so it has no pings to '
                'write: set ping_interval if the rows of one time are one sound')

    def _check_keys(self, reader: TDOAReader, settings: PartialSettings) -> None:
        for key, box in _boxes(settings).items():
            if len(box) != reader.num_axes:
                raise InputError(f'{key} has {len(box)} axes, but the positions in '
                                 f'{self.receivers} have {reader.num_axes}')
        if reader.has_pings:
            kind, wrong_keys = 'arrival times', list(DELAY_ONLY_KEYS)
        else:
            kind, wrong_keys = 'delays', list(PING_ONLY_KEYS)
        for key in wrong_keys:
            if key in settings:
                raise InputError(f'{key} does not apply to a file of {kind}')
        region = settings.birth_region
        if settings.bounds is not None and region is not None:
            bounds = bounds_on_flat_axes(settings.bounds, region, reader.origin)
            if ((region[:, 0] >= bounds[:, 1]) | (region[:, 1] <= bounds[:, 0])).any():
                raise InputError('birth_region lies outside the bounds')

    def _check_names(self, reader: TDOAReader, settings: PartialSettings) -> None:
        for name in sorted(settings.prob_detect_by_pair or {}):
            if name not in delays_of(reader).models:
                raise InputError(f'prob_detect_by_pair has {name!r}, which is not a pair in '
                                 f'{self.measurements}: write its receivers in order, as in A-B')
        parts = ('clock', *'xyz'[:reader.num_axes])
        site_errors = {f'{name} {part}' for name in reader.receivers for part in parts} | {SPEED}
        for name in sorted(settings.remaining_errors or {}):
            if name not in site_errors:
                raise InputError(f'remaining_errors has {name!r}, which is not speed, nor a '
                                 f'receiver in {self.receivers} followed by clock or an axis')


def _boxes(settings: PartialSettings) -> dict[str, Array]:
    boxes = {'birth_region': settings.birth_region, 'bounds': settings.bounds}
    return {key: box for key, box in boxes.items() if box is not None}


def with_default_method(settings: Settings) -> Settings:
    """Keep the model, and drop the keys that choose how it is tracked."""
    return replace(settings, preset=None, declaration_threshold=None, prune_threshold=None)


def _without_none(**properties: object) -> dict[str, object]:
    """Leave out what the settings do not give, so that a component keeps its default."""
    return {name: value for name, value in properties.items() if value is not None}


class DelayFeeders(NamedTuple):
    detector: DetectionReader  # for the tracker: the last feeder, or the reader if there is none
    clusters: ClickClusterFeeder | None  # it counts the rows that it drops


def delay_feeders(reader: TDOAReader, settings: Settings) -> DelayFeeders:
    clusters = cluster_feeder(reader, settings)
    detector = clusters or reader
    if settings.learn_clutter is not None:
        look_ahead = settings.learn_clutter == 'whole_file'
        return DelayFeeders(clutter_feeder(detector, settings, look_ahead), clusters)
    return DelayFeeders(detector, clusters)


def cluster_feeder(reader: TDOAReader, settings: Settings) -> ClickClusterFeeder | None:
    if settings.cluster_gap is None:
        return None
    return ClickClusterFeeder(
        reader, gap=settings.cluster_gap, **_without_none(min_size=settings.cluster_min_size))


def clutter_feeder(detector: DetectionReader, settings: Settings,
                   look_ahead: bool) -> ClutterLearningFeeder:
    return ClutterLearningFeeder(
        detector, datetime.timedelta(seconds=settings.scan_interval), look_ahead=look_ahead,
        **_without_none(min_age=settings.clutter_min_age, memory=settings.clutter_memory))


def steady_motion(settings: Settings, are_pings: bool, acceleration_std: float) -> TransitionModel:
    """Nearly constant velocity, without manoeuvres or stops."""
    num_axes = len(settings.birth_region)
    if not are_pings:
        return DiscreteConstantVelocity(acceleration_std, num_axes=num_axes)
    # Pings come at any time, so the noise is white. It changes a velocity as much in one interval.
    axis = ConstantVelocity(acceleration_std**2 * settings.rate_interval)
    return CombinedLinearGaussianTransitionModel([axis] * num_axes)


def chance_interval(settings: Settings, are_pings: bool) -> datetime.timedelta | None:
    """The time that the model's chances are for, or None if they are for a scan."""
    return datetime.timedelta(seconds=settings.rate_interval) if are_pings else None


def delay_tracker(reader: TDOAReader, settings: Settings,
                  max_history: int | None) -> MultisensorTracker:
    sensors = reader.sensors(settings.prob_detect, settings.clutter_rate)
    by_pair = settings.prob_detect_by_pair or {}
    for sensor in sensors:
        sensor.prob_detect = by_pair.get(str(sensor.name), sensor.prob_detect)
    # Learning keeps one reader, and so one noise in the models, for all the noises that it tries.
    noise_scale = settings.noise_std / reader.noise_std
    if settings.shared_noise:
        chances = np.array([sensor.prob_detect for sensor in sensors])
        redundancy = sharing.redundancy(sensors, chances)
        noise_scale *= sharing.noise_inflation(settings.shared_noise, redundancy)
    for sensor in sensors:
        sensor.noise_scale = noise_scale
    return _tracker(reader, sensors, settings, settings.birth_rate, 1.0, max_history)


def ping_tracker(reader: TDOAReader, settings: Settings, tag: str,
                 max_history: int | None) -> MultisensorTracker:
    """Build the tracker for one tag. With an empty tag, it has no tag's own settings."""
    seconds = settings.heard_interval(tag)
    clutter = UniformDelayClutter(settings.clutter_rate * seconds / settings.rate_interval)
    sensor = SensorProfile(None, 1.0, clutter, PING_SENSOR,
                           report_interval=datetime.timedelta(seconds=seconds))
    motion_scale = (settings.motion_scale_by_tag or {}).get(tag, 1.0)
    tracker = _tracker(
        reader, [sensor], settings, settings.births_per_ping, motion_scale, max_history)
    if settings.preset is None and tracker.initiator:
        tracker.initiator.num_tiles = NUM_PING_TILES
    if arrivals_of(reader).tags and settings.tracks_offline:
        tracker.ghost_resolver = None  # a tag is one object, and all is revised at the end
    return tracker


def tag_tracker(reader: TDOAReader, settings: Settings, max_history: int | None) -> TagTracker:
    special_tags = {*(settings.ping_interval_by_tag or {}), *(settings.motion_scale_by_tag or {})}
    return TagTracker(
        ping_tracker(reader, settings, '', max_history), fill_gaps=False,
        own_trackers={tag: ping_tracker(reader, settings, tag, max_history)
                      for tag in reader.tags if tag in special_tags})


def _tracker(reader: TDOAReader, sensors: list[SensorProfile], settings: Settings,
             birth_rate: float, motion_scale: float,
             max_history: int | None) -> MultisensorTracker:
    if settings.tail_prob is not None and settings.tail_scale is not None:
        for sensor in sensors:
            sensor.tail_prob, sensor.tail_scale = settings.tail_prob, settings.tail_scale
    interval = chance_interval(settings, reader.has_pings)
    detectability = None
    if settings.audible_prob_on is not None:
        detectability = MarkovDetectability(
            settings.audible_prob_on, settings.audible_prob_off, interval)
    properties = _without_none(
        declaration_threshold=settings.declaration_threshold, max_objects=settings.max_objects,
        detectability=detectability, bounds=_bounds(settings, reader.origin))
    pairs = None if reader.has_pings else [str(sensor.name) for sensor in sensors]
    return build_tracker(
        sensors, transition_model=_motion(settings, pairs, motion_scale), acceleration_std=None,
        birth_region=settings.birth_region, birth_velocity_std=settings.birth_velocity_std,
        birth_density=None, birth_rate=birth_rate, initial_objects=settings.initial_objects or 0.0,
        prob_survival=settings.prob_survival,
        scan_interval=None if interval is None else interval.total_seconds(),
        preset=settings.preset, seed=settings.seed or 0, prune_threshold=settings.prune_threshold,
        max_history=max_history,
        check_model=False,  # a recording has its own diagnosis
        **properties)


def _motion(settings: Settings, pairs: list[str] | None, scale: float) -> TransitionModel:
    are_pings = pairs is None
    parameters = to_parameters(settings, pairs)
    if parameters.manoeuvre_on or parameters.still_on:
        return motion.switching_model(steady_motion(settings, are_pings, 1.0), parameters, scale,
                                      chance_interval(settings, are_pings))
    return steady_motion(settings, are_pings, scale * parameters.motion)


def _bounds(settings: Settings, origin: Origin | None) -> StateBounds | None:
    if settings.bounds is None and settings.max_speed is None:
        return None
    limits = np.tile([-np.inf, np.inf], (2 * len(settings.birth_region), 1))
    if settings.bounds is not None:
        limits[::2] = settings.bounds
    if settings.max_speed is not None:
        limits[1::2] = -settings.max_speed, settings.max_speed
    mapping = tuple(range(len(limits)))
    if origin is not None and settings.bounds is not None and len(settings.bounds) == 3:
        return CurvedBounds(limits, mapping, origin)
    return StateBounds(limits, mapping)
