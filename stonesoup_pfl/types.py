"""Gaussian-mixture states, backed by arrays, and ways to read any stock state as one.

A *kernel* is one Gaussian of a mixture. The public arrays have a kernel in each column, as Stone
Soup's particles do. `MixtureState._kernels` gives them with the kernel first, as the core takes
them.
"""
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

#: Weights whose sum is this near to 1 are left as they are, so that a copy changes no bit.
WEIGHT_SUM_TOLERANCE = 1e-12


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

    #: Under a switching model, each kernel's probability of each mode: (kernels, modes).
    _modes: Array | None = None

    def __init__(self, *args: object, check: bool = True, **kwargs: object) -> None:
        super(State, self).__init__(*args, **kwargs)  # State would take the means for its vector
        if check:
            self._standardise()

    @classmethod
    def _from_valid(cls: type[Mixture], properties: dict[str, object]) -> Mixture:
        """Make a state without the initialiser, which is a tenth of a scan with many tracks."""
        state = cls.__new__(cls)
        state.__dict__ = {field._property_name: properties.get(name, field.default)
                          for name, field in cls._properties.items()}
        return state

    def _pass_modes(self, other: Mixture) -> Mixture:
        """Give the mode probabilities to a state that has these same kernels, and return it."""
        if self._modes is not None:
            other._modes = self._modes
        return other

    def _pass_pooled_modes(self, other: Mixture) -> Mixture:
        """Give the whole mixture's mode probabilities to each kernel of `other`, and return it."""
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
        """Check the properties, and give each its full shape."""
        means = np.array(self.means, dtype=float)
        if means.ndim == 1:
            means = means[:, None]
        if means.ndim != 2 or not means.size or not np.isfinite(means).all():
            raise ValueError('means must be finite, with one column for each kernel')
        ndim, count = means.shape
        angles = angular.angles_of(np.asarray(self.means))
        self.means = angular.with_angle_types(means, angles).view(StateVectors)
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
        if abs(weights.sum() - 1) >= WEIGHT_SUM_TOLERANCE:
            weights = weights / weights.sum()
        self.weights = weights

    def _kernels(self) -> tuple[Array, Array, Array]:
        """Weights (K), means (K, n) and covariances (K, n, n), or (K, 0, 0) for particles."""
        weights = np.ascontiguousarray(self.weights, dtype=float)
        means = np.ascontiguousarray(np.asarray(self.means, dtype=float).T)
        wrapping_axes = angular.wrapping(angular.angles_of(self.means))
        means = angular.gathered(np.array([0, len(weights)]), weights, means, wrapping_axes)
        covars = np.empty((0, 0, len(means))) if self.covars is None else self.covars
        return weights, means, np.ascontiguousarray(np.transpose(covars, (2, 0, 1)), dtype=float)

    def _pool_kernels(self) -> tuple[Array, Array]:
        """Work out the mean (n) and covariance (n, n) of the whole mixture."""
        means, covars = mixture.moments(np.array([0, len(self.weights)]), *self._kernels())
        return means[0], covars[0]

    @clearable_cached_property('means', 'covars', 'weights')
    def _moments(self) -> tuple[Array, Array]:
        """The mean (n) and the covariance, kept until the kernels change.

        The setter of `state_vector` may put a 2-D array of another shape in place of the mean.
        """
        return self._pool_kernels()

    @property
    def ndim(self) -> int:
        """Number of state dimensions."""
        if '_moments' in self.__dict__:  # in which the mean may have been replaced
            return len(self._moments[0])
        return len(self.means)

    @property
    def state_vector(self) -> StateVector:
        """The mean. Setting it moves all kernels alike."""
        mean = self._moments[0]
        if mean.ndim == 2:  # it was replaced
            return mean
        angles = angular.angles_of(self.means)
        return angular.with_angle_types(mean[:, None], angles).view(StateVector)

    @state_vector.setter
    def state_vector(self, value: ArrayLike) -> None:
        columns = np.asarray(value)
        has_many_columns = columns.ndim == 2 and min(columns.shape) > 1
        if has_many_columns or columns.size != len(self.means):
            # Stock code puts sigma points, or one block of the vector, into a copy of a state.
            columns = columns.reshape(len(columns), -1)
            vector_type = StateVectors if columns.shape[1] > 1 else StateVector
            self._moments = (columns.view(vector_type), self._moments[1])
            return
        columns = columns.reshape(-1, 1)
        angles = angular.union(angular.angles_of(columns), angular.angles_of(self.means))
        _, means, _ = self._kernels()
        old_mean, _ = self._pool_kernels()
        moved = means.T - old_mean[:, None] + columns.astype(float)
        self.means = angular.with_angle_types(moved, angles).view(StateVectors)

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
        gaps = columns.T - means[:, None]
        angular.wrap_axes(gaps, angular.wrapping(angular.angles_of(self.means)))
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
        return StateVectors(angular.with_angle_types(points.T, angular.angles_of(self.means)))

    def to_gaussian_state(self) -> GaussianState:
        """The Gaussian with the same mean and covariance."""
        return GaussianState(self.mean.copy(), self.covar.copy(), self.timestamp)

    def to_gaussian_mixture(self) -> GaussianMixture:
        """The same mixture, as a list of Stone Soup components."""
        weights, means, covars = self._kernels()
        means = angular.with_angle_types(means.T, angular.angles_of(self.means)).T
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
            inverse_size = np.sum(cloud.weights**2)  # of the effective sample
            bandwidth = min((4 * inverse_size / (cloud.ndim + 2))**(1 / (cloud.ndim + 4)), 1.0)
        bandwidth = checks.probability('bandwidth', bandwidth)
        _, points, _ = cloud._kernels()
        centre, _ = cloud._pool_kernels()
        # The means move in toward the centre, to make up for the spread that the kernels add.
        means = points.T + (np.sqrt(1 - bandwidth**2) - 1) * (points.T - centre[:, None])
        return cls(angular.with_angle_types(means, angular.angles_of(cloud.means)),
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
        moments = {}  # which are no properties of a mixture, and so are set afterwards
        if issubclass(target_type or type(state), MixtureState):
            if _are_mean_and_covariance(args):
                kwargs.setdefault('weights', None)
                args = args[0], _repair_covariance(np.array(args[1], dtype=float))
            for name in ('covar', 'state_vector'):
                if name in kwargs:
                    moments[name] = kwargs.pop(name)
        result = State.from_state(state, *args, target_type=target_type, **kwargs)
        has_new_kernels = args or 'means' in kwargs or 'covars' in kwargs or 'covar' in moments
        if (not has_new_kernels and isinstance(state, MixtureState)
                and isinstance(result, MixtureState)):
            state._pass_modes(result)
        for name, value in moments.items():
            setattr(result, name, value)
        return result


def _are_mean_and_covariance(args: tuple[ArrayLike | None, ...]) -> bool:
    """Whether positional arguments are one vector and one matrix, and not those of kernels."""
    if len(args) != 2:
        return False
    mean, covar = np.asarray(args[0]), np.asarray(args[1])
    return mean.shape[1:] in ((), (1,)) and covar.ndim == 2


def _repair_covariance(covar: Array) -> Array:
    """Return the matrix if it is a covariance. Otherwise warn, and return one that is like it.

    A stock smoother that linearises a wide belief can give a matrix with negative eigenvalues.
    """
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
    """Whether a state is a cloud of weighted particles.

    A KernelParticleState passes for a ParticleState, but its weights are no probabilities.
    """
    return isinstance(state, ParticleState) and not isinstance(state, KernelParticleState)


def has_covariance(state: State) -> bool:
    """Whether `moments_of` takes this state. This does not work the covariance out."""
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
    if isinstance(state, PointMassState):  # its mean and covar are not in the usual form
        return moments_of(MixtureState(state.state_vector, None, state.weight))
    if has_particles(state) and state.log_weight is None:  # its mean and covar need weights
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
