"""Settings that are learnt from a recording are those that it was made with."""
import dataclasses

import numpy as np
import pytest
from survey import ACCELERATION, ALL_PAIRS, KNOWN, NOISE, PLACES, RING, SPEED, TOLD, Survey, noise

import stonesoup_pfl as pfl
from stonesoup_pfl import _learning_loop
from stonesoup_pfl.cli.main import main
from stonesoup_pfl.recording import learning
from stonesoup_pfl.recording.delay_guesses import peak_std, scan_interval
from stonesoup_pfl.recording.finishing import reason_to_drop
from stonesoup_pfl.recording.settings import OPTIONAL_PARTS, SITE_STD_KEYS, load_settings

pytestmark = pytest.mark.filterwarnings('error')


def assert_tracked(survey, result, count=2, within=0.2):
    errors, spreads = survey.errors()
    assert result.num_tracks == count and len(errors) > 0.9 * count * len(survey.truth)
    assert np.median(errors) < within and 0.5 < np.median(errors / spreads) < 1.3


def test_the_speed_alone_gives_the_true_figures_and_saves_them(tmp_path):
    survey = Survey(tmp_path, scans=60)
    result = survey.track({'propagation_speed': SPEED}, save_settings=tmp_path / 'used.yaml')
    assert_tracked(survey, result)
    for key, share in (('scan_interval', 0), ('noise_std', 0.1), ('prob_detect', 0.05),
                       ('clutter_rate', 0.1), ('acceleration_std', 0.3)):
        assert result.settings[key] == pytest.approx(TOLD[key], rel=share), key
    assert result.settings['initial_objects'] == pytest.approx(2, abs=1)
    assert 'noise_std' in result.learnt and 'min_track_length' in result.guessed
    assert result.settings.keys() & OPTIONAL_PARTS.keys() == {'min_track_length'}
    learnt = survey.output.read_text()
    assert not survey.track(tmp_path / 'used.yaml').learnt and survey.output.read_text() == learnt


def test_learning_from_learnt_settings_returns_them_and_no_fit_lowers_the_objective(tmp_path):
    survey = Survey(tmp_path)
    first = survey.track(KNOWN)
    assert len(first.rounds) > 1 and first.rounds[-1].objective > first.rounds[0].objective + 100
    assert all(step.fitted_objective >= step.objective for step in first.rounds)
    again = survey.track({**first.settings, 'learn': True})
    assert again.settings.keys() == first.settings.keys()
    for key in first.learnt:
        assert again.settings[key] == pytest.approx(first.settings[key], rel=0.05), key


def test_given_keys_hold_unless_they_are_only_guesses(tmp_path):
    survey, wrong = Survey(tmp_path), {'noise_std': 3 * NOISE, 'min_track_length': 'off'}
    held = survey.track(KNOWN | wrong)
    assert held.settings['noise_std'] == 3 * NOISE and 'noise_std' not in held.learnt
    assert 'min_track_length' not in held.settings
    guessed = survey.track(TOLD | wrong | {'learn': True}).settings
    assert guessed['noise_std'] == pytest.approx(NOISE, rel=0.1) and 'learn' not in guessed


def test_a_part_that_is_off_has_no_keys_and_stays_off_until_it_is_set():
    given = load_settings(TOLD | {'tail_prob': 'off', 'tail_scale': 5})
    assert given.keys() == TOLD.keys() and given.mentions('tail_prob')
    with_tails = load_settings(TOLD | {'tail_prob': 0.1, 'tail_scale': 8})
    assert (with_tails | given).keys() == TOLD.keys()
    assert (given | with_tails).tail_scale == 8 and not (given | with_tails).off


def test_full_settings_make_no_trial(tmp_path, monkeypatch):
    monkeypatch.setattr(_learning_loop, 'Iteration', pytest.fail)
    result = Survey(tmp_path).track(TOLD)
    assert result.settings.keys() == TOLD.keys() and not result.warnings


def test_a_long_file_is_learnt_from_a_sample(tmp_path, monkeypatch):
    def count_scans(stretch, track_stretch=_learning_loop.track_stretch):
        lengths.append(len(stretch.scans))
        return track_stretch(stretch)

    lengths = []
    monkeypatch.setattr(learning, 'NUM_REPORTS', 700)
    monkeypatch.setattr(_learning_loop, 'track_stretch', count_scans)
    survey = Survey(tmp_path, scans=150, objects=1)
    result = survey.track(KNOWN)
    assert result.settings['noise_std'] == pytest.approx(NOISE, rel=0.12)
    assert 20 < sum(lengths) / len(result.rounds) < 80
    # The one object is there at the start of each stretch, and outlasts each.
    assert result.settings['prob_survival'] > 0.99 and result.settings['birth_rate'] < 0.015


