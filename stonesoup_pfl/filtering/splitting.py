"""Split the kernels across which a measurement model is too far from linear.

A kernel N(m, P) is split along one direction g, which is one standard deviation long. With the
children's width w, they have the weights 1/6, 4/6 and 1/6, and

    means       m + (-1, 0, 1) sqrt(3 (1 - w^2)) g
    covariance  P - (1 - w^2) g g'

For any w, they have the first five moments of their parent.
"""
import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.model_base import BatchModel
from ..batch.pairs import Expansion, expand
from ..core import expansion, mixture
from ..core.jit import Array

#: The width w. Narrower children are more nearly linear, and their sum is less like their parent.
CHILD_WIDTH = 0.7
CHILD_WEIGHTS = np.array([1, 4, 1]) / 6
CHILD_OFFSETS = np.array([-1, 0, 1]) * np.sqrt(3 * (1 - CHILD_WIDTH**2))
#: For one report. Each round may triple the number of kernels.
MAX_ROUNDS = 4
#: A kernel is not worth splitting if its weight, times its object's existence, is under this.
MIN_PROBABILITY = 0.01


def split_nonlinear(beliefs: Beliefs, model: BatchModel,
                    max_nonlinearity: float) -> tuple[Beliefs, Expansion]:
    """Split the probable kernels until the model is nearly linear on each, and expand it there."""
    expanded = expand(model, beliefs.means, beliefs.covars)
    for _ in range(MAX_ROUNDS):
        chosen = expansion.too_nonlinear(
            beliefs.log_odds, beliefs.offsets, beliefs.weights, expanded.nonlinear_variances,
            expanded.nonlinear_shares, max_nonlinearity**2, MIN_PROBABILITY)
        if not len(chosen):
            break
        beliefs = split(beliefs, model, expanded, chosen)
        expanded = expand(model, beliefs.means, beliefs.covars)
    return beliefs, expanded


def split(beliefs: Beliefs, model: BatchModel, expanded: Expansion, chosen: Array) -> Beliefs:
    """Replace each chosen kernel by three, along the axis that is least linear."""
    ndim, count = len(model.axes), len(chosen)
    # Each axis's part in the variance of the linearisation error. For a standard normal u, that
    # of u'B u / 2 is half the sum of the squares in B, and that of c u^3 is 15 c^2.
    squares = expanded.terms.take(chosen, 2)**2
    hessian_squares = squares[:, :ndim * ndim].reshape(-1, ndim, ndim, count)
    cubic_squares = squares[:, ndim * ndim:]
    error_by_axis = hessian_squares.sum(axis=(0, 2)) / 2 + 15 * cubic_squares.sum(axis=0)
    regressions = mixture.regressions(
        beliefs.covars, chosen, model.axes, expanded.factors.take(chosen, 2))
    directions = regressions[error_by_axis.argmax(axis=0), :, np.arange(count)]

    copies = np.ones(len(beliefs.weights), np.int64)
    copies[chosen] = 3
    starts = np.concatenate(([0], copies.cumsum()))
    parents = np.arange(len(copies)).repeat(copies)
    result = beliefs.with_kernels(starts[beliefs.offsets], parents, beliefs.weights[parents])
    children = starts[chosen, None] + np.arange(3)
    result.weights[children] *= CHILD_WEIGHTS
    result.means[children] += CHILD_OFFSETS[:, None] * directions[:, None]
    narrowing = (1 - CHILD_WIDTH**2) * (directions[:, :, None] * directions[:, None])
    result.covars[children] -= narrowing[:, None]
    return result
