"""The settings of a recording, from a file or a mapping."""
import datetime
import difflib
import io
import json
import re
import reprlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, TypedDict, cast, get_type_hints

import numpy as np
from ruamel.yaml import YAML, YAMLError

from ..build import PRESETS
from ..support import checks
from ..tables import InputError
from ..tables.cells import plain_name
from ..tables.headers import checked_columns
from ..tables.text import read_text

Check = Callable[[str, object], object]
LARGEST_FILE = 1_000_000  # characters
TOO_DEEP = 'its lists or keys are nested too deeply; a setting has two levels at most'
LARGEST = 1e30  # number


def _number(check: Check) -> Check:
    def checked(name: str, value: object) -> object:
        return check(name, _as_number(name, value))
    return checked


def _as_number(name: str, value: object) -> object:
    if isinstance(value, str):
        if re.fullmatch(r'[-+]?[\d.]*\d,\d[\d.,]*(e[-+]?\d+)?', value.strip(), re.IGNORECASE):
            raise ValueError(f'{name} is {value!r}: write it with a decimal point and no comma')
        try:
            value = float(value.replace('\u2212', '-'))
        except ValueError:
            return value
    if isinstance(value, int | float) and value and not 1e-30 < abs(value) <= LARGEST and (
            abs(value) != np.inf):
        raise ValueError(f'{name} is out of range: {reprlib.repr(value)}')
    return value


def _below_one(name: str, value: object) -> float:
    if (chance := checks.probability(name, value)) == 1:
        raise ValueError(f'{name} must be less than 1')
    return chance


def _whole(least: int) -> Check:
    def checked(name: str, value: object) -> int:
        value = _as_number(name, value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return checks.whole(name, value, least)
    return checked


def _seconds(check: Callable[[str, object], float]) -> Check:
    def checked(name: str, value: object) -> datetime.timedelta:
        return datetime.timedelta(seconds=min(check(name, _as_number(name, value)), 1e10))
    return checked


def _one_of(*options: str) -> Check:
    def checked(name: str, value: object) -> object:
        spelt = {option.lower(): option for option in options}
        return checks.choice(name, spelt.get(str(value).lower(), value), options)
    return checked


def _flag(name: str, value: object) -> bool:
    words = {'true': True, 'yes': True, 'on': True, 'false': False, 'no': False, 'off': False}
    if str(value).lower() not in words:
        raise ValueError(f'{name} must be true or false, not {value!r}')
    return words[str(value).lower()]


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f'{name} must be a name, not {value!r}')
    return value


def _time(name: str, value: object) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(re.sub('Z$', '+00:00', str(value)))
    except ValueError:
        raise ValueError(f'{name} must be a time such as 2024-06-30T12:00:00, '
                         f'not {value!r}') from None


def _box(bounded: bool) -> Check:
    def checked(name: str, value: object) -> np.ndarray:
        if isinstance(value, list) and all(isinstance(row, list) for row in value):
            value = [[(-np.inf, np.inf)[bool(place)] if end is None else _as_number(name, end)
                      for place, end in enumerate(row)] for row in value]
        return checks.intervals(name, value, bounded=bounded)
    return checked


def _by_name(check: Check) -> Check:
    def checked(name: str, value: object) -> dict[str, object]:
        if not isinstance(value, dict):
            raise ValueError(f'{name} must have lines such as "R1 clock: 0.002", not {value!r}')
        return {str(key): check(f'{name} of {key!r}', own) for key, own in value.items()}
    return checked


def _numbers(name: str, value: object) -> list[object]:
    return [checks.finite(name, _as_number(name, one))
            for one in (value if isinstance(value, list) and value else [value])]


