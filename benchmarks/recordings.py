"""Convert a public recording to the command's files, or track one and score it.

Clone the sources that docs/results.md names. Then, for example:

    python benchmarks/recordings.py gunshots CLONE/data/PittsburghPA_DQV_2018-12-18/FP1 fp1
    python benchmarks/recordings.py score fp1 --speed 331.0
    python benchmarks/recordings.py canal CLONE canal
    python benchmarks/recordings.py score canal --speed 1469.9

A converted folder has `receivers.csv`, `arrivals.csv` or `tdoa.csv`, and `reference.csv`. The last
has the columns `time,x,y` and perhaps `z`, and serves only for the score.
"""
import argparse
import csv
import datetime
import json
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import stonesoup_pfl as pfl

CANAL_START = datetime.datetime(2015, 10, 6, 10, 33, 24, 433384)  # the source's time zero
CANAL_MOORING = 'ST15'  # the station that the tag was fixed to
CANAL_PINGS = 500
MIN_ARRIVALS = 3  # that can locate a ping in a plane


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(newline='', encoding='utf-8') as file:
        return list(csv.DictReader(file))


def write_recording(folder: Path, receivers: dict[str, tuple[float, float]],
                    pings: list[list[tuple[str, str]]], place: tuple[float, float]) -> None:
    """Each ping is a list of receivers and ISO times. All came from the one `place`."""
    tables = {'receivers': [('receiver', 'x', 'y')], 'arrivals': [('ping', 'receiver', 'time')],
              'reference': [('time', 'x', 'y')]}
    for name, (x, y) in sorted(receivers.items()):
        tables['receivers'].append((name, f'{x:.2f}', f'{y:.2f}'))
    for number, arrivals in enumerate(pings, 1):
        tables['arrivals'] += [(number, name, stamp) for name, stamp in arrivals]
        first = min(stamp for _, stamp in arrivals)
        tables['reference'].append((first, f'{place[0]:.2f}', f'{place[1]:.2f}'))
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        with (folder / f'{name}.csv').open('w', newline='', encoding='utf-8') as file:
            csv.writer(file).writerows(rows)


def convert_gunshots(source: Path, folder: Path) -> None:
    """One firing position: the pulses that the source assigned to each shot, without heights."""
    def load(test: Path, kind: str):
        return json.loads((test / f'{test.name}.{kind}.json').read_text(encoding='utf-8'))

    tests = sorted(source.glob('test_*'))
    if not tests:
        raise SystemExit(f'{source} has no test_* folders: give one firing position, such as FP1')
    positions, pings = defaultdict(list), []
    for test in tests:
        pulses = {pulse['pulse_uuid']: pulse for pulse in load(test, 'allpulses')}
        for shot in load(test, 'nlos-tuples'):
            heard = [pulses[uuid] for uuid in shot['pulse_uuids']]
            pings.append([(pulse['serial_number'], pulse['arrival_time_utc']) for pulse in heard])
            for pulse in heard:  # each has the microphone's own estimate of its position
                location = pulse['location']
                positions[pulse['serial_number']].append((location['x'], location['y']))
    receivers = {name: tuple(np.median(places, axis=0)) for name, places in positions.items()}
    survey = load(tests[0], 'survey')['survey_location']
    write_recording(folder, receivers, pings, (survey['x'], survey['y']))


def convert_canal(source: Path, folder: Path) -> None:
    """The moored tag's first pings, from a table with a column of seconds for each station."""
    stations = {row['station_name']: (float(row['X']), float(row['Y']))
                for row in read_table(source / 'Receiver_location.csv')}
    rows = read_table(source / 'fixed_positions' / 'TOA_data_sample_65043.csv')
    receivers = {name: place for name, place in stations.items() if name in rows[0]}
    pings = []
    for row in rows:
        arrivals = []
        for name in receivers:
            if row[name] != 'NA':
                arrival = CANAL_START + datetime.timedelta(seconds=float(row[name]))
                arrivals.append((name, arrival.isoformat(timespec='microseconds')))
        if len(arrivals) >= MIN_ARRIVALS:
            pings.append(arrivals)
    write_recording(folder, receivers, pings[:CANAL_PINGS], stations[CANAL_MOORING])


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
    started = time.perf_counter()
    tracks = pfl.track_recording(
        measurements, folder / 'receivers.csv', {'propagation_speed': speed}).tracks
    line = f'{len(tracks)} tracks in {time.perf_counter() - started:.0f} s'
    if not (folder / 'reference.csv').exists():
        return line
    reference = read_table(folder / 'reference.csv')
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
    commands = parser.add_subparsers(dest='command', required=True)
    converters = {'gunshots': convert_gunshots, 'canal': convert_canal}
    for name, converter in converters.items():
        command = commands.add_parser(name, help=converter.__doc__)
        command.add_argument('source', type=Path)
        command.add_argument('folder', type=Path)
    command = commands.add_parser('score', help=score.__doc__)
    command.add_argument('folder', type=Path)
    command.add_argument('--speed', type=float, required=True, help='of the signal, in m/s')
    arguments = parser.parse_args()
    if arguments.command == 'score':
        print(score(arguments.folder, arguments.speed))
    else:
        converters[arguments.command](arguments.source, arguments.folder)


if __name__ == '__main__':
    main()
