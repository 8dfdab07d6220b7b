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
from .suspects import RevisionPlan, Suspects

LEAD_SCANS = 4  # a revision starts so long before its tracks were first suspected
#: Each scan adds this to the budget, for each track. Where all tracks are suspects, that holds the
#: cost to two or three times the filter's own.
FITS_PER_TRACK = 1.0
MAX_FIT_BUDGET = 120.0  # that can be saved up, which bounds a burst of revisions


class Memory(NamedTuple):
    last_scan: int = -1  # the number of the latest that it has seen
    scans: Sequence[RecentScan] = ()
    suspects: Suspects = Suspects()
    #: By label: what is added to a track's reported covariance.
    inflations: Mapping[int, Array] = {}
    #: How many trajectories may yet be scored. One revision may overdraw it.
    fit_budget: float = MAX_FIT_BUDGET
    #: The tracker fills in these two for each scan. Without them, nothing is revised.
    population: Population | None = None
    next_label: int = 0

    def after_scan(self, tracks: Beliefs, marginals: Sequence[Marginals],
                   predictor: PredictorProtocol) -> 'Memory':
        """Return the memory with this scan added, and with the suspects that its tests give."""
        tracks = tracks.pooled()
        reports = reports_of(marginals)
        table = MarginalTable.of(marginals, tracks.labels, reports)
        scans = latest([*self.scans, RecentScan.of(tracks, marginals, reports, table)])
        log_ratios = ghost_tests.log_ratios(tracks, marginals, reports, table, Mover(predictor))
        pairs = ghost_tests.contests(tracks.labels, reports, table)
        pairs += ghost_tests.born_together(scans, tracks.angles)
        inflations = {label: covar for label, covar in self.inflations.items()
                      if label in scans[-1].states}
        return self._replace(
            last_scan=self.last_scan + 1, scans=scans, inflations=inflations,
            suspects=self.suspects.after_scan(self.last_scan + 1, log_ratios, pairs),
            fit_budget=min(self.fit_budget + FITS_PER_TRACK * tracks.count, MAX_FIT_BUDGET))

    def plan_revision(self, angles: Angles) -> RevisionPlan | None:
        """What to revise after the last scan. It is None if nothing is due, or can be afforded."""
        due = self.suspects.due(self.last_scan)
        if not due or self.fit_budget <= 0:
            return None
        labels = list(due[0])
        if len(labels) == 1:  # any of its neighbours may hold the detections of a ghost's objects
            labels += self.scans[-1].nearest_to(labels[0], angles)
        return self.suspects.plan(labels, due)

    def split_scans(self, plan: RevisionPlan) -> tuple[Sequence[RecentScan], Sequence[RecentScan]]:
        """The scans before a revision's window, and those in it."""
        num_scans = self.last_scan - plan.since + 1 + LEAD_SCANS
        start = max(len(self.scans) - num_scans, 0)
        if self.scans[0].has_past:  # only its states can stand for that past, as origins
            start = max(start, 1)
        return self.scans[:start], self.scans[start:]


def for_next_scan(memory: object, population: Population, next_label: int) -> Memory | None:
    """Add what only the tracker knows, since `GhostResolver.resolve` has no parameters for it."""
    if isinstance(memory, Memory):
        return memory._replace(population=population, next_label=next_label)
    # There is none yet, or an override of `resolve` keeps something else, and must get it back.
    return cast(None, memory)
