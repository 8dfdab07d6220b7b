"""Trials of whether two objects have exchanged their detections on one group of sensors."""
import datetime
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._covariances import pseudo_inverse
from ..core import expansion, rivals
from ..core.jit import Array
from .beliefs import Beliefs
from .challenges import Rival
from .choices import Choices
from .distances import squared_distances
from .motion import Predicting, Step
from .report import Report

CONFUSION = 16.0  # mean squared gap, in noise variances, within which detections may be swapped
DOUBT = 4.0  # widens a trial's start: the tracks may already lean toward the wrong pairing
PARTED = 16.0  # squared distance of the swapped objects from the others
MOST_NEW = 8  # trials in a scan for each object, which bounds the work in a crowd
LIKELY = -6.0  # the least score of a swap that is worth a proper contest


class Trials(NamedTuple):
    """Each trial runs four Gaussian filters: two objects as they are paired, then as swapped."""

    keys: Array  # (T, 3): the two labels, and the group whose detections are swapped
    means: Array  # (T, 4, n)
    covars: Array  # (T, 4, n, n)
    scores: Array  # (T): log likelihood ratios for the swap
    timestamp: datetime.datetime | None

    def take(self, chosen: Array | list[int]) -> 'Trials':
        return Trials(self.keys[chosen], self.means[chosen], self.covars[chosen],
                      self.scores[chosen], self.timestamp)

    def without(self, labels: Sequence[int]) -> 'Trials':
        return self.take(np.flatnonzero(~np.isin(self.keys[:, :2], labels).any(axis=1)))


def advance(trials: Trials, beliefs: Beliefs, taken: Sequence[Choices],
            predictor: Predicting) -> Trials:
    """Filter both pairings through a scan. A trial ends if an object is not among the beliefs."""
    labels = beliefs.labels
    places = np.minimum(labels.searchsorted(trials.keys[:, :2]), len(labels) - 1)
    alive = (labels[places] == trials.keys[:, :2]).all(axis=1)
    trials, places = trials.take(alive), places[alive]
    count, _, size = trials.means.shape
    if not count or not taken or beliefs.timestamp is None:
        return trials
    filters = predictor.predict(Beliefs(
        np.arange(4 * count + 1), np.ones(4 * count), trials.means.reshape(-1, size),
        trials.covars.reshape(-1, size, size), np.empty((4 * count, 0)), np.zeros(4 * count),
        np.arange(4 * count), trials.timestamp, beliefs.angles), timestamp=beliefs.timestamp)
    filters = filters if filters.modes is None else filters.pooled()
    slopes, residuals = zip(*(
        _linearise(own, trials.keys[:, 2], places, filters, own.timestamp - beliefs.timestamp,
                   predictor) for own in taken))
    means, covars = filters.means.copy(), filters.covars.copy()
    evidence = rivals.kalman_rows(
        means, covars, np.concatenate(slopes), np.concatenate(residuals)).reshape(count, 4)
    return Trials(trials.keys, means.reshape(count, 4, size), covars.reshape(count, 4, size, size),
                  trials.scores + (evidence * [-1, -1, 1, 1]).sum(axis=1), beliefs.timestamp)


def _groups(choices: Choices) -> Array:
    """Of each row."""
    rows = choices.stack.rows
    return np.array([report.group for report in choices.reports]).repeat(rows[1:] - rows[:-1])


