"""The search for new objects that comes before any is built."""
import numpy as np
import pytest
from helpers import (
    T0,
    at,
    measure,
    run,
    square_scene,
    square_sensors,
    square_tracker,
    straight_paths,
)
from stonesoup.base import Property
from stonesoup.models.measurement.nonlinear import (
    Cartesian2DToBearing,
    CartesianToBearingRangeRate2D,
    NonLinearGaussianMeasurement,
)
from stonesoup.sensor.radar.radar import RadarBearingRange
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import GaussianState, State
from test_default import integrate

import stonesoup_pfl as pfl
from stonesoup_pfl.filtering import screen
from stonesoup_pfl.filtering.marginals import AssociationGraph
from stonesoup_pfl.filtering.screen_cells import cover
from stonesoup_pfl.study import Scenario


def screened(tracker, time, detections):
    scan = tracker._predict(time)
    reports = scan.receive(tracker.sensors, detections, tracker.predictor, tracker._birth_draws)
    grid = tracker.initiator._grid(screen.measured_axes(reports))
    if grid is None or not screen.is_possible(reports, scan.predicted, grid):
        return [], screen.BirthHypotheses()
    return screen.screen(reports, grid, scan.predicted, tracker.initiator.birth_rate,
                         tracker._new_audibility(), 1e-4, scan.mover)


def heard(scenario, seed, missed):
    """One object, which exactly the sensors of these numbers miss, and their clutter."""
    truth = GroundTruthState([200, 0, -400, 0, -900, 0], T0)
    sensors = scenario.sensors(seed)
    for number, sensor in enumerate(sensors):
        sensor.prob_detect = 1e-12 if number in missed else 1.0
    return truth, {one for sensor in sensors for one in sensor.measure([truth])}


@pytest.mark.parametrize('seed', range(4))
def test_its_odds_are_low_by_less_than_a_lead_allows_for(seed):
    scenario = Scenario()
    truth, detections = heard(scenario, seed, missed=(0, 7, 8, 11))
    _, leads = screened(scenario.tracker(), T0, detections)
    place = GaussianState(truth.state_vector, 2 * np.eye(6))
    exact = integrate(scenario.sensors(), detections, place, 0.05 / 4e9)[0]
    assert np.log(screen.LEAD) < leads.log_odds.max() - exact < 0.5


@pytest.mark.parametrize('hits, odds, is_reviewed', [
    (2, 100, False), (3, 0.05, False), (3, 0.2, True), (4, 0.004, False), (4, 0.006, True)])
def test_a_lead_of_few_detections_needs_higher_odds(hits, odds, is_reviewed):
    reports, taken = list('abcde'), np.array([[0] * hits + [-1] * (5 - hits)])
    leads = screen.BirthHypotheses(reports, taken, np.log([odds]))
    assert len(leads.added_to(taken[:0], reports, np.zeros((5, 1)))) == is_reviewed


def test_an_object_that_the_first_sensors_miss_is_declared_at_once():
    def found(truth, detections, cells):
        tracker = Scenario().tracker()
        tracker.initiator.screen_cells = cells
        return sum(np.abs(track.mean - truth.state_vector)[::2].max() < 5
                   for track in tracker.update_tracker(T0, detections)[1])

    assert [found(*heard(Scenario(), seed, (0, 1, 2)), 500) for seed in range(6)] == [1] * 6
    # Here no clutter can lead a review to it by chance: those sensors have impossible delays.
    truth, detections = heard(Scenario(clutter_rate=0), 0, missed=(0, 1, 2))
    detections |= {Detection([0.01], T0, sensor.measurement_model, {'sensor': sensor.name})
                   for sensor in Scenario().sensors()[:3]}
    assert (found(truth, detections, 500), found(truth, detections, 0)) == (1, 0)


def gaussian(place, stds):
    return GaussianState(np.column_stack((place, np.zeros(3))).ravel(),
                         np.diag(np.column_stack((stds, np.full(3, 2.0))).ravel()**2))


def tracker_with(density, scenario):
    tracker = scenario.tracker()
    tracker.initiator.birth_density = density
    return tracker


@pytest.mark.parametrize('sigmas', [0, 2, 4.5])
def test_under_a_gaussian_its_odds_follow_the_density_at_the_object(sigmas):
    scenario, stds = Scenario(), np.array([300, 300, 150])
    truth, detections = heard(scenario, 0, missed=(0, 7, 8, 11))
    place = np.ravel(truth.state_vector)[::2]
    density = gaussian(place + [0, sigmas * stds[1], 0], stds)
    _, leads = screened(tracker_with(density, scenario), T0, detections)
    intensity = 0.05 * np.exp(-sigmas**2 / 2) / np.prod(np.sqrt(2 * np.pi) * stds)
    exact = integrate(scenario.sensors(), detections,
                      GaussianState(truth.state_vector, 2 * np.eye(6)), intensity)[0]
    assert np.log(screen.LEAD) < leads.log_odds.max() - exact < 1.5


