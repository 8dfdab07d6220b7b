"""The probability of a trajectory's detections and misses, summed over its birth and its end.

Take an object that is first detected in scan a, and last in scan b. It may have been born in any
scan up to a, and may have lived unseen after b. Summed over all of those, the log weight of its
birth, survival, detections and misses is

    starts[a] + ends[b] + the sum of `log_detection_odds` over the reports that detected it

The first two terms count a miss in every report from a to b, and the odds turn some of those into
detections. `starts` holds the undetected intensity in scan a, and `ends` the probability of no
detection after scan b. So the object was alive in an earlier scan k with the probability
exp(starts[k] - starts[a]), and in a later one with the probability exp(ends[k] - ends[b]).
"""
from typing import NamedTuple

import numpy as np

from .association import log_add
from .jit import Array, compiled, scalar

MISS_FLOOR = 1e-30  # a certain detection that fails to come must not divide zero by zero
DETECTION_FLOOR = 1e-12  # the same, for a detection of an object that is out of view
DEATH_FLOOR = 1e-12  # and for the end of an object that survives for ever


class Scans(NamedTuple):
    """K scans, with R reports in order of scan.

    An object's *audibility* is the probability that a group of sensors can detect it at all.
    """

    report_starts: Array  # (K + 1): each scan's first report
    log_survivals: Array  # (K): from the scan before
    log_births: Array  # (K): the mean number of new objects
    #: (K): how much of an audibility's difference from `prob_audible` lasts from the scan before.
    memories: Array
    prob_audible: float  # in the long run
    groups: Array  # (R): of each report's sensor
    #: (R): for a sensor of events, the time that a report covers, in its intervals between events.
    #: It is negative for any other sensor.
    exposures: Array


class Life(NamedTuple):
    """The terms above, for the scans and reports in which one trajectory may be alive."""

    starts: Array  # by scan, as the next two are
    ends: Array
    totals: Array  # the log probability of surviving, and of being missed in every report so far
    log_detection_odds: Array  # by report: of a detection against a miss
    audibilities: Array  # (scans, G): after each scan


@scalar
def report_chances(prob_detect: float, exposure: float,
                   audible: float) -> tuple[float, float, float]:
    """The weights of a detection and of a miss, and the audibility after a miss."""
    # The next two are for an object that is audible. Floors are not added, since the compiler may
    # reorder a sum and so round them away.
    detect = max(prob_detect, DETECTION_FLOOR)
    missed = max(1 - prob_detect, MISS_FLOOR)
    if exposure >= 0:  # reports are a Poisson process, so silence counts by its length
        missed = max(np.exp(-prob_detect * exposure), MISS_FLOOR)
        detect *= missed
    miss = max(1 - audible + audible * missed, audible * missed)
    return max(audible, DETECTION_FLOOR) * detect, miss, audible * missed / miss


def life(scans: Scans, first: int, stop: int, first_seen: int, audibility: Array,
         prob_detect: Array, detected: Array) -> Life:
    """The terms for the scans from `first` to before `stop`.

    `prob_detect` and `detected` have an entry for each report of those scans. Up to the scan
    `first_seen`, the object starts each scan with `audibility` (G). After that, its audibility
    follows from its detections so far, so the terms are exact only for the detections that it has.
    """
    return Life(*_life(scans, first, stop, first_seen, audibility, prob_detect, detected))


@compiled
def _life(scans: Scans, first: int, stop: int, first_seen: int, audibility: Array,
          prob_detect: Array, detected: Array) -> tuple[Array, ...]:
    count = stop - first
    first_report = scans.report_starts[first]
    starts, ends, totals = np.empty(count), np.empty(count), np.empty(count)
    log_odds = np.empty(len(detected))
    audibilities = np.empty((count, len(audibility)))
    log_misses = np.zeros(count)  # of being missed in all the reports of each scan

    total = 0.0
    log_undetected = -np.inf  # the mean number of objects that no scan has yet detected
    for k in range(count):
        scan = first + k
        audible = audibilities[k]
        for group in range(len(audible)):
            audible[group] = audibility[group]
            if scan > first_seen:
                audible[group] = scans.prob_audible + scans.memories[scan] * (
                    audibilities[k - 1, group] - scans.prob_audible)
        for report in range(scans.report_starts[scan], scans.report_starts[scan + 1]):
            row = report - first_report
            group = scans.groups[report]
            detect, miss, audible_after_miss = report_chances(
                prob_detect[row], scans.exposures[report], audible[group])
            log_odds[row] = np.log(detect / miss)
            log_misses[k] += np.log(miss)
            audible[group] = 1.0 if detected[row] else audible_after_miss
        total += scans.log_survivals[scan]
        log_undetected += scans.log_survivals[scan]
        log_undetected = log_add(scans.log_births[scan], log_undetected)
        starts[k] = log_undetected - total
        log_undetected += log_misses[k]
        total += log_misses[k]
        totals[k] = total

    # The probability of no later detection. The object must end by `stop`, unless the scans do.
    log_unseen = 0.0 if stop == len(scans.log_births) else -np.inf
    for k in range(count - 1, -1, -1):
        if first + k + 1 < len(scans.log_births):
            log_survival = scans.log_survivals[first + k + 1]
            log_death = np.log(max(-np.expm1(log_survival), DEATH_FLOOR))
            log_unseen = log_add(log_death, log_survival + log_unseen)
        ends[k] = totals[k] + log_unseen
        log_unseen += log_misses[k]
    return starts, ends, totals, log_odds, audibilities
