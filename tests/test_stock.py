"""Mixing with stock Stone Soup."""
import datetime
import inspect
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from helpers import (
    T0,
    assert_follows,
    at,
    record,
    run,
    square_scene,
    square_tracker,
    straight_paths,
)
from stonesoup.base import Base
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.error import CovarianceBasedDeleter
from stonesoup.deleter.multi import CompositeDeleter
from stonesoup.deleter.time import UpdateTimeDeleter, UpdateTimeStepsDeleter
from stonesoup.feeder.multi import MultiDataFeeder
from stonesoup.feeder.time import TimeSyncFeeder
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Euclidean, Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.platform import FixedPlatform, MovingPlatform
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.reader.generic import CSVDetectionReader
from stonesoup.sensor.radar.radar import RadarBearing, RadarBearingRange
from stonesoup.serialise import YAML
from stonesoup.simulator.platform import PlatformDetectionSimulator
from stonesoup.tracker import simple
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl

matplotlib.use('Agg')
MOTION = pfl.DiscreteConstantVelocity(0.05, num_axes=2)
POSITION = LinearGaussian(4, (0, 2), 0.04 * np.eye(2))
RADAR = CartesianToBearingRange(4, (0, 2), np.diag([1e-5, 0.04]))


def scans_of(model, paths):
    generator = np.random.RandomState(0)
    scans = []
    for states in zip(*paths):
        time = states[0].timestamp
        values = [model.function(state, noise=True, random_state=generator) for state in states]
        scans.append((time, {Detection(value, time, model) for value in values}))
    return scans


def all_tracks(tracker):
    return {track for _, tracks in tracker for track in tracks}


@pytest.mark.parametrize('kind', [simple.SingleTargetTracker, simple.MultiTargetTracker,
                                  simple.MultiTargetMixtureTracker])
def test_our_components_in_stock_trackers(kind):
    paths = straight_paths(range(12))
    if kind is simple.SingleTargetTracker:
        paths = paths[:1]
    predictor, updater = KalmanPredictor(MOTION), pfl.InvertibleFlowUpdater(RADAR)
    if kind is simple.MultiTargetMixtureTracker:
        associator = pfl.SPADataAssociator(PDAHypothesiser(predictor, updater, 1e-3, 0.95, 0.9999))
    else:
        hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), 5)
        associator = GNNWith2DAssignment(hypothesiser)
    initiator = SimpleMeasurementInitiator(GaussianState(np.zeros(4), np.eye(4)), RADAR)
    tracker = kind(initiator, UpdateTimeStepsDeleter(3), scans_of(RADAR, paths), associator,
                   updater)
    assert_follows(list(tracker)[-1][1], paths, 0.5)


def test_associator_equals_jpda_where_gates_form_no_loop():
    hypothesiser = PDAHypothesiser(KalmanPredictor(MOTION), KalmanUpdater(POSITION), 0.05)
    tracks = {Track([GaussianState([x, 0, 0, 0], np.diag([1, 0, 1, 0]), T0)]) for x in (0, 3)}
    detections = {Detection([x, 0], at(1)) for x in (-1, 1.4, 4, 50)}
    associator = pfl.SPADataAssociator(hypothesiser)
    ours = associator.associate(tracks, detections, at(1))
    stock = JPDA(hypothesiser).associate(tracks, detections, at(1))

    def probabilities(hypotheses):
        return {single.measurement or None: float(single.probability) for single in hypotheses}

    for track in tracks:
        assert probabilities(ours[track]) == pytest.approx(probabilities(stock[track]))
        assert len(ours[track]) == 3 and not ours[track][0]
    assert associator.associate(set(), detections, at(1)) == {}
    only_misses = associator.associate(tracks, set(), at(1))
    assert [len(only_misses[track]) for track in tracks] == [1, 1]


@pytest.mark.parametrize('deleter', [
    UpdateTimeStepsDeleter(2), UpdateTimeDeleter(datetime.timedelta(seconds=1.5)),
    CovarianceBasedDeleter(0.17, mapping=[0, 2]),
    CompositeDeleter([pfl.ExistenceDeleter(), UpdateTimeStepsDeleter(2)], intersect=False)])
def test_stock_deleters_end_our_tracks(deleter):
    scans = scans_of(POSITION, straight_paths(range(8)))
    sensors = [pfl.SensorProfile(POSITION, 0.3, 1e-6)]
    # With so low a probability of detection, existence alone would keep both through the silence.
    for tried, num_left in ((pfl.ExistenceDeleter(), 2), (deleter, 0)):
        tracker = square_tracker(sensors, deleter=tried)
        run(tracker, scans)
        assert len(tracker.tracks) == 2
        run(tracker, [(at(seconds), set()) for seconds in range(8, 13)])
        assert len(tracker.tracks) == num_left


