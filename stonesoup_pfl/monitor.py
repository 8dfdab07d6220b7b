"""Measure how well a tracker's model fits its detections.

A `FitMonitor` keeps a bounded sample of a run's scans. From that sample it reports a `Fit`: the
size of the residuals, the rates of detection and clutter, and any sensor that stands out.
"""
import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import TrackFeeder
from stonesoup.types.track import Track

from .batch.routing import group_numbers
from .core.jit import Array
from .filtering.marginals import reports_of
from .filtering.progress import ScanInProgress
from .learning.audibility import find_audible
from .learning.monitored import MonitoredSample, MonitoredScan
from .sensor import SensorProfile, TDOASensor
from .support import checks
from .support.instants import instant
from .support.properties import Property
from .tagged import UNTAGGED, TagTracker, scans_at, template_of
from .tracker import MultisensorTracker

BLOCK_SIZE = 20  # successive scans that are kept or dropped together, so that runs of misses show
MAX_LEVERAGE = 0.9  # every residual counts as at least a tenth of a degree of freedom
MAX_RESIDUAL = 5.0  # longer ones are clipped: a birth may take a detection that no gate would

#: A sensor is an outlier only if it differs from the others by this many standard errors,
MIN_STANDARD_ERRORS = 5.0
#: and by enough to matter. So it has under this share of the detections that their rate gives,
OUTLIER_DETECTION_SHARE = 0.5
#: or a mean residual over this share of their root mean square,
OUTLIER_BIAS = 0.8
#: or a root mean square this many times theirs.
OUTLIER_RESIDUAL_RATIO = 1.6
MIN_COMPARED_SENSORS = 3  # of two that differ, either may be the odd one


@dataclass(frozen=True)
class Fit:
    """How well the model fitted a run, for all sensors together or for one.

    A value is ``None`` if the run had nothing to estimate it from.
    """

    #: The number of detections that were associated with tracks, in the scans that were kept.
    num_detections: int
    #: The root mean square of their residuals, over the noise that the tracker assumed. It should
    #: be near 1. Gates cut long residuals off, so 1.5 can mean a noise many times too small.
    residual_ratio: float | None
    #: The mean of their residuals, in the same unit. It should be near 0.
    mean_residual: float | None
    #: The share of scans in which a sensor detected a track, leaving out the track's silences. For
    #: a sensor of events, it is the mean number of a track's detections in a scan.
    detection_rate: float | None
    #: What the sensors' ``prob_detect`` or ``report_interval`` say that rate should be.
    expected_detection_rate: float | None
    #: The mean number of detections that belonged to no track, for one sensor and scan.
    clutter_rate: float
    #: The fit of each sensor, by its name, or else by its number from 1.
    sensors: dict[str, 'Fit']
    #: The sensors that fit far worse than the others, each with a phrase that says how.
    outliers: dict[str, str]


