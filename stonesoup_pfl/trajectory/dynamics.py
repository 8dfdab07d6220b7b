"""The motion from each node of a window to the next, linearised along any path."""
import datetime
from collections.abc import Sequence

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
from .births import BirthPrior
from .errors import models_may_fail

DIFFERENCE = 1e-3  # of a standard deviation: the step of a central difference


class Dynamics:
    """It has M modes, and a table of the T kinds of step that the window's nodes have."""

    def __init__(self, predictor: PredictorProtocol, times: Sequence[datetime.datetime],
                 scan_times: Sequence[datetime.datetime], angles: Angles,
                 births: BirthPrior) -> None:
        self.predictor, self.times, self.angles = predictor, times, angles
        self.is_stock = predictor._is_stock
        self.wrapping, self.births = angular.wrapping(angles), births
        model = predictor.transition_model
        self.size = model.ndim_state
        modes = Step(predictor, NO_TIME, {}).by_mode()
        self.models = [step.model for step, _ in modes]
        self.is_linear = self.is_stock and all(step.is_linear for step, _ in modes)
        self.shares = model.long_run if isinstance(model, SwitchingTransitionModel) else np.ones(1)
        # An average with lying still would slow an object at every node, however many there are.
        self._moves = np.array([not isinstance(one, StillModel) for one in self.models])
        if not self.shares[self._moves].any():
            self._moves[:] = True

        kinds: dict[tuple[datetime.timedelta, datetime.timedelta, bool], int] = {}
        self.kinds = np.array([kinds.setdefault(step, len(kinds))
                               for step in _steps(times, scan_times)])
        self.intervals = [interval for interval, _, _ in kinds]
        self._opens_scan = np.array([opens_scan for _, _, opens_scan in kinds])
        movers = {duration: Mover.for_scan(predictor, duration)
                  for duration in {duration for interval, duration, _ in kinds
                                   if interval != duration}}
        scales = np.array([movers[duration].noise_scale(interval) if duration in movers else 1.0
                           for interval, duration, _ in kinds])
        tables = [self._table(step) for step, _ in modes]
        #: (M, T, n, n). The matrices serve only linear models.
        self.matrices = np.array([matrices for matrices, _ in tables])
        self.noises = np.array([noises * scale**2 * scales[:, None, None]
                                for (_, noises), (_, scale) in zip(tables, modes)])
        self.mean_matrices = self._mean(self.matrices)
        self.mean_noises = self._mean(self.noises)
        self.back_matrices, self.back_noises = self._reversed(self.mean_matrices, self.mean_noises)
        switches = [model._switches(duration) if opens_scan and len(modes) > 1
                    else np.eye(len(modes)) for _, duration, opens_scan in kinds]
        with np.errstate(divide='ignore'):
            self.log_switches, self.log_shares = np.log(switches), np.log(self.shares)

    def _table(self, step: Step) -> tuple[Array, Array]:
        if step.is_linear:
            return linear_steps(step.model, self.intervals)
        noises = [Step(self.predictor, interval, {}, step.model).noise(self.size) if interval
                  else np.zeros((self.size, self.size)) for interval in self.intervals]
        return np.tile(np.eye(self.size), (len(noises), 1, 1)), np.array(noises)

    def along(self, first: int, path: Array, stds: Array) -> tuple[Array, Array, Array]:
        """The arrays of `Steps` for each mode, as offsets from a path (N, n) from node `first`.

        `stds` (N, n) are the scales on which a nonlinear model's slopes matter.
        """
        kinds = self.kinds[first:first + len(path)]
        before = np.concatenate((path[:1], path[:-1]))
        matrices = self.matrices.take(kinds, 1)
        if self.is_linear:
            moved = np.einsum('mkab,kb->mka', matrices, before)
        else:
            moved, nodes = np.tile(before, (len(matrices), 1, 1)), first + np.arange(len(path))
            for mode in range(len(matrices)):
                moved[mode, 1:], matrices[mode, 1:] = self._linearise(
                    mode, nodes[1:], before[1:], stds[1:])
        return matrices, self.wrapped(moved - path), self.noises.take(kinds, 1)

    def wrapped(self, gaps: Array) -> Array:
        if self.wrapping:
            gaps[..., self.wrapping] = angular.wrap(gaps[..., self.wrapping])
        return gaps

    def _linearise(self, mode: int, nodes: Array, points: Array,
                   stds: Array) -> tuple[Array, Array]:
        """Where each point moves in the step into its node, and the slopes of that."""
        moved, slopes = np.empty(points.shape), np.empty((len(points), self.size, self.size))
        # Only a model of a user's own may depend on the time itself.
        is_timeless = self.is_stock and type(self.models[mode]).__module__.startswith('stonesoup')
        groups = self.kinds[nodes] if is_timeless else nodes
        signs = np.concatenate((np.zeros((1, self.size)), np.eye(self.size), -np.eye(self.size)))
        for group in np.unique(groups).tolist():
            rows = np.flatnonzero(groups == group)
            steps = DIFFERENCE * stds[rows] + 1e-9 * np.abs(points[rows]) + 1e-12
            probes = points[rows, None] + signs * steps[:, None]
            values = self._function(mode, int(nodes[rows[0]]), probes.reshape(-1, self.size))
            values = values.reshape(probes.shape)
            rises = self.wrapped(values[:, 1:1 + self.size] - values[:, 1 + self.size:])
            moved[rows] = values[:, 0]
            slopes[rows] = (rises / (2 * steps[:, :, None])).swapaxes(1, 2)
        return moved, slopes

    def _function(self, mode: int, node: int, points: Array) -> Array:
        start, end, count = self.times[node - 1], self.times[node], len(points)
        with models_may_fail():
            if self.is_stock:
                step = Step(self.predictor, end - start, {}, self.models[mode])
                return step.function(Beliefs.empty(start, self.angles), points)
            certain = np.zeros((count, self.size, self.size))
            kernels = Beliefs.of_one(np.ones(count), points, certain, self.angles)
            kernels = kernels.separate(np.arange(count))
            if len(self.models) > 1:
                kernels = kernels._replace(modes=np.eye(len(self.models))[[mode] * count])
            return Mover(self.predictor).to(kernels._replace(timestamp=start), end).means

    def _reversed(self, matrices: Array, noises: Array) -> tuple[Array, Array]:
        """The slopes and noises of the same steps, backward in time.

        An inverse would blow up whatever a step damps. So the earlier state is taken to have the
        birth density, and is conditioned on the later.
        """
        prior = self.births.covar
        spreads = _transformed(matrices, prior) + noises
        gains = prior @ matrices.swapaxes(-1, -2) @ pseudo_inverse(spreads)
        rest = np.eye(self.size) - gains @ matrices
        return gains, _transformed(rest, prior) + _transformed(gains, noises)

    def _back_drifts(self, gains: Array, matrices: Array, drifts: Array, points: Array) -> Array:
        """Those of the reversed steps. Both kinds of drift are offsets from the points."""
        centres = self.births.offsets(points)[..., None]
        return (centres - gains @ (matrices @ centres + drifts[..., None]))[..., 0]

    def move(self, means: Array, covars: Array, start: int, end: int) -> tuple[Array, Array]:
        """Kernels (K, n) from one node to another, either way, under the mean of the modes."""
        for node in range(start + 1, end + 1):
            if self.is_linear:
                kinds = np.full(len(means), self.kinds[node])
                means, covars = mixture.transform(
                    self.mean_matrices, self.mean_noises, kinds, means, covars)
            else:
                slopes, drifts = self._about(node, means, covars)
                means = means + drifts
                covars = _transformed(slopes, covars) + self.mean_noises[self.kinds[node]]
        for node in range(start, end, -1):
            kind, (slopes, drifts) = self.kinds[node], self._about(node, means, covars)
            gains, noises = self.back_matrices[kind], self.back_noises[kind]
            if not self.is_linear:
                gains, noises = self._reversed(slopes, self.mean_noises[kind])
            means = means + self._back_drifts(gains, slopes, drifts, means)
            covars = _transformed(gains, covars) + noises
        return means, covars

    def _about(self, node: int, means: Array, covars: Array) -> tuple[Array, Array]:
        """The slopes and drifts of the mean step into a node, as offsets from each kernel."""
        if self.is_linear:
            matrix = self.mean_matrices[self.kinds[node]]
            return matrix, means @ matrix.T - means
        stds, nodes = stds_of(covars), np.full(len(means), node)
        by_mode = [self._linearise(mode, nodes, means, stds) for mode in range(len(self.models))]
        drifts = self.wrapped(np.array([moved - means for moved, _ in by_mode]))
        return self._mean(np.array([slopes for _, slopes in by_mode])), self._mean(drifts)

    def _mean(self, by_mode: Array) -> Array:
        return np.tensordot(self._if_moving(self.shares), by_mode, 1)

    def _if_moving(self, chances: Array) -> Array:
        moving = chances * self._moves
        return moving / moving.sum(axis=-1, keepdims=True)

    def under(self, first: int, modes: Array, motion: tuple[Array, Array, Array]) -> Steps:
        """From what `along` gives: the moments of steps whose modes have these chances (N, M)."""
        if len(self.models) == 1:
            return Steps(*(array[0] for array in motion))
        if not self._moves.all():  # one that is moving can stop only where a scan opens
            goes_on = ~self._opens_scan[self.kinds[first:first + len(modes)]] & (
                modes[:, self._moves].sum(axis=1) > 0.5)
            modes = modes.copy()
            modes[goes_on] = self._if_moving(modes[goes_on])
        matrices, drifts, noises = (np.einsum('km,mk...->k...', modes, array) for array in motion)
        gaps = motion[1] - drifts
        noises += np.einsum('km,mka,mkb->kab', modes, gaps, gaps)
        return Steps(*map(np.ascontiguousarray, (matrices, drifts, noises)))

    def away(self, start: int, end: int, mean: Array, stds: Array) -> Steps:
        """From one node to another, either way, as offsets from one state, under the mean mode."""
        first, count = min(start, end), abs(end - start) + 1
        kinds = self.kinds[first:first + count]
        if self.is_linear:
            matrices = self.mean_matrices[kinds]
            drifts = matrices @ mean - mean
        else:
            by_mode = self.along(first, np.tile(mean, (count, 1)), np.tile(stds, (count, 1)))
            matrices, drifts = self._mean(by_mode[0]), self._mean(by_mode[1])
        if start <= end:
            return Steps(matrices, drifts, self.mean_noises[kinds])
        order = np.append(0, np.arange(count - 1, 0, -1))  # the first row of `Steps` is not used
        kinds, matrices, drifts = kinds[order], matrices[order], drifts[order]
        gains, noises = self.back_matrices[kinds], self.back_noises[kinds]
        if not self.is_linear:
            gains, noises = self._reversed(matrices, self.mean_noises[kinds])
        return Steps(gains, np.ascontiguousarray(self._back_drifts(gains, matrices, drifts, mean)),
                     noises)


def _transformed(matrices: Array, covars: Array) -> Array:
    return matrices @ covars @ matrices.swapaxes(-1, -2)


def _steps(times: Sequence[datetime.datetime], scan_times: Sequence[datetime.datetime],
           ) -> list[tuple[datetime.timedelta, datetime.timedelta, bool]]:
    """Into each node: the interval, that of its whole scan, and whether it opens the scan."""
    steps, edges, scan = [(NO_TIME, NO_TIME, False)], [times[0], *scan_times], 1
    for before, time in zip(times, times[1:]):
        while scan < len(scan_times) and edges[scan] < time:
            scan += 1
        steps.append((time - before, edges[scan] - edges[scan - 1], before == edges[scan - 1]))
    return steps
