"""One Gaussian that is too wide for a model, as a lattice of small ones that add up to it.

Splitting a kernel in three, again and again, needs far more pieces for the same width.
"""
import math
from functools import lru_cache

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.cells import STD_PER_SIDE
from ..batch.pairs import Pairs, expand
from ..core import mixture
from ..core.jit import Array

PIECES, MOST_AXES = 1000, 3
RADIUS = 4.5  # in standard deviations
NEGLIGIBLE = 12.0  # a log weight this far below the heaviest


@lru_cache
def _standard(size: int) -> tuple[Array, Array, Array]:
    """For a standard normal: weights (K), centres (K, size), and which are on the rim (K)."""
    ball = math.pi**(size / 2) / math.gamma(size / 2 + 1)
    spacing = RADIUS * (ball / PIECES)**(1 / size)
    half = int(RADIUS / spacing)
    centres = spacing * (np.indices([2 * half + 1] * size).reshape(size, -1).T - half)
    radii = np.linalg.norm(centres, axis=1)
    centres, radii = centres[radii <= RADIUS], radii[radii <= RADIUS]
    weights = np.exp(-radii**2 / (2 - 2 * (STD_PER_SIDE * spacing)**2))
    return weights / weights.sum(), centres, radii > RADIUS - spacing


def in_pieces(prior: Beliefs, pairs: Pairs) -> tuple[Beliefs, Pairs] | None:
    """Cut one kernel, which `pairs` has with one detection, along its least linear axes.

    The pieces have its mean and covariance exactly. Only those near the detection are paired
    with it. There is no result if it lies beyond them all.
    """
    model, size = pairs.model, len(pairs.model.axes)
    bends = (pairs.expansion.terms**2).reshape(-1, size + 1, size).sum(axis=(0, 1))
    directions = mixture.regressions(prior.covars, pairs.kernels, model.axes,
                                     pairs.expansion.factors)[np.argsort(-bends)[:MOST_AXES], :, 0]
    weights, centres, on_rim = _standard(len(directions))
    shifts, kernels = np.einsum('kd,da->ka', centres, directions), np.arange(len(weights))
    pieces = prior.with_kernels(np.array([0, len(weights)]), np.zeros_like(kernels), weights)
    pieces = pieces._replace(
        means=pieces.means + shifts,
        covars=pieces.covars - np.einsum('k,ka,kb->ab', weights, shifts, shifts))
    pairs = Pairs(model, expand(model, pieces.means, pieces.covars), pairs.values, kernels,
                  np.zeros_like(kernels))
    logs = np.log(weights) + pairs.rough_posterior().log_evidence
    if on_rim[logs.argmax()]:
        return None
    # A flow from a far piece may not settle, and can then claim evidence that it does not have.
    return pieces, pairs.take((logs > logs.max() - NEGLIGIBLE).nonzero()[0])
