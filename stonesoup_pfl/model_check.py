"""Notice, while tracking, two faults of a model that would otherwise give wrong tracks silently.

Scans are examined in *windows* of ten, and nothing here changes a track.

An object outside the birth density gets no track. Its detections are *left over*: no potential
object explains them. If they form a *series*, one in scan after scan along a smooth curve, then a
*trial* tracks them with a wider birth density. A track outside the given one confirms the fault.

Several sensors behind one profile give each object several tracks. That shows as objects that are
torn between two detections of different *origins*: their models or their sensors' names differ.
"""
import datetime
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from .batch import poses
from .batch.fingerprint import fingerprint
from .batch.report import Report
from .birth import UniformBirthDensity
from .core.jit import Array
from .filtering.iteration import Scans
from .filtering.marginals import Marginals, MarginalTable
from .filtering.progress import ScanInProgress
from .learning import series
from .types import moments_of

Density: TypeAlias = UniformBirthDensity | State
#: Tracks some scans under the tracker's model, but with another birth density. The number bounds
#: the factor by which that density is lower than the tracker's.
RunTrial = Callable[[Density, float, Scans], set[Track]]

# A stored tracker holds the names of the warnings that it has given.
OUTSIDE_WARNING = 'outside births'
SHARED_WARNING = 'shared profile'
STACK_LEVEL = 6  # of the warnings: the loop that reads the tracker

WINDOW_SCANS = 10  # only scans with detections count

SENSORS_PER_WINDOW = 2  # are searched for a series. The sensors take turns, to bound the cost
#: The search for a series tries triples of detections, and this many take a millisecond or so.
#: For each time that it has tried so many, it skips a window.
TRIPLES_PER_WINDOW = 50_000
MAX_TRIPLES = 5_000_000  # a larger search would take too much memory, and is left out
WIDENINGS = (4, 16, 64)  # the factor on the birth density's width, in one trial after another
VELOCITY_WIDENING = 4  # the factor on the other axes of a uniform density, in every trial
MIN_DETECTED_SCANS = 5  # of a trial's track, so that one made of clutter does not count
BIRTH_STDS = 3  # a Gaussian birth density is taken to end this far from its mean
MIN_STDS_OUTSIDE = 2  # of the track's own error, by which it must lie beyond that end
BACK_OFF = 4  # each failed trial makes the rest before the next one this many times as long

MIN_ASSOCIATION = 0.05  # an object is torn between the detections that are likelier than this
MIN_TORN_SCANS = 7  # of a window, so that objects that only pass each other do not count


class _Record(NamedTuple):
    """What is kept of a scan, until its window is examined."""

    time: datetime.datetime
    reports: list[Report]
    marginals: list[Marginals]
    labels: Array
    existence: Array

    def is_left_over(self, report: Report) -> Array:
        """Whether each of a report's detections is more likely than not of no potential object."""
        of_report = [marginals for marginals in self.marginals if marginals.report is report]
        table = MarginalTable.of(of_report, self.labels, [report])
        return table.origins(self.existence, report.count) < 0.5


