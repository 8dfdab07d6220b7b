"""Time bearings against delays and two threads against one, and see that loops vectorise."""
import re
import time

import numba
import numpy as np
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl
from stonesoup_pfl.core import expansion, flow, geometry, importance, linalg
from stonesoup_pfl.study import Scenario

NOISE_STD = 1e-3
CLUTTER_RATE = 5
CLUTTER_HALF_WIDTH = 0.7  # about the measurement of the origin
#: The scans that are timed of each preset. None is the default tracker.
NUM_SCANS = {None: 40, 'SPA-PF': 12, 'SPA-UT': 12, 'SPA-UT-1': 3, 'SPA-UT-2': 3, 'SPA-PM': 2}
#: Multiplying, dividing or taking the root of several doubles at once, on x86 and on ARM.
PACKED_INSTRUCTION = r'(?:mul|div|sqrt|fn?madd\d*)pd\b|fmul\S*\s+v\d+\.2d|fmul\.2d'


def ring_of_models(bearings: bool) -> list:
    """Twelve sensors. A pair's baseline is 1, so its delay has the angular error of a bearing."""
    models = []
    for angle in np.arange(12) * np.pi / 6:
        place = 1500 * np.array([np.cos(angle), np.sin(angle)])
        if bearings:
            models.append(Cartesian2DToBearing(
                4, (0, 2), [[NOISE_STD**2]], translation_offset=StateVector(place)))
        else:
            pair = [place, place + [-np.sin(angle), np.cos(angle)]]
            models.append(pfl.TDOAMeasurementModel(4, (0, 2), [[NOISE_STD**2]], pair, 1))
    return models


def simulate(models: list) -> list:
    """Scans of the study's eight objects, in a plane, with clutter."""
    generator = np.random.default_rng(0)
    scenario = Scenario(num_scans=100)
    simulation = scenario.simulate()
    scans = []
    for now in scenario.times:
        truths = [State(truth.state_vector[:4]) for truth in simulation.truth_at(now)]
        detections = set()
        for model in models:
            values = [float(model.function(truth).item()) + generator.normal(0, NOISE_STD)
                      for truth in truths]
            centre = float(model.function(State(np.zeros(4))).item())
            offsets = generator.uniform(
                -CLUTTER_HALF_WIDTH, CLUTTER_HALF_WIDTH, generator.poisson(CLUTTER_RATE))
            values.extend(centre + offsets)
            detections.update(Detection([value], now, model) for value in values)
        scans.append((now, detections))
    return scans


def scan_time(bearings: bool) -> float:
    """Seconds of processor time for a scan of bearings, or else of delays."""
    models = ring_of_models(bearings)
    scans = simulate(models)
    clutter_density = CLUTTER_RATE / (2 * CLUTTER_HALF_WIDTH)
    for _ in range(2):  # the first pass loads the compiled code
        tracker = pfl.build_tracker(
            [pfl.SensorProfile(model, 0.9, clutter_density) for model in models], detector=scans,
            birth_region=[[-1000, 1000]] * 2, birth_velocity_std=2.2, acceleration_std=0.1)
        started = time.process_time()
        list(tracker)
    return (time.process_time() - started) / len(scans)


def preset_time(preset: str | None, scans: int, threads: int) -> float:
    """Seconds on the clock for a scan, after a first one that is not timed."""
    scenario = Scenario(num_scans=scans + 1)
    tracker = scenario.tracker(preset=preset, detector=list(scenario.simulate()))
    tracker.updater.num_threads = threads
    if tracker.initiator.updater is not None:
        tracker.initiator.updater.num_threads = threads
    next(tracker)
    started = time.perf_counter()
    list(tracker)
    return (time.perf_counter() - started) / scans


def packed_instructions(function: numba.core.dispatcher.Dispatcher) -> int:
    """Cached code cannot be inspected, so this compiles it again with the same options."""
    options = {key: value for key, value in function.targetoptions.items() if key != 'nopython'}
    options['pipeline_class'] = function._compiler.pipeline_class  # which links its callees
    fresh = numba.njit(function.signatures[0], **options)(function.py_func)
    return len(re.findall(PACKED_INSTRUCTION, fresh.inspect_asm(fresh.signatures[0])))


def main() -> None:
    delays, bearings = scan_time(bearings=False), scan_time(bearings=True)
    print(f'delays {1e3 * delays:.1f} ms a scan, bearings {1e3 * bearings:.1f} ms: '
          f'{bearings / delays:.2f} times')

    pfl.precompile()
    for preset, scans in NUM_SCANS.items():
        repeats = [[preset_time(preset, scans, threads) for threads in (1, 2)] for _ in range(2)]
        serial, parallel = np.min(repeats, axis=0)
        print(f'{preset or "default":9} {1e3 * serial:5.0f} ms a scan on one thread, '
              f'{1e3 * parallel:5.0f} on two: {serial / parallel:.2f} times as fast')

    # A function has a signature to compile again only once Python has called it.
    stack = linalg.identities(2, 1)
    linalg.multiply(stack, stack)
    linalg.gram(stack)
    linalg.solve_lower(stack, stack)
    expansion.linearisation_error(np.zeros((1, 6, 1)), stack)
    for function in (linalg.multiply, linalg.gram, linalg.solve_lower, geometry.delays,
                     expansion.linearisation_error, flow.advance, importance.place,
                     importance.log_weights, importance.weighted_moments):
        print(f'{function.__name__:20} {packed_instructions(function):3} packed instructions')


if __name__ == '__main__':
    main()
