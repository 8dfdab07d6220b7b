"""What the tracker knows of who made which detection, and an association of one's own."""
import itertools
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import T0, at, record, run, square_scene, square_tracker
from scipy.stats import multivariate_normal, norm
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import Update
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl

PLANE = LinearGaussian(4, (0, 2), np.eye(2))
LINE = LinearGaussian(1, (0,), [[1.0]])
MOTION = pfl.DiscreteConstantVelocity(0.1, num_axes=2)
EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / 'examples' / 'own_association.py'))


def table(hypotheses, detections):
    """A row for each track, by id: its miss, and then each detection."""
    rows = []
    for track in sorted(hypotheses, key=lambda track: track.id):
        miss, *others = sorted(hypotheses[track], key=bool)
        assert not miss and all(others)
        by_detection = {single.measurement: float(single.probability) for single in others}
        rows.append([float(miss.probability)]
                    + [by_detection.get(detection, 0) for detection in detections])
    return np.array(rows)


def in_order(probabilities, detections):
    return np.array([probabilities[detection] for detection in detections])


def joint_hypotheses(num_objects, num_detections):
    """Every way to give each object a detection of its own, counted from 1, or 0 for none."""
    for joint in itertools.product(range(num_detections + 1), repeat=num_objects):
        detections = [detection for detection in joint if detection]
        if len(set(detections)) == len(detections):
            yield joint


@pytest.mark.parametrize('seed', range(4))
def test_hypotheses_are_those_of_exact_jpda(seed):
    generator = np.random.default_rng(seed)
    priors = [Track([GaussianState([x, 0, y, 0], np.diag([1, 0.1] * 2), T0)], id=str(number))
              for number, (x, y) in enumerate(generator.normal(0, 1, (3, 2)))]
    detections = [Detection(place, at(1), PLANE) for place in generator.normal(0, 1.3, (4, 2))]
    stock = JPDA(PDAHypothesiser(KalmanPredictor(MOTION), KalmanUpdater(PLANE), 0.02,
                                 prob_detect=0.8, prob_gate=1, include_all=True))
    exact = table(stock.associate(priors, set(detections), at(1)), detections)
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(PLANE, 0.8, 0.02)], pfl.MixturePredictor(MOTION), prior_tracks=priors)
    tracker.update_tracker(at(1), set(detections))
    (report,) = tracker.associations
    assert report.sensor is tracker.sensors[0] and set(report.hypotheses) == tracker.tracks
    # Pairings that are weaker than a miss keep the messages of belief propagation.
    assert table(report.hypotheses, detections) == pytest.approx(exact, abs=5e-3)
    assert in_order(report.clutter, detections) == pytest.approx(
        1 - exact[:, 1:].sum(axis=0), abs=5e-3)
    for hypotheses in report.hypotheses.values():
        assert not hypotheses[0] and all(list(hypotheses)[1:])
        assert hypotheses[1].measurement_prediction.timestamp == at(1)


