r"""The objective's term for when objects are born, are detected, are missed and end.

.. math:: L_\text{lives} = \sum_\text{trajectories} \log P(\text{birth, detections, misses, end})
          - E[\text{detected births}] + \sum_\text{lost} \log P(\text{no detection})

A trajectory's probability is the one in its track score, from `core.lives`. The expected number of
births makes the sum that of a Poisson process, so that it cannot grow without end with the birth
rate. A *lost* object was known before the stretch, and no trajectory continues it.
"""
import datetime
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core import lives
from ..core.jit import Array
from ..core.linalg import TINY
from ..trajectory.priors import has_only_events, steady_log_births
from ..trajectory.score import Trajectory
from ..trajectory.window import Window
from .parameters import Parameters
from .stretches import TrackedStretch

#: An object may be alive for this many scans before its first detection and after its last. Its
#: own span will not do, since other parameters may let it live undetected for longer.
MAX_UNDETECTED_SCANS = 100


class _History(NamedTuple):
    """One trajectory's detections and misses."""

    scans: range  # in which it may be alive
    seen: range  # the scans from its first detection to its last
    reports: slice  # those of `scans`
    prob_detect: Array  # by report, under the tried parameters
    is_detected: Array  # by report
    existence: float | None  # before the first scan, if the object was known then

    @property
    def first_seen(self) -> int:
        """The index of that scan among `scans`."""
        return self.seen.start - self.scans.start

    @property
    def last_seen(self) -> int:
        return self.seen.stop - 1 - self.scans.start


def _history(window: Window, trajectory: Trajectory) -> _History:
    seen, span = trajectory.seen, trajectory.span
    scans = range(max(seen.start - MAX_UNDETECTED_SCANS, 0),
                  min(seen.stop + MAX_UNDETECTED_SCANS, window.num_scans))
    report_starts = window.scans.report_starts
    reports = np.arange(report_starts[scans.start], report_starts[scans.stop])
    # The trajectory has states only within its span. Beyond that, the nearest one serves.
    nearest_scans = window.report_scans[reports].clip(span.start, span.stop - 1)
    rows = window.scan_nodes[nearest_scans] - trajectory.first_node
    prob_detect = window.prob_detect(reports, trajectory.means[rows], trajectory.covars[rows])
    is_detected = np.isin(reports, window.reports_of(trajectory.detections))
    existence = window.origins[trajectory.origin].existence if trajectory.origin >= 0 else None
    return _History(scans, seen, slice(reports[0], reports[-1] + 1), prob_detect, is_detected,
                    existence)


def _birth_prob_detect(window: Window) -> Array:
    """Return each report's probability of detecting an object from the birth density."""
    prob_detect = window.prob_uniform.copy()
    draws = window.births.places
    no_covars = np.empty((len(draws), 0, 0))
    for report in np.flatnonzero(np.isnan(prob_detect)).tolist():  # it depends on the state
        prob_detect[report] = window.prob_detect_in(report, draws, no_covars).mean()
    return prob_detect


