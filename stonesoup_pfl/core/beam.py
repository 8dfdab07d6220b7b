"""A beam search for one object's detections.

The beam holds track hypotheses, each with a score and a Gaussian state. It goes through *stages*.
A stage is a part of a report, or a report without detections. At a part, each hypothesis branches
into a miss and one child for each detection, and only the best children are kept.

While the hypotheses are far apart, each needs its own linearisation of each model. So the caller
takes them through one stage at a time, with `enter_scan`, `count_miss` and `branch`. Once the
object is located, one linearisation serves them all, and `follow` takes many stages in one call.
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
from .part_table import PartTable, whitened_residual
from .smoothing import Steps
from .sorting import descending_order

#: A hypothesis repeats a better one if, on each axis, it is within this many standard deviations,
MAX_REPEAT_GAP = 0.5
#: and the ratio of their variances is no more than this.
MAX_REPEAT_VARIANCE_RATIO = 1.5
#: Of score, below the best hypothesis of a pool: room for two misses in place of detections.
MAX_SCORE_GAP = 14.0
#: A search gives up when the score of its best hypothesis is this far below its peak.
MAX_FALL_FROM_PEAK = 14.0

# The columns of a *choice*, which says how a hypothesis came from the beam before a part.
PARENT = 0
DETECTION = 1  # or -1 for a miss
NOISE = 2  # which Gaussian of its noise the detection has


class Beam(NamedTuple):
    """B hypotheses."""

    scores: Array
    means: Array
    covars: Array
    audibility: Array  # (B, G)
    last_reports: Array  # of each one's latest detection, since it may have only one in a report
    pools: Array  # numbered from zero. A hypothesis competes only with those of its own pool.


class Pruning(NamedTuple):
    """Which hypotheses a beam keeps, of those that are within `MAX_SCORE_GAP` of the best."""

    width: int  # the most in one pool
    min_score: float = -np.inf
    #: Whether to drop one that repeats a better one. The scores can then no longer be summed.
    drops_repeats: bool = True


class Forecast(NamedTuple):
    """Each hypothesis' predicted measurement in one part. All but `references` are whitened."""

    references: Array  # (B, z): the measurement at the point of linearisation
    offsets: Array  # (B, z): of the predicted mean from that
    covars: Array  # (B, z, z): without the noise
    crosses: Array  # (B, z, n): the cross covariance with the state


class LinearisedStages(NamedTuple):
    """E stages in the order of the search, with their models linearised."""

    scans: Array
    reports: Array
    parts: Array  # or -1 for a report without detections
    nodes: Array  # counted from the beam's, in the direction of the search
    prob_detect: Array
    points: Array  # (E, n): where each model was linearised
    predicted: Array  # (E, z): the measurement there
    slopes: Array  # (E, z, n), whitened


class _Scratch(NamedTuple):
    """Room to work in, since making small arrays would cost more than the arithmetic."""

    innovation: Array  # (z)
    upper: Array  # (z, z): the factor of the innovation covariance
    gains: Array  # (z, n)


@compiled
def enter_scan(beam: Beam, scans: Scans, start: int, end: int) -> None:
    """Apply survival and the change of audibility from one scan to another, either way."""
    for scan in range(min(start, end) + 1, max(start, end) + 1):
        for b in range(len(beam.scores)):
            beam.scores[b] += scans.log_survivals[scan]
            for group in range(beam.audibility.shape[1]):
                beam.audibility[b, group] = scans.prob_audible + scans.memories[scan] * (
                    beam.audibility[b, group] - scans.prob_audible)


@compiled
def count_miss(beam: Beam, scans: Scans, report: int, prob_detect: Array,
               counted_odds: Array) -> Array:
    """Count a miss in a report, in place. Returns each hypothesis' log odds of a detection there.

    `prob_detect` is (B) or (1). A report of several parts must count only once. So its entry in
    `counted_odds` (R) is NaN until then, and afterwards has the log odds for its further parts.
    """
    log_odds = np.full(len(beam.scores), counted_odds[report])
    if np.isnan(counted_odds[report]):
        group = scans.groups[report]
        for b in range(len(beam.scores)):
            detect, miss, audibility = report_chances(
                prob_detect[min(b, len(prob_detect) - 1)], scans.exposures[report],
                beam.audibility[b, group])
            beam.audibility[b, group] = audibility
            beam.scores[b] += np.log(miss)
            log_odds[b] = np.log(detect / miss)
        counted_odds[report] = log_odds[0]
    return log_odds


