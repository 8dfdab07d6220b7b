"""Deletion of potential objects that are unlikely to exist."""
from typing import Any

from stonesoup.base import Property
from stonesoup.deleter.base import Deleter

from . import _checks
from .beliefs import Beliefs


class _Bare(Deleter):
    """Drops `delete_last_pred`, so that a subclass can declare it after its own properties."""

    delete_last_pred: Any = False


class ExistenceDeleter(_Bare):
    """Deletes an object when its probability of existence falls below a threshold."""

    threshold: float = Property(default=1e-4, doc='The least probability that is kept.')
    delete_last_pred: bool = Property(
        default=False, doc='Remove the last state of a deleted track if it is a prediction.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _checks.probability('threshold', self.threshold)

    def check_for_deletion(self, track: Any, **kwargs: Any) -> bool:
        """Whether the track's last state is too unlikely."""
        state = getattr(track, 'state', track)
        if not hasattr(state, 'existence_probability'):
            raise TypeError(f'a {type(state).__name__} has no existence_probability: use a '
                            'BernoulliMixtureState, or another deleter')
        return bool(state.existence_probability < self.threshold)

    def prune(self, beliefs: Beliefs) -> Beliefs:
        """The same test, on all of a tracker's objects at once."""
        return beliefs.select(beliefs.existence >= self.threshold)
