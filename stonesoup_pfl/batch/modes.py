"""Kernels under a `SwitchingTransitionModel`. A *mode* is one of its models."""
import datetime
from collections.abc import Sequence

import numpy as np

from .. import _angles
from ..core.jit import Array
from ..models import StillModel
from ..switching import SwitchingTransitionModel
from .beliefs import Beliefs


def chances(beliefs: Beliefs, model: SwitchingTransitionModel) -> Array:
    """(K, M). A kernel that has no past, or had another model's, gets those of the long run."""
    return _known_or(beliefs, model.long_run)


def blending_chances(beliefs: Beliefs, model: SwitchingTransitionModel) -> Array:
    """The same, but a kernel without a past does not lie still before its first switch.

    A blend with lying still would lose its doubt about its velocity, which it needs if it moves.
    """
    shares = model.long_run
    moving = shares * [not isinstance(one, StillModel) for one in model.model_list]
    return _known_or(beliefs, moving / moving.sum() if 0 < moving.sum() < shares.sum() else shares)


def _known_or(beliefs: Beliefs, usual: Array) -> Array:
    modes = beliefs.modes
    if modes is None or modes.shape[1] != len(usual):
        return np.tile(usual, (len(beliefs.weights), 1))
    return np.where(np.isnan(modes), usual, modes) if np.isnan(modes).any() else modes


def switched(beliefs: Beliefs, model: SwitchingTransitionModel,
             step: datetime.timedelta) -> Beliefs:
    """A copy of each kernel for each mode that it may follow in the step, side by side."""
    count, size = len(model.model_list), len(beliefs.weights)
    shares = np.einsum('km,mn->kn', chances(beliefs, model), model._switches(step))
    weights = (beliefs.weights[:, None] * shares).ravel().clip(1e-300)
    return beliefs.with_kernels(
        beliefs.offsets * count, np.arange(size).repeat(count), weights,
    )._replace(modes=np.tile(np.eye(count), (size, 1)))


def blended(moved: Sequence[Beliefs], shares: Array) -> Beliefs:
    """Each kernel with the moments of what the modes made of it, under its `shares` (K, M)."""
    first = moved[0]
    gaps = np.array([own.means - first.means for own in moved])
    if axes := _angles.wrapping(first.angles):
        gaps[..., axes] = _angles.wrap(gaps[..., axes])
    shift = np.einsum('km,mka->ka', shares, gaps)
    covars = np.einsum('km,mkab->kab', shares, np.array([own.covars for own in moved]))
    if not first.are_particles:
        covars += np.einsum('km,mka,mkb->kab', shares, gaps - shift, gaps - shift)
    return first._replace(means=np.ascontiguousarray(first.means + shift),
                          covars=np.ascontiguousarray(covars)).gathered()
