"""Fit rival accounts of objects, and choose those that together explain the most.

An account has a log score against there being no such object, and a row of `items` that it uses,
padded with -1. Two accounts that use the same item cannot both be true. Accounts come best first.
"""
import numpy as np

from .expansion import differences, wrap
from .jit import Array, compiled, inlined, inner
from .reduction import absorb

MOST_DISTANCE = 9.0  # squared, for each row: one outlier must not look like a run of them
MOST_TRIED = 500  # accounts that are each forced into the choice, in search of a better one


@inlined
def _is_free(items: Array, account: int, holders: Array) -> bool:
    for i in range(items.shape[1]):
        if items[account, i] >= 0 and holders[items[account, i]] >= 0:
            return False
    return True


@inlined
def _hold(items: Array, account: int, holders: Array, holder: int) -> None:
    for i in range(items.shape[1]):
        if items[account, i] >= 0:
            holders[items[account, i]] = holder


@inner
def _fill(scores: Array, items: Array, holders: Array) -> float:
    """Add every account that still fits and is more likely than not. Returns their gain."""
    gain = 0.0
    for account in range(len(scores)):
        if scores[account] <= 0:
            break
        if _is_free(items, account, holders):
            _hold(items, account, holders, account)
            gain += scores[account]
    return gain


@inner
def _best_holders(scores: Array, items: Array, num_items: int) -> Array:
    """Greedy, and then improved for as long as forcing one account in pays."""
    holders, improved = np.full(num_items, -1), True
    _fill(scores, items, holders)
    while improved:
        improved = False
        for account in range(min(len(scores), MOST_TRIED)):
            if scores[account] <= 0:
                break
            trial, gain = holders.copy(), scores[account]
            for i in range(items.shape[1]):
                rival = trial[items[account, i]] if items[account, i] >= 0 else -1
                if rival >= 0:
                    gain -= scores[rival]
                    _hold(items, rival, trial, -1)
            _hold(items, account, trial, account)
            if gain + _fill(scores, items, trial) > 1e-9:
                holders, improved = trial, True
    return holders


@compiled
def leaders(scores: Array, items: Array, num_items: int) -> Array:
    """For each account, the chosen one that it is an alternative to, or -1 if there are two.

    A chosen account leads itself. So does an unlikely one that clashes with nothing better, and
    a clash with that does not count against an account that already has a leader.
    """
    holders, result = _best_holders(scores, items, num_items), np.empty(len(scores), np.int64)
    for account in range(len(scores)):
        if _is_free(items, account, holders):
            _hold(items, account, holders, account)
        first, second = len(scores), len(scores)
        for i in range(items.shape[1]):
            holder = holders[items[account, i]] if items[account, i] >= 0 else -1
            if holder >= 0 and holder != first:
                first, second = min(first, holder), min(second, max(first, holder))
        result[account] = -1 if second < len(scores) and scores[second] > 0 else first
    return result


@compiled
def best_of_groups(scores: Array, groups: Array, order: Array, width: int, window: float) -> Array:
    """Indices of each group's `width` best, within `window` of its best. `order` is best first."""
    size = 0
    for group in groups:
        size = max(size, group + 1)
    counts, peaks = np.zeros(size, np.int64), np.empty(size)
    chosen = np.zeros(len(scores), np.bool_)
    for k in order:
        if not counts[groups[k]]:
            peaks[groups[k]] = scores[k]
        if counts[groups[k]] < width and scores[k] > peaks[groups[k]] - window:
            counts[groups[k]] += 1
            chosen[k] = True
    kept, found = np.empty(len(scores), np.int64), 0
    for k in range(len(scores)):
        kept[found] = k
        found += chosen[k]
    return kept[:found]


@compiled
def distinct(order: Array, groups: Array, means: Array, covars: Array, threshold: float,
             most: int) -> Array:
    """Each group's first `most` kernels, without those near an earlier one, as `merge` has it.

    `order` lists the kernels group by group, best first.
    """
    size = means.shape[1]
    kept, members, rest = np.empty((3, len(order)), np.int64)
    lower, precision, found, start = np.empty((size, size)), np.empty((size, size)), 0, 0
    while start < len(order):
        left, room = 0, most
        while start + left < len(order) and groups[order[start + left]] == groups[order[start]]:
            rest[left] = order[start + left]
            left += 1
        own, start = rest[:left], start + left
        while len(own) and room:
            kept[found], found, room = own[0], found + 1, room - 1
            own = own[1:1 + absorb(
                own[0], own[1:], means, covars, threshold, members, lower, precision)[1]]
    return kept[:found]


@compiled
def condition_near(measured: Array, centres: Array, factors: Array, predicted: Array,
                   slopes: Array, variances: Array, axes: Array, whitener: Array, periodic: Array,
                   log_scale: float, kernels: Array, means: Array, covars: Array,
                   log_evidence: Array, blur: Array) -> None:
    """A Kalman update of some `kernels`, in place, under an expansion that was made elsewhere.

    The `variances` of its nonlinear terms count as noise, and are added to `blur`.
    """
    size, read = means.shape[1], len(axes)
    gaps = differences(measured.reshape(predicted.shape), predicted, whitener, periodic)
    slope, gain = np.empty(read), np.empty(size)
    for p in range(len(kernels)):
        k = kernels[p]
        blur[k] += variances[p]
        log_evidence[k] += log_scale
        for row in range(len(gaps)):
            residual, variance = gaps[row, 0, p], 1 + variances[p]
            for i in range(read - 1, -1, -1):  # from whitened coordinates to the state's
                rest = slopes[row, i, p]
                for j in range(i + 1, read):
                    rest -= slope[j] * factors[j, i, p]
                slope[i] = rest / factors[i, i, p] if factors[i, i, p] > 0 else 0.0
                residual -= slope[i] * (means[k, axes[i]] - centres[i, 0, p])
            for a in range(size):
                gain[a] = 0.0
                for i in range(read):
                    gain[a] += covars[k, a, axes[i]] * slope[i]
            for i in range(read):
                variance += slope[i] * gain[axes[i]]
            log_evidence[k] -= (residual**2 / variance + np.log(2 * np.pi * variance)) / 2
            for a in range(size):
                means[k, a] += gain[a] * residual / variance
                for b in range(size):
                    covars[k, a, b] -= gain[a] * gain[b] / variance


@compiled
def add_residual_scores(labels: Array, predicted: Array, takers: Array, detections: Array,
                        values: Array, whitener: Array, periodic: Array, ratio: float,
                        scores: Array) -> None:
    """Add, for the objects of these `labels`, the log likelihood ratio for noise `ratio` as large.

    Each of the `takers` took a detection, which counts if it is a column of `values`.
    """
    rows = len(values)
    for i in range(len(takers)):
        j = np.searchsorted(labels, takers[i])
        if j == len(labels) or labels[j] != takers[i] or not 0 <= detections[i] < values.shape[1]:
            continue
        distance = 0.0
        for a in range(rows):
            residual = 0.0
            for b in range(a + 1):
                gap = values[b, detections[i]] - predicted[b, j]
                residual += whitener[a, b] * (wrap(gap) if periodic[b] else gap)
            distance += residual**2
        scores[j] += (min(distance, MOST_DISTANCE * rows) * (1 - 1 / ratio)
                      - rows * np.log(ratio)) / 2
