"""Convert a public recording to the command's files.

Clone the sources at the commits that docs/results.md names. Then:

    python benchmarks/convert_recordings.py gunshots \\
        CLONE/data/PittsburghPA_DQV_2018-12-18/FP1 fp1
    python benchmarks/convert_recordings.py canal CLONE canal
    python benchmarks/convert_recordings.py fish CLONE fish
    python benchmarks/convert_recordings.py drone CLONE drone

The fish needs `pip install rdata`. Each writes a folder that benchmarks/recordings.py can score.
"""
import argparse
import csv
import datetime
import json
import struct
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

CANAL_START = datetime.datetime(2015, 10, 6, 10, 33, 24, 433384)  # the source's time zero
CANAL_MOORING = 'ST15'  # the station that the tag was fixed to
CANAL_PINGS = 500
MIN_ARRIVALS = 3  # that can locate a ping in a plane

FISH_START = datetime.datetime(2019, 9, 9, 18)  # just before the GPS track
FISH_TAG = 15266  # the one that has a GPS track
FISH_SPEED = 1565.0
# As in the source's own example: the clock to follow, and the positions to trust.
FISH_TIME_KEEPER = 128367
FISH_SURVEYED = {128355, 128361, 128368, 128370, 128373, 128961, 128963, 128967, 128973, 131531}
FISH_PLACE_STD = 3.0  # metres, of the other positions
SYNC_SPAN = 3 * 3600.0  # seconds each side of the start, for which a parabola fits a clock
MAX_CLOCK_OFFSET = 200.0  # seconds: half the shortest gap between a sync tag's pings
MAX_PING_LENGTH = 1.0  # seconds: sound crosses the site in 0.2, and pings are 20 apart

DRONE_LOG = 'UWB_Dataset/sd-card-data/cf_data/0425/TDOA2/0425-traj7'
DRONE_SURVEY = '0425_constellation.txt'
DRONE_START = datetime.datetime(2021, 4, 25)  # the log has only the time since it was switched on
LIGHT_SPEED = 299792458.0

Place = Sequence[float]
Ping = list[tuple[str, str]]  # receivers and ISO times
Detections = dict[tuple[int, int], list[float]]  # seconds, for each receiver and tag


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(newline='', encoding='utf-8') as file:
        return list(csv.DictReader(file))


def stamp_of(start: datetime.datetime, seconds: float) -> str:
    return (start + datetime.timedelta(seconds=seconds)).isoformat(timespec='microseconds')


