"""Rebuild: free some trajectories' detections, and search them anew.

A ghost is made of several objects' detections, and no series of small changes leads out of it. So
one attempt goes as follows:

1. Free one trajectory, the *suspect*. Search from one of its detections, but without those that
   it has on some other sensors, so that the search cannot simply find it again.
2. The trajectories that hold much of what the search finds are the suspect's *partners*. Free
   them too, and extend what was found.
3. Search in the same way from the freed detections that are left.
4. Sweep the new trajectories, and keep them if they score more than the freed ones did.
"""
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from ..core.jit import Array
from . import search, sweeps
from .global_hypothesis import Change, holders_of, keep_the_better, total_score
from .joins import join_all
from .score import Trajectory, fit_undetected, try_fit
from .window import Window

MAX_FREED = 6  # trajectories in one attempt, which bounds its cost
MIN_PARTNER_SHARE = 0.2  # of what a search finds: a trajectory that holds so much is freed
MIN_FRAGMENT_SHARE = 0.3  # of its own detections: one that loses so much to an extension is freed
MIN_SAME_SHARE = 0.8  # of what a search finds: if the suspect holds so much, nothing is new
MIN_LEFTOVER_SHARE = 0.25  # of a freed trajectory's detections, for a search to start from them
SEED_SHARE = 0.8  # a search goes forward, so its seed is among this share of the earliest
MAX_LOSS = 40.0  # of score, before the sweeps, which seldom win back more
#: An attempt that comes to nothing counts as so many, so that a clear case is soon left alone,
FRUITLESS_TRIES = 2
#: and as so many if the suspect has no partner either.
PARTNERLESS_TRIES = 3


def rebuild(window: Window, trajectories: Sequence[Trajectory], num_attempts: int,
            generator: np.random.Generator, min_improvement: float = 0.0,
            suspects: Collection[Trajectory] | None = None,
            ) -> tuple[list[Trajectory], list[Change]]:
    """Make up to `num_attempts` on each of the `suspects`, or else on every trajectory.

    Returns the best trajectories, and the changes to the alternatives that it met.
    """
    current = list(trajectories)
    alternatives = []
    tries: Counter[Trajectory] = Counter()
    if suspects is not None:
        tries.update({other: num_attempts for other in current if other not in suspects})
    tried_partners: defaultdict[Trajectory, set[Trajectory]] = defaultdict(set)
    for _ in range(2 * num_attempts * len(current)):  # new trajectories have their turns too
        waiting = [trajectory for trajectory in current
                   if tries[trajectory] < num_attempts and len(trajectory.detections)]
        if not waiting:
            break
        suspect = min(waiting, key=lambda trajectory: tries[trajectory])
        attempt = _Attempt(window, current, current.index(suspect), generator)
        change = attempt.run(tried_partners[suspect])
        if change is None:
            tries[suspect] += FRUITLESS_TRIES if tried_partners[suspect] else PARTNERLESS_TRIES
            continue
        tries[suspect] += 1
        current, alternative = keep_the_better(current, change, min_improvement)
        alternatives.append(alternative)
    return current, alternatives


