"""What the tracker is compared with: an oracle, and two stock trackers for the paper's scenario.

Each is called with a scan's time and detections, and returns its estimated states. The oracle is
told what any real tracker must find out, so its error is about the least that can be reached.
"""
import datetime
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.dataassociator.probability import JPDAwithLBP
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.models.transition.linear import LinearGaussianTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import UnscentedKalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater
from stonesoup.updater.probability import PDAUpdater

from .phd import PHDTracker
from .scenario import BIRTH_AND_DEATH, STEP, Simulation

REGION = np.array(BIRTH_AND_DEATH['birth_region'])
VELOCITY_VARIANCE = BIRTH_AND_DEATH['birth_velocity_std']**2


def _birth_state(position: ArrayLike, variances: ArrayLike) -> GaussianState:
    """Return the density of a new object, whose velocity is not known."""
    mean = np.zeros(6)
    mean[::2] = position
    return GaussianState(mean, _birth_covar(variances))


def _birth_covar(position_variances: ArrayLike) -> np.ndarray:
    variances = np.full(6, VELOCITY_VARIANCE)
    variances[::2] = position_variances
    return np.diag(variances)


def _by_sensor(detections: Iterable[Detection]) -> dict[str, list[Detection]]:
    """Return each sensor's delays in rising order, so that no result depends on a set's order."""
    reports = defaultdict(list)
    for detection in sorted(detections, key=lambda delay: float(delay.state_vector[0, 0])):
        reports[detection.metadata['sensor']].append(detection)
    return reports


def _sensor_name(detection: Detection) -> str:
    return detection.metadata.get('sensor', '')


