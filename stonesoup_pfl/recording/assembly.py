"""The reader, the feeders and the tracker that a recording's settings ask for."""
import copy
import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
from stonesoup.models.transition import TransitionModel
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.reader.base import DetectionReader

from ..bounds import StateBounds
from ..build import build_tracker
from ..detectability import MarkovDetectability
from ..feeder.clicks import ClickClusterFeeder
from ..feeder.clutter import ClutterLearningFeeder
from ..learning import motion, sharing
from ..learning.site import SPEED
from ..models import DiscreteConstantVelocity
from ..reader import LAYOUTS, MAX_DETECTIONS, TDOAReader
from ..sensor import SensorProfile, UniformDelayClutter
from ..tables import InputError, sounds
from ..tables.arrivals import SENSOR, Arrivals
from ..tables.degrees import Origin
from ..tables.delays import Delays
from ..tables.source import Source
from ..tagged import TagTracker
from ..tracker import MultisensorTracker
from . import figures
from .curved import CurvedBounds, on_the_axes
from .settings import DELAYS_ONLY, PINGS_ONLY, Settings, without_off

#: For the pings that have no fix. Each needs its own, and locates its source from coarse ones.
PING_TILES = 200
RAW_CLICKS = 10  # clustering shrinks a scan, so it may start this many times over the usual limit
FORM = ('encoding', 'decimal_mark', 'date_order', 'time_zone', 'start_time', 'columns')


def _pick(settings: Mapping[str, object], *same: str, **renamed: str) -> dict[str, Any]:
    """Arguments from the settings that are present, so that components keep their defaults."""
    return {argument: settings[key] for argument, key in (*zip(same, same), *renamed.items())
            if key in settings}


@dataclass
class Recording:
    """Its files, which are parsed once for all the settings that are tried on them."""

    measurements: Path
    receivers: Path
    given: Settings
    name: str | Path  # of the settings
    needs_pings: bool = False  # for an output

    @cached_property
    def source(self) -> Source:
        return Source.parse(LAYOUTS, self.measurements, self.receivers,
                            use_heights=self.uses_heights, **_pick(self.given, *FORM))

    @property
    def uses_heights(self) -> bool:
        """Settings with boxes of two axes are for a plane."""
        return all(len(box) != 2 for box in _pick(self.given, 'birth_region', 'bounds').values())

    @cached_property
    def has_delays(self) -> bool:
        return self.source.table.layout == Delays.COLUMNS

    def forget(self) -> None:
        """The text of a long file takes more memory than tracking it does."""
        vars(self).pop('source', None)

    def with_pairs_reversed(self) -> 'Recording':
        table, other = copy.copy(self.source.table), replace(self)
        table.columns = table.columns | {'receiver_a': table.columns['receiver_b'],
                                         'receiver_b': table.columns['receiver_a']}
        other.source = self.source._replace(table=table)
        return other

    def reader(self, settings: Settings) -> TDOAReader:
        """Load the rows, and check the settings against them."""
        limit = MAX_DETECTIONS * (RAW_CLICKS if 'cluster_gap' in settings else 1)
        reader = TDOAReader(
            self.measurements, self.receivers, source=self.source, use_heights=self.uses_heights,
            **{'max_detections': limit} | _pick(
                settings, 'scan_interval', 'propagation_speed', 'noise_std', 'max_scans',
                'max_detections', 'max_arrivals', 'corrections', *FORM))
        if self.has_delays and 'ping_interval' in settings:
            reader._rows, num_unjoined = sounds.as_arrivals(cast(Delays, reader._rows))
            reader.has_pings = True
            if num_unjoined:
                reader.rows_rejected[sounds.UNJOINED] += num_unjoined
        self._check(reader, settings)
        return reader

    def check_pings(self, reader: TDOAReader) -> None:
        if self.needs_pings and not reader.has_pings:
            raise InputError(
                f'{self.measurements}: its delays are tracked as scans, so it has no pings to '
                'write: set ping_interval if the rows of one time are one sound')

    def _check(self, reader: TDOAReader, settings: Settings) -> None:
        for key, box in _pick(settings, 'birth_region', 'bounds').items():
            if len(box) != reader.num_axes:
                raise InputError(f'{self.name}: {key} has {len(box)} axes, but the positions in '
                                 f'{self.receivers} have {reader.num_axes}')
        for key in DELAYS_ONLY if reader.has_pings else PINGS_ONLY:
            if key in settings:
                raise InputError(f'{self.name}: {key} does not apply to a file of '
                                 + ('arrival times' if reader.has_pings else 'delays'))
        if 'bounds' in settings and 'birth_region' in settings:
            region = settings['birth_region']
            bounds = on_the_axes(settings['bounds'], region, reader.origin)
            if ((region[:, 0] >= bounds[:, 1]) | (region[:, 1] <= bounds[:, 0])).any():
                raise InputError(f'{self.name}: birth_region lies outside the bounds')
        for name in sorted(settings.get('prob_detect_by_pair', {}).keys() - set(
                getattr(reader._rows, 'names', ()))):
            raise InputError(f'{self.name}: prob_detect_by_pair has {name!r}, which is not a pair '
                             f'in {self.measurements}: write its receivers in order, as in A-B')
        known = {SPEED, *(f'{name} {part}' for name in reader.receivers
                          for part in ('clock', *'xyz'[:reader.num_axes]))}
        for name in sorted(settings.get('remaining_errors', {}).keys() - known):
            raise InputError(f'{self.name}: remaining_errors has {name!r}, which is not speed, '
                             f'nor a receiver in {self.receivers} followed by clock or an axis')


