"""Backward smoothing of finished tracks."""
import numpy as np
from stonesoup.base import Property
from stonesoup.smoother.base import Smoother
from stonesoup.types.array import StateVector
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from . import _angles
from .batch.motion import check_transition_model, elapsed
from .bounds import StateBounds
from .core.jit import Array
from .switching import SwitchingTransitionModel
from .types import as_mixture


class MixtureSmoother(Smoother):
    r"""The Rauch-Tung-Striebel smoother, on the mean and covariance of each state of a track.

    .. math:: G = P_k F^T (F P_k F^T + Q)^{-1}, \qquad m^s_k = m_k + G (m^s_{k+1} - F m_k)

    It needs no stored predictions, and takes uneven steps. A nonlinear model is linearised. Under
    a :class:`SwitchingTransitionModel`, each step has the mean of the models that the filter found
    it to follow.
    """

    bounds: StateBounds | None = Property(
        default=None, doc='Smoothed states are kept within these.')
    trim: bool = Property(
        default=True, doc='Drop the states after the last detection, which are only coasting.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        check_transition_model(self.transition_model)

    def smooth(self, track: Track, **kwargs: object) -> Track:
        """A new track with the same id, whose states each have one kernel."""
        states = list(track.states)
        if self.trim and any(isinstance(state, Update) for state in states):
            while not isinstance(states[-1], Update):
                states.pop()
        smoothed: list[State] = []
        for state, later in zip(reversed(states), [None, *reversed(states)]):
            mean, covar = np.array(state.mean, dtype=float), np.array(state.covar, dtype=float)
            if smoothed:
                if isinstance(self.transition_model, SwitchingTransitionModel):
                    kwargs['chances'] = as_mixture(later)._mode_chances()
                mean, covar = self._step_back(mean, covar, state, smoothed[-1], **kwargs)
            smoothed.append(_with_moments(state, mean, covar))
        if self.bounds is not None:
            smoothed = [_within(self.bounds, state) for state in smoothed]
        result = Track(id=track.id, init_metadata=dict(track.init_metadata))
        result.states = smoothed[::-1]
        result.metadatas = [dict(metadata) for metadata in track.metadatas[:len(states)]]
        return result

    def _step_back(self, mean: Array, covar: Array, state: State, later: State,
                   **kwargs: object) -> tuple[Array, Array]:
        kwargs['time_interval'] = elapsed(state.timestamp, later.timestamp)
        model = self.transition_model
        gaussian = GaussianState(state.mean.copy(), covar, state.timestamp)
        slope = np.array(model.jacobian(gaussian, **kwargs), dtype=float)
        noise = np.array(model.covar(**kwargs), dtype=float)
        predicted = slope @ covar @ slope.T + noise
        # Inverted as correlations, so that the rank does not depend on the units of the axes.
        scale = np.sqrt(np.maximum(predicted.diagonal(), 1e-300))
        scales = np.outer(scale, scale)
        gain = covar @ slope.T @ (np.linalg.pinv(predicted / scales, hermitian=True) / scales)
        surprise = np.array(later.mean - model.function(gaussian, **kwargs), dtype=float)
        turning = _angles.wrapping(_angles.angles_of(state.mean))
        surprise[turning] = _angles.wrap(surprise[turning])
        rest = np.eye(len(mean)) - gain @ slope
        covar = rest @ covar @ rest.T + gain @ (noise + np.asarray(later.covar)) @ gain.T
        return mean + gain @ surprise, (covar + covar.T) / 2


def _with_moments(state: State, mean: Array, covar: Array) -> State:
    return type(state).from_state(
        state, StateVector(_angles.typed(mean, _angles.angles_of(state.mean))), covar)


def _within(bounds: StateBounds, state: State) -> State:
    """Cut a state whose mean is outside, and ease off until it is one standard deviation inside.

    That is as near as the mean of a cut Gaussian comes, so the tracker's cuts are not repeated.
    """
    mean, covar = np.array(state.mean, dtype=float), np.array(state.covar, dtype=float)
    axes = list(bounds.mapping)
    inside = np.abs(mean[axes] - bounds.limits).min(axis=1) * (
        np.clip(mean[axes, 0], *bounds.limits.T) == mean[axes, 0])
    share = 1 - (inside / np.sqrt(np.maximum(covar.diagonal()[axes], 1e-300))).min()
    if share <= 0:
        return state
    cut = bounds.constrain(GaussianState(mean, covar))
    return _with_moments(state, mean + share * (np.array(cut.mean, dtype=float) - mean),
                         covar + share * (np.array(cut.covar, dtype=float) - covar))