class _Required(TypedDict):
    scan_interval: Annotated[float, _number(checks.positive)]
    propagation_speed: Annotated[float, _number(checks.positive)]
    noise_std: Annotated[float, _number(checks.positive)]
    prob_detect: Annotated[float, _number(checks.positive_probability)]
    clutter_rate: Annotated[float, _number(checks.non_negative)]
    acceleration_std: Annotated[float, _number(checks.non_negative)]
    prob_survival: Annotated[float, _number(checks.positive_probability)]
    birth_rate: Annotated[float, _number(checks.positive)]
    birth_region: Annotated[np.ndarray, _box(bounded=True)]
    birth_velocity_std: Annotated[float, _number(checks.non_negative)]


class Settings(_Required, total=False):
    """Each key, its type, and the check that makes one from what was written."""

    seed: Annotated[int, _whole(0)]
    preset: Annotated[str, _one_of(*PRESETS)]
    declaration_threshold: Annotated[float, _number(checks.probability)]
    prune_threshold: Annotated[float, _number(checks.positive_probability)]
    cluster_gap: Annotated[float, _number(checks.positive)]
    cluster_min_size: Annotated[int, _whole(1)]
    outlier_threshold: Annotated[float, _number(checks.positive)]
    audible_prob_on: Annotated[float, _number(checks.positive_probability)]
    audible_prob_off: Annotated[float, _number(checks.probability)]
    learn_clutter: Annotated[str, _one_of('past', 'whole_file')]
    clutter_min_age: Annotated[datetime.timedelta, _seconds(checks.non_negative)]
    clutter_memory: Annotated[datetime.timedelta, _seconds(checks.positive)]
    bounds: Annotated[np.ndarray, _box(bounded=False)]
    max_speed: Annotated[float, _number(checks.positive)]
    located_window: Annotated[datetime.timedelta, _seconds(checks.positive)]
    manoeuvre_std: Annotated[float, _number(checks.positive)]
    manoeuvre_prob_on: Annotated[float, _number(checks.positive_probability)]
    manoeuvre_prob_off: Annotated[float, _number(checks.positive_probability)]
    still_prob_on: Annotated[float, _number(checks.positive_probability)]
    still_prob_off: Annotated[float, _number(checks.positive_probability)]
    initial_objects: Annotated[float, _number(checks.non_negative)]
    model_interval: Annotated[float, _number(checks.positive)]
    ping_interval: Annotated[float, _number(checks.positive)]
    ping_interval_by_tag: Annotated[dict[str, float], _by_name(_number(checks.positive))]
    motion_scale_by_tag: Annotated[dict[str, float], _by_name(_number(checks.positive))]
    echo_prob: Annotated[float, _number(_below_one)]
    echo_delay: Annotated[float, _number(checks.positive)]
    source_side: Annotated[str, _one_of('above', 'below')]
    prob_detect_by_pair: Annotated[dict[str, float], _by_name(_number(checks.probability))]
    tail_prob: Annotated[float, _number(checks.probability)]
    tail_scale: Annotated[float, _number(checks.positive)]
    shared_noise: Annotated[float, _number(checks.probability)]
    bias_std: Annotated[float, _number(checks.non_negative)]
    learn: Annotated[bool, _flag]
    clock_offset_std: Annotated[float, _number(checks.non_negative)]
    receiver_position_std: Annotated[float, _number(checks.non_negative)]
    propagation_speed_std: Annotated[float, _number(checks.non_negative)]
    corrections: Annotated[dict[str, float], _by_name(_number(checks.finite))]
    remaining_errors: Annotated[dict[str, list[float]], _by_name(_numbers)]
    smooth: Annotated[bool, _flag]
    min_track_length: Annotated[int, _whole(1)]
    drop_outside: Annotated[bool, _flag]
    max_objects: Annotated[int, _whole(1)]
    max_scans: Annotated[int, _whole(1)]
    max_detections: Annotated[int, _whole(1)]
    max_arrivals: Annotated[int, _whole(1)]
    encoding: Annotated[str, _text]
    decimal_mark: Annotated[str, _one_of('.', ',')]
    date_order: Annotated[str, _one_of('day_first', 'month_first')]
    time_zone: Annotated[str, _text]
    start_time: Annotated[datetime.datetime, _time]
    columns: Annotated[dict[str, list[str]], checked_columns]


