"""What a `sweep` knows of each trajectory: its linearised models, its past and its future.

A *lane* is one trajectory's motion and measurement models, linearised about its smoothed states.
Those are the lane's *reference*, and all means on the lane are offsets from it. A lane runs on
beyond both ends of its trajectory, so that the trajectory can grow.

At each part of a report, the sweep divides a lane's detections in two. The *past* is the filtered
Gaussian of the earlier ones. The *future* is the likelihood of the later ones, in the form that
`gaussians` describes. The integral of their product gives the score of the whole trajectory. A
past can also be tried with the future of another lane, and may then move over to that lane.
"""
from typing import NamedTuple

from .gaussians import add_detection, copy_matrix, copy_vector, log_integral, retrodict
from .jit import Array, in_place
from .part_table import PartTable, whitened_residual
from .smoothing import Steps


class Lanes(NamedTuple):
    """T lanes. Each has a row for each of its nodes, scans, reports and parts.

    The rows of all lanes lie end to end. For example, a lane's row for a node is
    `node_rows[lane] + node`.
    """

    first_parts: Array  # (T), as the next five are
    stop_parts: Array
    node_rows: Array
    scan_rows: Array
    report_rows: Array
    part_rows: Array
    # By node.
    references: Array
    birth_means: Array  # the birth density's mean, as an offset from the reference
    # By scan, as in `lives.Life`.
    starts: Array
    ends: Array
    totals: Array
    # By part.
    log_detection_odds: Array  # minus infinity for a part that is outside the lane's scans
    predicted: Array  # the measurement of the reference
    slopes: Array
    pulls: Array
    detections: Array  # the lane's own, or -1
    noises: Array  # which Gaussian of the noise that detection has
    # By report.
    detected_parts: Array  # the part that has the lane's detection, or -1


class Pasts(NamedTuple):
    """For each lane: the trajectory that is on it, filtered as far as the sweep has come."""

    ids: Array  # of the trajectories
    started: Array  # whether it has a detection yet, or a prior
    nodes: Array  # that its mean and covariance are for
    means: Array
    covars: Array
    log_weights: Array  # its score so far: with the lane's `starts`, and without its `ends`
    scores_alone: Array  # its score if it makes no more detections


class Futures(NamedTuple):
    """For each lane's row for a part: the likelihood of the lane's detections in later parts."""

    exists: Array  # whether there are any
    precisions: Array
    informations: Array
    constants: Array  # with the lane's `ends`
    first_parts: Array  # the part of the first of those detections


class Scratch(NamedTuple):
    """Room to work in, since making small arrays would cost more than the arithmetic."""

    work: Array  # a `gaussians.workspace`
    mean: Array  # (n)
    covar: Array  # (n, n)
    precision: Array  # (n, n)
    information: Array  # (n)
    offset: Array  # (n)
    residual: Array  # (z)
    expected: Array  # (z)
    cross: Array  # (z, n)
    upper: Array  # (z, z)


@in_place
def _add_lane_detection(table: PartTable, part: int, lanes: Lanes, row: int,
                        scratch: Scratch) -> float:
    """Multiply the likelihood in the scratch by that of a row's detection.

    Returns what to add to the likelihood's constant.
    """
    detection = lanes.detections[row]
    noise = lanes.noises[row]
    whitened_residual(table, part, detection, lanes.predicted[row], scratch.residual)
    constant = add_detection(scratch.precision, scratch.information, lanes.slopes[row],
                             scratch.residual, table.weights[part, noise], lanes.pulls[row])
    return (constant + lanes.log_detection_odds[row] + table.log_peaks[part, noise]
            - table.log_clutter[detection])


@in_place
def fill_futures(table: PartTable, lanes: Lanes, lane: int, steps: Steps, futures: Futures,
                 scratch: Scratch) -> None:
    """Run the backward information filter along one lane. The `futures` must start as zeros."""
    precision, information = scratch.precision, scratch.information
    exists = False
    constant = 0.0
    first_part = 0
    node = 0
    for part in range(lanes.stop_parts[lane] - 1, lanes.first_parts[lane] - 1, -1):
        row = lanes.part_rows[lane] + part
        if exists:
            for later_node in range(node, table.nodes[part], -1):
                step = lanes.node_rows[lane] + later_node
                constant += retrodict(precision, information, steps.matrices[step],
                                      steps.drifts[step], steps.noises[step], scratch.work)
            futures.exists[row] = True
            futures.first_parts[row] = first_part
            futures.constants[row] = constant
            copy_matrix(futures.precisions[row], precision)
            copy_vector(futures.informations[row], information)
        node = table.nodes[part]
        if lanes.detections[row] < 0:
            continue
        if not exists:  # this is the lane's last detection, so start from the row's zeros
            exists = True
            constant = lanes.ends[lanes.scan_rows[lane] + table.scans[part]]
            copy_matrix(precision, futures.precisions[row])
            copy_vector(information, futures.informations[row])
        constant += _add_lane_detection(table, part, lanes, row, scratch)
        first_part = part


@in_place
def score_future_alone(table: PartTable, part: int, lanes: Lanes, lane: int, futures: Futures,
                       birth_covar: Array, scratch: Scratch) -> float:
    """The score of a lane's detections after a part, if a newborn object made them."""
    first_part = futures.first_parts[lanes.part_rows[lane] + part]
    row = lanes.part_rows[lane] + first_part
    scan_row = lanes.scan_rows[lane] + table.scans[first_part]
    copy_matrix(scratch.precision, futures.precisions[row])
    copy_vector(scratch.information, futures.informations[row])
    constant = futures.constants[row] if futures.exists[row] else lanes.ends[scan_row]
    constant += _add_lane_detection(table, first_part, lanes, row, scratch)
    birth_mean = lanes.birth_means[lanes.node_rows[lane] + table.nodes[first_part]]
    return lanes.starts[scan_row] + constant + log_integral(
        birth_mean, birth_covar, scratch.precision, scratch.information, scratch.work)
