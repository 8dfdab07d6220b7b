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
from stonesoup_pfl.core import screening
from stonesoup_pfl.filtering import screen
from stonesoup_pfl.filtering.marginals import AssociationGraph
from stonesoup_pfl.filtering.screen_cells import cut_into_cells
from stonesoup_pfl.study import Scenario

#: An object at rest, well within the birth region of the paper's scenario.
TRUTH = GroundTruthState([200, 0, -400, 0, -900, 0], T0)


def run_screen(tracker, detections):
    """For a first scan: which detections of each report are screened out, and the hypotheses."""
    scan = tracker._predict(T0)
    reports = scan.receive(tracker.sensors, detections, tracker.predictor, tracker._birth_draws)
    grid = tracker.initiator._grid(reports)
    assert screen.is_possible(reports, scan.predicted, grid)
    return screen.screen(reports, grid, scan.predicted, tracker.initiator.birth_rate,
                         tracker._new_audibility(), 1e-4, scan.mover)


def detect(sensors, truth):
    return {detection for sensor in sensors for detection in sensor.measure([truth])}


def scan_with_misses(scenario, seed, missed):
    """Clutter, and a detection of `TRUTH` on every sensor but those of these numbers."""
    sensors = scenario.sensors(seed)
    for number, sensor in enumerate(sensors):
        sensor.prob_detect = 1e-12 if number in missed else 1.0
    return detect(sensors, TRUTH)


def exact_log_odds(scenario, detections, intensity):
    """Of a birth near `TRUTH`, by quadrature."""
    near_truth = GaussianState(TRUTH.state_vector, 2 * np.eye(6))
    log_odds, _, _ = integrate(scenario.sensors(), detections, near_truth, intensity)
    return log_odds


def distance(track, truth):
    return np.abs(track.mean - truth.state_vector)[::2].max()


@pytest.mark.parametrize('seed', range(4))
def test_its_odds_are_near_those_of_quadrature_and_err_on_the_low_side(seed):
    scenario = Scenario()
    detections = scan_with_misses(scenario, seed, missed=(0, 7, 8, 11))
    _, hypotheses = run_screen(scenario.tracker(), detections)
    error = hypotheses.log_odds.max() - exact_log_odds(scenario, detections, 0.05 / 4e9)
    assert -4.5 < error < 0.5


def is_reviewed(detections, odds, seeds=(), prob_free=1.0):
    """Whether a hypothesis over five reports becomes a further seed of the review."""
    reports = list('abcde')
    hypotheses = screen.BirthHypotheses(reports, np.array([detections]), np.log([odds]))
    seeds = np.array(seeds, int).reshape(-1, 5)
    log_free = np.full((5, 2), np.log(prob_free))
    return len(hypotheses.extend_seeds(seeds, reports, log_free)) > len(seeds)


def test_a_hypothesis_of_fewer_detections_needs_higher_odds_for_a_review():
    all_odds = np.geomspace(1e-6, 1e3, 30)
    with_two, with_three, with_four = (
        [odds for odds in all_odds if is_reviewed(detections, odds)]
        for detections in ([0, 0, -1, -1, -1], [0, 0, 0, -1, -1], [0, 0, 0, 0, -1]))
    assert not with_two
    assert all_odds[0] < min(with_four) < min(with_three) < 1


def test_a_hypothesis_is_not_reviewed_if_other_objects_have_its_detections():
    detections = [0, 0, 0, 0, -1]
    assert is_reviewed(detections, 1.0, seeds=[[1, 1, 1, -1, -1]])
    assert not is_reviewed(detections, 1.0, seeds=[[0, 0, 0, -1, -1]])
    assert not is_reviewed(detections, 1.0, prob_free=0.01)


@pytest.mark.parametrize('seed', range(6))
def test_an_object_that_the_first_sensors_miss_is_declared_at_once(seed):
    detections = scan_with_misses(Scenario(), seed, missed=(0, 1, 2))
    _, tracks = Scenario().tracker().update_tracker(T0, detections)
    assert len([track for track in tracks if distance(track, TRUTH) < 5]) == 1


