"""Find the true states at each scan, in whichever form a scenario gives its truths.

A *truth* is one object: a path, a platform, or a single state.
"""
import datetime
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.platform import Platform
from stonesoup.types.state import State, StateMutableSequence

from ..support.instants import instant

Truth: TypeAlias = State | StateMutableSequence | Platform
StatesByScan = dict[datetime.datetime, list[State]]  # by the `instant` of each scan


def vector_of(state: State) -> tuple[float, ...]:
    """Return the state vector as a tuple, to sort or compare by. A `MissedDetection` has none."""
    if state.state_vector is None:
        return ()
    return tuple(np.asarray(state.state_vector, dtype=float).ravel().tolist())


def vectors_by_scan(states_by_scan: StatesByScan) -> list[list[tuple[float, ...]]]:
    return [[vector_of(state) for state in states] for states in states_by_scan.values()]


def _states_of(truth: Truth) -> Sequence[State]:
    return [truth] if isinstance(truth, State) else truth.states


def distinct_truths(items: Iterable) -> list[Truth]:
    """Return each truth once. The items are truths, or a reader's (time, truths)."""
    truths = []
    for item in items:
        if isinstance(item, tuple):
            truths.extend(item[1])
        else:
            truths.append(item)
    for truth in truths:
        if not isinstance(truth, Truth):
            raise ValueError(f'the truths hold a {type(truth).__name__}, and not paths')
    return list(dict.fromkeys(truths))


@contextmanager
def recording_passes(reader: Iterable) -> Iterator[list[list[Truth]]]:
    """Collect the truths that a stock reader yields, in each pass that is made over it.

    A truth simulator makes other objects in each pass, so only the pass that the detections came
    from can be scored. For anything but a stock reader, the list stays empty.
    """
    passes: list[list[Truth]] = []
    if not isinstance(reader, BufferedGenerator):
        yield passes
        return
    reader_class = type(reader)

    def iterate_and_record(self: Iterable) -> Iterator:
        truths: list[Truth] = []
        passes.append(truths)
        for time, paths in reader_class.__iter__(self):
            truths.extend(paths)
            yield time, paths

    # Others already hold this very reader, and Python looks `__iter__` up on the class.
    reader.__class__ = type(reader_class.__name__, (reader_class,),
                            {'__iter__': iterate_and_record})
    try:
        yield passes
    finally:
        reader.__class__ = reader_class


def states_at_scans(truths: list[Truth], times: list[datetime.datetime]) -> StatesByScan:
    """Return the true states at each of the rising `times`, in order of their vectors.

    A truth exists from its first state to its last, and must have a state at each scan between.
    """
    states_by_scan: StatesByScan = {instant(time): [] for time in times}
    times = list(states_by_scan)
    paths = [_states_of(truth) for truth in truths if _states_of(truth)]
    for path in paths:
        state_at = {instant(state.timestamp): state for state in path}
        if None in state_at:
            raise ValueError('a truth has a state without a timestamp')
        for time in times[bisect_left(times, min(state_at)):bisect_right(times, max(state_at))]:
            if time not in state_at:
                raise ValueError(f'a truth has no state at the scan of {time}: give it one, as '
                                 'stonesoup.functions.interpolate does')
            states_by_scan[time].append(state_at[time])
    if paths and not any(states_by_scan.values()):
        raise ValueError('no truth exists at the time of any scan')
    return {time: sorted(states, key=vector_of) for time, states in states_by_scan.items()}


def check_origins(origins: Iterable[object], states_by_scan: StatesByScan) -> None:
    """Check that the truths which the detections name as their origins are those to be scored."""
    scored_vectors = {vector for scan in vectors_by_scan(states_by_scan) for vector in scan}
    are_scored = []
    for origin in set(origins):
        if not isinstance(origin, Truth):
            continue
        states = [state for state in _states_of(origin)
                  if instant(state.timestamp) in states_by_scan]
        if states:
            # The last state tells, since the first may be the same in every pass of a simulator.
            are_scored.append(vector_of(states[-1]) in scored_vectors)
    if are_scored and not any(are_scored):
        raise ValueError('the detections are of other objects than the truths. List any platforms '
                         'that are targets, and return a simulator unread: each pass over a truth '
                         'simulator makes new objects')
    if not all(are_scored):
        warnings.warn('some detected objects, such as platforms, are not among the truths, so '
                      'their tracks count as false', stacklevel=2)
