"""A recording's pings as arrays, and the fix of each.

A *fix* is a ping's place, from its arrivals. Finding it also shows which arrivals are *inliers*,
and which are echoes or faults that the tracker must not get. Few receivers, or a flat array, may
allow a *second place* that fits nearly as well. A ping's *number* is its index in `Pings`, and a
*row* is one arrival.
"""
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..batch.measurements import Fix
from ..core.jit import Array
from ..core.linalg import TINY
from ..learning.ambiguity import heights
from ..learning.condensing import MAX_TRACKED_ARRIVALS, CondensedPing, condense
from ..learning.fixes import ArrivalNoise, Fixes, PlacePriors, locate
from ..reader import TDOAReader
from .reader_rows import arrivals_of
from .settings import Settings

#: The log prior of a place outside the birth region, or on the side that sources avoid. It settles
#: a tie, and gives way to clear evidence.
LOG_UNUSUAL_PLACE = np.log(0.01)
#: For a second place to be offered to the tracker. A lower one costs time on more pings.
MIN_SECOND_CHANCE = 0.02
#: By `source_side`: the sign of a source's height over its receivers, or 0 for either.
SIDE_SIGNS = {'above': 1.0, 'below': -1.0, None: 0.0}
DEFAULT_OUTLIER_THRESHOLD = ArrivalNoise(1.0).threshold


def noise_in_metres(settings: Settings) -> ArrivalNoise:
    speed = settings.propagation_speed
    return ArrivalNoise(
        speed * settings.noise_std, settings.echo_prob or 0.0,
        speed * (settings.echo_delay or 1.0),
        settings.outlier_threshold or DEFAULT_OUTLIER_THRESHOLD)


class FixBatch(NamedTuple):
    """The fixes of K pings that have M arrivals each, and so are solved together."""

    numbers: Array  # (K)
    rows: Array  # (K, M)
    best: Fixes
    second: Fixes


@dataclass(frozen=True)
class Pings:
    """P pings in order of time, with R arrivals in all, on d axes."""

    times: Array  # (P): of the first arrival, in nanoseconds from the file's origin
    tags: Array  # (P): empty where the file has none
    starts: Array  # (P + 1): where each one's rows begin
    names: Array  # (R): of the receiver
    receivers: Array  # (R, d): where it then was
    lags: Array  # (R): the metres that the signal travelled after the ping's first arrival
    speed: float
    region: Array  # (d, 2): where objects are born
    side: float = 0.0  # as in `SIDE_SIGNS`

    @classmethod
    def of(cls, reader: TDOAReader, region: Array, source_side: str | None) -> 'Pings':
        rows, speed = arrivals_of(reader), reader.propagation_speed
        times = rows.times[rows.starts[:-1]]
        names = np.array(list(rows.receivers))[rows.heard_by]
        receivers = np.array(list(rows.receivers.values()))[rows.heard_by]
        for moving in rows.courses:
            heard = names == moving
            receivers[heard] = rows.places([moving], rows.times[heard])[0]
        tags = np.array(rows.tags or [''] * len(times))
        return cls(times, tags, rows.starts, names, receivers, rows.lags * speed, speed, region,
                   SIDE_SIGNS[source_side])

    def __len__(self) -> int:
        return len(self.times)

    def num_spare(self, num_arrivals: Array | int) -> Array:
        """Arrivals beyond those that a fix needs: one for each axis, and one for the time."""
        return np.subtract(num_arrivals, len(self.region) + 1)

    def rows_of(self, numbers: Array) -> Array:
        """The rows of these pings, one ping after another."""
        sizes = np.diff(self.starts)[numbers]
        new_starts = sizes.cumsum() - sizes
        return np.arange(sizes.sum()) + (self.starts[numbers] - new_starts).repeat(sizes)

    def take(self, numbers: Array) -> 'Pings':
        rows = self.rows_of(numbers)
        return replace(
            self, times=self.times[numbers], tags=self.tags[numbers],
            starts=np.append(0, np.diff(self.starts)[numbers].cumsum()), names=self.names[rows],
            receivers=self.receivers[rows], lags=self.lags[rows])

    def keep_rows(self, is_kept: Array) -> 'Pings':
        """Return the same pings with only some of their arrivals."""
        starts = np.append(0, is_kept.cumsum())[self.starts]
        return replace(self, starts=starts, names=self.names[is_kept],
                       receivers=self.receivers[is_kept], lags=self.lags[is_kept])

    def by_tag(self) -> dict[str, Array]:
        """The numbers of each tag's pings, in order of its name."""
        order = np.argsort(self.tags, kind='stable')
        tags, firsts = np.unique(self.tags[order], return_index=True)
        return dict(zip(tags.tolist(), np.split(order, firsts[1:])))

    def locate(self, noise: ArrivalNoise, priors: PlacePriors | None = None) -> list[FixBatch]:
        """Fix the pings that have enough arrivals: alone, or with a prior each from a track."""
        priors = priors or self._wide_priors()
        sizes, batches = np.diff(self.starts), []
        for size in np.unique(sizes[sizes > len(self.region)]).tolist():
            numbers = np.flatnonzero(sizes == size)
            rows = self.starts[numbers, None] + np.arange(size)
            best, second = locate(self.receivers[rows], self.lags[rows], noise,
                                  priors.take(numbers), self._log_preference)
            batches.append(FixBatch(numbers, rows, best, second))
        return batches

    def _wide_priors(self) -> PlacePriors:
        """They only keep a fix finite, where its arrivals leave an axis open."""
        corners = np.vstack((self.region.T, self.receivers))
        precision = np.eye(len(self.region)) / np.ptp(corners, axis=0).max()**2
        return PlacePriors(np.tile(self.region.mean(axis=1), (len(self), 1)),
                           np.tile(precision, (len(self), 1, 1)))

    def _log_preference(self, receivers: Array, places: Array) -> Array:
        is_outside = (places != places.clip(*self.region.T)).any(axis=1)
        is_unusual = is_outside | self.is_on_wrong_side(receivers, places)
        return np.where(is_unusual, LOG_UNUSUAL_PLACE, 0.0)

    def is_on_wrong_side(self, receivers: Array, places: Array) -> Array:
        """Whether each place (K, d) is on the side of its receivers (K, M, d) that none use."""
        if not self.side:
            return np.zeros(len(places), bool)
        return self.side * heights(receivers, places) < 0


