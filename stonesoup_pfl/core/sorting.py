"""Sorting in compiled code."""
import numpy as np

from .jit import Array, inner


@inner
def falling_order(scores: Array) -> Array:
    """A stable merge sort, which compiles seconds sooner than numba's `argsort`."""
    count, run = len(scores), 1
    order, merged = np.empty(count, np.int64), np.empty(count, np.int64)
    for place in range(count):
        order[place] = place
    while run < count:
        for start in range(0, count, 2 * run):
            middle, stop = min(start + run, count), min(start + 2 * run, count)
            left, right = start, middle
            for place in range(start, stop):
                if right == stop or left < middle and scores[order[left]] >= scores[order[right]]:
                    merged[place], left = order[left], left + 1
                else:
                    merged[place], right = order[right], right + 1
        order, merged, run = merged, order, 2 * run
    return order
