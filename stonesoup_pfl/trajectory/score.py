"""The track score of one hypothesis, and its smoothed states.

The score is the log likelihood ratio of "one object made the detections D" against "all of D are
clutter". Let the first detection be in scan a, and the last in scan b. Then

    score = log of the sum, over each scan of birth s <= a and each last scan of life e >= b, of
                births(s) * P(it survives from s to e, and no longer)
                * product of p_d over the reports from s to e that detected it
                * product of (1 - p_d) over the other reports from s to e
          + log of the integral, over its states x, of
                f_birth(x_0) * product of f(x_k | x_k-1) * product over D of f(z | x)
          - sum over D of log clutter(z)

Here p_d is the probability of detection, clutter(z) is the intensity of clutter, and x_0 is the
state at the first detection. `core.lives` gives the first term, and allows there for silences and
for sensors of events. The integral is the evidence of a Kalman filter, which `iterated_smoother`
gives. Each f(z | x) is the narrow or the wide Gaussian of its noise, times the probability of that
one, as the hypothesis chooses.

An origin is there whether or not it is detected again. So in its score, its existence and its own
density replace the birth, and the ratio is also against its having no more detections.
"""
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import lives
from ..core.jit import Array
from ..core.linalg import TINY
from ..support.covariances import stds_of
from .errors import ModelFailure
from .hypothesis import Hypothesis, HypothesisKey
from .iterated_smoother import Smoothed, coast, smooth
from .window import Window

MIN_OUTLIER_DISTANCE = 5.0  # standard deviations of the noise: a sweep deals with less


@dataclass(eq=False)
class Trajectory:
    """A hypothesis that has been scored. It has states at all the N nodes of its `span`."""

    hypothesis: Hypothesis  # with the smoothed states
    score: float
    has_converged: bool  # whether the smoother has. If not, the score cannot be trusted.
    seen: range  # the scans from its first detection, or its origin, to its last detection
    span: range  # the scans in which it may be alive
    first_node: int
    means: Array
    covars: Array
    mode_probs: Array  # (N, M): for the motion into each node
    pulls: Array  # (D, n), as in `iterated_smoother`
    life: lives.Life
    #: If it has an origin: the log of that one's existence, over its probability of no detection.
    log_origin: float = 0.0

    @property
    def detections(self) -> Array:
        return self.hypothesis.detections

    @property
    def origin(self) -> int:
        return self.hypothesis.origin

    @cached_property
    def key(self) -> HypothesisKey:
        return self.hypothesis.key

    @cached_property
    def prob_alive(self) -> Array:
        """For each scan of its span, given that the hypothesis is true."""
        first = self.seen.start - self.span.start
        last = self.seen.stop - 1 - self.span.start
        log_probs = np.zeros(len(self.span))
        log_probs[:first] = self.life.starts[:first] - self.life.starts[first]
        log_probs[last:] = self.life.ends[last:] - self.life.ends[last]
        if not len(self.detections):  # an undetected origin may not be there at all
            log_probs += self.log_origin + self.life.ends[0]
        return np.exp(np.minimum(log_probs, 0))

    def scan_moments(self, window: Window) -> tuple[Array, Array]:
        """The means and covariances at the scans of its span."""
        rows = window.scan_nodes[self.span.start:self.span.stop] - self.first_node
        return self.means[rows], self.covars[rows]


def initial_prior(window: Window, origin: int) -> tuple[Array, Array]:
    """The mean and covariance of a trajectory's first state, before any detection."""
    if origin < 0:
        return window.births.mean, window.births.covar
    belief = window.origins[origin].belief
    return belief.means[0], belief.covars[0]


