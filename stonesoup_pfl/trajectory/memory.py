"""What a `GhostResolver` carries from scan to scan."""
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from ..batch.beliefs import Beliefs
from ..batch.motion import Mover, PredictorProtocol
from ..core.jit import Array
from ..filtering.marginals import Marginals, MarginalTable, reports_of
from ..support.angular import Angles
from . import ghost_tests
from .population import Population
from .recent import RecentScan, latest
from .suspects import Case, Suspects

LEAD_SCANS = 4  # a revision starts so long before its tracks were first suspected
#: The trajectories that may be scored for each track in each scan, and the most that can be saved
#: up. In a scene that is all doubt, this holds the cost to two or three times the filter's own.
FITS_PER_TRACK, MAX_ALLOWANCE = 1.0, 120.0


class Memory(NamedTuple):
    last_scan: int = -1  # the number of the latest that it has seen
    scans: Sequence[RecentScan] = ()
    suspects: Suspects = Suspects()
    doubts: Mapping[int, Array] = {}  # by label: what is added to a track's reported covariance
    allowance: float = MAX_ALLOWANCE  # of trajectories to score. One revision may overdraw it.
    #: The tracker fills in these two for each scan. Without them, nothing is revised.
    population: Population | None = None
    next_label: int = 0

    def after_scan(
        self, tracks: Beliefs, marginals: Sequence[Marginals], predictor: PredictorProtocol
    ) -> 'Memory':
        reports, tracks = reports_of(marginals), tracks.pooled()
        pairings = MarginalTable.of(marginals, tracks.labels, reports)
        scans = latest([*self.scans, RecentScan.of(tracks, marginals, reports, pairings)])
        log_ratios = ghost_tests.log_ratios(tracks, marginals, reports, pairings, Mover(predictor))
        pairs = ghost_tests.contests(tracks.labels, reports, pairings)
        pairs += ghost_tests.born_together(scans, tracks.angles)
        return self._replace(
            last_scan=self.last_scan + 1, scans=scans,
            suspects=self.suspects.after_scan(self.last_scan + 1, log_ratios, pairs),
            doubts={label: doubt for label, doubt in self.doubts.items() if label in log_ratios},
            allowance=min(self.allowance + FITS_PER_TRACK * tracks.count, MAX_ALLOWANCE))

    def next_case(self, angles: Angles) -> Case | None:
        """What to revise now, if anything."""
        due = self.suspects.due(self.last_scan)
        if not due or self.allowance <= 0:
            return None
        labels = list(due[0])
        if len(labels) == 1:  # any of its neighbours may hold the detections of a ghost's objects
            labels += self.scans[-1].nearest_to(labels[0], angles)
        return self.suspects.case_of(labels, due)

    def split(self, case: Case) -> tuple[Sequence[RecentScan], Sequence[RecentScan]]:
        """The scans before those that a case is to be revised over, and those."""
        num_scans = self.last_scan - case.since + 1 + LEAD_SCANS
        start = max(len(self.scans) - num_scans, 0)
        if self.scans[0].has_past:  # which only its states can stand for
            start = max(start, 1)
        return self.scans[:start], self.scans[start:]


def for_next_scan(memory: object, population: Population, next_label: int) -> Memory | None:
    """The memory with what only the tracker knows. `GhostResolver.resolve` has no room for it."""
    if isinstance(memory, Memory):
        return memory._replace(population=population, next_label=next_label)
    return cast(
        None, memory
    )  # there is none yet, or an override keeps something else in its place
