"""Heights, the curved Earth, and two places that fit the same delays."""
import csv

import numpy as np
import pymap3d
import pytest
from survey import NOISE, PLACES, SPEED
from test_pings import STD, Site, circling

import stonesoup_pfl as pfl
from stonesoup_pfl.feeder.two_places import PlaceAmbiguity, plausibility_test_of
from stonesoup_pfl.learning.ambiguity import second_roots
from stonesoup_pfl.learning.fixes import ArrivalNoise
from stonesoup_pfl.recording.ping_fixes import Pings
from stonesoup_pfl.recording.ping_guesses import source_side

pytestmark = pytest.mark.filterwarnings('error')

TIMES = 10 + 5.0 * np.arange(20)
TOLD = {'scan_interval': 5, 'noise_std': NOISE, 'prob_detect': 0.99, 'clutter_rate': 0.001,
        'acceleration_std': 0.002, 'prob_survival': 0.999, 'birth_rate': 0.001,
        'birth_velocity_std': 0.1}
HILLY = np.column_stack((PLACES, [0, 60, 5, 80, 10, 40]))
TRIANGLE = np.array([[0, 0], [100, 0], [50, 87.0]])
FLAT = np.column_stack((PLACES * [[1], [0.3], [1], [0.6], [1], [0.1]], np.zeros(6)))


def still(folder, place, receivers):
    """A site with one source, which pings from one place."""
    return Site(folder, ('', TIMES, np.tile(place, (len(TIMES), 1))), receivers=receivers)


def column(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


@pytest.mark.parametrize('header, sign', [('Height (m)', 1), ('altitude', 1), ('elev', 1),
                                          ('elevation_m', 1), ('depth', -1)])
def test_a_height_under_any_name_is_the_third_axis(tmp_path, header, sign):
    site = still(tmp_path, [10, 20, 30], HILLY)
    site.table.write_text(f'receiver,x,y,{header}\n' + ''.join(
        f'R{number},{x},{y},{sign * z}\n' for number, (x, y, z) in enumerate(HILLY)))
    site.track(TOLD | {'birth_region': [[-70, 70]] * 3})
    assert site.found()[-1] == pytest.approx([10, 20, 30], abs=0.5)


def test_a_program_for_the_plane_stays_in_it_and_is_told(tmp_path):
    site = still(tmp_path, [10, 20], PLACES)
    site.table.write_text(site.table.read_text().replace('\n', ',2\n').replace('y,2', 'y,Depth'))
    options = site.data, site.table, 5, SPEED, NOISE
    settings = TOLD | {'birth_region': [[-70, 70]] * 2}
    with pytest.warns(UserWarning, match="nothing is read from 'Depth'"):
        assert pfl.TDOAReader(*options).num_axes == 2
    with pytest.warns(UserWarning, match="nothing is read from 'Depth'"):
        assert len(site.track(settings).warnings) == 1
    assert site.track(settings | {'columns': {'Depth': 'off'}}).num_located == 1
    for more in ({'use_heights': True}, {'columns': {'depth': 'Depth'}}):
        assert pfl.TDOAReader(*options, **more).receivers['R0'][2] == -2


def test_the_height_that_is_advised_has_values(tmp_path):
    site = still(tmp_path, [10, 20], PLACES)
    site.table.write_text(
        site.table.read_text().replace('\n', ',,2\n').replace('y,,2', 'y,altitude,Depth'))
    with pytest.warns(UserWarning, match='set columns: {depth: Depth}'):
        pfl.TDOAReader(site.data, site.table, 5, SPEED, NOISE)


@pytest.mark.parametrize('headers', ['height (ft)', 'ground elevation', 'height,elevation',
                                     'Northing', 'z,depth'])
def test_no_column_that_looks_like_a_coordinate_is_just_ignored(tmp_path, headers):
    site = still(tmp_path, [10, 20], PLACES)
    count = len(headers.split(','))
    _, *lines = site.table.read_text().splitlines()
    site.table.write_text(f'receiver,x,y,{headers}\n' + ''.join(
        line + ',1' * count + '\n' for line in lines))
    with pytest.warns(UserWarning, match='nothing is read from') as caught:
        pfl.TDOAReader(site.data, site.table, 5, SPEED, NOISE, use_heights=True)
    assert headers.split(',')[-1] in str(caught[0].message)


def far_from_the_middle(folder, vertical, height):
    """An array 40 km east of the axes' origin, where the surface is 125 m under z = 0."""
    site = still(folder, [10, 20, height], HILLY * [1, 1, -2])
    sign = -1 if vertical == 'depth' else 1
    lines = [f'receiver,latitude,longitude,{vertical}\n']
    for name, longitude in (('R', 0.56), ('unheard', -0.56)):
        degrees = pymap3d.enu2geodetic(*site.receivers.T, 50, longitude, 0)
        lines += [f'{name}{number},{north:.10f},{east:.10f},{sign * up:.4f}\n'
                  for number, (north, east, up) in enumerate(zip(*degrees))]
    site.table.write_text(''.join(lines))
    return site, TOLD | {'birth_region': [[40_000, 40_300], [-150, 150], [-300, -50]]}


@pytest.mark.parametrize('smooth', [False, True])
@pytest.mark.parametrize('vertical, value', [('depth', 60), ('altitude', -60)])
def test_degrees_give_the_true_height_and_bounds_mean_it(tmp_path, vertical, value, smooth):
    site, settings = far_from_the_middle(tmp_path, vertical, -60)
    site.track(settings | {'bounds': [[None, None], [None, None], [-100, 0]], 'smooth': smooth})
    for rows in (site.rows('tracks.csv'), site.rows()):
        assert list(rows[0])[-1] == vertical and float(rows[-1]['z']) < -180
        assert column(rows, vertical) == pytest.approx(value, abs=1)


@pytest.mark.parametrize('smooth', [False, True])
def test_no_track_passes_the_true_surface(tmp_path, smooth):
    site, settings = far_from_the_middle(tmp_path, 'depth', 0.1)
    site.track(settings | {'bounds': [[None, None], [None, None], [-100, 0]], 'smooth': smooth})
    depths = column(site.rows('tracks.csv'), 'depth')
    assert len(depths) > 15 and -1e-3 < depths.min() and depths.max() < 1


@pytest.mark.parametrize('seed', range(5))
@pytest.mark.parametrize('num_axes', [2, 3])
def test_the_second_root_has_the_same_delays(seed, num_axes):
    generator = np.random.default_rng(seed)
    receivers = generator.normal(size=(num_axes + 1, num_axes))
    place = 1.05 * receivers[0] - 0.05 * receivers.mean(axis=0)  # behind a receiver
    (other,) = second_roots(receivers[None], place[None])
    changes = np.linalg.norm(place - receivers, axis=1) - np.linalg.norm(other - receivers, axis=1)
    assert np.ptp(changes) < 1e-9 and np.linalg.norm(other - place) > 1e-3


def as_delays(site):
    """Rewrite its arrival times as delays from the first receiver."""
    site.data.write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(
        f'{time},R{number},R0,{heard[number] - heard[0]}\n'
        for time, heard in zip(site.times, site.arrivals) for number in range(1, len(heard))))


