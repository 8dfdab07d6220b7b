"""Some scans of a run, as arrays. A *node* is one track in one scan."""
import copy
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.state import State

from ..batch.beliefs import Beliefs
from ..batch.hypotheses import AssociatedDetection
from ..batch.models import BatchModel
from ..batch.motion import Mover, PredictorProtocol
from ..batch.peaks import peak_of
from ..batch.report import Report
from ..core import expansion
from ..core.jit import Array
from ..support.angular import Angles

#: A state's variance along a detection, over that of its noise. One Gaussian that has taken it has
#: under 1. With far more, the state's mean lies between several places, and fits none of them.
WIDEST_STATE = 3.0
#: In standard deviations of the noise: the doubt of a move to a detection's own time, beyond which
#: its residual shows the error of a tangent.
LONGEST_MOVE = 30.0


class Note(NamedTuple):
    """What is kept of one scan."""

    number: int  # among the scans of the run. Notes are consecutive only if their numbers are
    time: datetime.datetime
    reports: Sequence[Report]
    tracks: Sequence[tuple[object, State]]  # each one's name and state
    angles: Angles
    #: For each track, by sensor of events: the mean number of its reports that were due.
    due: Sequence[Mapping[int, float]]


@dataclass
class Sightings:
    """The detections that nodes took under one model."""

    sensor: int
    model: MeasurementModel
    batch: BatchModel
    residuals: Array  # (z, D), whitened by the noise that the tracker assumed
    leverages: Array


class Rows(NamedTuple):
    """All the sightings, one measured number to a row. A detection's rows are together."""

    sensors: Array
    residuals: Array
    leverages: Array  # by which each has drawn its track toward itself


