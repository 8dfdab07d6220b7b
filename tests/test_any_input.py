"""Whatever is in a table or a settings file, it is read as written or gets one clear line."""
import random
import warnings
from contextlib import suppress

import numpy as np
import pytest
from test_files import RECEIVERS, SETTINGS, table

import stonesoup_pfl as pfl
from stonesoup_pfl.recording.reader_rows import rows_of
from stonesoup_pfl.recording.settings import CHECKS, load_settings
from stonesoup_pfl.recording.settings_file import as_text
from stonesoup_pfl.tables import InputError

PIECES = [*',;\t|"\'\n\r #-+.:/_e09TZ[]{}&*!\x00\u00a0\u2212\u0663\u00b2', '', 'nan', 'inf',
          '1e400', '1e-400', '9' * 30, '0000-00-00', '24:61', '+99:99', 'pm', 'null', 'time',
          'true', '\n\n']
ARRIVALS = 'ping,receiver,time,tag\n' + ''.join(
    f'{ping},{name},{2.9 * ping + 0.0101 * number:.5f},T\n'
    for ping in range(4) for number, name in enumerate(('Åsa', 'B', 'C')))
MOVING = 'receiver,latitude,longitude,depth,time\n' + ''.join(
    f'{name},55.00{number},10.000{time % 7},4,{time}\n'
    for time in (0, 9) for number, name in enumerate(('Åsa', 'B', 'C')))
MORE = ('bounds: [[null, 0], [0, 100]]\nstart_time: 2024-06-30T12:00:00\ncorrections:\n  B x: 1\n'
        'remaining_errors: {speed: [1, 2]}\nlocated_window: 20\nsmooth: yes\ncluster_gap: off\n')


def damaged(text, generator):
    for _ in range(generator.randint(1, 3)):
        start = generator.randrange(len(text) + 1)
        end = start + generator.choice([0, 1, 1, 6])
        text = text[:start] + generator.choice(PIECES) + text[end:]
    return text


def try_many(attempt, seed, count):
    """Some of the attempts must give a result, and the others a short message."""
    generator, num_results = random.Random(seed), 0
    with warnings.catch_warnings():
        warnings.simplefilter('error')
        for _ in range(count):
            try:
                attempt(generator)
                num_results += 1
            except InputError as error:
                assert len(str(error).splitlines()) == 1 and len(str(error)) < 700
    assert 0 < num_results < count


def lines_only_in(text, other):
    return set(text.splitlines()) - set(other.splitlines())


def magnitudes_in(text):
    """Of the cells that Python itself takes for numbers, once their characters are plain."""
    magnitudes = set()
    for line in text.replace('\u00a0', ' ').replace('\u2212', '-').splitlines():
        for cell in line.split(','):
            with suppress(ValueError):
                magnitudes.add(abs(float(cell.strip(' "\''))))
    return magnitudes


def records(reader):
    """Each row that is used: its time, and its receiver or its pair and delay."""
    rows = rows_of(reader)
    times = [rows.origin + time for time in rows.times.tolist()]
    if reader.has_pings:
        return set(zip(times, np.array(list(rows.receivers))[rows.heard_by].tolist()))
    pairs = np.array(rows.names)[rows.pairs.repeat(np.diff(rows.starts))]
    return set(zip(times, pairs.tolist(), rows.values.tolist()))


@pytest.mark.parametrize('which', [0, 1], ids=['measurements', 'receivers'])
@pytest.mark.parametrize('clean_texts', [
    (table(), RECEIVERS), (table(lambda time: f'{time:%d.%m.%Y %I:%M:%S %p} +01'), RECEIVERS),
    (ARRIVALS, MOVING), (ARRIVALS.replace('ping', 'other'), RECEIVERS)], ids=range(4))
def test_damage_to_a_table_changes_no_other_row_and_invents_no_number(tmp_path, clean_texts,
                                                                      which):
    def read(texts):
        paths = [tmp_path / 'm.csv', tmp_path / 'r.csv']
        for path, text in zip(paths, texts):
            path.write_bytes(text.encode())
        return pfl.TDOAReader(*paths, 1.0, 1500.0, 1e-4, max_scans=50)

    def attempt(generator):
        texts = list(clean_texts)
        texts[which] = damaged(texts[which], generator)
        reader = read(texts)
        num_rejected = sum(reader.rows_rejected.values())
        assert reader.rows_read == len(rows_of(reader).times) + num_rejected
        for _, scan in reader:
            for part in scan.parts:
                assert np.isfinite(part.values).all() and np.isfinite(part.model.receivers).all()

        used = records(reader)
        assert len(used - clean) <= len(lines_only_in(texts[0], clean_texts[0])), texts
        num_damaged = len(lines_only_in(clean_texts[0], texts[0]))
        assert len(clean - used) <= num_damaged + num_rejected, texts
        if not reader.has_pings:
            assert {abs(delay) for *_, delay in used} <= magnitudes_in(texts[0]), texts
        if reader.origin is None:
            coordinates = np.abs(list(reader.receivers.values()))
            assert set(coordinates.ravel().tolist()) <= magnitudes_in(texts[1]), texts

    clean = records(read(clean_texts))
    try_many(attempt, which, 150)


def load(path, text):
    path.write_bytes(text.encode())
    return load_settings(path)


def assert_saved_whole(settings, path):
    try:
        again = load(path, as_text(settings))
    except InputError as error:
        pytest.fail(str(error))
    assert str(dict(again)) == str(dict(settings))


def test_damage_to_settings_changes_no_other_key(tmp_path):
    def attempt(generator):
        text = damaged(SETTINGS + MORE, generator)
        settings = load(path, text)
        changed = [key for key in CHECKS if str(settings.get(key)) != str(clean.get(key))]
        assert len(changed) <= len(lines_only_in(SETTINGS + MORE, text)), text
        assert_saved_whole(settings, path)

    path = tmp_path / 's.yaml'
    clean = load(path, SETTINGS + MORE)
    try_many(attempt, 0, 180)


def test_any_value_of_any_key_is_refused_or_saved_whole(tmp_path):
    def attempt(generator):
        line = f'{generator.choice(list(CHECKS))}: {generator.choice(PIECES)}'
        assert_saved_whole(load(path, f'propagation_speed: 1\n{line}\n'), path)

    path = tmp_path / 's.yaml'
    try_many(attempt, 0, 120)
