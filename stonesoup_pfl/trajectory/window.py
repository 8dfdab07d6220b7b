"""A run of scans as arrays: its nodes, looks and detections, and its sensors' models."""
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.models import BatchModel, Linear
from ..batch.motion import Mover, PredictorProtocol
from ..batch.report import Report
from ..core import lives
from ..core.gaussians import LOG_ROOT_TWO_PI
from ..core.jit import Array
from ..core.sweep import Looks
from ..support import angular
from ..support.angular import Angles
from .births import BirthPrior, Origin, has_only_events, steady_log_births
from .dynamics import Dynamics
from .errors import models_may_fail
from .recording import Hypothesis, Look, ScanRecord

#: A trajectory's span runs on past its detections until it is this unlikely to be alive unseen.
LOG_UNSEEN = -12.0
FEWEST_SPARE_SCANS = 3


class Model(NamedTuple):
    """What the score needs of a tracker, apart from its sensors."""

    predictor: PredictorProtocol
    births: BirthPrior
    angles: Angles
    num_groups: int
    prob_audible: float
    log_stay_silent: float  # for a scan. Minus infinity if objects never fall silent.
    most_spare_scans: int


class Outputs(NamedTuple):
    """The times at which tracks are reported."""

    stamps: Sequence[datetime.datetime]
    nodes: Array
    scans: Array  # the nearest to each
    of_looks: Array  # the output that reports each look's detections


def _nearest(times: Sequence[datetime.datetime], wanted: Sequence[datetime.datetime]) -> Array:
    """The place among the `times` of each that is `wanted`. Half way, it is the later."""
    seconds = np.array([(time - times[0]).total_seconds() for time in (*times, *wanted)])
    known = seconds[:len(times)]
    return ((known[1:] + known[:-1]) / 2).searchsorted(seconds[len(times):], 'right')


