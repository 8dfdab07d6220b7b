"""Which of a scan's detections are simultaneous.

Real stamps differ by microseconds, from rounding or from the order in which a logger wrote them.
Where no object could show the difference, such detections share one time. Results and cost then
do not depend on it.
"""
import datetime
from dataclasses import replace

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.measurements import Measurements
from ..batch.models import batch_model
from ..batch.motion import Mover
from ..batch.routing import Received
from ..core import expansion
from ..core.jit import Array
from ..support.covariances import stds_of

MAX_LAG = datetime.timedelta(milliseconds=2)  # only stamps this close are worth a test
MAX_SHIFT = 0.05  # of the noise's standard deviation: it adds a quarter of 1% to the variance

NewTimes = dict[datetime.datetime, datetime.datetime]


def times_in(received: Received) -> set[datetime.datetime]:
    return {part.timestamp for parts in received.values() for part in parts}


def shared_times(received: Received, time: datetime.datetime, objects: Beliefs, births: Array,
                 mover: Mover) -> NewTimes:
    """For each stamp that is to change: the scan's time, or the later stamp that it shares.

    The test is made on the `objects`, and on draws (L, n) from the density of `births`.
    """
    changes, shared = {}, None
    for stamp in sorted(times_in(received) - {time}, reverse=True):
        if abs(stamp - time) <= MAX_LAG:
            changes[stamp] = time
        elif shared is not None and shared - stamp <= MAX_LAG:
            changes[stamp] = shared
        else:
            shared = stamp
    if not changes:
        return {}
    lag = max(abs(new - old) for old, new in changes.items())
    points = _test_points(objects, births)
    if not len(points):
        return changes
    count, size = points.shape
    before = Beliefs.of_one(np.ones(count), points, np.zeros((count, size, size)), objects.angles)
    after = mover.to(before.separate(np.arange(count))._replace(timestamp=time), time + lag)
    # One standard deviation of the process noise counts as motion too.
    moved = after.means + np.sqrt(np.abs(np.einsum('kaa->ka', after.covars)))
    shift = _largest_shift(received, points, moved, Context(time, objects.angles))
    return changes if shift <= MAX_SHIFT else {}


def _test_points(objects: Beliefs, births: Array) -> Array:
    """The births, and each object a standard deviation to either side of its mean."""
    if not objects.count:
        return births
    means, covars = objects.moments()
    stds = stds_of(covars)
    return np.concatenate((means - stds, means + stds, births.reshape(-1, means.shape[1])))


def _largest_shift(received: Received, before: Array, after: Array, context: Context) -> float:
    """Of any measurement, in standard deviations of its noise."""
    models = {id(part.model): part.model for parts in received.values() for part in parts}
    points, largest = np.concatenate((before, after)).T, 0.0
    for given in models.values():
        model = batch_model(given, context)
        if model.ndim_state != len(points):  # which the update will report
            return np.inf
        values = model.values(points.take(model.axes, 0))[:, None]
        shifts = expansion.differences(values[..., len(before):].copy(),
                                       values[..., :len(before)].copy(), model.whitener,
                                       model.periodic)
        largest = max(largest, float(np.abs(shifts).max()))
    return largest


def retimed(received: Received, changes: NewTimes) -> Received:
    """With new times. A sensor's parts that then have one model and one time are joined."""
    if not changes:
        return received
    result = {}
    for index, parts in received.items():
        alike: dict[tuple[datetime.datetime, int, str | None], list[Measurements]] = {}
        for part in parts:
            time = changes.get(part.timestamp, part.timestamp)
            alike.setdefault((time, id(part.model), part.tag), []).append(part)
        result[index] = [_joined(members, time) for (time, _, _), members in alike.items()]
    return result


def _joined(parts: list[Measurements], time: datetime.datetime) -> Measurements:
    first = parts[0]
    if len(parts) == 1:
        return replace(first, timestamp=time)
    detections = [detection for part in parts for detection in part.members()]
    return replace(Measurements.of(detections, first.model, time, first.sensor), tag=first.tag)
