"""Tell which arrivals are of one ping, and whether their times are fine enough to use.

Arrivals are grouped by the file's `ping` column if it has one, and otherwise by their times. The
pings of different tags are always apart. Both ways return a ping's number for each row.
"""
import numpy as np

from ..core.jit import Array
from . import InputError
from .loading import NOISE_MARGIN, Loader
from .times import SECOND, TICKS_PER_NANOSECOND

#: The coarsest step of the times that is accepted, in standard deviations of the noise.
MAX_TIME_STEP = 6.0
#: Fewer arrivals may share a coarse step by chance, so theirs is not checked.
MIN_ARRIVALS_FOR_STEP = 10
#: In durations of a ping. A row this long after the rest of its name may be of another ping.
MAX_ECHO_LAG = 10
#: Grouping by time is refused if a larger share of pings follow another too closely to be sure.
MAX_CROWDED_SHARE = 0.2


def check_time_step(loader: Loader, usable: Array) -> None:
    """Refuse times that were rounded to a step far above the stated noise."""
    if np.count_nonzero(usable) < MIN_ARRIVALS_FOR_STEP:
        return
    options = loader.options
    step = _time_step(loader.times[usable], loader.remainders[usable])
    if step > MAX_TIME_STEP * options.noise_std:
        step = min(step, 1.0)
        size = 'whole seconds' if step == 1 else f'steps of {step:g} seconds'
        rounding_std = step / 12**0.5
        loader.table.fail(int(usable.argmax()), 'time', (
            f'is in {size}, as all the times are, and the signal travels '
            f'{step * options.propagation_speed:,.3g} m in that time: export more decimals, or '
            f'raise noise_std to {rounding_std:.2g} if that error will do'))


def _time_step(times: Array, remainders: Array) -> float:
    """Return the greatest common divisor of the times' differences, in seconds."""
    # Whole nanoseconds come first, so that a float's last digits, as in 0.30000000000000004, do
    # not make the step finer.
    nanoseconds = times + np.rint(remainders).astype(np.int64)
    step_in_nanoseconds = int(np.gcd.reduce(nanoseconds - nanoseconds[0]))
    ticks = np.rint(remainders * TICKS_PER_NANOSECOND).astype(np.int64)
    if step_in_nanoseconds > 1 or np.ptp(ticks) == 0:
        return step_in_nanoseconds / SECOND
    step_in_ticks = int(np.gcd.reduce(ticks - ticks[0], initial=TICKS_PER_NANOSECOND))
    return step_in_ticks / TICKS_PER_NANOSECOND / SECOND


def group_by_name(loader: Loader, usable: Array, tags: Array, ping_names: list[str],
                  heard_by: Array) -> Array:
    """Group the rows that have the same tag and the same `ping` cell.

    A counter that wraps, or that starts again each day, gives one name to several pings. So the
    rows of a name are split into *bursts* at long gaps. A wrong clock or unit makes such gaps too,
    but only a reused name makes one receiver hear it in several bursts. If that is so for most of
    the names that were split, each burst is a ping.
    """
    distinct_names, name_indices = np.unique(ping_names, return_inverse=True)
    names = np.unique(tags * len(distinct_names) + name_indices, return_inverse=True)[1]
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((loader.times[rows], names[rows]))]
    is_new_name = np.diff(names[rows], prepend=-1) != 0
    gaps = np.diff(loader.times[rows], prepend=0) / SECOND
    is_after_gap = gaps > MAX_ECHO_LAG * max_ping_duration(loader)
    bursts = np.zeros(len(usable), np.int64)
    bursts[rows] = np.cumsum(is_new_name | is_after_gap) - 1
    num_split_names = len(np.unique(names[rows[is_after_gap & ~is_new_name]]))

    # Take one row for each burst and receiver, and count those of each name and receiver.
    num_receivers = len(loader.receivers.names)
    firsts = rows[np.unique(bursts[rows] * num_receivers + heard_by[rows], return_index=True)[1]]
    keys, num_bursts = np.unique(names[firsts] * num_receivers + heard_by[firsts],
                                 return_counts=True)
    num_reused_names = len(np.unique(keys[num_bursts > 1] // num_receivers))
    return bursts if num_reused_names > num_split_names / 2 else names


def group_by_time(loader: Loader, usable: Array, tags: Array, positions: Array) -> Array:
    """Let each ping last as long as its signal could take from its first receiver to any other.

    `positions` are those of each row's receiver.
    """
    rows = np.flatnonzero(usable)
    pings = np.zeros(len(usable), np.int64)
    if len(rows) == 0:
        return pings
    rows = rows[np.lexsort((*positions[rows].T, loader.times[rows], tags[rows]))]
    durations = _durations_from(loader, positions[rows])

    num_pings = num_crowded = 0
    ping_tag, ping_end, ping_duration = -1, 0, 0
    for row, tag, time, duration in zip(rows.tolist(), tags[rows].tolist(),
                                        loader.times[rows].tolist(), durations.tolist()):
        if tag != ping_tag or time > ping_end:
            if tag == ping_tag and time < ping_end + ping_duration:
                num_crowded += 1
            num_pings += 1
            ping_tag, ping_end, ping_duration = tag, time + duration, duration
        pings[row] = num_pings - 1
    if num_crowded > max(MAX_CROWDED_SHARE * num_pings, 2):
        raise InputError(
            f'{loader.table.path}: {num_crowded / num_pings:.0%} of the pings come too soon after '
            'another to be told from it: add a ping or a tag column, or check propagation_speed')
    return pings


def _durations_from(loader: Loader, positions: Array) -> Array:
    """Return the nanoseconds that a ping may last, if it is first heard at each position."""
    options = loader.options
    low, high = positions.min(axis=0), positions.max(axis=0)
    to_far_corner = np.linalg.norm(np.maximum(positions - low, high - positions), axis=1)
    travel_times = np.minimum(to_far_corner, _site_width(loader)) / options.propagation_speed
    seconds = travel_times + 2 * NOISE_MARGIN * options.noise_std
    return (SECOND * seconds).astype(np.int64) + 1  # the 1 allows for the times' remainders


def max_ping_duration(loader: Loader) -> float:
    """Return the most seconds that can pass from a ping's first direct arrival to its last."""
    options = loader.options
    return _site_width(loader) / options.propagation_speed + 2 * NOISE_MARGIN * options.noise_std


def _site_width(loader: Loader) -> float:
    """Return a bound on the distance between two receivers at any one time."""
    receivers = loader.receivers
    if not receivers.courses:
        return float(np.linalg.norm(np.ptp(receivers.positions, axis=0)))
    times = np.unique(np.concatenate([course.times for course in receivers.courses.values()]))
    positions = np.array([receivers.positions_at(np.full(len(times), index), times)
                          for index in range(len(receivers.names))])
    return float(np.linalg.norm(np.ptp(positions, axis=0), axis=1).max())
