"""Motion that switches among several transition models."""
import datetime
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.models.base import GaussianModel, TimeVariantModel
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.transition import TransitionModel
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
from stonesoup.types.state import State

from .core.jit import Array
from .support import checks, markov
from .support.properties import Property


class SwitchingTransitionModel(TransitionModel, GaussianModel, TimeVariantModel):
    """Several models of one state, among which an object switches as a Markov chain.

    A :class:`MixturePredictor` moves each kernel by every model, and each kernel remembers which
    it has been following: see :attr:`MixtureState.mode_probabilities`. To any other component this
    is one model: their long-run average.
    """

    model_list: Sequence[TransitionModel] = Property(doc='Any models with Gaussian noise.')
    transition_matrix: np.ndarray = Property(
        doc='Row i has the chances of each model in a step, after a step under model i.')
    interval: datetime.timedelta | None = Property(
        default=None, doc='The step that they are for. By default, any step from scan to scan.')
    noise_scales: Sequence[float] | None = Property(
        default=None, doc="A factor on the standard deviation of each model's noise.")

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.model_list = list(self.model_list)
        count = len(self.model_list)
        for model in self.model_list:
            if not isinstance(model, GaussianModel) or isinstance(
                    model, MeasurementModel | SwitchingTransitionModel):
                raise TypeError(f'model_list cannot hold a {type(model).__name__}: use transition '
                                'models with Gaussian noise')
        sizes = {model.ndim_state for model in self.model_list}
        if len(sizes) != 1:
            raise ValueError('model_list must have models of one state, not of '
                             f'{sorted(sizes)} dimensions')
        matrix = self.transition_matrix = np.array(self.transition_matrix, dtype=float)
        if matrix.shape != (count, count) or not (
                (matrix >= 0).all() and np.allclose(matrix.sum(axis=1), 1)):
            raise ValueError(f'transition_matrix must have {count} rows of {count} chances that '
                             f'add up to 1, not {matrix.tolist()}')
        checks.interval('interval', self.interval)
        for scale in self._scales:
            checks.non_negative('noise_scales', scale)
        if len(self._scales) != count:
            raise ValueError(f'noise_scales must have {count} numbers, not {self.noise_scales}')

    @property
    def ndim_state(self) -> int:
        """Number of state dimensions, which all its models share."""
        return self.model_list[0].ndim_state

    @property
    def long_run(self) -> Array:
        """The share of its time that an object spends under each model. A new one starts so."""
        return markov.long_run(self.transition_matrix)

    @property
    def _scales(self) -> Sequence[float]:
        return [1.0] * len(self.model_list) if self.noise_scales is None else self.noise_scales

    def _transition_matrix_for(self, step: datetime.timedelta) -> Array:
        """The transition matrix for a step of this length."""
        if self.interval is None or step == self.interval:
            return self.transition_matrix
        return markov.power(self.transition_matrix, step / self.interval)

    def _average(self, values: Sequence[ArrayLike], chances: Array | None) -> Array:
        """Average one value of each model, under their `chances` or in the long run."""
        shares = (self.long_run if chances is None else chances).tolist()
        # Offsets from the first are averaged, because a difference of angles wraps as it should.
        first = np.asarray(values[0])
        return first + sum(share * np.asarray(value - first, dtype=float)
                           for share, value in zip(shares, values))

    def function(self, state: State, noise: bool | ArrayLike | None = False,
                 chances: Array | None = None, **kwargs: object) -> StateVector | StateVectors:
        """The mean of the models' results, under their `chances` or in the long run."""
        moved = self._average(
            [model.function(state, **kwargs) for model in self.model_list], chances)
        if noise is True:
            noise = self.rvs(num_samples=moved.shape[1], chances=chances, **kwargs)
        if noise is not None and noise is not False:
            moved = moved + np.asarray(noise, dtype=float)
        return moved.view(StateVector if moved.shape[1] == 1 else StateVectors)

    def jacobian(self, state: State, chances: Array | None = None, **kwargs: object) -> Array:
        """The mean of the models' Jacobians."""
        return self._average(
            [model.jacobian(state, **kwargs) for model in self.model_list], chances)

    def covar(self, chances: Array | None = None, **kwargs: object) -> CovarianceMatrix:
        """The mean of the models' noise covariances."""
        return CovarianceMatrix(self._average(
            [scale**2 * model.covar(**kwargs)
             for scale, model in zip(self._scales, self.model_list)], chances))
