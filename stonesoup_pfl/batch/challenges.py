"""Contests between some tracks and rival explanations, on scans that none was fitted to."""
import datetime
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.special import expit

from ..core import loops
from ..core.jit import Array
from .beliefs import Beliefs
from .candidates import Candidates
from .distances import gaps, squared_distances
from .evaluation import Association, Evaluation
from .explanation import Explanation
from .hits import Hits, Pairings, log_free, reports_of, taken_by
from .motion import Mover
from .report import Report

LOG_ODDS = 4.0  # of every object on every side, at the start of a scan
MET = 4.0  # squared distance within which a rival's object has come to be a track's
UNKNOWN_AUDIBILITY = 0.5  # for all sides alike, since a ghost's own has learnt its misses

#: A hypothesiser's gate: the beliefs at a report's time, and their pairs with its detections.
Gate = Callable[[Beliefs, Report, datetime.datetime, Mover], tuple[Beliefs, Candidates]]


class Rival(NamedTuple):
    """Objects that would replace some tracks."""

    ousted: Array  # labels
    objects: Beliefs
    score: float = 0.0  # log likelihood ratio, over the scans since it was proposed
    age: int = 0

    def against(self, winner: 'Rival', before: Beliefs) -> 'Rival':
        """The same objects, as a rival to the tracks that `winner` has made of those `before`."""
        lost = before.having(np.setdiff1d(winner.ousted, self.ousted)).pooled()
        return Rival(np.union1d(self.ousted, winner.ousted), Beliefs.join([self.objects, lost]),
                     self.score - winner.score, self.age)

    def differs_from(self, beliefs: Beliefs) -> bool:
        tracks = beliefs.having(self.ousted)
        return bool(tracks.count and self.objects.count) and not self._lies_on(tracks)

    def repeats(self, other: 'Rival') -> bool:
        return (np.array_equal(self.ousted, other.ousted)
                and self.objects.count == other.objects.count
                and (not self.objects.count or other._lies_on(self.objects)))

    def _lies_on(self, tracks: Beliefs) -> bool:
        distances = squared_distances(self.objects.means, *tracks.moments(), tracks.angles)
        return bool((distances < MET).any(axis=0).all())

    def doubts(self, tracks: Beliefs) -> Array:
        """(J, n, n): what each track's mean squared error gains by the chance that this is right.

        The track would then be at the nearest of these objects.
        """
        means, covars = tracks.moments()
        distances = squared_distances(self.objects.means, means, covars, tracks.angles)
        places = self.objects.means[distances.argmin(axis=1), None]
        nearest = gaps(places, means, tracks.angles)[:, 0]
        return expit(self.score) * nearest[:, :, None] * nearest[:, None]


class Challenge(NamedTuple):
    tracks: Beliefs  # that any rival ousts or competes with, as the last scan left them
    rivals: Sequence[Rival]

    def advance(self, others: Array, hits: Sequence[Hits], time: datetime.datetime, gate: Gate,
                mover: Mover) -> tuple[list[Rival], list[Explanation]]:
        """Filter every side through a scan, in which the `others` keep their claims.

        Returns the rivals, and what their objects took.
        """
        parts = [self.tracks]
        for rival in self.rivals:
            parts += [self.tracks.without(rival.ousted), rival.objects]
        objects, reports = Beliefs.join(parts).pooled(), reports_of(hits)
        objects = objects._replace(
            labels=np.arange(objects.count), log_odds=np.full(objects.count, LOG_ODDS),
            audibility=np.full(objects.audibility.shape, UNKNOWN_AUDIBILITY))
        origins = np.arange(len(parts)).repeat([part.count for part in parts])
        scores, new_hits = np.zeros(len(self.rivals) + 1), []
        for report, log_left in zip(reports, log_free(hits, others)):
            result, log_evidence = _associate(
                objects, (origins + 1) // 2, report, log_left, gate, mover)
            objects = result.posterior(0.0, 0.5).pooled()
            new_hits.append(result.hits())
            scores += log_evidence
        whole = Explanation(mover.to(objects, time), taken_by(objects.labels, reports, new_hits),
                            Pairings.of(new_hits, objects.labels, reports))
        found = [whole.select((origins == 2 * side) & (objects.log_odds > 0))
                 for side in range(1, len(scores))]
        gains = (scores[1:] - scores[0]).tolist()
        return [Rival(rival.ousted, own.objects, rival.score + gain, rival.age + 1)
                for rival, own, gain in zip(self.rivals, found, gains)], found


def _messages(objects: Array, detections: Array, log_ratios: Array,
              log_births: Array) -> tuple[Array, Array]:
    return loops.messages(
        objects, detections, log_ratios, log_births, 1e-3, 100, loops.USUAL_DETECTIONS)


def _associate(objects: Beliefs, sides: Array, report: Report, log_left: Array, gate: Gate,
               mover: Mover) -> tuple[Association, Array]:
    """Associate each side's objects with a report, apart from the other sides'.

    Also returns each side's log evidence.
    """
    objects, gated = gate(objects, report, cast(datetime.datetime, report.timestamp), mover)
    blocks = [block.exact() for block in gated.blocks]
    pairs = Candidates([block._replace(log_priors=block.log_priors + log_left[block.detections])
                        .with_posterior(block.pairs.rough_posterior()) for block in blocks])
    # Each object has one kernel, and each side has copies of the detections to itself.
    found = Association.of(
        Evaluation.of(objects, report, pairs),
        pairs.detections + report.count * sides[pairs.kernels],
        np.full((sides[-1] + 1) * report.count, -np.inf), _messages)
    found = found._replace(detections=found.detections - report.count * sides[found.objects])
    all_missed = np.logaddexp(0, objects.log_odds + found.log_missed) - np.logaddexp(
        0, objects.log_odds)
    return found, np.bincount(sides, all_missed) + loops.log_evidence(
        sides, found.objects, found.detections, found.log_ratios, report.count)
