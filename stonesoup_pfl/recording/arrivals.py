"""Files of arrival times, in which each ping is one detection of several delays."""
import datetime
from dataclasses import dataclass, field

import numpy as np

from ..batch.measurements import Measurements
from ..core.jit import Array
from ..models import LaggedTDOAModel
from ..sensor import SensorProfile, UniformDelayClutter
from . import pings as grouping
from .rows import EMPTY, IMPOSSIBLE, NOISE_MARGIN, Loading, Options, Rows, Series
from .times import SECOND

SENSOR = 'ping'


@dataclass
class Arrivals(Rows):
    """A block is one ping's arrivals, the earliest first."""

    COLUMNS = ('receiver', 'time')

    heard_by: Array  # (rows): each one's place among the receivers
    tags: list[str] | None = None  # (blocks)
    ping_names: list[str] | None = None  # (blocks), if the file has them
    #: The first time, the name and the tag of each ping that has no usable arrival.
    unused: list[tuple[int, str, str]] = field(default_factory=list)

    @classmethod
    def load(cls, file: Loading) -> 'Arrivals':
        table, receivers = file.table, file.receivers
        speed, noise_std = file.options.propagation_speed, file.options.noise_std
        heard_by = receivers.numbers(table, 'receiver')
        names, tags = np.unique(
            table.columns['tag'] if table.has('tag') else [SENSOR] * len(table),
            return_inverse=True)
        pings = grouping.numbered(file, tags) if table.has('ping') else np.zeros_like(tags)
        usable = file.reject(np.ones(len(tags), bool), (
            ~file.dated | (heard_by < 0) | (names == '')[tags] | (pings < 0)), EMPTY)
        grouping.check_step(file, usable)
        times = file.times = file.times - np.rint(SECOND * file.clocks[heard_by]).astype(np.int64)
        usable, (places,) = file.locate(usable, heard_by)
        pings = (pings.clip(0) if table.has('ping')
                 else grouping.by_time(file, usable, tags, places))
        rows = np.flatnonzero(usable)
        rows = heard = rows[np.lexsort((heard_by[rows], times[rows], pings[rows]))]
        # Each arrival is tested against its ping's middle one, which is unlikely to be wrong.
        starts = np.flatnonzero(np.diff(pings[rows], prepend=-1))
        sizes = np.diff(starts, append=len(rows))
        middle = np.arange(len(pings))
        middle[rows] = rows[starts + (sizes - 1) // 2].repeat(sizes)
        slack = np.abs(times - times[middle]) / SECOND - 2 * NOISE_MARGIN * noise_std
        beyond = slack * speed > np.linalg.norm(places - places[middle], axis=1)
        file.check_geometry('time', usable & (heard_by != heard_by[middle]), beyond)
        usable = file.reject(usable, beyond, IMPOSSIBLE)
        rows = rows[usable[rows]]
        spots = np.unique(receivers.positions, axis=0, return_inverse=True)[1].ravel()[heard_by]
        later = np.ones(len(pings), bool)  # the first to arrive took the direct path
        later[rows[np.unique(pings[rows] * len(receivers.names) + spots[rows], True)[1]]] = False
        usable = file.reject(usable, later, 'a second arrival of a ping at one place')
        usable = file.reject(usable, np.bincount(pings[usable], minlength=len(pings))[pings] < 2,
                             'the only arrival of its ping')
        rows = np.flatnonzero(usable)
        sent = np.full(len(pings), np.iinfo(np.int64).max)
        np.minimum.at(sent, pings[rows], times[rows])
        rows = rows[np.lexsort((heard_by[rows], times[rows], pings[rows], sent[pings[rows]]))]
        starts = np.flatnonzero(np.diff(pings[rows], prepend=-1))
        scans = file.scans_of(times[rows[starts]]).clip(0, file.num_scans - 1)
        file.check_crowding(rows[starts], np.flatnonzero(np.diff(scans, prepend=-1)))
        labels = table.columns['ping'] if table.has('ping') else None
        lost = heard[~np.isin(pings[heard], pings[rows])]
        unused = [(int(times[row]), '' if labels is None else labels[row], str(names[tags[row]]))
                  for row in lost[np.unique(pings[lost], return_index=True)[1]].tolist()]
        return cls(receivers.by_name(), file.origin, file.step, np.append(starts, len(rows)),
                   scans, times[rows], heard_by[rows],
                   names[tags[rows[starts]]].tolist() if table.has('tag') else None,
                   None if labels is None else [labels[row] for row in rows[starts].tolist()],
                   unused, courses=file.courses())

    def sensors(self, prob_detect: float, clutter_rate: float) -> list[SensorProfile]:
        return [SensorProfile(None, prob_detect, UniformDelayClutter(clutter_rate), SENSOR)]

    def measurements(self, block: int, stamp: datetime.datetime, options: Options) -> Measurements:
        own = slice(self.starts[block], self.starts[block + 1])
        everyone, times = list(self.receivers), self.times[own]
        names = tuple(everyone[number] for number in self.heard_by[own].tolist())
        places = self.places(names, times[:1])[:, 0]
        for number, name in enumerate(names):
            if name in self.courses:  # which is where it was when the ping reached it
                places[number] = self.places([name], times[number:number + 1])[0, 0]
        size = 2 * places.shape[1]
        model = LaggedTDOAModel(
            ndim_state=size, mapping=tuple(range(0, size, 2)), receivers=places,
            noise_covar=options.noise_std**2 * (np.eye(len(times) - 1) + 1),
            propagation_speed=options.propagation_speed, velocity_mapping=tuple(range(1, size, 2)),
            lag=(int(times[0]) - int(self.scans[block]) * self.step) / SECOND,
            receiver_names=names)
        return Measurements(SENSOR, model, stamp, (times[0] - times[1:, None]) / SECOND,
                            tag=self.tags[block] if self.tags else None)

    def series(self, most: int) -> list[Series]:
        """Each pair is the busiest receiver and another."""
        names, places = list(self.receivers), np.array(list(self.receivers.values()))
        sizes, seconds, result = np.diff(self.starts), self.times / SECOND, []
        first, *others = np.argsort(-np.bincount(self.heard_by), kind='stable')[:most + 1]
        pings, reference = np.arange(len(sizes)).repeat(sizes), np.full(len(sizes), np.nan)
        reference[pings[self.heard_by == first]] = seconds[self.heard_by == first]
        for other in sorted(others):
            own = self.heard_by == other
            if own.any() and np.ptp(places[[first, other]], axis=0).any():
                result.append(Series(
                    f'{names[first]}-{names[other]}', (names[first], names[other]),
                    seconds[own], reference[pings[own]] - seconds[own]))
        return result
