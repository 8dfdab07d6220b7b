"""A Gaussian-mixture PHD tracker for several sensors, made of Stone Soup's components."""
import datetime
from collections.abc import Iterable, Iterator, Sequence

from stonesoup.base import Property
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.reader.base import DetectionReader
from stonesoup.tracker.base import Tracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.pointprocess import PHDUpdater

#: Lighter components are not merged, which costs the square of their number.
LEAST_MERGED = 1e-3


class PHDTracker(Tracker):
    """Takes one sensor's detections at a time. Several with one time are one scan.

    The stock ``PointProcessMultiTargetTracker`` has one birth component, applies it and survival
    anew for each sensor, and reports a track until it is pruned. That would sell the filter short.
    """

    predictor: KalmanPredictor = Property(doc='Moves the components.')
    updater: PHDUpdater = Property(doc='For the next sensor. Survival is applied here instead.')
    births: Sequence[GaussianState] = Property(doc='They share `birth_rate` equally.')
    birth_rate: float = Property(doc='Mean number of new objects in a scan.')
    prob_survival: float = Property(doc='For a scan.')
    detector: DetectionReader | None = Property(default=None)
    gate: float = Property(default=4.0, doc='A Mahalanobis distance.')
    merge: float = Property(default=4.0, doc='A squared Mahalanobis distance.')
    prune: float = Property(default=1e-6, doc='Lighter components are dropped.')
    max_components: int = Property(default=100)
    start: float = Property(default=0.5, doc='A component is reported once it weighs more.')
    keep: float = Property(
        default=0.005, doc='It is then reported while it weighs more than this, since each miss '
                           'multiplies its weight by the probability of a miss.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._components: list[TaggedWeightedGaussianState] = []
        self._reported: set[str] = set()  # the tags at the end of the last scan
        self._time: datetime.datetime | None = None
        self._unseen = 0.0  # the weight of the scan's births that its sensors have all missed
        self._source: Iterator[tuple[datetime.datetime, set[Detection]]] | None = None

    @property
    def tracks(self) -> set[Track]:
        return {Track([one], id=one.tag) for one in self._components
                if one.weight > (self.keep if one.tag in self._reported else self.start)}

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        self._source = self._source or iter(self.detector or ())
        return self.update_tracker(*next(self._source))

    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        if time != self._time:
            self._reported = {track.id for track in self.tracks}
            self._time, self._unseen = time, self.birth_rate
            for component in self._components:
                component.weight *= self.prob_survival
        # The updater drops a missed birth component, which would blur any track that absorbed it.
        weight = self._unseen / len(self.births)
        components = self._components + [TaggedWeightedGaussianState(
            birth.state_vector, birth.covar, time, weight, TaggedWeightedGaussianState.BIRTH)
            for birth in self.births if weight > self.prune]
        self._unseen *= 1 - self.updater.prob_detection
        if components:
            hypothesiser = GaussianMixtureHypothesiser(DistanceHypothesiser(
                self.predictor, self.updater.updater, Mahalanobis(), self.gate), True)
            self._reduce(self.updater.update(
                hypothesiser.hypothesise(components, detections, time)).components)
        return time, self.tracks

    def _reduce(self, components: list[TaggedWeightedGaussianState]) -> None:
        # The stock reducer only merges here. It would give what it drops to unrelated components.
        merged = GaussianMixtureReducer(merge_threshold=self.merge, pruning=False).reduce(
            [one for one in components if one.weight > LEAST_MERGED])
        light = [one for one in components if self.prune < one.weight <= LEAST_MERGED]
        self._components = sorted(merged + light, key=lambda one: (
            -float(one.weight), one.state_vector.ravel().tolist()))[:self.max_components]
