"""A beam search for an object's detections: each hypothesis goes on with each detection, or none.

An *event* is a look, or a report that has no detections. While hypotheses are far apart, each
needs its own expansion of each look's model, so the caller takes them through one event at a time.
Once the object is located, one linearisation serves them all, and `follow` takes many events.
"""
from typing import NamedTuple

import numpy as np

from .gaussians import (
    copy_matrix,
    copy_vector,
    dot,
    log_determinant,
    predict,
    squared_distance,
    upper_factor,
    whiten_rows,
)
from .jit import Array, compiled, in_place, inner
from .lives import Scans, report_chances
from .smoothing import Steps
from .sweep import Looks, whitened_residual

#: A hypothesis adds nothing to a better one if it is within so many standard deviations of that on
#: each axis, and their variances are within this ratio.
SAME_PLACE, SAME_SPREAD = 0.5, 1.5
MARGIN = 14.0  # under the best hypothesis: room for two misses in place of detections
PATIENCE = 14.0  # `follow` gives up when its best hypothesis has lost this much since its peak


class Beam(NamedTuple):
    """B hypotheses."""

    scores: Array
    means: Array
    covars: Array
    audibility: Array  # (B, G)
    last_reports: Array  # of each one's latest detection, since it may have only one in a report


class Forecast(NamedTuple):
    """What each hypothesis expects of a look. All but the first are whitened."""

    references: Array  # (B, z): a measurement
    offsets: Array  # (B, z): of the mean from that
    spreads: Array  # (B, z, z): the covariance, without the noise
    crosses: Array  # (B, z, n): with the state


class Events(NamedTuple):
    """E events, in the order of the search, with what is known along one path."""

    scans: Array
    reports: Array
    looks: Array  # or -1
    nodes: Array  # counted from the beam's, in the direction of the search
    prob_detect: Array
    points: Array  # (E, n): where the model was linearised
    predicted: Array
    slopes: Array


@compiled
def enter(beam: Beam, scans: Scans, start: int, end: int) -> None:
    """Go from one scan to another, either way, in place."""
    for scan in range(min(start, end) + 1, max(start, end) + 1):
        for b in range(len(beam.scores)):
            beam.scores[b] += scans.log_survivals[scan]
            for group in range(beam.audibility.shape[1]):
                beam.audibility[b, group] = scans.prob_audible + scans.memories[scan] * (
                    beam.audibility[b, group] - scans.prob_audible)


@compiled
def miss(beam: Beam, scans: Scans, report: int, prob_detect: Array, known_gains: Array) -> Array:
    """Count a miss in a report, in place. Returns what a detection in its place would gain.

    `prob_detect` is (B) or (1). `known_gains` (R) is NaN for a report that is not yet counted.
    """
    log_gains, group = np.full(len(beam.scores), known_gains[report]), scans.groups[report]
    if np.isnan(known_gains[report]):
        for b in range(len(beam.scores)):
            detect, missed, beam.audibility[b, group] = report_chances(
                prob_detect[min(b, len(prob_detect) - 1)], scans.exposures[report],
                beam.audibility[b, group])
            beam.scores[b] += np.log(missed)
            log_gains[b] = np.log(detect / missed)
        known_gains[report] = log_gains[0]
    return log_gains


@inner
def _blank_forecast(count: int, rows: int, size: int) -> Forecast:
    return Forecast(np.zeros((count, rows)), np.zeros((count, rows)),
                    np.zeros((count, rows, rows)), np.zeros((count, rows, size)))


@compiled
def forecast_of(covars: Array, num_rows: int, axes: Array, factors: Array, predicted: Array,
                slopes: Array, bias: Array, spread: Array) -> Forecast:
    """From a model's expansion across each hypothesis, as in `expansion.predict_measurements`."""
    count, size, _ = covars.shape
    forecast = _blank_forecast(count, num_rows, size)
    root, regression = np.empty((len(axes), len(axes))), np.empty((len(axes), size))
    for b in range(count):
        for i in range(len(axes)):
            copy_vector(regression[i], covars[b, axes[i]])
            for j in range(len(axes)):
                root[i, j] = factors[j, i, b]
        whiten_rows(root, regression)
        for row in range(len(predicted)):
            forecast.references[b, row] = predicted[row, 0, b]
            forecast.offsets[b, row] = bias[row, 0, b]
            forecast.spreads[b, row, row] = -1.0
            for other in range(len(predicted)):
                for k in range(len(predicted)):
                    forecast.spreads[b, row, other] += spread[row, k, b] * spread[other, k, b]
            for i in range(len(axes)):
                for j in range(size):
                    forecast.crosses[b, row, j] += slopes[row, i, b] * regression[i, j]
    return forecast


