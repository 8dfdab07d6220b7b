"""The measurements that objects took from the reports of a scan, as one array for each time."""
import datetime
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..core import accounts
from ..core.jit import Array
from .report import Report
from .stack import Stack, stack_of, stacked


class Choices(NamedTuple):
    """What J objects took from S parts that are of one time."""

    timestamp: datetime.datetime
    reports: list[Report]  # of each part
    stack: Stack
    values: Array  # (Z, J), with NaN where an object took none of a part's detections


class Menu:
    """Parts of one time. Each is given as its report's number, and its own number there."""

    def __init__(self, reports: Sequence[Report], parts: Sequence[tuple[int, int]]) -> None:
        self.reports = [reports[number] for number, _ in parts]
        own = [(reports[number].parts[part], reports[number].models[part],
                (number, reports[number].starts[part])) for number, part in parts]
        measurements, self.models, places = zip(*own)
        self.timestamp, values = measurements[0].timestamp, [one.values for one in measurements]
        starts = np.array([0, *accumulate([one.shape[1] for one in values])])
        self._arrays = np.array(places), starts, stack_of(self.models).rows, stacked(values, 1)

    def chosen(self, taken: Array) -> Choices | None:
        """From each object's detection in each report, (J, R). Unused parts are left out."""
        values, used = accounts.measurements_taken(taken, *self._arrays)
        if not len(used):
            return None
        return Choices(self.timestamp, [self.reports[part] for part in used.tolist()],
                       stack_of([self.models[part] for part in used.tolist()]), values)


def choices_by_time(reports: Sequence[Report], taken: Array) -> list[Choices]:
    by_time: dict[datetime.datetime, list[tuple[int, int]]] = {}
    for number, report in enumerate(reports):
        for index, part in enumerate(report.parts):
            by_time.setdefault(part.timestamp, []).append((number, index))
    return [own for parts in by_time.values() if (own := Menu(reports, parts).chosen(taken))]
