"""Find the (kernel, detection) pairs that are close enough to be worth a flow.

With W the whitener, and L the Cholesky factor of a kernel's whitened innovation covariance, a
detection y passes the gate if

    |L^-1 (W (y - predicted) - bias)|^2 <= threshold

Both matrices are lower triangular, so the first row of y alone must pass it too. Detections are
sorted by that row, and each kernel tests only those in a window about its prediction.
"""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, scalar


@scalar
def _count_below(ordered: Array, value: float) -> int:
    """A binary search."""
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
    """Return the index of the first value within `width` of the centre, and how many there are.

    `period` is 0 for values that have none. With one, the window may run past the last value and
    on from the first.
    """
    count = len(ordered)
    low, high = centre - width, centre + width
    if period and count:
        if not 2 * width < period or ordered[count - 1] - ordered[0] > period:
            return 0, count
        low -= period * np.floor((low - ordered[0]) / period)  # into the values' turn
        high = low + 2 * width
    start = stop = _count_below(ordered, low)
    while stop < count and ordered[np.uintp(stop)] < high:
        stop += 1
    if period:
        while count <= stop < start + count and ordered[stop - count] + period < high:
            stop += 1
    return start, stop - start


@compiled
def gate(values: Array, predicted: Array, bias: Array, spread: Array, whitener: Array,
         periodic: Array, thresholds: Array, log_scale: float, weights: Array, scale: float,
         log_clutter: Array) -> tuple[Array, Array, Array, Array]:
    """Return each pair's kernel, detection, log density and log prior, in order of kernel.

    `values` (z, M) are the sorted detections. `bias` (z, 1, K), the factors L in `spread`
    (z, z, K) and the `thresholds` (K) may hold one entry for all kernels. `log_scale` is the
    whitener's log determinant. A prior is the kernel's weight, times `scale`, over the
    detection's clutter density.
    """
    rows, num_detections = values.shape
    num_kernels = predicted.shape[2]
    is_shared = spread.shape[2] != num_kernels
    first_row = values[0]
    period = 2 * np.pi if periodic[0] else 0.0
    starts, sizes = np.empty(num_kernels, np.int64), np.empty(num_kernels, np.int64)
    capacity = 0
    for k in range(num_kernels):
        entry = 0 if is_shared else k
        threshold = thresholds[min(k, len(thresholds) - 1)]
        centre = predicted[0, 0, k] + bias[0, 0, entry] / whitener[0, 0]
        width = np.sqrt(threshold) * spread[0, 0, entry] / whitener[0, 0]
        starts[k], sizes[k] = window(first_row, centre, width, period)
        capacity += sizes[k]

    kernels, detections = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    log_densities, log_priors = np.empty(capacity), np.empty(capacity)
    num_pairs = 0
    gaps, standardised = np.empty(rows), np.empty(rows)
    for k in range(num_kernels):
        entry = 0 if is_shared else k
        threshold = thresholds[min(k, len(thresholds) - 1)]
        log_peak = log_weight = np.nan  # until the first pair, so that a kernel with none is cheap
        for index in range(starts[k], starts[k] + sizes[k]):
            m = index if index < num_detections else index - num_detections
            squared_distance = 0.0
            for i in range(rows):
                gaps[i] = values[i, m] - predicted[i, 0, k]
                if periodic[i]:
                    gaps[i] = wrap(gaps[i])
                residual = whitener[i, i] * gaps[i] - bias[i, 0, entry]
                for j in range(i):
                    residual += whitener[i, j] * gaps[j] - spread[i, j, entry] * standardised[j]
                standardised[i] = residual / spread[i, i, entry]
                squared_distance += standardised[i]**2
            if squared_distance <= threshold:
                if np.isnan(log_peak):
                    log_weight = np.log(scale * weights[k])
                    log_peak = log_scale
                    for i in range(rows):
                        log_peak -= np.log(np.sqrt(2 * np.pi) * spread[i, i, entry])
                kernels[num_pairs], detections[num_pairs] = k, m
                log_densities[num_pairs] = log_peak - squared_distance / 2
                log_priors[num_pairs] = log_weight - log_clutter[m]
                num_pairs += 1
    return (kernels[:num_pairs], detections[:num_pairs], log_densities[:num_pairs],
            log_priors[:num_pairs])