@pytest.mark.parametrize('kind', [pfl.SPADataAssociator, EXAMPLE['ExactJPDA']])
@pytest.mark.parametrize('seed', range(3))
def test_births_and_clutter_match_enumeration(seed, kind):
    generator = np.random.default_rng(seed)
    existence = np.array([0.9, 0.97])
    centres = np.sort(generator.normal(0, 1, 2))
    values = generator.normal(0, 2, 3)
    prob_detect, clutter_density, birth_rate = 0.8, 0.05, 0.3
    detections = [Detection([value], at(1), LINE) for value in values]
    tracker = pfl.MultisensorTracker(
        [pfl.SensorProfile(LINE, prob_detect, clutter_density)],
        pfl.MixturePredictor(RandomWalk(0.5)),
        pfl.PotentialObjectInitiator(GaussianState([0], [[24]]), birth_rate, merge_twins=False),
        data_associator=kind(pfl.MixtureHypothesiser()), ghost_resolver=None,
        prior_tracks=[Track([pfl.BernoulliMixtureState([x], [[1]], None, T0, r)], id=str(x + 9))
                      for x, r in zip(centres, existence)])
    tracker.update_tracker(at(1), set(detections))

    # The variance of a detection is 24 + 1 for a new object, and 1 + 0.5 + 1 for a known one.
    new_density = birth_rate * prob_detect * norm.pdf(values, 0, 5)
    free_density = clutter_density + new_density
    detected = existence[:, None] * prob_detect * norm.pdf(values, centres[:, None], 2.5**0.5)
    undetected = 1 - prob_detect * existence
    weights = np.column_stack((undetected, detected / free_density))
    marginals = np.zeros((2, 4))
    for joint in joint_hypotheses(2, 3):
        marginals[[0, 1], joint] += weights[[0, 1], joint].prod()
    marginals /= marginals[0].sum()
    prob_free = 1 - marginals[:, 1:].sum(axis=0)
    marginals[:, 0] *= (1 - prob_detect) * existence / undetected  # a miss, and not an absence

    (report,) = tracker.associations
    assert table(report.hypotheses, detections) == pytest.approx(
        marginals / marginals.sum(axis=1, keepdims=True), abs=2e-3)
    assert in_order(report.births, detections) == pytest.approx(
        prob_free * new_density / free_density, abs=2e-3)
    assert in_order(report.clutter, detections) == pytest.approx(
        prob_free * clutter_density / free_density, abs=2e-3)


@pytest.mark.parametrize('seed', range(3))
def test_a_second_sensor_is_associated_given_the_first(seed):
    """For one object that is exact: the second's probabilities are those of both together."""
    values = np.random.default_rng(seed).normal(0, 1.5, (2, 3))
    sensors = [pfl.SensorProfile(LINE, 0.7, 0.1, name) for name in 'ab']
    detections = [[Detection([value], T0, metadata={'sensor': name}) for value in row]
                  for name, row in zip('ab', values)]
    tracker = pfl.MultisensorTracker(
        sensors, pfl.MixturePredictor(RandomWalk(0)), reducer=pfl.KernelReducer(merge_threshold=0),
        prior_tracks=[Track([GaussianState([0], [[2]], T0)])])
    tracker.update_tracker(T0, {*detections[0], *detections[1]})
    scale = 0.7 / 0.1  # the probability of detection, over the clutter density
    alone = np.column_stack(([0.3, 0.3], scale * norm.pdf(values, 0, 3**0.5)))
    joint = np.outer(*alone)
    for a, b in itertools.product(range(3), repeat=2):
        joint[a + 1, b + 1] = scale**2 * multivariate_normal.pdf(
            [values[0, a], values[1, b]], cov=[[3, 2], [2, 3]])
    first, second = tracker.associations
    assert (first.sensor, second.sensor) == tuple(sensors)
    assert table(first.hypotheses, detections[0])[0] == pytest.approx(
        alone[0] / alone[0].sum(), abs=2e-3)
    assert table(second.hypotheses, detections[1])[0] == pytest.approx(
        joint.sum(axis=0) / joint.sum(), abs=2e-3)


def test_every_sensor_and_detection_is_accounted_for_in_every_scan():
    tracker = square_tracker()
    _, scans = square_scene()
    assert tracker.associations == []
    for number, (time, detections) in enumerate(scans):
        known = tracker.tracks
        tracker.update_tracker(time, detections)
        assert tracker._associations is None  # nothing is built until it is read
        assert [report.sensor for report in tracker.associations] == tracker.sensors
        assert set().union(*[report.births for report in tracker.associations]) == detections
        for report in tracker.associations:
            members = list(report.births)
            rows = table(report.hypotheses, members)
            assert rows.sum(axis=1) == pytest.approx(1)
            tracks = sorted(report.hypotheses, key=lambda track: track.id)
            existence = np.array(
                [track.existence_probability if track in known else 0 for track in tracks])
            rest = in_order(report.births, members) + in_order(report.clutter, members)
            assert existence @ rows[:, 1:] + rest == pytest.approx(1, abs=0.01)
            if number == 0:
                assert sum(report.births.values()) == pytest.approx(rows[:, 1:].sum(), abs=0.05)
    copied = pickle.loads(pickle.dumps(tracker))
    assert [list(report.clutter.values()) for report in copied.associations] == [
        list(report.clutter.values()) for report in tracker.associations]


