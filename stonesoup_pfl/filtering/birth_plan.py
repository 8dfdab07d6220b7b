"""How many new objects to expect, and what a whole scan says of them before any is built."""
from typing import NamedTuple

from ..batch.report import Report
from ..core.jit import Array
from .screen import BirthHypotheses
from .tiles import Tiler
from .undetected import UndetectedIntensity

#: The least `unit_rate`, for each initial object. It is too small to start an object by itself.
MIN_RATE_PER_INITIAL_OBJECT = 1e-12


class BirthIntensity(NamedTuple):
    """The Poisson intensity of new objects: where they appear, and how many."""

    tiler: Tiler  # of the birth density
    rate: float  # the mean number in a scan
    initial_objects: float  # the mean number that are there already at the first scan

    @property
    def unit_rate(self) -> float:
        """The unit that undetected objects are counted in: the birth rate, unless that is zero."""
        return max(self.rate, MIN_RATE_PER_INITIAL_OBJECT * self.initial_objects)

    def undetected(self, survivors: Array, audibility: Array,
                   is_first: bool) -> UndetectedIntensity:
        """This scan's births, with the undetected `survivors` of earlier scans, in those units."""
        if is_first and self.initial_objects:
            survivors = survivors + self.initial_objects / self.unit_rate
        return UndetectedIntensity(
            self.tiler.places, 1 + survivors, audibility, self.initial_objects > 0)


class BirthPlan(NamedTuple):
    """How a scan starts objects. By default as in the paper: at one rate, and with no review."""

    undetected: UndetectedIntensity | None = None
    crowded_report: Report | None = None  # the first with far more detections than are expected
    is_reviewed: bool = False  # whether the new objects are searched for again at the scan's end
    hypotheses: BirthHypotheses = BirthHypotheses()  # that the screen has found, for that review

    @property
    def is_crowded(self) -> bool:
        return self.crowded_report is not None
