"""Split kernels across which a measurement model is too far from linear."""
import numpy as np

from .batch import BatchModel
from .beliefs import Beliefs
from .core import mixture
from .core.jit import Array
from .evaluation import Expansion

# Three kernels of this width have the first five moments of the one that they replace.
WIDTH = 0.7
SHARES = np.array([1, 4, 1]) / 6
PLACES = np.array([-1, 0, 1]) * np.sqrt(3 * (1 - WIDTH**2))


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
