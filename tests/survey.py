"""A made-up site, as files: six receivers in a ring, and objects that move among them."""
import csv
from itertools import combinations
from pathlib import Path

import numpy as np
from helpers import T0, at

import stonesoup_pfl as pfl

SPEED = 1500.0
NOISE = 1e-4
ACCELERATION = 0.05
PLACES = 100 * np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * 1.03])
RING = [(a, (a + step) % 6) for a in range(6) for step in (1, 2)]
ALL_PAIRS = list(combinations(range(6), 2))
KNOWN = {'propagation_speed': SPEED, 'birth_region': [[-70, 70], [-70, 70]]}
TOLD = KNOWN | {'scan_interval': 1, 'noise_std': NOISE, 'prob_detect': 0.8, 'clutter_rate': 1,
                'acceleration_std': ACCELERATION, 'prob_survival': 0.99, 'birth_rate': 0.03,
                'birth_velocity_std': 0.5}


def noise(pair, scan, number, generator):
    return generator.normal(0, NOISE)


class Survey:
    """Writes the files of delays and receivers, and keeps the `truth`: places by scan and object.

    `error` gives one delay's, from the pair, the scan, the object's number and a generator. The
    delays are made with the `places` and the `speed`, but the files always state `PLACES`. Objects
    start within `width` of the middle, and accelerate 30 times as much in the scans of `bursts`.
    Receivers move by `drift` in each scan.
    """

    def __init__(self, folder, seed=0, scans=40, objects=2, pairs=RING, error=noise, repeats=1,
                 prob_detect=0.8, clutter=1.0, places=PLACES, speed=SPEED, bursts=(), drift=0.0,
                 heard=lambda scan: True, width=40, lives=lambda scan, number: True):
        generator = np.random.default_rng(seed)
        self.folder, self.truth = Path(folder), []
        place = generator.uniform(-width, width, (objects, 2))
        velocity = np.zeros((objects, 2))
        rows = []
        for scan in range(scans):
            acceleration_std = 30 * ACCELERATION if scan in bursts else ACCELERATION
            acceleration = generator.normal(0, acceleration_std, place.shape)
            place = place + velocity + acceleration / 2
            velocity = velocity + acceleration
            self.truth.append(place)
            ranges = np.linalg.norm(place[:, None] - (places + scan * np.asarray(drift)), axis=2)
            for a, b in pairs:
                delays = []
                for number in range(objects):
                    if generator.random() < prob_detect and heard(scan) and lives(scan, number):
                        exact = (ranges[number, a] - ranges[number, b]) / speed
                        delays += [exact + error((a, b), scan, number, generator)
                                   for _ in range(repeats)]
                longest = np.linalg.norm(places[a] - places[b]) / abs(speed)
                delays += list(generator.uniform(-longest, longest, generator.poisson(clutter)))
                rows += [f'{at(scan)},R{a},R{b},{delay:.9f}\n' for delay in delays]
        self.delays, self.receivers = self.folder / 'delays.csv', self.folder / 'receivers.csv'
        self.delays.write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(rows))
        self.receivers.write_text('receiver,x,y,time\n' + ''.join(
            f'R{number},{x},{y},{at(scan)}\n' for scan in (0, scans)
            for number, (x, y) in enumerate(PLACES + scan * np.asarray(drift))))

    def track(self, settings, **options):
        self.output = self.folder / 'tracks.csv'
        return pfl.track_recording(
            self.delays, self.receivers, settings, output=self.output, **options)

    def errors(self):
        """Of each row of the last output: its distance from an object, and its stated spread."""
        rows = list(csv.DictReader(self.output.read_text().splitlines()))
        scans = [round((T0.fromisoformat(row['time']) - T0).total_seconds()) for row in rows]
        places = np.array([[float(row['x']), float(row['y'])] for row in rows])
        stds = np.array([[float(row['std_x']), float(row['std_y'])] for row in rows])
        distances = np.linalg.norm(np.array(self.truth)[scans] - places[:, None], axis=2)
        return distances.min(axis=1), np.linalg.norm(stds, axis=1)
