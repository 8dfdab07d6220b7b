"""`stonesoup-pfl track`: from a file of delays or arrival times to a file of tracks."""
import datetime
import sys
import textwrap
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np

from ..compiling import announcing
from ..recording.figures import clutter_in_a_scan
from ..recording.learning import SITE
from ..recording.pipeline import RecordingResult, track_recording
from ..recording.settings import Settings
from .waiting import Bar, compile_with_progress

MOST_LISTED = 5  # dropped tracks, and outliers


def _counts(result: RecordingResult) -> Iterator[str]:
    reasons = '; '.join(f'{count:,} {reason}' for reason, count in result.rows_rejected.items())
    read, rejected = result.reader.rows_read, sum(result.rows_rejected.values())
    yield (f'rows: {read:,} read, {read - rejected:,} used, '
           f'{rejected:,} rejected{f" ({reasons})" if reasons else ""}')
    yield (f'tracks: {result.num_tracks}, of which {result.num_located} located, '
           f'in {result.reader.num_scans:,} scans')
    yield from _listed('dropped', {f'track {name},': why
                                   for name, why in result.tracks_dropped.items()})


def _listed(title: str, items: Mapping[str, str]) -> Iterator[str]:
    for name, words in list(items.items())[:MOST_LISTED]:
        yield f'{title}: {name} {words}'
    if len(items) > MOST_LISTED:
        yield f'{title}: {len(items) - MOST_LISTED:,} more'


def _shown(value: object) -> str:
    if isinstance(value, np.ndarray):
        return '[' + ','.join(f'[{low:.7g},{high:.7g}]' for low, high in value) + ']'
    if isinstance(value, Mapping):
        return '{' + ','.join(f'{name}:{own}' for name, own in value.items()) + '}'
    return str(value.total_seconds() if isinstance(value, datetime.timedelta) else value)


def _learnt(result: RecordingResult) -> Iterator[str]:
    settings = result.settings
    for title, keys in (('learnt', result.learnt), ('guessed', result.guessed)):
        if words := ' '.join(f'{key}={_shown(settings[key])}' for key in keys if key not in SITE):
            yield textwrap.fill(f'{title}: {words}', 99, subsequent_indent='  ',
                                break_long_words=False, break_on_hyphens=False)
    if 'corrections' in result.learnt:
        values = {'speed': settings['propagation_speed'], **cast(dict, settings['corrections'])}
        by_receiver: dict[str, list[str]] = {}
        for name, errors in cast(dict, settings['remaining_errors']).items():
            receiver, _, part = name.rpartition(' ')
            by_receiver.setdefault(receiver, []).append(
                f'{part} {values[name]:{"+.3g" if receiver else ".7g"}} +/- '
                f'{np.linalg.norm(errors):.2g} {dict(speed="m/s", clock="s").get(part, "m")}')
        for receiver, parts in by_receiver.items():
            yield f'correction: {receiver and receiver + " "}{", ".join(parts)}'


def _fit(result: RecordingResult) -> Iterator[str]:
    fit = result.fit
    if fit is None:
        return
    stated = clutter_in_a_scan(cast(Settings, result.settings))
    parts = [f'clutter rate {fit.clutter_rate:.3g} (stated {stated:.3g})']
    if fit.detection_rate is not None:
        parts.insert(0, f'detection rate {fit.detection_rate:.2f} '
                        f'(stated {fit.expected_detection_rate:.2f})')
    if fit.residual_ratio is not None:
        parts.insert(0, f'residuals {fit.residual_ratio:.2f} times the noise')
    yield f'fit: {", ".join(parts)}'
    yield from _listed('stands out', fit.outliers)


def track(measurements: Path, receivers: Path, speed: float | None, settings: Path | None,
          output: Path, plot: Path | None, save_settings: Path | None,
          pings: Path | None, workers: int | None) -> None:
    started = time.perf_counter()
    with (Bar('scan') as bar, Bar('scan', title='revising') as revising,
          announcing(revising.say)):
        result = track_recording(
            measurements, receivers, settings or {}, propagation_speed=speed, output=output,
            plot=plot, keep_tracks=False, progress=bar, on_start=compile_with_progress,
            save_settings=save_settings, revision_progress=revising, pings=pings, workers=workers)
    print(*_learnt(result), *_counts(result), *_fit(result),
          f'time: {time.perf_counter() - started:.1f} s', sep='\n',
          file=sys.stdout if output.is_file() and not output.is_symlink() else sys.stderr)
