r"""Find a series among detections: one in each of several scans, along a smooth curve.

Two detections predict a third by a straight line. If :math:`u` false alarms are to be expected at
least as near to the prediction as the third is, then that step has a likelihood ratio of about
:math:`1 / (10 u)` for an object. A series' score is the sum of the logs of its steps' ratios.
"""
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.jit import Array

LOG_SCALES = math.log(10)  # an object's u may be of any size, over ten or so powers of e
FALSE_SERIES = 1e-3  # how often clutter alone passes for a series
FEWEST_STEPS = 3  # however rare clutter is, since a new object's first detections may be left over


class Points(NamedTuple):
    """The M detections of one sensor and scan that no object accounts for."""

    seconds: Array  # (M)
    values: Array  # (M, z)
    noise_stds: Array  # (z)
    log_clutter: Array  # (M)


def num_triples(scans: Sequence[Points]) -> int:
    """The work of `has_series`."""
    counts = [len(points.seconds) for points in scans]
    return sum(a * b * c for a, b, c in zip(counts, counts[1:], counts[2:]))


def has_series(scans: Sequence[Points]) -> bool:
    if len(scans) < FEWEST_STEPS + 2:
        return False
    num_starts = sum(len(a.seconds) * len(b.seconds) for a, b in zip(scans, scans[1:]))
    needed = math.log(num_starts / FALSE_SERIES)
    # For each pair of detections in two successive scans: the best series that ends in them.
    scores = np.zeros((len(scans[0].seconds), len(scans[1].seconds)))
    for first, second, third in zip(scans, scans[1:], scans[2:]):
        steps = np.minimum(_log_ratios(first, second, third), needed / (FEWEST_STEPS - 0.5))
        scores = np.maximum((scores[:, :, None] + steps).max(axis=0), 0)
        if scores.max() > needed:
            return True
    return False


def _log_ratios(first: Points, second: Points, third: Points) -> Array:
    """For each triple of detections: (A, B, C)."""
    before = np.maximum(second.seconds - first.seconds[:, None], 1e-6)
    reach = (third.seconds - second.seconds[:, None]) / before[:, :, None]
    change = second.values - first.values[:, None]
    predicted = second.values[:, None] + reach[..., None] * change[:, :, None]
    distances = np.abs((third.values - predicted) / third.noise_stds).max(axis=3)
    # Noise alone puts it this far off, in standard deviations, so being nearer means nothing.
    distances = np.maximum(distances, np.sqrt(1 + (1 + reach)**2 + reach**2))
    log_volumes = len(third.noise_stds) * np.log(2 * distances) + np.log(third.noise_stds).sum()
    return -(third.log_clutter + log_volumes) - LOG_SCALES