class Oracle:
    """A Kalman filter told every birth, death and association, and linearised at the truth."""

    def __init__(self, motion: LinearGaussianTransitionModel, birth: GaussianState,
                 truths: Iterable[GroundTruthPath]) -> None:
        self.matrix = np.asarray(motion.matrix(time_interval=STEP))
        self.noise = np.asarray(motion.covar(time_interval=STEP))
        self.birth = np.ravel(birth.state_vector), np.asarray(birth.covar)
        #: At each time, the true state of each object that exists.
        self.present: dict[datetime.datetime, dict[GroundTruthPath, State]] = defaultdict(dict)
        for path in truths:
            for state in path:
                self.present[state.timestamp][path] = state
        #: The mean and covariance of each object, at `time`.
        self.filters: dict[GroundTruthPath, tuple[np.ndarray, np.ndarray]] = {}
        self.time: datetime.datetime | None = None

    @classmethod
    def of(cls, simulation: Simulation) -> 'Oracle':
        """Make one for the paper's scenario, with the moments of its uniform birth density."""
        birth = _birth_state(REGION.mean(axis=1), np.ptp(REGION, axis=1)**2 / 12)
        return cls(simulation.scenario.transition_model, birth, simulation.truths)

    def __call__(self, time: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        if time != self.time:
            self.time = time
            self.filters = {path: self._predict(path) for path in self.present[time]}
        by_origin = defaultdict(list)
        for detection in sorted(detections, key=_sensor_name):
            by_origin[getattr(detection, 'groundtruth_path', None)].append(detection)
        for path, truth in self.present[time].items():
            # A sensor gives as the origin whichever it measured: the path, or its state.
            for detection in by_origin[path] + by_origin[truth]:
                self.filters[path] = self._update(*self.filters[path], truth, detection)
        return [GaussianState(mean, covar, time) for mean, covar in self.filters.values()]

    def smoothed(self, deliveries: Iterable[tuple[datetime.datetime, Iterable[Detection]]],
                 ) -> Iterator[tuple[datetime.datetime, list[State]]]:
        """Filter all the scans, and yield their states from the Rauch-Tung-Striebel smoother."""
        scans = {}
        for time, detections in deliveries:
            self(time, detections)
            scans[time] = dict(self.filters)
        for earlier, later in reversed(list(pairwise(scans.values()))):
            for path in earlier.keys() & later.keys():
                mean, covar = earlier[path]
                later_mean, later_covar = later[path]
                predicted_covar = self.matrix @ covar @ self.matrix.T + self.noise
                gain = np.linalg.solve(predicted_covar, self.matrix @ covar).T
                earlier[path] = (mean + gain @ (later_mean - self.matrix @ mean),
                                 covar + gain @ (later_covar - predicted_covar) @ gain.T)
        for time, filters in scans.items():
            yield time, [GaussianState(mean, covar, time) for mean, covar in filters.values()]

    def _predict(self, path: GroundTruthPath) -> tuple[np.ndarray, np.ndarray]:
        if path not in self.filters:
            return self.birth
        mean, covar = self.filters[path]
        return self.matrix @ mean, self.matrix @ covar @ self.matrix.T + self.noise

    @staticmethod
    def _update(mean: np.ndarray, covar: np.ndarray, truth: State,
                detection: Detection) -> tuple[np.ndarray, np.ndarray]:
        model = detection.measurement_model
        jacobian = np.asarray(model.jacobian(truth), dtype=float)
        noise = np.asarray(detection.state_vector - model.function(truth), dtype=float).ravel()
        innovation = noise - jacobian @ (mean - np.ravel(truth.state_vector))
        innovation_covar = jacobian @ covar @ jacobian.T + np.asarray(model.covar())
        gain = np.linalg.solve(innovation_covar, jacobian @ covar).T
        return mean + gain @ innovation, covar - gain @ innovation_covar @ gain.T


class StockJPDA:
    """Extended Kalman filters with JPDAwithLBP, one sensor after another.

    It cannot start a track from a delay. So it is told every birth and death, and each new
    object's true state, to which it gives a small position error.
    """

    POSITION_STD = 2.0  # metres

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.predictor = KalmanPredictor(simulation.scenario.transition_model)
        self.updater = PDAUpdater(None)
        self.associators = {}
        for sensor in simulation.scenario.sensors():
            self.associators[sensor.name] = JPDAwithLBP(PDAHypothesiser(
                self.predictor, self.updater, sensor.clutter_spatial_density, sensor.prob_detect,
                prob_gate=0.9999))
        self.tracks: dict[str, Track] = {}

    def __call__(self, time: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        self._start_and_end_tracks(time)
        tracks = list(self.tracks.values())
        for name, report in sorted(_by_sensor(detections).items()):
            associations = self.associators[name].associate(tracks, report, time)
            for track, hypotheses in associations.items():
                if len(hypotheses) > 1:
                    state = self.updater.update(hypotheses, gm_method=True)
                else:  # only the miss
                    state = hypotheses[0].prediction
                track.append(GaussianState(state.state_vector, state.covar, time))
        return [track.state for track in tracks]

    def _start_and_end_tracks(self, time: datetime.datetime) -> None:
        earlier = self.tracks
        self.tracks = {}
        for truth in self.simulation.truth_at(time):
            name = truth.metadata['object']
            if name in earlier:
                self.tracks[name] = earlier[name]
            else:
                covar = _birth_covar(self.POSITION_STD**2)
                self.tracks[name] = Track([GaussianState(truth.state_vector, covar, time)])


class StockPHD:
    """A Gaussian-mixture PHD filter with unscented Kalman updates, one sensor after another.

    It is told what our tracker is, and must find its own births. One delay leaves a new object
    anywhere on a surface, so they come from a grid of Gaussians.
    """

    GRID = (6, 6, 3)  # the number of birth components along x, y and z

    def __init__(self, simulation: Simulation) -> None:
        scenario = simulation.scenario
        kalman = UnscentedKalmanUpdater(None, alpha=1)
        self.updaters = {str(sensor.name): PHDUpdater(kalman, sensor.clutter_spatial_density,
                                                      prob_detection=sensor.prob_detect)
                         for sensor in scenario.sensors()}
        cell_size = np.ptp(REGION, axis=1) / self.GRID
        centres = [REGION[:, 0] + (np.array(index) + 0.5) * cell_size
                   for index in np.ndindex(self.GRID)]
        births = [_birth_state(centre, (cell_size / 2)**2) for centre in centres]
        self.tracker = PHDTracker(
            KalmanPredictor(scenario.transition_model), None, births,
            BIRTH_AND_DEATH['birth_rate'], BIRTH_AND_DEATH['prob_survival'])

    def __call__(self, time: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        reports = _by_sensor(detections)
        for name, updater in self.updaters.items():
            self.tracker.updater = updater
            self.tracker.update_tracker(time, reports[name])
        return [track.state for track in self.tracker.tracks]
