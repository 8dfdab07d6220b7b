"""Cut a box into equal cells, so that a Gaussian on each can stand for a uniform density."""
import math

import numpy as np

from ..core.jit import Array

#: A Gaussian's standard deviation, over the side of its cell. With less, their sum ripples.
STD_PER_SIDE = 0.55


def cells(region: Array, min_count: int) -> tuple[Array, Array]:
    """Cut a region (d, 2) into `min_count` cells or more, as near to cubes as may be.

    Returns their centres and their sides, both (K, d).
    """
    lengths = np.ptp(region, axis=1)
    counts = [1] * len(region)
    sides = lengths.tolist()
    while math.prod(counts) < min_count:
        longest = sides.index(max(sides))
        counts[longest] += 1
        sides[longest] = float(lengths[longest]) / counts[longest]
    indices = np.indices(counts).reshape(len(counts), -1).T.copy()
    return region[:, 0] + (indices + 0.5) * sides, np.tile(sides, (len(indices), 1))
