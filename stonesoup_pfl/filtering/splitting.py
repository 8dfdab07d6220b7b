"""Split kernels across which a measurement model is too far from linear."""
import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.models import BatchModel
from ..batch.pairs import Expansion, expand
from ..core import expansion, mixture
from ..core.jit import Array

# Three kernels of this width have the first five moments of the one that they replace.
WIDTH = 0.7
SHARES = np.array([1, 4, 1]) / 6
PLACES = np.array([-1, 0, 1]) * np.sqrt(3 * (1 - WIDTH**2))
ROUNDS = 4
LEAST_PROBABILITY = 0.01  # kernels of objects that hardly exist are not worth splitting


def split_nonlinear(beliefs: Beliefs, model: BatchModel,
                    max_nonlinearity: float) -> tuple[Beliefs, Expansion]:
    """Split the probable kernels until the model is nearly linear on each, and expand it there."""
    expanded = expand(model, beliefs.means, beliefs.covars)
    for _ in range(ROUNDS):
        chosen = expansion.too_nonlinear(
            beliefs.log_odds, beliefs.offsets, beliefs.weights, expanded.nonlinear_variances,
            expanded.nonlinear_shares, max_nonlinearity**2, LEAST_PROBABILITY)
        if not len(chosen):
            break
        beliefs = split(beliefs, model, expanded, chosen)
        expanded = expand(model, beliefs.means, beliefs.covars)
    return beliefs, expanded


def split(beliefs: Beliefs, model: BatchModel, expanded: Expansion, chosen: Array) -> Beliefs:
    """Replace each chosen kernel by three, along the axis that is least linear."""
    size, count = len(model.axes), len(chosen)
    terms = expanded.terms.take(chosen, 2)**2
    blame = (terms[:, :size * size].reshape(-1, size, size, count).sum(axis=(0, 2)) / 2
             + 15 * terms[:, size * size:].sum(axis=0))
    gains = mixture.regressions(
        beliefs.covars, chosen, model.axes, expanded.factors.take(chosen, 2))
    directions = gains[blame.argmax(axis=0), :, np.arange(count)]

    copies = np.ones(len(beliefs.weights), np.int64)
    copies[chosen] = 3
    starts = np.concatenate(([0], copies.cumsum()))
    parents = np.arange(len(copies)).repeat(copies)
    result = beliefs.with_kernels(starts[beliefs.offsets], parents, beliefs.weights[parents])
    children = starts[chosen, None] + np.arange(3)
    result.weights[children] *= SHARES
    result.means[children] += PLACES[:, None] * directions[:, None]
    result.covars[children] -= (
        (1 - WIDTH**2) * (directions[:, :, None] * directions[:, None]))[:, None]
    return result
