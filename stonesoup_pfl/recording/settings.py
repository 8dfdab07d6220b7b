"""The settings of a recording, as typed records. The manual says what each key means.

`load_settings` checks a file or a mapping, and gives `PartialSettings`, in which any key may be
None. Learning fills in what is missing, and gives `Settings`, from which a tracker can be built.

An *optional part* is a feature, such as manoeuvres, that its first key turns on. Learning may turn
it on too, unless that key was written as `off`.
"""
import datetime
import difflib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

from ..build import PRESETS
from ..core.jit import Array
from ..support.covariances import tail_factor
from ..tables import InputError
from ..tables.headers import parse_columns
from . import setting_checks as check
from . import settings_file

#: By the first key of each optional part: the other keys that belong to it.
OPTIONAL_PARTS = {
    'cluster_gap': ('cluster_min_size',),
    'audible_prob_on': ('audible_prob_off',),
    'learn_clutter': ('clutter_min_age', 'clutter_memory'),
    'manoeuvre_std': ('manoeuvre_prob_on', 'manoeuvre_prob_off'),
    'tail_prob': ('tail_scale',),
    'still_prob_on': ('still_prob_off',),
    'echo_prob': ('echo_delay',),
    'shared_noise': (),
    'bias_std': (),
    'prob_detect_by_pair': (),
    'ping_interval_by_tag': (),
    'motion_scale_by_tag': (),
    'source_side': (),
    'min_track_length': (),
    'drop_outside': (),
}
#: The parts whose other keys have no defaults, and so must be given with the first.
PARTS_WITHOUT_DEFAULTS = ('audible_prob_on', 'manoeuvre_std', 'tail_prob', 'still_prob_on',
                          'echo_prob')
#: Under `learn: true`, these are only first guesses.
STATISTICAL_KEYS = ('noise_std', 'prob_detect', 'clutter_rate', 'acceleration_std',
                    'prob_survival', 'birth_rate', 'birth_velocity_std', 'initial_objects',
                    'ping_interval')
#: These are for a scan, unless there is a `model_interval`.
PER_SCAN_KEYS = ('prob_detect', 'clutter_rate', 'acceleration_std', 'prob_survival', 'birth_rate',
                 'audible_prob_on', 'manoeuvre_std', 'still_prob_on')
DELAY_ONLY_KEYS = ('cluster_gap', 'learn_clutter', 'shared_noise', 'prob_detect_by_pair')
PING_ONLY_KEYS = ('outlier_threshold', 'model_interval', 'ping_interval_by_tag',
                  'motion_scale_by_tag', 'echo_prob', 'source_side')
#: These ask for the site to be calibrated, and the next hold the result.
SITE_STD_KEYS = ('clock_offset_std', 'receiver_position_std', 'propagation_speed_std')
CALIBRATION_KEYS = ('corrections', 'remaining_errors')


def _key(check_value: check.Check[check.Value]) -> check.Value | None:
    """A field that is None until it is set, with the check that makes its value."""
    return field(default=None, metadata={'check': check_value})


