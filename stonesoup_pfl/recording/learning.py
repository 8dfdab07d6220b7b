"""Choose a recording's settings from the recording: guess, track a sample, estimate, and repeat.

The first runs are cautious. Their noise is too wide, and their objects may dart and fall silent,
so that whatever is there ends up in a track and can be measured.
"""
import datetime
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

from ..feeder.clutter import ClutterLearningFeeder
from ..fit import estimates, site
from ..reader import TDOAReader
from . import assembly, guesses, trials
from .lesson import Lesson, Values, short, study
from .settings import AIDS, CHECKS, DOUBTS, FIGURES, REQUIRED, Settings, checked, without_off
from .trials import Budget, Trial

FIRST_BUDGET, BUDGET = 2000, 6000  # of the cautious runs, and of the later ones
MOST_LATER = 3  # runs; two more where the site is corrected
WIDEST = 0.25  # of the longest delay, over the number that a pair has in a scan
ROUGH = 0.01  # of the longest delay: a noise that serves until there is a guess
SETTLED = 1.12  # a further run is made only if the noise or the motion changed by this factor,
SURPRISING = 1.0  # or the corrections by so many standard errors
#: Where errors last, they hide the rare bursts that real objects make, and a burst breaks a track.
#: So part of the motion's variance is given to bursts of this strength, with these chances.
BURST, BURST_ON, BURST_OFF = 4.5, 0.01, 0.3
SITE = ('corrections', 'remaining_errors')
RECURRING = 0.02  # share of the detections that fixed sources must make, to be worth learning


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
    trial, lesson = explore(recording, start, stds, Budget(FIRST_BUDGET))
    if are_rare := lesson is None:  # then objects may be a small part of the file
        other = start | first_guess(recording, plain, held, are_rare)
        trial, lesson = explore(recording, other, stds, Budget(FIRST_BUDGET, are_rare))
        start = other if lesson else start
    for _ in range(MOST_LATER + 2 * bool(stds) if lesson else 0):
        assert lesson is not None
        settings = _combined(start, lesson.figures, held)
        later = trials.run(recording, settings, Budget(BUDGET, are_rare))
        if not estimates.is_enough(later.sample):
            break
        trial, before, lesson = later, lesson.figures, study(later, stds, start)
        if lesson.surprise < SURPRISING and all(
                1 / SETTLED < cast(float, lesson.figures[key]) / cast(float, before[key]) < SETTLED
                for key in ('noise_std', 'acceleration_std')):
            break
    if lesson is None:
        errors: Values = {'remaining_errors': {name: [std] for name, std in stds.items()}}
        settings = _combined(start, errors if stds else {}, plain | held)
    else:
        settings = _combined(start, _with_bursts(lesson.figures, held), held)
    corrected = SITE if lesson and stds else ()
    chosen = [key for key in CHECKS if key in settings and (key not in held or key in corrected)]
    return Learnt(settings, chosen, start, trial, lesson)


def _with_bursts(figures: Values, held: Values) -> Values:
    if not figures['bias_std'] or figures['manoeuvre_std'] or (
            held.keys() & {'acceleration_std', 'manoeuvre_std'}):
        return figures
    calm = cast(float, figures['acceleration_std']) / (
        1 + (BURST**2 - 1) * BURST_ON / (BURST_ON + BURST_OFF))**0.5
    return figures | {'acceleration_std': short(calm), 'manoeuvre_std': short(BURST * calm),
                      'manoeuvre_prob_on': BURST_ON, 'manoeuvre_prob_off': BURST_OFF}


def _combined(start: Values, figures: Values, held: Values) -> Settings:
    """Corrections build on what was given. Any other key that is held stays as it is."""
    values = start | figures | held | {
        key: figures[key] for key in ('propagation_speed', *SITE) if key in figures}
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


def first_guess(recording: assembly.Recording, given: Values, held: Values,
                are_rare: bool = False) -> Values:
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
            'located_window', datetime.timedelta(seconds=short(max(4 * period, 10 * step))))}
        clutter = 0.01 * blocks / reader.num_scans
    else:
        period, (noise, slope) = step, guesses.steps(reader, are_rare) or (None, 0.0)
        clutter = len(reader._rows.times) / blocks  # too little would make false tracks
        if 'cluster_gap' not in held and (repeats := guesses.repeats(reader)):
            values |= {'cluster_gap': short(repeats.gap), 'cluster_min_size': held.get(
                'cluster_min_size', 1 + (repeats.number >= 4))}
            noise, clutter = max(noise or 0, repeats.gap / 6), clutter / repeats.number
        noise = noise and max(noise, guesses.resolution(reader._rows.series(64)) / 2)
    noise = max(noise or cast(float, given.get('noise_std', ROUGH * longest)), 1e-7 * longest)
    speed = max(2 * slope, 1.5 * noise) * metres / period
    if reader.has_pings:  # nothing has shown the speed, and objects stay on the site for a while
        speed = max(speed, 0.05 * longest * metres / period)
    speed = min(speed, cast(float, held.get('max_speed', np.inf)) / 2)
    return {'prob_detect': 0.7} | values | {
        'noise_std': short(noise), 'clutter_rate': short(clutter),
        'acceleration_std': short(speed / 4 / np.sqrt(period * step)),
        'birth_velocity_std': short(speed), 'birth_rate': short(0.01 * step / period),
        'prob_survival': 1 - short(0.002 * step / period)}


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
    """The noise of the first cautious run, and the widest at which a track means something."""
    noise = cast(float, start['noise_std'])
    reader = recording.reader(without_off(start | {'noise_std': 30 * noise}))
    crowd = 1.0 if reader.has_pings else max(2 * cast(float, start['clutter_rate']), 1.0)
    widest = WIDEST / crowd * float(np.median(guesses.longest_delays(
        reader, reader._rows.series(64))))
    return (min(float(np.hypot(estimates.CAUTION * noise, 1.2 * _spread(reader, stds))), widest),
            widest, reader)


def explore(recording: assembly.Recording, start: Values, stds: Mapping[str, float],
            budget: Budget) -> tuple[Trial, Lesson | None]:
    """Cautious runs, until one's noise was wide enough. If none's is, there is no lesson."""
    noise, widest, reader = noise_range(recording, start, stds)
    corrected: Values = {}
    while True:
        trial = trials.run(recording, cautious(start | corrected, noise, reader), budget)
        lesson = study(trial, stds, start) if estimates.is_enough(trial.sample) else None
        if lesson and lesson.noise < estimates.AMPLE * noise:
            return trial, lesson
        if noise >= widest:
            return trial, None
        seen = max(lesson.noise, 0.8 * noise) if lesson else 1.6 * noise
        noise = min(estimates.CAUTION * seen, widest)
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
