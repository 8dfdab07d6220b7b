"""Notice, while tracking, two faults of a model that would otherwise give wrong tracks silently.

An object outside the birth density gets no track. Several sensors behind one profile give each
object several. Scans are examined ten at a time, and nothing here changes a track.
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
from .filtering.marginals import Marginals, MarginalTable
from .filtering.progress import ScanInProgress
from .learning import series
from .types import moments_of

Density: TypeAlias = UniformBirthDensity | State
Scans = list[tuple[datetime.datetime, list[Detection]]]
#: Gives the tracks of some scans under the tracker's model, but with another birth density, which
#: is up to so many times thinner.
Trial = Callable[[Density, float, Scans], set[Track]]

OUTSIDE, SHARED = 'outside births', 'shared profile'  # the warnings' names
WINDOW = 10  # scans with detections
SENSORS_PER_WINDOW = 2  # are searched for a series, in turn
TRIPLES_PER_WINDOW = 50_000  # take a millisecond or so. After more, the search rests a while.
MOST_TRIPLES = 5_000_000  # for the memory's sake
WIDENINGS = (4, 16, 64)  # of the birth density, one for each trial
SPEED_WIDENING = 4
OUTSIDE_STDS = 3  # from the mean of a Gaussian birth density
LEAST_SHARE = 0.05  # of an object's association, for a detection that may well be its own
MOST_SCANS = 0.7  # the share of a window in which a fault must show


class _Record(NamedTuple):
    """What is kept of a scan, until its window is examined."""

    time: datetime.datetime
    reports: list[Report]
    marginals: list[Marginals]
    labels: Array
    existence: Array

    def left_over(self, report: Report) -> Array:
        """Whether each of its detections is more likely than not of no potential object."""
        rows = MarginalTable.of(
            [marginals for marginals in self.marginals if marginals.report is report],
            self.labels,
            [report],
        )
        return rows.origins(self.existence, report.count) < 0.5


@dataclass
class ModelCheck:
    window: list[_Record] = field(default_factory=list)
    next_sensor: int = 0
    windows_to_rest: int = 0
    failed_trials: int = 0

    def note(self, scan: ScanInProgress, birth_density: Density | None, trial: Trial,
             warned: set[str]) -> None:
        """Take in a scan that is over. Each warning is given unless it is among the `warned`."""
        if not scan.reports or scan.birth_plan.is_crowded:
            return
        posterior = scan.outcome.posterior
        self.window.append(
            _Record(
                scan.time,
                scan.reports,
                scan.outcome.marginals,
                posterior.labels,
                posterior.existence,
            )
        )
        if len(self.window) < WINDOW:
            return
        window, self.window = self.window, []
        if SHARED not in warned and (report := _shared_report(window)):
            warned.add(SHARED)
            warnings.warn(
                f'the profile of sensor {report.name} seems to stand for several sensors, since '
                'it detects each object more than once in a scan. That gives an object several '
                'tracks: give each sensor a SensorProfile of its own', stacklevel=5)
        if OUTSIDE in warned or birth_density is None:
            return
        track = self._track_outside(window, birth_density, trial)
        if track is not None:
            warned.add(OUTSIDE)
            state = ', '.join(f'{float(value):.4g}' for value in moments_of(track)[0].ravel())
            warnings.warn(
                'an object is detected in scan after scan, but has no track, since it is outside '
                f'the birth density. At {track.timestamp} its state was about [{state}]: widen '
                'birth_region, birth_velocity_std or birth_density', stacklevel=5)

    def _track_outside(self, window: list[_Record], density: Density,
                       trial: Trial) -> Track | None:
        """A series is cheap to find, but only a track from a wider density shows the cause."""
        if self.windows_to_rest > 0:
            self.windows_to_rest -= 1
            return None
        if not self._has_series(window):
            return None
        scans = [(record.time, _left_over_detections(record)) for record in window]
        for factor in WIDENINGS:
            try:
                tracks = trial(_widened(density, factor), factor**3, scans)
            except Exception:  # a user's model need not work outside the region that was given
                break
            for track in sorted(tracks, key=lambda track: str(track.id)):
                detected = sum(isinstance(state, Update) for state in track)
                if detected >= WINDOW / 2 and _is_outside(track, density):
                    return track
        # The series has some other cause, which may last. So trials grow ever rarer.
        self.failed_trials += 1
        self.windows_to_rest += 4**self.failed_trials
        return None

    def _has_series(self, window: list[_Record]) -> bool:
        sensors = sorted({report.index for record in window for report in record.reports})
        for _ in range(min(SENSORS_PER_WINDOW, len(sensors))):
            points = _left_over_points(window, sensors[self.next_sensor % len(sensors)])
            self.next_sensor += 1
            work = series.num_triples(points)
            if work <= MOST_TRIPLES:
                self.windows_to_rest += work // TRIPLES_PER_WINDOW
                if series.has_series(points):
                    return True
        return False


def _left_over_detections(record: _Record) -> list[Detection]:
    detections = []
    for report in record.reports:
        members = report.members()
        detections += [members[number] for number in np.flatnonzero(record.left_over(report))]
    return detections


def _left_over_points(window: list[_Record], sensor: int) -> list[series.Points]:
    """For each of its reports that has any. A report that measures something else is left out."""
    scans: list[series.Points] = []
    for record in window:
        for report in record.reports:
            if report.index != sensor or len(report.families) > 1:
                continue
            kept, factor = record.left_over(report), report.models[0].noise_factor
            if not kept.any() or (scans and len(scans[0].noise_stds) != len(factor)):
                continue
            seconds = np.repeat(
                [(part.timestamp - window[0].time).total_seconds() for part in report.parts],
                np.diff(report.starts))
            values = np.hstack([part.values for part in report.parts]).T
            scans.append(series.Points(seconds[kept], values[kept], np.linalg.norm(factor, axis=1),
                                       report.log_clutter[kept]))
    return scans


def _widened(density: Density, factor: float) -> Density:
    if isinstance(density, UniformBirthDensity):
        centres = density.region.mean(axis=1, keepdims=True)
        return UniformBirthDensity(centres + factor * (density.region - centres), density.mapping,
                                   [SPEED_WIDENING * std for std in density.other_std])
    mean, covar = moments_of(density)
    return GaussianState(mean, factor**2 * covar)


def _is_outside(track: Track, density: Density) -> bool:
    """Whether the object is outside on some axis, by more than its own doubt."""
    if isinstance(density, UniformBirthDensity):
        centre, reach = np.ravel(density.mean), OUTSIDE_STDS * np.sqrt(density.covar.diagonal())
        reach[list(density.mapping)] = np.ptp(density.region, axis=1) / 2
    else:
        centre, spread = moments_of(density)
        reach = OUTSIDE_STDS * np.sqrt(spread.diagonal())
    mean, covar = moments_of(track)
    gaps = np.abs(np.array(mean.ravel() - centre.ravel(), dtype=float))
    return bool((gaps - 2 * np.sqrt(covar.diagonal()) > reach).any())


def _shared_report(window: list[_Record]) -> Report | None:
    """A report of a profile that fits most objects twice over, in most scans."""
    mixed: dict[int, list[tuple[_Record, Marginals]]] = {}
    for record in window:
        for marginals in record.marginals:
            if marginals.graph is not None and _may_have_several_origins(marginals.report):
                mixed.setdefault(marginals.report.index, []).append((record, marginals))
    for found in mixed.values():
        if len(found) < MOST_SCANS * WINDOW:
            continue
        # Sensors may differ in noise alone. But noises that never recur are detections' own.
        reports = [marginals.report for _, marginals in found]
        noises = {fingerprint(model.noise_factor) for report in reports for model in report.models}
        by_noise = len(noises) <= max(len(report.parts) for report in reports)
        doubled = [
            record.time for record, marginals in found if _fits_twice(record, marginals, by_noise)
        ]
        if len(set(doubled)) >= MOST_SCANS * WINDOW:
            return reports[-1]
    return None


def _may_have_several_origins(report: Report) -> bool:
    if len(report.parts) != 1:
        return len({part.timestamp for part in report.parts}) < len(report.parts)
    part = report.parts[0]
    if part.sensor is not None or part.detections is None:
        return False
    return len({detection.metadata.get('sensor') for detection in part.detections}) > 1


def _fits_twice(record: _Record, marginals: Marginals, by_noise: bool) -> bool:
    """Whether half of the likely objects are torn between detections of different origins."""
    likely = set(record.labels[record.existence > 0.5].tolist())
    fitting: dict[int, list[int]] = {}
    for label, detection, probability in zip(
        marginals.labels.tolist(), marginals.detections.tolist(), marginals.probabilities.tolist()
    ):
        if label in likely and probability > LEAST_SHARE:
            fitting.setdefault(label, []).append(detection)
    doubled = [label for label, detections in fitting.items()
               if _have_several_origins(marginals.report, detections, by_noise)]
    return bool(doubled) and len(doubled) >= len(fitting) / 2


def _have_several_origins(report: Report, detections: Sequence[int], by_noise: bool) -> bool:
    firsts: dict[datetime.datetime, tuple[int, Hashable]] = {}
    for detection in detections:
        index, number = report.locate(detection)
        part = report.parts[index]
        name = part.metadata(number).get('sensor')
        first_index, first_name = firsts.setdefault(part.timestamp, (index, name))
        if name != first_name:
            return True
        if index != first_index and (
                by_noise or not poses.is_same(part.model, report.parts[first_index].model)):
            return True
    return False
