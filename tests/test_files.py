"""Files as people save them give the clean file's result, or a message that names the cause."""
import datetime
import random

import numpy as np
import pytest
from helpers import T0, at

from stonesoup_pfl import TDOAReader
from stonesoup_pfl.recording.settings import load_settings
from stonesoup_pfl.tables.table import Table

HEADER = ['time', 'receiver_a', 'receiver_b', 'tdoa']
ROWS = [(0.0, 'Åsa', 'B', 0.0125), (0.25, 'Åsa', 'C', -0.03), (1.5, 'B', 'C', 0.001),
        (1.75, 'B', 'C', -0.002), (4.0, 'Åsa', 'B', 0.0)]
RECEIVERS = 'receiver,x,y\nÅsa,0.5,0\nB,100.25,0\nC,0,1100.5\n'
UTC = datetime.timezone.utc


def table(stamp=lambda time: time.isoformat(), rows=ROWS, header=HEADER, gap=',', mark='.'):
    """The text of a file of delays. `gap` is its delimiter, and `mark` its decimal mark."""
    lines = [gap.join(header)]
    for seconds, first, second, delay in rows:
        lines.append(gap.join([stamp(at(seconds)), first, second, str(delay).replace('.', mark)]))
    return '\n'.join(lines) + '\n'


@pytest.fixture
def read(tmp_path):
    def read(text, receivers=RECEIVERS, **options):
        for name, content in (('d.csv', text), ('r.csv', receivers)):
            data = content.encode() if isinstance(content, str) else content
            (tmp_path / name).write_bytes(data)
        return TDOAReader(tmp_path / 'd.csv', tmp_path / 'r.csv', 1.0, 1500.0, 1e-4, **options)
    return read


def content(reader):
    """Each scan's time, and the sensor, the delays and the receivers of its detections."""
    def describe(detection):
        return (detection.metadata['sensor'], np.ravel(detection.state_vector).tolist(),
                detection.measurement_model.receivers.tolist())

    return [(time, sorted(map(describe, scan))) for time, scan in reader]


def test_rows_go_to_the_nearest_scan_and_empty_scans_stay(read):
    scans = content(read(table()))
    assert [time for time, _ in scans] == list(map(at, range(5)))
    assert [len(detections) for _, detections in scans] == [2, 0, 2, 0, 1]
    assert scans[0][1][0] == ('B-Åsa', [-0.0125], [[100.25, 0], [0.5, 0]])


def since(origin):
    return lambda time: str((time - origin).total_seconds())


def zoned(hours):
    zone = datetime.timezone(datetime.timedelta(hours=hours))
    return lambda time: time.replace(tzinfo=UTC).astimezone(zone).isoformat()


FORMS = {
    'bom': (table().encode('utf-8-sig'), {}),
    'utf-16': (table().encode('utf-16'), {}),
    'utf-16 big, no mark': (table().encode('utf-16-be'), {}),
    'windows-1252': (table().encode('cp1252'), {}),
    'dos code page': (table().encode('cp850'), {'encoding': 'cp850'}),
    'crlf': (table().replace('\n', '\r\n'), {}),
    'cr': (table().replace('\n', '\r'), {}),
    'semicolons': ('sep=;\n' + table(gap=';', mark=','), {}),
    'tabs': (table(gap='\t'), {}),
    'title': ('Survey 7, time of day\n\n' + table(), {}),
    'blank rows': (table().replace('\n', '\n\n,,,\n'), {}),
    'comments': (table() + '# end\n', {}),
    'extra columns': (''.join(f'id,{line},"a, b"\n' for line in table().splitlines()), {}),
    'headers': (table(header=[' Time', 'Receiver A ', 'RECEIVER_B', 'TDOA (s)']), {}),
    'spaces': (table(gap=' , '), {}),
    'quotes': ('\n'.join(f'"{line}"' for line in table(gap='","').splitlines()), {}),
    'joined files': (table(rows=ROWS[:2]) + table(rows=ROWS[2:]), {}),
    'unsorted': (table(rows=ROWS[::-1]), {}),
    'pair reversed': (table(rows=[(t, b, a, -z) for t, a, b, z in ROWS[:3]] + ROWS[3:]), {}),
    'name case': (table().replace(',B,', ',b,'), {}),
    'decomposed accents': (table().replace('Å', 'A\u030a'), {}),
    'unicode minus': (table().replace(',-', ',\u2212'), {}),
    'zulu': (table(lambda time: time.isoformat() + 'Z'), {}),
    'offset': (table(zoned(-9.5)), {}),
    'mixed offsets': (table(lambda time: zoned(time.second)(time)), {}),
    'named zone': (table(lambda time: str(time + datetime.timedelta(hours=1))),
                   {'time_zone': 'Europe/Oslo'}),
    'epoch': (table(since(datetime.datetime(1970, 1, 1))), {}),
    'from start': (table(since(T0)), {'start_time': T0}),
    'from start, commas': (table(since(T0), gap=';').replace('.', ','), {'start_time': T0}),
    'day first': (table(lambda time: f'{time:%d/%m/%Y %H:%M:%S.%f}'), {'date_order': 'day_first'}),
    'month first': (table(lambda time: f'{time:%m/%d/%Y %I:%M:%S.%f} PM'),
                    {'date_order': 'month_first'}),
    'dotted': (table(lambda time: f'{time:%d.%m.%Y %H:%M:%S.%f}'), {}),
    'month name': (table(lambda time: f'{time:%d}-Mar-{time:%Y %H:%M:%S.%f}'), {}),
}


