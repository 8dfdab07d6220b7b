"""The tracks that the tracker yields: their states, metadata, ids and ends."""
import copy
import datetime
import pickle

import numpy as np
import pytest
from helpers import T0, at, record, run, square_scene, square_sensors, square_tracker
from stonesoup.deleter.multi import CompositeDeleter
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantAcceleration,
)
from stonesoup.plotter import Plotter
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import Update
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.measurements import Measurements
from stonesoup_pfl.batch.scan import Scan

POSITION = LinearGaussian(4, (0, 2), 0.04 * np.eye(2))


def tracker_of(prob_detect=0.9, names=(None,), **options):
    return square_tracker([pfl.SensorProfile(POSITION, prob_detect, 1e-6, name) for name in names],
                          **{'prob_survival': 0.95} | options)


def scans_of(pattern):
    """One object, which is detected at each x."""
    return [(at(k), {Detection([30 + k, 40], at(k), POSITION, {'scan': k})} if mark == 'x'
             else set()) for k, mark in enumerate(pattern)]


def marks(track):
    return ''.join('x' if isinstance(state, Update) else '.' for state in track)


@pytest.mark.parametrize('max_history', [None, 1, 4])
def test_a_track_has_no_gap_and_does_not_grow_while_undeclared(max_history):
    tracker, scans = tracker_of(max_history=max_history), scans_of('xxxx...xx....')
    counts = [len(tracker.update_tracker(*scan)[1]) for scan in scans[:7]]
    (track,) = run(tracker, scans[7:])
    assert counts == [1] * 5 + [0] * 2
    assert marks(track) == 'xxxx...xx.'[-(max_history or 10):]
    assert [state.timestamp for state in track] == [at(k) for k in range(10)][-len(track):]
    last_detected = [0, 1, 2, 3, 3, 3, 3, 7, 8, 8]
    assert [metadata['scan'] for metadata in track.metadatas] == last_detected[-len(track):]


@pytest.mark.parametrize('seed', range(8))
@pytest.mark.parametrize('max_history', [None, 2])
def test_scans_in_parts_give_the_tracks_of_whole_scans(seed, max_history):
    def outline(tracker):
        return [(track.id, marks(track), [state.timestamp for state in track],
                 len(track.metadatas)) for track in tracker.tracks]

    generator = np.random.default_rng(seed)
    at_once, in_parts = (tracker_of(0.8, 'ab', max_history=max_history) for _ in range(2))
    for k in range(20):
        detections = [Detection([30 + k, 40], at(k), None, {'sensor': name}) for name in 'ab'
                      if k < 3 or generator.random() < 0.5]
        at_once.update_tracker(at(k), detections)
        for part in (set(), *({detection} for detection in detections), set()):
            if generator.random() < 0.1:
                in_parts = pickle.loads(pickle.dumps(in_parts))
            in_parts.update_tracker(at(k), part)
        assert outline(in_parts) == outline(at_once)
        if k == 2:
            assert len(at_once.tracks) == 1


def test_metadata_and_hypotheses_are_what_stock_would_make():
    _, scans = square_scene(5)
    for _, detections in scans:
        for detection in detections:
            detection.metadata[detection.metadata['sensor']] = detection.state_vector.item()
    tracks = run(square_tracker(), scans)
    assert len(tracks) == 2
    for track in tracks:
        assert track.metadatas == Track(list(track.states), None, track.init_metadata).metadatas
        assert len(track.metadata) == 7
    (track,) = run(tracker_of(), scans_of('xxxx'))
    (hypothesis,) = track.state.hypothesis
    expected = KalmanUpdater().predict_measurement(hypothesis.prediction, POSITION)
    assert hypothesis.prediction.timestamp == at(3) and track[0].hypothesis[0].prediction is None
    np.testing.assert_allclose(hypothesis.measurement_prediction.covar, expected.covar)


