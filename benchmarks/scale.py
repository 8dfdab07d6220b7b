"""Time and peak memory at ten times the usual size, each in a process of its own."""
import argparse
import resource
import subprocess
import sys
import time

import numpy as np
from scipy.optimize import linear_sum_assignment

from stonesoup_pfl.study import Scenario

RUNS = 3  # memory is that of the first
CASES = {'usual': Scenario(), 'objects': Scenario(num_objects=80),
         'clutter': Scenario(clutter_rate=50), 'sensors': Scenario(num_arrays=20),
         'scans': Scenario(num_scans=2000)}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == 'darwin' else 2**10)


def ospa(tracks: set, truths: list) -> float:
    """Stone Soup's metric would take longer than the tracker, with 80 objects."""
    if not tracks or not truths:
        return 50.0 * bool(tracks or truths)
    a, b = (np.hstack([np.asarray(one.state_vector) for one in own])[::2]
            for own in (tracks, truths))
    cost = np.minimum(np.linalg.norm(a[:, :, None] - b[:, None], axis=0), 50)
    return (cost[linear_sum_assignment(cost)].sum() + 50 * np.ptp(cost.shape)) / max(cost.shape)


def run(scenario: Scenario, seed: int) -> tuple[float, float, list[float]]:
    """Milliseconds for a scan, MOSPA, and the peak memory after each scan."""
    simulation, tracker = scenario.simulate(seed), scenario.tracker(max_history=1)
    seconds, scores, memory = 0.0, [], []
    for now, detections in simulation:
        started = time.process_time()
        tracks = tracker.update_tracker(now, detections)[1]
        seconds += time.process_time() - started
        scores.append(ospa(tracks, simulation.truth_at(now)))
        memory.append(peak_megabytes())
    return 1e3 * seconds / len(scores), float(np.mean(scores)), memory


def measure(name: str) -> None:
    list(Scenario().tracker(detector=Scenario(num_scans=12).simulate()))  # loads compiled code
    times, scores, (memory, *_) = zip(*(run(CASES[name], seed) for seed in range(RUNS)))
    print(f'{name:8} {np.mean(times):6.1f} ms a scan, MOSPA {np.mean(scores):5.2f} '
          f'({min(scores):.2f} to {max(scores):.2f}), '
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
