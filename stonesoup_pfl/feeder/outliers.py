"""Drop the arrivals of a ping that disagree with the rest."""
import datetime
from collections import Counter
from collections.abc import Iterator

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder

from ..batch.measurements import LEARNT, Measurements
from ..batch.scan import Scan, parts_of
from ..core.jit import Array
from ..learning.fixes import ArrivalNoise, Priors, locate
from ..models import TDOAMeasurementModel
from ..support import checks

VAGUE = 10.0  # the spread of a source's place before its arrivals, over that of the receivers


class ArrivalOutlierFeeder(DetectionFeeder):
    """Removes echoes and other wrong arrivals from detections with several delays.

    It fits a position to the detection alone, robustly, and drops the receivers that do not fit.
    Finding a wrong one takes three more receivers than there are axes; a ping with fewer passes as
    it is.
    """

    threshold: float = Property(
        default=4.0, doc='Largest residual that is kept, in standard deviations of an arrival.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.positive('threshold', self.threshold)
        #: How many arrivals were dropped, in the latest pass.
        self.rows_dropped = 0
        #: The same for each receiver, if they have names.
        self.dropped_by_receiver: Counter[str] = Counter()

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        self.rows_dropped, self.dropped_by_receiver = 0, Counter()
        for time, detections in self.reader:
            yield time, Scan([cleaned for part in parts_of(detections, time)
                              for cleaned in self._clean(part)])

    def _clean(self, part: Measurements) -> list[Measurements]:
        model = part.model
        if not isinstance(model, TDOAMeasurementModel):
            return [part]
        kept = [self._consistent(model, delays) for delays in part.values.T]
        if all(len(own) == len(model.receivers) for own in kept):
            return [part]
        self.rows_dropped += sum(len(model.receivers) - len(own) for own in kept)
        self.dropped_by_receiver.update(name for own in kept for number, name in enumerate(
            model.receiver_names or ()) if number not in own)
        return [_restricted(part, number, own) for number, own in enumerate(kept)]

    def _consistent(self, model: TDOAMeasurementModel, delays: Array) -> Array:
        """Indices of the receivers to keep."""
        receivers, speed = np.asarray(model.receivers, dtype=float), model.propagation_speed
        if len(receivers) < receivers.shape[1] + 3:
            return np.arange(len(receivers))
        std = np.sqrt(np.diagonal(model.covar()).mean() / 2) * speed
        vague = Priors(receivers.mean(axis=0)[None],
                       np.eye(receivers.shape[1])[None] / (VAGUE * np.ptp(receivers))**2)
        best, _ = locate(receivers[None], -np.append(0, delays)[None] * speed,
                         ArrivalNoise(std, threshold=self.threshold), vague)
        return np.flatnonzero(best.kept()[0])


def _restricted(part: Measurements, number: int, kept: Array) -> Measurements:
    """One detection, as the kept receivers alone would have made it."""
    delays = part.values[:, number]
    arrivals = np.vstack((np.zeros(len(delays)), -np.eye(len(delays))))[kept]
    change, model = arrivals[0] - arrivals[1:], part.model
    properties = {name: getattr(model, name) for name in type(model).properties}
    properties.update(receivers=model.receivers[kept],
                      noise_covar=change @ model.covar() @ change.T)
    restricted = Measurements(part.sensor, type(model)(**properties), part.timestamp,
                              (change @ delays)[:, None], part.group, tag=part.tag)
    if model.receiver_names:
        restricted.model.receiver_names = tuple(model.receiver_names[own] for own in kept)
    if part.detections is not None:  # its learnt clutter density was for other delays
        restricted.members()[0].metadata.update(
            (key, value) for key, value in part.metadata(number).items() if key != LEARNT)
    return restricted
