"""Complete settings to start learning from: those that are held, and guesses for the rest.

The *given* settings are all that the user wrote, and the *held* ones are those of them that
learning must not change. The rows cannot be read without a scan interval and a noise, so they are
first read with stand-ins for both.
"""
from dataclasses import replace

import numpy as np

from ..core.jit import Array
from ..learning.fixes import ArrivalNoise
from ..learning.parameters import MIN_TAG_DETECTIONS
from ..reader import TDOAReader
from ..tables import sounds
from . import assembly, ping_guesses
from .curved_bounds import bounds_on_flat_axes
from .delay_guesses import (
    delay_changes,
    find_repeats,
    metres_per_second_of_delay,
    regular_step,
    resolution,
    scan_interval,
)
from .ping_fixes import DEFAULT_OUTLIER_THRESHOLD, PingFixes, Pings
from .reader_rows import delays_of, delays_per_report, pair_series, rows_of
from .rounding import round_down, to_digits
from .settings import DELAY_ONLY_KEYS, PER_SCAN_KEYS, PartialSettings, Settings

STAND_IN_NOISE = 0.01  # as a share of the time that a signal takes to cross the site

#: Neutral starting values, for what only tracks can show. All but the first are for the time in
#: which an object is heard once.
FIRST_PROB_DETECT = 0.7
FIRST_BIRTH_RATE = 0.01
FIRST_END_PROB = 0.002
FIRST_FALSE_PING_RATE = 0.01

#: Of the speeds from fix to fix. It is high, so that a source that mostly rests keeps its track
#: when it moves.
SPEED_QUANTILE = 0.9
MIN_TAG_RATIO = 2.0  # by which a tag must differ from the rest, to get a guess of its own

#: Delays are tracked as pings if this share of their sounds has a fix within the error below.
MIN_LOCATED_SHARE = 0.5
MAX_FIX_ERROR = 0.1  # of the size of the array

#: A delay recurs, as a fixed source's does, where the learnt clutter is this many times as dense
#: as the scan's delays would be if they were spread evenly.
MIN_RECURRING_RATIO = 5
MIN_RECURRING_SHARE = 0.02  # of the detections. Fewer are not worth learning the clutter for


def first_guess(recording: assembly.Recording, given: PartialSettings, held: PartialSettings,
                objects_are_rare: bool = False) -> Settings:
    """If `objects_are_rare`, they are sought even where they make very few of the rows."""
    assert given.propagation_speed is not None
    site_size = float(np.linalg.norm(np.ptp(recording.source.receivers.positions, axis=0)))
    crossing_time = site_size / given.propagation_speed
    stand_ins = replace(
        held, scan_interval=held.scan_interval or 1e9, max_detections=10**9,  # all in one scan
        noise_std=max(held.noise_std or 0, STAND_IN_NOISE * crossing_time),
        ping_interval=given.ping_interval)
    reader = recording.reader(stand_ins)
    region = held.birth_region
    if region is None:
        region = guess_birth_region(reader, held.bounds)
    stand_ins = replace(stand_ins, birth_region=region)

    if not reader.has_pings and not given.mentions(*DELAY_ONLY_KEYS, 'prob_detect'):
        reader = _read_as_pings(recording, reader, stand_ins, region) or reader
    if reader.has_pings:
        guess = _guess_for_pings(Pings.of(reader, region, held.source_side), given, held)
    else:
        stand_ins = replace(stand_ins, scan_interval=held.scan_interval or scan_interval(reader))
        guess = _guess_for_delays(recording.reader(stand_ins), region, held, objects_are_rare)
        noise_std = guess.noise_std or given.noise_std or STAND_IN_NOISE * crossing_time
        min_noise = ping_guesses.MIN_NOISE * crossing_time
        guess = replace(guess, noise_std=to_digits(max(noise_std, min_noise)))

    settings = (replace(guess, birth_region=region) | held).complete()
    may_learn_clutter = not reader.has_pings and not held.mentions('learn_clutter')
    if may_learn_clutter and _has_fixed_sources(recording, settings):
        return replace(settings, learn_clutter='whole_file')
    return settings