def _linearise(choices: Choices, groups: Array, places: Array, filters: Beliefs,
               lag: datetime.timedelta, predictor: Predicting) -> tuple[Array, Array]:
    """Whitened slopes (Z, n, 4 T) and residuals (Z, 4 T) at the means.

    Each trial swaps one of the `groups`, between the objects at its two `places`.
    """
    stack, step = choices.stack, Step(predictor, lag, {}) if lag else None
    seen = step.apply(filters) if step else filters
    centres, factors = expansion.marginals(seen.means, seen.covars, stack.axes)
    values, jacobians = stack.linearise(centres[:, 0], centres[:, 0], factors)
    measured = np.where((_groups(choices)[:, None] == groups).repeat(4, axis=1),
                        choices.values.take(places[:, [0, 1, 1, 0]].ravel(), 1),
                        choices.values.take(places[:, [0, 1, 0, 1]].ravel(), 1))
    slopes = np.zeros((len(values), *filters.means.shape[::-1]))
    slopes[:, stack.axes] = expansion.whiten(jacobians, stack.whitener)
    if step:
        motion = step.cross_covariances(filters) @ pseudo_inverse(filters.covars)
        slopes = np.ascontiguousarray(np.einsum('zak,kab->zbk', slopes, motion))
    return slopes, expansion.differences(
        measured[:, None], values[:, None], stack.whitener, stack.periodic)[:, 0]


def _by_report(taken: Sequence[Choices]) -> tuple[Array, Array, Array]:
    """Values, their scales and their groups. A report's parts that measure alike share rows."""
    if len(taken) == 1 and len(set(taken[0].reports)) == len(taken[0].reports):
        return taken[0].values, taken[0].stack.scales, _groups(taken[0])
    merged: dict[tuple[Report, int, int], tuple[Array, float]] = {}
    for _, reports, stack, values in taken:
        for report, (first, stop) in zip(reports, pairwise(stack.rows.tolist())):
            for row in range(first, stop):
                key = report, stop - first, row - first
                before, scale = merged.get(key, (values[row], stack.scales[row]))
                merged[key] = np.fmax(before, values[row]), scale
    rows, scales = zip(*merged.values())
    return np.array(rows), np.array(scales), np.array([key[0].group for key in merged])


def start(trials: Trials | None, beliefs: Beliefs, taken: Sequence[Choices],
          max_trials: int) -> Trials | None:
    """Add a trial for each two objects that a group could not tell apart in this scan."""
    if not taken:
        return trials
    keys = rivals.confusable(*_by_report(taken), CONFUSION, MOST_NEW * beliefs.count)
    if not len(keys):
        return trials
    means, covars = beliefs.moments()
    four = keys[:, [0, 1, 0, 1]]
    keys[:, :2] = beliefs.labels[keys[:, :2]]
    new = Trials(keys, means[four], DOUBT * covars[four], np.zeros(len(keys)), beliefs.timestamp)
    if trials is None:
        return new
    seen: dict[tuple, int] = {}
    kept = []
    for index in np.argsort(-trials.scores, kind='stable').tolist():
        key = tuple(trials.keys[index].tolist())
        seen[key] = seen.get(key, 0) + 1
        if seen[key] < max_trials:
            kept.append(index)
    old = trials.take(kept)
    return Trials(np.concatenate((old.keys, new.keys)), np.concatenate((old.means, new.means)),
                  np.concatenate((old.covars, new.covars)), np.append(old.scores, new.scores),
                  new.timestamp)


def promote(trials: Trials, beliefs: Beliefs) -> tuple[list[Rival], Trials]:
    """Make a rival of each pair's best swap that has parted from its tracks, and is still likely.

    A trial sees only the detections that the tracks chose, and is the best of several, so its
    score earns no lead. Also returns the trials of the other pairs.
    """
    size = trials.means.shape[2]
    distances = squared_distances(
        trials.means[:, :2].repeat(2, axis=0), trials.means[:, 2:].reshape(-1, size),
        trials.covars[:, 2:].reshape(-1, size, size), beliefs.angles).reshape(-1, 4)
    ready = (distances.min(axis=1) > PARTED) & (trials.scores > LIKELY)
    found, kept = [], np.ones(len(ready), bool)
    for best in np.argsort(-trials.scores, kind='stable').tolist():
        if ready[best] and kept[best]:
            pair = trials.keys[best, :2]
            kept &= (trials.keys[:, :2] != pair).any(axis=1)
            found.append(Rival(pair, beliefs.having(pair).pooled()._replace(
                means=trials.means[best, 2:].copy(), covars=trials.covars[best, 2:].copy()),
                min(float(trials.scores[best]), 0.0)))
    return found, trials.take(kept)