def test_it_finds_such_an_object_where_no_clutter_could_lead_a_review_to_it():
    detections = scan_with_misses(Scenario(clutter_rate=0), 0, missed=(0, 1, 2))
    impossible_delay = 0.01
    for sensor in Scenario().sensors()[:3]:
        detections.add(
            Detection([impossible_delay], T0, sensor.measurement_model, {'sensor': sensor.name}))
    tracker = Scenario().tracker()
    _, (track,) = tracker.update_tracker(T0, detections)
    assert distance(track, TRUTH) < 5
    hypotheses = tracker._scan.birth_plan.hypotheses
    best = hypotheses.detections[hypotheses.log_odds.argmax()]
    assert (best[:3] == -1).all() and np.count_nonzero(best >= 0) > 3


def gaussian(place, stds):
    """In three dimensions, with a velocity that is 2 to either side of rest."""
    return GaussianState(np.column_stack((place, np.zeros(3))).ravel(),
                         np.diag(np.column_stack((stds, np.full(3, 2.0))).ravel()**2))


@pytest.mark.parametrize('sigmas', [0, 2, 4.5])
def test_under_a_gaussian_its_odds_follow_the_density_at_the_object(sigmas):
    scenario = Scenario()
    detections = scan_with_misses(scenario, 0, missed=(0, 7, 8, 11))
    stds = np.array([300, 300, 150])
    centre = np.ravel(TRUTH.state_vector)[::2] + [0, sigmas * stds[1], 0]
    tracker = scenario.tracker()
    tracker.initiator.birth_density = gaussian(centre, stds)
    _, hypotheses = run_screen(tracker, detections)
    intensity = 0.05 * np.exp(-sigmas**2 / 2) / np.prod(np.sqrt(2 * np.pi) * stds)
    error = hypotheses.log_odds.max() - exact_log_odds(scenario, detections, intensity)
    assert -4.5 < error < 1.5


def two_kernels(std):
    kernels = [gaussian(place, np.full(3, std)) for place in ([-500, 0, -900], [500, 200, -900])]
    return pfl.MixtureState(np.hstack([kernel.mean for kernel in kernels]),
                            np.dstack([kernel.covar for kernel in kernels]), np.array([0.8, 0.2]))


def test_cells_share_out_the_births_of_a_mixture_as_its_kernels_do():
    density = two_kernels(80.0)
    cells = cut_into_cells(density, (0, 2, 4), 500)
    assert cells.shares[cells.means[:, 0] < 0].sum() == pytest.approx(0.8, abs=0.005)
    assert cells.shares @ cells.means == pytest.approx(np.ravel(density.mean), abs=3)


@pytest.mark.parametrize('std', [0.0, 1.0])
def test_kernels_that_are_too_narrow_for_the_cells_are_not_screened(std):
    assert cut_into_cells(two_kernels(std), (0, 2, 4), 500) is None


@pytest.mark.parametrize('seed', range(4))
def test_in_heavy_clutter_it_refutes_most_detections_and_an_object_is_found_soon(seed):
    scenario = Scenario(clutter_rate=50)
    scans = []
    for scan in range(3):
        truth = GroundTruthState(TRUTH.state_vector, at(scan))
        scans.append((at(scan), detect(scenario.sensors(3 * seed + scan), truth)))
    _, first_detections = scans[0]
    is_screened_out, _ = run_screen(scenario.tracker(), first_detections)
    assert np.concatenate(is_screened_out).mean() > 0.8
    tracker = scenario.tracker()
    run(tracker, scans)
    assert any(distance(track, TRUTH) < 10 for track in tracker.tracks)


def test_a_search_that_it_cannot_afford_refutes_nothing(monkeypatch):
    monkeypatch.setattr(screen, 'MAX_WORK', 100)
    detections = scan_with_misses(Scenario(), 0, missed=())
    is_screened_out, _ = run_screen(Scenario().tracker(), detections)
    assert is_screened_out == []


def test_nearly_all_clutter_is_screened_out():
    scenario = Scenario()
    tracker = scenario.tracker()
    masks = []
    for seed in range(10):
        masks += run_screen(tracker, scan_with_misses(scenario, seed, missed=range(12)))[0]
    is_screened_out = np.concatenate(masks)
    assert len(is_screened_out) > 500 and np.count_nonzero(~is_screened_out) < 10


