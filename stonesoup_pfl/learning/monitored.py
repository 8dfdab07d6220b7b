"""The scans that a `FitMonitor` has kept, as arrays, with the residuals of their tracks.

A *node* is one track in one scan. A *row* is one measured number of a detection. A row's
*leverage* is the variance of its node's state along it, over that of its noise. An update draws
the state toward the detection, which leaves the residual a variance of one less the leverage.
"""
import copy
import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.state import State

from ..batch.beliefs import Beliefs
from ..batch.hypotheses import AssociatedDetection
from ..batch.model_base import BatchModel
from ..batch.motion import Mover, PredictorProtocol
from ..batch.peaks import peak_of
from ..batch.report import Report
from ..core import expansion
from ..core.jit import Array
from ..support.angular import Angles

#: One Gaussian that a detection has updated has a leverage under 1. With far more, the state's
#: mean lies between several places and fits none of them, so its residual is left out.
MAX_STATE_LEVERAGE = 3.0
#: The process noise from a scan's time to a detection's own, in standard deviations of the
#: measurement noise. With more, the residual would show linearisation error, and is left out.
MAX_MOVE_STD = 30.0


class MonitoredScan(NamedTuple):
    number: int  # among all the scans of the run, of which only some are kept
    time: datetime.datetime
    reports: Sequence[Report]
    tracks: Sequence[tuple[object, State]]  # each one's id and state
    angles: Angles
    #: For each track, by each sensor of events: the mean number of its detections in this scan.
    expected_events: Sequence[Mapping[int, float]]


class ResidualGroup(NamedTuple):
    """The D associated detections of one sensor that have the same model."""

    sensor: int
    model: MeasurementModel
    batch: BatchModel
    residuals: Array  # (z, D), whitened by the noise that the tracker assumed
    leverages: Array  # (z, D)


class ResidualRows(NamedTuple):
    sensors: Array
    residuals: Array
    leverages: Array


class _Node(NamedTuple):
    scan_index: int  # among the scans that were kept
    state: State
    expected_events: Mapping[int, float]


class _Association(NamedTuple):
    """A detection, and the node that more likely than not made it."""

    node: int
    detection: AssociatedDetection
    mean: Array  # the node's, moved to the detection's own time
    move_covar: Array  # the process noise of that move