def track_rows(site, settings):
    path = site.folder / 'tracks.csv'
    pfl.track_recording(site.data, site.table, TOLD | settings, output=path,
                        propagation_speed=SPEED)
    return list(csv.DictReader(path.read_text().splitlines()))


#: The receivers, the source, a region that has both its places, and one that has only the true.
CASES = {'triangle': (TRIANGLE, [3, 2], [[-150, 200]] * 2, [[-5, 105]] * 2),
         'flat': (FLAT, [20, -10, -30], [[-90, 90]] * 3, [[-90, 90], [-90, 90], [-90, 0]])}


@pytest.mark.parametrize('smooth', [False, True])
@pytest.mark.parametrize('are_delays', [False, True])
@pytest.mark.parametrize('case', CASES)
def test_of_two_places_none_is_located_until_the_prior_leaves_one(tmp_path, case, are_delays,
                                                                  smooth):
    receivers, place, wide, narrow = CASES[case]
    site = still(tmp_path, place, receivers)
    axes = 'xyz'[:len(place)]
    if are_delays:
        as_delays(site)
    with pytest.warns(UserWarning, match='two places fit.*birth_region or bounds') as caught:
        rows = track_rows(site, {'birth_region': wide, 'smooth': smooth})
    errors = np.linalg.norm(column(rows, *axes) - place, axis=1)
    spreads = np.linalg.norm(column(rows, *(f'std_{axis}' for axis in axes)), axis=1)
    assert len(caught) == 1 and {row['located'] for row in rows} == {'0'}
    assert (errors < 3 * spreads).all()
    for settings in ({'birth_region': narrow}, {'birth_region': wide, 'bounds': narrow}):
        rows = track_rows(site, settings | {'smooth': smooth})
        assert {row['located'] for row in rows[3:]} == {'1'}
        assert column(rows[3:], *axes) - place == pytest.approx(0, abs=6 * STD)