class Window:
    """Its scans, nodes, looks and detections are all numbered from zero.

    Trajectories have states at its scans and detections, and at any `output_times`, in order.
    """

    def __init__(self, records: Sequence[ScanRecord], model: Model, origins: Sequence[Origin],
                 output_times: Sequence[datetime.datetime] = ()) -> None:
        self.records, self.model, self.births = records, model, model.births
        self.num_scans, self.size = len(records), len(model.births.mean)
        scan_times = [record.time for record in records]
        times = {look.part.timestamp for record in records for look in record.looks}
        known = [origin.belief.timestamp for origin in origins if origin.belief.timestamp]
        self.times = sorted({*times, *scan_times, *output_times, *sorted(known)[-1:]})
        nodes = {time: node for node, time in enumerate(self.times)}
        self.scan_nodes = np.array([nodes[time] for time in scan_times])
        self.dynamics = Dynamics(
            model.predictor, self.times, scan_times, model.angles, model.births)
        self.origins = [
            origin._replace(belief=Mover(model.predictor).to(origin.belief, self.times[0]))
            for origin in origins]
        self.num_fits = 0  # the trajectories that have been scored in it: a measure of work
        self._read_reports()
        self._read_looks(nodes)
        self.outputs = Outputs([record.stamp for record in records], self.scan_nodes,
                               np.arange(self.num_scans), self.looks.scans)
        if output_times:
            self.outputs = Outputs(
                output_times, np.array([nodes[time] for time in output_times]),
                _nearest(scan_times, output_times),
                _nearest(output_times, [look.part.timestamp for look in self.parts]))
        self._find_spans()
        self._list_events()

    def _read_reports(self) -> None:
        records = self.records
        rows = np.concatenate([record.reports for record in records])
        starts = np.cumsum([0, *(len(record.reports) for record in records)])
        log_survivals = np.array([record.log_survival for record in records])
        log_survivals[0] = 0.0  # an origin's existence allows for it
        self.scans = lives.Scans(
            starts, log_survivals, np.log([max(record.num_births, 1e-300) for record in records]),
            np.array([record.memory for record in records]), float(self.model.prob_audible),
            rows[:, 0].astype(np.int64), rows[:, 1].copy())
        #: By report. It is NaN where it depends on the state, and `_view_of` then has a view.
        self.prob_uniform = rows[:, 2].copy()
        if has_only_events(self.scans):
            self.scans = self.scans._replace(log_births=steady_log_births(
                self.scans, np.nan_to_num(self.prob_uniform, nan=1.0)))
        self.report_scans = np.arange(self.num_scans).repeat(np.diff(starts))
        views: dict[Report, int] = {}
        self._view_of = np.full(len(rows), -1)
        for record, start in zip(records, starts.tolist()):
            for number, view in record.views.items():
                self._view_of[start + number] = views.setdefault(view, len(views))
        self._views = list(views)

    def _read_looks(self, nodes: dict[datetime.datetime, int]) -> None:
        listed = [look for record in self.records for look in record.looks]
        scans = np.arange(self.num_scans).repeat([len(record.looks) for record in self.records])
        look_nodes = np.array([nodes[look.part.timestamp] for look in listed], np.int64)
        order = np.argsort(look_nodes, kind='stable')
        self.parts: list[Look] = [listed[number] for number in order.tolist()]
        scans, counts = scans[order], np.array([look.part.count for look in listed], np.int64)
        starts = np.append(0, counts[order].cumsum())
        self.look_of = np.arange(len(listed)).repeat(counts[order])
        moves = (counts.cumsum() - counts)[order] - starts[:-1]
        #: Each detection's number in the whole recording, less that of the window's first.
        self.numbers = np.arange(starts[-1]) + moves[self.look_of]
        #: The other way round.
        self.places = np.argsort(self.numbers)

        numbers: dict[BatchModel, int] = {}
        self.model_of = np.array(
            [numbers.setdefault(look.model, len(numbers)) for look in self.parts], np.int64)
        self.models = list(numbers)
        self._axes = [_as_slice(model.axes) for model in self.models]
        self.sensor_of = np.array([look.sensor for look in self.parts], np.int64)
        self.measured_axes = sorted({int(axis) for model in self.models for axis in model.axes})
        self.is_linear = all(isinstance(model, Linear) for model in self.models)
        self.num_rows = max([len(model.periodic) for model in self.models], default=1)
        whiteners = np.zeros((len(self.models), self.num_rows, self.num_rows))
        periodic = np.zeros((len(self.models), self.num_rows), bool)
        for number, model in enumerate(self.models):
            rows = len(model.periodic)
            whiteners[number, :rows, :rows] = model.whitener
            periodic[number, :rows] = model.periodic
        values = np.zeros((starts[-1], self.num_rows))
        for look, start in zip(self.parts, starts.tolist()):
            rows, count = look.part.values.shape
            values[start:start + count, :rows] = look.part.values.T
        reports = self.scans.report_starts[scans] + np.array(
            [look.report for look in self.parts], np.int64)
        log_clutter = np.concatenate([record.log_clutter for record in self.records])
        self.looks = Looks(
            look_nodes[order], scans, reports, starts, _ends_of_scans(scans),
            whiteners[self.model_of], periodic[self.model_of], *_noises(self.parts), values,
            log_clutter[self.numbers])
        self.num_detections = len(values)

    def _find_spans(self) -> None:
        """For each scan: the first look and node from it onward, and the last up to it."""
        looks, count = self.looks, len(self.looks.nodes)
        first_looks, stop_looks = np.full(self.num_scans, count), np.full(self.num_scans, 0)
        first_nodes, last_nodes = self.scan_nodes.copy(), self.scan_nodes.copy()
        np.minimum.at(first_nodes, self.outputs.scans, self.outputs.nodes)
        np.maximum.at(last_nodes, self.outputs.scans, self.outputs.nodes)
        np.minimum.at(first_looks, looks.scans, np.arange(count))
        np.maximum.at(stop_looks, looks.scans, np.arange(count) + 1)
        np.minimum.at(first_nodes, looks.scans, looks.nodes)
        np.maximum.at(last_nodes, looks.scans, looks.nodes)
        self.first_looks = np.minimum.accumulate(first_looks[::-1])[::-1]
        self.first_nodes = np.minimum.accumulate(first_nodes[::-1])[::-1]
        self.stop_looks = np.maximum.accumulate(stop_looks)
        self.last_nodes = np.maximum.accumulate(last_nodes)
        # An object may hide from a sensor whose view is limited, or by falling silent.
        chances, exposures = np.nan_to_num(self.prob_uniform), self.scans.exposures
        log_misses = np.where(exposures < 0, np.log1p(-chances.clip(0, 1 - 1e-9)),
                              -chances * exposures)
        by_scan = np.bincount(self.report_scans, log_misses, self.num_scans)
        self._fading = -np.cumsum(
            self.scans.log_survivals + np.maximum(by_scan, self.model.log_stay_silent))

    def _list_events(self) -> None:
        """A row for each of `core.beam`'s events, by time: its scan, report, look and node."""
        looks, numbers = self.looks, np.arange(len(self.looks.nodes))
        silent = np.setdiff1d(np.arange(len(self.report_scans)), looks.reports)
        scans = self.report_scans[silent]
        events = np.concatenate((
            np.column_stack((looks.scans, looks.reports, numbers, looks.nodes)),
            np.column_stack((scans, silent, np.full(len(silent), -1), self.scan_nodes[scans]))))
        self.events = events[np.lexsort((events[:, 0], events[:, 3]))]
        # A search meets a detection that came late or early in its time's turn.
        self.events[:, 0] = np.maximum.accumulate(self.events[:, 0])
        self.event_starts = self.events[:, 0].searchsorted(np.arange(self.num_scans + 1))

    def reserve(self, detections: Array) -> None:
        """Keep detections from every trajectory, as if clutter explained them perfectly.

        They are flagged in the order of the records.
        """
        self.looks.log_clutter[self.places[detections]] = np.inf

    def span(self, first_scan: int, last_scan: int) -> range:
        """The scans in which a trajectory that is detected in these two may be alive."""
        fading, most = self._fading, self.model.most_spare_scans
        before = first_scan - int(fading.searchsorted(fading[first_scan] + LOG_UNSEEN)) + 1
        after = int(fading.searchsorted(fading[last_scan] - LOG_UNSEEN, 'right')) - last_scan
        before, after = (min(max(count, FEWEST_SPARE_SCANS), most) for count in (before, after))
        return range(max(first_scan - before, 0), min(last_scan + after + 1, self.num_scans))

    def scans_of(self, detections: Array) -> Array:
        return self.looks.scans[self.look_of[detections]]

    def reports_of(self, detections: Array) -> Array:
        return self.looks.reports[self.look_of[detections]]

    def localised(self, hypothesis: Hypothesis) -> Hypothesis:
        """The part of a hypothesis about the whole recording that lies in this window."""
        numbers = hypothesis.detections - self.records[0].first_detection
        inside = (numbers >= 0) & (numbers < self.num_detections)
        return self.in_order(
            hypothesis.take(inside)._replace(detections=self.places[numbers[inside]]))

    def globalised(self, hypothesis: Hypothesis) -> Hypothesis:
        return hypothesis._replace(
            detections=self.numbers[hypothesis.detections] + self.records[0].first_detection)

    def in_order(self, hypothesis: Hypothesis) -> Hypothesis:
        """In order of time, and with only the first detection of each report."""
        ordered = hypothesis.take(np.argsort(hypothesis.detections))
        _, firsts = np.unique(self.reports_of(ordered.detections), return_index=True)
        return ordered if len(firsts) == len(ordered.detections) else ordered.take(np.sort(firsts))

    def linearise(self, looks: Array, points: Array, stds: Array) -> tuple[Array, Array]:
        """Each look's measurement (Q, z) at its point (Q, n), and its whitened slopes (Q, z, n).

        `stds` (Q, n) are the scales on which the slopes matter.
        """
        models = self.model_of[looks]
        order = models.argsort(kind='stable')
        models, columns = models[order], points[order].T
        edges = [0, *(np.flatnonzero(models[1:] != models[:-1]) + 1).tolist(), len(looks)]
        predicted = np.zeros((self.num_rows, len(looks)))
        slopes = np.zeros((self.num_rows, self.size, len(looks)))
        with models_may_fail():
            for start, stop in zip(edges, edges[1:] if len(looks) else ()):
                model, axes = self.models[models[start]], self._axes[models[start]]
                seen = np.ascontiguousarray(columns[axes, start:stop])
                factors = seen[None]  # which a compiled model does not read
                if model.key is None:
                    factors = np.ascontiguousarray(
                        np.eye(len(seen))[:, :, None] * stds[order[start:stop]].T[axes])
                values, jacobians = model.linearise(seen, seen, factors)
                predicted[:len(values), start:stop] = values
                slopes[:len(values), axes, start:stop] = jacobians
        back = order.argsort()
        return predicted.T[back], np.einsum('qab,qbn->qan', self.looks.whiteners[looks],
                                            slopes.transpose(2, 0, 1)[back], order='C')

    def whitened(self, looks: Array, gaps: Array) -> Array:
        """Differences (Q, z) between measurements of these looks."""
        gaps = np.where(self.looks.periodic[looks], angular.wrap(gaps), gaps)
        return np.einsum('qab,qb->qa', self.looks.whiteners[looks], gaps)

    def prob_detect(self, reports: Array, means: Array, covars: Array) -> Array:
        """For each report, of its own state."""
        chances, views = self.prob_uniform[reports], self._view_of[reports]
        if self._views:
            for view in np.unique(views[views >= 0]).tolist():
                rows = np.flatnonzero(views == view)
                with models_may_fail():
                    chances[rows] = self._views[view].prob_detect(means[rows], covars[rows])
        return chances

    def prob_detect_in(self, report: int, means: Array, covars: Array) -> Array:
        """For kernels in one report: (K), or (1) if it is the same for all."""
        if self._view_of[report] < 0:
            return self.prob_uniform[report:report + 1]
        with models_may_fail():
            return np.array(self._views[self._view_of[report]].prob_detect(means, covars), ndmin=1)


