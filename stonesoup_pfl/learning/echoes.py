"""Fit the noise of arrival times, echoes included, to the residuals of the pings' fixes.

A fix on d axes has d + 1 unknowns, with the time of emission. So only a ping with more arrivals
than that has any *to spare*, and can show the noise. Pings come in groups, one `Fixes` for each
number of arrivals.
"""
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.stats import chi2

from ..core.jit import Array
from ..core.linalg import TINY
from .fixes import ArrivalNoise, Fixes
from .parameters import from_unconstrained, penalty_for, to_unconstrained

MAX_ITERATIONS = 10  # each locates every ping again
CONVERGED_RATIO = 1.02  # the fit ends when an iteration changes the noise by less than this factor
#: Searches start with some echoes, clear of the noise, so that late arrivals do not spoil a fix.
START_ECHO_PROB = 0.1
START_ECHO_DELAY = 10.0  # in standard deviations of the noise
#: Wide limits that keep a search finite. The first are on the unconstrained `echo_prob`.
ECHO_PROB_BOUNDS = (-12, 6)
MAX_LOG_ECHO_DELAY = 12


def fit_noise(locate: Callable[[ArrivalNoise], Sequence[Fixes]], start: ArrivalNoise,
              min_std: float) -> ArrivalNoise | None:
    """Locate the pings and fit their noise, in turn. Return None if no arrival is to spare."""
    noise = start._replace(echo_prob=START_ECHO_PROB, echo_delay=START_ECHO_DELAY * start.std)
    for _ in range(MAX_ITERATIONS):
        groups = locate(noise)
        std = _direct_std(groups)
        if std is None:
            return None
        previous_std = noise.std
        noise = fit_echoes(noise._replace(std=max(std, min_std)), groups)
        if 1 / CONVERGED_RATIO < noise.std / previous_std < CONVERGED_RATIO:
            break
    return noise


def fit_echoes(noise: ArrivalNoise, groups: Sequence[Fixes]) -> ArrivalNoise:
    """Return the noise with the echoes that fit best, if they earn their penalty, or with none."""
    residuals = _spare_residuals(groups)

    def noise_at(point: Array) -> ArrivalNoise:
        unconstrained_prob, log_delay = point
        return noise._replace(echo_prob=from_unconstrained('echo_prob', unconstrained_prob),
                              echo_delay=noise.std * float(np.exp(log_delay)))

    def log_likelihood(candidate: ArrivalNoise) -> float:
        direct, other = candidate.densities(residuals)
        return float(np.log(direct + other + TINY).sum())

    # Echoes that mostly pass for noise would only be a way to give that noise another shape.
    min_log_delay = min(np.log(noise.threshold), np.log(START_ECHO_DELAY))
    start = [to_unconstrained('echo_prob', START_ECHO_PROB), np.log(START_ECHO_DELAY)]
    result = minimize(lambda point: -log_likelihood(noise_at(point)), start, method='L-BFGS-B',
                      bounds=[ECHO_PROB_BOUNDS, (min_log_delay, MAX_LOG_ECHO_DELAY)])
    echoing, plain = noise_at(result.x), noise._replace(echo_prob=0.0)
    penalty = 2 * penalty_for(len(residuals))  # for the probability and the delay
    return echoing if log_likelihood(echoing) - log_likelihood(plain) > penalty else plain


def _spare_residuals(groups: Sequence[Fixes]) -> Array:
    """Return all the residuals of the pings that have an arrival to spare."""
    residuals = [np.empty(0)]
    for fixes in groups:
        if fixes.residuals.shape[1] > fixes.places.shape[1] + 1:
            residuals.append(fixes.residuals.ravel())
    return np.concatenate(residuals)


def _direct_std(groups: Sequence[Fixes]) -> float | None:
    """Return the deviation of the direct arrivals, or None if none of those is to spare.

    It is a median over the pings, since a wrong fix spreads its fault over all its arrivals.
    """
    by_group = [np.empty(0)]
    for fixes in groups:
        is_direct = fixes.is_direct()
        num_spare = is_direct.sum(axis=1) - fixes.places.shape[1] - 1
        squares = np.sum(np.where(is_direct, fixes.residuals**2, 0.0), axis=1)
        has_spare = num_spare > 0
        by_group.append(squares[has_spare] / chi2.median(num_spare[has_spare]))
    variances = np.concatenate(by_group)
    return float(np.median(variances))**0.5 if len(variances) else None
