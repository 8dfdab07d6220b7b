"""A Gaussian-mixture PHD tracker for several sensors, made of Stone Soup's components.

The stock ``PointProcessMultiTargetTracker`` has one birth component, applies it and survival anew
for each sensor, and reports a track until it is pruned. That would sell the filter short in a
comparison. This one applies births and survival once a scan, and has thresholds for reporting.
"""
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
MIN_MERGED_WEIGHT = 1e-3


class PHDTracker(Tracker):
    """Takes one sensor's detections at a time. Several calls with one time are one scan."""

    predictor: KalmanPredictor = Property(doc='Moves the components.')
    updater: PHDUpdater = Property(doc='For the next sensor. Survival is applied here instead.')
    births: Sequence[GaussianState] = Property(doc='They share `birth_rate` equally.')
    birth_rate: float = Property(doc='Mean number of new objects in a scan.')
    prob_survival: float = Property(doc='That an object lasts from one scan to the next.')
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
        tracks = set()
        for component in self._components:
            min_weight = self.keep if component.tag in self._reported else self.start
            if component.weight > min_weight:
                tracks.add(Track([component], id=component.tag))
        return tracks

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self._source is None:
            self._source = iter(self.detector or ())
        return self.update_tracker(*next(self._source))

    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        if time != self._time:  # a new scan
            self._reported = {track.id for track in self.tracks}
            self._time = time
            self._unseen = self.birth_rate
            for component in self._components:
                component.weight *= self.prob_survival
        components = self._components + self._birth_components(time)
        self._unseen *= 1 - self.updater.prob_detection
        if components:
            gated = DistanceHypothesiser(
                self.predictor, self.updater.updater, Mahalanobis(), self.gate)
            hypothesiser = GaussianMixtureHypothesiser(gated, order_by_detection=True)
            hypotheses = hypothesiser.hypothesise(components, detections, time)
            self._reduce(self.updater.update(hypotheses).components)
        return time, self.tracks

    def _birth_components(self, time: datetime.datetime) -> list[TaggedWeightedGaussianState]:
        """Return the births that the scan's earlier sensors have missed.

        They are made anew for each sensor. The updater drops a missed birth component, which would
        otherwise widen any track that it was merged into.
        """
        weight = self._unseen / len(self.births)
        if weight <= self.prune:
            return []
        return [TaggedWeightedGaussianState(birth.state_vector, birth.covar, time, weight,
                                            TaggedWeightedGaussianState.BIRTH)
                for birth in self.births]

    def _reduce(self, components: list[TaggedWeightedGaussianState]) -> None:
        heavy = [state for state in components if state.weight > MIN_MERGED_WEIGHT]
        # The stock reducer only merges here. It would give what it drops to unrelated components.
        merged = GaussianMixtureReducer(merge_threshold=self.merge, pruning=False).reduce(heavy)
        light = [state for state in components if self.prune < state.weight <= MIN_MERGED_WEIGHT]
        heaviest_first = sorted(merged + light, key=lambda state: (
            -float(state.weight), state.state_vector.ravel().tolist()))
        self._components = heaviest_first[:self.max_components]
