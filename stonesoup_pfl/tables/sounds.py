"""Convert the delays of a source that sounds now and then into the arrival times of pings.

A *sound* is all the rows that share a time. Its delays d are differences of arrival times t:

    d = A t

Each row of the incidence matrix A has 1 for its pair's first receiver, and -1 for the second.
Least squares then gives t up to a constant, among the receivers that the pairs join together.
"""
import numpy as np
from scipy.linalg import null_space
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..core.jit import Array
from .arrivals import ArrivalRows
from .delays import DelayRows
from .times import SECOND

#: The reason for rejecting a row, as the user sees it.
UNJOINED = 'not joined to the other receivers of their sound'
#: A file passes a test if this share of its rows or cycles do, so that a few may be faulty.
MIN_PASSING_SHARE = 0.9
#: Cycles are tested in only this many sounds, to save time.
MAX_TESTED_SOUNDS = 50
#: As a share of the longest delay. It is finer than any timing, so only digits were lost.
MAX_ROUNDING_ERROR = 1e-5


def are_sounds(rows: DelayRows) -> bool:
    """Whether most rows are in sounds that have each pair once, and enough pairs for a fix."""
    sounds = np.unique(rows.times, return_inverse=True)[1]
    distinct_keys = np.unique(sounds * len(rows.names) + rows.pair_of_each_row())
    num_pairs = np.bincount(distinct_keys // len(rows.names))
    num_rows = np.bincount(sounds)
    num_axes = len(next(iter(rows.receivers.values())))
    passes = (num_pairs == num_rows) & (num_rows > num_axes)
    return bool(num_rows[passes].sum() > MIN_PASSING_SHARE * len(rows.times))


def are_differences(rows: DelayRows) -> bool:
    """Whether the delays add up to zero around cycles of pairs, as differences of times do."""
    ends = _receiver_indices(rows)
    sums_by_sound = [np.empty(0)]
    for time in np.unique(rows.times)[:MAX_TESTED_SOUNDS]:
        sound = np.flatnonzero(rows.times == time)
        cycles = null_space(_incidence_matrix(ends[sound]).T)
        sums_by_sound.append(np.abs(rows.values[sound] @ cycles))
    sums = np.concatenate(sums_by_sound)
    if len(sums) == 0:
        return False
    tolerance = MAX_ROUNDING_ERROR * np.abs(rows.values).max()
    return bool(np.quantile(sums, MIN_PASSING_SHARE) < tolerance)


def as_arrivals(rows: DelayRows) -> tuple[ArrivalRows, int]:
    """Make each sound a ping, whose first arrival has the sound's time.

    The ping's receivers are the largest set that the sound's pairs join together. The number of
    rows that are outside those sets is returned too.
    """
    ends = _receiver_indices(rows)
    order = np.argsort(rows.times, kind='stable')
    times, starts = np.unique(rows.times[order], return_index=True)
    heard_by, lags = [], []
    num_unjoined = 0
    for sound in np.split(order, starts[1:]):
        receivers, pairs = np.unique(ends[sound], return_inverse=True)
        pairs = pairs.reshape(-1, 2)  # indices into `receivers`
        graph = coo_matrix((np.ones(len(pairs)), pairs.T), (len(receivers), len(receivers)))
        labels = connected_components(graph, directed=False)[1]
        is_joined = labels == np.bincount(labels).argmax()
        num_unjoined += int(np.count_nonzero(~is_joined[pairs[:, 0]]))
        solution = np.linalg.lstsq(_incidence_matrix(pairs), rows.values[sound], rcond=None)[0]
        seconds = solution[is_joined]
        by_time = np.argsort(seconds, kind='stable')
        heard_by.append(receivers[is_joined][by_time])
        lags.append(seconds[by_time] - seconds.min())
    sizes = [len(ping_lags) for ping_lags in lags]
    nanoseconds, remainders = np.divmod(SECOND * np.concatenate(lags), 1)
    arrivals = ArrivalRows(
        receivers=rows.receivers, origin=rows.origin, step=rows.step,
        starts=np.append(0, np.cumsum(sizes)), scans=(times + rows.step // 2) // rows.step,
        times=times.repeat(sizes) + nanoseconds.astype(np.int64), courses=rows.courses,
        heard_by=np.concatenate(heard_by), remainders=remainders)
    return arrivals, num_unjoined


def _receiver_indices(rows: DelayRows) -> Array:
    """Return (rows, 2): the indices of each row's two receivers."""
    names = list(rows.receivers)
    by_pair = np.array([[names.index(name) for name in rows.receivers_of(pair)]
                        for pair in rows.names])
    return by_pair[rows.pair_of_each_row()]


def _incidence_matrix(ends: Array) -> Array:
    """Return A for these pairs of indices, with a column for each receiver that is in any."""
    receivers = np.unique(ends)
    is_first, is_second = ends[:, :1] == receivers, ends[:, 1:] == receivers
    return np.where(is_first, 1.0, 0.0) - np.where(is_second, 1.0, 0.0)
