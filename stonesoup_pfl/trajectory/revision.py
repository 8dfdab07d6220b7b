"""Revise a whole recording, one window at a time, so that the work grows only as its length does.

A window's last scans are there for hindsight, and are revised again with the next. What it has
settled before them is summed up for each object as an origin of the next window.
"""
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from . import doubt, rebuild, sweeps
from .births import Origin
from .doubt import Doubt
from .joins import join_all
from .recording import Hypothesis, ScanRecord
from .regroup import regroup
from .score import Trajectory, fit
from .window import Model, Window

#: In scans that detect a usual object: those that a window settles, and those that it looks ahead.
SETTLED_SCANS, SPARE_SCANS = 100, 20
LEAST_EXISTENCE = 1e-6  # of an origin


class Effort(NamedTuple):
    num_rebuilds: int  # for each trajectory of a window
    num_regroups: int  # likewise
    num_birth_searches: int  # for each window
    num_samples: int


@dataclass
class Chain:
    """One object through the windows."""

    prior: int = -1  # its number among the known objects of the first window
    #: What each window settled: its part of the hypothesis, and its doubts from some scan onward.
    hypotheses: list[Hypothesis] = field(default_factory=list)
    doubts: list[tuple[int, Doubt]] = field(default_factory=list)

    def whole(self) -> Hypothesis:
        return reduce(Hypothesis.followed_by, self.hypotheses)._replace(origin=self.prior)

    def settle(self, window: Window, start: int, stop: int, trajectory: Trajectory,
               whole: Doubt) -> None:
        """Take a trajectory's part before the scan `stop`. The window's first is `start`."""
        first = start + trajectory.span.start
        is_settled = start + window.scans_of(trajectory.detections) < stop
        scans = slice(stop - first)
        self.hypotheses.append(window.globalised(trajectory.hypothesis.take(is_settled)))
        self.doubts.append((first, Doubt(whole.existence[scans].copy(), whole.shifts[scans].copy(),
                                         whole.spreads[scans].copy(), whole.chances[is_settled])))


