"""Twins: two potential objects that are rival accounts of one object."""
from collections.abc import Container

import numpy as np

from ..batch.beliefs import Beliefs
from ..core import duplicates as core
from ..core import resampling
from ..core.jit import Array

LEAST_LOG_ODDS = -4.0  # twins less likely than this are nearly always clutter
SAMPLES = 8  # kernels of each object that are tested
DISTANCE = 6.0  # squared, between two kernels under their summed covariance


def join_twins(beliefs: Beliefs, exempt: Container[int]) -> Beliefs:
    """Join the objects whose densities coincide, except those whose labels are `exempt`."""
    while not beliefs.are_particles:
        candidates = [index for index, (label, log_odds) in enumerate(zip(
            beliefs.labels.tolist(), beliefs.log_odds.tolist()))
            if label not in exempt and log_odds > LEAST_LOG_ODDS]
        if len(candidates) < 2:
            break
        samples = resampling.systematic(
            beliefs.offsets, beliefs.weights, SAMPLES, np.full(beliefs.count, 0.5))
        twins = core.find_duplicates(beliefs.offsets, beliefs.means, beliefs.covars,
                                np.array(candidates), samples.reshape(-1, SAMPLES), DISTANCE)
        if not len(twins):
            break
        beliefs = _either(beliefs, *twins.T)
    return beliefs


def _either(beliefs: Beliefs, first: Array, second: Array) -> Beliefs:
    """Join each two objects that cannot both exist. The result has the place of the first."""
    count, log_odds = beliefs.count, beliefs.log_odds.copy()
    log_odds[first] = np.logaddexp(log_odds[first], log_odds[second])
    heirs, shares, both = np.arange(count), np.ones(count), np.append(first, second)
    heirs[second] = first
    shares[both] = np.exp(beliefs.log_odds[both] - log_odds[heirs[both]])
    owners, weights = heirs.repeat(beliefs.sizes), beliefs.weights * shares.repeat(beliefs.sizes)
    order, kept = owners.argsort(kind='stable'), heirs == np.arange(count)
    offsets = np.append(0, np.bincount(owners, minlength=count)[kept].cumsum())
    return beliefs.with_kernels(offsets, order, weights[order])._replace(
        log_odds=log_odds[kept], labels=beliefs.labels[kept])