def test_a_silent_sensor_has_an_entry_before_there_is_any_object():
    tracker = square_tracker()
    tracker.update_tracker(T0, set())
    assert [(entry.hypotheses, entry.births) for entry in tracker.associations] == [({}, {})] * 6


def test_close_objects_that_share_their_detections_count_as_detected():
    generator = np.random.default_rng(0)
    scans = [(at(k), {Detection(generator.normal([k, lane * (0.5 + 9.5 * np.exp(-k / 5))]), at(k))
                      for lane in (-1, 0, 1)}) for k in range(40)]
    tracker = square_tracker([pfl.SensorProfile(PLANE, 0.99, 1e-5)], acceleration_std=0.2,
                             birth_region=[[-50, 50]] * 2, deleter=UpdateTimeStepsDeleter(3))
    tracks = run(tracker, scans)
    assert len(tracks) == 3
    assert all(isinstance(state, Update) for track in tracks for state in track)
    assert min(state.hypothesis[0].probability for track in tracks for state in track) < 0.5


def test_two_doubtful_sensors_together_have_detected_an_object():
    ratio = norm.pdf(0) / 0.55  # of the detection to the miss, which leaves it at 0.42
    for names, is_detected in [('a', False), ('ab', True)]:
        tracker = pfl.MultisensorTracker(
            [pfl.SensorProfile(LINE, 0.5, 0.55, name) for name in names],
            pfl.MixturePredictor(RandomWalk(0)),
            prior_tracks=[Track([GaussianState([0], [[1e-6]], T0)])])
        (track,) = tracker.update_tracker(
            at(1), {Detection([0], at(1), metadata={'sensor': name}) for name in names})[1]
        for report in tracker.associations:
            assert float(report.hypotheses[track][1].probability) == pytest.approx(
                ratio / (1 + ratio), abs=0.01)
        assert isinstance(track.state, Update) == is_detected


def test_the_example_gives_exact_weights_and_a_hard_assignment():
    tables = EXAMPLE['main']()
    assert tables['exact JPDA'] == pytest.approx(tables['default'], abs=1e-6)
    assert tables['best assignment'] == pytest.approx(np.eye(4)[[1, 2]], abs=1e-6)


def test_an_override_serves_a_whole_run():
    _, scans = square_scene(6)
    tracker = square_tracker(data_associator=EXAMPLE['BestAssignment'](pfl.MixtureHypothesiser()))
    hard, soft = record(run(tracker, scans)), record(run(square_tracker(), scans))
    assert hard != soft
    assert np.array(sorted(means[-1] for _, means in hard)) == pytest.approx(
        np.array(sorted(means[-1] for _, means in soft)), abs=0.3)


@pytest.mark.parametrize('spoil, words', [
    (lambda kappa, iota: (kappa[1:], iota), 'log_kappa of Own.messages must be shaped'),
    (lambda kappa, iota: (kappa, iota * np.nan), 'log_iota of Own.messages must be finite')])
def test_wrong_messages_are_refused_by_name(spoil, words):
    class Own(pfl.SPADataAssociator):
        def messages(self, *edges):
            return spoil(*super().messages(*edges))

    with pytest.raises(ValueError, match=words):
        run(square_tracker(data_associator=Own(pfl.MixtureHypothesiser())), square_scene(2)[1])
