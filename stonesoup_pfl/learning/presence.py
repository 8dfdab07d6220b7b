r"""The term of the objective for births, ends, detections, misses and false alarms.

.. math:: \sum_\text{trajectories} \log P(\text{its birth, detections, misses and end})
          + \sum_\text{false} \log \lambda(z) - E[\text{false alarms}] - E[\text{detected births}]

A trajectory's part is that of its score, from `core.lives`. The two expected numbers make the sum
a probability, so that it cannot grow without end as the clutter's intensity falls.
"""
import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..batch.report import clutter_of
from ..batch.routing import Profile
from ..core import lives
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from ..trajectory.births import has_only_events, steady_log_births
from ..trajectory.score import Trajectory
from ..trajectory.window import Window
from .explained import Explained
from .parameters import Parameters

#: Before and after a trajectory's detections. Other parameters may let it live unseen for longer.
SPARE_SCANS = 100
FEWEST_FOR_A_BOX = 6  # detections


class _Life(NamedTuple):
    """One trajectory, over the reports of the scans in which it may be alive."""

    scans: range
    seen: range
    reports: slice
    chances: Array  # of a detection, as they were tried
    detected: Array
    existence: float | None  # before the first scan, if it was known then


def _life(window: Window, trajectory: Trajectory) -> _Life:
    seen, span = trajectory.seen, trajectory.span
    scans = range(max(seen.start - SPARE_SCANS, 0), min(seen.stop + SPARE_SCANS, window.num_scans))
    reports = np.arange(*window.scans.report_starts[[scans.start, scans.stop]])
    nearest = window.report_scans[reports].clip(span.start, span.stop - 1)
    rows = window.scan_nodes[nearest] - trajectory.first_node
    existence = window.origins[trajectory.origin].existence if trajectory.origin >= 0 else None
    return _Life(scans, seen, slice(reports[0], reports[-1] + 1),
                 window.prob_detect(reports, trajectory.means[rows], trajectory.covars[rows]),
                 np.isin(reports, window.reports_of(trajectory.detections)), existence)


def volume_of(sensor: Profile, values: Sequence[Array]) -> float | None:
    """Of the space that a sensor's false alarms fill, from the `values` (z, M) of its detections.

    For all but delays it is their box, allowing for their number. None if they cannot show one.
    """
    model = sensor.measurement_model
    if isinstance(model, TDOAMeasurementModel):
        return float(np.prod(2 * model.max_delays))
    count = sum(part.shape[1] for part in values)
    if len({len(part) for part in values}) != 1 or count < FEWEST_FOR_A_BOX:
        return None
    return float(np.prod(np.ptp(np.hstack(values), axis=1) * (count + 1) / (count - 1))) or None


def _false_alarms(sensor: Profile, values: Sequence[Array]) -> float:
    """Their mean number in a report, or in its interval. 0 if its clutter cannot be scaled."""
    density = clutter_of(sensor)
    if isinstance(density, Real):
        return float(density) * (volume_of(sensor, values) or 0.0)
    return float(getattr(density, 'rate', 0.0))  # that of a `UniformDelayClutter`


