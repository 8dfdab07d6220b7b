"""What a `GhostResolver` carries from scan to scan."""
from collections.abc import Sequence
from typing import NamedTuple

from .challenges import Challenge
from .hits import Hits
from .misfits import Misfits
from .swaps import Trials

MOST_SCANS = 12  # for which a sensor's last report is kept, and a losing rival lasts


class Watch(NamedTuple):
    swaps: Trials | None = None
    misfits: Misfits = Misfits.none()
    challenges: Sequence[Challenge] = ()
    #: Each sensor's hits from the last scan in which it reported, and how many scans ago that was.
    recent: Sequence[tuple[Hits, int]] = ()

    def recent_with(self, hits: Sequence[Hits]) -> list[tuple[Hits, int]]:
        reported = {own.report.index for own in hits}
        return [*((own, age + 1) for own, age in self.recent
                  if own.report.index not in reported and age < MOST_SCANS),
                *((own, 0) for own in hits)]
