"""Drop the arrivals of a ping that disagree with the rest."""
import datetime
from collections import Counter
from collections.abc import Iterator

import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import DetectionFeeder

from .. import _checks
from ..batch.measurements import LEARNT, Measurements
from ..batch.scan import Scan, parts_of
from ..core.jit import Array
from ..models import TDOAMeasurementModel


class ArrivalOutlierFeeder(DetectionFeeder):
    """Removes echoes and other wrong arrivals from detections with several delays.

    It fits a position to the detection alone, robustly, and drops the receiver that fits worst
    until all fit. Finding a wrong one takes three more receivers than there are axes; a ping with
    fewer passes as it is.
    """

    threshold: float = Property(
        default=4.0, doc='Largest residual that is kept, in standard deviations of an arrival.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.positive('threshold', self.threshold)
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
        receivers = model.receivers - model.receivers.mean(axis=0)
        ranges = -np.append(0, delays) * model.propagation_speed
        std = np.sqrt(np.diagonal(model.covar()).mean() / 2) * model.propagation_speed
        kept = np.arange(len(receivers))
        while len(kept) >= receivers.shape[1] + 3:
            residuals = np.abs(robust_residuals(receivers[kept] / std, ranges[kept] / std))
            if residuals.max() <= self.threshold:
                break
            kept = np.delete(kept, residuals.argmax())
        return kept


def robust_residuals(receivers: Array, ranges: Array) -> Array:
    """Residuals of ranges = |x - receiver| + offset, in units of the noise, under a Cauchy loss.

    One wild range can trap a descent. So one start leaves out each receiver in turn and solves
    the squared equations, which are linear; all descend together, and the best is taken.
    """
    count, size = receivers.shape
    ranges = ranges - np.median(ranges)
    design = np.column_stack((2 * receivers, -2 * ranges, -np.ones(count)))
    weights = 1 - np.eye(count)
    fits = _solve(np.broadcast_to(design, (count, *design.shape)), weights,
                  (receivers**2).sum(axis=1) - ranges**2)[:, :size + 1]
    fits[:, :size] += 1e-3 * np.ptp(receivers)  # off the plane of a flat array, which is a saddle
    best, least = np.zeros(count), np.inf
    for step in range(12):
        rays = fits[:, None, :size] - receivers
        distances = np.sqrt((rays**2).sum(axis=2)) + 1e-9
        residuals = ranges - distances - fits[:, size:]
        costs = np.log1p(residuals**2 / 4).sum(axis=1)
        if costs.min() < least:
            best, least = residuals[costs.argmin()], costs.min()
        if np.abs(best).max() < 2:
            break
        if step > 2:
            weights = 1 / (1 + residuals**2 / 4)
        fits = fits + _solve(np.dstack((rays / distances[..., None], np.ones(weights.shape))),
                             weights, residuals)
    return best


def _solve(designs: Array, weights: Array, targets: Array) -> Array:
    """Weighted least squares for each start, damped a little for directions left unseen."""
    weighted = designs * weights[..., None]
    normal = np.einsum('sra,srb->sab', weighted, designs)
    normal += (1e-10 * normal + 1e-12) * np.eye(designs.shape[2])
    return np.linalg.solve(normal, (weighted * targets[..., None]).sum(axis=1)[..., None])[..., 0]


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
