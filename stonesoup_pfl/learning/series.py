r"""Find a *series* among detections: one in each of several scans, along a smooth curve.

Two detections predict a third by a straight line. If :math:`u` false alarms are to be expected at
least as near to the prediction as the third is, then that step has a likelihood ratio of about
:math:`1 / (10 u)` for an object. A series' score is the sum of the logs of its steps' ratios.
"""
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.jit import Array

LOG_NUM_SCALES = math.log(10)  # an object's u may be of any size, over ten or so powers of e
FALSE_SERIES_PROB = 1e-3  # how often clutter alone passes for a series
#: A series needs so many however rare clutter is, since the first detections of a new object that
#: is tracked may be left over too.
MIN_STEPS = 3


class Points(NamedTuple):
    """The M detections of one sensor and scan that no object accounts for."""

    seconds: Array  # (M)
    values: Array  # (M, z)
    noise_stds: Array  # (z)
    log_clutter: Array  # (M): the log intensity of false alarms at each


def num_triples(scans: Sequence[Points]) -> int:
    """Return the number of steps that `has_series` would score, which measures its work."""
    counts = [len(points.seconds) for points in scans]
    return sum(first * second * third
               for first, second, third in zip(counts, counts[1:], counts[2:]))


def has_series(scans: Sequence[Points]) -> bool:
    """Return whether any series scores more than clutter would, by dynamic programming."""
    if len(scans) < MIN_STEPS + 2:
        return False
    num_starts = sum(len(first.seconds) * len(second.seconds) for first, second in pairwise(scans))
    threshold = math.log(num_starts / FALSE_SERIES_PROB)
    max_step_score = threshold / (MIN_STEPS - 0.5)  # so that fewer steps cannot reach it
    # For each pair of detections in two successive scans: the best series that ends in them.
    scores = np.zeros((len(scans[0].seconds), len(scans[1].seconds)))
    for first, second, third in zip(scans, scans[1:], scans[2:]):
        step_scores = np.minimum(_log_ratios(first, second, third), max_step_score)
        scores = np.maximum((scores[:, :, None] + step_scores).max(axis=0), 0)
        if scores.max() > threshold:
            return True
    return False


def _log_ratios(first: Points, second: Points, third: Points) -> Array:
    """Return the log likelihood ratio of every step, with one axis for each scan's detections."""
    first_gaps = np.maximum(second.seconds - first.seconds[:, None], 1e-6)
    gap_ratios = (third.seconds - second.seconds[:, None]) / first_gaps[:, :, None]
    changes = second.values - first.values[:, None]
    predicted = second.values[:, None] + gap_ratios[..., None] * changes[:, :, None]
    distances = np.abs((third.values - predicted) / third.noise_stds).max(axis=3)
    # Noise alone puts it this far off, in standard deviations, so being nearer means nothing.
    distances = np.maximum(distances, np.sqrt(1 + (1 + gap_ratios)**2 + gap_ratios**2))
    log_volumes = len(third.noise_stds) * np.log(2 * distances) + np.log(third.noise_stds).sum()
    return -(third.log_clutter + log_volumes) - LOG_NUM_SCALES
