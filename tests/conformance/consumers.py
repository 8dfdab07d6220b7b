"""What takes finished tracks. Each must make of ours what it makes of the Kalman filter's."""
import datetime

import matplotlib
import numpy as np
import pytest
import scene
from census import refused, works
from helpers import at
from scene import MOTION, POSITION, assert_same_state, floats
from stonesoup.dataassociator.clearmot import ClearMotAssociator
from stonesoup.dataassociator.tracktotrack import TrackToTruth
from stonesoup.measures import Euclidean, Mahalanobis
from stonesoup.measures.multi import StateSequenceMeasure
from stonesoup.metricgenerator.manager import MultiManager
from stonesoup.metricgenerator.tracktotruthmetrics import SIAPMetrics
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.reader.yaml import YAMLDetectionReader, YAMLTrackReader
from stonesoup.sensor.radar.radar import RadarRotatingBearingRange
from stonesoup.sensormanager.reward import ExpectedKLDivergence, UncertaintyRewardFunction
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.metric import Metric
from stonesoup.types.shape import AreaOfInterest
from stonesoup.updater.kalman import ExtendedKalmanUpdater

import stonesoup_pfl as pfl

matplotlib.use('Agg')
PLACE = Euclidean((0, 2))
SPEED = Euclidean((1, 3))


def both():
    """Our tracks of the scene, and then the Kalman filter's."""
    return scene.our_tracks(), scene.kalman_tracks()


@works('KalmanSmoother', 'ExtendedKalmanSmoother', 'UnscentedKalmanSmoother',
       'StochasticIntegrationSmoother')
def smooths_alike(kind, _):
    for ours, kalman in zip(*both()):
        smoothed = kind(MOTION).smooth(ours)
        assert np.abs(smoothed[1].mean - ours[1].mean).max() > 0.01
        for states in zip(smoothed, kind(MOTION).smooth(kalman), strict=True):
            assert_same_state(*states)


@works('Euclidean', 'EuclideanWeighted', 'GaussianHellinger', 'SquaredGaussianHellinger',
       'KLDivergence', 'Mahalanobis', 'SquaredMahalanobis', 'ObservationAccuracy')
def measures_states_alike(kind, _):
    for mapping in (None, (0, 2)):
        if 'weighting' in kind.properties:
            measure = kind([1, 2] if mapping else [1, 2, 3, 4], mapping=mapping)
        else:
            measure = kind(mapping=mapping)
        result, expected = (measure(tracks[0][3], tracks[0][4]) for tracks in both())
        assert result == pytest.approx(expected) and expected > 0


@works('StateSequenceMeasure', 'RecentStateSequenceMeasure', 'MeanMeasure', 'SetComparisonMeasure')
def measures_tracks_alike(kind, _):
    measure = kind(*{'StateSequenceMeasure': (Mahalanobis(),), 'SetComparisonMeasure': (),
                     'RecentStateSequenceMeasure': (Mahalanobis(), 6),
                     'MeanMeasure': (StateSequenceMeasure(Mahalanobis()),)}[kind.__name__])
    if kind.__name__ == 'SetComparisonMeasure':
        result, expected = (measure(*(set(track.metadata.items()) | {1} for track in tracks))
                           for tracks in both())
    else:
        result, expected = (measure(tracks[0], scene.truths()[0]) for tracks in both())
    assert result == pytest.approx(expected) and np.max(expected) > 0


def numbers(value):
    """Every number in a metric, in order."""
    if isinstance(value, Metric):
        value = value.value
    if isinstance(value, matplotlib.figure.Figure):
        value = sorted(line.get_xydata().astype(float).ravel().tolist()
                       for line in value.axes[0].lines)
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value) if key != 'track']
    if isinstance(value, list | np.ndarray):
        return [number for item in value for number in numbers(item)]
    return [float(value)]


def metrics(generator, tracks):
    if type(generator).__name__ == 'ClearMotMetrics':
        associator = ClearMotAssociator(3, PLACE)
    else:
        associator = TrackToTruth(3, measure=PLACE)
    manager = MultiManager([generator], associator)
    detections = [detection for _, scan in scene.scans() for detection in scan]
    manager.add_data(
        {'tracks': tracks, 'groundtruth_paths': scene.truths(), 'detections': detections})
    return manager.generate_metrics()[generator.generator_name]


