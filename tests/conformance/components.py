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


def scans_of(callsigns):
    """The scene's scans, with only the detections of these objects."""
    return [(time, {detection for detection in detections
                    if detection.metadata['callsign'] in callsigns})
            for time, detections in scene.scans()]


def our_scans(callsigns='ab'):
    """The same, in the sets that our readers and feeders yield."""
    return [(time, Scan(parts_of(scan, time))) for time, scan in scans_of(callsigns)]


@works('TimeBufferedFeeder', 'TimeSyncFeeder', 'MetadataReducer', 'MultiDataFeeder',
       'FIFOMultiDataFeeder', 'LIFOMultiDataFeeder', 'PriorityMultiDataFeeder',
       'MaxSizePriorityMultiDataFeeder')
def passes_on_every_detection(kind, _):
    if kind.__name__ == 'MultiDataFeeder':  # one sensor's scan then comes in two parts
        feeder = kind([our_scans('a'), our_scans('b')])
    elif 'readers' in kind.properties:  # threads decide the order
        feeder = TimeBufferedFeeder(kind([our_scans('a'), our_scans('b')]))
    elif kind.__name__ == 'TimeBufferedFeeder':
        feeder = kind(our_scans()[::-1])
    elif kind.__name__ == 'MetadataReducer':
        feeder = kind(our_scans(), 'callsign')
    else:
        feeder = kind(our_scans())
    assert_same_tracks(run(scene.tracker(), feeder), scene.kalman_tracks())


@works('BoundingBoxReducer', 'MetadataValueFilter')
def drops_one_object(kind, _):
    if kind.__name__ == 'BoundingBoxReducer':
        feeder = kind(our_scans(), limits=[[55, 100]])
    else:
        feeder = kind(our_scans(), 'callsign', lambda name: name == 'b')
    first, second = run(scene.tracker(declaration_threshold=0.01), feeder)
    assert first.timestamp < at(4)
    assert_same_tracks([second], scene.kalman_tracks(scans_of('b'))[1:])


@works('LLAtoENUConverter', 'LLAtoNEDConverter', 'LongLatToUTMConverter')
def edits_the_detections_of_our_scans(kind, _):
    model = LinearGaussian(3, (0, 1, 2), 1e-4 * np.eye(3))
    scan = Scan([Measurements(None, model, T0, np.array([[3.001], [50.002], [7.0]]))])
    east, north, up = pymap3d.geodetic2enu(50.002, 3.001, 7, 50, 3, 0)
    expected = {'LLAtoENUConverter': (east, north, up), 'LLAtoNEDConverter': (north, east, -up),
                'LongLatToUTMConverter': (*utm.from_latlon(50.002, 3.001)[:2], 7)}[kind.__name__]
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, 0.9, 1e-15)],
        transition_model=type(MOTION)([RandomWalk(1)] * 3),
        birth_density=GaussianState(np.add(expected, 50), 1e4 * np.eye(3)))
    if kind.__name__ == 'LongLatToUTMConverter':
        feeder = kind([(T0, scan)])
    else:
        feeder = kind([(T0, scan)], reference_point=(3.0, 50.0, 0.0))
    (track,) = run(tracker, feeder)
    assert np.ravel(track.mean) == pytest.approx(expected, abs=1e-3)


@works('Tracks2GaussianDetectionFeeder')
def our_tracks_are_fused_as_detections(kind, _):
    upstream = scene.tracker(detector=scene.scans(), declaration_threshold=0.01)
    fused = run(scene.tracker([pfl.SensorProfile(None, 0.9, 1e-18)]), kind(upstream))
    assert_same_tracks(fused, scene.kalman_tracks(
        Tracks2GaussianDetectionFeeder(scene.kalman_scans())))


@works('ReplayTrackFeeder')
def replays_our_tracks(kind, _):
    def replay(tracks):
        return [(time, sorted((track.id, len(track), track.metadata.get('callsign'))
                              for track in replayed)) for time, replayed in kind(tracks)]

    expected = replay(scene.kalman_tracks())
    assert replay(scene.our_tracks()) == expected and len(expected) == 10


GATERS = {'DistanceGater': (Mahalanobis(), 2), 'FilteredDetectionsGater': ('callsign',),
          'TrackingStateSpaceDistanceGater': (Euclidean((0, 2)), 3)}


@works(*GATERS)
def gates_our_hypotheses_as_it_does_pdas(kind, _):
    track = Track(scene.priors()[0].states, init_metadata={'callsign': 'a'})
    near = Detection([31.5, 40.5], at(1), POSITION, {'callsign': 'a'})
    far = Detection([35.5, 40.5], at(1), POSITION, {'callsign': 'b'})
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
        for time, detections in scans:
            tracker.update_tracker(time, detections)
            if tracker.num_potential_objects < 2:
                break
        assert time == expected and tracker.num_potential_objects < 2
        if max_history is not None:
            assert all(len(track) <= max_history for track in tracker.tracks)


@works('GaussianMixtureReducer')
def reduces_the_updaters_result(kind, _):
    prior = pfl.MixtureStatePrediction(np.array([[-3, -2.9, 3]]), np.eye(1), timestamp=T0)
    hypothesis = SingleHypothesis(prior, Detection([0.0], T0, LinearGaussian(1, (0,), [[9]])))
    unreduced = pfl.InvertibleFlowUpdater().update(hypothesis)
    reduced = pfl.InvertibleFlowUpdater(reducer=kind()).update(hypothesis)
    expected = GaussianMixture(kind().reduce(unreduced.to_gaussian_mixture().components))
    assert sorted(reduced.weights) == pytest.approx(sorted(floats(expected.weights)))
    assert len(reduced.weights) == 2
    assert_same_state(reduced, unreduced)
    with pytest.raises(TypeError, match=kind.__name__):
        scene.tracker(reducer=kind())


@refused('CovarianceIntersection')
def reduces_no_mixture(kind):
    pfl.InvertibleFlowUpdater(reducer=kind())
