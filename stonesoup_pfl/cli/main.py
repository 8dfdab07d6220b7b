"""The `stonesoup-pfl` command: its arguments, and one line for whatever goes wrong.

An exception may have an attribute `kept`, which says what of the work was saved. That is added to
its line.
"""
import argparse
import atexit
import gc
import io
import math
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from .. import __version__

INTERRUPTED_STATUS = 130  # as shells report Ctrl-C


def _parse_speed(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f'must be a positive number of m/s, not {text!r}')


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog='stonesoup-pfl', allow_abbrev=False,
        description='Track an unknown number of objects from the delays between receivers.')
    parser.add_argument('--version', action='version', version=__version__)
    commands = parser.add_subparsers(dest='command', required=True)

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _add_demo_arguments(add_command(
        'demo', "track the paper's eight objects; save a picture and the input files"))
    _add_track_arguments(add_command(
        'track', 'make tracks from a file of delays or arrival times'))
    _add_benchmark_arguments(add_command(
        'benchmark', 'compare methods by Monte Carlo runs; resumes where it stopped'))
    return parser


def _add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add('--output', type=Path, default=Path('pfl-demo'), metavar='FOLDER',
        help='where to save them (default: %(default)s)')
    add('--seed', type=int, default=0, help='of the simulation (default: 0)')
    add('--scans', type=int, default=200, help='how many to run (default: 200)')


def _add_track_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add('measurements', type=Path, metavar='MEASUREMENTS.csv',
        help='columns time,receiver_a,receiver_b,tdoa or [ping,]receiver,time[,tag]')
    add('--receivers', type=Path, required=True, metavar='RECEIVERS.csv',
        help='columns receiver,x,y in metres or receiver,latitude,longitude, and perhaps one of '
             'z, depth, altitude, height or elevation')
    add('--speed', type=_parse_speed, metavar='M_PER_S',
        help="of the signal, in place of the settings' propagation_speed")
    add('--settings', type=Path, metavar='SETTINGS.yaml',
        help='what it leaves out is learnt; with --speed, that may be everything')
    add('--output', type=Path, required=True, metavar='TRACKS.csv', help='the tracks')
    add('--pings', type=Path, metavar='FILE',
        help='for arrival times: a row for each ping, with its place and time of emission')
    add('--plot', type=Path, metavar='FILE', help='a picture of the tracks, and of their delays')
    add('--save-settings', type=Path, metavar='FILE',
        help='the settings that were used, as a file that needs no learning')
    add('--workers', type=int,
        help="processes that share out a long file's tags (default: one for each usable core)")


def _add_benchmark_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add('--output', type=Path, default=Path('pfl-benchmark'), metavar='FOLDER',
        help='for the runs, the table and the plots (default: %(default)s)')
    add('--settings', nargs='+', default=['default'], metavar='NAME',
        help="of the paper's scenario, or 'all' for its nine; or, in a plane, linear, radars, "
             'two-pairs or pod (default: default)')
    add('--methods', nargs='+', default=['default', 'oracle'], metavar='NAME',
        help="default, offline, oracle, oracle-smoothed, stock-jpda, stock-phd, stock-gnn, "
             "stock-smoothed or a preset, where the setting has it; or 'paper', 'stock', "
             "'kernels' or 'all' for several (default: default oracle)")
    add('--runs', type=int, default=5, help='for each setting and method (default: 5)')
    add('--first-seed', type=int, default=0, help='(default: 0)')
    add('--scans', type=int, help='of each run (default: 200, and 40 in a plane)')
    add('--workers', type=int, help='local processes (default: one for each usable core)')
    add('--scheduler', metavar='ADDRESS',
        help='run on this Dask scheduler instead; it and its workers need this package')


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, which keeps finished work. Only the main thread may do so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _escape_what_consoles_lack() -> None:
    """A name may have letters that the code page of a console, or of a redirection, has not."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != 'backslashreplace':
            stream.reconfigure(errors='backslashreplace')


def _is_interruption(error: BaseException | None) -> bool:
    """Compiled code wraps an interruption that reaches it in a SystemError."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _describe(error: BaseException, output: Path) -> str:
    if isinstance(error, MemoryError):
        return 'out of memory'
    if isinstance(error, OSError) and error.strerror:
        return f'{error.filename or output}: {error.strerror}'  # a failed write names no file
    return str(error)


def _say(message: object) -> None:
    print('stonesoup-pfl:', ' '.join(str(message).splitlines()), file=sys.stderr)


def _import_command(name: str, owns_process: bool) -> Callable[..., None]:
    """Import a subcommand only once it is needed, so that `--help` is quick.

    Searching the libraries' objects for garbage would slow the start, the run and the exit. So
    they are frozen, unless the process is that of a script that calls `main`.
    """
    if owns_process:
        gc.disable()
    command = getattr(import_module(f'{__package__}.{name}'), name)
    if owns_process:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
    return command


def main(arguments: Sequence[str] | None = None) -> int:
    _escape_what_consoles_lack()
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    name = options.pop('command')
    if name == 'track' and options['speed'] is None and options['settings'] is None:
        parser.error('track needs --speed, or --settings with a propagation_speed')
    try:
        with _terminate_as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f'warning: {message}')
            command = _import_command(name, owns_process=arguments is None)
            command(**options)
    except (KeyboardInterrupt, SystemError, ValueError, OSError, MemoryError) as error:
        kept = f'; {error.kept}' if hasattr(error, 'kept') else ''
        if _is_interruption(error):
            _say(f'interrupted{kept}')
            return INTERRUPTED_STATUS
        if isinstance(error, SystemError):
            raise
        _say(f'error: {_describe(error, options["output"])}{kept}')
        return 1
    return 0
