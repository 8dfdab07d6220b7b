"""What learning costs on the demo's files: true settings with `smooth`, and the speed alone."""
import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

import stonesoup_pfl as pfl
from stonesoup_pfl.study.scenario import SOUND_SPEED, Scenario, Simulation
from stonesoup_pfl.study.scoring import score_scan


def measure(folder: Path, settings: dict[str, object],
            simulation: Simulation) -> tuple[float, float]:
    """MOSPA, and processor time."""
    started = time.process_time()
    result = pfl.track_recording(folder / 'tdoa.csv', folder / 'receivers.csv', settings)
    seconds = time.process_time() - started
    states = [state for track in result.tracks for state in track
              if state.existence_probability > 0.5]
    errors = []
    for now, _ in simulation:
        present = [state for state in states if state.timestamp == now]
        errors.append(score_scan(present, simulation.truth_at(now))[0])
    return float(np.mean(errors)), seconds


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('runs', nargs='?', type=int, default=5)
    runs, figures = parser.parse_args().runs, []
    pfl.precompile()
    for seed in range(runs):
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run([sys.executable, '-m', 'stonesoup_pfl', 'demo', '--output', scratch,
                            '--seed', str(seed)], check=True, capture_output=True)
            told = YAML(typ='safe').load(Path(scratch, 'settings.yaml')) | {'smooth': True}
            figures.append([measure(Path(scratch), settings, Scenario().simulate(seed))
                            for settings in (told, {'propagation_speed': SOUND_SPEED})])
    for name, (mospa, seconds) in zip(('told', 'learnt'), np.mean(figures, axis=0)):
        print(f'{name:7} MOSPA {mospa:.2f} m, {seconds:.1f} s')
