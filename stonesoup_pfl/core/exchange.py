"""The Exchange move of a `sweep`: after a scan, share out the futures among the pasts.

The score of a past with a future is that of the trajectory that they make together, less their
scores as two trajectories. Either may be left without a partner, so the move also splits and
joins trajectories. A future stays on its lane, and a past that takes it moves to that lane.
"""
import numpy as np

from .expansion import wrap
from .gaussians import condition, copy_matrix, copy_vector, log_integral
from .jit import Array, in_place, inner
from .lanes import Futures, Lanes, Pasts, Scratch, score_future_alone
from .local_assignment import revise_assignment
from .part_table import PartTable

#: Standard deviations on any axis. A past and a future that are further apart are not scored.
MAX_GAP = 7.0


@in_place
def _change_lane(mean: Array, lanes: Lanes, source: int, target: int, node: int, periodic: Array,
                 result: Array) -> None:
    """Turn an offset from the `source` lane's reference into one from the `target` lane's."""
    for axis in range(len(mean)):
        gap = (lanes.references[lanes.node_rows[source] + node, axis]
               - lanes.references[lanes.node_rows[target] + node, axis])
        if periodic[axis]:
            gap = wrap(gap)
        result[axis] = mean[axis] + gap


@in_place
def _are_near(mean: Array, covar: Array, other_mean: Array, other_covar: Array) -> bool:
    for axis in range(len(mean)):
        gap = mean[axis] - other_mean[axis]
        if gap * gap > MAX_GAP**2 * (covar[axis, axis] + other_covar[axis, axis]):
            return False
    return True


@in_place
def _score_exchanges(table: PartTable, part: int, lanes: Lanes, active: Array, pasts: Pasts,
                     futures: Futures, birth_covar: Array, periodic: Array, min_score: float,
                     totals: Array, scratch: Scratch, scores: Array, columns: Array) -> None:
    """Fill in the `scores` of each past (a row) with each future (a column) that is near it.

    Each past's present future goes into `columns`. A past or a future that is left alone counts
    as at least `min_score`.
    """
    node = table.nodes[part]
    future_mean, future_covar, past_mean = scratch.mean, scratch.covar, scratch.offset
    for column in range(len(active)):
        target = active[column]
        row = lanes.part_rows[target] + part
        if not futures.exists[row]:
            continue
        future_alone = score_future_alone(
            table, part, lanes, target, futures, birth_covar, scratch)
        # A likelihood has no mean, so the gate uses its product with the birth density.
        precision, information = futures.precisions[row], futures.informations[row]
        copy_vector(future_mean, lanes.birth_means[lanes.node_rows[target] + node])
        copy_matrix(future_covar, birth_covar)
        condition(future_mean, future_covar, precision, information, scratch.work)

        for index in range(len(active)):
            source = active[index]
            if not pasts.started[source]:
                continue
            past_covar = pasts.covars[source]
            _change_lane(pasts.means[source], lanes, source, target, node, periodic, past_mean)
            if source == target:
                columns[index] = column
            elif not _are_near(past_mean, past_covar, future_mean, future_covar):
                continue
            log_weight = pasts.log_weights[source] + totals[index] - totals[column]
            together = log_weight + futures.constants[row] + log_integral(
                past_mean, past_covar, precision, information, scratch.work)
            scores[index, column] = (together - max(pasts.scores_alone[source], min_score)
                                     - max(future_alone, min_score))


@inner
def exchange(table: PartTable, part: int, lanes: Lanes, active: Array, pasts: Pasts,
             futures: Futures, birth_covar: Array, periodic: Array, temperature: float,
             uniforms: Array, next_id: int, scratch: Scratch) -> int:
    """Make the move in place, among the `active` lanes. It uses one of the `uniforms` for each.

    New trajectories are numbered from `next_id`. Returns the first id that is still unused.
    """
    node = table.nodes[part]
    count = len(active)
    # A fragment that scores below zero will be dropped. A draw must not count on that, since no
    # draw would bring it back, and the samples' tracks would wear away.
    min_score = 0.0 if temperature == 0 else -np.inf
    # A past's weight is counted from its lane's `totals`, so a change of lane corrects for them.
    totals = np.empty(count)
    for index, lane in enumerate(active):
        totals[index] = lanes.totals[lanes.scan_rows[lane] + table.scans[part]]
    scores = np.full((count, count), -np.inf)
    columns = np.full(count, -1)
    _score_exchanges(table, part, lanes, active, pasts, futures, birth_covar, periodic, min_score,
                     totals, scratch, scores, columns)
    revise_assignment(scores, columns, temperature, uniforms)

    old = Pasts(pasts.ids.copy(), pasts.started.copy(), pasts.nodes, pasts.means.copy(),
                pasts.covars.copy(), pasts.log_weights.copy(), pasts.scores_alone.copy())
    # A lane starts a new trajectory if its past moves away, or is cut off from its future.
    for index, lane in enumerate(active):
        if not pasts.started[lane] or columns[index] == index:
            continue
        if columns[index] >= 0 or futures.exists[lanes.part_rows[lane] + part]:
            pasts.ids[lane] = next_id
            pasts.started[lane] = False
            pasts.scores_alone[lane] = 0.0
            next_id += 1
    for index, source in enumerate(active):
        column = columns[index]
        if column < 0 or column == index:
            continue
        target = active[column]
        pasts.ids[target] = old.ids[source]
        pasts.started[target] = True
        pasts.nodes[target] = node
        pasts.scores_alone[target] = old.scores_alone[source]
        pasts.log_weights[target] = old.log_weights[source] + totals[index] - totals[column]
        _change_lane(old.means[source], lanes, source, target, node, periodic, pasts.means[target])
        copy_matrix(pasts.covars[target], old.covars[source])
    return next_id
