"""The likeliest part of a belief that has several peaks, whose mean may fit none of them."""
import numpy as np
from stonesoup.types.state import State

from ..core.jit import Array
from ..types import MixtureState

LEAST_WEIGHT = 0.2  # of a kernel that is a peak, and not a part of a ridge
LEAST_DISTANCE = 5.0  # from the mixture's mean, in the kernel's standard deviations on some axis


def peak_of(state: State) -> tuple[Array, Array] | None:
    """The mean (n) and covariance of its heaviest kernel, if that is far from the whole mean."""
    if not isinstance(state, MixtureState) or state.covars is None or len(state.weights) < 2:
        return None
    weights = np.asarray(state.weights, dtype=float)
    heaviest = int(weights.argmax())
    if weights[heaviest] < LEAST_WEIGHT * weights.sum():
        return None
    mean = np.asarray(state.means, dtype=float)[:, heaviest]
    covar = np.asarray(state.covars, dtype=float)[..., heaviest]
    gap = mean - np.asarray(state.mean, dtype=float)[:, 0]
    return (mean, covar) if (gap**2 > LEAST_DISTANCE**2 * covar.diagonal()).any() else None
