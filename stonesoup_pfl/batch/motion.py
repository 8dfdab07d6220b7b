"""Move kernels in time: over a whole step, or between the times of one scan's detections.

A `Step` applies a transition model over one interval. A `Mover` asks the predictor for the shorter
moves within a scan, and scales their noise so that it adds up to that of the scan's one step.
"""
import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Literal, NamedTuple, Protocol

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
#: A model that moves a state of about unit size by more than this, in no time, is not continuous.
MAX_INSTANT_MOVE = 1e-5
NUM_SEEDING_PARTICLES = 16  # whose values seed the noise of all, since there may be millions
#: Over twice the time, white noise doubles the variance of some axis, but a push that is held
#: multiplies that of every axis by four or more. This lies between the two.
MIN_HELD_NOISE_GROWTH = 3

#: The values of `Mover.exponent`. Each says how a model's noise depends on the interval.
WHITE_NOISE = 0  # it adds up over moves by itself
HELD_NOISE = 1  # one push is held over the whole interval, so short moves would add too little
FIXED_NOISE = -1  # it ignores the interval, so short moves would add too much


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
    """Return the time from `start` to `end`, which must not be negative."""
    step = instants.between(start, end)
    if step < NO_TIME:
        raise ValueError(f'time runs backwards, from {start} to {end}: sort the detections by '
                         "time, for instance with Stone Soup's TimeBufferedFeeder")
    return step


@lru_cache
def _check_noise(name: str, covar_bytes: bytes, size: int) -> None:
    covar = np.frombuffer(covar_bytes).reshape(1, size, size)
    checks.covariances(f'the noise covariance of {name}', covar)


def _call_for_intervals(model: TransitionModel, method: Literal['matrix', 'covar'],
                        intervals: Sequence[datetime.timedelta],
                        keywords: Mapping[str, object]) -> Array:
    """Return what the model's method gives for each interval, (T, n, n)."""
    if method == 'covar' and decay.can_integrate(model, intervals):
        return decay.noises(model, intervals)
    if not inherits(model, CombinedLinearGaussianTransitionModel, method):
        call = getattr(model, method)
        return np.array([call(**{**keywords, 'time_interval': interval})
                         for interval in intervals], dtype=float, order='C')
    # The stock method spends most of its time in joining the blocks.
    members = {id(member): member for member in model.model_list}  # one may serve several axes
    block_by_id = {member_id: _call_for_intervals(member, method, intervals, keywords)
                   for member_id, member in members.items()}
    blocks = [block_by_id[id(member)] for member in model.model_list]
    size = sum(block.shape[1] for block in blocks)
    block_diagonal = np.zeros((len(intervals), size, size))
    start = 0
    for block in blocks:
        stop = start + block.shape[1]
        block_diagonal[:, start:stop, start:stop] = block
        start = stop
    return block_diagonal


def linear_steps(model: TransitionModel,
                 intervals: Sequence[datetime.timedelta]) -> tuple[Array, Array]:
    """Return a linear model's matrices and noises, (T, n, n). A zero interval changes nothing."""
    size = model.ndim_state
    matrices = np.tile(np.eye(size), (len(intervals), 1, 1))
    noises = np.zeros(matrices.shape)
    indices = [index for index, interval in enumerate(intervals) if interval]
    if indices:
        nonzero = [intervals[index] for index in indices]
        lengths = [abs(interval) for interval in nonzero]
        matrices[indices] = _call_for_intervals(model, 'matrix', nonzero, {})
        noises[indices] = _call_for_intervals(model, 'covar', lengths, {})
        checks.covariances(f'the noise covariance of {type(model).__name__}', noises)
    return matrices, noises


