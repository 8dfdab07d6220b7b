"""What follows from the chances that each object made each detection, over a scan's reports.

The table of those has a row for each object and detection that may go together.
"""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, inner
from .sorting import falling_order


@inner
def _by_report(objects: Array, reports: Array, probabilities: Array, num_objects: int,
               num_reports: int) -> tuple[Array, Array]:
    """For each object and report: the chance of any detection, and the likeliest row, or -1."""
    totals = np.zeros((num_objects, num_reports))
    likeliest = np.full((num_objects, num_reports), -1)
    for row in range(len(objects)):
        cell = objects[row], reports[row]
        totals[cell] += probabilities[row]
        if likeliest[cell] < 0 or probabilities[row] > probabilities[likeliest[cell]]:
            likeliest[cell] = row
    return totals, likeliest


@compiled
def detected(objects: Array, reports: Array, probabilities: Array, num_objects: int,
             num_reports: int) -> Array:
    """The rows that say what detected each object, in order of object and report.

    Close objects share their detections, so that none need be more likely than not. What counts
    is the chance of any detection. A report that more likely than not detected an object gives its
    likeliest detection. If only the reports together did, the object gets the likeliest of all.
    """
    totals, likeliest = _by_report(objects, reports, probabilities, num_objects, num_reports)
    rows, count = np.empty(len(objects), np.int64), 0
    for place in range(num_objects):
        start, best, prob_missed = count, -1, 1.0
        for report in range(num_reports):
            row = likeliest[place, report]
            if row < 0:
                continue
            prob_missed *= 1 - totals[place, report]
            if best < 0 or probabilities[row] > probabilities[best]:
                best = row
            if totals[place, report] > 0.5:
                rows[count] = row
                count += 1
        if count == start and prob_missed < 0.5:
            rows[count] = best
            count += 1
    return rows[:count]


@compiled
def holders(objects: Array, reports: Array, detections: Array, probabilities: Array,
            num_objects: int, starts: Array) -> Array:
    """For each detection of a scan: its object, or -1. `starts` (R + 1) are of each report's.

    An object gets one from each report that more likely than not detected it, the likeliest first.
    """
    unserved, _ = _by_report(objects, reports, probabilities, num_objects, len(starts) - 1)
    result = np.full(starts[-1], -1)
    for row in falling_order(probabilities):
        cell, detection = (objects[row], reports[row]), starts[reports[row]] + detections[row]
        if result[detection] < 0 and unserved[cell] > 0.5:
            result[detection], unserved[cell] = objects[row], 0.0
    return result


@compiled
def squared_residuals(objects: Array, models: Array, detections: Array, values: Array,
                      predicted: Array, rows: Array, whitener: Array, periodic: Array) -> Array:
    """Whitened, for each object under one of a stack's models, and one of the `values` (z, M).

    The stack has `predicted` (Z, J) for the objects, and the last three are its own.
    """
    squares = np.zeros(len(objects))
    for pair in range(len(objects)):
        first = rows[models[pair]]
        for row in range(first, rows[models[pair] + 1]):
            whitened = 0.0
            for other in range(first, row + 1):
                gap = values[other - first, detections[pair]] - predicted[other, objects[pair]]
                whitened += whitener[row, other - first] * (wrap(gap) if periodic[other] else gap)
            squares[pair] += whitened**2
    return squares