def two_kernels(std):
    kernels = [gaussian(place, np.full(3, std)) for place in ([-500, 0, -900], [500, 200, -900])]
    return pfl.MixtureState(np.hstack([one.mean for one in kernels]),
                            np.dstack([one.covar for one in kernels]), np.array([0.8, 0.2]))


def test_cells_share_out_the_births_of_a_mixture_as_its_kernels_do():
    density = two_kernels(80.0)
    cells = cover(density, (0, 2, 4), 500)
    assert cells.shares[cells.means[:, 0] < 0].sum() == pytest.approx(0.8, abs=0.005)
    assert cells.shares @ cells.means == pytest.approx(np.ravel(density.mean), abs=3)


@pytest.mark.parametrize('std', [0.0, 1.0])
def test_kernels_that_are_too_narrow_for_the_cells_are_not_screened(std):
    assert cover(two_kernels(std), (0, 2, 4), 500) is None


@pytest.mark.parametrize('seed', range(4))
def test_in_heavy_clutter_it_refutes_most_detections_and_an_object_is_found_soon(seed):
    scenario = Scenario(clutter_rate=50)
    scans = []
    for scan in range(3):
        truth = GroundTruthState([200, 0, -400, 0, -900, 0], at(scan))
        sensors = scenario.sensors(3 * seed + scan)
        scans.append((at(scan), {one for sensor in sensors for one in sensor.measure([truth])}))
    is_screened_out, _ = screened(scenario.tracker(), *scans[0])
    assert np.concatenate(is_screened_out).mean() > 0.8
    tracker = scenario.tracker()
    run(tracker, scans)
    assert any(np.abs(track.mean - truth.state_vector)[::2].max() < 10 for track in tracker.tracks)


def test_in_clutter_that_it_cannot_afford_it_refutes_nothing():
    scenario = Scenario(clutter_rate=150)
    assert screened(scenario.tracker(), T0, heard(scenario, 0, missed=())[1])[0] == []


def test_nearly_all_clutter_is_hopeless():
    scenario = Scenario()
    is_screened_out = np.concatenate([own for seed in range(10) for own in screened(
        scenario.tracker(), T0, heard(scenario, seed, missed=range(12))[1])[0]])
    assert len(is_screened_out) > 500 and np.count_nonzero(~is_screened_out) < 10


def test_bearings_are_compared_across_the_wrap():
    places = [[150, 49.9], [150, 50.1], [150, 20], [50, 150]]
    models = [Cartesian2DToBearing(4, (0, 2), np.array([[1e-6]]), translation_offset=place)
              for place in map(StateVector, places)]
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1.0) for model in models])
    _, leads = screened(tracker, T0, {
        Detection(model.function(State([50, 0, 50, 0])), T0, model) for model in models})
    assert (leads.taken[leads.log_odds.argmax()] == 0).all()


def test_a_silent_group_counts_as_one_miss():
    scenario = Scenario()
    _, detections = heard(scenario, 1, missed=range(6))
    quiet = scenario.tracker(detectability=pfl.MarkovDetectability(0.1, 0.1))
    leads = screened(quiet, T0, detections)[1]
    assert (leads.taken[:, 6:] >= 0).sum(axis=1).max() >= 4
    # Six misses would leave only the later start of the search, which has a small share.
    assert leads.log_odds.max() > screened(scenario.tracker(), T0, detections)[1].log_odds.max()


def test_among_many_sensors_a_birth_that_the_first_miss_is_declared_at_once():
    """In the last scan, that birth also makes the search go over its budget."""
    scenario = Scenario(num_scans=20, num_arrays=20)
    simulation, tracker = scenario.simulate(0), scenario.tracker()
    for time, detections in simulation:
        assert len(tracker.update_tracker(time, detections)[1]) == len(simulation.truth_at(time))


def test_an_object_that_the_search_cannot_see_is_late_but_not_lost(monkeypatch):
    monkeypatch.setattr(screen.screening, 'follow', lambda *arguments: 0)
    sensors, last = square_sensors(1.0, 0), screen.UNSCREENED_PERIOD + 1
    tracker = square_tracker()
    run(tracker, measure(sensors, straight_paths([0, 1], [[20, 0, 20, 0]]))
        + measure(sensors, straight_paths(range(2, last + 1), [[50, 0, 58, 0]])))
    ((state,),) = tracker.tracks
    assert state.timestamp == at(last) and abs(state.mean[2] - 58) < 0.5


