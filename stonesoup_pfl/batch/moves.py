"""Move each kernel to a time of its own, as a report with many times needs."""
import datetime
from collections.abc import Iterator, Sequence

import numpy as np

from ..core import mixture
from ..core.jit import Array
from . import modes
from .beliefs import Beliefs
from .motion import NO_TIME, Mover, Step, linear_steps

Span = tuple[datetime.datetime, datetime.datetime]


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class Moves:
    """Several moves within a scan, each from a start to an end. Each kernel makes one of them.

    Under linear models the moves are matrices, and all kernels move at once. Any other motion,
    and any predictor of a user's own, is called once for each move.
    """

    def __init__(self, mover: Mover, spans: Sequence[Span]) -> None:
        self.mover, self.spans = mover, spans
        self.intervals = [end - start for start, end in spans]
        #: For each mode of the motion: its matrices and noises, (T, n, n).
        self._linear: list[tuple[Array, Array]] = []
        if len(spans) > 1 and mover.predictor._moves_by_matrix:
            self._linear = [self._matrices(step, scale) for step, scale in Step(
                mover.predictor, NO_TIME, {}).by_mode()]

    def _matrices(self, step: Step, mode_scale: float) -> tuple[Array, Array]:
        matrices, noises = linear_steps(step.model, self.intervals)
        scales = np.array([self.mover.noise_scale(interval) for interval in self.intervals])
        noises *= mode_scale**2 * scales[:, None, None]
        # Going backward, the noise comes before the function.
        back = np.array([interval < NO_TIME for interval in self.intervals])
        noises[back] = matrices[back] @ noises[back] @ _transposed(matrices[back])
        return matrices, noises

    def _one_by_one(self, kernels: Beliefs, which: Array) -> Iterator[tuple[int, Array, Beliefs]]:
        """Each move that is made, the places of its kernels, and those kernels at its start."""
        for move in np.unique(which).tolist():
            places = (which == move).nonzero()[0]
            yield move, places, kernels.separate(places)._replace(timestamp=self.spans[move][0])

    def apply(self, kernels: Beliefs, which: Array) -> Beliefs:
        """The kernels after their moves, which `which` (K) numbers. The result has no one time."""
        kernels = kernels._replace(timestamp=None)
        if not self._linear or kernels.are_particles:
            means, covars = kernels.means.copy(), kernels.covars.copy()
            for move, places, chosen in self._one_by_one(kernels, which):
                moved = self.mover.to(chosen, self.spans[move][1])
                means[places], covars[places] = moved.means, moved.covars
            return kernels._replace(means=means, covars=covars).gathered()
        by_mode = []
        for matrices, noises in self._linear:
            means, covars = mixture.transform(
                matrices, noises, which, kernels.means, kernels.covars)
            by_mode.append(kernels._replace(means=means, covars=covars))
        if len(by_mode) == 1:
            return by_mode[0].gathered()
        return modes.blended(by_mode, self._mode_chances(kernels))

    def cross_covariances(self, kernels: Beliefs, which: Array) -> Array:
        """Of each kernel after its move with itself before it, (K, n, n)."""
        if not self._linear:
            cross = np.empty(kernels.covars.shape)
            for move, places, chosen in self._one_by_one(kernels, which):
                step = Step(self.mover.predictor, self.intervals[move], {})
                cross[places] = step.cross_covariances(chosen)
            return cross
        if len(self._linear) == 1:
            return self._linear[0][0][which] @ kernels.covars
        by_mode = np.array([matrices[which] for matrices, _ in self._linear])
        return np.einsum('km,mkab->kab', self._mode_chances(kernels), by_mode) @ kernels.covars

    def _mode_chances(self, kernels: Beliefs) -> Array:
        return modes.chances(kernels, self.mover.predictor.transition_model)


class Bridge:
    """Ties kernels that move from `before` to `after` to their states at some `times`.

    A detection then updates the kernel of `after` through the state at its own time. That is
    exact for a time between the two. For any other, the motion to or from that time is taken to
    be independent of the kernel.
    """

    def __init__(self, mover: Mover, before: Beliefs, after: Beliefs,
                 times: Sequence[datetime.datetime]) -> None:
        self.before, self.after = before, after
        start, end = before.timestamp or times[0], after.timestamp or times[0]
        self._is_between = np.array(
            [start <= time <= end and not after.are_particles for time in times])
        inner = [time for time, between in zip(times, self._is_between) if between]
        outer = [time for time, between in zip(times, self._is_between) if not between]
        #: Each time's place among the inner ones or the outer ones.
        self._places = np.where(
            self._is_between, self._is_between.cumsum(), (~self._is_between).cumsum()) - 1
        self._from_start = Moves(mover, [(start, time) for time in inner])
        self._to_end = Moves(mover, [(time, end) for time in inner])
        self._from_end = Moves(mover, [(end, time) for time in outer])

    def joint(self, kernels: Array, times: Array) -> tuple[Array, Array]:
        """Kernels of twice the size: the state of `after`, then that at the time of each."""
        size, places = self.after.means.shape[1], self._places[times]
        if self.after.are_particles:
            kept = self.after.separate(kernels)
            return np.hstack((kept.means, self._from_end.apply(kept, places).means)), kept.covars
        means = np.empty((len(kernels), 2 * size))
        covars = np.empty((len(kernels), 2 * size, 2 * size))

        def put(rows: Array | slice, kept: Beliefs, seen: Beliefs, cross: Array) -> None:
            means[rows, :size], means[rows, size:] = kept.means, seen.means
            covars[rows, :size, :size], covars[rows, size:, size:] = kept.covars, seen.covars
            covars[rows, :size, size:], covars[rows, size:, :size] = cross, _transposed(cross)

        is_between = self._is_between[times]
        inner, outer = is_between.nonzero()[0], (~is_between).nonzero()[0]
        if len(inner):
            which = places[inner]
            seen = self._from_start.apply(self.before.separate(kernels[inner]), which)
            put(inner if len(outer) else slice(None), self._to_end.apply(seen, which), seen,
                self._to_end.cross_covariances(seen, which))
        if len(outer):
            kept, which = self.after.separate(kernels[outer]), places[outer]
            put(outer, kept, self._from_end.apply(kept, which),
                _transposed(self._from_end.cross_covariances(kept, which)))
        return means, covars


def to_one_time(mover: Mover, objects: Beliefs, times: Sequence[datetime.datetime],
                end: datetime.datetime) -> Beliefs:
    """Objects that are each at one of the `times`, all moved to `end`."""
    places = {time: place for place, time in enumerate(dict.fromkeys(times))}
    if len(places) == 1:
        return mover.to(objects._replace(timestamp=times[0]), end)
    which = np.repeat([places[time] for time in times], objects.sizes)
    moves = Moves(mover, [(time, end) for time in places])
    return moves.apply(objects, which)._replace(timestamp=end)
