"""Move kernels in time: over a whole step, or between the times of one scan's detections."""
import datetime
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from stonesoup.models.base import GaussianModel, LinearModel
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.transition import TransitionModel

from .. import _angles, _checks, _random
from ..core import importance, mixture, particles
from ..core.jit import Array
from ..switching import SwitchingTransitionModel
from . import modes
from .beliefs import Beliefs
from .calling import Context, StateFunction, inherits

NO_TIME = datetime.timedelta(0)


class Predicting(Protocol):
    """What is needed of a `MixturePredictor`."""

    transition_model: TransitionModel
    num_samples: int
    seed: int | None

    def predict(self, prior: Beliefs, timestamp: datetime.datetime) -> Beliefs: ...


def check_transition_model(model: object) -> None:
    if not isinstance(model, GaussianModel) or isinstance(model, MeasurementModel):
        raise TypeError(f'transition_model cannot be a {type(model).__name__}: use a transition '
                        'model with Gaussian noise')


def elapsed(start: datetime.datetime, end: datetime.datetime) -> datetime.timedelta:
    if end < start:
        raise ValueError(f'time runs backwards, from {start} to {end}: sort the detections by '
                         "time, for instance with Stone Soup's TimeBufferedFeeder")
    return end - start


@lru_cache
def _check_noise(name: str, content: bytes, size: int) -> None:
    _checks.covariances(f'the noise covariance of {name}',
                        np.frombuffer(content).reshape(1, size, size))


class Step:
    """A transition model over one interval: exact if it is linear, and otherwise by sampling."""

    def __init__(self, predictor: Predicting, interval: datetime.timedelta,
                 keywords: Mapping[str, object], model: TransitionModel | None = None) -> None:
        self.model, self.interval = model or predictor.transition_model, interval
        self.num_samples, self.seed = predictor.num_samples, predictor.seed
        self.keywords = {**keywords, 'time_interval': interval}
        self.is_linear = inherits(self.model, LinearModel, 'function')
        self.modes = [Step(predictor, interval, keywords, own) for own in self.model.model_list
                      ] if isinstance(self.model, SwitchingTransitionModel) else []

    def matrix(self) -> Array:
        return np.array(self.model.matrix(**self.keywords), dtype=float, order='C')

    def noise(self, size: int) -> Array:
        noise = np.array(self.model.covar(**self.keywords | {'time_interval': abs(self.interval)}),
                         dtype=float)
        name = type(self.model).__name__
        if noise.shape != (size, size):
            raise ValueError(f'the state has {size} dimensions, but its {name} has {len(noise)}')
        _check_noise(name, noise.tobytes(), size)
        return noise

    def apply(self, beliefs: Beliefs, noise_scale: float = 1.0) -> Beliefs:
        """The kernels after the step. Going backward, the noise comes before the function."""
        if self.modes:
            return modes.blended([own.apply(beliefs, noise_scale * scale**2)
                                  for own, scale in zip(self.modes, self.model._scales)],
                                 modes.chances(beliefs, self.model))
        noise, covars = noise_scale * self.noise(beliefs.means.shape[1]), beliefs.covars
        if beliefs.are_particles:
            return beliefs._replace(means=self._move_particles(beliefs, noise)).gathered()
        if self.interval < NO_TIME:
            covars, noise = covars + noise, np.zeros_like(noise)
        if self.is_linear:
            means, covars = mixture.transform(self.matrix(), noise, beliefs.means, covars)
        else:
            means, _, spread = self._sample(beliefs._replace(covars=covars))
            covars = np.einsum('kna,knb->kab', spread, spread) / spread.shape[1] + noise
        return beliefs._replace(means=np.ascontiguousarray(means),
                                covars=np.ascontiguousarray(covars)).gathered()

    def _move_particles(self, beliefs: Beliefs, noise: Array) -> Array:
        points, root = beliefs.means, mixture.square_roots(noise[None])[0]
        root = np.ascontiguousarray(root[:, root.any(axis=0)])
        draws = _random.generator(self.seed, points[:16]).standard_normal(
            (len(points), root.shape[1]))
        if self.interval < NO_TIME:
            pushed = particles.move(np.eye(len(root)), root, points, draws)
            return np.ascontiguousarray(self.function(beliefs, pushed))
        if self.is_linear:
            return particles.move(self.matrix(), root, points, draws)
        moved = np.ascontiguousarray(self.function(beliefs, points))
        return particles.move(np.eye(len(root)), root, moved, draws)

    def cross_covariances(self, beliefs: Beliefs) -> Array:
        """Of each kernel after the step with itself before it, (K, n, n)."""
        if self.modes:
            return np.einsum('km,mkab->kab', modes.chances(beliefs, self.model),
                             np.array([own.cross_covariances(beliefs) for own in self.modes]))
        if self.is_linear:
            return np.einsum('ab,kbc->kac', self.matrix(), beliefs.covars)
        _, before, after = self._sample(beliefs)
        return np.einsum('kna,knb->kab', after, before) / after.shape[1]

    def function(self, beliefs: Beliefs, points: Array) -> Array:
        """The noiseless model, on points (K, n)."""
        moved = StateFunction(self.model.function, Context(
            beliefs.timestamp, beliefs.angles, self.keywords))(points.T).T
        if moved.shape != points.shape or not np.isfinite(moved).all():
            raise ValueError(f'{type(self.model).__name__}.function must give a finite column '
                             'for each column of the state')
        return moved

    def _sample(self, beliefs: Beliefs) -> tuple[Array, Array, Array]:
        """The moved means, and the draws (K, N, n) about the means before and after."""
        size = beliefs.means.shape[1]
        draws = importance.standard_draws(
            _random.generator(self.seed, beliefs.means), size, self.num_samples)
        before = np.einsum('kab,bn->kna', mixture.square_roots(beliefs.covars), draws)
        points = beliefs.means[:, None] + before
        moved = self.function(beliefs, points.reshape(-1, size)).reshape(points.shape)
        if axes := _angles.wrapping(beliefs.angles):
            turns = (moved - points)[..., axes]
            turns = turns[:, :1] + _angles.wrap(turns - turns[:, :1])
            moved[..., axes] = points[..., axes] + turns
        means = moved.mean(axis=1)
        return means, before, moved - means[:, None]


