"""Tables of another convention are read right, or their cause is named."""
import numpy as np
import pytest
from stonesoup.types.state import State
from survey import ALL_PAIRS, KNOWN, NOISE, SPEED, Survey
from test_files import ROWS, content, read, table  # noqa: F401 (a fixture)
from test_pings import Site, circling, plain_fix, swimmer
from test_sites import arrivals, delays, files, with_clocks_ahead  # noqa: F401 (a fixture)
from test_sites import read as read_files

import stonesoup_pfl as pfl
from stonesoup_pfl.learning.condensing import condense

pytestmark = pytest.mark.filterwarnings('error')
# ruff: noqa: F811 (the fixtures are arguments)

TIMES = np.cumsum(np.random.default_rng(0).uniform(20, 40, 300))  # over two hours
HEARD = arrivals([10, 20], TIMES, 'T')


@pytest.mark.parametrize('more', [ROWS, ROWS[1:3], [(t, b, a, -z) for t, a, b, z in ROWS]])
def test_a_delay_that_is_given_twice_counts_once(read, more):
    reader = read(table(rows=ROWS + more))
    assert reader.rows_rejected == {'a repeat of another row': len(more)}
    assert content(reader) == content(read(table()))


def test_coarse_delays_may_coincide(read):
    assert not read(table(rows=[(time // 2, 'B', 'C', 0.001) for time in range(20)])).rows_rejected


def test_both_orders_with_one_sign_are_refused(read):
    with pytest.raises(ValueError, match='same sign for both orders'):
        read(table(rows=ROWS + [(t, b, a, z) for t, a, b, z in ROWS]))


@pytest.mark.parametrize('period', [1, 16, 256])
def test_a_counter_may_wrap(files, period):
    clean = delays(read_files(files(HEARD)))
    reader = read_files(files([(ping % period, *rest) for ping, *rest in HEARD]))
    assert delays(reader) == clean and not reader.rows_rejected


def test_receivers_that_count_their_own_pings_are_not_blamed_on_units(files):
    paths = files([(ping + int(name[1]), name, *rest) for ping, name, *rest in HEARD])
    with pytest.raises(ValueError, match=r'counted its own: set columns: \{ping: off\}'):
        read_files(paths)
    assert delays(read_files(paths, columns={'ping': 'off'})) == delays(read_files(files(HEARD)))


@pytest.mark.parametrize('factor', [20, 1000])
def test_wrong_units_still_are(files, factor):
    with pytest.raises(ValueError, match='check the units'):
        read_files(files([(ping, name, factor * time, tag)
                          for ping, name, time, tag in HEARD[:60]]))


@pytest.mark.parametrize('columns', ['ping,receiver,time,tag', 'receiver,time'])
@pytest.mark.parametrize('names, hours, words', [
    (['R2'], -4, 'R2 are 4 h behind'), (['R2'], 1, 'R2 are 1 h ahead'),
    (['R0', 'R5'], 5.75, 'R0, R5 are 5.75 h ahead')])
def test_a_receiver_in_another_time_zone_is_named_with_its_cure(files, columns, names, hours,
                                                                words):
    clean = [scan for scan in delays(read_files(files(HEARD))) if scan]
    paths = files(with_clocks_ahead(HEARD, names, 3600 * hours), columns=columns)
    cure = f'{names[0]} clock: {3600 * hours:g}'
    with pytest.warns(UserWarning, match=f'{words}.*time zone.*{cure}'):
        read_files(paths)
    reader = read_files(paths, corrections={f'{name} clock': 3600 * hours for name in names})
    assert [scan for scan in delays(reader) if scan] == clean


def test_half_a_site_in_another_zone_is_not_blamed_on_units(files):
    with pytest.raises(ValueError, match='R0, R1, R2 are 2 h behind'):
        read_files(files(with_clocks_ahead(HEARD, ['R3', 'R4', 'R5'], 7200)))


def test_a_clock_that_is_seconds_off_is_named(files):
    with pytest.warns(UserWarning, match=r'R3 are about (18|17.9) s ahead'):
        read_files(files(with_clocks_ahead(HEARD, ['R3'], 18), columns='receiver,time'))


def test_a_named_clock_is_the_only_warning_of_a_run(files):
    paths = files(with_clocks_ahead(HEARD[:180], ['R2'], 7200))
    with pytest.warns(UserWarning, match='R2 are 2 h ahead'):
        result = pfl.track_recording(*paths, {'propagation_speed': SPEED})
    assert len(result.warnings) == 1 and 'receiver R2' in result.fit.outliers


def test_a_receiver_that_hears_alone_has_no_wrong_clock(files):
    """The tag pings like clockwork, so many shifts would give that receiver company."""
    rows = arrivals([10, 20], np.arange(0, 36_000, 300.0), 'T')
    reader = read_files(files([row for row in rows if (row[1] == 'R3') == (row[0] > 100)]))
    assert reader.rows_rejected == {'the only arrival of its ping': 19}


def test_a_stray_year_is_named_without_a_count_of_scans(files):
    paths = files([*HEARD[:60], (99, 'R0', 6e9, 'T')])
    with pytest.raises(ValueError, match='line 62: .* is 190 years from most times'):
        pfl.track_recording(*paths, {'propagation_speed': SPEED})


@pytest.mark.parametrize('pairs', [[(other, 0) for other in range(1, 6)], ALL_PAIRS])
def test_a_reversed_sign_is_named_from_the_speed_alone(tmp_path, pairs):
    site = Site(tmp_path, swimmer(count=40))
    site.data.write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(
        f'{time},R{a},R{b},{heard[b] - heard[a]:.10f}\n'
        for time, heard in zip(site.times, site.arrivals) for a, b in pairs))
    with pytest.warns(UserWarning, match='other sign'):
        site.track()


def test_a_reversed_sign_is_not_hidden_by_pairs_that_are_given_up(tmp_path):
    survey = Survey(tmp_path, speed=-SPEED, scans=20, objects=1, clutter=0.3)
    with pytest.warns(UserWarning, match='other sign'):
        result = survey.track(KNOWN | {'noise_std': NOISE, 'smooth': False})
    assert 'prob_detect_by_pair' in result.learnt


@pytest.mark.parametrize('settings', [{}, {'smooth': False}])
def test_one_code_on_two_animals_is_named(tmp_path, settings):
    _, times, places = swimmer(count=30)
    site = Site(tmp_path, ('A69', times, places), ('A69', times + 1.7, -circling(times)))
    with pytest.warns(UserWarning, match="tag 'A69' is in two places") as caught:
        result = site.track(settings)
    assert len(caught) == 1 and result.warnings == [str(caught[0].message)]


def test_clocks_that_drift_along_a_straight_course_are_named(tmp_path):
    times = 10 + 25.0 * np.arange(40)
    site = Site(tmp_path, ('', times, np.outer(times, [0.06, 0.05]) - 30))
    heard = site.arrivals * (1 + np.array([0, 8, -12, 5, -7, 15]) * 2e-7)
    site.data.write_text('ping,receiver,time\n' + ''.join(
        f'{ping},R{number},{time}\n' for (ping, number), time in np.ndenumerate(heard)))
    with pytest.warns(UserWarning, match='clocks seem to drift'):
        site.track({'noise_std': NOISE})


def ring(count):
    angles = 2 * np.pi * np.arange(count) / count
    radii = np.resize([100, 140], count)
    return radii[:, None] * np.column_stack((np.cos(angles), np.sin(angles)))


def test_hundreds_of_receivers_all_count(tmp_path):
    """A fix from all of them has a standard error of sqrt(2 / count) arrivals, on each axis."""
    site = Site(tmp_path, swimmer(count=25), receivers=ring(300))
    result = site.track({'acceleration_std': 3, 'scan_interval': 5, 'birth_velocity_std': 5,
                         'smooth': False})
    expected = SPEED * NOISE * (2 / 300)**0.5
    assert result.settings['noise_std'] == pytest.approx(NOISE, rel=0.1)
    assert site.found('std_') == pytest.approx(expected, rel=0.15)
    assert np.std(site.found() - site.places) == pytest.approx(expected, rel=0.25)


def test_the_reader_condenses_such_pings_too(tmp_path):
    site = Site(tmp_path, swimmer(count=1), receivers=ring(300))
    (_, (ping,)), = pfl.TDOAReader(site.data, site.table, 5, SPEED, NOISE)
    model = ping.measurement_model
    x, y, _ = plain_fix(site.receivers, SPEED * (site.arrivals[0] - site.times[0]), site.places[0])
    at_fix = State([x, 0, y, 0])
    slopes = model.jacobian(at_fix)[:, ::2]
    weighted = slopes.T @ np.linalg.inv(model.covar())
    residuals = ping.state_vector - model.function(at_fix)
    shift = np.linalg.solve(weighted @ slopes, weighted @ residuals)
    assert ping.ndim == 31 and np.abs(shift).max() < 1e-3
    assert np.diag(weighted @ slopes) * (SPEED * NOISE)**2 == pytest.approx(150, rel=0.15)


def test_a_condensed_ping_gives_the_fix_and_the_precision_of_the_whole():
    generator, receivers, place = np.random.default_rng(0), ring(200), np.array([30.0, -10.0])
    lags = np.linalg.norm(place - receivers, axis=1) + generator.normal(0, 0.1, 200)

    def solved(receivers, lags, covar):
        ranges = np.linalg.norm(place - receivers, axis=1)
        slopes = np.column_stack(((place - receivers) / ranges[:, None], np.ones(len(lags))))
        weighted = slopes.T @ np.linalg.inv(covar)
        return np.linalg.solve(weighted @ slopes, weighted @ (lags - ranges)), weighted @ slopes

    chosen, few, covar = condense(receivers, lags, place, 12)
    exact_shift, exact_precision = solved(receivers, lags, np.eye(200))
    shift, precision = solved(receivers[chosen], few, covar)
    assert shift[:2] == pytest.approx(exact_shift[:2])
    assert precision == pytest.approx(exact_precision)


def test_a_ping_past_the_limit_is_refused(files):
    with pytest.raises(ValueError, match='line 2.*6 arrivals, and max_arrivals is 5'):
        read_files(files(HEARD), max_arrivals=5)
