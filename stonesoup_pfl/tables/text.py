"""Decode a text file, whichever way it was saved."""
import codecs
import unicodedata
from pathlib import Path
from typing import NamedTuple

from . import InputError

MARKS = ((codecs.BOM_UTF32_LE, 'utf-32'), (codecs.BOM_UTF32_BE, 'utf-32'),
         (codecs.BOM_UTF16_LE, 'utf-16'), (codecs.BOM_UTF16_BE, 'utf-16'),
         (codecs.BOM_UTF8, 'utf-8'))


class Decoded(NamedTuple):
    text: str
    is_guess: bool  # of a code page, which can garble only names


def read_text(path: Path, encoding: str | None = None) -> Decoded:
    """`encoding` is for a file that has no byte-order mark, and is not UTF-8 or UTF-16."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f'{path}: {error.strerror}') from None
    if data.startswith((b'PK\x03\x04', b'\xd0\xcf\x11\xe0', b'\x1f\x8b')):
        raise InputError(f'{path}: this is a workbook or an archive; save it as CSV text')
    head = data[:2000]
    marked = next((name for mark, name in MARKS if data.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        marked = 'utf-16-le' if head[1::2].count(0) > head[::2].count(0) else 'utf-16-be'
    for name in [marked] if marked else ['utf-8', encoding or 'cp1252']:
        is_guess = not (marked or encoding or name == 'utf-8')
        try:
            text = data.decode(name, 'replace' if is_guess else 'strict')
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(f'encoding {name!r} is not known') from None
        text = unicodedata.normalize('NFC', text.replace('\ufeff', '').rstrip('\x1a\x00'))
        if '\x00' not in text:
            return Decoded(text.replace('\r\r\n', '\n').replace('\r\n', '\n').replace('\r', '\n'),
                           is_guess)
    raise InputError(f'{path}: cannot be read as {marked or encoding or "text"}; '
                     'save it as UTF-8, or set encoding')
