"""Find the (kernel, detection) pairs that are close enough to be worth a flow."""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, scalar


@scalar
def _count_below(ordered: Array, value: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        if ordered[np.uintp(middle)] < value:
            low = middle + 1
        else:
            high = middle
    return low


@scalar
def window(ordered: Array, centre: float, width: float, period: float) -> tuple[int, int]:
    """The first of the values within a width of the centre, and how many there are.

    With a period, they may run past the last value, and on from the first.
    """
    count, low, high = len(ordered), centre - width, centre + width
    if period and count:
        if not 2 * width < period or ordered[count - 1] - ordered[0] > period:
            return 0, count
        low -= period * np.floor((low - ordered[0]) / period)
        high = low + 2 * width
    start = stop = _count_below(ordered, low)
    while stop < count and ordered[np.uintp(stop)] < high:
        stop += 1
    while period and count <= stop < start + count and ordered[stop - count] + period < high:
        stop += 1
    return start, stop - start


@compiled
def gate(values: Array, predicted: Array, bias: Array, spread: Array, whitener: Array,
         periodic: Array, thresholds: Array, log_scale: float, weights: Array, scale: float,
         log_clutter: Array) -> tuple[Array, Array, Array, Array]:
    """Return each pair's kernel, its detection, its log density, and its log prior.

    `values` (z, M) are sorted by their first row, so that a kernel visits only the detections
    near it. `bias` (z, 1, K), the factors `spread` (z, z, K) and the `thresholds` (K) on the
    squared distance may hold one entry for all kernels. Pairs come out in order of kernel.
    `log_scale` is the whitener's log determinant.
    A prior is the kernel's weight, times `scale`, over the detection's clutter density.
    """
    (rows, number), count = values.shape, predicted.shape[2]
    starts, sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    shared, capacity, ordered = spread.shape[2] != count, 0, values[0]
    for k in range(count):
        own, reach = 0 if shared else k, np.sqrt(thresholds[min(k, len(thresholds) - 1)])
        starts[k], sizes[k] = window(
            ordered, predicted[0, 0, k] + bias[0, 0, own] / whitener[0, 0],
            reach * spread[0, 0, own] / whitener[0, 0], 2 * np.pi * periodic[0])
        capacity += sizes[k]

    kernels, detections = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    log_densities, log_priors, found = np.empty(capacity), np.empty(capacity), 0
    raw, scaled = np.empty(rows), np.empty(rows)
    for k in range(count):
        own, log_peak, log_weight = 0 if shared else k, np.nan, 0.0
        threshold = thresholds[min(k, len(thresholds) - 1)]
        for place in range(starts[k], starts[k] + sizes[k]):
            m, distance = place if place < number else place - number, 0.0
            for i in range(rows):
                raw[i] = values[i, m] - predicted[i, 0, k]
                if periodic[i]:
                    raw[i] = wrap(raw[i])
                residual = whitener[i, i] * raw[i] - bias[i, 0, own]
                for j in range(i):
                    residual += whitener[i, j] * raw[j] - spread[i, j, own] * scaled[j]
                scaled[i] = residual / spread[i, i, own]
                distance += scaled[i]**2
            if distance <= threshold:
                if np.isnan(log_peak):
                    log_peak, log_weight = log_scale, np.log(scale * weights[k])
                    for i in range(rows):
                        log_peak -= np.log(np.sqrt(2 * np.pi) * spread[i, i, own])
                kernels[found], detections[found] = k, m
                log_densities[found] = log_peak - distance / 2
                log_priors[found] = log_weight - log_clutter[m]
                found += 1
    return kernels[:found], detections[:found], log_densities[:found], log_priors[:found]
