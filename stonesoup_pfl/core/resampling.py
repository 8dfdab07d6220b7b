"""Systematic resampling of kernel weights, which needs one uniform number for each object."""
import numpy as np

from .jit import Array, Index, compiled, in_place


@in_place
def _level_for(roots: Array, limit: int) -> float:
    """Find the level at which the chances min(root / level, 1) add up to `limit`."""
    level = np.inf
    previous_num_heavy = -1
    while True:
        num_heavy = 0
        light_sum = 0.0
        for k in range(len(roots)):
            if roots[k] >= level:
                num_heavy += 1
            light_sum += roots[k] if roots[k] < level else 0.0  # quicker than a branch
        if num_heavy <= previous_num_heavy or num_heavy >= limit:
            return level
        level = light_sum / (limit - num_heavy)
        previous_num_heavy = num_heavy


@compiled
def thin(weights: Array, limit: int, floor: float, uniform: float) -> None:
    """Resample in place the weights under `floor`, and as many more as leave `limit` at most.

    As in Fearnhead and Clifford (2003), those above a level stay, and each survivor of the rest is
    divided by its chance. That chance goes as the root of the weight: a light kernel is often a
    second mode, or the part of a ray near its array, and one sensor can make it the heaviest. The
    heaviest outlasts the floor, and the sum is kept.
    """
    roots = np.empty(len(weights))
    total = max_root = 0.0
    num_positive = 0
    for k in range(len(weights)):
        roots[k] = np.sqrt(weights[k])
        total += weights[k]
        max_root = max(max_root, roots[k])
        if roots[k] > 0:
            num_positive += 1
    level = _level_for(roots, limit) if num_positive > limit else 0.0
    level = max(level, min(np.sqrt(floor), max_root))

    # The light roots are laid end to end, and one survives at every `level` along them.
    to_next_survivor = uniform * level
    new_total = 0.0
    for k in range(len(weights)):
        if roots[k] < level:
            to_next_survivor -= roots[k]
            survives = to_next_survivor < 0
            weights[k] = roots[k] * level if survives else 0.0
            to_next_survivor += level if survives else 0.0
        new_total += weights[k]
    if new_total != 0:
        for k in range(len(weights)):
            weights[k] *= total / new_total


@compiled
def systematic(offsets: Array, weights: Array, count: Index, uniforms: Array) -> Array:
    """Return the indices of `count` kernels of each object, drawn in proportion to weight."""
    chosen = np.empty(len(uniforms) * count, np.int64)
    for j in range(len(uniforms)):
        k = offsets[j]
        cumulative = weights[k]
        for i in range(count):
            while cumulative <= (i + uniforms[j]) / count and k + 1 < offsets[j + 1]:
                k += 1
                cumulative += weights[k]
            chosen[j * count + i] = k
    return chosen
