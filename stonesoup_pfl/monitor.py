"""How well a tracker's model fits what it is given."""
import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import TrackFeeder
from stonesoup.types.track import Track

from .batch.routing import group_numbers
from .core.jit import Array
from .filtering.marginals import reports_of
from .filtering.progress import ScanInProgress
from .learning import silences
from .learning.monitored import Note, Sample
from .sensor import SensorProfile, TDOASensor
from .support import checks
from .support.instants import instant
from .support.properties import Property
from .tagged import TagTracker
from .tracker import MultisensorTracker

BLOCK = 20  # scans in a row that are kept or let go together
MOST_LEVERAGE = 0.9  # of a detection on its own residual
LONGEST = 5.0  # residual that counts in full: a birth may take a detection that no gate would
SURE = 5.0  # standard errors by which a sensor must stand out, besides being far from the rest


@dataclass(frozen=True)
class Fit:
    """What a run saw, of all sensors or of one. A figure that it cannot give is ``None``."""

    num_detections: int  #: that tracks took, in the scans that were examined
    #: Their root mean square residual, over the noise that the tracker assumed. It should be near
    #: 1. Gates cut long residuals off, so 1.5 can mean a noise that is many times too small.
    residual_ratio: float | None
    #: Their mean residual, in the same unit.
    mean_residual: float | None
    #: Of the tracks, while they were audible. For a sensor of events, it is reports in a scan.
    detection_rate: float | None
    expected_detection_rate: float | None  #: from the sensors' ``prob_detect``
    clutter_rate: float  #: detections that no track took, for one sensor and scan
    #: By its name or number, each sensor's own fit.
    sensors: dict[str, 'Fit']
    #: The sensors that fit far worse than the others, each with how.
    outliers: dict[str, str]


