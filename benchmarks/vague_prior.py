"""The default updater against the stock EKF and UKF, from vague Gaussians, in five geometries."""
import datetime
from collections.abc import Iterator

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing, CartesianToBearingRange
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario

CASES = [('arrays', 30), ('arrays', 100), ('arrays', 600), ('bearings', 500), ('ranges', 500),
         ('radars', 500), ('wide pairs', 400)]
UPDATERS = {'EKF': ExtendedKalmanUpdater(None), 'UKF': UnscentedKalmanUpdater(None),
            'ours': pfl.InvertibleFlowUpdater()}
STEP = datetime.timedelta(seconds=1)
SEEDS = range(100, 130)


def site(kind: str, generator: np.random.Generator) -> tuple[list[MeasurementModel], np.ndarray]:
    """The sensors' models, and where the object starts."""
    def ring(count: int, radius: float) -> np.ndarray:
        angles = (generator.uniform(0, 2 * np.pi) + np.arange(count) * 2 * np.pi / count
                  + generator.normal(0, 0.3, count))
        return radius * np.column_stack((np.cos(angles), np.sin(angles)))

    if kind == 'arrays':
        return ([sensor.measurement_model for sensor in Scenario().sensors()],
                np.append(generator.normal(0, 50, 2), -1000))
    place = generator.uniform(-300, 300, 2)
    if kind == 'bearings':
        return [Cartesian2DToBearing(4, (0, 2), [[0.002**2]], translation_offset=StateVector(one))
                for one in ring(3, 800)], place
    if kind == 'ranges':
        return [pfl.RangeMeasurementModel(4, (0, 2), [[1]], [one]) for one in ring(4, 600)], place
    if kind == 'radars':
        return [CartesianToBearingRange(4, (0, 2), np.diag([0.01**2, 1]),
                                        translation_offset=StateVector(one))
                for one in ring(2, 700)], place
    receivers = ring(5, 500)
    return [pfl.TDOAMeasurementModel(4, (0, 2), [[5e-4**2]], receivers[[i, i - 4]], 1500.0)
            for i in range(5)], place


def errors(kind: str, width: float, seed: int) -> Iterator[float]:
    """Each updater's mean position error over two scans, on the same data."""
    generator, times = np.random.default_rng(seed), Scenario(num_scans=2).times
    models, place = site(kind, generator)
    motion = pfl.DiscreteConstantVelocity(0.1, num_axes=len(place))
    truth = np.column_stack((place, generator.normal(size=len(place)))).ravel()
    prior = GaussianState(np.outer(generator.normal(place, width), [1, 0]).ravel(),
                          np.diag([width**2, 1.0] * len(place)), times[0])
    scans = []
    for now in times:
        scans.append((now, truth, [Detection(
            model.function(State(truth)) + np.sqrt(model.covar().diagonal())[:, None]
            * generator.normal(size=(model.ndim_meas, 1)), now, model) for model in models]))
        truth = motion.matrix(time_interval=STEP) @ truth
    for updater in UPDATERS.values():
        state, gaps = prior, []
        for now, truth, detections in scans:
            state = KalmanPredictor(motion).predict(state, timestamp=now)
            for detection in detections:
                state = updater.update(SingleHypothesis(state, detection))
            gaps.append(np.linalg.norm((np.array(state.mean, float).ravel() - truth)[::2]))
        yield float(np.mean(gaps))


if __name__ == '__main__':
    for kind, width in CASES:
        table = np.array([list(errors(kind, width, seed)) for seed in SEEDS])
        print(f'{kind:10} {width:4} m', *(
            f'  {name} mean {np.mean(column):7.3g} median {np.median(column):6.3g}'
            for name, column in zip(UPDATERS, table.T)))
