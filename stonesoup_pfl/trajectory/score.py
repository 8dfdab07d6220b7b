r"""The score of one hypothesis, and its smoothed states.

For an object with the detections :math:`D`, against all of them being clutter, the score is

.. math:: \log P(\text{its detections and misses}) - \sum_D \log \lambda(z)
          + \log \int f_b(x_0) \prod f(x_k \mid x_{k-1}) \prod_D f(z \mid x) \, dx

`core.lives` has the first term. The integral is that of a Kalman filter, whose models are
linearised again about its smoothed path until that settles.

The likeliest path is a poor centre for that. Under a sensor of directions, a small, slow path near
to it is likelier than a large one far off, although there are many more of the large ones. So each
detection also *pulls* the path toward where the posterior is wider, by the gradient of
:math:`-\frac{1}{2} \operatorname{tr}(J P J^T)`, as in variational smoothing. Where the data locate
an object, the pull is negligible. Where they give no range, it keeps the path from collapsing.
"""
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import lives, smoothing
from ..core.jit import Array
from ..core.smoothing import Linearised, Steps
from ..support.covariances import stds_of
from .recording import Hypothesis
from .window import Window

MOST_ITERATIONS = 25
#: A path has settled when its next move leaves the linear models by less than this, in standard
#: deviations of their noise, and when the pulls credit that move with less score than the next.
MOST_LINEARISATION_ERROR, MOST_PULL_CREDIT = 0.1, 0.5
STEP_GROWTH = 1.2  # of the share of a move that is made, while the moves keep their direction
MOST_LINEAR_SHIFT = 1e5  # standard deviations: further off, even a linear fit loses its digits
PULL_STEP = 0.1  # of a standard deviation, for the change of a slope
FIRST_STD = 1e-3  # of the birth density's: the scale of slopes before there is any covariance


@dataclass(eq=False)
class Trajectory:
    """A hypothesis that has been scored. It has states at all the nodes of its `span` of scans."""

    hypothesis: Hypothesis  # with the smoothed places
    score: float  # for one that has an origin: over that of the origin without detections
    is_settled: bool
    seen: range  # the scans from its first detection, or its origin, to its last
    span: range
    first_node: int
    means: Array
    covars: Array
    modes: Array  # (N, M): the chance of each, for the motion into each node
    pulls: Array  # (D, n)
    life: lives.Life
    #: For one that has an origin: the log weight of its being there, less that of its silence.
    log_origin: float = 0.0

    @property
    def detections(self) -> Array:
        return self.hypothesis.detections

    @property
    def origin(self) -> int:
        return self.hypothesis.origin

    @cached_property
    def key(self) -> tuple[int, bytes, bytes]:
        return key_of(self.hypothesis)

    @cached_property
    def prob_alive(self) -> Array:
        """In each scan of its span."""
        first, last = self.seen.start - self.span.start, self.seen.stop - 1 - self.span.start
        logs = np.zeros(len(self.span))
        logs[:first] = self.life.starts[:first] - self.life.starts[first]
        logs[last:] = self.life.ends[last:] - self.life.ends[last]
        if not len(self.detections):
            logs += self.log_origin + self.life.ends[0]
        return np.exp(np.minimum(logs, 0))

    def at_scans(self, window: Window) -> tuple[Array, Array]:
        """The means and covariances in the scans of its span."""
        rows = window.scan_nodes[self.span.start:self.span.stop] - self.first_node
        return self.means[rows], self.covars[rows]


def key_of(hypothesis: Hypothesis) -> tuple[int, bytes, bytes]:
    return hypothesis.origin, hypothesis.detections.tobytes(), hypothesis.noises.tobytes()


class _Path(NamedTuple):
    means: Array
    covars: Array
    modes: Array
    pulls: Array
    log_evidence: float  # without the constants of the detections' densities
    is_settled: bool