@inner
def _linear_forecast(beam: Beam, point: Array, predicted: Array, slopes: Array) -> Forecast:
    (count, size), rows = beam.means.shape, len(predicted)
    forecast = _blank_forecast(count, rows, size)
    for b in range(count):
        for row in range(rows):
            forecast.references[b, row] = predicted[row]
            for j in range(size):
                forecast.offsets[b, row] += slopes[row, j] * (beam.means[b, j] - point[j])
                for k in range(size):
                    forecast.crosses[b, row, j] += slopes[row, k] * beam.covars[b, k, j]
            for other in range(rows):
                forecast.spreads[b, row, other] = dot(forecast.crosses[b, row], slopes[other])
    return forecast


@inner
def _innovation_factor(spread: Array, weight: float) -> Array:
    covar = spread.copy()
    for row in range(len(covar)):
        covar[row, row] = max(covar[row, row], 0.0) + 1 / weight
    return upper_factor(covar)


@in_place
def _squared_distance(looks: Looks, look: int, detection: int, reference: Array, offset: Array,
                      upper: Array, innovation: Array) -> float:
    """It leaves the innovation in its last argument, whitened by its own covariance."""
    whitened_residual(looks, look, detection, reference, innovation)
    for row in range(len(innovation)):
        innovation[row] -= offset[row]
    return squared_distance(upper, innovation)


@inner
def _update(mean: Array, covar: Array, cross: Array, upper: Array, innovation: Array) -> None:
    gains = cross.copy()
    whiten_rows(upper, gains)
    for row in range(len(innovation)):
        for i in range(len(mean)):
            mean[i] += gains[row, i] * innovation[row]
            for j in range(len(mean)):
                covar[i, j] -= gains[row, i] * gains[row, j]


@in_place
def _repeats(means: Array, covars: Array, count: int) -> bool:
    """Whether the hypothesis at `count` is much like one before it."""
    for other in range(count):
        alike = True
        for axis in range(means.shape[1]):
            gap = means[count, axis] - means[other, axis]
            own, theirs = covars[count, axis, axis], covars[other, axis, axis]
            if (gap * gap > SAME_PLACE**2 * theirs
                    or max(own, theirs) > SAME_SPREAD * min(own, theirs)):
                alike = False
                break
        if alike:
            return True
    return False


@inner
def _candidates(beam: Beam, looks: Looks, look: int, log_gains: Array, allowed: Array,
                forecast: Forecast) -> tuple[Array, Array]:
    """Their scores, negated, and for each its parent, its detection or -1, and its noise."""
    start, stop = looks.starts[look], looks.starts[look + 1]
    capacity = len(beam.scores) * (1 + (stop - start) * looks.weights.shape[1])
    costs, choices = np.empty(capacity), np.empty((capacity, 3), np.int64)
    innovation, found, best = np.empty(looks.values.shape[1]), 0, -np.inf
    for b in range(len(beam.scores)):
        costs[found] = -beam.scores[b]
        choices[found, 0], choices[found, 1], choices[found, 2] = b, -1, 0
        found, best = found + 1, max(best, beam.scores[b])
        if beam.last_reports[b] == looks.reports[look]:
            continue
        reference, offset = forecast.references[b], forecast.offsets[b]
        for noise in range(looks.weights.shape[1]):
            if looks.log_peaks[look, noise] == -np.inf:
                continue
            weight = looks.weights[look, noise]
            upper = _innovation_factor(forecast.spreads[b], weight)
            peak = (beam.scores[b] + log_gains[b] + looks.log_peaks[look, noise]
                    - log_determinant(upper) - len(upper) * np.log(weight) / 2)
            for detection in range(start, stop):
                if not allowed[detection]:
                    continue
                score = peak - looks.log_clutter[detection] - _squared_distance(
                    looks, look, detection, reference, offset, upper, innovation) / 2
                if score > best - MARGIN:
                    costs[found], best = -score, max(best, score)
                    choices[found, 0], choices[found, 1], choices[found, 2] = b, detection, noise
                    found += 1
    return costs[:found], choices[:found]


