"""A run of scans as arrays, with the models that a score of its detections needs."""
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.model_base import BatchModel
from ..batch.model_kinds import Linear
from ..batch.motion import Mover, PredictorProtocol
from ..batch.report import Report
from ..core import lives
from ..core.gaussians import LOG_ROOT_TWO_PI
from ..core.jit import Array
from ..core.linalg import TINY
from ..core.part_table import PartTable
from ..support import angular
from ..support.angular import Angles
from .dynamics import Dynamics
from .errors import models_may_fail
from .hypothesis import Hypothesis
from .priors import BirthPrior, Origin, has_only_events, steady_log_births
from .records import RecordedPart, ScanRecord

#: A trajectory's span runs on past its detections until it is this unlikely to be alive unseen,
MIN_LOG_PROB_UNSEEN = -12.0
#: and for at least so many scans, so that a sweep has room to extend it.
MIN_UNSEEN_SCANS = 3


class ScoreModel(NamedTuple):
    """What the score needs of a tracker, apart from its sensors."""

    predictor: PredictorProtocol
    births: BirthPrior
    angles: Angles
    num_groups: int
    prob_audible: float
    log_stay_silent: float  # for a scan. Minus infinity if objects never fall silent.
    max_unseen_scans: int  # by which a trajectory's span runs on past its detections


class Outputs(NamedTuple):
    """The times at which tracks are reported."""

    stamps: Sequence[datetime.datetime]
    nodes: Array
    scans: Array  # the nearest to each
    of_parts: Array  # the output that reports each part's detections


class Stages(NamedTuple):
    """What a beam search meets in turn: each part, and each report that has no detections."""

    scans: Array
    reports: Array
    parts: Array  # or -1
    nodes: Array

    def take(self, chosen: Array | slice) -> 'Stages':
        return Stages(self.scans[chosen], self.reports[chosen], self.parts[chosen],
                      self.nodes[chosen])


