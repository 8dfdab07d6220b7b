"""The scan in progress: what its sensors have sent, and what their reports have done so far.

A scan may arrive in several *deliveries*, and nothing says which is the last. So it stays open
until a later time arrives. A further delivery is usually applied on top of the earlier ones. But
if a sensor adds to its own report, or detections have times of their own, the scan *restarts*: all
its deliveries are applied again, together.
"""
import copy
import datetime
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection

from ..batch import coverage, poses
from ..batch.beliefs import Beliefs
from ..batch.measurements import Measurements
from ..batch.motion import Mover, PredictorProtocol, is_continuous
from ..batch.poses import Pose
from ..batch.report import Report
from ..batch.routing import Profile, Received, Routed, route
from ..core.jit import Array
from ..support.instants import instant
from . import timing
from .birth_plan import BirthPlan
from .marginals import Marginals
from .schedule import Schedule


class Outcome(NamedTuple):
    """What a scan comes to, if the sensors that have not reported are silent."""

    posterior: Beliefs  # as the tracks show it
    carried: Beliefs  # what the next scan goes on from: not cut at the bounds, and not inflated
    marginals: list[Marginals]
    next_label: int
    ghost_memory: object = None  # what the ghost resolver carries to the next scan
    undetected: Array = np.zeros(1)  # the undetected intensity, in units of one scan's births
    reports: Sequence[Report] = ()  # with the silences


