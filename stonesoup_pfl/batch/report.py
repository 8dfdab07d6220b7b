"""One sensor's report in a scan: its detections, and what it means that there are no others.

A report works out on first use what an update needs of its sensor: the batch models, the density
of clutter, and the probability of detection. That probability is a product,

    audibility * prob_detect * share of the kernel that is in view,

where the *audibility* is the probability that the sensor's group can detect the object at all.

A sensor with a `report_interval` reports each object as a Poisson process. Its *exposure* e is the
number of those intervals that a report covers, and it misses an object with probability
exp(-e prob_detect) in place of 1 - prob_detect.
"""
import datetime
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.measurement import MeasurementModel
from stonesoup.sensor.sensor import Sensor
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

from ..core.jit import Array
from ..core.lives import MISS_FLOOR
from ..support.lazy import lazy
from . import clutter, clutter_model, coverage
from .calling import NO_CONTEXT, Context, StateFunction
from .clutter import ClutterDensity
from .family import Family, family_key
from .measurements import Measurements
from .model_base import BatchModel
from .models import batch_model

ProbDetect = float | Callable[[State], ArrayLike]


class SensorProtocol(Protocol):
    """A sensor's profile, or a component that stands in for one outside a tracker."""

    @property
    def prob_detect(self) -> ProbDetect: ...

    @property
    def clutter_spatial_density(self) -> ClutterDensity: ...


def clutter_of(sensor: SensorProtocol) -> ClutterDensity:
    """Return the clutter that a profile was given, or else that of its Stone Soup sensor."""
    if sensor.clutter_spatial_density is not None:
        return sensor.clutter_spatial_density
    source = getattr(sensor, 'source', None)
    return getattr(source, 'clutter_spatial_density', getattr(source, 'clutter_model', None))


class NoiseComponent(NamedTuple):
    """One Gaussian of a sensor's noise, which with heavy tails is a mixture of two."""

    share: float
    models: list[BatchModel]  # of each part, with that Gaussian as their noise


class Chances(NamedTuple):
    """Each is an array (K) over the kernels, or one number where it is the same for all."""

    detect: Array | float  # the weight of a detection
    miss: Array | float  # and that of none
    audibility_after_miss: Array | float


