"""Feeders, gaters, deleters and reducers: what runs beside our components, or inside them."""
import datetime

import numpy as np
import pymap3d
import pytest
import scene
import utm
from census import refused, works
from helpers import T0, at, run
from scene import MOTION, POSITION, assert_same_state, assert_same_tracks, floats
from stonesoup.deleter.error import CovarianceBasedDeleter
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.feeder.time import TimeBufferedFeeder
from stonesoup.feeder.track import Tracks2GaussianDetectionFeeder
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import Euclidean, Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.mixture import GaussianMixture
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.measurements import Measurements
from stonesoup_pfl.batch.scan import Scan, parts_of

SECOND = datetime.timedelta(seconds=1)


def our_scans(callsigns='ab'):
    """The scene, in the sets that our readers and feeders yield."""
    return [(time, Scan(parts_of([one for one in own if one.metadata['callsign'] in callsigns],
                                 time))) for time, own in scene.scans()]


def only_b(scans):
    return [(time, {one for one in own if one.metadata['callsign'] == 'b'}) for time, own in scans]


@works('TimeBufferedFeeder', 'TimeSyncFeeder', 'MetadataReducer', 'MultiDataFeeder',
       'FIFOMultiDataFeeder', 'LIFOMultiDataFeeder', 'PriorityMultiDataFeeder',
       'MaxSizePriorityMultiDataFeeder')
def passes_on_every_detection(kind, _):
    if kind.__name__ == 'MultiDataFeeder':  # one sensor's scan then comes in two parts
        feeder = kind([our_scans('a'), our_scans('b')])
    elif 'readers' in kind.properties:  # threads decide the order
        feeder = TimeBufferedFeeder(kind([our_scans('a'), our_scans('b')]))
    else:
        feeder = kind(*{'TimeBufferedFeeder': (our_scans()[::-1],),
                        'TimeSyncFeeder': (our_scans(),),
                        'MetadataReducer': (our_scans(), 'callsign')}[kind.__name__])
    assert_same_tracks(run(scene.tracker(), feeder), scene.kalman_tracks())


@works('BoundingBoxReducer', 'MetadataValueFilter')
def drops_one_object(kind, _):
    feeder = kind(our_scans(), *(([[55, 100]],) if 'limits' in kind.properties
                                 else ('callsign', lambda name: name == 'b')))
    first, second = run(scene.tracker(declaration_threshold=0.01), feeder)
    assert first.timestamp < at(4)
    assert_same_tracks([second], scene.kalman_tracks(only_b(scene.scans()))[1:])


@works('LLAtoENUConverter', 'LLAtoNEDConverter', 'LongLatToUTMConverter')
def edits_the_detections_of_our_scans(kind, _):
    model, origin = LinearGaussian(3, (0, 1, 2), 1e-4 * np.eye(3)), (3.0, 50.0, 0.0)
    scan = Scan([Measurements(None, model, T0, np.array([[3.001], [50.002], [7.0]]))])
    east, north, up = pymap3d.geodetic2enu(50.002, 3.001, 7, 50, 3, 0)
    expected = {'LLAtoENUConverter': (east, north, up), 'LLAtoNEDConverter': (north, east, -up),
                'LongLatToUTMConverter': (*utm.from_latlon(50.002, 3.001)[:2], 7)}[kind.__name__]
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, 0.9, 1e-15)],
        transition_model=type(MOTION)([RandomWalk(1)] * 3),
        birth_density=GaussianState(np.add(expected, 50), 1e4 * np.eye(3)))
    (track,) = run(tracker, kind([(T0, scan)], *([origin] * ('LLA' in kind.__name__))))
    assert np.ravel(track.mean) == pytest.approx(expected, abs=1e-3)


@works('Tracks2GaussianDetectionFeeder')
def our_tracks_are_fused_as_detections(kind, _):
    upstream = scene.tracker(detector=scene.scans(), declaration_threshold=0.01)
    fused = run(scene.tracker([pfl.SensorProfile(None, 0.9, 1e-18)]), kind(upstream))
    assert_same_tracks(fused, scene.kalman_tracks(
        Tracks2GaussianDetectionFeeder(scene.kalman_scans())))


