"""The command line, as a user meets it."""
import csv
import io
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import CORNERS, PAIRS, T0, at, measure, square_sensors, straight_paths
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from test_files import SETTINGS

import stonesoup_pfl as pfl
from stonesoup_pfl._hindsight import Hindsight
from stonesoup_pfl.cli import demo_lake
from stonesoup_pfl.cli.main import main
from stonesoup_pfl.recording.settings import CHECKS, load_settings

ROOT = Path(__file__).parent.parent
COMMAND = ['track', 'd.csv', '--receivers', 'r.csv', '--settings', 's.yaml', '--output', 't.csv']
POSIX = pytest.mark.skipif(os.name != 'posix', reason='needs POSIX signals and limits')


def write_delays(paths):
    lines = ['time,receiver_a,receiver_b,tdoa\n']
    for now, scan in measure(square_sensors(), paths):
        for detection in scan:
            a, b = PAIRS[int(detection.metadata['sensor'][1])]
            lines.append(f'{now.isoformat()},R{a},R{b},{detection.state_vector.item()!r}\n')
    Path('d.csv').write_text(''.join(lines))


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('r.csv').write_text('receiver,x,y\n' + ''.join(
        f'R{index},{x},{y}\n' for index, (x, y) in enumerate(CORNERS)))
    Path('s.yaml').write_text(SETTINGS)
    write_delays(straight_paths(range(12)))


def rows(path='t.csv'):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def positions(rows):
    return np.array([[float(row['x']), float(row['y'])] for row in rows])


def test_tracks_summary_and_plot(capsys):
    assert main([*COMMAND, '--plot', 'p.png']) == 0
    assert list(rows()[0]) == 'time track x y vx vy std_x std_y existence located'.split()
    last = sorted(rows()[-2:], key=lambda row: float(row['x']))
    assert positions(last) == pytest.approx(np.array([[41, 45.5], [64.5, 64]]), abs=0.3)
    assert {(row['time'], row['located']) for row in last} == {(at(11).isoformat(), '1')}
    assert f'{len(rows("d.csv"))} read' in capsys.readouterr().out
    assert Path('p.png').read_bytes().startswith(b'\x89PNG') and not list(Path().glob('*partial*'))


@pytest.mark.parametrize('line', ['', 'propagation_speed: 343\n'])
def test_the_speed_flag_stands_for_the_setting(line):
    main(COMMAND)
    told = rows()
    Path('s.yaml').write_text(line + re.sub(r'propagation_speed:.*', '', SETTINGS))
    assert main([*COMMAND, '--speed', '1500']) == 0
    assert rows() == told != []


def test_with_the_speed_no_settings_file_is_needed():
    write_delays(straight_paths(range(30)))
    assert main(['track', 'd.csv', '--receivers', 'r.csv', '--speed', '1.5e3', '--output', 't.csv',
                 '--save-settings', 'used.yaml']) == 0
    last = sorted(rows()[-2:], key=lambda row: float(row['x']))
    truth = sorted(np.ravel(path.state_vector)[::2].tolist() for path in straight_paths([29]))
    assert positions(last) == pytest.approx(np.array(truth), abs=0.5)
    assert load_settings('used.yaml')['propagation_speed'] == 1500


@pytest.mark.parametrize('flags, cause', [
    ([], 'needs --speed, or --settings'), (['--speed', '0'], "--speed: must be a positive number"),
    (['--speed', 'nan'], "not 'nan'"), (['--speed', '1,500'], "not '1,500'")])
def test_a_missing_or_wrong_speed_is_named(flags, cause, capsys):
    with pytest.raises(SystemExit, match='2'):
        main(['track', 'd.csv', '--receivers', 'r.csv', '--output', 't.csv', *flags])
    assert cause in capsys.readouterr().err


def test_no_row_depends_on_a_later_scan():
    main(COMMAND)
    all_rows = rows()
    write_delays(straight_paths(range(7)))
    main(COMMAND)
    assert rows() == [row for row in all_rows if row['time'] < at(7).isoformat()] != []


def test_smoothing_helps_and_short_tracks_go():
    def error():
        left = [row for row in rows() if float(row['x']) < 50]
        return np.abs([float(row['vx']) - 1 for row in left]).mean()

    main(COMMAND)
    causal = error()
    Path('s.yaml').write_text(SETTINGS + 'smooth: true\nmin_track_length: 10')
    main(COMMAND)
    assert error() < causal / 2
    Path('s.yaml').write_text(SETTINGS + 'min_track_length: 13')
    assert main(COMMAND) == 0 and rows() == []


