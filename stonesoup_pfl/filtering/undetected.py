"""The undetected intensity: objects that have been born, and that every sensor has missed.

This is the Poisson part of Williams (2015). It is kept as a *ratio* u(x) to the intensity of one
scan's births. With the survival probability p_s, and the audibility a_g to each group of sensors,

    before a scan's reports:  u(x) <- 1 + p_s u(x)
    after them:               u(x) <- u(x) prod over g of (1 - a_g + a_g miss_g(x))

where miss_g(x) is the chance that all the group's reports miss an audible object at x.

The ratio is held at fixed draws from the birth density, which do not move. It is one number for as
long as every sensor sees all places alike.
"""
import numpy as np

from ..batch.report import Report
from ..core.jit import Array

#: An audibility for no groups, which stands for an object that every sensor can detect.
ALWAYS_AUDIBLE = np.empty((1, 0))


class UndetectedIntensity:
    """The undetected intensity before any report of one scan, with that scan's births."""

    def __init__(self, places: Array, ratios: Array, audibility: Array,
                 has_initial_objects: bool) -> None:
        self._places = places  # (L, n): the draws
        self._ratios = ratios  # (L) or (1)
        self._audibility = audibility  # (G): taken to be the long-run one in every scan
        self._has_initial_objects = has_initial_objects
        self._prob_detect_by_report: dict[Report, Array | float] = {}

    def ratio_in_view(self, report: Report) -> float:
        """The mean ratio where a report's sensor looks, weighted by its chance of a detection."""
        if report.exposure is not None and not self._has_initial_objects:
            return 1.0  # each object reports itself, so none is overlooked for long
        if len(self._ratios) == 1:
            return float(self._ratios[0])
        prob_detect = np.broadcast_to(self._prob_detect(report), self._ratios.shape)
        if not prob_detect.any():
            return 1.0
        return float(self._ratios @ prob_detect / prob_detect.sum())

    def ratios_after(self, reports: list[Report]) -> Array:
        """The ratios after the scan's reports."""
        miss_by_group: dict[int, Array | float] = {}
        for report in reports:
            miss = report.chances(self._prob_detect(report), ALWAYS_AUDIBLE).miss
            miss_by_group[report.group] = miss_by_group.get(report.group, 1.0) * miss
        ratios = self._ratios
        for group, miss in miss_by_group.items():
            audibility = self._audibility[group] if len(self._audibility) else 1.0
            ratios = ratios * (1 - audibility + audibility * miss)
        return ratios

    def _prob_detect(self, report: Report) -> Array | float:
        """The chance that a report detects an audible object at each of the draws."""
        if report.prob_uniform is not None:
            return report.prob_uniform
        if report not in self._prob_detect_by_report:
            no_covars = np.empty((len(self._places), 0, 0))
            self._prob_detect_by_report[report] = report.prob_detect(self._places, no_covars)
        return self._prob_detect_by_report[report]
