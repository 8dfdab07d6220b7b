"""Clustering, learnt clutter, outliers, and the flag for tracks that have a range."""
import numpy as np
import pytest
from helpers import T0, at, measure, run, square_sensors, square_tracker, straight_paths
from scipy.stats import norm
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl
from stonesoup_pfl.batch.measurements import Measurements
from stonesoup_pfl.batch.scan import Scan
from stonesoup_pfl.study import Scenario

MODELS = [sensor.measurement_model for sensor in square_sensors()]


def scan_of(clicks):
    """A scan as a reader would yield it, from the delays (clicks, pairs) of one array."""
    orders = np.argsort(clicks, axis=0, kind='stable').T
    return Scan([Measurements(f'S{index}', MODELS[index], T0, clicks[order, index][None], 'array',
                              order)
                 for index, order in enumerate(orders)])


def delays(scan, sensor):
    return sorted(detection.state_vector.item() for detection in scan
                  if detection.metadata['sensor'] == sensor)


def test_delays_without_shared_times_are_clustered_pair_by_pair():
    detections = {Detection([z], T0, MODELS[0], {'sensor': 'S0'}) for z in (1, 2, 3, 10, 20, 21)}
    feeder = pfl.ClickClusterFeeder([(T0, detections)], gap=1.5)
    assert delays(list(feeder)[0][1], 'S0') == [2, 20.5] and feeder.rows_dropped == 1


def test_whole_clicks_keep_apart_animals_that_agree_on_one_pair():
    first = np.array([0.0, 10, 20, 30, 40, 50])
    second = np.array([0.5, 60, 70, 80, 90, 99])
    wild = first + [0, 0, 0, 0, 0, 7]  # one wrong delay, so it still counts for the first animal
    spoilt = first + [9, 9, 9, 0, 0, 0]  # one wrong arrival, so it is dropped although it repeats
    lone = first + 300
    clicks = np.array([first, first, first, wild, second, second, spoilt, spoilt, lone])
    feeder = pfl.ClickClusterFeeder([(T0, scan_of(clicks))], gap=1)
    ((_, scan),) = feeder
    assert delays(scan, 'S0') == [0, 0.5] and delays(scan, 'S5') == [50, 99]
    assert feeder.rows_dropped == 3 * len(MODELS)


@pytest.mark.parametrize('look_ahead', [False, True])
def test_a_fixed_pinger_makes_no_track_and_a_moving_animal_does(look_ahead):
    paths = straight_paths(range(120), [[20, 0, 80, 0], [10, 0.6, 20, 0.3]])
    scans = measure(square_sensors(), paths)
    plain = square_tracker()
    run(plain, scans)
    tracker = square_tracker(detector=pfl.ClutterLearningFeeder(
        scans, at(1) - T0, min_age=at(10) - T0, look_ahead=look_ahead))
    counts = [len(tracks) for _, tracks in tracker]
    scans_to_learn = 5 if look_ahead else 100
    assert len(plain.tracks) == 2 and set(counts[scans_to_learn:]) == {1}
    assert np.ravel(tracker.tracks.pop().mean)[[0, 2]] == pytest.approx([81.4, 55.7], abs=0.5)


def test_learning_from_the_past_is_causal():
    def densities(count):
        scans = measure(square_sensors(), straight_paths(range(count), [[20, 0, 80, 0]]))
        feeder = pfl.ClutterLearningFeeder(scans, at(1) - T0, min_age=at(3) - T0)
        return [sorted(detection.metadata['learnt_clutter_density'] for detection in scan)
                for _, scan in feeder]

    short = densities(10)
    assert short == densities(30)[:10] and max(short[2]) == 0 < max(short[-1])


def test_learnt_density_is_the_share_of_scans_times_the_peak_of_the_noise():
    scans = [(at(scan), {Detection([0.01], at(scan), MODELS[0])}) for scan in range(0, 1000, 4)]
    *_, (_, (last,)) = pfl.ClutterLearningFeeder(scans, at(1) - T0, min_age=at(3) - T0)
    peak = norm.pdf(0, scale=np.sqrt(MODELS[0].covar().item()))
    assert last.metadata['learnt_clutter_density'] == pytest.approx(peak / 4, rel=0.02)


@pytest.mark.parametrize('wrong', [0, 3])
@pytest.mark.parametrize('seed', range(5))
def test_an_echo_is_dropped_even_at_the_reference_receiver(wrong, seed):
    generator = np.random.default_rng(seed)
    receivers = generator.uniform(0, 300, (8, 2)) + [5e5, 3e6]
    source = State(generator.uniform(50, 250, 2) + [5e5, 3e6])
    arrivals = np.linalg.norm(receivers - source.state_vector.T, axis=1) / 1500
    arrivals[wrong] += 0.02
    model = pfl.TDOAMeasurementModel(2, (0, 1), 1e-8 * (np.eye(7) + 1), receivers, 1500)
    feeder = pfl.ArrivalOutlierFeeder([(T0, {Detection(arrivals[0] - arrivals[1:], T0, model)})])
    ((_, (clean,)),) = feeder
    assert feeder.rows_dropped == 1
    np.testing.assert_allclose(clean.state_vector, clean.measurement_model.function(source),
                               atol=1e-10)
    np.testing.assert_allclose(clean.measurement_model.covar(), 1e-8 * (np.eye(6) + 1))


@pytest.mark.parametrize('arrays', [1, 2])
def test_one_array_gives_no_range_and_says_so(arrays):
    scenario = Scenario(clutter_rate=0.5)
    paths = straight_paths(range(15), [[100, 1, -200, 0, -900, 0]])
    tracker = scenario.tracker(detector=measure(scenario.sensors()[:6 * arrays], paths),
                               detectability=pfl.MarkovDetectability(0.02, 0.02))
    *_, (_, (track,)) = pfl.LocatedTrackFeeder(tracker, at(5) - T0)
    spread = np.sqrt(np.trace(track.covar[::2, ::2]))
    assert [metadata['located'] for metadata in track.metadatas[-10:]] == [arrays == 2] * 10
    if arrays == 2:
        assert spread < 3
    else:
        assert spread > 100
    assert np.linalg.norm((track.mean - paths[0].state_vector)[::2]) < 3 * spread


def test_a_track_survives_a_long_silence_only_with_detectability():
    scans = measure(square_sensors(), straight_paths(range(50), [[20, 1, 30, 0.5]]))
    scans[15:35] = [(time, set()) for time, _ in scans[15:35]]
    assert len(run(square_tracker(), scans)) == 2
    assert len(run(square_tracker(detectability=pfl.MarkovDetectability(0.05, 0.05)), scans)) == 1
