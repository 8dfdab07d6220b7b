"""Read a file of delays or of arrival times, as scans of Stone Soup detections.

The modules in `tables` parse the files, check the rows and sort them into blocks. The reader gives
each block its measurement model, and yields the blocks scan by scan.
"""
import datetime
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.reader.base import DetectionReader

from .batch.measurements import Measurements
from .batch.scan import Scan
from .core.jit import Array
from .learning.condensing import locate_and_condense
from .models import LaggedTDOAModel
from .saved import readers as saved
from .sensor import SensorProfile, UniformDelayClutter
from .support import checks, old_names
from .tables.arrivals import MAX_ARRIVALS, PING_SENSOR, ArrivalRows
from .tables.delays import DelayRows
from .tables.headers import parse_columns
from .tables.loading import Loader
from .tables.rows import MeasurementRows
from .tables.source import ParsedFiles

old_names.serve(__name__)

#: A file that has the columns of several is read as the first.
FORMATS: tuple[type[MeasurementRows], ...] = (DelayRows, ArrivalRows)
LAYOUTS = [kind.COLUMNS for kind in FORMATS]
#: The default limit for one sensor in one scan. More suggests that the scans are far too long.
MAX_DETECTIONS = 500


class TDOAReader(DetectionReader):
    """Reads delays (``time,receiver_a,receiver_b,tdoa``) or arrivals (``[ping,]receiver,time``).

    Scan k is stamped ``t0 + k * scan_interval``, where ``t0`` is the file's earliest time, and
    takes the rows nearest to it. Scans without rows are yielded too. Times are in UTC, without a
    zone. Detections carry models for the state (x, vx, y, vy[, z, vz]).

    Of delays, each pair of receivers in the file is a sensor. Of arrivals, each ping is one
    detection, whose delays are correlated, and whose model allows for its time within the scan.
    A ping with over 32 arrivals becomes 32 that say as much about its place. A ``tag`` column
    becomes ``metadata['tag']``.

    Headers may have any letter case and spacing, and rows and columns any order. Names are the
    same whatever their kinds of space, hyphen or quotation mark. ``NA``, ``NaN``, ``n/a``,
    ``NULL`` and a spreadsheet's errors are missing values, unless a receiver has that name.

    The whole file is read and checked at once. A fault raises a ``ValueError`` that names it.
    """

    path: Path = Property(doc='The measurements.')
    receivers_path: Path = Property(
        doc='The receivers: ``receiver,x,y[,z]`` in metres, or ``receiver,latitude,longitude'
            '[,depth]``. They may have an ``array``, and several rows, each with a ``time``.')
    scan_interval: float = Property(doc='Seconds from one scan to the next.')
    propagation_speed: float = Property(doc='Speed of the signal.')
    noise_std: float = Property(doc='Error of one delay, or of one arrival time, in seconds.')
    max_scans: int = Property(default=10_000_000, doc='A file that spans more is refused.')
    max_detections: int = Property(
        default=MAX_DETECTIONS, doc='A file with more for one sensor in one scan is refused.')
    encoding: str | None = Property(
        default=None, doc='Code page of files that are not Unicode. Windows-1252 by default.')
    decimal_mark: str | None = Property(
        default=None, doc="``'.'`` or ``','``, if a file leaves it open.")
    date_order: str | None = Property(
        default=None, doc="``'day_first'`` or ``'month_first'``, if the file leaves it open.")
    time_zone: str | None = Property(
        default=None, doc='Zone of the times that name none, such as UTC.')
    start_time: datetime.datetime | None = Property(
        default=None, doc='What times in seconds count from. 1970-01-01 by default.')
    corrections: Mapping[str, float] | None = Property(
        default=None,
        doc="Under ``'NAME clock'``, the seconds by which a receiver's clock is ahead. "
            "Under ``'NAME x'`` and so on, the metres to add to its position.")
    columns: Mapping[str, str | Sequence[str]] | None = Property(
        default=None, doc="Your header for any column, as in ``{'time': 'Detection time'}``. A "
                          "list gives each file's, and ``'off'`` leaves a column out.")
    use_heights: bool = Property(
        default=False,
        doc="Take the receivers' one ``depth``, ``altitude``, ``height`` or ``elevation`` as a "
            'third axis, as the command does. Otherwise such a column gets a warning, except '
            '``z`` beside ``x,y`` and ``depth`` beside degrees, which are always read.')
    max_arrivals: int = Property(
        default=MAX_ARRIVALS, doc='A file with more in one ping is refused.')

    # An older pickle lacks these properties, and gets these values.
    _property_corrections = None
    _property_columns = None
    _property_use_heights = False
    _property_max_arrivals = MAX_ARRIVALS

    #: The latitude and longitude of the axes' origin, if the receivers were given in degrees.
    origin: tuple[float, float] | None = None
    #: ``'depth'`` or ``'altitude'``, if such receivers also had one.
    vertical: str | None = None
    #: What may have been read otherwise than it was meant. Each was also given as a warning.
    notices: Sequence[str] = ()

    def __init__(self, *args: object, source: ParsedFiles | None = None, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        for name in ('scan_interval', 'propagation_speed', 'noise_std'):
            checks.positive(name, getattr(self, name))
        checks.choice('decimal_mark', self.decimal_mark, (None, '.', ','))
        checks.choice('date_order', self.date_order, (None, 'day_first', 'month_first'))
        if not 1e-6 <= self.scan_interval <= 1e9:
            raise ValueError(f'scan_interval must be from 1e-6 to 1e9, not {self.scan_interval}')
        # A caller that gives a parsed source also gives its warnings, once for all its readers.
        should_warn = source is None
        if source is None:
            source = ParsedFiles.parse(
                LAYOUTS, self.path, self.receivers_path, self.encoding, self.decimal_mark,
                self.date_order, self.time_zone, self.start_time,
                parse_columns('columns', self.columns or {}), self.use_heights)
        loader = Loader(source, self)
        file_format = FORMATS[LAYOUTS.index(source.table.layout)]
        self._rows = file_format.load(loader)
        self._skip = False  # whether `skip_silence` was called since the last scan
        #: Whether the file holds arrival times.
        self.has_pings = isinstance(self._rows, ArrivalRows)
        #: How many scans the file spans.
        self.num_scans = loader.num_scans
        #: How many rows the file has.
        self.rows_read = len(source.table)
        #: How many of them were skipped, for each reason.
        self.rows_rejected: Counter[str] = loader.rejected
        self.origin, self.vertical = source.receivers.origin, source.receivers.vertical
        self.notices = loader.notices
        if should_warn:
            for notice in self.notices:
                warnings.warn(notice, stacklevel=2)

    def __getstate__(self) -> dict[str, object]:
        return saved.save(self.__dict__)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(saved.load(state))

    @property
    def receivers(self) -> dict[str, Array]:
        """Each receiver's position. That of a moving one is its earliest."""
        return dict(self._rows.receivers)

    @property
    def tags(self) -> list[str]:
        """The names in the file's ``tag`` column, in order."""
        if isinstance(self._rows, ArrivalRows) and self._rows.tags:
            return sorted(set(self._rows.tags))
        return []

    @property
    def num_axes(self) -> int:
        """The number of axes of a position: 2 or 3."""
        return len(next(iter(self._rows.receivers.values())))

    def sensors(self, prob_detect: float, clutter_rate: float) -> list[SensorProfile]:
        """The sensors to give a tracker.

        `clutter_rate` is the mean number of false delays for one pair and scan, or of false pings
        in a scan. For pings, `prob_detect` is the chance that an object is heard in a scan.
        """
        checks.non_negative('clutter_rate', clutter_rate)
        rows = self._rows
        if not isinstance(rows, DelayRows):
            false_pings = UniformDelayClutter(clutter_rate)
            return [SensorProfile(None, prob_detect, false_pings, PING_SENSOR)]
        sensors = []
        for name, model in rows.models.items():
            # Clutter is uniform over the possible delays, which change if a receiver moves.
            clutter: UniformDelayClutter | float
            if rows.has_moving_receiver(model):
                clutter = UniformDelayClutter(clutter_rate)
            else:
                clutter = clutter_rate / (2 * float(model.max_delays[0]))
            sensors.append(SensorProfile(model, prob_detect, clutter, name, rows.groups[name]))
        return sensors

    def skip_silence(self) -> None:
        """Let the iteration go straight on to the next scan that has rows.

        A tracker that holds no potential object has nothing to do until then.
        """
        self._skip = True

    @BufferedGenerator.generator_method
    def detections_gen(self) -> Iterator[tuple[datetime.datetime, Scan]]:
        rows = self._rows
        scan = next_block = 0
        while scan < self.num_scans:
            time = rows.stamp(scan)
            blocks = range(next_block, int(rows.scans.searchsorted(scan, 'right')))
            self._skip = False
            yield time, Scan([self._measurements(block, time) for block in blocks])
            next_block = blocks.stop
            if not self._skip:
                scan += 1
            elif next_block < len(rows.scans):
                scan = int(rows.scans[next_block])
            else:
                return

    def _measurements(self, block: int, time: datetime.datetime) -> Measurements:
        """Return a block's detections: a pair's delays, or the one detection of a ping."""
        rows = self._rows
        if isinstance(rows, DelayRows):
            return rows.measurements(block, time)
        assert isinstance(rows, ArrivalRows)
        speed = self.propagation_speed
        names, positions, lags = rows.arrivals_of(block)
        # A ping of very many arrivals is condensed to fewer. That works in metres.
        condensed = locate_and_condense(positions, speed * lags, speed * self.noise_std)
        if len(condensed.chosen) < len(lags):
            lags = condensed.lags / speed
        ndim = 2 * positions.shape[1]
        model = LaggedTDOAModel(
            ndim_state=ndim, mapping=tuple(range(0, ndim, 2)),
            velocity_mapping=tuple(range(1, ndim, 2)), receivers=positions[condensed.chosen],
            receiver_names=tuple(names[index] for index in condensed.chosen.tolist()),
            noise_covar=self.noise_std**2 * condensed.covar_of_delays, propagation_speed=speed,
            lag=rows.seconds_into_scan(block))
        delays = lags[0] - lags[1:, None]
        tag = rows.tags[block] if rows.tags else None
        return Measurements(PING_SENSOR, model, time, delays, tag=tag)