def test_smoothing_gives_every_row_its_errors_and_shows_its_progress():
    write_delays(straight_paths([*range(8), *range(10, 18)], [[30, 1, 40, 0]]))
    settings = SETTINGS.replace('0.9\n', '0.5\n') + 'bias_std: 0.001\n'
    Path('s.yaml').write_text(settings + 'smooth: true')
    seen = []
    result = pfl.track_recording('d.csv', 'r.csv', 's.yaml', output='t.csv',
                                 revision_progress=lambda *counts: seen.append(counts))
    assert [row['time'] for row in rows()] == [at(scan).isoformat() for scan in range(18)]
    assert {row['located'] for row in rows()} == {'1'} and seen == [(0, 18), (18, 18)]
    assert min(float(row['std_x']) for row in rows()) > 0.3  # the bias is in every row
    assert result.num_tracks == result.num_located == 1


def test_a_preset_is_only_smoothed(monkeypatch):
    monkeypatch.setattr(Hindsight, 'revise', None)
    Path('s.yaml').write_text(SETTINGS + 'preset: SPA-PF-H\nsmooth: true')
    assert main(COMMAND) == 0
    first = min(rows()[:2], key=lambda row: float(row['x']))
    assert float(first['vx']) == pytest.approx(1, abs=0.3)