CHECKS: dict[str, Check] = {
    key: hint.__metadata__[0]
    for key, hint in get_type_hints(Settings, include_extras=True).items()}
REQUIRED = list(get_type_hints(_Required))
#: Under `learn`, these are only first guesses.
FIGURES = ('noise_std', 'prob_detect', 'clutter_rate', 'acceleration_std', 'prob_survival',
           'birth_rate', 'birth_velocity_std', 'initial_objects', 'ping_interval')
#: These are for a scan, unless there is a `model_interval`.
PER_SCAN = ('prob_detect', 'clutter_rate', 'acceleration_std', 'prob_survival', 'birth_rate',
            'audible_prob_on', 'manoeuvre_std', 'still_prob_on')
DELAYS_ONLY = ('cluster_gap', 'learn_clutter', 'shared_noise', 'prob_detect_by_pair')
PINGS_ONLY = ('outlier_threshold', 'model_interval', 'ping_interval_by_tag', 'motion_scale_by_tag',
              'echo_prob', 'source_side')
DOUBTS = ('clock_offset_std', 'receiver_position_std', 'propagation_speed_std')
#: The optional parts, with the keys that go with each. `off` forbids learning one, and is False.
AIDS = {'cluster_gap': ('cluster_min_size',), 'audible_prob_on': ('audible_prob_off',),
        'learn_clutter': ('clutter_min_age', 'clutter_memory'), 'min_track_length': (),
        'manoeuvre_std': ('manoeuvre_prob_on', 'manoeuvre_prob_off'), 'shared_noise': (),
        'bias_std': (), 'prob_detect_by_pair': (), 'tail_prob': ('tail_scale',),
        'drop_outside': (), 'still_prob_on': ('still_prob_off',), 'echo_prob': ('echo_delay',),
        'ping_interval_by_tag': (), 'motion_scale_by_tag': (), 'source_side': ()}
NEEDS = [*((key, aid) for aid, keys in AIDS.items() for key in keys),
         ('audible_prob_on', 'audible_prob_off'), ('manoeuvre_std', 'manoeuvre_prob_on'),
         ('manoeuvre_std', 'manoeuvre_prob_off'), ('tail_prob', 'tail_scale'),
         ('still_prob_on', 'still_prob_off'), ('echo_prob', 'echo_delay')]


def _parse(path: Path) -> dict:
    text = read_text(path).text
    if len(text) > LARGEST_FILE:
        raise InputError(f'{path}: too large for a settings file')
    # YAML forbids tabs as indentation, and does not know the spaces and quotes of word processors.
    text = text.expandtabs(4).translate(str.maketrans('\u00a0\u201c\u201d\u2018\u2019', ' ""\'\''))
    try:
        document = YAML(typ='safe', pure=True).load(text)
    except RecursionError:
        raise InputError(f'{path}: {TOO_DEEP}') from None
    except (YAMLError, ValueError, TypeError) as error:
        mark = getattr(error, 'problem_mark', None)
        problem = str(getattr(error, 'problem', None) or error).splitlines()[0][:200]
        raise InputError(f'{path}{f", line {mark.line + 1}" if mark else ""}: {problem}') from None
    if not isinstance(document, dict):
        raise InputError(f'{path}: settings must be lines of "key: value"')
    return document


def _is_plain(value: object, depth: int = 2) -> bool:
    """YAML's aliases let a short file stand for a huge or endless value."""
    if isinstance(value, dict):
        return depth == 2 and all(_is_plain(one, 1) for one in value.values())
    if isinstance(value, list):
        return depth > 0 and len(value) <= 20 and all(_is_plain(one, depth - 1) for one in value)
    return not isinstance(value, set | tuple)


