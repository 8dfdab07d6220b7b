"""What the user sees while waiting."""
import gc
import sys
from contextlib import AbstractContextManager

from tqdm import tqdm

from ..compiling import precompile


class Bar(AbstractContextManager):
    """A progress bar that appears at its first call, so that earlier work is not in its rate."""

    def __init__(self, unit: str, notice: str = '', title: str | None = None) -> None:
        self.unit, self.notice, self.title = unit, notice, title
        self._bar: tqdm | None = None

    def __call__(self, done: int, total: int) -> None:
        if self._bar is None:
            if self.notice:
                print(self.notice, file=sys.stderr)
            self._bar = tqdm(total=total, initial=done, unit=self.unit, smoothing=0.05,
                             desc=self.title, disable=None, leave=False)
        self._bar.update(done - self._bar.n)

    def say(self, text: str) -> None:
        """Show the text beside the bar, if that has appeared."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def compile_with_progress() -> None:
    """Compile what the tracker needs. Nothing is shown if that is done already."""
    # `main` freezes the libraries' objects only if the process is the command's, not a script's.
    is_frozen = gc.get_freeze_count() > 0
    with Bar('function', 'Compiling, which takes about a minute after an install.') as bar:
        precompile(bar)
    if is_frozen:
        gc.collect()
        gc.freeze()