def guess_birth_region(reader: TDOAReader, bounds: Array | None) -> Array:
    """The box of the receivers, with its longest side added at each end, and within any bounds."""
    courses = [positions for _, positions in rows_of(reader).courses.values()]
    places = np.vstack([*reader.receivers.values(), *courses])
    box = np.column_stack((places.min(axis=0), places.max(axis=0)))
    side = np.ptp(places, axis=0).max()
    if bounds is None:
        return box + [-side, side]
    bounds = bounds_on_flat_axes(bounds, box + [-side, side], reader.origin)
    lows, highs = bounds[:, :1], bounds[:, 1:]
    # The box is moved into the bounds first, or receivers far outside them would leave no region.
    return (box.clip(lows, highs) + [-side, side]).clip(lows, highs)


def _read_as_pings(recording: assembly.Recording, reader: TDOAReader, stand_ins: PartialSettings,
                   region: Array) -> TDOAReader | None:
    """Return a reader that takes the delays of each time as one ping, if that suits the file.

    It does if most of those sounds give a fix, and they are irregular or were timed as arrivals.
    """
    rows = delays_of(reader)
    if not sounds.are_sounds(rows):
        return None
    if regular_step(reader) and not sounds.are_differences(rows):
        return None
    ping_reader = recording.reader(replace(stand_ins, ping_interval=1.0))  # any interval will do
    pings = ping_guesses.even_sample(Pings.of(ping_reader, region, stand_ins.source_side))
    noise = ping_guesses.arrival_noise(pings, DEFAULT_OUTLIER_THRESHOLD)
    if noise is None:
        return None
    fix_errors = np.sqrt(np.einsum('kaa->k', PingFixes(pings, noise).covars[:, 0]))
    is_located = fix_errors < MAX_FIX_ERROR * ping_guesses.array_size(pings)
    return ping_reader if is_located.mean() > MIN_LOCATED_SHARE else None


def _guess_objects(speed: float, heard_interval: float, rate_interval: float,
                   max_speed: float | None) -> PartialSettings:
    """Guess the motion, births and ends of objects that are heard once in a `heard_interval`.

    In that time, a velocity is taken to change by a quarter of the speed.
    """
    if max_speed is not None:
        speed = min(speed, max_speed / 2)
    end_prob = min(FIRST_END_PROB * rate_interval / heard_interval, 0.5)
    return PartialSettings(
        acceleration_std=to_digits(speed / 4 / np.sqrt(heard_interval * rate_interval)),
        birth_velocity_std=to_digits(speed),
        birth_rate=to_digits(FIRST_BIRTH_RATE * rate_interval / heard_interval),
        prob_survival=1 - to_digits(end_prob), initial_objects=1.0)


def _guess_for_delays(reader: TDOAReader, region: Array, held: PartialSettings,
                      objects_are_rare: bool) -> PartialSettings:
    """The noise is not rounded, and is 0 if the rows do not show it."""
    noise_std, slope = delay_changes(reader, objects_are_rare) or (0.0, 0.0)
    # Every row counts as clutter at first, since too little would make false tracks.
    clutter_rate = delays_per_report(reader)
    clustering = PartialSettings()
    repeats = None if 'cluster_gap' in held.off else find_repeats(reader)
    if repeats is not None:
        if held.cluster_gap is None:
            # Where an object gives many delays, a lone one is most likely false.
            clustering = PartialSettings(cluster_gap=to_digits(repeats.gap),
                                         cluster_min_size=2 if repeats.number >= 4 else 1)
        noise_std = max(noise_std, repeats.gap / 6)
        clutter_rate /= repeats.number
    if noise_std:
        noise_std = max(noise_std, resolution(pair_series(reader)) / 2)

    step = reader.scan_interval
    # Motion that the noise would hide must be allowed for.
    change_in_a_scan = max(2 * slope, 1.5 * (noise_std or reader.noise_std))
    speed = change_in_a_scan * metres_per_second_of_delay(reader, region) / step
    return clustering | _guess_objects(speed, step, step, held.max_speed) | PartialSettings(
        scan_interval=step, noise_std=noise_std, prob_detect=FIRST_PROB_DETECT,
        clutter_rate=to_digits(clutter_rate))