@dataclass
class ModelCheck:
    """Collects one tracker's scans, and examines each window when it is full."""

    window: list[_Record] = field(default_factory=list)
    num_searches: int = 0  # for a series, which says whose turn it is among the sensors
    windows_to_skip: int = 0  # before the next search
    failed_trials: int = 0

    def add_scan(self, scan: ScanInProgress, birth_density: Density | None, run_trial: RunTrial,
                 warned: set[str]) -> None:
        """Take in a scan that is over. Each warning is given unless it is among the `warned`."""
        if not scan.reports or scan.birth_plan.is_crowded:
            return
        posterior = scan.outcome.posterior
        self.window.append(_Record(scan.time, scan.reports, scan.outcome.marginals,
                                   posterior.labels, posterior.existence))
        if len(self.window) < WINDOW_SCANS:
            return
        window = self.window
        self.window = []
        if SHARED_WARNING not in warned:
            report = _find_shared_profile(window)
            if report is not None:
                warned.add(SHARED_WARNING)
                _warn_of_shared_profile(report)
        if OUTSIDE_WARNING not in warned and birth_density is not None:
            track = self._find_object_outside(window, birth_density, run_trial)
            if track is not None:
                warned.add(OUTSIDE_WARNING)
                _warn_of_object_outside(track)

    def _find_object_outside(self, window: list[_Record], density: Density,
                             run_trial: RunTrial) -> Track | None:
        """Return the track of an object outside the birth density, if a trial finds one."""
        if self.windows_to_skip > 0:
            self.windows_to_skip -= 1
            return None
        # A series is cheap to find, but only a track from a wider density shows its cause.
        if not self._has_series(window):
            return None
        scans = [(record.time, _left_over_detections(record)) for record in window]
        for factor in WIDENINGS:
            try:
                tracks = run_trial(_widen(density, factor), factor**3, scans)  # for three axes
            except Exception:  # a user's model need not work outside the region that was given
                break
            for track in sorted(tracks, key=lambda track: str(track.id)):
                updates = [state for state in track if isinstance(state, Update)]
                if len(updates) >= MIN_DETECTED_SCANS and _is_outside(track, density):
                    return track
        # The series has some other cause, which may last. So trials grow ever rarer.
        self.failed_trials += 1
        self.windows_to_skip += BACK_OFF**self.failed_trials
        return None

    def _has_series(self, window: list[_Record]) -> bool:
        """Search the left-over detections of the sensors whose turn it is."""
        sensors = sorted({report.index for record in window for report in record.reports})
        for _ in range(min(SENSORS_PER_WINDOW, len(sensors))):
            points = _left_over_points(window, sensors[self.num_searches % len(sensors)])
            self.num_searches += 1
            num_triples = series.num_triples(points)
            if num_triples <= MAX_TRIPLES:
                self.windows_to_skip += num_triples // TRIPLES_PER_WINDOW
                if series.has_series(points):
                    return True
        return False


def _warn_of_object_outside(track: Track) -> None:
    mean, _ = moments_of(track)
    state = ', '.join(f'{float(value):.4g}' for value in mean.ravel())
    warnings.warn(
        'an object is detected in scan after scan, but has no track, since it is outside '
        f'the birth density. At {track.timestamp} its state was about [{state}]: widen '
        'birth_region, birth_velocity_std or birth_density', stacklevel=STACK_LEVEL)


def _left_over_detections(record: _Record) -> list[Detection]:
    detections = []
    for report in record.reports:
        members = report.members()
        detections += [members[number] for number in np.flatnonzero(record.is_left_over(report))]
    return detections


def _left_over_points(window: list[_Record], sensor_index: int) -> list[series.Points]:
    """Return one sensor's left-over detections as arrays, for each report that has any.

    A series compares like with like. So a report is left out if it mixes kinds of measurement, or
    has another number of rows than the first.
    """
    by_report: list[series.Points] = []
    for record in window:
        for report in record.reports:
            if report.index != sensor_index or len(report.families) > 1:
                continue
            is_left_over = record.is_left_over(report)
            if not is_left_over.any():
                continue
            noise_stds = np.linalg.norm(report.models[0].noise_factor, axis=1)
            if by_report and len(by_report[0].noise_stds) != len(noise_stds):
                continue
            part_seconds = [(part.timestamp - window[0].time).total_seconds()
                            for part in report.parts]
            seconds = np.repeat(part_seconds, np.diff(report.starts))
            values = np.hstack([part.values for part in report.parts]).T
            by_report.append(series.Points(seconds[is_left_over], values[is_left_over], noise_stds,
                                           report.log_clutter[is_left_over]))
    return by_report


def _widen(density: Density, factor: float) -> Density:
    if isinstance(density, UniformBirthDensity):
        centres = density.region.mean(axis=1, keepdims=True)
        return UniformBirthDensity(centres + factor * (density.region - centres), density.mapping,
                                   [VELOCITY_WIDENING * std for std in density.other_std])
    mean, covar = moments_of(density)
    return GaussianState(mean, factor**2 * covar)