def for_trials(settings: Settings) -> Settings:
    """Without the keys that choose a method, and not a model."""
    return without_off({key: value for key, value in settings.items() if key not in (
        'preset', 'declaration_threshold', 'prune_threshold')})


def delay_feeders(reader: TDOAReader,
                  settings: Settings) -> tuple[DetectionReader, ClickClusterFeeder | None]:
    """The source for the tracker, and the feeder in it that drops rows, if any."""
    dropper = None
    if 'cluster_gap' in settings:
        dropper = ClickClusterFeeder(
            reader, **_pick(settings, gap='cluster_gap', min_size='cluster_min_size'))
    source: DetectionReader = dropper or reader
    if 'learn_clutter' in settings:
        source = ClutterLearningFeeder(
            source, datetime.timedelta(seconds=settings['scan_interval']),
            look_ahead=settings['learn_clutter'] == 'whole_file',
            **_pick(settings, min_age='clutter_min_age', memory='clutter_memory'))
    return source, dropper


def unit_motion(settings: Settings,
                are_pings: bool) -> tuple[TransitionModel, datetime.timedelta | None]:
    """The model for an acceleration of 1, and the interval that chances are for, if not a scan."""
    num_axes = len(settings['birth_region'])
    if not are_pings:
        return DiscreteConstantVelocity(1.0, num_axes=num_axes), None
    # White noise, which changes a velocity as much in one interval, does not depend on the steps.
    seconds = figures.model_interval(settings)
    return (CombinedLinearGaussianTransitionModel([ConstantVelocity(seconds)] * num_axes),
            datetime.timedelta(seconds=seconds))


def delay_tracker(reader: TDOAReader, settings: Settings,
                  max_history: int | None) -> MultisensorTracker:
    sensors = reader.sensors(settings['prob_detect'], settings['clutter_rate'])
    for sensor in sensors:
        sensor.prob_detect = settings.get('prob_detect_by_pair', {}).get(
            str(sensor.name), sensor.prob_detect)
    scale = settings['noise_std'] / reader.noise_std
    if share := settings.get('shared_noise'):
        chances = np.array([sensor.prob_detect for sensor in sensors])
        scale *= sharing.widening(share, sharing.redundancy(sensors, chances))
    for sensor in sensors:
        sensor.noise_scale = scale
    return _tracker(sensors, settings, settings['birth_rate'], 1.0, reader.origin, max_history)