@works('ReplayTrackFeeder')
def replays_our_tracks(kind, _):
    found, expected = ([(time, sorted((track.id, len(track), track.metadata.get('callsign'))
                                      for track in own)) for time, own in kind(tracks)]
                       for tracks in (scene.our_tracks(), scene.kalman_tracks()))
    assert found == expected and len(found) == 10


GATERS = {'DistanceGater': (Mahalanobis(), 2), 'FilteredDetectionsGater': ('callsign',),
          'TrackingStateSpaceDistanceGater': (Euclidean((0, 2)), 3)}


@works(*GATERS)
def gates_our_hypotheses_as_it_does_pdas(kind, _):
    track = Track(scene.priors()[0].states, init_metadata={'callsign': 'a'})
    near, far = (Detection([x, 40.5], at(1), POSITION, {'callsign': name})
                 for x, name in ((31.5, 'a'), (35.5, 'b')))
    weights = []
    for inner in (
            pfl.MixtureHypothesiser(pfl.MixturePredictor(MOTION), pfl.InvertibleFlowUpdater(),
                                    0.01),
            PDAHypothesiser(KalmanPredictor(MOTION), KalmanUpdater(), 0.01, 0.9, 1 - 1e-12)):
        assert len(inner.hypothesise(track, {near, far}, at(1))) == 3
        gater = kind(inner, *GATERS[kind.__name__])
        miss, hit = pfl.SPADataAssociator(gater).associate({track}, {near, far}, at(1))[track]
        assert hit.measurement is near and not miss
        weights.append(float(hit.probability))
    assert weights[0] == pytest.approx(weights[1])
    with pytest.raises(TypeError, match=kind.__name__):
        scene.tracker(data_associator=pfl.SPADataAssociator(gater))


DELETERS = {'UpdateTimeStepsDeleter': (4,), 'UpdateTimeDeleter': (2.5 * SECOND,),
            'CovarianceBasedDeleter': (9.0,),
            'CompositeDeleter': ([UpdateTimeStepsDeleter(2), CovarianceBasedDeleter(20.0)],)}


@works(*DELETERS)
def deletes_in_the_scan_that_it_would_in_stock(kind, _):
    deleter = kind(*DELETERS[kind.__name__])
    scans = scene.scans() + [(at(seconds), set()) for seconds in range(10, 20)]
    expected = next(time for time, tracks in scene.kalman_scans(scans)
                    if deleter.delete_tracks(set(tracks), timestamp=time))
    # At the higher chance the tracks are undeclared by then, and are judged all the same.
    for prob_detect, max_history in ((0.1, None), (0.1, 1), (0.7, None), (0.7, 2)):
        tracker = scene.tracker([pfl.SensorProfile(POSITION, prob_detect, 1e-14)], deleter=deleter,
                                max_history=max_history)
        assert expected == next(time for time, detections in scans if (
            tracker.update_tracker(time, detections) and tracker.num_potential_objects < 2))
        assert all(len(track) <= (max_history or 99) for track in tracker.tracks)


@works('GaussianMixtureReducer')
def reduces_the_updaters_result(kind, _):
    prior = pfl.MixtureStatePrediction(np.array([[-3, -2.9, 3]]), np.eye(1), timestamp=T0)
    hypothesis = SingleHypothesis(prior, Detection([0.0], T0, LinearGaussian(1, (0,), [[9]])))
    whole = pfl.InvertibleFlowUpdater().update(hypothesis)
    found = pfl.InvertibleFlowUpdater(reducer=kind()).update(hypothesis)
    expected = GaussianMixture(kind().reduce(whole.to_gaussian_mixture().components))
    assert sorted(found.weights) == pytest.approx(sorted(floats(expected.weights)))
    assert len(found.weights) == 2
    assert_same_state(found, whole)
    with pytest.raises(TypeError, match=kind.__name__):
        scene.tracker(reducer=kind())


@refused('CovarianceIntersection')
def reduces_no_mixture(kind):
    pfl.InvertibleFlowUpdater(reducer=kind())