GENERATORS = {
    'BasicMetrics': (), 'ClearMotMetrics': (PLACE,), 'GOSPAMetric': (1, 5), 'OSPAMetric': (1, 5),
    'SIAPMetrics': (PLACE, SPEED), 'IDSIAPMetrics': (PLACE, SPEED, 'callsign', 'callsign'),
    'MeanofCovarianceNormsMetric': (), 'SumofCovarianceNormsMetric': (),
    'TwoDPlotter': ((0, 2), (0, 2), (0, 2), True)}


@works(*GENERATORS)
def scores_alike(kind, _):
    result, expected = (numbers(metrics(kind(*GENERATORS[kind.__name__]), tracks))
                       for tracks in both())
    assert result == pytest.approx(expected) and max(expected) > 0


@works('PCRBMetric')
def bounds_with_our_models(kind, _):
    """It reads no tracks. With a detection in each scan, the bound is the tracker's covariance."""
    track = scene.our_tracks()[1]
    prior = pfl.MixtureState.from_gaussian_state(track[0])
    bound = metrics(kind(prior, MOTION, POSITION, StateVectors([[0], [0]])), [track])
    assert bound['PCRB Metrics'].value['inverse_j'][-1] == pytest.approx(floats(track.covar))


@works('RedGreenTableGenerator', 'SIAPTableGenerator', 'SIAPDiffTableGenerator')
def tabulates_alike(kind, _):
    cells = []
    for tracks in both():
        rows = [metric for title, metric in metrics(SIAPMetrics(PLACE, SPEED), tracks).items()
                if 'at times' not in title]
        table = kind([rows, rows] if 'Diff' in kind.__name__ else rows)
        if kind.__name__ == 'RedGreenTableGenerator':
            table.descriptions = table.targets = {row.title: None for row in rows}
        cells.append([cell.get_text().get_text()
                      for cell in table.compute_metric().get_celld().values()])
    assert cells[0] == cells[1] and '1.00' in cells[0]


def reward(kind, predictor, updater):
    parts = [UncertaintyRewardFunction(predictor, updater),
             ExpectedKLDivergence(predictor, updater)]
    if 'reward_function_list' in kind.properties:
        return kind(parts)
    if 'areas' in kind.properties:
        return kind(parts[0], [AreaOfInterest(0, 100, 0, 100)], (0, 2), {1: parts[1]})
    return kind(predictor, updater)


@works('UncertaintyRewardFunction', 'ExpectedKLDivergence', 'FOVInteractionRewardFunction',
       'AdditiveRewardFunction', 'MultiplicativeRewardFunction', 'AOIRewardFunction2D')
def rewards_alike(kind, _):
    radar = RadarRotatingBearingRange(
        ndim_state=4, position_mapping=(0, 2), noise_covar=np.diag([1e-7, 0.25]), rpm=6,
        position=StateVector([-3000, 0]), dwell_centre=StateVector([0.0]), fov_angle=3.0)
    radar.timestamp = at(9)
    ours, kalman = both()
    stock = KalmanPredictor(MOTION), ExtendedKalmanUpdater()
    plugin = pfl.MixturePredictor(MOTION), pfl.InvertibleFlowUpdater()
    expected = reward(kind, *stock)({radar: []}, set(kalman), at(10))
    assert abs(expected) > 0.1
    for tracks, components in ((ours, stock), (ours, plugin), (kalman, plugin)):
        assert reward(kind, *components)({radar: []}, set(tracks), at(10)) == pytest.approx(
            expected, rel=1e-3)


@refused('MultiUpdateExpectedKLDivergence', saying='Only ParticlePredictor')
def takes_only_stock_particle_filters(kind):
    kind(pfl.MixturePredictor(MOTION), pfl.InvertibleFlowUpdater())


@works('YAMLWriter')
def writes_our_tracks_and_scans(kind, folder):
    scans = scene.scans()[:6]
    feeder = pfl.ClutterLearningFeeder(scans, datetime.timedelta(seconds=1))
    with kind(folder / 'all.yaml', tracks_source=scene.tracker(detector=feeder),
              detections_source=feeder) as writer:
        writer.write()
    tracks = sorted(list(YAMLTrackReader(folder / 'all.yaml'))[-1][1], key=lambda track: track.id)
    scene.assert_same_tracks(tracks, scene.kalman_tracks(scans))
    assert [track.metadata['callsign'] for track in tracks] == ['a', 'b']
    counts = [len(scan) for _, scan in YAMLDetectionReader(folder / 'all.yaml')]
    assert counts == [2, 2, 2, 1, 1, 2]