@inner
def _blank_forecast(count: int, rows: int, size: int) -> Forecast:
    return Forecast(np.zeros((count, rows)), np.zeros((count, rows)),
                    np.zeros((count, rows, rows)), np.zeros((count, rows, size)))


@compiled
def forecast_of(covars: Array, num_rows: int, axes: Array, factors: Array, predicted: Array,
                slopes: Array, bias: Array, innovation_factors: Array) -> tuple[Array, ...]:
    """The arrays of a `Forecast`, from `expansion.predict_measurements` for each hypothesis."""
    count, size, _ = covars.shape
    forecast = _blank_forecast(count, num_rows, size)
    upper = np.empty((len(axes), len(axes)))
    state_cross = np.empty((len(axes), size))  # of the whitened axes, which the slopes are for
    for b in range(count):
        for i in range(len(axes)):
            copy_vector(state_cross[i], covars[b, axes[i]])
            for j in range(len(axes)):
                upper[i, j] = factors[j, i, b]
        whiten_rows(upper, state_cross)
        for row in range(len(predicted)):
            forecast.references[b, row] = predicted[row, 0, b]
            forecast.offsets[b, row] = bias[row, 0, b]
            forecast.covars[b, row, row] = -1.0  # takes the noise out of the product below
            for column in range(len(predicted)):
                for k in range(len(predicted)):
                    forecast.covars[b, row, column] += (
                        innovation_factors[row, k, b] * innovation_factors[column, k, b])
            for i in range(len(axes)):
                for j in range(size):
                    forecast.crosses[b, row, j] += slopes[row, i, b] * state_cross[i, j]
    return forecast[:]


@inner
def _linear_forecast(beam: Beam, point: Array, predicted: Array, slopes: Array) -> Forecast:
    count, size = beam.means.shape
    rows = len(predicted)
    forecast = _blank_forecast(count, rows, size)
    for b in range(count):
        for row in range(rows):
            forecast.references[b, row] = predicted[row]
            for j in range(size):
                forecast.offsets[b, row] += slopes[row, j] * (beam.means[b, j] - point[j])
                for k in range(size):
                    forecast.crosses[b, row, j] += slopes[row, k] * beam.covars[b, k, j]
            for column in range(rows):
                forecast.covars[b, row, column] = dot(forecast.crosses[b, row], slopes[column])
    return forecast


@in_place
def _factorise_innovation(covar: Array, weight: float, upper: Array) -> None:
    """Write the factor of a forecast's covariance, with a noise of variance 1 / weight added."""
    copy_matrix(upper, covar)
    for row in range(len(upper)):
        upper[row, row] = max(upper[row, row], 0.0) + 1 / weight
    factorise(upper)


@in_place
def _whiten_innovation(table: PartTable, part: int, detection: int, reference: Array,
                       offset: Array, upper: Array, innovation: Array) -> float:
    """Write the `innovation`, whitened by its own covariance, and return its squared length."""
    whitened_residual(table, part, detection, reference, innovation)
    for row in range(len(innovation)):
        innovation[row] -= offset[row]
    return squared_distance(upper, innovation)


@in_place
def _repeats_earlier(means: Array, covars: Array, index: int) -> bool:
    """Whether the hypothesis at `index` is much like one before it."""
    for other in range(index):
        alike = True
        for axis in range(means.shape[1]):
            gap = means[index, axis] - means[other, axis]
            variance, other_variance = covars[index, axis, axis], covars[other, axis, axis]
            wider, narrower = max(variance, other_variance), min(variance, other_variance)
            if (gap * gap > MAX_REPEAT_GAP**2 * other_variance
                    or wider > MAX_REPEAT_VARIANCE_RATIO * narrower):
                alike = False
                break
        if alike:
            return True
    return False


