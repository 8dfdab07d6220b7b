"""Match the names in settings to those in the files, whatever their spaces or quotation marks."""
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from ..tables.cells import plain_name
from ..tables.source import Source
from .settings import Settings

Value = TypeVar('Value')


def spelt_as_in(source: Source, given: Settings) -> Settings:
    """A name that the files do not have stays as it is, for a later check to report."""
    receivers, settings = _by_plain_name(source.receivers.names), given.copy()

    def receiver_and_part(key: str) -> str | None:
        name, _, part = key.rpartition(' ')
        return f'{receivers[name]} {part}' if name in receivers else None

    def pair(key: str) -> str | None:
        for place, character in enumerate(key):
            first, second = key[:place], key[place + 1:]
            if character == '-' and first in receivers and second in receivers:
                return f'{receivers[first]}-{receivers[second]}'
        return None

    if given.get('corrections'):
        settings['corrections'] = _respelt(given['corrections'], receiver_and_part)
    if given.get('remaining_errors'):
        settings['remaining_errors'] = _respelt(given['remaining_errors'], receiver_and_part)
    if given.get('prob_detect_by_pair'):
        settings['prob_detect_by_pair'] = _respelt(given['prob_detect_by_pair'], pair)
    for key in ('ping_interval_by_tag', 'motion_scale_by_tag'):
        if given.get(key) and source.table.has('tag'):
            settings[key] = _respelt(given[key], _by_plain_name(source.table.names('tag')).get)
    return settings


def _by_plain_name(names: Iterable[str]) -> dict[str, str]:
    return {plain_name(name): name for name in set(names)}


def _respelt(values: Mapping[str, Value], find: Callable[[str], str | None]) -> dict[str, Value]:
    return {find(plain_name(key)) or key: value for key, value in values.items()}
