"""Time and peak memory of the command, for 20 pings on ever more receivers. Needs a Unix."""
import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SPEED = 1480.0
NOISE_STD = 5e-4
NUM_PINGS = 20
GAP = 25.0  # seconds between pings


def write_site(folder: Path, num_receivers: int) -> np.ndarray:
    """Returns the place of each ping."""
    generator = np.random.default_rng(0)
    receivers = generator.uniform(-150, 150, (num_receivers, 2))
    times = GAP * np.arange(NUM_PINGS)
    places = np.outer(times, [0.1, 0.08]) - 30
    arrivals = times[:, None] + np.linalg.norm(places[:, None] - receivers, axis=2) / SPEED
    arrivals += generator.normal(0, NOISE_STD, arrivals.shape)
    (folder / 'receivers.csv').write_text('receiver,x,y\n' + ''.join(
        f'R{number},{x},{y}\n' for number, (x, y) in enumerate(receivers)))
    (folder / 'arrivals.csv').write_text('ping,receiver,time\n' + ''.join(
        f'{ping},R{number},{seconds:.6f}\n'
        for (ping, number), seconds in np.ndenumerate(arrivals)))
    return places


def measure(num_receivers: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        places, started = write_site(Path(scratch), num_receivers), time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, '-m', 'stonesoup_pfl', 'track', 'arrivals.csv', '--receivers',
             'receivers.csv', '--speed', str(SPEED), '--output', 'tracks.csv', '--pings',
             'pings.csv'], cwd=scratch, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            return 'refused'
        rows = csv.DictReader(Path(scratch, 'pings.csv').read_text().splitlines())
        errors = np.linalg.norm([[float(row[axis]) for axis in 'xy'] for row in rows] - places,
                                axis=1)
    return f'{seconds:.1f} s, {usage.ru_maxrss // 1024} MB, median error {np.median(errors):.3f} m'


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('receivers', nargs='*', type=int, default=[10, 100, 1000])
    counts = parser.parse_args().receivers
    measure(counts[0])  # which compiles whatever is not yet on disk
    for count in counts:
        print(f'{count:5} receivers: {measure(count)}', flush=True)
