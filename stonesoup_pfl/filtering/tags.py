"""One tag's track, made of the states of whichever object it follows in the tag's own tracker."""
import datetime
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy.special import logit
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..batch.beliefs import Beliefs
from ..batch.motion import PredictorProtocol
from ..support.instants import instant
from ..types import BernoulliMixtureStatePrediction
from .declaration import History

#: After this many turns the detections have come back to an object, so the tag has not just moved.
TURNS_TO_STAY = 2
TURNS_TO_WARN = 6  # which a few stray detections do not reach


class Following(NamedTuple):
    """Which of a tag's objects its track follows. They are known by their tracks' ids."""

    followed: str | None = None
    detected: tuple[str, ...] = ()  # in the last scan that detected any
    #: While several have been declared: the scans that detected two, or another than before.
    turns: int = 0

    def after(self, declared: Collection[Track]) -> 'Following':
        """Keep to one object, unless it is missed and a likelier one has taken over."""
        detected = tuple(sorted(
            str(track.id) for track in declared if isinstance(track.state, Update)))
        turns = self.turns if len(declared) > 1 else 0
        if len(declared) > 1 and detected and (len(detected) > 1 or detected != self.detected):
            turns += 1
        existence = {str(track.id): getattr(track.state, 'existence_probability', 1.0)
                     for track in declared}
        followed = self.followed
        stays = followed in detected or (followed in existence and turns >= TURNS_TO_STAY)
        if existence and not stays:
            followed = max(existence, key=lambda name: (existence[name], name))
        return Following(followed, detected or self.detected, turns)


@dataclass
class TagHistory:
    history: History
    #: The time of each scan since it was last declared, and its existence then.
    absences: list[tuple[datetime.datetime, float]] = field(default_factory=list)
    before: Following = Following()  # as the last scan left it, for a further part of this one
    following: Following = Following()

    @property
    def track(self) -> Track:
        return self.history.track

    def close_scan(self, max_history: int | None) -> None:
        self.before = self.following
        if max_history is not None:
            self.history.forget(max_history, looks_back=False)
            del self.absences[:-max_history]

    def take_back(self, time: datetime.datetime, replaced: bool) -> None:
        """Undo what an earlier part of this scan did."""
        if self.absences and instant(self.absences[-1][0]) == instant(time):
            self.absences.pop()
        self.history.take_back(time, replaced)

    def note_absence(self, time: datetime.datetime, existence: float) -> None:
        if instant(self.history.state.timestamp) != instant(time):
            self.absences.append((time, existence))

    def extend(self, source: Track, tag: str, predictor: PredictorProtocol) -> None:
        """With the last state of a track in the tag's tracker, after one for each absence."""
        for time, existence in self.absences:
            last = Beliefs.from_state(self.history.state)
            predicted = predictor.predict(last, timestamp=time).pooled()
            state = predicted._replace(log_odds=logit([existence]), timestamp=time).state(
                0, BernoulliMixtureStatePrediction, transition_model=predictor.transition_model)
            self.history.add(state, dict(self.history.metadata), declared=False)
        self.absences = []
        self.history.add(source.state, source.metadata | {'tag': tag}, declared=True)
