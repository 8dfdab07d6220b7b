"""The scripts that convert and score recordings, on made-up files in their sources' forms."""
import datetime
import json
import runpy
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import T0
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

BENCHMARKS = Path(__file__).parent.parent / 'benchmarks'
CONVERTER = runpy.run_path(str(BENCHMARKS / 'convert_recordings.py'))
SCORER = runpy.run_path(str(BENCHMARKS / 'recordings.py'))


def lines_of(path):
    return path.read_text().splitlines()


def test_gunshots_keep_only_the_pulses_of_a_shot(tmp_path):
    test = tmp_path / 'FP1' / 'test_001'
    test.mkdir(parents=True)
    heard = [('a', 'M1', '01.500', 1), ('b', 'M2', '01.250', 7), ('echo', 'M1', '01.900', 99)]
    pulses = [{'pulse_uuid': uuid, 'serial_number': name, 'location': {'x': x, 'y': 5, 'z': 9},
               'arrival_time_utc': f'2018-12-19T00:00:{second}Z'}
              for uuid, name, second, x in heard]
    for kind, content in {'allpulses': pulses, 'nlos-tuples': [{'pulse_uuids': ['a', 'b']}],
                          'survey': {'survey_location': {'x': 3, 'y': 4, 'z': 0}}}.items():
        (test / f'test_001.{kind}.json').write_text(json.dumps(content))
    CONVERTER['convert_gunshots'](tmp_path / 'FP1', tmp_path)
    assert lines_of(tmp_path / 'arrivals.csv')[1:] == [
        '1,M1,2018-12-19T00:00:01.500Z', '1,M2,2018-12-19T00:00:01.250Z']
    assert lines_of(tmp_path / 'receivers.csv')[1:] == ['M1,1.00,5.00', 'M2,7.00,5.00']
    assert lines_of(tmp_path / 'reference.csv')[1:] == ['2018-12-19T00:00:01.250Z,3.00,4.00']


def test_the_canal_keeps_pings_with_three_arrivals(tmp_path):
    (tmp_path / 'Receiver_location.csv').write_text(
        'station_name,X,Y\nST07,1,2\nST08,3,4\nST15,5,6\nunused,7,8\n')
    (tmp_path / 'fixed_positions').mkdir()
    (tmp_path / 'fixed_positions' / 'TOA_data_sample_65043.csv').write_text(
        '"ST07","ST08","ST15","soundspeed"\nNA,0,0.1,1470\n60.5,60.25,60,1470\n')
    CONVERTER['convert_canal'](tmp_path, tmp_path)
    arrivals = [line.split(',') for line in lines_of(tmp_path / 'arrivals.csv')[1:]]
    times = [datetime.datetime.fromisoformat(time) for _, _, time in arrivals]
    assert [row[:2] for row in arrivals] == [['1', 'ST07'], ['1', 'ST08'], ['1', 'ST15']]
    assert [(time - times[2]).total_seconds() for time in times] == [0.5, 0.25, 0]
    assert lines_of(tmp_path / 'reference.csv')[1].endswith(',5.00,6.00')


FISH_PLACES = {128367: (0, 0), 128355: (200, 0), 128361: (0, 200), 128368: (200, 200), 1: (90, 80)}
SYNC_TAGS = {71: 128367, 72: 128355, 73: 128361, 74: 128368}


def write_fish_export(source):
    """Four sync tags, and two pings of the fish from (50, 120), by clocks that drift apart."""
    pings = [(15266, (50, 120), 100), (15266, (50, 120), 130), (999, (10, 10), 100.5)]
    for tag, host in SYNC_TAGS.items():
        pings += [(tag, FISH_PLACES[host], sent + tag) for sent in range(-9000, 9000, 500)]
    lines = ['Date and Time (UTC),Receiver,Transmitter,Station Name',
             '2019-09-09 18:10:00.000,VR2W-128367,A69-1602-15266']  # heard only here
    for tag, place, sent in pings:
        for index, (name, receiver) in enumerate(FISH_PLACES.items()):
            seconds = sent + np.hypot(*np.subtract(place, receiver)) / 1565
            seconds += index * (-25 + 1e-5 * seconds + 1e-10 * seconds**2)
            stamp = datetime.datetime(2019, 9, 9, 18) + datetime.timedelta(seconds=seconds)
            lines.append(f'{stamp:%Y-%m-%d %H:%M:%S.%f},VR2W-{name},A69-1602-{tag}')
    path = source / 'inst' / 'extdata' / 'VUE_Export_ssu1.csv'
    path.parent.mkdir(parents=True)
    path.write_text('\n'.join(lines))
    return path