def _as_slice(axes: Array) -> Array | slice:
    """If they rise evenly, since a slice is several times as quick to index with."""
    listed = axes.tolist()
    if len(listed) < 2 or listed[1] <= listed[0]:
        return axes
    evenly = range(listed[0], listed[-1] + 1, listed[1] - listed[0])
    return slice(evenly.start, evenly.stop, evenly.step) if listed == list(evenly) else axes


def _ends_of_scans(scans: Array) -> Array:
    """`Looks.ends_scan`."""
    if not len(scans):
        return np.zeros(0, bool)
    latest, soonest = np.maximum.accumulate(scans), np.minimum.accumulate(scans[::-1])[::-1]
    return np.append((latest[:-1] < soonest[1:]) & (scans[:-1] == latest[:-1]), False)


def _noises(looks: Sequence[Look]) -> tuple[Array, Array]:
    """`Looks.weights` and `Looks.log_peaks`."""
    tail_probs, tail_scales, log_scales, rows = np.array(
        [(look.tail_prob, look.tail_scale, look.model.log_scale, len(look.model.periodic))
         for look in looks]).reshape(-1, 4).T
    weights = np.column_stack((np.ones(len(looks)), tail_scales**-2))
    with np.errstate(divide='ignore'):
        log_shares = np.log(np.column_stack((1 - tail_probs, tail_probs)))
    return weights, log_shares + log_scales[:, None] + rows[:, None] * (
        np.log(weights) / 2 - LOG_ROOT_TWO_PI)