def ping_tracker(reader: TDOAReader, settings: Settings, tag: str,
                 max_history: int | None) -> MultisensorTracker:
    """For one tag, or for pings that have none."""
    seconds = figures.ping_interval(settings, tag)
    clutter = UniformDelayClutter(
        settings['clutter_rate'] * seconds / figures.model_interval(settings))
    sensor = SensorProfile(None, 1.0, clutter, SENSOR,
                           report_interval=datetime.timedelta(seconds=seconds))
    tracker = _tracker([sensor], settings, figures.undetected_objects(settings),
                       settings.get('motion_scale_by_tag', {}).get(tag, 1.0), reader.origin,
                       max_history)
    if 'preset' not in settings and tracker.initiator:
        tracker.initiator.num_tiles = PING_TILES
    if cast(Arrivals, reader._rows).tags and figures.looks_back(settings):
        tracker.ghost_resolver = None  # a tag is one object, and all is revised at the end
    return tracker


def tag_tracker(reader: TDOAReader, settings: Settings, max_history: int | None) -> TagTracker:
    tags = [tag for tag in reader.tags if tag in settings.get('ping_interval_by_tag', {})
            or tag in settings.get('motion_scale_by_tag', {})]
    return TagTracker(
        ping_tracker(reader, settings, '', max_history), fill_gaps=False,
        own_trackers={tag: ping_tracker(reader, settings, tag, max_history) for tag in tags})


def _tracker(sensors: list[SensorProfile], settings: Settings, birth_rate: float,
             motion_scale: float, origin: Origin | None,
             max_history: int | None) -> MultisensorTracker:
    if 'tail_prob' in settings:
        for sensor in sensors:
            sensor.tail_prob, sensor.tail_scale = settings['tail_prob'], settings['tail_scale']
    options = _pick(settings, 'birth_region', 'birth_velocity_std', 'prob_survival', 'preset',
                    'seed', 'declaration_threshold', 'prune_threshold', 'max_objects',
                    'initial_objects')
    are_pings = sensors[0].report_interval is not None
    unit, interval = unit_motion(settings, are_pings)
    modes = figures.parameters_of(
        settings, None if are_pings else [str(sensor.name) for sensor in sensors])
    if modes.manoeuvre_on or modes.still_on:
        options['transition_model'] = motion.switching_model(unit, modes, motion_scale, interval)
    elif are_pings:
        acceleration = motion_scale * modes.motion
        axis = ConstantVelocity(acceleration**2 * figures.model_interval(settings))
        options['transition_model'] = CombinedLinearGaussianTransitionModel(
            [axis] * len(settings['birth_region']))
    else:
        options['acceleration_std'] = modes.motion
    if interval is not None:
        options['scan_interval'] = interval.total_seconds()
    if 'audible_prob_on' in settings:
        options['detectability'] = MarkovDetectability(
            settings['audible_prob_on'], settings['audible_prob_off'], interval)
    if 'bounds' in settings or 'max_speed' in settings:
        options['bounds'] = _bounds(settings, origin)
    return build_tracker(sensors, birth_rate=birth_rate, max_history=max_history,
                         check_model=False, **options)  # a recording has its own diagnosis


def _bounds(settings: Settings, origin: Origin | None) -> StateBounds:
    limits = np.tile([-np.inf, np.inf], (2 * len(settings['birth_region']), 1))
    limits[::2] = settings.get('bounds', limits[::2])
    limits[1::2] = np.multiply([-1, 1], settings.get('max_speed', np.inf))
    mapping = tuple(range(len(limits)))
    if origin is not None and len(settings.get('bounds', ())) == 3:
        return CurvedBounds(limits, mapping, origin)
    return StateBounds(limits, mapping)