@dataclass(frozen=True, kw_only=True, eq=False)
class PartialSettings(Mapping[str, object]):
    """Some of the settings. It is also a mapping of the keys that are set, in this order."""

    scan_interval: float | None = _key(check.positive)
    propagation_speed: float | None = _key(check.positive)
    noise_std: float | None = _key(check.positive)
    prob_detect: float | None = _key(check.positive_probability)
    clutter_rate: float | None = _key(check.non_negative)
    acceleration_std: float | None = _key(check.non_negative)
    prob_survival: float | None = _key(check.positive_probability)
    birth_rate: float | None = _key(check.positive)
    birth_region: Array | None = _key(check.box(bounded=True))
    birth_velocity_std: float | None = _key(check.non_negative)

    seed: int | None = _key(check.integer(0))
    preset: str | None = _key(check.one_of(*PRESETS))
    declaration_threshold: float | None = _key(check.probability)
    prune_threshold: float | None = _key(check.positive_probability)

    cluster_gap: float | None = _key(check.positive)
    cluster_min_size: int | None = _key(check.integer(1))
    outlier_threshold: float | None = _key(check.positive)
    audible_prob_on: float | None = _key(check.positive_probability)
    audible_prob_off: float | None = _key(check.probability)
    learn_clutter: str | None = _key(check.one_of('past', 'whole_file'))
    clutter_min_age: datetime.timedelta | None = _key(check.duration(check.non_negative))
    clutter_memory: datetime.timedelta | None = _key(check.duration(check.positive))
    bounds: Array | None = _key(check.box(bounded=False))
    max_speed: float | None = _key(check.positive)
    located_window: datetime.timedelta | None = _key(check.duration(check.positive))
    manoeuvre_std: float | None = _key(check.positive)
    manoeuvre_prob_on: float | None = _key(check.positive_probability)
    manoeuvre_prob_off: float | None = _key(check.positive_probability)
    still_prob_on: float | None = _key(check.positive_probability)
    still_prob_off: float | None = _key(check.positive_probability)
    initial_objects: float | None = _key(check.non_negative)

    model_interval: float | None = _key(check.positive)
    ping_interval: float | None = _key(check.positive)
    ping_interval_by_tag: dict[str, float] | None = _key(check.by_name(check.positive))
    motion_scale_by_tag: dict[str, float] | None = _key(check.by_name(check.positive))
    echo_prob: float | None = _key(check.probability_below_one)
    echo_delay: float | None = _key(check.positive)
    source_side: str | None = _key(check.one_of('above', 'below'))

    prob_detect_by_pair: dict[str, float] | None = _key(check.by_name(check.probability))
    tail_prob: float | None = _key(check.probability)
    tail_scale: float | None = _key(check.positive)
    shared_noise: float | None = _key(check.probability)
    bias_std: float | None = _key(check.non_negative)

    learn: bool | None = _key(check.flag)
    clock_offset_std: float | None = _key(check.non_negative)
    receiver_position_std: float | None = _key(check.non_negative)
    propagation_speed_std: float | None = _key(check.non_negative)
    corrections: dict[str, float] | None = _key(check.by_name(check.finite))
    remaining_errors: dict[str, list[float]] | None = _key(check.by_name(check.finite_numbers))

    smooth: bool | None = _key(check.flag)
    min_track_length: int | None = _key(check.integer(1))
    drop_outside: bool | None = _key(check.flag)

    max_objects: int | None = _key(check.integer(1))
    max_scans: int | None = _key(check.integer(1))
    max_detections: int | None = _key(check.integer(1))
    max_arrivals: int | None = _key(check.integer(1))

    encoding: str | None = _key(check.text)
    decimal_mark: str | None = _key(check.one_of('.', ','))
    date_order: str | None = _key(check.one_of('day_first', 'month_first'))
    time_zone: str | None = _key(check.text)
    start_time: datetime.datetime | None = _key(check.time)
    columns: dict[str, list[str]] | None = _key(parse_columns)

    #: The first keys of the optional parts that learning must not turn on. Their keys are None.
    off: frozenset[str] = frozenset()

    @staticmethod
    def of(values: Mapping[str, object], off: Collection[str] = ()) -> 'PartialSettings':
        """Make the record from values that already have their keys' types."""
        unused = {key for part in off for key in (part, *OPTIONAL_PARTS[part])}
        settings = PartialSettings(off=frozenset(off))
        vars(settings).update({key: value for key, value in values.items() if key not in unused})
        return settings

    def __iter__(self) -> Iterator[str]:
        return (key for key in CHECKS if getattr(self, key) is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, key: str) -> object:
        if key not in CHECKS or getattr(self, key) is None:
            raise KeyError(key)
        return getattr(self, key)

    def __or__(self, other: 'PartialSettings') -> 'PartialSettings':
        """Whatever the `other` sets or turns off takes precedence."""
        return self.of({**self, **other}, self.off.difference(other) | other.off)

    def mentions(self, *keys: str) -> bool:
        """Whether any of the keys is set, or is turned off."""
        return any(key in self or key in self.off for key in keys)

    def only(self, *keys: str) -> 'PartialSettings':
        return self.of({key: self[key] for key in keys if key in self})

    def without(self, *keys: str) -> 'PartialSettings':
        """Unset the keys. Parts that are off stay so."""
        return self.of({key: self[key] for key in self if key not in keys}, self.off)

    @property
    def is_complete(self) -> bool:
        return all(key in self for key in REQUIRED_KEYS)

    def complete(self) -> 'Settings':
        """Return it as `Settings`, to which a part that is off is simply absent."""
        assert self.is_complete
        return Settings(**{key: getattr(self, key) for key in self})


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(PartialSettings):
    """Settings that have every key that a tracker needs."""

    scan_interval: float
    propagation_speed: float
    noise_std: float
    prob_detect: float
    clutter_rate: float
    acceleration_std: float
    prob_survival: float
    birth_rate: float
    birth_region: Array
    birth_velocity_std: float

    @property
    def needs_second_pass(self) -> bool:
        """Whether the tracks are known only once the whole file has been filtered."""
        return bool(self.smooth or self.min_track_length or self.drop_outside)

    @property
    def tracks_offline(self) -> bool:
        """Whether associations are revised. A preset is the paper's filter, so is not revised."""
        return bool(self.smooth) and self.preset is None

    @property
    def rate_interval(self) -> float:
        """The seconds that rates and chances are for."""
        return self.model_interval or self.scan_interval

    @property
    def tracking_step(self) -> float:
        """The seconds of a tracker's scan. Offline, finer output times are filled in later."""
        if self.tracks_offline:
            return max(self.rate_interval, self.scan_interval)
        return self.scan_interval

    @property
    def clutter_per_step(self) -> float:
        return self.clutter_rate * self.tracking_step / self.rate_interval

    @property
    def total_noise_std(self) -> float:
        """The standard deviation of an error, with any heavy tails."""
        return self.noise_std * tail_factor(self.tail_prob or 0.0, self.tail_scale or 1.0)

    def heard_interval(self, tag: str = '') -> float:
        """The mean seconds from one of an object's pings that is heard to the next."""
        usual = self.ping_interval or self.rate_interval
        return (self.ping_interval_by_tag or {}).get(tag, usual) / self.prob_detect

    def longest_heard_interval(self, tags: Sequence[str]) -> float:
        return max(self.heard_interval(tag) for tag in tags or [''])

    @property
    def births_per_ping(self) -> float:
        """The mean number of objects that have been born, and whose first ping is yet to come."""
        return self.birth_rate * self.heard_interval() / self.rate_interval


