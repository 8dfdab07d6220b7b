"""First guesses from the rows of delays alone, before anything has been tracked.

An object's delays lie close to each other, in one scan or from scan to scan, and clutter's do not.
So differences between delays have a narrow peak at zero, whose width is nearly the noise.

*Repeats* are several delays of one object on one pair in one scan, as a whale's clicks give.
"""
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from ..reader import TDOAReader
from ..tables.rows import DelaySeries
from ..tables.times import SECOND
from .reader_rows import delays_per_report, max_delays, pair_series, rows_of
from .rounding import round_down, to_digits

MAX_ROWS = 40_000  # that are looked at, so that a long file costs no more
NUM_EXCERPTS = 8  # of consecutive rows, which are spread over a long file
MIN_DIFFERENCES = 10  # fewer show no distribution
MIN_PEAK_SHARE = 0.02  # of the differences. A lower one finds rarer objects, and chance peaks too
#: A Gaussian's mean density between zero and two deviations, over its density at zero.
DENSITY_AT_TWO_STDS = 0.6
#: A scan may be so long that delays change this many times as much as they do from row to row.
MAX_SPREAD_GROWTH = 1.6
MIN_SCAN_INTERVAL = 1e-6  # seconds, which is the resolution of a timestamp
MIN_SMOOTH_RANK = 30  # the density up to an earlier difference rests on too few to be compared

# Rounded delays often coincide, and the gaps between them are whole multiples of a step.
MAX_DISTINCT_SHARE = 0.8  # of the delays
MIN_MULTIPLE_SHARE = 0.9  # of the gaps, which allows for a few rows that were rounded otherwise
MULTIPLE_TOLERANCE = 0.01  # of the step, for the error of printing delays in decimal

# A file has a regular step if nearly all its times are on one grid, and many rows share a time.
MIN_ON_GRID_SHARE = 0.95  # of the gaps between times
GRID_TOLERANCE = 0.05  # of the step, for times that were rounded
MIN_ROWS_PER_TIME = 1.5  # with fewer, the times are rather those of single clicks

NUM_NEIGHBOURS = 8  # other rows of its scan that a row is compared with, in search of repeats
MIN_REPEAT_SHARE = 0.3  # of the rows, beyond those that are in a cluster by chance
MAX_REPEAT_SPREAD = 0.1  # of the longest delay. Delays further apart are rather of two objects
#: For the lower quartile of the relative change of a gap between delays, from scan to scan. By
#: chance it is 0.2 or more.
MAX_STEADY_CHANGE = 0.14


class Repeats(NamedTuple):
    gap: float  # seconds, within which neighbouring repeats lie
    number: float  # the usual number of them


class DelayChanges(NamedTuple):
    """How the delays of an object vary, in seconds."""

    noise_std: float  # that would explain how far three in a row are from a straight line
    slope: float  # the usual change in a scan


class _Pair(NamedTuple):
    """A sample of one pair's rows, in order of time."""

    scans: Array  # the number of each row's scan
    delays: Array
    max_delay: float

    def unroll(self) -> tuple[Array, float]:
        """Put all rows on one sorted axis, `scan * stride + delay`. Return it, and the stride.

        The stride is so long that scans do not overlap. One binary search then finds the row of
        the next scan that has the nearest delay.
        """
        stride = 8 * max(self.max_delay, float(np.abs(self.delays).max()))
        return np.sort((self.scans - self.scans[0]) * stride + self.delays), stride


