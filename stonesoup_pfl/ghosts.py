"""Undo ghosts: two tracks that each follow one object on one array, and the other elsewhere."""
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from stonesoup.base import Base, Property

from . import _checks
from .beliefs import Beliefs
from .core import expansion, mixture, rivals
from .core.jit import Array
from .declaration import Hits
from .predictor import MixturePredictor

CONFUSION = 16.0  # mean squared gap, in noise variances, within which detections may be swapped
DOUBT = 4.0  # widens a trial's start: the tracks may already lean toward the wrong pairing
CERTAIN = 5.0  # log odds of existence: only such objects are worth a trial


class Trials(NamedTuple):
    """Each trial runs four Gaussian filters: two objects as they are paired, then as swapped."""

    keys: Array  # (T, 3): the two labels, and the group whose detections are swapped
    means: Array  # (T, 4, n)
    covars: Array  # (T, 4, n, n)
    scores: Array  # (T): log likelihood ratios for the swap
    timestamp: Any

    def take(self, chosen: Array) -> 'Trials':
        return Trials._make([*(array[chosen] for array in self[:4]), self.timestamp])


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

    def __init__(self, *args: Any, **kwargs: Any) -> None:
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
        if len({own.look.group for own in hits}) < 2:
            return beliefs, trials
        labels = beliefs.labels[certain]
        hits = sorted(hits, key=lambda own: own.look.group)
        looks, taken = _taken(hits, labels)
        if trials is not None:
            trials = self._advance(trials, labels, looks, taken, predictor, beliefs.timestamp)
        if trials is not None and trials.scores.max() > self.threshold:
            return _swap(beliefs, trials)
        return beliefs, self._start(trials, beliefs, certain, looks, taken)

    def _advance(self, trials: Trials, labels: Array, looks: list, taken: list[Array],
                 predictor: MixturePredictor, time: Any) -> Trials | None:
        places = np.minimum(labels.searchsorted(trials.keys[:, :2]), len(labels) - 1)
        alive = (labels[places] == trials.keys[:, :2]).all(axis=1)
        trials, places = trials.take(alive), places[alive]
        count, _, size = trials.means.shape
        if not count:
            return None
        filters = predictor.predict(Beliefs(
            np.arange(4 * count + 1), np.ones(4 * count), trials.means.reshape(-1, size),
            trials.covars.reshape(-1, size, size), np.empty((4 * count, 0)), np.zeros(4 * count),
            np.arange(4 * count), trials.timestamp), timestamp=time)
        means, covars = filters.means.copy(), filters.covars.copy()
        sources = {group: np.where(trials.keys[:, 2:] == group, places[:, [0, 1, 1, 0]],
                                   places[:, [0, 1, 0, 1]]).ravel()
                   for group in {look.group for look in looks}}
        rows = _linearise(looks, [values.take(sources[look.group], 1)
                                  for look, values in zip(looks, taken)], means, covars)
        evidence = rivals.kalman_rows(means, covars, *rows).reshape(count, 4)
        scores = trials.scores + (evidence * [-1, -1, 1, 1]).sum(axis=1)
        trials = Trials(trials.keys, means.reshape(count, 4, size),
                        covars.reshape(count, 4, size, size), scores, time)
        return trials.take(scores > -self.rejection) if scores.max() > -self.rejection else None

    def _start(self, trials: Trials | None, beliefs: Beliefs, certain: Array, looks: list,
               taken: list[Array]) -> Trials | None:
        keys = rivals.confusable(
            np.concatenate([values * look.model.whitener.diagonal()[:, None]
                            for look, values in zip(looks, taken)]),
            np.array([look.group for look in looks for _ in range(len(look.values))]), CONFUSION)
        if not len(keys):
            return trials
        chosen = beliefs.select(certain)
        means, covars = mixture.moments(*chosen[:4])
        four = keys[:, [0, 1, 0, 1]]
        keys[:, :2] = chosen.labels[keys[:, :2]]
        new = Trials(keys, means[four], DOUBT * covars[four], np.zeros(len(keys)),
                     beliefs.timestamp)
        if trials is None:
            return new
        seen: dict[tuple, int] = {}
        kept = []
        for index in np.argsort(-trials.scores, kind='stable').tolist():
            key = tuple(trials.keys[index].tolist())
            seen[key] = seen.get(key, 0) + 1
            if seen[key] < self.max_trials:
                kept.append(index)
        return Trials._make([*(np.concatenate((old[kept], added))
                               for old, added in zip(trials[:4], new[:4])), new.timestamp])


def _taken(hits: Sequence[Hits], labels: Array) -> tuple[list, list[Array]]:
    """Each look, and the measurement (z, J) that each object took from it, or NaN."""
    places = {label: place for place, label in enumerate(labels.tolist())}
    choices: dict[Any, list[int]] = {}
    for own in hits:
        choice = choices.setdefault(own.look, [-1] * len(labels))
        for label, detection in zip(own.labels.tolist(), own.detections.tolist()):
            if label in places:
                choice[places[label]] = detection
    return list(choices), [rivals.columns_or_nan(look.values, np.array(choice))
                           for look, choice in choices.items()]


def _linearise(looks: list, measured: list[Array], means: Array,
               covars: Array) -> tuple[Array, Array]:
    """Whitened slopes (rows, n, K) and residuals (rows, K) of all looks, at the means."""
    rows = sum(len(values) for values in measured)
    slopes, residuals = np.zeros((rows, *means.shape[::-1])), np.empty((rows, len(means)))
    marginals: dict[bytes, tuple[Array, Array]] = {}
    row = 0
    for look, values in zip(looks, measured):
        model, key = look.model, look.model.axes.tobytes()
        if key not in marginals:
            centres, factors = expansion.marginals(means, covars, model.axes)
            marginals[key] = centres.reshape(len(centres), -1), factors
        points, factors = marginals[key]
        rivals.write_rows(values, model.values(points), model.jacobians(points, factors),
                          model.axes, model.whitener, model.periodic, row, slopes, residuals)
        row += len(values)
    return slopes, residuals


def _swap(beliefs: Beliefs, trials: Trials) -> tuple[Beliefs, Trials]:
    """Make the best swap. Its trial goes on reversed, and others of the two objects end."""
    best = trials.scores.argmax()
    pair = trials.keys[best, :2]
    owners = beliefs.labels.searchsorted(pair)
    sizes = beliefs.sizes
    audibility = [beliefs.weights[own] @ beliefs.audibility[own]
                  for own in (slice(*beliefs.offsets[j:j + 2]) for j in owners)]
    sizes[owners] = 1
    offsets = np.append(0, sizes.cumsum())
    parents = np.arange(offsets[-1]) + (beliefs.offsets - offsets)[:-1].repeat(sizes)
    beliefs = beliefs.with_kernels(offsets, parents, beliefs.weights[parents])
    slots = offsets[owners]
    beliefs.weights[slots], beliefs.audibility[slots] = 1.0, np.minimum(audibility, 1)
    beliefs.means[slots], beliefs.covars[slots] = trials.means[best, 2:], trials.covars[best, 2:]

    for filters in (trials.means, trials.covars):
        filters[best] = filters[best, [2, 3, 0, 1]]
    trials.scores[best] *= -1
    kept = np.isin(trials.keys[:, :2], pair).sum(axis=1) == 0
    kept[best] = True
    return beliefs, trials.take(kept)
