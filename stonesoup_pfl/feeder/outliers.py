"""Drop the arrivals of a ping that disagree with the rest.

A *ping* is one sound, and an *arrival* is its time at one receiver. Its detection holds the
delays: the first receiver's arrival, minus that of each other receiver.
"""
import datetime
from collections import Counter
from collections.abc import Iterator

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder

from ..batch.measurements import LEARNT_CLUTTER, Measurements
from ..batch.scan import Scan, parts_of
from ..core.jit import Array
from ..learning.fixes import ArrivalNoise, PlacePriors, locate
from ..models import TDOAMeasurementModel
from ..support import checks
from ..support.properties import copy_with

#: The standard deviation of the prior on a ping's place, over the spread of the receivers. It is
#: wide, so that the arrivals decide.
PRIOR_WIDTH = 10.0
#: Receivers beyond one for each axis: one for the time of the ping, one to show that an arrival is
#: wrong, and one to show which.
MIN_EXTRA_RECEIVERS = 3


class ArrivalOutlierFeeder(DetectionFeeder):
    """Removes echoes and other wrong arrivals from detections with several delays.

    It fits a position to the detection alone, robustly, and drops the receivers that do not fit.
    Finding a wrong one takes three more receivers than there are axes; a ping with fewer passes as
    it is.
    """

    threshold: float = Property(
        default=4.0,
        doc='An arrival is dropped if it misses the fit by more than this many of its standard '
            'deviations.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.positive('threshold', self.threshold)
        #: How many arrivals were dropped, in the latest pass.
        self.rows_dropped = 0
        #: The same for each receiver, if they have names.
        self.dropped_by_receiver: Counter[str] = Counter()

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        self.rows_dropped = 0
        self.dropped_by_receiver = Counter()
        for time, detections in self.reader:
            parts = []
            for part in parts_of(detections, time):
                parts += self._drop_outliers(part)
            yield time, Scan(parts)

    def _drop_outliers(self, part: Measurements) -> list[Measurements]:
        """Return the part as it is if it has no outlier, or else a new part for each ping."""
        model = part.model
        if not isinstance(model, TDOAMeasurementModel):
            return [part]
        inliers_by_ping = [self._find_inliers(model, delays) for delays in part.values.T]
        if all(len(inliers) == len(model.receivers) for inliers in inliers_by_ping):
            return [part]
        names = model.receiver_names or ()
        parts = []
        for ping, inliers in enumerate(inliers_by_ping):
            self.rows_dropped += len(model.receivers) - len(inliers)
            self.dropped_by_receiver.update(
                name for receiver, name in enumerate(names) if receiver not in inliers)
            parts.append(_restrict(part, ping, inliers))
        return parts

    def _find_inliers(self, model: TDOAMeasurementModel, delays: Array) -> Array:
        """Return the indices of the receivers whose arrivals of one ping fit one place."""
        receivers = np.asarray(model.receivers, dtype=float)
        num_receivers, num_axes = receivers.shape
        if num_receivers < num_axes + MIN_EXTRA_RECEIVERS:
            return np.arange(num_receivers)
        # The fit takes times as distances. A delay has the variance of two arrivals.
        arrivals = -np.append(0, delays) * model.propagation_speed
        arrival_std = np.sqrt(np.diagonal(model.covar()).mean() / 2) * model.propagation_speed
        precision = np.eye(num_axes) / (PRIOR_WIDTH * np.ptp(receivers))**2
        prior = PlacePriors(receivers.mean(axis=0)[None], precision[None])
        noise = ArrivalNoise(arrival_std, threshold=self.threshold)
        best, _ = locate(receivers[None], arrivals[None], noise, prior)
        return np.flatnonzero(best.is_direct()[0])


def _restrict(part: Measurements, ping: int, inliers: Array) -> Measurements:
    """Return one detection of the part, as the receivers `inliers` alone would have made it."""
    model = part.model
    delays = part.values[:, ping]
    # The new delays are a linear map of the old, also if the first receiver is among the dropped.
    to_arrivals = np.vstack((np.zeros(len(delays)), -np.eye(len(delays))))[inliers]
    to_new_delays = to_arrivals[0] - to_arrivals[1:]
    new_model = copy_with(model, receivers=model.receivers[inliers],
                          noise_covar=to_new_delays @ model.covar() @ to_new_delays.T)
    if model.receiver_names:
        new_model.receiver_names = tuple(model.receiver_names[index] for index in inliers)
    restricted = Measurements(part.sensor, new_model, part.timestamp,
                              (to_new_delays @ delays)[:, None], part.group, tag=part.tag)
    if part.detections is not None:
        metadata = dict(part.metadata(ping))
        metadata.pop(LEARNT_CLUTTER, None)  # that clutter density was for the old delays
        restricted.members()[0].metadata.update(metadata)
    return restricted
