"""Measurement models for delays and ranges, and transition models for moving and lying still."""
import datetime
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.models.base import TimeVariantModel
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import LinearGaussianTransitionModel
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
from stonesoup.types.state import State

from .core import geometry
from .support import checks
from .support.properties import Property


class _ReceiverModel(NonLinearGaussianMeasurement):
    """What the models with receivers at known places share."""

    receivers: np.ndarray = Property(doc='One row of coordinates for each receiver.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.receivers = np.array(self.receivers, dtype=float, order='C')
        if (self.receivers.ndim != 2 or self.receivers.shape[1] != len(self.mapping)
                or not np.isfinite(self.receivers).all()):
            raise ValueError(f'receivers must have rows of {len(self.mapping)} finite '
                             f'coordinates, as mapping has, not {self.receivers.tolist()}')
        if not all(0 <= axis < self.ndim_state for axis in self.mapping):
            raise ValueError(f'mapping {self.mapping} is outside a state of {self.ndim_state}')
        if self.ndim_meas < 1:
            raise ValueError(f'receivers has too few rows: {len(self.receivers)}')
        if self.noise_covar.shape != (self.ndim_meas,) * 2:
            raise ValueError(f'noise_covar must be shaped {(self.ndim_meas,) * 2} for '
                             f'{len(self.receivers)} receivers, not {self.noise_covar.shape}')
        if np.any(self.rotation_offset):
            raise ValueError('rotation_offset does not apply: rotate the receivers instead')
        checks.positive('propagation_speed', self.propagation_speed)
        checks.covariances('noise_covar', np.asarray(self.noise_covar, dtype=float)[None])

    @property
    def _axes(self) -> list[int]:
        """The d axes of the state that the model reads."""
        return list(self.mapping)

    def _values(self, points: np.ndarray) -> np.ndarray:
        """The measurements (z, K) of points (d, K) on those axes, without noise."""
        raise NotImplementedError

    def _jacobians(self, points: np.ndarray) -> np.ndarray:
        """The Jacobians (z, d, K) of `_values`."""
        raise NotImplementedError

    def _points(self, state: State) -> np.ndarray:
        return np.ascontiguousarray(np.asarray(state.state_vector)[self._axes], dtype=float)

    def function(self, state: State, noise: bool | ArrayLike | None = False,
                 **kwargs: object) -> StateVector | StateVectors:
        """The measurement of each column of the state, with `noise` drawn (True) or given."""
        values = self._values(self._points(state))
        if noise is True:
            noise = self.rvs(num_samples=values.shape[1], **kwargs)
        if noise is not None and noise is not False:
            values = values + np.asarray(noise, dtype=float)
        return values.view(StateVector if values.shape[1] == 1 else StateVectors)

    def jacobian(self, state: State, **kwargs: object) -> np.ndarray:
        """The exact Jacobian at the state."""
        if type(self).function is not _ReceiverModel.function:  # a subclass has changed it
            return super().jacobian(state, **kwargs)
        result = np.zeros((self.ndim_meas, self.ndim_state))
        result[:, self._axes] = self._jacobians(self._points(state))[..., 0]
        return result


class TDOAMeasurementModel(_ReceiverModel):
    r"""Time differences of arrival at two or more receivers, in 2-D or 3-D.

    .. math:: z_k = (\lVert x - r_0 \rVert - \lVert x - r_{k+1} \rVert) / c + v_k

    All rows share receiver 0. If each arrival has an independent error of variance
    :math:`\sigma^2`, `noise_covar` is :math:`\sigma^2 (I + 1 1^T)`.
    """

    propagation_speed: float = Property(doc='Speed of the signal, :math:`c`.')

    #: A :class:`TDOAReader` names them, so that an error can be traced to a receiver.
    receiver_names: tuple[str, ...] | None = None

    def __init__(self, *args: object, receiver_names: tuple[str, ...] | None = None,
                 **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.receiver_names = receiver_names
        if len(self.mapping) not in (2, 3):
            raise ValueError(f'mapping must have 2 or 3 axes, not {self.mapping}')
        if not self.max_delays.all():
            raise ValueError(f'receivers must be in different places: {self.receivers.tolist()}')

    @property
    def ndim_meas(self) -> int:
        """One fewer than the receivers."""
        return len(self.receivers) - 1

    @property
    def max_delays(self) -> np.ndarray:
        """The largest size that each delay can have, noise aside."""
        receivers = np.asarray(self.receivers)
        return np.sqrt(((receivers[1:] - receivers[0])**2).sum(axis=1)) / self.propagation_speed

    def _pairs(self) -> np.ndarray:
        """A row for each delay: both receivers' three coordinates, and then the speed."""
        receivers = np.asarray(self.receivers, dtype=float)
        num_axes = receivers.shape[1]
        pairs = np.zeros((len(receivers) - 1, 7))
        pairs[:, :num_axes] = receivers[0]
        pairs[:, 3:3 + num_axes] = receivers[1:]
        pairs[:, 6] = self.propagation_speed
        return pairs

    def _values(self, points: np.ndarray) -> np.ndarray:
        return geometry.delays(points, self._pairs())

    def _jacobians(self, points: np.ndarray) -> np.ndarray:
        return geometry.linearise_delays(self._pairs(), points, points)[1]


class LaggedTDOAModel(TDOAMeasurementModel):
    """The delays of a ping that was sent a little before or after the time of its scan."""

    velocity_mapping: tuple = Property(doc='Where the state holds the velocity.')
    lag: float = Property(doc='Seconds from the time of the scan to that of the ping.')

    @property
    def _axes(self) -> list[int]:
        return [*self.mapping, *self.velocity_mapping]

    def _at_ping(self, points: np.ndarray) -> np.ndarray:
        """Positions at the time of the ping, from positions and velocities at that of the scan."""
        return points[:len(self.mapping)] + self.lag * points[len(self.mapping):]

    def _values(self, points: np.ndarray) -> np.ndarray:
        return super()._values(self._at_ping(points))

    def _jacobians(self, points: np.ndarray) -> np.ndarray:
        by_position = super()._jacobians(self._at_ping(points))
        return np.concatenate((by_position, self.lag * by_position), axis=1)


class RangeMeasurementModel(_ReceiverModel):
    r"""Range, or time of arrival from a known time of emission, at one or more receivers.

    .. math:: z_k = \lVert x - r_k \rVert / c + v_k
    """

    propagation_speed: float = Property(
        default=1.0, doc='Speed of the signal, :math:`c`. The default of 1 measures distance.')

    @property
    def ndim_meas(self) -> int:
        """The number of receivers."""
        return len(self.receivers)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return np.array([geometry.distances(points, receiver)
                         for receiver in np.asarray(self.receivers, dtype=float)])

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self._distances(points) / self.propagation_speed

    def _jacobians(self, points: np.ndarray) -> np.ndarray:
        rays = points - np.asarray(self.receivers)[..., None]
        return rays / (self._distances(points)[:, None] * self.propagation_speed)


class DiscreteConstantVelocity(LinearGaussianTransitionModel, TimeVariantModel):
    r"""Constant velocity, with a random acceleration that is held over each step.

    The state is :math:`(x, \dot x, y, \dot y, \dots)`. On each axis, for a step :math:`T`,

    .. math:: F = \begin{bmatrix} 1 & T \\ 0 & 1 \end{bmatrix}, \quad
              Q = \sigma^2 g g^T, \quad g = (T^2 / 2, T)^T

    Stone Soup's ``ConstantVelocity`` has continuous white noise instead.
    """

    acceleration_std: float = Property(doc=r'Standard deviation :math:`\sigma` on each axis.')
    num_axes: int = Property(default=1, doc='Number of spatial axes.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('acceleration_std', self.acceleration_std)
        checks.whole_number('num_axes', self.num_axes)

    @property
    def ndim_state(self) -> int:
        """Two for each axis."""
        return 2 * self.num_axes

    def matrix(self, time_interval: datetime.timedelta, **kwargs: object) -> np.ndarray:
        """The transition matrix :math:`F`."""
        matrix, _ = _constant_velocity_step(time_interval.total_seconds(), self.num_axes)
        return matrix.copy()

    def covar(self, time_interval: datetime.timedelta, **kwargs: object) -> CovarianceMatrix:
        """The process noise :math:`Q`."""
        _, unit_noise = _constant_velocity_step(time_interval.total_seconds(), self.num_axes)
        return (self.acceleration_std**2 * unit_noise).view(CovarianceMatrix)


class StillModel(LinearGaussianTransitionModel, TimeVariantModel):
    """An object that lies still: its rates become zero, and the rest of its state stays as it is.

    It serves as one mode of a :class:`SwitchingTransitionModel`, for moored ships or resting
    animals. An object that leaves it starts from rest.
    """

    ndim_state: int = Property(doc='Number of state dimensions.')
    rate_mapping: tuple = Property(doc='Where the state holds velocities and other rates.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole_number('ndim_state', self.ndim_state)
        if not all(0 <= axis < self.ndim_state for axis in self.rate_mapping):
            raise ValueError(
                f'rate_mapping {self.rate_mapping} is outside a state of {self.ndim_state}')

    def matrix(self, time_interval: datetime.timedelta, **kwargs: object) -> np.ndarray:
        """The transition matrix. In no time, nothing changes."""
        matrix = np.eye(self.ndim_state)
        if time_interval:
            matrix[list(self.rate_mapping)] = 0
        return matrix

    def covar(self, **kwargs: object) -> CovarianceMatrix:
        """It has no process noise."""
        return np.zeros((self.ndim_state, self.ndim_state)).view(CovarianceMatrix)


@lru_cache
def _constant_velocity_step(step: float, num_axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The transition matrix for `step` seconds, and the noise of a unit acceleration."""
    size = 2 * num_axes
    matrix, noise = np.zeros((size, size)), np.zeros((size, size))
    for start in range(0, size, 2):
        block = slice(start, start + 2)
        matrix[block, block] = [[1.0, step], [0.0, 1.0]]
        noise[block, block] = [[step**4 / 4, step**3 / 2], [step**3 / 2, step**2]]
    return matrix, noise
