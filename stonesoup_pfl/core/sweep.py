"""A sweep: one pass through time that revises the associations of many trajectories.

The trajectories' models are linearised beforehand, as `lanes`, and stay fixed. A backward pass
finds the likelihood of each lane's later detections. The forward pass is a Kalman filter on each
lane, which makes two moves as it goes: `reassign` at each part of a report, and `exchange` at the
end of each scan.

Both moves are assignment problems, whose scores are exact changes of the linearised track score.
At a temperature of zero they take the best choices, and at one they draw them by probability.
"""
import numpy as np

from .exchange import exchange
from .gaussians import predict, workspace
from .jit import Array, compiled, in_place
from .lanes import Futures, Lanes, Pasts, Scratch, fill_futures
from .part_table import PartTable
from .reassign import reassign
from .smoothing import Steps

UNIFORMS_PER_ROW = 3  # Reassign draws a detection and its noise, and Exchange draws a future


@in_place
def _advance(table: PartTable, part: int, lanes: Lanes, steps: Steps, pasts: Pasts, active: Array,
             ids: Array, work: Array) -> int:
    """Predict the pasts of the lanes that have this part, and write down their `ids` there.

    Lists those lanes at the start of `active`, and returns their number.
    """
    num_active = 0
    for lane in range(len(active)):
        if not lanes.first_parts[lane] <= part < lanes.stop_parts[lane]:
            continue
        active[num_active] = lane
        num_active += 1
        ids[lanes.part_rows[lane] + part] = pasts.ids[lane]
        while pasts.started[lane] and pasts.nodes[lane] < table.nodes[part]:
            pasts.nodes[lane] += 1
            step = lanes.node_rows[lane] + pasts.nodes[lane]
            predict(pasts.means[lane], pasts.covars[lane], steps.matrices[step],
                    steps.drifts[step], steps.noises[step], work)
    return num_active


@compiled
def sweep(table: PartTable, lanes: Lanes, steps: Steps, pasts: Pasts, birth_covar: Array,
          periodic: Array, available: Array, temperature: float, uniforms: Array) -> Array:
    """Revise the lanes' detections in place, among those that are `available` (D).

    `periodic` (n) says which axes of the state are angles. There must be `UNIFORMS_PER_ROW` draws
    for each lane's row for a part. Returns the id of the trajectory that is on each such row.
    """
    num_lanes = len(lanes.first_parts)
    num_rows, num_measured, size = lanes.slopes.shape
    scratch = Scratch(
        work=workspace(size), mean=np.empty(size), covar=np.empty((size, size)),
        precision=np.empty((size, size)), information=np.empty(size), offset=np.empty(size),
        residual=np.empty(num_measured), expected=np.empty(num_measured),
        cross=np.empty((num_measured, size)), upper=np.empty((num_measured, num_measured)))
    futures = Futures(
        exists=np.zeros(num_rows, np.bool_), precisions=np.zeros((num_rows, size, size)),
        informations=np.zeros((num_rows, size)), constants=np.zeros(num_rows),
        first_parts=np.zeros(num_rows, np.int64))
    for lane in range(num_lanes):
        fill_futures(table, lanes, lane, steps, futures, scratch)

    ids = np.empty(num_rows, np.int64)
    active = np.empty(num_lanes, np.int64)
    next_id = num_lanes
    num_used = 0  # of the uniforms
    for part in range(len(table.nodes)):
        count = _advance(table, part, lanes, steps, pasts, active, ids, scratch.work)
        if count == 0:
            continue
        reassign(table, part, lanes, active[:count], pasts, futures, birth_covar, available,
                 temperature, uniforms[num_used:num_used + 2 * count], scratch)
        num_used += 2 * count
        if table.ends_scan[part]:
            next_id = exchange(
                table, part, lanes, active[:count], pasts, futures, birth_covar, periodic,
                temperature, uniforms[num_used:num_used + count], next_id, scratch)
            num_used += count
    return ids