def fit(window: Window, hypothesis: Hypothesis, until: int = 0) -> Trajectory:
    """Score a hypothesis that has a detection or an origin. Its span reaches the scan `until`."""
    window.num_fits += 1
    detections, origin = hypothesis.detections, hypothesis.origin
    looks = window.look_of[detections]
    scans, nodes = window.looks.scans[looks], window.looks.nodes[looks]
    seen = range(0 if origin >= 0 else int(scans.min()), int(scans.max(initial=0)) + 1)
    span = window.span(seen.start, seen.stop - 1)
    span = range(span.start, max(span.stop, until + 1))
    start = 0 if origin >= 0 else int(nodes[0])
    first_node = min(int(window.first_nodes[span.start]), start)
    path = _smooth(window, hypothesis, start, int(window.last_nodes[span.stop - 1]))
    means, covars = _extended_back(window, path, first_node, start)

    met = np.arange(*window.scans.report_starts[[span.start, span.stop]])
    rows = window.scan_nodes[window.report_scans[met]] - first_node
    prob_detect = window.prob_detect(met, means[rows], covars[rows])
    reports = window.looks.reports[looks] - window.scans.report_starts[span.start]
    detected = np.zeros(len(prob_detect), bool)
    detected[reports] = True
    audibility = (window.origins[origin].audibility if origin >= 0
                  else np.full(window.model.num_groups, window.model.prob_audible))
    life = lives.life(window.scans, span.start, span.stop, seen.start, audibility, prob_detect,
                      detected)

    score = path.log_evidence + life.ends[seen.stop - 1 - span.start] + np.sum(
        life.log_gains[reports] + window.looks.log_peaks[looks, hypothesis.noises]
        - window.looks.log_clutter[detections])
    log_origin = 0.0
    if origin >= 0:
        log_origin = _log_origin(window, origin, span, audibility, prob_detect)
        score = score + log_origin if len(detections) else 0.0
    else:
        score += life.starts[seen.start - span.start] + window.births.log_ratios(
            path.means[:1], path.covars[:1])[0]
    modes = np.concatenate((np.tile(window.dynamics.shares, (start - first_node, 1)), path.modes))
    return Trajectory(hypothesis._replace(places=means[nodes - first_node]), float(score),
                      path.is_settled and bool(np.isfinite(score)), seen, span, first_node, means,
                      covars, modes, path.pulls, life, log_origin)


def _log_origin(window: Window, origin: int, span: range, audibility: Array,
                prob_detect: Array) -> float:
    unseen = lives.life(window.scans, span.start, span.stop, 0, audibility, prob_detect,
                        np.zeros(len(prob_detect), bool)).ends[0]
    existence = min(max(window.origins[origin].existence, 1e-300), 1 - lives.DEATH_FLOOR)
    return float(-np.logaddexp(np.log1p(-existence) - np.log(existence), unseen))


def prior_of(window: Window, origin: int) -> tuple[Array, Array]:
    if origin < 0:
        return window.births.mean, window.births.covar
    belief = window.origins[origin].belief
    return belief.means[0], belief.covars[0]


def _smooth(window: Window, hypothesis: Hypothesis, start: int, last: int) -> _Path:
    """Over the nodes from `start` to `last`. If it never settles, the path that came nearest."""
    dynamics, looks = window.dynamics, window.look_of[hypothesis.detections]
    nodes, values = window.looks.nodes[looks] - start, window.looks.values[hypothesis.detections]
    weights = window.looks.weights[looks, hypothesis.noises]
    prior_mean, prior_covar = prior_of(window, hypothesis.origin)
    places = np.concatenate((prior_mean[None], hypothesis.places))
    means = places[nodes.searchsorted(np.arange(last - start + 1), 'right')]
    stds = np.tile(FIRST_STD * stds_of(window.births.covar), (len(means), 1))
    predicted, slopes = window.linearise(looks, means[nodes], stds[nodes])
    motion = dynamics.along(start, means, stds)
    no_pulls, damping = np.zeros((len(nodes), window.size)), _Damping()
    attempts: list[tuple[float, _Path]] = []
    for _ in range(MOST_ITERATIONS):
        linearised = Linearised(
            nodes, slopes, window.whitened(looks, values - predicted), weights, no_pulls)
        prior = window.births.offsets(means[0], prior_mean), prior_covar
        # A pull holds only near the path, so it must not weigh modes, which stray far from it.
        modes, log_switching = _weigh_modes(window, start, prior, motion, linearised)
        steps = dynamics.under(start, modes, motion)
        shifts, covars, log_evidence = smoothing.smooth(*prior, steps, linearised)
        log_mode_gain = 0.0 if log_switching is None else log_switching - log_evidence
        pulls = no_pulls
        if not window.is_linear and np.isfinite(log_evidence):
            pulls = _pulls(window, looks, means[nodes], covars[nodes], slopes, weights)
            shifts, _, log_evidence = smoothing.smooth(
                *prior, steps, linearised._replace(pulls=pulls))
        path = _Path(means + shifts, covars, modes, pulls, log_evidence + log_mode_gain, True)
        if window.is_linear and dynamics.is_linear and (
                np.abs(shifts) <= MOST_LINEAR_SHIFT * stds_of(covars) + 1e-9).all():
            return path
        if not np.isfinite(path.log_evidence):
            attempts.append((np.inf, path))
            break

        stds = stds_of(covars)
        share = damping.share_of(shifts[nodes] / np.maximum(stds[nodes], 1e-100))
        means, old_predicted = means + share * shifts, predicted
        expected = share * np.einsum('dzn,dn->dz', slopes, shifts[nodes])
        predicted, slopes = window.linearise(looks, means[nodes], stds[nodes])
        error = np.abs(window.whitened(looks, predicted - old_predicted) - expected).max(initial=0)
        if not dynamics.is_linear:
            motion = dynamics.along(start, means, stds)
            error = max(error, _motion_error(steps, share * shifts, motion[1], modes, stds,
                                             int(nodes.max(initial=0))))
        pull_credit = np.abs(np.einsum('dn,dn->d', pulls, shifts[nodes])).sum()
        excess = max(error / share**2 / MOST_LINEARISATION_ERROR, pull_credit / MOST_PULL_CREDIT)
        if excess < 1:
            return path
        attempts.append((excess, path))
        if dynamics.is_linear:
            motion = dynamics.along(start, means, stds)
    return min(attempts, key=lambda attempt: attempt[0])[1]._replace(is_settled=False)


