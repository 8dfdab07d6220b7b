"""Move each kernel to a time of its own, as a report with many times needs.

A *move* takes a kernel from one time to another within a scan, forward or backward. Arguments
named `move_of` (K) give the number of each kernel's move.
"""
import datetime
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..core import mixture
from ..core.jit import Array
from . import modes
from .beliefs import Beliefs
from .motion import NO_TIME, Mover, Step, linear_steps

Span = tuple[datetime.datetime, datetime.datetime]


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class _LinearMoves(NamedTuple):
    """T moves under one linear model."""

    matrices: Array  # (T, n, n)
    noises: Array  # (T, n, n)


class Moves:
    """Several moves, each from a start to an end. Each kernel makes one of them.

    Under linear models the moves are matrices, and all kernels move at once. Any other motion,
    and any predictor of a user's own, is called once for each move.
    """

    def __init__(self, mover: Mover, spans: Sequence[Span]) -> None:
        self.mover, self.spans = mover, spans
        self.intervals = [end - start for start, end in spans]
        #: One for each mode of the motion. Empty if the predictor is to be called.
        self._linear_modes: list[_LinearMoves] = []
        if len(spans) > 1 and mover.predictor._moves_by_matrix:
            for step, scale in Step(mover.predictor, NO_TIME, {}).by_mode():
                self._linear_modes.append(self._linear_moves(step, scale))

    def _linear_moves(self, step: Step, mode_scale: float) -> _LinearMoves:
        matrices, noises = linear_steps(step.model, self.intervals)
        scales = np.array([self.mover.noise_scale(interval) for interval in self.intervals])
        noises *= mode_scale**2 * scales[:, None, None]
        # Going backward, the noise comes before the function.
        backward = np.array([interval < NO_TIME for interval in self.intervals])
        noises[backward] = matrices[backward] @ noises[backward] @ _transposed(matrices[backward])
        return _LinearMoves(matrices, noises)

    def _by_move(self, kernels: Beliefs, move_of: Array) -> Iterator[tuple[int, Array, Beliefs]]:
        """Yield each move that is made, the indices of its kernels, and those at its start."""
        for move in np.unique(move_of).tolist():
            indices = (move_of == move).nonzero()[0]
            start, _ = self.spans[move]
            yield move, indices, kernels.separate(indices)._replace(timestamp=start)

    def apply(self, kernels: Beliefs, move_of: Array) -> Beliefs:
        """Return the kernels after their moves. They are at several times, so have no stamp."""
        kernels = kernels._replace(timestamp=None)
        if not self._linear_modes or kernels.are_particles:
            means, covars = kernels.means.copy(), kernels.covars.copy()
            for move, indices, at_start in self._by_move(kernels, move_of):
                _, end = self.spans[move]
                at_end = self.mover.to(at_start, end)
                means[indices], covars[indices] = at_end.means, at_end.covars
            return kernels._replace(means=means, covars=covars).gathered()
        by_mode = []
        for matrices, noises in self._linear_modes:
            means, covars = mixture.transform(
                matrices, noises, move_of, kernels.means, kernels.covars)
            by_mode.append(kernels._replace(means=means, covars=covars))
        if len(by_mode) == 1:
            return by_mode[0].gathered()
        return modes.blend(by_mode, self._mode_chances(kernels))

    def cross_covariances(self, kernels: Beliefs, move_of: Array) -> Array:
        """Return the covariance of each kernel after its move with itself before, (K, n, n)."""
        if not self._linear_modes:
            cross = np.empty(kernels.covars.shape)
            for move, indices, at_start in self._by_move(kernels, move_of):
                step = Step(self.mover.predictor, self.intervals[move], {})
                cross[indices] = step.cross_covariances(at_start)
            return cross
        if len(self._linear_modes) == 1:
            return self._linear_modes[0].matrices[move_of] @ kernels.covars
        by_mode = np.array([mode.matrices[move_of] for mode in self._linear_modes])
        return np.einsum('km,mkab->kab', self._mode_chances(kernels), by_mode) @ kernels.covars

    def _mode_chances(self, kernels: Beliefs) -> Array:
        return modes.chances(kernels, self.mover.predictor.transition_model)


