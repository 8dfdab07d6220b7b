"""Pings are events: each has a fix of its own, and is tracked and learnt from at its own time."""
import csv

import numpy as np
import pytest
from helpers import T0, at, record
from scipy.optimize import least_squares
from survey import ALL_PAIRS, NOISE, PLACES, SPEED

import stonesoup_pfl as pfl
from stonesoup_pfl.cli.main import main
from stonesoup_pfl.learning import echoes
from stonesoup_pfl.learning.fixes import ArrivalNoise, PlacePriors, locate
from stonesoup_pfl.recording import by_tag

pytestmark = pytest.mark.filterwarnings('error')

STD = SPEED * NOISE  # of an arrival, in metres


def circling(times, period=600.0):
    return 40 * np.column_stack((np.cos(6.28 * times / period), np.sin(6.28 * times / period)))


class Site:
    """Each source is (tag, times, places). `late` is the share of arrivals that are echoes."""

    def __init__(self, folder, *sources, late=0.0, receivers=PLACES, shift=0.0):
        generator, self.folder, self.receivers = np.random.default_rng(0), folder, receivers
        self.times = np.concatenate([times for _, times, _ in sources]) + shift
        self.places = np.vstack([places for *_, places in sources])
        self.tags = [tag for tag, times, _ in sources for _ in times]
        ranges = np.linalg.norm(self.places[:, None] - receivers, axis=2)
        is_echo = generator.random(ranges.shape) < late
        detours = np.where(is_echo, generator.uniform(2, 20, ranges.shape), 0.0)
        self.arrivals = self.times[:, None] + (
            ranges + generator.normal(0, STD, ranges.shape) + detours) / SPEED
        self.data, self.table = folder / 'arrivals.csv', folder / 'receivers.csv'
        rows = [['ping', 'receiver', 'time', 'tag']]
        for (ping, receiver), time in np.ndenumerate(self.arrivals):
            rows.append([f'p{ping}', f'R{receiver}', str(at(time)), self.tags[ping]])
        num_columns = 4 if any(self.tags) else 3
        self.data.write_text(''.join(','.join(row[:num_columns]) + '\n' for row in rows))
        self.table.write_text(','.join(['receiver', *'xyz'[:receivers.shape[1]]]) + '\n' + ''.join(
            ','.join([f'R{number}', *map(str, place)]) + '\n'
            for number, place in enumerate(receivers)))

    def track(self, settings=None, **options):
        self.result = pfl.track_recording(
            self.data, self.table, settings or {}, propagation_speed=SPEED,
            output=self.folder / 'tracks.csv', pings=self.folder / 'pings.csv', **options)
        return self.result

    def rows(self, name='pings.csv'):
        return list(csv.DictReader((self.folder / name).read_text().splitlines()))

    def found(self, prefix=''):
        """The place of each ping, or its stated spread."""
        rows = sorted(self.rows(), key=lambda row: int(row['ping'].lstrip('p')))
        return np.array([[float(row[prefix + axis]) for axis in 'xyz'[:self.receivers.shape[1]]]
                         for row in rows])

    def error(self):
        return np.median(np.linalg.norm(self.found() - self.places, axis=1))

    def error_of_single_fixes(self):
        fixes = [plain_fix(self.receivers, SPEED * (heard - heard.min()), place)[:-1]
                 for heard, place in zip(self.arrivals, self.places)]
        return np.median(np.linalg.norm(fixes - self.places, axis=1))


def plain_fix(receivers, metres, start):
    return least_squares(lambda unknowns: np.linalg.norm(receivers - unknowns[:-1], axis=1)
                         + unknowns[-1] - metres, [*start, 0.0], xtol=1e-12).x


def swimmer(tag='', count=60):
    times = 10 + np.cumsum(np.random.default_rng(1).uniform(3, 7, count))
    return tag, times, circling(times)


def located(receivers, metres, noise):
    count, size = len(metres), receivers.shape[1]
    vague = PlacePriors(np.zeros((count, size)), np.tile(1e-8 * np.eye(size), (count, 1, 1)))
    return locate(np.tile(receivers, (count, 1, 1)), metres, noise, vague)


def test_a_fix_is_that_of_least_squares_with_its_covariance():
    generator = np.random.default_rng(0)
    places = generator.uniform(-150, 150, (200, 2))
    metres = np.linalg.norm(places[:, None] - PLACES, axis=2) + generator.normal(0, STD, (200, 6))
    best, _ = located(PLACES, metres, ArrivalNoise(STD, threshold=8))
    for ping in range(10):
        assert best.places[ping] == pytest.approx(
            plain_fix(PLACES, metres[ping], places[ping])[:2], abs=1e-3)
    errors = best.places - places
    assert np.einsum('ka,kab,kb->', errors, np.linalg.inv(best.covars), errors) / 400 == (
        pytest.approx(1, abs=0.15))


