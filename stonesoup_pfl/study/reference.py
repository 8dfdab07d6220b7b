"""What the tracker is compared with: an oracle, and stock Stone Soup.

Each is called with a scan's time and detections, and returns its estimated states.
"""
import datetime
from collections import defaultdict
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.dataassociator.probability import JPDAwithLBP
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import UnscentedKalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater
from stonesoup.updater.probability import PDAUpdater

from .scenario import BIRTH_AND_DEATH, STEP, Simulation

REGION = np.array(BIRTH_AND_DEATH['birth_region'])
VELOCITY_VARIANCE = BIRTH_AND_DEATH['birth_velocity_std']**2


def _gaussian(position: ArrayLike, variances: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of a new object, whose velocity is not known."""
    mean, diagonal = np.zeros(6), np.full(6, VELOCITY_VARIANCE)
    mean[::2], diagonal[::2] = position, variances
    return mean, np.diag(diagonal)


def _by_sensor(detections: set[Detection]) -> dict[str, list[Detection]]:
    groups = defaultdict(list)
    for detection in sorted(detections, key=lambda one: float(one.state_vector[0, 0])):
        groups[detection.metadata['sensor']].append(detection)
    return groups


class Oracle:
    """A Kalman filter told every birth, death and association, and linearised at the truth."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, model = simulation, simulation.scenario.transition_model
        self.matrix = model.matrix(time_interval=STEP)
        self.noise = np.asarray(model.covar(time_interval=STEP))
        self.filters: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, time: datetime.datetime, detections: set[Detection]) -> list[State]:
        own = defaultdict(list)
        for detection in sorted(detections, key=lambda one: one.metadata['sensor']):
            own[getattr(detection, 'groundtruth_path', None)].append(detection)
        self.filters = {truth.metadata['object']: self._filter(truth, own[truth])
                        for truth in self.simulation.truth_at(time)}
        return [GaussianState(mean, covar, time) for mean, covar in self.filters.values()]

    def _filter(self, truth: State,
                detections: list[Detection]) -> tuple[np.ndarray, np.ndarray]:
        if truth.metadata['object'] in self.filters:
            mean, covar = self.filters[truth.metadata['object']]
            mean, covar = self.matrix @ mean, self.matrix @ covar @ self.matrix.T + self.noise
        else:
            mean, covar = _gaussian(REGION.mean(axis=1), np.ptp(REGION, axis=1)**2 / 12)
        actual = np.asarray(truth.state_vector).ravel()
        for detection in detections:
            model = detection.measurement_model
            slope = model.jacobian(truth)[0]
            expected = model.function(truth).item() + slope @ (mean - actual)
            variance = slope @ covar @ slope + model.covar().item()
            gain = covar @ slope / variance
            mean = mean + gain * (detection.state_vector.item() - expected)
            covar = covar - variance * gain[:, None] * gain
        return mean, covar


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

    def __call__(self, time: datetime.datetime, detections: set[Detection]) -> list[State]:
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

    It is told what our tracker is, and must find its own births, from a grid of 32 Gaussians
    that is added once a scan. A miss at the last sensor cuts a PHD's weight tenfold, so a
    component is reported if its weight passed a half at either of the last two sensors.
    """

    GRID, MAX_COMPONENTS = (4, 4, 2), 40

    def __init__(self, simulation: Simulation) -> None:
        scenario, kalman = simulation.scenario, UnscentedKalmanUpdater(None)
        self.predictor = KalmanPredictor(scenario.transition_model)
        self.hypothesiser = GaussianMixtureHypothesiser(DistanceHypothesiser(
            self.predictor, kalman, Mahalanobis(), missed_distance=4), order_by_detection=True)
        self.updaters = {sensor.name: PHDUpdater(kalman, sensor.clutter_spatial_density,
                                                 prob_detection=sensor.prob_detect)
                         for sensor in scenario.sensors()}
        self.reducer = GaussianMixtureReducer(
            prune_threshold=1e-6, merge_threshold=1, max_number_components=self.MAX_COMPONENTS)
        self.threshold = 0.5 * (1 - scenario.prob_detect)
        self.components: list[TaggedWeightedGaussianState] = []

    def _births(self, time: datetime.datetime) -> list[TaggedWeightedGaussianState]:
        cell = np.ptp(REGION, axis=1) / self.GRID
        return [TaggedWeightedGaussianState(
            *_gaussian(REGION[:, 0] + (np.array(index) + 0.5) * cell, (cell / 2)**2), time,
            weight=BIRTH_AND_DEATH['birth_rate'] / np.prod(self.GRID))
            for index in product(*map(range, self.GRID))]

    def __call__(self, time: datetime.datetime, detections: set[Detection]) -> list[State]:
        for component in self.components:
            component.weight *= BIRTH_AND_DEATH['prob_survival']
        components, groups = self.components + self._births(time), _by_sensor(detections)
        for name, updater in self.updaters.items():
            own = groups[str(name)]
            if components:
                components = self.reducer.reduce(updater.update(
                    self.hypothesiser.hypothesise(components, own, time)).components)
        self.components = list(components)
        return [State(component.state_vector, time) for component in components
                if component.weight > self.threshold]
