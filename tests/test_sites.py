"""Receivers that move or are in degrees, and arrivals without numbers or with tags."""
import csv
import datetime
import pickle

import numpy as np
import pymap3d
import pytest
from helpers import T0, at
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from survey import NOISE, PLACES, SPEED, TOLD, Survey

import stonesoup_pfl as pfl

RECEIVERS = 'receiver,x,y\n' + ''.join(f'R{n},{x},{y}\n' for n, (x, y) in enumerate(PLACES))
PINGS = TOLD | {'prob_detect': 0.3, 'clutter_rate': 0.01, 'start_time': T0, 'prob_survival': 0.9}


def arrivals(place, times, tag='', places=lambda time: PLACES):
    generator = np.random.default_rng(len(times))
    return [(ping, f'R{number}', time + length / SPEED + generator.normal(0, NOISE), tag)
            for ping, time in enumerate(times)
            for number, length in enumerate(np.linalg.norm(places(time) - place, axis=1))]


def with_clocks_ahead(rows, names, seconds):
    return [(ping, name, time + seconds if name in names else time, tag)
            for ping, name, time, tag in rows]


@pytest.fixture
def files(tmp_path):
    def files(rows, receivers=RECEIVERS, columns='ping,receiver,time,tag', digits=7):
        cells = [dict(ping=ping, receiver=name, time=f'{time:.{digits}f}', tag=tag)
                 for ping, name, time, tag in rows]
        (tmp_path / 'a.csv').write_text('\n'.join([columns, *(
            ','.join(str(row[key]) for key in columns.split(',')) for row in cells)]))
        (tmp_path / 'r.csv').write_text(receivers)
        return tmp_path / 'a.csv', tmp_path / 'r.csv'
    return files


def read(paths, **options):
    return pfl.TDOAReader(*paths, 1.0, SPEED, NOISE, **options)


def delays(reader):
    return [sorted(np.ravel(detection.state_vector).tolist() for detection in scan)
            for _, scan in reader]


def written(paths, settings=PINGS):
    pfl.track_recording(*paths, settings, output=paths[0].with_name('t.csv'))
    return list(csv.DictReader(paths[0].with_name('t.csv').read_text().splitlines()))


def test_pings_are_told_apart_by_their_times_and_tags(files):
    times = np.arange(0, 30, 3.0)
    rows = arrivals([10, 20], times, 'a') + arrivals([-30, 0], times[:3], 'b')
    numbered = delays(read(files(rows)))
    assert delays(read(files(rows[::-1], columns='receiver,time,tag'))) == numbered
    with pytest.raises(ValueError, match='too soon after another.*ping or a tag column'):
        read(files(arrivals([10, 20], np.arange(0, 4, 0.2)), columns='receiver,time'))


def test_each_tag_has_one_track_across_a_silence(files):
    times = np.r_[0:20:2.0, 150:170:2.0]
    rows = written(files(arrivals([10, 20], times, '=A') + arrivals([10.2, 20], times[:9], 'B')))
    assert {(row['track'], row['tag']) for row in rows} == {('1', "'=A"), ('2', 'B')}
    assert list(rows[0])[-2:] == ['located', 'tag'] and len(rows) < 100
    assert rows[-1]['time'] >= at(168).isoformat()
    assert (float(rows[-1]['x']), float(rows[-1]['y'])) == pytest.approx((10, 20), abs=0.4)


def test_a_tag_in_a_guessed_code_page_gets_a_warning(files):
    paths = files(arrivals([10, 20], [0.0], 'TAG'))
    paths[0].write_bytes(paths[0].read_bytes().replace(b'TAG', 'Щука'.encode('cp1251')))
    with pytest.warns(UserWarning, match='garbled, set encoding'):
        read(paths)
    assert read(paths, encoding='cp1251').tags == ['Щука']


def test_a_tag_tracker_takes_any_detections(files):
    reader = read(files(arrivals([10, 20], [0.0, 1], 'a') + arrivals([-30, 0], [0.0, 1, 2], 'b')))
    tracker = pfl.TagTracker(pfl.build_tracker(
        reader.sensors(0.9, 0.01), birth_region=TOLD['birth_region'], acceleration_std=0.1,
        birth_velocity_std=1), [(time, set(scan)) for time, scan in reader])
    next(tracker)
    for resumed in (pickle.loads(pickle.dumps(tracker)), tracker):
        _, tracks = next(resumed)
        x_by_tag = {track.metadata['tag']: round(track.mean[0, 0]) for track in tracks}
        assert x_by_tag == {'a': 10, 'b': -30}
    with pytest.raises(ValueError, match='no metadata'):
        tracker.update_tracker(at(9), {Detection([0], at(9))})


