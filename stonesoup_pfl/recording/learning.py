"""Choose a recording's settings from the recording: guess, track a sample, estimate, and repeat.

The first runs are cautious. Their noise is too wide, and their objects may dart and fall silent,
so that whatever is there ends up in a track and can be measured.
"""
import datetime
import os, time
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

from ..batch.routing import group_numbers
from ..feeder.clutter import ClutterLearningFeeder
from ..fit import estimates, manoeuvres, site, tails
from ..fit.paths import Paths
from ..models import DiscreteConstantVelocity
from ..reader import TDOAReader
from . import assembly, guesses, trials
from .settings import AIDS, DOUBTS, FIGURES, REQUIRED, Settings, checked, without_off
from .trials import Trial

Values = dict[str, object]

FIRST_BUDGET, BUDGET = 2000, 6000  # of the cautious runs and of the later ones: see `trials.run`
MOST_LATER = 3  # runs
WIDEST = 0.25  # of the longest delay, over the number that a pair has in a scan
ROUGH = 0.01  # of the longest delay: a noise that serves until there is a guess
SETTLED = 1.12  # a further run is made only if the noise or the motion changed by this factor
#: On the noise, where errors last. They are then worse in some places than on average, and a noise
#: that is too small there breaks a track, while one that is too large only blurs it.
MARGIN = 1.35
LEAST_SHARED = 0.25  # of the variance of a delay
RECURRING = 0.02  # share of the detections that fixed sources must make, to be worth learning


class Lesson(NamedTuple):
    """What one trial shows."""

    figures: Values
    noise: float  # the deviation that the trial's noise should have had
    paths: Paths
    calibration: site.Calibration


class Learnt(NamedTuple):
    settings: Settings
    chosen: list[str]  # the keys that came from the recording
    start: Values | None = None  # the first guesses
    last: Trial | None = None
    lesson: Lesson | None = None


def is_asked(given: Settings) -> bool:
    return given.get('learn', False) or not given.keys() >= set(REQUIRED)


def learn(recording: assembly.Recording, given: Settings,
          on_start: Callable[[], object]) -> Learnt:
    """The settings to run with. They have every required key, and ask for no learning."""
    plain: Values = {key: value for key, value in given.items() if key not in ('learn', *DOUBTS)}
    if not is_asked(given) and not any(given.get(key) for key in DOUBTS):
        return Learnt(without_off(plain), [])
    held = {key: value for key, value in plain.items()
            if not (given.get('learn') and key in FIGURES)}
    if not is_asked(given):
        held = dict.fromkeys(AIDS, False) | held
    start, stds = first_guess(recording, plain, held), _stds(recording, given)
    if 'learn_clutter' not in start and _has_fixed_sources(recording, start):
        start['learn_clutter'] = 'whole_file'
    on_start()
    trial, lesson = explore(recording, start, stds)
    for _ in range(MOST_LATER if lesson else 0):
        assert lesson is not None
        settings = _combined(start, lesson.figures, held)
        later = trials.run(recording, settings, BUDGET)
        if not estimates.is_enough(later.sample):
            break
        trial, before, lesson = later, lesson.figures, study(later, stds, start)
        if all(1 / SETTLED < cast(float, lesson.figures[key]) / cast(float, before[key]) < SETTLED
               for key in ('noise_std', 'acceleration_std')):
            break
    if lesson is None:
        errors: Values = {'clutter_rate': 2 * cast(float, start['clutter_rate'])}  # all of it
        if stds:
            errors['remaining_errors'] = {name: [std] for name, std in stds.items()}
        settings = _combined(start, errors, plain | held)
    else:
        settings = _combined(start, lesson.figures, held)
    return Learnt(settings, [key for key in settings if key not in held], start, trial, lesson)


def _combined(start: Values, figures: Values, held: Values) -> Settings:
    """Corrections build on what was given. Any other key that is held stays as it is."""
    values = start | figures | held | {key: figures[key] for key in (
        'propagation_speed', 'corrections', 'remaining_errors') if key in figures}
    if cast(float, values.get('manoeuvre_std') or np.inf) < 2 * cast(
            float, values['acceleration_std']) and 'manoeuvre_std' not in held:
        values['manoeuvre_std'] = False
    return checked(without_off(values), 'the settings that were learnt')


