"""Scans with far more detections than the model allows for: say so, and bound the work."""
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from ..batch.beliefs import Beliefs, is_among
from ..batch.report import Report

#: A report is crowded if known objects leave more detections than the first, plus the second
#: times those of its clutter and births. Under a true model that all but never happens.
SPARE, FACTOR = 50, 5
MOST_KERNELS = 20_000  # of the objects without a track, in a crowded scan
FEWEST_OBJECTS = 10  # of those, that are kept however large they are
WARNING = 'crowded'  # its name among those that a tracker has given


def crowded(reports: Sequence[Report], known: Beliefs, birth_rate: float) -> Report | None:
    """The first of the reports that is, if any."""
    for report in reports:
        if report.count > SPARE and report.count - known.existence.sum() > SPARE + FACTOR * (
                birth_rate * report.undetected_ratio + _false_alarms(report)):
            return report
    return None


def warn_once(report: Report, warned: set[str]) -> None:
    if WARNING in warned:
        return
    name = report.parts[0].sensor or report.name
    warnings.warn(
        f'sensor {name} has {report.count:,} detections at {report.timestamp}, far more than its '
        'clutter and the birth rate allow for. In such scans only the likeliest new objects are '
        'kept, and tracks may be false: raise clutter_rate (clutter_spatial_density) or '
        'birth_rate, or cluster repeated detections', stacklevel=4)
    warned.add(WARNING)


def _false_alarms(report: Report) -> float:
    """Their mean number within the span of the detections."""
    volumes = {size: np.ptp(np.hstack([part.values for part in report.parts
                                       if len(part.values) == size]), axis=1).prod()
               for size in {len(part.values) for part in report.parts}}
    return float(np.mean(np.exp(report.log_clutter) * np.repeat(
        [volumes[len(part.values)] for part in report.parts], np.diff(report.starts))))


def likeliest(beliefs: Beliefs, with_tracks: Collection[int]) -> Beliefs:
    """The objects that have tracks, and as many of the likeliest others as there is room for."""
    if len(beliefs.weights) <= MOST_KERNELS:
        return beliefs
    kept = is_among(beliefs.labels, list(with_tracks))
    others = np.flatnonzero(~kept)[np.argsort(-beliefs.log_odds[~kept], kind='stable')]
    room = np.count_nonzero(beliefs.sizes[others].cumsum() <= MOST_KERNELS)
    kept[others[:max(room, FEWEST_OBJECTS)]] = True
    return beliefs.select(kept)
