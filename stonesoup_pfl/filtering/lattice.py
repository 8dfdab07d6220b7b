"""Cut one Gaussian that is too wide for a model into a lattice of small kernels that add up to it.

Splitting a kernel in three, again and again, needs far more kernels for the same width.
"""
import math
from functools import lru_cache

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.cells import STD_PER_SIDE
from ..batch.pairs import Pairs, expand
from ..core import mixture
from ..core.jit import Array

#: The lattice has about this many kernels. More are narrower, and cost more flows.
NUM_KERNELS = 1000
#: Over more axes than this, those kernels would be hardly narrower than the Gaussian.
MAX_AXES = 3
#: The lattice fills a ball of this radius, in the Gaussian's standard deviations.
RADIUS_STDS = 4.5
#: A kernel whose posterior log weight is this far below the heaviest does not flow.
MAX_LOG_WEIGHT_GAP = 12.0


@lru_cache
def _standard_lattice(ndim: int) -> tuple[Array, Array, Array]:
    """For a standard normal: weights (K), centres (K, ndim), and which are on the rim (K)."""
    unit_ball_volume = math.pi**(ndim / 2) / math.gamma(ndim / 2 + 1)
    spacing = RADIUS_STDS * (unit_ball_volume / NUM_KERNELS)**(1 / ndim)
    num_steps = int(RADIUS_STDS / spacing)  # to either side of the centre
    centres = spacing * (np.indices([2 * num_steps + 1] * ndim).reshape(ndim, -1).T - num_steps)
    radii = np.linalg.norm(centres, axis=1)
    is_inside = radii <= RADIUS_STDS
    centres, radii = centres[is_inside], radii[is_inside]
    # The centres have the variance that the kernels' own width leaves.
    weights = np.exp(-radii**2 / (2 - 2 * (STD_PER_SIDE * spacing)**2))
    return weights / weights.sum(), centres, radii > RADIUS_STDS - spacing


def cut_into_lattice(prior: Beliefs, pairs: Pairs) -> tuple[Beliefs, Pairs] | None:
    """Cut one kernel, which `pairs` has with one detection, along its least linear axes.

    Returns the lattice, which has that kernel's mean and covariance exactly, and the pairs of its
    kernels that are near the detection. Returns None if the detection lies beyond the lattice.
    """
    model = pairs.model
    ndim = len(model.axes)
    nonlinearity = (pairs.expansion.terms**2).reshape(-1, ndim + 1, ndim).sum(axis=(0, 1))
    regressions = mixture.regressions(
        prior.covars, pairs.kernels, model.axes, pairs.expansion.factors)
    directions = regressions[np.argsort(-nonlinearity)[:MAX_AXES], :, 0]

    weights, centres, is_on_rim = _standard_lattice(len(directions))
    shifts = np.einsum('kd,da->ka', centres, directions)
    kernels = np.arange(len(weights))
    copies = prior.with_kernels(np.array([0, len(weights)]), np.zeros_like(kernels), weights)
    lattice = copies._replace(
        means=copies.means + shifts,
        covars=copies.covars - np.einsum('k,ka,kb->ab', weights, shifts, shifts))

    all_pairs = Pairs(model, expand(model, lattice.means, lattice.covars), pairs.values, kernels,
                      np.zeros_like(kernels))
    log_weights = np.log(weights) + all_pairs.linearised_posterior().log_evidence
    if is_on_rim[log_weights.argmax()]:
        return None
    # A flow from a far kernel may not converge, and can then claim evidence that it does not have.
    is_near = log_weights > log_weights.max() - MAX_LOG_WEIGHT_GAP
    return lattice, all_pairs.take(is_near.nonzero()[0])
