"""Deletion of potential objects that are unlikely to exist."""
from collections.abc import Iterator

from stonesoup.deleter.base import Deleter
from stonesoup.deleter.multi import CompositeDeleter
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .support import checks
from .support.properties import Property


class _Bare(Deleter):
    """Drops `delete_last_pred`, so that a subclass can declare it after its own properties."""

    delete_last_pred: bool = False


class ExistenceDeleter(_Bare):
    """Deletes an object when its probability of existence falls below a threshold."""

    threshold: float = Property(default=1e-4, doc='The least probability that is kept.')
    delete_last_pred: bool = Property(
        default=False, doc='Remove the last state of a deleted track if it is a prediction.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.probability('threshold', self.threshold)

    def check_for_deletion(self, track: Track | State, **kwargs: object) -> bool:
        """Whether the track's last state is too unlikely."""
        state = getattr(track, 'state', track)
        if not hasattr(state, 'existence_probability'):
            raise TypeError(f'a {type(state).__name__} has no existence_probability: use a '
                            'BernoulliMixtureState, or another deleter')
        return bool(state.existence_probability < self.threshold)

    def prune(self, beliefs: Beliefs) -> Beliefs:
        """The same test, on all of a tracker's objects at once."""
        if min(beliefs.log_odds.tolist(), default=0) >= 0 and self.threshold <= 0.5:
            return beliefs
        return beliefs.select(beliefs.existence >= self.threshold)


def pruner_of(deleter: Deleter, default: ExistenceDeleter) -> ExistenceDeleter:
    """What a tracker prunes with: an existence test that `deleter` lets act alone, if it has one.

    Failing that it is `default`, or a more patient test whose consent `deleter` needs.
    """
    if isinstance(deleter, ExistenceDeleter):
        return deleter
    tests = list(_existence_tests(deleter, True))
    return next((test for test, alone in tests if alone), None) or min(
        [default, *(test for test, _ in tests)], key=lambda test: test.threshold)


def _existence_tests(deleter: Deleter, alone: bool) -> Iterator[tuple[ExistenceDeleter, bool]]:
    if isinstance(deleter, ExistenceDeleter):
        yield deleter, alone
    elif isinstance(deleter, CompositeDeleter):
        alone = alone and not (deleter.intersect and len(deleter.deleters) > 1)
        # It may hold a set, whose order differs between processes.
        yield from sorted((test for part in deleter.deleters
                           for test in _existence_tests(part, alone)),
                          key=lambda test: -test[0].threshold)
