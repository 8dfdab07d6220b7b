"""Turn the beliefs about likely objects into Stone Soup tracks."""
import copy
import datetime
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

import numpy as np
from stonesoup.deleter.base import Deleter
from stonesoup.models.transition import TransitionModel
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..batch.beliefs import Beliefs
from ..batch.hypotheses import AssociatedDetection, ScanHypothesis
from ..core.jit import Array
from ..support.instants import instant
from ..types import (
    BernoulliMixtureState,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
    as_mixture,
)
from .marginals import Marginals, MarginalTable, reports_of

Row = tuple[State, dict]  # a state of a track, and its metadata


@dataclass
class History:
    """One object's states: `trimmed`, then those of its `track`, then `waiting`."""

    track: Track
    #: Cut by `max_history`, but still needed: by a deleter, or to take back part of a scan.
    trimmed: list[Row] = field(default_factory=list)
    #: Since it was last declared. They join the track if it is declared again, and leave no gap.
    waiting: list[Row] = field(default_factory=list)
    #: How many waiting states joined the track with its last one.
    rejoined: int = 0

    def _cut(self, part: slice) -> list[Row]:
        rows = list(zip(self.track.states[part], self.track.metadatas[part]))
        del self.track.states[part], self.track.metadatas[part]
        return rows

    def _insert(self, index: int, rows: list[Row]) -> None:
        # `Track.append` would build every detection, to read its metadata.
        if rows:
            self.track.states[index:index], self.track.metadatas[index:index] = zip(*rows)

    def copy(self) -> 'History':
        return History(copy.copy(self.track), list(self.trimmed), list(self.waiting),
                       self.rejoined)

    @property
    def metadata(self) -> dict:
        """That of its latest state."""
        if self.waiting:
            return self.waiting[-1][1]
        return self.track.metadatas[-1] if self.track.metadatas else self.track.init_metadata

    @property
    def state(self) -> State:
        """The latest."""
        return self.waiting[-1][0] if self.waiting else self.track.states[-1]

    def add(self, state: State, metadata: dict, declared: bool) -> None:
        states, metadatas = self.track.states, self.track.metadatas
        self.waiting.append((state, metadata))
        if declared or not states:  # a user may hold the track, and cannot use an empty one
            for state, metadata in self.waiting:
                states.append(state)
                metadatas.append(metadata)
            self.waiting, self.rejoined = [], len(self.waiting) - 1

    def take_back(self, time: datetime.datetime | None, replaced: bool) -> None:
        """Remove the state that an earlier part of this scan gave it.

        Its only state stays, unless it is to be `replaced`.
        """
        if not self.track.states or instant(self.state.timestamp) != instant(time):
            return
        if self.waiting:
            self.waiting.pop()
        else:
            self._insert(0, self.trimmed)
            self.trimmed, kept = [], len(self.track.states) - 1 - self.rejoined
            if replaced or kept > 0:
                self.waiting, self.rejoined = self._cut(slice(max(kept, 0), None))[:-1], 0

    def trim(self, max_history: int) -> None:
        self.trimmed += self._cut(slice(-max_history))

    def forget(self, max_history: int, looks_back: bool) -> None:
        """Let go of what no later scan needs. A deleter may look back to the last update."""
        kept = 0
        if looks_back and not any(isinstance(state, Update) for state in self.track.states):
            kept = next((count for count, (state, _) in enumerate(reversed(self.trimmed), 1)
                         if isinstance(state, Update)), len(self.trimmed))
        del self.trimmed[:len(self.trimmed) - kept]
        if not looks_back:
            del self.waiting[:-max_history]

    def whole(self) -> Track:
        """The track as a stock tracker would hold it, up to the present scan."""
        if not self.trimmed and not self.waiting:
            return self.track
        whole = History(copy.copy(self.track))
        whole._insert(len(self.track.states), self.waiting)
        whole._insert(0, self.trimmed)
        return whole.track