class Window:
    """Its scans, reports, nodes, parts and detections are all numbered from zero.

    There is a node at the time of each scan and each part, and at any `output_times`. Parts and
    their detections are in order of time, which need not be their order in the `records`.
    """

    def __init__(self, records: Sequence[ScanRecord], model: ScoreModel, origins: Sequence[Origin],
                 output_times: Sequence[datetime.datetime] = ()) -> None:
        self.records = records
        self.model = model
        self.births = model.births
        self.num_scans = len(records)
        self.size = len(model.births.mean)  # of a state
        self.num_fits = 0  # the trajectories that have been scored in it: a measure of work

        scan_times = [record.time for record in records]
        part_times = {recorded.part.timestamp for record in records for recorded in record.parts}
        times = {*part_times, *scan_times, *output_times}
        origin_times = [origin.belief.timestamp for origin in origins if origin.belief.timestamp]
        if origin_times:
            times.add(max(origin_times))
        self.times = sorted(times)  # of the nodes
        node_of = {time: node for node, time in enumerate(self.times)}
        self.scan_nodes = np.array([node_of[time] for time in scan_times])
        self.dynamics = Dynamics(
            model.predictor, self.times, scan_times, model.angles, model.births)
        self.origins = [
            origin._replace(belief=Mover(model.predictor).to(origin.belief, self.times[0]))
            for origin in origins]

        self._read_reports()
        self._read_parts(node_of)
        if output_times:
            self.outputs = Outputs(
                output_times, np.array([node_of[time] for time in output_times]),
                _nearest(scan_times, output_times),
                _nearest(output_times, [recorded.part.timestamp for recorded in self.parts]))
        else:
            self.outputs = Outputs([record.stamp for record in records], self.scan_nodes,
                                   np.arange(self.num_scans), self.table.scans)
        self._find_scan_limits()
        self._fading = self._cumulative_fading()
        #: In order of time.
        self.stages = self._list_stages()
        #: Each scan's first stage, and then the number of stages.
        self.stage_starts = self.stages.scans.searchsorted(np.arange(self.num_scans + 1))

    def _read_reports(self) -> None:
        records = self.records
        starts = np.cumsum([0, *(len(record.groups) for record in records)])
        self.report_scans = np.arange(self.num_scans).repeat(np.diff(starts))
        #: By report: the probability of detection, or NaN where that depends on the state.
        self.prob_uniform = np.concatenate([record.prob_detect for record in records])
        log_survivals = np.array([record.log_survival for record in records])
        log_survivals[0] = 0.0  # an origin's existence allows for it
        self.scans = lives.Scans(
            report_starts=starts, log_survivals=log_survivals,
            log_births=np.log([max(record.num_births, TINY) for record in records]),
            memories=np.array([record.memory for record in records]),
            prob_audible=float(self.model.prob_audible),
            groups=np.concatenate([record.groups for record in records]),
            exposures=np.concatenate([record.exposures for record in records]))
        if has_only_events(self.scans):
            self.scans = self.scans._replace(log_births=steady_log_births(
                self.scans, np.nan_to_num(self.prob_uniform, nan=1.0)))

        view_numbers: dict[Report, int] = {}
        self._view_of = np.full(starts[-1], -1)  # by report: which of the `_views` has its field
        for record, start in zip(records, starts.tolist()):
            for report, view in record.views.items():
                self._view_of[start + report] = view_numbers.setdefault(view, len(view_numbers))
        self._views = list(view_numbers)

    def _read_parts(self, node_of: dict[datetime.datetime, int]) -> None:
        unsorted = [recorded for record in self.records for recorded in record.parts]
        scans = np.arange(self.num_scans).repeat([len(record.parts) for record in self.records])
        nodes = np.array([node_of[recorded.part.timestamp] for recorded in unsorted], np.int64)
        counts = np.array([recorded.part.count for recorded in unsorted], np.int64)
        order = np.argsort(nodes, kind='stable')
        scans, nodes = scans[order], nodes[order]
        self.parts: list[RecordedPart] = [unsorted[number] for number in order.tolist()]
        self.sensor_of = np.array([recorded.sensor for recorded in self.parts], np.int64)

        starts = np.append(0, counts[order].cumsum())
        self.num_detections = int(starts[-1])
        #: By detection.
        self.part_of = np.arange(len(order)).repeat(counts[order])
        shifts = (counts.cumsum() - counts)[order] - starts[:-1]
        #: Each detection's number in the order of the records, counted from the window's first.
        self.record_numbers = np.arange(self.num_detections) + shifts[self.part_of]
        #: The inverse: for the detections in the order of the records, their numbers here.
        self.window_numbers = np.argsort(self.record_numbers)

        whiteners, periodic = self._read_models()
        values = np.zeros((self.num_detections, self.num_rows))
        for recorded, start in zip(self.parts, starts.tolist()):
            rows, count = recorded.part.values.shape
            values[start:start + count, :rows] = recorded.part.values.T
        reports = self.scans.report_starts[scans] + np.array(
            [recorded.report for recorded in self.parts], np.int64)
        weights, log_peaks = _noise_terms(self.parts)
        log_clutter = np.concatenate([record.log_clutter for record in self.records])
        self.table = PartTable(nodes, scans, reports, starts, _ends_scan(scans), whiteners,
                               periodic, weights, log_peaks, values,
                               log_clutter[self.record_numbers])

    def _read_models(self) -> tuple[Array, Array]:
        """List the parts' distinct models. Returns `whiteners` and `periodic` for the table."""
        numbers: dict[BatchModel, int] = {}
        self._model_of = np.array(
            [numbers.setdefault(recorded.model, len(numbers)) for recorded in self.parts],
            np.int64)
        self._models = models = list(numbers)
        self._axes = [_as_slice(model.axes) for model in models]
        self.measured_axes = sorted({int(axis) for model in models for axis in model.axes})
        self.has_linear_sensors = all(isinstance(model, Linear) for model in models)
        #: Of the longest measurement. Shorter ones are padded with zeros.
        self.num_rows = max([len(model.periodic) for model in models], default=1)
        whiteners = np.zeros((len(models), self.num_rows, self.num_rows))
        periodic = np.zeros((len(models), self.num_rows), bool)
        for number, model in enumerate(models):
            rows = len(model.periodic)
            whiteners[number, :rows, :rows] = model.whitener
            periodic[number, :rows] = model.periodic
        return whiteners[self._model_of], periodic[self._model_of]

    def _find_scan_limits(self) -> None:
        """For each scan, find the first part and node from it onward, and the last up to it."""
        table = self.table
        num_parts = len(table.nodes)
        first_parts, stop_parts = np.full(self.num_scans, num_parts), np.full(self.num_scans, 0)
        np.minimum.at(first_parts, table.scans, np.arange(num_parts))
        np.maximum.at(stop_parts, table.scans, np.arange(num_parts) + 1)
        first_nodes, last_nodes = self.scan_nodes.copy(), self.scan_nodes.copy()
        for scans, nodes in (self.outputs.scans, self.outputs.nodes), (table.scans, table.nodes):
            np.minimum.at(first_nodes, scans, nodes)
            np.maximum.at(last_nodes, scans, nodes)
        self.first_parts = _minima_onward(first_parts)
        self.first_nodes = _minima_onward(first_nodes)
        self.stop_parts = np.maximum.accumulate(stop_parts)
        self.last_nodes = np.maximum.accumulate(last_nodes)

    def _cumulative_fading(self) -> Array:
        """By scan: minus the log probability that an object lives unseen from the first to it.

        The probability errs high, since an object may fall silent or hide from a limited view.
        """
        prob_detect = np.nan_to_num(self.prob_uniform)
        exposures = self.scans.exposures
        log_misses = np.where(exposures < 0, np.log1p(-prob_detect.clip(0, 1 - 1e-9)),
                              -prob_detect * exposures)
        by_scan = np.bincount(self.report_scans, log_misses, self.num_scans)
        return -np.cumsum(
            self.scans.log_survivals + np.maximum(by_scan, self.model.log_stay_silent))

    def _list_stages(self) -> Stages:
        table = self.table
        empty_reports = np.setdiff1d(np.arange(len(self.report_scans)), table.reports)
        empty_scans = self.report_scans[empty_reports]
        stages = Stages(
            np.concatenate((table.scans, empty_scans)),
            np.concatenate((table.reports, empty_reports)),
            np.concatenate((np.arange(len(table.nodes)), np.full(len(empty_reports), -1))),
            np.concatenate((table.nodes, self.scan_nodes[empty_scans])))
        stages = stages.take(np.lexsort((stages.scans, stages.nodes)))
        # A detection may be stamped before those of an earlier scan, but a search never goes back.
        return stages._replace(scans=np.maximum.accumulate(stages.scans))

    def reserve(self, is_reserved: Array) -> None:
        """Keep detections from every trajectory, as if clutter explained them perfectly.

        They are flagged in the order of the records.
        """
        self.table.log_clutter[self.window_numbers[is_reserved]] = np.inf

    def span(self, first_scan: int, last_scan: int) -> range:
        """The scans in which an object may be alive, if it is first and last detected in these."""
        fading, limit = self._fading, self.model.max_unseen_scans
        earliest = int(fading.searchsorted(fading[first_scan] + MIN_LOG_PROB_UNSEEN)) - 1
        latest = int(fading.searchsorted(fading[last_scan] - MIN_LOG_PROB_UNSEEN, 'right'))
        num_before = min(max(first_scan - earliest, MIN_UNSEEN_SCANS), limit)
        num_after = min(max(latest - last_scan, MIN_UNSEEN_SCANS), limit)
        return range(max(first_scan - num_before, 0),
                     min(last_scan + num_after + 1, self.num_scans))

    def scans_of(self, detections: Array) -> Array:
        return self.table.scans[self.part_of[detections]]

    def reports_of(self, detections: Array) -> Array:
        return self.table.reports[self.part_of[detections]]

    def nodes_of(self, detections: Array) -> Array:
        return self.table.nodes[self.part_of[detections]]

    def sensors_of(self, detections: Array) -> Array:
        return self.sensor_of[self.part_of[detections]]

    def from_recording(self, hypothesis: Hypothesis) -> Hypothesis:
        """Cut a hypothesis about the whole recording to this window, and number it as here."""
        numbers = hypothesis.detections - self.records[0].first_detection
        inside = (numbers >= 0) & (numbers < self.num_detections)
        return self.in_order(
            hypothesis.take(inside)._replace(detections=self.window_numbers[numbers[inside]]))

    def to_recording(self, hypothesis: Hypothesis) -> Hypothesis:
        """Number a hypothesis' detections as in the whole recording."""
        numbers = self.record_numbers[hypothesis.detections] + self.records[0].first_detection
        return hypothesis._replace(detections=numbers)

    def in_order(self, hypothesis: Hypothesis) -> Hypothesis:
        """Sort a hypothesis by time, and keep only its first detection in each report."""
        ordered = hypothesis.take(np.argsort(hypothesis.detections))
        _, firsts = np.unique(self.reports_of(ordered.detections), return_index=True)
        return ordered if len(firsts) == len(ordered.detections) else ordered.take(np.sort(firsts))

    def linearise(self, parts: Array, points: Array, stds: Array) -> tuple[Array, Array]:
        """Each part's measurement (Q, z) at its point (Q, n), and its whitened slopes (Q, z, n).

        `stds` (Q, n) are the scales on which the slopes matter.
        """
        # The points are sorted by model, so that each model is called once.
        model_numbers = self._model_of[parts]
        order = model_numbers.argsort(kind='stable')
        model_numbers = model_numbers[order]
        columns = points[order].T
        edges = []
        if len(parts):
            changes = np.flatnonzero(model_numbers[1:] != model_numbers[:-1]) + 1
            edges = [0, *changes.tolist(), len(parts)]

        predicted = np.zeros((self.num_rows, len(parts)))
        slopes = np.zeros((self.num_rows, self.size, len(parts)))
        with models_may_fail():
            for start, stop in zip(edges, edges[1:]):
                number = model_numbers[start]
                model, axes = self._models[number], self._axes[number]
                inputs = np.ascontiguousarray(columns[axes, start:stop])
                if model.key is None:  # it is called from Python, and may need differences
                    scales = stds[order[start:stop]].T[axes]
                    factors = np.ascontiguousarray(np.eye(len(inputs))[:, :, None] * scales)
                else:  # a compiled model does not read them
                    factors = inputs[None]
                values, jacobians = model.linearise(inputs, inputs, factors)
                predicted[:len(values), start:stop] = values
                slopes[:len(values), axes, start:stop] = jacobians
        back = order.argsort()
        whitened_slopes = np.einsum('qab,qbn->qan', self.table.whiteners[parts],
                                    slopes.transpose(2, 0, 1)[back], order='C')
        return predicted.T[back], whitened_slopes

    def whitened(self, parts: Array, gaps: Array) -> Array:
        """Wrap and whiten differences (Q, z) between measurements of these parts."""
        gaps = np.where(self.table.periodic[parts], angular.wrap(gaps), gaps)
        return np.einsum('qab,qb->qa', self.table.whiteners[parts], gaps)

    def prob_detect(self, reports: Array, means: Array, covars: Array) -> Array:
        """The probability that each report detects the state in its row."""
        probs = self.prob_uniform[reports]
        if self._views:
            views = self._view_of[reports]
            for view in np.unique(views[views >= 0]).tolist():
                rows = np.flatnonzero(views == view)
                with models_may_fail():
                    probs[rows] = self._views[view].prob_detect(means[rows], covars[rows])
        return probs

    def prob_detect_in(self, report: int, means: Array, covars: Array) -> Array:
        """The probability that one report detects each kernel: (K), or (1) if it is the same."""
        if self._view_of[report] < 0:
            return self.prob_uniform[report:report + 1]
        with models_may_fail():
            return np.array(self._views[self._view_of[report]].prob_detect(means, covars), ndmin=1)


