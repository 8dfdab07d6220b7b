"""Missing values, names, quotation marks, digits and headers, in any column of any file."""
import csv
import io
import random

import numpy as np
import pytest
from survey import NOISE, PLACES, SPEED
from test_files import RECEIVERS, content, read, table  # noqa: F401 (a fixture)
from test_pings import Site, swimmer

import stonesoup_pfl as pfl
from stonesoup_pfl.recording.settings import load_settings
from stonesoup_pfl.tables.table import Table

pytestmark = pytest.mark.filterwarnings('error')
# ruff: noqa: F811 (the fixture is an argument)

MISSING = ['NA', 'NaN', 'n/a', '#N/A', '#DIV/0!', '#NAME?', '#WERT!', 'Err:502', 'NULL']
PINGS = [{'ping': str(ping), 'receiver': name, 'time': f'{ping + lag}', 'tag': 'T'}
         for ping in range(3) for name, lag in (('Åsa', 0.0), ('B', 0.01), ('C', 0.5))]


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator='\n')
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize('column', PINGS[0])
@pytest.mark.parametrize('word', MISSING)
def test_a_missing_value_is_an_empty_cell_in_every_column(read, column, word):
    reader = read(as_csv([*PINGS[:4], PINGS[4] | {column: word}, *PINGS[5:]]))
    assert reader.rows_rejected == {'empty value': 1} and reader.tags == ['T']
    assert content(reader) == content(read(as_csv(PINGS[:4] + PINGS[5:])))


@pytest.mark.parametrize('column', ['ping', 'tag'])
def test_a_column_of_missing_values_is_no_column(read, column):
    receiver_rows = [f'{line},NA,NA' for line in RECEIVERS.splitlines()[1:]]
    receivers = '\n'.join(['receiver,x,y,z,array', *receiver_rows, 'NA,NA,NA,NA,NA'])
    reader = read(as_csv([row | {column: 'NA'} for row in PINGS]), receivers)
    without = [{key: row[key] for key in row if key != column} for row in PINGS]
    assert content(reader) == content(read(as_csv(without))) and not reader.rows_rejected


def test_names_that_only_look_missing_are_names(read):
    reader = read(as_csv([row | {'tag': 'Nan'} for row in PINGS]).replace(',B,', ',NA,'),
                  RECEIVERS.replace('B', 'NA'))
    assert not reader.rows_rejected and reader.tags == ['Nan'] and 'NA' in reader.receivers


@pytest.mark.parametrize('other', ["Ann\u2019s\xa0fish", "Ann's\u202ffish", "Ann`s  fish",
                                   "Ann's\nfish", "\u200bAnn's fish"])
def test_a_name_is_one_whatever_its_spaces_and_quotation_marks(read, other):
    rows = [row | {'tag': other if number < 3 else "Ann's fish"}
            for number, row in enumerate(PINGS)]
    rows[1]['receiver'] = other
    reader = read(as_csv(rows).replace(',B,', ",Ann's fish,"),
                  RECEIVERS.replace('B', 'Ann\u2018s fish'))
    assert reader.tags == ["Ann's fish"] and not reader.rows_rejected
    assert 'Ann\u2018s fish' in reader.receivers


def test_odd_names_survive_saved_settings_and_reach_the_output(tmp_path):
    tag, receiver = '\u201cBig\u201d:\xa0Jo', '\u2018Ann\u2019s #1'
    rare = 10 + np.arange(12) * 30.0
    site = Site(tmp_path, swimmer(count=30, tag='T'), (tag, rare, np.tile([5.0, 50.0], (12, 1))))
    for path in (site.data, site.table):
        path.write_text(path.read_text().replace('R0', receiver))
    first = site.track({'clock_offset_std': NOISE}, save_settings=tmp_path / 'saved.yaml').settings
    rows = site.rows('tracks.csv')
    again = site.track(tmp_path / 'saved.yaml').settings
    assert f'{receiver} clock' in again['corrections'] and site.rows('tracks.csv') == rows
    assert again['ping_interval_by_tag'] == first['ping_interval_by_tag'] != {}
    assert {row['tag'] for row in rows} == {'T', tag}


NOTES = ['', 'x', '"', '"open', '"two\nlines"', '"a, b\nc, d, e, f, g"', '5" long', '""""']


@pytest.mark.parametrize('place', [0, 1, 3])
@pytest.mark.parametrize('seed', range(10))
def test_no_note_loses_a_row_or_its_line(tmp_path, place, seed):
    def line(cells, note):
        return ','.join([*cells[:place], note, *cells[place:]]) + '\n'

    generator = random.Random(seed)
    text = line(['receiver', 'time', 'tag'], 'note')
    first_lines = []
    for number in range(30):
        first_lines.append(text.count('\n') + 1)
        text += line(['A', str(number), 'T'], generator.choice(NOTES))
    (tmp_path / 't.csv').write_text(text)
    parsed = Table(tmp_path / 't.csv', [('receiver', 'time')], ['tag'])
    assert parsed.numbers('time').tolist() == [*range(30)] and set(parsed.names('tag')) == {'T'}
    assert parsed.lines.tolist() == first_lines


