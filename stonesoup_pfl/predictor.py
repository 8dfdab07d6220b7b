"""Prediction of mixtures, and of the existence of their objects."""
import datetime
from typing import Any

import numpy as np
from stonesoup.base import Property
from stonesoup.models.base import GaussianModel, LinearModel
from stonesoup.predictor.base import Predictor
from stonesoup.types.array import StateVectors
from stonesoup.types.prediction import Prediction
from stonesoup.types.state import State

from . import _checks, _random
from .beliefs import Beliefs
from .core import importance, mixture
from .core.jit import Array
from .types import BernoulliMixtureState, as_mixture


def elapsed(start: datetime.datetime, end: datetime.datetime) -> datetime.timedelta:
    if end < start:
        raise ValueError(f'time runs backwards, from {start} to {end}: sort the detections by '
                         "time, for instance with Stone Soup's TimeBufferedFeeder")
    return end - start


class MixturePredictor(Predictor):
    r"""Predicts every kernel: exactly for a linear model, and by sampling for any other.

    .. math:: m \to F m, \qquad P \to F P F^T + Q, \qquad r \to p_s r

    It returns a mixture for any prior. The prediction does not link back to that prior, so a long
    track is not one chain of references.
    """

    prob_survival: float = Property(
        default=1.0, doc='Probability :math:`p_s` that an object lasts for a step.')
    survival_interval: datetime.timedelta = Property(
        default=None, doc='The step that `prob_survival` is for, so that uneven steps are in '
                          'proportion. By default it applies once whenever time advances.')
    num_samples: int = Property(default=100, doc='Draws from each kernel, for a nonlinear model.')
    seed: int = Property(default=0, doc='Seed of the draws.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _checks.kind('transition_model', self.transition_model, GaussianModel,
                     'a transition model with Gaussian noise')
        _checks.kind('control_model', self.control_model, type(None),
                     'a transition model whose function includes the control')
        _checks.positive_probability('prob_survival', self.prob_survival)
        _checks.interval('survival_interval', self.survival_interval)
        _checks.whole('num_samples', self.num_samples)
        _checks.seed(self.seed)

    def predict(self, prior: Any, timestamp: datetime.datetime | None = None,
                **kwargs: Any) -> Any:
        """The prior, predicted to `timestamp`. The tracker passes all its beliefs."""
        if isinstance(prior, Beliefs):
            return self._predict(prior, timestamp, **kwargs)
        prior = as_mixture(prior, 0.0)
        state = self._predict(Beliefs.from_state(prior), timestamp, **kwargs).state(0)
        if isinstance(prior, BernoulliMixtureState):
            kwargs = {'existence_probability': state.existence_probability}
        else:
            kwargs = {}
        return Prediction.from_state(
            prior, state.means, state.covars, weights=state.weights, timestamp=state.timestamp,
            transition_model=self.transition_model, prior=None, **kwargs)

    def _predict(self, beliefs: Beliefs, timestamp: datetime.datetime | None,
                 **kwargs: Any) -> Beliefs:
        if timestamp is None or beliefs.timestamp is None:
            return beliefs._replace(timestamp=timestamp or beliefs.timestamp)
        step = elapsed(beliefs.timestamp, timestamp)
        if not step or not beliefs.count:
            return beliefs._replace(timestamp=timestamp)
        model, size = self.transition_model, beliefs.means.shape[1]
        kwargs['time_interval'] = step
        noise = np.array(model.covar(**kwargs), dtype=float)
        if noise.shape != (size, size):
            raise ValueError(f'the state has {size} dimensions, but its {type(model).__name__} '
                             f'has {len(noise)}')
        _checks.covariances(f'the noise covariance of {type(model).__name__}', noise[None])
        if beliefs.are_particles:
            means, covars = self._move_particles(beliefs.means, noise, kwargs), beliefs.covars
        elif isinstance(model, LinearModel):
            means, covars = mixture.transform(
                np.array(model.matrix(**kwargs), dtype=float, order='C'), noise, beliefs.means,
                beliefs.covars)
        else:
            means, covars = self._sample_kernels(beliefs, noise, kwargs)
        return beliefs._replace(means=means, covars=covars, timestamp=timestamp,
                                log_odds=self._survive(beliefs.log_odds, step))

    def _survive(self, log_odds: Array, step: datetime.timedelta) -> Array:
        log_survival = np.log(float(self.prob_survival))
        if not log_survival:
            return log_odds
        if self.survival_interval is not None:
            log_survival *= step / self.survival_interval
        return log_survival - np.logaddexp(-log_odds, np.log(-np.expm1(log_survival)))

    def _function(self, points: Array, kwargs: dict) -> Array:
        """The noiseless model, on points (K, n)."""
        state = State(points.T.copy().view(StateVectors))
        moved = np.array(self.transition_model.function(state, **kwargs), dtype=float).T
        if moved.shape != points.shape or not np.isfinite(moved).all():
            raise ValueError(f'{type(self.transition_model).__name__}.function must give a '
                             'finite column for each column of the state')
        return moved

    def _move_particles(self, points: Array, noise: Array, kwargs: dict) -> Array:
        draws = _random.generator(self.seed, points[:16]).standard_normal(points.shape)
        return np.add(self._function(points, kwargs), np.einsum(
            'ab,kb->ka', mixture.square_roots(noise[None])[0], draws), order='C')

    def _sample_kernels(self, beliefs: Beliefs, noise: Array, kwargs: dict) -> tuple[Array, Array]:
        size = beliefs.means.shape[1]
        draws = importance.standard_draws(
            _random.generator(self.seed, beliefs.means), size, self.num_samples)
        points = beliefs.means[:, None] + np.einsum(
            'kab,bn->kna', mixture.square_roots(beliefs.covars), draws)
        moved = self._function(points.reshape(-1, size), kwargs).reshape(points.shape)
        means = moved.mean(axis=1)
        moved = moved - means[:, None]
        covars = np.einsum('kna,knb->kab', moved, moved) / draws.shape[1] + noise
        return np.ascontiguousarray(means), np.ascontiguousarray(covars)
