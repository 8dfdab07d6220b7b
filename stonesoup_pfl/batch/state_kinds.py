"""Put a mean and covariance into the form in which a family of stock states holds them."""
import numpy as np
from stonesoup.types.array import PrecisionMatrix, StateVector, StateVectors
from stonesoup.types.state import EnsembleState, InformationState, SqrtGaussianState, State

from ..core import mixture
from ..core.jit import Array
from ..support import angular
from ..support.covariances import pseudo_inverse
from ..types import moments_of


def holding(state: State, mean: StateVector, covar: Array) -> dict[str, object] | None:
    """The properties that give a state like this one these moments. None if it has no such."""
    covar = np.asarray(covar, dtype=float)
    if 'covar' in type(state).properties:
        return {'state_vector': mean, 'covar': covar}
    if isinstance(state, SqrtGaussianState):
        return {'state_vector': mean, 'sqrt_covar': _root(covar)}
    if isinstance(state, InformationState) and _root(covar).diagonal().all():
        precision = pseudo_inverse(covar)
        return {'state_vector': StateVector(precision @ np.asarray(mean, dtype=float)),
                'precision': PrecisionMatrix(precision)}
    if isinstance(state, EnsembleState):
        return {'state_vector': _moved_members(state, mean, covar)}
    return None


def _root(covar: Array) -> Array:
    return mixture.square_roots(np.ascontiguousarray(covar[None]))[0]


def _moved_members(ensemble: EnsembleState, mean: StateVector, covar: Array) -> StateVectors:
    """By the linear map that moves them least, in their own standard deviations."""
    old_mean, old_covar = moments_of(ensemble)
    angles = angular.angles_of(mean)
    gaps = np.asarray(ensemble.state_vector, dtype=float) - np.asarray(old_mean, dtype=float)
    turning = angular.wrapping(angles)
    gaps[turning] = angular.wrap(gaps[turning])
    root = _root(old_covar)
    whitener = root.T @ pseudo_inverse(old_covar)
    values, vectors = np.linalg.eigh(whitener @ covar @ whitener.T)
    shrinking = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    members = np.asarray(mean, dtype=float) + root @ shrinking @ whitener @ gaps
    return StateVectors(angular.typed(members, angles))
