"""Factories of stock trackers for the scenarios in a plane, and the settings that suit them.

In all of them, `noise` scales the true process noise, and a gate is a Mahalanobis distance.
"""
from collections.abc import Callable, Iterable, Iterator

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
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.updater.kalman import ExtendedKalmanUpdater, KalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

from .delays import Delays
from .factory import Output
from .ordinary import Ordinary
from .phd import PHDTracker
from .stitching import looking_back, whole_tracks


def _nearest_neighbour(predictor: KalmanPredictor, gate: float) -> GNNWith2DAssignment:
    return GNNWith2DAssignment(
        DistanceHypothesiser(predictor, ExtendedKalmanUpdater(None), Mahalanobis(), gate))


def _initiator(scenario: Ordinary, predictor: KalmanPredictor, gate: float, points: int,
               patience: int) -> MultiMeasurementInitiator:
    return MultiMeasurementInitiator(
        scenario.birth, UpdateTimeStepsDeleter(patience), _nearest_neighbour(predictor, gate),
        ExtendedKalmanUpdater(None), min_points=points)


def gnn(detector: DetectionReader, scenario: Ordinary, *, noise: float, gate: float, patience: int,
        start_gate: float, start_points: int, start_patience: int) -> MultiTargetTracker:
    """Make a global nearest neighbour tracker.

    A track starts with `start_points` detections, and ends after `patience` scans without one.
    Until it starts, it has `start_gate` and `start_patience` instead.
    """
    predictor = KalmanPredictor(scenario.motion(noise))
    return MultiTargetTracker(
        initiator=_initiator(scenario, predictor, start_gate, start_points, start_patience),
        deleter=UpdateTimeStepsDeleter(patience), detector=detector,
        data_associator=_nearest_neighbour(predictor, gate), updater=ExtendedKalmanUpdater(None))


def jpda(detector: DetectionReader, scenario: Ordinary, *, noise: float, gate: float,
         patience: int, start_gate: float, start_points: int, start_patience: int,
         clutter: float) -> MultiTargetMixtureTracker:
    """Make a tracker like that of `gnn`, with exact JPDA. `clutter` scales the true density."""
    predictor = KalmanPredictor(scenario.motion(noise))
    updater = ExtendedKalmanUpdater(None)
    hypothesiser = PDAHypothesiser(predictor, updater, clutter * scenario.clutter_spatial_density,
                                   scenario.prob_detect, prob_gate=chi2.cdf(gate**2, 2))
    return MultiTargetMixtureTracker(
        initiator=_initiator(scenario, predictor, start_gate, start_points, start_patience),
        deleter=UpdateTimeStepsDeleter(patience), detector=detector,
        data_associator=JPDAwithEHM2(hypothesiser), updater=updater)


def phd(detector: DetectionReader, scenario: Ordinary | Delays, *, noise: float, births: float,
        grid: int = 1, **settings: float) -> PHDTracker:
    """Make a `PHDTracker`, whose other properties are the `settings`.

    `births` scales the true birth rate. For delays, births come from `grid` by `grid` Gaussians.
    """
    tiles = scenario.birth_grid(grid) if isinstance(scenario, Delays) else [scenario.birth]
    # A radar's first update starts from the whole birth density, too wide to be linearised.
    kalman = KalmanUpdater(None) if scenario.name == 'linear' else UnscentedKalmanUpdater(None)
    return PHDTracker(
        KalmanPredictor(scenario.motion(noise)),
        PHDUpdater(kalman, scenario.clutter_spatial_density, prob_detection=scenario.prob_detect),
        tiles, births * scenario.birth_rate, scenario.prob_survival, detector, **settings)


# This is a generator, so the digest of a saved run covers its code, with its docstring and the
# names that it uses. Any change to those makes a folder refuse its runs of stock-smoothed.
def smoothed(detector: DetectionReader, scenario: Ordinary | Delays, *, tracker: str, gap: int,
             reach: float, length: int) -> Iterator[Output]:
    """One of the above, with its tuned settings. `looking_back` explains the rest."""
    settings = TUNED[scenario.name][tracker]
    times, tracks = whole_tracks(FACTORIES[tracker](detector, scenario, **settings))
    yield from looking_back(times, tracks, KalmanPredictor(scenario.motion(settings['noise'])),
                            gap=gap, reach=reach, length=length)


FACTORIES: dict[str, Callable[..., Iterable]] = {
    'stock-gnn': gnn, 'stock-jpda': jpda, 'stock-phd': phd, 'stock-smoothed': smoothed}
_LIFE_CYCLE = {'start_points': 2, 'start_patience': 1, 'patience': 2, 'start_gate': 2.5}
_THRESHOLDS = {'keep': 0.05, 'start': 0.5, 'prune': 1e-5}
#: For each scenario and method, from the search in `benchmarks/tune_stock.py`.
TUNED: dict[str, dict[str, dict]] = {
    'linear': {
        'stock-gnn': _LIFE_CYCLE | {'gate': 4, 'noise': 1},
        'stock-jpda': _LIFE_CYCLE | {'gate': 3, 'noise': 1, 'clutter': 1},
        'stock-phd': _THRESHOLDS | {'merge': 16, 'births': 1, 'gate': 4, 'noise': 1},
        'stock-smoothed': {'tracker': 'stock-gnn', 'gap': 5, 'reach': 3, 'length': 3}},
    'radars': {
        'stock-gnn': _LIFE_CYCLE | {'gate': 5, 'noise': 2},
        'stock-jpda': _LIFE_CYCLE | {'gate': 3, 'noise': 1, 'clutter': 1},
        'stock-phd': _THRESHOLDS | {'merge': 4, 'births': 0.5, 'gate': 4, 'noise': 1},
        'stock-smoothed': {'tracker': 'stock-jpda', 'gap': 2, 'reach': 5, 'length': 3}},
    'two-pairs': {
        'stock-phd': _THRESHOLDS | {'prune': 1e-3, 'merge': 1, 'births': 0.25, 'gate': 2.5,
                                    'noise': 1, 'grid': 6},
        'stock-smoothed': {'tracker': 'stock-phd', 'gap': 0, 'reach': 3, 'length': 3}},
    'pod': {
        'stock-phd': _THRESHOLDS | {'prune': 1e-4, 'merge': 4, 'births': 1, 'gate': 3,
                                    'noise': 1, 'grid': 12},
        'stock-smoothed': {'tracker': 'stock-phd', 'gap': 0, 'reach': 3, 'length': 3}}}
