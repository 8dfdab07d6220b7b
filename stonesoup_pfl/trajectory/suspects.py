"""Which tracks the fixed-lag window revises, and when.

A *suspect* is a track, or a pair of tracks, that may be wrong.

Each track has a running sum of the log likelihood ratios of the innovation test, which is held
between two limits, as in a CUSUM test (Page, 1954). The track is a suspect from when the sum
reaches the upper limit until it reaches the lower.

Two tracks that are mixed up may fit well for long. So a pair is a suspect if the two were born
together, or have contested the same detections. It is revised a few scans later, when the data can
say more, and then at doubling intervals for as long as an alternative is close behind.
"""
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .recent import MAX_SCANS

MIN_LOG_RATIO = -3.0  # at which a track is cleared. A new one starts at zero.
MAX_LOG_RATIO = 3.0  # at which it becomes a suspect: odds of 20 for a ghost
ILL_FITTING_LOG_RATIO = MAX_LOG_RATIO / 2  # above this, a suspect is worth the cost of Rebuild
FIRST_WAIT = 2  # scans from a pair's last contest to its revision, and then to the next at a tie
MAX_DELAY = 8  # scans by which further contests may put that off
MAX_TRACKS = 12  # in one revision, which bounds its cost

Labels = tuple[int, ...]  # of one track or of two, rising


class Suspicion(NamedTuple):
    """The schedule of one suspect. Scans are counted from the resolver's first."""

    since: int  # the scan from which the tracks may have been wrong. It is 0 for a single track.
    due: int  # the scan of their next revision
    deadline: int  # past which that is not put off
    wait: int  # from that revision to the one after


class RevisionPlan(NamedTuple):
    """What one revision is about."""

    labels: list[int]  # of all the tracks that take part. Some may have ended.
    suspects: list[Labels]  # that it deals with
    ill_fitting: list[int]  # the labels among those that the innovation test leans against
    since: int  # the earliest of their suspicions


class Suspects(NamedTuple):
    log_ratios: Mapping[int, float] = {}  # by label: the running sum, in favour of a ghost
    suspicions: Mapping[Labels, Suspicion] = {}

    def after_scan(self, scan: int, log_ratios: Mapping[int, float],
                   pairs: Sequence[Labels]) -> 'Suspects':
        """Add one scan's `log_ratios`, which has every living track, and its suspect `pairs`."""
        suspicions = {labels: suspicion for labels, suspicion in self.suspicions.items()
                      if any(label in log_ratios for label in labels)}
        sums = {}
        for label, log_ratio in log_ratios.items():
            total = 0.0  # a track's first detections were chosen to fit, and say nothing
            if label in self.log_ratios:
                total = min(max(self.log_ratios[label] + log_ratio, MIN_LOG_RATIO), MAX_LOG_RATIO)
            sums[label] = total
            if total == MIN_LOG_RATIO:
                suspicions.pop((label,), None)
            elif total == MAX_LOG_RATIO and (label,) not in suspicions:
                suspicions[(label,)] = Suspicion(since=0, due=scan, deadline=scan, wait=FIRST_WAIT)
        for pair in pairs:
            since = scan
            deadline = scan + MAX_DELAY
            if pair in suspicions:
                since = suspicions[pair].since
                deadline = min(suspicions[pair].deadline, deadline)
            due = min(scan + FIRST_WAIT, deadline)
            suspicions[pair] = Suspicion(since, due, deadline, 2 * FIRST_WAIT)
        return Suspects(sums, suspicions)

    def due(self, scan: int) -> list[Labels]:
        """The suspects to revise: single tracks first, and then the pairs revised least often."""
        due = [labels for labels, suspicion in self.suspicions.items()
               if suspicion.due <= scan and (len(labels) == 2 or self._fits_ill(labels[0]))]
        return sorted(due, key=lambda labels: (len(labels), self.suspicions[labels].wait))

    def _fits_ill(self, label: int) -> bool:
        return label in self.log_ratios and self.log_ratios[label] > ILL_FITTING_LOG_RATIO

    def plan(self, first_labels: Sequence[int], due: Sequence[Labels]) -> RevisionPlan:
        """Plan a revision of these tracks, and of any that the `due` suspects link to them."""
        labels = list(first_labels[:MAX_TRACKS])
        for label in labels:  # the list grows, so the added tracks have their turn too
            for suspect in due:
                if label in suspect and len(labels) < MAX_TRACKS:
                    labels += [other for other in suspect if other not in labels]
        suspects = [suspect for suspect in due if set(suspect) <= set(labels)]
        suspected = {label for suspect in suspects for label in suspect}
        ill_fitting = [label for label in labels if label in suspected and self._fits_ill(label)]
        since = min(self.suspicions[suspect].since for suspect in suspects)
        return RevisionPlan(labels, suspects, ill_fitting, since)

    def after_revision(self, scan: int, plan: RevisionPlan, unresolved: Collection[int],
                       tied: Collection[int]) -> 'Suspects':
        """Schedule the next revisions. A pair is cleared unless one of its tracks is `unresolved`.

        A suspect whose tracks are all `tied` with an alternative is revised again soon.
        """
        suspicions = dict(self.suspicions)
        for labels in plan.suspects:
            since, _, _, wait = suspicions.pop(labels)
            if all(label in tied for label in labels):
                wait = FIRST_WAIT
            last_chance = since + MAX_SCANS - 2  # while the scan before `since` is still kept
            if scan < last_chance:
                wait = min(wait, last_chance - scan)
            if len(labels) == 1 or any(label in unresolved for label in labels):
                suspicions[labels] = Suspicion(
                    since, scan + wait, scan + max(wait, MAX_DELAY), 2 * wait)
        return self._replace(suspicions=suspicions)