@dataclass
class ScanInProgress:
    """The state of the filter within one scan. Its `outcome` is renewed after each delivery."""

    stamp: datetime.datetime  # its time as the user gave it, which the states get
    duration: datetime.timedelta  # since the last scan
    #: The last posterior, or each prior track. None if it is not known, as in a version 1 pickle.
    previous: list[Beliefs] | None
    predicted: Beliefs
    updated: Beliefs  # by the `reports`
    outcome: Outcome
    first_label: int  # objects from this label onward are new in this scan
    next_label: int
    turn: int = 0  # decides the order of the sensors
    next_turn: int = 0  # one more than `turn`, if the last scan had any detections
    ghost_memory: object = None  # as the last scan left it
    #: The last scan's undetected intensity, less the objects that have not survived.
    undetected: Array = field(default_factory=lambda: np.zeros(1))
    #: Sensors whose last detections came from another pose than their own: they are a recording.
    replayed: frozenset[int] = frozenset()
    last_poses: dict[int, Pose] = field(default_factory=dict)  # by sensor
    received: Received = field(default_factory=dict)  # in all its deliveries so far
    reports: list[Report] = field(default_factory=list)  # that have been applied, less silences
    marginals: list[Marginals] = field(default_factory=list)
    is_first: bool = False
    # The rest are set anew for each delivery, and are not stored.
    restarted: bool = False
    sensors: Sequence[Profile] = ()  # as they were at the scan's time
    mover: Mover = field(init=False)
    birth_plan: BirthPlan = BirthPlan()

    @property
    def time(self) -> datetime.datetime:
        return instant(self.stamp)

    @property
    def labels_born(self) -> range:
        """The labels of the objects that this scan has started so far."""
        return range(self.first_label, self.next_label)

    @classmethod
    def first(cls, stamp: datetime.datetime, priors: list[Beliefs],
              predicted: Beliefs) -> 'ScanInProgress':
        """Open a tracker's first scan."""
        time = instant(stamp)
        start = max((prior.timestamp for prior in priors if prior.timestamp), default=time)
        num_priors = sum(prior.count for prior in priors)
        return cls(stamp=stamp, duration=time - start, previous=priors, predicted=predicted,
                   updated=predicted, outcome=Outcome(predicted, predicted, [], num_priors),
                   first_label=num_priors, next_label=num_priors, is_first=True)

    def next_scan(self, stamp: datetime.datetime, predicted: Beliefs,
                  prob_survival: float) -> 'ScanInProgress':
        """Open the scan after this one."""
        last = self.outcome
        return ScanInProgress(
            stamp=stamp, duration=instant(stamp) - self.time, previous=[last.carried],
            predicted=predicted, updated=predicted, outcome=last, first_label=last.next_label,
            next_label=last.next_label, turn=self.next_turn,
            next_turn=self.next_turn + 1 if self.reports else self.next_turn,
            ghost_memory=last.ghost_memory, undetected=prob_survival * last.undetected,
            replayed=self.replayed, last_poses=self.last_poses)

    def copy(self) -> 'ScanInProgress':
        """A copy to work on, so that a delivery that raises an error changes nothing."""
        scan = copy.copy(self)
        scan.reports = list(self.reports)
        scan.marginals = list(self.marginals)
        scan.restarted = False
        return scan

    def receive(self, profiles: Sequence[Profile], detections: Iterable[Detection],
                predictor: PredictorProtocol, birth_draws: Callable[[], Array]) -> list[Report]:
        """Take in a delivery. Returns the reports to apply to `updated`, in order.

        `birth_draws` gives draws (L, n) from the birth density.
        """
        time = self.time
        self.sensors = [poses.as_it_was(profile, time) for profile in profiles]
        self.birth_plan = BirthPlan()
        routed = route(self.sensors, detections, time, self.last_poses)
        self.mover, arrived = self._assign_times(routed.received, predictor, birth_draws)
        arrived = self._with_sources(arrived)
        extends_a_report = any(
            parts and self.received.get(index) for index, parts in arrived.items())
        self.received = {index: self.received.get(index, []) + arrived.get(index, [])
                         for index in self.received | arrived}
        present_models = self._note_poses(routed)

        applied = self.reports
        self._restart_if_needed(extends_a_report)
        to_apply = self.received if self.restarted else arrived
        reports = self._schedule().reports(to_apply, self.turn, self.updated.timestamp)
        if present_models:
            for report in reports:
                report.present_model = present_models.get(report.index)
        if self.restarted and applied:
            _reuse_models(applied, reports)
        return reports

    def silences(self) -> Iterator[Report]:
        """Yield an empty report for each sensor that has looked, and has sent no detection."""
        return self._schedule().silences(self.received, self.last_poses, self.replayed)

    def _schedule(self) -> Schedule:
        return Schedule(self.sensors, self.time, self.duration, self.predicted.angles)

    def _has_own_times(self, received: Received) -> bool:
        """Whether any of the detections has another time than the scan's."""
        time = self.time
        return any(part.timestamp != time for parts in received.values() for part in parts)

    def _assign_times(self, arrived: Received, predictor: PredictorProtocol,
                      birth_draws: Callable[[], Array]) -> tuple[Mover, Received]:
        """Choose how objects move within the scan, and give simultaneous detections one time."""
        if not self._has_own_times(arrived) and not self._has_own_times(self.received):
            return Mover(predictor), arrived
        if self.previous is None or not is_continuous(predictor, self.time):
            # The objects have no state between two scans, so all happens at this one's time.
            new_times = dict.fromkeys(timing.times_in(arrived), self.time)
            return Mover(predictor), timing.with_times(arrived, new_times)
        mover = Mover.for_scan(predictor, self.duration)
        new_times = timing.shared_times(arrived, self.time, self.predicted, birth_draws(), mover)
        return mover, timing.with_times(arrived, new_times)

    def _with_sources(self, arrived: Received) -> Received:
        """An upstream tracker gives all its tracks at once, so later ones are another source's."""
        numbered = dict(arrived)
        for index in arrived.keys() & self.received.keys():
            source = len(self.received[index])
            numbered[index] = [replace(part, source=source) if part.are_tracks else part
                               for part in arrived[index]]
        return numbered

    def _note_poses(self, routed: Routed) -> dict[int, MeasurementModel]:
        """Update `last_poses` and `replayed`. Returns the present model of each limited sensor."""
        self.last_poses = self.last_poses | routed.poses
        present_models = {}
        for index, pose in routed.poses.items():
            if not coverage.is_limited(poses.stock_sensor(self.sensors[index])):
                continue
            present_models[index] = self.sensors[index].measurement_model
            models = [part.model for part in routed.received.get(index, ())] or [pose.model]
            if poses.is_posed_otherwise(present_models[index], models):
                self.replayed |= {index}
            else:
                self.replayed -= {index}
        return present_models

    def _restart_if_needed(self, extends_a_report: bool) -> None:
        if self.previous is None:
            return
        if self._has_own_times(self.received):
            self.updated = self._before_motion(self.previous)
        elif extends_a_report:
            self.updated = self.predicted
        else:
            return
        self.next_label = self.first_label
        self.reports = []
        self.marginals = []
        self.restarted = True

    def _before_motion(self, previous: list[Beliefs]) -> Beliefs:
        """The objects where the last scan left them, with this scan's survival applied."""
        start = max((beliefs.timestamp for beliefs in previous if beliefs.timestamp), default=None)
        before = Beliefs.join([self.mover.to(beliefs, start) for beliefs in previous])
        if not before.count:
            return before._replace(timestamp=start)
        # The prediction may have made a copy of each kernel for each mode of its motion.
        copies = (self.predicted.sizes // before.sizes).repeat(before.sizes)
        return self.predicted._replace(means=before.means.repeat(copies, 0),
                                       covars=before.covars.repeat(copies, 0), timestamp=start)

    def admit(self, beliefs: Beliefs, born: Beliefs, report: Report, max_objects: int) -> Beliefs:
        """Add the objects that a report has started, which come labelled by their detection."""
        if not born.count:
            return beliefs
        labels = np.arange(self.next_label, self.next_label + born.count)
        self.next_label += born.count
        self.marginals.append(Marginals(report, labels, born.labels, np.ones(born.count)))
        beliefs = Beliefs.join([beliefs, born._replace(labels=labels)])
        if beliefs.count <= max_objects:
            return beliefs
        warnings.warn(f'there are more than max_objects ({max_objects}) potential objects, '
                      "so the least likely were dropped: raise it, or the deleter's threshold",
                      stacklevel=5)
        ranks = np.argsort(-beliefs.log_odds, kind='stable').argsort()
        return beliefs.select(ranks < max_objects)

    def exempt_from_joining(self, with_tracks: Collection[int]) -> Collection[int]:
        """The labels of the objects that are not to be joined as duplicates."""
        if self.restarted:  # which may have given a new track's label to another object
            with_tracks = {label for label in with_tracks if label < self.first_label}
        if self.birth_plan.is_reviewed:  # the review tells duplicates from two close objects
            return {*with_tracks, *self.labels_born}
        return with_tracks

    def new_labels(self, before: 'ScanInProgress') -> dict[int, int]:
        """If the scan has restarted: the new label of each object that was born `before` that.

        An object is known again by its first detection. One that has not been started again gets
        a negative label, which no object has.
        """
        if not self.restarted:
            return {}
        label_of = {detection: label for label, detection in self._first_detections().items()}
        return {label: label_of.get(detection, -1 - label)
                for label, detection in before._first_detections().items()}

    def _first_detections(self) -> dict[int, tuple[Measurements, int]]:
        """By label: the detection that started each new object, as a part and a number in it."""
        first_detections = {}
        for births in self.marginals:
            if births.graph is not None:
                continue
            for label, detection in zip(births.labels.tolist(), births.detections.tolist()):
                if label >= self.first_label:
                    part, number = births.report.locate(detection)
                    first_detections[label] = births.report.parts[part], number
        return first_detections


def _reuse_models(applied: Sequence[Report], reports: Sequence[Report]) -> None:
    """Give each part the model that it was first applied with, since a user may have edited it."""
    first_models = {part: model for report in applied
                    for part, model in zip(report.parts, report.models)}
    for report in reports:
        report.models = [first_models.get(part, model)
                         for part, model in zip(report.parts, report.models)]
