"""Group the clicks of one animal, which have nearly the same delays.

A *click* is a row of `clicks`: one sound's delay at each pair of receivers, or NaN where the pair
did not hear it. Two clicks *agree* on a pair if their delays there are within `gap`.
"""
import numpy as np

from .jit import Array, compiled, inner


@inner
def _agreement(clicks: Array, first: int, second: int, gap: float) -> float:
    """The share of the pairs that heard both clicks on which they agree."""
    num_shared = num_close = 0
    for pair in range(clicks.shape[1]):
        distance = abs(clicks[first, pair] - clicks[second, pair])
        if not np.isnan(distance):
            num_shared += 1
        if distance <= gap:
            num_close += 1
    return num_close / max(num_shared, 1)


@compiled
def link(clicks: Array, gap: float, min_agreement: float) -> Array:
    """Label each click by its cluster: a chain of clicks that each agree enough with the next."""
    labels = np.full(len(clicks), -1)
    to_visit = np.empty(len(clicks), np.int64)
    num_clusters = 0
    for first in range(len(clicks)):
        if labels[first] >= 0:
            continue
        labels[first] = num_clusters
        to_visit[0] = first
        num_to_visit = 1
        while num_to_visit:
            num_to_visit -= 1
            click = to_visit[num_to_visit]
            for other in range(first + 1, len(clicks)):
                if labels[other] < 0 and _agreement(clicks, click, other, gap) >= min_agreement:
                    labels[other] = num_clusters
                    to_visit[num_to_visit] = other
                    num_to_visit += 1
        num_clusters += 1
    return labels


@compiled
def centres(clicks: Array, labels: Array, chosen: Array, gap: float) -> Array:
    """For each chosen cluster and pair, the mean of the delays within `gap` of their median.

    It is NaN for a pair that heard none of the cluster's clicks.
    """
    result = np.empty((len(chosen), clicks.shape[1]))
    delays = np.empty(len(clicks))
    for c in range(len(chosen)):
        for pair in range(clicks.shape[1]):
            count = 0
            for click in range(len(clicks)):
                if labels[click] == chosen[c] and not np.isnan(clicks[click, pair]):
                    slot = count  # an insertion sort
                    while slot > 0 and delays[slot - 1] > clicks[click, pair]:
                        delays[slot] = delays[slot - 1]
                        slot -= 1
                    delays[slot] = clicks[click, pair]
                    count += 1
            median_slot = (count - 1) // 2
            total = num_near = 0.0
            for i in range(count):
                if abs(delays[i] - delays[median_slot]) <= gap:
                    total += delays[i]
                    num_near += 1
            result[c, pair] = total / num_near
    return result


@compiled
def resemble_earlier(clicks: Array, gap: float, min_agreement: float) -> Array:
    """Mark the clicks that agree enough with an earlier one."""
    result = np.zeros(len(clicks), np.bool_)
    for later in range(len(clicks)):
        for earlier in range(later):
            if _agreement(clicks, earlier, later, gap) >= min_agreement:
                result[later] = True
                break
    return result
