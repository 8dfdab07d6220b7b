"""Among rival accounts of objects, choose those that together explain the most.

An account has a log score against there being no such object, and a row of `items` that it uses,
padded with -1. Two accounts that use the same item cannot both be true. Accounts come best first.
"""
import numpy as np

from .jit import Array, compiled, inlined, inner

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