def test_of_two_arrivals_that_disagree_the_late_one_is_the_echo():
    """Without either of two receivers, the rest fit exactly: at one place, or at another."""
    receivers, place = PLACES[:4], np.array([10.0, 20.0])
    receivers = np.vstack((receivers, receivers[:1] + 0.01))
    metres = np.linalg.norm(place - receivers, axis=1) + [0, 0, 0, 0, 8]
    best, _ = located(receivers, metres[None], ArrivalNoise(STD, 0.2, 10.0))
    assert best.is_direct()[0].tolist() == [True, True, True, True, False]
    assert best.places[0] == pytest.approx(place, abs=0.01)


@pytest.mark.parametrize('late', [0.0, 0.15])
def test_the_noise_and_the_echoes_are_found_from_fixes_alone(late):
    generator, receivers = np.random.default_rng(0), np.vstack((PLACES, PLACES[:, ::-1] / 2))
    ranges = np.linalg.norm(generator.uniform(-50, 50, (150, 1, 2)) - receivers, axis=2)
    metres = ranges + generator.normal(0, STD, ranges.shape)
    is_echo = generator.random(ranges.shape) < late
    metres += np.where(is_echo, generator.exponential(10, ranges.shape), 0.0)
    noise = echoes.fit_noise(lambda noise: located(receivers, metres, noise)[:1],
                             ArrivalNoise(10 * STD), 1e-6)
    assert noise.std == pytest.approx(STD, rel=0.1)
    assert noise.echo_prob == pytest.approx(late, rel=0.25)


def test_a_flat_array_leaves_a_mirror_image_as_the_second_place():
    receivers = np.column_stack((PLACES * [[1], [0.3], [1], [0.6], [1], [0.1]], np.zeros(6)))
    place = np.array([20.0, -10.0, 30.0])
    best, second = located(receivers, np.linalg.norm(place - receivers, axis=1)[None],
                           ArrivalNoise(STD))
    assert sorted([best.places[0, 2], second.places[0, 2]]) == pytest.approx([-30, 30], abs=0.01)
    assert second.log_evidence == pytest.approx(best.log_evidence, abs=0.01)


def test_the_speed_alone_beats_single_fixes_and_each_ping_gets_a_row(tmp_path, capsys):
    site = Site(tmp_path, swimmer())
    assert main(['track', str(site.data), '--receivers', str(site.table), '--speed', str(SPEED),
                 '--output', str(tmp_path / 'tracks.csv'), '--pings', str(tmp_path / 'pings.csv'),
                 '--save-settings', str(tmp_path / 'saved.yaml')]) == 0
    said, rows = capsys.readouterr().out, site.rows()
    learnt, guessed = said.split('guessed:')
    assert 'noise_std' in learnt and 'prob_survival' in guessed
    assert list(rows[0]) == [
        'ping', 'time', 'x', 'y', 'std_x', 'std_y', 'track', 'receivers', 'residual']
    assert [(T0.fromisoformat(row['time']) - T0).total_seconds() for row in rows] == (
        pytest.approx(site.times, abs=3 * NOISE))
    assert {(row['track'], row['receivers']) for row in rows} == {('1', '6')}
    assert site.error() < site.error_of_single_fixes()
    assert 0.6 < np.std((site.found() - site.places) / site.found('std_')) < 1.3
    tracks = site.rows('tracks.csv')
    result = site.track(tmp_path / 'saved.yaml')
    assert not result.learnt and (site.rows(), site.rows('tracks.csv')) == (rows, tracks)
    assert result.settings['noise_std'] == pytest.approx(NOISE, rel=0.1)
    assert result.settings['ping_interval'] == pytest.approx(5, rel=0.1)


def test_the_output_step_and_a_microsecond_move_no_ping_and_nothing_that_is_learnt(tmp_path):
    outcomes = []
    for step, shift in ((2.0, 0.0), (1.0, 0.0), (1.0, 1e-6)):
        site = Site(tmp_path, swimmer(count=30), shift=shift)
        result = site.track({'scan_interval': step})
        outcomes.append((site.found(), {key: result.settings[key] for key in result.learnt}))
        (track,) = result.tracks
        seconds = np.array([(state.timestamp - T0).total_seconds() for state in track])
        assert np.diff(seconds) == pytest.approx(step)
        assert seconds[0] <= site.times[0] + step and seconds[-1] >= site.times[-1] - step
        assert np.array([state.mean[::2, 0] for state in track]) == pytest.approx(
            circling(seconds), abs=0.5)
    for places, learnt in outcomes[1:]:
        assert places == pytest.approx(outcomes[0][0], abs=0.005)
        assert learnt == pytest.approx(outcomes[0][1], rel=0.02)


