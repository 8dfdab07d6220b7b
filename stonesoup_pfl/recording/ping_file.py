"""The file of `--pings`: where and when each ping was sent."""
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .._times import instant
from ..batch.hypotheses import ScanHypothesis, Taken
from ..core.jit import Array
from ..reader import TDOAReader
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


class _Line(NamedTuple):
    time: int
    name: str
    cells: list[str]  # from the place to the degrees
    tag: str
    vertical: str = ''


def _at_ping(state: State, taken: Taken) -> tuple[Array, Array]:
    """A revised track knows its state at the ping's own time. A filtered one is moved to it."""
    if taken.moments is not None:
        return taken.moments[0][::2], taken.moments[1][::2, ::2]
    mean, covar = (np.asarray(moment, dtype=float) for moment in moments_of(state))
    lag = (taken.part.timestamp - instant(state.timestamp)).total_seconds()
    move = np.kron(np.eye(len(mean) // 2), [1, lag])
    return move @ mean[:, 0], move @ covar @ move.T


class PingFile:
    """Tell it the tracks' states, and then write it."""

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

    def write(self, path: Path, dropped_tracks: Collection[str]) -> None:
        rows, axes = self.reader._rows, 'xyz'[:self.reader.num_axes]
        assert isinstance(rows, Arrivals)
        header = ['ping', 'time', *axes, *(f'std_{axis}' for axis in axes), 'track', 'receivers',
                  'residual']
        if self.reader.origin:
            header += ['latitude', 'longitude']
        lines = []
        for time, name, cells, tag, vertical in sorted(self._lines(rows, dropped_tracks)):
            stamp = to_datetime(rows.origin + time).isoformat(timespec='microseconds')
            lines.append([text_cell(name), stamp, *cells])
            if rows.tags:
                lines[-1].append(text_cell(tag))
            if self.reader.vertical:
                lines[-1].append(vertical)
        if rows.tags:
            header.append('tag')
        if self.reader.vertical:
            header.append(self.reader.vertical)
        write_whole(path, ''.join(','.join(line) + '\n' for line in (header, *lines)))

    def _lines(self, rows: Arrivals, dropped_tracks: Collection[str]) -> Iterator[_Line]:
        judged, pings = self.judged, self.judged.pings
        for ping, time in enumerate(pings.times.tolist()):
            name = rows.ping_names[ping] if rows.ping_names else str(ping + 1)
            kept, tag, track = judged.kept_rows(ping), str(pings.tags[ping]), ''
            place, covar = judged.places[ping, 0], judged.spread(ping)
            sighting = self._sightings.get(ping)
            if sighting is not None and sighting.track not in dropped_tracks:
                track = sighting.track
                if not covar.trace() < sighting.covar.trace():  # its own fix is the floor
                    place, covar = sighting.place, sighting.covar
                covar = covar + sighting.added_covar
            if not np.isfinite(place).all():
                yield _Line(time, name, self._unplaced(len(kept)), tag)
                continue
            sent = (pings.lags[kept] - np.linalg.norm(pings.receivers[kept] - place, axis=1)
                    ) / pings.speed
            cells = [*(f'{value:.11g}' for value in place),
                     *(f'{max(variance, 0)**0.5:.4g}' for variance in covar.diagonal()),
                     text_cell(track), str(len(kept)), f'{sent.std():.3g}']
            origin, vertical = self.reader.origin, ''
            if origin:
                cells += position_cells(place.tolist(), origin)
            if origin and self.reader.vertical:
                vertical = vertical_cell(place.tolist(), origin, self.reader.vertical)
            yield _Line(time + round(SECOND * sent.mean()), name, cells, tag, vertical)
        for time, name, tag in rows.unused:
            yield _Line(time, name, self._unplaced(0), tag)

    def _unplaced(self, num_receivers: int) -> list[str]:
        degrees = ['', ''] if self.reader.origin else []
        return [*[''] * (2 * self.reader.num_axes + 1), str(num_receivers), '', *degrees]
