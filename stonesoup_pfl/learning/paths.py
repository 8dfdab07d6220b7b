r"""The term of the objective for what the trajectories' detections measure.

.. math:: \sum_\text{trajectories} \log \int f_b(x_0) \prod f(x_k \mid x_{k-1})
          \prod f(z \mid x) \, dx

The models are linearised once, about the smoothed paths. A path has a node only where it is
detected or where its mode may switch, so other objects' times cost nothing.
"""
import copy
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from stonesoup.models.transition import TransitionModel

from ..birth import UniformBirthDensity
from ..core import evidence
from ..core.gaussians import LOG_ROOT_TWO_PI
from ..core.jit import Array
from ..support import markov
from ..support.covariances import stds_of
from ..switching import SwitchingTransitionModel
from ..trajectory.dynamics import Dynamics
from ..trajectory.recording import Look
from ..trajectory.score import Trajectory, prior_of
from . import motion
from .explained import Explained
from .parameters import Parameters


class _Path(NamedTuple):
    """One trajectory's part of `evidence.PathArrays`, and of the arrays of `Paths`."""

    prior_mean: Array
    prior_covar: Array
    speed_axes: Array  # true where `birth_speed` scales the prior
    log_constant: float
    matrices: Array
    drifts: Array
    noises: Array
    steps: Array  # by node: the intervals for which the mode may switch before it
    nodes: Array  # by detection, as the next three are
    looks: list[Look]
    means: Array
    num_rows: Array
    slopes: Array
    residuals: Array
    pull_slopes: Array  # by node
    pull_values: Array


def _pull_rows(trajectory: Trajectory, places: Array, leverages: Array) -> tuple[Array, Array]:
    r"""By node, the slopes and the value of a row that has the gradient of the score's pulls.

    Without them, the linear models let a path without range shrink for nothing, and then its
    motion seems ever calmer. A pull is the gradient of :math:`-c / 2`, where the leverage
    :math:`c` is :math:`\operatorname{tr}(J P J^T)`. So the row has the residual :math:`\sqrt{c}`.
    """
    pulls = np.zeros((places[-1] + 1, trajectory.pulls.shape[1]))
    np.add.at(pulls, places, trajectory.pulls)
    # No node's leverage is above the size of its state. It seems so where a path has not settled,
    # since the covariances are then from other slopes.
    values = np.sqrt(np.bincount(places, leverages).clip(0, pulls.shape[1]))
    values[~pulls.any(axis=1)] = 0.0
    return pulls / np.where(values > 0, values, np.inf)[:, None], values


def _path(stretch: Explained, trajectory: Trajectory, unit: TransitionModel,
          scan_steps: Array) -> _Path:
    window, detections = stretch.window, trajectory.detections
    looks = window.look_of[detections]
    detected = window.looks.nodes[looks]
    first = 0 if trajectory.origin >= 0 else int(detected[0])
    # The scan before it gives the length of its first, on which a model's noise may depend.
    scans = np.arange(max(int(window.scan_nodes.searchsorted(first, 'right')) - 1, 0),
                      min(window.scan_nodes.searchsorted(detected[-1]) + 1, window.num_scans))
    scan_nodes = window.scan_nodes[scans]
    nodes = np.union1d([first, *detected], scan_nodes)
    rows = (nodes - trajectory.first_node).clip(0, len(trajectory.means) - 1)
    means, stds = trajectory.means[rows], stds_of(trajectory.covars[rows])
    predictor = copy.copy(window.model.predictor)
    predictor.transition_model = unit
    dynamics = Dynamics(predictor, [window.times[node] for node in nodes],
                        [window.times[node] for node in scan_nodes], window.model.angles,
                        window.births)
    matrices, drifts, noises = dynamics.along(0, means, stds)
    if (still := motion.still_model(unit)) is not None:
        stopping = still.matrix(datetime.timedelta.max)
        matrices = np.concatenate((matrices, np.broadcast_to(stopping, matrices[:1].shape)))
        stopped = dynamics.wrapped(np.roll(means, 1, axis=0) @ stopping - means)
        drifts = np.concatenate((drifts, stopped[None]))
        noises = np.concatenate((noises, np.zeros(noises[:1].shape)))
    steps = np.zeros(len(nodes))
    steps[nodes.searchsorted(scan_nodes[:-1]) + 1] = scan_steps[scans[1:]]

    start, places = int(nodes.searchsorted(first)), nodes.searchsorted(detected)
    kept = slice(start, places[-1] + 1)
    parts = [window.parts[look] for look in looks]
    predicted, slopes = window.linearise(looks, means[places], stds[places])
    residuals = window.whitened(looks, window.looks.values[detections] - predicted)
    num_rows = np.array([len(part.model.periodic) for part in parts])
    is_row = np.arange(window.num_rows) < num_rows[:, None]
    log_constant = sum(part.model.log_scale for part in parts) - LOG_ROOT_TWO_PI * num_rows.sum()
    leverages = window.looks.weights[looks, trajectory.hypothesis.noises] * np.einsum(
        'dza,dab,dzb->d', slopes, trajectory.covars[rows[places]], slopes)

    births, speed_axes = window.births, np.zeros(window.size, bool)
    prior_mean, prior_covar = prior_of(window, trajectory.origin)
    if trajectory.origin < 0:
        log_constant += births.log_ratios(means[[start]], trajectory.covars[rows[[start]]])[0]
        if isinstance(births.density, UniformBirthDensity):
            speed_axes = ~np.isin(np.arange(window.size), births.density.mapping)
    return _Path(births.offsets(means[start], prior_mean), prior_covar, speed_axes,
                 float(log_constant), matrices[:, kept], drifts[:, kept], noises[:, kept],
                 steps[kept], places - start, parts, means[places], num_rows, slopes[is_row],
                 residuals[is_row], *_pull_rows(trajectory, places - start, leverages))


