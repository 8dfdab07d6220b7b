"""What both trackers promise: priors, parts, errors, pickles, resets, and times with a zone."""
import datetime
import pickle
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from helpers import T0, at, record, run
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import Update

import stonesoup_pfl as pfl

MODEL = LinearGaussian(4, (0, 2), np.eye(2))
STARTS = {'car': np.array([100, 200]), 'van': np.array([400, 100])}


def plain(detector=None, names='a', **options):
    return pfl.build_tracker(
        [pfl.SensorProfile(MODEL, 0.9, 1e-7, name) for name in names], acceleration_std=0.1,
        birth_region=[[0, 500]] * 2, birth_velocity_std=3, detector=detector, **options)


def tagged(detector=None, names='a', **options):
    return pfl.TagTracker(plain(None, names, **options), detector)


both = pytest.mark.parametrize('make', [plain, tagged])


def scene(count=10, names='a', silent=(), time_of=at, tags=tuple(STARTS)):
    generator, scans = np.random.default_rng(0), []
    for step in range(count):
        scans.append((time_of(step), {
            Detection(generator.normal(start + 2 * step), time_of(step),
                      metadata={'sensor': name, 'tag': tag})
            for name in names for tag, start in zip(tags, STARTS.values())
            if tag != 'car' or step not in silent}))
    return scans


def prior(tag='car'):
    x, y = STARTS[tag]
    return Track([GaussianState([x - 2, 2, y - 2, 2], np.eye(4), at(-1))], id=f'my {tag}',
                 init_metadata={'tag': tag})


@both
def test_prior_tracks_are_there_from_the_start_and_are_continued(make):
    given = prior()
    tracker = make(prior_tracks={given})
    (track,) = tracker.tracks
    assert track.id == 'my car' and track is not given and track.states == given.states
    assert [potential.id for potential in tracker.potential_objects] == ['my car']
    assert tracker.num_potential_objects == 1
    assert len(run(tracker, scene(3))) == 2
    assert track in tracker.tracks and (len(track), len(given)) == (4, 1)


@both
def test_prior_tracks_may_change_until_the_first_scan(make):
    priors = {prior()}
    tracker = make(prior_tracks=priors)
    assert len(tracker.tracks) == 1
    priors.add(prior('van'))
    assert {track.id for track in tracker.tracks} == {'my car', 'my van'}


def test_an_unlikely_prior_track_is_only_a_potential_object():
    unlikely = Track([pfl.BernoulliMixtureState([0, 0, 0, 0], np.eye(4), None, T0, 0.2)])
    tracker = plain(prior_tracks=[unlikely])
    assert not tracker.tracks and len(tracker.potential_objects) == 1


@both
def test_reset_forgets_the_run_and_leaves_its_tracks_alone(make):
    tracker = make(scene(), prior_tracks=[prior()])
    first = list(tracker)[-1][1]
    expected = record(first)
    tracker.reset()
    assert [len(track) for track in tracker.tracks] == [1] and tracker.associations == []
    assert record(list(tracker)[-1][1]) == expected == record(first)


@both
@pytest.mark.parametrize('max_history', [None, 2])
def test_a_scan_in_parts_gives_the_tracks_of_the_whole(make, max_history):
    scans = scene(names='ab', silent=(4, 5))
    parts = [(time, {detection for detection in detections
                     if detection.metadata['sensor'] == name})
             for time, detections in scans for name in 'ab']
    expected = run(make(names='ab', max_history=max_history), scans)
    tracks = run(make(names='ab', max_history=max_history), parts)
    assert len(expected) >= 2
    assert [len(track) for track in tracks] == [len(track) for track in expected]
    for track, other in zip(tracks, expected):
        assert np.hstack([state.mean for state in track]) == pytest.approx(
            np.hstack([state.mean for state in other]), abs=0.01)


@both
@pytest.mark.parametrize('bad, words', [
    ((at(5), {Detection([110, 210], metadata={'tag': 'car'}),
              Detection([1, 2], metadata={'tag': 'bus'}),
              Detection([np.nan, 0], metadata={'tag': 'van'})}), 'not finite'),
    ((at(1), set()), 'time runs backwards'), (('noon', set()), 'use a datetime')])
def test_a_bad_scan_changes_nothing(make, bad, words):
    scans, tracker = scene(), make()
    run(tracker, scans[:5])
    with pytest.raises((ValueError, TypeError), match=words):
        tracker.update_tracker(*bad)
    assert record(run(tracker, scans[5:])) == record(run(make(), scans))


