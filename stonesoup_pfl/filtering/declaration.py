"""Turn the beliefs about likely objects into Stone Soup tracks.

An object is *declared* while its existence is above a threshold. The filter knows it by its
*label*. It gets a track, and with that an id, in the first scan in which it is declared.
"""
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

import numpy as np
from stonesoup.deleter.base import Deleter
from stonesoup.models.transition import TransitionModel
from stonesoup.types.track import Track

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
from .history import History, copy_track
from .marginals import Marginals, MarginalTable, reports_of


@dataclass
class Register:
    """A tracker's tracks: one for each object that has ever been declared, and is still held."""

    histories: dict[int, History] = field(default_factory=dict)  # by label
    declared: set[Track] = field(default_factory=set)  # in the latest scan
    reserved_ids: set[str] = field(default_factory=set)  # of the prior tracks
    last_id: int = 0
    #: By label: the metadata of an object's detections in the scans before it had a track.
    early_metadata: dict[int, dict] = field(default_factory=dict)

    def copy(self) -> 'Register':
        """A register with tracks of its own, which share their states with these."""
        histories = {label: history.copy() for label, history in self.histories.items()}
        declared = {histories[label].track for label in self.declared_by_label()}
        return Register(histories, declared, set(self.reserved_ids), self.last_id,
                        self.early_metadata)

    def declared_by_label(self) -> dict[int, Track]:
        return {label: history.track for label, history in sorted(self.histories.items())
                if history.track in self.declared}

    def _unreserved_id(self, wanted: str) -> str:
        while wanted in self.reserved_ids:
            wanted += "'"
        return wanted

    def adopt(self, label: int, prior: Track, threshold: float) -> None:
        """Continue a copy of a prior track."""
        track = copy_track(prior)
        if str(prior.id) in self.reserved_ids:
            track.id = self._unreserved_id(str(prior.id))
            warnings.warn(f'two prior tracks have the id {prior.id!r}, so one is now {track.id!r}',
                          stacklevel=1)
        self.histories[label] = History(track)
        self.reserved_ids.add(str(track.id))
        if getattr(as_mixture(prior), 'existence_probability', 1.0) > threshold:
            self.declared.add(track)

    def _new_history(self, label: int) -> History:
        self.last_id += 1
        while str(self.last_id) in self.reserved_ids:
            self.last_id += 1
        return History(Track(id=str(self.last_id), init_metadata=self.early_metadata.get(label)))

    def snapshots(self, beliefs: Beliefs) -> dict[int, Track]:
        """Every object as a track of its present state alone, by its label."""
        tracks = {}
        for index, label in enumerate(beliefs.labels.tolist()):
            if label in self.histories:
                track_id = self.histories[label].track.id
            else:
                track_id = self._unreserved_id(f'potential-{label}')
            tracks[label] = Track([beliefs.state(index, BernoulliMixtureState)], id=track_id)
        return tracks

    def close_scan(self, labels: Array, marginals: Sequence[Marginals], max_history: int | None,
                   looks_back: bool) -> None:
        """End a scan that has left the objects of these `labels`. Drop the others, and old states.

        `looks_back` is as in `History.forget`.
        """
        alive = set(labels.tolist())
        without_tracks = sorted(alive - self.histories.keys())
        self.early_metadata = {
            label: merged_metadata(self.early_metadata.get(label, {}), detections)
            for label, detections in _detections_by_label(marginals, without_tracks).items()}
        self.histories = {
            label: history for label, history in self.histories.items() if label in alive}
        if max_history is not None:
            for history in self.histories.values():
                history.forget(max_history, looks_back)

    def relabel(self, new_labels: Mapping[int, int]) -> None:
        self.histories = {
            new_labels.get(label, label): history for label, history in self.histories.items()}

    def declare(self, beliefs: Beliefs, predicted: Beliefs, marginals: Sequence[Marginals],
                threshold: float, max_history: int | None, motion: TransitionModel,
                again: bool) -> None:
        """Give each object that is likely, or once was, its state for this scan.

        `again` says that its track may have one already, which is then replaced.
        """
        labels = beliefs.labels.tolist()
        if again:
            alive = set(labels)
            for label, history in self.histories.items():
                history.take_back(beliefs.timestamp, replaced=label in alive)
        has_track = np.array([label in self.histories for label in labels], bool)
        tracked = beliefs.select((beliefs.existence > threshold) | has_track)
        self.declared = set()
        for label, state, detections in _states(tracked, predicted, marginals, threshold, motion):
            is_declared = state.existence_probability > threshold
            if label not in self.histories:
                self.histories[label] = self._new_history(label)
            history = self.histories[label]
            history.add(state, merged_metadata(history.metadata, detections), is_declared)
            if is_declared:
                self.declared.add(history.track)
        if max_history is not None:
            for history in self.histories.values():
                history.trim(max_history)

    def delete(self, deleter: Deleter, beliefs: Beliefs, all_objects: bool) -> Array:
        """Let a deleter judge each object that has a track, or all. Returns which it spares."""
        judged = self.snapshots(beliefs) if all_objects else {}
        for label in beliefs.labels.tolist():
            if label in self.histories:
                judged[label] = self.histories[label].full_track()
        lengths = {label: len(track) for label, track in judged.items()}
        deleted = deleter.delete_tracks(set(judged.values()), timestamp=instant(beliefs.timestamp))
        deleted_labels = [label for label, track in judged.items() if track in deleted]
        for label in self.histories.keys() & deleted_labels:
            history = self.histories[label]
            self.declared.discard(history.track)
            if judged[label] is not history.track and len(judged[label]) < lengths[label]:
                # A deleter with `delete_last_pred` has shortened only the copy that it was given.
                length = len(history.track)
                history.take_back(beliefs.timestamp, replaced=False)
                history.trim(length)
        return ~np.isin(beliefs.labels, deleted_labels)


