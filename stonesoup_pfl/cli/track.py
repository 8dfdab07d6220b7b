"""`stonesoup-pfl track`: from a file of delays or arrival times to a file of tracks."""
import sys
import time
from pathlib import Path

from tqdm import tqdm

from ..recording.pipeline import RecordingResult, track_recording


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
    with tqdm(unit='scan', disable=None, leave=False) as bar:
        def advance(done: int, total: int) -> None:
            if bar.total != total:  # reading the file is no part of the rate
                bar.reset(total)
            bar.update(done - bar.n)

        result = track_recording(measurements, receivers, settings, output=output, plot=plot,
                                 keep_tracks=False, progress=advance)
    print(_summary(result, time.perf_counter() - started), file=(
        sys.stdout if output.is_file() and not output.is_symlink() else sys.stderr))
