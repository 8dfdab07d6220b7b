"""First guesses for a file of pings, from their times and from a fix of each."""
from dataclasses import replace

import numpy as np

from ..core.jit import Array
from ..learning import echoes
from ..learning.fixes import ArrivalNoise
from ..learning.parameters import FEWEST_OF_A_TAG, penalty_for
from ..tables.times import SECOND
from .judging import LOG_UNUSUAL, SIDES, Judged, Pings

MOST_FIXES = 300  # that the noise is guessed from
FIRST_NOISE = 3e-3  # of the size of a ping's array: the fit goes either way from there
#: A gap counts toward the mean for so many times the longest usual one at most.
LONGEST_GAP = 10.0
NEIGHBOURS = 8  # later pings, among which the next of the same source is sought


def gaps_by_tag(pings: Pings) -> dict[str, Array]:
    """In seconds."""
    return {tag: np.diff(pings.times[chosen]) / SECOND for tag, chosen in pings.by_tag()}


def usual_gap(pings: Pings) -> float:
    """The median of the tag that pings most often."""
    gaps = list(gaps_by_tag(pings).values())
    gaps = [one for one in gaps if len(one) >= FEWEST_OF_A_TAG] or [np.concatenate(gaps)]
    return max(min(float(np.median(one)) for one in gaps), 1e-5) if len(gaps[0]) else 1.0


def mean_gap(gaps: Array) -> float:
    if not len(gaps):
        return 1.0
    longest = LONGEST_GAP * np.quantile(gaps, 0.9, method='lower')
    return max(float(np.minimum(gaps, longest).mean()), 1e-5)


def intervals_by_tag(pings: Pings) -> dict[str, float]:
    """The mean seconds between pings. A tag with too few to tell gets that of all tags."""
    gaps = gaps_by_tag(pings)
    usual = mean_gap(np.concatenate(list(gaps.values())))
    return {tag: mean_gap(its_gaps) if len(its_gaps) >= FEWEST_OF_A_TAG else usual
            for tag, its_gaps in gaps.items()}


def short_interval(pings: Pings) -> float:
    """Three pings in four are of tags whose mean interval is at least this long."""
    intervals = intervals_by_tag(pings)
    by_ping = [intervals[tag] for tag in pings.tags.tolist()]
    return float(np.quantile(by_ping, 0.25, method='lower'))


def spread_out(pings: Pings) -> Pings:
    return pings.take(np.unique(np.linspace(0, len(pings) - 1, MOST_FIXES).astype(int)))


def array_size(pings: Pings) -> float:
    """The usual width of the receivers that hear a ping."""
    lows, highs = (end.reduceat(pings.receivers, pings.starts[:-1])
                   for end in (np.minimum, np.maximum))
    return float(np.median((highs - lows).max(axis=1)))


def arrival_noise(pings: Pings, threshold: float) -> ArrivalNoise | None:
    """None if hardly a ping has an arrival to spare."""
    sample, size = spread_out(pings), array_size(pings)
    return echoes.fit_noise(lambda noise: [group.best for group in sample.located(noise)],
                            ArrivalNoise(FIRST_NOISE * size, threshold=threshold), 1e-7 * size)


def source_side(pings: Pings, noise: ArrivalNoise) -> str | None:
    """Flat arrays leave a ping's side open. Together, pings may show that sources keep to one.

    A ping with no arrival to spare fits both sides exactly, so it is no evidence for either.
    """
    with_spare = np.flatnonzero(pings.num_spare(np.diff(pings.starts)) > 0)
    if len(pings.region) < 3 or not len(with_spare):
        return None
    if np.mean(Judged(spread_out(pings), noise).rival_chances) < 0.05:
        return None
    sample = spread_out(pings.take(with_spare))

    def log_evidence(side: str) -> Array:
        groups = replace(sample, side=SIDES[side]).located(noise)
        return np.concatenate([group.best.log_evidence for group in groups])

    # Any one source may be on the unusual side, which limits what its ping can say.
    log_ratios = (log_evidence('above') - log_evidence('below')).clip(LOG_UNUSUAL, -LOG_UNUSUAL)
    if abs(log_ratios.sum()) < penalty_for(len(sample)):
        return None
    return 'above' if log_ratios.sum() > 0 else 'below'


def speeds_by_tag(pings: Pings, noise: ArrivalNoise) -> dict[str, Array]:
    """From a run of each tag's fixes."""
    by_tag = dict(pings.by_tag())
    count = max(MOST_FIXES // len(by_tag), 2 * FEWEST_OF_A_TAG)
    middles = [chosen[max(len(chosen) - count, 0) // 2:][:count] for chosen in by_tag.values()]
    judged = Judged(pings.take(np.sort(np.concatenate(middles))), noise)
    return {tag: _speeds(judged, chosen) for tag, chosen in judged.pings.by_tag()}


def _speeds(judged: Judged, chosen: Array) -> Array:
    """From each fix to the nearest of the next few, since the others may be other sources'."""
    chosen = chosen[np.isfinite(judged.places[chosen, 0, 0])]
    places, seconds = judged.places[chosen, 0], judged.pings.times[chosen] / SECOND
    if len(chosen) < 2:
        return np.empty(0)
    firsts = np.arange(len(chosen) - 1)
    later = np.minimum(firsts[:, None] + np.arange(1, NEIGHBOURS + 1), len(chosen) - 1)
    distances = np.linalg.norm(places[later] - places[:-1, None], axis=2)
    nearest = later[firsts, distances.argmin(axis=1)]
    return distances.min(axis=1) / np.maximum(seconds[nearest] - seconds[:-1], 1e-6)
