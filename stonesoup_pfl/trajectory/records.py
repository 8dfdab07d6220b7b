"""What the score needs of one scan: its detections, its reports, and how objects came and went."""
import datetime
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..batch.measurements import Measurements
from ..batch.model_base import BatchModel
from ..batch.report import Report
from ..core.jit import Array
from ..support.instants import instant


class RecordedPart(NamedTuple):
    """The detections of a report that share a time and a model, with that model's noise."""

    part: Measurements
    model: BatchModel  # with the narrow Gaussian of its noise
    sensor: int
    report: int  # its number in its scan
    tail_prob: float  # of the wide Gaussian
    tail_scale: float  # the wide Gaussian's standard deviation, over the narrow one's


class ScanRecord(NamedTuple):
    """One scan of R reports. Detections are numbered on through the whole recording."""

    stamp: datetime.datetime
    first_detection: int
    parts: list[RecordedPart]
    log_clutter: Array  # the intensity of clutter at each detection
    groups: Array  # (R), as in `lives.Scans`
    exposures: Array  # (R), likewise
    prob_detect: Array  # (R), or NaN where it depends on the state
    #: For each report that has such a NaN: a report with the same field of view, to ask instead.
    views: dict[int, Report]
    # `Population.complete` fills in the rest.
    log_survival: float = 0.0  # since the last scan
    num_births: float = 0.0
    memory: float = 0.0  # as in `lives.Scans`

    @classmethod
    def of(cls, stamp: datetime.datetime, reports: Sequence[Report], first_detection: int,
           known_views: dict[Hashable, Report]) -> 'ScanRecord':
        """Any new fields of view are added to the `known_views`, for later scans to share."""
        parts, exposures, prob_detect, views = [], [], [], {}
        for number, report in enumerate(reports):
            parts += _recorded_parts(report, number)
            exposures.append(-1.0 if report.exposure is None else report.exposure)
            prob_uniform = report.prob_uniform
            if prob_uniform is None:
                prob_detect.append(math.nan)
                views[number] = known_views.setdefault(report.view_key, report)
            else:
                prob_detect.append(prob_uniform)
        log_clutter = np.concatenate([np.empty(0), *(report.log_clutter for report in reports)])
        groups = np.array([report.group for report in reports], np.int64)
        return cls(stamp, first_detection, parts, log_clutter, groups, np.array(exposures, float),
                   np.array(prob_detect, float), views)

    @property
    def time(self) -> datetime.datetime:
        return instant(self.stamp)


def _recorded_parts(report: Report, number: int) -> list[RecordedPart]:
    narrow_models = report.noises[0].models
    tail_prob, tail_scale = 0.0, 1.0
    if len(report.noises) > 1 and narrow_models:
        tail_prob, wide_models = report.noises[1]
        tail_scale = float(wide_models[0].noise_factor[0, 0] / narrow_models[0].noise_factor[0, 0])
    return [RecordedPart(part, model, report.index, number, tail_prob, tail_scale)
            for part, model in zip(report.parts, narrow_models)]
