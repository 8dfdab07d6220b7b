"""The settings of a recording as the `Parameters` of learning, and back.

Most parameters are a setting under another name. `detection` is the odds of `prob_detect` for
delays, and the number of pings heard in a second for pings. Throughout, `pairs` are the names of
the sensors of a file of delays, and None for pings.
"""
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..learning.echoes import START_ECHO_DELAY
from ..learning.motion import GUESSED_MANOEUVRE_RATIO
from ..learning.parameters import MAX_GUESSED_PROB_DETECT, OPTIONAL_PARTS, Member, Parameters
from ..learning.site import SPEED
from .rounding import chance_to_digits, to_digits
from .settings import PartialSettings, Settings

#: By parameter: the key that has the same number.
EQUAL_KEYS = {
    'noise': 'noise_std',
    'motion': 'acceleration_std',
    'birth_speed': 'birth_velocity_std',
    'clutter': 'clutter_rate',
    'initial_objects': 'initial_objects',
    'tail_prob': 'tail_prob',
    'tail_scale': 'tail_scale',
    'manoeuvre_on': 'manoeuvre_prob_on',
    'manoeuvre_off': 'manoeuvre_prob_off',
    'manoeuvre': 'manoeuvre_std',
    'still_on': 'still_prob_on',
    'still_off': 'still_prob_off',
    'silence_on': 'audible_prob_off',
    'silence_off': 'audible_prob_on',
    'shared_noise': 'shared_noise',
    'echo_prob': 'echo_prob',
    'echo_delay': 'echo_delay',
}
#: By each other parameter: the keys from which it is computed.
SOURCE_KEYS = {
    'detection': ('prob_detect', 'ping_interval'),
    'birth_rate': ('birth_rate',),
    'end_prob': ('prob_survival',),
}


def _odds(chance: float) -> float:
    chance = min(max(chance, 1e-6), MAX_GUESSED_PROB_DETECT)
    return chance / (1 - chance)


def _chance(odds: float) -> float:
    return chance_to_digits(1 / (1 + 1 / odds))


def to_parameters(settings: Settings, pairs: Sequence[str] | None) -> Parameters:
    factors: dict[tuple[str, Member], float] = {}
    if pairs is None:
        detection = 1 / settings.heard_interval()
        birth_rate = settings.births_per_ping
        for tag in settings.ping_interval_by_tag or {}:
            factors['detection', tag] = settings.heard_interval() / settings.heard_interval(tag)
        for tag, factor in (settings.motion_scale_by_tag or {}).items():
            factors['motion', tag] = factor
    else:
        detection = _odds(settings.prob_detect)
        birth_rate = settings.birth_rate
        for name, chance in (settings.prob_detect_by_pair or {}).items():
            factors['detection', pairs.index(name)] = _odds(chance) / detection
    parameters = Parameters(
        noise=settings.noise_std, motion=settings.acceleration_std,
        birth_speed=settings.birth_velocity_std, detection=detection,
        clutter=settings.clutter_rate, birth_rate=birth_rate, initial_objects=0,
        end_prob=1 - settings.prob_survival,
        manoeuvre=GUESSED_MANOEUVRE_RATIO * settings.acceleration_std,
        echo_delay=START_ECHO_DELAY * settings.noise_std, factors=factors)
    return parameters.with_values(
        {name: getattr(settings, key) for name, key in EQUAL_KEYS.items() if key in settings})


def to_settings(parameters: Parameters, pairs: Sequence[str] | None,
                rate_interval: float) -> PartialSettings:
    """Return the keys that the parameters stand for, rounded to a few digits."""
    settings = PartialSettings.of({EQUAL_KEYS[name]: to_digits(parameters.value(name))
                                   for name in parameters.active() if name in EQUAL_KEYS})
    settings = replace(settings, prob_survival=chance_to_digits(1 - parameters.end_prob))
    if parameters.shared_noise:
        shared_noise = round(chance_to_digits(parameters.shared_noise), 6)
        settings = replace(settings, shared_noise=shared_noise)

    detection = parameters.detection
    detection_factors = _factors(parameters, 'detection')
    if pairs is not None:
        chances = {pairs[int(sensor)]: _chance(factor * detection)
                   for sensor, factor in detection_factors.items()}
        return replace(settings, prob_detect=_chance(detection),
                       birth_rate=to_digits(parameters.birth_rate),
                       prob_detect_by_pair=chances or None)
    intervals = {str(tag): to_digits(1 / (factor * detection))
                 for tag, factor in detection_factors.items()}
    scales = {str(tag): to_digits(factor)
              for tag, factor in _factors(parameters, 'motion').items()}
    return replace(settings, prob_detect=1.0, ping_interval=to_digits(1 / detection),
                   birth_rate=to_digits(parameters.birth_rate * detection * rate_interval),
                   ping_interval_by_tag=intervals or None, motion_scale_by_tag=scales or None)


def _factors(parameters: Parameters, wanted: str) -> dict[Member, float]:
    """Return one parameter's factors by sensor or tag, in an order that is always the same."""
    ordered = sorted(parameters.factors.items(), key=str)
    return {member: factor for (name, member), factor in ordered if name == wanted}


def key_of(parameter: str, pairs: Sequence[str] | None) -> str:
    """The key to which `to_settings` writes a parameter."""
    if parameter == 'detection':
        return 'ping_interval' if pairs is None else 'prob_detect'
    if parameter in SOURCE_KEYS:
        return SOURCE_KEYS[parameter][0]
    return EQUAL_KEYS[parameter]


def held_parameters(held: PartialSettings) -> frozenset[str]:
    """The parameters that learning must not change. An optional part is held as a whole."""
    names = {name for name, key in EQUAL_KEYS.items() if held.mentions(key)}
    names |= {name for name, keys in SOURCE_KEYS.items() if held.mentions(*keys)}
    for part in OPTIONAL_PARTS:
        if names.intersection(part):
            names.update(part)
    return frozenset(names)


def add_corrections(settings: Settings, corrections: Mapping[str, float]) -> PartialSettings:
    """Return the speed and the corrections of the settings, with these added to them."""
    totals = {SPEED: settings.propagation_speed, **(settings.corrections or {})}
    for name, change in corrections.items():
        totals[name] = to_digits(math.fsum((totals.get(name, 0.0), change)), 7)
    speed = totals.pop(SPEED)
    return PartialSettings(propagation_speed=speed, corrections=totals)