@in_place
def _list_children(beam: Beam, table: PartTable, part: int, log_detection_odds: Array,
                   allowed: Array, forecast: Forecast, floors: Array, scratch: _Scratch,
                   scores: Array, choices: Array) -> int:
    """Fill in the `scores` and `choices` of the children, and return their number.

    A child must score above the floor of its pool, which rises as better children are found.
    """
    count = 0
    upper = scratch.upper
    for b in range(len(beam.scores)):
        pool = beam.pools[b]
        reference, offset = forecast.references[b], forecast.offsets[b]
        may_detect = beam.last_reports[b] != table.reports[part]
        for noise in range(table.weights.shape[1]):
            if not may_detect or table.log_peaks[part, noise] == -np.inf:
                continue
            weight = table.weights[part, noise]
            _factorise_innovation(forecast.covars[b], weight, upper)
            log_peak = (beam.scores[b] + log_detection_odds[b] + table.log_peaks[part, noise]
                        - log_determinant(upper) - len(upper) * np.log(weight) / 2)
            for detection in range(table.starts[part], table.starts[part + 1]):
                score = log_peak - table.log_clutter[detection]
                # Most are ruled out by their first row alone, which is far quicker.
                gap = table.values[detection, 0] - reference[0]
                if table.periodic[part, 0]:
                    gap = wrap(gap)
                gap = (table.whiteners[part, 0, 0] * gap - offset[0]) / upper[0, 0]
                if not allowed[detection] or score - gap * gap / 2 <= floors[pool]:
                    continue
                score -= _whiten_innovation(
                    table, part, detection, reference, offset, upper, scratch.innovation) / 2
                if score > floors[pool]:
                    scores[count] = score
                    choices[count, PARENT] = b
                    choices[count, DETECTION] = detection
                    choices[count, NOISE] = noise
                    floors[pool] = max(floors[pool], score - MAX_SCORE_GAP)
                    count += 1
        if beam.scores[b] > floors[pool]:  # the miss, which its score already counts
            scores[count] = beam.scores[b]
            choices[count, PARENT] = b
            choices[count, DETECTION] = -1
            choices[count, NOISE] = 0
            floors[pool] = max(floors[pool], beam.scores[b] - MAX_SCORE_GAP)
            count += 1
    return count


@in_place
def _copy_parent(children: Beam, child: int, beam: Beam, parent: int) -> None:
    children.last_reports[child] = beam.last_reports[parent]
    children.pools[child] = beam.pools[parent]
    copy_vector(children.means[child], beam.means[parent])
    copy_matrix(children.covars[child], beam.covars[parent])
    copy_vector(children.audibility[child], beam.audibility[parent])


@in_place
def _update_child(mean: Array, covar: Array, table: PartTable, part: int, choice: Array,
                  forecast: Forecast, scratch: _Scratch) -> None:
    """Make the Kalman update of a copy of the parent's state, with the chosen detection."""
    parent = choice[PARENT]
    innovation, upper, gains = scratch.innovation, scratch.upper, scratch.gains
    _factorise_innovation(forecast.covars[parent], table.weights[part, choice[NOISE]], upper)
    _whiten_innovation(table, part, choice[DETECTION], forecast.references[parent],
                       forecast.offsets[parent], upper, innovation)
    copy_matrix(gains, forecast.crosses[parent])
    whiten_rows(upper, gains)
    for row in range(len(innovation)):
        for i in range(len(mean)):
            mean[i] += gains[row, i] * innovation[row]
            for j in range(len(mean)):
                covar[i, j] -= gains[row, i] * gains[row, j]


