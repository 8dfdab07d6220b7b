"""Gaussian-mixture states, backed by arrays."""
import datetime
import warnings
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from stonesoup.base import Property, clearable_cached_property
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
from stonesoup.types.mixture import GaussianMixture
from stonesoup.types.prediction import (
    GaussianMeasurementPrediction,
    MeasurementPrediction,
    Prediction,
)
from stonesoup.types.state import (
    GaussianState,
    KernelParticleState,
    ParticleState,
    PointMassState,
    State,
    StateMutableSequence,
    WeightedGaussianState,
)
from stonesoup.types.update import Update

from .core import mixture
from .core.jit import Array
from .support import angular, checks, covariances

Seed = int | np.random.Generator | None
Mixture = TypeVar('Mixture', bound='MixtureState')


class _Untimed(State):
    """Drops `timestamp`, so that a subclass can declare it after its own optional properties."""

    timestamp: datetime.datetime | None = None


class MixtureState(_Untimed):
    r"""A weighted sum of Gaussian kernels, :math:`\sum_k w_k \mathcal{N}(x; m_k, P_k)`.

    It counts as a ``GaussianState``, whose :attr:`state_vector` and :attr:`covar` are the moments
    of the whole. A stock Kalman component works on those, and returns a single kernel. Rows of
    ``Bearing`` values keep their type, and are averaged round the circle.
    """

    means: StateVectors = Property(doc='Kernel means, one in each column: (ndim, kernels).')
    covars: np.ndarray | None = Property(
        doc='Kernel covariances, (ndim, ndim, kernels). One (ndim, ndim) matrix serves all '
            'kernels, and ``None`` makes them plain particles.')
    weights: np.ndarray = Property(
        default=None, doc='Kernel weights, which are normalised. Equal by default.')
    timestamp: datetime.datetime | None = Property(default=None, doc='Time of the state.')

    _modes: Array | None = None  # as in `Beliefs`

    def __init__(self, *args: object, check: bool = True, **kwargs: object) -> None:
        super(State, self).__init__(*args, **kwargs)  # State would take the means for its vector
        if check:
            self._standardise()

    @classmethod
    def _from_valid(cls: type[Mixture], properties: dict[str, object]) -> Mixture:
        """Without the initialiser, which would be a tenth of a scan's time with many tracks."""
        state = cls.__new__(cls)
        state.__dict__ = {field._property_name: properties.get(name, field.default)
                          for name, field in cls._properties.items()}
        return state

    def _pass_modes(self, other: Mixture) -> Mixture:
        """To a state that has these same kernels."""
        if self._modes is not None:
            other._modes = self._modes
        return other

    def _pass_pooled_modes(self, other: Mixture) -> Mixture:
        """To a state that has other kernels, each of which gets the whole mixture's."""
        probabilities = self.mode_probabilities
        if probabilities is not None:
            other._modes = np.tile(probabilities, (len(other.weights), 1))
        return other

    @property
    def mode_probabilities(self) -> Array | None:
        """The probability of each model of a :class:`SwitchingTransitionModel`, in their order.

        It is that of the whole mixture, for the step that led to this state. It is ``None`` for a
        state that has met no such model.
        """
        if self._modes is None or len(self._modes) != len(self.weights):
            return None
        weights = np.asarray(self.weights, dtype=float)
        probabilities = np.einsum('k,km->m', weights[weights > 0], self._modes[weights > 0])
        return None if np.isnan(probabilities).any() else probabilities

    def _standardise(self) -> None:
        means = np.array(self.means, dtype=float)
        means = means[:, None] if means.ndim == 1 else means
        if means.ndim != 2 or not means.size or not np.isfinite(means).all():
            raise ValueError('means must be finite, with one column for each kernel')
        ndim, count = means.shape
        angles = angular.angles_of(np.asarray(self.means))
        self.means = angular.typed(means, angles).view(StateVectors)
        if self.covars is not None:
            covars = np.array(self.covars, dtype=float)
            if covars.shape == (ndim, ndim):
                covars = np.repeat(covars[..., None], count, axis=2)
            if covars.shape != (ndim, ndim, count):
                raise ValueError(
                    f'covars must be shaped {(ndim, ndim, count)}, not {covars.shape}')
            checks.covariances('covars', covars.transpose(2, 0, 1))
            self.covars = covars
        weights = np.ones(count) if self.weights is None else np.array(self.weights, dtype=float)
        if weights.shape != (count,) or (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise ValueError(f'weights must be {count} numbers, none negative and not all zero')
        self.weights = weights if abs(weights.sum() - 1) < 1e-12 else weights / weights.sum()

    def _kernels(self) -> tuple[Array, Array, Array]:
        """Weights (K), means (K, n) and covariances (K, n, n), or (K, 0, 0) for particles."""
        weights = np.ascontiguousarray(self.weights, dtype=float)
        means = angular.gathered(np.array([0, len(weights)]), weights,
                                 np.ascontiguousarray(np.asarray(self.means, dtype=float).T),
                                 angular.wrapping(angular.angles_of(self.means)))
        covars = np.empty((0, 0, len(means))) if self.covars is None else self.covars
        return weights, means, np.ascontiguousarray(np.transpose(covars, (2, 0, 1)), dtype=float)

    def _pooled(self) -> tuple[Array, Array]:
        means, covars = mixture.moments(np.array([0, len(self.weights)]), *self._kernels())
        return means[0], covars[0]

    @clearable_cached_property('means', 'covars', 'weights')
    def _moments(self) -> tuple[Array, Array]:
        """The mean as floats (n), or what was set in its place (rows, columns); the covariance."""
        return self._pooled()

    @property
    def ndim(self) -> int:
        """Number of state dimensions."""
        return len(self.__dict__.get('_moments', [self.means])[0])

    @property
    def state_vector(self) -> StateVector:
        """The mean. Setting it moves all kernels alike."""
        mean = self._moments[0]
        if mean.ndim == 2:
            return mean
        return angular.typed(mean[:, None], angular.angles_of(self.means)).view(StateVector)

    @state_vector.setter
    def state_vector(self, value: ArrayLike) -> None:
        columns = np.asarray(value)
        if columns.ndim == 2 and min(columns.shape) > 1 or columns.size != len(self.means):
            # Stock code puts sigma points, or one block of the vector, into a copy of a state.
            columns = columns.reshape(len(columns), -1)
            self._moments = (columns.view(StateVectors if columns.shape[1] > 1 else StateVector),
                             self._moments[1])
            return
        columns = columns.reshape(-1, 1)
        angles = angular.union(angular.angles_of(columns), angular.angles_of(self.means))
        moved = self._kernels()[1].T - self._pooled()[0][:, None] + columns.astype(float)
        self.means = angular.typed(moved, angles).view(StateVectors)

    @property
    def mean(self) -> StateVector:
        """Mean of the mixture."""
        return self.state_vector

    @property
    def covar(self) -> CovarianceMatrix:
        """Covariance of the mixture. Setting it leaves one kernel, at the mean."""
        return self._moments[1].view(CovarianceMatrix)

    @covar.setter
    def covar(self, value: ArrayLike) -> None:
        probabilities = self.mode_probabilities
        if probabilities is not None:
            self._modes = probabilities[None]
        self.means, self.covars, self.weights = self.mean, np.asarray(value), np.ones(1)
        self._standardise()

    def logpdf(self, points: State | ArrayLike) -> float | Array:
        """Log density at a state or vector (a float), or at each column of an array."""
        if self.covars is None:
            raise ValueError('plain particles have no density: give covars')
        columns = np.asarray(getattr(points, 'state_vector', points), dtype=float)
        columns = columns.reshape(self.ndim, -1)
        _, means, covars = self._kernels()
        gaps, axes = columns.T - means[:, None], angular.wrapping(angular.angles_of(self.means))
        gaps[..., axes] = angular.wrap(gaps[..., axes])
        terms = covariances.log_densities(gaps, covars)
        result = logsumexp(terms, b=self.weights[:, None], axis=0)
        return float(result[0]) if len(result) == 1 else result

    def pdf(self, points: State | ArrayLike) -> float | Array:
        """Density at a state or vector (a float), or at each column of an array."""
        return np.exp(self.logpdf(points))

    def sample(self, num_samples: int = 1, seed: Seed = None) -> StateVectors:
        """Independent draws, one in each column. `seed` is an integer or a generator."""
        generator = np.random.default_rng(seed)
        weights, means, covars = self._kernels()
        chosen = generator.choice(len(weights), num_samples, p=weights)
        points = means[chosen]
        if covars.size:
            points += np.einsum('kab,kb->ka', mixture.square_roots(covars)[chosen],
                                generator.standard_normal(points.shape))
        return StateVectors(angular.typed(points.T, angular.angles_of(self.means)))

    def to_gaussian_state(self) -> GaussianState:
        """The Gaussian with the same mean and covariance."""
        return GaussianState(self.mean.copy(), self.covar.copy(), self.timestamp)

    def to_gaussian_mixture(self) -> GaussianMixture:
        """The same mixture, as a list of Stone Soup components."""
        weights, means, covars = self._kernels()
        means = angular.typed(means.T, angular.angles_of(self.means)).T
        if not covars.size:
            covars = np.zeros((len(means), self.ndim, self.ndim))
        return GaussianMixture([
            WeightedGaussianState(mean.copy(), covar.copy(), self.timestamp, weight)
            for weight, mean, covar in zip(weights, means, covars)])

    def to_particle_state(self, num_particles: int, seed: Seed = None) -> ParticleState:
        """Equally weighted draws."""
        return ParticleState(self.sample(num_particles, seed), timestamp=self.timestamp,
                             log_weight=np.full(num_particles, -np.log(num_particles)))

    @classmethod
    def from_gaussian_state(cls: type[Mixture], state: GaussianState, **kwargs: object) -> Mixture:
        """A mixture of one kernel. Keywords set further properties."""
        return cls(*moments_of(state), **{'timestamp': state.timestamp, **kwargs})

    @classmethod
    def from_gaussian_mixture(cls: type[Mixture], state: GaussianMixture,
                              **kwargs: object) -> Mixture:
        """The same mixture, with its weights normalised."""
        if not state.components:
            raise ValueError('a GaussianMixture without components has no mean or covariance')
        return cls(state.means, state.covars, state.weights,
                   **{'timestamp': state.timestamp, **kwargs})

    @classmethod
    def from_particle_state(cls: type[Mixture], state: ParticleState,
                            bandwidth: float | None = None, **kwargs: object) -> Mixture:
        """A kernel on each particle, keeping the cloud's mean and covariance.

        `bandwidth` is the kernels' width over the cloud's, from 0 (plain particles) to 1. The
        default is Silverman's rule, which goes to zero as particles are added.
        """
        weights = (None if state.log_weight is None
                   else np.exp(state.log_weight - np.max(state.log_weight)))
        cloud = MixtureState(state.state_vector, None, weights)
        if bandwidth is None:
            bandwidth = min(
                (4 * np.sum(cloud.weights**2) / (cloud.ndim + 2))**(1 / (cloud.ndim + 4)), 1.0)
        bandwidth = checks.probability('bandwidth', bandwidth)
        points, centre = cloud._kernels()[1].T, cloud._pooled()[0][:, None]
        points = points + (np.sqrt(1 - bandwidth**2) - 1) * (points - centre)
        return cls(angular.typed(points, angular.angles_of(cloud.means)),
                   bandwidth**2 * cloud.covar if bandwidth else None, cloud.weights,
                   **{'timestamp': state.timestamp, **kwargs})

    @staticmethod
    def from_state(state: State, *args: ArrayLike | None, target_type: type[State] | None = None,
                   **kwargs: object) -> State:
        """As :meth:`stonesoup.types.state.State.from_state`.

        A mean and covariance, which is what Gaussian components pass, give a single kernel.
        """
        if isinstance(state, StateMutableSequence):
            state = state.state
        moments = {}
        if issubclass(target_type or type(state), MixtureState):
            shapes = [np.asarray(one).shape for one in args]
            if len(shapes) == 2 and len(shapes[1]) == 2 and shapes[0][1:] in ((), (1,)):
                kwargs.setdefault('weights', None)
                args = args[0], _repaired(np.array(args[1], dtype=float))
            moments = {name: kwargs.pop(name) for name in ('covar', 'state_vector')
                       if name in kwargs}
        result = State.from_state(state, *args, target_type=target_type, **kwargs)
        has_same_kernels = not args and kwargs.keys().isdisjoint(('means', 'covars'))
        if isinstance(state, MixtureState) and isinstance(result, MixtureState) and (
                has_same_kernels and 'covar' not in moments):
            state._pass_modes(result)
        for name, value in moments.items():
            setattr(result, name, value)
        return result


def _repaired(covar: Array) -> Array:
    """A stock smoother that linearises a wide belief can return a matrix that is no covariance."""
    try:
        checks.covariances('covar', covar[None])
    except ValueError as error:
        if not np.isfinite(covar).all() or covar.shape[0] != covar.shape[1]:
            raise
        warnings.warn(f'{error}, so it was made one. If a stock smoother gave it, '
                      'use MixtureSmoother', stacklevel=3)
        scale = np.sqrt(np.where(covar.diagonal(), np.abs(covar.diagonal()), 1.0))
        values, vectors = np.linalg.eigh((covar + covar.T) / 2 / np.outer(scale, scale))
        # A direction that came out negative is not thereby certain, so it keeps its size.
        return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)
    return covar


