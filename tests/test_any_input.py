"""Whatever is in a table, a time or a settings file, it gives a result or one clear line."""
import random
import warnings

import numpy as np
import pytest
from test_files import RECEIVERS, SETTINGS, table

import stonesoup_pfl as pfl
from stonesoup_pfl.recording.settings import CHECKS, as_text, load_settings, without_off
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


def outcomes(attempt, seed, count):
    """How many of the attempts gave a result."""
    generator, results = random.Random(seed), 0
    with warnings.catch_warnings():
        warnings.simplefilter('error')
        for _ in range(count):
            try:
                attempt(generator)
                results += 1
            except InputError as error:
                assert len(str(error).splitlines()) == 1 and len(str(error)) < 700
    return results


@pytest.mark.parametrize('which', [0, 1])
@pytest.mark.parametrize('texts', [
    (table(), RECEIVERS), (table(lambda time: f'{time:%d.%m.%Y %I:%M:%S %p} +01'), RECEIVERS),
    (ARRIVALS, MOVING), (ARRIVALS.replace('ping', 'other'), RECEIVERS)], ids=range(4))
def test_files(tmp_path, texts, which):
    def attempt(generator):
        paths = [tmp_path / 'm.csv', tmp_path / 'r.csv']
        for number, (path, text) in enumerate(zip(paths, texts)):
            path.write_bytes((damaged(text, generator) if number == which else text).encode())
        reader = pfl.TDOAReader(*paths, 1.0, 1500.0, 1e-4, max_scans=50)
        assert reader.rows_read == len(reader._rows.times) + sum(reader.rows_rejected.values())
        for _, scan in reader:
            for part in scan.parts:
                assert np.isfinite(part.values).all() and np.isfinite(part.model.receivers).all()

    assert 0 < outcomes(attempt, which, 150) < 150


def test_settings_and_those_that_load_are_saved_whole(tmp_path):
    def attempt(generator):
        extra = f'{generator.choice(list(CHECKS))}: {generator.choice(PIECES)}\n'
        text = (damaged(SETTINGS + MORE, generator) if generator.random() < 0.6
                else 'propagation_speed: 1\n' + extra)
        (tmp_path / 's.yaml').write_bytes(text.encode())
        settings = without_off(load_settings(tmp_path / 's.yaml'))
        try:
            (tmp_path / 's.yaml').write_text(as_text(settings), encoding='utf-8')
            again = load_settings(tmp_path / 's.yaml')
        except InputError as error:
            pytest.fail(str(error))
        assert str(sorted(again.items())) == str(sorted(settings.items()))

    assert 0 < outcomes(attempt, 0, 300) < 300
