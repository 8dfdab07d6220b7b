"""A beam search for an object's detections: each hypothesis goes on with each detection, or none.

An *event* is a look, or a report that has no detections. While hypotheses are far apart, each
needs its own expansion of each look's model, so the caller takes them through one event at a time.
Once the object is located, one linearisation serves them all, and `follow` takes many events.
"""
from typing import NamedTuple

import numpy as np

from .expansion import wrap
from .gaussians import (
    copy_matrix,
    copy_vector,
    dot,
    factorise,
    log_determinant,
    predict,
    squared_distance,
    whiten_rows,
    workspace,
)
from .jit import Array, compiled, in_place, inner
from .lives import Scans, report_chances
from .smoothing import Steps
from .sorting import falling_order
from .sweep import Looks, whitened_residual

#: A hypothesis adds nothing to a better one if it is within so many standard deviations of that on
#: each axis, and their variances are within this ratio.
SAME_PLACE, SAME_SPREAD = 0.5, 1.5
MARGIN = 14.0  # under the best hypothesis: room for two misses in place of detections
PATIENCE = 14.0  # a search gives up when its best hypothesis has lost this much since its peak


class Beam(NamedTuple):
    """B hypotheses."""

    scores: Array
    means: Array
    covars: Array
    audibility: Array  # (B, G)
    last_reports: Array  # of each one's latest detection, since it may have only one in a report
    groups: Array  # from zero. Only the hypotheses of one group compete with each other.


class Pruning(NamedTuple):
    """Which hypotheses a beam keeps, besides that none is `MARGIN` under the best of its group."""

    width: int  # most in a group
    least_score: float = -np.inf
    #: Whether it drops one that is much like a better one. Their scores then no longer add up.
    drops_repeats: bool = True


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


def uncounted(scans: Scans) -> Array:
    """The `known_gains` with which a search starts."""
    return np.full(len(scans.groups), np.nan)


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
                slopes: Array, bias: Array, spread: Array) -> tuple[Array, ...]:
    """A `Forecast`, from a model's `expansion.predict_measurements` across each hypothesis."""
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
    return forecast[:]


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


@in_place
def _factorise_innovation(spread: Array, weight: float, upper: Array) -> None:
    copy_matrix(upper, spread)
    for row in range(len(upper)):
        upper[row, row] = max(upper[row, row], 0.0) + 1 / weight
    factorise(upper)


@in_place
def _squared_distance(looks: Looks, look: int, detection: int, reference: Array, offset: Array,
                      upper: Array, innovation: Array) -> float:
    """It leaves the innovation in its last argument, whitened by its own covariance."""
    whitened_residual(looks, look, detection, reference, innovation)
    for row in range(len(innovation)):
        innovation[row] -= offset[row]
    return squared_distance(upper, innovation)


@in_place
def _update(mean: Array, covar: Array, gains: Array, innovation: Array) -> None:
    """The `gains` (z, n) are on the whitened innovation."""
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


class _Scratch(NamedTuple):
    """Room to work in, since making small arrays would cost more than the arithmetic."""

    innovation: Array  # (z)
    upper: Array  # (z, z)
    gains: Array  # (z, n)


@in_place
def _list_candidates(beam: Beam, looks: Looks, look: int, log_gains: Array, allowed: Array,
                     forecast: Forecast, floors: Array, scratch: _Scratch, scores: Array,
                     choices: Array) -> int:
    """Fill in their `scores`, and for each its parent, its detection or -1, and its noise.

    It raises each group's floor to `MARGIN` under its best. Returns the number of candidates.
    """
    found, upper = 0, scratch.upper
    for b in range(len(beam.scores)):
        group, reference, offset = beam.groups[b], forecast.references[b], forecast.offsets[b]
        for noise in range(looks.weights.shape[1]):
            if beam.last_reports[b] == looks.reports[look] or (
                    looks.log_peaks[look, noise] == -np.inf):
                continue
            weight = looks.weights[look, noise]
            _factorise_innovation(forecast.spreads[b], weight, upper)
            peak = (beam.scores[b] + log_gains[b] + looks.log_peaks[look, noise]
                    - log_determinant(upper) - len(upper) * np.log(weight) / 2)
            for detection in range(looks.starts[look], looks.starts[look + 1]):
                score = peak - looks.log_clutter[detection]
                # Most are ruled out by their first row alone, which is far quicker.
                gap = looks.values[detection, 0] - reference[0]
                if looks.periodic[look, 0]:
                    gap = wrap(gap)
                gap = (looks.whiteners[look, 0, 0] * gap - offset[0]) / upper[0, 0]
                if not allowed[detection] or score - gap * gap / 2 <= floors[group]:
                    continue
                score -= _squared_distance(
                    looks, look, detection, reference, offset, upper, scratch.innovation) / 2
                if score > floors[group]:
                    scores[found], floors[group] = score, max(floors[group], score - MARGIN)
                    choices[found, 0], choices[found, 1], choices[found, 2] = b, detection, noise
                    found += 1
        if beam.scores[b] > floors[group]:
            scores[found] = beam.scores[b]
            choices[found, 0], choices[found, 1], choices[found, 2] = b, -1, 0
            floors[group] = max(floors[group], beam.scores[b] - MARGIN)
            found += 1
    return found


