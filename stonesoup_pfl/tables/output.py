"""Write an output beside its place, and move it there only when it is whole."""
import io
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from . import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = ('png', 'pdf', 'svg', 'jpg', 'jpeg', 'eps', 'tif', 'tiff', 'webp')


def check_output_path(path: Path, others: Iterable[Path] = ()) -> None:
    """Refuse at once a path that would fail, or do harm, only after a long run."""
    if path.is_dir():
        raise InputError(f'{path}: this is a folder; name a file')
    if not path.exists() and not path.resolve().parent.is_dir():
        raise InputError(f'{path}: its folder does not exist')
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f'{path}: no permission to write it')
    for other in others:
        if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)):
            raise InputError(f'{path}: writing it would overwrite {other}')
    if path.is_file() or not path.exists():
        try:
            PartialFile(path).discard()
        except OSError as error:
            raise InputError(f'{path}: no new file can be made in its folder, which is how it is '
                             f'written ({error.strerror})') from None


def check_figure_path(path: Path, others: Iterable[Path] = ()) -> None:
    check_output_path(path, others)
    if path.suffix[1:].lower() not in FIGURE_FORMATS:
        raise InputError(f'{path}: a plot must end in .{", .".join(FIGURE_FORMATS)}')


class NotReplaced(OSError):
    """An output is whole, but under another name. The message gives both."""


class PartialFile:
    """A file that grows block by block, as NAME.partial.EXT, until `finish` renames it.

    If a block cannot be written whole, the file is cut back to the blocks before it.
    """

    def __init__(self, path: Path) -> None:
        self.size = 0
        # A device or a pipe cannot be replaced, and holds no earlier output.
        self.direct = Path(path).exists() and not Path(path).is_file()
        self.target = self.path = Path(path) if self.direct else Path(path).resolve()
        if self.direct:
            self.file = open(self.path, 'wb', buffering=0)
            return
        for candidate in _beside(self.target, 'partial'):
            self.path = candidate
            with suppress(FileExistsError):
                self.file = open(self.path, 'xb', buffering=0)
                break

    def write(self, text: str | bytes) -> None:
        block = text.encode() if isinstance(text, str) else text
        try:
            written = 0
            while written < len(block):
                written += self.file.write(block[written:])
        except BaseException:
            with suppress(OSError):
                self.file.truncate(self.size)
            raise
        self.size += len(block)

    def revise(self, change: Callable[[bytes], bytes]) -> None:
        """Change what has been written so far, where that can be done."""
        if not self.direct:
            content = change(self.path.read_bytes())
            self.close()
            write_whole(self.path, content)
            self.file, self.size = open(self.path, 'ab', buffering=0), len(content)

    def close(self) -> None:
        self.file.close()

    def finish(self) -> None:
        if self.direct:
            self.close()
            return
        os.fsync(self.file.fileno())
        self.close()
        with suppress(OSError):
            shutil.copymode(self.target, self.path)
        try:
            os.replace(self.path, self.target)
        except OSError as error:
            self._set_aside()
            raise NotReplaced(f'{self.target} could not be replaced ({error.strerror}), as when a '
                              f'spreadsheet has it open: the result is in {self.path}') from None

    def _set_aside(self) -> None:
        """As NAME.new.EXT, or else it keeps the name that it has."""
        free = next(path for path in _beside(self.target, 'new') if not path.exists())
        with suppress(OSError):
            self.path = self.path.rename(free)

    def discard(self) -> None:
        self.close()
        if not self.direct:
            self.path.unlink(missing_ok=True)


def _beside(path: Path, word: str) -> Iterator[Path]:
    yield path.with_name(f'{path.stem}.{word}{path.suffix}')
    for number in count(2):
        yield path.with_name(f'{path.stem}.{word}-{number}{path.suffix}')


@contextmanager
def replacing(path: Path) -> Iterator[PartialFile]:
    """A file that takes the place of `path` on success, and leaves no trace on failure."""
    file = PartialFile(path)
    try:
        yield file
        file.finish()
    except NotReplaced:
        raise
    except BaseException:
        file.discard()
        raise


class Outputs:
    """Several files of one run. One that cannot be replaced does not stop the others."""

    def __init__(self) -> None:
        self._failures: list[str] = []

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except NotReplaced as error:
            self._failures.append(str(error))

    def check(self) -> None:
        if self._failures:
            raise NotReplaced('; '.join(self._failures))


def write_whole(path: Path, content: str | bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def save_figure(figure: 'Figure', path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=100)
    write_whole(path, picture.getvalue())


def text_cell(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text, and never runs as a formula."""
    if text.lstrip()[:1] in tuple('=+-@') or text[:1] in ('\t', '\r'):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\t\r\n') else text
