"""Undo ghosts: two tracks that each follow one object on one array, and the other elsewhere."""
from collections.abc import Sequence

import numpy as np
from stonesoup.base import Base, Property

from . import _checks
from .batch import swaps
from .batch.beliefs import Beliefs
from .batch.report import Hits
from .batch.swaps import Trials
from .predictor import MixturePredictor

CERTAIN = 5.0  # log odds of existence: only such objects are worth a trial


class GhostResolver(Base):
    """Tests whether two tracks have exchanged their detections on one group of sensors.

    When two objects line up as seen from one array, their tracks can part with that array's
    detections swapped. Each then sits where the bearings of different objects cross. Neither can
    leave alone, since the other holds the detections that it needs.

    So from each scan in which a group cannot tell two objects apart, both pairings are filtered
    onward. If the swapped one comes to fit better, it replaces the two beliefs. This needs
    sensors in two or more groups, and does nothing otherwise.
    """

    threshold: float = Property(
        default=2.0, doc='Log likelihood ratio above which the swap is made.')
    rejection: float = Property(
        default=15.0, doc='A trial ends when its log likelihood ratio is this far below zero.')
    max_trials: int = Property(default=4, doc='Most trials kept for one pair and group.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.non_negative('threshold', self.threshold)
        _checks.positive('rejection', self.rejection)
        _checks.whole('max_trials', self.max_trials)

    def resolve(self, beliefs: Beliefs, hits: Sequence[Hits], trials: Trials | None,
                predictor: MixturePredictor) -> tuple[Beliefs, Trials | None]:
        """The beliefs after a scan, and the trials to pass in with the next."""
        certain = beliefs.log_odds > CERTAIN
        if np.count_nonzero(certain) < 2 or beliefs.are_particles:
            return beliefs, None
        if len({own.report.group for own in hits}) < 2:
            return beliefs, trials
        labels = beliefs.labels[certain]
        taken = swaps.choices(hits, labels)
        if trials is not None:
            trials = swaps.advance(trials, beliefs, labels, taken, predictor)
            trials = trials.take(trials.scores > -self.rejection)
            if not len(trials.scores):
                trials = None
            elif trials.scores.max() > self.threshold:
                return swaps.swap(beliefs, trials)
        return beliefs, swaps.start(trials, beliefs, certain, taken, self.max_trials)