@pytest.mark.parametrize('digits, words', [(0, 'whole seconds'), (2, 'steps of 0.01 seconds')])
def test_coarse_times_are_refused(files, digits, words):
    with pytest.raises(ValueError, match=f'line 2.*{words}'):
        read(files(arrivals([10, 20], np.arange(0, 30, 3.1)), digits=digits))
    assert read(files(arrivals([10, 20], np.arange(0, 30, 3.1)), digits=4)).has_pings


def test_the_last_digits_of_floats_do_not_hide_coarse_times(files):
    rows = [(ping, name, round(time, 2), tag)
            for ping, name, time, tag in arrivals([10, 20], np.arange(0, 30, 3.1))]
    with pytest.raises(ValueError, match='steps of 0.01 seconds'):
        read(files(rows, digits=17))


@pytest.mark.parametrize('longitude', [10, 179.9999])
@pytest.mark.parametrize('depths', [None, [5, 40, 10, 60, 20, 80]])
def test_degrees_in_give_degrees_out(files, longitude, depths):
    places = np.column_stack((PLACES + [300, 0], -np.array(depths or [0] * 6)))
    degrees = pymap3d.enu2geodetic(*places.T, -55, longitude, 0)
    lines = ['Receiver,Lat (deg),Lon,depth' if depths else 'Receiver,Lat (deg),Lon']
    for number, (lat, lon, up) in enumerate(zip(*degrees)):
        line = f'R{number},{lat:.9f},{lon:.9f}'
        lines.append(f'{line},{-up:.4f}' if depths else line)
    num_axes, source = (3, [310, 20, -30]) if depths else (2, [310, 20, 0])
    paths = files(arrivals(source, np.arange(8.0), places=lambda _: places), '\n'.join(lines))
    rows = written(paths, PINGS | {'birth_region': [[-70, 70]] * num_axes})
    last = {key: float(value) for key, value in list(rows[-1].items())[2:]}
    assert last.pop('depth', 30) == pytest.approx(30, abs=1)
    assert list(last)[-3:] == ['located', 'latitude', 'longitude']
    assert pymap3d.geodetic2enu(last['latitude'], last['longitude'], 0, -55, longitude, 0)[:2] == (
        pytest.approx((310, 20), abs=0.4))
    assert (last['x'], last['y']) == pytest.approx([10, 20] - PLACES.mean(axis=0), abs=0.4)
    assert last.get('z', -30) == pytest.approx(-30, abs=1)


def test_drifting_receivers_with_learnt_clutter(tmp_path):
    survey = Survey(tmp_path, drift=np.random.default_rng(0).normal(0, 0.3, PLACES.shape))
    result = survey.track(TOLD | {'learn_clutter': 'whole_file', 'clutter_min_age': 0},
                          plot=tmp_path / 'p.png')
    assert result.num_tracks == 2 and np.median(survey.errors()[0]) < 0.15
    assert delays(pickle.loads(pickle.dumps(result.reader))) == delays(result.reader)


def test_a_towed_pair_keeps_a_delay_that_never_changes(tmp_path):
    (tmp_path / 'd.csv').write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(
        f'{time},A,B,0.001\n' for time in range(40)))
    densities = []
    for end in (0, 80):
        (tmp_path / 'r.csv').write_text(
            f'receiver,x,y,time\nA,0,0,0\nB,9,0,0\nA,{end},0,40\nB,{end + 9},0,40')
        second = datetime.timedelta(seconds=1)
        reader = read([tmp_path / 'd.csv', tmp_path / 'r.csv'])
        _, (last,) = list(pfl.ClutterLearningFeeder(reader, second, second))[-1]
        densities.append(last.metadata.get('learnt_clutter_density', 0))
    assert densities[0] > 1000 and densities[1] == 0
    assert last.measurement_model.receivers.tolist() == [[78, 0], [87, 0]]


def test_pings_on_moving_receivers_and_times_beyond_their_positions(files):
    def receivers(end):
        return 'receiver,time,x,y\n' + ''.join(
            f'R{n},{time},{x + time * n / 5},{y}\n' for time in range(end, -1, -1)
            for n, (x, y) in enumerate(PLACES))

    rows = arrivals([10, 20], np.arange(20.0),
                    places=lambda time: PLACES + np.outer(np.arange(6), [time / 5, 0]))
    assert float(written(files(rows, receivers(20)))[-1]['x']) == pytest.approx(10, abs=0.3)
    assert read(files(rows, receivers(15))).rows_rejected[
        "outside the times of a receiver's positions"] == 4 * 5
    with pytest.raises(ValueError, match='outside the times in.*zones'):
        read(files(rows, receivers(2)))
    with pytest.raises(ValueError, match='listed twice at one time'):
        read(files(rows, receivers(2) + 'R0,1,5,5'))


