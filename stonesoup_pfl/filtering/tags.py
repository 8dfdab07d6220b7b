"""One tag's track, made of the states of whichever object it follows in the tag's own tracker.

That tracker may declare several objects at once. If the tag has jumped, its detections go over to
the new object for good. If two objects carry the tag, they go back and forth. A *switch* is a scan
that detects several of the objects, or another one than the last scan did.
"""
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
from .history import History

#: After this many the detections have come back to an object, so the tag has not just jumped.
SWITCHES_TO_STAY = 2
SWITCHES_TO_WARN = 6  # which a few stray detections do not reach
SHARED_TAG = 'the tag {!r} is in two places'  # how the warning begins


class Following(NamedTuple):
    """Which of a tag's objects its track follows. They are known by their tracks' ids."""

    followed: str | None = None
    detected: tuple[str, ...] = ()  # in the last scan that detected any
    num_switches: int = 0  # since it last had fewer than two declared objects

    def after(self, declared: Collection[Track]) -> 'Following':
        """Keep to one object, unless it is missed and a likelier one has taken over."""
        detected = tuple(sorted(
            str(track.id) for track in declared if isinstance(track.state, Update)))
        num_switches = self.num_switches
        if len(declared) < 2:
            num_switches = 0
        elif len(detected) > 1 or (detected and detected != self.detected):
            num_switches += 1
        existence = {str(track.id): getattr(track.state, 'existence_probability', 1.0)
                     for track in declared}
        followed = self.followed
        is_shared = followed in existence and num_switches >= SWITCHES_TO_STAY
        stays = followed in detected or is_shared
        if existence and not stays:
            followed = max(existence, key=lambda track_id: (existence[track_id], track_id))
        return Following(followed, detected or self.detected, num_switches)


@dataclass
class TagHistory:
    """A tag's track, and what is needed to extend it."""

    history: History
    #: The time of each scan since it was last declared, and its existence then.
    absences: list[tuple[datetime.datetime, float]] = field(default_factory=list)
    before_scan: Following = Following()  # each call for the present scan starts from this
    following: Following = Following()
    warning: str | None = None  # that the tag is on two objects, if that has been given

    @property
    def track(self) -> Track:
        return self.history.track

    def close_scan(self, max_history: int | None) -> None:
        self.before_scan = self.following
        if max_history is not None:
            self.history.forget(max_history, looks_back=False)
            del self.absences[:-max_history]

    def take_back(self, time: datetime.datetime, replaced: bool) -> None:
        """Undo what an earlier call for this scan did. See `History.take_back`."""
        if self.absences and instant(self.absences[-1][0]) == instant(time):
            self.absences.pop()
        self.history.take_back(time, replaced)

    def record_absence(self, time: datetime.datetime, existence: float) -> None:
        if instant(self.history.state.timestamp) != instant(time):
            self.absences.append((time, existence))

    def extend(self, source: Track, tag: str, predictor: PredictorProtocol) -> None:
        """Add a prediction for each absence, and then the last state of the `source`."""
        for time, existence in self.absences:
            last = Beliefs.from_state(self.history.state)
            predicted = predictor.predict(last, timestamp=time).pooled()
            predicted = predicted._replace(log_odds=logit([existence]), timestamp=time)
            state = predicted.state(
                0, BernoulliMixtureStatePrediction, transition_model=predictor.transition_model)
            self.history.add(state, dict(self.history.metadata), declared=False)
        self.absences = []
        self.history.add(source.state, source.metadata | {'tag': tag}, declared=True)