class Bridge:
    """Ties kernels that move from `before` to `after` to their states at some `times`.

    A detection then updates the kernel of `after` through the state at its own time. That is
    exact for an *inner* time, which lies between the two. For an *outer* one, the motion to or
    from that time is taken to be independent of the kernel. For plain particles all are outer.
    """

    def __init__(self, mover: Mover, before: Beliefs, after: Beliefs,
                 times: Sequence[datetime.datetime]) -> None:
        self.before, self.after = before, after
        start = before.timestamp or times[0]
        end = after.timestamp or times[0]
        is_inner = np.array([start <= time <= end and not after.are_particles for time in times])
        inner_times = list(compress(times, is_inner))
        outer_times = list(compress(times, ~is_inner))
        self._is_inner = is_inner
        #: Each time's index among the inner times, or among the outer ones.
        self._move_of_time = np.where(is_inner, is_inner.cumsum(), (~is_inner).cumsum()) - 1
        self._start_to_inner = Moves(mover, [(start, time) for time in inner_times])
        self._inner_to_end = Moves(mover, [(time, end) for time in inner_times])
        self._end_to_outer = Moves(mover, [(end, time) for time in outer_times])

    def joint(self, kernels: Array, time_of: Array) -> tuple[Array, Array]:
        """Return the means and covariances of the `kernels`' joint states, of size 2 n.

        The first half is the state of `after`, and the second is that at the kernel's own time.
        `time_of` has the index of that among the `times`.
        """
        size = self.after.means.shape[1]
        move_of = self._move_of_time[time_of]
        if self.after.are_particles:
            at_end = self.after.separate(kernels)
            at_time = self._end_to_outer.apply(at_end, move_of)
            return np.hstack((at_end.means, at_time.means)), at_end.covars
        means = np.empty((len(kernels), 2 * size))
        covars = np.empty((len(kernels), 2 * size, 2 * size))

        def fill(rows: Array | slice, at_end: Beliefs, at_time: Beliefs, cross: Array) -> None:
            means[rows, :size], means[rows, size:] = at_end.means, at_time.means
            covars[rows, :size, :size], covars[rows, size:, size:] = at_end.covars, at_time.covars
            covars[rows, :size, size:], covars[rows, size:, :size] = cross, _transposed(cross)

        is_inner = self._is_inner[time_of]
        inner, outer = is_inner.nonzero()[0], (~is_inner).nonzero()[0]
        if len(inner):
            moves = move_of[inner]
            at_time = self._start_to_inner.apply(self.before.separate(kernels[inner]), moves)
            at_end = self._inner_to_end.apply(at_time, moves)
            cross = self._inner_to_end.cross_covariances(at_time, moves)
            fill(inner if len(outer) else slice(None), at_end, at_time, cross)  # a slice is faster
        if len(outer):
            moves = move_of[outer]
            at_end = self.after.separate(kernels[outer])
            at_time = self._end_to_outer.apply(at_end, moves)
            cross = self._end_to_outer.cross_covariances(at_end, moves)
            fill(outer, at_end, at_time, _transposed(cross))
        return means, covars


def to_one_time(mover: Mover, objects: Beliefs, times: Sequence[datetime.datetime],
                end: datetime.datetime) -> Beliefs:
    """Move all the objects to `end`. Object j starts at `times[j]`."""
    move_from = {time: move for move, time in enumerate(dict.fromkeys(times))}
    if len(move_from) == 1:
        return mover.to(objects._replace(timestamp=times[0]), end)
    move_of = np.repeat([move_from[time] for time in times], objects.sizes)
    moves = Moves(mover, [(time, end) for time in move_from])
    return moves.apply(objects, move_of)._replace(timestamp=end)