class LifeTerm:
    """The term for one stretch, which was tracked under the parameters `tried`."""

    def __init__(self, stretch: TrackedStretch, tried: Parameters,
                 interval: datetime.timedelta | None) -> None:
        window, sensors = stretch.window, stretch.sensors
        self.stretch = stretch
        self._tried = tried
        self._steps = stretch.steps(interval)
        self._histories = [_history(window, trajectory) for trajectory in stretch.trajectories]
        continued = {trajectory.origin for trajectory in stretch.trajectories}
        self._lost_existences = np.array([
            origin.existence for number, origin in enumerate(window.origins)
            if number not in continued])
        self._birth_prob_detect = _birth_prob_detect(window)

        # The rest are by sensor. A `prob_detect` that is a function counts as 1, which no ratio of
        # odds can change.
        self._counts_events = np.array([sensor.report_interval is not None for sensor in sensors])
        self._tried_prob_detect = np.array(
            [1.0 if callable(sensor.prob_detect) else sensor.prob_detect for sensor in sensors])
        self._tried_detection = tried.values_by_sensor('detection', stretch.tag, len(sensors))

    def log_probability(self, parameters: Parameters) -> float:
        factors = self._detection_factors(parameters)
        birth_prob_detect = self._birth_prob_detect * factors
        birth_rate = self.stretch.birth_rate
        if self._tried.birth_rate:
            birth_rate *= parameters.birth_rate / self._tried.birth_rate
        scans = self._scans(parameters, birth_rate, birth_prob_detect)

        log_trajectories = 0.0
        for history, life in zip(self._histories, self._lives(scans, factors)):
            log_trajectories += life.ends[history.last_seen]
            log_trajectories += life.log_detection_odds[history.is_detected].sum()
            if history.existence is None:
                log_trajectories += life.starts[history.first_seen]
            else:
                log_trajectories += math.log(max(history.existence, TINY))

        ever_detected = self._prob_ever_detected(scans, birth_prob_detect)
        if has_only_events(scans):  # the undetected intensity is steady, and detected at a rate
            num_events = np.sum(birth_prob_detect * scans.exposures)
            num_births = birth_rate * scans.prob_audible * num_events + parameters.initial_objects
        else:
            num_births = np.sum(np.exp(scans.log_births) * ever_detected)
        log_lost = np.log(np.maximum(1 - self._lost_existences * ever_detected[0], TINY)).sum()
        return float(log_trajectories - num_births + log_lost)

    def log_interiors(self, parameters: Parameters) -> float:
        """Return the log probability of the trajectories' detections and misses alone.

        Each counts from the scan after its first detection to that of its last, so births and
        survival play no part.
        """
        factors = self._detection_factors(parameters)
        immortal = replace(parameters, end_prob=0.0)
        scans = self._scans(immortal, 1.0, self._birth_prob_detect * factors)
        total = 0.0
        for history, life in zip(self._histories, self._lives(scans, factors)):
            is_later = self.stretch.window.report_scans[history.reports] > history.seen.start
            total += life.totals[history.last_seen] - life.totals[history.first_seen]
            total += life.log_detection_odds[history.is_detected & is_later].sum()
        return total

    def _detection_factors(self, parameters: Parameters) -> Array:
        """Return each report's `prob_detect` under these parameters, over the tried one."""
        stretch = self.stretch
        detection = parameters.values_by_sensor('detection', stretch.tag, len(stretch.sensors))
        ratios = detection / self._tried_detection  # of rates for events, and otherwise of odds
        prob_ratios = ratios / (1 + self._tried_prob_detect * (ratios - 1))
        return np.where(self._counts_events, ratios, prob_ratios)[stretch.report_sensors]

    def _scans(self, parameters: Parameters, birth_rate: float,
               birth_prob_detect: Array) -> lives.Scans:
        """Return the window's scans, with these parameters' survival, births and silences."""
        births = np.full(len(self._steps), max(birth_rate, TINY))
        births[0] += parameters.initial_objects
        memory, prob_audible = 0.0, 1.0
        if parameters.silence_on:
            on, off = parameters.silence_on, parameters.silence_off
            memory = max(1 - on - off, 0.0)
            prob_audible = off / (on + off)
        scans = self.stretch.window.scans._replace(
            log_survivals=self._steps * math.log1p(-parameters.end_prob),
            log_births=np.log(births), memories=memory**self._steps,
            prob_audible=float(prob_audible))
        if has_only_events(scans):
            return scans._replace(log_births=steady_log_births(scans, birth_prob_detect))
        return scans

    def _lives(self, scans: lives.Scans, factors: Array) -> list[lives.Life]:
        audibility = np.full(self.stretch.window.model.num_groups, scans.prob_audible)
        return [lives.life(scans, history.scans.start, history.scans.stop, history.seen.start,
                           audibility, history.prob_detect * factors[history.reports],
                           history.is_detected)
                for history in self._histories]

    def _prob_ever_detected(self, scans: lives.Scans, birth_prob_detect: Array) -> Array:
        """Return, for an object born in each scan, the probability of any detection at all."""
        audibility = np.full(self.stretch.window.model.num_groups, scans.prob_audible)
        num_scans = len(self._steps)
        never = np.zeros(len(birth_prob_detect), bool)
        life = lives.life(scans, 0, num_scans, num_scans, audibility, birth_prob_detect, never)
        # `ends` counts from the first scan, so what comes before the birth is taken off.
        return -np.expm1(life.ends - np.append(0, life.totals[:-1]) - scans.log_survivals)
