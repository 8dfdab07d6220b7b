"""The demo's second recording: two tagged fish among six hydrophones, as arrival times."""
import datetime
from pathlib import Path

import numpy as np

from ..tables.output import write_atomically

SPEED = 1480.0  # of sound in fresh water
NOISE_STD = 5e-4  # seconds
PROB_HEARD = 0.85  # of a ping, by each hydrophone
START = datetime.datetime(2024, 3, 5, 12)
HYDROPHONES = {'H1': (0, 0), 'H2': (210, -10), 'H3': (230, 190), 'H4': (-15, 205),
               'H5': (100, -45), 'H6': (120, 110)}
#: By tag: the middle of its circle, the radius, and the seconds for one turn.
CIRCLES = {'A69-1601': ((70, 80), 45, 1500), 'A69-1602': ((150, 120), 35, -1100)}
NUM_PINGS = 60  # of each tag
GAP_RANGE = (15, 25)  # of the seconds between them


def write_lake(arrivals: Path, receivers: Path, seed: int) -> None:
    generator = np.random.default_rng(seed)
    heard = []
    for tag, (middle, radius, period) in CIRCLES.items():
        emissions = np.cumsum(generator.uniform(*GAP_RANGE, NUM_PINGS))
        for ping, sent in enumerate(emissions, 1):
            angle = 2 * np.pi * sent / period
            place = np.add(middle, [radius * np.cos(angle), radius * np.sin(angle)])
            for name, position in HYDROPHONES.items():
                if generator.random() < PROB_HEARD:
                    travel = np.linalg.norm(place - position) / SPEED
                    heard.append((sent + travel + generator.normal(0, NOISE_STD), ping, name, tag))
    lines = ['ping,receiver,time,tag\n']
    for seconds, ping, name, tag in sorted(heard):
        time = START + datetime.timedelta(seconds=seconds)
        lines.append(f'{ping},{name},{time.isoformat(timespec="microseconds")},{tag}\n')
    write_atomically(arrivals, ''.join(lines))
    write_atomically(receivers, 'receiver,x,y\n' + ''.join(
        f'{name},{x},{y}\n' for name, (x, y) in HYDROPHONES.items()))
