"""Processor time and peak memory of `stonesoup-pfl track` on a long simulated file."""
import argparse
import datetime
import os
import subprocess
import sys
import tempfile
from itertools import count, islice
from pathlib import Path

COMMAND = [sys.executable, '-m', 'stonesoup_pfl']


def measure(folder: Path, size: int) -> None:
    header, *rows = (folder / 'tdoa.csv').read_text().splitlines(keepends=True)
    # The demo's 200 seconds, again and again.
    repeated = ((datetime.datetime.fromisoformat(row[:19])
                 + datetime.timedelta(seconds=200 * lap)).isoformat() + row[19:]
                for lap in count() for row in rows)
    with open(folder / 'long.csv', 'w') as file:
        file.write(header)
        file.writelines(islice(repeated, size))
    process = subprocess.Popen([*COMMAND, 'track', 'long.csv', '--receivers', 'receivers.csv',
                                '--settings', 'settings.yaml', '--output', 'out.csv'], cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit('track failed')
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == 'darwin' else 2**10)
    print(f'{size:,} rows: {usage.ru_utime + usage.ru_stime:.0f} s, peak {megabytes:.0f} MB')


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('rows', nargs='*', type=int, default=[100_000, 1_000_000])
    parser.add_argument('--smooth', action='store_true', help='revise the whole file too')
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([*COMMAND, 'demo', '--output', scratch], check=True, capture_output=True)
        if arguments.smooth:
            with open(Path(scratch, 'settings.yaml'), 'a') as settings:
                settings.write('smooth: true\n')
        for rows in arguments.rows:
            measure(Path(scratch), rows)