@dataclass
class Register:
    """The history of each object that has ever been declared and is still held, by its label."""

    histories: dict[int, History] = field(default_factory=dict)
    declared: set[Track] = field(default_factory=set)
    reserved_ids: set[str] = field(default_factory=set)
    last_id: int = 0
    #: By label: the metadata of what an object took in the scans before it had a track.
    early_metadata: dict[int, dict] = field(default_factory=dict)

    def copy(self) -> 'Register':
        """With tracks of its own, which share their states with these."""
        histories = {label: history.copy() for label, history in self.histories.items()}
        return Register(histories, {histories[label].track for label in self.declared_by_label()},
                        set(self.reserved_ids), self.last_id, self.early_metadata)

    def declared_by_label(self) -> dict[int, Track]:
        return {label: history.track for label, history in sorted(self.histories.items())
                if history.track in self.declared}

    def _free(self, name: str) -> str:
        while name in self.reserved_ids:
            name += "'"
        return name

    def adopt(self, label: int, track: Track, threshold: float) -> None:
        """Continue a copy of a prior track."""
        own = copy_of(track)
        if str(track.id) in self.reserved_ids:
            own.id = self._free(str(track.id))
            warnings.warn(f'two prior tracks have the id {track.id!r}, so one is now {own.id!r}',
                          stacklevel=1)
        self.histories[label] = History(own)
        self.reserved_ids.add(str(own.id))
        if getattr(as_mixture(track), 'existence_probability', 1.0) > threshold:
            self.declared.add(own)

    def _new_history(self, label: int) -> History:
        self.last_id += 1
        while str(self.last_id) in self.reserved_ids:
            self.last_id += 1
        return History(Track(id=str(self.last_id), init_metadata=self.early_metadata.get(label)))

    def snapshots(self, beliefs: Beliefs) -> dict[int, Track]:
        """Every object as a track of its present state alone."""
        return {label: Track([beliefs.state(index, BernoulliMixtureState)],
                             id=self.histories[label].track.id if label in self.histories
                             else self._free(f'potential-{label}'))
                for index, label in enumerate(beliefs.labels.tolist())}

    def close_scan(self, labels: Array, marginals: Sequence[Marginals], max_history: int | None,
                   looks_back: bool) -> None:
        """Between scans, let go of other objects than `labels`, and of old states."""
        alive = set(labels.tolist())
        early = _taken(marginals, sorted(alive - self.histories.keys()))
        self.early_metadata = {label: merged_metadata(self.early_metadata.get(label, {}), taken)
                               for label, taken in early.items()}
        self.histories = {label: own for label, own in self.histories.items() if label in alive}
        if max_history is not None:
            for history in self.histories.values():
                history.forget(max_history, looks_back)

    def relabel(self, labels: Mapping[int, int]) -> None:
        self.histories = {labels.get(label, label): own for label, own in self.histories.items()}

    def declare(
        self,
        beliefs: Beliefs,
        predicted: Beliefs,
        marginals: Sequence[Marginals],
        threshold: float,
        max_history: int | None,
        motion: TransitionModel,
        again: bool,
    ) -> None:
        """Give each object that is likely, or once was, its state for this scan.

        `again` says that its track may have one already, which is then replaced.
        """
        labels, likely = beliefs.labels.tolist(), beliefs.existence > threshold
        present = set(labels)
        for label, history in self.histories.items() if again else ():
            history.take_back(beliefs.timestamp, label in present)
        wanted = likely | np.array([label in self.histories for label in labels], bool)
        self.declared = set()
        for label, state, taken in _states(
                beliefs.select(wanted), predicted, marginals, threshold, motion):
            declared = state.existence_probability > threshold
            if label not in self.histories:
                self.histories[label] = self._new_history(label)
            history = self.histories[label]
            history.add(state, merged_metadata(history.metadata, taken), declared)
            if declared:
                self.declared.add(history.track)
        if max_history is not None:
            for history in self.histories.values():
                history.trim(max_history)

    def delete(self, deleter: Deleter, beliefs: Beliefs, all_objects: bool) -> Array:
        """Let a deleter judge each object that has a track, or all, and say which it spares."""
        judged = self.snapshots(beliefs) if all_objects else {}
        judged |= {label: self.histories[label].whole() for label in beliefs.labels.tolist()
                   if label in self.histories}
        lengths = {label: len(track) for label, track in judged.items()}
        deleted = deleter.delete_tracks(set(judged.values()), timestamp=instant(beliefs.timestamp))
        gone = [label for label, track in judged.items() if track in deleted]
        for label in self.histories.keys() & gone:
            history = self.histories[label]
            self.declared.discard(history.track)
            if judged[label] is not history.track and len(judged[label]) < lengths[label]:
                length = len(history.track)  # `delete_last_pred` has shortened only the copy
                history.take_back(beliefs.timestamp, False)
                history.trim(length)
        return ~np.isin(beliefs.labels, gone)


