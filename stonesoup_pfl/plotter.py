"""Pictures of beliefs and of tracks. Matplotlib is imported only when one is drawn."""
import datetime
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .core.jit import Array
from .reader import TDOAReader
from .support.instants import between
from .tables.times import SECOND
from .types import as_mixture, moments_of
from .writer import TWO_PLACES, by_id

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 12
MOST_IN_LEGEND = 24  # tracks. With more, tags stand at the ends of their paths
MOST_DOTS = 100_000  # of measured delays in one panel
TIME_UNITS = {'seconds': 1.0, 'minutes': 60.0, 'hours': 3600.0, 'days': 86400.0}
DELAY_UNITS = {'ns': 1e-9, 'µs': 1e-6, 'ms': 1e-3, 's': 1.0}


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

    start, measured = reader._rows.stamp(0), reader._rows.series(MOST_PANELS)
    axes, rows = reader.num_axes, max((len(measured) + 1) // 2, 1)
    figure = Figure(figsize=(19, 11), layout='constrained')
    left, right = np.ravel(figure.subfigures(1, 2, width_ratios=(1, 2)))  # type: ignore[arg-type]
    plan, *over_time = left.subplots(1 + axes, height_ratios=(2.5, *[1] * axes))
    panels = right.subplots(rows, 2, sharex=True, squeeze=False).T.ravel()
    for panel in panels[len(measured):]:
        panel.set_visible(False)
    unit, seconds_in = _unit(reader.num_scans * reader.scan_interval, TIME_UNITS)
    delay_unit, delay_size = _unit(max([np.nanmax(np.abs(own.delays), initial=0)
                                        for own in measured], default=1), DELAY_UNITS)
    for panel, (name, _, seconds, delays) in zip(panels, measured):
        step = len(seconds) // MOST_DOTS + 1
        panel.plot(seconds[::step] / seconds_in, delays[::step] / delay_size, '.', color='0.6',
                   ms=2 if len(seconds) > 500 else 5, mew=0, rasterized=True)
        panel.set_ylabel(f'{name} ({delay_unit})', parse_math=False)
    right.suptitle('Measured delays (grey), and those that the tracks predict')
    right.supxlabel(f'{unit} after {start:%Y-%m-%d %H:%M:%S}', fontsize='medium')

    ordered, labels = by_id(tracks), []
    for number, track in enumerate(ordered):
        seconds, means, located = _series(track, start, reader.scan_interval)
        colour, fixed, times = f'C{number % 10}', np.where(located, means, np.nan), (
            seconds / seconds_in)
        plan.plot(fixed[0], fixed[2], '.-', color=colour, ms=2)
        labels.append((plan.lines[-1], _label(track, located)))
        _draw_two_places(plan, track, colour)
        if 'tag' in track.metadata and located.any() and len(ordered) > MOST_IN_LEGEND:
            plan.annotate(str(track.metadata['tag']), tuple(fixed[[0, 2]][:, located][:, -1]),
                          color=colour, fontsize='x-small', parse_math=False)
        for axis, panel in enumerate(over_time):
            panel.plot(times, means[2 * axis], ':', color=colour, lw=0.8)
            panel.plot(times, fixed[2 * axis], color=colour)
        for panel, series in zip(panels, measured):
            first, second = np.linalg.norm(means[::2].T - reader._rows.places(
                series.ends, np.nan_to_num(seconds) * SECOND), axis=2)
            panel.plot(times, (first - second) / reader.propagation_speed / delay_size,
                       color=colour, lw=1)
    for _, course in reader._rows.courses.values():
        plan.plot(*course.T[:2], color='0.5', lw=0.5)
    plan.plot(*np.array(list(reader.receivers.values())).T[:2], 'k^')
    labels.append((plan.lines[-1], 'receivers'))
    title = 'Located paths, from above'
    if any(TWO_PLACES in metadata for track in ordered for metadata in track.metadatas):
        title += ' (rings: two places fit)'
    plan.set(xlabel='x (m)', ylabel='y (m)', title=title)
    plan.set_aspect('equal', adjustable='datalim')
    plan.ticklabel_format(useOffset=False, style='plain')
    if len(ordered) <= MOST_IN_LEGEND:
        for text in plan.legend(*zip(*labels), fontsize='small', ncols=2).texts:
            text.set_parse_math(False)  # a tag may have a dollar sign
    for name, panel in zip('xyz', over_time):
        panel.set_ylabel(f'{name} (m)')
        panel.ticklabel_format(useOffset=False, style='plain')
    over_time[-1].set_xlabel(f'{unit} (dotted: not located)')
    return figure


def _label(track: Track, located: Array) -> str:
    label = str(track.id)
    if 'tag' in track.metadata:
        label += f': {track.metadata["tag"]}'
    if located.any():
        return label
    has_two_places = any(TWO_PLACES in metadata for metadata in track.metadatas)
    return label + (' (two places)' if has_two_places else ' (direction only)')


def _draw_two_places(plan: 'Axes', track: Track, colour: str) -> None:
    places = [metadata[TWO_PLACES] for metadata in track.metadatas if TWO_PLACES in metadata]
    if places:
        plan.plot(*np.vstack(places).T[:2], 'o', color=colour, mfc='none', ms=4, mew=0.5)


def _unit(size: float, units: dict[str, float]) -> tuple[str, float]:
    """The largest of the rising units of which the size is at least three."""
    return [own for place, own in enumerate(units.items()) if not place or size >= 3 * own[1]][-1]


def _series(track: Track, start: datetime.datetime,
            scan_interval: float) -> tuple[Array, Array, Array]:
    """Seconds, means (n, T) and located flags, with NaN to break the line at each gap."""
    if track.timestamp.utcoffset() is not None:  # a reader's times are in UTC, without a zone
        start = start.replace(tzinfo=datetime.timezone.utc)
    seconds = np.array([between(start, state.timestamp).total_seconds() for state in track])
    means = np.hstack([np.asarray(moments_of(state)[0], dtype=float) for state in track])
    located = np.array([metadata.get('located', True) for metadata in track.metadatas])
    gaps = np.flatnonzero(np.diff(seconds) > 1.5 * scan_interval) + 1
    return (np.insert(seconds, gaps, np.nan), np.insert(means, gaps, np.nan, axis=1),
            np.insert(located, gaps, False))
