"""Tell a track that has a position from one that has only a direction."""
import datetime
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import TrackFeeder
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.state import State
from stonesoup.types.track import Track

from ..batch.calling import Context
from ..batch.hypotheses import ScanHypothesis
from ..batch.models import batch_model
from ..batch.stack import stack_of
from ..core import expansion
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from ..support import checks
from ..support.angular import angles_of
from ..support.instants import instant
from ..types import moments_of
from ..writer import TWO_PLACES
from .two_places import RENEWAL, PlaceDoubt, Prior, both_peaks, prior_of


class _Hearing:
    """The models that have lately detected one track, and the verdict on them."""

    def __init__(self, prior: Prior | None) -> None:
        self.doubt = PlaceDoubt(prior) if prior else None
        self.last_heard: dict[MeasurementModel, datetime.datetime] = {}
        #: The same models, as they were at the last change. It is empty unless all are of delays.
        self.delay_models: list[TDOAMeasurementModel] = []
        self.judged_at: list[float] | None = None  # the position, if these models have a verdict
        self.reach = self.error = 0.0

    def note(self, models: Iterable[MeasurementModel], time: datetime.datetime,
             oldest: datetime.datetime) -> None:
        """Take in a scan's models, and forget those that were last heard before `oldest`."""
        count = len(self.last_heard)
        self.last_heard.update(dict.fromkeys(models, time))
        if len(self.last_heard) == count and min(self.last_heard.values(), default=time) >= oldest:
            return
        self.last_heard = {model: heard for model, heard in self.last_heard.items()
                           if heard >= oldest}
        delays = [model for model in self.last_heard if isinstance(model, TDOAMeasurementModel)]
        self.delay_models = delays if len(delays) == len(self.last_heard) else []
        self.judged_at = None

    def has_range(self, state: State, mean: Array, covar: Array,
                  max_relative_error: float) -> bool:
        if not self.last_heard:
            return False
        axes = list(next(iter(self.last_heard)).mapping)
        position = [mean.item(axis) for axis in axes]
        if self.judged_at is None or math.dist(position, self.judged_at) > RENEWAL * self.reach:
            self.judged_at = position
            self.reach, self.error = _geometry(self.last_heard, state, mean, covar)
        spread = math.sqrt(abs(sum([covar.item(axis, axis) for axis in axes])))
        return max(self.error, spread) <= max_relative_error * self.reach

    def judge(self, state: State, max_relative_error: float) -> tuple[bool, Array | None]:
        """Whether the state has a range, and its two places if it has two."""
        mean, covar = [np.asarray(moment, dtype=float) for moment in moments_of(state)]
        has_range = self.has_range(state, mean, covar, max_relative_error)
        if self.doubt is None or not self.delay_models:
            return has_range, None
        if has_range:
            return True, self.doubt.two_places(self.delay_models, mean[:, 0], covar)
        self.doubt.forget()
        return False, both_peaks(self.delay_models, state)


