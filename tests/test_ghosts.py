"""Ghosts are put right, whatever the sensors, and true tracks are left alone."""
import pickle

import numpy as np
import pytest
from helpers import T0, at, measure, record, run, straight_paths
from stonesoup.base import Property
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.core import packing
from stonesoup_pfl.study import Scenario
from stonesoup_pfl.trajectory.errors import ModelFailure


class Line(LinearGaussian):
    angle: float = Property()

    def matrix(self, **kwargs):
        return np.array([[np.cos(self.angle), 0, np.sin(self.angle), 0]])


# From each cluster of sensors, the ghosts lie nearly behind the true objects.
PLACES = [[-1000, 0], [-1100, 0], [-1200, 0], [0, -1000], [0, -1100], [0, -1200],
          [800, 700], [-700, 800], [900, -600]]
TRUE = [[0.0, 0, 0, 0], [8, 0, 8, 0]]
GHOSTS = [[0.0, 0, 8, 0], [8, 0, 0, 0]]
MODELS = [Cartesian2DToBearing(ndim_state=4, mapping=(0, 2), noise_covar=np.array([[1e-6]]),
                               translation_offset=StateVector(place)) for place in PLACES]

LINES = [Line(4, (0,), np.array([[0.01]]), angle=angle)
         for angle in np.radians([0, 90, 30, 60, 120])]
MOTION = pfl.DiscreteConstantVelocity(0.02, num_axes=2)
BIRTH = GaussianState([4, 0, 4, 0], np.diag([400, 1, 400, 1]))


def bearing_scans(count, timing='together', models=MODELS):
    """Ungrouped sensors. They scan at once, at their own times of a scan, or three to a scan."""
    generator, scans = np.random.default_rng(0), []
    for scan in range(count):
        detections = set()
        for number, model in enumerate(models):
            if timing == 'in turn' and number % 3 != scan % 3:
                continue
            time = at(scan + 1 - 0.1 * number) if timing == 'own times' else at(scan + 1)
            for state in TRUE:
                value = model.function(GaussianState(state, np.eye(4))) + generator.normal(0, 1e-3)
                detections.add(Detection(value, time, model, {'sensor': str(number)}))
        scans.append((at(scan + 1), detections))
    return scans


def bearing_tracker(starts, **options):
    return pfl.MultisensorTracker(
        [pfl.SensorProfile(model, 0.9, 0.3, str(number), reports_every_scan=False)
         for number, model in enumerate(MODELS)],
        pfl.MixturePredictor(pfl.DiscreteConstantVelocity(0.02, num_axes=2), prob_survival=0.99),
        prior_tracks=[Track([GaussianState(state, np.diag([0.3, 1e-3] * 2), T0)], id=f'P{number}')
                      for number, state in enumerate(starts)], **options)


def errors(tracker, states):
    """The distance from each state to the nearest track."""
    return [min(np.linalg.norm(np.ravel(track.mean)[::2] - np.ravel(state)[::2])
                for track in tracker.tracks) for state in states]


@pytest.mark.parametrize('timing, count', [('together', 3), ('own times', 3), ('in turn', 9)])
def test_ghosts_of_ungrouped_sensors_are_put_right_within_a_few_scans(timing, count):
    tracker = bearing_tracker(GHOSTS)
    plain = bearing_tracker(GHOSTS, ghost_resolver=None)
    scans = bearing_scans(count, timing)
    assert [track.id for track in run(tracker, scans)] == ['P0', 'P1']
    run(plain, scans)
    assert max(errors(tracker, TRUE)) < 2 and min(errors(plain, TRUE)) > 5


def test_a_corrected_state_lists_the_detections_that_it_now_has():
    for track in run(bearing_tracker(GHOSTS), bearing_scans(3)):
        moved = next(state for state in track if min(
            np.linalg.norm((np.ravel(state.mean) - true)[::2]) for true in TRUE) < 2)
        assert len(moved.hypothesis) == len(MODELS)
        for hypothesis in moved.hypothesis:
            detection = hypothesis.measurement
            expected = detection.measurement_model.function(moved)
            assert abs(float((detection.state_vector - expected)[0, 0])) < 4e-3


