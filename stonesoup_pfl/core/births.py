"""The kernels of new objects.

The birth density is a mixture of *tiles*: one kernel for each cell of a grid. Each detection may
start one object, whose kernels are the tiles that it has updated.
"""
import numpy as np

from .jit import Array, compiled
from .resampling import thin

MIN_LOG_WEIGHT = -600.0  # beside an object's heaviest kernel, so that no weight underflows to 0


@compiled
def choose_tiles(born: Array, detections: Array, log_weights: Array, log_ratios: Array,
                 limit: int, uniform: float) -> tuple[Array, Array, Array]:
    """Resample the (tile, detection) pairs of each detection in `born` down to `limit`.

    `detections` and `log_weights` are of the pairs, and `log_ratios` (M) are the sums of those
    weights. Returns the new objects' offsets, and each chosen pair's index and log weight.
    """
    # A counting sort: the pairs of detection m are order[starts[m]:starts[m + 1]].
    starts = np.zeros(len(log_ratios) + 1, np.int64)
    for m in detections:
        starts[m + 1] += 1
    for m in range(len(log_ratios)):
        starts[m + 1] += starts[m]
    order = np.empty(len(detections), np.int64)
    next_slot = starts.copy()
    for p in range(len(detections)):
        order[next_slot[detections[p]]] = p
        next_slot[detections[p]] += 1

    offsets = np.zeros(len(born) + 1, np.int64)
    weights = np.empty(len(order))
    chosen, chosen_log_weights = np.empty(len(order), np.int64), np.empty(len(order))
    num_chosen = 0
    for j in range(len(born)):
        m = born[j]
        for i in range(starts[m], starts[m + 1]):
            weights[i] = np.exp(log_weights[order[i]] - log_ratios[m])
        thin(weights[starts[m]:starts[m + 1]], limit, 0.0, uniform)
        for i in range(starts[m], starts[m + 1]):
            if weights[i] > 0:
                chosen[num_chosen] = order[i]
                chosen_log_weights[num_chosen] = np.log(weights[i]) + log_ratios[m]
                num_chosen += 1
        offsets[j + 1] = num_chosen
    return offsets, chosen[:num_chosen], chosen_log_weights[:num_chosen]


@compiled
def normalise(offsets: Array, log_weights: Array) -> tuple[Array, Array]:
    """Return weights that sum to one for each object, and the log of what they summed to."""
    weights, log_totals = np.empty(len(log_weights)), np.empty(len(offsets) - 1)
    for j in range(len(log_totals)):
        peak = -np.inf
        for k in range(offsets[j], offsets[j + 1]):
            peak = max(peak, log_weights[k])
        total = 0.0
        for k in range(offsets[j], offsets[j + 1]):
            weights[k] = np.exp(max(log_weights[k] - peak, MIN_LOG_WEIGHT))
            total += weights[k]
        for k in range(offsets[j], offsets[j + 1]):
            weights[k] /= total
        log_totals[j] = peak + np.log(total)
    return weights, log_totals


@compiled
def halve_cells(centres: Array, sizes: Array, values: Array,
                chosen: Array) -> tuple[Array, Array, Array]:
    """Return the cells, with each chosen one replaced by its halves, whose values are NaN.

    `chosen` is in ascending order. A cell is halved on its long sides only, so that a thin region
    gets no needless layers.
    """
    count, num_axes = centres.shape
    capacity = count + len(chosen) * ((1 << num_axes) - 1)
    new_centres, new_sizes = np.empty((capacity, num_axes)), np.empty((capacity, num_axes))
    new_values = np.empty(capacity)
    num_cells = num_halved = 0
    for k in range(count):
        value = values[k]
        long_sides = 0  # a bit for each axis to be halved, the first axis highest
        if num_halved < len(chosen) and chosen[num_halved] == k:
            num_halved += 1
            value = np.nan
            longest = 0.0
            for axis in range(num_axes):
                longest = max(longest, sizes[k, axis])
            for axis in range(num_axes):
                if sizes[k, axis] > longest / 2:
                    long_sides |= 1 << (num_axes - 1 - axis)

        # Each subset of those bits is a new cell, which takes the upper half on those axes.
        for upper_sides in range(long_sides + 1):
            if upper_sides & ~long_sides:
                continue
            for axis in range(num_axes):
                centre, size = centres[k, axis], sizes[k, axis]
                bit = 1 << (num_axes - 1 - axis)
                if long_sides & bit:
                    size /= 2
                    centre += size / 2 if upper_sides & bit else -size / 2
                new_centres[num_cells, axis], new_sizes[num_cells, axis] = centre, size
            new_values[num_cells] = value
            num_cells += 1
    return new_centres[:num_cells], new_sizes[:num_cells], new_values[:num_cells]
