"""Random numbers that depend on a seed and on the data at hand, and on nothing else.

No component keeps a generator. So results do not depend on the order in which a set of tracks is
visited, on threads, or on whether a component was saved and loaded on the way.
"""
import zlib
from functools import lru_cache

import numpy as np

from ..core import importance

POOL_SIZE, POOLED_COUNT = 128, 64


def generator(seed: int | None, data: np.ndarray) -> np.random.Generator:
    if seed is None:
        return np.random.default_rng()
    return np.random.default_rng((int(seed) << 32) + zlib.crc32(data.tobytes()))


def key(seed: int) -> int:
    """Where the checksum of `uniform` starts."""
    return int(seed) * 2654435761 % 2**32


def uniform(seed: int | None, data: np.ndarray) -> float:
    """One number in [0, 1), without the cost of making a generator."""
    if seed is None:
        return np.random.default_rng().random()
    return zlib.crc32(data.tobytes(), key(seed)) / 2**32


def standard_draws(seed: int | None, data: np.ndarray, size: int, count: int) -> np.ndarray:
    """`core.importance.standard_draws`. Small sets come from a pool, which is cheaper."""
    if seed is None or count > POOLED_COUNT:
        return importance.standard_draws(generator(seed, data), size, count)
    return _pooled(int(seed), int(uniform(seed, data) * POOL_SIZE), size, count)


@lru_cache(maxsize=16 * POOL_SIZE)
def _pooled(seed: int, member: int, size: int, count: int) -> np.ndarray:
    return importance.standard_draws(np.random.default_rng([seed, member]), size, count)