def test_an_override_that_starts_nothing_is_not_passed_by():
    class Barren(pfl.PotentialObjectInitiator):
        def initiate(self, detections, timestamp, **kwargs):
            born = super().initiate(detections, timestamp, **kwargs)
            return born.select(np.zeros(born.count, bool))

    scans, usual = square_scene(3)[1], square_tracker()
    assert len(run(usual, scans)) == 2
    assert not run(square_tracker(initiator=Barren(usual.initiator.birth_density, 0.05)), scans)


def test_two_objects_that_share_two_detections_leave_neither_free():
    claims = AssociationGraph(np.array([3, 5]), *np.zeros((3, 2)), np.array([0, 0, 1, 1]),
                    np.array([0, 1, 0, 1]), np.full(4, np.log(500.0)))
    assert np.exp(claims.log_free(np.array([3, 5]), 2)) == pytest.approx(
        (1 + 2 * 500) / (1 + 4 * 500 + 2 * 500**2))
    assert np.exp(claims.log_free(np.array([5]), 2)) == pytest.approx(501 / 1001)


def test_a_rate_counts_as_its_spread_over_all_velocities():
    models = [CartesianToBearingRangeRate2D(
        4, (0, 2), np.diag([1e-4, 0.1, 1e-4]), translation_offset=StateVector(place),
        velocity_mapping=(1, 3)) for place in ([-50, 0], [150, 0], [50, 170])]
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1e-3) for model in models])

    def leads(speed):
        return len(screened(tracker, T0, {
            Detection(model.function(State([40, speed, 60, speed])), T0, model)
            for model in models})[1].taken)

    assert leads(1.5) and not leads(30)


@pytest.mark.parametrize('reach, is_hopeless', [(1000, True), (30, False)])
def test_a_miss_counts_only_where_the_sensor_sees(reach, is_hopeless):
    radars = [RadarBearingRange(ndim_state=4, position_mapping=(0, 2), max_range=own,
                                noise_covar=np.diag([1e-4, 0.1]), position=StateVector([0, y]))
              for y, own in enumerate([1000, *[reach] * 4])]
    tracker = square_tracker([pfl.SensorProfile(radar, 0.95, 1e-2) for radar in radars])
    is_screened_out, _ = screened(tracker, T0, {
        one for number, radar in enumerate(radars) for one in radar.measure(
            {GroundTruthState([-9, 0, 5 * number, 0] if number else [80, 0, 70, 0], T0)}, False)})
    assert is_screened_out[0].tolist() == [is_hopeless]


def test_sensors_whose_evidence_is_all_in_the_velocity_are_not_screened():
    class Doppler(NonLinearGaussianMeasurement):
        place: np.ndarray = Property()
        ndim_meas = 1

        def function(self, state, **kwargs):
            states = np.asarray(state.state_vector)
            rays = states[::2] - self.place[:, None]
            return (rays * states[1::2]).sum(axis=0, keepdims=True) / np.hypot(*rays)

    models = [Doppler(4, (0, 1, 2, 3), np.array([[1e-4]]), place=50 + 90 * np.array(
        [np.cos(angle), np.sin(angle)])) for angle in np.arange(8) * np.pi / 4]
    tracker = square_tracker([pfl.SensorProfile(model, 0.95, 0.3) for model in models])
    tracker.update_tracker(at(1), {Detection([9.0], at(1), models[0])})  # the unscreened scan
    (track,) = tracker.update_tracker(at(2), {
        Detection(model.function(State([30, 1, 60, -1])), at(2), model) for model in models})[1]
    assert np.abs(track.mean[::2, 0] - [30, 60]).max() < 3


@pytest.mark.parametrize('least, budget, forgone', [
    (1e-4, 0.0, 1), (1e-4, 1e-3, 2), (1e-4, 2e-3, 3), (1e-4, 9.0, 4), (0.1, 0.0, 5)])
def test_the_faintest_births_are_forgone_within_a_budget_and_never_a_lead(least, budget, forgone):
    odds = np.array([2e-3, 1e-5, 0.01, 3e-4, 1e-3])
    assert (screen._are_forgone(odds, least, budget) == (odds.argsort().argsort() < forgone)).all()


@pytest.mark.parametrize('seed', range(3))
def test_an_object_beside_an_array_is_found_by_the_other(seed):
    scenario = Scenario()
    place = scenario.sensors()[0].receivers[0] + [40, 30, 60]
    truth = GroundTruthState(np.column_stack((place, np.zeros(3))).ravel(), T0)
    (track,) = scenario.tracker().update_tracker(T0, {
        one for sensor in scenario.sensors(seed) for one in sensor.measure([truth])})[1]
    assert np.abs(track.mean - truth.state_vector)[::2].max() < 5
