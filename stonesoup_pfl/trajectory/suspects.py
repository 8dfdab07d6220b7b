"""Which tracks the fixed-lag window revises, and when.

One track is a suspect from when a sequential test finds that it fits badly (Page, 1954), until
that test clears it. Two tracks that are mixed up may fit well for long. So two are suspects
together if they were born together, or have contested the same detections. They are revised a few
scans later, when the data can say more, and then at doubling intervals while the doubt lasts.
"""
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .recent import MAX_SCANS

#: Limits on the summed log likelihood ratio for a ghost. A new track starts at zero.
CLEARED, FOUND_OUT = -3.0, 3.0
LEANING = FOUND_OUT / 2  # above this, a suspect is worth the cost of Rebuild
FIRST_WAIT = 2  # scans from a pair's last contest to its revision, and then to the next at a tie
MAX_DELAY = 8  # scans by which further contests may put that off
MAX_TRACKS = 12  # in one revision, which bounds its cost

Labels = tuple[int, ...]  # of one track or of two, rising


class Suspicion(NamedTuple):
    """Scans are counted from the resolver's first."""

    since: int  # the scan from which the tracks may have been wrong
    due: int  # the scan of their next revision
    deadline: int  # past which that is not put off
    wait: int  # from that revision to the one after


class Case(NamedTuple):
    """What one revision is about."""

    labels: list[int]  # of all the tracks that take part. Some may have ended.
    misfits: list[int]  # those of its suspects that the test of fit leans against
    suspicions: list[Labels]
    since: int


class Suspects(NamedTuple):
    log_ratios: Mapping[int, float] = {}  # by label: the test's sum, in favour of a ghost
    suspicions: Mapping[Labels, Suspicion] = {}

    def after_scan(self, scan: int, log_ratios: Mapping[int, float],
                   pairs: Sequence[Labels]) -> 'Suspects':
        """With this scan's `log_ratios`, for every track that there now is, and its `pairs`."""
        sums = {}
        suspicions = {labels: suspicion for labels, suspicion in self.suspicions.items()
                      if any(label in log_ratios for label in labels)}
        for label, log_ratio in log_ratios.items():
            sums[label] = 0.0  # a track's first detections were chosen to fit, and say nothing
            if label in self.log_ratios:
                sums[label] = min(max(self.log_ratios[label] + log_ratio, CLEARED), FOUND_OUT)
            if sums[label] == CLEARED:
                suspicions.pop((label,), None)
            elif sums[label] == FOUND_OUT:
                suspicions.setdefault((label,), Suspicion(0, scan, scan, FIRST_WAIT))
        for pair in pairs:
            since, deadline = scan, scan + MAX_DELAY
            if pair in suspicions:
                since, deadline = suspicions[pair].since, min(suspicions[pair].deadline, deadline)
            suspicions[pair] = Suspicion(
                since, min(scan + FIRST_WAIT, deadline), deadline, 2 * FIRST_WAIT)
        return Suspects(sums, suspicions)

    def due(self, scan: int) -> list[Labels]:
        """Single tracks first, and then the pairs that have been revised least."""
        due = [labels for labels, suspicion in self.suspicions.items()
               if suspicion.due <= scan and (len(labels) == 2 or self._leans_against(labels[0]))]
        return sorted(due, key=lambda labels: (len(labels), self.suspicions[labels].wait))

    def _leans_against(self, label: int) -> bool:
        return label in self.log_ratios and self.log_ratios[label] > LEANING

    def case_of(self, first: Sequence[int], due: Sequence[Labels]) -> Case:
        """For the `first` tracks, with the suspicions that are `due` and share any of them."""
        labels = list(first[:MAX_TRACKS])
        for label in labels:  # which grows
            for others in due:
                if label in others and len(labels) < MAX_TRACKS:
                    labels += [other for other in others if other not in labels]
        taken_up = [others for others in due if set(others) <= set(labels)]
        suspects = {label for others in taken_up for label in others}
        misfits = [label for label in labels if label in suspects and self._leans_against(label)]
        return Case(labels, misfits, taken_up,
                    min(self.suspicions[others].since for others in taken_up))

    def after_revision(self, scan: int, case: Case, doubted: Collection[int],
                       tied: Collection[int]) -> 'Suspects':
        """The `doubted` tracks have a rival that may yet win, and the `tied` one that is level."""
        suspicions = dict(self.suspicions)
        for labels in case.suspicions:
            since, _, _, wait = suspicions.pop(labels)
            if all(label in tied for label in labels):
                wait = FIRST_WAIT
            last_chance = since + MAX_SCANS - 2  # while the scan before `since` is still kept
            if scan < last_chance:
                wait = min(wait, last_chance - scan)
            if len(labels) == 1 or any(label in doubted for label in labels):
                suspicions[labels] = Suspicion(
                    since, scan + wait, scan + max(wait, MAX_DELAY), 2 * wait)
        return self._replace(suspicions=suspicions)