def fit(window: Window, hypothesis: Hypothesis, until: int = 0) -> Trajectory:
    """Score a hypothesis that has a detection or an origin. Its span reaches the scan `until`."""
    window.num_fits += 1
    table, detections, origin = window.table, hypothesis.detections, hypothesis.origin
    parts = window.part_of[detections]
    scans, nodes = table.scans[parts], table.nodes[parts]
    if origin >= 0:
        first_seen, prior_node = 0, 0
        audibility = window.origins[origin].audibility
    else:
        first_seen, prior_node = int(scans.min()), int(nodes[0])
        audibility = np.full(window.model.num_groups, window.model.prob_audible)
    last_seen = int(scans.max(initial=0))
    span = window.span(first_seen, last_seen)
    span = range(span.start, max(span.stop, until + 1))

    prior_mean, prior_covar = initial_prior(window, origin)
    last_node = int(window.last_nodes[span.stop - 1])
    smoothed = smooth(window, hypothesis, prior_mean, prior_covar, prior_node, last_node)
    first_node = min(int(window.first_nodes[span.start]), prior_node)
    means, covars = _extend_backward(window, smoothed, first_node, prior_node)
    earlier_modes = np.tile(window.dynamics.long_run, (prior_node - first_node, 1))
    mode_probs = np.concatenate((earlier_modes, smoothed.mode_probs))

    first_report = window.scans.report_starts[span.start]
    span_reports = np.arange(first_report, window.scans.report_starts[span.stop])
    rows = window.scan_nodes[window.report_scans[span_reports]] - first_node
    prob_detect = window.prob_detect(span_reports, means[rows], covars[rows])
    detected_reports = table.reports[parts] - first_report
    is_detected = np.zeros(len(span_reports), bool)
    is_detected[detected_reports] = True
    life = lives.life(window.scans, span.start, span.stop, first_seen, audibility, prob_detect,
                      is_detected)

    by_detection = (life.log_detection_odds[detected_reports]
                    + table.log_peaks[parts, hypothesis.noises] - table.log_clutter[detections])
    score = smoothed.log_evidence + life.ends[last_seen - span.start] + np.sum(by_detection)
    log_origin = 0.0
    if origin >= 0:
        log_origin = _log_origin(window, origin, span, prob_detect)
        score = score + log_origin if len(detections) else 0.0
    else:
        birth_correction = window.births.log_ratios(smoothed.means[:1], smoothed.covars[:1])[0]
        score += life.starts[first_seen - span.start] + birth_correction
    has_converged = smoothed.has_converged and bool(np.isfinite(score))
    return Trajectory(
        hypothesis._replace(states=means[nodes - first_node]), float(score), has_converged,
        range(first_seen, last_seen + 1), span, first_node, means, covars, mode_probs,
        smoothed.pulls, life, log_origin)


def _extend_backward(window: Window, smoothed: Smoothed, first_node: int,
                     prior_node: int) -> tuple[Array, Array]:
    """Put the states from `first_node` in front of the smoothed ones, which start later."""
    means, covars = smoothed.means, smoothed.covars
    if first_node == prior_node:
        return means, covars
    steps = window.dynamics.mean_steps(prior_node, first_node, means[0], stds_of(covars[0]))
    shifts, earlier_covars = coast(covars[0], steps)
    return (np.concatenate((means[0] + shifts[:0:-1], means)),
            np.concatenate((earlier_covars[:0:-1], covars)))


def _log_origin(window: Window, origin: int, span: range, prob_detect: Array) -> float:
    """log(r / (1 - r + r u)), for the existence r and the probability u of no detection."""
    known = window.origins[origin]
    log_unseen = lives.life(window.scans, span.start, span.stop, 0, known.audibility, prob_detect,
                            np.zeros(len(prob_detect), bool)).ends[0]
    existence = min(max(known.existence, TINY), 1 - lives.DEATH_FLOOR)
    return float(-np.logaddexp(np.log1p(-existence) - np.log(existence), log_unseen))


def try_fit(window: Window, hypothesis: Hypothesis) -> Trajectory | None:
    """Like `fit`, but it returns None if a model fails or the score cannot be trusted."""
    try:
        trajectory = fit(window, hypothesis)
    except ModelFailure:
        return None
    return trajectory if trajectory.has_converged else None


def fit_undetected(window: Window, origin: int) -> Trajectory:
    """The trajectory of an origin that is never detected again. Its score is zero."""
    return fit(window, Hypothesis.with_narrow_noise(
        np.empty(0, np.int64), np.empty((0, window.size)), origin))


def fit_without_outliers(window: Window, hypothesis: Hypothesis) -> Trajectory:
    """Like `fit`, but it drops the detections that fit worst for as long as the score rises.

    While a filter is unsure where an object is, it may take detections that are far from it. One
    of those bends all the states, and can make a good trajectory look worthless to a sweep.
    """
    trajectory = fit(window, hypothesis)
    while len(trajectory.detections) > 1:
        parts = window.part_of[trajectory.detections]
        rows = window.table.nodes[parts] - trajectory.first_node
        predicted, _ = window.linearise(
            parts, trajectory.means[rows], stds_of(trajectory.covars[rows]))
        residuals = window.whitened(parts, window.table.values[trajectory.detections] - predicted)
        weights = window.table.weights[parts, trajectory.hypothesis.noises]
        distances = np.sqrt(weights * (residuals**2).sum(axis=1))
        # Only those near the worst go at once, since it has pushed the others' residuals up.
        is_inlier = distances <= max(distances.max() / 2, MIN_OUTLIER_DISTANCE)
        if is_inlier.all() or not is_inlier.any():
            break
        trimmed = fit(window, trajectory.hypothesis.take(is_inlier))
        if not trimmed.score > trajectory.score:
            break
        trajectory = trimmed
    return trajectory
