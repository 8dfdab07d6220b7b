"""The chance of a trajectory's pattern of detections and misses, with its unseen life summed out.

With detections from scan a to scan b, its log is

    starts[a] + ends[b] + the sum of `log_gains` over the reports that detected it

That counts a miss in every report from a to b, and each gain turns one into a detection. `starts`
holds the intensity of the objects that no earlier scan has detected, and `ends` the chance of no
later detection. So the object was alive in an earlier scan k with the chance exp(starts[k] -
starts[a]), and in a later one with the chance exp(ends[k] - ends[b]).
"""
from typing import NamedTuple

import numpy as np

from .association import log_add
from .jit import Array, compiled, scalar

MISS_FLOOR = 1e-30  # a certain detection that fails to come must not divide zero by zero
DETECTION_FLOOR = 1e-12  # the same, for a detection of an object that is out of view
DEATH_FLOOR = 1e-12  # and for the end of an object that survives for ever


class Scans(NamedTuple):
    """K scans, with R reports in order of scan."""

    report_starts: Array  # (K + 1)
    log_survivals: Array  # (K), from the scan before
    log_births: Array  # (K): the mean number of new objects
    memories: Array  # (K): how much of an object's audibility lasts from the scan before
    prob_audible: float  # in the long run
    groups: Array  # (R)
    exposures: Array  # (R): negative for a sensor that is not one of events


class Life(NamedTuple):
    """For the scans and reports of one trajectory's span."""

    starts: Array
    ends: Array
    totals: Array  # up to each scan: the sum of the logs of survival, and of a miss in each report
    log_gains: Array
    audibilities: Array  # (scans, G), after each


@scalar
def report_chances(prob_detect: float, exposure: float,
                   audible: float) -> tuple[float, float, float]:
    """The weights of a detection and of a miss, and the audibility after a miss."""
    # Floors are not added, since the compiler may reorder a sum and so round them away.
    detect, lost = max(prob_detect, DETECTION_FLOOR), max(1 - prob_detect, MISS_FLOOR)
    if exposure >= 0:  # reports are a Poisson process, so silence counts by its length
        lost = max(np.exp(-prob_detect * exposure), MISS_FLOOR)
        detect *= lost
    miss = max(1 - audible + audible * lost, audible * lost)
    return max(audible, DETECTION_FLOOR) * detect, miss, audible * lost / miss


def life(scans: Scans, first: int, stop: int, first_seen: int, audibility: Array,
         prob_detect: Array, detected: Array) -> Life:
    """Over the scans from `first` to before `stop`, whose reports have the last two arrays.

    Up to the scan `first_seen`, the object starts each with `audibility` (G). After it, that
    follows from its detections so far, so the terms are exact only for those that it has.
    """
    return Life(*_life(scans, first, stop, first_seen, audibility, prob_detect, detected))


@compiled
def _life(scans: Scans, first: int, stop: int, first_seen: int, audibility: Array,
          prob_detect: Array, detected: Array) -> tuple[Array, ...]:
    count, offset = stop - first, scans.report_starts[first]
    starts, ends, totals = np.empty(count), np.empty(count), np.empty(count)
    misses = np.zeros(count)
    log_gains, audibilities = np.empty(len(detected)), np.empty((count, len(audibility)))
    total, log_undetected = 0.0, -np.inf
    for k in range(count):
        scan, audible = first + k, audibilities[k]
        for group in range(len(audible)):
            audible[group] = audibility[group]
            if scan > first_seen:
                audible[group] = scans.prob_audible + scans.memories[scan] * (
                    audibilities[k - 1, group] - scans.prob_audible)
        for report in range(scans.report_starts[scan], scans.report_starts[scan + 1]):
            group = scans.groups[report]
            detect, miss, quiet = report_chances(
                prob_detect[report - offset], scans.exposures[report], audible[group])
            log_gains[report - offset] = np.log(detect / miss)
            misses[k] += np.log(miss)
            audible[group] = 1.0 if detected[report - offset] else quiet
        total += scans.log_survivals[scan]
        log_undetected += scans.log_survivals[scan]
        log_undetected = log_add(scans.log_births[scan], log_undetected)
        starts[k] = log_undetected - total
        log_undetected += misses[k]
        total += misses[k]
        totals[k] = total

    log_unseen = 0.0 if stop == len(scans.log_births) else -np.inf
    for k in range(count - 1, -1, -1):
        if first + k + 1 < len(scans.log_births):
            log_survival = scans.log_survivals[first + k + 1]
            log_unseen = log_add(np.log(max(-np.expm1(log_survival), DEATH_FLOOR)),
                                 log_survival + log_unseen)
        ends[k] = totals[k] + log_unseen
        log_unseen += misses[k]
    return starts, ends, totals, log_gains, audibilities
