"""Some scans of a run, as arrays. A *node* is one track in one scan."""
import copy
import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.state import State

from .._angles import Angles
from ..batch.hypotheses import Taken
from ..batch.models import BatchModel
from ..batch.report import Report
from ..core import expansion
from ..core.jit import Array


class Note(NamedTuple):
    """What is kept of one scan."""

    number: int  # among the scans of the run. Notes are consecutive only if their numbers are
    time: datetime.datetime
    reports: Sequence[Report]
    tracks: Sequence[tuple[object, State]]  # each one's name and state
    angles: Angles


@dataclass
class Sightings:
    """The detections that nodes took under one model, and that model about the nodes' means."""

    sensor: int
    model: MeasurementModel
    batch: BatchModel
    nodes: Array  # (D)
    values: Array  # (z, D)
    #: (z, D) and (z, n, D), whitened by the noise that the tracker assumed.
    residuals: Array
    slopes: Array


class Rows(NamedTuple):
    """All the sightings, one measured number to a row. A detection's rows are together."""

    nodes: Array
    detections: Array  # numbered through the sightings
    sensors: Array
    residuals: Array
    slopes: Array  # (rows, n)


class Sample:
    """Nodes are in order of track and time. Those after its object has gone are left out."""

    def __init__(self, notes: Sequence[Note], num_sensors: int) -> None:
        self.notes, self.angles = notes, notes[0].angles if notes else ()
        by_track: dict[object, list[tuple[int, State]]] = {}
        for place, note in enumerate(notes):
            for name, state in note.tracks:
                by_track.setdefault(name, []).append((place, state))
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
        self.means, self.covars = (
            np.array([state._moments[part] for state in states], float) for part in (0, 1))
        #: (notes, sensors): how many detections each made, or -1 if it did not look.
        self.counts = np.full((len(notes), num_sensors), -1)
        #: (nodes, sensors): how many the node took, and the chance of one that the sensor states.
        self.hits = np.zeros((len(states), num_sensors), np.int64)
        self.chances = np.zeros(self.hits.shape)
        self._count_reports()
        self.sightings = self._sight(states)
        self.rows = self._rows()

    def moved(self, shifts: Array) -> 'Sample':
        """With the models linearised about other means."""
        other = copy.copy(self)
        other.means = self.means + shifts
        other.sightings = [
            other._linearised(own.sensor, own.model, own.batch, own.nodes, own.values)
            for own in self.sightings]
        other.rows = other._rows()
        return other

    def _count_reports(self) -> None:
        uniform, counts = np.zeros(self.counts.shape), []
        for place, note in enumerate(self.notes):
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

    def _sight(self, states: Sequence[State]) -> list[Sightings]:
        sensors = {part: (report.index, note.time) for note in self.notes
                   for report in note.reports for part in report.parts}
        groups: dict[tuple[int, BatchModel], tuple[MeasurementModel, list[int], list[Array]]] = {}
        hits = []
        for node, state in enumerate(states):
            for one in _taken(state):
                sensor, time = sensors[one.part]
                hits.append(node * self.hits.shape[1] + sensor)
                # The state is for no other time. And though a track was detected, the likeliest of
                # several rival detections may well be another object's.
                if one.part.timestamp == time and one.probability > 0.5:
                    own = groups.get((sensor, one.model)) or groups.setdefault(
                        (sensor, one.model), (one.part.model, [], []))
                    own[1].append(node)
                    own[2].append(one.part.values[:, one.number])
        self.hits += np.bincount(hits, minlength=self.hits.size).reshape(self.hits.shape)
        return [self._linearised(sensor, model, batch, np.array(nodes), np.array(values).T)
                for (sensor, batch), (model, nodes, values) in groups.items()]

    def _linearised(self, sensor: int, model: MeasurementModel, batch: BatchModel, nodes: Array,
                    values: Array) -> Sightings:
        centres, factors = expansion.marginals(self.means[nodes], self.covars[nodes], batch.axes)
        predicted, jacobians = batch.linearise(centres[:, 0], centres[:, 0], factors)
        slopes = np.zeros((len(values), self.means.shape[1], len(nodes)))
        slopes[:, batch.axes] = expansion.whiten(jacobians, batch.whitener)
        return Sightings(sensor, model, batch, nodes, values, expansion.differences(
            np.ascontiguousarray(values[:, None]), predicted[:, None], batch.whitener,
            batch.periodic)[:, 0], slopes)

    def _rows(self) -> Rows:
        own = self.sightings
        if not own:
            none = np.empty(0, np.int64)
            return Rows(none, none, none, np.empty(0), np.empty((0, 0)))
        counts = [len(one.nodes) for one in own]
        sizes = np.repeat([len(one.residuals) for one in own], counts)
        return Rows(np.concatenate([one.nodes for one in own]).repeat(sizes),
                    np.arange(len(sizes)).repeat(sizes),
                    np.repeat([one.sensor for one in own], counts).repeat(sizes),
                    np.concatenate([one.residuals.T.ravel() for one in own]),
                    np.concatenate([one.slopes.transpose(2, 0, 1).reshape(-1, one.slopes.shape[1])
                                    for one in own]))

    @property
    def follows(self) -> Array:
        """For each node, whether the one before it is its track's, in the scan before."""
        return np.append(False, (np.diff(self.tracks) == 0) & (np.diff(self.scans) == 1)
                         )[:len(self.tracks)]

    def unexplained(self) -> Array:
        """(notes, sensors): the detections that no track took."""
        left = self.counts.clip(0)
        np.subtract.at(left, self.places, self.hits)
        return left.clip(0)


def _taken(state: State) -> Sequence[Taken]:
    return getattr(getattr(state, 'hypothesis', None), 'taken', ())
