"""Rebuild: free some trajectories' detections, and explain them anew.

A ghost is made of several objects' detections, and no path of small steps leads out of it. So one
trajectory is freed, and a search starts from one of its detections, without some of its sensors.
The trajectories that hold what it finds on those sensors are its *partners*, and are freed too.
Searches go on from the detections that are left. The new set is swept, and is kept if it scores
more than the old.
"""
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import search, sweeps
from .joins import join_all
from .score import Trajectory
from .sweeps import LEAST_GAIN, total, try_fit
from .window import Window

MOST_FREED = 6  # trajectories in one attempt
PARTNER_SHARE = 0.2  # a trajectory that holds this share of a seed's detections is freed too
FRAGMENT_SHARE = 0.3  # and so is one that loses this share of its own to an extension
SAME_SHARE = 0.8  # a seed with this share of the freed trajectory's detections is that one again
FEWEST_LEFT = 0.25  # share of a trajectory's detections, for another search to start from them
MOST_LOSS = 40.0  # of a new set before its sweeps, which seldom win back more
POLISHING_SWEEPS = 3


class Change(NamedTuple):
    old: list[Trajectory]
    new: list[Trajectory]

    @property
    def gain(self) -> float:
        return total(self.new) - total(self.old)


def keep_the_better(trajectories: list[Trajectory], change: Change,
                    least_gain: float) -> tuple[list[Trajectory], Change]:
    """The trajectories, changed if that gains, and the change from them to the other choice."""
    if change.gain < max(least_gain, LEAST_GAIN):
        return trajectories, change
    unchanged = [one for one in trajectories if one not in change.old]
    return unchanged + change.new, Change(change.new, change.old)


def holders_of(window: Window, trajectories: Sequence[Trajectory]) -> Array:
    """For each detection: the place of its trajectory, or -1."""
    holders = np.full(window.num_detections, -1)
    for place, trajectory in enumerate(trajectories):
        holders[trajectory.detections] = place
    return holders


def heirs_of(window: Window, trajectories: Sequence[Trajectory],
             earlier: Sequence[Trajectory]) -> list[Trajectory]:
    """For each earlier one: the trajectory that now holds most of its detections, if any does."""
    holders, heirs = holders_of(window, trajectories), []
    for trajectory in earlier:
        held = holders[trajectory.detections]
        if (held >= 0).any():
            heirs.append(trajectories[int(np.bincount(held[held >= 0]).argmax())])
    return heirs


def _forbidden(window: Window, trajectory: Trajectory, root: Array,
               generator: np.random.Generator) -> Array:
    """Some of its own detections, which the first seed must do without: one sensor's or more."""
    sensors = window.sensor_of[window.look_of[trajectory.detections]]
    others = np.setdiff1d(sensors, window.sensor_of[window.look_of[root]])
    if not len(others):
        return np.empty(0, np.int64)
    groups = window.scans.groups[window.reports_of(trajectory.detections)]
    other_groups = groups != window.scans.groups[window.reports_of(root)]
    if other_groups.any() and generator.random() < 0.5:
        return trajectory.detections[other_groups]
    chosen = generator.choice(others, generator.integers(1, len(others) + 1), replace=False)
    return trajectory.detections[np.isin(sensors, chosen)]


class _Attempt:
    def __init__(self, window: Window, trajectories: Sequence[Trajectory], suspect: int,
                 generator: np.random.Generator) -> None:
        self.window, self.trajectories, self.generator = window, trajectories, generator
        self.holders = holders_of(window, trajectories)
        self.freed, self.added = [suspect], list[Trajectory]()
        self.taken = np.zeros(window.num_detections, bool)
        #: Whether extensions may run through other trajectories. That is how a ghost's fragments
        #: are found, but among close objects it picks the best detections of them all.
        self.may_roam = generator.random() < 0.5

    @property
    def available(self) -> Array:
        return (self.holders < 0) | np.isin(self.holders, self.freed)

    def left_of(self, place: int) -> Array:
        detections = self.trajectories[place].detections
        return detections[~self.taken[detections]]

    def root_among(self, detections: Array) -> Array:
        """Not one of the last, since a seed is sought forward."""
        return detections[self.generator.integers(math.ceil(0.8 * len(detections)), size=1)]

    def free_partners(self, found: Trajectory) -> list[int]:
        """Free the trajectories that hold much of a seed."""
        held = self.holders[found.detections]
        counts = np.bincount(held[held >= 0])
        partners = [place for place in np.argsort(-counts, kind='stable').tolist()
                    if place not in self.freed and counts[place] >= PARTNER_SHARE * len(held)]
        self.freed += partners[:MOST_FREED - len(self.freed)]
        return partners

    def free_fragments(self, found: Trajectory) -> None:
        """Free the trajectories that a longer one runs through, as a ghost's fragments are."""
        held = self.holders[found.detections]
        for place, count in Counter(held[held >= 0].tolist()).most_common():
            if place not in self.freed and len(self.freed) < MOST_FREED and (
                    count >= FRAGMENT_SHARE * len(self.trajectories[place].detections)):
                self.freed.append(place)

    def _only_available(self, found: Trajectory | None) -> Trajectory | None:
        if found is None or self.available[found.detections].all():
            return found
        kept = found.hypothesis.take(self.available[found.detections])
        return try_fit(self.window, kept) if len(kept.detections) else None

    def grow(self, seed: Trajectory | None) -> bool:
        """Extend a seed, and add it if it scores."""
        found = self._only_available(seed)
        if found is not None and self.may_roam:
            found = search.extended(self.window, found, ~self.taken)
            self.free_fragments(found)
            found = self._only_available(found)
        elif found is not None:
            found = search.extended(self.window, found, self.available & ~self.taken)
        if found is None or found.score <= 0:
            return False
        self.added.append(found)
        self.taken[found.detections] = True
        return True

    def likely_gain(self) -> float:
        """If the detections that are left will score as much each as they did before."""
        old = [self.trajectories[place] for place in self.freed]
        return total(self.added) - sum(
            one.score * self.taken[one.detections].mean() for one in old)

    def use_up_the_rest(self) -> None:
        """Search from what is left of each freed trajectory."""
        spent: set[int] = set()
        while len(self.added) <= len(self.freed):
            shares = {place: len(self.left_of(place)) / len(self.trajectories[place].detections)
                      for place in self.freed if place not in spent}
            source = max(shares, key=shares.__getitem__, default=None)
            if source is None or shares[source] < FEWEST_LEFT:
                return
            root, allowed = self.root_among(self.left_of(source)), self.available & ~self.taken
            if self.grow(search.seed(self.window, root, allowed)):
                continue
            spent.add(source)
            if len(self.freed) < MOST_FREED:  # three or more may be tangled
                found = search.seed(self.window, root, ~self.taken)
                if found is not None and self.free_partners(found):
                    self.grow(found)

    def change(self) -> Change:
        old = [self.trajectories[place] for place in self.freed]
        origins = [sweeps.bare(self.window, one.origin) for one in old if one.origin >= 0]
        new = join_all(self.window, self.added + origins) if origins else self.added
        if total(new) > total(old) - MOST_LOSS or origins:
            new = sweeps.ascend(self.window, new, self.available, POLISHING_SWEEPS)
        return Change(old, new)


