"""A recording's pings as arrays: each one's fix, and which of its arrivals to track it with."""
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..batch.measurements import Fix
from ..core.jit import Array
from ..learning.ambiguity import heights
from ..learning.condensing import MOST_TRACKED_ARRIVALS, Condensed, condensed
from ..learning.fixes import ArrivalNoise, Fixes, Priors, locate
from ..reader import TDOAReader
from ..tables.arrivals import Arrivals
from .settings import Settings

#: Of a place outside the birth region, or on the other side of the receivers than sources keep to.
LOG_UNUSUAL = np.log(0.01)
LEAST_RIVAL_CHANCE = 0.02  # of a second place that is offered to the tracker
SIDES = {'above': 1.0, 'below': -1.0}


def noise_of(settings: Settings) -> ArrivalNoise:
    """In metres."""
    speed = settings['propagation_speed']
    return ArrivalNoise(
        speed * settings['noise_std'], settings.get('echo_prob', 0.0),
        speed * settings.get('echo_delay', 1.0),
        settings.get('outlier_threshold', ArrivalNoise(1.0).threshold))


class Group(NamedTuple):
    """Pings that have the same number of arrivals."""

    pings: Array
    rows: Array  # (P, M)
    best: Fixes
    second: Fixes


@dataclass(frozen=True)
class Pings:
    """P pings in order of time, with R arrivals in all."""

    times: Array  # (P): of the first arrival, in nanoseconds from the file's origin
    tags: Array  # (P): empty where the file has none
    starts: Array  # (P + 1)
    names: Array  # (R): of the receiver
    receivers: Array  # (R, d): where it then was
    lags: Array  # (R): the metres that the signal travelled after the ping's first arrival
    speed: float
    region: Array
    side: float = 0.0  # of the receivers, as in `SIDES`, or 0 for either

    @classmethod
    def of(cls, reader: TDOAReader, settings: Settings) -> 'Pings':
        rows = reader._rows
        assert isinstance(rows, Arrivals)
        names, firsts = np.array(list(rows.receivers)), rows.times[rows.starts[:-1]]
        receivers = np.array(list(rows.receivers.values()))[rows.heard_by]
        for name in rows.courses:
            heard = names[rows.heard_by] == name
            receivers[heard] = rows.places([name], rows.times[heard])[0]
        return cls(firsts, np.array(rows.tags or [''] * len(firsts)),
                   rows.starts, names[rows.heard_by], receivers,
                   rows.lags * reader.propagation_speed, reader.propagation_speed,
                   settings['birth_region'], SIDES.get(settings.get('source_side', ''), 0.0))

    def __len__(self) -> int:
        return len(self.times)

    def num_spare(self, num_arrivals: Array | int) -> Array:
        """Arrivals beyond those that a fix needs: one for each axis, and one for the time."""
        return np.subtract(num_arrivals, len(self.region) + 1)

    def rows_of(self, chosen: Array) -> Array:
        sizes = np.diff(self.starts)[chosen]
        new_starts = sizes.cumsum() - sizes
        return np.arange(sizes.sum()) + (self.starts[chosen] - new_starts).repeat(sizes)

    def take(self, chosen: Array) -> 'Pings':
        rows = self.rows_of(chosen)
        return replace(
            self, times=self.times[chosen], tags=self.tags[chosen],
            starts=np.append(0, np.diff(self.starts)[chosen].cumsum()), names=self.names[rows],
            receivers=self.receivers[rows], lags=self.lags[rows])

    def with_rows(self, is_kept: Array) -> 'Pings':
        starts = np.append(0, is_kept.cumsum())[self.starts]
        return replace(self, starts=starts, names=self.names[is_kept],
                       receivers=self.receivers[is_kept], lags=self.lags[is_kept])

    def by_tag(self) -> Iterator[tuple[str, Array]]:
        order = np.argsort(self.tags, kind='stable')
        tags, firsts = np.unique(self.tags[order], return_index=True)
        return zip(tags.tolist(), np.split(order, firsts[1:]))

    def located(self, noise: ArrivalNoise, priors: Priors | None = None) -> list[Group]:
        """Those that have enough arrivals: alone, or with a prior for each from a track."""
        priors = priors or self._vague_priors()
        sizes, groups = np.diff(self.starts), []
        for size in np.unique(sizes[sizes > len(self.region)]).tolist():
            pings = np.flatnonzero(sizes == size)
            rows = self.starts[pings, None] + np.arange(size)
            groups.append(Group(pings, rows, *locate(
                self.receivers[rows], self.lags[rows], noise, priors.take(pings),
                self._log_preference)))
        return groups

    def _vague_priors(self) -> Priors:
        """They only keep a fix finite, where its arrivals leave an axis open."""
        corners = np.vstack((self.region.T, self.receivers))
        precision = np.eye(len(self.region)) / np.ptp(corners, axis=0).max()**2
        return Priors(np.tile(self.region.mean(axis=1), (len(self), 1)),
                      np.tile(precision, (len(self), 1, 1)))

    def _log_preference(self, receivers: Array, places: Array) -> Array:
        is_outside = (places != places.clip(*self.region.T)).any(axis=1)
        return np.where(is_outside | self.is_on_other_side(receivers, places), LOG_UNUSUAL, 0.0)

    def is_on_other_side(self, receivers: Array, places: Array) -> Array:
        """Of the plane that fits each one's receivers (K, M, d), than sources keep to."""
        if not self.side:
            return np.zeros(len(places), bool)
        return self.side * heights(receivers, places) < 0


