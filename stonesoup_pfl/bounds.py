"""Limits that the state cannot pass, such as the sea's surface and floor."""
from collections.abc import Callable, Sequence
from typing import overload

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.types.state import State

from .batch.beliefs import Beliefs
from .core import truncation
from .core.jit import Array
from .support import checks
from .types import MixtureState

#: Multiplies the weight of a plain particle that is outside. It is not zero, so that an object
#: whose particles are all outside still has weights.
OUTSIDE_WEIGHT_FACTOR = 1e-12


class StateBounds(Base):
    """Cuts each kernel at the limits, and replaces it by the Gaussian with the moments left.

    A kernel loses the weight that lay outside. The object's existence does not change.

    A Gaussian that has been cut still has tails outside, so a second cut would narrow it for no
    reason. A tracker therefore reports the result of :meth:`constrain`, but starts its next scan
    from that of :meth:`draw_back`, which changes only the kernels that lie far outside.
    """

    limits: np.ndarray = Property(
        doc='A row ``[low, high]`` for each axis in `mapping`. Either limit may be infinite.')
    mapping: Sequence[int] = Property(doc='The indices of the axes of the state that are limited.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.limits = checks.intervals('limits', self.limits, len(self.mapping), bounded=False)

    @overload
    def constrain(self, state: Beliefs) -> Beliefs: ...

    @overload
    def constrain(self, state: State) -> MixtureState: ...

    def constrain(self, state: Beliefs | State) -> Beliefs | MixtureState:
        """Return the state as a mixture that has been cut at the limits.

        The tracker passes the beliefs about all its objects in place of one state.
        """
        if isinstance(state, Beliefs):
            return self._constrain_beliefs(state)
        return self._constrain_beliefs(Beliefs.from_state(state)).as_state_like(state)

    def _constrain_beliefs(self, beliefs: Beliefs) -> Beliefs:
        if not beliefs.count:
            return beliefs
        beliefs = self._apply(beliefs, truncation.truncate)
        # Cutting one axis can push another's mean back out.
        axes = list(self.mapping)
        lows, highs = self._limits_at(beliefs.means)
        beliefs.means[:, axes] = np.clip(beliefs.means[:, axes], lows, highs)
        return beliefs

    def _limits_at(self, means: Array) -> tuple[Array, Array]:
        """Return the lows and highs (K, axes) at K states. A subclass may make them vary."""
        lows, highs = np.transpose(self.limits)
        return np.tile(lows, (len(means), 1)), np.tile(highs, (len(means), 1))

    def draw_back(self, beliefs: Beliefs) -> Beliefs:
        """Return the beliefs that a tracker starts its next scan from.

        The tracker calls this at the end of each scan. A kernel that lies more than two standard
        deviations outside is replaced by one that lies two outside, and whose part within the
        limit has the same weight and mean. Unlike a cut, that can be done any number of times.
        """
        if not beliefs.count:
            return beliefs
        if beliefs.are_particles:  # which have no tails, so a second cut does no harm
            return self._constrain_beliefs(beliefs)
        return self._apply(beliefs, truncation.draw_back)

    def _apply(self, beliefs: Beliefs,
               change: Callable[[Array, Array, Array, Array, Array], None]) -> Beliefs:
        """Let `change` work in place on a copy of the kernels, and normalise their weights."""
        if max(self.mapping) >= beliefs.means.shape[1]:
            raise ValueError(f'mapping {tuple(self.mapping)} of the bounds is outside a state of '
                             f'{beliefs.means.shape[1]} dimensions')
        weights = beliefs.weights.copy()
        means = beliefs.means.copy()
        covars = beliefs.covars.copy()
        axes = np.array(self.mapping)
        limits = np.ascontiguousarray(self.limits, dtype=float)
        if beliefs.are_particles:
            lows, highs = limits.T
            is_outside = (np.clip(means[:, axes], lows, highs) != means[:, axes]).any(axis=1)
            weights[is_outside] *= OUTSIDE_WEIGHT_FACTOR
        else:
            change(weights, means, covars, axes, limits)
        weights /= np.add.reduceat(weights, beliefs.offsets[:-1]).repeat(beliefs.sizes)
        return beliefs._replace(weights=weights, means=means, covars=covars)