def line_scans(count):
    """Five sensors that each measure along one direction. The ghosts fit the first two."""
    generator, scans = np.random.default_rng(1), []
    for scan in range(1, count + 1):
        scans.append((at(scan), [[Detection(
            model.matrix() @ state + generator.normal(0, 0.1), at(scan), model)
            for model in LINES] for state in TRUE]))
    return scans


def line_tracker(**options):
    return pfl.MultisensorTracker(
        [pfl.SensorProfile(model, 0.9, 1e-3) for model in LINES],
        pfl.MixturePredictor(MOTION, prob_survival=0.9),
        pfl.PotentialObjectInitiator(BIRTH, 1e-6), **options,
        prior_tracks=[Track([GaussianState(state, np.diag([0.01, 1e-4] * 2), T0)], id=f'P{number}')
                      for number, state in enumerate(GHOSTS)])


def test_a_corrected_track_has_the_kalman_filters_state_for_its_own_detections():
    """The first scan stands only for the ghosts' past, so the new tracks start in the second."""
    scans, tracker = line_scans(3), line_tracker()
    run(tracker, [(time, {*first, *second}) for time, (first, second) in scans])
    assert sorted(track.id for track in tracker.tracks) == ['P0', 'P1']
    for number in range(2):
        expected = GaussianState(BIRTH.mean, BIRTH.covar, at(2))
        for time, detections in scans[1:]:
            expected = KalmanPredictor(MOTION).predict(expected, time)
            for detection in detections[number]:
                expected = KalmanUpdater().update(SingleHypothesis(expected, detection))
        track = min(tracker.tracks, key=lambda track: np.linalg.norm(track.mean - expected.mean))
        assert np.ravel(track.mean) == pytest.approx(np.ravel(expected.mean), abs=1e-6)
        assert np.ravel(track.covar) == pytest.approx(np.ravel(expected.covar), abs=1e-6)


def test_no_other_object_lives_on_the_detections_of_a_corrected_track():
    scans, tracker = line_scans(6), line_tracker()
    tracks = run(tracker, [(time, {*first, *second}) for time, (first, second) in scans])
    assert [track.id for track in tracks] == ['P0', 'P1'] and max(errors(tracker, TRUE)) < 0.5
    assert sum(track.existence_probability for track in tracker.potential_objects) < 2.01


def test_a_corrected_track_goes_on_with_modes_and_silences():
    tracker = bearing_tracker(GHOSTS, detectability=pfl.MarkovDetectability(0.01, 0.5))
    tracker.predictor = pfl.MixturePredictor(pfl.SwitchingTransitionModel(
        [pfl.DiscreteConstantVelocity(std, num_axes=2) for std in (0.02, 0.1)],
        [[0.9, 0.1], [0.1, 0.9]]), prob_survival=0.99)
    tracks = run(tracker, bearing_scans(6))
    assert [len(track) for track in tracks] == [7, 7] and max(errors(tracker, TRUE)) < 2


class Counting(pfl.GhostResolver):
    def resolve(self, beliefs, hits, trials, predictor):
        self.count = (trials or 0) + 1
        return beliefs, self.count


def test_an_override_may_carry_trials_of_its_own_through_a_pickle():
    scans, tracker = bearing_scans(5), bearing_tracker(TRUE, ghost_resolver=Counting())
    run(tracker, scans[:3])
    loaded = pickle.loads(pickle.dumps(tracker))
    run(loaded, scans[3:])
    assert loaded.ghost_resolver.count == 5


def test_true_tracks_are_left_exactly_as_they_are():
    scans = bearing_scans(12)
    assert record(run(bearing_tracker(TRUE), scans)) == record(
        run(bearing_tracker(TRUE, ghost_resolver=None), scans))