@in_place
def _inherit(new: Beam, place: int, beam: Beam, parent: int) -> None:
    new.last_reports[place], new.groups[place] = beam.last_reports[parent], beam.groups[parent]
    copy_vector(new.means[place], beam.means[parent])
    copy_matrix(new.covars[place], beam.covars[parent])
    copy_vector(new.audibility[place], beam.audibility[parent])


@in_place
def _take(mean: Array, covar: Array, looks: Looks, look: int, choice: Array, forecast: Forecast,
          scratch: _Scratch) -> None:
    """Update a copy of a parent by its detection."""
    b, detection, noise = choice[0], choice[1], choice[2]
    _factorise_innovation(forecast.spreads[b], looks.weights[look, noise], scratch.upper)
    _squared_distance(looks, look, detection, forecast.references[b], forecast.offsets[b],
                      scratch.upper, scratch.innovation)
    copy_matrix(scratch.gains, forecast.crosses[b])
    whiten_rows(scratch.upper, scratch.gains)
    _update(mean, covar, scratch.gains, scratch.innovation)


@compiled
def branch(beam: Beam, looks: Looks, look: int, sensor_group: int, log_gains: Array,
           allowed: Array, forecast: Forecast,
           pruning: Pruning) -> tuple[tuple[Array, ...], Array]:
    """The `Beam` after a look, best first, and the `choices` of `_list_candidates` for each.

    `log_gains` (B) are from `miss`. Only the `allowed` detections (D) may be taken.
    """
    (count, size), rows, num_groups = beam.means.shape, looks.values.shape[1], 0
    for group in beam.groups:
        num_groups = max(num_groups, group + 1)
    floors, room = np.full(num_groups, pruning.least_score), np.full(num_groups, pruning.width)
    scratch = _Scratch(np.empty(rows), np.empty((rows, rows)), np.empty((rows, size)))
    capacity = count * (1 + (looks.starts[look + 1] - looks.starts[look]) * looks.weights.shape[1])
    scores, choices = np.empty(capacity), np.empty((capacity, 3), np.int64)
    found = _list_candidates(
        beam, looks, look, log_gains, allowed, forecast, floors, scratch, scores, choices)

    most, kept = min(found, num_groups * pruning.width), 0
    new = Beam(np.empty(most), np.empty((most, size)), np.empty((most, size, size)),
               np.empty((most, beam.audibility.shape[1])), np.empty(most, np.int64),
               np.empty(most, np.int64))
    chosen = np.empty((most, 3), np.int64)
    for candidate in falling_order(scores[:found]):
        choice = choices[candidate]
        group = beam.groups[choice[0]]
        if room[group] == 0 or scores[candidate] <= floors[group]:
            continue
        _inherit(new, kept, beam, choice[0])
        if choice[1] >= 0:
            _take(new.means[kept], new.covars[kept], looks, look, choice, forecast, scratch)
            new.audibility[kept, sensor_group], new.last_reports[kept] = 1.0, looks.reports[look]
        if not (pruning.drops_repeats and _repeats(new.means, new.covars, kept)):
            new.scores[kept] = scores[candidate]
            copy_vector(chosen[kept], choice)
            room[group] -= 1
            kept += 1
    return (new.scores[:kept], new.means[:kept], new.covars[:kept], new.audibility[:kept],
            new.last_reports[:kept], new.groups[:kept]), chosen[:kept]


@compiled
def follow(beam: Beam, scan: int, events: Events, steps: Steps, scans: Scans, looks: Looks,
           allowed: Array, known_gains: Array, pruning: Pruning,
           peak: float) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """Take a beam that is in `scan` through the events, until it falls far below its `peak`.

    Returns the beam and, for each event that it met: what `branch` chose, the means after that,
    and the scores, which are minus infinity except after the last event of a scan.
    """
    count, size, node = len(events.scans), beam.means.shape[1], 0
    width, work = pruning.width, workspace(size)
    history, places = np.full((count, width, 3), -1), np.zeros((count, width, size))
    scores = np.full((count, width), -np.inf)
    for event in range(count):
        enter(beam, scans, scan, events.scans[event])
        scan, report, look = events.scans[event], events.reports[event], events.looks[event]
        while node < events.nodes[event]:
            node += 1
            for b in range(len(beam.scores)):
                predict(beam.means[b], beam.covars[b], steps.matrices[node], steps.drifts[node],
                        steps.noises[node], work)
        log_gains = miss(beam, scans, report, events.prob_detect[event:event + 1], known_gains)
        for b in range(len(beam.scores)):
            history[event, b, 0] = b
        if look >= 0:
            forecast = _linear_forecast(
                beam, events.points[event], events.predicted[event], events.slopes[event])
            arrays, chosen = branch(beam, looks, look, scans.groups[report], log_gains, allowed,
                                    forecast, pruning)
            beam = Beam(*arrays)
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
    return beam[:], history[:count], places[:count], scores[:count]
