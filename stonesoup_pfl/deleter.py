"""Deletion of potential objects that are unlikely to exist.

To *prune* is to apply that test to all of a tracker's objects, after each report. A tracker always
prunes, whatever its deleter is, since every detection may start a potential object.
"""
from typing import NamedTuple

from stonesoup.deleter.base import Deleter
from stonesoup.deleter.multi import CompositeDeleter
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .support import checks
from .support.properties import Property


class _DeleterWithoutProperties(Deleter):
    """Drops `delete_last_pred`, so that a subclass can declare it after its own properties."""

    delete_last_pred: bool = False


class ExistenceDeleter(_DeleterWithoutProperties):
    """Deletes an object when its probability of existence falls below a threshold."""

    threshold: float = Property(
        default=1e-4, doc='An object whose probability of existence is below this is deleted.')
    delete_last_pred: bool = Property(
        default=False,
        doc='Whether to remove the last state of a deleted track, if that is a prediction.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.probability('threshold', self.threshold)

    def check_for_deletion(self, track: Track | State, **kwargs: object) -> bool:
        """Return whether the existence of the track's last state is below the threshold."""
        state = getattr(track, 'state', track)
        if not hasattr(state, 'existence_probability'):
            raise TypeError(f'a {type(state).__name__} has no existence_probability: use a '
                            'BernoulliMixtureState, or another deleter')
        return bool(state.existence_probability < self.threshold)

    def prune(self, beliefs: Beliefs) -> Beliefs:
        """Drop the objects that are below the threshold, from the beliefs of a tracker.

        The tracker calls this after each report.
        """
        # A quick test for the usual case, in which every object is more likely than not.
        if min(beliefs.log_odds.tolist(), default=0) >= 0 and self.threshold <= 0.5:
            return beliefs
        return beliefs.select(beliefs.existence >= self.threshold)


class _Member(NamedTuple):
    """An `ExistenceDeleter` within a composite deleter."""

    deleter: ExistenceDeleter
    acts_alone: bool  # or else other members must agree before a track is deleted


def pruner_of(deleter: Deleter, default: ExistenceDeleter) -> ExistenceDeleter:
    """Choose what a tracker with this `deleter` prunes with.

    That is an `ExistenceDeleter` within it that may delete alone, if there is one. Failing that it
    is `default`, unless `deleter` needs the consent of one with a lower threshold.
    """
    if isinstance(deleter, ExistenceDeleter):
        return deleter
    members = _existence_members(deleter, acts_alone=True)
    for member in members:
        if member.acts_alone:
            return member.deleter
    candidates = [default] + [member.deleter for member in members]
    return min(candidates, key=lambda candidate: candidate.threshold)


def _existence_members(deleter: Deleter, acts_alone: bool) -> list[_Member]:
    """Find every `ExistenceDeleter` in it, at any depth. The highest threshold comes first."""
    if isinstance(deleter, ExistenceDeleter):
        return [_Member(deleter, acts_alone)]
    if not isinstance(deleter, CompositeDeleter):
        return []
    all_must_agree = deleter.intersect and len(deleter.deleters) > 1
    members = []
    for part in deleter.deleters:
        members += _existence_members(part, acts_alone and not all_must_agree)
    # Sorted, since it may hold a set, whose order differs between processes.
    return sorted(members, key=lambda member: -member.deleter.threshold)
