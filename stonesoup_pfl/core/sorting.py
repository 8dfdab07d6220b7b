"""Sorting in compiled code. This merge sort compiles seconds sooner than numba's `argsort`."""
import numpy as np

from .jit import Array, inner


@inner
def descending_order(scores: Array) -> Array:
    """Return the indices from the highest score to the lowest. Equal scores keep their order."""
    count = len(scores)
    order, merged = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
    run_length = 1
    while run_length < count:
        for start in range(0, count, 2 * run_length):
            middle, stop = min(start + run_length, count), min(start + 2 * run_length, count)
            left, right = start, middle
            for i in range(start, stop):
                if right == stop or (
                        left < middle and scores[order[left]] >= scores[order[right]]):
                    merged[i] = order[left]
                    left += 1
                else:
                    merged[i] = order[right]
                    right += 1
        order, merged = merged, order
        run_length *= 2
    return order