def _starts(counts: Sequence[int] | Array) -> Array:
    return np.append(0, np.cumsum(counts)).astype(np.int64)


class Paths:
    """Those of a sample, which must have one. `unit` is the model whose `motion` is 1."""

    def __init__(self, stretches: Sequence[Explained], tried: Parameters, unit: TransitionModel,
                 interval: datetime.timedelta | None) -> None:
        self.tried, self.unit = tried, unit
        paths, tags = [], []
        for stretch in stretches:
            scan_steps = stretch.steps(
                unit.interval if isinstance(unit, SwitchingTransitionModel) else interval)
            for trajectory in stretch.trajectories:
                paths.append(_path(stretch, trajectory, unit, scan_steps))
                tags.append(stretch.tag)
        #: By path.
        self.tags = np.array(tags)
        self._prior_covars = np.array([path.prior_covar for path in paths])
        self._speed_axes = np.array([path.speed_axes for path in paths])
        self._log_constants = np.array([path.log_constant for path in paths])

        node_starts = _starts([len(path.steps) for path in paths])
        #: By detection: its look, its path's node and state there, and that path's number.
        self.looks = [look for path in paths for look in path.looks]
        self.nodes = np.concatenate(
            [path.nodes + start for path, start in zip(paths, node_starts)])
        self.means = np.concatenate([path.means for path in paths])
        self.path_of = np.arange(len(paths)).repeat([len(path.looks) for path in paths])
        self.sensors = np.array([look.sensor for look in self.looks])
        self._tail_probs = np.array([look.tail_prob for look in self.looks], float)
        self._tail_scales = np.array([look.tail_scale for look in self.looks], float)
        #: By row, whitened by the narrow noise that was tried.
        self.residuals = np.concatenate([path.residuals for path in paths])
        steps = np.concatenate([path.steps for path in paths])
        self._steps = np.unique(steps[steps > 0])
        self.arrays = evidence.PathArrays(
            node_starts, np.array([path.prior_mean for path in paths]),
            np.concatenate([path.matrices for path in paths], axis=1),
            np.concatenate([path.drifts for path in paths], axis=1),
            np.concatenate([path.noises for path in paths], axis=1),
            np.where(steps > 0, self._steps.searchsorted(steps), -1),
            self.nodes.searchsorted(np.arange(node_starts[-1] + 1)),
            _starts(np.concatenate([path.num_rows for path in paths])),
            np.concatenate([path.slopes for path in paths]),
            np.concatenate([path.pull_slopes for path in paths]),
            np.concatenate([path.pull_values for path in paths]))

    def __len__(self) -> int:
        return len(self.tags)

    def _modes(self, parameters: Parameters) -> evidence.Modes:
        if isinstance(self.unit, SwitchingTransitionModel):  # the user's own account of the modes
            count = len(self.unit.model_list)
            kinds, scales = list(range(count)), [1.0] * count
            chain, shares = self.unit.transition_matrix, self.unit.long_run
        else:
            scales, chain = motion.scales(parameters), motion.chain(parameters)
            kinds = [0] * len(scales)
            if parameters.still_on:
                kinds, scales = [*kinds, 1], [*scales, 0.0]
            shares = np.linalg.solve(np.eye(len(chain)) - chain.T + 1, np.ones(len(chain)))
        return evidence.Modes(np.array(kinds), np.square(scales, dtype=float), shares.clip(0),
                              markov.powers(chain, self._steps))

    def noise_variances(self, parameters: Parameters) -> Array:
        """By detection, over those that were tried."""
        tried = self.tried
        noises = np.full(len(self.sensors), parameters.noise / tried.noise)
        for name, member in {*parameters.factors, *tried.factors}:
            if name == 'noise':
                noises[self.sensors == member] = (
                    parameters.of(name, member) / tried.of(name, member))
        return noises**2

    def _noises(self, parameters: Parameters, variances: Array) -> evidence.Noises:
        """Tails that the parameters do not describe are each sensor's own."""
        if not parameters.tail_prob and not self.tried.tail_prob:
            return evidence.Noises(variances, self._tail_probs, self._tail_scales**2)
        ones = np.ones(len(variances))
        return evidence.Noises(variances, min(parameters.tail_prob, 1 - 1e-12) * ones,
                               parameters.tail_scale**2 * ones)

    def log_evidence(self, parameters: Parameters, arrays: evidence.PathArrays, values: Array,
                     variances: Array, chosen: Array | None) -> tuple[float, Array]:
        """Of all paths or of the `chosen`; and their innovations' products.

        The `arrays` are its own, or have turned rows. `values` (R, W) are those rows' residuals,
        and then their slopes in any unknowns. `variances` are by detection.
        """
        tried = self.tried
        chosen = np.arange(len(self)) if chosen is None else chosen
        motions = np.ones(len(self))
        for (name, member), factor in parameters.factors.items():
            if name == 'motion':
                motions[self.tags == member] = factor
        speeds = np.ones(self._speed_axes.shape)
        if tried.birth_speed:
            speeds[self._speed_axes] = parameters.birth_speed / tried.birth_speed
        log_evidence, products = evidence.log_evidence(
            arrays, chosen, self._prior_covars * speeds[:, :, None] * speeds[:, None],
            motions**2, self._modes(parameters), np.ascontiguousarray(values),
            self._noises(parameters, variances))
        return log_evidence + float(self._log_constants[chosen].sum()), products
