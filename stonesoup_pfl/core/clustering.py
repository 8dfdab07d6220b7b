"""Cluster clicks (clicks, pairs), whose delays are NaN on the pairs that did not hear them."""
import numpy as np

from .jit import Array, compiled, inner


@inner
def _agreement(clicks: Array, first: int, second: int, gap: float) -> float:
    """The share of their common pairs on which two clicks are within `gap`."""
    shared = close = 0
    for pair in range(clicks.shape[1]):
        distance = abs(clicks[first, pair] - clicks[second, pair])
        shared += not np.isnan(distance)
        close += distance <= gap
    return close / max(shared, 1)


@compiled
def link(clicks: Array, gap: float, least: float) -> Array:
    """Label each click by its cluster: chains of clicks that agree on `least` of their pairs."""
    labels, queue = np.full(len(clicks), -1), np.empty(len(clicks), np.int64)
    count = 0
    for seed in range(len(clicks)):
        if labels[seed] >= 0:
            continue
        labels[seed], queue[0], waiting = count, seed, 1
        while waiting:
            waiting -= 1
            click = queue[waiting]
            for other in range(seed + 1, len(clicks)):
                if labels[other] < 0 and _agreement(clicks, click, other, gap) >= least:
                    labels[other], queue[waiting] = count, other
                    waiting += 1
        count += 1
    return labels


@compiled
def centres(clicks: Array, labels: Array, chosen: Array, gap: float) -> Array:
    """For each chosen cluster and pair, the mean of the delays within `gap` of their median."""
    result, delays = np.full((len(chosen), clicks.shape[1]), np.nan), np.empty(len(clicks))
    for c in range(len(chosen)):
        for pair in range(clicks.shape[1]):
            count = 0
            for click in range(len(clicks)):
                if labels[click] == chosen[c] and not np.isnan(clicks[click, pair]):
                    place, count = count, count + 1
                    while place and delays[place - 1] > clicks[click, pair]:
                        delays[place], place = delays[place - 1], place - 1
                    delays[place] = clicks[click, pair]
            total = near = 0.0
            for i in range(count):
                if abs(delays[i] - delays[(count - 1) // 2]) <= gap:
                    total, near = total + delays[i], near + 1
            result[c, pair] = total / near
    return result


@compiled
def resemble_earlier(clicks: Array, gap: float, least: float) -> Array:
    """Which clicks agree with an earlier one on `least` of their pairs."""
    result = np.zeros(len(clicks), np.bool_)
    for later in range(len(clicks)):
        for earlier in range(later):
            result[later] |= _agreement(clicks, earlier, later, gap) >= least
    return result
