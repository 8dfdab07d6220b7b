"""The file of `--pings`: where and when each ping was sent."""
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track

from ..batch.hypotheses import AssociatedDetection, ScanHypothesis
from ..core.jit import Array
from ..reader import TDOAReader
from ..support.instants import instant
from ..tables.arrivals import Arrivals
from ..tables.degrees import position_cells, vertical_cell
from ..tables.output import text_cell, write_whole
from ..tables.times import SECOND, to_datetime
from ..types import moments_of
from ..writer import added_covar
from .judging import Judged


class _Sighting(NamedTuple):
    """Where a track was at one of its pings."""

    track: str
    probability: float
    place: Array
    covar: Array
    added_covar: Array


class PingLine(NamedTuple):
    """They sort into the order of the file."""

    time: int  # of its emission, in nanoseconds from the recording's origin
    name: str
    place: str  # the cells from its coordinates to their deviations
    track: str
    rest: str  # the cells from the number of its receivers onward


def _at_ping(state: State, taken: AssociatedDetection) -> tuple[Array, Array]:
    """A revised track knows its state at the ping's own time. A filtered one is moved to it."""
    if taken.moments is not None:
        return taken.moments[0][::2], taken.moments[1][::2, ::2]
    mean, covar = (np.asarray(moment, dtype=float) for moment in moments_of(state))
    lag = (taken.part.timestamp - instant(state.timestamp)).total_seconds()
    move = np.kron(np.eye(len(mean) // 2), [1, lag])
    return move @ mean[:, 0], move @ covar @ move.T


class PingPlaces:
    """Tell it the tracks' states, and then ask for the lines."""

    def __init__(self, reader: TDOAReader, judged: Judged) -> None:
        self.reader, self.judged = reader, judged
        self._sightings: dict[int, _Sighting] = {}

    def note(self, track: Track) -> None:
        """Take in its last state."""
        hypothesis = getattr(track.state, 'hypothesis', None)
        for taken in hypothesis.taken if isinstance(hypothesis, ScanHypothesis) else ():
            assert taken.part.clicks is not None
            ping = int(taken.part.clicks[0])
            known = self._sightings.get(ping)
            if known is None or taken.probability > known.probability:
                added = added_covar(track.state, track.metadata, range(0, track.state.ndim, 2))
                self._sightings[ping] = _Sighting(str(track.id), taken.probability,
                                                  *_at_ping(track.state, taken), added[::2, ::2])

    def lines(self, dropped_tracks: Collection[str]) -> Iterator[PingLine]:
        reader, judged, pings = self.reader, self.judged, self.judged.pings
        for ping, time in enumerate(pings.times.tolist()):
            name = cast(Arrivals, reader._rows).name_of(ping)
            kept, tag, track = judged.kept_rows(ping), str(pings.tags[ping]), ''
            place, covar = judged.places[ping, 0], judged.spread(ping)
            sighting = self._sightings.get(ping)
            if sighting is not None and sighting.track not in dropped_tracks:
                track = sighting.track
                if not covar.trace() < sighting.covar.trace():  # its own fix is the floor
                    place, covar = sighting.place, sighting.covar
                covar = covar + sighting.added_covar
            if not np.isfinite(place).all():
                yield _unplaced(reader, time, name, len(kept), tag)
                continue
            sent = (pings.lags[kept] - np.linalg.norm(pings.receivers[kept] - place, axis=1)
                    ) / pings.speed
            cells = [*(f'{value:.11g}' for value in place),
                     *(f'{max(variance, 0)**0.5:.4g}' for variance in covar.diagonal())]
            rest = [str(len(kept)), f'{sent.std():.3g}', *_last_cells(reader, place.tolist(), tag)]
            yield PingLine(time + round(SECOND * sent.mean()), name, ','.join(cells), track,
                           ','.join(rest))


def _last_cells(reader: TDOAReader, place: list[float] | None, tag: str) -> list[str]:
    """The degrees, the tag and the true depth or altitude, of those that the file has."""
    cells, origin = [], reader.origin
    if origin:
        cells += position_cells(place, origin) if place else ['', '']
    if cast(Arrivals, reader._rows).tags:
        cells.append(text_cell(tag))
    if reader.vertical:
        cells.append(vertical_cell(place, origin, reader.vertical) if place and origin else '')
    return cells


def _unplaced(reader: TDOAReader, time: int, name: str, num_receivers: int, tag: str) -> PingLine:
    rest = [str(num_receivers), '', *_last_cells(reader, None, tag)]
    return PingLine(time, name, ','.join([''] * 2 * reader.num_axes), '', ','.join(rest))


def write_pings(path: Path, reader: TDOAReader, lines: Iterable[PingLine]) -> None:
    """The `lines`, and one for each ping that had no usable arrival."""
    rows, axes = cast(Arrivals, reader._rows), 'xyz'[:reader.num_axes]
    header = ['ping', 'time', *axes, *(f'std_{axis}' for axis in axes), 'track', 'receivers',
              'residual']
    if reader.origin:
        header += ['latitude', 'longitude']
    if rows.tags:
        header.append('tag')
    if reader.vertical:
        header.append(reader.vertical)
    unused = [_unplaced(reader, time, name, 0, tag) for time, name, tag in rows.unused]
    text = [','.join(header) + '\n']
    for time, name, place, track, rest in sorted([*lines, *unused]):
        stamp = to_datetime(rows.origin + time).isoformat(timespec='microseconds')
        text.append(f'{text_cell(name)},{stamp},{place},{text_cell(track)},{rest}\n')
    write_whole(path, ''.join(text))
