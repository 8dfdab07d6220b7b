"""Match the names in settings to those in the files, whatever their spaces or quotation marks.

All later code can then compare names exactly. A reader would match `corrections` by itself, but
calibration adds to them under the files' spelling.
"""
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from ..tables.cell_text import plain_name
from ..tables.source import ParsedFiles
from .settings import PartialSettings

Value = TypeVar('Value')


def match_spelling(given: PartialSettings, source: ParsedFiles) -> PartialSettings:
    """A name that the files do not have stays as it is, for a later check to report."""
    receivers = _by_plain_name(source.receivers.names)

    def find_site_error(key: str) -> str | None:  # such as 'R1 clock'
        name, _, part = key.rpartition(' ')
        return f'{receivers[name]} {part}' if name in receivers else None

    def find_pair(key: str) -> str | None:  # such as 'R1-R2', where a name may have a hyphen too
        for index, character in enumerate(key):
            first, second = key[:index], key[index + 1:]
            if character == '-' and first in receivers and second in receivers:
                return f'{receivers[first]}-{receivers[second]}'
        return None

    tags = {}
    if (given.ping_interval_by_tag or given.motion_scale_by_tag) and source.table.has('tag'):
        tags = _by_plain_name(source.table.names('tag'))
    return replace(
        given,
        corrections=_respell(given.corrections, find_site_error),
        remaining_errors=_respell(given.remaining_errors, find_site_error),
        prob_detect_by_pair=_respell(given.prob_detect_by_pair, find_pair),
        ping_interval_by_tag=_respell(given.ping_interval_by_tag, tags.get),
        motion_scale_by_tag=_respell(given.motion_scale_by_tag, tags.get))


def _by_plain_name(names: Iterable[str]) -> dict[str, str]:
    return {plain_name(name): name for name in set(names)}


def _respell(values: Mapping[str, Value] | None,
             find: Callable[[str], str | None]) -> dict[str, Value] | None:
    if values is None:
        return None
    return {find(plain_name(key)) or key: value for key, value in values.items()}
