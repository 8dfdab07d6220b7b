"""Write files so that a failure never damages an earlier output.

New content goes to a *partial file* beside its target, and replaces the target only once it is
complete. Paths are checked before a run, so that a long one does not fail at its end.
"""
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
    """Refuse a path that cannot be written, or that is the same file as one of the `others`."""
    if path.is_dir():
        raise InputError(f'{path}: this is a folder; name a file')
    if not path.exists() and not path.resolve().parent.is_dir():
        raise InputError(f'{path}: its folder does not exist')
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f'{path}: no permission to write it')
    for other in others:
        is_linked = path.exists() and other.exists() and path.samefile(other)
        if is_linked or path.resolve() == other.resolve():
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
    """An output is complete, but could not replace its target. The message says where it is."""


class PartialFile:
    """A file that grows block by block, as NAME.partial.EXT, until `finish` renames it.

    If only part of a block can be written, the file is cut back to the blocks before it. A device
    or a pipe cannot be replaced and holds no earlier output, so it is written directly.
    """

    def __init__(self, path: Path) -> None:
        path = Path(path)
        self.size = 0  # the bytes in complete blocks
        self.is_direct = path.exists() and not path.is_file()
        if self.is_direct:
            self.target = self.path = path
            self.file = open(self.path, 'wb', buffering=0)
            return
        self.target = path.resolve()
        for candidate in _paths_beside(self.target, 'partial'):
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

    def rewrite(self, change: Callable[[bytes], bytes]) -> None:
        """Apply `change` to what has been written so far, unless that went to a device or pipe."""
        if not self.is_direct:
            content = change(self.path.read_bytes())
            self.close()
            write_atomically(self.path, content)
            self.file = open(self.path, 'ab', buffering=0)
            self.size = len(content)

    def close(self) -> None:
        self.file.close()

    def finish(self) -> None:
        """Replace the target, and keep its permissions."""
        if self.is_direct:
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
        """Rename the file NAME.new.EXT, to show that it is complete, if that can be done."""
        free = next(path for path in _paths_beside(self.target, 'new') if not path.exists())
        with suppress(OSError):
            self.path = self.path.rename(free)

    def discard(self) -> None:
        self.close()
        if not self.is_direct:
            self.path.unlink(missing_ok=True)


def _paths_beside(path: Path, word: str) -> Iterator[Path]:
    """Yield NAME.WORD.EXT, NAME.WORD-2.EXT, and so on."""
    yield path.with_name(f'{path.stem}.{word}{path.suffix}')
    for number in count(2):
        yield path.with_name(f'{path.stem}.{word}-{number}{path.suffix}')


@contextmanager
def replacing(path: Path) -> Iterator[PartialFile]:
    """Give a file that takes the place of `path` on success, and leaves no trace on failure."""
    file = PartialFile(path)
    try:
        yield file
        file.finish()
    except NotReplaced:
        raise
    except BaseException:
        file.discard()
        raise


class OutputGroup:
    """The several files of one run. One that cannot be replaced does not stop the others.

    Write each within `writing`, and then call `check`, which raises for all such failures.
    """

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


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write all of the content, or else leave the file as it was."""
    with replacing(path) as file:
        file.write(content)


def save_figure(figure: 'Figure', path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=100)
    write_atomically(path, picture.getvalue())


def text_cell(text: str) -> str:
    """Return a CSV cell that a spreadsheet shows as text, and never runs as a formula."""
    if text.lstrip().startswith(('=', '+', '-', '@')) or text.startswith(('\t', '\r')):
        text = "'" + text
    if set(text) & set(',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