def test_a_track_has_the_metadata_from_before_it_was_declared():
    scans = scans_of('xxx')
    next(iter(scans[0][1])).metadata['name'] = 'first'
    tracker = tracker_of(birth_rate=1e-3)
    assert not run(tracker, scans[:1])
    (track,) = run(pickle.loads(pickle.dumps(tracker)), scans[1:])
    assert track.metadata == {'name': 'first', 'scan': 2}


def test_a_matrix_from_a_stock_smoother_that_is_no_covariance_is_mended_with_a_warning():
    (track,) = run(tracker_of(), scans_of('xx'))
    covar = np.diag([1.0, 4, 1, -0.01])
    with pytest.warns(UserWarning, match='MixtureSmoother'):
        state = type(track.state).from_state(track.state, track.mean, covar)
    np.testing.assert_allclose(state.covar, np.abs(covar), atol=1e-12)


def array_scan(time, x):
    return Scan([Measurements('a', POSITION, time, np.array([[x, 90.0], [40, 10]]))])


def test_detections_of_a_readers_scan_are_built_only_on_demand():
    scans = [(at(k), array_scan(at(k), 30 + k)) for k in range(5)]
    tracks = run(tracker_of(names='a', deleter=UpdateTimeStepsDeleter(3)), scans)
    assert [track.metadata for track in tracks] == [{'sensor': 'a'}] * 2
    assert all(scan.parts[0].detections is None for _, scan in scans)
    assert tracks[0].state.hypothesis[0].measurement in scans[-1][1]


def test_a_readers_scan_is_a_set_whose_changes_count():
    def places(change):
        scan = array_scan(T0, 30)
        change(scan, min(scan, key=lambda detection: detection.state_vector[0, 0]))
        return sorted(round(track.mean[0, 0])
                      for track in run(tracker_of(names='a'), [(T0, scan)]))

    assert places(lambda scan, first: None) == [30, 90]
    assert places(lambda scan, first: scan.remove(first)) == [90]
    assert places(lambda scan, first: scan.update({Detection([60, 60], T0)})) == [30, 60, 90]
    assert places(lambda scan, first: first.state_vector.fill(55)) == [55, 90]
    scan = array_scan(T0, 30)
    assert isinstance(scan, set) and len(set() | scan | copy.deepcopy(scan)) == 4
    plotter = Plotter()
    plotter.plot_measurements([scan, array_scan(at(1), 31)], [0, 2])
    assert len(plotter.ax.collections[0].get_offsets()) == 4


def scans_declared(deleter):
    tracker = tracker_of(0.5, deleter=deleter, prob_survival=0.99, birth_rate=1)
    return sum(len(tracker.update_tracker(*scan)[1]) for scan in scans_of('x' * 6 + '.' * 14))


def test_a_composite_deleter_means_what_it_does_in_stock():
    patient, strict = UpdateTimeStepsDeleter(50), pfl.ExistenceDeleter(0.9)
    alone, early = scans_declared(patient), scans_declared(strict)
    assert 6 < early < alone == scans_declared(CompositeDeleter([strict, patient]))
    assert early == scans_declared(CompositeDeleter([strict, patient], intersect=False))
    assert alone == scans_declared(CompositeDeleter(
        [CompositeDeleter([strict], intersect=False), patient]))
    assert early == scans_declared(CompositeDeleter([strict, UpdateTimeStepsDeleter(1)]))


@pytest.mark.parametrize('max_history', [None, 2])
@pytest.mark.parametrize('drop, length', [(False, 7), (True, 6)])
def test_delete_last_pred(max_history, drop, length):
    deleter = UpdateTimeStepsDeleter(3, delete_last_pred=drop)
    (track,) = run(tracker_of(0.1, deleter=deleter, max_history=max_history),
                   scans_of('xxxx.....'))
    assert track.timestamp == at(length - 1) and len(track) == len(track.metadatas)
    assert len(track) <= (max_history or length)


def test_a_stock_deleter_leaves_the_pruning_threshold_as_it_was_set():
    _, scans = square_scene(4)
    with_stock_deleter = square_tracker(birth_rate=1e-7, deleter=UpdateTimeStepsDeleter(9))
    expected = record(run(square_tracker(birth_rate=1e-7), scans))
    assert expected and record(run(with_stock_deleter, scans)) == expected