def _states(beliefs: Beliefs, predicted: Beliefs, marginals: Sequence[Marginals], threshold: float,
            motion: TransitionModel,
            ) -> Iterator[tuple[int, BernoulliMixtureState, list[AssociatedDetection]]]:
    """Yield each object's label, its Stone Soup state, and the detections that it made."""
    if not beliefs.count:
        return
    by_label = _detections_by_label(marginals, beliefs.labels.tolist())
    # Hypotheses keep these alive, so they must not hold every potential object's kernels.
    predicted = predicted.select(
        np.array([bool(by_label.get(label)) for label in predicted.labels.tolist()], bool))
    pooled = beliefs.pooled()
    is_declared = (beliefs.existence > threshold).tolist()
    for index, (label, detections) in enumerate(by_label.items()):
        # A silent object can linger undeclared for hours, so its states get a single kernel.
        source = beliefs if is_declared[index] else pooled
        state: BernoulliMixtureState
        if detections:
            hypothesis = ScanHypothesis.of(
                detections, partial(prediction_of, predicted, label, motion))
            state = source.state(index, BernoulliMixtureStateUpdate, hypothesis=hypothesis)
        else:
            state = source.state(index, BernoulliMixtureStatePrediction, transition_model=motion)
        state._moments = pooled.means[index], pooled.covars[index]
        yield label, state, detections


def merged_metadata(before: Mapping[str, object],
                    detections: Sequence[AssociatedDetection]) -> dict:
    """Update metadata with that of detections. The likeliest has the last word, as in stock."""
    metadata = dict(before)
    for detection in sorted(detections, key=attrgetter('probability')):
        metadata.update(detection.part.metadata(detection.number))
    return metadata


def _detections_by_label(marginals: Sequence[Marginals],
                         labels: list[int]) -> dict[int, list[AssociatedDetection]]:
    """The detections of each of these rising labels: none, if it was more likely missed."""
    by_label: dict[int, list[AssociatedDetection]] = {label: [] for label in labels}
    if not labels or not marginals:
        return by_label
    reports = reports_of(marginals)
    table = MarginalTable.of(marginals, np.array(labels), reports)
    rows = table.detected(len(labels), len(reports))
    for index, report, detection, probability in zip(
            rows.objects.tolist(), rows.reports.tolist(), rows.detections.tolist(),
            rows.probabilities.tolist()):
        by_label[labels[index]].append(
            AssociatedDetection.of(reports[report], detection, probability))
    return by_label


def prediction_of(predicted: Beliefs, label: int,
                  motion: TransitionModel) -> BernoulliMixtureStatePrediction | None:
    """One object's predicted state, or None if it is in its first scan."""
    matches = np.flatnonzero(predicted.labels == label).tolist()
    if not matches:
        return None
    return predicted.state(matches[0], BernoulliMixtureStatePrediction, transition_model=motion)