class Step:
    """A transition model over one interval: exact if it is linear, and otherwise by sampling."""

    def __init__(self, predictor: PredictorProtocol, interval: datetime.timedelta,
                 keywords: Mapping[str, object], model: TransitionModel | None = None) -> None:
        self.model = model or predictor.transition_model
        self.interval = interval
        self.num_samples, self.seed = predictor.num_samples, predictor.seed
        self.keywords = {**keywords, 'time_interval': interval}
        self.is_linear = inherits(self.model, LinearModel, 'function')
        #: For a switching model, the step of each mode. Modes that have one model share a step.
        self.modes: list[Step] = []
        if isinstance(self.model, SwitchingTransitionModel):
            members = self.model.model_list
            steps = {id(member): Step(predictor, interval, keywords, member) for member in members}
            self.modes = [steps[id(member)] for member in members]

    def by_mode(self) -> list[tuple['Step', float]]:
        """Return each mode's step, and the factor on its noise's standard deviation."""
        if not self.modes:
            return [(self, 1.0)]
        return list(zip(self.modes, self.model._scales))

    @lazy
    def matrix(self) -> Array:
        return _call_for_intervals(self.model, 'matrix', [self.interval], self.keywords)[0]

    @lazy
    def _noise(self) -> Array:
        if inherits(self.model, SwitchingTransitionModel, 'covar'):  # the modes have theirs ready
            noises = [scale**2 * step._noise for step, scale in self.by_mode()]
            return np.einsum('m,mab->ab', self.model.long_run, noises)
        return _call_for_intervals(self.model, 'covar', [abs(self.interval)], self.keywords)[0]

    def noise(self, size: int) -> Array:
        """Return the noise's covariance, once it is known to be valid for a state this size."""
        noise = self._noise
        name = type(self.model).__name__
        if noise.shape != (size, size):
            raise ValueError(f'the state has {size} dimensions, but its {name} has {len(noise)}')
        _check_noise(name, noise.tobytes(), size)
        return noise

    def apply(self, beliefs: Beliefs, noise_scale: float | Array = 1.0) -> Beliefs:
        """Return the kernels after the step. Going backward, the noise comes before the function.

        `noise_scale` multiplies its covariance: one number, or one for each kernel, (K, 1, 1).
        """
        if self.modes:
            return self._apply_modes(beliefs, noise_scale)
        noise = noise_scale * self.noise(beliefs.means.shape[1])
        if beliefs.are_particles:
            return beliefs._replace(means=self._move_particles(beliefs, noise)).gathered()
        covars = beliefs.covars
        if self.interval < NO_TIME:
            covars = covars + noise
            noise = np.zeros_like(noise)
        if self.is_linear:
            means, covars = mixture.transform(  # without the noise, which may differ by kernel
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
        return modes.blend(moved, chances)

    def _move_particles(self, beliefs: Beliefs, noise: Array) -> Array:
        points = beliefs.means
        root = mixture.square_roots(noise[None])[0]
        root = np.ascontiguousarray(root[:, root.any(axis=0)])  # an empty column needs no draws
        generator = seeding.generator(self.seed, points[:NUM_SEEDING_PARTICLES])
        draws = generator.standard_normal((len(points), root.shape[1]))
        if self.interval < NO_TIME:
            pushed = particles.move(np.eye(len(root)), root, points, draws)
            return np.ascontiguousarray(self.function(beliefs, pushed))
        if self.is_linear:
            return particles.move(self.matrix, root, points, draws)
        moved = np.ascontiguousarray(self.function(beliefs, points))
        return particles.move(np.eye(len(root)), root, moved, draws)

    def cross_covariances(self, beliefs: Beliefs) -> Array:
        """Return the covariance of each kernel after the step with itself before, (K, n, n)."""
        if not self.interval:
            return beliefs.covars
        if self.modes:
            chances = modes.chances(beliefs, self.model)
            by_mode = np.array([step.cross_covariances(beliefs) for step in self.modes])
            return np.einsum('km,mkab->kab', chances, by_mode)
        if self.is_linear:
            return self.matrix @ beliefs.covars
        _, before, after = self._sample(beliefs)
        return np.einsum('kna,knb->kab', after, before) / after.shape[1]

    def function(self, beliefs: Beliefs, points: Array) -> Array:
        """Apply the model without noise to points (K, n), at the time of the `beliefs`."""
        context = Context(beliefs.timestamp, beliefs.angles, self.keywords)
        moved = StateFunction(self.model.function, context)(points.T).T
        if moved.shape != points.shape or not np.isfinite(moved).all():
            raise ValueError(f'{type(self.model).__name__}.function must give a finite column '
                             'for each column of the state')
        return moved

    def _sample(self, beliefs: Beliefs) -> tuple[Array, Array, Array]:
        """Move N draws from each kernel, without noise.

        Returns the new means, and the draws' offsets (K, N, n) from the means before and after.
        """
        size = beliefs.means.shape[1]
        draws = importance.standard_draws(
            seeding.generator(self.seed, beliefs.means), size, self.num_samples)
        before = np.einsum('kab,bn->kna', mixture.square_roots(beliefs.covars), draws)
        points = beliefs.means[:, None] + before
        moved = self.function(beliefs, points.reshape(-1, size)).reshape(points.shape)
        wrapping = angular.wrapping(beliefs.angles)
        if wrapping:  # the model may have wrapped some draws, so all turn as the first one did
            turns = (moved - points)[..., wrapping]
            turns = turns[:, :1] + angular.wrap(turns - turns[:, :1])
            moved[..., wrapping] = points[..., wrapping] + turns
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
            if np.abs(moved - trial).max() > MAX_INSTANT_MOVE:
                return False
    return True


class Mover(NamedTuple):
    """Moves objects between the times of one scan, which has already applied their survival.

    The noise of the moves has to add up to that of the scan. So it is scaled by the number of
    such moves that would fill the scan, to the power `exponent`.
    """

    predictor: PredictorProtocol
    duration: datetime.timedelta = NO_TIME
    exponent: int = WHITE_NOISE

    @classmethod
    def for_scan(cls, predictor: PredictorProtocol, duration: datetime.timedelta) -> 'Mover':
        """Find the kind of noise, by comparing that of the whole scan with that of half of it."""
        if not duration:
            return cls(predictor)
        size = predictor.transition_model.ndim
        scan_noise = Step(predictor, duration, {}).noise(size)
        half_noise = Step(predictor, duration / 2, {}).noise(size)
        if np.array_equal(scan_noise, half_noise):
            return cls(predictor, duration, FIXED_NOISE)
        is_noisy = scan_noise.diagonal() > 0
        grows_fast = scan_noise.diagonal() > MIN_HELD_NOISE_GROWTH * half_noise.diagonal()
        return cls(predictor, duration, HELD_NOISE if grows_fast[is_noisy].all() else WHITE_NOISE)

    def noise_scale(self, interval: datetime.timedelta) -> float:
        """Return the factor on the model's noise covariance, for a move of this length."""
        if not interval:
            return 1.0
        return max(self.duration / abs(interval), 1.0)**self.exponent

    def to(self, beliefs: Beliefs, time: datetime.datetime | None) -> Beliefs:
        """Move the beliefs forward or backward to a time, through the predictor's `predict`."""
        if time is None or beliefs.timestamp == time:
            return beliefs
        interval = time - (beliefs.timestamp or time)
        # The scale is not a keyword, which an override of `predict` might refuse or drop.
        request = beliefs._replace(scan_noise_scale=self.noise_scale(interval))
        return self.predictor.predict(request, timestamp=time)._replace(scan_noise_scale=None)