@pytest.mark.parametrize('recorded', [False, True])
def test_stock_sensors_of_two_kinds_on_platforms(recorded):
    paths = straight_paths(range(12))
    radar = RadarBearingRange(position_mapping=(0, 2), noise_covar=np.diag([1e-4, 1]),
                              ndim_state=4, seed=1)
    passive = RadarBearing(position_mapping=(0, 2), noise_covar=np.diag([1e-6]), ndim_state=4,
                           seed=2)
    platforms = [
        FixedPlatform(State([0, 0, 0, 0], T0), position_mapping=(0, 2), sensors=[radar]),
        MovingPlatform(State([150, 0, 0, 8], T0), position_mapping=(0, 2), sensors=[passive],
                       transition_model=pfl.DiscreteConstantVelocity(0, num_axes=2))]
    truth = [(states[0].timestamp, set(states)) for states in zip(*paths)]
    detector = PlatformDetectionSimulator(truth, platforms, platforms_detectable=False)
    tracker = square_tracker(
        [pfl.SensorProfile(radar, 0.95, 1e-4), pfl.SensorProfile(passive, 0.95, 0.01)],
        detector=list(detector) if recorded else detector)
    tracks = all_tracks(tracker)
    assert_follows(tracks, paths, 1.5)
    assert all(len({state.timestamp for state in track}) == len(track) >= 11 for track in tracks)


def test_stock_readers_and_feeders(tmp_path):
    paths, readers = straight_paths(range(8)), []
    for name in 'ab':
        (tmp_path / name).write_text('time,x,y,sensor\n' + ''.join(
            f'{state.timestamp.isoformat()},{state.state_vector[0]},{state.state_vector[2]},{name}\n'
            for states in zip(*paths) for state in states))
        readers.append(CSVDetectionReader(tmp_path / name, ('x', 'y'), 'time'))
    sensors = [pfl.SensorProfile(POSITION, 0.9, 1e-5, name) for name in 'ab']
    for detector in (MultiDataFeeder(readers),
                     TimeSyncFeeder(MultiDataFeeder(readers), datetime.timedelta(seconds=1))):
        tracks = all_tracks(square_tracker(sensors, detector=detector))
        assert_follows(tracks, paths, 0.2)
    (tmp_path / 'a').write_text('time,x,y\n')
    assert not list(square_tracker(sensors, detector=readers[0]))


@pytest.fixture(scope='module')
def result():
    paths, scans = square_scene()
    return set(run(square_tracker(), scans)), set(paths)


def test_stock_metrics(result):
    from stonesoup.dataassociator.clearmot import ClearMotAssociator
    from stonesoup.dataassociator.tracktotrack import TrackToTruth
    from stonesoup.metricgenerator.clearmotmetrics import ClearMotMetrics
    from stonesoup.metricgenerator.manager import MultiManager
    from stonesoup.metricgenerator.ospametric import GOSPAMetric, OSPAMetric
    from stonesoup.metricgenerator.tracktotruthmetrics import SIAPMetrics
    tracks, paths = result
    distance = Euclidean((0, 2))
    metrics = {}
    for generators, associator in (
            ([OSPAMetric(p=1, c=5, measure=distance), GOSPAMetric(p=1, c=5, measure=distance),
              SIAPMetrics(distance, Euclidean((1, 3)))], TrackToTruth(3, measure=distance)),
            ([ClearMotMetrics(distance_measure=distance)], ClearMotAssociator(3, distance))):
        manager = MultiManager(generators, associator)
        manager.add_data({'tracks': tracks, 'groundtruth_paths': paths})
        for group in manager.generate_metrics().values():
            metrics |= {title: metric.value for title, metric in group.items()}
    assert 0 < metrics['OSPA distances'][-1].value < 0.3
    assert 0 < metrics['GOSPA Metrics'][-1].value['distance'] < 0.6
    assert metrics['SIAP Completeness'] > 0.85 and metrics['MOTA'] > 0.85


def test_stock_plotters_and_the_belief_plot(result):
    from stonesoup.plotter import Plotter, Plotterly
    tracks = result[0]
    expected = sorted(track.state_vector[0, 0] for track in tracks)
    static, interactive = Plotter(), Plotterly()
    for plotter in (static, interactive):
        plotter.plot_tracks(tracks, [0, 2], uncertainty=True)
    assert set(expected) <= {x for line in static.ax.lines for x in line.get_xdata()[-1:]}
    assert set(expected) <= {trace.x[-1] for trace in interactive.fig.data if trace.x is not None}
    state = pfl.MixtureState(np.array([[-9, 9], [0, 0]]), np.eye(2))
    x = pfl.plot_belief(state, (0, 1)).collections[0].get_offsets()[:, 0]
    assert np.abs(x).min() > 3 and abs(x.mean()) < 1


