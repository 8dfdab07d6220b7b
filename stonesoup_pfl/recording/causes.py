"""Why a model does not fit its recording, each cause with the setting to try."""
from collections.abc import Iterator
from enum import IntEnum
from typing import cast

import numpy as np

from ..fit import site
from ..fit.paths import Paths
from ..reader import TDOAReader
from . import assembly, guesses, learning, trials
from .learning import Learnt
from .lesson import Lesson, Values, short
from .settings import FIGURES, Settings
from .trials import Budget, Trial

ROUGHER = 3.0  # the noise that was learnt, over the scatter of delays about their own paths
BUDGET, FLIP_BUDGET = Budget(800), Budget(400)
SHORT = 0.35  # of the longest delays that the receivers allow: none of the file's reach this
SILENT = 0.05  # of an object's time: shorter silences are not worth a warning
FAR_OFF = 0.15  # of the speed: a larger correction cannot be estimated in one step
CROWDED = 50  # delays of a pair in a scan: with more, a trial would cost many times the run
BETTER = 1.3  # factor by which the other sign must explain more
#: What correcting the site must leave of the residuals: if they exceed the noise, and if not.
EXPLAINED, EXPLAINED_ANYWAY = 0.7, 0.25
WARY = 1.6  # factor on how far a figure must be off, if the run itself showed little
AMPLE = 150  # states of tracks in a sample
#: Residuals over the stated noise. To take them from the first to the second is a cure too.
EXCEEDS, MEETS = 1.3, 1.15


class Gravity(IntEnum):
    """Of a symptom. The graver, the more causes are tried."""

    NONE = 0
    SLIGHT = 1  # the tracks explain the detections, but something is odd
    MARKED = 2
    PLAIN = 3  # which has no innocent cause


def find(recording: assembly.Recording, learnt: Learnt, reader: TDOAReader, gravity: Gravity,
         is_lost: bool) -> list[str]:
    """`is_lost` means that no track has a position."""
    settings, start, trial, lesson = learnt.settings, learnt.start, learnt.last, learnt.lesson
    # Objects that stay broadside have short delays too, but they can be tracked.
    if (gravity > Gravity.SLIGHT or start and not lesson) and (found := list(_units(reader))):
        return found
    if start and (lesson is None or lesson.noise > ROUGHER * cast(float, start['noise_std'])):
        gravity = max(gravity, Gravity.MARKED)
    if not gravity:
        return _site(trial, lesson, settings, WARY) if trial and lesson else []
    if not reader.has_pings and 'cluster_gap' not in settings and (
            repeats := guesses.repeats(reader)):
        return [f'An object gives about {repeats.number:.0f} delays on a pair in a scan, and may '
                f'give only one: set cluster_gap: {repeats.gap:.2g}, or learn: true']
    crowd = len(reader._rows.times) / len(reader._rows.scans)
    if crowd > CROWDED and 'cluster_gap' not in settings and not reader.has_pings and not start:
        return [f'A pair has about {crowd:.0f} delays in a scan: shorten scan_interval, or set '
                'clutter_rate or cluster_gap'] * (crowd > 2 * settings['clutter_rate'])
    start = start or _start(recording, settings, reader, is_lost)
    noise, widest, _ = learning.noise_range(recording, start, {})
    if gravity > Gravity.SLIGHT and noise < widest and not reader.has_pings and _is_flipped(
            recording, learning.cautious(start, noise, reader)):
        return ['The delays fit far better with the other sign: tdoa is the arrival at receiver_a '
                'minus that at receiver_b, so swap the names of those two columns']
    if trial is None and noise < widest:  # and otherwise the rows show no path at all
        trial, lesson = learning.explore(recording, start, {}, BUDGET)
    if trial is None or lesson is None:
        return ['Nothing could be tracked, so nothing was learnt, and the settings are guesses: '
                'check propagation_speed, the receivers, and birth_region'] * bool(learnt.chosen)
    bar = WARY if gravity == Gravity.SLIGHT else 1.0
    found = _site(trial, lesson, settings, bar)
    if found or learnt.last is not None:
        return found
    return (_region(trial, settings) if is_lost else []) or _figures(lesson, settings, bar)


def _start(recording: assembly.Recording, settings: Settings, reader: TDOAReader,
           is_lost: bool) -> Values:
    held = {key: value for key, value in settings.items() if key not in FIGURES}
    start = learning.first_guess(recording, dict(settings), held)
    if is_lost:  # the objects may be outside the region
        both = np.hstack(
            (settings['birth_region'], guesses.birth_region(reader, settings.get('bounds'))))
        start['birth_region'] = np.column_stack((both.min(axis=1), both.max(axis=1)))
    return start


def _is_flipped(recording: assembly.Recording, settings: Settings) -> bool:
    other = trials.run(recording, settings, FLIP_BUDGET, flip=True).support
    return other > 30 and other > BETTER * trials.run(recording, settings, FLIP_BUDGET).support


def _units(reader: TDOAReader) -> Iterator[str]:
    series = reader._rows.series(64)
    shares = np.concatenate([np.abs(own.delays) / longest for own, longest in zip(
        series, guesses.longest_delays(reader, series))])
    if (reach := np.nanquantile(shares, 0.99)) < SHORT:
        yield (f'The delays reach only {reach:.2g} of what the receivers allow: check the units '
               '(seconds, metres) and propagation_speed')


def _excess(lesson: Lesson, settings: Settings) -> float:
    """The noise that was seen, over that of the settings with its tails."""
    tails = settings.get('tail_prob', 0.0) * (settings.get('tail_scale', 1.0)**2 - 1)
    return lesson.noise / (settings['noise_std'] * (1 + tails)**0.5)


