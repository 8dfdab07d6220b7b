"""`stonesoup-pfl demo`: track the paper's scenario, and save a picture and its input files."""
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from stonesoup.types.track import Track
from tqdm import tqdm

from ..batch.scan import Scan, parts_of
from ..offline import OfflineTracker
from ..study.reference import Oracle
from ..study.scenario import BIRTH_AND_DEATH, CUTOFF, SOUND_SPEED, Scenario, Simulation
from ..study.scoring import score_scan
from ..support import checks
from ..tables.output import check_output_path, save_figure, write_whole
from ..writer import by_id
from . import demo_lake
from .waiting import compile_with_progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ('demo.png', 'tdoa.csv', 'receivers.csv', 'settings.yaml', 'arrivals.csv',
         'hydrophones.csv')
LINES = ('tracker', 'a filter told every association', 'offline, with hindsight')


def _write_inputs(scenario: Scenario, rows: list[str], folder: Path) -> None:
    write_whole(folder / 'tdoa.csv', 'time,receiver_a,receiver_b,tdoa\n' + ''.join(rows))
    write_whole(folder / 'receivers.csv', 'receiver,x,y,z,array\n' + ''.join(
        f'{name},{x:.6f},{y:.6f},{z:.6f},{array}\n' for array, receivers in scenario.arrays.items()
        for name, (x, y, z) in receivers.items()))
    settings = {'scan_interval': 1.0, 'propagation_speed': SOUND_SPEED, **{
        name: getattr(scenario, name)
        for name in ('noise_std', 'prob_detect', 'clutter_rate', 'acceleration_std')},
        **BIRTH_AND_DEATH, 'seed': 0}
    write_whole(folder / 'settings.yaml',
                ''.join(f'{key}: {value}\n' for key, value in settings.items()))


def _picture(simulation: Simulation, tracks: set[Track], ospa: np.ndarray) -> 'Figure':
    from matplotlib.figure import Figure  # only now, since compiling needs the memory

    figure = Figure(figsize=(13, 5.5), layout='constrained')
    space = figure.add_subplot(1, 2, 1, projection='3d', title='Tracks over the truth (grey)')
    for paths, style in ((simulation.truths, {'color': '0.75', 'lw': 5}), (by_id(tracks), {})):
        for path in paths:
            space.plot(*np.hstack([state.state_vector for state in path])[::2], **style)
    space.set(xlabel='x (m)', ylabel='y (m)', zlabel='z (m)')
    panel = figure.add_subplot(1, 2, 2, xlabel='scan', ylabel='OSPA (m)',
                               title=f'OSPA, with a cutoff of {CUTOFF:g} m')
    for values, name in zip(ospa.T, LINES):
        panel.plot(np.arange(1, len(values) + 1), values, label=f'{name}: {values.mean():.2f}')
    panel.set_ylim(bottom=0)
    panel.legend()
    return figure


def demo(output: Path, seed: int, scans: int) -> None:
    scenario = Scenario(num_scans=checks.whole('--scans', scans))
    simulation = scenario.simulate(seed)
    output.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        check_output_path(output / name)
    tracker, oracle = scenario.tracker(), Oracle.of(simulation)
    tracks, recorded, rows, scores, seconds = set(), [], [], [], []
    compile_with_progress()
    for now, detections in tqdm(simulation, total=scans, unit='scan'):
        # As arrays, the detections take far less memory.
        scan = Scan([replace(part, detections=None) for part in parts_of(detections, now)])
        recorded.append((now, scan))
        started = time.perf_counter()
        declared = tracker.update_tracker(now, scan)[1]
        seconds.append(time.perf_counter() - started)
        tracks |= declared
        scores.append([score_scan(estimates, simulation.truth_at(now))[0]
                       for estimates in (by_id(declared), oracle(now, detections))])
        rows += sorted(f'{now.isoformat()},{detection.metadata["sensor"].replace("-", ",")},'
                       f'{detection.state_vector.item()!r}\n' for detection in detections)
    for row, (now, declared) in zip(scores, OfflineTracker(tracker, recorded, progress=True)):
        row.append(score_scan(by_id(declared), simulation.truth_at(now))[0])
    ospa = np.array(scores)
    _write_inputs(scenario, rows, output)
    demo_lake.write_lake(output / 'arrivals.csv', output / 'hydrophones.csv', seed)
    save_figure(_picture(simulation, tracks, ospa), output / 'demo.png')
    print(f'{len(tracks)} tracks for {len(simulation.truths)} objects; '
          f'median {1e3 * np.median(seconds):.0f} ms a scan\n'
          f'mean OSPA {ospa[:, 0].mean():.2f} m (oracle {ospa[:, 1].mean():.2f} m); '
          f'offline {ospa[:, 2].mean():.2f} m\n'
          f'picture: {output / "demo.png"}\nto track two tagged fish from their arrival times:\n'
          f'  stonesoup-pfl track {output / "arrivals.csv"} --receivers '
          f'{output / "hydrophones.csv"} --speed {demo_lake.SPEED:g} --output '
          f'{output / "fish.csv"}\nto track the picture\'s objects from their delays:\n'
          f'  stonesoup-pfl track {output / "tdoa.csv"} --receivers {output / "receivers.csv"} '
          f'--settings {output / "settings.yaml"} --output {output / "tracks.csv"}')
