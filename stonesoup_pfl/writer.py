"""Write tracks as CSV, with a row for each track and scan.

The standard deviations in a row are the state's, widened by what feeders have put in the track's
metadata: the errors of the site, and a second place that fits the detections as well.
"""
import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from stonesoup.base import Property
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.writer.base import TrackWriter

from .core.jit import Array
from .support import checks
from .support.instants import instant
from .tables.degrees import position_cells, vertical_cell
from .tables.output import NotReplaced, PartialFile, replacing, text_cell
from .types import moments_of

#: The key in a track's metadata of the covariance that errors in the receivers add.
SITE_COVAR = 'site_covar'
#: The key in a track's metadata of two positions (2, axes) that both fit its detections.
TWO_PLACES = 'two_places'
#: Rows are written in blocks of this many, which trades memory against the number of writes.
ROWS_AT_A_TIME = 10_000
#: A time without a fraction, at the start of a row.
WHOLE_SECONDS = re.compile(rb'^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?=[-+,])', re.MULTILINE)


def sort_by_id(tracks: Iterable[Track]) -> list[Track]:
    """Sort the tracks by id, with shorter ids first, so that 9 comes before 10."""
    return sorted(tracks, key=lambda track: (len(str(track.id)), str(track.id)))


def added_covar(state: State, metadata: Mapping[str, object], mapping: Sequence[int]) -> Array:
    """Return what to add to a state's covariance, for a site's errors and for two places.

    Along the line between two places, the variance is raised to their mean squared distance from
    the mean. `mapping` is where the state holds the position.
    """
    mean, covar = (np.asarray(moment, dtype=float) for moment in moments_of(state))
    added = np.zeros(covar.shape)
    if SITE_COVAR in metadata:
        added += np.asarray(metadata[SITE_COVAR])
    if TWO_PLACES in metadata:
        offsets = np.asarray(metadata[TWO_PLACES]) - mean[list(mapping), 0]
        direction = (offsets[1] - offsets[0]) / np.linalg.norm(offsets[1] - offsets[0])
        block = np.ix_(mapping, mapping)
        shortfall = np.mean((offsets @ direction)**2) - direction @ covar[block] @ direction
        added[block] += max(shortfall, 0.0) * np.outer(direction, direction)
    return added