def test_a_ghost_that_has_an_alternative_does_not_claim_to_be_sure():
    def worst_nees(**options):
        tracks = run(bearing_tracker(GHOSTS, **options), bearing_scans(4))
        return max(min(gap @ np.linalg.solve(track.covar[::2, ::2], gap)
                       for gap in (np.ravel(track.mean) - TRUE)[:, ::2]) for track in tracks)

    assert worst_nees(ghost_resolver=pfl.GhostResolver(threshold=1e9)) < 6
    assert worst_nees(ghost_resolver=None) > 100


class Charted(Cartesian2DToBearing):
    """It raises an error for a state that is further from the origin than `reach`."""

    reach = np.inf

    def function(self, state, noise=False, **kwargs):
        if np.abs(np.array(state.state_vector, dtype=float)).max() > self.reach:
            raise ValueError('off the chart')
        return super().function(state, noise, **kwargs)


def test_the_search_may_leave_the_domain_of_a_model(monkeypatch):
    """The chart holds the objects and the tracks, but not all the states that a search tries."""
    failures = []
    monkeypatch.setattr(ModelFailure, '__init__', lambda _, message: failures.append(message))
    models = [Charted(**{name: getattr(model, name) for name in Charted.properties})
              for model in MODELS]
    tracker = bearing_tracker(GHOSTS)
    scans = bearing_scans(3, models=models)
    run(tracker, scans[:1])  # in which the filter tries each new model at far states of its own
    monkeypatch.setattr(Charted, 'reach', 10)
    tracks = run(tracker, scans[1:])
    assert set(failures) == {'off the chart'}
    assert [(track.id, track.timestamp) for track in tracks] == [('P0', at(3)), ('P1', at(3))]


@pytest.mark.parametrize('cut', [2, 4])
def test_a_pending_revision_goes_on_after_a_pickle(cut):
    scans, tracker = bearing_scans(9, 'in turn'), bearing_tracker(GHOSTS)
    run(tracker, scans[:cut])
    loaded = pickle.loads(pickle.dumps(tracker))
    assert record(run(loaded, scans[cut:])) == record(run(tracker, scans[cut:]))


@pytest.mark.parametrize('resolver, ghosts', [(pfl.GhostResolver(), False), (None, True)])
def test_ghost_pair_is_swapped_back(resolver, ghosts):
    """Two objects part almost within the plane of both arrays. The priors favour the ghosts."""
    scenario, centre = Scenario(0.1, clutter_rate=0.5, prob_detect=0.99), np.array([0, 0, -1000])
    rays = [centre - receivers[f'{name}H1'] for name, receivers in scenario.arrays.items()]
    east, west = rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def parting(velocity):
        return [np.column_stack((centre, sign * velocity)).ravel() for sign in (0.5, -0.5)]

    paths = straight_paths(range(1, 31), parting(east + west + 0.12 * np.cross(east, west)))
    priors = [Track([GaussianState(state, np.diag([0.5, 0.03] * 3), T0)])
              for state in parting(east - west)]
    tracker = scenario.tracker(prior_tracks=priors, ghost_resolver=resolver)
    run(tracker, measure(scenario.sensors(), paths))
    gaps = [min(np.linalg.norm(track.state_vector - path.state_vector)
                for track in tracker.tracks) for path in paths]
    if ghosts:
        assert min(gaps) > 10
    else:
        assert max(gaps) < 2.5


def test_two_hypotheses_are_preferred_to_a_better_one_that_conflicts_with_both():
    scores = np.array([9.0, 7, 6, 2, -1, -2])
    detections = np.array([[0, 3], [0, 2], [1, 3], [1, -1], [4, -1], [4, 5]])
    assert packing.representatives(scores, detections, 6).tolist() == [-1, 1, 2, 2, 4, 4]
