"""The likeliest part of a belief that has several peaks, whose mean may fit none of them."""
import numpy as np
from stonesoup.types.state import State

from ..core.jit import Array
from ..types import MixtureState

MIN_PEAK_WEIGHT = 0.2  # of a kernel that is a peak, and not a part of a ridge
MIN_PEAK_DISTANCE = 5.0  # from the mixture's mean, in the kernel's deviations on some axis


def peak_of(state: State) -> tuple[Array, Array] | None:
    """Return the heaviest kernel's mean (n) and covariance if it is such a peak, or else None."""
    if not isinstance(state, MixtureState) or state.covars is None or len(state.weights) < 2:
        return None
    weights = np.asarray(state.weights, dtype=float)
    heaviest = int(weights.argmax())
    if weights[heaviest] < MIN_PEAK_WEIGHT * weights.sum():
        return None
    mean = np.asarray(state.means, dtype=float)[:, heaviest]
    covar = np.asarray(state.covars, dtype=float)[..., heaviest]
    gap = mean - np.asarray(state.mean, dtype=float)[:, 0]
    is_far = gap**2 > MIN_PEAK_DISTANCE**2 * covar.diagonal()
    return (mean, covar) if is_far.any() else None
