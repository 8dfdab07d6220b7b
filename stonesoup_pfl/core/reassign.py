"""The Reassign move of a `sweep`: share out the detections of one part of a report anew.

Each trajectory is predicted from all its other detections, earlier and later. Its score for a
detection is its score with that detection, less its score with none in this part. A lane without
a past or without a future takes part too, so the move also extends and trims trajectories.
"""
import numpy as np

from .association import log_add
from .gaussians import (
    apply_matrix,
    condition,
    copy_matrix,
    copy_vector,
    dot,
    factorise,
    log_determinant,
    row_products,
    squared_distance,
    update,
)
from .jit import Array, in_place, inner
from .lanes import Futures, Lanes, Pasts, Scratch, score_future_alone
from .local_assignment import MIN_LOG_WEIGHT, choose, revise_assignment
from .part_table import PartTable, whitened_residual


@in_place
def _score_detections(table: PartTable, part: int, lanes: Lanes, lane: int, log_weight: float,
                      scratch: Scratch, scores: Array) -> None:
    """Fill in one lane's `scores` (M, 2), for each detection and each Gaussian of its noise.

    The state is the Gaussian in the scratch, and `log_weight` is added to every score.
    """
    row = lanes.part_rows[lane] + part
    start = table.starts[part]
    slopes, pull = lanes.slopes[row], lanes.pulls[row]
    shift, expected = scratch.offset, scratch.expected
    residual, upper = scratch.residual, scratch.upper

    # The pull shifts the mean and scales the weight, whichever detection is taken.
    apply_matrix(scratch.covar, pull, shift)
    log_weight += lanes.log_detection_odds[row] + dot(pull, scratch.mean) + dot(pull, shift) / 2
    for i in range(len(expected)):
        expected[i] = dot(slopes[i], scratch.mean) + dot(slopes[i], shift)
    row_products(slopes, scratch.covar, scratch.cross)

    for noise in range(table.weights.shape[1]):
        if table.log_peaks[part, noise] == -np.inf:
            continue
        weight = table.weights[part, noise]
        row_products(scratch.cross, slopes, upper)
        for i in range(len(upper)):
            upper[i, i] += 1 / weight
        factorise(upper)  # the innovation covariance
        log_peak = (log_weight + table.log_peaks[part, noise] - log_determinant(upper)
                    - len(upper) * np.log(weight) / 2)
        for column in range(len(scores)):
            whitened_residual(table, part, start + column, lanes.predicted[row], residual)
            for i in range(len(residual)):
                residual[i] -= expected[i]
            scores[column, noise] = (log_peak - squared_distance(upper, residual) / 2
                                     - table.log_clutter[start + column])


@in_place
def _score_lanes(table: PartTable, part: int, lanes: Lanes, active: Array, pasts: Pasts,
                 futures: Futures, birth_covar: Array, scratch: Scratch, scores: Array) -> None:
    """Fill in `scores` (T, M, 2) for those `active` lanes that may take a detection here."""
    node, report = table.nodes[part], table.reports[part]
    for index in range(len(active)):
        lane = active[index]
        row = lanes.part_rows[lane] + part
        scan_row = lanes.scan_rows[lane] + table.scans[part]
        if lanes.log_detection_odds[row] == -np.inf:
            continue
        detected_part = lanes.detected_parts[lanes.report_rows[lane] + report]
        if detected_part >= 0 and detected_part != part:  # only one detection in each report
            continue
        if not pasts.started[lane]:  # a detection here would be its first, so start from a birth
            pasts.nodes[lane] = node
            pasts.log_weights[lane] = lanes.starts[scan_row]
            copy_vector(pasts.means[lane], lanes.birth_means[lanes.node_rows[lane] + node])
            copy_matrix(pasts.covars[lane], birth_covar)

        # Its scores with and without a detection here, apart from that detection's own terms.
        copy_vector(scratch.mean, pasts.means[lane])
        copy_matrix(scratch.covar, pasts.covars[lane])
        score_with = pasts.log_weights[lane] + lanes.ends[scan_row]
        score_without = pasts.scores_alone[lane]
        if futures.exists[row]:
            score_with = pasts.log_weights[lane] + futures.constants[row] + condition(
                scratch.mean, scratch.covar, futures.precisions[row], futures.informations[row],
                scratch.work)
            if pasts.started[lane]:
                score_without = score_with
            else:
                score_without += score_future_alone(
                    table, part, lanes, lane, futures, birth_covar, scratch)
        _score_detections(
            table, part, lanes, lane, score_with - score_without, scratch, scores[index])


@in_place
def _take_detection(table: PartTable, part: int, lanes: Lanes, lane: int, detection: int,
                    noise: int, pasts: Pasts, scratch: Scratch) -> None:
    """Give a detection to a lane, and update the lane's past with it."""
    row = lanes.part_rows[lane] + part
    lanes.detections[row] = detection
    lanes.noises[row] = noise
    lanes.detected_parts[lanes.report_rows[lane] + table.reports[part]] = part
    whitened_residual(table, part, detection, lanes.predicted[row], scratch.residual)
    pasts.log_weights[lane] += update(
        pasts.means[lane], pasts.covars[lane], lanes.slopes[row], scratch.residual,
        table.weights[part, noise], lanes.pulls[row], scratch.work)
    pasts.log_weights[lane] += (lanes.log_detection_odds[row] + table.log_peaks[part, noise]
                                - table.log_clutter[detection])
    pasts.started[lane] = True
    scan_row = lanes.scan_rows[lane] + table.scans[part]
    pasts.scores_alone[lane] = pasts.log_weights[lane] + lanes.ends[scan_row]


@inner
def reassign(table: PartTable, part: int, lanes: Lanes, active: Array, pasts: Pasts,
             futures: Futures, birth_covar: Array, available: Array, temperature: float,
             uniforms: Array, scratch: Scratch) -> None:
    """Make the move in place, among the `active` lanes. It uses two `uniforms` for each."""
    start = table.starts[part]
    num_detections = table.starts[part + 1] - start
    by_noise = np.full((len(active), num_detections, 2), -np.inf)
    _score_lanes(table, part, lanes, active, pasts, futures, birth_covar, scratch, by_noise)

    scores = np.full((len(active), num_detections), -np.inf)
    columns = np.full(len(active), -1)
    for index in range(len(active)):
        for column in range(num_detections):
            narrow, wide = by_noise[index, column, 0], by_noise[index, column, 1]
            score = max(narrow, wide) if temperature == 0 else log_add(narrow, wide)
            if available[start + column] and score > MIN_LOG_WEIGHT:
                scores[index, column] = score
                if start + column == lanes.detections[lanes.part_rows[active[index]] + part]:
                    columns[index] = column
    revise_assignment(scores, columns, temperature, uniforms)

    for index in range(len(active)):
        lane, column = active[index], columns[index]
        row = lanes.part_rows[lane] + part
        if column >= 0:
            noise = choose(by_noise[index, column], temperature, uniforms[len(active) + index])
            _take_detection(table, part, lanes, lane, start + column, noise, pasts, scratch)
        elif lanes.detections[row] >= 0:
            lanes.detections[row] = -1
            lanes.detected_parts[lanes.report_rows[lane] + table.reports[part]] = -1