def _stds(recording: assembly.Recording, given: Settings) -> dict[str, float]:
    receivers = recording.source.receivers
    stds = {site.SPEED: given.get('propagation_speed_std', 0.0)}
    for name in receivers.names:
        stds[f'{name} clock'] = given.get('clock_offset_std', 0.0)
        for axis in 'xyz'[:receivers.positions.shape[1]]:
            stds[f'{name} {axis}'] = given.get('receiver_position_std', 0.0)
    return {name: std for name, std in stds.items() if std}


def _short(value: float, digits: int = 3) -> float:
    return float(f'{value:.{digits}g}')


def first_guess(recording: assembly.Recording, given: Values, held: Values) -> Values:
    """Every required key, and the aids that the rows alone call for."""
    positions = recording.source.receivers.positions
    longest = float(np.linalg.norm(np.ptp(positions, axis=0))) / cast(
        float, given['propagation_speed'])
    rough = {'scan_interval': 1e9, 'max_detections': 10**9} | held | {
        'noise_std': max(cast(float, held.get('noise_std', 0)), ROUGH * longest)}
    reader = recording.reader(without_off(rough | {'max_detections': 10**9}))
    values = held | {'scan_interval': held.get('scan_interval') or guesses.scan_interval(reader)}
    reader = recording.reader(without_off(rough | values | {'noise_std': rough['noise_std']}))
    if 'birth_region' not in values:
        values['birth_region'] = guesses.birth_region(reader, cast(np.ndarray, held.get('bounds')))
    step, blocks = reader.scan_interval, len(reader._rows.scans)
    metres = guesses.metres_per_second(reader, cast(np.ndarray, values['birth_region']))
    if reader.has_pings:
        period, slope = guesses.ping_interval(reader), 0.0
        noise = guesses.ping_noise(reader)
        values |= {'prob_detect': min(step / period, 0.7), 'located_window': held.get(
            'located_window', datetime.timedelta(seconds=_short(max(4 * period, 10 * step))))}
        clutter = 0.01 * blocks / reader.num_scans
    else:
        period, (noise, slope) = step, guesses.steps(reader) or (None, 0.0)
        clutter = len(reader._rows.times) / blocks / 2
        if 'cluster_gap' not in held and (repeats := guesses.repeats(reader)):
            values |= {'cluster_gap': _short(repeats.gap), 'cluster_min_size': held.get(
                'cluster_min_size', 1 + (repeats.number >= 4))}
            noise, clutter = max(noise or 0, repeats.gap / 6), clutter / repeats.number
        noise = noise and max(noise, guesses.resolution(reader._rows.series(64)) / 2)
    noise = max(noise or cast(float, given.get('noise_std', ROUGH * longest)), 1e-7 * longest)
    speed = max(2 * slope, 1.5 * noise) * metres / period
    if reader.has_pings:  # nothing has shown the speed, and objects stay on the site for a while
        speed = max(speed, 0.05 * longest * metres / period)
    speed = min(speed, cast(float, held.get('max_speed', np.inf)) / 2)
    return {'prob_detect': 0.7} | values | {
        'noise_std': _short(noise), 'clutter_rate': _short(clutter),
        'acceleration_std': _short(speed / 4 / np.sqrt(period * step)),
        'birth_velocity_std': _short(speed), 'birth_rate': _short(0.01 * step / period),
        'prob_survival': 1 - _short(0.002 * step / period)}


def _spread(reader: TDOAReader, stds: Mapping[str, float]) -> float:
    """Of what the stated doubts may do to a delay."""
    def most(*endings: str) -> float:
        return max([std for name, std in stds.items() if name.endswith(endings)], default=0.0)

    speed, series = reader.propagation_speed, reader._rows.series(64)
    longest = np.median(guesses.longest_delays(reader, series))
    return float(np.sqrt(2 * most(' clock')**2 + 2 * (most(' x') / speed)**2
                         + (stds.get(site.SPEED, 0.0) / speed * longest / 2)**2))


