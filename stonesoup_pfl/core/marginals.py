"""Decisions and residuals, from the marginal probabilities that each object made each detection.

The marginals of a scan come as a table, with a row for each object and detection that may go
together. Its columns are `objects`, `reports`, `detections` (within a report) and `probabilities`.
"""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, inner
from .sorting import descending_order


@inner
def _by_report(objects: Array, reports: Array, probabilities: Array, num_objects: int,
               num_reports: int) -> tuple[Array, Array]:
    """For each object and report: the chance of any detection, and the likeliest row, or -1."""
    totals = np.zeros((num_objects, num_reports))
    likeliest = np.full((num_objects, num_reports), -1)
    for row in range(len(objects)):
        j, report = objects[row], reports[row]
        totals[j, report] += probabilities[row]
        best = likeliest[j, report]
        if best < 0 or probabilities[row] > probabilities[best]:
            likeliest[j, report] = row
    return totals, likeliest


@compiled
def detected(objects: Array, reports: Array, probabilities: Array, num_objects: int,
             num_reports: int) -> Array:
    """Return the rows of the detections that each object made, in order of object and report.

    Close objects share their detections, so that none need be more likely than not. What counts
    is the chance of any detection. A report that more likely than not detected an object gives its
    likeliest detection. If only the reports together did, the object gets the likeliest of all.
    """
    totals, likeliest = _by_report(objects, reports, probabilities, num_objects, num_reports)
    rows = np.empty(len(objects), np.int64)
    count = 0
    for j in range(num_objects):
        start = count
        best = -1
        prob_missed = 1.0
        for report in range(num_reports):
            row = likeliest[j, report]
            if row < 0:
                continue
            prob_missed *= 1 - totals[j, report]
            if best < 0 or probabilities[row] > probabilities[best]:
                best = row
            if totals[j, report] > 0.5:
                rows[count] = row
                count += 1
        if count == start and prob_missed < 0.5:
            rows[count] = best
            count += 1
    return rows[:count]


@compiled
def holders(objects: Array, reports: Array, detections: Array, probabilities: Array,
            num_objects: int, starts: Array) -> Array:
    """Return the object that made each detection of a scan, or -1.

    `starts` (R + 1) are where each report's detections start. An object gets one detection from
    each report that more likely than not detected it. The likeliest rows are served first.
    """
    prob_detected, _ = _by_report(objects, reports, probabilities, num_objects, len(starts) - 1)
    result = np.full(starts[-1], -1)
    for row in descending_order(probabilities):
        j, report = objects[row], reports[row]
        detection = starts[report] + detections[row]
        if result[detection] < 0 and prob_detected[j, report] > 0.5:
            result[detection] = j
            prob_detected[j, report] = 0.0  # so that it gets no second one
    return result


@compiled
def squared_residuals(objects: Array, models: Array, detections: Array, values: Array,
                      predicted: Array, rows: Array, whitener: Array, periodic: Array) -> Array:
    """Return the squared, whitened residual of each (object, model, detection).

    `values` (z, M) are the detections. The models are stacked: model i has the rows from `rows[i]`
    up to `rows[i + 1]` of `predicted` (., J), `whitener` and `periodic`.
    """
    squares = np.zeros(len(objects))
    for e in range(len(objects)):
        first = rows[models[e]]
        for row in range(first, rows[models[e] + 1]):
            whitened = 0.0
            for other in range(first, row + 1):
                gap = values[other - first, detections[e]] - predicted[other, objects[e]]
                if periodic[other]:
                    gap = wrap(gap)
                whitened += whitener[row, other - first] * gap
            squares[e] += whitened**2
    return squares