class Presence:
    """Of one stretch."""

    def __init__(self, stretch: Explained, tried: Parameters,
                 interval: datetime.timedelta | None) -> None:
        window, sensors = stretch.window, stretch.sensors
        self.stretch, self.tried, self.steps = stretch, tried, stretch.steps(interval)
        self.lives = [_life(window, trajectory) for trajectory in stretch.trajectories]
        continued = {trajectory.origin for trajectory in stretch.trajectories}
        self.unseen_existences = np.array([origin.existence for number, origin in enumerate(
            window.origins) if number not in continued])
        #: By report: the chance of detecting an object that is drawn from the birth density.
        self.birth_chances = window.prob_uniform.copy()
        places = window.births.places
        for report in np.flatnonzero(np.isnan(self.birth_chances)).tolist():
            self.birth_chances[report] = window.prob_detect_in(
                report, places, np.empty((len(places), 0, 0))).mean()
        self.is_event = np.array([sensor.report_interval is not None for sensor in sensors])
        #: By sensor. It is 1 for a function, which no ratio of odds then changes.
        self.tried_chances = np.array(
            [1.0 if callable(sensor.prob_detect) else sensor.prob_detect for sensor in sensors])
        self.tried_detection = self._by_sensor(tried, 'detection')
        self.tried_clutter = self._by_sensor(tried, 'clutter')
        self._count_false_alarms()

    def _count_false_alarms(self) -> None:
        window, sensors = self.stretch.window, self.stretch.sensors
        is_false = np.ones(window.num_detections, bool)
        for trajectory in self.stretch.trajectories:
            is_false[trajectory.detections] = False
        sensor_of, log_clutter = window.sensor_of[window.look_of], window.looks.log_clutter
        values: list[list[Array]] = [[] for _ in sensors]
        learnt = np.zeros(window.num_detections)
        for look, start in zip(window.parts, window.looks.starts.tolist()):
            values[look.sensor].append(look.part.values)
            if look.part.learnt_clutter is not None:
                learnt[start:start + look.part.count] = look.part.learnt_clutter
        looks = np.where(window.scans.exposures < 0, 1.0, window.scans.exposures)
        #: By sensor, as they were tried.
        self.expected_false = np.array(list(map(_false_alarms, sensors, values))) * np.bincount(
            self.stretch.report_sensors, looks, len(sensors))
        # A density that was learnt for a fixed source does not follow the sensor's own.
        follows = is_false & (np.exp(log_clutter) > 1.000001 * learnt)
        self.num_false = np.bincount(sensor_of, follows, len(sensors)) * (self.expected_false > 0)
        # The rates of events are for an interval, which differs between the settings tried.
        seconds = np.array([sensor.report_interval.total_seconds() if sensor.report_interval
                            else 1.0 for sensor in sensors])
        self.log_constant = float(log_clutter[is_false].sum() - np.log(seconds)[sensor_of].sum())

    def _by_sensor(self, parameters: Parameters, name: str) -> Array:
        values = np.full(len(self.stretch.sensors), parameters.of(name, self.stretch.tag))
        for (its_name, member), factor in parameters.factors.items():
            if its_name == name and isinstance(member, int):
                values[member] *= factor
        return values

    def log_clutter(self, parameters: Parameters) -> float:
        """The part for the false alarms."""
        ratios = np.ones(len(self.stretch.sensors))
        if self.tried.clutter:
            ratios = self._by_sensor(parameters, 'clutter') / self.tried_clutter
        return self.log_constant + float(
            np.sum(self.num_false * np.log(ratios) - self.expected_false * ratios))

    def log_gaps(self, parameters: Parameters) -> float:
        """Of the detections and misses after each object's first scan, up to its last seen."""
        factors = self._detection_factors(parameters)
        scans = self._scans(replace(parameters, end_prob=0.0), 1.0, self.birth_chances * factors)
        total = 0.0
        for one, life in self._weighed(scans, factors):
            first, last = one.seen.start - one.scans.start, one.seen.stop - 1 - one.scans.start
            is_later = self.stretch.window.report_scans[one.reports] > one.seen.start
            total += life.totals[last] - life.totals[first]
            total += life.log_gains[one.detected & is_later].sum()
        return total

    def _detection_factors(self, parameters: Parameters) -> Array:
        """By report: on the chances that were tried."""
        ratios = self._by_sensor(parameters, 'detection') / self.tried_detection
        factors = np.where(self.is_event, ratios, ratios / (1 + self.tried_chances * (ratios - 1)))
        return factors[self.stretch.report_sensors]

    def _weighed(self, scans: lives.Scans, factors: Array) -> Iterator[tuple[_Life, lives.Life]]:
        audibility = np.full(self.stretch.window.model.num_groups, scans.prob_audible)
        for one in self.lives:
            yield one, lives.life(scans, one.scans.start, one.scans.stop, one.seen.start,
                                  audibility, one.chances * factors[one.reports], one.detected)

    def log_lives(self, parameters: Parameters) -> float:
        """The part for the objects."""
        factors = self._detection_factors(parameters)
        birth_chances = self.birth_chances * factors
        birth_rate = self.stretch.birth_rate
        if self.tried.birth_rate:
            birth_rate *= parameters.birth_rate / self.tried.birth_rate
        scans = self._scans(parameters, birth_rate, birth_chances)

        total = 0.0
        for one, life in self._weighed(scans, factors):
            total += life.ends[one.seen.stop - 1 - one.scans.start]
            total += life.log_gains[one.detected].sum()
            if one.existence is None:
                total += life.starts[one.seen.start - one.scans.start]
            else:
                total += math.log(max(one.existence, 1e-300))

        audibility = np.full(self.stretch.window.model.num_groups, scans.prob_audible)
        count = len(self.steps)
        unseen = lives.life(scans, 0, count, count, audibility, birth_chances,
                            np.zeros(len(birth_chances), bool))
        # By scan: the chance that an object that is born in it is ever detected.
        found = -np.expm1(unseen.ends - np.append(0, unseen.totals[:-1]) - scans.log_survivals)
        if has_only_events(scans):
            births = birth_rate * scans.prob_audible * np.sum(birth_chances * scans.exposures)
            births += parameters.initial_objects
        else:
            births = np.sum(np.exp(scans.log_births) * found)
        missing = np.log(np.maximum(1 - self.unseen_existences * found[0], 1e-300)).sum()
        return float(total - births + missing)

    def _scans(self, parameters: Parameters, birth_rate: float, chances: Array) -> lives.Scans:
        births = np.full(len(self.steps), max(birth_rate, 1e-300))
        births[0] += parameters.initial_objects
        memory, prob_audible = 0.0, 1.0
        if parameters.silence_on:
            on, off = parameters.silence_on, parameters.silence_off
            memory, prob_audible = max(1 - on - off, 0.0), off / (on + off)
        scans = self.stretch.window.scans._replace(
            log_survivals=self.steps * math.log1p(-parameters.end_prob), log_births=np.log(births),
            memories=memory**self.steps, prob_audible=float(prob_audible))
        if has_only_events(scans):
            return scans._replace(log_births=steady_log_births(scans, chances))
        return scans
