"""Move kernels in time: over a whole step, or between the times of one scan's detections."""
import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from stonesoup.models.base import GaussianModel, LinearModel
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.transition import TransitionModel
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel

from ..core import importance, mixture, particles
from ..core.jit import Array
from ..support import angular, checks, instants, seeding
from ..support.lazy import lazy
from ..switching import SwitchingTransitionModel
from . import decay, modes
from .beliefs import Beliefs
from .calling import Context, StateFunction, inherits

NO_TIME = datetime.timedelta(0)


class PredictorProtocol(Protocol):
    """What is needed of a `MixturePredictor`."""

    transition_model: TransitionModel
    num_samples: int
    seed: int | None

    @property
    def _is_stock(self) -> bool: ...

    @property
    def _moves_by_matrix(self) -> bool: ...

    def log_survival(self, step: datetime.timedelta) -> float: ...

    def predict(self, prior: Beliefs, timestamp: datetime.datetime) -> Beliefs: ...


def check_transition_model(model: object) -> None:
    if not isinstance(model, GaussianModel) or isinstance(model, MeasurementModel):
        raise TypeError(f'transition_model cannot be a {type(model).__name__}: use a transition '
                        'model with Gaussian noise')


def elapsed(start: datetime.datetime, end: datetime.datetime) -> datetime.timedelta:
    step = instants.between(start, end)
    if step < NO_TIME:
        raise ValueError(f'time runs backwards, from {start} to {end}: sort the detections by '
                         "time, for instance with Stone Soup's TimeBufferedFeeder")
    return step


@lru_cache
def _check_noise(name: str, content: bytes, size: int) -> None:
    checks.covariances(f'the noise covariance of {name}',
                        np.frombuffer(content).reshape(1, size, size))


def _stacked(model: TransitionModel, method: str, intervals: Sequence[datetime.timedelta],
             keywords: Mapping[str, object]) -> Array:
    """What the model's `matrix` or `covar` gives for each interval, (T, n, n)."""
    if method == 'covar' and decay.is_known(model, intervals):
        return decay.noises(model, intervals)
    if not inherits(model, CombinedLinearGaussianTransitionModel, method):
        call = getattr(model, method)
        return np.array([call(**{**keywords, 'time_interval': interval})
                         for interval in intervals], dtype=float, order='C')
    # The stock method spends most of its time in joining the blocks.
    parts = {id(part): part for part in model.model_list}  # one may serve several axes
    by_part = {key: _stacked(part, method, intervals, keywords) for key, part in parts.items()}
    blocks = [by_part[id(part)] for part in model.model_list]
    size, start = sum(block.shape[1] for block in blocks), 0
    joined = np.zeros((len(intervals), size, size))
    for block in blocks:
        stop = start + block.shape[1]
        joined[:, start:stop, start:stop], start = block, stop
    return joined


def linear_steps(model: TransitionModel,
                 intervals: Sequence[datetime.timedelta]) -> tuple[Array, Array]:
    """A linear model's matrices and noises (T, n, n). An interval of zero changes nothing."""
    size = model.ndim_state
    matrices = np.tile(np.eye(size), (len(intervals), 1, 1))
    noises = np.zeros(matrices.shape)
    places = [place for place, interval in enumerate(intervals) if interval]
    if places:
        moving = [intervals[place] for place in places]
        matrices[places] = _stacked(model, 'matrix', moving, {})
        noises[places] = _stacked(model, 'covar', [abs(interval) for interval in moving], {})
        checks.covariances(f'the noise covariance of {type(model).__name__}', noises)
    return matrices, noises