def test_bearings_are_compared_across_the_wrap():
    places = [[150, 49.9], [150, 50.1], [150, 20], [50, 150]]
    models = [Cartesian2DToBearing(4, (0, 2), np.array([[1e-6]]),
                                   translation_offset=StateVector(place)) for place in places]
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1.0) for model in models])
    _, hypotheses = run_screen(tracker, {
        Detection(model.function(State([50, 0, 50, 0])), T0, model) for model in models})
    assert (hypotheses.detections[hypotheses.log_odds.argmax()] == 0).all()


def test_a_silent_group_counts_as_one_miss():
    scenario = Scenario()
    detections = scan_with_misses(scenario, 1, missed=range(6))
    _, with_silences = run_screen(
        scenario.tracker(detectability=pfl.MarkovDetectability(0.1, 0.1)), detections)
    _, without_silences = run_screen(scenario.tracker(), detections)
    assert (with_silences.detections[:, 6:] >= 0).sum(axis=1).max() >= 4
    # Six misses would leave only the later start of the search, which has a small share.
    assert with_silences.log_odds.max() > without_silences.log_odds.max()


def test_among_many_sensors_a_birth_that_the_first_miss_is_declared_at_once():
    """In the last scan, that birth also makes the search go over its budget."""
    scenario = Scenario(num_scans=20, num_arrays=20)
    simulation, tracker = scenario.simulate(0), scenario.tracker()
    for time, detections in simulation:
        _, tracks = tracker.update_tracker(time, detections)
        assert len(tracks) == len(simulation.truth_at(time))


def test_an_object_that_the_search_cannot_see_is_late_but_not_lost(monkeypatch):
    monkeypatch.setattr(screening, 'search', lambda *arguments: 0)
    sensors, tracker = square_sensors(1.0, 0), square_tracker()
    # Another object takes up the tracker's first scans, in which a sensor starts all it sees.
    run(tracker, measure(sensors, straight_paths([0, 1], [[20, 0, 20, 0]])))
    (path,) = straight_paths(range(2, 30), [[50, 0, 58, 0]])
    for truth in path:
        _, tracks = tracker.update_tracker(truth.timestamp, detect(sensors, truth))
        if any(distance(track, truth) < 0.5 for track in tracks):
            break
    else:
        pytest.fail('the object is lost')
    assert len(tracks) == 1
    assert truth is not path[0], 'the search was meant to be blind'


def test_an_override_that_starts_nothing_is_not_passed_by():
    class Barren(pfl.PotentialObjectInitiator):
        def initiate(self, detections, timestamp, **kwargs):
            born = super().initiate(detections, timestamp, **kwargs)
            return born.select(np.zeros(born.count, bool))

    _, scans = square_scene(3)
    usual = square_tracker()
    assert len(run(usual, scans)) == 2
    assert not run(square_tracker(initiator=Barren(usual.initiator.birth_density, 0.05)), scans)


def test_two_objects_that_share_two_detections_leave_neither_free():
    ratio, unused = 500.0, np.zeros(2)
    graph = AssociationGraph(np.array([3, 5]), unused, unused, unused, np.array([0, 0, 1, 1]),
                             np.array([0, 1, 0, 1]), np.full(4, np.log(ratio)))
    # The weight of the associations that leave a detection, over that of them all.
    assert np.exp(graph.log_free(np.array([3, 5]), 2)) == pytest.approx(
        (1 + 2 * ratio) / (1 + 4 * ratio + 2 * ratio**2))
    assert np.exp(graph.log_free(np.array([5]), 2)) == pytest.approx(
        (1 + ratio) / (1 + 2 * ratio))


def test_a_rate_counts_as_its_spread_over_all_velocities():
    models = [CartesianToBearingRangeRate2D(
        4, (0, 2), np.diag([1e-4, 0.1, 1e-4]), translation_offset=StateVector(place),
        velocity_mapping=(1, 3)) for place in ([-50, 0], [150, 0], [50, 170])]
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 1e-3) for model in models])

    def is_found(speed):
        truth = State([40, speed, 60, speed])
        _, hypotheses = run_screen(
            tracker, {Detection(model.function(truth), T0, model) for model in models})
        return len(hypotheses.log_odds) > 0

    assert is_found(1.5) and not is_found(30)


