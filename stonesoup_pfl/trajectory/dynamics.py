"""The motion from each node of a window to the next, linearised about any states.

With reference states r, the motion x' = f(x) + w becomes a linear step between offsets:

    x' - r' = F (x - r) + b + w,    where F is the slope of f at r, and the *drift* b is f(r) - r'

A `SwitchingTransitionModel` has M modes, each with its own steps, and any other model has one. A
search uses the *mean step*, which is the average over the modes in the long run.
"""
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.motion import NO_TIME, Mover, PredictorProtocol, Step, linear_steps
from ..core import mixture
from ..core.jit import Array
from ..core.smoothing import Steps
from ..models import StillModel
from ..support import angular
from ..support.angular import Angles
from ..support.covariances import pseudo_inverse, stds_of
from ..switching import SwitchingTransitionModel
from .errors import models_may_fail
from .priors import BirthPrior

DIFFERENCE_STEP = 1e-3  # of a standard deviation, for a slope by central differences


class _StepKind(NamedTuple):
    """All that a stock model's step depends on. Most windows have only a few kinds."""

    interval: datetime.timedelta
    scan_duration: datetime.timedelta  # of the whole scan that it is in
    opens_scan: bool  # an object switches its mode only in such a step


class Dynamics:
    """Nodes are at the `times`. Tables have a row for each of the T kinds of step between them."""

    def __init__(self, predictor: PredictorProtocol, times: Sequence[datetime.datetime],
                 scan_times: Sequence[datetime.datetime], angles: Angles,
                 births: BirthPrior) -> None:
        self._predictor = predictor
        self._times = times
        self._angles = angles
        self._births = births
        self._is_stock = predictor._is_stock
        self.periodic_axes = angular.wrapping(angles)

        model = predictor.transition_model
        modes = Step(predictor, NO_TIME, {}).by_mode()
        self._size = model.ndim_state
        self._models = [step.model for step, _ in modes]
        self.num_modes = len(modes)
        self.is_linear = self._is_stock and all(step.is_linear for step, _ in modes)
        #: (M): the probability of each mode in the long run.
        self.long_run = np.ones(1)
        if isinstance(model, SwitchingTransitionModel):
            self.long_run = model.long_run
        # An average with lying still would slow an object at every node, however many there are.
        self._is_moving = np.array([not isinstance(mode, StillModel) for mode in self._models])
        if not self.long_run[self._is_moving].any():
            self._is_moving[:] = True

        kinds: dict[_StepKind, int] = {}
        self._kind_of = np.array(  # by node: that of the step into it
            [kinds.setdefault(kind, len(kinds)) for kind in _step_kinds(times, scan_times)])
        self._opens_scan = np.array([kind.opens_scan for kind in kinds])
        # These two are (M, T, n, n). The matrices serve only linear models.
        self._matrices, self._noises = self._tabulate(modes, list(kinds))
        self._mean_matrices = self._mean(self._matrices)
        self._mean_noises = self._mean(self._noises)
        self._back_matrices, self._back_noises = self._reverse(
            self._mean_matrices, self._mean_noises)

        switches = np.tile(np.eye(self.num_modes), (len(kinds), 1, 1))
        for number, kind in enumerate(kinds):
            if kind.opens_scan and self.num_modes > 1:
                switches[number] = model._transition_matrix_for(kind.scan_duration)
        with np.errstate(divide='ignore'):
            self._log_switches = np.log(switches)
            self.log_long_run = np.log(self.long_run)

    def _tabulate(self, modes: Sequence[tuple[Step, float]],
                  kinds: Sequence[_StepKind]) -> tuple[Array, Array]:
        """The matrix and the noise of each kind of step in each mode."""
        # A step that is only part of a scan has the noise that the filter gave it.
        divided = {kind.scan_duration for kind in kinds if kind.interval != kind.scan_duration}
        movers = {duration: Mover.for_scan(self._predictor, duration) for duration in divided}
        noise_scales = np.ones(len(kinds))
        for number, kind in enumerate(kinds):
            if kind.scan_duration in movers:
                noise_scales[number] = movers[kind.scan_duration].noise_scale(kind.interval)

        intervals = [kind.interval for kind in kinds]
        matrices, noises = [], []
        for step, mode_scale in modes:
            mode_matrices, mode_noises = self._tabulate_mode(step, intervals)
            matrices.append(mode_matrices)
            noises.append(mode_noises * mode_scale**2 * noise_scales[:, None, None])
        return np.array(matrices), np.array(noises)

    def _tabulate_mode(self, step: Step,
                       intervals: list[datetime.timedelta]) -> tuple[Array, Array]:
        if step.is_linear:
            return linear_steps(step.model, intervals)
        noises = np.zeros((len(intervals), self._size, self._size))
        for number, interval in enumerate(intervals):
            if interval:
                noises[number] = Step(self._predictor, interval, {}, step.model).noise(self._size)
        return np.tile(np.eye(self._size), (len(intervals), 1, 1)), noises

    def wrapped(self, gaps: Array) -> Array:
        """Wrap the angles of differences (..., n) between states, in place."""
        return angular.wrap_axes(gaps, self.periodic_axes)

    def log_switches(self, first: int, count: int) -> Array:
        """The log probabilities (N, M, M) of switching modes, into the nodes from `first`."""
        return self._log_switches[self._kind_of[first:first + count]]

    def along(self, first: int, references: Array, stds: Array) -> Steps:
        """Each mode's steps (M, N, ...), about the `references` (N, n) of the nodes from `first`.

        `stds` (N, n) are the scales on which a nonlinear model's slopes matter.
        """
        kinds = self._kind_of[first:first + len(references)]
        previous = np.concatenate((references[:1], references[:-1]))
        matrices = self._matrices.take(kinds, 1)
        if self.is_linear:
            moved = np.einsum('mkab,kb->mka', matrices, previous)
        else:
            moved = np.tile(previous, (self.num_modes, 1, 1))
            nodes = first + np.arange(len(references))
            for mode in range(self.num_modes):
                moved[mode, 1:], matrices[mode, 1:] = self._linearise(
                    mode, nodes[1:], previous[1:], stds[1:])
        return Steps(matrices, self.wrapped(moved - references), self._noises.take(kinds, 1))

    def mix_modes(self, first: int, mode_probs: Array, by_mode: Steps) -> Steps:
        """Merge the steps that `along` gives, by the modes' probabilities (N, M) at each node."""
        if self.num_modes == 1:
            return Steps(by_mode.matrices[0], by_mode.drifts[0], by_mode.noises[0])
        if not self._is_moving.all():  # an object that is moving can stop only where a scan opens
            opens_scan = self._opens_scan[self._kind_of[first:first + len(mode_probs)]]
            keeps_moving = ~opens_scan & (mode_probs[:, self._is_moving].sum(axis=1) > 0.5)
            mode_probs = mode_probs.copy()
            mode_probs[keeps_moving] = self._given_moving(mode_probs[keeps_moving])
        matrices, drifts, noises = (
            np.einsum('km,mk...->k...', mode_probs, array) for array in by_mode)
        gaps = by_mode.drifts - drifts
        noises += np.einsum('km,mka,mkb->kab', mode_probs, gaps, gaps)
        return Steps(np.ascontiguousarray(matrices), np.ascontiguousarray(drifts),
                     np.ascontiguousarray(noises))

    def mean_steps(self, start: int, end: int, reference: Array, stds: Array) -> Steps:
        """The mean steps from one node to another, either way, all about one reference state."""
        first = min(start, end)
        count = abs(end - start) + 1
        kinds = self._kind_of[first:first + count]
        if self.is_linear:
            matrices = self._mean_matrices[kinds]
            drifts = matrices @ reference - reference
        else:
            by_mode = self.along(first, np.tile(reference, (count, 1)), np.tile(stds, (count, 1)))
            matrices, drifts = self._mean(by_mode.matrices), self._mean(by_mode.drifts)
        if start <= end:
            return Steps(matrices, drifts, self._mean_noises[kinds])
        order = np.append(0, np.arange(count - 1, 0, -1))  # the first row of `Steps` is not used
        return self._backward(kinds[order], matrices[order], drifts[order], reference)

    def move(self, means: Array, covars: Array, start: int, end: int) -> tuple[Array, Array]:
        """Move kernels (K, n) from one node to another, either way, by the mean steps."""
        for node in range(start + 1, end + 1):
            kind = self._kind_of[node]
            if self.is_linear:
                means, covars = mixture.transform(self._mean_matrices, self._mean_noises,
                                                  np.full(len(means), kind), means, covars)
            else:
                slopes, drifts = self._mean_step_about(node, means, covars)
                means = means + drifts
                covars = _transform(slopes, covars) + self._mean_noises[kind]
        for node in range(start, end, -1):
            slopes, drifts = self._mean_step_about(node, means, covars)
            back = self._backward(self._kind_of[node], slopes, drifts, means)
            means = means + back.drifts
            covars = _transform(back.matrices, covars) + back.noises
        return means, covars

    def _mean_step_about(self, node: int, means: Array, covars: Array) -> tuple[Array, Array]:
        """The slopes and drifts of the mean step into a node, about each kernel's mean."""
        if self.is_linear:
            matrix = self._mean_matrices[self._kind_of[node]]
            return matrix, means @ matrix.T - means
        nodes = np.full(len(means), node)
        stds = stds_of(covars)
        by_mode = [self._linearise(mode, nodes, means, stds) for mode in range(self.num_modes)]
        drifts = self.wrapped(np.array([moved - means for moved, _ in by_mode]))
        return self._mean(np.array([slopes for _, slopes in by_mode])), self._mean(drifts)

    def _mean(self, by_mode: Array) -> Array:
        return np.tensordot(self._given_moving(self.long_run), by_mode, 1)

    def _given_moving(self, mode_probs: Array) -> Array:
        moving = np.where(self._is_moving, mode_probs, 0.0)
        return moving / moving.sum(axis=-1, keepdims=True)

    def _reverse(self, matrices: Array, noises: Array) -> tuple[Array, Array]:
        """The slopes and noises of the same steps, backward in time.

        An inverse would blow up whatever a step damps. So the earlier state is taken to have the
        birth density, and is conditioned on the later.
        """
        prior = self._births.covar
        predicted = _transform(matrices, prior) + noises
        gains = prior @ matrices.swapaxes(-1, -2) @ pseudo_inverse(predicted)
        rest = np.eye(self._size) - gains @ matrices
        return gains, _transform(rest, prior) + _transform(gains, noises)

    def _backward(self, kinds: Array, matrices: Array, drifts: Array, references: Array) -> Steps:
        """Reverse some mean steps, whose `matrices` and `drifts` are about the `references`."""
        if self.is_linear:
            gains, noises = self._back_matrices[kinds], self._back_noises[kinds]
        else:
            gains, noises = self._reverse(matrices, self._mean_noises[kinds])
        prior_means = self._births.offsets(references)[..., None]
        back_drifts = prior_means - gains @ (matrices @ prior_means + drifts[..., None])
        return Steps(gains, np.ascontiguousarray(back_drifts[..., 0]), noises)

    def _linearise(self, mode: int, nodes: Array, points: Array,
                   stds: Array) -> tuple[Array, Array]:
        """Where each point moves in the step into its node, and the slopes of that."""
        size = self._size
        moved = np.empty(points.shape)
        slopes = np.empty((len(points), size, size))
        # Only a user's own model may depend on the time itself, and so needs a call for each node.
        is_stock_model = type(self._models[mode]).__module__.startswith('stonesoup')
        batches = self._kind_of[nodes] if self._is_stock and is_stock_model else nodes
        directions = np.concatenate((np.zeros((1, size)), np.eye(size), -np.eye(size)))
        for batch in np.unique(batches).tolist():
            rows = np.flatnonzero(batches == batch)
            # The floors keep a step from being lost to rounding where there is no variance.
            steps = DIFFERENCE_STEP * stds[rows] + 1e-9 * np.abs(points[rows]) + 1e-12
            probes = points[rows, None] + directions * steps[:, None]
            values = self._function(mode, int(nodes[rows[0]]), probes.reshape(-1, size))
            values = values.reshape(probes.shape)
            rises = self.wrapped(values[:, 1:1 + size] - values[:, 1 + size:])
            moved[rows] = values[:, 0]
            slopes[rows] = (rises / (2 * steps[:, :, None])).swapaxes(1, 2)
        return moved, slopes

    def _function(self, mode: int, node: int, points: Array) -> Array:
        """Move points through the step into a node, without noise."""
        start, end = self._times[node - 1], self._times[node]
        with models_may_fail():
            if self._is_stock:
                step = Step(self._predictor, end - start, {}, self._models[mode])
                return step.function(Beliefs.empty(start, self._angles), points)
            # A user's own predictor moves only objects, so each point becomes one.
            count = len(points)
            no_covars = np.zeros((count, self._size, self._size))
            kernels = Beliefs.of_one(np.ones(count), points, no_covars, self._angles)
            objects = kernels.separate(np.arange(count))
            if self.num_modes > 1:
                objects = objects._replace(modes=np.eye(self.num_modes)[[mode] * count])
            return Mover(self._predictor).to(objects._replace(timestamp=start), end).means


def _transform(matrices: Array, covars: Array) -> Array:
    return matrices @ covars @ matrices.swapaxes(-1, -2)


def _step_kinds(times: Sequence[datetime.datetime],
                scan_times: Sequence[datetime.datetime]) -> list[_StepKind]:
    """The kind of the step into each node."""
    kinds = [_StepKind(NO_TIME, NO_TIME, False)]
    edges = [times[0], *scan_times]
    end = 1  # the edge that ends the present scan
    for previous, time in zip(times, times[1:]):
        while end < len(scan_times) and edges[end] < time:
            end += 1
        scan_start = edges[end - 1]
        kinds.append(_StepKind(time - previous, edges[end] - scan_start, previous == scan_start))
    return kinds
