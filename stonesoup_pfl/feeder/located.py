"""Tell a track that has a position from one that has only a direction."""
import datetime
import math
from collections import Counter
from collections.abc import Collection, Iterator
from weakref import WeakKeyDictionary

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import TrackFeeder
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .. import _checks
from .._times import instant
from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.hypotheses import ScanHypothesis
from ..batch.models import batch_model
from ..batch.stack import stack_of
from ..core import expansion
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from ..types import moments_of
from ..writer import TWO_PLACES
from .two_places import PlaceDoubt, Prior, both_peaks, prior_of


class _Hearing:
    """The models that have lately detected one track, and the verdict on them."""

    def __init__(self, prior: Prior | None) -> None:
        self.doubt = PlaceDoubt(prior) if prior else None
        self.last_heard: dict[MeasurementModel, datetime.datetime] = {}
        self.judged: tuple[set, list[float]] | None = None
        self.reach = self.error = 0.0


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
        _checks.interval('window', self.window)
        _checks.positive('max_relative_error', self.max_relative_error)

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
                has_range = self._judge(states[-1], hearing, now)
                places = _two_places(states[-1], hearing, has_range)
                metadatas[-1]['located'] = has_range and places is None
                if places is None:
                    metadatas[-1].pop(TWO_PLACES, None)
                else:
                    metadatas[-1][TWO_PLACES] = places
                last_seen[track] = now
            yield time, tracks

    def _prior(self) -> Prior | None:
        return prior_of(self.reader)

    def _judge(self, state: State, hearing: _Hearing, time: datetime.datetime) -> bool:
        by_group: dict[str | None, list[MeasurementModel]] = {}
        for sensor, model in sources(state):
            by_group.setdefault(self._groups.get(sensor), []).append(model)
        for group, models in by_group.items():
            # One pair of an array that agrees with a track of no range is most likely chance.
            if len(models) >= min(self._sizes[group], 2):
                hearing.last_heard.update(dict.fromkeys(models, time))
        oldest = time - self.window
        if min(hearing.last_heard.values(), default=time) < oldest:
            hearing.last_heard = {model: heard for model, heard in hearing.last_heard.items()
                                  if heard >= oldest}
        if not hearing.last_heard:
            return False
        axes = list(next(iter(hearing.last_heard)).mapping)
        mean, covar = [np.asarray(moment, dtype=float).tolist() for moment in moments_of(state)]
        position = [mean[axis][0] for axis in axes]
        if (hearing.judged is None or hearing.judged[0] != hearing.last_heard.keys()
                or math.dist(position, hearing.judged[1]) > 0.05 * hearing.reach):
            hearing.judged = set(hearing.last_heard), position
            hearing.reach, hearing.error = _geometry(hearing.last_heard, state, axes, position)
        spread = math.sqrt(abs(sum([covar[axis][axis] for axis in axes])))
        return max(hearing.error, spread) <= self.max_relative_error * hearing.reach


def _two_places(state: State, hearing: _Hearing, has_range: bool) -> Array | None:
    models = [model for model in hearing.last_heard if isinstance(model, TDOAMeasurementModel)]
    if hearing.doubt is None or not models or len(models) < len(hearing.last_heard):
        return None
    if not has_range:
        hearing.doubt.forget()
        return both_peaks(models, state)
    mean, covar = (np.asarray(moment, dtype=float) for moment in moments_of(state))
    return hearing.doubt.two_places(models, mean[:, 0], covar)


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


def _geometry(models: Collection[MeasurementModel], state: State, axes: list[int],
              position: list[float]) -> tuple[float, float]:
    """The mean distance to the receivers, and the worst error of one fix by these models."""
    receivers = np.concatenate([_receivers(model) for model in models])
    belief = Beliefs.from_state(state)
    context = Context(state.timestamp, belief.angles)
    stack = stack_of([batch_model(model, context) for model in models])
    centres, factors = expansion.marginals(*belief.moments(), stack.axes)
    slopes = np.zeros((len(stack.periodic), belief.means.shape[1]))
    slopes[:, stack.axes] = expansion.whiten(
        stack.linearise(centres[:, 0], centres[:, 0], factors)[1], stack.whitener)[..., 0]
    information = np.einsum('za,zb->ab', slopes[:, axes], slopes[:, axes])
    return (float(np.linalg.norm(receivers - position, axis=1).mean()),
            float(max(np.linalg.eigvalsh(information)[0], 1e-300)**-0.5))
