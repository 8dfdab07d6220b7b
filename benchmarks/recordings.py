"""Track a public recording from the speed of its signal alone, and score the tracks.

First convert it with benchmarks/convert_recordings.py. Then, for example:

    python benchmarks/recordings.py fp1 --speed 331.0

The folder has `receivers.csv`, `arrivals.csv` or `tdoa.csv`, and perhaps `reference.csv`. The last
has the columns `time,x,y` and perhaps `z`, and serves only for the score.
"""
import argparse
import csv
import datetime
import time
from pathlib import Path

import numpy as np

import stonesoup_pfl as pfl


def seconds_of(stamp: datetime.datetime) -> float:
    return stamp.replace(tzinfo=datetime.timezone.utc).timestamp()


def errors_of(tracks: list, times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From each place (N, d) to the nearest track at its time. Infinite if there is none then."""
    errors = np.full(len(times), np.inf)
    for track in tracks:
        track_times = np.array([seconds_of(state.timestamp) for state in track])
        positions = np.array([np.ravel(state.mean)[::2] for state in track], dtype=float)
        step = np.median(np.diff(track_times)) if len(track) > 1 else 0.0
        is_alive = (times >= track_times[0] - step) & (times <= track_times[-1] + step)
        gaps = [np.interp(times, track_times, positions[:, axis]) - places[:, axis]
                for axis in range(places.shape[1])]
        errors = np.where(is_alive, np.minimum(errors, np.linalg.norm(gaps, axis=0)), errors)
    return errors


def score(folder: Path, speed: float) -> str:
    """Track the recording from the speed alone."""
    measurements = folder / 'arrivals.csv'
    if not measurements.exists():
        measurements = folder / 'tdoa.csv'
    if not measurements.exists():
        raise SystemExit(f'{folder} has neither arrivals.csv nor tdoa.csv')
    started = time.perf_counter()
    tracks = pfl.track_recording(
        measurements, folder / 'receivers.csv', {'propagation_speed': speed}).tracks
    line = f'{len(tracks)} tracks in {time.perf_counter() - started:.0f} s'
    if not (folder / 'reference.csv').exists():
        return line
    with (folder / 'reference.csv').open(newline='', encoding='utf-8') as file:
        reference = list(csv.DictReader(file))
    axes = [axis for axis in 'xyz' if axis in reference[0]]
    times = [seconds_of(datetime.datetime.fromisoformat(row['time'].removesuffix('Z')))
             for row in reference]
    places = [[float(row[axis]) for axis in axes] for row in reference]
    errors = errors_of(tracks, np.array(times), np.array(places))
    median, worst_tenth = np.quantile(errors, [0.5, 0.9], method='nearest')
    return f'{line}; error: median {median:.3g} m, nine in ten under {worst_tenth:.3g} m'


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('folder', type=Path)
    parser.add_argument('--speed', type=float, required=True, help='of the signal, in m/s')
    arguments = parser.parse_args()
    print(score(arguments.folder, arguments.speed))


if __name__ == '__main__':
    main()
