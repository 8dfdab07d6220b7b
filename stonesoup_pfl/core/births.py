"""Weights of new objects, from the pairs of birth tiles and detections."""
import numpy as np

from .jit import Array, compiled
from .resampling import thin


@compiled
def choose_tiles(born: Array, detections: Array, log_weights: Array, log_ratios: Array,
                 limit: int, uniform: float) -> tuple[Array, Array, Array]:
    """Resample the pairs of each detection in `born` down to `limit`.

    Returns the new objects' offsets, and each kept pair's index and log weight.
    """
    starts = np.zeros(len(log_ratios) + 1, np.int64)
    for m in detections:
        starts[m + 1] += 1
    for m in range(len(log_ratios)):
        starts[m + 1] += starts[m]
    order, filled = np.empty(len(detections), np.int64), starts.copy()
    for p in range(len(detections)):
        order[filled[detections[p]]] = p
        filled[detections[p]] += 1

    offsets, chosen = np.zeros(len(born) + 1, np.int64), np.empty(len(order), np.int64)
    weights, kept_weights, found = np.empty(len(order)), np.empty(len(order)), 0
    for j in range(len(born)):
        m = born[j]
        for i in range(starts[m], starts[m + 1]):
            weights[i] = np.exp(log_weights[order[i]] - log_ratios[m])
        thin(weights[starts[m]:starts[m + 1]], limit, 0.0, uniform)
        for i in range(starts[m], starts[m + 1]):
            if weights[i] > 0:
                chosen[found], kept_weights[found] = order[i], np.log(weights[i]) + log_ratios[m]
                found += 1
        offsets[j + 1] = found
    return offsets, chosen[:found], kept_weights[:found]


@compiled
def normalise(offsets: Array, log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one for each object, and the log of what they summed to."""
    weights, log_totals = np.empty(len(log_weights)), np.empty(len(offsets) - 1)
    for j in range(len(log_totals)):
        peak, total = -np.inf, 0.0
        for k in range(offsets[j], offsets[j + 1]):
            peak = max(peak, log_weights[k])
        for k in range(offsets[j], offsets[j + 1]):
            weights[k] = np.exp(max(log_weights[k] - peak, -600.0))
            total += weights[k]
        for k in range(offsets[j], offsets[j + 1]):
            weights[k] /= total
        log_totals[j] = peak + np.log(total)
    return weights, log_totals


@compiled
def halve_cells(centres: Array, sizes: Array, values: Array,
                chosen: Array) -> tuple[Array, Array, Array]:
    """Put the halves of the chosen cells (rising) in their places. Those have NaN for a value.

    A cell is halved on its long sides only, so that a thin region gets no needless layers.
    """
    count, size = centres.shape
    most = count + len(chosen) * ((1 << size) - 1)
    new_centres, new_sizes = np.empty((most, size)), np.empty((most, size))
    new_values, found, done = np.empty(most), 0, 0
    for k in range(count):
        is_chosen, longest, sides = done < len(chosen) and chosen[done] == k, 0.0, 0
        done += is_chosen
        for axis in range(size):
            longest = max(longest, sizes[k, axis])
        for axis in range(size):
            sides = 2 * sides + (is_chosen and sizes[k, axis] > longest / 2)
        for corner in range(sides + 1):
            if corner & ~sides:
                continue
            for axis in range(size):
                halved, upper = sides >> (size - 1 - axis) & 1, corner >> (size - 1 - axis) & 1
                new_centres[found, axis] = centres[k, axis] + (
                    upper - 0.5) * halved * sizes[k, axis] / 2
                new_sizes[found, axis] = sizes[k, axis] / (1 + halved)
            new_values[found], found = np.nan if is_chosen else values[k], found + 1
    return new_centres[:found], new_sizes[:found], new_values[:found]
