"""One sensor's part in a scan: its detections, and what it means that there are no others."""
import datetime
import math
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.measurement import MeasurementModel
from stonesoup.sensor.sensor import Sensor
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

from ..core.jit import Array
from ..support.lazy import lazy
from . import clutter, coverage
from .calling import NO_CONTEXT, Context, StateFunction
from .family import Family, shape_of
from .measurements import Measurements
from .models import BatchModel, batch_model

MISS_FLOOR = 1e-30  # a certain detection that fails to come must not divide zero by zero
CLUTTER_FLOOR = 1e-12  # of the noise's peak density: stands in for no clutter at all

ProbDetect = float | Callable[[State], ArrayLike]
ClutterDensity: TypeAlias = float | Callable[[Detection], float] | ClutterModel | None


class SensorProtocol(Protocol):
    """A sensor's profile, or a component that stands in for one outside a tracker."""

    @property
    def prob_detect(self) -> ProbDetect: ...

    @property
    def clutter_spatial_density(self) -> ClutterDensity: ...


def clutter_of(sensor: SensorProtocol) -> ClutterDensity:
    """As it was given, or else that of the Stone Soup sensor that a profile is made from."""
    if sensor.clutter_spatial_density is not None:
        return sensor.clutter_spatial_density
    source = getattr(sensor, 'source', None)
    return getattr(source, 'clutter_spatial_density', getattr(source, 'clutter_model', None))


class Chances(NamedTuple):
    """For each kernel (K), or as one number where it is the same for all."""

    detect: Array | float  # the weight of a detection
    miss: Array | float
    quiet: Array | float  # the audibility after a miss


