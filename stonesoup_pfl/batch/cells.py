"""Cut a box into equal cells, so that a Gaussian on each can stand for a uniform density."""
import math

import numpy as np

from ..core.jit import Array

#: A Gaussian's standard deviation, over the side of its cell. With less, their sum ripples.
STD_PER_SIDE = 0.55


def cells(region: Array, least: int) -> tuple[Array, Array]:
    """The centres and sizes of at least this many equal cells, as near to cubes as may be."""
    lengths, counts = np.ptp(region, axis=1), [1] * len(region)
    sides = lengths.tolist()
    while math.prod(counts) < least:
        axis = sides.index(max(sides))
        counts[axis] += 1
        sides[axis] = float(lengths[axis]) / counts[axis]
    places = np.indices(counts).reshape(len(counts), -1).T.copy()
    return region[:, 0] + (places + 0.5) * sides, np.tile(sides, (len(places), 1))