def _is_outside(track: Track, density: Density) -> bool:
    """Whether the track is outside the density on some axis, by more than its own error."""
    if isinstance(density, UniformBirthDensity):
        centre = np.ravel(density.mean)
        half_widths = BIRTH_STDS * np.sqrt(density.covar.diagonal())
        half_widths[list(density.mapping)] = np.ptp(density.region, axis=1) / 2
    else:
        centre, birth_covar = moments_of(density)
        half_widths = BIRTH_STDS * np.sqrt(birth_covar.diagonal())
    mean, covar = moments_of(track)
    distances = np.abs(np.array(mean.ravel() - centre.ravel(), dtype=float))
    return bool((distances - MIN_STDS_OUTSIDE * np.sqrt(covar.diagonal()) > half_widths).any())


def _warn_of_shared_profile(report: Report) -> None:
    warnings.warn(
        f'the profile of sensor {report.name} seems to stand for several sensors, since '
        'it detects each object more than once in a scan. That gives an object several '
        'tracks: give each sensor a SensorProfile of its own', stacklevel=STACK_LEVEL)


def _find_shared_profile(window: list[_Record]) -> Report | None:
    """Return a report of a profile whose detections leave objects torn, in most of the scans."""
    by_sensor: dict[int, list[tuple[_Record, Marginals]]] = {}
    for record in window:
        for marginals in record.marginals:
            is_of_births = marginals.graph is None
            if not is_of_births and _may_have_several_origins(marginals.report):
                by_sensor.setdefault(marginals.report.index, []).append((record, marginals))
    for candidates in by_sensor.values():
        if len(candidates) < MIN_TORN_SCANS:
            continue
        # Sensors may differ in their noise alone. But if there are more noises than any one report
        # has, then they belong to single detections, and say nothing of sensors.
        reports = [marginals.report for _, marginals in candidates]
        noises = {fingerprint(model.noise_factor) for report in reports for model in report.models}
        noise_shows_origin = len(noises) <= max(len(report.parts) for report in reports)
        torn_scans = {record.time for record, marginals in candidates
                      if _are_objects_torn(record, marginals, noise_shows_origin)}
        if len(torn_scans) >= MIN_TORN_SCANS:
            return reports[-1]
    return None


def _may_have_several_origins(report: Report) -> bool:
    """A cheap test: whether it has two models for one time, or two names of sensors."""
    if len(report.parts) != 1:
        return len({part.timestamp for part in report.parts}) < len(report.parts)
    part = report.parts[0]
    if part.sensor is not None or part.detections is None:
        return False
    return len({detection.metadata.get('sensor') for detection in part.detections}) > 1


def _are_objects_torn(record: _Record, marginals: Marginals, noise_shows_origin: bool) -> bool:
    """Whether at least half of the likely objects that a report detected are torn."""
    likely_labels = set(record.labels[record.existence > 0.5].tolist())
    detections_by_label: dict[int, list[int]] = {}
    pairings = zip(
        marginals.labels.tolist(), marginals.detections.tolist(), marginals.probabilities.tolist())
    for label, detection, probability in pairings:
        if label in likely_labels and probability > MIN_ASSOCIATION:
            detections_by_label.setdefault(label, []).append(detection)
    torn = [label for label, detections in detections_by_label.items()
            if _have_several_origins(marginals.report, detections, noise_shows_origin)]
    return bool(torn) and len(torn) >= len(detections_by_label) / 2


def _have_several_origins(report: Report, detections: Sequence[int],
                          noise_shows_origin: bool) -> bool:
    """Whether any of these detections has another origin than the first with the same time."""
    first_by_time: dict[datetime.datetime, tuple[int, Hashable]] = {}
    for detection in detections:
        part_index, number = report.locate(detection)
        part = report.parts[part_index]
        name = part.metadata(number).get('sensor')
        first_index, first_name = first_by_time.setdefault(part.timestamp, (part_index, name))
        if name != first_name:
            return True
        if part_index == first_index:
            continue
        # Two parts for one time have different models: in their noise, if in nothing else.
        if noise_shows_origin or not poses.is_same(part.model, report.parts[first_index].model):
            return True
    return False