def copy_of(track: Track) -> Track:
    """A plain track that can be continued without a change to this one."""
    other = Track(id=track.id, init_metadata=dict(track.init_metadata))
    other.states, other.metadatas = list(track.states), [dict(one) for one in track.metadatas]
    return other


def _states(
    beliefs: Beliefs,
    predicted: Beliefs,
    marginals: Sequence[Marginals],
    threshold: float,
    motion: TransitionModel,
) -> Iterator[tuple[int, BernoulliMixtureState, list[AssociatedDetection]]]:
    """Each object's label, its state, and the detections that it took."""
    if not beliefs.count:
        return
    taken = _taken(marginals, beliefs.labels.tolist())
    # Hypotheses keep these alive, so they must not hold every potential object's kernels.
    predicted = predicted.select(
        np.array([bool(taken.get(label)) for label in predicted.labels.tolist()], bool))
    # A silent object can linger undeclared for hours, so its states get a single kernel.
    pooled = beliefs.pooled()
    for index, (label, likely) in enumerate(zip(taken, (beliefs.existence > threshold).tolist())):
        source = beliefs if likely else pooled
        state: BernoulliMixtureState
        if taken[label]:
            state = source.state(index, BernoulliMixtureStateUpdate, hypothesis=ScanHypothesis.of(
                taken[label], partial(prediction_of, predicted, label, motion)))
        else:
            state = source.state(index, BernoulliMixtureStatePrediction, transition_model=motion)
        state._moments = pooled.means[index], pooled.covars[index]
        yield label, state, taken[label]


def merged_metadata(before: Mapping[str, object], taken: Sequence[AssociatedDetection]) -> dict:
    """The likeliest detection has the last word, as in stock."""
    metadata = dict(before)
    for one in sorted(taken, key=attrgetter('probability')):
        metadata.update(one.part.metadata(one.number))
    return metadata


def _taken(
    marginals: Sequence[Marginals], labels: list[int]
) -> dict[int, list[AssociatedDetection]]:
    """What detected each of these rising labels: nothing, if it was more likely missed."""
    taken: dict[int, list[AssociatedDetection]] = {label: [] for label in labels}
    if not labels or not marginals:
        return taken
    reports = reports_of(marginals)
    rows = MarginalTable.of(marginals, np.array(labels), reports).detected(
        len(labels), len(reports)
    )
    for place, report, detection, probability in zip(*(column.tolist() for column in rows)):
        taken[labels[place]].append(
            AssociatedDetection.of(reports[report], detection, probability)
        )
    return taken


def prediction_of(predicted: Beliefs, label: int,
                  motion: TransitionModel) -> BernoulliMixtureStatePrediction | None:
    """None for an object that is in its first scan."""
    for index in np.flatnonzero(predicted.labels == label).tolist():
        return predicted.state(index, BernoulliMixtureStatePrediction, transition_model=motion)
    return None