def test_ids_are_unique():
    def initiator():
        return pfl.PotentialObjectInitiator(
            pfl.UniformBirthDensity([[0, 100]] * 2, (0, 2), (1, 1)), 0.05,
            clutter_spatial_density=1e-4)

    def clutter(detection):
        return 1e-9 if detection.state_vector[0, 0] < 50 else 1e-4

    first, second = initiator(), initiator()
    ids = [track.id for starter, x in ((first, 20), (first, 20), (first, 80), (second, 50))
           for track in starter.initiate({Detection([x, 40], T0, POSITION)}, T0)]
    assert len(set(ids)) == 4
    priors = [Track([GaussianState([x, 0, 9, 0], np.eye(4), T0)], name)
              for x, name in enumerate((1, '2', '2', 'potential-5'))]
    tracker = square_tracker([pfl.SensorProfile(POSITION, 0.1, clutter)], prior_tracks=priors)
    with pytest.warns(UserWarning, match="two prior tracks have the id '2'"):
        tracker.update_tracker(T0, {Detection([x, 70], T0) for x in (30, 60)})
    assert len({str(track.id) for track in tracker.potential_objects}) == 6


def test_build_tracker_takes_any_motion_and_birth_density():
    motion = CombinedLinearGaussianTransitionModel([ConstantAcceleration(0.01)] * 2)
    model = LinearGaussian(6, (0, 3), 0.01 * np.eye(2))
    wide = GaussianState(np.zeros(6), np.diag([1e4, 4, 4] * 2))
    for density in (wide, pfl.UniformBirthDensity([[-99, 99]] * 2, (0, 3), (2,) * 4),
                    pfl.MixtureState.from_gaussian_state(wide).to_particle_state(500, 0)):
        tracker = pfl.build_tracker([pfl.SensorProfile(model, 0.9, 1e-7)], transition_model=motion,
                                    birth_density=density)
        (track,) = run(tracker, [(at(t), {Detection([t**2, 5], at(t))}) for t in range(10)])
        assert np.ravel(track.mean) == pytest.approx([81, 18, 2, 5, 0, 0], abs=0.05)


SIX = CombinedLinearGaussianTransitionModel([ConstantAcceleration(1)] * 2)
FOUR = GaussianState(np.zeros(4), np.eye(4))


@pytest.mark.parametrize('arguments, words', [
    ({'acceleration_std': 1}, 'needs birth_region'), ({'birth_density': FOUR}, 'acceleration_std'),
    ({'acceleration_std': 1, 'birth_region': [[0, 1]]}, 'needs birth_velocity_std'),
    ({'transition_model': SIX, 'birth_region': [[0, 1]] * 2}, 'give a birth_density'),
    ({'transition_model': SIX, 'birth_density': FOUR}, 'has 4 dimensions'),
    ({'transition_model': SIX, 'acceleration_std': 1}, 'not both'),
    ({'birth_density': FOUR, 'birth_region': [[0, 1]] * 2}, 'not both'),
    ({'transition_model': POSITION, 'birth_density': FOUR}, 'cannot be a LinearGaussian')])
def test_build_tracker_says_what_is_missing(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pfl.build_tracker([pfl.SensorProfile(POSITION, 0.9, 1)], **arguments)


def test_states_that_fill_a_gap_are_not_located():
    _, scans = square_scene(9)
    scans[4:5] = [(at(4), set())]
    tracker = square_tracker(square_sensors(0.7), detector=scans)
    feeder = pfl.LocatedTrackFeeder(tracker, datetime.timedelta(seconds=5))
    all_tracks = set().union(*(tracks for _, tracks in feeder))
    assert len(all_tracks) == 2
    for track in all_tracks:
        located = [metadata['located'] for metadata in track.metadatas[-6:]]
        assert located == [True, False, True, True, True, True]