def cautious(start: Values, noise: float, reader: TDOAReader) -> Settings:
    values = start | {
        'noise_std': noise, 'manoeuvre_std': 8 * cast(float, start['acceleration_std']),
        'manoeuvre_prob_on': 0.02, 'manoeuvre_prob_off': 0.3, 'shared_noise': False,
        'tail_prob': False}
    if not reader.has_pings and 'audible_prob_on' not in start:
        values |= {'audible_prob_on': 0.1, 'audible_prob_off': 0.02}
    return without_off({key: value for key, value in values.items() if key not in (
        'preset', 'declaration_threshold', 'prune_threshold')})


def noise_range(recording: assembly.Recording, start: Values,
                stds: Mapping[str, float]) -> tuple[float, float, TDOAReader]:
    """The noise of the first cautious run, and the widest at which a track still means something."""
    noise = cast(float, start['noise_std'])
    reader = recording.reader(without_off(start | {'noise_std': 30 * noise}))
    crowd = 1.0 if reader.has_pings else max(2 * cast(float, start['clutter_rate']), 1.0)
    widest = WIDEST / crowd * float(np.median(guesses.longest_delays(
        reader, reader._rows.series(64))))
    return (min(float(np.hypot(estimates.CAUTION * noise, 1.2 * _spread(reader, stds))), widest),
            widest, reader)


def explore(recording: assembly.Recording, start: Values, stds: Mapping[str, float],
            budget: int = FIRST_BUDGET) -> tuple[Trial, Lesson | None]:
    """Cautious runs, until one's noise was wide enough. If none's is, there is no lesson."""
    noise, widest, reader = noise_range(recording, start, stds)
    corrected: Values = {}
    while True:
        trial = trials.run(recording, cautious(start | corrected, noise, reader), budget)
        lesson = study(trial, stds, start) if estimates.is_enough(trial.sample) else None
        if os.environ.get('DBG'):
            print('cautious', noise, widest, trial.support, time.process_time())
        if lesson and lesson.noise < estimates.AMPLE * noise:
            return trial, lesson
        if noise >= widest:
            return trial, None
        noise = min(estimates.CAUTION * (max(lesson.noise, 0.8 * noise) if lesson else 1.6 * noise),
                    widest)
        corrected = {key: lesson.figures[key] for key in ('propagation_speed', 'corrections')
                     if lesson and key in lesson.figures}


def _has_fixed_sources(recording: assembly.Recording, start: Values) -> bool:
    settings = without_off(start | {'learn_clutter': 'whole_file'})
    reader = recording.reader(without_off(start))
    if reader.has_pings or reader._rows.courses:
        return False
    feeder = cast(ClutterLearningFeeder, assembly.feeders(reader, settings)[0])
    if reader.num_scans * feeder.scan_interval < 2 * feeder.min_age:
        return False
    densities = {sensor.name: cast(float, sensor.clutter_spatial_density)
                 for sensor in reader.sensors(1.0, 1.0)}
    count = recurring = 0
    for _, scan in feeder:
        for part in scan.parts:
            count += part.count
            recurring += np.sum(part.learnt_clutter > 5 * part.count * densities[part.sensor])
        reader.skip_silence()
    return recurring > RECURRING * count


