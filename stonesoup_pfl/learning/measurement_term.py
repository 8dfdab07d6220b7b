r"""The objective's term for the values that the trajectories' detections measured.

.. math:: L_\text{measurements} = \sum_\text{trajectories}
          \log \int f_b(x_0) \prod f(x_k \mid x_{k-1}) \prod f(z \mid x) \, dx

The models are linearised once, about the smoothed trajectories. The Kalman filter in
`core.evidence` then gives the integral for any parameters.

A trajectory has a node only where it is detected or where its mode of motion may switch, so other
objects' times cost nothing. A *row* is one measured number of a detection. Its residual and its
slopes are whitened by the noise that was tried: the narrow Gaussian, if that noise has tails.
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
from ..trajectory.records import RecordedPart
from ..trajectory.score import Trajectory, initial_prior
from ..trajectory.window import Window
from . import motion
from .parameters import Parameters
from .stretches import TrackedStretch

#: The kinds of motion that `_linearise_motion` gives, for a model that has no modes of its own.
MOVING = 0
STILL = 1


class _Start(NamedTuple):
    """The Gaussian prior of a trajectory's first node."""

    mean: Array  # as an offset from the smoothed state
    covar: Array
    is_speed_axis: Array  # true where `birth_speed` scales it
    log_ratio: float  # of the true birth density to this Gaussian


class _Motion(NamedTuple):
    """The step into each of a trajectory's N nodes, for each of K kinds of motion."""

    matrices: Array  # (K, N, n, n)
    drifts: Array  # (K, N, n)
    noises: Array  # (K, N, n, n)
    switch_steps: Array  # (N): the number of intervals for which the mode may switch first


class _Detections(NamedTuple):
    """A trajectory's D detections, with their R rows."""

    parts: list[RecordedPart]  # (D)
    nodes: Array  # (D), counted from its first
    means: Array  # (D, n): its smoothed states there
    num_rows: Array  # (D)
    slopes: Array  # (R, n)
    residuals: Array  # (R)
    log_constant: float  # of their Gaussian densities
    pull_slopes: Array  # (N, n), from `_pull_rows`
    pull_values: Array  # (N)


