"""Tell which arrivals are of one ping, and whether their times are fine enough to use."""
import numpy as np

from ..core.jit import Array
from . import InputError
from .rows import NOISE_MARGIN, Loading
from .times import SECOND, TICKS_IN_A_NANOSECOND

CROWDED = 0.2  # share of pings that may begin before the last one has had time to cross the site
COARSEST = 6.0  # step of the times, in standard deviations of the noise
#: In crossings of the site. A row that much after the rest of its ping may be of another.
LONGEST_ECHO = 10
FEWEST = 10  # arrivals, from which that step can be told


def check_step(file: Loading, usable: Array) -> None:
    if np.count_nonzero(usable) < FEWEST:
        return
    step, options = _step(file.times[usable], file.remainders[usable]), file.options
    if step > COARSEST * options.noise_std:
        step = min(step, 1.0)
        size = 'whole seconds' if step == 1 else f'steps of {step:g} seconds'
        file.table.fail(int(usable.argmax()), 'time', (
            f'is in {size}, as all the times are, and the signal travels '
            f'{step * options.propagation_speed:,.3g} m in that time: export more decimals, or '
            f'raise noise_std to {step / 12**0.5:.2g} if that error will do'))


def _step(times: Array, remainders: Array) -> float:
    """In seconds. A float's last digits, as in 0.30000000000000004, do not make it finer."""
    rounded = times + np.rint(remainders).astype(np.int64)
    step = int(np.gcd.reduce(rounded - rounded[0]))
    ticks = np.rint(remainders * TICKS_IN_A_NANOSECOND).astype(np.int64)
    if step > 1 or not np.ptp(ticks):
        return step / SECOND
    finest = int(np.gcd.reduce(ticks - ticks[0], initial=TICKS_IN_A_NANOSECOND))
    return finest / TICKS_IN_A_NANOSECOND / SECOND


def by_name(file: Loading, usable: Array, tags: Array, labels: list[str],
            heard_by: Array) -> Array:
    """Each row's ping, from its tag and its `ping` cell.

    A counter that wraps, or that starts again each day, gives one name to several pings. Its sign
    is that a receiver hears the name again long afterwards, which no wrong clock or unit explains.
    """
    names, numbers = np.unique(labels, return_inverse=True)
    named = np.unique(tags * len(names) + numbers, return_inverse=True)[1]
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((file.times[rows], named[rows]))]
    is_new_name = np.diff(named[rows], prepend=-1) != 0
    is_late = np.diff(file.times[rows], prepend=0) / SECOND > LONGEST_ECHO * longest_ping(file)
    pieces = np.zeros(len(usable), np.int64)
    pieces[rows] = np.cumsum(is_new_name | is_late) - 1

    size = len(file.receivers.names)
    hearings = rows[np.unique(pieces[rows] * size + heard_by[rows], return_index=True)[1]]
    keys, counts = np.unique(named[hearings] * size + heard_by[hearings], return_counts=True)
    num_heard_again = len(np.unique(keys[counts > 1] // size))
    num_in_pieces = len(np.unique(named[rows[is_late & ~is_new_name]]))
    return pieces if num_heard_again > num_in_pieces / 2 else named


def longest_ping(file: Loading) -> float:
    """The most seconds from a ping's first direct arrival to its last."""
    options = file.options
    return _widest(file) / options.propagation_speed + 2 * NOISE_MARGIN * options.noise_std


def by_time(file: Loading, usable: Array, tags: Array, places: Array) -> Array:
    """A ping lasts for as long as its signal could take from its first receiver to any other."""
    rows, pings = np.flatnonzero(usable), np.zeros(len(usable), np.int64)
    if not len(rows):
        return pings
    rows = rows[np.lexsort((*places[rows].T, file.times[rows], tags[rows]))]
    low, high = places[rows].min(axis=0), places[rows].max(axis=0)
    farthest = np.linalg.norm(np.maximum(places[rows] - low, high - places[rows]), axis=1)
    crossing = np.minimum(farthest, _widest(file)) / file.options.propagation_speed
    spans = (SECOND * (crossing + 2 * NOISE_MARGIN * file.options.noise_std)).astype(np.int64)
    spans += 1  # for the remainders
    count, close, own, end, span = 0, 0, -1, 0, 0
    for row, tag, time, reach in zip(*(column.tolist() for column in (
            rows, tags[rows], file.times[rows], spans))):
        if tag != own or time > end:
            close += tag == own and time < end + span
            count, own, end, span = count + 1, tag, time + reach, reach
        pings[row] = count - 1
    if close > max(CROWDED * count, 2):
        raise InputError(
            f'{file.table.path}: {close / count:.0%} of the pings come too soon after another to '
            'be told from it: add a ping or a tag column, or check propagation_speed')
    return pings


def _widest(file: Loading) -> float:
    """A bound on the distance between two receivers at one time."""
    receivers = file.receivers
    if not receivers.courses:
        return float(np.linalg.norm(np.ptp(receivers.positions, axis=0)))
    times = np.unique(np.concatenate([course.times for course in receivers.courses.values()]))
    places = np.array([receivers.places(np.full(len(times), number), times)
                       for number in range(len(receivers.names))])
    return float(np.linalg.norm(np.ptp(places, axis=0), axis=1).max())