class BernoulliMixtureState(MixtureState):
    """A potential object: the probability that it exists, and its mixture if it does."""

    existence_probability: float = Property(default=1.0, doc='Probability that the object exists.')

    def _standardise(self) -> None:
        super()._standardise()
        self.existence_probability = checks.probability(
            'existence_probability', self.existence_probability)


class MixtureStatePrediction(Prediction, MixtureState):
    """A predicted :class:`MixtureState`."""


class MixtureStateUpdate(Update, MixtureState):
    """An updated :class:`MixtureState`."""


class BernoulliMixtureStatePrediction(Prediction, BernoulliMixtureState):
    """A predicted :class:`BernoulliMixtureState`."""


class BernoulliMixtureStateUpdate(Update, BernoulliMixtureState):
    """An updated :class:`BernoulliMixtureState`."""


GaussianState.register(MixtureState)
# A stock Kalman updater predicts a measurement from the moments, and needs a Gaussian to hold it.
MeasurementPrediction.class_mapping[MeasurementPrediction][MixtureState] = (
    GaussianMeasurementPrediction)


def has_particles(state: State) -> bool:
    """A KernelParticleState passes for a ParticleState, but its weights are no probabilities."""
    return isinstance(state, ParticleState) and not isinstance(state, KernelParticleState)


