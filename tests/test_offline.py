"""Tracking a whole recording: what hindsight mends, and the promises of its interface."""
import pickle

import numpy as np
import pytest
from helpers import (
    T0,
    assert_follows,
    at,
    measure,
    record,
    run,
    square_scene,
    square_sensors,
    square_tracker,
    straight_paths,
)
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    OrnsteinUhlenbeck,
)
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.sensor.radar import RadarBearingRange
from stonesoup.serialise import YAML
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

import stonesoup_pfl as pfl
from stonesoup_pfl import study

PLANE = LinearGaussian(4, (0, 2), np.eye(2))


def points(paths, clutter=0, missed=(), seed=0):
    """Scans of `PLANE`, with this mean number of false alarms, and no object in the `missed`."""
    generator = np.random.default_rng(seed)
    scans = []
    for scan, states in enumerate(zip(*paths)):
        places = []
        if scan not in missed:
            places = [generator.normal(state.state_vector[::2, 0]) for state in states]
        places += list(generator.uniform(0, 100, (generator.poisson(clutter), 2)))
        scans.append((at(scan), {Detection(z, at(scan), metadata={'scan': scan}) for z in places}))
    return scans


def point_tracker(clutter=1e-6, prob_detect=0.9, **options):
    return square_tracker([pfl.SensorProfile(PLANE, prob_detect, clutter)], **options)


def squared_distances(track, path):
    gaps = [np.ravel(state.mean - path[state.timestamp].state_vector)[::2] for state in track]
    return np.array([gap @ np.linalg.solve(state.covar[::2, ::2], gap)
                     for gap, state in zip(gaps, track)])


def test_tracks_have_a_state_for_each_scan_that_names_its_detections():
    paths, scans = square_scene()
    tracker = square_tracker()
    tracks = pfl.track_offline(tracker, iter(scans))
    assert_follows(tracks, paths, 0.3)
    assert [track.id for track in tracks] == ['1', '2'] and not tracker.num_potential_objects
    for track, path in zip(tracks, paths):
        assert [state.timestamp for state in track] == [time for time, _ in scans]
        for state, (_, detections) in zip(track, scans):
            assert {hypothesis.measurement for hypothesis in state.hypothesis} == {
                detection for detection in detections
                if getattr(detection, 'groundtruth_path', None) is path[state.timestamp]}
    assert record(pickle.loads(pickle.dumps(tracks))) == record(tracks)
    assert record(pfl.track_offline(tracker, scans)) == record(tracks)


def test_a_track_reaches_back_to_its_birth_and_stops_at_its_end():
    scans = points(straight_paths(range(30), [[20, 1, 50, 0]]), 30, missed=(0, 1, *range(24, 30)))
    (late,) = run(point_tracker(3e-3), scans)
    (track,) = pfl.track_offline(point_tracker(3e-3), scans)
    assert late[0].timestamp > at(3)
    assert (track[0].timestamp, track.timestamp) == (at(2), at(23))
    assert [metadata['scan'] for metadata in track.metadatas] == list(range(2, 24))


def test_fragments_are_joined_across_a_silence():
    (path,) = straight_paths(range(40), [[20, 1, 50, 0]])
    scans = points([path], missed=range(15, 22))
    tracker = point_tracker(prob_detect=0.7, prune_threshold=0.05)
    assert len(run(pickle.loads(pickle.dumps(tracker)), scans)) == 2
    (track,) = pfl.track_offline(tracker, scans)
    assert [isinstance(state, Update) for state in track] == [
        bool(detections) for _, detections in scans]
    assert squared_distances(track, path).max() < 14


