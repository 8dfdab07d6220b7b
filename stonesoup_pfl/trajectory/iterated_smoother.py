"""Smooth one hypothesis, and linearise its models again about the result, until that converges.

The likeliest states are a poor reference for that. Under a sensor of directions, a small, slow
trajectory near the sensor is likelier than a large one far off, although there are many more of
the large ones. So each detection also *pulls* the states toward where the posterior is wider, as
in variational smoothing. For a detection whose whitened model has the slopes J, at a state with
the covariance P, the pull is the gradient of -tr(J P J') / 2. It adds pull'x to the detection's
log likelihood. Where the data locate an object, the pull is negligible. Where they give no range,
it keeps the trajectory from collapsing onto the sensor.
"""
from typing import NamedTuple

import numpy as np

from ..core import smoothing
from ..core.jit import Array
from ..core.linalg import TINY
from ..core.smoothing import Linearised, Steps
from ..support.covariances import stds_of
from .hypothesis import Hypothesis
from .window import Window

MAX_ITERATIONS = 25  # bounds the cost of a hypothesis that never converges
#: The states have converged when their last move leaves the linear models by less than this, in
#: standard deviations,
MAX_LINEARISATION_ERROR = 0.1
#: and when the pulls credit that move with less score than this.
MAX_PULL_CREDIT = 0.5
MAX_LINEAR_SHIFT = 1e5  # standard deviations: further off, even a linear fit loses its digits
DAMPING_RECOVERY = 1.2  # a factor on the share of a move that is made, while moves keep their way
PULL_STEP = 0.1  # of a standard deviation, for the change of a slope
FIRST_STD = 1e-3  # of the birth density's: the scale of slopes before there is any covariance


class Smoothed(NamedTuple):
    """The states at N nodes, for a hypothesis of D detections."""

    means: Array
    covars: Array
    mode_probs: Array  # (N, M)
    pulls: Array  # (D, n)
    log_evidence: float  # without the constants of the detections' densities
    has_converged: bool = True


def smooth(window: Window, hypothesis: Hypothesis, prior_mean: Array, prior_covar: Array,
           first: int, last: int) -> Smoothed:
    """Smooth over the nodes from `first`, which has the prior, to `last`.

    If the states never converge, it returns those that came nearest to it.
    """
    dynamics = window.dynamics
    parts = window.part_of[hypothesis.detections]
    rows = window.table.nodes[parts] - first  # of the detections, among the states
    values = window.table.values[hypothesis.detections]
    weights = window.table.weights[parts, hypothesis.noises]

    # Each node's first reference is the hypothesis' state at its latest detection.
    guesses = np.concatenate((prior_mean[None], hypothesis.states))
    references = guesses[rows.searchsorted(np.arange(last - first + 1), 'right')]
    stds = np.tile(FIRST_STD * stds_of(window.births.covar), (len(references), 1))
    predicted, slopes = window.linearise(parts, references[rows], stds[rows])
    by_mode = dynamics.along(first, references, stds)

    no_pulls = np.zeros((len(rows), window.size))
    damping = _Damping()
    attempts: list[tuple[float, Smoothed]] = []  # each with how far it was from converging
    for _ in range(MAX_ITERATIONS):
        residuals = window.whitened(parts, values - predicted)
        linearised = Linearised(rows, slopes, residuals, weights, no_pulls)
        offsets, steps = _smooth_once(
            window, first, window.births.offsets(references[0], prior_mean), prior_covar, by_mode,
            linearised, parts, references)
        shifts = offsets.means
        smoothed = offsets._replace(means=references + shifts)
        stds = stds_of(smoothed.covars)
        if window.has_linear_sensors and dynamics.is_linear and (
                np.abs(shifts) <= MAX_LINEAR_SHIFT * stds + 1e-9).all():
            return smoothed
        if not np.isfinite(smoothed.log_evidence):
            attempts.append((np.inf, smoothed))
            break

        # Move the references, and see how well the old linear models foretold the new ones.
        share = damping.share_of(shifts[rows] / np.maximum(stds[rows], 1e-100))
        references = references + share * shifts
        old_predicted = predicted
        foretold = share * np.einsum('dzn,dn->dz', slopes, shifts[rows])
        predicted, slopes = window.linearise(parts, references[rows], stds[rows])
        error = np.abs(window.whitened(parts, predicted - old_predicted) - foretold).max(initial=0)
        if not dynamics.is_linear:
            by_mode = dynamics.along(first, references, stds)
            error = max(error, _motion_error(steps, share * shifts, by_mode, smoothed.mode_probs,
                                             stds, int(rows.max(initial=0))))
        full_error = error / share**2  # as it grows with the square of the move
        pull_credit = np.abs(np.einsum('dn,dn->d', smoothed.pulls, shifts[rows])).sum()
        excess = max(full_error / MAX_LINEARISATION_ERROR, pull_credit / MAX_PULL_CREDIT)
        if excess < 1:
            return smoothed
        attempts.append((excess, smoothed))
        if dynamics.is_linear:  # its drifts are needed only if there is another iteration
            by_mode = dynamics.along(first, references, stds)
    _, nearest = min(attempts, key=lambda attempt: attempt[0])
    return nearest._replace(has_converged=False)