class MonitoredSample:
    """The nodes of some scans, in order of track and then of time."""

    def __init__(self, scans: Sequence[MonitoredScan], num_sensors: int,
                 predictor: PredictorProtocol) -> None:
        tracks = _nodes_by_track(scans)
        nodes = [node for track in tracks for node in track]

        # By node.
        self.tracks = np.arange(len(tracks)).repeat([len(track) for track in tracks])
        self.scan_indices = np.array([node.scan_index for node in nodes], np.int64)
        self.scans = np.array([scan.number for scan in scans], np.int64)[self.scan_indices]
        self.seconds = np.array(
            [(scan.time - scans[0].time).total_seconds() for scan in scans])[self.scan_indices]
        moments = [peak_of(node.state) or node.state._moments for node in nodes]
        self.means = np.array([mean for mean, _ in moments], float)
        self.covars = np.array([covar for _, covar in moments], float)

        #: (scans, sensors): the number of detections, or -1 where the sensor made no report.
        self.counts = np.full((len(scans), num_sensors), -1)
        #: (nodes, sensors): the stated probability, or for a sensor of events the mean number.
        self.prob_detect = np.zeros((len(nodes), num_sensors))
        #: By sensor: whether it is one of events.
        self.counts_events = np.zeros(num_sensors, bool)
        self._read_reports(scans, nodes)

        #: (nodes, sensors): the number of detections that the node's state names.
        self.num_associated = np.zeros((len(nodes), num_sensors), np.int64)
        associations = self._read_associations(scans, nodes, Mover(predictor))
        self.residual_groups = [self._residual_group(sensor, batch, members)
                                for (sensor, batch), members in associations.items()]
        #: The number of detections that were learnt to be clutter from a fixed source.
        self.num_recurring = _count_recurring(scans)

    @staticmethod
    def join(samples: Sequence['MonitoredSample']) -> 'MonitoredSample':
        """Join the samples of several runs on the same sensors, as if one had followed another."""
        tracks, scan_indices = [], []
        num_tracks = num_scans = 0
        for sample in samples:
            tracks.append(num_tracks + sample.tracks)
            scan_indices.append(num_scans + sample.scan_indices)
            num_tracks += int(sample.tracks.max(initial=-1)) + 1
            num_scans += len(sample.counts)
        total = copy.copy(samples[0])
        total.tracks = np.concatenate(tracks)
        total.scan_indices = np.concatenate(scan_indices)
        total.counts = np.concatenate([sample.counts for sample in samples])
        # A sample without nodes does not know the size of a state, so its arrays would not fit.
        with_nodes = [sample for sample in samples if len(sample.tracks)] or samples
        for name in ('scans', 'seconds', 'means', 'covars', 'num_associated', 'prob_detect'):
            setattr(total, name, np.concatenate([getattr(sample, name) for sample in with_nodes]))
        total.counts_events = np.any([sample.counts_events for sample in samples], axis=0)
        total.residual_groups = [group for sample in samples for group in sample.residual_groups]
        total.num_recurring = sum(sample.num_recurring for sample in samples)
        return total

    def rows(self) -> ResidualRows:
        """Return the rows of all the residual groups. Those of one detection are together."""
        sensors, residuals, leverages = [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0)]
        for group in self.residual_groups:
            sensors.append(np.full(group.residuals.size, group.sensor))
            residuals.append(group.residuals.T.ravel())
            leverages.append(group.leverages.T.ravel())
        return ResidualRows(
            np.concatenate(sensors), np.concatenate(residuals), np.concatenate(leverages))

    def num_unassociated(self) -> Array:
        """Return the number of detections (scans, sensors) that belong to no track."""
        counts = self.counts.clip(0)
        np.subtract.at(counts, self.scan_indices, self.num_associated)
        return counts.clip(0)

    def _read_reports(self, scans: Sequence[MonitoredScan], nodes: Sequence[_Node]) -> None:
        """Fill in `counts`, `prob_detect` and `counts_events`."""
        indices, sensors, counts, uniform_probs = [], [], [], []  # by report
        for index, scan in enumerate(scans):
            for report in scan.reports:
                indices.append(index)
                sensors.append(report.index)
                counts.append(report.count)
                uniform_probs.append(report.prob_uniform or 0.0)
                if report.prob_uniform is None:  # it depends on the state
                    (present,) = (self.scan_indices == index).nonzero()
                    if len(present):
                        self.prob_detect[present, report.index] = report.prob_detect(
                            self.means[present], self.covars[present])
        if indices:
            self.counts[indices, sensors] = 0
            np.add.at(self.counts, (indices, sensors), counts)
            by_scan = np.zeros(self.counts.shape)
            by_scan[indices, sensors] = uniform_probs
            self.prob_detect += by_scan[self.scan_indices]
        for number, node in enumerate(nodes):
            for sensor, expected in node.expected_events.items():
                self.prob_detect[number, sensor] = expected
                self.counts_events[sensor] = True

    def _read_associations(self, scans: Sequence[MonitoredScan], nodes: Sequence[_Node],
                           mover: Mover) -> dict[tuple[int, BatchModel], list[_Association]]:
        """Fill in `num_associated`, and return the likely associations by sensor and model."""
        angles = scans[0].angles if scans else ()
        sources = {part: (report.index, scan.time) for scan in scans
                   for report in scan.reports for part in report.parts}
        groups: dict[tuple[int, BatchModel], list[_Association]] = {}
        for number, node in enumerate(nodes):
            for detection in _detections_of(node.state):
                sensor, scan_time = sources[detection.part]
                self.num_associated[number, sensor] += 1
                # Though a track was detected, the likeliest of several may be another object's.
                if detection.probability <= 0.5:
                    continue
                mean = self.means[number]
                move_covar = np.zeros(self.covars[number].shape)
                if detection.part.timestamp != scan_time:
                    point = Beliefs.of_one(np.ones(1), mean[None], move_covar[None], angles)
                    point = point._replace(timestamp=scan_time, modes=_modes_of(node.state))
                    (mean,), (move_covar,) = mover.to(point, detection.part.timestamp).moments()
                groups.setdefault((sensor, detection.model), []).append(
                    _Association(number, detection, mean, move_covar))
        return groups

    def _residual_group(self, sensor: int, batch: BatchModel,
                        associations: Sequence[_Association]) -> ResidualGroup:
        detections = [association.detection for association in associations]
        means = np.array([association.mean for association in associations])
        covars = self.covars[[association.node for association in associations]]
        move_covars = np.array([association.move_covar for association in associations])
        values = np.array([detection.part.values[:, detection.number]
                           for detection in detections]).T

        centres, factors = expansion.marginals(means, covars, batch.axes)
        predicted, jacobians = batch.linearise(centres[:, 0], centres[:, 0], factors)
        slopes = np.zeros((len(values), means.shape[1], len(means)))
        slopes[:, batch.axes] = expansion.whiten(jacobians, batch.whitener)
        residuals = expansion.differences(np.ascontiguousarray(values[:, None]),
                                          predicted[:, None], batch.whitener, batch.periodic)[:, 0]

        is_usable = np.ones(len(means), bool)
        if move_covars.any():  # they add to the measurement noise, so whiten again by the sum
            variances, vectors = np.linalg.eigh(
                np.einsum('yak,kab,zbk->kyz', slopes, move_covars, slopes))
            is_usable = variances.max(axis=1) < MAX_MOVE_STD**2
            stds = np.sqrt(1 + variances.clip(0))
            whiteners = (vectors / stds[:, None]) @ vectors.swapaxes(1, 2)
            residuals = np.einsum('kyz,zk->yk', whiteners, residuals)
            slopes = np.einsum('kyz,zak->yak', whiteners, slopes)
        leverages = np.einsum('zak,kab,zbk->zk', slopes, covars, slopes)
        is_usable &= leverages.max(axis=0) < MAX_STATE_LEVERAGE
        return ResidualGroup(sensor, detections[0].part.model, batch, residuals[:, is_usable],
                             leverages[:, is_usable])