def test_one_stray_mark_in_a_long_file(tmp_path):
    (tmp_path / 't.csv').write_text('time,note\n0,"\n' + '1,something\n' * 20_000)
    assert len(Table(tmp_path / 't.csv', [('time',)])) == 20_001


@pytest.mark.parametrize('mark', ['"', '""""', '\u3003', "''"])
def test_a_ditto_mark_for_a_tag_is_named(read, mark):
    with pytest.raises(ValueError, match='line 4.*ditto mark'):
        read(as_csv(PINGS).replace('0.5,T', f'0.5,{mark}'))


def test_a_code_fence_is_not_called_a_ditto_mark(read):
    with pytest.raises(ValueError, match='line 5.*is not a coordinate'):
        read(as_csv(PINGS), RECEIVERS + '```\n')


@pytest.mark.parametrize('encoding, is_advised', [('utf-8', False), ('cp1252', True)])
def test_an_encoding_is_advised_only_if_it_was_guessed(tmp_path, encoding, is_advised):
    paths = tmp_path / 'pings.csv', tmp_path / 'receivers.csv'
    paths[0].write_text(as_csv(PINGS).replace('Åsa', 'Öland'), encoding=encoding)
    paths[1].write_text(RECEIVERS, encoding='utf-8')
    with pytest.raises(ValueError, match='is not a receiver') as caught:
        pfl.TDOAReader(*paths, 1.0, SPEED, NOISE)
    assert ('set encoding' in str(caught.value)) == is_advised


@pytest.mark.parametrize('cell', ['10³', '1₂', '①', '2½'])
def test_a_superscript_or_the_like_is_not_taken_for_a_digit(read, cell):
    with pytest.raises(ValueError, match='is not a number'):
        read(as_csv(PINGS), f'receiver,x,y\nÅsa,0,0\nB,{cell},0\nC,0,900\n')


def test_a_header_may_hold_a_line_break(read):
    text = table(header=['time', '"Receiver\nA"', 'receiver_b', '"TDOA\n(s)"'])
    assert content(read(text)) == content(read(table()))


@pytest.mark.parametrize('seconds', ['1709640000', '2024-03-05T12:00:00'])
def test_times_and_corrections_keep_every_digit(read, seconds):
    text = f'receiver,time\nB,{seconds}.000000000250\nC,{seconds}.000000001125\n'
    (_, (ping,)), = read(text, corrections={'C clock': 4e-10})
    assert ping.state_vector.item() == pytest.approx(-475e-12, rel=1e-9, abs=0)


def test_radio_works_in_a_room(tmp_path):
    light, generator = 299_792_458, np.random.default_rng(0)
    ranges = np.linalg.norm(PLACES / 20 - [1, 2], axis=1) + generator.normal(0, 0.01, (30, 6))
    (tmp_path / 'r.csv').write_text('receiver,x,y\n' + ''.join(
        f'R{number},{x},{y}\n' for number, (x, y) in enumerate(PLACES / 20)))
    (tmp_path / 'a.csv').write_text('receiver,time\n' + ''.join(
        f'R{number},{1709640000 + ping}.{round(metres / light * 1e13):013}\n'
        for (ping, number), metres in np.ndenumerate(ranges)))
    result = pfl.track_recording(tmp_path / 'a.csv', tmp_path / 'r.csv', {},
                                 propagation_speed=light)
    assert result.settings['noise_std'] * light == pytest.approx(0.01, rel=0.2)
    assert np.ravel(result.tracks[0].mean)[::2] == pytest.approx([1, 2], abs=0.01)


def test_columns_names_other_headers_in_either_file(read):
    text = table(header=['Detection time', 'First', 'receiver_b', 'tdoa'])
    header, *rows = text.splitlines()
    text = f'time,{header}\n' + ''.join(f'0,{row}\n' for row in rows)  # a decoy, named time
    columns = {'time': 'detection time', 'receiver_a': 'First', 'receiver': ['Station'],
               'x': 'East (m)'}
    assert content(read(text + text, RECEIVERS.replace('receiver,x', 'Station,East'),
                        columns=columns)) == content(read(table()))


@pytest.mark.parametrize('columns, words', [
    ({'tag': 'Transmitter'}, "gives 'Transmitter' for tag, but neither"),
    ({'Detection time': 'time'}, 'write that name first'), ('time', 'must have lines'),
    ({'time': 'off'}, "missing column 'time'"), ({'time': None}, 'a header or off')])
def test_a_wrong_columns_is_named(read, columns, words):
    with pytest.raises(ValueError, match=words):
        read(table(), columns=columns)


@pytest.mark.parametrize('depth', [5, 3000])
@pytest.mark.parametrize('opening, closing', ['[]', ('{a: ', '}')])
def test_deeply_nested_settings_get_a_plain_message(tmp_path, depth, opening, closing):
    (tmp_path / 's.yaml').write_text(f'bounds: {opening * depth}1{closing * depth}')
    endless = []
    endless.append(endless)
    for source in (tmp_path / 's.yaml', {'bounds': endless}):
        with pytest.raises(ValueError, match='nested too deeply|must be one value'):
            load_settings(source, SPEED)