class Step:
    """A transition model over one interval: exact if it is linear, and otherwise by sampling."""

    def __init__(self, predictor: PredictorProtocol, interval: datetime.timedelta,
                 keywords: Mapping[str, object], model: TransitionModel | None = None) -> None:
        self.model, self.interval = model or predictor.transition_model, interval
        self.num_samples, self.seed = predictor.num_samples, predictor.seed
        self.keywords = {**keywords, 'time_interval': interval}
        self.is_linear = inherits(self.model, LinearModel, 'function')
        self.modes: list[Step] = []
        if isinstance(self.model, SwitchingTransitionModel):
            models = self.model.model_list  # of which several may differ only in their scales
            steps = {id(one): Step(predictor, interval, keywords, one) for one in models}
            self.modes = [steps[id(one)] for one in models]

    def by_mode(self) -> list[tuple['Step', float]]:
        """The step of each model that an object may follow, and the scale of its noise."""
        return list(zip(self.modes, self.model._scales)) if self.modes else [(self, 1.0)]

    @lazy
    def matrix(self) -> Array:
        return _stacked(self.model, 'matrix', [self.interval], self.keywords)[0]

    @lazy
    def _noise(self) -> Array:
        if inherits(self.model, SwitchingTransitionModel, 'covar'):  # the modes have theirs ready
            noises = [scale**2 * step._noise for step, scale in self.by_mode()]
            return np.einsum('m,mab->ab', self.model.long_run, noises)
        return _stacked(self.model, 'covar', [abs(self.interval)], self.keywords)[0]

    def noise(self, size: int) -> Array:
        noise, name = self._noise, type(self.model).__name__
        if noise.shape != (size, size):
            raise ValueError(f'the state has {size} dimensions, but its {name} has {len(noise)}')
        _check_noise(name, noise.tobytes(), size)
        return noise

    def apply(self, beliefs: Beliefs, noise_scale: float | Array = 1.0) -> Beliefs:
        """The kernels after the step. Going backward, the noise comes before the function.

        `noise_scale` is on its covariance: one number, or one for each kernel, (K, 1, 1).
        """
        if self.modes:
            return self._apply_modes(beliefs, noise_scale)
        noise, covars = noise_scale * self.noise(beliefs.means.shape[1]), beliefs.covars
        if beliefs.are_particles:
            return beliefs._replace(means=self._move_particles(beliefs, noise)).gathered()
        if self.interval < NO_TIME:
            covars, noise = covars + noise, np.zeros_like(noise)
        if self.is_linear:
            means, covars = mixture.transform(
                self.matrix[None], np.zeros((1, *self.matrix.shape)),
                np.zeros(len(covars), np.int64), beliefs.means, covars)
            covars += noise
        else:
            means, _, spread = self._sample(beliefs._replace(covars=covars))
            covars = np.einsum('kna,knb->kab', spread, spread) / spread.shape[1] + noise
        return beliefs._replace(means=np.ascontiguousarray(means),
                                covars=np.ascontiguousarray(covars)).gathered()

    def _apply_modes(self, beliefs: Beliefs, noise_scale: float | Array) -> Beliefs:
        chances = modes.chances(beliefs, self.model)
        if len(set(self.modes)) == 1 and not beliefs.are_particles:  # they differ only in noise
            variances = chances @ np.square(self.model._scales)
            return self.modes[0].apply(beliefs, noise_scale * variances[:, None, None])
        moved = [step.apply(beliefs, noise_scale * scale**2) for step, scale in self.by_mode()]
        return modes.blended(moved, chances)

    def _move_particles(self, beliefs: Beliefs, noise: Array) -> Array:
        points, root = beliefs.means, mixture.square_roots(noise[None])[0]
        root = np.ascontiguousarray(root[:, root.any(axis=0)])
        draws = seeding.generator(self.seed, points[:16]).standard_normal(
            (len(points), root.shape[1]))
        if self.interval < NO_TIME:
            pushed = particles.move(np.eye(len(root)), root, points, draws)
            return np.ascontiguousarray(self.function(beliefs, pushed))
        if self.is_linear:
            return particles.move(self.matrix, root, points, draws)
        moved = np.ascontiguousarray(self.function(beliefs, points))
        return particles.move(np.eye(len(root)), root, moved, draws)

    def cross_covariances(self, beliefs: Beliefs) -> Array:
        """Of each kernel after the step with itself before it, (K, n, n)."""
        if not self.interval:
            return beliefs.covars
        if self.modes:
            return np.einsum('km,mkab->kab', modes.chances(beliefs, self.model),
                             np.array([own.cross_covariances(beliefs) for own in self.modes]))
        if self.is_linear:
            return self.matrix @ beliefs.covars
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
            seeding.generator(self.seed, beliefs.means), size, self.num_samples)
        before = np.einsum('kab,bn->kna', mixture.square_roots(beliefs.covars), draws)
        points = beliefs.means[:, None] + before
        moved = self.function(beliefs, points.reshape(-1, size)).reshape(points.shape)
        if axes := angular.wrapping(beliefs.angles):
            turns = (moved - points)[..., axes]
            turns = turns[:, :1] + angular.wrap(turns - turns[:, :1])
            moved[..., axes] = points[..., axes] + turns
        means = moved.mean(axis=1)
        return means, before, moved - means[:, None]


def is_continuous(predictor: PredictorProtocol, time: datetime.datetime) -> bool:
    """False for a model that takes a whole step in no time, and so has no state between scans."""
    trial = np.linspace(0.5, 1, predictor.transition_model.ndim)[None]
    steps = [Step(predictor, NO_TIME, {})]
    if inherits(predictor.transition_model, SwitchingTransitionModel, 'function'):
        steps = list(dict.fromkeys(steps[0].modes))
    for step in steps:
        # A model may divide by the interval, and that shows no jump.
        with suppress(ArithmeticError, ValueError, LookupError), np.errstate(all='ignore'):
            if step.is_linear:
                moved = trial @ step.matrix.T
            else:
                moved = step.function(Beliefs.empty(time), trial)
            if np.abs(moved - trial).max() > 1e-5:
                return False
    return True


class Mover(NamedTuple):
    """Moves objects between the times of one scan, which has already applied their survival.

    The noise of the moves has to add up to that of the scan. So it is scaled by the number of
    such moves that would fill the scan, to the power `exponent`.
    """

    predictor: PredictorProtocol
    duration: datetime.timedelta = NO_TIME
    exponent: int = 0  # for white noise; 1 for a push that is held over a step; -1 for a fixed one

    @classmethod
    def for_scan(cls, predictor: PredictorProtocol, duration: datetime.timedelta) -> 'Mover':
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

    def noise_scale(self, interval: datetime.timedelta) -> float:
        """The factor on the model's noise covariance, for a move of this length."""
        if not interval:
            return 1.0
        return max(self.duration / abs(interval), 1.0)**self.exponent

    def to(self, beliefs: Beliefs, time: datetime.datetime | None) -> Beliefs:
        if time is None or beliefs.timestamp == time:
            return beliefs
        # Not as a keyword, which an override of `predict` might refuse or drop.
        asked = beliefs._replace(
            scan_noise_scale=self.noise_scale(time - (beliefs.timestamp or time)))
        return self.predictor.predict(asked, timestamp=time)._replace(scan_noise_scale=None)