def _nodes_by_track(scans: Sequence[MonitoredScan]) -> list[list[_Node]]:
    """Return each track's nodes, without those after its object seems to have gone.

    A track that outlasts its object goes on to take a stray detection or two. So it is cut after
    its last node that has over a third of its usual number of detections, the upper quartile.
    """
    nodes_by_id: dict[object, list[_Node]] = {}
    for index, scan in enumerate(scans):
        for (track_id, state), expected_events in zip(scan.tracks, scan.expected_events):
            nodes_by_id.setdefault(track_id, []).append(_Node(index, state, expected_events))
    for nodes in nodes_by_id.values():
        counts = sorted([len(_detections_of(node.state)) for node in nodes])
        usual_count = counts[3 * len(nodes) // 4]
        while nodes and len(_detections_of(nodes[-1].state)) <= usual_count // 3:
            nodes.pop()
    return [nodes for nodes in nodes_by_id.values() if nodes]


def _count_recurring(scans: Sequence[MonitoredScan]) -> int:
    count = 0
    for scan in scans:
        for report in scan.reports:
            for part in report.parts:
                if part.learnt_clutter is not None:
                    stated = np.asarray(report.sensor.clutter_spatial_density)
                    count += int(np.count_nonzero(part.learnt_clutter > stated))
    return count


def _detections_of(state: State) -> Sequence[AssociatedDetection]:
    """Return the detections that a state names. A prediction has none."""
    return getattr(getattr(state, 'hypothesis', None), 'associated', ())


def _modes_of(state: State) -> Array | None:
    probabilities = getattr(state, 'mode_probabilities', None)
    return None if probabilities is None else np.array([probabilities], float)