def attempt(window: Window, trajectories: Sequence[Trajectory], suspect: int,
            tried: set[Trajectory], generator: np.random.Generator) -> Change | None:
    """Another explanation of the detections about one trajectory, if any is found.

    `tried` are the partners of its earlier attempts, and gains this one's.
    """
    state = _Attempt(window, trajectories, suspect, generator)
    root = state.root_among(trajectories[suspect].detections)
    allowed = np.ones(window.num_detections, bool)
    allowed[_forbidden(window, trajectories[suspect], root, generator)] = False
    for partner in tried.intersection(trajectories):
        allowed[partner.detections] = False
    found = search.seed(window, root, allowed)
    if found is None or np.mean(state.holders[found.detections] == suspect) >= SAME_SHARE:
        return None
    partners = state.free_partners(found)
    if not partners:  # all have had their turn
        tried.clear()
    tried.update(trajectories[place] for place in partners[:1])
    if not state.grow(found):
        return None
    if state.likely_gain() < -MOST_LOSS:
        return None
    state.use_up_the_rest()
    return state.change()


def extend_all(window: Window, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Each in turn, the best first, into the free detections."""
    allowed = holders_of(window, trajectories) < 0
    result = []
    for trajectory in sorted(trajectories, key=lambda trajectory: -trajectory.score):
        result.append(search.extended(window, trajectory, allowed))
        allowed[result[-1].detections] = False
    return result


def add_births(window: Window, trajectories: Sequence[Trajectory], num_searches: int,
               generator: np.random.Generator) -> list[Trajectory]:
    """Seek objects that the filter missed, from the free detections of evenly spread looks."""
    current, allowed = list(trajectories), holders_of(window, trajectories) < 0
    starts, num_looks = window.looks.starts, len(window.looks.nodes)
    places = (np.arange(num_searches) + generator.random(num_searches)) / max(num_searches, 1)
    for look in np.unique((places * num_looks).astype(int)).tolist() if num_looks else ():
        roots = starts[look] + np.flatnonzero(allowed[starts[look]:starts[look + 1]])
        found = search.seed(window, roots, allowed) if len(roots) else None
        if found is not None:
            found = search.extended(window, found, allowed)
            if found.score > 0:
                current.append(found)
                allowed[found.detections] = False
    return current


def rebuild(window: Window, trajectories: Sequence[Trajectory], num_attempts: int,
            generator: np.random.Generator, least_gain: float = 0.0,
            suspects: Collection[Trajectory] | None = None,
            ) -> tuple[list[Trajectory], list[Change]]:
    """Try each of the `suspects`, or else every trajectory, up to so many times.

    Also returns the changes that gain too little.
    """
    current, rejected = list(trajectories), []
    tries: Counter[Trajectory] = Counter()
    if suspects is not None:
        tries.update({one: num_attempts for one in current if one not in suspects})
    partners: defaultdict[Trajectory, set[Trajectory]] = defaultdict(set)
    for _ in range(2 * num_attempts * len(current)):  # new trajectories have their turns too
        waiting = [one for one in current if tries[one] < num_attempts and len(one.detections)]
        if not waiting:
            break
        suspect = min(waiting, key=tries.__getitem__)
        change = attempt(window, current, current.index(suspect), partners[suspect], generator)
        # A trajectory that has no near rival is soon left alone.
        if change is None:
            tries[suspect] += 2 if partners[suspect] else 3
            continue
        tries[suspect] += 1
        current, rival = keep_the_better(current, change, least_gain)
        rejected.append(rival)
    return current, rejected
