"""Copy detections without their labels, so that no tracker can use those.

A *label* is whatever tells an object from clutter, or one object from another: the classes
`TrueDetection` and `Clutter`, and any truth in the metadata.
"""
import copy
from collections import defaultdict
from collections.abc import Hashable
from functools import cache

from ordered_set import OrderedSet
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Clutter, CompositeDetection, Detection, TrueDetection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState

from ..batch.fingerprint import fingerprint
from .truths import vector_of


@cache
def _unlabelled_class(detection_class: type) -> type[Detection]:
    return next(base for base in detection_class.__mro__
                if issubclass(base, Detection) and not issubclass(base, TrueDetection | Clutter))


def _sort_key(detection: Detection) -> tuple[tuple[float, ...], str]:
    return vector_of(detection), str(detection.metadata.get('sensor'))


class Unlabeller:
    """Copies the detections of one simulation, a set at a time.

    Their models are copied too, since a simulator may edit one as it goes. Detections that share
    a model share its copy, for as long as the model stays the same.
    """

    def __init__(self) -> None:
        #: For each model, a copy of each version that it has had, by its fingerprint.
        self._versions: dict[MeasurementModel, dict[Hashable, MeasurementModel]]
        self._versions = defaultdict(dict)
        #: The copies for the current set, so that each model has its fingerprint taken only once.
        self._current: dict[MeasurementModel, MeasurementModel] = {}

    def copy_all(self, detections: OrderedSet[Detection]) -> OrderedSet[Detection]:
        for detection in detections:
            if not isinstance(detection, Detection):
                raise ValueError(f'the detections hold a {type(detection).__name__}')
        self._current = {}
        # They are sorted, since a set's order may show which were made first: objects or clutter.
        return OrderedSet([self._copy_detection(detection)
                           for detection in sorted(detections, key=_sort_key)])

    def model_copies(self) -> dict[int, object]:
        """Return the copy of each model that never changed, as a memo for `copy.deepcopy`.

        A tracker that is copied with this memo holds the very models that the detections do.
        """
        return {id(model): next(iter(versions.values()))
                for model, versions in self._versions.items() if len(versions) == 1}

    def _copy_model(self, model: MeasurementModel | None) -> MeasurementModel | None:
        if model is None:
            return None
        if model not in self._current:
            versions = self._versions[model]
            version = fingerprint(model)
            if version not in versions:
                versions[version] = copy.deepcopy(model)
            self._current[model] = versions[version]
        return self._current[model]

    def _copy_detection(self, detection: Detection) -> Detection:
        if isinstance(detection, CompositeDetection):
            return CompositeDetection([self._copy_detection(sub) for sub in detection.sub_states],
                                      mapping=list(detection.mapping))
        detection_class = _unlabelled_class(detection.__class__)
        properties = {
            'measurement_model': self._copy_model(detection.measurement_model),
            'timestamp': detection.timestamp,
            'metadata': {key: copy.deepcopy(value) for key, value in detection.metadata.items()
                         if not isinstance(value, GroundTruthPath | GroundTruthState)}}
        for name in detection_class.properties:
            if name not in properties:
                properties[name] = copy.deepcopy(getattr(detection, name))
        return detection_class(**properties)