class LinearisedTrajectories:
    """All the trajectories of some stretches, end to end. There must be at least one.

    `unit_motion` is the transition model for a `motion` of 1.
    """

    def __init__(self, stretches: Sequence[TrackedStretch], tried: Parameters,
                 unit_motion: TransitionModel, interval: datetime.timedelta | None) -> None:
        self._tried = tried
        self._unit_motion = unit_motion
        if isinstance(unit_motion, SwitchingTransitionModel):
            interval = unit_motion.interval
        tags, starts, motions, detections = [], [], [], []
        for stretch in stretches:
            window, scan_steps = stretch.window, stretch.steps(interval)
            for trajectory in stretch.trajectories:
                nodes, steps = _linearise_motion(window, trajectory, unit_motion, scan_steps)
                tags.append(stretch.tag)
                starts.append(_start(window, trajectory, nodes[0]))
                motions.append(steps)
                detections.append(_linearise_detections(window, trajectory, nodes))

        # By trajectory.
        self.tags = np.array(tags)
        self._prior_covars = np.array([start.covar for start in starts])
        self._is_speed_axis = np.array([start.is_speed_axis for start in starts])
        self._log_constants = np.array(
            [block.log_constant + start.log_ratio for block, start in zip(detections, starts)])
        node_starts = _starts_of([len(steps.switch_steps) for steps in motions])

        # By detection.
        self.parts = [recorded for block in detections for recorded in block.parts]
        self.means = np.concatenate([block.means for block in detections])
        self.owners = np.arange(len(tags)).repeat([len(block.parts) for block in detections])
        self.sensors = np.array([recorded.sensor for recorded in self.parts])
        self._tail_probs = np.array([recorded.tail_prob for recorded in self.parts], float)
        self._tail_scales = np.array([recorded.tail_scale for recorded in self.parts], float)
        detection_nodes = np.concatenate(
            [block.nodes + first for block, first in zip(detections, node_starts)])

        # By row.
        self.residuals = np.concatenate([block.residuals for block in detections])

        switch_steps = np.concatenate([steps.switch_steps for steps in motions])
        self._distinct_steps = np.unique(switch_steps[switch_steps > 0])
        self.arrays = evidence.TrajectoryArrays(
            node_starts=node_starts,
            prior_means=np.array([start.mean for start in starts]),
            matrices=np.concatenate([steps.matrices for steps in motions], axis=1),
            drifts=np.concatenate([steps.drifts for steps in motions], axis=1),
            noises=np.concatenate([steps.noises for steps in motions], axis=1),
            switch_kinds=np.where(
                switch_steps > 0, self._distinct_steps.searchsorted(switch_steps), -1),
            detection_starts=detection_nodes.searchsorted(np.arange(node_starts[-1] + 1)),
            row_starts=_starts_of(np.concatenate([block.num_rows for block in detections])),
            slopes=np.concatenate([block.slopes for block in detections]),
            pull_slopes=np.concatenate([block.pull_slopes for block in detections]),
            pull_values=np.concatenate([block.pull_values for block in detections]))

    def __len__(self) -> int:
        return len(self.tags)

    def log_evidence(self, parameters: Parameters, arrays: evidence.TrajectoryArrays,
                     values: Array, variances: Array, chosen: Array | None) -> tuple[float, Array]:
        """Return the term for the `chosen` trajectories, or all, and their innovations' products.

        The `arrays` are `self.arrays`, or those of a `SharedNoise`. `values` (R, W) are their
        rows' residuals, and then the rows' slopes in any unknowns. `variances` are by detection.
        """
        if chosen is None:
            chosen = np.arange(len(self))
        motion_factors = np.ones(len(self))
        for (name, member), factor in parameters.factors.items():
            if name == 'motion':
                motion_factors[self.tags == member] = factor
        stretching = np.ones(self._is_speed_axis.shape)
        if self._tried.birth_speed:
            stretching[self._is_speed_axis] = parameters.birth_speed / self._tried.birth_speed
        prior_covars = self._prior_covars * stretching[:, :, None] * stretching[:, None]
        log_evidence, products = evidence.log_evidence(
            arrays, chosen, prior_covars, motion_factors**2, self._modes(parameters),
            np.ascontiguousarray(values), self._noises(parameters, variances))
        return log_evidence + float(self._log_constants[chosen].sum()), products

    def noise_variances(self, parameters: Parameters) -> Array:
        """Return the variance of each detection's noise, over the one that was tried."""
        tried = self._tried
        ratios = np.full(len(self.sensors), parameters.noise / tried.noise)
        for name, member in {*parameters.factors, *tried.factors}:
            if name == 'noise':
                ratios[self.sensors == member] = (
                    parameters.value_for(name, member) / tried.value_for(name, member))
        return ratios**2

    def _modes(self, parameters: Parameters) -> evidence.Modes:
        unit = self._unit_motion
        if isinstance(unit, SwitchingTransitionModel):  # the user's modes, which are not learnt
            kinds = list(range(len(unit.model_list)))
            scales = [1.0] * len(kinds)
            chain, shares = unit.transition_matrix, unit.long_run
        else:
            scales = motion.moving_scales(parameters)
            kinds = [MOVING] * len(scales)
            if parameters.still_on:
                kinds.append(STILL)
                scales.append(0.0)
            chain = motion.transition_matrix(parameters)
            # Each mode leads to every other, so one solve gives the stationary distribution. A
            # search tries too many chains for `markov.long_run`.
            shares = np.linalg.solve(np.eye(len(chain)) - chain.T + 1, np.ones(len(chain)))
        return evidence.Modes(np.array(kinds), np.square(scales, dtype=float), shares.clip(0),
                              markov.quick_powers(chain, self._distinct_steps))

    def _noises(self, parameters: Parameters, variances: Array) -> evidence.Noises:
        if not parameters.tail_prob and not self._tried.tail_prob:
            # Any tails are then the sensors' own, which the parameters do not describe.
            return evidence.Noises(variances, self._tail_probs, self._tail_scales**2)
        ones = np.ones(len(variances))
        return evidence.Noises(variances, min(parameters.tail_prob, 1 - 1e-12) * ones,
                               parameters.tail_scale**2 * ones)


def _starts_of(counts: Sequence[int] | Array) -> Array:
    """Return where blocks of these sizes start, and then where the last ends."""
    return np.append(0, np.cumsum(counts)).astype(np.int64)


def _states_at(trajectory: Trajectory, nodes: Array) -> tuple[Array, Array]:
    """Return its means and covariances at nodes of the window, or the nearest that it has."""
    rows = (nodes - trajectory.first_node).clip(0, len(trajectory.means) - 1)
    return trajectory.means[rows], trajectory.covars[rows]


def _start(window: Window, trajectory: Trajectory, node: int) -> _Start:
    births = window.births
    means, covars = _states_at(trajectory, np.array([node]))
    prior_mean, prior_covar = initial_prior(window, trajectory.origin)
    is_speed_axis = np.zeros(window.size, bool)
    log_ratio = 0.0
    if trajectory.origin < 0:  # it was born, and does not continue a known object
        log_ratio = births.log_ratios(means, covars)[0]
        if isinstance(births.density, UniformBirthDensity):
            is_speed_axis = ~np.isin(np.arange(window.size), births.density.mapping)
    return _Start(births.offsets(means[0], prior_mean), prior_covar, is_speed_axis, log_ratio)