def _nearest(times: Sequence[datetime.datetime], wanted: Sequence[datetime.datetime]) -> Array:
    """The index of the nearest of the `times` to each that is `wanted`. A tie takes the later."""
    seconds = np.array([(time - times[0]).total_seconds() for time in times])
    wanted_seconds = np.array([(time - times[0]).total_seconds() for time in wanted])
    midpoints = (seconds[1:] + seconds[:-1]) / 2
    return midpoints.searchsorted(wanted_seconds, 'right')


def _minima_onward(values: Array) -> Array:
    return np.minimum.accumulate(values[::-1])[::-1]


def _as_slice(axes: Array) -> Array | slice:
    """Turn axes that rise evenly into a slice, which is several times as quick to index with."""
    listed = axes.tolist()
    if len(listed) < 2 or listed[1] <= listed[0]:
        return axes
    evenly = range(listed[0], listed[-1] + 1, listed[1] - listed[0])
    return slice(evenly.start, evenly.stop, evenly.step) if listed == list(evenly) else axes


def _ends_scan(scans: Array) -> Array:
    """`PartTable.ends_scan`, from each part's scan."""
    if not len(scans):
        return np.zeros(0, bool)
    latest_so_far = np.maximum.accumulate(scans)[:-1]
    earliest_to_come = _minima_onward(scans)[1:]
    return np.append((latest_so_far < earliest_to_come) & (scans[:-1] == latest_so_far), False)


def _noise_terms(parts: Sequence[RecordedPart]) -> tuple[Array, Array]:
    """`PartTable.weights` and `PartTable.log_peaks`."""
    tail_probs, tail_scales, log_scales, num_rows = np.array(
        [(part.tail_prob, part.tail_scale, part.model.log_scale, len(part.model.periodic))
         for part in parts]).reshape(-1, 4).T
    weights = np.column_stack((np.ones(len(parts)), tail_scales**-2))
    with np.errstate(divide='ignore'):
        log_probs = np.log(np.column_stack((1 - tail_probs, tail_probs)))
    log_row_peaks = np.log(weights) / 2 - LOG_ROOT_TWO_PI
    return weights, log_probs + log_scales[:, None] + num_rows[:, None] * log_row_peaks
