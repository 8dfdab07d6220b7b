"""Draw the density of one state, or a recording's tracks over its measurements.

Matplotlib is imported only when something is drawn, since it is slow to load.
"""
import datetime
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .core.jit import Array
from .reader import TDOAReader
from .support.instants import between
from .tables.rows import DelaySeries
from .tables.times import SECOND
from .types import as_mixture, moments_of
from .writer import TWO_PLACES, sort_by_id

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.lines import Line2D

#: Only the busiest pairs get a panel of delays, so that each stays large enough to read.
MAX_DELAY_PANELS = 12
#: With more tracks there is no legend, and tags stand at the ends of their paths instead.
MAX_TRACKS_IN_LEGEND = 24
#: A panel with more measured delays shows an even sample of them, to save time.
MAX_DOTS = 100_000
#: A panel with more measured delays draws them smaller, so that they stay apart.
MAX_LARGE_DOTS = 500


class _Unit(NamedTuple):
    name: str
    seconds: float


TIME_UNITS = (_Unit('seconds', 1.0), _Unit('minutes', 60.0), _Unit('hours', 3600.0),
              _Unit('days', 86400.0))
DELAY_UNITS = (_Unit('ns', 1e-9), _Unit('µs', 1e-6), _Unit('ms', 1e-3), _Unit('s', 1.0))


def plot_belief(state: State, mapping: Sequence[int] = (0, 2), ax: 'Axes | None' = None,
                num_samples: int = 4000, seed: int = 0, **kwargs: Any) -> 'Axes':
    """Scatter draws from a belief, on two or three axes of the state, and return the axes.

    Stock plotters show only a mixture's mean. This shows its shape, such as the hyperboloid that
    one delay leaves. `kwargs` go to Matplotlib's ``scatter``.
    """
    if len(mapping) not in (2, 3):
        raise ValueError(f'mapping must name two or three axes, not {mapping!r}')
    if ax is None:
        from matplotlib import pyplot
        ax = pyplot.figure().add_subplot(projection='3d' if len(mapping) == 3 else None)
    points = np.asarray(as_mixture(state, 0.0).sample(num_samples, seed), float)[list(mapping)]
    ax.scatter(*points, **{'s': 3, 'alpha': 0.4, 'linewidths': 0, **kwargs})
    return ax


