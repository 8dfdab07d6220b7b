"""Join duplicates: two potential objects that stand for one object.

They come from different detections of it, and share its later ones, so neither becomes likely.
Only one of them can exist. So the odds of the joined object are the sum of theirs, and its density
is the mixture of theirs, in proportion to those odds.
"""
from collections.abc import Container

import numpy as np

from ..batch.beliefs import Beliefs
from ..core import duplicates as core
from ..core import resampling
from ..core.jit import Array

#: Objects less likely than this are nearly always clutter, and not worth the test.
MIN_LOG_ODDS = -4.0
#: This many kernels are drawn from each object, and tested against all of the other's.
NUM_SAMPLES = 8
#: Two kernels coincide within this squared distance, under the sum of their covariances.
MAX_SQUARED_DISTANCE = 6.0


def join_duplicates(beliefs: Beliefs, exempt: Container[int]) -> Beliefs:
    """Join the objects whose densities coincide, except those whose labels are `exempt`."""
    if beliefs.are_particles:
        return beliefs
    while True:  # a round joins each object with at most one other
        labels, log_odds = beliefs.labels.tolist(), beliefs.log_odds.tolist()
        candidates = [index for index, label in enumerate(labels)
                      if label not in exempt and log_odds[index] > MIN_LOG_ODDS]
        if len(candidates) < 2:
            return beliefs
        samples = resampling.systematic(
            beliefs.offsets, beliefs.weights, NUM_SAMPLES, np.full(beliefs.count, 0.5))
        duplicates = core.find_duplicates(
            beliefs.offsets, beliefs.means, beliefs.covars, np.array(candidates),
            samples.reshape(-1, NUM_SAMPLES), MAX_SQUARED_DISTANCE)
        if not len(duplicates):
            return beliefs
        beliefs = _join(beliefs, duplicates[:, 0], duplicates[:, 1])


def _join(beliefs: Beliefs, firsts: Array, seconds: Array) -> Beliefs:
    """Join each of the objects `seconds` into the one of `firsts`, which keeps its label."""
    count = beliefs.count
    log_odds = beliefs.log_odds.copy()
    log_odds[firsts] = np.logaddexp(log_odds[firsts], log_odds[seconds])
    targets = np.arange(count)  # the object that each one goes into
    targets[seconds] = firsts
    is_kept = targets == np.arange(count)

    shares = np.ones(count)
    joined = np.append(firsts, seconds)
    shares[joined] = np.exp(beliefs.log_odds[joined] - log_odds[targets[joined]])
    weights = beliefs.weights * shares.repeat(beliefs.sizes)

    owners = targets.repeat(beliefs.sizes)
    order = owners.argsort(kind='stable')
    offsets = np.append(0, np.bincount(owners, minlength=count)[is_kept].cumsum())
    return beliefs.with_kernels(offsets, order, weights[order])._replace(
        log_odds=log_odds[is_kept], labels=beliefs.labels[is_kept])
