"""Whether the noise has heavy tails: a narrow Gaussian, and now and then a wide one."""
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from .paths import Paths, Solution

EVIDENCE = 15.0  # log likelihood ratio over one Gaussian
RAREST, COMMONEST = 0.04, 0.5  # share of the wide one. A rarer may as well count as clutter
NARROWEST = 2.5  # its width, over the narrow one's


class Tails(NamedTuple):
    prob: float
    scale: float


def _mixture(squares: Array, sizes: Array) -> tuple[Tails, Array, float]:
    """From the detections' squared residuals: the fit, their chances of the tail, and a gain."""
    variance = squares.sum() / sizes.sum()
    single = -np.sum(sizes * np.log(variance) + squares / variance) / 2
    variances, prob = np.array([[0.3], [4]]) * variance, 0.2
    for _ in range(40):
        logs = np.log([[1 - prob], [prob]]) - (sizes * np.log(variances) + squares / variances) / 2
        total = np.logaddexp(*logs)
        shares = np.exp(logs - total)
        prob = float(np.clip(shares[1].mean(), 1e-6, COMMONEST))
        variances = (np.sum(shares * squares, axis=1, keepdims=True) + 1e-3 * variance) / (
            np.sum(shares * sizes, axis=1, keepdims=True) + 1e-3)
    return (Tails(prob, float(np.sqrt(variances[1, 0] / variances[0, 0]))), shares[1],
            float(total.sum() - single))


def find(paths: Paths, solution: Solution, residuals: Array) -> tuple[Tails, Solution] | None:
    """If there are tails, the paths get their weights, and the solution has the narrow noise."""
    detections, before = paths.sample.rows.detections, paths.weights
    sizes = np.bincount(detections)
    for _ in range(4):
        tails, chances, gain = _mixture(
            np.bincount(detections, (solution.residuals / paths.factors)**2), sizes)
        if gain < EVIDENCE or tails.prob < RAREST or tails.scale < NARROWEST:
            paths.weights = before
            return None
        paths.weights = (1 - chances + chances / tails.scale**2)[detections]
        solution = paths.solve(residuals)
    return tails, solution