@dataclass(eq=False)
class Report:
    """An object causes at most one of its detections, whatever their models and times.

    Detections are numbered through the parts, in order. A silent sensor's report has no parts.
    """

    sensor: SensorProtocol
    parts: Sequence[Measurements] = ()
    context: Context = NO_CONTEXT  # its time is the one that the update leaves the objects at
    index: int = 0  # of the sensor
    group: int = 0
    #: For a sensor that reports objects one at a time: how many of its intervals have passed.
    exposure: float | None = None
    #: The objects that no earlier scan detected, this one's births included, over those births.
    undetected_ratio: float = 1.0
    #: (M): true for a detection whose new object the rest of the scan is known to refute.
    is_screened_out: Array | None = None
    #: The sensor's own model, if that has been read already. A stock one builds it each time.
    present_model: MeasurementModel | None = None

    def __post_init__(self) -> None:
        self.starts = [0]
        for part in self.parts:
            self.starts.append(self.starts[-1] + part.count)
        self.count = self.starts[-1]
        if len(self.parts) == 1:
            self.families = [self.family([0])]
            self.first_time = self.last_time = self.parts[0].timestamp

    @property
    def source(self) -> Sensor:
        return getattr(self.sensor, 'source', self.sensor)

    @property
    def name(self) -> str:
        """Of its sensor, for messages."""
        return getattr(self.sensor, 'name', None) or f'number {self.index + 1}'

    @property
    def timestamp(self) -> datetime.datetime | None:
        return self.context.timestamp

    @property
    def may_start(self) -> bool:
        """Whether any of its detections may yet be a new object."""
        return self.is_screened_out is None or not all(self.is_screened_out.tolist())

    def locate(self, detection: int) -> tuple[int, int]:
        """A detection's part, and its number there."""
        part = bisect_right(self.starts, detection) - 1
        return part, detection - self.starts[part]

    def members(self) -> list[Detection]:
        return [detection for part in self.parts for detection in part.members()]

    def _scaled(self, scale: float) -> list[BatchModel]:
        _, angles, keywords = self.context
        models, shared = [], dict[Hashable, BatchModel]()
        for part in self.parts:
            model = shared.get((id(part.model), part.angles))
            if model is None:
                model = batch_model(part.model, Context(part.timestamp, angles, keywords), scale)
                model = model.with_angles(part.angles)
                if model.serves_any_time:
                    shared[id(part.model), part.angles] = model
            models.append(model)
        return models

    @lazy
    def models(self) -> list[BatchModel]:
        """Of each part, with one Gaussian noise."""
        return self._scaled(getattr(self.sensor, '_overall_scale', 1.0))

    @lazy
    def noises(self) -> list[tuple[float, list[BatchModel]]]:
        """The Gaussians that the noise is a mixture of: each one's share, and its `models`."""
        noises = getattr(self.sensor, '_noises', ())
        return [(share, self._scaled(scale)) for share, scale in noises] or [(1.0, self.models)]

    def family(self, parts: Sequence[int]) -> Family:
        return Family.of(parts, self.parts, self.starts)

    def _grouped(self, parts: Iterable[int],
                 key: Callable[[BatchModel], Hashable]) -> list[Family]:
        groups: dict[Hashable, list[int]] = {}
        for part in parts:
            groups.setdefault(key(self.models[part]), []).append(part)
        return [self.family(members) for members in groups.values()]

    @lazy
    def families(self) -> list[Family]:
        """Usually there is one, since a sensor measures one kind of thing."""
        return self._grouped(range(len(self.parts)), shape_of)

    def by_model(self, family: Family) -> list[Family]:
        """The family, split so that only their times tell the detections of each apart."""
        first = self.models[family.parts[0]]
        if all([self.models[part] is first for part in family.parts]):
            return [family]
        return self._grouped(family.parts, id)

    def each_model(self) -> Iterator[tuple[Family, BatchModel, BatchModel]]:
        """The detections of each model, that model, and the sharpest of its family."""
        for family in self.families:
            sharpest = self.models[self.sharpest(family)]
            for member in self.by_model(family):
                yield member, self.models[member.parts[0]], sharpest

    def sharpest(self, family: Family) -> int:
        """The part with the least noise. Kernels that are cut for its model serve them all."""
        if len(family.parts) == 1:
            return family.parts[0]
        return max(family.parts, key=lambda part: self.models[part].log_scale)

    @lazy
    def first_time(self) -> datetime.datetime:
        return min(part.timestamp for part in self.parts)

    @lazy
    def last_time(self) -> datetime.datetime:
        return max(part.timestamp for part in self.parts)

    @lazy
    def log_clutter(self) -> Array:
        """The log density of false alarms at each detection, (M)."""
        if not self.parts:
            return np.empty(0)
        density = clutter_of(self.sensor)
        if density is None:
            raise ValueError(f'clutter_spatial_density is not set for sensor {self.name}: give '
                             'the false alarms in a scan for each unit of measurement space, or '
                             'a ClutterModel')
        if isinstance(density, ClutterModel):
            logs = list(map(self._log_clutter, self._modelled_clutter(density), self.parts,
                            self.models))
        else:
            logs = [self._log_clutter(density, *both) for both in zip(self.parts, self.models)]
        return logs[0] if len(logs) == 1 else np.concatenate(logs)

    def _modelled_clutter(self, source: ClutterModel) -> list[Array]:
        """The density at the detections of each part."""
        densities = np.empty(self.count)
        for family, model, _ in self.each_model():
            mapping = list(self.parts[family.parts[0]].model.mapping)
            densities[family.detections] = clutter.density(source, model, mapping, family.values)
        return np.split(densities, self.starts[1:-1])

    @staticmethod
    def _log_clutter(density: float | Array | Callable[[Detection], float], part: Measurements,
                     model: BatchModel) -> Array:
        if hasattr(density, 'for_model'):
            density = density.for_model(part.model)
        if callable(density):
            total = np.array([float(density(detection)) for detection in part.members()])
            if not (np.isfinite(total) & (total >= 0)).all():
                raise ValueError(f'clutter_spatial_density must give numbers, 0 or more, '
                                 f'not {total.tolist()}')
        elif isinstance(density, np.ndarray):
            total = np.full(part.count, density)
        elif density and part.learnt_clutter is None:
            return np.array([math.log(density)] * part.count)
        else:
            total = np.full(part.count, density, dtype=float)
        if part.learnt_clutter is not None:
            total = np.maximum(total, part.learnt_clutter)
        if np.count_nonzero(total) == part.count:
            return np.log(total)
        floor = np.log(CLUTTER_FLOOR) * len(part.values) + model.log_scale
        return np.log(total, out=np.full(part.count, floor), where=total > 0)

    @lazy
    def _sight(self) -> tuple[float | StateFunction, list[coverage.View]]:
        """The sensor's own `prob_detect`, and its view from each part's pose, if limited."""
        chance, source = self.sensor.prob_detect, self.source
        views = []
        if coverage.is_limited(source):
            views = coverage.views(source, self.present_model or source.measurement_model,
                                   [part.model for part in self.parts], self.context)
        if callable(chance):
            return StateFunction(chance, self.context._replace(keywords={})), views
        return float(chance), views

    @lazy
    def prob_uniform(self) -> float | None:
        """The chance of detecting an audible object, if that is the same everywhere."""
        chance, views = self._sight
        return chance if not views and isinstance(chance, float) else None

    def read_sensor(self) -> None:
        """Take now what is otherwise read on first use, since the sensor may go on to change."""
        if self.present_model is None and coverage.is_limited(self.source):
            self.present_model = self.source.measurement_model
        _ = self.noises, self._sight, self.log_clutter

    @property
    def view_key(self) -> Hashable:
        """Equal for reports whose `prob_detect` is sure to be the same function of the state."""
        chance, views = self._sight
        keys = [coverage.key_of(view) for view in views]
        return (chance, frozenset(keys)) if isinstance(chance, float) and all(keys) else self

    @lazy
    def prob_in_view(self) -> float | None:
        """The chance of detecting an object that is in view, if any limits to that are quick."""
        chance, views = self._sight
        return chance if isinstance(chance, float) and all(map(coverage.is_quick, views)) else None

    @property
    def newborn_miss(self) -> float | None:
        """The chance of missing a new object that is audible, if that is uniform."""
        if self.prob_uniform is None:
            return None
        return 1 - self.prob_uniform + MISS_FLOOR if self.exposure is None else 1.0

    def prob_detect(self, means: Array, covars: Array, part: int | None = None) -> Array | float:
        """For kernels of an audible object: from the pose of one part, or from any."""
        if self.prob_uniform is not None or not len(means):
            return self.prob_uniform or 0.0
        chance, views = self._sight
        detect = chance if isinstance(chance, float) else _checked(chance(means.T))
        if views:
            chosen = dict.fromkeys(views) if part is None else [views[part]]
            return detect * reduce(np.maximum, [view(means, covars) for view in chosen])
        return detect

    def prob_detect_by_part(self, means: Array, covars: Array, parts: Array) -> Array | float:
        """The same, from the pose of each kernel's own part."""
        views = self._sight[1]
        if len(set(views)) < 2:
            return self.prob_detect(means, covars)
        detect = np.empty(len(means))
        for part in np.unique(parts).tolist():
            rows = parts == part
            detect[rows] = self.prob_detect(means[rows], covars[rows], part)
        return detect

    def chances(self, detect: Array | float, audibility: Array, new: bool = False) -> Chances:
        """From `prob_detect`, and `audibility` (K, G) or (1, G). A `new` object has no past."""
        audible = audibility[:, self.group] if audibility.shape[1] else 1.0
        if self.exposure is None:
            lost = 1 - detect + MISS_FLOOR
        else:  # reports are a Poisson process, so silence counts by its length
            lost = 1.0 if new else np.exp(-detect * self.exposure) + MISS_FLOOR
            detect = detect * lost
        miss = 1 - audible + audible * lost
        return Chances(audible * detect, miss, audible * lost / miss)


def detection_starts(reports: Sequence[Report]) -> Array:
    """(R + 1): where each report's detections start, if they are numbered through all of them."""
    return np.array([0, *accumulate([report.count for report in reports])])


def _checked(chances: Array) -> Array:
    if len(chances) != 1:
        raise ValueError(f'prob_detect must give one number for a state, not {len(chances)}')
    if not (valid := (chances >= 0) & (chances <= 1)).all():
        raise ValueError(f'prob_detect must give numbers from 0 to 1, not {chances[~valid][0]}')
    return chances[0]
