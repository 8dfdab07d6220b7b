"""Write tracks as CSV."""
import datetime
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from stonesoup.base import Property
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.writer.base import TrackWriter

from .recording.output import PartialFile, replacing, text_cell


def by_id(tracks: Iterable[Track]) -> list[Track]:
    return sorted(tracks, key=lambda track: (len(str(track.id)), str(track.id)))


class CSVTrackWriter(TrackWriter):
    """Writes ``time,track,x,y[,z],vx,vy[,vz],std_x,std_y[,std_z],existence,located``.

    There is one row for each declared track and scan. ``located`` is 1 or 0, from
    :class:`LocatedTrackFeeder`, and is empty without it. Rows go to ``NAME.partial.csv``, which
    takes the place of `path` only at the end. So an interruption or a full disk keeps the finished
    scans, and leaves an earlier output as it was.
    """

    tracker: Iterable[tuple[datetime.datetime, Iterable[Track]]] = Property(
        doc='A tracker, or any iterable of (time, tracks).')
    path: Path = Property(doc='The file to write.')
    mapping: Sequence[int] = Property(default=(0, 2, 4), doc='Where the state holds the position.')
    velocity_mapping: Sequence[int] | None = Property(
        default=None, doc='Where it holds the velocity. By default, after each position.')

    #: Where the finished scans are, while writing and after a failure.
    partial_path: Path | None = None

    def _header(self) -> str:
        axes = 'xyz'[:len(self.mapping)]
        return ','.join(['time', 'track', *axes, *(f'v{axis}' for axis in axes),
                         *(f'std_{axis}' for axis in axes), 'existence', 'located']) + '\n'

    def _row(self, time: datetime.datetime, track_id: object, state: State,
             metadata: Mapping[str, object]) -> str:
        mean = np.asarray(state.mean, dtype=float).ravel().tolist()
        variances = np.asarray(state.covar, dtype=float).diagonal().tolist()
        rates = self.velocity_mapping or [axis + 1 for axis in self.mapping]
        if not math.isfinite(sum(mean) + sum(variances)):
            raise ValueError(f'track {track_id} is not finite at {time}')
        return ','.join([
            time.isoformat(), text_cell(str(track_id)),
            *[f'{mean[axis]:.11g}' for axis in self.mapping],
            *[f'{mean[axis]:.6g}' for axis in rates],
            *[f'{max(variances[axis], 0)**0.5:.4g}' for axis in self.mapping],
            f'{getattr(state, "existence_probability", 1):.6g}',
            str(int(bool(metadata['located']))) if 'located' in metadata else '']) + '\n'

    def write(self, revise: Callable[[], Iterable[Track]] | None = None) -> None:
        """Run the tracker, and write each scan as it comes.

        `revise`, if given, is then called without arguments. The whole tracks that it returns,
        smoothed ones for instance, are written in place of those rows.
        """
        file = PartialFile(self.path)
        self.partial_path = None if file.direct else file.path
        stream = revise is None or not file.direct
        try:
            file.write(self._header() if stream else '')
            for time, tracks in self.tracker:
                if tracks and stream:
                    file.write(''.join([self._row(time, track.id, track.state, track.metadata)
                                        for track in by_id(tracks)]))
            if revise is None:
                file.finish()
            else:
                self._write_whole(revise())
                file.discard()
        finally:
            file.close()
        self.partial_path = None

    def _write_whole(self, tracks: Iterable[Track]) -> None:
        rows = [(state.timestamp, track.id, state, metadata) for track in by_id(tracks)
                for state, metadata in zip(track.states, track.metadatas)]
        rows.sort(key=lambda row: row[0])
        with replacing(self.path) as file:
            file.write(self._header())
            for start in range(0, len(rows), 10_000):
                file.write(''.join([self._row(*row) for row in rows[start:start + 10_000]]))
