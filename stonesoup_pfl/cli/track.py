"""`stonesoup-pfl track`: from a file of delays or arrival times to a file of tracks."""
import sys
import time
from pathlib import Path

from ..recording.pipeline import RecordingResult, track_recording
from .waiting import Bar, compile_with_progress


def _summary(result: RecordingResult, seconds: float) -> str:
    reasons = '; '.join(f'{count:,} {reason}' for reason, count in result.rows_rejected.items())
    read, rejected = result.reader.rows_read, sum(result.rows_rejected.values())
    return (f'rows: {read:,} read, {read - rejected:,} used, '
            f'{rejected:,} rejected{f" ({reasons})" if reasons else ""}\n'
            f'tracks: {result.num_tracks}, of which {result.num_located} located, '
            f'in {result.reader.num_scans:,} scans\ntime: {seconds:.1f} s')


def track(measurements: Path, receivers: Path, settings: Path, output: Path,
          plot: Path | None) -> None:
    started = time.perf_counter()
    with Bar('scan') as bar:
        result = track_recording(measurements, receivers, settings, output=output, plot=plot,
                                 keep_tracks=False, progress=bar, on_start=compile_with_progress)
    print(_summary(result, time.perf_counter() - started), file=(
        sys.stdout if output.is_file() and not output.is_symlink() else sys.stderr))