def _smooth_once(window: Window, first: int, prior_offset: Array, prior_covar: Array,
                 by_mode: Steps, linearised: Linearised, parts: Array,
                 references: Array) -> tuple[Smoothed, Steps]:
    """Smooth under fixed linear models, which have no pulls yet.

    Returns the result, whose means are offsets from the references, and the steps that it used.
    """
    dynamics = window.dynamics
    # A pull holds only near the references, so it must not weigh modes, which stray far from them.
    if dynamics.num_modes == 1:
        mode_probs, log_mode_evidence = np.ones((len(references), 1)), None
    else:
        mode_probs, log_mode_evidence = smoothing.weigh_modes(
            prior_offset, prior_covar, np.ascontiguousarray(by_mode.matrices),
            np.ascontiguousarray(by_mode.drifts), np.ascontiguousarray(by_mode.noises),
            dynamics.log_long_run, dynamics.log_switches(first, len(references)), linearised)
    steps = dynamics.mix_modes(first, mode_probs, by_mode)
    shifts, covars, log_evidence = smoothing.smooth(prior_offset, prior_covar, steps, linearised)
    # The evidence is that of the sum over the modes, and not that of their mixed steps.
    mode_correction = 0.0 if log_mode_evidence is None else log_mode_evidence - log_evidence

    pulls = linearised.pulls
    if not window.has_linear_sensors and np.isfinite(log_evidence):
        rows = linearised.nodes
        pulls = _pulls(window, parts, references[rows], covars[rows], linearised.slopes,
                       linearised.weights)
        shifts, _, log_evidence = smoothing.smooth(
            prior_offset, prior_covar, steps, linearised._replace(pulls=pulls))
    return Smoothed(shifts, covars, mode_probs, pulls, log_evidence + mode_correction), steps


class _Damping:
    """States without range swing to and fro, so each move that turns back halves the next ones."""

    def __init__(self) -> None:
        self._share = 1.0
        self._moves: list[Array] = []

    def share_of(self, move: Array) -> float:
        """How much of the next move to make. The move is in standard deviations of the states."""
        if len(self._moves) > 1:  # the first is from mere guesses, so its direction says nothing
            if np.sum(move * self._moves[-1]) < 0:
                self._share /= 2
            else:
                self._share = min(DAMPING_RECOVERY * self._share, 1.0)
        self._moves.append(move)
        return self._share


def _pulls(window: Window, parts: Array, points: Array, covars: Array, slopes: Array,
           weights: Array) -> Array:
    """Each detection's pull: minus its weight, times the sum over its rows of Hessian P J'.

    Each product is a difference of that row's slopes, a small step along P J'. The `covars` must
    be those that these very `slopes` give.
    """
    count, rows, size = slopes.shape
    moves = np.concatenate((np.zeros((count, 1, size)), PULL_STEP * slopes @ covars), axis=1)
    _, nearby = window.linearise(
        parts.repeat(rows + 1), (points[:, None] + moves).reshape(-1, size),
        stds_of(covars).repeat(rows + 1, axis=0))
    nearby = nearby.reshape(count, rows + 1, rows, size)
    changes = np.einsum('dzzn->dn', nearby[:, 1:]) - nearby[:, 0].sum(axis=1)
    return -weights[:, None] * changes / PULL_STEP


def _motion_error(old_steps: Steps, shifts: Array, new_by_mode: Steps, mode_probs: Array,
                  stds: Array, last_detected: int) -> float:
    """How far the drifts about the shifted references are from what the old steps foretold.

    It is the worst up to the row `last_detected`, in standard deviations of the states.
    """
    foretold = (np.einsum('kab,kb->ka', old_steps.matrices[1:], shifts[:-1])
                + old_steps.drifts[1:] - shifts[1:])
    drifts = np.einsum('km,mka->ka', mode_probs, new_by_mode.drifts)[1:]
    errors = np.abs(drifts - foretold) / np.maximum(stds[1:], TINY)
    return float(errors[:last_detected].max(initial=0))


def coast(covar: Array, steps: Steps) -> tuple[Array, Array]:
    """The offsets and covariances along some steps, from an offset of zero and undetected."""
    size = len(covar)
    no_detections = Linearised(np.empty(0, np.int64), np.empty((0, 1, size)), np.empty((0, 1)),
                               np.empty(0), np.empty((0, size)))
    offsets, covars, _ = smoothing.smooth(np.zeros(size), covar, steps, no_detections)
    return offsets, covars
