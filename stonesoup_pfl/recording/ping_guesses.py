"""First guesses for a file of pings, from their times and from a fix of each.

A *gap* is the seconds from one ping of a tag to its next, and an *interval* is a mean gap.
"""
from dataclasses import replace

import numpy as np

from ..core.jit import Array
from ..learning import echoes
from ..learning.fixes import ArrivalNoise
from ..learning.parameters import MIN_TAG_DETECTIONS, penalty_for
from ..tables.times import SECOND
from .ping_fixes import LOG_UNUSUAL_PLACE, SIDE_SIGNS, PingFixes, Pings

MAX_FIXES = 300  # that a guess is made from, so that a long file costs no more
FIRST_NOISE = 3e-3  # as a share of the array's size. The fit goes either way from here
MIN_NOISE = 1e-7  # in the same unit. Exact measurements would otherwise give a noise of zero
MIN_GAP = 1e-5  # seconds, for pings that share a time
#: A gap counts toward the mean as no more than this many times the 90th percentile, so that a few
#: long absences do not make the mean.
MAX_GAP_RATIO = 10.0
#: The mean chance of a fix's second place. Below it, the array is not flat enough to need a side.
MIN_AMBIGUITY = 0.05
NUM_NEIGHBOURS = 8  # later pings, among which the next of the same source is sought


def gaps_by_tag(pings: Pings) -> dict[str, Array]:
    return {tag: np.diff(pings.times[numbers]) / SECOND for tag, numbers in pings.by_tag().items()}


def usual_gap(pings: Pings) -> float:
    """The median gap of the tag that pings most often, or of all if no tag has enough pings."""
    all_gaps = list(gaps_by_tag(pings).values())
    long_series = [gaps for gaps in all_gaps if len(gaps) >= MIN_TAG_DETECTIONS]
    series = long_series or [np.concatenate(all_gaps)]
    if not len(series[0]):
        return 1.0
    return max(min(float(np.median(gaps)) for gaps in series), MIN_GAP)


def mean_gap(gaps: Array) -> float:
    if not len(gaps):
        return 1.0
    max_gap = MAX_GAP_RATIO * np.quantile(gaps, 0.9, method='lower')
    return max(float(np.minimum(gaps, max_gap).mean()), MIN_GAP)


def intervals_by_tag(pings: Pings) -> dict[str, float]:
    """A tag with too few pings to tell gets the interval of all tags."""
    by_tag = gaps_by_tag(pings)
    of_all = mean_gap(np.concatenate(list(by_tag.values())))
    return {tag: mean_gap(gaps) if len(gaps) >= MIN_TAG_DETECTIONS else of_all
            for tag, gaps in by_tag.items()}


def lower_quartile_interval(pings: Pings) -> float:
    """Three pings in four are of tags whose interval is at least this long."""
    intervals = intervals_by_tag(pings)
    by_ping = [intervals[tag] for tag in pings.tags.tolist()]
    return float(np.quantile(by_ping, 0.25, method='lower'))


def even_sample(pings: Pings) -> Pings:
    return pings.take(np.unique(np.linspace(0, len(pings) - 1, MAX_FIXES).astype(int)))


def array_size(pings: Pings) -> float:
    """The usual width, in metres, of the receivers that hear a ping."""
    lows = np.minimum.reduceat(pings.receivers, pings.starts[:-1])
    highs = np.maximum.reduceat(pings.receivers, pings.starts[:-1])
    return float(np.median((highs - lows).max(axis=1)))


def first_noise(pings: Pings, outlier_threshold: float) -> ArrivalNoise:
    return ArrivalNoise(FIRST_NOISE * array_size(pings), threshold=outlier_threshold)


def arrival_noise(pings: Pings, outlier_threshold: float) -> ArrivalNoise | None:
    """Fit the noise to the residuals of fixes. It is None if hardly a ping has any residual."""
    sample = even_sample(pings)
    return echoes.fit_noise(lambda noise: [batch.best for batch in sample.locate(noise)],
                            first_noise(pings, outlier_threshold), MIN_NOISE * array_size(pings))


def source_side(pings: Pings, noise: ArrivalNoise) -> str | None:
    """Return 'above' or 'below', if the pings together show that sources keep to that side.

    A flat array leaves the side of any one ping open. A ping with no arrival to spare fits both
    sides exactly, so it is no evidence for either.
    """
    with_spare = np.flatnonzero(pings.num_spare(np.diff(pings.starts)) > 0)
    if len(pings.region) < 3 or not len(with_spare):
        return None
    if np.mean(PingFixes(even_sample(pings), noise).second_chances) < MIN_AMBIGUITY:
        return None
    sample = even_sample(pings.take(with_spare))

    def log_evidence(side: str) -> Array:
        batches = replace(sample, side=SIDE_SIGNS[side]).locate(noise)
        return np.concatenate([batch.best.log_evidence for batch in batches])

    log_ratios = log_evidence('above') - log_evidence('below')
    # Any one source may be on the unusual side, which limits what its ping can say.
    log_ratio = log_ratios.clip(LOG_UNUSUAL_PLACE, -LOG_UNUSUAL_PLACE).sum()
    if abs(log_ratio) < penalty_for(len(sample)):
        return None
    return 'above' if log_ratio > 0 else 'below'


def speeds_by_tag(pings: Pings, noise: ArrivalNoise) -> dict[str, Array]:
    """Return the speeds from fix to fix, over a run of pings from the middle of each tag's."""
    by_tag = pings.by_tag()
    count = max(MAX_FIXES // len(by_tag), 2 * MIN_TAG_DETECTIONS)
    runs = []
    for numbers in by_tag.values():
        start = max(len(numbers) - count, 0) // 2
        runs.append(numbers[start:start + count])
    fixes = PingFixes(pings.take(np.sort(np.concatenate(runs))), noise)
    return {tag: _speeds(fixes, numbers) for tag, numbers in fixes.pings.by_tag().items()}


def _speeds(fixes: PingFixes, numbers: Array) -> Array:
    """Each is to the nearest of the next few fixes, since the others may be of other sources."""
    numbers = numbers[np.isfinite(fixes.places[numbers, 0, 0])]
    if len(numbers) < 2:
        return np.empty(0)
    places = fixes.places[numbers, 0]
    seconds = fixes.pings.times[numbers] / SECOND
    earlier = np.arange(len(numbers) - 1)
    later = np.minimum(earlier[:, None] + np.arange(1, NUM_NEIGHBOURS + 1), len(numbers) - 1)
    distances = np.linalg.norm(places[later] - places[:-1, None], axis=2)
    nearest = later[earlier, distances.argmin(axis=1)]
    return distances.min(axis=1) / np.maximum(seconds[nearest] - seconds[:-1], 1e-6)