def is_continuous(predictor: Predicting, time: datetime.datetime) -> bool:
    """False for a model that takes a whole step in no time, and so has no state between scans."""
    step, size = Step(predictor, NO_TIME, {}), predictor.transition_model.ndim
    trial = np.linspace(0.5, 1, size)[None]
    try:
        with np.errstate(all='ignore'):
            return np.allclose(step.function(Beliefs.empty(time), trial), trial)
    except (ArithmeticError, ValueError, LookupError):  # as if it divides by the interval
        return True


class Mover(NamedTuple):
    """Moves objects between the times of one scan, which has already applied their survival.

    The noise of the moves has to add up to that of the scan. So it is scaled by the number of
    such moves that would fill the scan, to the power `exponent`.
    """

    predictor: Predicting
    duration: datetime.timedelta = NO_TIME
    exponent: int = 0  # for white noise; 1 for a push that is held over a step; -1 for a fixed one

    @classmethod
    def for_scan(cls, predictor: Predicting, duration: datetime.timedelta) -> 'Mover':
        if not duration:
            return cls(predictor)
        half, size = Step(predictor, duration / 2, {}), predictor.transition_model.ndim
        whole, noise = Step(predictor, duration, {}).noise(size), half.noise(size)
        if np.array_equal(whole, noise):
            return cls(predictor, duration, -1)
        # Under white noise, the variance of some axis grows no faster than the time.
        noisy = whole.diagonal() > 0
        held = (whole.diagonal()[noisy] > 3 * noise.diagonal()[noisy]).all()
        return cls(predictor, duration, int(held))

    def to(self, beliefs: Beliefs, time: datetime.datetime | None) -> Beliefs:
        if time is None or beliefs.timestamp == time:
            return beliefs
        moves = 1.0 if beliefs.timestamp is None else self.duration / abs(time - beliefs.timestamp)
        # Not as a keyword, which an override of `predict` might refuse or drop.
        asked = beliefs._replace(scan_noise_scale=max(moves, 1.0)**self.exponent)
        return self.predictor.predict(asked, timestamp=time)._replace(scan_noise_scale=None)

    def joint(self, beliefs: Beliefs, moved: Beliefs,
              seen_at: datetime.datetime) -> tuple[Array, Array]:
        """Kernels of twice the size: the state at the time of `moved`, then that at `seen_at`.

        `moved` is `beliefs` at a later time. The result is exact for a time between the two. For
        any other, it takes the motion to or from `seen_at` to be independent of the kernel.
        """
        start, end = beliefs.timestamp or seen_at, moved.timestamp or seen_at
        if moved.are_particles:
            return np.hstack((moved.means, self.to(moved, seen_at).means)), moved.covars
        if start <= seen_at < end:
            seen = self.to(beliefs, seen_at)
            kept = self.to(seen, end)
            cross = Step(self.predictor, end - seen_at, {}).cross_covariances(seen)
        else:
            kept, seen = moved, self.to(moved, seen_at)
            cross = Step(self.predictor, seen_at - end, {}).cross_covariances(kept).swapaxes(1, 2)
        return np.hstack((kept.means, seen.means)), np.ascontiguousarray(np.block(
            [[kept.covars, cross], [cross.swapaxes(1, 2), seen.covars]]))