class FitMonitor(TrackFeeder):
    """Passes on a tracker's scans, and keeps a sample of them from which to judge its model.

    Iterate over it in place of the tracker, or call :meth:`note` after each ``update_tracker``.
    Then :meth:`fit` gives the result. A detection has a residual only if it is more likely than
    not its track's.
    """

    reader: MultisensorTracker | TagTracker = Property(doc='The tracker to monitor.')
    most_detections: int | None = Property(
        default=5000,
        doc='About the most detections to keep. Of a run with more, it keeps evenly spread blocks '
            'of scans. ``None`` keeps all.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.kind('reader', self.reader, (MultisensorTracker, TagTracker), 'the tracker itself')
        if self.most_detections is not None:
            checks.whole_number('most_detections', self.most_detections)
        self._notes: list[MonitoredScan] = []  # the scans that are kept
        self._size = 0  # their total `_size_of`
        self._stride = 1  # one block in so many is kept
        self._time: datetime.datetime | None = None  # of the latest scan
        self._number = -1  # of the latest scan

    @property
    def sensors(self) -> Sequence[SensorProfile | TDOASensor]:
        """The tracker's sensors."""
        return self.reader.sensors

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        for time, tracks in self.reader:
            self.note(time)
            yield time, tracks

    def note(self, time: datetime.datetime) -> None:
        """Record the scan that the tracker has just processed, which has this time.

        If a scan arrives in several calls, the last record of it replaces the earlier ones.
        """
        time = instant(time)
        if time != self._time:
            self._time = time
            self._number += 1
        elif self._notes and self._notes[-1].time == time:
            self._size -= _size_of(self._notes.pop())
        block, place_in_block = divmod(self._number, BLOCK_SIZE)
        if block % self._stride != 0:
            return
        scan = self._read_scan(time)
        self._notes.append(scan)
        self._size += _size_of(scan)
        max_size = self.most_detections or np.inf
        # Thinning waits for the end of a block, and for a third one, so that two are left.
        if self._size > max_size and block >= 2 and place_in_block == BLOCK_SIZE - 1:
            self._drop_every_other_block()

    def fit(self) -> Fit:
        """Return the fit of the scans so far."""
        return measure_fit(self._sample(), self.reader)

    def _read_scan(self, time: datetime.datetime) -> MonitoredScan:
        """Gather the latest scan from the tracker, or from each tag's tracker that had one."""
        is_tagged = isinstance(self.reader, TagTracker)
        by_tag = scans_at(self.reader, time)
        scans = list(by_tag.values())
        reports = [report for scan in scans for report in reports_of(scan.outcome.marginals)]
        angles = scans[0].predicted.angles if scans else ()
        states, expected_events = [], []
        for track in sorted(self.reader.tracks, key=lambda track: str(track.id)):
            tag = str(track.metadata['tag']) if is_tagged else UNTAGGED
            states.append((str(track.id), track.state))
            expected_events.append(_expected_events(by_tag[tag]) if tag in by_tag else {})
        return MonitoredScan(self._number, time, reports, states, angles, expected_events)

    def _drop_every_other_block(self) -> None:
        self._stride *= 2
        self._notes = [scan for scan in self._notes
                       if (scan.number // BLOCK_SIZE) % self._stride == 0]
        self._size = sum(_size_of(scan) for scan in self._notes)

    def _sample(self) -> MonitoredSample:
        predictor = template_of(self.reader).predictor
        return MonitoredSample(self._notes, len(self.sensors), predictor)


def _expected_events(scan: ScanInProgress) -> dict[int, float]:
    """Return the mean number of an object's detections in the scan, by each sensor of events."""
    expected: dict[int, float] = {}
    for report in scan.outcome.reports:
        if report.exposure is not None and report.prob_uniform is not None:
            count = report.prob_uniform * report.exposure
            expected[report.index] = expected.get(report.index, 0.0) + count
    return expected


def _size_of(scan: MonitoredScan) -> int:
    """Return its number of detections, and one more so that empty scans are bounded too."""
    return 1 + sum([report.count for report in scan.reports])


class _Totals(NamedTuple):
    """Sums over a sample, each with one entry for each sensor."""

    num_associated: Array
    num_in_view: Array  # the nodes that it could have detected, and that were audible
    num_detected: Array  # how many of those it did. A sensor of events counts every detection
    num_expected: Array  # and how many it should have
    num_rows: Array  # that have residuals
    residual_sums: Array
    squared_sums: Array
    degrees_of_freedom: Array  # what `squared_sums` should be


def measure_fit(sample: MonitoredSample, tracker: MultisensorTracker | TagTracker) -> Fit:
    totals = _add_up(sample, tracker)
    clutter_rates = sample.num_unassociated().sum(axis=0) / max(len(sample.counts), 1)
    names = [sensor.name or str(number + 1) for number, sensor in enumerate(tracker.sensors)]
    by_sensor = {name: _fit_of(totals, slice(number, number + 1), clutter_rates[number])
                 for number, name in enumerate(names)}
    overall = _fit_of(totals, slice(None), clutter_rates.mean())
    return replace(overall, sensors=by_sensor, outliers=_find_outliers(names, totals))


def _add_up(sample: MonitoredSample, tracker: MultisensorTracker | TagTracker) -> _Totals:
    num_sensors = len(tracker.sensors)
    is_in_view = sample.prob_detect > 0
    if template_of(tracker).detectability is not None:
        is_in_view &= find_audible(sample, group_numbers(tracker.sensors))
    associated = sample.num_associated
    detected = np.where(sample.counts_events, associated, associated.clip(0, 1))
    rows = sample.rows()
    residuals = rows.residuals.clip(-MAX_RESIDUAL, MAX_RESIDUAL)
    freedoms = 1 - rows.leverages.clip(0, MAX_LEVERAGE)
    return _Totals(
        num_associated=associated.sum(axis=0),
        num_in_view=is_in_view.sum(axis=0),
        num_detected=np.where(is_in_view, detected, 0).sum(axis=0),
        num_expected=np.where(is_in_view, sample.prob_detect, 0.0).sum(axis=0),
        num_rows=np.bincount(rows.sensors, minlength=num_sensors),
        residual_sums=np.bincount(rows.sensors, residuals, num_sensors),
        squared_sums=np.bincount(rows.sensors, residuals**2, num_sensors),
        degrees_of_freedom=np.bincount(rows.sensors, freedoms, num_sensors))


def _fit_of(totals: _Totals, sensors: slice, clutter_rate: float) -> Fit:
    """Return the fit of these sensors together."""
    def ratio(numerators: Array, denominators: Array) -> float | None:
        denominator = float(denominators[sensors].sum())
        return float(numerators[sensors].sum()) / denominator if denominator else None

    variance = ratio(totals.squared_sums, totals.degrees_of_freedom)
    return Fit(
        num_detections=int(totals.num_associated[sensors].sum()),
        residual_ratio=None if variance is None else variance**0.5,
        mean_residual=ratio(totals.residual_sums, totals.num_rows),
        detection_rate=ratio(totals.num_detected, totals.num_in_view),
        expected_detection_rate=ratio(totals.num_expected, totals.num_in_view),
        clutter_rate=float(clutter_rate), sensors={}, outliers={})


def _find_outliers(names: list[str], totals: _Totals) -> dict[str, str]:
    """Compare each sensor with the median one. A low rate is named first, and then a bias."""
    if np.count_nonzero(totals.num_in_view) < MIN_COMPARED_SENSORS:
        return {}
    # A sensor that has no data gets NaN, which passes no test.
    with np.errstate(divide='ignore', invalid='ignore'):
        return _residual_outliers(names, totals) | _detection_outliers(names, totals)


def _residual_outliers(names: list[str], totals: _Totals) -> dict[str, str]:
    has_rows = totals.num_rows > 0
    if not has_rows.any():
        return {}
    spreads = np.sqrt(totals.squared_sums / totals.degrees_of_freedom)
    means = totals.residual_sums / totals.num_rows
    usual_spread = np.median(spreads[has_rows])
    by_chance = MIN_STANDARD_ERRORS / np.sqrt(totals.num_rows)
    is_noisy = spreads > usual_spread * np.maximum(OUTLIER_RESIDUAL_RATIO, 1 + by_chance)
    is_biased = np.abs(means) > usual_spread * np.maximum(OUTLIER_BIAS, by_chance)
    outliers = {}
    for sensor in np.flatnonzero(is_noisy):
        times = spreads[sensor] / usual_spread
        outliers[names[sensor]] = f'has residuals {times:.1f} times those of the others'
    for sensor in np.flatnonzero(is_biased):
        outliers[names[sensor]] = f'is off by {means[sensor]:+.1f} times the noise'
    return outliers


def _detection_outliers(names: list[str], totals: _Totals) -> dict[str, str]:
    in_view, detected = totals.num_in_view, totals.num_detected
    # What each would have detected, if it kept to its stated rate as well as the median one does.
    expected = totals.num_expected * np.median((detected / totals.num_expected)[in_view > 0])
    by_chance = MIN_STANDARD_ERRORS * np.sqrt(expected * (1 - expected / in_view) + 1)
    is_deaf = detected < np.minimum(OUTLIER_DETECTION_SHARE * expected, expected - by_chance)
    rates, usual_rates = detected / in_view, expected / in_view
    return {names[sensor]: f'detects {rates[sensor]:.0%} of the time, '
                           f'and the others {usual_rates[sensor]:.0%}'
            for sensor in np.flatnonzero(is_deaf)}
