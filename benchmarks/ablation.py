"""Turn off each of the default tracker's departures from the paper, one at a time.

Prints the change in MOSPA from the default's on the same runs, with its 95% interval, and the
processor time over the default's. `python benchmarks/ablation.py [RUNS [NAME ...]]`
"""
import sys
import time
from functools import partial
from operator import attrgetter

import numpy as np
from scipy.stats import t as student
from stonesoup.metricgenerator.ospametric import OSPAMetric
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import State

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario
from stonesoup_pfl.study.scenario import FIRST_ARRAY, STEP

SCANS = 35
OSPA = OSPAMetric(c=50, p=1)
HYPOTHESISER = 'data_associator.hypothesiser'
WITHOUT = {
    'merging': {'reducer': pfl.KernelResampler(200)},
    'tiles': {'initiator.representation': 'samples', 'initiator.num_tiles': 100},
    'discount': {'initiator.discount_misses': False},
    'screen': {'initiator.screen_cells': 0},
    'review': {'initiator.review_kernels': 0},
    'one-step': {'updater.proposal.pseudo_times': np.geomspace(1e-7, 1, 20)},
    'adaptive': {'updater.adaptive': False},
    'splitting': {f'{HYPOTHESISER}.max_nonlinearity': None},
    'loops': {'data_associator.max_exact': 0},
    'twins': {'initiator.merge_twins': False},
    'ghosts': {'ghost_resolver': None},
}


def hard(seed):
    """The paper's objects, with its worst noise, clutter and detection all at once."""
    scenario = Scenario(noise_std=2e-6, clutter_rate=10, prob_detect=0.85, num_scans=SCANS)
    simulation = scenario.simulate(seed)
    return scenario.tracker, [(now, found, simulation.truth_at(now)) for now, found in simulation]


def pod(seed):
    """Eight objects that appear within 120 m and 30 scans, at one depth."""
    generator = np.random.default_rng(seed)
    centre = generator.uniform([-900, -900, -1200], [900, 900, -600])
    places = centre + generator.uniform(-1, 1, (8, 3)) * [60, 60, 1]
    return drift(places, 30, 60, generator, seed)


def near(seed):
    """Three objects that appear within 100 m of an array on each axis, where the model bends."""
    generator = np.random.default_rng(seed)
    return drift(FIRST_ARRAY + generator.uniform(-100, 100, (3, 3)), 8, 12, generator, seed)


def drift(places, last_birth, num_scans, generator, seed):
    scenario = Scenario(num_scans=num_scans)
    speeds = generator.normal(0, 0.3, places.shape)
    births = generator.integers(last_birth, size=len(places))
    sensors, scans = scenario.sensors(seed), []
    for scan, now in enumerate(scenario.times):
        truths = [GroundTruthState(np.column_stack((place, speed)).ravel(), now)
                  for place, speed, birth in zip(places, speeds, births) if birth <= scan]
        scans.append((now, {one for sensor in sensors
                            for one in sensor.measure(truths, timestamp=now)}, truths))
        pushes = generator.normal(0, scenario.acceleration_std, places.shape)
        pushes[births > scan] = 0
        places, speeds = places + speeds + pushes / 2, speeds + pushes
    return scenario.tracker, scans


def in_turn(seed):
    """Three objects, and four bearing sensors of which one reports in each scan."""
    generator = np.random.default_rng(seed)
    models = [Cartesian2DToBearing(4, (0, 2), np.array([[0.003**2]]),
                                   translation_offset=StateVector(place))
              for place in ([-400, -400], [400, -400], [400, 400], [-400, 400])]
    motion = pfl.DiscreteConstantVelocity(0.05, num_axes=2)
    states = np.stack((generator.uniform(-400, 400, (3, 2)), generator.normal(size=(3, 2))), 2)
    states, births, scans = states.reshape(3, 4), generator.integers(10, size=3), []
    for scan, now in enumerate(Scenario(num_scans=SCANS).times):
        truths = [GroundTruthState(state, now) for state in states[births <= scan]]
        model = scan % len(models)
        values = [models[model].function(one)[0, 0] + generator.normal(0, 0.003)
                  for one in truths if generator.random() < 0.9]
        values += [*generator.uniform(-np.pi, np.pi, generator.poisson(1))]
        looked = MissedDetection(timestamp=now, measurement_model=models[model])
        found = {Detection([Bearing(one)], now, models[model]) for one in values}
        scans.append((now, found or {looked}, truths))
        pushes = np.kron(generator.normal(0, 0.05, (3, 2)), [0.5, 1])
        states[births <= scan] = (states @ motion.matrix(STEP).T + pushes)[births <= scan]
    sensors = [pfl.SensorProfile(model, 0.9, 1 / (2 * np.pi), reports_every_scan=False)
               for model in models]
    return partial(pfl.build_tracker, sensors, transition_model=motion, birth_rate=0.1,
                   birth_region=[[-400, 400]] * 2, birth_velocity_std=1, prob_survival=0.99), scans


def score(build, scans, changes):
    """MOSPA, and processor seconds for a scan."""
    tracker, errors, seconds = build(max_history=1), [], 0.0
    for path, value in changes.items():
        owner, _, name = path.rpartition('.')
        setattr(attrgetter(owner)(tracker) if owner else tracker, name, value)
    for now, detections, truths in scans:
        started = time.process_time()
        tracks = tracker.update_tracker(now, detections)[1]
        seconds += time.process_time() - started
        points = [State(track.state_vector[::2], now) for track in tracks]
        truths = [State(truth.state_vector[::2], now) for truth in truths]
        errors.append(OSPA.compute_OSPA_distance(points, truths).value if points or truths else 0)
    return np.mean(errors), seconds / len(scans)


def main(runs=12, *names):
    names = names or list(WITHOUT)
    for make in (hard, pod, near, in_turn):
        score(*make(0), {})  # loads the compiled code
        # All variants take their turn on each run, so that a busy machine slows them alike.
        usual, *others = np.transpose([
            [score(*scene, changes) for changes in ({}, *map(WITHOUT.get, names))]
            for scene in map(make, range(int(runs)))], (1, 2, 0))
        print(f'{make.__name__}: {usual[0].mean():.2f} m, {1e3 * usual[1].mean():.0f} ms a scan')
        for name, (errors, seconds) in zip(names, others):
            changes = errors - usual[0]
            half = student.ppf(0.975, len(changes) - 1) * changes.std(ddof=1) / len(changes)**0.5
            print(f'  without {name:9} {changes.mean():+6.2f} ± {half:.2f} m, '
                  f'{np.median(seconds / usual[1]):.2f} x the time', flush=True)


if __name__ == '__main__':
    main(*sys.argv[1:])
