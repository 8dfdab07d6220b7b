"""The YAML text of a settings file. What its keys mean is left to `settings`."""
import datetime
import io
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML, YAMLError

from ..tables import InputError
from ..tables.cell_text import plain_name
from ..tables.text import read_text

MAX_CHARACTERS = 1_000_000  # a larger file is probably a table that was given by mistake
MAX_LIST_LENGTH = 20  # no setting needs more
TOO_DEEP = 'its lists or keys are nested too deeply; a setting has two levels at most'
#: YAML does not know the spaces and the quotation marks of word processors.
TO_PLAIN_CHARACTERS = str.maketrans('\u00a0\u201c\u201d\u2018\u2019', ' ""\'\'')


def parse(path: Path) -> dict[str, object]:
    """Return the file's keys and values, unchecked."""
    text = read_text(path).text
    if len(text) > MAX_CHARACTERS:
        raise InputError(f'{path}: too large for a settings file')
    text = text.expandtabs(4).translate(TO_PLAIN_CHARACTERS)  # YAML forbids tabs as indentation
    try:
        document = YAML(typ='safe', pure=True).load(text)
    except RecursionError:
        raise InputError(f'{path}: {TOO_DEEP}') from None
    except (YAMLError, ValueError, TypeError) as error:
        mark = getattr(error, 'problem_mark', None)
        where = f'{path}, line {mark.line + 1}' if mark else path
        problem = str(getattr(error, 'problem', None) or error).splitlines()[0][:200]
        raise InputError(f'{where}: {problem}') from None
    if not isinstance(document, dict):
        raise InputError(f'{path}: settings must be lines of "key: value"')
    return document


def is_small(value: object, levels: int = 2) -> bool:
    """Whether a value has only short lists, this many levels, and a mapping only at the top.

    YAML's aliases let a short file stand for a huge or endless value.
    """
    if isinstance(value, dict):
        return levels == 2 and all(is_small(item, 1) for item in value.values())
    if isinstance(value, list):
        return (levels > 0 and len(value) <= MAX_LIST_LENGTH
                and all(is_small(item, levels - 1) for item in value))
    return not isinstance(value, set | tuple)


def as_parsed(value: object) -> object:
    """Put a Python value in the form that parsing a file would give it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, Mapping):
        return {key: as_parsed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_parsed(item) for item in value]
    return value


def as_text(settings: Mapping[str, object]) -> str:
    """Return a file that loads as these very settings, but for how names are spelt."""
    return ''.join(_entry(key, as_parsed(value)) for key, value in settings.items())


def _entry(key: str, value: object) -> str:
    if isinstance(value, list):  # a box, whose open ends are written as null
        rows = [[end if abs(end) < np.inf else None for end in row] for row in value]
        return f'{key}: {json.dumps(rows)}\n'
    if isinstance(value, dict):  # names are made plain, since `parse` straightens quotation marks
        value = {plain_name(name): _with_plain_names(item) for name, item in value.items()}
    elif isinstance(value, datetime.datetime):
        value = value.isoformat()
    yaml, text = YAML(typ='safe', pure=True), io.StringIO()
    yaml.allow_unicode = True
    yaml.width = 1000
    yaml.default_flow_style = None if key == 'remaining_errors' else False  # None: a list a line
    yaml.dump({key: value}, text)
    return text.getvalue()


def _with_plain_names(value: object) -> object:
    if isinstance(value, list):
        return [plain_name(item) if isinstance(item, str) else item for item in value]
    return value
