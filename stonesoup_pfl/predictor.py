"""The prediction step, which moves each kernel and lowers each object's existence."""
import datetime
import math
from typing import overload

import numpy as np
from stonesoup.models.base import TimeInvariantModel
from stonesoup.predictor.base import Predictor
from stonesoup.types.prediction import Prediction
from stonesoup.types.state import State

from .batch import modes
from .batch.beliefs import Beliefs
from .batch.calling import inherits
from .batch.motion import NO_TIME, Step, check_transition_model, elapsed
from .core.jit import Array
from .support import checks, instants
from .support.properties import Property
from .switching import SwitchingTransitionModel
from .types import BernoulliMixtureState, MixtureStatePrediction, as_mixture


class MixturePredictor(Predictor):
    r"""Predicts every kernel: exactly for a linear model, and by sampling for any other.

    With a linear model, a kernel's mean :math:`m` and covariance :math:`P`, and the object's
    probability of existence :math:`r`, become

    .. math:: m \to F m, \qquad P \to F P F^T + Q, \qquad r \to p_s r

    For manoeuvres, give it several models as a :class:`SwitchingTransitionModel`. Each kernel then
    becomes one kernel for each model.

    It returns a mixture for any prior. The prediction does not link back to that prior, so a long
    track is not one chain of references.
    """

    prob_survival: float = Property(
        default=1.0, doc='The probability :math:`p_s` that an object lasts for one step.')
    survival_interval: datetime.timedelta | None = Property(
        default=None,
        doc='The length of the step that `prob_survival` is for. A step twice as long then '
            'applies it twice. By default it applies once whenever time advances.')
    num_samples: int = Property(
        default=100,
        doc='The number of draws from each kernel, if the transition model is nonlinear.')
    seed: int | None = Property(
        default=0, doc='The seed of the random draws. ``None`` makes them unrepeatable.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        check_transition_model(self.transition_model)
        checks.kind('control_model', self.control_model, type(None),
                    'a transition model whose function includes the control')
        checks.positive_probability('prob_survival', self.prob_survival)
        checks.interval('survival_interval', self.survival_interval)
        checks.whole_number('num_samples', self.num_samples)
        checks.seed(self.seed)

    @overload
    def predict(self, prior: Beliefs, timestamp: datetime.datetime) -> Beliefs: ...

    @overload
    def predict(self, prior: State, timestamp: datetime.datetime | None = None,
                **kwargs: object) -> MixtureStatePrediction: ...

    def predict(self, prior: Beliefs | State, timestamp: datetime.datetime | None = None,
                **kwargs: object) -> Beliefs | MixtureStatePrediction:
        """Return the prior, predicted to `timestamp`.

        Further keywords go to the transition model. The tracker passes the beliefs about all its
        objects in place of one state, and gets them back in the same form.
        """
        if not isinstance(prior, Beliefs):
            return self._predict_state(prior, timestamp, kwargs)
        if prior.scan_noise_scale is None:
            return self._predict_beliefs(prior, timestamp, kwargs)
        return self._move_within_scan(prior, timestamp, prior.scan_noise_scale, kwargs)

    def _predict_state(self, prior: State, timestamp: datetime.datetime | None,
                       keywords: dict[str, object]) -> MixtureStatePrediction:
        prior = as_mixture(prior, 0.0)
        beliefs = Beliefs.from_state(prior)
        has_no_times = timestamp is None or prior.timestamp is None
        if has_no_times and isinstance(self.transition_model, TimeInvariantModel):
            # Such a model takes its one step without being told how long that is.
            beliefs = Step(self, NO_TIME, keywords).apply(beliefs)._replace(
                log_odds=self._apply_survival(beliefs.log_odds, self.survival_interval or NO_TIME))
        state = self._predict_beliefs(beliefs, timestamp, keywords).state(0, BernoulliMixtureState)
        properties = {}
        if isinstance(prior, BernoulliMixtureState):
            properties['existence_probability'] = state.existence_probability
        prediction = Prediction.from_state(
            prior, state.means, state.covars, weights=state.weights, timestamp=state.timestamp,
            transition_model=self.transition_model, prior=None, **properties)
        return state._pass_modes(prediction)

    def _predict_beliefs(self, beliefs: Beliefs, timestamp: datetime.datetime | None,
                         keywords: dict[str, object]) -> Beliefs:
        if timestamp is None or beliefs.timestamp is None:
            return beliefs._replace(timestamp=timestamp or beliefs.timestamp)
        step = elapsed(beliefs.timestamp, timestamp)
        if not step or not beliefs.count:
            return beliefs._replace(timestamp=timestamp)
        if isinstance(self.transition_model, SwitchingTransitionModel):
            beliefs = modes.split_by_mode(beliefs, self.transition_model, step)
        return Step(self, step, keywords).apply(beliefs)._replace(
            timestamp=timestamp, log_odds=self._apply_survival(beliefs.log_odds, step))

    def _move_within_scan(self, beliefs: Beliefs, timestamp: datetime.datetime | None,
                          noise_scale: float, keywords: dict[str, object]) -> Beliefs:
        """Move the kernels, forward or backward, to the time of one of the scan's detections.

        Existence does not change, since survival was applied when the scan was opened.
        """
        if beliefs.count and timestamp and beliefs.timestamp:
            step = instants.between(beliefs.timestamp, timestamp)
            if step:
                beliefs = Step(self, step, keywords).apply(beliefs, noise_scale)
        return beliefs._replace(timestamp=timestamp)

    @property
    def _is_stock(self) -> bool:
        """Whether `predict` is not overridden, so that the transition model may be used alone."""
        return inherits(self, MixturePredictor, 'predict')

    @property
    def _moves_by_matrix(self) -> bool:
        """Whether `predict` is the Kalman prediction, so that F and Q may be used alone."""
        return self._is_stock and all(
            step.is_linear for step, _ in Step(self, NO_TIME, {}).by_mode())

    def log_survival(self, step: datetime.timedelta) -> float:
        r"""Return the log of the probability that an object lasts for a step of this length.

        That is :math:`\log p_s`, times `step` over `survival_interval` if there is one.
        :meth:`predict` applies it to each object's existence, and the tracker applies it to the
        objects that it has not yet detected.
        """
        num_intervals = 1.0 if self.survival_interval is None else step / self.survival_interval
        return num_intervals * math.log(self.prob_survival)

    def _apply_survival(self, log_odds: Array, step: datetime.timedelta) -> Array:
        """Multiply each existence by p_s. Its odds o become p_s / (1 / o + 1 - p_s)."""
        log_survival = self.log_survival(step)
        if not log_survival:
            return log_odds
        log_death = math.log(-math.expm1(log_survival))
        return log_survival - np.logaddexp(-log_odds, log_death)
