"""The settings of a recording as the `Parameters` of learning, and back."""
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

from ..learning.parameters import MOST_GUESSED_CHANCE, PARTS, Member, Parameters
from ..learning.site import SPEED
from ..support.covariances import tail_factor
from .settings import Settings

Values = dict[str, object]

#: By parameter: the key that has the same number.
SAME = {'noise': 'noise_std', 'motion': 'acceleration_std', 'birth_speed': 'birth_velocity_std',
        'clutter': 'clutter_rate', 'initial_objects': 'initial_objects', 'tail_prob': 'tail_prob',
        'tail_scale': 'tail_scale', 'manoeuvre_on': 'manoeuvre_prob_on',
        'manoeuvre_off': 'manoeuvre_prob_off', 'manoeuvre': 'manoeuvre_std',
        'still_on': 'still_prob_on', 'still_off': 'still_prob_off',
        'silence_on': 'audible_prob_off', 'silence_off': 'audible_prob_on',
        'shared_noise': 'shared_noise', 'echo_prob': 'echo_prob', 'echo_delay': 'echo_delay'}
#: And the keys from which each of the others follows.
DERIVED = {'detection': ('prob_detect', 'ping_interval'), 'birth_rate': ('birth_rate',),
           'end_prob': ('prob_survival',)}


def short(value: float, digits: int = 3) -> float:
    return float(f'{value:.{digits}g}')


def _short_chance(chance: float) -> float:
    """Near 1, it is what is left that needs the digits."""
    return short(chance) if chance < 0.9 else round(1 - short(max(1 - chance, 1e-12), 2), 14)


def model_interval(settings: Settings) -> float:
    """The seconds that rates and chances are for."""
    return settings.get('model_interval', settings['scan_interval'])


def whole_noise(settings: Settings) -> float:
    """The standard deviation of an error, with any tails."""
    return settings['noise_std'] * tail_factor(
        settings.get('tail_prob', 0.0), settings.get('tail_scale', 1.0))


def looks_back(settings: Settings) -> bool:
    """A preset is the paper's filter alone, so its tracks are only smoothed."""
    return bool(settings.get('smooth')) and 'preset' not in settings


def tracking_step(settings: Settings) -> float:
    """The seconds of a scan. Revised tracks get their states on a finer grid afterwards."""
    if looks_back(settings):
        return max(model_interval(settings), settings['scan_interval'])
    return settings['scan_interval']


def clutter_in_a_scan(settings: Settings) -> float:
    return settings['clutter_rate'] * tracking_step(settings) / model_interval(settings)


def ping_interval(settings: Settings, tag: str = '') -> float:
    """The mean seconds from one of an object's pings that is heard to the next."""
    usual = settings.get('ping_interval', model_interval(settings))
    return settings.get('ping_interval_by_tag', {}).get(tag, usual) / settings['prob_detect']


def longest_interval(settings: Settings, tags: Sequence[str]) -> float:
    """The same, for the slowest of these tags."""
    return max(ping_interval(settings, tag) for tag in tags or [''])


def undetected_objects(settings: Settings) -> float:
    """For pings: how many objects have been born, and not yet heard."""
    return settings['birth_rate'] * ping_interval(settings) / model_interval(settings)


def _odds(chance: float) -> float:
    chance = min(max(chance, 1e-6), MOST_GUESSED_CHANCE)
    return chance / (1 - chance)


def parameters_of(settings: Settings, pairs: Sequence[str] | None) -> Parameters:
    """`pairs` are the sensors' names, or None for pings."""
    same = {name: cast(float, value) for name, key in SAME.items()
            if (value := settings.get(key)) is not None}
    factors: dict[tuple[str, Member], float] = {}
    if pairs is None:
        detection, birth_rate = 1 / ping_interval(settings), undetected_objects(settings)
        for tag in settings.get('ping_interval_by_tag', {}):
            factors['detection', tag] = ping_interval(settings) / ping_interval(settings, tag)
        for tag, factor in settings.get('motion_scale_by_tag', {}).items():
            factors['motion', tag] = factor
    else:
        detection, birth_rate = _odds(settings['prob_detect']), settings['birth_rate']
        for name, chance in settings.get('prob_detect_by_pair', {}).items():
            factors['detection', pairs.index(name)] = _odds(chance) / detection
    parameters = Parameters(1, 1, 1, detection, 1, birth_rate, 0, 1 - settings['prob_survival'],
                            manoeuvre=5 * settings['acceleration_std'],
                            echo_delay=10 * settings['noise_std'])
    return replace(parameters.changed(same), factors=factors)


def values_of(parameters: Parameters, pairs: Sequence[str] | None, interval: float) -> Values:
    """The other way round, with three digits. `interval` is the model's, in seconds."""
    values: Values = {SAME[name]: short(parameters.value(name))
                      for name in parameters.active() if name in SAME}
    values['prob_survival'] = _short_chance(1 - parameters.end_prob)
    if parameters.shared_noise:
        values['shared_noise'] = round(_short_chance(parameters.shared_noise), 6)
    by_name: dict[str, dict[str, float]] = {}
    for (name, member), factor in sorted(parameters.factors.items(), key=str):
        if name == 'motion':
            key, value = 'motion_scale_by_tag', short(factor)
        elif pairs is None:
            key, value = 'ping_interval_by_tag', short(1 / (factor * parameters.detection))
        else:
            key, member = 'prob_detect_by_pair', pairs[int(member)]
            value = _short_chance(1 / (1 + 1 / (factor * parameters.detection)))
        by_name.setdefault(key, {})[str(member)] = value
    if pairs is None:
        values |= {'prob_detect': 1.0, 'ping_interval': short(1 / parameters.detection),
                   'birth_rate': short(parameters.birth_rate * parameters.detection * interval)}
    else:
        values |= {'prob_detect': _short_chance(1 / (1 + 1 / parameters.detection)),
                   'birth_rate': short(parameters.birth_rate)}
    return values | by_name


def keys_of(names: Iterable[str], pairs: Sequence[str] | None) -> list[str]:
    """Those that hold the parameters with these names."""
    keys = SAME | {'birth_rate': 'birth_rate', 'end_prob': 'prob_survival',
                   'detection': 'ping_interval' if pairs is None else 'prob_detect'}
    return [keys[name] for name in names]


def held_parameters(held: Mapping[str, object]) -> frozenset[str]:
    """A part is held as a whole, whether it is given or `off`."""
    names = {name for name, key in SAME.items() if key in held}
    names |= {name for name, keys in DERIVED.items() if held.keys() & set(keys)}
    return frozenset(names.union(*(part for part in PARTS if names.intersection(part))))


def corrected(given: Settings, corrections: Mapping[str, float]) -> Values:
    """The keys for a site, with these corrections on top of any that are given."""
    totals = {SPEED: given['propagation_speed'], **given.get('corrections', {})}
    totals |= {name: short(math.fsum((totals.get(name, 0.0), change)), 7)
               for name, change in corrections.items()}
    return {'propagation_speed': totals.pop(SPEED), 'corrections': totals}
