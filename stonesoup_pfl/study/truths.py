"""The truth at each scan, from whichever form a scenario gives it in."""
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
AtScans = dict[datetime.datetime, list[State]]  # by the `instant` of each scan


def values(state: State) -> tuple[float, ...]:
    vector = state.state_vector  # a MissedDetection has none
    return () if vector is None else tuple(np.asarray(vector, dtype=float).ravel().tolist())


def _states(truth: Truth) -> Sequence[State]:
    return [truth] if isinstance(truth, State) else truth.states


def members(truths: Iterable) -> list[Truth]:
    """Each path once, from paths or from a reader's (time, paths)."""
    found = [one for item in truths for one in (item[1] if isinstance(item, tuple) else [item])]
    for one in found:
        if not isinstance(one, Truth):
            raise ValueError(f'the truths hold a {type(one).__name__}, and not paths')
    return list(dict.fromkeys(found))


@contextmanager
def overheard(reader: Iterable) -> Iterator[list[list[Truth]]]:
    """What a stock reader yields, in each pass that is made over it.

    A truth simulator makes other objects each time, so we need the pass that was detected.
    """
    passes: list[list[Truth]] = []
    kind = type(reader)
    if not isinstance(reader, BufferedGenerator):
        yield passes
        return

    def listen(self: Iterable) -> Iterator:
        passes.append(heard := [])
        for time, paths in kind.__iter__(self):
            heard.extend(paths)
            yield time, paths

    reader.__class__ = type(kind.__name__, (kind,), {'__iter__': listen})
    try:
        yield passes
    finally:
        reader.__class__ = kind


def at_scans(truths: list[Truth], times: list[datetime.datetime]) -> AtScans:
    present: AtScans = {instant(time): [] for time in times}
    times = list(present)
    paths = list(filter(None, map(_states, truths)))
    for path in paths:
        states = {instant(state.timestamp): state for state in path}
        if None in states:
            raise ValueError('a truth has a state without a timestamp')
        for time in times[bisect_left(times, min(states)):bisect_right(times, max(states))]:
            if time not in states:
                raise ValueError(f'a truth has no state at the scan of {time}: give it one, as '
                                 'stonesoup.functions.interpolate does')
            present[time].append(states[time])
    if paths and not any(present.values()):
        raise ValueError('no truth exists at the time of any scan')
    return {time: sorted(states, key=values) for time, states in present.items()}


def listed(present: AtScans) -> list[list[tuple[float, ...]]]:
    return [list(map(values, states)) for states in present.values()]


def check_origins(origins: Iterable[object], present: AtScans) -> None:
    """What the detections say that they came from should be what is scored."""
    scored = {one for scan in listed(present) for one in scan}
    # The last state tells, since a path's first may be the same in every run of its simulator.
    found = [values(states[-1]) in scored for origin in set(origins) if isinstance(origin, Truth)
             and (states := [state for state in _states(origin)
                             if instant(state.timestamp) in present])]
    if found and not any(found):
        raise ValueError('the detections are of other objects than the truths. List any platforms '
                         'that are targets, and return a simulator unread: each pass over a truth '
                         'simulator makes new objects')
    if not all(found):
        warnings.warn('some detected objects, such as platforms, are not among the truths, so '
                      'their tracks count as false', stacklevel=2)