def round_trip(value):
    return YAML().load(YAML().dumps(value))


def test_every_component_and_state_round_trips_through_yaml(tmp_path, result):
    (tmp_path / 'r.csv').write_text('receiver,x,y\na,0,0\nb,9,0\n')
    (tmp_path / 'd.csv').write_text('time,receiver_a,receiver_b,tdoa\n0,a,b,0\n')
    reader = pfl.TDOAReader(tmp_path / 'd.csv', tmp_path / 'r.csv', 1, 1, 0.1)
    minute = datetime.timedelta(minutes=1)
    tracker = square_tracker(bounds=pfl.StateBounds([[0, np.inf]], (0,)),
                             detectability=pfl.MarkovDetectability(0.1, 0.2, minute))
    kernels = (np.array([[0.0, 1]]), np.array([[[1.0, 2]]]))
    values = [
        tracker, *(getattr(tracker, name) for name in type(tracker).properties),
        tracker.sensors[0],
        tracker.sensors[0].measurement_model, tracker.initiator.birth_density, MOTION,
        tracker.data_associator.hypothesiser, pfl.EDHProposal([0.1, 1]), pfl.LEDHProposal(),
        pfl.UnscentedProposal(), pfl.BootstrapProposal(), pfl.KernelResampler(5), reader,
        pfl.SensorProfile(RADAR, 0.5, 0.1), pfl.RangeMeasurementModel(2, (0, 1), [[1]], [[0, 0]]),
        pfl.ClickClusterFeeder(reader, 0.1), pfl.ClutterLearningFeeder(reader, minute),
        pfl.ArrivalOutlierFeeder(reader), pfl.LocatedTrackFeeder(tracker, minute),
        pfl.SwitchingTransitionModel([MOTION] * 2, np.eye(2), interval=minute),
        pfl.StillModel(4, (1, 3)),
        pfl.FitMonitor(tracker), pfl.TagTracker(tracker), pfl.OfflineTracker(tracker),
        pfl.SiteErrorFeeder(tracker, {'speed': [1.0]}, 0.1),
        pfl.MixtureSmoother(MOTION), pfl.CSVTrackWriter(tracker, tmp_path / 't.csv'),
        pfl.MixtureState(*kernels, [0.3, 0.7], T0), pfl.MixtureStatePrediction(kernels[0], None),
        pfl.MixtureStateUpdate(*kernels, None), pfl.BernoulliMixtureStatePrediction(*kernels),
        pfl.BernoulliMixtureState(*kernels, existence_probability=0.2),
        min(result[0], key=len)[-1]]
    values = [value for value in values if isinstance(value, Base)]
    public = {kind for kind in vars(pfl).values()
              if inspect.isclass(kind) and issubclass(kind, Base)}
    assert public <= {type(value) for value in values}
    for value in values:
        loaded = round_trip(value)
        assert type(loaded) is type(value)
        assert YAML().dumps(round_trip(loaded)) == YAML().dumps(loaded)
        if isinstance(value, pfl.MixtureState):
            assert (loaded.mean == value.mean).all() and (loaded.covar == value.covar).all()


@pytest.mark.parametrize('options', [{'seed': 4}, {'ghost_resolver': None, 'preset': pfl.Preset(
    'flow', 20, 'unscented', 10, 20)}])
def test_a_tracker_from_yaml_gives_the_same_tracks(options):
    scans, tracker = square_scene(3)[1], square_tracker(**options)
    loaded = round_trip(tracker)
    assert (loaded.ghost_resolver is None) == ('ghost_resolver' in options)
    assert record(run(loaded, scans)) == record(run(tracker, scans)) != []


def test_the_plugin_serves_the_same_classes():
    subprocess.run([sys.executable, '-c', (
        'from stonesoup.plugins.pfl import MixtureState\n'
        'from stonesoup.plugins.pfl.study import Scenario\n'
        'import stonesoup_pfl.study\n'
        'assert Scenario is stonesoup_pfl.study.Scenario\n'
        'import stonesoup_pfl\nassert MixtureState is stonesoup_pfl.MixtureState')], check=True)


def test_every_property_is_documented():
    for name in pfl.__all__:
        for key, field in getattr(getattr(pfl, name), 'properties', {}).items():
            assert field.doc or key == 'prior', (name, key)  # `prior` is Stone Soup's own