def pace_of(records: Sequence[ScanRecord], tracks: Sequence[Hypothesis]) -> int:
    """How many scans a usual track takes for each that detects it."""
    firsts = np.array([record.first_detection for record in records])
    num_scans = num_detected = 0
    for track in tracks:
        scans = np.unique(firsts.searchsorted(track.detections, 'right'))
        num_scans += int(scans[-1] - scans[0]) + 1
        num_detected += len(scans)
    return max(num_scans // max(num_detected, 1), 1)


def _polish(window: Window, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    longer = rebuild.extend_all(window, join_all(window, trajectories))
    return sweeps.ascend(window, longer, np.ones(window.num_detections, bool))


def improve(window: Window, hypotheses: Sequence[Hypothesis], effort: Effort,
            generator: np.random.Generator) -> tuple[list[Trajectory], list[Doubt]]:
    """The best trajectories that can be found from these, and the doubts about each."""
    everything = np.ones(window.num_detections, bool)
    best = [sweeps.without_outliers(window, fit(window, hypothesis)) for hypothesis in hypotheses]
    continued = {hypothesis.origin for hypothesis in hypotheses}
    best += [sweeps.bare(window, origin) for origin in range(len(window.origins))
             if origin not in continued]
    best = _polish(window, best)
    best = rebuild.add_births(window, best, effort.num_birth_searches, generator)
    best, rivals = rebuild.rebuild(window, best, effort.num_rebuilds, generator)
    best, regrouped = regroup(window, best, effort.num_regroups * len(best))
    best = _polish(window, best)
    samples = doubt.sample(window, best, effort.num_samples, generator)
    if samples:  # the chain may have found its way to a better peak
        climbed = sweeps.ascend(window, max(samples, key=sweeps.total), everything)
        best = max(best, climbed, key=sweeps.total)
    doubts = doubt.of_samples(window, best, samples)
    doubt.add_rivals(window, best, doubts, rivals + regrouped)
    return best, doubts


def _stretches(num_scans: int, pace: int) -> Iterator[tuple[int, int, int]]:
    """For each window: its first scan, the first that it leaves to the next, and its end."""
    count = max(round(num_scans / (SETTLED_SCANS * pace)), 1)
    edges = np.linspace(0, num_scans, count + 1).round().astype(int).tolist()
    for start, stop in zip(edges, edges[1:]):
        yield start, stop, min(stop + SPARE_SCANS * pace, num_scans)


def _origin_after(window: Window, settled: Hypothesis, last: int) -> Origin:
    """What is known of an object after the scan `last`, from its detections up to there."""
    trajectory = fit(window, settled, until=last)
    life, row = trajectory.life, last - trajectory.span.start
    log_all = life.ends[trajectory.seen.stop - 1 - trajectory.span.start]
    # It is alive, or it has ended, or these detections were never an object's.
    log_ended = log_all + np.log(max(-np.expm1(life.ends[row] - log_all), 1e-300))
    log_never = log_all - trajectory.score
    if not len(settled.detections):
        log_never = np.log(max(np.exp(-trajectory.log_origin) - np.exp(log_all), 1e-300))
    log_alive = life.totals[row]
    following = window.records[last + 1]
    existence = np.exp(following.log_survival + log_alive - np.logaddexp.reduce(
        [log_alive, log_ended, log_never]))
    means, covars = trajectory.at_scans(window)
    belief = Beliefs.of_one(np.ones(1), means[row, None], covars[row, None], window.model.angles)
    usual = window.model.prob_audible
    return Origin(belief._replace(timestamp=window.records[last].time), float(existence),
                  usual + following.memory * (life.audibilities[row] - usual))


@dataclass
class _Handover:
    """What one window leaves to the next. Its detections are numbered through the recording."""

    origins: list[Origin] = field(default_factory=list)
    chains: list[Chain] = field(default_factory=list)  # of each origin
    hypotheses: list[Hypothesis] = field(default_factory=list)  # in the scans that are not settled
    #: By detection: which of those goes on from it.
    holders: dict[int, int] = field(default_factory=dict)
    num_read: int = 0  # the detections that earlier windows have had
    num_settled: int = 0  # and those that they have settled

    def with_tracks(self, tracks: Sequence[Hypothesis], stop: int) -> list[Hypothesis]:
        """Its hypotheses, and the filter's for the new detections before the number `stop`.

        Those go on from the hypothesis that holds most of their track's unsettled detections, or
        else its latest. The very last ones may have changed hands, for want of hindsight.
        """
        priors = {chain.prior: origin for origin, chain in enumerate(self.chains)
                  if chain.prior >= 0 and not chain.hypotheses}
        pieces, votes = list[Hypothesis](), Counter[tuple[int, int]]()
        for track in tracks:
            unsettled, first, last = track.detections.searchsorted(
                [self.num_settled, self.num_read, stop]).tolist()
            if first == last:
                continue
            for detection in track.detections[max(min(unsettled, first - 1), 0):first].tolist():
                if detection in self.holders:
                    votes[len(pieces), self.holders[detection]] += 1
            pieces.append(track.take(slice(first, last))._replace(
                origin=priors.get(track.origin, -1)))
        hypotheses, attached, extended = list(self.hypotheses), set(), set()
        for (piece, place), _ in votes.most_common():
            if piece not in attached and place not in extended:
                hypotheses[place] = hypotheses[place].followed_by(pieces[piece])
                attached.add(piece)
                extended.add(place)
        return hypotheses + [one for piece, one in enumerate(pieces) if piece not in attached]

    def carry(self, window: Window, trajectory: Trajectory, chain: Chain | None,
              num_settled: int) -> None:
        """Take in what a trajectory leaves open. It has a chain if it has a settled part."""
        is_settled = window.scans_of(trajectory.detections) < num_settled
        rest = trajectory.hypothesis.take(~is_settled)._replace(origin=-1)
        if chain is not None and trajectory.span.stop >= num_settled:
            origin = _origin_after(window, trajectory.hypothesis.take(is_settled), num_settled - 1)
            if origin.existence > LEAST_EXISTENCE or len(rest.detections):
                rest = rest._replace(origin=len(self.origins))
                self.origins.append(origin)
                self.chains.append(chain)
        if len(rest.detections) or rest.origin >= 0:
            numbers = window.globalised(trajectory.hypothesis).detections
            self.holders |= dict.fromkeys(numbers.tolist(), len(self.hypotheses))
            self.hypotheses.append(window.globalised(rest))


def revise(records: Sequence[ScanRecord], model: Model, tracks: Sequence[Hypothesis],
           origins: Sequence[Origin], effort: Effort, seed: int | None,
           progress: Callable[[int], object]) -> list[Chain]:
    """From the filter's `tracks`. `progress` hears how many more scans are settled."""
    chains = [Chain(prior) for prior in range(len(origins))]
    handed = _Handover(list(origins), list(chains))
    for start, stop, end in _stretches(len(records), pace_of(records, tracks)):
        window = Window(records[start:end], model, handed.origins)
        following = _Handover(num_read=records[start].first_detection + window.num_detections)
        if stop < len(records):
            following.num_settled = records[stop].first_detection
        hypotheses = map(window.localised, handed.with_tracks(tracks, following.num_read))
        generator = np.random.default_rng(None if seed is None else [seed, start])
        best, doubts = improve(
            window, [one for one in hypotheses if len(one.detections)], effort, generator)
        for trajectory, its_doubt in zip(best, doubts):
            chain = None
            if trajectory.origin >= 0:
                chain = handed.chains[trajectory.origin]
            elif trajectory.seen.start < stop - start:
                chain = Chain()
                chains.append(chain)
            if chain is not None:
                chain.settle(window, start, stop, trajectory, its_doubt)
            if stop < len(records):
                following.carry(window, trajectory, chain, stop - start)
        handed = following
        progress(stop - start)
    return chains
