"""`stonesoup-pfl track`: from a file of delays or arrival times to a file of tracks."""
import datetime
import sys
import textwrap
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..compiling import announcing
from ..learning.site import SPEED
from ..monitor import Fit
from ..recording.pipeline import RecordingResult, track_recording
from ..recording.settings import CALIBRATION_KEYS, PartialSettings, Settings
from .waiting import Bar, compile_with_progress

MAX_LISTED = 5  # dropped tracks, and outliers, so that the summary stays short


def _summary(result: RecordingResult) -> Iterator[str]:
    settings = PartialSettings.of(result.settings).complete()
    yield from _setting_lines(result)
    if 'corrections' in result.learnt:
        yield from _correction_lines(settings)
    yield from _count_lines(result)
    if result.fit is not None:
        yield _fit_line(result.fit, settings)
        yield from _list_lines('stands out', result.fit.outliers)


def _setting_lines(result: RecordingResult) -> Iterator[str]:
    for title, keys in (('learnt', result.learnt), ('guessed', result.guessed)):
        words = [f'{key}={_format_value(result.settings[key])}' for key in keys
                 if key not in CALIBRATION_KEYS]
        if words:
            yield textwrap.fill(f'{title}: {" ".join(words)}', 99, subsequent_indent='  ',
                                break_long_words=False, break_on_hyphens=False)


def _format_value(value: object) -> str:
    """It has no spaces of its own, so that no line breaks within it."""
    if isinstance(value, np.ndarray):
        return '[' + ','.join(f'[{low:.7g},{high:.7g}]' for low, high in value) + ']'
    if isinstance(value, Mapping):
        return '{' + ','.join(f'{name}:{item}' for name, item in value.items()) + '}'
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return str(value)


def _correction_lines(settings: Settings) -> Iterator[str]:
    """Yield a line for the speed, if it was calibrated, and one for each receiver."""
    corrections = settings.corrections or {}
    by_receiver: dict[str, list[str]] = {}
    for name, errors in (settings.remaining_errors or {}).items():
        std = np.linalg.norm(errors)
        if name == SPEED:
            yield f'correction: speed {settings.propagation_speed:.7g} +/- {std:.2g} m/s'
            continue
        receiver, _, part = name.rpartition(' ')
        unit = 's' if part == 'clock' else 'm'
        by_receiver.setdefault(receiver, []).append(
            f'{part} {corrections[name]:+.3g} +/- {std:.2g} {unit}')
    for receiver, parts in by_receiver.items():
        yield f'correction: {receiver} {", ".join(parts)}'


def _count_lines(result: RecordingResult) -> Iterator[str]:
    num_read, num_rejected = result.reader.rows_read, sum(result.rows_rejected.values())
    line = f'rows: {num_read:,} read, {num_read - num_rejected:,} used, {num_rejected:,} rejected'
    reasons = '; '.join(f'{count:,} {reason}' for reason, count in result.rows_rejected.items())
    yield f'{line} ({reasons})' if reasons else line
    yield (f'tracks: {result.num_tracks}, of which {result.num_located} located, '
           f'in {result.reader.num_scans:,} scans')
    yield from _list_lines(
        'dropped', {f'track {name},': reason for name, reason in result.tracks_dropped.items()})


def _fit_line(fit: Fit, settings: Settings) -> str:
    parts = []
    if fit.residual_ratio is not None:
        parts.append(f'residuals {fit.residual_ratio:.2f} times the noise')
    if fit.detection_rate is not None:
        parts.append(f'detection rate {fit.detection_rate:.2f} '
                     f'(stated {fit.expected_detection_rate:.2f})')
    parts.append(f'clutter rate {fit.clutter_rate:.3g} (stated {settings.clutter_per_step:.3g})')
    return f'fit: {", ".join(parts)}'


def _list_lines(title: str, descriptions: Mapping[str, str]) -> Iterator[str]:
    for name, description in list(descriptions.items())[:MAX_LISTED]:
        yield f'{title}: {name} {description}'
    if len(descriptions) > MAX_LISTED:
        yield f'{title}: {len(descriptions) - MAX_LISTED:,} more'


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
    may_be_stdout = output.is_symlink() or not output.is_file()  # where the summary would spoil it
    print(*_summary(result), f'time: {time.perf_counter() - started:.1f} s', sep='\n',
          file=sys.stderr if may_be_stdout else sys.stdout)
