"""Find which of a scan's detections are simultaneous.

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

#: Only stamps this close are worth a test.
MAX_LAG = datetime.timedelta(milliseconds=2)
#: The most that a new time may shift a measurement, in standard deviations of its noise. That adds
#: a quarter of 1% to the variance.
MAX_SHIFT = 0.05

NewTimes = dict[datetime.datetime, datetime.datetime]


def times_in(received: Received) -> set[datetime.datetime]:
    return {part.timestamp for parts in received.values() for part in parts}


def shared_times(received: Received, time: datetime.datetime, objects: Beliefs, birth_draws: Array,
                 mover: Mover) -> NewTimes:
    """Map each stamp that is to change to the scan's time, or to a later stamp that is close.

    None changes if that would show in a measurement of the `objects`, or of the `birth_draws`
    (L, n).
    """
    new_times = _close_stamps(times_in(received), time)
    if not new_times:
        return {}
    points = _test_points(objects, birth_draws)
    if not len(points):
        return new_times
    lag = max(abs(new - old) for old, new in new_times.items())
    count, ndim = points.shape
    before = Beliefs.of_one(np.ones(count), points, np.zeros((count, ndim, ndim)), objects.angles)
    after = mover.to(before.separate(np.arange(count))._replace(timestamp=time), time + lag)
    # One standard deviation of the process noise counts as motion too.
    moved = after.means + np.sqrt(np.abs(np.einsum('kaa->ka', after.covars)))
    shift = _largest_shift(received, points, moved, Context(time, objects.angles))
    return new_times if shift <= MAX_SHIFT else {}


def _close_stamps(stamps: set[datetime.datetime], time: datetime.datetime) -> NewTimes:
    """Gather the stamps within `MAX_LAG` of the scan's time, or of the latest in their run."""
    new_times = {}
    latest = None
    for stamp in sorted(stamps - {time}, reverse=True):
        if abs(stamp - time) <= MAX_LAG:
            new_times[stamp] = time
        elif latest is not None and latest - stamp <= MAX_LAG:
            new_times[stamp] = latest
        else:
            latest = stamp
    return new_times


def _test_points(objects: Beliefs, birth_draws: Array) -> Array:
    """The draws, and each object a standard deviation to either side of its mean."""
    if not objects.count:
        return birth_draws
    means, covars = objects.moments()
    stds = stds_of(covars)
    return np.concatenate((means - stds, means + stds, birth_draws.reshape(-1, means.shape[1])))


def _largest_shift(received: Received, before: Array, after: Array, context: Context) -> float:
    """The most that any measurement changes between two sets of states, over its noise."""
    stock_models = {id(part.model): part.model for parts in received.values() for part in parts}
    points = np.concatenate((before, after)).T
    largest = 0.0
    for stock_model in stock_models.values():
        model = batch_model(stock_model, context)
        if model.ndim_state != len(points):  # which the update will report
            return np.inf
        values = model.values(points.take(model.axes, 0))[:, None]
        shifts = expansion.differences(values[..., len(before):].copy(),
                                       values[..., :len(before)].copy(), model.whitener,
                                       model.periodic)
        largest = max(largest, float(np.abs(shifts).max()))
    return largest


def with_times(received: Received, new_times: NewTimes) -> Received:
    """Change the times, and join each sensor's parts that then have one time, model and tag."""
    if not new_times:
        return received
    result = {}
    for index, parts in received.items():
        alike: dict[tuple[datetime.datetime, int, str | None], list[Measurements]] = {}
        for part in parts:
            time = new_times.get(part.timestamp, part.timestamp)
            alike.setdefault((time, id(part.model), part.tag), []).append(part)
        result[index] = [_join_parts(members, time) for (time, _, _), members in alike.items()]
    return result


def _join_parts(parts: list[Measurements], time: datetime.datetime) -> Measurements:
    first = parts[0]
    if len(parts) == 1:
        return replace(first, timestamp=time)
    detections = [detection for part in parts for detection in part.members()]
    return replace(Measurements.of(detections, first.model, time, first.sensor), tag=first.tag)