def _site(trial: Trial, lesson: Lesson, settings: Settings, bar: float) -> list[str]:
    """Which of the speed, the clocks and the positions would do away with the residuals."""
    excess = _excess(lesson, settings)
    exceeds, is_ample = bool(excess > bar * EXCEEDS), len(lesson.paths.sample.means) > AMPLE
    if not exceeds and not (is_ample and lesson.figures['bias_std']):
        return []
    paths, speed = lesson.paths, trial.settings['propagation_speed']
    names, wide = list(trial.reader.receivers), 30 * lesson.noise
    kinds = {'speed': {site.SPEED: speed},
             'clocks': {f'{name} clock': wide for name in names},
             'drifts': {f'{name} drift': wide for name in names},
             'positions': {f'{name} {axis}': wide * speed / 10 for name in names
                           for axis in 'xyz'[:trial.reader.num_axes]}}
    tried = {keys: _calibrated(paths, {
        name: std for key in keys.split() for name, std in kinds[key].items()})
        for keys in ('speed', 'clocks', 'speed clocks', 'clocks drifts', *['positions'] * exceeds)}
    before = _calibrated(paths, {})[0]
    noise, changes = tried['speed']
    if noise < EXPLAINED * before and abs(changes[site.SPEED]) > FAR_OFF * speed:
        return ['The speed seems far off: check propagation_speed and the units (seconds, metres)']
    # Many unknowns explain much of any error that lasts, and more so in a short sample.
    if not is_ample and tried['clocks drifts'][0] > EXPLAINED_ANYWAY * before:
        del tried['clocks drifts']
    least = min(noise for noise, _ in tried.values())
    if least > before * (max(EXPLAINED, MEETS / excess) if exceeds else EXPLAINED_ANYWAY):
        return []
    return next(list(_cures(keys, changes, speed))
                for keys, (noise, changes) in tried.items() if noise < 1.25 * least)


def _calibrated(paths: Paths, stds: dict[str, float]) -> tuple[float, dict[str, float]]:
    paths.weights, paths.redundancy = np.ones(len(paths.weights)), 1.0
    found = site.calibrate(paths, stds, {})
    return found.solution.noise, dict(zip(stds, found.changes.tolist()))


def _cures(keys: str, changes: dict[str, float], speed: float) -> Iterator[str]:
    def spread(*endings: str) -> float:
        own = np.array([value for name, value in changes.items() if name.endswith(endings)])
        return float(np.abs(own - np.median(own)).max())

    if 'speed' in keys:
        doubt = short(abs(changes[site.SPEED]), 2)
        yield (f'The speed seems to be {speed + changes[site.SPEED]:.5g}: correct '
               f'propagation_speed, or set propagation_speed_std: {doubt:g}')
    if 'drifts' in keys:
        yield (f'The clocks seem to drift apart, by up to {spread(" drift"):.2g} s over the file: '
               'synchronise them, or track it in parts with clock_offset_std')
    elif 'clocks' in keys:
        yield (f'The clocks seem to differ, by up to {spread(" clock"):.2g} s: set '
               f'clock_offset_std: {short(spread(" clock"), 1):g}')
    if 'positions' in keys:
        size = spread(' x', ' y', ' z')
        yield (f'The receivers seem to be up to {short(size, 2):g} m from their positions: set '
               f'receiver_position_std: {short(size, 1):g}')


def _region(trial: Trial, settings: Settings) -> list[str]:
    places, region = trial.sample.means[:, ::2], settings['birth_region']
    if (places.clip(*region.T) == places).all(axis=1).mean() > 0.1:
        return []
    middle = ', '.join(f'{value:.6g}' for value in np.median(places, axis=0))
    return [f'Objects seem to be outside birth_region, near ({middle}): widen it']


def _figures(lesson: Lesson, settings: Settings, bar: float) -> list[str]:
    seen = cast(Settings, lesson.figures)
    noise = lesson.noise * lesson.paths.redundancy**0.5
    shows_motion = bar == 1 or len(lesson.paths.sample.means) > AMPLE / 2
    wild = shows_motion and seen['manoeuvre_std'] and 'manoeuvre_std' not in settings
    silent = seen['audible_prob_on'] and 'audible_prob_on' not in settings and (
        seen['audible_prob_off'] > SILENT * seen['audible_prob_on'])
    tries = {key: value for key, value, is_off in (
        ('noise_std', noise, _excess(lesson, settings) > bar * EXCEEDS),
        ('acceleration_std', seen['acceleration_std'],
         shows_motion and seen['acceleration_std'] > bar * 2.5 * settings['acceleration_std']),
        ('prob_detect', seen['prob_detect'],
         seen['prob_detect'] < 0.7 / bar * settings['prob_detect']),
        ('clutter_rate', seen['clutter_rate'], 'learn_clutter' not in settings
         and seen['clutter_rate'] > bar * (2 * settings['clutter_rate'] + 0.2))) if is_off}
    changes = [f'{key}: {short(value, 2):g}' for key, value in tries.items()]
    reasons = [words for words, found in (
        ('objects manoeuvre', wild), ('objects fall silent', silent),
        ('the noise has heavy tails', seen['tail_prob'] and 'noise_std' in tries),
        ("pairs share their receivers' errors", seen['shared_noise'] and 'noise_std' in tries),
    ) if found]
    if reasons:
        return [f'It seems that {", and ".join(reasons)}: set learn: true'
                + (f', or try {", ".join(changes)}' if changes else '')]
    return [f'Try {", ".join(changes)}, or set learn: true'] if changes else []