class _Attempt:
    """It refers to the old trajectories by their indices."""

    def __init__(self, window: Window, trajectories: Sequence[Trajectory], suspect: int,
                 generator: np.random.Generator) -> None:
        self.window = window
        self.trajectories = trajectories
        self.suspect = suspect
        self.generator = generator
        self.holders = holders_of(window, trajectories)
        self.freed = [suspect]
        self.added: list[Trajectory] = []
        self.is_reused = np.zeros(window.num_detections, bool)  # by an added trajectory
        #: Whether extensions may run through other trajectories. That is how a ghost's fragments
        #: are found, but among close objects it picks the best detections of them all.
        self.may_cross_others = generator.random() < 0.5

    def run(self, tried_partners: set[Trajectory]) -> Change | None:
        """Return another way to share out the detections about the suspect, if it finds one.

        It avoids the `tried_partners` of earlier attempts, and adds its own to them.
        """
        seed = self._draw_seed(self.trajectories[self.suspect].detections)
        allowed = np.ones(self.window.num_detections, bool)
        allowed[self._draw_forbidden(seed)] = False
        for partner in tried_partners.intersection(self.trajectories):
            allowed[partner.detections] = False
        start = search.start_from(self.window, seed, allowed)
        if start is None:
            return None
        if np.mean(self.holders[start.detections] == self.suspect) >= MIN_SAME_SHARE:
            return None

        partners = self._free_partners(start)
        if partners:
            tried_partners.add(self.trajectories[partners[0]])
        else:  # all have had their turn
            tried_partners.clear()
        if not self._extend_and_add(start) or self._expected_improvement() < -MAX_LOSS:
            return None
        self._search_leftovers()
        return self._polish()

    @property
    def _available(self) -> Array:
        """Whether each detection is outside all the trajectories that stay."""
        return (self.holders < 0) | np.isin(self.holders, self.freed)

    def _leftovers(self, index: int) -> Array:
        detections = self.trajectories[index].detections
        return detections[~self.is_reused[detections]]

    def _draw_seed(self, detections: Array) -> Array:
        return detections[self.generator.integers(math.ceil(SEED_SHARE * len(detections)), size=1)]

    def _draw_forbidden(self, seed: Array) -> Array:
        """The suspect's detections on a random choice of sensors, other than the seed's."""
        window, generator = self.window, self.generator
        detections = self.trajectories[self.suspect].detections
        sensors = window.sensors_of(detections)
        other_sensors = np.setdiff1d(sensors, window.sensors_of(seed))
        if not len(other_sensors):
            return np.empty(0, np.int64)
        groups = window.scans.groups[window.reports_of(detections)]
        in_other_group = groups != window.scans.groups[window.reports_of(seed)]
        if in_other_group.any() and generator.random() < 0.5:
            return detections[in_other_group]
        count = generator.integers(1, len(other_sensors) + 1)
        return detections[np.isin(sensors, generator.choice(other_sensors, count, replace=False))]

    def _free_partners(self, start: Trajectory) -> list[int]:
        """Return the others that hold much of a search's result. Free them, up to `MAX_FREED`."""
        holders = self.holders[start.detections]
        counts = np.bincount(holders[holders >= 0])
        min_count = MIN_PARTNER_SHARE * len(holders)
        partners = [index for index in np.argsort(-counts, kind='stable').tolist()
                    if index not in self.freed and counts[index] >= min_count]
        self.freed += partners[:MAX_FREED - len(self.freed)]
        return partners

    def _free_fragments(self, extended: Trajectory) -> None:
        """Free the trajectories that a longer one runs through, as a ghost's fragments are."""
        holders = self.holders[extended.detections]
        for index, count in Counter(holders[holders >= 0].tolist()).most_common():
            is_fragment = count >= MIN_FRAGMENT_SHARE * len(self.trajectories[index].detections)
            if is_fragment and index not in self.freed and len(self.freed) < MAX_FREED:
                self.freed.append(index)

    def _cut_to_available(self, trajectory: Trajectory) -> Trajectory | None:
        is_available = self._available[trajectory.detections]
        if is_available.all():
            return trajectory
        if not is_available.any():
            return None
        return try_fit(self.window, trajectory.hypothesis.take(is_available))

    def _extend_and_add(self, start: Trajectory) -> bool:
        """Extend a search's result, and add it if it scores above zero. Returns whether it did."""
        trajectory = self._cut_to_available(start)
        if trajectory is None:
            return False
        if self.may_cross_others:
            extended = search.extend(self.window, trajectory, ~self.is_reused)
            self._free_fragments(extended)
            trajectory = self._cut_to_available(extended)
        else:
            trajectory = search.extend(self.window, trajectory, self._available & ~self.is_reused)
        if trajectory is None or trajectory.score <= 0:
            return False
        self.added.append(trajectory)
        self.is_reused[trajectory.detections] = True
        return True

    def _expected_improvement(self) -> float:
        """What the score will rise by, if each leftover detection adds as much as it did."""
        freed = [self.trajectories[index] for index in self.freed]
        lost = sum(old.score * self.is_reused[old.detections].mean() for old in freed)
        return total_score(self.added) - lost

    def _search_leftovers(self) -> None:
        """Search from the freed trajectory that has the largest share left, again and again."""
        exhausted: set[int] = set()
        while len(self.added) <= len(self.freed):
            shares = {index: len(self._leftovers(index)) / len(self.trajectories[index].detections)
                      for index in self.freed if index not in exhausted}
            if max(shares.values(), default=0) < MIN_LEFTOVER_SHARE:
                return
            source = max(shares, key=lambda index: shares[index])
            seed = self._draw_seed(self._leftovers(source))
            start = search.start_from(self.window, seed, self._available & ~self.is_reused)
            if start is not None and self._extend_and_add(start):
                continue
            exhausted.add(source)
            if len(self.freed) < MAX_FREED:  # three or more may be tangled
                start = search.start_from(self.window, seed, ~self.is_reused)
                if start is not None and self._free_partners(start):
                    self._extend_and_add(start)

    def _polish(self) -> Change:
        """Join the freed origins to the added trajectories where they fit, and sweep them."""
        old = [self.trajectories[index] for index in self.freed]
        origins = [fit_undetected(self.window, trajectory.origin) for trajectory in old
                   if trajectory.origin >= 0]
        new = join_all(self.window, self.added + origins) if origins else self.added
        if origins or total_score(new) > total_score(old) - MAX_LOSS:
            new = sweeps.ascend(self.window, new, self._available, sweeps.MAX_POLISHING_SWEEPS)
        return Change(old, new)
