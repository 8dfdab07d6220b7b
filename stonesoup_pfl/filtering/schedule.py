"""Make a scan's reports from what its sensors have sent, and put them in order.

Most sensors look once in a scan, and give one report. A sensor with a `report_interval` gets each
object's detections as events of a Poisson process, and gives a report for each time. Such a
report's *exposure* is the number of intervals since the sensor's last one, which says how much it
counts that an object has not been detected.

A *silence* is the empty report of a sensor that has looked and seen nothing.
"""
import datetime
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from ..batch import coverage, poses
from ..batch.calling import Context
from ..batch.measurements import Measurements
from ..batch.motion import NO_TIME
from ..batch.poses import Pose
from ..batch.report import Report
from ..batch.routing import Profile, Received, group_numbers, processing_order
from ..support.angular import Angles


class Schedule(NamedTuple):
    """The sensors of one scan, and the time that it spans."""

    sensors: Sequence[Profile]
    time: datetime.datetime  # at which it ends
    duration: datetime.timedelta  # since the last scan
    angles: Angles  # of the state

    def reports(self, received: Received, turn: int,
                objects_time: datetime.datetime | None) -> list[Report]:
        """The reports in order of their first detection, and then in the sensors' order of `turn`.

        The objects start at `objects_time`. Each report leaves them at the time of its last
        detection, or at the next report's first if that is sooner. They never move back.
        """
        groups = group_numbers(self.sensors)
        queue = []
        for index in processing_order(groups, turn):
            for parts, exposure in self._split(self.sensors[index], received.get(index, [])):
                queue.append((index, parts, exposure))
        starts = [min(part.timestamp for part in parts) for _, parts, _ in queue]
        order = sorted(range(len(queue)), key=starts.__getitem__)
        next_starts = [starts[position] for position in order[1:]] + [self.time]

        reports = []
        for position, next_start in zip(order, next_starts):
            index, parts, exposure = queue[position]
            end = min(max(part.timestamp for part in parts), next_start, self.time)
            if objects_time is None or end > objects_time:
                objects_time = end
            reports.append(Report(self.sensors[index], parts, Context(objects_time, self.angles),
                                  index, groups[index], exposure))
        return reports

    def _split(self, sensor: Profile,
               parts: list[Measurements]) -> Iterator[tuple[list[Measurements], float | None]]:
        """Yield the parts and the exposure of each of a sensor's reports. Usually it has one.

        Separate pings and upstream trackers are separate reports, since an object may be in each.
        """
        if sensor.report_interval is not None:
            time_of = attrgetter('timestamp')
            counted = NO_TIME
            for time, simultaneous in groupby(sorted(parts, key=time_of), time_of):
                elapsed = self._elapsed_at(time)
                yield list(simultaneous), (elapsed - counted) / sensor.report_interval
                counted = elapsed
        elif len(parts) == 1:
            yield parts, None
        else:
            origin_of = attrgetter('source', 'lag')
            exposure = None
            for _, same_origin in groupby(sorted(parts, key=origin_of), origin_of):
                yield list(same_origin), exposure
                exposure = 0.0  # the first report has counted the miss

    def _elapsed_at(self, time: datetime.datetime) -> datetime.timedelta:
        """How much of the scan's duration has gone by at a time."""
        return min(max(self.duration - (self.time - time), NO_TIME), self.duration)

    def silences(self, received: Received, last_poses: Mapping[int, Pose],
                 replayed: Container[int]) -> Iterator[Report]:
        """Yield the silences, except of sensors for which it is not known where they looked."""
        groups = group_numbers(self.sensors)
        context = Context(self.time, self.angles)
        for index, sensor in enumerate(self.sensors):
            parts = received.get(index)
            exposure = None
            if sensor.report_interval is not None:
                counted = max([self._elapsed_at(part.timestamp) for part in parts or ()],
                              default=NO_TIME)
                exposure = (self.duration - counted) / sensor.report_interval
                is_silent = exposure > 0
            elif parts is None:
                is_silent = sensor.reports_every_scan
            else:
                is_silent = not parts  # it has said that it saw nothing
            if not is_silent:
                continue
            report = Report(sensor, (), context, index, groups[index], exposure)
            pose = last_poses.get(index)
            if not parts and pose is not None and pose.time == self.time:
                report.present_model = pose.model
                yield report
            elif index not in replayed and not self._has_lost_its_view(report):
                yield report

    def _has_lost_its_view(self, report: Report) -> bool:
        """Whether the report's sensor has a limited view, and has moved on since this scan."""
        return coverage.is_limited(report.source) and poses.has_moved_on(report.source, self.time)
