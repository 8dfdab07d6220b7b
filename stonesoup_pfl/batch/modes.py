"""Kernels under a `SwitchingTransitionModel`. A *mode* is one of its models."""
import datetime
from collections.abc import Sequence
from typing import cast

import numpy as np
from stonesoup.models.transition import TransitionModel

from ..core.jit import Array
from ..models import StillModel
from ..support import angular
from ..switching import SwitchingTransitionModel
from .beliefs import Beliefs


def chances(beliefs: Beliefs, model: SwitchingTransitionModel) -> Array:
    """(K, M). A kernel that has no past, or had another model's, gets those of the long run."""
    modes, count = beliefs.modes, len(model.model_list)
    if modes is None or modes.shape[1] != count:
        return np.tile(model.long_run, (len(beliefs.weights), 1))
    return np.where(np.isnan(modes), model.long_run, modes) if np.isnan(modes).any() else modes


def switched(beliefs: Beliefs, model: SwitchingTransitionModel,
             step: datetime.timedelta) -> Beliefs:
    """A copy of each kernel for each mode that it may follow in the step, side by side."""
    return _copies(beliefs, np.einsum('km,mn->kn', chances(beliefs, model), model._switches(step)))


def at_birth(born: Beliefs, model: TransitionModel) -> Beliefs:
    """The same for new objects, if they may lie still: a blend with that would have no speed."""
    models = model.model_list if isinstance(model, SwitchingTransitionModel) else ()
    stops = {mode: one for mode, one in enumerate(models) if isinstance(one, StillModel)}
    if not stops or born.are_particles:
        return born
    born = _copies(born, chances(born, cast(SwitchingTransitionModel, model)))
    for mode, still in stops.items():  # at once, or a reducer would merge the copies again
        rates, kernels = list(still.rate_mapping), slice(mode, None, len(models))
        born.means[kernels, rates] = born.covars[kernels, rates] = 0.0
        born.covars[kernels, :, rates] = 0.0
    return born


def _copies(beliefs: Beliefs, shares: Array) -> Beliefs:
    size, count = shares.shape
    weights = (beliefs.weights[:, None] * shares).ravel().clip(1e-300)
    return beliefs.with_kernels(
        beliefs.offsets * count, np.arange(size).repeat(count), weights,
    )._replace(modes=np.tile(np.eye(count), (size, 1)))


def blended(moved: Sequence[Beliefs], shares: Array) -> Beliefs:
    """Each kernel with the moments of what the modes made of it, under its `shares` (K, M)."""
    first = moved[0]
    gaps = np.array([own.means - first.means for own in moved])
    if axes := angular.wrapping(first.angles):
        gaps[..., axes] = angular.wrap(gaps[..., axes])
    shift = np.einsum('km,mka->ka', shares, gaps)
    covars = np.einsum('km,mkab->kab', shares, np.array([own.covars for own in moved]))
    if not first.are_particles and gaps.any():  # modes often differ only in their noise
        covars += np.einsum('km,mka,mkb->kab', shares, gaps - shift, gaps - shift)
    return first._replace(means=np.ascontiguousarray(first.means + shift),
                          covars=np.ascontiguousarray(covars)).gathered()
