"""Decode a text file, whichever way it was saved.

A Unicode file shows its encoding: by a byte-order mark, by the zero bytes of UTF-16, or by being
valid UTF-8. Any other file is in a code page, which the caller names or which has to be guessed.
"""
import codecs
import unicodedata
from pathlib import Path
from typing import NamedTuple

from . import InputError

#: UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = ((codecs.BOM_UTF32_LE, 'utf-32'), (codecs.BOM_UTF32_BE, 'utf-32'),
                    (codecs.BOM_UTF16_LE, 'utf-16'), (codecs.BOM_UTF16_BE, 'utf-16'),
                    (codecs.BOM_UTF8, 'utf-8'))
#: The first bytes of zip (and so of .xlsx), .xls and gzip files.
BINARY_SIGNATURES = (b'PK\x03\x04', b'\xd0\xcf\x11\xe0', b'\x1f\x8b')
#: How many bytes are searched for the zeros of UTF-16.
HEAD_SIZE = 2000
GUESSED_CODE_PAGE = 'cp1252'


class Decoded(NamedTuple):
    text: str  # every line break is a line feed
    is_guess: bool  # whether the code page was guessed, which can garble names but not numbers


def read_text(path: Path, encoding: str | None = None) -> Decoded:
    """Read a whole file. `encoding` is used only if the file is not Unicode."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f'{path}: {error.strerror}') from None
    if data.startswith(BINARY_SIGNATURES):
        raise InputError(f'{path}: this is a workbook or an archive; save it as CSV text')
    evident = _evident_encoding(data)
    candidates = [evident] if evident else ['utf-8', encoding or GUESSED_CODE_PAGE]
    for candidate in candidates:
        is_guess = candidate == GUESSED_CODE_PAGE and not encoding
        try:
            text = data.decode(candidate, 'replace' if is_guess else 'strict')
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(f'encoding {candidate!r} is not known') from None
        # Joined files have byte-order marks inside them, and DOS marks the end of a file.
        text = unicodedata.normalize('NFC', text.replace('\ufeff', '').rstrip('\x1a\x00'))
        if '\x00' not in text:
            text = text.replace('\r\r\n', '\n').replace('\r\n', '\n').replace('\r', '\n')
            return Decoded(text, is_guess)
    raise InputError(f'{path}: cannot be read as {evident or encoding or "text"}; '
                     'save it as UTF-8, or set encoding')


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    head = data[:HEAD_SIZE]
    if head.count(0) > len(head) / 4:
        return 'utf-16-le' if head[1::2].count(0) > head[::2].count(0) else 'utf-16-be'
    return None