def _as_written(value: object) -> object:
    """A Python value, in the form that a settings file would give it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, Mapping):
        return {key: _as_written(own) for key, own in value.items()}
    return [_as_written(one) for one in value] if isinstance(value, list | tuple) else value


def load_settings(source: str | Path | Mapping[str, object],
                  propagation_speed: float | None = None) -> Settings:
    """The checked settings of a file or a mapping. An optional key that is empty is left out.

    A `propagation_speed` that is given here stands for the source's own.
    """
    if isinstance(source, Mapping):
        return checked(source, 'settings', propagation_speed)
    return _checked(_parse(Path(source)), source, propagation_speed)


def checked(values: Mapping[str, object], name: str,
            propagation_speed: float | None = None) -> Settings:
    try:
        written = {key: _as_written(value) for key, value in values.items()}
    except RecursionError:
        raise InputError(f'{name}: {TOO_DEEP}') from None
    return _checked(written, name, propagation_speed)


def without_off(values: Mapping[str, object]) -> Settings:
    off = {key for aid, keys in AIDS.items() if values.get(aid) is False for key in (aid, *keys)}
    return cast(Settings, {key: value for key, value in values.items() if key not in off})


def _with_plain_names(value: object) -> object:
    if isinstance(value, list):
        return [plain_name(one) if isinstance(one, str) else one for one in value]
    return value


def as_text(settings: Settings) -> str:
    """A settings file, which loads as these very settings, but for how names are spelt."""
    text, values = io.StringIO(), dict(settings)
    for key in filter(values.__contains__, CHECKS):
        value = _as_written(values[key])
        if isinstance(value, list):
            ends = [[end if abs(end) < np.inf else None for end in row] for row in value]
            text.write(f'{key}: {json.dumps(ends)}\n')
        else:
            if isinstance(value, dict):  # since `_parse` straightens quotation marks
                value = {plain_name(name): _with_plain_names(one) for name, one in value.items()}
            yaml = YAML(typ='safe', pure=True)
            yaml.allow_unicode, yaml.width = True, 1000
            yaml.default_flow_style = None if key == 'remaining_errors' else False
            yaml.dump({key: value.isoformat() if isinstance(value, datetime.datetime) else value},
                      text)
    return text.getvalue()


def _checked(document: Mapping[str, object], path: str | Path,
             propagation_speed: float | None) -> Settings:
    settings, seen = dict[str, object](), set()
    for written, value in document.items():
        key = re.sub(r'[\s-]+', '_', str(written).strip().lower())
        if key not in CHECKS:
            close = difflib.get_close_matches(key, CHECKS, 1)
            raise InputError(f'{path}: unknown setting {written!r}'
                             + (f' (did you mean {close[0]}?)' if close else ''))
        if key in seen:
            raise InputError(f'{path}: {key} is set twice')
        seen.add(key)
        if not _is_plain(value):
            raise InputError(f'{path}: {key} must be one value, or a short list of pairs')
        try:
            if key in AIDS and str(value).lower() in ('off', 'false', 'no'):
                settings[key] = False
            elif value is not None:
                settings[key] = CHECKS[key](key, value)
        except ValueError as error:
            raise InputError(f'{path}: {error}') from None
    if propagation_speed is not None:
        settings['propagation_speed'] = CHECKS['propagation_speed'](
            'propagation_speed', _as_written(propagation_speed))
    if 'propagation_speed' not in settings:
        raise InputError(f'{path}: missing setting propagation_speed')
    active = without_off(settings)
    for key, needed in NEEDS:
        if key in active and needed not in active:
            raise InputError(f'{path}: {key} needs {needed} too')
    if active.get('audible_prob_on', 0) + active.get('audible_prob_off', 0) > 1:
        raise InputError(f'{path}: audible_prob_on and audible_prob_off add up to more than 1')
    return cast(Settings, settings)
