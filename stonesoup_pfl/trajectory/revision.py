"""Revise a whole recording, one window at a time, so that the work grows only as its length does.

A window *settles* its first scans: their associations are final. Its last scans are there only for
hindsight, and are revised again with the next window. Each object's settled detections are summed
up as an origin of that window. A `Chain` collects one object's settled parts from all windows.
"""
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..core.linalg import TINY
from . import search, sweeps, uncertainty
from .global_hypothesis import total_score
from .hypothesis import Hypothesis
from .joins import join_all
from .priors import Origin
from .rebuild import rebuild
from .records import ScanRecord
from .regroup import regroup
from .score import Trajectory, fit, fit_undetected, fit_without_outliers
from .uncertainty import Uncertainty
from .window import ScoreModel, Window

#: The scans that a window settles, counting only those that detect a usual object. Longer windows
#: have fewer seams, but each move in them costs more.
SETTLED_SCANS = 100
LOOKAHEAD_SCANS = 20  # that follow those, counted likewise
MIN_EXISTENCE = 1e-6  # of an origin that has no further detections, for it to be handed on


class Effort(NamedTuple):
    num_rebuilds: int  # for each trajectory of a window
    num_regroups: int  # likewise
    num_birth_searches: int  # for each window
    num_samples: int  # likewise


@dataclass
class Chain:
    """One object through the windows. Its lists have an entry for what each window settled."""

    prior: int = -1  # its number among the origins of the first window
    hypotheses: list[Hypothesis] = field(default_factory=list)
    #: Each with the scan of the recording that its first row is for.
    uncertainties: list[tuple[int, Uncertainty]] = field(default_factory=list)

    def whole_hypothesis(self) -> Hypothesis:
        """All its settled detections, as they are numbered in the recording."""
        hypothesis = self.hypotheses[0]._replace(origin=self.prior)
        for later in self.hypotheses[1:]:
            hypothesis = hypothesis.followed_by(later)
        return hypothesis

    def settle(self, window: Window, first_scan: int, num_settled: int, trajectory: Trajectory,
               its_uncertainty: Uncertainty) -> None:
        """Add what a trajectory has in the settled scans of a window from `first_scan`."""
        is_settled = window.scans_of(trajectory.detections) < num_settled
        self.hypotheses.append(window.to_recording(trajectory.hypothesis.take(is_settled)))
        existence, mean_shifts, extra_covars, detection_probs = its_uncertainty
        rows = slice(num_settled - trajectory.span.start)
        # Views would keep the arrays of the whole window alive.
        settled = Uncertainty(existence[rows].copy(), mean_shifts[rows].copy(),
                              extra_covars[rows].copy(), detection_probs[is_settled])
        self.uncertainties.append((first_scan + trajectory.span.start, settled))


def revise(records: Sequence[ScanRecord], model: ScoreModel, tracks: Sequence[Hypothesis],
           origins: Sequence[Origin], effort: Effort, seed: int | None,
           progress: Callable[[int], object]) -> list[Chain]:
    """Start from the filter's `tracks`. `progress` is told how many more scans are settled."""
    chains = [Chain(prior) for prior in range(len(origins))]
    handover = _Handover(list(origins), list(chains))
    for start, stop, end in _window_limits(len(records), detection_spacing(records, tracks)):
        window = Window(records[start:end], model, handover.origins)
        num_settled = stop - start
        is_last = stop == len(records)
        next_handover = _Handover(num_read=records[start].first_detection + window.num_detections)
        if not is_last:
            next_handover.first_unsettled = records[stop].first_detection

        hypotheses = [window.from_recording(hypothesis)
                      for hypothesis in handover.with_tracks(tracks, next_handover.num_read)]
        hypotheses = [hypothesis for hypothesis in hypotheses if len(hypothesis.detections)]
        generator = np.random.default_rng(None if seed is None else [seed, start])
        best, uncertainties = _improve(window, hypotheses, effort, generator)

        for trajectory, its_uncertainty in zip(best, uncertainties):
            chain = None
            if trajectory.origin >= 0:
                chain = handover.chains[trajectory.origin]
            elif trajectory.seen.start < num_settled:
                chain = Chain()
                chains.append(chain)
            if chain is not None:
                chain.settle(window, start, num_settled, trajectory, its_uncertainty)
            if not is_last:
                next_handover.add(window, trajectory, chain, num_settled)
        handover = next_handover
        progress(num_settled)
    return chains


