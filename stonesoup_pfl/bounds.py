"""Limits that the state cannot pass, such as the sea's surface and floor."""
from collections.abc import Callable, Sequence
from typing import overload

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.types.state import State

from .batch.beliefs import Beliefs
from .core.jit import Array
from .core.truncation import draw_back, truncate
from .support import checks
from .types import MixtureState


class StateBounds(Base):
    """Cuts each kernel at the limits, and replaces it by the Gaussian with the moments left.

    A kernel loses the weight that lay outside. The object's existence does not change.

    A Gaussian that has been cut still has tails outside, so a second cut would narrow it for no
    reason. A tracker therefore reports the cut belief, and goes on from the uncut one. In that,
    only kernels that lie far outside are weighed down and drawn back.
    """

    limits: np.ndarray = Property(doc='``[low, high]`` for each mapped axis. May be infinite.')
    mapping: Sequence[int] = Property(doc='The axes of the state that are limited.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.limits = checks.intervals('limits', self.limits, len(self.mapping), bounded=False)

    @overload
    def constrain(self, state: Beliefs) -> Beliefs: ...

    @overload
    def constrain(self, state: State) -> MixtureState: ...

    def constrain(self, state: Beliefs | State) -> Beliefs | MixtureState:
        """The state as a mixture within the limits. The tracker passes all its beliefs."""
        if isinstance(state, Beliefs):
            return self._constrain_beliefs(state)
        return self._constrain_beliefs(Beliefs.from_state(state)).like(state)

    def _constrain_beliefs(self, beliefs: Beliefs) -> Beliefs:
        if not beliefs.count:
            return beliefs
        beliefs, axes = self._apply(beliefs, truncate), list(self.mapping)
        # Cutting one axis can push another's mean back out.
        beliefs.means[:, axes] = np.clip(beliefs.means[:, axes], *self._limits_at(beliefs.means))
        return beliefs

    def _limits_at(self, means: Array) -> tuple[Array, Array]:
        """The lows and the highs (K, axes), for states (K, n)."""
        lows, highs = np.transpose(self.limits)
        return np.tile(lows, (len(means), 1)), np.tile(highs, (len(means), 1))

    def draw_back(self, beliefs: Beliefs) -> Beliefs:
        """The beliefs that a tracker goes on from: changed only where they lie far outside."""
        if beliefs.are_particles:  # which have no tails
            return self._constrain_beliefs(beliefs)
        return self._apply(beliefs, draw_back) if beliefs.count else beliefs

    def _apply(self, beliefs: Beliefs,
               change: Callable[[Array, Array, Array, Array, Array], None]) -> Beliefs:
        if max(self.mapping) >= beliefs.means.shape[1]:
            raise ValueError(f'mapping {tuple(self.mapping)} of the bounds is outside a state of '
                             f'{beliefs.means.shape[1]} dimensions')
        weights, means = beliefs.weights.copy(), beliefs.means.copy()
        covars = beliefs.covars.copy()
        axes, limits = np.array(self.mapping), np.ascontiguousarray(self.limits, dtype=float)
        if beliefs.are_particles:
            weights[(np.clip(means[:, axes], *limits.T) != means[:, axes]).any(axis=1)] *= 1e-12
        else:
            change(weights, means, covars, axes, limits)
        weights /= np.add.reduceat(weights, beliefs.offsets[:-1]).repeat(beliefs.sizes)
        return beliefs._replace(weights=weights, means=means, covars=covars)