@pytest.mark.parametrize('side, height', [('above', 30), ('below', -30)])
@pytest.mark.parametrize('count', [4, 6])
def test_a_side_settles_a_flat_array(tmp_path, side, height, count):
    site = still(tmp_path, [20, -10, height], FLAT[:count])
    rows = track_rows(site, {'birth_region': [[-90, 90]] * 3, 'source_side': side})
    assert {row['located'] for row in rows} == {'1'}
    assert column(rows, 'z') == pytest.approx(height, abs=2)


def pings_over_rough_ground(height, sizes):
    """Each is heard by that many receivers, which lie too nearly in a plane to show its side."""
    generator = np.random.default_rng(0)
    receivers = generator.uniform(-1, 1, (sum(sizes), 3)) * [1000, 1000, 10]
    sources = generator.uniform(-1, 1, (len(sizes), 3)) * [1000, 1000, 0] + [0, 0, height]
    ranges = np.linalg.norm(receivers - sources.repeat(sizes, axis=0), axis=1)
    return Pings(np.arange(len(sizes)), np.full(len(sizes), ''), np.cumsum([0, *sizes]),
                 np.arange(sum(sizes)).astype(str), receivers,
                 ranges + generator.normal(0, 1, len(ranges)), SPEED, np.array([[-3e3, 3e3]] * 3))


@pytest.mark.parametrize('side, height', [('above', 200), ('below', -200)])
def test_only_pings_with_an_arrival_to_spare_show_the_side_of_their_sources(side, height):
    noise, unchecked = ArrivalNoise(1.0), [4] * 300
    assert source_side(pings_over_rough_ground(height, unchecked), noise) is None
    assert source_side(pings_over_rough_ground(height, unchecked + [5] * 20), noise) == side


def test_bounds_settle_it_outside_the_birth_region_too():
    models = [pfl.TDOAMeasurementModel(6, (0, 2, 4), NOISE**2 * (np.eye(5) + 1), FLAT, SPEED)]
    tracker = pfl.build_tracker([pfl.SensorProfile(models[0], 0.9, 1.0)], acceleration_std=1,
                                birth_region=[[50, 60]] * 3, birth_velocity_std=1)
    state = np.array([20.0, 0, -10, 0, -30, 0]), np.eye(6)
    places = PlaceAmbiguity(plausibility_test_of(tracker)).two_places(models, *state)
    assert places[1] == pytest.approx([20, -10, 30])
    tracker.bounds = pfl.StateBounds([[-np.inf, 0]], (4,))
    assert PlaceAmbiguity(plausibility_test_of(tracker)).two_places(models, *state) is None


def test_a_track_that_was_sure_of_its_place_stays_sure(tmp_path):
    """From the middle of the triangle, which has no second place, to a corner that has one."""
    places = np.linspace([50, 30], [3, 2], len(TIMES))
    site = Site(tmp_path, ('', TIMES, places), receivers=TRIANGLE)
    rows = track_rows(site, {'birth_region': [[-150, 200]] * 2, 'birth_velocity_std': 0.5})
    assert {row['located'] for row in rows[1:]} == {'1'}
    assert column(rows, 'x', 'y')[-1] == pytest.approx([3, 2], abs=1)


def test_the_feeder_gives_both_places_and_the_plot_names_the_tag(tmp_path):
    places = np.column_stack((circling(TIMES) / 2, np.full(len(TIMES), 30)))
    site = Site(tmp_path, ('_$A$', TIMES, places), receivers=FLAT)
    with pytest.warns(UserWarning, match='two places'):
        result = site.track(TOLD | {'birth_region': [[-90, 90]] * 3, 'smooth': True})
    (track,) = result.tracks
    assert track.metadata['two_places'] == pytest.approx(
        np.ravel(track.mean)[::2] * [[1, 1, 1], [1, 1, -1]], abs=1e-6)
    legend = pfl.plot_recording(result.tracks, result.reader).axes[0].get_legend()
    assert legend.texts[0].get_text() == '1: _$A$ (two places)'