class _Damping:
    """A path without range swings to and fro, so each move that turns back halves the steps."""

    def __init__(self) -> None:
        self._share = 1.0
        self._moves: list[Array] = []

    def share_of(self, move: Array) -> float:
        """How much of the next move to make. It is in standard deviations of the states."""
        if len(self._moves) > 1:  # the first is from places that are not yet a path
            if np.sum(move * self._moves[-1]) < 0:
                self._share /= 2
            else:
                self._share = min(STEP_GROWTH * self._share, 1.0)
        self._moves.append(move)
        return self._share


def _weigh_modes(window: Window, start: int, prior: tuple[Array, Array],
                 motion: tuple[Array, Array, Array],
                 linearised: Linearised) -> tuple[Array, float | None]:
    """Their chances, and the log evidence summed over them, if there are several."""
    dynamics, count = window.dynamics, motion[1].shape[1]
    if len(dynamics.models) == 1:
        return np.ones((count, 1)), None
    matrices, drifts, noises = map(np.ascontiguousarray, motion)
    return smoothing.weigh_modes(
        *prior, matrices, drifts, noises, dynamics.log_shares,
        dynamics.log_switches[dynamics.kinds[start:start + count]], linearised)


def _pulls(window: Window, looks: Array, points: Array, covars: Array, slopes: Array,
           weights: Array) -> Array:
    """For each row, -Hessian P J'. The `covars` must be those that these very `slopes` give."""
    count, rows, size = slopes.shape
    directions = np.concatenate((np.zeros((count, 1, size)), PULL_STEP * slopes @ covars), axis=1)
    _, nearby = window.linearise(
        looks.repeat(rows + 1), (points[:, None] + directions).reshape(-1, size),
        stds_of(covars).repeat(rows + 1, axis=0))
    nearby = nearby.reshape(count, rows + 1, rows, size)
    changes = np.einsum('dzzn->dn', nearby[:, 1:]) - nearby[:, 0].sum(axis=1)
    return -weights[:, None] * changes / PULL_STEP


def _motion_error(steps: Steps, shifts: Array, new_drifts: Array, modes: Array, stds: Array,
                  last: int) -> float:
    """How far the motion along the moved path is from what its linear model foretold."""
    expected = (np.einsum('kab,kb->ka', steps.matrices[1:], shifts[:-1]) + steps.drifts[1:]
                - shifts[1:])
    found = np.einsum('km,mka->ka', modes, new_drifts)[1:]
    errors = np.abs(found - expected) / np.maximum(stds[1:], 1e-300)
    return float(errors[:last].max(initial=0))


def coast(covar: Array, steps: Steps) -> tuple[Array, Array]:
    """The states along some steps, from an offset of zero and without any detection."""
    size = len(covar)
    nothing = Linearised(np.empty(0, np.int64), np.empty((0, 1, size)), np.empty((0, 1)),
                         np.empty(0), np.empty((0, size)))
    return smoothing.smooth(np.zeros(size), covar, steps, nothing)[:2]


def _extended_back(window: Window, path: _Path, first: int, start: int) -> tuple[Array, Array]:
    """The path's states, after those from the node `first` at which it was not yet detected."""
    if first == start:
        return path.means, path.covars
    steps = window.dynamics.away(start, first, path.means[0], stds_of(path.covars[0]))
    shifts, covars = coast(path.covars[0], steps)
    return (np.concatenate((path.means[0] + shifts[:0:-1], path.means)),
            np.concatenate((covars[:0:-1], path.covars)))