class PingFixes:
    """Each ping's fix, and which of its arrivals are inliers. All are, if it has no fix."""

    def __init__(self, pings: Pings, noise: ArrivalNoise) -> None:
        self.pings, self.noise = pings, noise
        self.max_arrivals = MAX_TRACKED_ARRIVALS  # a ping with more is condensed for the tracker
        # By row:
        self.is_inlier = np.ones(len(pings.lags), bool)
        self.residuals = np.zeros(len(pings.lags))
        # By ping. The second axis is for the best place and the second, which are NaN if unknown.
        count, num_axes = len(pings), len(pings.region)
        self.places = np.full((count, 2, num_axes), np.nan)
        self.covars = np.full((count, 2, num_axes, num_axes), np.nan)
        self.second_chances = np.zeros(count)
        self.log_evidence = np.full(count, -np.inf)
        self._offers_second = np.zeros(count, bool)

        self.batches = pings.locate(noise)
        for batch in self.batches:
            self.set_inliers(batch.numbers, batch.rows, batch.best)
            self._set_places(batch.numbers, pings.receivers[batch.rows], batch)

    def set_inliers(self, numbers: Array, rows: Array, fixes: Fixes) -> None:
        self.is_inlier[rows] = fixes.is_direct()
        self.residuals[rows] = fixes.residuals
        self.log_evidence[numbers] = fixes.log_evidence

    def locate_again(self, numbers: Array) -> None:
        """Fix these pings from their inliers, and from nothing else."""
        pings = self.pings.take(numbers).keep_rows(self.is_inlier[self.pings.rows_of(numbers)])
        for batch in pings.locate(self.noise):
            self._set_places(numbers[batch.numbers], pings.receivers[batch.rows], batch)

    def _set_places(self, numbers: Array, receivers: Array, batch: FixBatch) -> None:
        best, second = batch.best, batch.second
        self.places[numbers] = np.stack((best.places, second.places), axis=1)
        self.covars[numbers] = np.stack((best.covars, second.covars), axis=1)
        chances = expit(second.log_evidence - best.log_evidence)
        self.second_chances[numbers] = chances
        # The tracker knows nothing of sides, so it could not rule such a place out itself.
        is_ruled_out = self.pings.is_on_wrong_side(receivers, second.places)
        self._offers_second[numbers] = (chances > MIN_SECOND_CHANCE) & ~is_ruled_out

    def outliers_by_receiver(self) -> Counter[str]:
        return Counter(self.pings.names[~self.is_inlier].tolist())

    def inlier_rows(self, ping: int) -> Array:
        start, stop = self.pings.starts[ping:ping + 2]
        return start + np.flatnonzero(self.is_inlier[start:stop])

    def arrivals_to_track(self, ping: int) -> CondensedPing:
        """The ping's inliers, or fewer arrivals that say as much about its place."""
        rows, pings = self.inlier_rows(ping), self.pings
        arrivals = condense(
            pings.receivers[rows], pings.lags[rows], self.places[ping, 0], self.max_arrivals)
        return arrivals._replace(chosen=rows[arrivals.chosen])

    def fix_to_track(self, ping: int) -> Fix | None:
        """A fix with no arrival to spare is unchecked, so it is given only to keep to a side."""
        num_spare = self.pings.num_spare(len(self.inlier_rows(ping)))
        if num_spare < 0 or (num_spare == 0 and not self.pings.side):
            return None
        count = 2 if self._offers_second[ping] else 1
        return Fix(self.places[ping, :count], self.covars[ping, :count])

    def total_covar(self, ping: int) -> Array:
        """The covariance about the ping's best place, with the chance that it is at the second."""
        offset = self.places[ping, 1] - self.places[ping, 0]
        return self.covars[ping, 0] + self.second_chances[ping] * np.outer(offset, offset)

    def log_outlier_density(self) -> float:
        """The log density of the outliers, in seconds, and of the inliers being no echoes.

        Learning adds it to the objective, which would otherwise gain by dropping arrivals.
        """
        _, per_metre = self.noise.densities(self.residuals[~self.is_inlier])
        return float(np.log(per_metre * self.pings.speed + TINY).sum()
                     + self.is_inlier.sum() * np.log1p(-self.noise.echo_prob))
