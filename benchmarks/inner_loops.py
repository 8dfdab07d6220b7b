"""Bearings against delays, threads, and whether the inner loops vectorise."""
import re
import time

import numba
import numpy as np
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection

import stonesoup_pfl as pfl
from stonesoup_pfl.core import expansion, flow, geometry, importance, linalg
from stonesoup_pfl.study import Scenario


def scan_time(bearings: bool) -> float:
    """Eight objects in a plane, twelve sensors of equal angular error, and five false alarms."""
    generator, models = np.random.default_rng(0), []
    for angle in np.arange(12) * np.pi / 6:
        place = 1500 * np.array([np.cos(angle), np.sin(angle)])
        pair = [place, place + [-np.sin(angle), np.cos(angle)]]
        models.append(
            Cartesian2DToBearing(4, (0, 2), [[1e-6]], translation_offset=StateVector(place))
            if bearings else pfl.TDOAMeasurementModel(4, (0, 2), [[1e-6]], pair, 1))
    scenario = Scenario(num_scans=100)
    simulation, scans = scenario.simulate(), []
    for now in scenario.times:
        truths = [type(one)(one.state_vector[:4]) for one in simulation.truth_at(now)]
        scans.append((now, set()))
        for model in models:
            centre = float(model.function(type(truths[0])(np.zeros(4))).item())
            values = [float(model.function(one).item()) + generator.normal(0, 1e-3)
                      for one in truths]
            values += list(centre + generator.uniform(-0.7, 0.7, generator.poisson(5)))
            scans[-1][1].update(Detection([value], now, model) for value in values)
    for _ in range(2):  # the first pass loads the compiled code
        tracker = pfl.build_tracker(
            [pfl.SensorProfile(model, 0.9, 5 / 1.4) for model in models], detector=scans,
            birth_region=[[-1000, 1000]] * 2, birth_velocity_std=2.2, acceleration_std=0.1)
        started = time.process_time()
        list(tracker)
    return (time.process_time() - started) / len(scans)


def preset_time(preset: str | None, scans: int, threads: int) -> float:
    scenario = Scenario(num_scans=scans + 1)
    tracker = scenario.tracker(preset=preset, detector=list(scenario.simulate()))
    for updater in filter(None, (tracker.updater, tracker.initiator.updater)):
        updater.num_threads = threads
    next(tracker)
    started = time.perf_counter()
    list(tracker)
    return (time.perf_counter() - started) / scans


def packed_instructions(function: numba.core.dispatcher.Dispatcher) -> int:
    """Cached code cannot be inspected, so this compiles it again with the same options."""
    options = {key: value for key, value in function.targetoptions.items() if key != 'nopython'}
    fresh = numba.njit(function.signatures[0], **options)(function.py_func)
    return len(re.findall(r'(?:mul|div|sqrt|fn?madd\d*)pd\b|fmul\S*\s+v\d+\.2d|fmul\.2d',
                          fresh.inspect_asm(fresh.signatures[0])))


if __name__ == '__main__':
    delays, bearings = scan_time(False), scan_time(True)
    print(f'delays {1e3 * delays:.1f} ms a scan, bearings {1e3 * bearings:.1f} ms: '
          f'{bearings / delays:.2f} times')
    pfl.precompile()
    for preset, scans in ((None, 40), ('SPA-PF', 12), ('SPA-UT', 12), ('SPA-UT-1', 3),
                          ('SPA-UT-2', 3), ('SPA-PM', 2)):
        one, two = np.min([[preset_time(preset, scans, threads) for threads in (1, 2)]
                           for _ in range(2)], axis=0)
        print(f'{preset or "default":9} {1e3 * one:5.0f} ms a scan on one thread, '
              f'{1e3 * two:5.0f} on two: {one / two:.2f} times as fast')
    stack = linalg.identities(2, 1)
    linalg.multiply(stack, stack), linalg.gram(stack), linalg.solve_lower(stack, stack)
    expansion.linearisation_error(np.zeros((1, 6, 1)), stack)
    for function in (linalg.multiply, linalg.gram, linalg.solve_lower, geometry.delays,
                     expansion.linearisation_error, flow.advance, importance.place,
                     importance.log_weights, importance.weighted_moments):
        print(f'{function.__name__:20} {packed_instructions(function):3} packed instructions')
