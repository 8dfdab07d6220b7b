"""Find the rows of a file of delays that give one delay twice.

A *copy* has the pair, the time and the delay of another row. A *mirror* is a copy that names the
pair's receivers in the other order, with the other sign. A mirror is always a repeat. Other copies
are too, unless the delays are rounded so coarsely that two sounds may well give equal rows.
"""
import numpy as np

from ..core.jit import Array
from .loading import Loader

#: Delays count as coarse if a larger share of them equal their pair's previous one by chance.
MAX_COINCIDENCE_SHARE = 0.01


def find_repeats(loader: Loader, usable: Array, pairs: Array, delays: Array,
                 is_reversed: Array) -> Array:
    """Return a mask that is true for all but one of each delay's rows.

    `pairs` has a number for each row's pair, and `delays` have the sign for one order of its
    receivers. `is_reversed` marks the rows that the file gives in the other order.
    """
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((is_reversed[rows], delays[rows], loader.times[rows], pairs[rows]))]
    is_copy = _equals_previous(pairs[rows], loader.times[rows], delays[rows])
    is_mirror = is_copy & ~_equals_previous(is_reversed[rows])
    if np.count_nonzero(is_mirror) < len(rows) / 3:  # it is half, if both orders are always given
        _check_signs(loader, rows, pairs, delays, is_reversed)
    distinct = rows[~is_copy]
    num_coincidences = np.count_nonzero(_equals_previous(pairs[distinct], delays[distinct]))
    are_coarse = num_coincidences > MAX_COINCIDENCE_SHARE * len(distinct)
    is_repeat = np.zeros(len(usable), bool)
    is_repeat[rows] = is_mirror if are_coarse else is_copy
    return is_repeat


def _check_signs(loader: Loader, rows: Array, pairs: Array, delays: Array,
                 is_reversed: Array) -> None:
    """Refuse a table that has the same number for A,B as for B,A, since it has lost its signs."""
    sizes = np.abs(delays)
    rows = rows[np.lexsort((is_reversed[rows], sizes[rows], loader.times[rows], pairs[rows]))]
    is_mirror_in_size = (_equals_previous(pairs[rows], loader.times[rows], sizes[rows])
                         & ~_equals_previous(is_reversed[rows]))
    if np.count_nonzero(is_mirror_in_size) > len(rows) / 3:
        loader.table.fail(rows[is_mirror_in_size].min(), 'tdoa', (
            'has the same sign for both orders of its receivers, as most do: it must be the '
            'arrival at receiver_a minus that at receiver_b'))


def _equals_previous(*columns: Array) -> Array:
    """Whether each row is the same as the one before it, in all these columns."""
    is_same = np.zeros(len(columns[0]), bool)
    is_same[1:] = np.all([column[1:] == column[:-1] for column in columns], axis=0)
    return is_same
