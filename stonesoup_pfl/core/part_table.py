"""The detections of a run of scans, as the compiled searches read them.

A *part* is those detections of one report that share a time and a measurement model. Most reports
have just one. The noise of a part is a mixture of two Gaussians: the narrow one, number 0, and
the wide one of its tails, number 1.
"""
from typing import NamedTuple

from .expansion import wrap
from .gaussians import dot
from .jit import Array, in_place


class PartTable(NamedTuple):
    """L parts in order of time, with their D detections.

    Measurements are padded with zeros to the length z of the longest.
    """

    nodes: Array  # (L), as the next two are
    scans: Array
    reports: Array
    starts: Array  # (L + 1): each part's first detection
    #: (L): whether all the parts up to this one are of earlier scans than all those after it.
    ends_scan: Array
    whiteners: Array  # (L, z, z): of the narrow Gaussian, lower triangular
    periodic: Array  # (L, z): whether each row of a measurement is an angle
    weights: Array  # (L, 2): one over each Gaussian's variance, once it is whitened
    log_peaks: Array  # (L, 2): the log of each Gaussian's probability times its density at zero
    values: Array  # (D, z)
    log_clutter: Array  # (D): the log intensity of clutter at each detection


@in_place
def whitened_residual(table: PartTable, part: int, detection: int, predicted: Array,
                      result: Array) -> None:
    for row in range(len(result)):
        result[row] = table.values[detection, row] - predicted[row]
        if table.periodic[part, row]:
            result[row] = wrap(result[row])
    # A triangular product can be done in place from the last row upward.
    for row in range(len(result) - 1, -1, -1):
        result[row] = dot(table.whiteners[part, row], result)
