"""Stock trackers for the ordinary scenarios, as factories, with the settings that suit them."""
from collections.abc import Callable

from scipy.stats import chi2
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.reader.base import DetectionReader
from stonesoup.tracker.base import Tracker
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.updater.kalman import ExtendedKalmanUpdater, KalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

from .ordinary import Ordinary
from .phd import PHDTracker


def _nearest(predictor: KalmanPredictor, gate: float) -> GNNWith2DAssignment:
    return GNNWith2DAssignment(
        DistanceHypothesiser(predictor, ExtendedKalmanUpdater(None), Mahalanobis(), gate))


def _initiator(scenario: Ordinary, predictor: KalmanPredictor, gate: float, points: int,
               patience: int) -> MultiMeasurementInitiator:
    return MultiMeasurementInitiator(
        scenario.birth, UpdateTimeStepsDeleter(patience), _nearest(predictor, gate),
        ExtendedKalmanUpdater(None), min_points=points)


def gnn(detector: DetectionReader, scenario: Ordinary, *, noise: float, gate: float, patience: int,
        start_gate: float, start_points: int, start_patience: int) -> MultiTargetTracker:
    """A track starts with `start_points` detections, and ends after `patience` scans without one.

    `noise` scales the process noise, and gates are Mahalanobis distances.
    """
    predictor = KalmanPredictor(scenario.motion(noise))
    return MultiTargetTracker(
        _initiator(scenario, predictor, start_gate, start_points, start_patience),
        UpdateTimeStepsDeleter(patience), detector, _nearest(predictor, gate),
        ExtendedKalmanUpdater(None))


def jpda(detector: DetectionReader, scenario: Ordinary, *, noise: float, gate: float,
         patience: int, start_gate: float, start_points: int, start_patience: int,
         clutter: float) -> MultiTargetMixtureTracker:
    """As `gnn`, with exact JPDA. `clutter` scales the clutter's density."""
    predictor, updater = KalmanPredictor(scenario.motion(noise)), ExtendedKalmanUpdater(None)
    return MultiTargetMixtureTracker(
        _initiator(scenario, predictor, start_gate, start_points, start_patience),
        UpdateTimeStepsDeleter(patience), detector, JPDAwithEHM2(PDAHypothesiser(
            predictor, updater, clutter * scenario.clutter_spatial_density, scenario.prob_detect,
            chi2.cdf(gate**2, 2))), updater)


def phd(detector: DetectionReader, scenario: Ordinary, *, noise: float, births: float,
        **settings: float) -> PHDTracker:
    """`births` scales the birth rate."""
    # A radar's first update starts from the whole birth density, too wide to be linearised.
    kalman = KalmanUpdater(None) if scenario.name == 'linear' else UnscentedKalmanUpdater(None)
    return PHDTracker(
        KalmanPredictor(scenario.motion(noise)),
        PHDUpdater(kalman, scenario.clutter_spatial_density, prob_detection=scenario.prob_detect),
        [scenario.birth], births * scenario.birth_rate, scenario.prob_survival, detector,
        **settings)


FACTORIES: dict[str, Callable[..., Tracker]] = {
    'stock-gnn': gnn, 'stock-jpda': jpda, 'stock-phd': phd}
_TRACKS = {'start_points': 2, 'start_patience': 1, 'patience': 2, 'start_gate': 2.5}
_WEIGHTS = {'keep': 0.05, 'start': 0.5, 'prune': 1e-5}
#: What `benchmarks/tune_stock.py` prints, for each scenario and method.
TUNED = {
    'linear': {'stock-gnn': _TRACKS | {'gate': 4, 'noise': 1},
               'stock-jpda': _TRACKS | {'gate': 3, 'noise': 1, 'clutter': 1},
               'stock-phd': _WEIGHTS | {'merge': 16, 'births': 1, 'gate': 4, 'noise': 1}},
    'radars': {'stock-gnn': _TRACKS | {'gate': 5, 'noise': 2},
               'stock-jpda': _TRACKS | {'gate': 3, 'noise': 1, 'clutter': 1},
               'stock-phd': _WEIGHTS | {'merge': 4, 'births': 0.5, 'gate': 4, 'noise': 1}}}
