"""Random numbers that depend on a seed and on the data at hand, and on nothing else.

No component keeps a generator. So results do not depend on the order in which a set of tracks is
visited, on threads, or on whether a component was saved and loaded on the way.
"""
import zlib
from functools import lru_cache

import numpy as np

from ..core import importance

POOL_SIZE = 128  # sets of draws that are reused: more repeat less often, and take longer to make
MAX_POOLED_DRAWS = 64  # in a set: larger ones are made afresh, and not kept in memory
KNUTH_MULTIPLIER = 2654435761  # spreads neighbouring seeds over all 32 bits


def generator(seed: int | None, data: np.ndarray) -> np.random.Generator:
    """A generator that is seeded by the seed and the data together, or afresh without a seed."""
    if seed is None:
        return np.random.default_rng()
    return np.random.default_rng((int(seed) << 32) + zlib.crc32(data.tobytes()))


def key(seed: int) -> int:
    """The value from which the checksum of `uniform` starts, for this seed."""
    return int(seed) * KNUTH_MULTIPLIER % 2**32


def uniform(seed: int | None, data: np.ndarray) -> float:
    """One number in [0, 1), without the cost of making a generator."""
    if seed is None:
        return np.random.default_rng().random()
    return zlib.crc32(data.tobytes(), key(seed)) / 2**32


def standard_draws(seed: int | None, data: np.ndarray, size: int, count: int) -> np.ndarray:
    """`core.importance.standard_draws`. Small sets come from a pool, which is cheaper."""
    if seed is None or count > MAX_POOLED_DRAWS:
        return importance.standard_draws(generator(seed, data), size, count)
    return _pooled_draws(int(seed), int(uniform(seed, data) * POOL_SIZE), size, count)


@lru_cache(maxsize=16 * POOL_SIZE)
def _pooled_draws(seed: int, member: int, size: int, count: int) -> np.ndarray:
    return importance.standard_draws(np.random.default_rng([seed, member]), size, count)