@pytest.mark.parametrize('form', FORMS)
def test_each_form_gives_the_clean_result(read, form):
    text, options = FORMS[form]
    assert content(read(text, **options)) == content(read(table()))


@pytest.mark.parametrize('receivers', [
    RECEIVERS.encode('utf-16'), RECEIVERS.replace(',', ';').replace('.', ','),
    'Y;Receiver;X;Z\n1.100,5;C;0;\n0;B;100,25;\n0;Åsa;0,5;\n',
    RECEIVERS.replace('1100.5', '"1,100.5"')])
def test_each_form_of_receivers_gives_the_clean_result(read, receivers):
    assert content(read(table(), receivers)) == content(read(table()))


def test_a_day_past_twelve_settles_the_order(read):
    text = 'time,receiver_a,receiver_b,tdoa\n03/12/2024 23:59:59,B,C,0\n03/13/2024 0:00:00,B,C,0\n'
    assert [time.day for time, _ in read(text)] == [12, 13]


def test_a_few_bad_values_are_skipped_and_counted(read):
    reader = read(table() + f'{at(1)},B,C,\n{at(1)},B,C,#DIV/0!\n,B,C,0\n{at(1)},B,C,5\n{at(1)},B')
    assert content(reader) == content(read(table())) and reader.rows_read == 10
    assert reader.rows_rejected == {'empty value': 4, 'beyond what the geometry allows': 1}


@pytest.mark.parametrize('text, receivers, words', [
    ('', RECEIVERS, 'd.csv: found no header'),
    (table(rows=[]), RECEIVERS, 'no rows'),
    (table().replace('tdoa', 'delay'), RECEIVERS, "missing column 'tdoa'"),
    (table(header=[*HEADER, 'TDOA']), RECEIVERS, 'appears twice'),
    (table().replace(',C,', ',D,'), RECEIVERS, "line 3: receiver_b 'D' is not a receiver"),
    (table().replace('0.001', '0.0o1'), RECEIVERS, "line 4: tdoa '0.0o1' is not a number"),
    (table(mark=','), RECEIVERS, 'line 2: 5 values under 4'),
    (table().replace(',B,', ',"B,', 1), RECEIVERS, 'line 2: a quotation mark'),
    (table(lambda time: f'{time:%d/%m/%Y %H:%M:%S}'), RECEIVERS, 'line 2.*set date_order'),
    (table().replace('04,', '04Z,'), RECEIVERS, 'line 6.*set time_zone'),
    (table().replace('03-05T12:00:04', '02-30T12:00:04'), RECEIVERS, 'line 6.*not a date'),
    (table().replace('2024-03-05T12:00:04', '2042-03-05T12:00:04'), RECEIVERS,
     "line 6: time '2042.*max_scans"),
    (table().replace('2024-03-05T12:00:04', '0224-03-05T12:00:04'), RECEIVERS,
     'line 6.*max_scans'),
    (table(lambda time: str(1709640000000 + time.second)), RECEIVERS, 'milliseconds'),
    (table(lambda time: str(45356.5 + time.second / 86400)), RECEIVERS, 'looks like days'),
    (table(rows=[(t, a, b, z * 1e6) for t, a, b, z in ROWS]), RECEIVERS, 'check the units'),
    (table(), 'receiver,x,y\nÅsa,10.7,59.9\nB,10.701,59.9\nC,10.7,59.91\n', 'look like degrees'),
    (table(), 'receiver,lat,lon\nB,1,2\nC,91,2', "line 3: latitude '91'.*decimal degrees"),
    (table(), RECEIVERS + 'B,5,5\n', "line 5: receiver 'B' is listed twice"),
    (table(), RECEIVERS.replace('100.25', ''), "line 3: x '' is not a coordinate"),
    (table(), RECEIVERS.replace('100.25', '0.5'), 'same place'),
    (table(), 'receiver,x,y\nÅsa,0,0\nB,100,0\nC,0,"1,100"\n', 'line 4.*set decimal_mark'),
    (table().encode('cp850'), RECEIVERS, 'set encoding'),
    (table(rows=[(0.0, 'B', 'C', 1e-5 * row) for row in range(501)]), RECEIVERS,
     '501 detections.*max_detections'),
    (b'PK\x03\x04', RECEIVERS, 'save it as CSV')], ids=lambda value: str(value)[:24])
