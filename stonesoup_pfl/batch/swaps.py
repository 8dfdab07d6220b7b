"""Trials of whether two objects have exchanged their detections on one group of sensors."""
import datetime
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core import expansion, rivals
from ..core.jit import Array
from .beliefs import Beliefs
from .challenges import Rival
from .distances import squared_distances
from .hits import Hits
from .models import BatchModel
from .motion import Predicting, Step
from .report import Report

CONFUSION = 16.0  # mean squared gap, in noise variances, within which detections may be swapped
DOUBT = 4.0  # widens a trial's start: the tracks may already lean toward the wrong pairing
PARTED = 16.0  # squared distance of the swapped objects from the others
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


class Choice(NamedTuple):
    """The measurement (z, J) that each object took from one part of a report, or NaN."""

    report: Report
    model: BatchModel
    timestamp: datetime.datetime
    values: Array


def choices(hits: Sequence[Hits], labels: Array) -> list[Choice]:
    """In order of group."""
    places = {label: place for place, label in enumerate(labels.tolist())}
    chosen: dict[Report, list[int]] = {}
    for own in sorted(hits, key=lambda own: own.report.group):
        detections = chosen.setdefault(own.report, [-1] * len(labels))
        for label, detection in zip(own.labels.tolist(), own.detections.tolist()):
            if label in places:
                detections[places[label]] = detection
    result = []
    for report, detections in chosen.items():
        for part, model, start in zip(report.parts, report.models, report.starts):
            own_numbers = [one - start if 0 <= one - start < part.count else -1
                           for one in detections]
            if max(own_numbers) >= 0 or len(report.parts) == 1:
                result.append(Choice(report, model, part.timestamp,
                                     rivals.columns_or_nan(part.values, np.array(own_numbers))))
    return result


def advance(trials: Trials, beliefs: Beliefs, labels: Array, taken: list[Choice],
            predictor: Predicting) -> Trials:
    """Filter both pairings through a scan. A trial ends if an object is not among `labels`."""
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
    sources = {group: np.where(trials.keys[:, 2:] == group, places[:, [0, 1, 1, 0]],
                               places[:, [0, 1, 0, 1]]).ravel()
               for group in {own.report.group for own in taken}}
    rows = _linearise(taken, sources, filters, beliefs.timestamp, predictor)
    means, covars = filters.means.copy(), filters.covars.copy()
    evidence = rivals.kalman_rows(means, covars, *rows).reshape(count, 4)
    return Trials(trials.keys, means.reshape(count, 4, size), covars.reshape(count, 4, size, size),
                  trials.scores + (evidence * [-1, -1, 1, 1]).sum(axis=1), beliefs.timestamp)


def _linearise(taken: list[Choice], sources: dict[int, Array], filters: Beliefs,
               time: datetime.datetime, predictor: Predicting) -> tuple[Array, Array]:
    """Whitened slopes (rows, n, K) and residuals (rows, K) of all choices, at the means."""
    rows, row = sum(len(own.values) for own in taken), 0
    slopes = np.zeros((rows, *filters.means.shape[::-1]))
    residuals = np.empty((rows, filters.count))
    marginals: dict[tuple, tuple[Array, Array]] = {}
    for report, model, seen_at, values in taken:
        step = None if seen_at == time else Step(predictor, seen_at - time, {})
        key = seen_at, model.axes.tobytes()
        if key not in marginals:
            seen = step.apply(filters) if step else filters
            centres, factors, _ = expansion.probes(seen.means, seen.covars, model.axes)
            marginals[key] = centres.reshape(len(centres), -1), factors
        points, factors = marginals[key]
        rivals.write_rows(values.take(sources[report.group], 1), model.values(points),
                          model.jacobians(points, factors), model.axes, model.whitener,
                          model.periodic, row, slopes, residuals)
        if step:
            motion = step.cross_covariances(filters) @ np.linalg.pinv(filters.covars)
            own = slice(row, row + len(values))
            slopes[own] = np.einsum('zak,kab->zbk', slopes[own], motion)
        row += len(values)
    return slopes, residuals


def _whitened_by_report(taken: list[Choice]) -> Iterator[tuple[int, Array]]:
    """Each report's group and choices, with those of parts that measure alike side by side."""
    merged: dict[tuple, tuple[BatchModel, Array]] = {}
    for report, model, _, values in taken:
        key = report, model.name, len(values)
        if key in merged:
            model, values = merged[key][0], np.fmax(merged[key][1], values)
        merged[key] = model, values
    for (report, _, _), (model, values) in merged.items():
        yield report.group, values * model.whitener.diagonal()[:, None]


def start(trials: Trials | None, beliefs: Beliefs, certain: Array, taken: list[Choice],
          max_trials: int) -> Trials | None:
    """Add a trial for each two objects that a group could not tell apart in this scan."""
    if not taken:
        return trials
    groups, values = zip(*_whitened_by_report(taken))
    keys = rivals.confusable(np.concatenate(values), np.array(
        [group for group, own in zip(groups, values) for _ in range(len(own))]), CONFUSION)
    if not len(keys):
        return trials
    chosen = beliefs.select(certain)
    means, covars = chosen.moments()
    four = keys[:, [0, 1, 0, 1]]
    keys[:, :2] = chosen.labels[keys[:, :2]]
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