class CSVTrackWriter(TrackWriter):
    """Writes ``time,track,x,y[,z],vx,vy[,vz],std_x,std_y[,std_z],existence,located``.

    There is one row for each declared track and scan. ``located`` is 1 or 0, from
    :class:`LocatedTrackFeeder`, and is empty without it. The ``std_`` columns include any
    ``metadata['site_covar']``, and they span any ``'two_places'``. If any time has a fraction
    of a second, all are written with one.

    Rows go to ``NAME.partial.csv``, which takes the place of `path` only at the end. So an
    interruption or a full disk keeps the finished scans, and leaves an earlier output as it was.
    If `path` cannot be replaced, the result is kept as ``NAME.new.csv``, and an error says so.
    """

    tracker: Iterable[tuple[datetime.datetime, Iterable[Track]]] = Property(
        doc='A tracker, or any iterable of (time, tracks).')
    path: Path = Property(doc='The file to write.')
    mapping: Sequence[int] = Property(default=(0, 2, 4), doc='Where the state holds the position.')
    velocity_mapping: Sequence[int] | None = Property(
        default=None, doc='Where it holds the velocity. By default, after each position.')
    origin: tuple[float, float] | None = Property(
        default=None, doc='The latitude and longitude from which the axes run east, north and up. '
                          'It adds the columns ``latitude,longitude``.')
    metadata_columns: Sequence[str] = Property(
        default=(), doc="Keys of the tracks' metadata to write as last columns, such as ``tag``.")
    fractions: bool | None = Property(
        default=None, doc='Whether times will have fractions of a second, if that is known. A '
                          'pipe cannot be rewritten, so it gets them unless this is ``False``.')
    vertical: str | None = Property(
        default=None, doc="``'depth'`` or ``'altitude'``, with an `origin` and three axes. It "
                          'adds a last column with the true one, on the curved Earth.')

    # An older pickle lacks these properties, and gets these values.
    _property_origin = None
    _property_metadata_columns = ()
    _property_fractions = None
    _property_vertical = None

    #: Where the finished scans are, while writing and after a failure.
    partial_path: Path | None = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.choice('vertical', self.vertical, (None, 'depth', 'altitude'))
        if self.vertical and (self.origin is None or len(self.mapping) != 3):
            raise ValueError('vertical needs an origin, and a mapping of three axes')

    def _header(self) -> str:
        axes = 'xyz'[:len(self.mapping)]
        names = ['time', 'track', *axes, *(f'v{axis}' for axis in axes),
                 *(f'std_{axis}' for axis in axes), 'existence', 'located']
        if self.origin:
            names += ['latitude', 'longitude']
        names += [text_cell(key) for key in self.metadata_columns]
        if self.vertical:
            names.append(self.vertical)
        return ','.join(names) + '\n'

    def _row(self, time: str, track_id: object, state: State,
             metadata: Mapping[str, object]) -> str:
        cells = self._cells(state, metadata, f'{track_id} at {time}')
        return f'{time},{text_cell(str(track_id))},{cells}'

    def _cells(self, state: State, metadata: Mapping[str, object], name: str) -> str:
        """Return the rest of a row, after its time and its id. `name` is for an error."""
        vector, covar = moments_of(state)
        if SITE_COVAR in metadata or TWO_PLACES in metadata:
            covar = covar + added_covar(state, metadata, self.mapping)
        mean = np.asarray(vector, dtype=float).ravel().tolist()
        variances = np.asarray(covar, dtype=float).diagonal().tolist()
        if not math.isfinite(sum(mean) + sum(variances)):
            raise ValueError(f'the state of track {name} is not finite')
        mapping = self.mapping
        velocity_mapping = self.velocity_mapping or [axis + 1 for axis in mapping]
        position = [mean[axis] for axis in mapping]
        existence = getattr(state, 'existence_probability', None)
        located = ''
        if 'located' in metadata:
            located = '1' if metadata['located'] else '0'
        cells = [*[f'{value:.11g}' for value in position],
                 *[f'{mean[axis]:.6g}' for axis in velocity_mapping],
                 *[f'{max(variances[axis], 0)**0.5:.4g}' for axis in mapping],
                 '1' if existence is None else f'{float(existence):.6g}',
                 located]
        if self.origin:
            cells += position_cells(position, self.origin)
        for key in self.metadata_columns:
            cells.append(text_cell(str(metadata.get(key, ''))))
        if self.vertical and self.origin:
            cells.append(vertical_cell(position, self.origin, self.vertical))
        return ','.join(cells) + '\n'

    def write(self, revise: Callable[[], Iterable[Track]] | None = None) -> None:
        """Run the tracker, and write each scan as it comes.

        `revise`, if given, is then called without arguments. The whole tracks that it returns,
        smoothed ones for instance, are written in place of those rows.
        """
        file = PartialFile(self.path)
        self.partial_path = None if file.is_direct else file.path
        try:
            if revise is not None and file.is_direct:
                # A pipe cannot take rows back, so it gets only the revised ones.
                for _ in self.tracker:
                    pass
            else:
                self._write_scans(file)
            if revise is None:
                file.finish()
            else:
                self._write_tracks(revise())
                file.discard()
        except NotReplaced:  # the result is complete, so the scans on the way to it are of no use
            if revise is not None:
                file.discard()
            self.partial_path = None
            raise
        finally:
            file.close()
        self.partial_path = None

    def _write_scans(self, file: PartialFile) -> None:
        has_fractions = file.is_direct if self.fractions is None else self.fractions
        file.write(self._header())
        for time, tracks in self.tracker:
            if not tracks:
                continue
            if time.microsecond and not has_fractions:  # the earlier rows must have them too
                has_fractions = True
                file.rewrite(partial(WHOLE_SECONDS.sub, rb'\1.000000'))
            stamp = stamp_cell(time, has_fractions)
            file.write(''.join([self._row(stamp, track.id, track.state, track.metadata)
                                for track in sort_by_id(tracks)]))

    def _write_tracks(self, tracks: Iterable[Track]) -> None:
        """Write every state of these tracks to `path`, in order of time and id."""
        rows = [(state.timestamp, track.id, state, metadata) for track in sort_by_id(tracks)
                for state, metadata in zip(track.states, track.metadatas)]
        rows.sort(key=lambda row: instant(row[0]))
        has_fractions = bool(self.fractions) or any(time.microsecond for time, *_ in rows)
        with replacing(self.path) as file:
            file.write(self._header())
            for start in range(0, len(rows), ROWS_AT_A_TIME):
                file.write(''.join([
                    self._row(stamp_cell(time, has_fractions), track_id, state, metadata)
                    for time, track_id, state, metadata in rows[start:start + ROWS_AT_A_TIME]]))


def stamp_cell(time: datetime.datetime, has_fractions: bool) -> str:
    return time.isoformat(timespec='microseconds' if has_fractions else 'seconds')
