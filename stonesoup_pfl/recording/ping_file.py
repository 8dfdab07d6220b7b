"""The file of `--pings`: where and when each ping was sent.

A ping's place is that of its track, or its fix if that is more precise or it has no track.
"""
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track

from ..batch.hypotheses import AssociatedDetection, ScanHypothesis
from ..core.jit import Array
from ..reader import TDOAReader
from ..support.instants import instant
from ..tables.degrees import position_cells, vertical_cell
from ..tables.output import text_cell, write_atomically
from ..tables.times import SECOND, to_datetime
from ..types import moments_of
from ..writer import added_covar
from .ping_fixes import PingFixes
from .reader_rows import arrivals_of


class _Association(NamedTuple):
    """A track that may have sent a ping, and where it then was."""

    track: str
    probability: float
    place: Array
    covar: Array
    added_covar: Array  # by the site's errors, and any second place


class PingLine(NamedTuple):
    """One row of the file. These tuples sort into the order of the rows."""

    time: int  # of its emission, in nanoseconds from the recording's origin
    name: str
    place_cells: str  # from its coordinates to their deviations
    track: str
    last_cells: str  # from the number of its receivers onward


def _place_at_ping(state: State, detection: AssociatedDetection) -> tuple[Array, Array]:
    """Return the mean and the covariance of a track's place, at the time of one of its pings."""
    if detection.moments is not None:  # a revised track knows its state at that very time
        mean, covar = detection.moments
        return mean[::2], covar[::2, ::2]
    mean, covar = (np.asarray(moment, dtype=float) for moment in moments_of(state))
    lag = (detection.part.timestamp - instant(state.timestamp)).total_seconds()
    to_place = np.kron(np.eye(len(mean) // 2), [1, lag])  # x + lag vx, on each axis
    return to_place @ mean[:, 0], to_place @ covar @ to_place.T


class PingPlaces:
    """Give it each new state of each track, and then ask for the `lines`."""

    def __init__(self, reader: TDOAReader, fixes: PingFixes) -> None:
        self.reader, self.fixes = reader, fixes
        self._likeliest: dict[int, _Association] = {}  # by the ping's number

    def add_last_state(self, track: Track) -> None:
        hypothesis = getattr(track.state, 'hypothesis', None)
        if not isinstance(hypothesis, ScanHypothesis):
            return
        for detection in hypothesis.associated:
            assert detection.part.clicks is not None
            ping = int(detection.part.clicks[0])
            likeliest = self._likeliest.get(ping)
            if likeliest is None or detection.probability > likeliest.probability:
                added = added_covar(track.state, track.metadata, range(0, track.state.ndim, 2))
                place, covar = _place_at_ping(track.state, detection)
                self._likeliest[ping] = _Association(
                    str(track.id), detection.probability, place, covar, added[::2, ::2])

    def lines(self, dropped_tracks: Collection[str]) -> Iterator[PingLine]:
        reader, fixes, pings = self.reader, self.fixes, self.fixes.pings
        arrivals = arrivals_of(reader)
        for ping, time in enumerate(pings.times.tolist()):
            name, tag = arrivals.name_of(ping), str(pings.tags[ping])
            rows = fixes.inlier_rows(ping)
            place, covar = fixes.places[ping, 0], fixes.total_covar(ping)
            track = ''
            association = self._likeliest.get(ping)
            if association is not None and association.track not in dropped_tracks:
                track = association.track
                is_fix_better = covar.trace() < association.covar.trace()  # not if it is NaN
                if not is_fix_better:
                    place, covar = association.place, association.covar
                covar = covar + association.added_covar
            if not np.isfinite(place).all():
                yield _line_without_place(reader, time, name, len(rows), tag)
                continue
            ranges = np.linalg.norm(pings.receivers[rows] - place, axis=1)
            emissions = (pings.lags[rows] - ranges) / pings.speed  # by each arrival, from `time`
            place_cells = [*(f'{value:.11g}' for value in place),
                           *(f'{max(variance, 0)**0.5:.4g}' for variance in covar.diagonal())]
            last_cells = [str(len(rows)), f'{emissions.std():.3g}',
                          *_optional_cells(reader, place.tolist(), tag)]
            yield PingLine(time + round(SECOND * emissions.mean()), name, ','.join(place_cells),
                           track, ','.join(last_cells))


def _optional_cells(reader: TDOAReader, place: list[float] | None, tag: str) -> list[str]:
    """The degrees, the tag and the true depth or altitude, of those that the file has."""
    cells, origin = [], reader.origin
    if origin:
        cells += position_cells(place, origin) if place else ['', '']
    if arrivals_of(reader).tags:
        cells.append(text_cell(tag))
    if reader.vertical:
        cells.append(vertical_cell(place, origin, reader.vertical) if place and origin else '')
    return cells


def _line_without_place(reader: TDOAReader, time: int, name: str, num_receivers: int,
                        tag: str) -> PingLine:
    last_cells = [str(num_receivers), '', *_optional_cells(reader, None, tag)]
    return PingLine(time, name, ','.join([''] * 2 * reader.num_axes), '', ','.join(last_cells))


def write_pings(path: Path, reader: TDOAReader, lines: Iterable[PingLine]) -> None:
    """Write the `lines`, and one for each ping that had no usable arrival."""
    rows, axes = arrivals_of(reader), 'xyz'[:reader.num_axes]
    header = ['ping', 'time', *axes, *(f'std_{axis}' for axis in axes), 'track', 'receivers',
              'residual']
    if reader.origin:
        header += ['latitude', 'longitude']
    if rows.tags:
        header.append('tag')
    if reader.vertical:
        header.append(reader.vertical)
    unused = [_line_without_place(reader, time, name, 0, tag) for time, name, tag in rows.unused]
    text = [','.join(header) + '\n']
    for time, name, place_cells, track, last_cells in sorted([*lines, *unused]):
        stamp = to_datetime(rows.origin + time).isoformat(timespec='microseconds')
        text.append(f'{text_cell(name)},{stamp},{place_cells},{text_cell(track)},{last_cells}\n')
    write_atomically(path, ''.join(text))