def write_tables(folder: Path, tables: dict[str, list[tuple]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        with (folder / f'{name}.csv').open('w', newline='', encoding='utf-8') as file:
            csv.writer(file).writerows(rows)


def write_pings(folder: Path, receivers: dict[str, Place], pings: list[Ping],
                reference: list[tuple[str, Place]]) -> None:
    """A recording of arrival times in a plane. The reference has ISO times and places."""
    tables = {'receivers': [('receiver', 'x', 'y')], 'arrivals': [('ping', 'receiver', 'time')],
              'reference': [('time', 'x', 'y')]}
    for name, (x, y) in sorted(receivers.items()):
        tables['receivers'].append((name, f'{x:.2f}', f'{y:.2f}'))
    for number, arrivals in enumerate(pings, 1):
        tables['arrivals'] += [(number, name, stamp) for name, stamp in arrivals]
    for stamp, (x, y) in reference:
        tables['reference'].append((stamp, f'{x:.2f}', f'{y:.2f}'))
    write_tables(folder, tables)


def fixed_reference(pings: list[Ping], place: Place) -> list[tuple[str, Place]]:
    """The one place, at each ping's first arrival."""
    return [(min(stamp for _, stamp in arrivals), place) for arrivals in pings]


def convert_gunshots(source: Path, folder: Path) -> None:
    """One firing position: the pulses that the source assigned to each shot, without heights."""
    def load(test: Path, kind: str) -> Any:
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
    receivers = {name: np.median(places, axis=0) for name, places in positions.items()}
    survey = load(tests[0], 'survey')['survey_location']
    write_pings(folder, receivers, pings, fixed_reference(pings, (survey['x'], survey['y'])))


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
                arrivals.append((name, stamp_of(CANAL_START, float(row[name]))))
        if len(arrivals) >= MIN_ARRIVALS:
            pings.append(arrivals)
    pings = pings[:CANAL_PINGS]
    write_pings(folder, receivers, pings, fixed_reference(pings, stations[CANAL_MOORING]))


def read_fish_site(path: Path) -> tuple[dict[int, Place], dict[int, int], list[tuple[str, Place]]]:
    """From R's file: each receiver's place, each sync tag's receiver, and the GPS track."""
    try:
        import rdata
    except ImportError:
        raise SystemExit(f'{path} is a file of R: to read it, pip install rdata') from None
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # it warns that it leaves R's times as seconds
        site = rdata.read_rda(path)['ssu1']
    places, sync_tags, gps = {}, {}, []
    for row in site['hydros'].itertuples():
        places[int(row.serial)] = (row.x, row.y)
    for row in site['hydros'].dropna(subset='sync_tag').itertuples():
        sync_tags[int(row.sync_tag)] = int(row.serial)
    for row in site['gps'].itertuples():
        gps.append((stamp_of(datetime.datetime(1970, 1, 1), row.ts), (row.utm_x, row.utm_y)))
    return places, sync_tags, gps


def read_fish_detections(path: Path) -> Detections:
    """Seconds since the start, each by its own receiver's clock."""
    detections = defaultdict(list)
    for row in read_table(path):
        stamp = datetime.datetime.fromisoformat(row['Date and Time (UTC)'])
        seconds = (stamp - FISH_START).total_seconds()
        if abs(seconds) < SYNC_SPAN:
            receiver = int(row['Receiver'].split('-')[-1])
            tag = int(row['Transmitter'].split('-')[-1])
            detections[receiver, tag].append(seconds)
    return detections


def synchronise(detections: Detections, places: dict[int, Place], sync_tags: dict[int, int]
                ) -> tuple[dict[int, np.ndarray], dict[int, Place]]:
    """Fit each clock's lead on the time keeper, and the unsurveyed places, to the sync tags.

    A lead is in seconds, as a polynomial of the clock's own time over `SYNC_SPAN`.
    """
    names = list(places)
    keeper = names.index(FISH_TIME_KEEPER)
    matches = []  # a sync ping, as one receiver and the time keeper both heard it
    for tag, host in sync_tags.items():
        for kept in detections[FISH_TIME_KEEPER, tag]:
            for index, name in enumerate(names):
                for seconds in detections[name, tag]:
                    if abs(seconds - kept) < MAX_CLOCK_OFFSET:
                        matches.append((index, names.index(host), seconds, seconds - kept))
    for index, name in enumerate(names):
        if sum(match[0] == index for match in matches) < 5:  # its unknowns
            raise SystemExit(f'receiver {name} shares too few sync pings with {FISH_TIME_KEEPER}')
    hearers, hosts, times, lags = (np.array(column) for column in zip(*matches))
    given = np.array([places[name] for name in names], dtype=float)

    # A row for each receiver: three terms of its clock, and a shift in x and y.
    start = np.zeros((len(names), 5))
    is_free = np.ones(start.shape, dtype=bool)
    is_free[keeper, :3] = False
    for index, name in enumerate(names):
        start[index, 2] = np.median(lags[hearers == index])
        is_free[index, 3:] = name not in FISH_SURVEYED

    def unpack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = start.copy()
        table[is_free] += values
        return table[:, :3], given + table[:, 3:]

    def misfits(values: np.ndarray) -> np.ndarray:
        clocks, moved = unpack(values)
        leads = np.polyval(clocks[hearers].T, times / SYNC_SPAN)
        ranges = np.linalg.norm(moved[hearers] - moved[hosts], axis=1)
        keeper_ranges = np.linalg.norm(moved[keeper] - moved[hosts], axis=1)
        metres = (lags - leads) * FISH_SPEED - (ranges - keeper_ranges)
        # Far from the sync tags, a shift looks like a clock's lead, so hold the shifts back.
        return np.append(metres, (moved - given) / FISH_PLACE_STD)

    # Misfits beyond a metre count for less, since some are echoes.
    fit = least_squares(misfits, np.zeros(is_free.sum()), loss='soft_l1', x_scale='jac')
    clocks, moved = unpack(fit.x)
    return dict(zip(names, clocks)), dict(zip(names, moved))


def fish_pings(detections: Detections, clocks: dict[int, np.ndarray]) -> list[Ping]:
    arrivals = []
    for name, clock in clocks.items():
        for seconds in detections[name, FISH_TAG]:
            arrivals.append((seconds - np.polyval(clock, seconds / SYNC_SPAN), name))
    pings, first = [], -np.inf
    for seconds, name in sorted(arrivals):
        if seconds - first > MAX_PING_LENGTH:
            pings.append([])
            first = seconds
        pings[-1].append((str(name), stamp_of(FISH_START, seconds)))
    return [ping for ping in pings if len(ping) > 1]  # one arrival says nothing of the place


def convert_fish(source: Path, folder: Path) -> None:
    """The tag that has a GPS track, with the receivers' clocks synchronised by the sync tags."""
    detections = read_fish_detections(source / 'inst' / 'extdata' / 'VUE_Export_ssu1.csv')
    places, sync_tags, gps = read_fish_site(source / 'data' / 'ssu1.rda')
    clocks, places = synchronise(detections, places, sync_tags)
    receivers = {str(name): place for name, place in places.items()}
    write_pings(folder, receivers, fish_pings(detections, clocks), gps)


def read_drone_log(path: Path) -> dict[str, list[dict[str, float]]]:
    """A Crazyflie's binary log: for each kind of event, its records, each with its `seconds`."""
    def take(layout: str) -> tuple:
        return struct.unpack(f'<{layout}', file.read(struct.calcsize(f'<{layout}')))

    def take_text() -> str:
        text = b''
        while (letter := take('c')[0]) != b'\0':
            text += letter
        return text.decode()

    end = path.stat().st_size - 4  # a checksum follows the records
    kinds, events = {}, defaultdict(list)
    with path.open('rb') as file:
        try:
            if take('BH') != (0xBC, 2):
                raise SystemExit(f'{path} is not a Crazyflie log of version 2')
            for _ in range(take('H')[0]):
                code, kind = take('H')[0], take_text()
                fields = [take_text() for _ in range(take('H')[0])]  # such as 'idA(B)'
                layout = ''.join(field[-2] for field in fields)
                kinds[code] = (kind, [field[:-3] for field in fields], layout)
            while file.tell() < end:
                code, microseconds = take('HQ')
                kind, names, layout = kinds[code]
                events[kind].append(dict(zip(names, take(layout)), seconds=microseconds / 1e6))
        except (struct.error, KeyError):
            raise SystemExit(f'{path} is damaged near byte {file.tell()}') from None
    return events


def convert_drone(source: Path, folder: Path) -> None:
    """One flight: every difference of ranges in the drone's log, and its motion capture."""
    events = read_drone_log(source / DRONE_LOG)
    for kind in ('estTDOA', 'estPose'):
        if not events[kind]:
            raise SystemExit(f'{source / DRONE_LOG} has no {kind} events')
    surveys = sorted(source.rglob(DRONE_SURVEY))  # its folder differs between commits
    if not surveys:
        raise SystemExit(f'{source} has no {DRONE_SURVEY}: copy it there from commit 7aa7674')
    tables = {'receivers': [('receiver', 'x', 'y', 'z')], 'reference': [('time', 'x', 'y', 'z')],
              'tdoa': [('time', 'receiver_a', 'receiver_b', 'tdoa')]}
    for line in surveys[0].read_text(encoding='utf-8').splitlines():
        name, *place = line.strip().split(',')
        if name.startswith('anchorAnt'):  # the antennas, and not the markers round them
            tables['receivers'].append((name.replace('anchorAnt', 'A'), *place))
    for event in events['estTDOA']:
        # The log has the range to B less the range to A, so its B is our a.
        tables['tdoa'].append((stamp_of(DRONE_START, event['seconds']), f'A{event["idB"]}',
                               f'A{event["idA"]}', f'{event["distanceDiff"] / LIGHT_SPEED:.5e}'))
    for event in events['estPose']:
        place = [f'{event[f"locSrv.{axis}"]:.4f}' for axis in 'xyz']
        tables['reference'].append((stamp_of(DRONE_START, event['seconds']), *place))
    write_tables(folder, tables)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest='command', required=True)
    converters = {'gunshots': convert_gunshots, 'canal': convert_canal, 'fish': convert_fish,
                  'drone': convert_drone}
    for name, converter in converters.items():
        command = commands.add_parser(name, help=converter.__doc__)
        command.add_argument('source', type=Path)
        command.add_argument('folder', type=Path)
    arguments = parser.parse_args()
    try:
        converters[arguments.command](arguments.source, arguments.folder)
    except FileNotFoundError as error:
        raise SystemExit(f'{error.filename} is missing: check the clone and its commit') from None


if __name__ == '__main__':
    main()
