"""Random numbers that depend on a seed and on the data at hand, and on nothing else.

No component keeps a generator. So results do not depend on the order in which a set of tracks is
visited, on threads, or on whether a component was saved and loaded on the way.
"""
import zlib

import numpy as np


def generator(seed: int | None, data: np.ndarray) -> np.random.Generator:
    if seed is None:
        return np.random.default_rng()
    return np.random.default_rng((int(seed) << 32) + zlib.crc32(data.tobytes()))


def uniform(seed: int | None, data: np.ndarray) -> float:
    """One number in [0, 1), without the cost of making a generator."""
    if seed is None:
        return np.random.default_rng().random()
    return zlib.crc32(data.tobytes(), int(seed) * 2654435761 % 2**32) / 2**32
