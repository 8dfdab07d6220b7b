"""The hypothesis in a track's state. Most are never looked at, so each is built on first use.

These classes are never stored: a pickle or YAML holds the stock ones that they stand for.
"""
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.prediction import MeasurementPrediction, Prediction

from ..core.jit import Array
from ..support.instants import instant
from .beliefs import Beliefs
from .measurements import Measurements
from .models import BatchModel
from .pairs import predict_measurement
from .report import Report


@dataclass(slots=True)
class AssociatedDetection:
    """A detection, and the chance that one object made it."""

    part: Measurements
    number: int  # in the part
    probability: float
    model: BatchModel  # as it was then
    #: The object's smoothed mean and covariance at the detection's own time, if they are known.
    moments: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, report: Report, detection: int, probability: float) -> 'AssociatedDetection':
        part, number = report.locate(detection)
        return cls(report.parts[part], number, probability, report.models[part])

    def hypothesis(self, prediction: Prediction | None) -> 'DetectionHypothesis':
        return DetectionHypothesis(prediction, self.part.members()[self.number],
                                   Probability(self.probability), taken=self)


class DetectionHypothesis(SingleProbabilityHypothesis):
    """Has a measurement prediction if the object was predicted to the detection's own time."""

    def __init__(
        self, *args: object, taken: AssociatedDetection | None = None, **kwargs: object
    ) -> None:
        super().__init__(*args, **kwargs)
        self._taken = taken
        if self.measurement_prediction is None:
            del self._property_measurement_prediction

    @cached_property
    def _property_measurement_prediction(self) -> MeasurementPrediction | None:
        """Where the stock property keeps its value."""
        taken, prediction = self._taken, self.prediction
        if taken is None or prediction is None:
            return None
        if instant(prediction.timestamp) != taken.part.timestamp:
            return None
        return predict_measurement(
            Beliefs.from_state(prediction), taken.model, prediction.timestamp)

    def _arguments(self) -> tuple:
        return (self.prediction, self.measurement, self.probability,
                self.__dict__.get('_property_measurement_prediction'))

    def as_stock(self) -> SingleProbabilityHypothesis:
        return SingleProbabilityHypothesis(*self._arguments())

    def __reduce_ex__(self, protocol: object) -> tuple:
        return SingleProbabilityHypothesis, self._arguments()


class ScanHypothesis(MultipleHypothesis):
    """The detections that a track took in a scan, over all sensors, and their one prediction."""

    taken: Sequence[AssociatedDetection]
    _predict: Callable[[], Prediction | None]

    @classmethod
    def of(cls, taken: Sequence[AssociatedDetection],
           predict: Callable[[], Prediction | None]) -> 'ScanHypothesis':
        hypothesis = cls.__new__(cls)  # the initialiser would read the hypotheses
        hypothesis._property_normalise, hypothesis._property_total_weight = False, 1
        hypothesis.taken, hypothesis._predict = taken, predict
        return hypothesis

    @cached_property
    def _property_single_hypotheses(self) -> list[DetectionHypothesis]:
        """Where the stock property keeps its value."""
        prediction = self._predict()
        return [one.hypothesis(prediction) for one in self.taken]

    def __len__(self) -> int:
        built = self.__dict__.get('_property_single_hypotheses')
        return len(self.taken if built is None else built)

    def as_stock(self) -> MultipleHypothesis:
        return MultipleHypothesis(list(self))

    def __reduce_ex__(self, protocol: object) -> tuple:
        return MultipleHypothesis, (list(self),)