def test_a_short_visit_in_a_long_file_of_clutter(tmp_path):
    survey = Survey(tmp_path, scans=700, objects=1, clutter=0.5, heard=lambda k: 100 < k < 140)
    result = survey.track({'propagation_speed': SPEED})
    assert result.num_tracks == 1 and np.median(np.divide(*survey.errors())) < 1.3
    assert result.settings['noise_std'] == pytest.approx(NOISE, rel=0.15)


def test_close_objects_are_not_taken_for_repeats_of_one(tmp_path):
    survey = Survey(tmp_path, objects=5, width=2)
    result = survey.track(KNOWN)
    assert 'cluster_gap' not in result.settings and result.num_tracks == 5


def test_heavy_tails(tmp_path):
    def error(pair, scan, number, generator):
        return generator.normal(0, 8 * NOISE if generator.random() < 0.2 else NOISE)

    survey = Survey(tmp_path, error=error)
    result = survey.track(KNOWN)
    assert_tracked(survey, result)
    assert [result.settings[key] for key in ('noise_std', 'tail_prob', 'tail_scale')] == (
        pytest.approx([NOISE, 0.2, 8], rel=0.3))


def test_several_delays_of_one_object(tmp_path):
    survey = Survey(tmp_path, repeats=3)
    result = survey.track(KNOWN)
    assert_tracked(survey, result)
    assert 3 * NOISE < result.settings['cluster_gap'] < 7 * NOISE


def test_bursts(tmp_path):
    survey = Survey(tmp_path, bursts=(10, 11, 25, 26, 34))
    result = survey.track(KNOWN)
    assert_tracked(survey, result, within=0.25)
    assert [result.settings[key] for key in ('acceleration_std', 'manoeuvre_std')] == (
        pytest.approx([ACCELERATION, 30 * ACCELERATION], rel=0.5))


def test_silences(tmp_path):
    survey = Survey(tmp_path, scans=60, objects=1, heard=lambda scan: not 8 <= scan % 20 < 13)
    result = survey.track(KNOWN)
    assert result.num_tracks == 1
    assert result.settings['prob_detect'] == pytest.approx(0.8, abs=0.06)
    assert result.settings['audible_prob_on'] == pytest.approx(3 / 15, rel=0.2)


def test_births_and_ends_are_not_taken_for_silences_that_never_end(tmp_path):
    survey = Survey(tmp_path, scans=70, objects=6, prob_detect=0.95, width=25,
                    lives=lambda scan, number: 2 + 2 * number <= scan < 55 + 2 * number)
    result = survey.track(KNOWN)
    assert 'audible_prob_on' not in result.settings
    assert [len(track) for track in result.tracks] == [53] * 6


def test_pairs_that_share_their_receivers_errors_are_not_overconfident(tmp_path):
    errors = np.random.default_rng(1).normal(0, NOISE / np.sqrt(2), (60, 6))
    survey = Survey(tmp_path, scans=60, objects=1, pairs=ALL_PAIRS, prob_detect=1,
                    error=lambda pair, scan, *_: np.subtract(*errors[scan, list(pair)]))
    result = survey.track(KNOWN)
    assert_tracked(survey, result, 1)
    assert result.settings['shared_noise'] > 0.95
    assert result.settings['noise_std'] == pytest.approx(NOISE, rel=0.15)
    spreads = survey.errors()[1]
    survey.track(TOLD | {'prob_detect': 0.99, 'smooth': True})
    # One fix by all 15 pairs seems the root of 3 times as good as it is.
    assert np.median(spreads) / np.median(survey.errors()[1]) == pytest.approx(3**0.5, rel=0.25)


def test_a_pair_that_seldom_reports_gets_its_own_detection_rate(tmp_path):
    survey = Survey(tmp_path)
    lines = survey.delays.read_text().splitlines(True)
    survey.delays.write_text(''.join(line for number, line in enumerate(lines)
                                     if 'R0,R1' not in line or number % 10 == 0))
    result = survey.track(KNOWN)
    assert result.settings['prob_detect'] == pytest.approx(0.8, abs=0.05)
    assert result.settings['prob_detect_by_pair'] == {'R0-R1': pytest.approx(0.1, abs=0.08)}


