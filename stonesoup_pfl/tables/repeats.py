"""Rows that give one delay twice: under both orders of its pair, or as exact copies."""
import numpy as np

from ..core.jit import Array
from .rows import Loading

#: Of a pair's delays, the share that equal the one before. Above it, they are rounded so coarsely
#: that two clicks may give the same row.
MOST_COINCIDENCES = 0.01


def repeated_rows(file: Loading, usable: Array, pairs: Array, values: Array,
                  is_reversed: Array) -> Array:
    """True for all but one of each delay's rows. `values` are for one order of each pair."""
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((is_reversed[rows], values[rows], file.times[rows], pairs[rows]))]
    is_copy = _equals_previous(pairs[rows], file.times[rows], values[rows])
    is_twin = is_copy & ~_equals_previous(is_reversed[rows])
    if np.count_nonzero(is_twin) < len(rows) / 3:
        _check_signs(file, rows, pairs, values, is_reversed)
    distinct = rows[~is_copy]
    coincidences = np.count_nonzero(_equals_previous(pairs[distinct], values[distinct]))
    repeated = np.zeros(len(usable), bool)
    repeated[rows] = is_twin if coincidences > MOST_COINCIDENCES * len(distinct) else is_copy
    return repeated


def _check_signs(file: Loading, rows: Array, pairs: Array, values: Array,
                 is_reversed: Array) -> None:
    """A table that has the same number for A,B and for B,A has lost its signs."""
    sizes = np.abs(values)
    rows = rows[np.lexsort((is_reversed[rows], sizes[rows], file.times[rows], pairs[rows]))]
    is_twin = (_equals_previous(pairs[rows], file.times[rows], sizes[rows])
               & ~_equals_previous(is_reversed[rows]))
    if np.count_nonzero(is_twin) > len(rows) / 3:
        file.table.fail(rows[is_twin].min(), 'tdoa', (
            'has the same sign for both orders of its receivers, as most do: it must be the '
            'arrival at receiver_a minus that at receiver_b'))


def _equals_previous(*columns: Array) -> Array:
    """Whether each row is the same as the one before it, in all these columns."""
    is_same = np.zeros(len(columns[0]), bool)
    is_same[1:] = np.all([column[1:] == column[:-1] for column in columns], axis=0)
    return is_same