def test_the_fish_gets_true_times_and_a_misplaced_receiver_is_moved(tmp_path, monkeypatch):
    write_fish_export(tmp_path)
    site = (FISH_PLACES | {1: (93, 78)}, SYNC_TAGS, [('2019-09-09T18:01:40', (50, 120))])
    convert = CONVERTER['convert_fish']
    monkeypatch.setitem(convert.__globals__, 'read_fish_site', lambda path: site)
    convert(tmp_path, tmp_path)
    name, *place = lines_of(tmp_path / 'receivers.csv')[1].split(',')
    assert (name, [float(value) for value in place]) == ('1', pytest.approx([90, 80], abs=0.05))
    arrivals = [line.split(',') for line in lines_of(tmp_path / 'arrivals.csv')[1:]]
    assert [ping for ping, _, _ in arrivals] == ['1'] * 5 + ['2'] * 5
    for ping, name, stamp in arrivals:
        heard = datetime.datetime.fromisoformat(stamp) - datetime.datetime(2019, 9, 9, 18)
        travel = np.hypot(*np.subtract((50, 120), FISH_PLACES[int(name)])) / 1565
        assert heard.total_seconds() - travel == pytest.approx(70 + 30 * int(ping), abs=5e-5)
    assert lines_of(tmp_path / 'reference.csv')[1:] == ['2019-09-09T18:01:40,50.00,120.00']


def test_a_receiver_that_heard_no_sync_tag_is_named(tmp_path):
    detections = CONVERTER['read_fish_detections'](write_fish_export(tmp_path))
    with pytest.raises(SystemExit, match='receiver 2 shares too few sync pings'):
        CONVERTER['synchronise'](detections, FISH_PLACES | {2: (5, 5)}, SYNC_TAGS)


def test_the_fish_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, 'rdata', None)
    with pytest.raises(SystemExit, match='pip install rdata'):
        CONVERTER['read_fish_site'](tmp_path / 'ssu1.rda')


def write_drone_log(source):
    kinds = {7: ['estTDOA', 'idA(B)', 'idB(B)', 'distanceDiff(f)'], 2: ['estTOF', 'range(H)'],
             9: ['estPose', 'locSrv.x(f)', 'locSrv.y(f)', 'locSrv.z(f)', 'locSrv.qw(f)']}
    log = struct.pack('<BHH', 0xBC, 2, len(kinds))
    for code, (kind, *fields) in kinds.items():
        log += struct.pack('<H', code) + f'{kind}\0'.encode() + struct.pack('<H', len(fields))
        log += ''.join(f'{field}\0' for field in fields).encode()
    log += struct.pack('<HQffff', 9, 2_000_001, 1.5, -0.25, 0.75, 1)
    log += struct.pack('<HQH', 2, 2_100_000, 750)
    log += struct.pack('<HQBBf', 7, 2_500_000, 7, 0, -2.99792458)
    path = source / CONVERTER['DRONE_LOG']
    path.parent.mkdir(parents=True)
    path.write_bytes(log + bytes(4))
    return path


def test_the_drone_gives_delays_from_b_to_a_and_the_antennas(tmp_path):
    write_drone_log(tmp_path)
    (tmp_path / 'survey').mkdir()
    (tmp_path / 'survey' / '0425_constellation.txt').write_text(
        'landmark1,9,9,9\nanchorAnt0,1,2,3   \nanchorAnt7,4,5,6\nanchor0_1,1,2,4\n')
    CONVERTER['convert_drone'](tmp_path, tmp_path)
    assert lines_of(tmp_path / 'receivers.csv')[1:] == ['A0,1,2,3', 'A7,4,5,6']
    assert lines_of(tmp_path / 'tdoa.csv')[1:] == ['2021-04-25T00:00:02.500000,A0,A7,-1.00000e-08']
    assert lines_of(tmp_path / 'reference.csv')[1:] == [
        '2021-04-25T00:00:02.000001,1.5000,-0.2500,0.7500']


@pytest.mark.parametrize('kept, message', [
    (slice(None), 'has no 0425_constellation.txt'), (slice(1, None), 'not a Crazyflie log'),
    (slice(20), 'is damaged'), (slice(-7), 'is damaged'), (slice(-20), 'has no estTDOA events')])
def test_a_bad_drone_source_is_refused(tmp_path, kept, message):
    log = write_drone_log(tmp_path)
    log.write_bytes(log.read_bytes()[kept])
    with pytest.raises(SystemExit, match=message):
        CONVERTER['convert_drone'](tmp_path, tmp_path)


@pytest.mark.parametrize('recording, missing', [
    ('canal', 'Receiver_location.csv'), ('fish', 'VUE_Export_ssu1.csv'), ('drone', '0425-traj7')])
def test_a_missing_file_is_named(tmp_path, monkeypatch, recording, missing):
    monkeypatch.setattr(sys, 'argv', ['convert', recording, str(tmp_path), str(tmp_path)])
    with pytest.raises(SystemExit, match=f'{missing} is missing'):
        CONVERTER['main']()


def test_a_folder_without_measurements_is_not_scored(tmp_path):
    with pytest.raises(SystemExit, match='neither arrivals.csv nor tdoa.csv'):
        SCORER['score'](tmp_path, 343)


def test_the_error_is_to_the_nearest_track_that_lives_then():
    def track(seconds, y):
        times = {second: T0 + datetime.timedelta(seconds=second) for second in seconds}
        return Track([GaussianState([x, 1, y, 0], np.eye(4), time) for x, time in times.items()])

    times = SCORER['seconds_of'](T0) + np.array([0.5, 5.5, 20])
    places = np.array([[0.5, 0], [5.5, 0], [20, 0]])
    errors = SCORER['errors_of']([track(range(10), 3), track(range(4, 8), -2)], times, places)
    assert errors == pytest.approx([3, 2, np.inf])
