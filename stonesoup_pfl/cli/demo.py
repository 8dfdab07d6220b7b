"""`stonesoup-pfl demo`: track the paper's scenario, and save a picture and its input files."""
import datetime
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.state import State
from stonesoup.types.track import Track
from tqdm import tqdm

from ..batch.scan import Scan, parts_of
from ..offline import OfflineTracker
from ..study.reference import Oracle
from ..study.scenario import BIRTH_AND_DEATH, CUTOFF, SOUND_SPEED, Scenario, Simulation
from ..study.scoring import score_scan
from ..support import checks
from ..tables.output import check_output_path, save_figure, write_atomically
from ..writer import sort_by_id
from . import demo_lake
from .waiting import compile_with_progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ('demo.png', 'tdoa.csv', 'receivers.csv', 'settings.yaml', 'arrivals.csv',
         'hydrophones.csv')


class _Comparison(NamedTuple):
    """The scenario as three methods track it. Each has its OSPA in every scan."""

    tracks: set[Track]  # of the filter
    seconds: list[float]  # that the filter took for each scan
    filter_ospa: list[float]
    oracle_ospa: list[float]
    offline_ospa: list[float]
    rows: list[str]  # of the file of delays


def _compare(scenario: Scenario, simulation: Simulation) -> _Comparison:
    def ospa(estimates: Iterable[State], now: datetime.datetime) -> float:
        return score_scan(estimates, simulation.truth_at(now))[0]

    result = _Comparison(set(), [], [], [], [], [])
    tracker, oracle = scenario.tracker(), Oracle.of(simulation)
    scans = []
    compile_with_progress()
    for now, detections in tqdm(simulation, total=scenario.num_scans, unit='scan'):
        # As arrays, the detections take far less memory.
        scan = Scan([replace(part, detections=None) for part in parts_of(detections, now)])
        scans.append((now, scan))
        started = time.perf_counter()
        _, declared = tracker.update_tracker(now, scan)
        result.seconds.append(time.perf_counter() - started)
        result.tracks.update(declared)
        result.filter_ospa.append(ospa(sort_by_id(declared), now))
        result.oracle_ospa.append(ospa(oracle(now, detections), now))
        result.rows.extend(sorted(_delay_row(now, detection) for detection in detections))
    for now, declared in OfflineTracker(tracker, scans, progress=True):
        result.offline_ospa.append(ospa(sort_by_id(declared), now))
    return result


def _delay_row(now: datetime.datetime, detection: Detection) -> str:
    receivers = detection.metadata['sensor'].replace('-', ',')
    return f'{now.isoformat()},{receivers},{detection.state_vector.item()!r}\n'


def _write_inputs(scenario: Scenario, rows: list[str], folder: Path) -> None:
    """Write the scenario as the three files that `track` takes."""
    write_atomically(folder / 'tdoa.csv', 'time,receiver_a,receiver_b,tdoa\n' + ''.join(rows))
    lines = ['receiver,x,y,z,array\n']
    for array, receivers in scenario.arrays.items():
        for name, (x, y, z) in receivers.items():
            lines.append(f'{name},{x:.6f},{y:.6f},{z:.6f},{array}\n')
    write_atomically(folder / 'receivers.csv', ''.join(lines))
    settings = {'scan_interval': 1.0, 'propagation_speed': SOUND_SPEED,
                'noise_std': scenario.noise_std, 'prob_detect': scenario.prob_detect,
                'clutter_rate': scenario.clutter_rate,
                'acceleration_std': scenario.acceleration_std, **BIRTH_AND_DEATH, 'seed': 0}
    write_atomically(folder / 'settings.yaml',
                     ''.join(f'{key}: {value}\n' for key, value in settings.items()))


def _places(track: Track) -> np.ndarray:
    """The rows are x, y and z."""
    return np.hstack([state.state_vector for state in track])[::2]


def _picture(simulation: Simulation, result: _Comparison) -> 'Figure':
    from matplotlib.figure import Figure  # not sooner, since compiling needs the memory

    figure = Figure(figsize=(13, 5.5), layout='constrained')
    space = figure.add_subplot(1, 2, 1, projection='3d', title='Tracks over the truth (grey)')
    for truth in simulation.truths:
        space.plot(*_places(truth), color='0.75', lw=5)
    for track in sort_by_id(result.tracks):
        space.plot(*_places(track))
    space.set(xlabel='x (m)', ylabel='y (m)', zlabel='z (m)')
    space.zaxis.labelpad = 14  # clear of the long numbers of the depths
    space.tick_params(axis='z', pad=7)
    panel = figure.add_subplot(1, 2, 2, xlabel='scan', ylabel='OSPA (m)',
                               title=f'OSPA, with a cutoff of {CUTOFF:g} m')
    for name, ospa in (('tracker', result.filter_ospa),
                       ('a filter told every association', result.oracle_ospa),
                       ('offline, with hindsight', result.offline_ospa)):
        panel.plot(np.arange(1, len(ospa) + 1), ospa, label=f'{name}: {np.mean(ospa):.2f}')
    panel.set_ylim(bottom=0)
    panel.legend()
    return figure


def demo(output: Path, seed: int, scans: int) -> None:
    scenario = Scenario(num_scans=checks.whole_number('--scans', scans))
    simulation = scenario.simulate(seed)
    output.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        check_output_path(output / name)
    result = _compare(scenario, simulation)
    _write_inputs(scenario, result.rows, output)
    demo_lake.write_lake(output / 'arrivals.csv', output / 'hydrophones.csv', seed)
    save_figure(_picture(simulation, result), output / 'demo.png')

    print(f'{len(result.tracks)} tracks for {len(simulation.truths)} objects; '
          f'median {1e3 * np.median(result.seconds):.0f} ms a scan')
    print(f'mean OSPA {np.mean(result.filter_ospa):.2f} m '
          f'(oracle {np.mean(result.oracle_ospa):.2f} m); '
          f'offline {np.mean(result.offline_ospa):.2f} m')
    print(f'picture: {output / "demo.png"}')
    print('to track two tagged fish from their arrival times:')
    print(f'  stonesoup-pfl track {output / "arrivals.csv"} '
          f'--receivers {output / "hydrophones.csv"} --speed {demo_lake.SPEED:g} '
          f'--output {output / "fish.csv"}')
    print("to track the picture's objects from their delays:")
    print(f'  stonesoup-pfl track {output / "tdoa.csv"} --receivers {output / "receivers.csv"} '
          f'--settings {output / "settings.yaml"} --output {output / "tracks.csv"}')
