"""The hypothesis in a track's state. Most are never looked at, so each is built on first use.

A Stone Soup property `name` keeps its value in the attribute `_property_name`. The classes here
put a cached property in that attribute's place.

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
from .model_base import BatchModel
from .pairs import predict_measurement
from .report import Report


@dataclass(slots=True)
class AssociatedDetection:
    """A detection, and the chance that one object made it."""

    part: Measurements
    number: int  # in the part
    probability: float
    model: BatchModel  # the part's model as it was at the scan, since a user may edit it
    #: The object's smoothed mean and covariance at the detection's own time, if they are known.
    moments: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, report: Report, detection: int, probability: float) -> 'AssociatedDetection':
        part, number = report.locate(detection)
        return cls(report.parts[part], number, probability, report.models[part])

    def hypothesis(self, prediction: Prediction | None) -> 'DetectionHypothesis':
        return DetectionHypothesis(prediction, self.part.members()[self.number],
                                   Probability(self.probability), associated=self)


class DetectionHypothesis(SingleProbabilityHypothesis):
    """Has a measurement prediction if the object was predicted to the detection's own time."""

    def __init__(self, *args: object, associated: AssociatedDetection | None = None,
                 **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._associated = associated
        if self.measurement_prediction is None:
            del self._property_measurement_prediction  # which would hide the cached property

    @cached_property
    def _property_measurement_prediction(self) -> MeasurementPrediction | None:
        associated, prediction = self._associated, self.prediction
        if associated is None or prediction is None:
            return None
        if instant(prediction.timestamp) != associated.part.timestamp:
            return None
        return predict_measurement(
            Beliefs.from_state(prediction), associated.model, prediction.timestamp)

    def _stock_arguments(self) -> tuple:
        """The measurement prediction is among them only if it has been built already."""
        return (self.prediction, self.measurement, self.probability,
                self.__dict__.get('_property_measurement_prediction'))

    def as_stock(self) -> SingleProbabilityHypothesis:
        return SingleProbabilityHypothesis(*self._stock_arguments())

    def __reduce_ex__(self, protocol: object) -> tuple:
        return SingleProbabilityHypothesis, self._stock_arguments()


class ScanHypothesis(MultipleHypothesis):
    """The detections associated with a track in a scan, over all sensors, and its prediction."""

    associated: Sequence[AssociatedDetection]
    _predict: Callable[[], Prediction | None]

    @classmethod
    def of(cls, associated: Sequence[AssociatedDetection],
           predict: Callable[[], Prediction | None]) -> 'ScanHypothesis':
        hypothesis = cls.__new__(cls)  # the initialiser would read the hypotheses
        hypothesis._property_normalise = False
        hypothesis._property_total_weight = 1
        hypothesis.associated = associated
        hypothesis._predict = predict
        return hypothesis

    @cached_property
    def _property_single_hypotheses(self) -> list[DetectionHypothesis]:
        prediction = self._predict()
        return [detection.hypothesis(prediction) for detection in self.associated]

    def __len__(self) -> int:
        built = self.__dict__.get('_property_single_hypotheses')
        return len(self.associated if built is None else built)

    def as_stock(self) -> MultipleHypothesis:
        return MultipleHypothesis(list(self))

    def __reduce_ex__(self, protocol: object) -> tuple:
        return MultipleHypothesis, (list(self),)