@both
def test_a_pickle_or_a_second_loop_goes_on_from_where_it_was(make):
    scans = [(None, set()), *scene(silent=(3, 4, 5))]
    tracker = make(scans)
    for time, _ in tracker:
        if time == at(5):
            break
    for resumed in (pickle.loads(pickle.dumps(tracker)), tracker):
        assert record(list(resumed)[-1][1]) == record(list(make(scans))[-1][1])
    tracker.detector = scene(12)[10:]
    assert [time for time, _ in tracker] == [at(10), at(11)]


@both
def test_associations_name_the_tracks_that_users_hold(make):
    tracker, scans = make(names='ab'), scene(4, 'ab')
    run(tracker, scans)
    assert [report.sensor.name for report in tracker.associations] == ['a', 'b']
    for report in tracker.associations:
        assert set(report.hypotheses) == tracker.tracks and len(report.clutter) == 2
        for track, (miss, hit) in report.hypotheses.items():
            assert hit.measurement.metadata['tag'] == track.metadata['tag']
            assert hit.probability > 0.999 and not miss


@both
@pytest.mark.parametrize('month, day', [(3, 31), (10, 27)])
def test_a_clock_change_changes_nothing(make, month, day):
    start = datetime.datetime(2024, month, day, 0, 59, 55, tzinfo=datetime.timezone.utc)
    results = []
    for zone in (datetime.timezone.utc, ZoneInfo('Europe/London')):
        scans = scene(silent=(4, 5), time_of=lambda step, zone=zone: (
            start + datetime.timedelta(seconds=step)).astimezone(zone))
        tracks = run(make(deleter=UpdateTimeDeleter(datetime.timedelta(seconds=5))), scans)
        assert [state.timestamp for state in tracks[0]] == [time for time, _ in scans]
        assert tracks[0].timestamp.tzinfo is zone
        results.append(record(tracks))
    assert results[0] == results[1] and len(results[0]) == 2


def test_a_tag_that_was_lost_has_a_state_for_every_scan():
    scans = scene(20, silent=range(5, 15))
    car, _ = run(tagged(), scans)
    assert [state.timestamp for state in car] == [time for time, _ in scans]
    assert [isinstance(state, Update) for state in car] == [True] * 5 + [False] * 10 + [True] * 5
    assert max(state.existence_probability for state in car.states[7:15]) < 0.5
    assert car[14].mean[0, 0] == pytest.approx(car[4].mean[0, 0] + 10 * car[4].mean[1, 0])
    with_gap, _ = run(pfl.TagTracker(plain(), fill_gaps=False), scans)
    assert len(with_gap) == sum(state.existence_probability > 0.5 for state in car)


def test_a_tag_on_two_objects_keeps_to_one_and_is_named_once():
    scans = scene(30, tags=('car', 'car'))
    for step, side in [(8, min), (14, max), (20, min)]:  # each is missed at times
        _, detections = scans[step]
        detections.remove(side(detections, key=lambda detection: detection.state_vector[0, 0]))
    tracker = tagged()
    with pytest.warns(UserWarning, match="the tag 'car' is in two places") as caught:
        (track,) = run(tracker, scans[:-2])
        run(pickle.loads(pickle.dumps(tracker)), scans[-2:])  # a copy knows what has been said
        run(tracker, scans[-2:])
    assert len(caught) == 1
    assert np.abs(np.diff([state.mean[0, 0] for state in track])).max() < 10


def test_a_tag_that_has_moved_is_followed_without_a_warning():
    scans = [(at(step), {Detection([100 if step < 8 else 400, 100], metadata={'tag': 'car'})})
             for step in range(16)]
    with warnings.catch_warnings():
        warnings.simplefilter('error')
        (track,) = run(tagged(), scans)
    assert [round(state.mean[0, 0], -2) for state in track] == [100] * 8 + [400] * 8


def test_a_new_track_has_the_long_run_mode_probabilities():
    motion = pfl.SwitchingTransitionModel(
        [pfl.DiscreteConstantVelocity(std, num_axes=2) for std in (0.1, 2)],
        [[0.9, 0.1], [0.3, 0.7]])
    tracker = pfl.build_tracker(plain().sensors, transition_model=motion,
                                birth_region=[[0, 500]] * 2, birth_velocity_std=3)
    for track in run(tracker, scene(1)):
        assert track.mode_probabilities == pytest.approx([0.75, 0.25])
    assert len(tracker.tracks) == 2