@compiled
def branch(beam: Beam, looks: Looks, look: int, group: int, log_gains: Array, allowed: Array,
           forecast: Forecast, width: int) -> tuple[Beam, Array]:
    """At most `width` hypotheses after a look, best first, and what `_candidates` says of each.

    `log_gains` (B) are from `miss`. Only the `allowed` detections (D) may be taken.
    """
    costs, choices = _candidates(beam, looks, look, log_gains, allowed, forecast)
    most, size, order = min(len(costs), width), beam.means.shape[1], np.argsort(costs)
    new = Beam(np.empty(most), np.empty((most, size)), np.empty((most, size, size)),
               np.empty((most, beam.audibility.shape[1])), np.empty(most, np.int64))
    chosen, innovation, kept = np.empty((most, 3), np.int64), np.empty(looks.values.shape[1]), 0
    for candidate in order:
        if kept == most or costs[candidate] > costs[order[0]] + MARGIN:
            break
        b, detection, noise = choices[candidate, 0], choices[candidate, 1], choices[candidate, 2]
        new.scores[kept], new.last_reports[kept] = -costs[candidate], beam.last_reports[b]
        copy_vector(new.means[kept], beam.means[b])
        copy_matrix(new.covars[kept], beam.covars[b])
        copy_vector(new.audibility[kept], beam.audibility[b])
        if detection >= 0:
            upper = _innovation_factor(forecast.spreads[b], looks.weights[look, noise])
            _squared_distance(looks, look, detection, forecast.references[b], forecast.offsets[b],
                              upper, innovation)
            _update(new.means[kept], new.covars[kept], forecast.crosses[b], upper, innovation)
            new.audibility[kept, group], new.last_reports[kept] = 1.0, looks.reports[look]
        if not _repeats(new.means, new.covars, kept):
            chosen[kept, 0], chosen[kept, 1], chosen[kept, 2] = b, detection, noise
            kept += 1
    return Beam(new.scores[:kept], new.means[:kept], new.covars[:kept], new.audibility[:kept],
                new.last_reports[:kept]), chosen[:kept]


@compiled
def follow(beam: Beam, scan: int, events: Events, steps: Steps, scans: Scans, looks: Looks,
           allowed: Array, known_gains: Array, width: int,
           peak: float) -> tuple[Beam, Array, Array, Array]:
    """Take a beam that is in `scan` through the events, until it falls far below its `peak`.

    Returns the beam and, for each event that it met: what `branch` chose, the means after that,
    and the scores, which are minus infinity except after the last event of a scan.
    """
    count, size, node = len(events.scans), beam.means.shape[1], 0
    history, places = np.full((count, width, 3), -1), np.zeros((count, width, size))
    scores = np.full((count, width), -np.inf)
    for event in range(count):
        enter(beam, scans, scan, events.scans[event])
        scan, report, look = events.scans[event], events.reports[event], events.looks[event]
        while node < events.nodes[event]:
            node += 1
            for b in range(len(beam.scores)):
                mean, covar = predict(beam.means[b], beam.covars[b], steps.matrices[node],
                                      steps.drifts[node], steps.noises[node])
                copy_vector(beam.means[b], mean)
                copy_matrix(beam.covars[b], covar)
        log_gains = miss(beam, scans, report, events.prob_detect[event:event + 1], known_gains)
        for b in range(len(beam.scores)):
            history[event, b, 0] = b
        if look >= 0:
            forecast = _linear_forecast(
                beam, events.points[event], events.predicted[event], events.slopes[event])
            beam, chosen = branch(beam, looks, look, scans.groups[report], log_gains, allowed,
                                  forecast, width)
            for b in range(len(chosen)):
                for column in range(3):
                    history[event, b, column] = chosen[b, column]
                copy_vector(places[event, b], beam.means[b])
        if event + 1 == count or events.scans[event + 1] != scan:
            best = -np.inf
            for b in range(len(beam.scores)):
                scores[event, b], best = beam.scores[b], max(best, beam.scores[b])
            peak = max(peak, best)
            if not best > peak - PATIENCE:
                count = event + 1
                break
    return beam, history[:count], places[:count], scores[:count]