def test_a_fault_is_named_in_one_line(read, text, receivers, words):
    with pytest.raises(ValueError, match=words) as error:
        read(text, receivers)
    assert '\n' not in str(error.value)


def test_a_time_in_a_clock_change_is_refused(read):
    with pytest.raises(ValueError, match='clock change'):
        read(table().replace('03-05T12', '10-27T02'), time_zone='Europe/Oslo')


def test_a_ping_is_one_correlated_detection_to_the_nanosecond(read):
    rows = ['1,B,1709640000.010000001', '1,Åsa,1709640000.0', '1,C,1709640000.5',
            '1,B,1709640000.02', '2,C,1709640001', '3,C,1709640003.25', '3,B,1709640003.5']
    reader = read('\n'.join(['ping,receiver,time', *rows]))
    (first,), _, _, (last,), _ = (scan for _, scan in reader)
    assert np.ravel(first.state_vector).tolist() == [-0.010000001, -0.5]
    assert np.ravel(first.measurement_model.covar()) == pytest.approx([2e-8, 1e-8, 1e-8, 2e-8])
    assert last.measurement_model.lag == 0.25 and sum(reader.rows_rejected.values()) == 2
    random.Random(0).shuffle(rows)
    assert content(read('\n'.join(['ping,receiver,time', *rows]))) == content(reader)


SETTINGS = """scan_interval: 1
propagation_speed: 1500
noise_std: 1e-4
prob_detect: 0.9
clutter_rate: 1
acceleration_std: 0.05
prob_survival: 0.99
birth_rate: 0.05
birth_region: [[0, 100], [0, 100]]
birth_velocity_std: 1
"""


@pytest.mark.parametrize('data', [
    SETTINGS.encode('utf-16'), SETTINGS.replace('\n', '\r\n').encode('utf-8-sig'),
    ('# 20 °C\n' + SETTINGS).encode('cp1252'), SETTINGS.replace(': ', ':\t').encode(),
    SETTINGS.replace('noise_std: 1e-4', 'Noise Std: "0.0001"').encode()])
def test_each_form_of_settings_gives_the_clean_result(tmp_path, data):
    (tmp_path / 'clean').write_text(SETTINGS)
    (tmp_path / 'other').write_bytes(data)
    assert str(load_settings(tmp_path / 'other')) == str(load_settings(tmp_path / 'clean'))
    assert load_settings(tmp_path / 'other')['noise_std'] == 1e-4


@pytest.mark.parametrize('text, words', [
    (SETTINGS + 'sead: 1', "unknown setting 'sead' .did you mean seed"),
    (SETTINGS + 'birth_rate: 1', 'line 11.*duplicate'),
    (SETTINGS + 'seed: 1.5', 'seed must be a whole number'),
    (SETTINGS + 'seed: !!python/object/apply:os.getcwd []', 'line 11'),
    (SETTINGS + 'bounds: &a [*a]', 'bounds must be one value'),
    (SETTINGS + 'audible_prob_on: 0.1', 'needs audible_prob_off'),
    (SETTINGS + 'smooth: maybe', 'true or false'),
    (SETTINGS.replace('0.9\n', '1.9\n'), 'prob_detect must be .* not 1.9'),
    (SETTINGS.replace('0.9\n', '0,9\n'), 'decimal point'),
    (SETTINGS.replace('0.9\n', 'true\n'), 'prob_detect'),
    (SETTINGS.replace('1e-4', '.nan'), 'noise_std'),
    (SETTINGS.replace('1e-4', '1e-300'), 'noise_std is out of range'),
    (SETTINGS.replace('[0, 100]]', '[100, 0]]'), 'birth_region must be'),
    (SETTINGS.replace('propagation_speed: 1500\n', ''), 'missing setting propagation_speed'),
    (SETTINGS + 'manoeuvre_std: 1', 'needs manoeuvre_prob_on'),
    (SETTINGS + 'corrections: 1', 'corrections must have lines'),
    (SETTINGS + 'corrections: {A clock: soon}', "corrections of 'A clock'"),
    ('just words', 'key: value')], ids=lambda value: value[-20:])
def test_a_bad_setting_is_named_in_one_line(tmp_path, text, words):
    (tmp_path / 's.yaml').write_text(text)
    with pytest.raises(ValueError, match=f's.yaml.*{words}') as error:
        load_settings(tmp_path / 's.yaml')
    assert '\n' not in str(error.value)


def test_lines_are_counted_across_plain_and_odd_rows(tmp_path):
    lines = ['value,note', '1,x', '# a remark', '2,"two', 'lines"', 'three,x', '4,x']
    (tmp_path / 'table.csv').write_text('\n'.join(lines))
    table = Table(tmp_path / 'table.csv', [('value',)])
    assert table.lines.tolist() == [2, 4, 6, 7]
    with pytest.raises(ValueError, match="line 6: value 'three'"):
        table.numbers('value')