@compiled
def branch(beam: Beam, table: PartTable, part: int, sensor_group: int, log_detection_odds: Array,
           allowed: Array, forecast: Forecast,
           pruning: Pruning) -> tuple[tuple[Array, ...], Array]:
    """Return the arrays of the `Beam` after a part, best first, and each hypothesis' choice.

    `log_detection_odds` (B) are from `count_miss`. Only the `allowed` detections (D) may be taken.
    """
    num_parents, size = beam.means.shape
    rows = table.values.shape[1]
    scratch = _Scratch(np.empty(rows), np.empty((rows, rows)), np.empty((rows, size)))
    num_pools = 0
    for pool in beam.pools:
        num_pools = max(num_pools, pool + 1)
    floors = np.full(num_pools, pruning.min_score)

    num_detections = table.starts[part + 1] - table.starts[part]
    max_listed = num_parents * (1 + num_detections * table.weights.shape[1])
    scores = np.empty(max_listed)
    choices = np.empty((max_listed, 3), np.int64)
    num_listed = _list_children(
        beam, table, part, log_detection_odds, allowed, forecast, floors, scratch, scores, choices)

    capacity = min(num_listed, num_pools * pruning.width)
    children = Beam(
        np.empty(capacity), np.empty((capacity, size)), np.empty((capacity, size, size)),
        np.empty((capacity, beam.audibility.shape[1])), np.empty(capacity, np.int64),
        np.empty(capacity, np.int64))
    chosen = np.empty((capacity, 3), np.int64)
    room = np.full(num_pools, pruning.width)
    count = 0
    for candidate in descending_order(scores[:num_listed]):
        choice = choices[candidate]
        pool = beam.pools[choice[PARENT]]
        if room[pool] == 0 or scores[candidate] <= floors[pool]:
            continue
        _copy_parent(children, count, beam, choice[PARENT])
        if choice[DETECTION] >= 0:
            _update_child(children.means[count], children.covars[count], table, part, choice,
                          forecast, scratch)
            children.audibility[count, sensor_group] = 1.0
            children.last_reports[count] = table.reports[part]
        if pruning.drops_repeats and _repeats_earlier(children.means, children.covars, count):
            continue
        children.scores[count] = scores[candidate]
        copy_vector(chosen[count], choice)
        room[pool] -= 1
        count += 1
    return (children.scores[:count], children.means[:count], children.covars[:count],
            children.audibility[:count], children.last_reports[:count],
            children.pools[:count]), chosen[:count]


@compiled
def follow(beam: Beam, scan: int, stages: LinearisedStages, steps: Steps, scans: Scans,
           table: PartTable, allowed: Array, counted_odds: Array, pruning: Pruning,
           peak: float) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """Take a beam from `scan` through the stages, until it falls far below its `peak` score.

    Returns the arrays of the beam and, for each stage that it reached, each hypothesis' choice,
    mean and score. The scores are minus infinity except at the last stage of a scan.
    """
    num_stages = len(stages.scans)
    size = beam.means.shape[1]
    choices = np.full((num_stages, pruning.width, 3), -1)
    means = np.zeros((num_stages, pruning.width, size))
    scores = np.full((num_stages, pruning.width), -np.inf)
    work = workspace(size)
    node = 0
    for stage in range(num_stages):
        enter_scan(beam, scans, scan, stages.scans[stage])
        scan, report, part = stages.scans[stage], stages.reports[stage], stages.parts[stage]
        while node < stages.nodes[stage]:
            node += 1
            for b in range(len(beam.scores)):
                predict(beam.means[b], beam.covars[b], steps.matrices[node], steps.drifts[node],
                        steps.noises[node], work)
        log_detection_odds = count_miss(
            beam, scans, report, stages.prob_detect[stage:stage + 1], counted_odds)
        for b in range(len(beam.scores)):
            choices[stage, b, PARENT] = b

        if part >= 0:
            forecast = _linear_forecast(
                beam, stages.points[stage], stages.predicted[stage], stages.slopes[stage])
            arrays, chosen = branch(beam, table, part, scans.groups[report], log_detection_odds,
                                    allowed, forecast, pruning)
            beam = Beam(*arrays)
            for b in range(len(chosen)):
                for column in range(3):
                    choices[stage, b, column] = chosen[b, column]
                copy_vector(means[stage, b], beam.means[b])

        if stage + 1 == num_stages or stages.scans[stage + 1] != scan:
            best = -np.inf
            for b in range(len(beam.scores)):
                scores[stage, b] = beam.scores[b]
                best = max(best, beam.scores[b])
            peak = max(peak, best)
            if not best > peak - MAX_FALL_FROM_PEAK:
                num_stages = stage + 1
                break
    return beam[:], choices[:num_stages], means[:num_stages], scores[:num_stages]
