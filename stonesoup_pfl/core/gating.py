"""Find the (kernel, detection) pairs that are close enough to be worth a flow."""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, scalar


@scalar
def first_not_below(ordered: Array, value: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def gate(values: Array, predicted: Array, bias: Array, spread: Array, whitener: Array,
         periodic: Array, threshold: float, log_scale: float) -> tuple[Array, Array, Array]:
    """Return each pair's kernel, its detection, and its log density.

    `values` (z, M) are sorted by their first row, so that a kernel visits only the detections
    near it. `bias` (z, 1, K) and the factors `spread` (z, z, K) may hold one entry for all
    kernels. Pairs come out in order of kernel. `log_scale` is the whitener's log determinant.
    """
    rows, count = len(values), predicted.shape[2]
    starts, stops = np.empty(count, np.int64), np.empty(count, np.int64)
    shared, reach, capacity, ordered = spread.shape[2] != count, np.sqrt(threshold), 0, values[0]
    for k in range(count):
        own = 0 if shared else k
        centre = predicted[0, 0, k] + bias[0, 0, own] / whitener[0, 0]
        width = np.inf if periodic[0] else reach * spread[0, 0, own] / whitener[0, 0]
        starts[k] = first_not_below(ordered, centre - width)
        stops[k] = starts[k]
        while stops[k] < len(ordered) and ordered[stops[k]] <= centre + width:
            stops[k] += 1
        capacity += stops[k] - starts[k]

    kernels, detections = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    log_densities, raw, scaled, found = np.empty(capacity), np.empty(rows), np.empty(rows), 0
    for k in range(count):
        if starts[k] == stops[k]:
            continue
        own, log_peak = 0 if shared else k, log_scale
        for i in range(rows):
            log_peak -= np.log(np.sqrt(2 * np.pi) * spread[i, i, own])
        for m in range(starts[k], stops[k]):
            distance = 0.0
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
                kernels[found], detections[found] = k, m
                log_densities[found] = log_peak - distance / 2
                found += 1
    return kernels[:found], detections[:found], log_densities[:found]