@pytest.mark.parametrize('prob_detect', [1.0, 1 - 1e-9])
def test_a_group_that_was_silent_may_hear_again_as_a_window_starts(prob_detect):
    paths = straight_paths(np.arange(200) / 10, [[20, 1, 50, 0]])
    models = [LinearGaussian(4, (0, 2), np.eye(2)) for _ in range(2)]
    scans = []
    for scan, state in enumerate(paths[0]):
        names = 'a' if scan < 100 else 'ab'
        scans.append((state.timestamp, {
            Detection(state.state_vector[::2], state.timestamp, model, {'sensor': name})
            for name, model in zip(names, models)}))
    tracker = square_tracker(
        [pfl.SensorProfile(model, prob_detect, 1e-5, name, name)
         for name, model in zip('ab', models)],
        detectability=pfl.MarkovDetectability(0.1, 0.1))
    (track,) = pfl.track_offline(tracker, scans)
    assert [len(state.hypothesis) for state in track.states[99:102]] == [1, 2, 2]


def tagged(scans, tag):
    return [(time, {Detection(detection.state_vector, time, metadata={'tag': tag})
                    for detection in detections})
            for time, detections in scans]


@pytest.mark.parametrize('fill_gaps', [True, False])
def test_each_tag_has_one_track_through_its_absences(fill_gaps):
    paths = straight_paths(range(40), [[20, 1, 50, 0], [21, 1, 50, 0]])
    away = range(10, 30)
    scans_of_a = tagged(points(paths[:1], missed=away), 'A')
    scans_of_b = tagged(points(paths[1:], missed=range(3), seed=1), 'B')
    scans = [(time, of_a | of_b) for (time, of_a), (_, of_b) in zip(scans_of_a, scans_of_b)]
    tracker = pfl.TagTracker(point_tracker(), fill_gaps=fill_gaps)
    first, second = pfl.track_offline(tracker, scans)
    assert [(track.id, track.metadata['tag']) for track in (first, second)] == [
        ('1', 'A'), ('2', 'B')]
    assert [state.timestamp for state in first] == [
        at(scan) for scan in range(40) if fill_gaps or scan not in away]
    assert len(second) == 37 and squared_distances(second, paths[1]).max() < 14
    declared = [{track.id for track in tracks} for _, tracks in pfl.OfflineTracker(tracker, scans)]
    assert [first.id in ids for ids in declared] == [scan not in away for scan in range(40)]
    assert not tracker.trackers


def test_a_tags_prior_track_is_continued():
    (path,) = straight_paths(range(10), [[20, 1, 50, 0]])
    prior = Track([GaussianState([19, 1, 50, 0], np.eye(4), at(-1))], 'known', {'tag': 'A'})
    (track,) = pfl.track_offline(pfl.TagTracker(point_tracker(prior_tracks=[prior])),
                                 tagged(points([path]), 'A'))
    assert track.id == 'known' and len(prior) == 1
    assert [state.timestamp for state in track] == [at(scan) for scan in range(-1, 10)]


def test_an_object_that_the_filter_never_starts_is_found():
    paths = straight_paths(range(30), [[20, 1, 50, 0]])
    scans = points(paths, 5)
    options = {'birth_rate': 1e-4, 'prune_threshold': 1e-3}
    assert not run(point_tracker(5e-4, **options), scans)
    assert_follows(pfl.track_offline(point_tracker(5e-4, **options), scans), paths, 2)


def bearings(paths, places, seed=0, std=0.002):
    generator = np.random.default_rng(seed)
    models = [Cartesian2DToBearing(4, (0, 2), np.array([[std**2]]),
                                   translation_offset=StateVector(place)) for place in places]
    scans = [(states[0].timestamp, {
        Detection(model.function(state) + generator.normal(0, std), state.timestamp, model)
        for state in states for model in models}) for states in zip(*paths)]
    return [pfl.SensorProfile(model, 0.95, 0.01) for model in models], scans


