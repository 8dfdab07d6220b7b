"""Keep machine code on disk, and run it only if it was compiled from the present sources.

Numba's own cache notices a change to a function's file, but not to a file that it calls into. It
also raises on a full disk or a damaged file. Here each of those only means compiling again, and so
does a numba whose cache works otherwise.
"""
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

DIGEST_SIZE = hashlib.sha256().digest_size


def _stamp() -> bytes | None:
    """A digest of all that the machine code depends on. None if the sources cannot be read."""
    try:
        sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob('*.py'))]
    except OSError:
        return None
    if not sources:
        return None
    versions = f'{numba.__version__} {np.__version__} {sys.version}'.encode()
    return hashlib.sha256(b'\0'.join([versions, *sources])).digest()


STAMP = _stamp()


class _SealedFiles:
    """Stands in for numba's files of one function, with one file for each signature.

    A file opens with its *seal*: a digest of the stamp and of the rest of the file. There is no
    index, which a full disk could leave pointing at the code of an older version.
    """

    def __init__(self, folder: str, name: str, stamp: bytes) -> None:
        self.folder, self.name, self.stamp = Path(folder), name, stamp

    def _path(self, key: tuple) -> Path:
        signature, processor = key[:2]
        digest = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:16]
        return self.folder / f'{self.name}-{digest}.{sys.implementation.cache_tag}.nbc'

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self.stamp + content).digest()

    def load(self, key: tuple) -> object:
        stored = self._path(key).read_bytes()
        seal, content = stored[:DIGEST_SIZE], stored[DIGEST_SIZE:]
        return pickle.loads(content) if seal == self._seal(content) else None

    def save(self, key: tuple, code: object) -> None:
        path, content = self._path(key), dumps(code)
        draft = path.with_suffix(f'.{uuid.uuid4().hex}.tmp')
        try:
            draft.write_bytes(self._seal(content) + content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f'{self.name}-*.nbc'):
            path.unlink(missing_ok=True)


class CoreCache(FunctionCache):
    """Numba's cache of one function, in sealed files. Loading and saving never raise.

    Making it raises RuntimeError if there is nowhere to keep the code, or no way to tell its age.
    Each `pipeline` has its own files, since its code may need symbols that only it defines.
    """

    def __init__(self, function: Callable[..., object], pipeline: str) -> None:
        super().__init__(function)
        if STAMP is None or not hasattr(self, '_cache_file'):
            raise RuntimeError('compiled code cannot be kept safely')
        module = function.__module__.rpartition('.')[2]
        name = f'{module}.{function.__name__}.{pipeline}'
        self._cache_file = _SealedFiles(self.cache_path, name, STAMP)

    def load_overload(self, *args: object, **kwargs: object) -> object:
        with suppress(Exception):
            return super().load_overload(*args, **kwargs)
        return None

    def save_overload(self, *args: object, **kwargs: object) -> None:
        with suppress(Exception):
            super().save_overload(*args, **kwargs)
