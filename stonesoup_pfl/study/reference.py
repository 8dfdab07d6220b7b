"""What the tracker is compared with: an oracle, and stock Stone Soup.

Each is called with a scan's time and detections, and returns its estimated states.
"""
import datetime
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise, product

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


def _gaussian(position: ArrayLike, variances: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of a new object, whose velocity is not known."""
    mean, diagonal = np.zeros(6), np.full(6, VELOCITY_VARIANCE)
    mean[::2], diagonal[::2] = position, variances
    return mean, np.diag(diagonal)


def _by_sensor(detections: Iterable[Detection]) -> dict[str, list[Detection]]:
    groups = defaultdict(list)
    for detection in sorted(detections, key=lambda one: float(one.state_vector[0, 0])):
        groups[detection.metadata['sensor']].append(detection)
    return groups


class Oracle:
    """A Kalman filter told every birth, death and association, and linearised at the truth."""

    def __init__(self, motion: LinearGaussianTransitionModel, birth: GaussianState,
                 truths: Iterable[GroundTruthPath]) -> None:
        self.matrix = np.asarray(motion.matrix(time_interval=STEP))
        self.noise = np.asarray(motion.covar(time_interval=STEP))
        self.birth = np.ravel(birth.state_vector), np.asarray(birth.covar)
        self.present: dict[datetime.datetime, dict[GroundTruthPath, State]] = defaultdict(dict)
        for path in truths:
            for state in path:
                self.present[state.timestamp][path] = state
        self.filters: dict[GroundTruthPath, tuple[np.ndarray, np.ndarray]] = {}
        self.time: datetime.datetime | None = None

    @classmethod
    def of(cls, simulation: Simulation) -> 'Oracle':
        return cls(simulation.scenario.transition_model, GaussianState(
            *_gaussian(REGION.mean(axis=1), np.ptp(REGION, axis=1)**2 / 12)), simulation.truths)

    def __call__(self, time: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        if time != self.time:
            self.time = time
            self.filters = {path: self._predict(path) for path in self.present[time]}
        own = defaultdict(list)
        for detection in sorted(detections, key=lambda one: one.metadata.get('sensor', '')):
            own[getattr(detection, 'groundtruth_path', None)].append(detection)
        for path, truth in self.present[time].items():
            for detection in own[path] + own[truth]:  # a sensor names whichever it was given
                self.filters[path] = self._update(*self.filters[path], truth, detection)
        return [GaussianState(mean, covar, time) for mean, covar in self.filters.values()]

    def smoothed(self, parts: Iterable[tuple[datetime.datetime, Iterable[Detection]]],
                 ) -> Iterator[tuple[datetime.datetime, list[State]]]:
        """Filter all the scans, and yield those of the Rauch-Tung-Striebel smoother."""
        scans = {}
        for time, detections in parts:
            self(time, detections)
            scans[time] = dict(self.filters)
        for earlier, later in reversed(list(pairwise(scans.values()))):
            for path in earlier.keys() & later.keys():
                (mean, covar), (later_mean, later_covar) = earlier[path], later[path]
                spread = self.matrix @ covar @ self.matrix.T + self.noise
                gain = np.linalg.solve(spread, self.matrix @ covar).T
                earlier[path] = (mean + gain @ (later_mean - self.matrix @ mean),
                                 covar + gain @ (later_covar - spread) @ gain.T)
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
        slope = np.asarray(model.jacobian(truth), dtype=float)
        error = np.asarray(detection.state_vector - model.function(truth), dtype=float).ravel()
        variance = slope @ covar @ slope.T + np.asarray(model.covar())
        gain = np.linalg.solve(variance, slope @ covar).T
        return (mean + gain @ (error - slope @ (mean - np.ravel(truth.state_vector))),
                covar - gain @ variance @ gain.T)


class StockJPDA:
    """Extended Kalman filters with JPDAwithLBP, one sensor after another.

    It cannot start a track from a delay. So it is told every birth and death, and each new
    object's true state, to which it gives a position error of 2 m.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        predictor = KalmanPredictor(simulation.scenario.transition_model)
        self.predictor, self.updater = predictor, PDAUpdater(None)
        self.associators = {sensor.name: JPDAwithLBP(PDAHypothesiser(
            predictor, self.updater, sensor.clutter_spatial_density, sensor.prob_detect, 0.9999))
            for sensor in simulation.scenario.sensors()}
        self.tracks: dict[str, Track] = {}

    def __call__(self, time: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        self.tracks = {
            truth.metadata['object']: self.tracks.get(truth.metadata['object']) or Track(
                [GaussianState(truth.state_vector, _gaussian(0, 4)[1], time)])
            for truth in self.simulation.truth_at(time)}
        tracks = list(self.tracks.values())
        for name, own in sorted(_by_sensor(detections).items()):
            for track, hypotheses in self.associators[name].associate(tracks, own, time).items():
                state = (self.updater.update(hypotheses, gm_method=True) if len(hypotheses) > 1
                         else hypotheses[0].prediction)
                track.append(GaussianState(state.state_vector, state.covar, time))
        return [track.state for track in tracks]


class StockPHD:
    """A Gaussian-mixture PHD filter with unscented Kalman updates, one sensor after another.

    It is told what our tracker is, and must find its own births. One delay leaves a new object
    anywhere on a surface, so they come from a grid of Gaussians.
    """

    GRID = (6, 6, 3)

    def __init__(self, simulation: Simulation) -> None:
        scenario, kalman = simulation.scenario, UnscentedKalmanUpdater(None, alpha=1)
        self.updaters = {str(sensor.name): PHDUpdater(kalman, sensor.clutter_spatial_density,
                                                      prob_detection=sensor.prob_detect)
                         for sensor in scenario.sensors()}
        cell = np.ptp(REGION, axis=1) / self.GRID
        births = [GaussianState(*_gaussian(REGION[:, 0] + (np.array(index) + 0.5) * cell,
                                           (cell / 2)**2))
                  for index in product(*map(range, self.GRID))]
        self.tracker = PHDTracker(
            KalmanPredictor(scenario.transition_model), None, births,
            BIRTH_AND_DEATH['birth_rate'], BIRTH_AND_DEATH['prob_survival'])

    def __call__(self, time: datetime.datetime, detections: Iterable[Detection]) -> list[State]:
        groups = _by_sensor(detections)
        for name, updater in self.updaters.items():
            self.tracker.updater = updater
            self.tracker.update_tracker(time, groups[name])
        return [track.state for track in self.tracker.tracks]