class LocatedTrackFeeder(TrackFeeder):
    """Sets ``metadata['located']`` on the tracks of a :class:`MultisensorTracker`.

    A small array gives a direction and no range. A filter that hears an object on one array still
    reports a position, and may grow too sure of it. So a state counts as located only if both its
    own covariance and the sensors that lately detected it fix the position on every axis.

    Three receivers, or any number in one plane, may give two places the same delays. A state is
    then located only if the tracker's birth density or bounds, or the track's own past, rule the
    other out. Otherwise ``metadata['two_places']`` has a row for each.
    """

    window: datetime.timedelta = Property(doc='How long a detection counts for.')
    max_relative_error: float = Property(
        default=0.15, doc='Largest standard deviation, over the mean distance to the receivers.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.interval('window', self.window)
        checks.positive('max_relative_error', self.max_relative_error)

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        hearings: dict[Track, _Hearing] = {}
        sensors = getattr(self.reader, 'sensors', ())
        self._sizes = Counter(sensor.group for sensor in sensors)
        self._groups = {sensor.name: sensor.group for sensor in sensors if sensor.name is not None}
        last_seen: WeakKeyDictionary[Track, datetime.datetime] = WeakKeyDictionary()
        prior = self._prior()
        for time, tracks in self.reader:
            now = instant(time)
            hearings = {track: hearings.get(track) or _Hearing(prior) for track in tracks}
            for track, hearing in hearings.items():
                states, metadatas, seen = track.states, track.metadatas, last_seen.get(track, now)
                # The states of the scans in which it was not declared have only now joined it.
                for state, metadata in zip(reversed(states), reversed(metadatas)):
                    if instant(state.timestamp) <= seen:
                        break
                    metadata['located'] = False
                    metadata.pop(TWO_PLACES, None)
                hearing.note(self._models_heard(states[-1]), now, now - self.window)
                has_range, places = hearing.judge(states[-1], self.max_relative_error)
                metadatas[-1]['located'] = has_range and places is None
                if places is None:
                    metadatas[-1].pop(TWO_PLACES, None)
                else:
                    metadatas[-1][TWO_PLACES] = places
                last_seen[track] = now
            yield time, tracks

    def _prior(self) -> Prior | None:
        return prior_of(self.reader)

    def _models_heard(self, state: State) -> list[MeasurementModel]:
        by_group: dict[str | None, list[MeasurementModel]] = {}
        for sensor, model in sources(state):
            by_group.setdefault(self._groups.get(sensor), []).append(model)
        heard = []
        for group, models in by_group.items():
            # One pair of an array that agrees with a track of no range is most likely chance.
            if len(models) >= min(self._sizes[group], 2):
                heard += models
        return heard


def sources(state: State) -> list[tuple[str | None, MeasurementModel]]:
    """The sensor and the model of each detection that the state took."""
    hypothesis = getattr(state, 'hypothesis', None)
    if isinstance(hypothesis, ScanHypothesis):  # whose detections need not be built
        return [(taken.part.sensor, taken.part.model) for taken in hypothesis.taken]
    singles = hypothesis if isinstance(hypothesis, MultipleHypothesis) else [hypothesis]
    hits = [one for one in singles if one and one.measurement.measurement_model]
    if hits and not all(singles):  # rival hypotheses with their miss, as from a stock PDA
        chances = [float(getattr(one, 'probability', 1)) for one in hits]
        hits = [hits[int(np.argmax(chances))]] if sum(chances) > 0.5 else []
    return [(one.measurement.metadata.get('sensor'), one.measurement.measurement_model)
            for one in hits]


def _receivers(model: MeasurementModel) -> Array:
    if hasattr(model, 'receivers'):
        return model.receivers
    if not hasattr(model, 'translation_offset'):
        raise TypeError(f'LocatedTrackFeeder has to know where a sensor is, but its '
                        f'{type(model).__name__} has no receivers or translation_offset')
    return np.array(model.translation_offset, dtype=float).T[:, :len(model.mapping)]


def _geometry(models: Collection[MeasurementModel], state: State, mean: Array,
              covar: Array) -> tuple[float, float]:
    """The mean distance to the receivers, and the worst error of one fix by these models."""
    axes = list(next(iter(models)).mapping)
    context = Context(state.timestamp, angles_of(state.state_vector))
    stack = stack_of([batch_model(model, context) for model in models])
    centres, factors = expansion.marginals(mean.T.copy(), covar[None].copy(), stack.axes)
    slopes = np.zeros((len(stack.periodic), len(mean)))
    slopes[:, stack.axes] = expansion.whiten(
        stack.linearise(centres[:, 0], centres[:, 0], factors)[1], stack.whitener)[..., 0]
    least_information = np.linalg.eigvalsh(slopes[:, axes].T @ slopes[:, axes])[0]
    rays = np.concatenate([_receivers(model) for model in models]) - mean[axes, 0]
    return float(np.linalg.norm(rays, axis=1).mean()), float(max(least_information, 1e-300)**-0.5)
