"""Systematic resampling of kernel weights."""
import numpy as np

from .jit import Array, Index, compiled


@compiled
def thin(weights: Array, limit: int, floor: float, uniform: float) -> None:
    """Resample in place the weights under `floor`, and as many more as leave `limit` at most.

    As in Fearnhead and Clifford (2003), those above a level stay, and each survivor of the rest is
    divided by its chance. That chance goes as the root of the weight: a light kernel is often a
    rival mode, or the part of a ray near its array, and one sensor can make it the heaviest. The
    heaviest outlasts the floor, and the sum is kept.
    """
    roots, total, heaviest, alive = np.empty(len(weights)), 0.0, 0.0, 0
    for k in range(len(weights)):
        roots[k] = np.sqrt(weights[k])
        total, heaviest = total + weights[k], max(heaviest, roots[k])
        alive += roots[k] > 0
    level, heavy = np.inf if alive > limit else 0.0, -1
    while alive > limit:
        light, found = 0.0, 0
        for k in range(len(roots)):
            found += roots[k] >= level
            light += roots[k] if roots[k] < level else 0.0
        if found <= heavy or found >= limit:
            break
        level, heavy = light / (limit - found), found
    level, kept = max(level, min(np.sqrt(floor), heaviest)), 0.0
    position = uniform * level
    for k in range(len(weights)):
        if roots[k] < level:
            position -= roots[k]
            weights[k] = roots[k] * level if position < 0 else 0.0
            position += level if position < 0 else 0.0
        kept += weights[k]
    for k in range(len(weights) if kept else 0):
        weights[k] *= total / kept


@compiled
def systematic(offsets: Array, weights: Array, count: Index, uniforms: Array) -> Array:
    """Indices of `count` kernels for each object, drawn in proportion to their weights."""
    chosen = np.empty(len(uniforms) * count, np.int64)
    for j in range(len(uniforms)):
        k = offsets[j]
        reached = weights[k]
        for i in range(count):
            while reached <= (i + uniforms[j]) / count and k + 1 < offsets[j + 1]:
                k += 1
                reached += weights[k]
            chosen[j * count + i] = k
    return chosen