def test_ghosts_of_two_bearings_are_rebuilt():
    paths = straight_paths(range(40), [[20, 1.5, 30, 0.5], [80, -0.4, 90, -1.2]])
    sensors, scans = bearings(paths, [(-50, -60), (150, -60)])
    ghosts = []
    for first, second in (paths, paths[::-1]):
        rays = [np.ravel(path[0].state_vector)[::2] - sensor.source.translation_offset[:2, 0]
                for path, sensor in zip((first, second), sensors)]
        reach = np.linalg.solve(np.column_stack((rays[0], -rays[1])), [200, 0])[0]
        x, y = np.array([-50, -60]) + reach * rays[0]
        ghosts.append(GaussianState([x, 0, y, 0], np.diag([1, 4, 1, 4]), T0))
    # The filter is led to start from the two crossings that are wrong.
    tracker = square_tracker(sensors, birth_region=[[-50, 150], [0, 200]], ghost_resolver=None,
                             acceleration_std=0.02)
    tracker.initiator = Misled(**{name: getattr(tracker.initiator, name)
                                  for name in type(tracker.initiator).properties})
    tracker.initiator.ghosts = ghosts
    with pytest.raises(AssertionError):
        assert_follows(pfl.track_offline(tracker, scans, effort=0), paths, 2)
    tracks = pfl.track_offline(tracker, scans)
    assert_follows(tracks, paths, 1)
    assert [len(track) for track in tracks] == [40, 40]


class Misled(pfl.PotentialObjectInitiator):
    """After the first scan, it puts its `ghosts` in place of the objects that were found."""

    def refresh(self, beliefs, first_label, reports):
        if beliefs.timestamp != T0:
            return beliefs
        return beliefs.join(
            [beliefs.from_state(ghost, label) for label, ghost in enumerate(self.ghosts)])