def test_an_interrupted_revision_loses_no_output(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    main(COMMAND)
    filtered = rows()
    Path('t.csv').write_text('earlier')
    Path('s.yaml').write_text(SETTINGS + 'smooth: true')
    monkeypatch.setattr(Hindsight, 'revise', interrupt)
    assert main(COMMAND) == 130 and 't.partial.csv' in capsys.readouterr().err
    assert Path('t.csv').read_text() == 'earlier' and rows('t.partial.csv') == filtered


@pytest.mark.parametrize('extra', ['', 'smooth: true'])
def test_a_long_silence_is_passed_over(monkeypatch, extra):
    def count_step(*arguments, update=pfl.MultisensorTracker.update_tracker):
        steps.append(arguments)
        return update(*arguments)

    Path('s.yaml').write_text(SETTINGS + extra)
    write_delays(straight_paths([0, 1, 2, 5_000_000, 5_000_001], [[30, 0, 40, 0]]))
    steps = []
    monkeypatch.setattr(pfl.MultisensorTracker, 'update_tracker', count_step)
    assert main(COMMAND) == 0 and len(steps) < 20
    assert rows()[-1]['time'] == at(5_000_001).isoformat() and rows()[-1]['track'] == '2'


def test_two_tags_from_uneven_pings_with_echoes():
    generator = np.random.default_rng(0)
    places = np.vstack([CORNERS, [[50, -20], [120, 50], [50, 120], [-20, 50]]])
    Path('r.csv').write_text('receiver,x,y\n' + ''.join(
        f'R{index},{x},{y}\n' for index, (x, y) in enumerate(places)))
    lines = ['ping,receiver,time']
    for tag, start in enumerate(([20, 1, 20, 0], [80, -1, 70, 0.3])):
        for number, sent in enumerate(np.cumsum(generator.uniform(0.5, 3, 20))):
            position = np.ravel(straight_paths([sent], [start])[0].state_vector)[::2]
            arrivals = sent + np.linalg.norm(places - position, axis=1) / 1500
            arrivals += generator.normal(0, 1e-4, 8)
            late_receiver = generator.integers(8)
            if number % 3 == 0:
                arrivals[late_receiver] += 0.01
            lines += [f'{tag}.{number},R{index},{arrivals[index]:.7f}'
                      for index in generator.permutation(8)[:generator.integers(6, 9)]]
    Path('d.csv').write_text('\n'.join(lines))
    Path('s.yaml').write_text(SETTINGS.replace('0.9\n', '0.4\n').replace(
        'clutter_rate: 1', 'clutter_rate: 0.01') + f'start_time: {T0}\nsmooth: true')
    assert main([*COMMAND, '--plot', 'p.svg']) == 0
    assert {row['track'] for row in rows()} == {'1', '2'}
    lower = [row for row in rows() if float(row['y']) < 45]
    seconds = [float(row['time'][-9:]) for row in lower]
    assert len(lower) > 25 and positions(lower) == pytest.approx(
        np.array([[20 + second, 20] for second in seconds]), abs=0.5)


@pytest.mark.parametrize('damage, words', [
    (lambda: Path('d.csv').unlink(), 'd.csv: No such file'),
    (lambda: Path('r.csv').write_text('receiver,x\n'), "missing column 'y'"),
    (lambda: Path('r.csv').write_text('receiver,x,y\nR0,0,0\nR1,9,9'), 'is not a receiver'),
    (lambda: Path('s.yaml').write_text(SETTINGS + 'colour: red'), "'colour'"),
    (lambda: Path('s.yaml').write_text(SETTINGS.replace('0.99', '2')), 'prob_survival'),
    (lambda: Path('s.yaml').write_text(SETTINGS.replace(']]', '], [0, 1]]')), 'has 3 axes'),
    (lambda: Path('s.yaml').write_text(SETTINGS + 'bounds: [[-9, -1], [0, 9]]'), 'outside'),
    (lambda: ['--plot', 'p.doc'], 'must end in'),
    (lambda: ['--plot', 'nowhere/p.png'], 'folder does not exist'),
    (lambda: ['--output', 'd.csv'], 'would overwrite')])
def test_a_fault_gets_one_line_and_spares_the_old_output(damage, words, capsys):
    Path('t.csv').write_text('earlier')
    extra = damage()
    assert main(COMMAND + (extra if isinstance(extra, list) else [])) == 1
    message = capsys.readouterr().err
    assert words in message and message.count('\n') == 1
    assert Path('t.csv').read_text() == 'earlier' and not list(Path().glob('*partial*'))


@pytest.mark.parametrize('extra, locked', [('', ['t.csv', 'p.png']),
                                           ('smooth: true', ['t.csv', 'used.yaml'])])
def test_an_output_that_cannot_be_replaced_is_kept_under_another_name(monkeypatch, capsys, extra,
                                                                      locked):
    Path('s.yaml').write_text(SETTINGS + extra)
    command = [*COMMAND, '--save-settings', 'used.yaml', '--plot', 'p.png']
    main(command)
    results = {name: Path(name).read_bytes() for name in ('t.csv', 'used.yaml', 'p.png')}
    for name in results:
        Path(name).write_text('earlier')

    def replace(source, target, usual=os.replace):
        if Path(target).name in locked:
            raise PermissionError(13, 'Access is denied')
        usual(source, target)

    monkeypatch.setattr(os, 'replace', replace)
    assert main(command) == 1 and not list(Path().glob('*partial*'))
    said = capsys.readouterr().err
    for name, content in results.items():
        if name in locked:
            assert Path(name).read_text() == 'earlier'
            name = name.replace('.', '.new.')
            assert name in said
        assert Path(name).read_bytes() == content


@pytest.mark.parametrize('flag', ['--output', '--save-settings', '--pings', '--plot'])
def test_every_output_is_tried_before_any_file_is_read(flag, capsys):
    Path('d.csv').unlink()
    assert main([*COMMAND, flag, 'x' * 250 + '.png']) == 1  # too long, once it is NAME.partial
    assert 'no new file can be made' in capsys.readouterr().err


def test_saved_settings_are_replaced_only_by_a_run_that_ends():
    def interrupt(*_):
        raise KeyboardInterrupt

    Path('used.yaml').write_text('earlier')
    with pytest.raises(KeyboardInterrupt):
        pfl.track_recording('d.csv', 'r.csv', 's.yaml', save_settings='used.yaml',
                            progress=interrupt)
    assert Path('used.yaml').read_text() == 'earlier'


def test_a_code_page_never_fails_a_run(monkeypatch):
    for name in ('d.csv', 'r.csv'):
        Path(name).write_text(Path(name).read_text().replace('R0', 'Łeba'), encoding='utf-8')
    Path('s.yaml').write_text(SETTINGS + 'clock_offset_std: 0.0001')
    monkeypatch.setattr(sys, 'stdout', io.TextIOWrapper(io.BytesIO(), 'cp1252'))
    assert main(COMMAND) == 0
    sys.stdout.flush()
    assert rb'\u0141eba clock' in sys.stdout.buffer.getvalue()


def assert_partial(message):
    assert message.count('\n') == 1 and 't.partial-2.csv' in message, message
    assert Path('t.csv').read_text() == Path('t.partial.csv').read_text() == 'earlier'
    kept = rows('t.partial-2.csv')
    assert kept[-1]['time'] == kept[-2]['time'] and kept[-1]['located'] == '1'


@pytest.fixture
def long_job():
    main(COMMAND)  # so that the compiled code is on disk
    write_delays(straight_paths(range(600), [[30, 0, 40, 0], [70, 0, 75, 0]]))
    for name in ('t.csv', 't.partial.csv'):
        Path(name).write_text('earlier')
    return [sys.executable, '-m', 'stonesoup_pfl', *COMMAND]


@POSIX
def test_ctrl_c_keeps_the_finished_scans(long_job):
    process = subprocess.Popen(long_job, stderr=subprocess.PIPE, text=True,
                               preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    partial = Path('t.partial-2.csv')
    while process.poll() is None and not (partial.exists() and partial.stat().st_size > 1000):
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert_partial(process.communicate()[1])
    assert process.returncode == 130


@POSIX
def test_a_full_disk_keeps_the_finished_scans(long_job):
    import resource
    result = subprocess.run(
        long_job, capture_output=True, text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)))
    assert result.returncode == 1
    assert_partial(result.stderr)


