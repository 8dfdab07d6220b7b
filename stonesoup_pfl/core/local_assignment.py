"""Revise an assignment of rows to columns, one row at a time.

A row has one column or none, and no two rows have the same column. Each pairing has a score, and
a row without a column scores zero. At a `temperature` of zero each row takes its best choice. At
a temperature of one it draws a choice, with a probability in proportion to exp(score).
"""
import numpy as np

from .jit import Array, in_place, inner

MIN_LOG_WEIGHT = -30.0  # a choice with less is as good as never drawn


@in_place
def _weight(log_weight: float) -> float:
    return np.exp(log_weight) if log_weight > MIN_LOG_WEIGHT else 0.0


@in_place
def choose(scores: Array, temperature: float, uniform: float) -> int:
    """Return the index of the best score, or of one that is drawn with a `uniform` in [0, 1)."""
    best = 0
    for option in range(len(scores)):
        if scores[option] > scores[best]:
            best = option
    if temperature == 0:
        return best
    total = 0.0
    for option in range(len(scores)):
        total += _weight((scores[option] - scores[best]) / temperature)
    rest = uniform * total
    for option in range(len(scores)):
        rest -= _weight((scores[option] - scores[best]) / temperature)
        if rest < 0:
            return option
    return best


@in_place
def _best_free_column(row_scores: Array, holders: Array) -> int:
    """Return a row's best column among the free ones, or -1 if none scores above zero."""
    best = -1
    best_score = 0.0
    for column in range(len(row_scores)):
        if holders[column] < 0 and row_scores[column] > best_score:
            best = column
            best_score = row_scores[column]
    return best


@inner
def revise_assignment(scores: Array, columns: Array, temperature: float, uniforms: Array) -> None:
    """Revise `columns` in place. It has each row's column, or -1.

    A row may take the column of another, which then falls back on its best free one. What the
    other row loses by that counts against the choice.
    """
    num_columns = scores.shape[1]
    holders = np.full(num_columns, -1)  # the row that has each column
    for row in range(len(scores)):
        if columns[row] >= 0:
            holders[columns[row]] = row
    options = np.empty(num_columns + 1)  # the last is to have no column
    for row in range(len(scores)):
        if columns[row] >= 0:
            holders[columns[row]] = -1
        options[num_columns] = 0.0
        for column in range(num_columns):
            options[column] = scores[row, column]
            holder = holders[column]
            if holder >= 0 and options[column] > -np.inf:
                fallback = _best_free_column(scores[holder], holders)
                options[column] -= scores[holder, column]
                if fallback >= 0:
                    options[column] += scores[holder, fallback]

        chosen = choose(options, temperature, uniforms[row])
        if chosen == num_columns:
            columns[row] = -1
            continue
        columns[row] = chosen
        holder = holders[chosen]
        if holder >= 0:
            columns[holder] = _best_free_column(scores[holder], holders)
            if columns[holder] >= 0:
                holders[columns[holder]] = holder
        holders[chosen] = row