def detection_spacing(records: Sequence[ScanRecord], tracks: Sequence[Hypothesis]) -> int:
    """The scans that the tracks last, over the scans that detect them, rounded down."""
    firsts = np.array([record.first_detection for record in records])
    num_scans = num_detected = 0
    for track in tracks:
        scans = np.unique(firsts.searchsorted(track.detections, 'right'))
        num_scans += int(scans[-1] - scans[0]) + 1
        num_detected += len(scans)
    return max(num_scans // max(num_detected, 1), 1)


def _window_limits(num_scans: int, spacing: int) -> Iterator[tuple[int, int, int]]:
    """For each window: its first scan, the first that it leaves unsettled, and its end."""
    count = max(round(num_scans / (SETTLED_SCANS * spacing)), 1)
    edges = np.linspace(0, num_scans, count + 1).round().astype(int).tolist()
    for start, stop in zip(edges, edges[1:]):
        yield start, stop, min(stop + LOOKAHEAD_SCANS * spacing, num_scans)


def _improve(window: Window, hypotheses: Sequence[Hypothesis], effort: Effort,
             generator: np.random.Generator) -> tuple[list[Trajectory], list[Uncertainty]]:
    """Make all the moves. Returns the best trajectories, and the uncertainty about each."""
    best = [fit_without_outliers(window, hypothesis) for hypothesis in hypotheses]
    continued = {hypothesis.origin for hypothesis in hypotheses}
    best += [fit_undetected(window, origin) for origin in range(len(window.origins))
             if origin not in continued]
    best = _polish(window, best)
    best = search.add_births(window, best, effort.num_birth_searches, generator)
    best, from_rebuild = rebuild(window, best, effort.num_rebuilds, generator)
    best, from_regroup = regroup(window, best, effort.num_regroups * len(best))
    best = _polish(window, best)

    samples = uncertainty.sample(window, best, effort.num_samples, generator)
    if samples:  # they may have found their way to a better peak
        climbed = sweeps.ascend(window, max(samples, key=total_score))
        best = max(best, climbed, key=total_score)
    uncertainties = uncertainty.from_samples(window, best, samples)
    inflations = uncertainty.inflations(window, best, from_rebuild + from_regroup)
    return best, [sampled._replace(extra_covars=sampled.extra_covars + inflation)
                  for sampled, inflation in zip(uncertainties, inflations)]


def _polish(window: Window, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    return sweeps.ascend(window, search.extend_all(window, join_all(window, trajectories)))


@dataclass
class _Handover:
    """What one window leaves to the next. Its detections are numbered as in the recording."""

    origins: list[Origin] = field(default_factory=list)
    chains: list[Chain] = field(default_factory=list)  # of each origin
    hypotheses: list[Hypothesis] = field(default_factory=list)  # in the scans that are not settled
    #: For each detection that a trajectory held: which of the `hypotheses` continues that.
    holders: dict[int, int] = field(default_factory=dict)
    first_unsettled: int = 0  # detection
    num_read: int = 0  # the detections that earlier windows have had

    def add(self, window: Window, trajectory: Trajectory, chain: Chain | None,
            num_settled: int) -> None:
        """Take over a trajectory's unsettled part. It has a `chain` if it has a settled part."""
        is_settled = window.scans_of(trajectory.detections) < num_settled
        rest = trajectory.hypothesis.take(~is_settled)._replace(origin=-1)
        if chain is not None and trajectory.span.stop >= num_settled:
            origin = _origin_after(window, trajectory.hypothesis.take(is_settled), num_settled - 1)
            if origin.existence > MIN_EXISTENCE or len(rest.detections):
                rest = rest._replace(origin=len(self.origins))
                self.origins.append(origin)
                self.chains.append(chain)
        if len(rest.detections) or rest.origin >= 0:
            detections = window.to_recording(trajectory.hypothesis).detections
            self.holders |= dict.fromkeys(detections.tolist(), len(self.hypotheses))
            self.hypotheses.append(window.to_recording(rest))

    def with_tracks(self, tracks: Sequence[Hypothesis], stop: int) -> list[Hypothesis]:
        """Return its hypotheses, with the filter's for the new detections before number `stop`.

        The new part of a track continues the hypothesis that holds most of that track's unsettled
        detections, or its latest detection if none is unsettled. They all vote, since the very
        last ones were revised without hindsight, and may have gone to the wrong trajectory.
        """
        origin_of_prior = {chain.prior: origin for origin, chain in enumerate(self.chains)
                           if chain.prior >= 0 and not chain.hypotheses}
        new_parts: list[Hypothesis] = []
        votes: Counter[tuple[int, int]] = Counter()  # for a new part and a hypothesis
        for track in tracks:
            unsettled, first_new, stop_new = track.detections.searchsorted(
                [self.first_unsettled, self.num_read, stop]).tolist()
            if first_new == stop_new:
                continue
            first_voter = max(min(unsettled, first_new - 1), 0)
            for detection in track.detections[first_voter:first_new].tolist():
                if detection in self.holders:
                    votes[len(new_parts), self.holders[detection]] += 1
            new_part = track.take(slice(first_new, stop_new))
            new_parts.append(new_part._replace(origin=origin_of_prior.get(track.origin, -1)))

        hypotheses = list(self.hypotheses)
        attached, continued = set(), set()
        for (number, index), _ in votes.most_common():
            if number not in attached and index not in continued:
                hypotheses[index] = hypotheses[index].followed_by(new_parts[number])
                attached.add(number)
                continued.add(index)
        return hypotheses + [new_part for number, new_part in enumerate(new_parts)
                             if number not in attached]


def _origin_after(window: Window, settled: Hypothesis, last_scan: int) -> Origin:
    """What is known of an object after a scan, from its detections up to there."""
    trajectory = fit(window, settled, until=last_scan)
    life = trajectory.life
    row = last_scan - trajectory.span.start
    # It is alive, or it has ended, or these detections were never an object's. The three weights
    # are on the scale of `life`, on which the whole hypothesis has `log_hypothesis`.
    log_hypothesis = life.ends[trajectory.seen.stop - 1 - trajectory.span.start]
    log_alive = life.totals[row]
    log_ended = log_hypothesis + np.log(max(-np.expm1(life.ends[row] - log_hypothesis), TINY))
    if len(settled.detections):
        log_never = log_hypothesis - trajectory.score
    else:
        log_never = np.log(max(np.exp(-trajectory.log_origin) - np.exp(log_hypothesis), TINY))
    log_total = np.logaddexp.reduce([log_alive, log_ended, log_never])
    next_record = window.records[last_scan + 1]
    existence = np.exp(next_record.log_survival + log_alive - log_total)

    means, covars = trajectory.scan_moments(window)
    belief = Beliefs.of_one(np.ones(1), means[row, None], covars[row, None], window.model.angles)
    long_run = window.model.prob_audible
    audibility = long_run + next_record.memory * (life.audibilities[row] - long_run)
    return Origin(
        belief._replace(timestamp=window.records[last_scan].time), float(existence), audibility)
