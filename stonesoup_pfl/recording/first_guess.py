"""Whole settings to start learning from: what is given, and guesses from the rows for the rest."""
from typing import cast

import numpy as np

from ..feeder.clutter import ClutterLearningFeeder
from ..learning.fixes import ArrivalNoise
from ..learning.parameters import FEWEST_OF_A_TAG
from ..reader import TDOAReader
from ..tables import sounds
from ..tables.delays import Delays
from . import assembly, guesses, ping_guesses
from .figures import Values, short
from .judging import Judged, Pings
from .settings import DELAYS_ONLY, PER_SCAN, Settings, without_off

ROUGH = 0.01  # of the longest delay: a noise that serves until there is a guess
RECURRING = 0.02  # share of the detections that fixed sources must make, to be worth learning
BRISK = 0.9  # the quantile of the speeds from fix to fix that the motion is guessed from
DIFFERENT = 2.0  # factor by which a tag must differ from the rest, to get a guess of its own
LEAST_LOCATED = 0.5  # share of a file's sounds that must have a fix, for them to be pings
MOST_FIX_ERROR = 0.1  # of the size of their array


def first_guess(recording: assembly.Recording, given: Values, held: Values,
                are_rare: bool = False) -> Settings:
    """`held` is what stays of the `given`. Objects that `are_rare` are in few of the rows."""
    positions = recording.source.receivers.positions
    longest = float(np.linalg.norm(np.ptp(positions, axis=0))) / cast(
        float, given['propagation_speed'])
    rough: Values = {'scan_interval': 1e9, **held, 'max_detections': 10**9,
                     'noise_std': max(cast(float, held.get('noise_std', 0)), ROUGH * longest)}
    if 'ping_interval' in given:
        rough['ping_interval'] = given['ping_interval']
    reader = recording.reader(without_off(rough))
    if 'birth_region' not in rough:
        rough['birth_region'] = guesses.birth_region(reader, without_off(held).get('bounds'))
    if not reader.has_pings and not given.keys() & {*DELAYS_ONLY, 'prob_detect'}:
        reader = _as_pings(recording, reader, rough) or reader
    if reader.has_pings:
        values = _for_pings(reader, without_off(rough), given, held)
    else:
        rough['scan_interval'] = held.get('scan_interval') or guesses.scan_interval(reader)
        settings = without_off(rough)
        values = _for_delays(recording.reader(settings), settings, held, are_rare)
        noise = values['noise_std'] or given.get('noise_std', ROUGH * longest)
        values['noise_std'] = short(max(cast(float, noise), 1e-7 * longest))
    values |= {'birth_region': rough['birth_region']} | held
    may_learn_clutter = not reader.has_pings and 'learn_clutter' not in held
    if may_learn_clutter and _has_fixed_sources(recording, values):
        values['learn_clutter'] = 'whole_file'
    return without_off(values)


def _as_pings(recording: assembly.Recording, reader: TDOAReader,
              rough: Values) -> TDOAReader | None:
    """If it is of sounds that each give a fix, and are irregular or were timed as arrivals."""
    rows = cast(Delays, reader._rows)
    if not sounds.are_sounds(rows):
        return None
    if guesses.own_step(reader) and not sounds.are_differences(rows):
        return None
    settings = without_off(rough | {'ping_interval': 1.0})
    other = recording.reader(settings)
    pings = ping_guesses.spread_out(Pings.of(other, settings))
    noise = ping_guesses.arrival_noise(pings, ArrivalNoise(1.0).threshold)
    if noise is None:
        return None
    errors = np.sqrt(np.einsum('kaa->k', Judged(pings, noise).covars[:, 0]))
    is_located = errors < MOST_FIX_ERROR * ping_guesses.array_size(pings)
    return other if is_located.mean() > LEAST_LOCATED else None


def _population(speed: float, interval: float, step: float, settings: Settings) -> Values:
    """For objects that are heard once in an `interval`, with figures for a `step`."""
    speed = min(speed, settings.get('max_speed', np.inf) / 2)
    return {'acceleration_std': short(speed / 4 / np.sqrt(interval * step)),
            'birth_velocity_std': short(speed), 'birth_rate': short(0.01 * step / interval),
            'prob_survival': 1 - short(min(0.002 * step / interval, 0.5)), 'initial_objects': 1.0}


