"""The scan in progress: which reports are still to be applied, and what the others have done."""
import copy
import datetime
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Detection

from ..batch import coverage, poses
from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.measurements import Measurements
from ..batch.motion import NO_TIME, Mover, PredictorProtocol, is_continuous
from ..batch.poses import Pose
from ..batch.report import Report
from ..batch.routing import Profile, Received, Routed, group_numbers, processing_order, route
from ..core.jit import Array
from ..support.instants import instant
from . import timing
from .birth_plan import BirthPlan
from .marginals import Marginals


class Outcome(NamedTuple):
    """What a scan comes to."""

    posterior: Beliefs  # as it is reported
    carried: Beliefs  # what the next scan goes on from: without bounds and doubts
    marginals: list[Marginals]
    next_label: int
    ghost_memory: object = None  # what the ghost resolver carries to the next scan
    undetected: Array = np.zeros(1)  # the backlog of undetected objects
    reports: Sequence[Report] = ()  # with those of the silent sensors


@dataclass
class ScanInProgress:
    """A scan may come in parts, and nothing says which is the last.

    So it stays open until a later time arrives. After each part, `outcome` is what the scan
    comes to if the sensors that have not reported are silent.
    """

    stamp: datetime.datetime  # its time as the user gave it, which the states get
    duration: datetime.timedelta  # since the last scan
    #: The last posterior, or each prior track. None if it is not known, as in a version 1 pickle.
    previous: list[Beliefs] | None
    predicted: Beliefs
    updated: Beliefs  # by the `reports`
    outcome: Outcome
    first_label: int  # objects from this label onward are new in this scan
    next_label: int
    turn: int = 0  # which decides the order of the sensors
    next_turn: int = 0
    ghost_memory: object = None  # as the last scan left them
    undetected: Array = field(default_factory=lambda: np.zeros(1))  # the survivors of its backlog
    #: Sensors whose last detections came from another pose than their own: they are a recording.
    replayed: frozenset[int] = frozenset()
    last_poses: dict[int, Pose] = field(default_factory=dict)
    received: Received = field(default_factory=dict)
    reports: list[Report] = field(default_factory=list)
    marginals: list[Marginals] = field(default_factory=list)
    is_first: bool = False
    restarted: bool = False  # by the latest part, which had to be applied with the earlier ones
    #: These three are set anew for each part, and are not stored.
    sensors: Sequence[Profile] = ()  # as they were at the scan's time
    mover: Mover = field(init=False)
    birth_plan: BirthPlan = BirthPlan()

    @property
    def time(self) -> datetime.datetime:
        return instant(self.stamp)

    @property
    def labels_born(self) -> range:
        """Of the objects that have been started in this scan so far."""
        return range(self.first_label, self.next_label)

    @classmethod
    def first(cls, stamp: datetime.datetime, priors: list[Beliefs],
              predicted: Beliefs) -> 'ScanInProgress':
        time = instant(stamp)
        start = max((prior.timestamp for prior in priors if prior.timestamp), default=time)
        count = sum(prior.count for prior in priors)
        return cls(stamp, time - start, priors, predicted, predicted,
                   Outcome(predicted, predicted, [], count), count, count, is_first=True)

    def following(self, stamp: datetime.datetime, predicted: Beliefs,
                  prob_survival: float) -> 'ScanInProgress':
        last = self.outcome
        return ScanInProgress(
            stamp, instant(stamp) - self.time, [last.carried], predicted, predicted, last,
            last.next_label, last.next_label, self.next_turn, self.next_turn + bool(self.reports),
            last.ghost_memory, prob_survival * last.undetected, self.replayed, self.last_poses)

    def copy(self) -> 'ScanInProgress':
        """To work on, so that a part of a scan that raises an error changes nothing."""
        other = copy.copy(self)
        other.reports, other.marginals, other.restarted = (
            list(self.reports),
            list(self.marginals),
            False,
        )
        return other

    def receive(self, profiles: Sequence[Profile], detections: Iterable[Detection],
                predictor: PredictorProtocol, births: Callable[[], Array]) -> list[Report]:
        """Take in a part of the scan. Returns the reports to apply to `updated`, in order.

        `births` gives draws (L, n) from the birth density.
        """
        sensors = [poses.as_it_was(profile, self.time) for profile in profiles]
        routed = route(sensors, detections, self.time, self.last_poses)
        mover, received = Mover(predictor), routed.received
        self.last_poses = self.last_poses | routed.poses
        if self._has_own_times(received) or self._has_own_times(self.received):
            if self.previous is None or not is_continuous(predictor, self.time):
                changes = dict.fromkeys(timing.times_in(received), self.time)
            else:
                mover = Mover.for_scan(predictor, self.duration)
                changes = timing.shared_times(received, self.time, self.predicted, births(), mover)
            received = timing.retimed(received, changes)
        # An upstream tracker gives all its tracks at once, so a further part is another source's.
        received = {index: [replace(part, source=len(self.received[index]))
                            if index in self.received and part.are_tracks else part
                            for part in parts] for index, parts in received.items()}
        again = any(parts and self.received.get(index) for index, parts in received.items())
        self.received = {index: self.received.get(index, []) + received.get(index, [])
                         for index in self.received | received}
        present = self._note_poses(sensors, routed)
        earlier = self.reports
        if self.previous is not None and self._has_own_times(self.received):
            self._restart(self._before_motion(self.previous, mover))
            received = self.received
        elif self.previous is not None and again:
            self._restart(self.predicted)
            received = self.received
        reports = self._schedule(sensors, received)
        for report in reports if present else ():
            report.present_model = present.get(report.index)
        if self.restarted and earlier:  # whose models may have been edited since
            models = {part: model for old in earlier for part, model in zip(old.parts, old.models)}
            for report in reports:
                report.models = list(map(models.get, report.parts, report.models))
        self.sensors, self.mover, self.birth_plan = sensors, mover, BirthPlan()
        return reports

    def _has_own_times(self, received: Received) -> bool:
        return any(part.timestamp != self.time for parts in received.values() for part in parts)

    def _note_poses(self, sensors: Sequence[Profile],
                    routed: Routed) -> dict[int, MeasurementModel]:
        """Returns the present model of each sensor that has limits."""
        present = {}
        for index, pose in routed.poses.items():
            if coverage.is_limited(poses.stock_sensor(sensors[index])):
                self.replayed -= {index}
                present[index] = sensors[index].measurement_model
                models = [part.model for part in routed.received.get(index, ())] or [pose.model]
                if poses.is_posed_otherwise(present[index], models):
                    self.replayed |= {index}
        return present

    def _before_motion(self, previous: list[Beliefs], mover: Mover) -> Beliefs:
        """The objects where the last scan left them, with this scan's survival applied."""
        start = max((one.timestamp for one in previous if one.timestamp), default=None)
        before = Beliefs.join([mover.to(one, start) for one in previous])
        if not before.count:
            return before._replace(timestamp=start)
        # The prediction may have made a copy of each kernel for each mode of its motion.
        copies = (self.predicted.sizes // before.sizes).repeat(before.sizes)
        return self.predicted._replace(means=before.means.repeat(copies, 0),
                                       covars=before.covars.repeat(copies, 0), timestamp=start)

    def _restart(self, beliefs: Beliefs) -> None:
        self.updated, self.next_label, self.reports, self.marginals = (
            beliefs,
            self.first_label,
            [],
            [],
        )
        self.restarted = True

    def _schedule(self, sensors: Sequence[Profile], received: Received) -> list[Report]:
        """Reports go in order of their first detection, and each leaves the objects at its last.

        Where the next report begins sooner than that, it leaves them there instead.
        """
        groups = group_numbers(sensors)
        queue = [(index, parts, exposure) for index in processing_order(groups, self.turn)
                 for parts, exposure in self._split(sensors[index], received.get(index, []))]
        firsts = [min(part.timestamp for part in parts) for _, parts, _ in queue]
        order = sorted(range(len(queue)), key=firsts.__getitem__)
        reports, now = [], self.updated.timestamp
        for place, following in zip(order, [*(firsts[place] for place in order[1:]), self.time]):
            index, parts, exposure = queue[place]
            end = min(max(part.timestamp for part in parts), following, self.time)
            now = max(now or end, end)
            reports.append(Report(sensors[index], parts, Context(now, self.predicted.angles),
                                  index, groups[index], exposure))
        return reports

    def _split(self, sensor: Profile,
               parts: list[Measurements]) -> Iterator[tuple[list[Measurements], float | None]]:
        """A sensor's reports, each with its exposure. Usually there is just the one.

        Separate pings and upstream trackers are separate reports: an object may be in each.
        """
        if sensor.report_interval is None:
            if len(parts) == 1:
                yield parts, None
                return
            origin = attrgetter('source', 'lag')
            for number, (_, own) in enumerate(groupby(sorted(parts, key=origin), origin)):
                yield list(own), 0.0 if number else None  # the first has counted the miss
            return
        time_of, counted = attrgetter('timestamp'), NO_TIME
        for time, own in groupby(sorted(parts, key=time_of), time_of):
            passed = self._passed(time)
            yield list(own), (passed - counted) / sensor.report_interval
            counted = passed

    def _passed(self, time: datetime.datetime) -> datetime.timedelta:
        """How much of the time since the last scan had gone by."""
        return min(max(self.duration - (self.time - time), NO_TIME), self.duration)

    def silences(self) -> Iterator[Report]:
        """An empty report for each sensor that has looked, and has not said what it saw."""
        groups, context = group_numbers(self.sensors), Context(self.time, self.predicted.angles)
        for index, sensor in enumerate(self.sensors):
            parts, exposure = self.received.get(index), None
            if sensor.report_interval is not None:
                passed = max([NO_TIME, *(self._passed(part.timestamp) for part in parts or ())])
                exposure = (self.duration - passed) / sensor.report_interval
                looked = exposure > 0
            else:
                looked = parts == [] or parts is None and sensor.reports_every_scan
            if not looked:
                continue
            report = Report(sensor, (), context, index, groups[index], exposure)
            pose = self.last_poses.get(index)
            if not parts and pose is not None and pose.time == self.time:
                report.present_model = pose.model
            elif not self._pose_is_known(report):
                continue
            yield report

    def _pose_is_known(self, report: Report) -> bool:
        if report.index in self.replayed:
            return False
        return not (coverage.is_limited(report.source)
                    and poses.has_moved_on(report.source, self.time))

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

    def never_joined(self, with_tracks: Collection[int]) -> Collection[int]:
        """The labels that are not to be joined. A restart may have given a track's to another."""
        if self.restarted:
            with_tracks = {one for one in with_tracks if one < self.first_label}
        if self.birth_plan.is_reviewed:  # which tells duplicates from two close objects
            return {*with_tracks, *self.labels_born}
        return with_tracks

    def _founders(self) -> dict[int, tuple[Measurements, int]]:
        """The detection that started each of this scan's new objects."""
        founders = {}
        for born in self.marginals:
            if born.graph is not None:
                continue
            for label, detection in zip(born.labels.tolist(), born.detections.tolist()):
                part, number = born.report.locate(detection)
                founders[label] = born.report.parts[part], number
        return {label: one for label, one in founders.items() if label >= self.first_label}

    def new_labels(self, before: 'ScanInProgress') -> dict[int, int]:
        """What the new objects of an earlier part are now called, if the scan had to restart.

        One that has not been started again gets a label that no object has.
        """
        if not self.restarted:
            return {}
        labels = {founder: label for label, founder in self._founders().items()}
        return {label: labels.get(founder, -1 - label)
                for label, founder in before._founders().items()}
