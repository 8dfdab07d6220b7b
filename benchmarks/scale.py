"""Time, error and peak memory as a problem grows, each case in a process of its own."""
import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.detection import Detection, TrueDetection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import GaussianState

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario
from stonesoup_pfl.study.reference import Oracle
from stonesoup_pfl.study.scenario import START, STEP

Scene = tuple[pfl.MultisensorTracker, Oracle, Iterable]


def ocean(seed: int, **changes: int) -> Scene:
    """The paper's scenario. More objects than its eight are told as a higher birth rate."""
    scenario = Scenario(**changes)
    simulation = scenario.simulate(seed)
    return (scenario.tracker(max_history=1, birth_rate=0.05 * scenario.num_objects / 8),
            Oracle.of(simulation), simulation)


def field(seed: int, count: int) -> Scene:
    """One object to a hectare, and a tenth as many false alarms on each of three position sensors.

    The objects appear over the first 20 of 40 scans.
    """
    generator, side = np.random.default_rng(seed), 100 * count**0.5
    motion = pfl.DiscreteConstantVelocity(0.1, num_axes=2)
    models = [LinearGaussian(4, (0, 2), np.eye(2)) for _ in range(3)]
    truths, scans, matrix = [], [], motion.matrix(time_interval=STEP)
    for scan in range(40):
        now = START + scan * STEP
        for path in truths:
            push = np.outer(generator.normal(0, 0.1, 2), (0.5, 1)).reshape(4, 1)
            path.append(GroundTruthState(matrix @ path.state_vector + push, now))
        truths += [GroundTruthPath([GroundTruthState(np.column_stack((
            generator.uniform(0, side, 2), generator.normal(0, 2, 2))).ravel(), now)])
            for _ in range(count // 20 if scan < 20 else 0)]
        scans.append((now, [
            TrueDetection(path.state_vector[::2] + generator.normal(size=(2, 1)), timestamp=now,
                          measurement_model=model, groundtruth_path=path)
            for model in models for path in truths if generator.random() < 0.9] + [
            Detection(generator.uniform(0, side, 2), now, model)
            for model in models for _ in range(generator.poisson(count / 10))]))
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, 0.9, count / 10 / side**2) for model in models], max_history=1,
        birth_region=[[0, side]] * 2, birth_velocity_std=2, transition_model=motion,
        birth_rate=count / 40, prob_survival=0.99)
    birth = tracker.initiator.birth_density
    return tracker, Oracle(motion, GaussianState(birth.mean, birth.covar), truths), scans


#: Each has a number of runs. Memory is that of the first.
CASES = {
    'usual': (ocean, 3),
    '80-objects': (partial(ocean, num_objects=80), 3),
    '50-false-alarms': (partial(ocean, clutter_rate=50), 3),
    '2000-scans': (partial(ocean, num_scans=2000), 1),
    '12-sensors': (partial(ocean, num_scans=20), 3),
    '120-sensors': (partial(ocean, num_scans=20, num_arrays=20), 3),
    '1002-sensors': (partial(ocean, num_scans=20, num_arrays=167), 2),
    'field-100': (partial(field, count=100), 3),
    'field-1000': (partial(field, count=1000), 2)}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == 'darwin' else 2**10)


def ospa(tracks: set, truths: list) -> float:
    """Stone Soup's metric would take longer than the tracker, with 80 objects."""
    if not tracks and not truths:
        return 0.0
    if not tracks or not truths:
        return 50.0
    a = np.hstack([np.asarray(track.state_vector) for track in tracks])[::2]
    b = np.hstack([np.asarray(truth.state_vector) for truth in truths])[::2]
    cost = np.minimum(np.linalg.norm(a[:, :, None] - b[:, None], axis=0), 50)
    return (cost[linear_sum_assignment(cost)].sum() + 50 * np.ptp(cost.shape)) / max(cost.shape)


def run(tracker: pfl.MultisensorTracker, oracle: Oracle,
        scans: Iterable) -> tuple[float, float, float, list[float]]:
    """Milliseconds for a scan, MOSPA, the oracle's, and the peak memory after each scan."""
    seconds, scores, memory = 0.0, [], []
    for now, detections in scans:
        started = time.process_time()
        tracks = tracker.update_tracker(now, detections)[1]
        seconds += time.process_time() - started
        scores.append([ospa(estimates, list(oracle.present[now].values()))
                       for estimates in (tracks, oracle(now, detections))])
        memory.append(peak_megabytes())
    return 1e3 * seconds / len(scores), *np.mean(scores, axis=0), memory


def measure(name: str) -> None:
    pfl.precompile()
    run(*field(0, 20))  # which loads the code for its sensors
    scene, runs = CASES[name]
    times, scores, floors, (memory, *_) = zip(*(run(*scene(seed)) for seed in range(runs)))
    print(f'{name:16} {runs} runs, {np.mean(times):6.1f} ms a scan, MOSPA {np.mean(scores):.3f}, '
          f'oracle {np.mean(floors):.3f}, ratio {np.mean(scores) / np.mean(floors):.2f}, '
          f'peak {memory[-1]:.0f} MB ({memory[len(memory) // 4]:.0f} a quarter of the way)')


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('cases', nargs='*', help=f'default: all of {", ".join(CASES)}')
    cases = parser.parse_args().cases or list(CASES)
    if len(cases) == 1:
        measure(cases[0])
    else:
        for case in cases:
            subprocess.run([sys.executable, __file__, case], check=True)
