"""Limits that the state cannot pass, such as the sea's surface and floor."""
from collections.abc import Sequence
from typing import Any

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.types.state import State

from . import _checks
from .beliefs import Beliefs
from .core.truncation import truncate
from .types import as_mixture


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
        axes, limits = np.array(self.mapping), np.ascontiguousarray(self.limits, dtype=float)
        if state.are_particles:
            weights[(np.clip(means[:, axes], *limits.T) != means[:, axes]).any(axis=1)] *= 1e-12
        else:
            truncate(weights, means, covars, axes, limits)
        # Cutting one axis can push another's mean back out.
        means[:, axes] = np.clip(means[:, axes], *limits.T)
        weights /= np.add.reduceat(weights, state.offsets[:-1]).repeat(state.sizes)
        return state._replace(weights=weights, means=means, covars=covars)
