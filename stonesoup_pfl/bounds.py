"""Limits that the state cannot pass, such as the sea's surface and floor."""
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr
from stonesoup.base import Base, Property
from stonesoup.types.state import State

from . import _checks
from .beliefs import Beliefs
from .core.jit import Array
from .types import as_mixture

FAR = 6.0  # standard deviations: a limit further off cuts nothing that matters


class StateBounds(Base):
    """Cuts each kernel at the limits, and replaces it by the Gaussian with the moments left.

    A kernel loses the weight that lay outside. The object's existence does not change.
    """

    limits: np.ndarray = Property(doc='``[low, high]`` for each mapped axis. May be infinite.')
    mapping: Sequence[int] = Property(doc='The axes of the state that are limited.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.limits = _checks.intervals('limits', self.limits, len(self.mapping), bounded=False)

    def constrain(self, state: Any) -> Any:
        """The state as a mixture within the limits. The tracker passes all its beliefs."""
        if not isinstance(state, Beliefs):
            cut = self.constrain(Beliefs.from_state(state)).state(0)
            return State.from_state(as_mixture(state), cut.means, cut.covars, weights=cut.weights)
        if not state.count:
            return state
        if max(self.mapping) >= state.means.shape[1]:
            raise ValueError(f'mapping {tuple(self.mapping)} of the bounds is outside a state of '
                             f'{state.means.shape[1]} dimensions')
        weights, means, covars = state.weights.copy(), state.means.copy(), state.covars.copy()
        for axis, (low, high) in zip(self.mapping, self.limits):
            if not state.are_particles:
                _truncate(weights, means, covars, axis, low, high)
        axes = list(self.mapping)
        inside = np.clip(means[:, axes], *self.limits.T)
        if state.are_particles:
            weights[(inside != means[:, axes]).any(axis=1)] *= 1e-12
        means[:, axes] = inside  # cutting one axis can push another's mean back out
        weights /= np.add.reduceat(weights, state.offsets[:-1]).repeat(state.sizes)
        return state._replace(weights=weights, means=means, covars=covars)


def _truncate(weights: Array, means: Array, covars: Array, axis: int, low: float,
              high: float) -> None:
    std = np.sqrt(np.maximum(covars[:, axis, axis], 1e-300))
    below, above = (low - means[:, axis]) / std, (high - means[:, axis]) / std
    cut = np.flatnonzero((below > -FAR) | (above < FAR))
    if not len(cut):
        return
    # A kernel far outside is treated as FAR outside, where the normal tail still has digits.
    excess = np.maximum(below[cut] - FAR, 0) + np.minimum(above[cut] + FAR, 0)
    below, above = np.clip((below[cut] - excess, above[cut] - excess), -40, 40)
    mass = np.where(below > 0, ndtr(-below) - ndtr(-above), ndtr(above) - ndtr(below))
    at_low, at_high = np.exp(-np.square((below, above)) / 2) / np.sqrt(2 * np.pi) / mass
    shift = at_low - at_high
    variance = np.clip(1 + below * at_low - above * at_high - shift**2, 1e-12, 1)
    gains = covars[cut, axis] / std[cut, None]
    weights[cut] *= mass
    means[cut] += shift[:, None] * gains
    covars[cut] -= (1 - variance)[:, None, None] * (gains[:, :, None] * gains[:, None])
