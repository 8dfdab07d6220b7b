"""The figures of a tracker's model that make a sample likeliest, for any sensors and motion."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from . import presence
from .sample import Sample

FEWEST_ROWS = 20  # beyond those that place the nodes: with fewer, nothing is estimated
#: A real track is held to have the root of the usual number of detected scans, but at most this.
SHORTEST = {False: 3, True: 25}
#: A run's noise was wide enough if the estimate is under this share of it. Otherwise gates have
#: cut the residuals short.
AMPLE = 0.6
CAUTION = 2.5  # factor on the estimate, for a run that has to be wide enough
#: A sensor gets a detection rate of its own if that differs by this much, and by so many errors.
DIFFERENT, SURE = 0.2, 5.0


class Counts(NamedTuple):
    """What needs no paths."""

    hearing: presence.Hearing
    detection_rate: float  # of most sensors, while an object is audible
    detection_rates: Array  # of each: the same, unless it plainly differs
    clutter_rates: Array  # of each sensor, in a scan
    least_length: int
    birth_rate: float
    prob_survival: float


def is_enough(sample: Sample) -> bool:
    return len(sample.rows.nodes) >= FEWEST_ROWS and sample.follows.sum() >= 3


def count(sample: Sample, groups: Sequence[int], num_scans: int,
          errors_last: bool = False) -> Counts:
    """`num_scans` includes the empty scans that were passed over.

    Where errors last, so do false tracks, and a real one is held to be longer.
    """
    hearing = presence.hearing(sample, groups)
    looks, hits, _ = presence.detection_rates(sample, hearing.audible)
    lengths = np.bincount(sample.tracks, sample.hits.any(axis=1))
    least = int(min(np.sqrt(_weighted_median(lengths, lengths)), SHORTEST[errors_last]))
    born, ended, lived = presence.comings_and_goings(sample, least)
    # Half a count more in each keeps a chance from 0 and 1.
    own = (hits + 0.5) / (looks + 1)
    usual = _weighted_median(own, hits + 0.5)
    differs = np.abs(own - usual) > np.maximum(
        DIFFERENT, SURE * np.sqrt(np.maximum(usual * (1 - usual), own * (1 - own)) / (looks + 1)))
    common = float((hits[~differs].sum() + 0.5) / (looks[~differs].sum() + 1))
    return Counts(hearing, common, np.where(differs, own, common),
                  (sample.unexplained().sum(axis=0) + 0.5) / len(sample.notes), least,
                  (born + 0.5) / num_scans, 1 - (ended + 0.5) / (lived + 1))


def _weighted_median(values: Array, weights: Array) -> float:
    order = values.argsort(kind='stable')
    return float(values[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]])
