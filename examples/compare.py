"""Compare your own Stone Soup tracker with ours, on your own simulation."""
import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.simulator.simple import MultiTargetGroundTruthSimulator, SimpleDetectionSimulator
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Problem, run_study, summary_table, write_report

MOTION = pfl.DiscreteConstantVelocity(0.3, num_axes=2)
SENSOR = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2))
BIRTH = GaussianState([0, 0, 0, 0], np.diag([50, 2, 50, 2])**2)


def simulate(seed):
    # The study seeds numpy's global generator, which the stock simulators use.
    truth = MultiTargetGroundTruthSimulator(MOTION, BIRTH, number_steps=30, birth_rate=0.2,
                                            death_probability=0.03, initial_number_targets=1)
    return SimpleDetectionSimulator(truth, SENSOR, meas_range=np.array([[-200, 200], [-200, 200]]),
                                    detection_probability=0.9, clutter_rate=3)


def yours(detector):
    predictor = KalmanPredictor(MOTION)
    updater = KalmanUpdater(SENSOR)
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4)
    associator = GNNWith2DAssignment(hypothesiser)
    initiator = MultiMeasurementInitiator(BIRTH, UpdateTimeStepsDeleter(1), associator, updater)
    return MultiTargetTracker(initiator, UpdateTimeStepsDeleter(2), detector, associator, updater)


def ours(detector):
    profile = pfl.SensorProfile(SENSOR, prob_detect=0.9, clutter_spatial_density=3 / 400**2)
    return pfl.build_tracker([profile], transition_model=MOTION, birth_density=BIRTH,
                             birth_rate=0.2, prob_survival=0.97, detector=detector)


if __name__ == '__main__':
    runs = run_study('compare', {'mine': Problem(simulate, position=(0, 2), cutoff=10)},
                     {'yours': yours, 'ours': ours}, seeds=range(10))
    print(summary_table(runs))
    for path in write_report(runs, 'compare'):
        print(path)