def _for_delays(reader: TDOAReader, rough: Settings, held: Values, are_rare: bool) -> Values:
    step, (noise, slope) = reader.scan_interval, guesses.steps(reader, are_rare) or (0.0, 0.0)
    # Every row counts as clutter at first, since too little would make false tracks.
    clutter, values = len(reader._rows.times) / len(reader._rows.scans), Values()
    if held.get('cluster_gap') is not False and (repeats := guesses.repeats(reader)):
        if 'cluster_gap' not in held:
            values = {'cluster_gap': short(repeats.gap),
                      'cluster_min_size': 2 if repeats.number >= 4 else 1}
        noise, clutter = max(noise, repeats.gap / 6), clutter / repeats.number
    if noise:
        noise = max(noise, guesses.resolution(reader._rows.series(64)) / 2)
    metres = guesses.metres_per_second(reader, rough['birth_region'])
    speed = max(2 * slope, 1.5 * (noise or rough['noise_std'])) * metres / step
    return values | _population(speed, step, step, rough) | {
        'scan_interval': step, 'noise_std': noise, 'prob_detect': 0.7,
        'clutter_rate': short(clutter)}


def _for_pings(reader: TDOAReader, rough: Settings, given: Values, held: Values) -> Values:
    pings = Pings.of(reader, rough)
    gaps = ping_guesses.gaps_by_tag(pings)
    interval = ping_guesses.mean_gap(np.concatenate(list(gaps.values())))
    scan_interval = held.get('scan_interval') or guesses.rounded(ping_guesses.usual_gap(pings) / 4)
    # Figures that are given for a scan keep that meaning.
    step = scan_interval
    if given.keys().isdisjoint(PER_SCAN):
        step = short(ping_guesses.short_interval(pings), 2)
    step = cast(float, held.get('model_interval', step))
    values: Values = {'scan_interval': scan_interval, 'model_interval': step, 'prob_detect': 1.0,
                      'clutter_rate': short(0.01 * step / interval)}
    if 'prob_detect' not in held:
        values['ping_interval'] = short(interval)

    threshold = rough.get('outlier_threshold', ArrivalNoise(1.0).threshold)
    noise = ping_guesses.arrival_noise(pings, threshold) or ArrivalNoise(
        ping_guesses.FIRST_NOISE * ping_guesses.array_size(pings), threshold=threshold)
    values['noise_std'] = short(noise.std / pings.speed)
    if noise.echo_prob and 'echo_prob' not in held:
        values |= {'echo_prob': short(noise.echo_prob),
                   'echo_delay': short(noise.echo_delay / pings.speed)}
    if 'source_side' not in held and (side := ping_guesses.source_side(pings, noise)):
        values['source_side'] = side

    speeds = ping_guesses.speeds_by_tag(pings, noise)
    speed = _brisk(np.concatenate(list(speeds.values())), noise.std / interval)
    values |= _population(speed, interval, step, rough)
    if len(gaps) > 1:
        values |= _for_tags(gaps, speeds, interval, speed, noise.std, held)
    return values


def _brisk(speeds: np.ndarray, least: float) -> float:
    """A source that mostly rests must keep its track when it moves."""
    return max(float(np.quantile(np.append(speeds, least), BRISK)), least)


def _for_tags(gaps: dict[str, np.ndarray], speeds: dict[str, np.ndarray], interval: float,
              speed: float, noise: float, held: Values) -> Values:
    intervals, scales = {}, {}
    for tag, its_gaps in gaps.items():
        if len(its_gaps) < FEWEST_OF_A_TAG:
            continue
        its_interval = ping_guesses.mean_gap(its_gaps)
        if not 1 / DIFFERENT < its_interval / interval < DIFFERENT:
            intervals[tag] = short(its_interval)
        its_speed = _brisk(speeds[tag], noise / its_interval)
        scale = its_speed / speed * (interval / its_interval)**0.5
        if not 1 / DIFFERENT < scale < DIFFERENT:
            scales[tag] = short(max(scale, 1e-6))
    values: Values = {}
    if intervals and 'prob_detect' not in held:
        values['ping_interval_by_tag'] = intervals
    if scales:
        values['motion_scale_by_tag'] = scales
    return values


def _has_fixed_sources(recording: assembly.Recording, values: Values) -> bool:
    reader = recording.reader(without_off(values))
    if reader._rows.courses:
        return False
    feeder = cast(ClutterLearningFeeder, assembly.delay_feeders(
        reader, without_off(values | {'learn_clutter': 'whole_file'}))[0])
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
