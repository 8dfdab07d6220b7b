"""The reader, the feeders and the tracker that a recording's settings ask for."""
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from stonesoup.reader.base import DetectionReader

from ..bounds import StateBounds
from ..build import build_tracker
from ..detectability import MarkovDetectability
from ..feeder.clicks import ClickClusterFeeder
from ..feeder.clutter import ClutterLearningFeeder
from ..feeder.outliers import ArrivalOutlierFeeder
from ..fit.site import SPEED
from ..models import DiscreteConstantVelocity, TDOAMeasurementModel
from ..reader import LAYOUTS, MAX_DETECTIONS, TDOAReader
from ..sensor import SensorProfile
from ..switching import SwitchingTransitionModel
from ..tagged import TagTracker
from ..tracker import MultisensorTracker
from . import InputError
from .settings import Settings
from .source import Source

PING_TILES = 200  # each ping needs its own tiles, and locates its source from coarse ones
RAW_CLICKS = 10  # clustering shrinks a scan, so it may start this many times over the usual limit
FORM = ('encoding', 'decimal_mark', 'date_order', 'time_zone', 'start_time')

Dropper = ArrivalOutlierFeeder | ClickClusterFeeder | None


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

    @cached_property
    def source(self) -> Source:
        return Source.parse(LAYOUTS, self.measurements, self.receivers, **_pick(self.given, *FORM))

    def forget(self) -> None:
        """The text of a long file takes more memory than tracking it does."""
        vars(self).pop('source', None)

    def reader(self, settings: Settings) -> TDOAReader:
        """Load the rows, and check the settings against them."""
        limit = MAX_DETECTIONS * (RAW_CLICKS if 'cluster_gap' in settings else 1)
        reader = TDOAReader(
            self.measurements, self.receivers, source=self.source,
            **{'max_detections': limit} | _pick(
                settings, 'scan_interval', 'propagation_speed', 'noise_std', 'max_scans',
                'max_detections', 'corrections', *FORM))
        self._check(reader, settings)
        return reader

    def _check(self, reader: TDOAReader, settings: Settings) -> None:
        for key, box in _pick(settings, 'birth_region', 'bounds').items():
            if len(box) != reader.num_axes:
                raise InputError(f'{self.name}: {key} has {len(box)} axes, but the positions in '
                                 f'{self.receivers} have {reader.num_axes}')
        for key in (('cluster_gap', 'learn_clutter', 'shared_noise', 'prob_detect_by_pair')
                    if reader.has_pings else ('outlier_threshold',)):
            if key in settings:
                raise InputError(f'{self.name}: {key} does not apply to a file of '
                                 + ('arrival times' if reader.has_pings else 'delays'))
        if 'bounds' in settings and 'birth_region' in settings:
            region, bounds = settings['birth_region'], settings['bounds']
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


def pairs_for_a_receiver(sensors: Sequence[SensorProfile], chances: ArrayLike) -> float:
    """How many times over the pairs that hear an object count a receiver's error.

    It is nearly half the mean eigenvalue of their graph's Laplacian: 6 for all the pairs of 12
    receivers. Each pair hears with one of the `chances`.
    """
    names, ends = np.unique(np.array([
        cast(TDOAMeasurementModel, sensor.source).receiver_names for sensor in sensors]),
        return_inverse=True)
    graph = coo_matrix((np.ones(len(sensors)), ends.reshape(-1, 2).T), (len(names),) * 2)
    rank = len(names) - connected_components(graph, directed=False)[0]
    return float(max(1 + np.sum(chances) / rank - np.max(chances), 1))


def sensors_for(reader: TDOAReader, settings: Settings) -> list[SensorProfile]:
    sensors = reader.sensors(settings['prob_detect'], settings['clutter_rate'])
    for sensor in sensors:
        sensor.prob_detect = settings.get('prob_detect_by_pair', {}).get(
            str(sensor.name), sensor.prob_detect)
        if 'tail_prob' in settings:
            sensor.tail_prob, sensor.tail_scale = settings['tail_prob'], settings['tail_scale']
    if share := settings.get('shared_noise'):
        # Independent pairs with this much more noise say as much as those that share receivers.
        count = pairs_for_a_receiver(sensors, np.array([own.prob_detect for own in sensors]))
        for sensor in sensors:
            sensor.noise_scale = (1 - share + share * count)**0.5
    return sensors


def tracker_for(reader: TDOAReader, source: DetectionReader | None, settings: Settings,
                max_history: int | None) -> MultisensorTracker | TagTracker:
    options = _pick(
        settings, 'birth_region', 'acceleration_std', 'birth_velocity_std', 'birth_rate',
        'prob_survival', 'preset', 'seed', 'declaration_threshold', 'prune_threshold',
        'max_objects')
    if 'manoeuvre_std' in settings:
        on, off = settings['manoeuvre_prob_on'], settings['manoeuvre_prob_off']
        options['transition_model'] = SwitchingTransitionModel(
            [DiscreteConstantVelocity(std, num_axes=reader.num_axes)
             for std in (options.pop('acceleration_std'), settings['manoeuvre_std'])],
            [[1 - on, on], [off, 1 - off]])
    if 'audible_prob_on' in settings:
        options['detectability'] = MarkovDetectability(
            settings['audible_prob_on'], settings['audible_prob_off'])
    if 'bounds' in settings or 'max_speed' in settings:
        limits = np.tile([-np.inf, np.inf], (2 * reader.num_axes, 1))
        limits[::2] = settings.get('bounds', limits[::2])
        limits[1::2] = np.multiply([-1, 1], settings.get('max_speed', np.inf))
        options['bounds'] = StateBounds(limits, tuple(range(len(limits))))
    tracker = build_tracker(sensors_for(reader, settings), max_history=max_history,
                            detector=None if reader.tags else source,
                            check_model=False, **options)  # a recording has its own diagnosis
    if reader.has_pings and 'preset' not in settings and tracker.initiator:
        tracker.initiator.num_tiles = PING_TILES
    return TagTracker(tracker, source, fill_gaps=False) if reader.tags else tracker