def test_bursts_from_one_place_are_one_track(tmp_path):
    times = 10 + (np.arange(10)[:, None] * 70 + [0, 0.4, 0.8]).ravel()
    site = Site(tmp_path, ('', times, np.tile([20.0, -30.0], (30, 1))))
    assert site.track().num_tracks == 1 and site.error() < site.error_of_single_fixes() / 2


def test_echoes_are_learnt_and_left_out(tmp_path):
    site = Site(tmp_path, swimmer(), late=0.15, receivers=np.vstack((PLACES, PLACES[:2] / 4)))
    result = site.track()
    assert result.settings['echo_prob'] == pytest.approx(0.15, abs=0.05) and result.num_tracks == 1
    assert np.linalg.norm(site.found() - site.places, axis=1).max() < 4 * STD
    assert result.rows_rejected['at odds with their ping'] == pytest.approx(0.15 * 480, rel=0.25)


def test_each_tag_has_its_own_rate_and_one_that_is_heard_once_has_a_place(tmp_path):
    rare = 10 + np.arange(15) * 60.0
    site = Site(tmp_path, swimmer('fish', 40), ('moored', rare, np.tile([5.0, 50.0], (15, 1))),
                ('=once', np.array([100.3]), np.array([[-30.0, 10.0]])))
    settings = site.track().settings
    intervals = [settings.get('ping_interval_by_tag', {}).get(tag, settings['ping_interval'])
                 for tag in ('fish', 'moored')]
    assert intervals == pytest.approx([5, 60], rel=0.2)
    errors = np.linalg.norm(site.found() - site.places, axis=1)
    assert errors.max() < 3 * STD and np.median(errors[40:55]) < STD / 2
    assert {row['tag'] for row in site.rows()} == {'fish', 'moored', "'=once"}


def test_each_tag_has_its_own_scale_of_motion(tmp_path):
    """White acceleration, drawn in fine steps, that is ten times as strong for one tag."""
    generator, sources, times = np.random.default_rng(0), [], 10 + 2.0 * np.arange(60)
    for tag, strength in (('brisk', 0.05), ('calm', 0.005)):
        velocities = generator.normal(0, strength * 0.1**0.5, (1200, 2)).cumsum(axis=0)
        sources.append((tag, times, 0.1 * velocities.cumsum(axis=0)[::20]))
    settings = Site(tmp_path, *sources).track().settings
    usual = settings['acceleration_std'] * settings['model_interval']**0.5
    strengths = [usual * settings['motion_scale_by_tag'].get(tag, 1) for tag in ('brisk', 'calm')]
    assert strengths == pytest.approx([0.05, 0.005], rel=0.4)


def test_a_part_that_is_off_does_not_change_the_interval_of_the_rates(tmp_path):
    site = Site(tmp_path, swimmer(count=20))
    settings = site.track({'manoeuvre_std': 'off'}).settings
    assert settings['model_interval'] == site.track().settings['model_interval']
    assert settings['model_interval'] > settings['scan_interval']


def test_a_week_of_silence_costs_no_scans(tmp_path):
    _, times, places = swimmer(count=20)
    site = Site(tmp_path, ('', times, places), ('', times + 7 * 86400, places))
    done = []
    result = site.track(progress=lambda *counts: done.append(counts))
    assert result.num_tracks == 2 and len(done) < 200 and done[-1][0] == done[-1][1] > 500_000
    assert result.settings['ping_interval'] == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize('pairs, steady', [([(other, 0) for other in range(1, 6)], False),
                                           (ALL_PAIRS, True)])
def test_the_delays_of_single_sounds_are_tracked_as_pings(tmp_path, pairs, steady):
    times = 10 + 5.0 * np.arange(40) if steady else swimmer(count=40)[1]
    site = Site(tmp_path, ('', times, circling(times)))
    site.data.write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(
        f'{at(time)},R{a},R{b},{heard[a] - heard[b]:.10f}\n'
        for time, heard in zip(times, site.arrivals) for a, b in pairs))
    result = site.track()
    assert result.num_tracks == 1 and site.error() < site.error_of_single_fixes()
    assert result.settings['noise_std'] == pytest.approx(NOISE, rel=0.15)


def test_scans_of_delays_have_no_pings_to_write(tmp_path):
    site = Site(tmp_path, swimmer(count=2))
    site.data.write_text('time,receiver_a,receiver_b,tdoa\n0,R0,R1,0.01\n1,R0,R1,0.01\n')
    with pytest.raises(ValueError, match='no pings to write: set ping_interval'):
        site.track()
    assert not (tmp_path / 'tracks.csv').exists()


@pytest.mark.parametrize('speed, settings, words', [
    (1.03 * SPEED, {}, r'speed seems to be 1(49\d|50\d)'),
    (SPEED, {'noise_std': NOISE / 10}, r'at odds with their ping.*noise_std: (9.\de-05|0.0001)')])