@pytest.mark.parametrize('count', [10, 150])
def test_a_track_without_range_keeps_an_honest_spread(count):
    distances, reaches = [], []
    for seed in range(6):
        generator = np.random.default_rng(seed)
        state = np.array([generator.uniform(200, 900), 0, generator.uniform(200, 900), 0])
        state[1::2] = generator.normal(0, 1, 2)
        path = Track()
        for scan in range(count):
            path.append(State(state.copy(), at(scan)))
            push = generator.normal(0, 0.02, 2)
            state[::2] += state[1::2] + push / 2
            state[1::2] += push
        sensors, scans = bearings([path], [(0, 0)], seed)
        (track,) = pfl.track_offline(square_tracker(
            sensors, birth_region=[[100, 1000]] * 2, acceleration_std=0.02), scans)
        assert len(track) == count
        distances.append(squared_distances(track, path))
        reaches.append(np.sqrt(np.linalg.eigvalsh(track[count // 2].covar[::2, ::2])[-1]))
    assert np.mean(np.array(distances) > 13.8) < 0.05 and 0.5 < np.median(distances) < 3
    assert min(reaches) > 50


def test_two_objects_that_meet_have_uncertain_associations_and_wider_covariances():
    paths = straight_paths(range(30), [[20, 1, 48.5, 0.1], [20, 1, 51.5, -0.1]])
    sure, unsure = (pfl.track_offline(point_tracker(), points(paths), effort=effort)
                    for effort in (0, 1))
    assert all(state.hypothesis[0].probability == 1 for track in sure for state in track)
    assert min(state.hypothesis[0].probability for track in unsure for state in track) < 0.7
    assert sum(track[15].covar[2, 2] for track in unsure) > 1.2 * sum(
        track[15].covar[2, 2] for track in sure)


@pytest.mark.parametrize('has_initiator', [True, False])
def test_prior_tracks_are_continued(has_initiator):
    paths = straight_paths(range(12))
    prior = Track([GaussianState([29, 1, 39.5, 0.5], np.eye(4), at(-1))], id='1')
    tracker = point_tracker(prior_tracks=[prior])
    if not has_initiator:
        tracker.initiator = None
    tracks = pfl.track_offline(tracker, points(paths))
    expected = [('1', 13), ('2', 12)] if has_initiator else [('1', 13)]
    assert [(track.id, len(track)) for track in tracks] == expected
    assert_follows(tracks, paths if has_initiator else paths[:1], 2)
    assert tracks[0][0] is prior.state and len(prior) == 1


def test_a_turning_object_under_a_nonlinear_model():
    generator, motion = np.random.default_rng(0), ConstantTurn([1e-3, 1e-3], 1e-6)
    model, path = LinearGaussian(5, (0, 2), np.eye(2)), [State([20, 3, 20, 0, 0.1], T0)]
    for scan in range(1, 40):
        path.append(State(motion.function(path[-1], time_interval=at(1) - T0), at(scan)))
    scans = [(state.timestamp, {Detection(generator.normal(model.function(state)))})
             for state in path]
    (track,) = pfl.track_offline(pfl.build_tracker(
        [pfl.SensorProfile(model, 0.9, 1e-5)], transition_model=motion,
        birth_density=pfl.UniformBirthDensity([[0, 100]] * 2, (0, 2), (3, 3, 0.1))), scans)
    errors = np.hstack([state.mean - true.state_vector for state, true in zip(track, path)])
    assert len(track) == 40 and np.abs(errors[[0, 2]]).max() < 1 and np.abs(errors[4]).max() < 0.01


def test_a_motion_that_forgets_its_velocity_is_not_run_backward():
    motion = CombinedLinearGaussianTransitionModel([OrnsteinUhlenbeck(1.0, 8.0)] * 2)
    paths = straight_paths(range(60), [[20, 0, 50, 0], [70, 0, 50, 0]])
    tracker = point_tracker(prob_detect=0.3, transition_model=motion, acceleration_std=None,
                            initial_objects=20)
    tracks = pfl.track_offline(tracker, points(paths, missed=[*range(12), *range(30, 40)]))
    assert_follows(tracks, paths, 2)
    for track, path in zip(tracks, paths):
        assert len(track) == 60 and squared_distances(track, path).max() < 14


def test_a_predictor_of_ones_own_counts():
    class InACurrent(pfl.MixturePredictor):
        def predict(self, prior, timestamp=None, **kwargs):
            moved = super().predict(prior, timestamp, **kwargs)
            if not prior.count:
                return moved
            seconds = (timestamp - prior.timestamp).total_seconds()
            return moved._replace(means=moved.means + [2 * seconds, 0, 0, 0])

    tracker = point_tracker()
    tracker.predictor = InACurrent(tracker.predictor.transition_model, prob_survival=0.99)
    (track,) = pfl.track_offline(tracker, points(straight_paths(range(20), [[20, 2, 50, 0]])))
    assert track[10].mean[:2, 0] == pytest.approx([40, 0], abs=0.7)


def test_one_track_passes_between_radars_of_short_range_in_parts_of_scans():
    paths = straight_paths(range(40), [[5, 2.2, 50, 0]])
    radars = [RadarBearingRange((0, 2), np.diag([1e-4, 0.25]), ndim_state=4, position=[x, 40],
                                max_range=20, seed=x) for x in (15, 80)]
    scans = [(state.timestamp, radar.measure([state])) for state in paths[0] for radar in radars]
    (track,) = pfl.track_offline(
        square_tracker([pfl.SensorProfile(radar, 0.99, 1e-4) for radar in radars]), scans)
    assert len(track) == 40 and squared_distances(track, paths[0]).max() < 14


def test_states_keep_within_the_bounds():
    scans = points(straight_paths(range(15), [[20, 1, 0, 0]]), seed=3)
    for bounds, holds in [(None, False), (pfl.StateBounds([[0.5, 100]], (2,)), True)]:
        (track,) = pfl.track_offline(point_tracker(bounds=bounds), scans)
        assert all(state.mean[2, 0] >= 0.5 for state in track) == holds


class Local(pfl.TDOAMeasurementModel):
    """It raises an error for the states that `fails` names."""

    fails = staticmethod(lambda states: False)

    def function(self, state, **kwargs):
        if self.fails(np.asarray(state.state_vector)):
            raise self.error
        return super().function(state, **kwargs)


@pytest.mark.parametrize('error, spread, is_raised', [
    (ValueError('off the map'), 30, False), (RuntimeError('a bug'), 30, True),
    (ValueError('off the map'), -1, True)])
def test_only_a_failure_far_from_any_track_is_passed_over(error, spread, is_raised, monkeypatch):
    """Only a search asks about states that are 30 m apart at once."""
    paths, scans = square_scene(6)
    sensors = [pfl.SensorProfile(Local(4, (0, 2), sensor.noise_covar, sensor.receivers, 1500),
                                 0.95, sensor.clutter_spatial_density, sensor.name)
               for sensor in square_sensors()]
    failures = []

    def fails(states):
        failures.append(np.ptp(states[[0, 2]], axis=1).max() > spread)
        return failures[-1]

    def then_fail():
        for time, detections in scans:
            yield time, {Detection(detection.state_vector, time, metadata=detection.metadata)
                         for detection in detections}
        monkeypatch.setattr(Local, 'error', error, raising=False)
        monkeypatch.setattr(Local, 'fails', staticmethod(fails))

    if is_raised:
        with pytest.raises(type(error), match=str(error)):
            pfl.track_offline(square_tracker(sensors), then_fail())
    else:
        assert_follows(pfl.track_offline(square_tracker(sensors), then_fail()), paths, 0.3)
    assert any(failures)


def test_nothing_to_track_gives_no_tracks():
    for scans in ([], [(None, set())], [(at(scan), set()) for scan in range(3)]):
        assert pfl.track_offline(point_tracker(), scans) == []


def test_the_component_yields_growing_tracks_and_goes_through_yaml():
    scans = points(straight_paths(range(12)), missed=(0, 1, 11))
    offline = YAML().load(YAML().dumps(pfl.OfflineTracker(point_tracker(), effort=0.5)))
    offline.detector, seen = scans, set()
    for (time, tracks), (expected, detections) in zip(offline, scans, strict=True):
        assert time == expected and tracks == offline.tracks
        assert all(track.timestamp == time for track in tracks) and len(tracks) >= len(detections)
        seen |= tracks
    assert record(seen) == record(pfl.track_offline(point_tracker(), scans, effort=0.5))


def test_it_beats_the_filter_in_a_study(tmp_path):
    paths = straight_paths(range(15))
    problem = study.Problem(lambda seed: (paths, measure(square_sensors(), paths)), (0, 2), 10)
    filtered, offline = study.run_study(tmp_path, {'square': problem}, {
        'filter': lambda detector: square_tracker(detector=detector),
        'offline': lambda detector: pfl.OfflineTracker(square_tracker(), detector)},
        [0], workers=1, progress=False)
    assert np.mean(offline.ospa) < 0.8 * np.mean(filtered.ospa)


def test_progress_is_shown_only_if_asked(capsys):
    scans = points(straight_paths(range(3)))
    pfl.track_offline(point_tracker(), scans)
    assert not capsys.readouterr().err
    pfl.track_offline(point_tracker(), scans, progress=True)
    assert 'revising: 100%' in capsys.readouterr().err


@pytest.mark.parametrize('birth_rate', [0.05, 0])
@pytest.mark.parametrize('options', [{}, {'report_interval': at(1) - T0}])
def test_initial_objects_raise_the_odds_of_the_first_births(birth_rate, options):
    tracker = square_tracker([pfl.SensorProfile(PLANE, 0.9, 1e-4, **options)],
                             birth_rate=birth_rate, initial_objects=3)
    tracker.update_tracker(T0, {Detection([50, 50])})
    odds = (3 + birth_rate) * 0.9
    assert tracker.potential_objects[0].existence_probability == pytest.approx(
        odds / (1 + odds), abs=0.01)


def test_initial_objects_that_are_missed_at_first_are_still_expected():
    tracker = point_tracker(1e-4, 0.5, birth_rate=1e-6, initial_objects=3)
    run(tracker, [(T0, set()), (at(1), {Detection([50, 50])})])
    odds = 3 * 0.5 * 0.99 * 0.5
    assert tracker.potential_objects[0].existence_probability == pytest.approx(
        odds / (1 + odds), abs=0.01)


@pytest.mark.filterwarnings('error')
def test_sensors_that_never_miss_give_whole_tracks():
    paths, sensors = straight_paths(range(6)), square_sensors(prob_detect=1, clutter_rate=0)
    tracks = pfl.track_offline(square_tracker(sensors, prob_survival=1), measure(sensors, paths))
    assert [len(track) for track in tracks] == [6, 6]
    assert_follows(tracks, paths, 0.3)