CHECKS: dict[str, check.Check[object]] = {
    key.name: key.metadata['check'] for key in fields(PartialSettings) if key.metadata}
REQUIRED_KEYS = tuple(inspect.get_annotations(Settings))


def load_settings(source: str | Path | Mapping[str, object],
                  propagation_speed: float | None = None,
                  name: str = 'settings') -> PartialSettings:
    """Check the settings of a file, or of a mapping, which errors call by the `name`.

    A key with an empty value is left out. A `propagation_speed` replaces the source's.
    """
    if not isinstance(source, Mapping):
        return _check_document(settings_file.parse(Path(source)), str(source), propagation_speed)
    try:
        document = {key: settings_file.as_parsed(value) for key, value in source.items()}
    except RecursionError:
        raise InputError(f'{name}: {settings_file.TOO_DEEP}') from None
    return _check_document(document, name, propagation_speed)


def _check_document(document: Mapping[str, object], name: str,
                    propagation_speed: float | None) -> PartialSettings:
    try:
        settings = _check_values(document)
    except ValueError as error:
        raise InputError(f'{name}: {error}') from None
    if propagation_speed is not None:
        speed = check.positive('propagation_speed', settings_file.as_parsed(propagation_speed))
        settings |= PartialSettings(propagation_speed=speed)
    if settings.propagation_speed is None:
        raise InputError(f'{name}: missing setting propagation_speed')
    for key, needed in _needed_keys():
        if key in settings and needed not in settings:
            raise InputError(f'{name}: {key} needs {needed} too')
    if (settings.audible_prob_on or 0) + (settings.audible_prob_off or 0) > 1:
        raise InputError(f'{name}: audible_prob_on and audible_prob_off add up to more than 1')
    return settings


def _check_values(document: Mapping[str, object]) -> PartialSettings:
    values, off, seen = {}, set(), set()
    for written, value in document.items():
        key = _known_key(written)
        if key in seen:
            raise ValueError(f'{key} is set twice')
        seen.add(key)
        if not settings_file.is_small(value):
            raise ValueError(f'{key} must be one value, or a short list of pairs')
        if key in OPTIONAL_PARTS and str(value).lower() in check.FALSE_WORDS:
            off.add(key)
        elif value is not None:
            values[key] = CHECKS[key](key, value)
    return PartialSettings.of(values, off)


def _known_key(written: object) -> str:
    """A key may be written in any letter case, and with spaces or hyphens."""
    key = re.sub(r'[\s-]+', '_', str(written).strip().lower())
    if key not in CHECKS:
        similar = difflib.get_close_matches(key, CHECKS, 1)
        hint = f' (did you mean {similar[0]}?)' if similar else ''
        raise ValueError(f'unknown setting {written!r}{hint}')
    return key


def _needed_keys() -> Iterator[tuple[str, str]]:
    """Yield each pair of a key, and another that it cannot be given without."""
    for part, other_keys in OPTIONAL_PARTS.items():
        for key in other_keys:
            yield key, part
    for part in PARTS_WITHOUT_DEFAULTS:
        for key in OPTIONAL_PARTS[part]:
            yield part, key
