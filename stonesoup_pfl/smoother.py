"""Backward smoothing of finished tracks."""
import numpy as np
from stonesoup.base import Property
from stonesoup.smoother.base import Smoother
from stonesoup.types.array import StateVector
from stonesoup.types.prediction import GaussianStatePrediction, Prediction
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianStateUpdate, Update

from .batch import state_kinds
from .batch.motion import check_transition_model, elapsed
from .bounds import StateBounds
from .core.jit import Array
from .core.linalg import TINY
from .support import angular
from .support.covariances import pseudo_inverse
from .support.instants import instant
from .switching import SwitchingTransitionModel
from .types import MixtureState, moments_of


class MixtureSmoother(Smoother):
    r"""The Rauch-Tung-Striebel smoother, on the mean and covariance of each state of a track.

    .. math:: G = P_k F^T (F P_k F^T + Q)^{-1}, \qquad m^s_k = m_k + G (m^s_{k+1} - F m_k)

    It needs no stored predictions, and takes uneven steps. A nonlinear model is linearised. Under
    a :class:`SwitchingTransitionModel`, each step has the mean of the models that the filter found
    it to follow, and a smoothed state keeps the filter's ``mode_probabilities``.

    A mixture comes back with one kernel. A Gaussian, square-root, information or ensemble state
    comes back as its own kind, and any other, such as particles, as a Gaussian.
    """

    bounds: StateBounds | None = Property(
        default=None, doc='Smoothed states are kept within these.')
    trim: bool = Property(
        default=True, doc='Drop the states after the last detection, which are only coasting.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        check_transition_model(self.transition_model)

    def smooth(self, track: Track, **kwargs: object) -> Track:
        """A new track with the same id, and the smoothed mean and covariance in each state."""
        states = list(track.states)
        if self.trim and any(isinstance(state, Update) for state in states):
            while not isinstance(states[-1], Update):
                states.pop()
        smoothed: list[GaussianState] = []
        for index in reversed(range(len(states))):
            mean, covar = moments_of(states[index])
            gaussian = GaussianState(mean.copy(), covar.copy(), states[index].timestamp)
            if smoothed:
                model = self.transition_model
                if isinstance(model, SwitchingTransitionModel):
                    kwargs['chances'] = _mode_probabilities(states[index + 1], model)
                gaussian = self._step_back(gaussian, smoothed[-1], **kwargs)
            smoothed.append(gaussian)
        smoothed.reverse()
        if self.bounds is not None:
            smoothed = [within_bounds(self.bounds, gaussian) for gaussian in smoothed]
        result = Track(id=track.id, init_metadata=dict(track.init_metadata))
        result.states = [_of_same_kind(state, gaussian)
                         for state, gaussian in zip(states, smoothed)]
        result.metadatas = [dict(metadata) for metadata in track.metadatas[:len(states)]]
        return result

    def _step_back(self, state: GaussianState, later: GaussianState,
                   **kwargs: object) -> GaussianState:
        """Smooth one filtered state, given the smoothed state that follows it."""
        kwargs['time_interval'] = elapsed(instant(state.timestamp), instant(later.timestamp))
        model = self.transition_model
        mean, covar = np.array(state.mean, dtype=float), np.array(state.covar, dtype=float)
        slope = np.array(model.jacobian(state, **kwargs), dtype=float)
        noise = np.array(model.covar(**kwargs), dtype=float)
        gain = covar @ slope.T @ pseudo_inverse(slope @ covar @ slope.T + noise)
        residual = np.array(later.mean - model.function(state, **kwargs), dtype=float)
        angular.wrap_axes(residual.T, angular.wrapping(angular.angles_of(state.mean)))
        # This form of the covariance is a sum of positive terms, so rounding cannot spoil it.
        rest = np.eye(len(mean)) - gain @ slope
        covar = rest @ covar @ rest.T + gain @ (noise + np.asarray(later.covar)) @ gain.T
        return _with_moments(state, mean + gain @ residual, (covar + covar.T) / 2)


def _mode_probabilities(state: State, model: SwitchingTransitionModel) -> Array | None:
    """The state's own, if they fit this model. Otherwise None, which stands for the long run."""
    probabilities = state.mode_probabilities if isinstance(state, MixtureState) else None
    if probabilities is None or len(probabilities) != len(model.model_list):
        return None
    return probabilities


def _with_moments(state: GaussianState, mean: Array, covar: Array) -> GaussianState:
    typed_mean = angular.with_angle_types(mean, angular.angles_of(state.mean))
    return GaussianState(StateVector(typed_mean), covar, state.timestamp)


def _of_same_kind(state: State, gaussian: GaussianState) -> State:
    """A copy of the state with the Gaussian's moments, which is still an update or prediction."""
    mean, covar, time = gaussian.mean, gaussian.covar, gaussian.timestamp
    if isinstance(state, MixtureState):
        return state._pass_pooled_modes(type(state).from_state(state, mean, covar))
    properties = state_kinds.properties_for(state, mean, covar)
    if properties:
        return type(state).from_state(state, **properties)
    if isinstance(state, Update):
        return GaussianStateUpdate(mean, covar, hypothesis=state.hypothesis, timestamp=time)
    if isinstance(state, Prediction):
        return GaussianStatePrediction(
            mean, covar, timestamp=time, transition_model=state.transition_model)
    return gaussian


def within_bounds(bounds: StateBounds, state: GaussianState) -> GaussianState:
    """Truncate a state to the bounds: fully if its mean is outside, and less if it is inside.

    One that is a standard deviation inside is left as it is. That is as near as the mean of a
    truncated Gaussian comes, so what the tracker has truncated is not truncated again.
    """
    mean, covar = np.array(state.mean, dtype=float), np.array(state.covar, dtype=float)
    axes = list(bounds.mapping)
    (lows,), (highs,) = bounds._limits_at(mean.T)
    distances_inside = np.maximum(np.minimum(mean[axes, 0] - lows, highs - mean[axes, 0]), 0)
    stds = np.sqrt(np.maximum(covar.diagonal()[axes], TINY))
    share = 1 - (distances_inside / stds).min()  # of the full truncation
    if share <= 0:
        return state
    truncated = bounds.constrain(GaussianState(mean, covar))
    return _with_moments(state, mean + share * (np.array(truncated.mean, dtype=float) - mean),
                         covar + share * (np.array(truncated.covar, dtype=float) - covar))
