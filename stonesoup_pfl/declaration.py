"""Turn the beliefs about likely objects into Stone Soup tracks."""
from collections.abc import Sequence
from typing import Any, NamedTuple

from stonesoup.base import Property
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.track import Track

from .beliefs import Beliefs
from .core import mixture
from .core.jit import Array
from .scan import Look, Report
from .types import BernoulliMixtureStatePrediction, BernoulliMixtureStateUpdate


class Hits(NamedTuple):
    """The detections of one look that an object more likely than not caused, if it exists."""

    look: Look
    labels: Array
    detections: Array
    probabilities: Array


class ScanHypothesis(MultipleHypothesis):
    """The detections that a track took in a scan, over all sensors. It is built on first use."""

    single_hypotheses: Sequence = Property(default=None, doc='One for each detection.')
    _property_single_hypotheses: Any

    @classmethod
    def of(cls, taken: list[tuple[Report, int, float]]) -> 'ScanHypothesis':
        """From each detection's report, its index there, and its probability."""
        hypothesis = cls.__new__(cls)  # the initialiser would read the hypotheses
        hypothesis.normalise, hypothesis.total_weight = False, 1
        hypothesis._property_single_hypotheses, hypothesis.taken = None, taken
        return hypothesis

    @single_hypotheses.getter  # type: ignore[no-redef,attr-defined]
    def single_hypotheses(self) -> Sequence:
        if self._property_single_hypotheses is None:
            self._property_single_hypotheses = [
                SingleProbabilityHypothesis(None, report.members()[index], Probability(chance))
                for report, index, chance in self.taken]
        return self._property_single_hypotheses


class Register:
    """The track of each object that has ever been declared and is still held."""

    def __init__(self) -> None:
        self.tracks: dict[int, Track] = {}
        self.reserved_ids: set[str] = set()
        self.last_id = 0

    def adopt(self, label: int, track: Track) -> None:
        self.tracks[label] = Track(list(track.states), track.id, dict(track.metadata))
        self.reserved_ids.add(track.id)

    def _new_track(self) -> Track:
        self.last_id += 1
        while str(self.last_id) in self.reserved_ids:
            self.last_id += 1
        return Track(id=str(self.last_id))

    def declare(self, beliefs: Beliefs, hits: Sequence[Hits],
                threshold: float) -> dict[int, Track]:
        """Give each likely object's track its state for this scan, and return those tracks."""
        likely = beliefs.select(beliefs.existence > threshold)
        labels = likely.labels.tolist()
        for label, track in self.tracks.items():
            # A scan that comes in parts is declared after each. An empty track would be unusable.
            if track.states[-1].timestamp == beliefs.timestamp and (
                    label in labels or len(track.states) > 1):
                del track.states[-1], track.metadatas[-1]
        if not labels:
            return {}
        taken: dict[int, list] = {label: [] for label in labels}
        for look, *columns in hits:
            for label, detection, chance in zip(*(column.tolist() for column in columns)):
                if label in taken:
                    taken[label].append((look.report, detection, chance))
        means, covars = mixture.moments(*likely[:4])
        for index, label in enumerate(labels):
            if taken[label]:
                state = likely.state(
                    index, BernoulliMixtureStateUpdate, hypothesis=ScanHypothesis.of(taken[label]))
            else:
                state = likely.state(index, BernoulliMixtureStatePrediction)
            state.__dict__['_moments'] = means[index], covars[index]
            if label not in self.tracks:
                self.tracks[label] = self._new_track()
            _append(self.tracks[label], state)
        return {label: self.tracks[label] for label in labels}

    def tidy(self, labels: Array, max_history: int | None) -> None:
        """Let go of the tracks of other objects than `labels`, and of old states."""
        alive = set(labels.tolist())
        self.tracks = {label: track for label, track in self.tracks.items() if label in alive}
        for track in self.tracks.values() if max_history else ():
            del track.states[:-max_history], track.metadatas[:-max_history]  # type: ignore


def _append(track: Track, state: Any) -> None:
    # `Track.append` would build every detection, to merge metadata from all the sensors.
    metadata = dict(track.metadata)
    track.states.append(state)
    track.metadatas.append(metadata)
