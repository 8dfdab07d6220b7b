"""Put a mean and covariance into the form in which a family of stock states holds them."""
import numpy as np
from stonesoup.types.array import PrecisionMatrix, StateVector, StateVectors
from stonesoup.types.state import EnsembleState, InformationState, SqrtGaussianState, State

from ..core import mixture
from ..core.jit import Array
from ..support import angular
from ..support.covariances import pseudo_inverse
from ..types import moments_of


def properties_for(state: State, mean: StateVector, covar: Array) -> dict[str, object] | None:
    """Return the properties that give this kind of state these moments, or None if none can."""
    covar = np.asarray(covar, dtype=float)
    if 'covar' in type(state).properties:
        return {'state_vector': mean, 'covar': covar}
    if isinstance(state, SqrtGaussianState):
        return {'state_vector': mean, 'sqrt_covar': _square_root(covar)}
    if isinstance(state, InformationState) and _square_root(covar).diagonal().all():
        precision = pseudo_inverse(covar)
        return {'state_vector': StateVector(precision @ np.asarray(mean, dtype=float)),
                'precision': PrecisionMatrix(precision)}
    if isinstance(state, EnsembleState):
        return {'state_vector': _move_members(state, mean, covar)}
    return None


def _square_root(covar: Array) -> Array:
    return mixture.square_roots(np.ascontiguousarray(covar[None]))[0]


def _move_members(ensemble: EnsembleState, mean: StateVector, covar: Array) -> StateVectors:
    """Give the members these moments, by the linear map that moves them least when whitened."""
    old_mean, old_covar = moments_of(ensemble)
    angles = angular.angles_of(mean)
    gaps = np.asarray(ensemble.state_vector, dtype=float) - np.asarray(old_mean, dtype=float)
    angular.wrap_axes(gaps.T, angular.wrapping(angles))
    root = _square_root(old_covar)
    whitener = root.T @ pseudo_inverse(old_covar)
    values, vectors = np.linalg.eigh(whitener @ covar @ whitener.T)
    whitened_root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    members = np.asarray(mean, dtype=float) + root @ whitened_root @ whitener @ gaps
    return StateVectors(angular.with_angle_types(members, angles))