@dataclass(eq=False)
class Report:
    """Detections of which an object causes at most one, whatever their models and times.

    They are numbered through the parts, in order. A silent sensor's report has no parts.
    """

    sensor: SensorProtocol
    parts: Sequence[Measurements] = ()
    context: Context = NO_CONTEXT  # its time is the one that the update leaves the objects at
    index: int = 0  # of the sensor
    group: int = 0
    exposure: float | None = None  # None unless the sensor has a `report_interval`
    #: The objects that no earlier scan detected, this one's births included, over those births.
    undetected_ratio: float = 1.0
    #: (M): true for a detection whose new object the rest of the scan is known to refute.
    is_screened_out: Array | None = None
    #: The sensor's own model, if that has been read already. A stock one builds it each time.
    present_model: MeasurementModel | None = None

    def __post_init__(self) -> None:
        #: The number of each part's first detection, and then the count of them all.
        self.starts = [0]
        for part in self.parts:
            self.starts.append(self.starts[-1] + part.count)
        self.count = self.starts[-1]
        if len(self.parts) == 1:  # the usual case, which need not wait for the lazy properties
            self.families = [self.family([0])]
            self.first_time = self.last_time = self.parts[0].timestamp

    @property
    def source(self) -> Sensor:
        """What the profile was made from, or else the sensor itself."""
        return getattr(self.sensor, 'source', self.sensor)

    @property
    def name(self) -> str:
        """What messages call its sensor."""
        return getattr(self.sensor, 'name', None) or f'number {self.index + 1}'

    @property
    def timestamp(self) -> datetime.datetime | None:
        return self.context.timestamp

    @lazy
    def first_time(self) -> datetime.datetime:
        return min(part.timestamp for part in self.parts)

    @lazy
    def last_time(self) -> datetime.datetime:
        return max(part.timestamp for part in self.parts)

    @property
    def may_start(self) -> bool:
        """Whether any of its detections may yet be a new object."""
        return self.is_screened_out is None or not all(self.is_screened_out.tolist())

    def locate(self, detection: int) -> tuple[int, int]:
        """Return the number of a detection's part, and its own number within that part."""
        part = bisect_right(self.starts, detection) - 1
        return part, detection - self.starts[part]

    def members(self) -> list[Detection]:
        return [detection for part in self.parts for detection in part.members()]

    def read_sensor(self) -> None:
        """Read at once what is otherwise read on first use, since the sensor may yet change."""
        if self.present_model is None and coverage.is_limited(self.source):
            self.present_model = self.source.measurement_model
        _ = self.noises, self._prob_and_views, self.log_clutter

    # The measurement models.

    @lazy
    def models(self) -> list[BatchModel]:
        """The model of each part, with one Gaussian that has the variance of the whole noise."""
        return self._batch_models(getattr(self.sensor, '_overall_scale', 1.0))

    @lazy
    def noises(self) -> list[NoiseComponent]:
        """The Gaussians that the noise is a mixture of. The tail, if there is one, is last."""
        mixture = getattr(self.sensor, '_noise_mixture', ())
        if not mixture:
            return [NoiseComponent(1.0, self.models)]
        return [NoiseComponent(share, self._batch_models(scale)) for share, scale in mixture]

    def _batch_models(self, noise_scale: float) -> list[BatchModel]:
        _, angles, keywords = self.context
        models = []
        shared_models: dict[Hashable, BatchModel] = {}
        for part in self.parts:
            key = id(part.model), part.angles
            model = shared_models.get(key)
            if model is None:
                context = Context(part.timestamp, angles, keywords)
                model = batch_model(part.model, context, noise_scale).with_angles(part.angles)
                if model.serves_any_time:
                    shared_models[key] = model
            models.append(model)
        return models

    def family(self, parts: Sequence[int]) -> Family:
        return Family.of(parts, self.parts, self.starts)

    @lazy
    def families(self) -> list[Family]:
        """All its parts, by family. Usually there is one: a sensor measures one kind of thing."""
        return self._group_parts(range(len(self.parts)), family_key)

    def by_model(self, family: Family) -> list[Family]:
        """Split a family into ones that each have one model, and so differ only in their times."""
        first_model = self.models[family.parts[0]]
        if all([self.models[part] is first_model for part in family.parts]):
            return [family]
        return self._group_parts(family.parts, id)

    def _group_parts(self, parts: Iterable[int],
                     key: Callable[[BatchModel], Hashable]) -> list[Family]:
        groups: dict[Hashable, list[int]] = {}
        for part in parts:
            groups.setdefault(key(self.models[part]), []).append(part)
        return [self.family(members) for members in groups.values()]

    def each_model(self) -> Iterator[tuple[Family, BatchModel, BatchModel]]:
        """Yield the detections of each model, that model, and the sharpest one of its family."""
        for family in self.families:
            sharpest = self.models[self.sharpest(family)]
            for subfamily in self.by_model(family):
                yield subfamily, self.models[subfamily.parts[0]], sharpest

    def sharpest(self, family: Family) -> int:
        """Return the part with the least noise. Kernels that are split for its model serve all."""
        if len(family.parts) == 1:
            return family.parts[0]
        return max(family.parts, key=lambda part: self.models[part].log_scale)

    # Clutter.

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
            densities = self._densities_by_part(density)
            by_part = [clutter.log_densities(densities[index], part, self.models[index])
                       for index, part in enumerate(self.parts)]
        else:
            by_part = [clutter.log_densities(density, part, model)
                       for part, model in zip(self.parts, self.models)]
        return by_part[0] if len(by_part) == 1 else np.concatenate(by_part)

    def _densities_by_part(self, stock_clutter: ClutterModel) -> list[Array]:
        densities = np.empty(self.count)
        for family, model, _ in self.each_model():
            mapping = list(self.parts[family.parts[0]].model.mapping)
            densities[family.detections] = clutter_model.density(
                stock_clutter, model, mapping, family.values)
        return np.split(densities, self.starts[1:-1])

    # The probability of detection. Only `chances` takes the audibility into account.

    @lazy
    def _prob_and_views(self) -> tuple[float | StateFunction, list[coverage.View]]:
        """The sensor's `prob_detect`, and its view from each part's pose if it has limits."""
        prob, source = self.sensor.prob_detect, self.source
        views = []
        if coverage.is_limited(source):
            views = coverage.views(source, self.present_model or source.measurement_model,
                                   [part.model for part in self.parts], self.context)
        if callable(prob):
            return StateFunction(prob, self.context._replace(keywords={})), views
        return float(prob), views

    @lazy
    def prob_uniform(self) -> float | None:
        """The probability of detection if it is the same everywhere, and otherwise None."""
        prob, views = self._prob_and_views
        return prob if not views and isinstance(prob, float) else None

    @lazy
    def prob_in_view(self) -> float | None:
        """The probability within the view. None if it varies there, or if the view is slow."""
        prob, views = self._prob_and_views
        if not isinstance(prob, float):
            return None
        for view in views:
            if not coverage.is_quick(view):
                return None
        return prob

    @property
    def view_key(self) -> Hashable:
        """Equal for reports whose `prob_detect` is sure to be the same function of the state."""
        prob, views = self._prob_and_views
        keys = [coverage.key_of(view) for view in views]
        if isinstance(prob, float) and None not in keys:
            return prob, frozenset(keys)
        return self

    @property
    def newborn_miss(self) -> float | None:
        """The probability of missing a new object if it is the same everywhere, or else None."""
        if self.prob_uniform is None:
            return None
        return 1 - self.prob_uniform + MISS_FLOOR if self.exposure is None else 1.0

    def prob_detect(self, means: Array, covars: Array, part: int | None = None) -> Array | float:
        """Return each kernel's probability of detection, if its object is audible.

        It is from the pose of one `part`, or else from whichever pose sees that kernel best.
        """
        if self.prob_uniform is not None:
            return self.prob_uniform
        if not len(means):
            return 0.0
        prob, views = self._prob_and_views
        detect = prob if isinstance(prob, float) else _check_prob_detect(prob(means.T))
        if not views:
            return detect
        if part is not None:
            return detect * views[part](means, covars)
        first_view, *other_views = dict.fromkeys(views)
        in_view = first_view(means, covars)
        for view in other_views:
            in_view = np.maximum(in_view, view(means, covars))
        return detect * in_view

    def prob_detect_by_part(self, means: Array, covars: Array, parts: Array) -> Array | float:
        """Return `prob_detect` for each kernel from the pose of its own part, in `parts` (K)."""
        _, views = self._prob_and_views
        if len(set(views)) < 2:
            return self.prob_detect(means, covars)
        detect = np.empty(len(means))
        for part in np.unique(parts).tolist():
            in_part = parts == part
            detect[in_part] = self.prob_detect(means[in_part], covars[in_part], part)
        return detect

    def chances(self, detect: Array | float, audibility: Array, new: bool = False) -> Chances:
        """Combine the result of `prob_detect` with the `audibility`, (K, G) or (1, G).

        A `new` object was not there during the exposure, so that is not held against it.
        """
        audible = audibility[:, self.group] if audibility.shape[1] else 1.0
        if self.exposure is None:
            miss_if_audible = 1 - detect + MISS_FLOOR
        else:
            miss_if_audible = 1.0 if new else np.exp(-detect * self.exposure) + MISS_FLOOR
            detect = detect * miss_if_audible  # one report, after a silence
        miss = 1 - audible + audible * miss_if_audible
        return Chances(audible * detect, miss, audible * miss_if_audible / miss)


def detection_starts(reports: Sequence[Report]) -> Array:
    """Return where each report's detections start, if they are numbered through all, (R + 1)."""
    return np.array([0, *accumulate([report.count for report in reports])])


def _check_prob_detect(values: Array) -> Array:
    """Return the one row of probabilities that a user's function should have given."""
    if len(values) != 1:
        raise ValueError(f'prob_detect must give one number for a state, not {len(values)}')
    is_valid = (values >= 0) & (values <= 1)
    if not is_valid.all():
        raise ValueError(f'prob_detect must give numbers from 0 to 1, not {values[~is_valid][0]}')
    return values[0]