def plot_recording(tracks: Iterable[Track], reader: TDOAReader) -> 'Figure':
    """A figure for checking tracks against the :class:`TDOAReader` that they came from.

    It has the paths from above, each axis over time, and the measured delays with each track's
    predicted delays over them. States that are not ``located`` are left out of the paths, are
    only dotted in the plots over time, and appear in full among the delays. Where two places fit,
    both are rings. The legend gives each track's tag.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(19, 11), layout='constrained')
    left, right = np.ravel(figure.subfigures(1, 2, width_ratios=(1, 2)))  # type: ignore[arg-type]
    height_ratios = [2.5] + [1] * reader.num_axes
    plan, *axis_panels = left.subplots(len(height_ratios), height_ratios=height_ratios)
    time_unit = _choose_unit(reader.num_scans * reader.scan_interval, TIME_UNITS)
    delay_panels = _DelayPanels(right, reader, time_unit)

    tracks = sort_by_id(tracks)
    has_legend = len(tracks) <= MAX_TRACKS_IN_LEGEND
    lines, labels = [], []
    for number, track in enumerate(tracks):
        path = _path_of(track, reader._rows.stamp(0), reader.scan_interval)
        colour = f'C{number % 10}'
        lines.append(_draw_from_above(plan, track, path, colour, with_tag=not has_legend))
        labels.append(_legend_label(track, path))
        _draw_over_time(axis_panels, path, colour, time_unit)
        delay_panels.draw_predictions(path, colour)
    lines.append(_draw_receivers(plan, reader))
    labels.append('receivers')

    title = 'Located paths, from above'
    if any(_two_places_of(track) for track in tracks):
        title += ' (rings: two places fit)'
    plan.set(xlabel='x (m)', ylabel='y (m)', title=title)
    plan.set_aspect('equal', adjustable='datalim')
    plan.ticklabel_format(useOffset=False, style='plain')
    if has_legend:
        # Its frame is dark, so that its marker is not taken for one more receiver.
        legend = plan.legend(lines, labels, fontsize='small', ncols=2, edgecolor='0.3')
        for text in legend.texts:
            text.set_parse_math(False)  # a tag may have a dollar sign
    for name, panel in zip('xyz', axis_panels):
        panel.set_ylabel(f'{name} (m)')
        panel.ticklabel_format(useOffset=False, style='plain')
    axis_panels[-1].set_xlabel(f'{time_unit.name} (dotted: not located)')
    return figure


class _Path(NamedTuple):
    """A track as arrays, with NaN wherever it skips a scan, so that its lines break there."""

    seconds: Array  # (times), from the first scan
    positions: Array  # (axes, times)
    is_located: Array  # (times)

    @property
    def located_positions(self) -> Array:
        return np.where(self.is_located, self.positions, np.nan)


def _path_of(track: Track, start: datetime.datetime, scan_interval: float) -> _Path:
    if track.timestamp.utcoffset() is not None:  # a reader's times are in UTC, without a zone
        start = start.replace(tzinfo=datetime.timezone.utc)
    seconds = np.array([between(start, state.timestamp).total_seconds() for state in track])
    means = np.hstack([np.asarray(moments_of(state)[0], dtype=float) for state in track])
    is_located = np.array([metadata.get('located', True) for metadata in track.metadatas])
    gaps = np.flatnonzero(np.diff(seconds) > 1.5 * scan_interval) + 1
    return _Path(np.insert(seconds, gaps, np.nan), np.insert(means[::2], gaps, np.nan, axis=1),
                 np.insert(is_located, gaps, False))


class _DelayPanels:
    """A panel for each of the busiest pairs, in two columns, with its measured delays."""

    def __init__(self, figure: 'SubFigure', reader: TDOAReader, time_unit: _Unit) -> None:
        self.reader, self.time_unit = reader, time_unit
        self.series = reader._rows.series(MAX_DELAY_PANELS)
        longest = max([np.nanmax(np.abs(series.delays), initial=0) for series in self.series],
                      default=1)
        self.delay_unit = _choose_unit(longest, DELAY_UNITS)
        num_rows = max((len(self.series) + 1) // 2, 1)
        self.panels = figure.subplots(num_rows, 2, sharex=True, squeeze=False).T.ravel()
        for panel in self.panels[len(self.series):]:
            panel.set_visible(False)
        for panel, series in zip(self.panels, self.series):
            self._draw_measurements(panel, series)
        figure.suptitle('Measured delays (grey), and those that the tracks predict')
        figure.supxlabel(f'{time_unit.name} after {reader._rows.stamp(0):%Y-%m-%d %H:%M:%S}',
                         fontsize='medium')

    def _draw_measurements(self, panel: 'Axes', series: DelaySeries) -> None:
        count = len(series.seconds)
        step = count // MAX_DOTS + 1
        panel.plot(series.seconds[::step] / self.time_unit.seconds,
                   series.delays[::step] / self.delay_unit.seconds, '.', color='0.6',
                   ms=2 if count > MAX_LARGE_DOTS else 5, mew=0, rasterized=True)
        panel.set_ylabel(f'{series.name} ({self.delay_unit.name})', parse_math=False)

    def draw_predictions(self, path: _Path, colour: str) -> None:
        nanoseconds = np.nan_to_num(path.seconds) * SECOND
        for panel, series in zip(self.panels, self.series):
            receivers = self.reader._rows.places(series.ends, nanoseconds)
            to_first, to_second = np.linalg.norm(path.positions.T - receivers, axis=2)
            delays = (to_first - to_second) / self.reader.propagation_speed
            panel.plot(path.seconds / self.time_unit.seconds, delays / self.delay_unit.seconds,
                       color=colour, lw=1)


def _draw_from_above(plan: 'Axes', track: Track, path: _Path, colour: str,
                     with_tag: bool) -> 'Line2D':
    """Draw the located part of a path, and any rings. Return the line, for the legend."""
    x, y = path.located_positions[:2]
    (line,) = plan.plot(x, y, '.-', color=colour, ms=2)
    two_places = _two_places_of(track)
    if two_places:
        rings = np.vstack(two_places)
        plan.plot(rings[:, 0], rings[:, 1], 'o', color=colour, mfc='none', ms=4, mew=0.5)
    if with_tag and 'tag' in track.metadata and path.is_located.any():
        last = np.flatnonzero(path.is_located)[-1]
        plan.annotate(str(track.metadata['tag']), (x[last], y[last]), color=colour,
                      fontsize='x-small', parse_math=False)
    return line


def _draw_over_time(panels: Sequence['Axes'], path: _Path, colour: str, time_unit: _Unit) -> None:
    times = path.seconds / time_unit.seconds
    for panel, values, located_values in zip(panels, path.positions, path.located_positions):
        panel.plot(times, values, ':', color=colour, lw=0.8)
        panel.plot(times, located_values, color=colour)


def _draw_receivers(plan: 'Axes', reader: TDOAReader) -> 'Line2D':
    """Draw the receivers and any courses. Return their markers, for the legend."""
    for _, course in reader._rows.courses.values():
        plan.plot(course[:, 0], course[:, 1], color='0.5', lw=0.5)
    positions = np.array(list(reader.receivers.values()))
    (markers,) = plan.plot(positions[:, 0], positions[:, 1], 'k^')
    return markers


def _legend_label(track: Track, path: _Path) -> str:
    label = str(track.id)
    if 'tag' in track.metadata:
        label += f': {track.metadata["tag"]}'
    if path.is_located.any():
        return label
    return label + (' (two places)' if _two_places_of(track) else ' (direction only)')


def _two_places_of(track: Track) -> list[Array]:
    return [metadata[TWO_PLACES] for metadata in track.metadatas if TWO_PLACES in metadata]


def _choose_unit(seconds: float, rising_units: Sequence[_Unit]) -> _Unit:
    """Return the largest unit of which there are at least three, or else the smallest."""
    for unit in reversed(rising_units):
        if seconds >= 3 * unit.seconds:
            return unit
    return rising_units[0]