class FitMonitor(TrackFeeder):
    """Passes on a tracker's scans, and keeps a sample of them from which to judge its model.

    Iterate over it in place of the tracker, or call :meth:`note` after each ``update_tracker``.
    Residuals are taken only of the detections that are more likely than not their track's.
    """

    reader: MultisensorTracker | TagTracker = Property(doc='The tracker.')
    most_detections: int | None = Property(
        default=5000, doc='With more, it keeps evenly spread blocks of scans. ``None`` keeps all.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.kind('reader', self.reader, (MultisensorTracker, TagTracker), 'the tracker itself')
        if self.most_detections is not None:
            checks.whole('most_detections', self.most_detections)
        self._notes: list[Note] = []
        self._time: datetime.datetime | None = None
        self._number, self._stride, self._size = -1, 1, 0

    @property
    def sensors(self) -> Sequence[SensorProfile | TDOASensor]:
        """Those of its tracker."""
        return self.reader.sensors

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        for time, tracks in self.reader:
            self.note(time)
            yield time, tracks

    def note(self, time: datetime.datetime) -> None:
        """Take in the scan of this time, which the tracker has just processed."""
        time = instant(time)
        if time != self._time:
            self._time, self._number = time, self._number + 1
        elif self._notes and self._notes[-1].time == time:  # a further part of that scan
            self._size -= _size(self._notes.pop())
        if self._number // BLOCK % self._stride:
            return
        is_tagged = isinstance(self.reader, TagTracker)
        trackers = self.reader.trackers if is_tagged else {'': self.reader}
        scans = {tag: own._scan for tag, own in trackers.items()
                 if own._scan and own._scan.time == time}
        tracks = sorted(self.reader.tracks, key=lambda track: str(track.id))
        self._notes.append(Note(
            self._number, time,
            [own for scan in scans.values() for own in reports_of(scan.outcome.marginals)],
            [(str(track.id), track.state) for track in tracks],
            next((scan.predicted.angles for scan in scans.values()), ()),
            [_due(scans.get(str(track.metadata['tag']) if is_tagged else ''))
             for track in tracks]))
        self._size += _size(self._notes[-1])
        if self._size > (self.most_detections or self._size) and self._number >= 2 * BLOCK and (
                self._number % BLOCK == BLOCK - 1):
            self._stride *= 2
            self._notes = [own for own in self._notes if not own.number // BLOCK % self._stride]
            self._size = sum(map(_size, self._notes))

    def fit(self) -> Fit:
        """Of the scans so far."""
        return judge(self._sample(), self.reader)

    def _sample(self) -> Sample:
        tracker = self.reader.tracker if isinstance(self.reader, TagTracker) else self.reader
        return Sample(self._notes, len(self.sensors), tracker.predictor)


def _due(scan: ScanInProgress | None) -> dict[int, float]:
    """By sensor of events: the mean number of reports from an object in the scan."""
    due: dict[int, float] = {}
    for report in scan.outcome.reports if scan else ():
        if report.exposure is not None and report.prob_uniform is not None:
            due[report.index] = due.get(report.index, 0.0) + report.prob_uniform * report.exposure
    return due


def _size(note: Note) -> int:
    return 1 + sum([report.count for report in note.reports])


def judge(sample: Sample, tracker: MultisensorTracker | TagTracker) -> Fit:
    sensors, rows = tracker.sensors, sample.rows
    audible = np.ones(sample.hits.shape, bool)
    if (tracker.tracker if isinstance(tracker, TagTracker) else tracker).detectability is not None:
        audible = silences.audible(sample, group_numbers(sensors))
    looks, hits, expected = silences.detection_rates(sample, audible)
    residuals = rows.residuals.clip(-LONGEST, LONGEST)
    totals = np.array([sample.hits.sum(axis=0), looks, hits, expected, *(
        np.bincount(rows.sensors, terms, len(sensors)) for terms in (
            None, residuals, residuals**2, 1 - rows.leverages.clip(0, MOST_LEVERAGE)))], float)
    clutter = sample.unexplained().sum(axis=0) / max(len(sample.counts), 1)
    names = [sensor.name or str(number + 1) for number, sensor in enumerate(sensors)]
    fits = {name: _fit(own, rate, {}, {}) for name, own, rate in zip(names, totals.T, clutter)}
    return _fit(totals.sum(axis=1), clutter.mean(), fits, _outliers(names, totals))


def _fit(totals: Array, clutter: float, sensors: dict[str, Fit], outliers: dict[str, str]) -> Fit:
    taken, looks, hits, expected, count, total, squares, freedom = totals.tolist()
    return Fit(int(taken), (squares / freedom)**0.5 if count else None,
               total / count if count else None, hits / looks if looks else None,
               expected / looks if looks else None, float(clutter), sensors, outliers)


def _outliers(names: list[str], totals: Array) -> dict[str, str]:
    _, looks, hits, expected, counts, sums, squares, freedom = totals
    if np.count_nonzero(looks) < 3:
        return {}
    with np.errstate(divide='ignore', invalid='ignore'):
        due = expected * np.median((hits / expected)[looks > 0])
        ratios, means = np.sqrt(squares / freedom), sums / counts
        usual = np.median(ratios[counts > 0]) if counts.any() else np.nan
        tests = {
            'detects {rate:.0%} of the time, and the others {others:.0%}':
                hits < np.minimum(due / 2, due - SURE * np.sqrt(due * (1 - due / looks) + 1)),
            'is off by {mean:+.1f} times the noise':
                np.abs(means) > usual * np.maximum(0.8, SURE / np.sqrt(counts)),
            'has residuals {times:.1f} times those of the others':
                ratios > usual * np.maximum(1.6, 1 + SURE / np.sqrt(counts))}
        return {names[one]: how.format(rate=hits[one] / looks[one], others=due[one] / looks[one],
                                       mean=means[one], times=ratios[one] / usual)
                for how, found in reversed(tests.items()) for one in np.flatnonzero(found)}
