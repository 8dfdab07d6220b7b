"""Scans with far more detections than the model allows for: say so, and bound the work.

A report is *crowded* if the known objects leave it more detections than

    SPARE_DETECTIONS + MAX_EXCESS_FACTOR * (the mean number of its false alarms and births)

Under a true model that all but never happens. A scan is crowded if any of its reports is.
"""
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from ..batch.beliefs import Beliefs, is_among
from ..batch.report import Report

SPARE_DETECTIONS = 50
MAX_EXCESS_FACTOR = 5
#: In a crowded scan, the objects without a track share this many kernels.
MAX_KERNELS = 20_000
#: This many of those objects are kept, however many kernels they have.
MIN_OBJECTS = 10
#: The name of the warning, among those that a tracker has given.
WARNING = 'crowded'


def first_crowded(reports: Sequence[Report], known: Beliefs, birth_rate: float) -> Report | None:
    for report in reports:
        if report.count <= SPARE_DETECTIONS:
            continue
        unexplained = report.count - known.existence.sum()
        expected = birth_rate * report.undetected_ratio + _mean_false_alarms(report)
        if unexplained > SPARE_DETECTIONS + MAX_EXCESS_FACTOR * expected:
            return report
    return None


def _mean_false_alarms(report: Report) -> float:
    """The number of false alarms to expect, in the box that a report's detections span."""
    volumes = {}  # by the dimension of the measurement
    for ndim in {len(part.values) for part in report.parts}:
        values = np.hstack([part.values for part in report.parts if len(part.values) == ndim])
        volumes[ndim] = np.ptp(values, axis=1).prod()
    volume_by_detection = np.repeat(
        [volumes[len(part.values)] for part in report.parts], np.diff(report.starts))
    return float(np.mean(np.exp(report.log_clutter) * volume_by_detection))


def warn_once(report: Report, warned: set[str]) -> None:
    """Warn of a crowded report, unless that is among the warnings that have been given."""
    if WARNING in warned:
        return
    name = report.parts[0].sensor or report.name
    warnings.warn(
        f'sensor {name} has {report.count:,} detections at {report.timestamp}, far more than its '
        'clutter and the birth rate allow for. In such scans only the likeliest new objects are '
        'kept, and tracks may be false: raise clutter_rate (clutter_spatial_density) or '
        'birth_rate, or cluster repeated detections', stacklevel=4)
    warned.add(WARNING)


def keep_likeliest(beliefs: Beliefs, with_tracks: Collection[int]) -> Beliefs:
    """Keep the objects that have tracks, and the likeliest others that there is room for."""
    if len(beliefs.weights) <= MAX_KERNELS:
        return beliefs
    is_kept = is_among(beliefs.labels, list(with_tracks))
    others = np.flatnonzero(~is_kept)
    others = others[np.argsort(-beliefs.log_odds[others], kind='stable')]
    num_fitting = np.count_nonzero(beliefs.sizes[others].cumsum() <= MAX_KERNELS)
    is_kept[others[:max(num_fitting, MIN_OBJECTS)]] = True
    return beliefs.select(is_kept)
