"""Delays from a source that sounds now and then, as the arrival times of pings."""
import numpy as np
from scipy.linalg import null_space
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..core.jit import Array
from .arrivals import Arrivals
from .delays import Delays
from .times import SECOND

UNJOINED = 'not joined to the other receivers of their sound'
LEAST_SHARE = 0.9  # of a file's rows that must be in plain sounds, for it to be one of sounds
MOST_SOUNDS = 50  # whose cycles are looked at
ROUNDING = 1e-5  # of the longest delay: finer than any timing, so only digits were lost


def _ends(rows: Delays) -> Array:
    """(rows, 2): the places of each one's receivers."""
    names = list(rows.receivers)
    by_pair = np.array([[names.index(end) for end in rows._ends(name)] for name in rows.names])
    return by_pair[rows.pairs.repeat(np.diff(rows.starts))]


def are_sounds(rows: Delays) -> bool:
    """Whether the rows that share a time are mostly enough for a fix, and have each pair once."""
    sounds = np.unique(rows.times, return_inverse=True)[1]
    pairs = rows.pairs.repeat(np.diff(rows.starts))
    num_rows = np.bincount(sounds)
    num_pairs = np.bincount(np.unique(sounds * len(rows.names) + pairs) // len(rows.names))
    num_axes = len(next(iter(rows.receivers.values())))
    is_plain = (num_pairs == num_rows) & (num_rows > num_axes)
    return bool(num_rows[is_plain].sum() > LEAST_SHARE * len(rows.times))


def are_differences(rows: Delays) -> bool:
    """Whether its delays add up to nothing around cycles of pairs, as those of arrivals do."""
    ends, closures = _ends(rows), [np.empty(0)]
    for stamp in np.unique(rows.times)[:MOST_SOUNDS]:
        chosen = np.flatnonzero(rows.times == stamp)
        cycles = null_space(_incidence(ends[chosen]).T)
        closures.append(np.abs(rows.values[chosen] @ cycles))
    found = np.concatenate(closures)
    return len(found) > 0 and bool(
        np.quantile(found, LEAST_SHARE) < ROUNDING * np.abs(rows.values).max())


def _incidence(ends: Array) -> Array:
    """(rows, receivers): times the arrivals, it gives the delays."""
    receivers = np.unique(ends)
    return (ends[:, :1] == receivers).astype(float) - (ends[:, 1:] == receivers)


def as_arrivals(rows: Delays) -> tuple[Arrivals, int]:
    """The rows of one time become a ping, whose first arrival has that time.

    Its receivers are the largest set that its pairs join. Also returns how many rows are left.
    """
    ends, order = _ends(rows), np.argsort(rows.times, kind='stable')
    stamps, firsts = np.unique(rows.times[order], return_index=True)
    heard_by, lags, num_unjoined = [], [], 0
    for chosen in np.split(order, firsts[1:]):
        receivers, pairs = np.unique(ends[chosen], return_inverse=True)
        pairs, count = pairs.reshape(-1, 2), len(receivers)
        labels = connected_components(
            coo_matrix((np.ones(len(pairs)), pairs.T), (count, count)), directed=False)[1]
        is_joined = labels == np.bincount(labels).argmax()
        num_unjoined += int(np.count_nonzero(~is_joined[pairs[:, 0]]))
        seconds = np.linalg.lstsq(_incidence(pairs), rows.values[chosen], rcond=None)[0][is_joined]
        by_time = np.argsort(seconds, kind='stable')
        heard_by.append(receivers[is_joined][by_time])
        lags.append(seconds[by_time] - seconds.min())
    sizes = [len(one) for one in lags]
    nanoseconds, remainders = np.divmod(SECOND * np.concatenate(lags), 1)
    arrivals = Arrivals(
        rows.receivers, rows.origin, rows.step, np.append(0, np.cumsum(sizes)),
        (stamps + rows.step // 2) // rows.step,
        stamps.repeat(sizes) + nanoseconds.astype(np.int64), np.concatenate(heard_by),
        remainders=remainders, courses=rows.courses)
    return arrivals, num_unjoined