@pytest.mark.parametrize('name', ['=1+1', '@SUM(A1)', '-2,"x"', '+3'])
def test_names_stay_text_in_a_spreadsheet(name):
    track = Track([GaussianState(np.zeros(4), np.eye(4), T0)], id=name)
    pfl.CSVTrackWriter([(T0, {track})], Path('t.csv'), (0, 2)).write()
    assert rows()[0]['track'] == "'" + name


def test_the_plot_draws_no_path_for_a_track_without_range():
    reader = pfl.TDOAReader('d.csv', 'r.csv', 1, 1500, 1e-4)
    track = Track([GaussianState([step, 0, 5, 0], np.eye(4), at(step)) for step in range(4)])
    for metadata, located in zip(track.metadatas, (False, False, True, True)):
        metadata['located'] = located
    path = pfl.plot_recording([track], reader).axes[0].lines[0].get_xdata()
    assert np.isnan(path[:2]).all() and path[2:].tolist() == [2, 3]


def test_demo_writes_files_that_track_accepts(capsys):
    assert main(['demo', '--scans', '12', '--output', 'out']) == 0
    printed = capsys.readouterr().out.splitlines()
    filtered, _, offline = map(float, re.findall(r'([\d.]+) m', printed[1]))
    command = printed[-1].split()[1:]
    assert offline < filtered
    assert Path('out/demo.png').stat().st_size > 10_000 and main(command) == 0
    assert {row['track'] for row in rows('out/tracks.csv')} == {'1', '2'}
    assert main(printed[-3].split()[1:]) == 0 and 'warning' not in capsys.readouterr().err
    for tag, (middle, radius, _) in demo_lake.CIRCLES.items():
        places = positions([row for row in rows('out/fish.csv') if row['tag'] == tag])
        assert np.median(np.abs(np.linalg.norm(places - middle, axis=1) - radius)) < 0.5


@pytest.mark.parametrize('name', ['whales', 'fish'])
def test_example_settings_load(name):
    assert load_settings(ROOT / 'examples' / f'{name}.yaml').is_complete


def test_every_setting_is_in_the_manual():
    manual = (ROOT / 'docs' / 'reference.md').read_text(encoding='utf-8')
    assert [key for key in CHECKS if f'`{key}`' not in manual] == []


@pytest.mark.parametrize('extra', ['', 'smooth: true\nmin_track_length: 3'])
def test_one_call_gives_the_commands_file_and_tracks_without_gaps(extra):
    Path('s.yaml').write_text(SETTINGS.replace('0.9\n', '0.7\n') + extra)
    Path('d.csv').write_text(''.join(line for line in Path('d.csv').read_text().splitlines(True)
                                     if not line.startswith(at(5).isoformat())))
    assert main(COMMAND) == 0
    settings, seen = dict(load_settings('s.yaml')), []
    result = pfl.track_recording('d.csv', 'r.csv', settings, output='call.csv',
                                 progress=lambda *counts: seen.append(counts))
    assert rows('call.csv') == rows()
    # The filter doubts its objects in the empty scan, and hindsight does not.
    assert (at(5).isoformat() in {row['time'] for row in rows()}) == bool(extra)
    assert (result.num_tracks, result.num_located, seen[-1]) == (2, 2, (12, 12))
    alone = pfl.track_recording('d.csv', 'r.csv', 's.yaml').tracks
    for track, other, row in zip(result.tracks, alone, rows()[-2:], strict=True):
        assert [state.timestamp for state in track] == [at(k) for k in range(12)][-len(track):]
        assert len(track) > 10 and len(track.state.hypothesis) > 3
        assert track.mean[0, 0] == other.mean[0, 0] == pytest.approx(float(row['x']))
    with pytest.raises(ValueError, match='settings: noise_std must be a number above 0'):
        pfl.track_recording('d.csv', 'r.csv', settings | {'noise_std': -1})