def study(trial: Trial, stds: Mapping[str, float], start: Values) -> Lesson:
    """Estimate every figure. `start` has the speed and the corrections that the `stds` are of."""
    sample, used, reader = trial.sample, trial.settings, trial.reader
    unit = used['acceleration_std'] or cast(float, start['acceleration_std'])
    paths = Paths(sample, DiscreteConstantVelocity(unit, num_axes=reader.num_axes))
    given, so_far = _corrections(start), _corrections(cast(Values, used))
    calibration = site.calibrate(
        paths, stds, {name: so_far.get(name, 0.0) - given.get(name, 0.0) for name in stds})
    residuals, solution = calibration.residuals, calibration.solution
    bias = site.bias(paths, solution)
    counts = estimates.count(sample, group_numbers(trial.sensors), trial.num_scans, bool(bias))
    assumed, share, heavy = used['noise_std'] * trial.sensors[0]._overall_scale, 0.0, None
    if not reader.has_pings:
        own = site.own_variance(paths, residuals)
        if own is not None and own < (1 - LEAST_SHARED) * solution.noise**2:
            crowding = assembly.pairs_for_a_receiver(trial.sensors, counts.detection_rates)
            for _ in range(2):
                share = max(1 - own / solution.noise**2, 0.0)
                paths.redundancy = 1 - share + share * crowding
                solution = paths.solve(residuals)
    overall = solution.noise * assumed
    # Errors that last are better averaged than set aside.
    if not reader.has_pings and bias**2 < overall**2 / 2 and (
            found := tails.find(paths, solution, residuals)):
        heavy, solution = found
    noise = solution.noise * (max(MARGIN / paths.redundancy**0.5, 1) if bias and not heavy else 1.0)
    modes, hearing = manoeuvres.find(paths, solution, residuals, bool(bias)), counts.hearing
    acceleration = unit * (modes.calm if modes else solution.motion)
    # A velocity that its track has not yet found is only what the last guess made it.
    known = np.einsum('kaa->ka', sample.covars)[:, 1::2] < (used['birth_velocity_std'] / 2)**2
    speeds = sample.means[:, 1::2][known] if known.any() else used['birth_velocity_std']
    figures: Values = {
        'noise_std': noise * assumed, 'shared_noise': share or False, 'bias_std': bias or False,
        'prob_detect': min(counts.detection_rate, 0.99),
        'clutter_rate': float(counts.clutter_rates.mean()), 'acceleration_std': acceleration,
        'birth_rate': counts.birth_rate, 'birth_velocity_std': max(
            float(np.sqrt(np.mean(np.square(speeds)))), 3 * acceleration * reader.scan_interval),
        'manoeuvre_std': False, 'audible_prob_on': False, 'tail_prob': False}
    if modes:
        figures |= {'manoeuvre_std': unit * modes.wild, 'manoeuvre_prob_on': modes.prob_on,
                    'manoeuvre_prob_off': modes.prob_off}
    if heavy:
        figures |= {'tail_prob': heavy.prob, 'tail_scale': heavy.scale}
    if hearing.prob_off:
        figures |= {'audible_prob_on': min(hearing.prob_on, 0.5),
                    'audible_prob_off': min(hearing.prob_off, 0.5)}
    figures = {key: value and _short(cast(float, value)) for key, value in figures.items()} | {
        'prob_survival': 1 - _short(1 - counts.prob_survival, 2),
        'drop_outside': bool(bias), 'min_track_length': counts.least_length,
        'prob_detect_by_pair': {
            sensor.name: _short(min(rate, 0.99), 2)
            for sensor, rate in zip(trial.sensors, counts.detection_rates.tolist())
            if rate != counts.detection_rate} or False}
    if stds:
        figures |= _site(stds, so_far, calibration)
    if os.environ.get('DBG'):
        print('study', len(sample.means), sample.tracks.max() + 1, round(paths.kept.mean(),3), ' '.join(f'{k[:5]+k[-3:]}={v}' for k,v in figures.items() if v and k!='remaining_errors'), round(time.process_time(),1))
    return Lesson(figures, overall, paths, calibration)


def _corrections(values: Values) -> dict[str, float]:
    return {site.SPEED: cast(float, values['propagation_speed']),
            **cast(dict[str, float], values.get('corrections', {}))}


def _site(stds: Mapping[str, float], so_far: dict[str, float],
          calibration: site.Calibration) -> Values:
    totals = so_far | {name: _short(so_far.get(name, 0.0) + change, 7)
                       for name, change in zip(stds, calibration.changes.tolist())}
    errors = site.factorised(calibration.covar) * np.array(list(stds.values()))[:, None]
    return {'propagation_speed': totals.pop(site.SPEED), 'corrections': totals,
            'remaining_errors': {name: [_short(value, 4) for value in own]
                                 for name, own in zip(stds, errors.tolist())}}