def test_a_bad_fit_is_not_hidden_by_what_is_learnt(tmp_path, speed, settings, words):
    site = Site(tmp_path, swimmer(count=100), receivers=np.vstack((PLACES, PLACES[:2] / 3 - 20)))
    with pytest.warns(UserWarning, match=words):
        pfl.track_recording(site.data, site.table, settings, propagation_speed=speed)


def test_a_track_tells_which_arrival_is_the_echo_where_its_ping_cannot(tmp_path):
    """Without either of two of its four arrivals, the rest fit some place exactly."""
    site = Site(tmp_path, swimmer(), late=0.1)
    lines = [line for line in site.data.read_text().splitlines(True) if 'p30,' not in line]
    for receiver, extra in ((0, 0), (1, 0), (3, 6), (4, 0)):
        metres = np.linalg.norm(site.places[30] - PLACES[receiver]) + extra
        lines.append(f'p30,R{receiver},{at(site.times[30] + metres / SPEED)}\n')
    site.data.write_text(''.join(lines))
    settings = site.track().settings
    assert np.linalg.norm(site.found()[30] - site.places[30]) < 2 * STD
    assert [(row['track'], row['receivers']) for row in site.rows() if row['ping'] == 'p30'] == [
        ('1', '3')]
    site.track({**settings, 'smooth': False})
    assert np.linalg.norm(site.found()[30] - site.places[30]) > 10 * STD


def test_a_source_that_may_be_silent_has_no_rows_long_after_its_last_ping(tmp_path):
    times = 10 + 5.0 * np.arange(60)
    site = Site(tmp_path, ('', times, np.repeat([[20.0, -30.0], [-40.0, 10.0]], 30, axis=0)))
    result = site.track({
        'scan_interval': 5, 'ping_interval': 5, 'prob_survival': 0.9999, 'acceleration_std': 1e-4,
        'birth_velocity_std': 1e-3, 'audible_prob_on': 0.01, 'audible_prob_off': 0.05,
        'located_window': 22})
    assert [len(track) for track in result.tracks] == [30 + 4, 30 + 4]


def three_tags(folder):
    """The last in order of name is the first to be heard."""
    sources = []
    for tag, start, shift in (('b', 40, 0), ('a', 20, 150), ('c', 0, 300)):
        times = start + np.cumsum(np.random.default_rng(start).uniform(3, 7, 30))
        sources.append((tag, times, circling(times + shift)))
    return Site(folder, *sources, late=0.03)


TOLD = {'scan_interval': 2.0, 'noise_std': NOISE, 'prob_detect': 1.0, 'ping_interval': 5.0,
        'clutter_rate': 0.01, 'acceleration_std': 0.02, 'prob_survival': 0.999, 'birth_rate': 0.01,
        'birth_region': [[-100, 100], [-100, 100]], 'birth_velocity_std': 0.5, 'echo_prob': 0.03,
        'echo_delay': 0.007}


@pytest.mark.parametrize('smooth', [False, True])
def test_tags_give_the_same_files_in_any_number_of_processes(tmp_path, monkeypatch, smooth):
    site, outcomes, shown = three_tags(tmp_path), [], []
    monkeypatch.setattr(by_tag, 'MIN_PINGS_PER_WORKER', 1)
    for workers in (1, 2):
        if workers == 2:  # they must really be used
            monkeypatch.setattr(by_tag, '_track_in_turn', None)
        result = site.track(TOLD | {'smooth': smooth}, workers=workers,
                            progress=lambda *done: shown.append(done))
        assert shown[-1] == (result.reader.num_scans,) * 2
        outcomes.append((site.rows('tracks.csv'), site.rows(), result.fit, record(result.tracks)))
    assert outcomes[0] == outcomes[1]
    ids = {('1', 'c'), ('2', 'a'), ('3', 'b')}
    assert {(track.id, track.metadata['tag']) for track in result.tracks} == ids
    rows = site.rows('tracks.csv')
    assert {(row['track'], row['tag']) for row in rows} == ids
    assert {(row['track'], row['tag']) for row in site.rows() if row['track']} == ids
    assert rows == sorted(rows, key=lambda row: (row['time'], row['track']))
    assert site.error() < site.error_of_single_fixes()


def test_an_interruption_keeps_the_finished_tags(tmp_path):
    def interrupt(done, total):
        if done > 0.8 * total:
            raise KeyboardInterrupt

    site = three_tags(tmp_path)
    with pytest.raises(KeyboardInterrupt) as caught:
        site.track(TOLD, progress=interrupt)
    assert 'tracks.partial.csv' in caught.value.kept and not (tmp_path / 'tracks.csv').exists()
    assert {row['tag'] for row in site.rows('tracks.partial.csv')} == {'a', 'b'}
