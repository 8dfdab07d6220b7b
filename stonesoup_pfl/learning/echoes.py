"""The noise of arrival times, from the residuals of each ping's own fix."""
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.stats import chi2

from ..core.jit import Array
from .fixes import ArrivalNoise, Fixes
from .parameters import from_line, penalty_for, to_line

MOST_ROUNDS = 10
SETTLED = 1.02  # factor on the noise, from one round to the next
FIRST_ECHO_PROB, FIRST_ECHO_DELAY = 0.1, 10.0  # the second in standard deviations


def _spare_residuals(fixes: Sequence[Fixes]) -> Array:
    """Of the pings that have more arrivals than a fix needs."""
    spare = [one.residuals.ravel() for one in fixes
             if one.residuals.shape[1] > one.places.shape[1] + 1]
    return np.concatenate([np.empty(0), *spare])


def with_echoes(noise: ArrivalNoise, fixes: Sequence[Fixes]) -> ArrivalNoise:
    """With the echoes that fit the residuals best, or none if they do not earn their penalty."""
    residuals, plain = _spare_residuals(fixes), noise._replace(echo_prob=0.0)

    def at(places: Array) -> ArrivalNoise:
        return noise._replace(echo_prob=from_line('echo_prob', places[0]),
                              echo_delay=noise.std * float(np.exp(places[1])))

    def log_likelihood(candidate: ArrivalNoise) -> float:
        return float(np.log(np.add(*candidate.densities(residuals)) + 1e-300).sum())

    # Echoes that mostly pass for noise would only be a way to give that noise another shape.
    least = min(np.log(noise.threshold), np.log(FIRST_ECHO_DELAY))
    found = at(minimize(lambda places: -log_likelihood(at(places)),
                        [to_line('echo_prob', FIRST_ECHO_PROB), np.log(FIRST_ECHO_DELAY)],
                        method='L-BFGS-B', bounds=[(-12, 6), (least, 12)]).x)
    gain = log_likelihood(found) - log_likelihood(plain)
    return found if gain > 2 * penalty_for(len(residuals)) else plain


def direct_std(fixes: Sequence[Fixes]) -> float | None:
    """Of the arrivals that are not echoes. None if no fix left any over.

    It is a median over the pings, since a wrong fix spreads its fault over all its arrivals.
    """
    variances = [np.empty(0)]
    for one in fixes:
        kept = one.kept()
        freedom = kept.sum(axis=1) - one.places.shape[1] - 1
        squares = np.sum(kept * one.residuals**2, axis=1)
        variances.append(squares[freedom > 0] / chi2.median(freedom[freedom > 0]))
    found = np.concatenate(variances)
    return float(np.median(found))**0.5 if len(found) else None


def fit_noise(locate: Callable[[ArrivalNoise], Sequence[Fixes]], start: ArrivalNoise,
              least_std: float) -> ArrivalNoise | None:
    """Locate the pings and fit their noise, in turn. None if they have no arrivals to spare."""
    noise = start._replace(echo_prob=FIRST_ECHO_PROB, echo_delay=FIRST_ECHO_DELAY * start.std)
    for _ in range(MOST_ROUNDS):
        fixes = locate(noise)
        if (std := direct_std(fixes)) is None:
            return None
        before, noise = noise, with_echoes(noise._replace(std=max(std, least_std)), fixes)
        if 1 / SETTLED < noise.std / before.std < SETTLED:
            break
    return noise
