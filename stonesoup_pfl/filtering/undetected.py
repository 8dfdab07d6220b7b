"""Objects that were born in earlier scans, and that every sensor has missed (Williams, 2015).

Their intensity is kept as a multiple of one scan's births, at fixed draws from the birth density.
It is one number for as long as every sensor sees all places alike. The draws do not move.
"""
from typing import NamedTuple

import numpy as np

from ..batch.report import Report
from ..core.jit import Array

AUDIBLE = np.empty((1, 0))  # an audibility without groups


class UndetectedIntensity(NamedTuple):
    places: Array  # (L, n)
    undetected_ratio: Array  # (L) or (1), before any report of this scan, and with its births
    audibility: Array  # (G): taken to be the long-run one at the start of every scan
    known: dict[Report, Array | float]  # each one's chance of a detection at the places
    has_initial_objects: bool

    def _prob_detect(self, report: Report) -> Array | float:
        if report.prob_uniform is not None:
            return report.prob_uniform
        if report not in self.known:
            no_covars = np.empty((len(self.places), 0, 0))
            self.known[report] = report.prob_detect(self.places, no_covars)
        return self.known[report]

    def facing(self, report: Report) -> float:
        """The mean backlog where a report's sensor looks."""
        if report.exposure is not None and not self.has_initial_objects:
            return 1.0  # each object reports itself, so none is overlooked for long
        if len(self.undetected_ratio) == 1:
            return float(self.undetected_ratio[0])
        detect = np.broadcast_to(self._prob_detect(report), self.undetected_ratio.shape)
        return float(self.undetected_ratio @ detect / detect.sum()) if detect.any() else 1.0

    def left_by(self, reports: list[Report]) -> Array:
        """The backlog that a scan's reports have missed."""
        lost: dict[int, Array | float] = {}
        for report in reports:
            lost[report.group] = lost.get(report.group, 1.0) * report.chances(
                self._prob_detect(report), AUDIBLE).miss
        undetected_ratio = self.undetected_ratio
        for group, share in lost.items():
            audible = self.audibility[group] if len(self.audibility) else 1.0
            undetected_ratio = undetected_ratio * (1 - audible + audible * share)
        return undetected_ratio