def test_corrections_undo_a_clock_and_a_position(files):
    rows = arrivals([10, 20], np.arange(5.0))
    clean = delays(read(files(rows)))
    wrong = files(with_clocks_ahead(rows, ['R4'], 0.003))
    reader = read(wrong, corrections={'R4 clock': 0.003, 'R1 y': 2})
    assert np.array(delays(reader)) == pytest.approx(np.array(clean), abs=2e-7)
    assert reader.receivers['R1'] == pytest.approx(PLACES[1] + [0, 2])
    with pytest.raises(ValueError, match="'R9 clock', which is not a receiver"):
        read(wrong, corrections={'R9 clock': 1})


def test_clocks_are_known_only_as_well_as_straight_paths_allow(files):
    """The exact answer is from the unknowns' joint precision: 2 straight courses, and 6 clocks."""
    clocks, times = np.array([0, 3, -4, 2, -1, 5]) * 1e-3, np.arange(0, 200, 5.0)
    courses = {'a': np.outer(times, [0.2, 0.1]) + [-30, -20],
               'b': np.outer(times, [-0.2, 0.1]) + [30, -20]}
    generator, rows, jacobians = np.random.default_rng(0), [], []
    for number, (tag, course) in enumerate(courses.items()):
        for ping, (time, place) in enumerate(zip(times, course)):
            rays = place - PLACES
            lengths = np.linalg.norm(rays, axis=1)
            heard = time + lengths / SPEED + clocks + generator.normal(0, NOISE, 6)
            rows += [(ping, f'R{index}', arrival, tag) for index, arrival in enumerate(heard)]
            jacobian = np.hstack((np.zeros((6, 8)), np.eye(6)))
            by_place = rays / lengths[:, None] / SPEED
            jacobian[:, 4 * number:4 * number + 4] = np.kron([1, time], by_place)
            jacobians.append((jacobian - jacobian.mean(axis=0)) / NOISE)  # the emission is unknown
    whitened = np.vstack(jacobians)
    precision = whitened.T @ whitened + np.diag([0] * 8 + [0.01**-2] * 6)
    exact = np.linalg.inv(precision)[8:, 8:]
    exact_std = np.sqrt(exact[0, 0] + exact[3, 3] - 2 * exact[0, 3])  # of R3's clock minus R0's

    settings = pfl.track_recording(
        *files(rows), {'propagation_speed': SPEED, 'clock_offset_std': 0.01}).settings
    errors, corrections = settings['remaining_errors'], settings['corrections']
    stated_std = np.linalg.norm(np.subtract(errors['R0 clock'], errors['R3 clock']))
    assert stated_std == pytest.approx(exact_std, rel=0.25)
    assert corrections['R3 clock'] - corrections['R0 clock'] == pytest.approx(
        clocks[3], abs=3 * exact_std)


def test_start_time_is_in_the_time_zone(files):
    paths, noon = files(arrivals([0, 0], [0.0])), datetime.datetime(2024, 6, 30, 12)
    assert next(iter(read(paths, start_time=noon, time_zone='Europe/Oslo')))[0].hour == 10
    with pytest.raises(ValueError, match='start_time falls in a clock change'):
        read(paths, start_time=datetime.datetime(2024, 10, 27, 2, 30), time_zone='Europe/Oslo')


@pytest.mark.parametrize('revise', [False, True])
@pytest.mark.parametrize('step, ending', [(1, ':00'), (0.5, ':00.000000')])
def test_a_track_file_has_one_time_format(tmp_path, revise, step, ending):
    track = Track([GaussianState(np.zeros(4), np.eye(4), at(k * step)) for k in range(3)], '1')
    pfl.CSVTrackWriter([(state.timestamp, {track}) for state in track], tmp_path / 't.csv',
                       (0, 2)).write((lambda: [track]) if revise else None)
    times = [line.split(',')[0] for line in (tmp_path / 't.csv').read_text().splitlines()[1:]]
    assert times[0].endswith(ending) and list(map(len, times)) == [len(times[0])] * 3
    assert [path.name for path in tmp_path.iterdir()] == ['t.csv']
