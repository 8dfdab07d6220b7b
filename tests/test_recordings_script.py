"""`benchmarks/recordings.py`, on made-up files in the forms of its sources."""
import datetime
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import T0
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

SCRIPT = runpy.run_path(str(Path(__file__).parent.parent / 'benchmarks' / 'recordings.py'))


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
    SCRIPT['convert_gunshots'](tmp_path / 'FP1', tmp_path)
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
    SCRIPT['convert_canal'](tmp_path, tmp_path)
    arrivals = [line.split(',') for line in lines_of(tmp_path / 'arrivals.csv')[1:]]
    times = [datetime.datetime.fromisoformat(time) for _, _, time in arrivals]
    assert [row[:2] for row in arrivals] == [['1', 'ST07'], ['1', 'ST08'], ['1', 'ST15']]
    assert [(time - times[2]).total_seconds() for time in times] == [0.5, 0.25, 0]
    assert lines_of(tmp_path / 'reference.csv')[1].endswith(',5.00,6.00')


def test_the_error_is_to_the_nearest_track_that_lives_then():
    def track(seconds, y):
        times = {second: T0 + datetime.timedelta(seconds=second) for second in seconds}
        return Track([GaussianState([x, 1, y, 0], np.eye(4), time) for x, time in times.items()])

    times = SCRIPT['seconds_of'](T0) + np.array([0.5, 5.5, 20])
    places = np.array([[0.5, 0], [5.5, 0], [20, 0]])
    errors = SCRIPT['errors_of']([track(range(10), 3), track(range(4, 8), -2)], times, places)
    assert errors == pytest.approx([3, 2, np.inf])