def test_clocks_and_speed_are_corrected_within_their_stated_errors(tmp_path, capsys):
    def error(pair, scan, number, generator):
        return clocks[pair[0]] - clocks[pair[1]] + generator.normal(0, NOISE)

    clocks = np.random.default_rng(2).normal(0, 5 * NOISE, 6)
    survey = Survey(tmp_path, objects=3, speed=1.01 * SPEED, error=error)
    given = TOLD | {'clock_offset_std': 5 * NOISE, 'propagation_speed_std': 15}
    (tmp_path / 's.yaml').write_text(''.join(f'{key}: {value}\n' for key, value in given.items()))
    assert main(['track', str(survey.delays), '--receivers', str(survey.receivers),
                 '--settings', str(tmp_path / 's.yaml'), '--output', str(tmp_path / 'first.csv'),
                 '--save-settings', str(tmp_path / 'saved.yaml')]) == 0
    said, saved = capsys.readouterr().out, load_settings(tmp_path / 'saved.yaml')
    assert 'correction: speed 151' in said and 'correction: R5 clock ' in said
    assert saved.keys() - TOLD.keys() == {'corrections', 'remaining_errors'}
    assert all(saved[key] == TOLD[key] for key in ('noise_std', 'clutter_rate'))
    errors = saved['remaining_errors']
    assert abs(saved['propagation_speed'] - 1.01 * SPEED) < 4 * np.linalg.norm(errors['speed']) < 8
    left = [saved['corrections'][f'R{number} clock'] for number in range(6)] - clocks
    assert np.ptp(left) < 3 * NOISE < np.ptp(clocks) / 3
    assert_tracked(survey, survey.track(tmp_path / 'saved.yaml'), 3, 0.25)
    assert survey.output.read_text() == (tmp_path / 'first.csv').read_text()


def test_what_the_data_cannot_settle_stays_in_the_error_bars(tmp_path):
    """If all receivers moved alike, no delay would show it."""
    survey = Survey(tmp_path, objects=3, places=PLACES + np.random.default_rng(3).normal(
        0, 1, PLACES.shape))
    result = survey.track(TOLD | {'receiver_position_std': 1, 'smooth': True})
    errors, spreads = survey.errors()
    assert result.num_tracks == 3 and np.median(errors / spreads) < 1.6
    assert spreads.min() == pytest.approx(np.sqrt(2 / 6), rel=0.05)  # of the receivers' mean
    assert min(np.sqrt(state.covar[::2, ::2].trace()) for track in result.tracks
               for state in track) == pytest.approx(spreads.min(), rel=1e-3)


def test_a_track_far_outside_the_region_is_dropped_with_its_reason(tmp_path):
    track = Survey(tmp_path, objects=1, scans=5).track(TOLD).tracks[0]
    settings = load_settings(TOLD | {'drop_outside': True}).complete()
    assert reason_to_drop(track, settings) is None
    elsewhere = dataclasses.replace(settings, birth_region=np.array([[-70, 70], [70, 99]]))
    assert 'never in birth_region' in reason_to_drop(track, elsewhere)


def test_errors_that_last_are_in_the_error_bars(tmp_path):
    offsets = np.random.default_rng(4).normal(0, NOISE, (6, 6))
    survey = Survey(tmp_path, error=lambda pair, *given: offsets[pair] + noise(pair, *given))
    result = survey.track(KNOWN)
    assert_tracked(survey, result, within=0.25)
    settings = result.settings
    assert settings['bias_std'] == pytest.approx(np.std([offsets[pair] for pair in RING]), rel=0.3)
    assert 'manoeuvre_std' not in settings


def test_pure_clutter_teaches_nothing_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match='nothing was learnt'):
        result = Survey(tmp_path, objects=0, scans=12, clutter=2).track(KNOWN)
    assert load_settings(result.settings).is_complete
    assert result.settings.keys().isdisjoint(SITE_STD_KEYS)


@pytest.mark.parametrize('share', [0.1, 0.5, 1.0])
def test_a_peak_is_found_over_any_background(share):
    generator = np.random.default_rng(0)
    values = generator.normal(size=5000) * np.where(generator.random(5000) < share, 1, 100)
    assert peak_std(values) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize('speed, shortest, longest', [(0.0, 0.2, 0.5), (3e-2, 0.02, 0.02)])
def test_irregular_rows_share_a_scan_while_the_object_stays_put(tmp_path, speed, shortest,
                                                                longest):
    generator = np.random.default_rng(0)
    times = np.cumsum(generator.uniform(0.017, 0.023, 500))
    (tmp_path / 'r.csv').write_text('receiver,x,y\nA,0,0\nB,1000,0\n')
    (tmp_path / 'd.csv').write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(
        f'{time:.6f},A,B,{speed * time + generator.normal(0, NOISE)}\n' for time in times))
    reader = pfl.TDOAReader(tmp_path / 'd.csv', tmp_path / 'r.csv', 1, SPEED, NOISE)
    assert 0.95 * shortest <= scan_interval(reader) <= 1.05 * longest