def peak_std(differences: Array, min_share: float = MIN_PEAK_SHARE) -> float | None:
    """The standard deviation of the narrowest peak at zero that has a share of the differences.

    If the k-th smallest has the size s, the mean density up to s is k / s. Two deviations are
    where that has fallen from its highest value as a Gaussian's would.
    """
    sizes = np.sort(np.abs(differences))
    if len(sizes) < MIN_DIFFERENCES or not sizes[-1]:
        return None
    num_skipped = max(int(min_share * len(sizes)), min(len(sizes) // 3, MIN_SMOOTH_RANK))
    sizes = sizes[num_skipped:].clip(1e-9 * sizes[-1])
    densities = (num_skipped + 1 + np.arange(len(sizes))) / sizes
    fallen = np.flatnonzero(densities < DENSITY_AT_TWO_STDS * np.maximum.accumulate(densities))
    two_stds = sizes[fallen[0]] if len(fallen) else sizes[-1]
    return float(two_stds / 2)


def resolution(pairs: list[DelaySeries]) -> float:
    """The step to which the delays were rounded, or 0 if it is too fine to matter."""
    gaps = np.concatenate([np.diff(np.unique(pair.delays)) for pair in pairs])
    are_mostly_distinct = len(gaps) > MAX_DISTINCT_SHARE * sum(len(pair.delays) for pair in pairs)
    if len(gaps) < MIN_DIFFERENCES or are_mostly_distinct:
        return 0.0
    step = np.quantile(gaps, 0.1)
    is_multiple = np.abs(gaps / step - np.rint(gaps / step)) < MULTIPLE_TOLERANCE
    return float(step) if is_multiple.mean() > MIN_MULTIPLE_SHARE else 0.0


def _sample_series(reader: TDOAReader) -> list[DelaySeries]:
    """Return a sample of each pair's rows, in order of time.

    Rounded delays are spread over their step at random, or many would agree exactly.
    """
    pairs, generator = pair_series(reader), np.random.default_rng(0)
    max_rows = MAX_ROWS // len(pairs)
    step = resolution(pairs)
    samples = []
    for pair in pairs:
        rows = np.lexsort((pair.delays, pair.seconds))
        if len(rows) > max_rows:
            rows = np.concatenate([section[:max_rows // NUM_EXCERPTS]
                                   for section in np.array_split(rows, NUM_EXCERPTS)])
        delays = pair.delays[rows] + step * generator.uniform(-0.5, 0.5, len(rows))
        samples.append(pair._replace(seconds=pair.seconds[rows], delays=delays))
    return samples


def _sample_by_scan(reader: TDOAReader) -> list[_Pair]:
    pairs = _sample_series(reader)
    return [_Pair(np.floor(pair.seconds / reader.scan_interval + 0.5), pair.delays, max_delay)
            for pair, max_delay in zip(pairs, max_delays(reader, pairs).tolist())]


def _nearest(ordered: Array, wanted: Array) -> Array:
    """For each wanted value, the index of the nearest in a sorted array."""
    after = ordered.searchsorted(wanted).clip(1, len(ordered) - 1)
    before = after - 1
    return np.where(wanted - ordered[before] < ordered[after] - wanted, before, after)


def regular_step(reader: TDOAReader) -> float | None:
    """The step of a file whose times are nearly all whole steps apart, with several rows each."""
    row_times = rows_of(reader).times
    times = np.unique(row_times) / SECOND
    gaps = np.diff(times)
    if not len(gaps):
        return 1.0  # any step suits a single time
    num_steps = gaps / np.median(gaps)
    is_whole = (np.abs(num_steps - np.rint(num_steps)) < GRID_TOLERANCE) & (num_steps > 0.5)
    if np.mean(is_whole) <= MIN_ON_GRID_SHARE or len(row_times) <= MIN_ROWS_PER_TIME * len(times):
        return None
    rough_step = float(gaps[num_steps < 1.5].mean())
    step = (times[-1] - times[0]) / np.rint(gaps / rough_step).sum()
    return max(round(step, 9), MIN_SCAN_INTERVAL)


def scan_interval(reader: TDOAReader) -> float:
    """The file's step, if it has one. Otherwise, as long as objects stay within the noise."""
    if step := regular_step(reader):
        return step
    pairs = _sample_series(reader)
    gaps = np.concatenate([np.diff(np.unique(pair.seconds)) for pair in pairs])
    if not len(gaps):  # no pair has rows at two times
        gaps = np.diff(np.unique(rows_of(reader).times)) / SECOND
    period = max(float(np.median(gaps)), MIN_SCAN_INTERVAL)
    first_spread = peak_std(_changes_after(pairs, period))
    interval = period
    for multiple in (2, 4, 8, 16):
        spread = peak_std(_changes_after(pairs, multiple * period))
        if not first_spread or not spread or spread > MAX_SPREAD_GROWTH * first_spread:
            break
        interval = multiple * period
    return round_down(interval) if interval > period else to_digits(period)


def _changes_after(pairs: list[DelaySeries], lag: float) -> Array:
    """The change from each delay to the next one that is about `lag` seconds later."""
    changes = []
    for pair in pairs:
        seconds, delays = pair.seconds, pair.delays
        later = seconds.searchsorted(seconds + 0.75 * lag).clip(0, len(seconds) - 1)
        is_on_time = np.abs(seconds[later] - seconds - lag) < lag / 2
        changes.append((delays[later] - delays)[is_on_time])
    return np.concatenate(changes)


def find_repeats(reader: TDOAReader) -> Repeats | None:
    """Return None unless many more delays lie in tight clusters than chance would put there."""
    pairs = _sample_by_scan(reader)
    spread = peak_std(_differences_within_scans(pairs))
    usual_max_delay = np.median([pair.max_delay for pair in pairs])
    if spread is None or spread > MAX_REPEAT_SPREAD * usual_max_delay:
        return None
    gap = max(3 * spread, 2.5 * resolution(pair_series(reader)))
    sizes, num_by_chance = _cluster_sizes(pairs, gap)
    repeat_share = np.mean(sizes > 1) - num_by_chance / len(sizes)
    if repeat_share < MIN_REPEAT_SHARE or _are_close_objects(pairs, gap):
        return None
    return Repeats(gap, float(np.median(sizes[sizes > 1])))


def _differences_within_scans(pairs: list[_Pair]) -> Array:
    generator, differences = np.random.default_rng(0), []
    for scans, delays, _ in pairs:
        shuffled = delays[np.lexsort((generator.random(len(scans)), scans))]  # within each scan
        for lag in range(1, NUM_NEIGHBOURS + 1):
            differences.append((shuffled[lag:] - shuffled[:-lag])[scans[lag:] == scans[:-lag]])
    return np.concatenate(differences)


def _cluster_sizes(pairs: list[_Pair], gap: float) -> tuple[Array, float]:
    """Return the size of each row's cluster, and how many rows chance would give a neighbour."""
    sizes, num_by_chance = [], 0.0
    for scans, delays, max_delay in pairs:
        order = np.lexsort((delays, scans))
        starts_scan = np.diff(scans[order], prepend=-1) > 0
        follows_gap = np.diff(delays[order], prepend=-np.inf) > gap
        clusters = (starts_scan | follows_gap).cumsum()  # numbered from 1
        sizes.append(np.bincount(clusters)[clusters])
        # Repeats crowd together, so chance is that of one cluster meeting another.
        other_clusters_in_scan = clusters[-1] / len(np.unique(scans)) - 1
        density = other_clusters_in_scan / max_delay
        num_by_chance += len(scans) * -np.expm1(-density * gap)
    return np.concatenate(sizes), num_by_chance


def _are_close_objects(pairs: list[_Pair], max_gap: float) -> bool:
    """Whether close delays are as far apart in the next scan, which repeats would not be."""
    changes_by_pair = [np.empty(0)]
    for pair in pairs:
        axis, stride = pair.unroll()
        is_close = np.diff(axis) < max_gap
        gaps = np.diff(axis)[is_close] + 1e-9 * max_gap  # never zero, since they are divided by
        middles = (axis[1:] + axis[:-1])[is_close] / 2
        if len(gaps) > 2:
            later = _nearest(middles, middles + stride)
            is_seen_again = np.abs(middles[later] - middles - stride) < max_gap
            relative_changes = np.abs(gaps[later] - gaps) / (gaps[later] + gaps)
            changes_by_pair.append(relative_changes[is_seen_again])
    changes = np.concatenate(changes_by_pair)
    return len(changes) > MIN_DIFFERENCES and bool(np.quantile(changes, 0.25) < MAX_STEADY_CHANGE)


def delay_changes(reader: TDOAReader, objects_are_rare: bool) -> DelayChanges | None:
    """Compare each delay with the nearest in the scans before and after it.

    Along an object's course, noise of deviation s gives second differences of deviation s sqrt(6).
    """
    curvatures_by_pair, slopes_by_pair = [np.empty(0)], [np.empty(0)]
    for pair in _sample_by_scan(reader):
        if len(pair.scans) < 3:
            continue
        axis, stride = pair.unroll()
        to_previous = axis[_nearest(axis, axis - stride)] + stride - axis
        # The next is sought without regard to the previous, or chance would favour straight lines.
        to_next = axis[_nearest(axis, axis + stride)] - stride - axis
        has_both = np.maximum(np.abs(to_previous), np.abs(to_next)) < stride / 3
        curvatures_by_pair.append((to_next + to_previous)[has_both])
        slopes_by_pair.append((to_next - to_previous)[has_both] / 2)
    curvatures = np.abs(np.concatenate(curvatures_by_pair))
    slopes = np.concatenate(slopes_by_pair)

    if objects_are_rare:
        min_share = MIN_PEAK_SHARE / 4
    else:  # the fewer rows a scan has, the more of these triples are of one object
        min_share = max(MIN_PEAK_SHARE, 0.4 / delays_per_report(reader)**2)
    spread = peak_std(curvatures, min_share)
    if spread is None:
        return None
    slopes_in_peak = slopes[curvatures < 2 * spread]
    return DelayChanges(spread / np.sqrt(6), float(np.median(np.abs(slopes_in_peak))))


def metres_per_second_of_delay(reader: TDOAReader, region: Array) -> float:
    """How far an object in the region usually has to move, to change a delay by one second."""
    places = np.random.default_rng(0).uniform(region[:, 0], region[:, 1], (50, len(region)))
    receivers = reader.receivers
    ends = np.array([[receivers[name] for name in pair.ends] for pair in pair_series(reader)])
    directions = places - ends[:, :, None]  # (pairs, 2, places, axes)
    directions /= np.linalg.norm(directions, axis=3, keepdims=True)
    slopes = np.linalg.norm(directions[:, 0] - directions[:, 1], axis=2)
    return reader.propagation_speed / float(np.median(slopes))