class Judged:
    """Each ping's fix, and which of its arrivals are kept. A ping without a fix keeps all."""

    def __init__(self, pings: Pings, noise: ArrivalNoise) -> None:
        self.pings, self.noise, self.most_arrivals = pings, noise, MOST_TRACKED_ARRIVALS
        count, num_axes = len(pings), len(pings.region)
        self.kept, self.residuals = np.ones(len(pings.lags), bool), np.zeros(len(pings.lags))
        #: By ping: its likeliest place and its rival, and the rival's chance.
        self.places = np.full((count, 2, num_axes), np.nan)
        self.covars = np.full((count, 2, num_axes, num_axes), np.nan)
        self.rival_chances, self.log_evidence = np.zeros(count), np.full(count, -np.inf)
        self._has_rival = np.zeros(count, bool)  # which the tracker knows nothing against
        self.groups = pings.located(noise)
        for group in self.groups:
            self.adopt(group.pings, group.rows, group.best)
            self._place(group.pings, pings.receivers[group.rows], group)

    def adopt(self, pings: Array, rows: Array, fixes: Fixes) -> None:
        """Take these fixes' judgement of the arrivals."""
        self.kept[rows], self.residuals[rows] = fixes.kept(), fixes.residuals
        self.log_evidence[pings] = fixes.log_evidence

    def fix_again(self, chosen: Array) -> None:
        """From the arrivals that are now kept, and from nothing else."""
        pings = self.pings.take(chosen).with_rows(self.kept[self.pings.rows_of(chosen)])
        for group in pings.located(self.noise):
            self._place(chosen[group.pings], pings.receivers[group.rows], group)

    def _place(self, pings: Array, receivers: Array, group: Group) -> None:
        best, second = group.best, group.second
        self.places[pings] = np.stack((best.places, second.places), axis=1)
        self.covars[pings] = np.stack((best.covars, second.covars), axis=1)
        self.rival_chances[pings] = chances = expit(second.log_evidence - best.log_evidence)
        is_ruled_out = self.pings.is_on_other_side(receivers, second.places)
        self._has_rival[pings] = (chances > LEAST_RIVAL_CHANCE) & ~is_ruled_out

    def dropped_by_receiver(self) -> Counter[str]:
        return Counter(self.pings.names[~self.kept].tolist())

    def kept_rows(self, ping: int) -> Array:
        start, stop = self.pings.starts[ping:ping + 2]
        return start + np.flatnonzero(self.kept[start:stop])

    def tracked(self, ping: int) -> Condensed:
        """The rows to give a tracker."""
        rows, pings = self.kept_rows(ping), self.pings
        few = condensed(
            pings.receivers[rows], pings.lags[rows], self.places[ping, 0], self.most_arrivals)
        return few._replace(chosen=rows[few.chosen])

    def fix(self, ping: int) -> Fix | None:
        """Without an arrival to spare it is unchecked, and serves only to keep to a side."""
        num_spare = self.pings.num_spare(len(self.kept_rows(ping)))
        if num_spare < 0 or (num_spare == 0 and not self.pings.side):
            return None
        count = 2 if self._has_rival[ping] else 1
        return Fix(self.places[ping, :count], self.covars[ping, :count])

    def spread(self, ping: int) -> Array:
        """The covariance about its likeliest place, with the doubt that its rival casts."""
        gap, chance = self.places[ping, 1] - self.places[ping, 0], self.rival_chances[ping]
        return self.covars[ping, 0] + chance * np.outer(gap, gap)

    def log_density_of_judgement(self) -> float:
        """Of the arrivals that are dropped, in seconds, and of the others being direct."""
        dropped = self.noise.densities(self.residuals[~self.kept])[1] * self.pings.speed
        return float(np.log(dropped + 1e-300).sum()
                     + self.kept.sum() * np.log1p(-self.noise.echo_prob))
