"""Twins: two potential objects that are rival accounts of one object."""
from collections.abc import Container

import numpy as np

from ..core import rivals
from .beliefs import Beliefs

LEAST_LOG_ODDS = -4.0  # twins less likely than this are nearly always clutter
DISTANCE = 6.0  # squared, between two kernels under their summed covariance


def join_twins(beliefs: Beliefs, exempt: Container[int]) -> Beliefs:
    """Join the objects whose densities coincide, except those whose labels are `exempt`."""
    while not beliefs.are_particles:
        candidates = [index for index, (label, log_odds) in enumerate(zip(
            beliefs.labels.tolist(), beliefs.log_odds.tolist()))
            if label not in exempt and log_odds > LEAST_LOG_ODDS]
        if len(candidates) < 2:
            break
        first, second = rivals.find_twins(beliefs.offsets, beliefs.weights, beliefs.means,
                                          beliefs.covars, np.array(candidates), DISTANCE)
        if first < 0:
            break
        beliefs = _either(beliefs, first, second)
    return beliefs


def _either(beliefs: Beliefs, first: int, second: int) -> Beliefs:
    """Join two objects that cannot both exist. The result has the place of the first."""
    count = beliefs.count
    owners, log_odds = np.arange(count).repeat(beliefs.sizes), beliefs.log_odds.copy()
    log_odds[first] = np.logaddexp(log_odds[first], log_odds[second])
    shares = np.ones(count)
    shares[[first, second]] = np.exp(beliefs.log_odds[[first, second]] - log_odds[first])
    weights = beliefs.weights * shares[owners]
    owners[owners == second] = first
    order, kept = owners.argsort(kind='stable'), np.arange(count) != second
    offsets = np.append(0, np.bincount(owners, minlength=count)[kept].cumsum())
    return beliefs.with_kernels(offsets, order, weights[order])._replace(
        log_odds=log_odds[kept], labels=beliefs.labels[kept])
