"""What is learnt, with its priors, and the penalty for each optional part of the model."""
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

from scipy.special import expit, logit

Member = int | str  # a sensor's number, or a tag

#: Of the log of a parameter, about its guess. A factor of 20 costs half a unit of the objective.
PRIOR_STD = 3.0
#: The least noise, over its guess. Values that repeat exactly, as the places of a moored ship
#: do, would be infinitely likely without any.
LEAST_NOISE_RATIO = 0.03
LEAST_TAIL_SCALE = 2.0  # any less is no tail, but a second name for the noise
MOST_GUESSED_CHANCE = 0.999  # of a detection: certainty has no odds that a fit could change
#: Detections, for a tag to get values of its own. A few in one scan would allow any rate.
FEWEST_OF_A_TAG = 10


@dataclass(frozen=True)
class Parameters:
    """The first five are in any unit, since a fit needs only their ratios to those tried.

    Chances are for one step. An optional part is off while its first parameter is zero.
    """

    noise: float  # a standard deviation, as the next two are
    motion: float
    birth_speed: float
    detection: float  # the odds of one, or the rate for a sensor of events
    clutter: float
    birth_rate: float
    initial_objects: float
    end_prob: float
    tail_prob: float = 0.0
    tail_scale: float = 5.0
    manoeuvre_on: float = 0.0
    manoeuvre_off: float = 0.3
    manoeuvre: float = 1.0  # in the unit of `motion`
    still_on: float = 0.0
    still_off: float = 0.02
    silence_on: float = 0.0
    silence_off: float = 0.1
    shared_noise: float = 0.0
    echo_prob: float = 0.0
    echo_delay: float = 1.0  # in the unit of `noise`
    #: By a parameter's name and a member: the factor by which that member differs from the rest.
    factors: Mapping[tuple[str, Member], float] = field(default_factory=dict)
    #: To the site, by the names of `site.slopes`.
    corrections: Mapping[str, float] = field(default_factory=dict)

    def value(self, name: str) -> float:
        return float(getattr(self, name))

    def changed(self, values: Mapping[str, float]) -> 'Parameters':
        return Parameters(**{**vars(self), **values})

    def of(self, name: str, *members: Member) -> float:
        """A parameter's value for a sensor, a tag, or both."""
        return self.value(name) * math.prod(self.factors.get((name, one), 1.0) for one in members)

    def with_factor(self, name: str, member: Member, factor: float) -> 'Parameters':
        factors = {**self.factors, (name, member): factor}
        return replace(self, factors={key: value for key, value in factors.items() if value != 1})

    def active(self) -> list[str]:
        """The names of the numbers that have an effect."""
        unused = {name for part in PARTS if not self.value(part[0]) for name in part}
        return [name for name in NAMES if name not in unused]


NAMES = [one.name for one in fields(Parameters) if one.name not in ('factors', 'corrections')]

TAILS = ('tail_prob', 'tail_scale')
MANOEUVRES = ('manoeuvre_on', 'manoeuvre_off', 'manoeuvre')
STILLNESS = ('still_on', 'still_off')
SILENCES = ('silence_on', 'silence_off')
SHARING = ('shared_noise',)
ECHOES = ('echo_prob', 'echo_delay')
PARTS = (TAILS, MANOEUVRES, STILLNESS, SILENCES, SHARING, ECHOES)

#: The most that each chance may be. A chain's two add up to 1 at most, and tails are a minority.
MOST = {'end_prob': 1.0, 'shared_noise': 1.0} | dict.fromkeys(
    ('tail_prob', 'echo_prob', *MANOEUVRES[:2], *STILLNESS, *SILENCES), 0.5)
#: The middle of the prior, where the guess is zero.
USUAL = {'initial_objects': 1.0, 'end_prob': 1e-3, 'tail_prob': 0.1, 'manoeuvre_on': 0.02,
         'still_on': 0.02, 'silence_on': 0.02, 'shared_noise': 0.5, 'echo_prob': 0.1}


def to_line(name: str, value: float) -> float:
    """A parameter on the whole real line, where it is searched for and has its prior."""
    value = value or USUAL[name]
    if name in MOST:
        return float(logit(min(value / MOST[name], 1 - 1e-6)))
    return math.log(value)


def from_line(name: str, place: float) -> float:
    return MOST[name] * float(expit(place)) if name in MOST else math.exp(place)


class Prior(NamedTuple):
    """What is believed before the data, and what they may change."""

    guess: Parameters
    held: frozenset[str] = frozenset()
    by_sensor: tuple[str, ...] = ()  # the parameters in which a sensor may differ from the rest
    by_tag: tuple[str, ...] = ()
    site_stds: Mapping[str, float] = {}  # of the corrections that are to be made
    rounding_noise: float = 0.0  # what the rounding of the measurements gives by itself

    @property
    def least_noise(self) -> float:
        return max(LEAST_NOISE_RATIO * self.guess.noise, self.rounding_noise)

    def free(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in self.held]

    def restored(self, parameters: Parameters) -> Parameters:
        """With what is held as it was given."""
        return parameters.changed({name: self.guess.value(name) for name in self.held})

    def log_density(self, parameters: Parameters, penalty: float) -> float:
        """Less the `penalty` for each number that an optional part or a member brings in."""
        squares, num_optional = 0.0, len(parameters.factors)
        for name in self.free(parameters.active()):
            if parameters.value(name):
                gap = to_line(name, parameters.value(name)) - to_line(name, self.guess.value(name))
                squares += (gap / PRIOR_STD)**2
        for part in PARTS:
            if parameters.value(part[0]):
                num_optional += len(self.free(part))
        squares += sum((math.log(factor) / PRIOR_STD)**2 for factor in parameters.factors.values())
        squares += sum((parameters.corrections.get(name, 0.0) / std)**2
                       for name, std in self.site_stds.items())
        return -squares / 2 - penalty * num_optional


def halfway(start: Parameters, end: Parameters) -> Parameters:
    """It has the optional parts of the `end`."""
    shared = [name for name in end.active() if name in start.active() and start.value(name)
              and end.value(name) and start.value(name) != end.value(name)]
    return end.changed({name: from_line(name, (to_line(name, start.value(name))
                                               + to_line(name, end.value(name))) / 2)
                        for name in shared})


def penalty_for(num_detections: int) -> float:
    """For one more parameter (Schwarz, 1978)."""
    return math.log(max(num_detections, 2)) / 2
