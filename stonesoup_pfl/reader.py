"""Read a file of delays or of arrival times, as scans of detections."""
import datetime
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from stonesoup.base import Base, Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.reader.base import DetectionReader

from . import _checks
from .core.jit import Array
from .files import InputError
from .files.receivers import Receivers
from .files.table import Table
from .files.times import SECOND, read_times, to_datetime
from .models import LaggedTDOAModel, TDOAMeasurementModel
from .scan import Report, Scan
from .sensor import SensorProfile

DELAYS, ARRIVALS = ('time', 'receiver_a', 'receiver_b', 'tdoa'), ('ping', 'receiver', 'time')
NOISE_MARGIN = 6  # standard deviations by which a true delay may exceed what the geometry allows
MAX_DETECTIONS = 500
EMPTY, IMPOSSIBLE = 'empty value', 'beyond what the geometry allows'


class TDOAReader(DetectionReader):
    """Reads delays (``time,receiver_a,receiver_b,tdoa``) or arrivals (``ping,receiver,time``).

    Scan k is stamped ``t0 + k * scan_interval``, where ``t0`` is the file's earliest time, and
    takes the rows nearest to it. Scans without rows are yielded too. Times are in UTC, without a
    zone. Detections carry models for the state (x, vx, y, vy[, z, vz]).

    Of delays, each pair of receivers in the file is a sensor. Of arrivals, each ping is one
    detection, whose delays are correlated, and whose model allows for its time within the scan.

    The whole file is read and checked at once. A fault raises a ``ValueError`` that names it.
    """

    path: Path = Property(doc='The measurements.')
    receivers_path: Path = Property(doc='The receivers: ``receiver,x,y[,z][,array]`` in metres.')
    scan_interval: float = Property(doc='Seconds from one scan to the next.')
    propagation_speed: float = Property(doc='Speed of the signal.')
    noise_std: float = Property(doc='Error of one delay, or of one arrival time, in seconds.')
    max_scans: int = Property(default=10_000_000, doc='A file that spans more is refused.')
    max_detections: int = Property(
        default=MAX_DETECTIONS, doc='A file with more for one sensor in one scan is refused.')
    encoding: str = Property(
        default=None, doc='Code page of files that are not Unicode. Windows-1252 by default.')
    decimal_mark: str = Property(default=None, doc="``'.'`` or ``','``, if a file leaves it open.")
    date_order: str = Property(
        default=None, doc="``'day_first'`` or ``'month_first'``, if the file leaves it open.")
    time_zone: str = Property(default=None, doc='Zone of the times that name none, such as UTC.')
    start_time: datetime.datetime = Property(
        default=None, doc='What times in seconds count from. 1970-01-01 by default.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in ('scan_interval', 'propagation_speed', 'noise_std'):
            _checks.positive(name, getattr(self, name))
        _checks.choice('decimal_mark', self.decimal_mark, (None, '.', ','))
        _checks.choice('date_order', self.date_order, (None, 'day_first', 'month_first'))
        if not 1e-6 <= self.scan_interval <= 1e9:
            raise ValueError(f'scan_interval must be from 1e-6 to 1e9, not {self.scan_interval}')
        self._receivers = Receivers(self.receivers_path, self.encoding, self.decimal_mark)
        table = Table(self.path, (DELAYS, ARRIVALS), (), self.encoding, self.decimal_mark)
        #: Whether the file holds arrival times.
        self.has_pings = 'ping' in table.columns
        #: How many rows the file has.
        self.rows_read = len(table)
        #: How many of them were skipped, for each reason.
        self.rows_rejected: Counter[str] = Counter()
        self._skip = False
        self._models: dict[str, TDOAMeasurementModel] = {}
        self._groups: dict[str, str] = {}
        if not len(table):
            raise InputError(f'{self.path}: there are no rows under the header')
        times, dated = self._read_times(table)
        (self._load_pings if self.has_pings else self._load_delays)(table, times, dated)

    @property
    def receivers(self) -> dict[str, Array]:
        """Each receiver's position."""
        return dict(zip(self._receivers.names, self._receivers.positions))

    @property
    def num_axes(self) -> int:
        """2 or 3."""
        return self._receivers.positions.shape[1]

    def _read_times(self, table: Table) -> tuple[Array, Array]:
        """Nanoseconds from the earliest time, and which rows have one."""
        times = read_times(table, 'time', self.date_order, self.time_zone, self.start_time)
        known = sorted(time for time in times if time is not None)
        if not known:
            raise InputError(f'{self.path}: no row has a time')
        self._origin, self._step = known[0], round(self.scan_interval * SECOND)
        span, middle = known[-1] - known[0], known[len(known) // 2]
        #: How many scans the file spans.
        self.num_scans = (span + self._step // 2) // self._step + 1
        if self.num_scans > self.max_scans or span > 2**62:
            stray = max(known[0], known[-1], key=lambda time: abs(time - middle))
            table.fail(times.index(stray), 'time',
                       f'makes {self.num_scans:,} scans, and max_scans is {self.max_scans:,}: '
                       'correct it or scan_interval, or raise the limit')
        return (np.array([0 if time is None else time - known[0] for time in times]),
                np.array([time is not None for time in times]))

    def _scans_of(self, times: Array) -> Array:
        return (times + self._step // 2) // self._step

    def _reject(self, usable: Array, faulty: Array, reason: str) -> Array:
        if count := int(np.count_nonzero(usable & faulty)):
            self.rows_rejected[reason] += count
        return usable & ~faulty

    def _check_geometry(self, table: Table, column: str, tested: Array, beyond: Array) -> None:
        share = int((tested & beyond).sum()) / max(int(tested.sum()), 1)
        if share > 0.1 and self._receivers.look_like_degrees:
            raise InputError(f'{self.receivers_path}: x and y look like degrees, and {share:.0%} '
                             'of the delays do not fit them: give positions in metres')
        if share > 0.5:
            table.fail(int((tested & beyond).argmax()), column,
                       f'is beyond what the receivers allow, as are {share:.0%} of the rows: '
                       'check the units (seconds, metres) and propagation_speed')

    def _check_crowding(self, table: Table, rows: Array, starts: Array) -> None:
        """`starts` are where each sensor's part of each scan begins in `rows`."""
        sizes = np.diff(starts, append=len(rows))
        if not len(rows):
            reasons = ', '.join(f'{count} {why}' for why, count in self.rows_rejected.items())
            raise InputError(f'{self.path}: no row can be used ({reasons})')
        if sizes.max() > self.max_detections:
            table.fail(rows[starts[sizes.argmax()]], 'time',
                       f'is in a scan with {sizes.max():,} detections on one sensor, and '
                       f'max_detections is {self.max_detections:,}: shorten scan_interval, or '
                       'raise the limit')

    def _load_delays(self, table: Table, times: Array, dated: Array) -> None:
        receivers, values = self._receivers, table.numbers('tdoa')
        a, b = (receivers.numbers(table, column) for column in ('receiver_a', 'receiver_b'))
        values = np.where(a > b, -values, values) + 0.0  # adding 0 turns -0 into 0
        a, b = np.minimum(a, b), np.maximum(a, b)
        usable = self._reject(np.ones(len(a), bool), ~dated | np.isnan(values) | (a < 0), EMPTY)
        lengths = np.linalg.norm(receivers.positions[a] - receivers.positions[b], axis=1)
        for row in np.flatnonzero(usable & (lengths == 0) & (a != b))[:1]:
            table.fail(row, 'receiver_a', f'is in the same place as its receiver_b in '
                                          f'{self.receivers_path}')
        usable = self._reject(usable, a == b, 'a receiver paired with itself')
        beyond = np.abs(values) > lengths / self.propagation_speed + NOISE_MARGIN * self.noise_std
        self._check_geometry(table, 'tdoa', usable, beyond)
        rows = np.flatnonzero(self._reject(usable, beyond, IMPOSSIBLE))
        pairs, sensors = np.unique(a[rows] * len(receivers.names) + b[rows], return_inverse=True)
        scans = self._scans_of(times[rows])
        order = np.lexsort((times[rows], values[rows], sensors, scans))
        rows, sensors, scans = rows[order], sensors[order], scans[order]
        starts = np.flatnonzero(np.diff(scans * len(pairs) + sensors, prepend=-1))
        self._check_crowding(table, rows, starts)
        self._name_pairs(*np.divmod(pairs, len(receivers.names)))
        self._values, self._times = values[rows], times[rows]
        self._starts, self._scans = np.append(starts, len(rows)), scans[starts]
        self._members = sensors[starts]

    def _name_pairs(self, first: Array, second: Array) -> None:
        receivers, size = self._receivers, len(self._receivers.names)
        # Without an array column, the receivers that pairs join together are an array.
        arrays = receivers.arrays or [str(label) for label in connected_components(
            coo_matrix((np.ones(len(first)), (first, second)), (size, size)), False)[1]]
        for a, b in zip(first, second):
            name = f'{receivers.names[a]}-{receivers.names[b]}'
            while name in self._models:  # names with hyphens can collide
                name += "'"
            self._groups[name] = '+'.join(sorted({arrays[a], arrays[b]}))
            self._models[name] = self._pair_model(a, b)

    def _pair_model(self, a: int, b: int) -> TDOAMeasurementModel:
        return TDOAMeasurementModel(
            2 * self.num_axes, tuple(range(0, 2 * self.num_axes, 2)),
            np.array([[self.noise_std**2]]), self._receivers.positions[[a, b]],
            self.propagation_speed)

    def _load_pings(self, table: Table, times: Array, dated: Array) -> None:
        heard_by, positions = self._receivers.numbers(table, 'receiver'), self._receivers.positions
        names, pings = np.unique(table.columns['ping'], return_inverse=True)
        usable = self._reject(
            np.ones(len(pings), bool), ~dated | (heard_by < 0) | (names == '')[pings], EMPTY)
        rows = np.flatnonzero(usable)
        rows = rows[np.lexsort((heard_by[rows], times[rows], pings[rows]))]
        # Each arrival is tested against its ping's middle one, which is unlikely to be wrong.
        starts = np.flatnonzero(np.diff(pings[rows], prepend=-1))
        sizes = np.diff(starts, append=len(rows))
        middle = np.arange(len(pings))
        middle[rows] = rows[starts + (sizes - 1) // 2].repeat(sizes)
        slack = np.abs(times - times[middle]) / SECOND - 2 * NOISE_MARGIN * self.noise_std
        beyond = slack * self.propagation_speed > np.linalg.norm(
            positions[heard_by] - positions[heard_by[middle]], axis=1)
        self._check_geometry(table, 'time', usable & (heard_by != heard_by[middle]), beyond)
        usable = self._reject(usable, beyond, IMPOSSIBLE)
        rows = rows[usable[rows]]
        places = np.unique(positions, axis=0, return_inverse=True)[1].ravel()[heard_by]
        later = np.ones(len(pings), bool)  # the first to arrive took the direct path
        later[rows[np.unique(pings[rows] * len(positions) + places[rows], True)[1]]] = False
        usable = self._reject(usable, later, 'a second arrival of a ping at one place')
        usable = self._reject(usable, np.bincount(pings[usable], minlength=len(names))[pings] < 2,
                              'the only arrival of its ping')
        rows = np.flatnonzero(usable)
        sent = np.full(len(names), np.iinfo(np.int64).max)
        np.minimum.at(sent, pings[rows], times[rows])
        rows = rows[np.lexsort((heard_by[rows], times[rows], pings[rows], sent[pings[rows]]))]
        starts = np.flatnonzero(np.diff(pings[rows], prepend=-1))
        self._scans = self._scans_of(times[rows[starts]])
        self._check_crowding(table, rows[starts], np.flatnonzero(np.diff(self._scans, prepend=-1)))
        self._members, self._times = heard_by[rows], times[rows]
        self._starts = np.append(starts, len(rows))

    def sensors(self, prob_detect: float, clutter_rate: float) -> list[SensorProfile]:
        """The sensors to give a tracker.

        `clutter_rate` is the mean number of false delays for one pair and scan, or of false pings
        in a scan. For pings, `prob_detect` is the chance that an object is heard in a scan.
        """
        _checks.non_negative('clutter_rate', clutter_rate)
        if self.has_pings:
            return [SensorProfile(None, prob_detect, UniformDelayClutter(clutter_rate), 'ping')]
        return [SensorProfile(model, prob_detect, clutter_rate / (2 * float(model.max_delays[0])),
                              name, self._groups[name]) for name, model in self._models.items()]

    def skip_silence(self) -> None:
        """Let the iteration go straight on to the next scan that has rows.

        A tracker that holds no potential object has nothing to do until then.
        """
        self._skip = True

    def _measured_delays(self, most: int) -> tuple[datetime.datetime, list[tuple]]:
        """The first time, and the busiest pairs' names, models, seconds since then and delays."""
        sizes, seconds, result = np.diff(self._starts), self._times / SECOND, []
        members = self._members if self.has_pings else self._members.repeat(sizes)
        busiest = np.argsort(-np.bincount(members), kind='stable')
        if not self.has_pings:
            names = list(self._models)
            return self._stamp(0), [
                (names[one], self._models[names[one]], seconds[members == one],
                 self._values[members == one]) for one in sorted(busiest[:most])]
        pings, first = np.arange(len(sizes)).repeat(sizes), busiest[0]
        reference = np.full(len(sizes), np.nan)
        reference[pings[members == first]] = seconds[members == first]
        for other in sorted(busiest[1:most + 1]):
            own = members == other
            if own.any() and np.ptp(self._receivers.positions[[first, other]], axis=0).any():
                result.append((f'{self._receivers.names[first]}-{self._receivers.names[other]}',
                               self._pair_model(first, other), seconds[own],
                               reference[pings[own]] - seconds[own]))
        return self._stamp(0), result

    def _stamp(self, scan: int) -> datetime.datetime:
        return to_datetime(self._origin + scan * self._step)

    def _report(self, block: int, scan: int, stamp: datetime.datetime, names: list) -> Report:
        own = slice(self._starts[block], self._starts[block + 1])
        times = self._times[own]
        if not self.has_pings:
            name = names[self._members[block]]
            return Report(name, self._models[name], stamp, self._values[None, own],
                          self._groups[name], times)
        size, axes = len(times) - 1, self.num_axes
        model = LaggedTDOAModel(
            ndim_state=2 * axes, mapping=tuple(range(0, 2 * axes, 2)),
            noise_covar=self.noise_std**2 * (np.eye(size) + 1),
            receivers=self._receivers.positions[self._members[own]],
            propagation_speed=self.propagation_speed,
            velocity_mapping=tuple(range(1, 2 * axes, 2)),
            lag=(int(times[0]) - scan * self._step) / SECOND)
        return Report('ping', model, stamp, (times[0] - times[1:, None]) / SECOND)

    @BufferedGenerator.generator_method
    def detections_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        scan, block, names = 0, 0, list(self._models)
        while scan < self.num_scans:
            stamp, stop = self._stamp(scan), int(self._scans.searchsorted(scan, 'right'))
            self._skip = False
            yield stamp, Scan([self._report(one, scan, stamp, names)
                               for one in range(block, stop)])
            scan, block = scan + 1, stop
            if self._skip:
                scan = int(self._scans[block]) if block < len(self._scans) else self.num_scans


class UniformDelayClutter(Base):
    """The density of false pings, whose delays are independent and uniform."""

    rate: float = Property(doc='Mean number in a scan.')

    def __call__(self, detection: Any) -> float:
        log_volume = np.log(2 * detection.measurement_model.max_delays).sum()
        return self.rate * float(np.exp(np.clip(-log_volume, -600, 600)))
