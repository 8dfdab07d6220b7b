"""First guesses from the rows of delays alone, before anything has been tracked.

An object's delays lie close to each other, in one scan or along its path, and clutter's do not.
So differences between delays have a narrow peak at zero, whose width is nearly the noise.
"""
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from ..reader import TDOAReader
from ..tables.rows import Series
from ..tables.times import SECOND
from .curved import on_the_axes

MOST_ROWS = 40_000  # that are looked at
NEIGHBOURS = 8  # later rows of its scan that a row is compared with
LEAST_SHARE = 0.02
REPEATED = 0.3  # share of the rows that have a twin in their scan, beyond chance
STEADY = 0.14  # lower quartile of the relative change of a gap: by chance it is 0.2 or more
WIDEST = 0.1  # of the longest delay: twins further apart are rather two objects


class Repeats(NamedTuple):
    """Several delays of one object, on one pair in one scan."""

    gap: float  # within which they lie
    number: float  # their usual number


def peak(differences: Array, least_share: float = LEAST_SHARE) -> float | None:
    """The standard deviation of the narrowest peak at zero that has a share of the differences."""
    sizes = np.sort(np.abs(differences))
    if len(sizes) < 10 or not sizes[-1]:
        return None
    # The mean density from zero to two deviations is 0.6 of that at zero.
    few = max(int(least_share * len(sizes)), min(len(sizes) // 3, 30))
    sizes = sizes[few:].clip(1e-9 * sizes[-1])
    densities = (few + 1 + np.arange(len(sizes))) / sizes
    fallen = np.flatnonzero(densities < 0.6 * np.maximum.accumulate(densities))
    return float(sizes[fallen[0] if len(fallen) else -1] / 2)


def _series(reader: TDOAReader) -> list[Series]:
    """In order of time. Rounded delays are spread over their step, or would all agree."""
    found, generator = reader._rows.series(64), np.random.default_rng(0)
    most, step, result = MOST_ROWS // len(found), resolution(found), []
    for series in found:
        order = np.lexsort((series.delays, series.seconds))
        if len(order) > most:
            order = np.concatenate([own[:most // 8] for own in np.array_split(order, 8)])
        result.append(series._replace(
            seconds=series.seconds[order],
            delays=series.delays[order] + step * generator.uniform(-0.5, 0.5, len(order))))
    return result


def resolution(series: list[Series]) -> float:
    """The step to which the delays were rounded, or 0 if it is too fine to matter."""
    steps = [np.diff(np.unique(own.delays)) for own in series]
    gaps = np.concatenate(steps)
    if len(gaps) < 10 or len(gaps) > 0.8 * sum(len(own.delays) for own in series):
        return 0.0
    least = np.quantile(gaps, 0.1)
    whole = np.abs(gaps / least - np.rint(gaps / least)) < 0.01
    return float(least) if whole.mean() > 0.9 else 0.0


def longest_delays(reader: TDOAReader, series: list[Series]) -> Array:
    return np.array([np.linalg.norm(np.subtract(*map(reader.receivers.__getitem__, own.ends)))
                     for own in series]) / reader.propagation_speed


def rounded(seconds: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = 10.0**np.floor(np.log10(seconds * 1.05))
    return float(f'{max(one for one in (1, 2, 5) if one * power <= seconds * 1.051) * power:.1g}')


def own_step(reader: TDOAReader) -> float | None:
    """That of a file whose times are all whole steps apart, with several rows at each."""
    times = np.unique(reader._rows.times) / SECOND
    gaps = np.diff(times)
    if not len(gaps):
        return 1.0
    steps = gaps / np.median(gaps)
    if np.mean((np.abs(steps - np.rint(steps)) < 0.05) & (steps > 0.5)) <= 0.95 or (
            len(reader._rows.times) <= 1.5 * len(times)):
        return None
    step = float(gaps[steps < 1.5].mean())
    return max(round((times[-1] - times[0]) / np.rint(gaps / step).sum(), 9), 1e-6)


def scan_interval(reader: TDOAReader) -> float:
    """The file's own step if it has one. Otherwise, as long as objects stay within the noise."""
    if step := own_step(reader):
        return step
    gaps, series = np.diff(np.unique(reader._rows.times)) / SECOND, _series(reader)
    own_gaps = np.concatenate([np.diff(np.unique(own.seconds)) for own in series])
    period = max(float(np.median(own_gaps if len(own_gaps) else gaps)), 1e-6)
    first, longest = peak(_later(series, period)), period
    for times_as_long in (2, 4, 8, 16):
        spread = peak(_later(series, times_as_long * period))
        if not first or not spread or spread > 1.6 * first:
            break
        longest = times_as_long * period
    return rounded(longest) if longest > period else float(f'{period:.3g}')


def _later(series: list[Series], lag: float) -> Array:
    """The change from each delay to the next one that is nearly `lag` later."""
    changes = []
    for _, _, seconds, delays in series:
        later = seconds.searchsorted(seconds + 0.75 * lag).clip(0, len(seconds) - 1)
        changes.append((delays[later] - delays)[np.abs(seconds[later] - seconds - lag) < lag / 2])
    return np.concatenate(changes)


def _by_scan(reader: TDOAReader) -> Iterator[tuple[Array, Array, float]]:
    """Each pair's scans and delays, and its longest delay."""
    series = _series(reader)
    for own, longest in zip(series, longest_delays(reader, series).tolist()):
        yield np.floor(own.seconds / reader.scan_interval + 0.5), own.delays, longest


def repeats(reader: TDOAReader) -> Repeats | None:
    pairs, generator = list(_by_scan(reader)), np.random.default_rng(0)
    differences = []
    for scans, delays, _ in pairs:
        delays = delays[np.lexsort((generator.random(len(scans)), scans))]
        differences += [(delays[lag:] - delays[:-lag])[scans[lag:] == scans[:-lag]]
                        for lag in range(1, NEIGHBOURS + 1)]
    spread = peak(np.concatenate(differences))
    if spread is None or spread > WIDEST * np.median([longest for *_, longest in pairs]):
        return None
    gap, sizes, chance = max(3 * spread, 2.5 * resolution(reader._rows.series(64))), [], 0.0
    for scans, delays, longest in pairs:
        order = np.lexsort((delays, scans))
        clusters = ((np.diff(scans[order], prepend=-1) > 0)
                    | (np.diff(delays[order], prepend=-np.inf) > gap)).cumsum()
        sizes.append(np.bincount(clusters)[clusters])
        others = np.unique(scans, return_counts=True)[1]
        # Twins crowd together, so chance is that of one cluster meeting another.
        density = (clusters[-1] / len(others) - 1) / longest
        chance += len(scans) * -np.expm1(-density * gap)
    size = np.concatenate(sizes)
    if np.mean(size > 1) - chance / len(size) < REPEATED or _keep_their_distance(pairs, gap):
        return None
    return Repeats(gap, float(np.median(size[size > 1])))


def _keep_their_distance(pairs: list[tuple[Array, Array, float]], gap: float) -> bool:
    """Whether close delays are as far apart in the next scan, as those of close objects are."""
    changes = [np.empty(0)]
    for pair in pairs:
        line, width = _on_one_line(*pair)
        close = np.diff(line) < gap
        gaps, middles = np.diff(line)[close] + 1e-9 * gap, (line[1:] + line[:-1])[close] / 2
        if len(gaps) > 2:
            later = _nearest(middles, middles + width)
            changes.append((np.abs(gaps[later] - gaps) / (gaps[later] + gaps))[
                np.abs(middles[later] - middles - width) < gap])
    found = np.concatenate(changes)
    return len(found) > 10 and bool(np.quantile(found, 0.25) < STEADY)


def _on_one_line(scans: Array, delays: Array, longest: float) -> tuple[Array, float]:
    """In order, with each scan's this much further on than the last's."""
    width = 8 * max(longest, float(np.abs(delays).max()))
    return np.sort((scans - scans[0]) * width + delays), width


def _nearest(keys: Array, wanted: Array) -> Array:
    after = keys.searchsorted(wanted).clip(1, len(keys) - 1)
    return after - (wanted - keys[after - 1] < keys[after] - wanted)


def steps(reader: TDOAReader, are_rare: bool) -> tuple[float, float] | None:
    """How far a path of delays bends in a scan, as the noise that would do so; and its slope."""
    bends, slopes = [np.empty(0)], [np.empty(0)]
    crowd = len(reader._rows.times) / len(reader._rows.scans)
    for scans, delays, longest in _by_scan(reader):
        if len(scans) < 3:
            continue
        keys, width = _on_one_line(scans, delays, longest)
        before = keys[_nearest(keys, keys - width)] + width - keys
        # The next is sought without regard to the last, or chance would favour straight lines.
        after = keys[_nearest(keys, keys + width)] - width - keys
        found = np.maximum(np.abs(before), np.abs(after)) < width / 3
        bends.append((after + before)[found])
        slopes.append((after - before)[found] / 2)
    bend, slope = np.abs(np.concatenate(bends)), np.concatenate(slopes)
    # With few rows in a scan, most are on a path, unless objects are rare.
    spread = peak(bend, LEAST_SHARE / 4 if are_rare else max(LEAST_SHARE, 0.4 / crowd**2))
    return None if spread is None else (
        spread / np.sqrt(6), float(np.median(np.abs(slope[bend < 2 * spread]))))


def birth_region(reader: TDOAReader, bounds: Array | None) -> Array:
    """The box of the receivers, with its longest side added at each end, and within any bounds."""
    places = np.vstack([*reader.receivers.values(),
                        *(course for _, course in reader._rows.courses.values())])
    region = np.column_stack((places.min(axis=0), places.max(axis=0)))
    side = np.ptp(places, axis=0).max()
    if bounds is None:
        return region + [-side, side]
    bounds = on_the_axes(bounds, region + [-side, side], reader.origin)
    middle = region.clip(bounds[:, :1], bounds[:, 1:])
    return (middle + [-side, side]).clip(bounds[:, :1], bounds[:, 1:])


def metres_per_second(reader: TDOAReader, region: Array) -> float:
    """How far an object in the region has to move, to change a delay by one second."""
    places = np.random.default_rng(0).uniform(region[:, 0], region[:, 1], (50, len(region)))
    rays = places - np.array([[reader.receivers[name] for name in own.ends]
                              for own in reader._rows.series(64)])[:, :, None]
    rays /= np.linalg.norm(rays, axis=3, keepdims=True)
    slopes = np.linalg.norm(rays[:, 0] - rays[:, 1], axis=2)
    return reader.propagation_speed / float(np.median(slopes))
