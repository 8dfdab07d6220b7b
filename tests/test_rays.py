"""Objects that one sensor of bearings sees, so that their ranges are known only from the prior."""
from dataclasses import replace

import numpy as np
import pytest
from helpers import at, window_of
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.detection import Detection

import stonesoup_pfl as pfl
from stonesoup_pfl._learning_loop import Iteration
from stonesoup_pfl.learner import _TrackerProblem
from stonesoup_pfl.learning.measurement_term import LinearisedTrajectories
from stonesoup_pfl.trajectory import uncertainty
from stonesoup_pfl.trajectory.hypothesis import Hypothesis
from stonesoup_pfl.trajectory.score import fit

NOISE = 0.003
ACCELERATION = 0.3
SPEED = 2.0
BEARING = Cartesian2DToBearing(4, (0, 2), np.array([[NOISE**2]]))
REGION = np.array([[300, 3000], [-1500, 1500]])


def tracker_of(motion=None):
    return pfl.build_tracker(
        [pfl.SensorProfile(BEARING, 0.95, 1e-3)], birth_region=REGION, birth_velocity_std=SPEED,
        transition_model=motion or pfl.DiscreteConstantVelocity(ACCELERATION, num_axes=2),
        initial_objects=1, check_model=False)


def bearings_of(seed, count):
    """Of one object that is drawn from the model."""
    generator = np.random.default_rng(seed)
    pushes = generator.normal(0, ACCELERATION, (count, 2))
    velocities = generator.normal(0, SPEED, 2) + pushes.cumsum(axis=0)
    places = generator.uniform(*REGION.T) + (velocities - pushes / 2).cumsum(axis=0)
    return np.arctan2(places[:, 1], places[:, 0]) + generator.normal(0, NOISE, count)


def scans_of(*objects):
    return [(at(scan), {Detection([bearing], at(scan), BEARING) for bearing in bearings})
            for scan, bearings in enumerate(zip(*objects))]


def along(window, detections, distance):
    """The hypothesis that starts its search at this range."""
    bearings = window.table.values[detections, 0]
    states = np.zeros((len(bearings), 4))
    states[:, 0], states[:, 2] = distance * np.cos(bearings), distance * np.sin(bearings)
    return Hypothesis.with_narrow_noise(detections, states, origin=-1)


@pytest.mark.parametrize('seed', range(4))
def test_a_trajectory_that_may_manoeuvre_converges_on_one_score_from_any_range(seed):
    calm = pfl.DiscreteConstantVelocity(ACCELERATION, num_axes=2)
    motion = pfl.SwitchingTransitionModel([calm, calm], np.array([[0.98, 0.02], [0.3, 0.7]]),
                                          noise_scales=[1, 8])
    window = window_of(tracker_of(motion), scans_of(bearings_of(seed, 200)))
    fits = [fit(window, along(window, np.arange(200), distance)) for distance in (100, 1000, 8000)]
    assert all(trajectory.has_converged for trajectory in fits)
    assert np.ptp([trajectory.score for trajectory in fits]) < 1


def test_a_trajectory_is_not_averaged_with_a_sample_on_another_bearing():
    window = window_of(tracker_of(), scans_of(np.full(20, 0.6), np.full(20, 0.7)))
    first, second = (np.flatnonzero(np.isclose(window.table.values[:, 0], bearing))
                     for bearing in (0.6, 0.7))
    best, other = (fit(window, along(window, detections, 1500)) for detections in (first, second))
    [sampled] = uncertainty.from_samples(window, [best], [[other]])
    assert not sampled.mean_shifts.any()


def test_the_likeliest_motion_is_the_true_one_though_smaller_paths_give_the_same_bearings():
    factors = [0.3, 0.5, 1, 2, 3]
    totals = np.zeros(len(factors))
    for seed in range(8):
        problem = _TrackerProblem(tracker_of(), scans_of(bearings_of(seed, 100)))
        iteration = Iteration(problem, problem.prior.guess)
        for index, factor in enumerate(factors):
            scaled = replace(iteration.parameters, motion=factor, birth_speed=factor)
            totals[index] += iteration.objective.log_measurements(scaled)
    assert factors[totals.argmax()] == 1


def test_the_evidence_of_a_path_stays_finite_if_its_covariances_are_from_other_slopes():
    problem = _TrackerProblem(tracker_of(), scans_of(bearings_of(0, 5)))
    iteration = Iteration(problem, problem.prior.guess)
    [stretch] = iteration.objective.stretches
    [fitted] = stretch.trajectories
    stale = replace(fitted, covars=fitted.covars + 1e4 * np.eye(4), pulls=1e3 * fitted.pulls)
    linearised = LinearisedTrajectories(
        [stretch._replace(trajectories=[stale])], iteration.parameters, problem.unit_motion,
        problem.interval)
    log_evidence, _ = linearised.log_evidence(
        iteration.parameters, linearised.arrays, linearised.residuals[:, None], np.ones(5), None)
    assert log_evidence < iteration.objective.log_measurements(iteration.parameters) + 5 * 4 / 2