@pytest.mark.parametrize('others_range, is_refuted', [(1000, True), (30, False)])
def test_a_miss_counts_only_where_the_sensor_sees(others_range, is_refuted):
    """One radar detects something far away. Four others each have only a detection near by."""
    def radar(y, max_range):
        return RadarBearingRange(ndim_state=4, position_mapping=(0, 2), max_range=max_range,
                                 noise_covar=np.diag([1e-4, 0.1]), position=StateVector([0, y]))

    radars = [radar(0, 1000)]
    detections = radars[0].measure({GroundTruthState([80, 0, 70, 0], T0)}, noise=False)
    for y in range(1, 5):
        radars.append(radar(y, others_range))
        detections |= radars[y].measure({GroundTruthState([-9, 0, 5 * y, 0], T0)}, noise=False)
    tracker = square_tracker([pfl.SensorProfile(source, 0.95, 1e-2) for source in radars])
    is_screened_out, _ = run_screen(tracker, detections)
    assert is_screened_out[0].tolist() == [is_refuted]


def test_sensors_whose_evidence_is_all_in_the_velocity_are_not_screened():
    class Doppler(NonLinearGaussianMeasurement):
        place: np.ndarray = Property()
        ndim_meas = 1

        def function(self, state, **kwargs):
            states = np.asarray(state.state_vector)
            rays = states[::2] - self.place[:, None]
            return (rays * states[1::2]).sum(axis=0, keepdims=True) / np.hypot(*rays)

    places = [50 + 90 * np.array([np.cos(angle), np.sin(angle)])
              for angle in np.arange(8) * np.pi / 4]
    models = [Doppler(4, (0, 1, 2, 3), np.array([[1e-4]]), place=place) for place in places]
    tracker = square_tracker([pfl.SensorProfile(model, 0.95, 0.3) for model in models])
    truth = State([30, 1, 60, -1])
    detections = {Detection(model.function(truth), T0, model) for model in models}
    is_screened_out, _ = run_screen(tracker, detections)
    assert is_screened_out == []
    _, (track,) = tracker.update_tracker(T0, detections)
    assert distance(track, truth) < 3


@pytest.mark.parametrize('budget', [0.0, 1e-4, 1e-3, 100.0])
def test_only_the_faintest_births_are_deferred_and_never_a_likely_one(budget):
    odds = np.random.default_rng(0).permutation(np.geomspace(1e-7, 0.5, 40))
    is_pruned = odds < 1e-5
    is_left_out = screen._are_too_faint(odds, 1e-5, budget)
    assert is_left_out[is_pruned].all()
    assert odds[is_left_out].max() < odds[~is_left_out].min()
    deferred_odds = odds[is_left_out & ~is_pruned].sum()
    assert deferred_odds <= budget
    # It stops only at a birth that would break the budget, or that the review is to look at.
    next_odds = odds[~is_left_out].min()
    assert deferred_odds + next_odds > budget or is_reviewed([0] * 5, next_odds)
    assert not is_reviewed([0] * 5, odds[is_left_out].max())


def test_a_birth_that_would_be_pruned_is_left_out_whatever_the_threshold():
    odds = np.array([1e-5, 0.05, 0.2])
    assert screen._are_too_faint(odds, 0.1, 0.0).tolist() == [True, True, False]


@pytest.mark.parametrize('seed', range(3))
def test_an_object_beside_an_array_is_found_by_the_other(seed):
    scenario = Scenario()
    place = scenario.sensors()[0].receivers[0] + [40, 30, 60]
    truth = GroundTruthState(np.column_stack((place, np.zeros(3))).ravel(), T0)
    _, (track,) = scenario.tracker().update_tracker(T0, detect(scenario.sensors(seed), truth))
    assert distance(track, truth) < 5


def test_a_sensor_that_cannot_detect_does_not_stall_a_search_that_is_over_budget():
    scenario = Scenario(clutter_rate=20)
    truth = GroundTruthState([200, 0, -400, 0, -900, 0], T0)
    sensors = scenario.sensors(0)
    sensors[3].prob_detect = 0
    tracker = scenario.tracker()
    tracker.sensors[3].prob_detect = 0
    _, (track,) = tracker.update_tracker(T0, detect(sensors, truth))
    assert distance(track, truth) < 5