def has_covariance(state: State) -> bool:
    """Whether `moments_of` takes it. This does not work the covariance out."""
    if isinstance(state, StateMutableSequence):
        state = state.state
    return hasattr(type(state), 'covar') or hasattr(state, 'covar')


def moments_of(state: State) -> tuple[StateVector, Array]:
    """The mean (n, 1), whose angles keep their types, and the covariance (n, n) of any state.

    Its `state_vector` will not do: that may hold particles, or be an information vector.
    """
    if isinstance(state, StateMutableSequence):
        state = state.state
    if isinstance(state, MixtureState):
        return state.mean, np.asarray(state.covar)
    if not has_covariance(state):
        raise TypeError(f'a {type(state).__name__} has no uncertainty to update or report: '
                        'use a GaussianState, ParticleState or MixtureState')
    if isinstance(state, PointMassState):  # whose own are not in the usual form
        return moments_of(MixtureState(state.state_vector, None, state.weight))
    if has_particles(state) and state.log_weight is None:  # whose own need weights
        state = ParticleState(state.state_vector, log_weight=np.zeros(len(state)),
                              fixed_covar=state.fixed_covar)
    try:
        mean, covar = getattr(state, 'mean', state.state_vector), state.covar
    except np.linalg.LinAlgError:
        raise ValueError(f'the precision of this {type(state).__name__} is singular, so it has no '
                         'mean or covariance: give it a little on every axis') from None
    return np.asarray(mean).reshape(-1, 1).view(StateVector), np.array(covar, float, ndmin=2)


def as_mixture(state: State, bandwidth: float | None = None) -> MixtureState:
    """View a track, or any state that has a mean and covariance, as a mixture with the same."""
    if isinstance(state, StateMutableSequence):
        state = state.state
    if isinstance(state, MixtureState):
        return state
    if isinstance(state, GaussianMixture):
        return MixtureState.from_gaussian_mixture(state)
    if has_particles(state):
        return MixtureState.from_particle_state(state, bandwidth)
    if isinstance(state, PointMassState):
        # Each point stands for a cell, so it is never a plain particle.
        with np.errstate(divide='ignore'):
            grid = ParticleState(state.state_vector, weight=state.weight,
                                 timestamp=state.timestamp)
        return MixtureState.from_particle_state(grid, bandwidth or None)
    return MixtureState.from_gaussian_state(state)
