"""Kernels under a `SwitchingTransitionModel`. A *mode* is one of its M models.

A prediction splits each kernel into a copy for each mode. A move within a scan must keep the
number of kernels, so it blends what the modes make of each.
"""
import datetime
from collections.abc import Sequence

import numpy as np
from stonesoup.models.transition import TransitionModel

from ..core.jit import Array
from ..core.linalg import TINY
from ..models import StillModel
from ..support import angular
from ..switching import SwitchingTransitionModel
from .beliefs import Beliefs


def chances(beliefs: Beliefs, model: SwitchingTransitionModel) -> Array:
    """Return each kernel's probability of each mode, (K, M).

    A kernel that has no past, or whose past was under another model, gets those of the long run.
    """
    modes = beliefs.modes
    if modes is None or modes.shape[1] != len(model.model_list):
        return np.tile(model.long_run, (len(beliefs.weights), 1))
    is_unknown = np.isnan(modes)
    return np.where(is_unknown, model.long_run, modes) if is_unknown.any() else modes


def split_by_mode(beliefs: Beliefs, model: SwitchingTransitionModel,
                  step: datetime.timedelta) -> Beliefs:
    """Split each kernel by the mode that it follows in the step."""
    shares = np.einsum('km,mn->kn', chances(beliefs, model), model._transition_matrix_for(step))
    return _copy_for_each_mode(beliefs, shares)


def split_newborns_by_mode(born: Beliefs, model: TransitionModel) -> Beliefs:
    """Split new objects' kernels by mode, if some mode is to lie still.

    A blend of a moving mode with a still one would have no speed.
    """
    if not isinstance(model, SwitchingTransitionModel) or born.are_particles:
        return born
    still_models = {mode: member for mode, member in enumerate(model.model_list)
                    if isinstance(member, StillModel)}
    if not still_models:
        return born
    born = _copy_for_each_mode(born, chances(born, model))
    # The still copies are stopped at once, or a reducer would merge them with the others again.
    for mode, still_model in still_models.items():
        kernels = slice(mode, None, len(model.model_list))
        rates = list(still_model.rate_mapping)
        born.means[kernels, rates] = 0.0
        born.covars[kernels, rates] = 0.0
        born.covars[kernels, :, rates] = 0.0
    return born


def _copy_for_each_mode(beliefs: Beliefs, shares: Array) -> Beliefs:
    """Kernel k's copy for mode m is kernel k M + m, and has `shares[k, m]` of its weight."""
    num_kernels, num_modes = shares.shape
    weights = (beliefs.weights[:, None] * shares).ravel().clip(TINY)
    parents = np.arange(num_kernels).repeat(num_modes)
    copies = beliefs.with_kernels(beliefs.offsets * num_modes, parents, weights)
    return copies._replace(modes=np.tile(np.eye(num_modes), (num_kernels, 1)))


def blend(by_mode: Sequence[Beliefs], shares: Array) -> Beliefs:
    """Give each kernel the moments of what the modes made of it, under its `shares` (K, M)."""
    first = by_mode[0]
    gaps = np.array([moved.means - first.means for moved in by_mode])
    angular.wrap_axes(gaps, angular.wrapping(first.angles))
    mean_gap = np.einsum('km,mka->ka', shares, gaps)
    covars = np.einsum('km,mkab->kab', shares, np.array([moved.covars for moved in by_mode]))
    if not first.are_particles and gaps.any():  # modes often differ only in their noise
        covars += np.einsum('km,mka,mkb->kab', shares, gaps - mean_gap, gaps - mean_gap)
    return first._replace(means=np.ascontiguousarray(first.means + mean_gap),
                          covars=np.ascontiguousarray(covars)).gathered()