def _linearise_motion(window: Window, trajectory: Trajectory, unit_motion: TransitionModel,
                      scan_steps: Array) -> tuple[Array, _Motion]:
    """Return the window's nodes that the trajectory needs, and the steps into them.

    They run from its first detection, or from the window's start if it was known then, to its
    last. The kinds of motion are the modes of `unit_motion`, and then lying still if it can.
    """
    detected_nodes = window.table.nodes[window.part_of[trajectory.detections]]
    first_node = 0 if trajectory.origin >= 0 else int(detected_nodes[0])
    last_node = detected_nodes[-1]
    # The scans to each side are included, since a model's noise may depend on a scan's length.
    first_scan = max(int(window.scan_nodes.searchsorted(first_node, 'right')) - 1, 0)
    stop_scan = min(window.scan_nodes.searchsorted(last_node) + 1, window.num_scans)
    scans = np.arange(first_scan, stop_scan)
    scan_nodes = window.scan_nodes[scans]
    nodes = np.union1d([first_node, *detected_nodes], scan_nodes)

    predictor = copy.copy(window.model.predictor)
    predictor.transition_model = unit_motion
    dynamics = Dynamics(predictor, [window.times[node] for node in nodes],
                        [window.times[node] for node in scan_nodes], window.model.angles,
                        window.births)
    means, covars = _states_at(trajectory, nodes)
    matrices, drifts, noises = dynamics.along(0, means, stds_of(covars))
    still = motion.still_model(unit_motion)
    if still is not None:
        stopping = still.matrix(datetime.timedelta.max)
        still_drifts = dynamics.wrapped(np.roll(means, 1, axis=0) @ stopping - means)
        matrices = np.concatenate((matrices, np.broadcast_to(stopping, matrices[:1].shape)))
        drifts = np.concatenate((drifts, still_drifts[None]))
        noises = np.concatenate((noises, np.zeros(noises[:1].shape)))
    # The mode switches once in each scan, in the first step after the scan before.
    switch_steps = np.zeros(len(nodes))
    switch_steps[nodes.searchsorted(scan_nodes[:-1]) + 1] = scan_steps[scans[1:]]

    needed = slice(nodes.searchsorted(first_node), nodes.searchsorted(last_node) + 1)
    return nodes[needed], _Motion(matrices[:, needed], drifts[:, needed], noises[:, needed],
                                  switch_steps[needed])


def _linearise_detections(window: Window, trajectory: Trajectory, nodes: Array) -> _Detections:
    """Linearise its detections. The `nodes` are those from `_linearise_motion`."""
    part_numbers = window.part_of[trajectory.detections]
    parts = [window.parts[number] for number in part_numbers]
    window_nodes = window.table.nodes[part_numbers]
    means, covars = _states_at(trajectory, window_nodes)
    predicted, slopes = window.linearise(part_numbers, means, stds_of(covars))
    measured = window.table.values[trajectory.detections]
    residuals = window.whitened(part_numbers, measured - predicted)
    num_rows = np.array([len(recorded.model.periodic) for recorded in parts])
    is_row = np.arange(window.num_rows) < num_rows[:, None]  # the window pads shorter detections
    log_constant = (sum(recorded.model.log_scale for recorded in parts)
                    - LOG_ROOT_TWO_PI * num_rows.sum())

    detection_nodes = nodes.searchsorted(window_nodes)
    precisions = window.table.weights[part_numbers, trajectory.hypothesis.noises]
    leverages = precisions * np.einsum('dza,dab,dzb->d', slopes, covars, slopes)
    pull_slopes, pull_values = _pull_rows(trajectory.pulls, detection_nodes, leverages)
    return _Detections(parts, detection_nodes, means, num_rows, slopes[is_row], residuals[is_row],
                       float(log_constant), pull_slopes, pull_values)


def _pull_rows(pulls: Array, nodes: Array, leverages: Array) -> tuple[Array, Array]:
    r"""Return the slopes and the value of one row for each node, which stands for its pulls.

    The arguments are by detection. `iterated_smoother` defines a pull as the gradient of
    :math:`-c / 2`, for the leverage :math:`c = \operatorname{tr}(J P J^T)`. A row with the
    residual :math:`\sqrt{c}` can have that same gradient. Without such rows, the linear models let
    a trajectory that has no range shrink at no cost, and its motion then seems ever calmer.
    """
    state_size = pulls.shape[1]
    node_pulls = np.zeros((nodes[-1] + 1, state_size))
    np.add.at(node_pulls, nodes, pulls)
    # A posterior has P <= (J'J)^-1, so a node's leverages add up to its state's size at most. If
    # the smoother did not converge, P is from other slopes and the sum may be huge. The filter
    # takes exp(c / 2), which would then overflow.
    values = np.sqrt(np.bincount(nodes, leverages).clip(0, state_size))
    values[~node_pulls.any(axis=1)] = 0.0
    return node_pulls / np.where(values > 0, values, np.inf)[:, None], values
