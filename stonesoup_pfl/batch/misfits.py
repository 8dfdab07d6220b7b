"""Which tracks are missed more often, or fit their detections worse, than the model allows."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import expansion, rivals
from ..core.jit import Array
from .beliefs import Beliefs, is_among
from .choices import Choices
from .hits import Hits

WORSE = 3.0  # a ghost's odds of a miss, over a true track's
NOISIER = 1.4  # the same, for the variance of its residuals
LOWEST, HIGHEST = -3.5, 2.5  # a score's limits
MOST_TRUST = 6.0  # log odds for a track with the lowest score, against any rival
# Most ghosts begin at a birth, and among close objects they can find enough detections to fit.
YOUTH = 4  # scans for which a new track is a suspect in any case
BACK_OFF = 1.3  # lengthens the wait after each search, lest a wrong model cost one in every scan


class Misfits(NamedTuple):
    """For each track, in order of label. One whose score is positive is a suspect."""

    labels: Array
    scores: Array  # log likelihood ratios for a ghost, summed within limits as in Page's test
    ages: Array  # in scans
    searches: Array  # since its score was last at its lowest
    waits: Array  # scans until the next may be made

    @classmethod
    def none(cls) -> 'Misfits':
        return cls(np.empty(0, np.int64), *np.empty((4, 0)))

    def after(self, hits: Sequence[Hits], taken: Sequence[Choices], tracks: Beliefs) -> 'Misfits':
        """With a further scan, and for these tracks."""
        _, scores, ages, searches, waits = self._of(tracks.labels)
        scores = scores + _miss_scores(hits, tracks.labels) + _residual_scores(taken, tracks)
        scores = np.where(ages < YOUTH, 0.0, np.minimum(np.maximum(scores, LOWEST), HIGHEST))
        doubted = scores > LOWEST
        return Misfits(tracks.labels, scores, ages + 1, searches * doubted, (waits - 1) * doubted)

    def _of(self, labels: Array) -> 'Misfits':
        if labels.tobytes() == self.labels.tobytes():
            return self
        _, new, old = np.intersect1d(labels, self.labels, True, True)
        fields = np.zeros((4, len(labels)))
        fields[:, new] = np.array(self[1:])[:, old]
        return Misfits(labels, *fields)

    @property
    def _are_due(self) -> Array:
        return (self.scores >= 0) & (self.waits <= 0)

    def due(self) -> list[int]:
        """The labels of the suspects that need not wait, the worst first."""
        own = self._are_due.nonzero()[0]
        if not len(own):
            return []
        return self.labels[own][np.argsort(-self.scores[own], kind='stable')].tolist()

    def is_new(self, label: int) -> bool:
        return bool(self.ages[self.labels.searchsorted(label)] <= YOUTH)

    def trust(self, labels: Array) -> Array:
        """The log odds by which each track is to be preferred to a rival."""
        return MOST_TRUST * np.maximum(self._of(labels).scores / LOWEST, 0)

    def searched(self, labels: Array, in_vain: bool) -> 'Misfits':
        own = is_among(self.labels, labels) & self._are_due
        waits = np.floor((1 + in_vain) * BACK_OFF**self.searches)
        waits[in_vain & (self.ages <= YOUTH)] += YOUTH - 2  # one search, if nothing came near
        return self._replace(searches=self.searches + own, waits=np.where(own, waits, self.waits))

    def renewed(self, labels: Sequence[int]) -> 'Misfits':
        """Tracks that have been replaced count as new, but their searches still count."""
        return self._replace(ages=self.ages * ~is_among(self.labels, labels))


def _miss_scores(hits: Sequence[Hits], labels: Array) -> Array:
    # A silent sensor may only be late, and says nothing of whose detections a track has.
    claims = [own.claims for own in hits if own.claims is not None and own.report.count]
    if not claims:
        return np.zeros(len(labels))
    seen, log_missed, log_totals = map(np.concatenate, zip(*(
        (own.labels, own.log_missed, own.log_totals) for own in claims)))
    scores = (np.log1p((WORSE - 1) * np.exp(log_missed - log_totals))
              - np.log1p((WORSE - 1) * np.exp(log_missed)))
    places = np.minimum(labels.searchsorted(seen), len(labels) - 1)
    return np.bincount(places, scores * (labels[places] == seen), len(labels))


def _residual_scores(taken: Sequence[Choices], tracks: Beliefs) -> Array | float:
    """From the detections that are of the tracks' own time."""
    for timestamp, _, stack, values in taken:
        if timestamp == tracks.timestamp:
            predicted = stack.values(tracks.moments()[0].T[stack.axes])
            return rivals.noise_scores(expansion.differences(
                values[:, None], predicted[:, None], stack.whitener, stack.periodic),
                stack.rows, NOISIER)
    return 0.0
