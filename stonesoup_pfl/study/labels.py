"""Copy detections without what tells an object from clutter, or one object from another."""
import copy
from collections import defaultdict
from collections.abc import Hashable
from functools import cache

from ordered_set import OrderedSet
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.detection import Clutter, CompositeDetection, Detection, TrueDetection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState

from ..batch.fingerprint import fingerprint
from .truths import values


@cache
def _unlabelled_kind(kind: type) -> type[Detection]:
    return next(base for base in kind.__mro__
                if issubclass(base, Detection) and not issubclass(base, TrueDetection | Clutter))


class Unlabeller:
    """Detections that share a model share its copy, for as long as the model stays the same."""

    def __init__(self) -> None:
        self.versions: dict[MeasurementModel, dict[Hashable, MeasurementModel]] = defaultdict(dict)
        self.current: dict[MeasurementModel | None, MeasurementModel | None] = {}

    def __call__(self, detections: OrderedSet[Detection]) -> OrderedSet[Detection]:
        for one in detections:
            if not isinstance(one, Detection):
                raise ValueError(f'the detections hold a {type(one).__name__}')
        self.current = {None: None}
        # A set's order follows the memory, and so the order in which its members were made.
        return OrderedSet([self._detection(one) for one in sorted(detections, key=lambda one: (
            values(one), str(one.metadata.get('sensor'))))])

    def models(self) -> dict[int, object]:
        """The copy of each model that never changed, as `deepcopy` notes one."""
        return {id(model): next(iter(versions.values()))
                for model, versions in self.versions.items() if len(versions) == 1}

    def _model(self, model: MeasurementModel | None) -> MeasurementModel | None:
        if model not in self.current:
            versions, content = self.versions[model], fingerprint(model)
            if content not in versions:
                versions[content] = copy.deepcopy(model)
            self.current[model] = versions[content]
        return self.current[model]

    def _detection(self, detection: Detection) -> Detection:
        if isinstance(detection, CompositeDetection):
            return CompositeDetection(list(map(self._detection, detection.sub_states)),
                                      mapping=list(detection.mapping))
        kind = _unlabelled_kind(detection.__class__)
        given = {'measurement_model': self._model(detection.measurement_model),
                 'timestamp': detection.timestamp,
                 'metadata': {key: copy.deepcopy(own) for key, own in detection.metadata.items()
                              if not isinstance(own, GroundTruthPath | GroundTruthState)}}
        return kind(**given, **{name: copy.deepcopy(getattr(detection, name))
                                for name in kind.properties if name not in given})