class Sample:
    """Nodes are in order of track and time. Those after its object has gone are left out."""

    def __init__(
        self, notes: Sequence[Note], num_sensors: int, predictor: PredictorProtocol
    ) -> None:
        self.angles = notes[0].angles if notes else ()
        by_track: dict[object, list[tuple[int, State]]] = {}
        due_of: dict[int, Mapping[int, float]] = {}  # by the state's id
        for place, note in enumerate(notes):
            for (name, state), due in zip(note.tracks, note.due):
                by_track.setdefault(name, []).append((place, state))
                due_of[id(state)] = due
        for own in by_track.values():
            # A track that outlasts its object goes on to take a stray detection or two.
            usual = sorted([len(_taken(state)) for _, state in own])[3 * len(own) // 4]
            while own and len(_taken(own[-1][1])) <= usual // 3:
                own.pop()
        kept = [own for own in by_track.values() if own]
        states = [state for own in kept for _, state in own]
        #: Of each node: its track's number, and its place among the notes.
        self.tracks = np.arange(len(kept)).repeat([len(own) for own in kept])
        self.places = np.array([place for own in kept for place, _ in own], np.int64)
        self.scans = np.array([note.number for note in notes], np.int64)[self.places]
        self.seconds = np.array(
            [(note.time - notes[0].time).total_seconds() for note in notes])[self.places]
        moments = [peak_of(state) or state._moments for state in states]
        self.means = np.array([mean for mean, _ in moments], float)
        self.covars = np.array([covar for _, covar in moments], float)
        #: (notes, sensors): how many detections each made, or -1 if it did not look.
        self.counts = np.full((len(notes), num_sensors), -1)
        #: (nodes, sensors): how many the node took, and the chance of one that the sensor states.
        self.hits = np.zeros((len(states), num_sensors), np.int64)
        self.chances = np.zeros(self.hits.shape)
        self._count_reports(notes)
        #: By sensor: whether it is of events. Its chances are then mean numbers of reports.
        self.counts_events = np.zeros(num_sensors, bool)
        for node, state in enumerate(states):
            for sensor, count in due_of[id(state)].items():
                self.chances[node, sensor], self.counts_events[sensor] = count, True
        self.sightings = self._sight(notes, states, Mover(predictor))
        self.rows = self._rows()
        #: How many detections were learnt to be clutter.
        self.num_recurring = sum(
            int(np.sum(part.learnt_clutter > cast(float, report.sensor.clutter_spatial_density)))
            for note in notes for report in note.reports for part in report.parts
            if part.learnt_clutter is not None)

    @staticmethod
    def join(samples: Sequence['Sample']) -> 'Sample':
        """Those of several runs on the same sensors, as if one had followed another."""
        whole = copy.copy(samples[0])
        tracks, places, num_tracks, num_notes = [], [], 0, 0
        for sample in samples:
            tracks.append(num_tracks + sample.tracks)
            places.append(num_notes + sample.places)
            num_tracks += int(sample.tracks.max(initial=-1)) + 1
            num_notes += len(sample.counts)
        whole.tracks, whole.places = np.concatenate(tracks), np.concatenate(places)
        whole.counts = np.concatenate([sample.counts for sample in samples])
        with_nodes = [sample for sample in samples if len(sample.tracks)] or samples
        for name in ('scans', 'seconds', 'means', 'covars', 'hits', 'chances'):
            setattr(whole, name, np.concatenate([getattr(sample, name) for sample in with_nodes]))
        whole.counts_events = np.any([sample.counts_events for sample in samples], axis=0)
        whole.sightings = [one for sample in samples for one in sample.sightings]
        whole.rows = whole._rows()
        whole.num_recurring = sum(sample.num_recurring for sample in samples)
        return whole

    def _count_reports(self, notes: Sequence[Note]) -> None:
        uniform, counts = np.zeros(self.counts.shape), []
        for place, note in enumerate(notes):
            for report in note.reports:
                counts.append((place, report.index, report.count, report.prob_uniform or 0.0))
                if report.prob_uniform is None and len(own := (self.places == place).nonzero()[0]):
                    self.chances[own, report.index] = report.prob_detect(
                        self.means[own], self.covars[own])
        if counts:
            places, sensors, numbers, chances = map(np.array, zip(*counts))
            self.counts[places, sensors], uniform[places, sensors] = 0, chances
            np.add.at(self.counts, (places, sensors), numbers)
        self.chances += uniform[self.places]

    def _sight(self, notes: Sequence[Note], states: Sequence[State],
               mover: Mover) -> list[Sightings]:
        sensors = {part: (report.index, note.time) for note in notes
                   for report in note.reports for part in report.parts}
        groups: dict[
            tuple[int, BatchModel], list[tuple[int, AssociatedDetection, Array, Array]]
        ] = {}
        for node, state in enumerate(states):
            for one in _taken(state):
                sensor, time = sensors[one.part]
                self.hits[node, sensor] += 1
                # Though a track was detected, the likeliest of several may be another object's.
                if one.probability <= 0.5:
                    continue
                mean, noise = self.means[node], np.zeros(self.covars[node].shape)
                if one.part.timestamp != time:
                    belief = Beliefs.of_one(np.ones(1), mean[None], noise[None], self.angles)
                    (mean,), (noise,) = mover.to(
                        belief._replace(timestamp=time, modes=_modes(state)),
                        one.part.timestamp).moments()
                groups.setdefault((sensor, one.model), []).append((node, one, mean, noise))
        return [self._linearised(sensor, batch, *zip(*found))
                for (sensor, batch), found in groups.items()]

    def _linearised(self, sensor: int, batch: BatchModel, nodes: Sequence[int],
                    taken: Sequence[AssociatedDetection], means: Sequence[Array],
                    noises: Sequence[Array]) -> Sightings:
        """The `means` are at the detections' own times, and `noises` are those of the moves."""
        values = np.array([one.part.values[:, one.number] for one in taken]).T
        centres, factors = expansion.marginals(
            np.array(means), self.covars[list(nodes)], batch.axes)
        predicted, jacobians = batch.linearise(centres[:, 0], centres[:, 0], factors)
        slopes = np.zeros((len(values), len(means[0]), len(nodes)))
        slopes[:, batch.axes] = expansion.whiten(jacobians, batch.whitener)
        residuals = expansion.differences(np.ascontiguousarray(values[:, None]),
                                          predicted[:, None], batch.whitener, batch.periodic)[:, 0]
        is_near = np.ones(len(nodes), bool)
        if np.any(noises):  # which add to the detections' own
            added, vectors = np.linalg.eigh(
                np.einsum('yak,kab,zbk->kyz', slopes, np.array(noises), slopes))
            is_near = added.max(axis=1) < LONGEST_MOVE**2
            whiteners = (vectors / np.sqrt(1 + added.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
            residuals = np.einsum('kyz,zk->yk', whiteners, residuals)
            slopes = np.einsum('kyz,zak->yak', whiteners, slopes)
        leverages = np.einsum('zak,kab,zbk->zk', slopes, self.covars[list(nodes)], slopes)
        is_fitted = is_near & (leverages.max(axis=0) < WIDEST_STATE)
        return Sightings(sensor, taken[0].part.model, batch, residuals[:, is_fitted],
                         leverages[:, is_fitted])

    def _rows(self) -> Rows:
        sensors, residuals, leverages = [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0)]
        for one in self.sightings:
            sensors.append(np.full(one.residuals.size, one.sensor))
            residuals.append(one.residuals.T.ravel())
            leverages.append(one.leverages.T.ravel())
        return Rows(np.concatenate(sensors), np.concatenate(residuals), np.concatenate(leverages))

    def unexplained(self) -> Array:
        """(notes, sensors): the detections that no track took."""
        left = self.counts.clip(0)
        np.subtract.at(left, self.places, self.hits)
        return left.clip(0)


def _taken(state: State) -> Sequence[AssociatedDetection]:
    return getattr(getattr(state, 'hypothesis', None), 'taken', ())


def _modes(state: State) -> Array | None:
    chances = getattr(state, 'mode_probabilities', None)
    return None if chances is None else np.array([chances], float)