def _guess_for_pings(pings: Pings, given: PartialSettings,
                     held: PartialSettings) -> PartialSettings:
    gaps = ping_guesses.gaps_by_tag(pings)
    interval = ping_guesses.mean_gap(np.concatenate(list(gaps.values())))
    output_step = held.scan_interval or round_down(ping_guesses.usual_gap(pings) / 4)
    if held.model_interval is not None:
        rate_interval = held.model_interval
    elif given.only(*PER_SCAN_KEYS):  # what is given for a scan keeps that meaning
        rate_interval = output_step
    else:
        rate_interval = to_digits(ping_guesses.lower_quartile_interval(pings), 2)

    threshold = held.outlier_threshold or DEFAULT_OUTLIER_THRESHOLD
    noise = ping_guesses.arrival_noise(pings, threshold)
    if noise is None:
        noise = ping_guesses.first_noise(pings, threshold)
    guess = PartialSettings(
        scan_interval=output_step, model_interval=rate_interval, prob_detect=1.0,
        clutter_rate=to_digits(FIRST_FALSE_PING_RATE * rate_interval / interval),
        ping_interval=to_digits(interval), noise_std=to_digits(noise.std / pings.speed))
    guess |= _guess_echoes_and_side(pings, noise, held)

    speeds = ping_guesses.speeds_by_tag(pings, noise)
    speed = _high_speed(np.concatenate(list(speeds.values())), noise.std / interval)
    guess |= _guess_objects(speed, interval, rate_interval, held.max_speed)
    if len(gaps) > 1:
        guess |= _guess_for_tags(gaps, speeds, interval, speed, noise.std)
    if held.prob_detect is not None:  # it says how often pings are heard
        return guess.without('ping_interval', 'ping_interval_by_tag')
    return guess


def _guess_echoes_and_side(pings: Pings, noise: ArrivalNoise,
                           held: PartialSettings) -> PartialSettings:
    guess = PartialSettings()
    if noise.echo_prob and not held.mentions('echo_prob'):
        guess = replace(guess, echo_prob=to_digits(noise.echo_prob),
                        echo_delay=to_digits(noise.echo_delay / pings.speed))
    if not held.mentions('source_side'):
        guess = replace(guess, source_side=ping_guesses.source_side(pings, noise))
    return guess


def _high_speed(speeds: Array, min_speed: float) -> float:
    return max(float(np.quantile(np.append(speeds, min_speed), SPEED_QUANTILE)), min_speed)


def _guess_for_tags(gaps: dict[str, Array], speeds: dict[str, Array], interval: float,
                    speed: float, noise_std: float) -> PartialSettings:
    """Guess for the tags that differ much from the `interval` and the `speed` of all."""
    intervals, motion_scales = {}, {}
    for tag, tag_gaps in gaps.items():
        if len(tag_gaps) < MIN_TAG_DETECTIONS:
            continue
        tag_interval = ping_guesses.mean_gap(tag_gaps)
        if not 1 / MIN_TAG_RATIO < tag_interval / interval < MIN_TAG_RATIO:
            intervals[tag] = to_digits(tag_interval)
        tag_speed = _high_speed(speeds[tag], noise_std / tag_interval)
        scale = tag_speed / speed * (interval / tag_interval)**0.5  # as in `_guess_objects`
        if not 1 / MIN_TAG_RATIO < scale < MIN_TAG_RATIO:
            motion_scales[tag] = to_digits(max(scale, 1e-6))
    return PartialSettings(ping_interval_by_tag=intervals or None,
                           motion_scale_by_tag=motion_scales or None)


def _has_fixed_sources(recording: assembly.Recording, settings: Settings) -> bool:
    """Whether enough delays keep recurring, as an instrument's do, to learn the clutter."""
    reader = recording.reader(settings)
    rows = delays_of(reader)
    if rows.courses:  # a moving receiver has no fixed delays
        return False
    feeder = assembly.clutter_feeder(
        assembly.cluster_feeder(reader, settings) or reader, settings, look_ahead=True)
    if reader.num_scans * feeder.scan_interval < 2 * feeder.min_age:
        return False
    even_densities = {name: 1 / (2 * float(model.max_delays[0]))
                      for name, model in rows.models.items()}
    num_detections = num_recurring = 0
    for _, scan in feeder:
        for part in scan.parts:
            threshold = MIN_RECURRING_RATIO * part.count * even_densities[part.sensor]
            num_detections += part.count
            num_recurring += np.sum(part.learnt_clutter > threshold)
        reader.skip_silence()
    return num_recurring > MIN_RECURRING_SHARE * num_detections
