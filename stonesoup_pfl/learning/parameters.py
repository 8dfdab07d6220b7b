r"""The parameters that are learnt, with their prior and their penalties.

An *optional part* of the model, such as heavy tails, is a group of parameters that is off while
the first of them is zero. A *member* is a sensor or a tag. It may have a *factor* on a parameter,
by which it differs from the other members. A *held* parameter was given, and is not learnt.

Each parameter has an *unconstrained* form :math:`u`, which is its log, or its logit if it is a
probability. Searches work in that form, and the prior is Gaussian in it, about a first guess:

.. math:: \log p = -\frac{1}{2} \sum \left(\frac{u - u_\text{guess}}{\sigma}\right)^2
          - k \cdot \text{penalty}

Here :math:`k` counts the members' factors, and the free parameters of the parts that are on.
"""
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..core.jit import Array

Member = int | str  # a sensor's number, or a tag

#: Of an unconstrained parameter. A factor of 20 from the guess costs half a unit of the objective.
PRIOR_STD = 3.0
#: The noise is never learnt below this share of its guess. Values that repeat exactly, as the
#: places of a moored ship do, would be infinitely likely without any noise.
MIN_NOISE_RATIO = 0.03
MIN_TAIL_SCALE = 2.0  # any less is no tail, but a second name for the noise
MAX_GUESSED_PROB_DETECT = 0.999  # certainty has no odds that a fit could change
#: A tag needs this many to get factors, since a few detections in one scan would allow any rate.
MIN_TAG_DETECTIONS = 10


@dataclass(frozen=True)
class Parameters:
    """One value for everything that can be learnt.

    The first five may be in any unit, since a fit needs only their ratios to the values that the
    tracker ran with. Probabilities of a change are for one step: a scan, or a stated interval.
    """

    noise: float  # the standard deviation of a measurement
    motion: float  # that of the process noise
    birth_speed: float  # that of a new object's velocity
    detection: float  # the odds of a detection, or its rate for a sensor of events
    clutter: float  # the intensity of false alarms
    birth_rate: float
    initial_objects: float
    end_prob: float  # one less the probability of survival
    tail_prob: float = 0.0  # that a detection has the wide noise
    tail_scale: float = 5.0  # the wide noise over the narrow
    manoeuvre_on: float = 0.0  # the probability that a manoeuvre begins
    manoeuvre_off: float = 0.3  # and that it ends
    manoeuvre: float = 1.0  # the process noise during one, in the unit of `motion`
    still_on: float = 0.0  # the probability that an object stops
    still_off: float = 0.02  # and that it moves again
    silence_on: float = 0.0  # the probability that an object falls silent
    silence_off: float = 0.1  # and that it is heard again
    shared_noise: float = 0.0  # the share of a delay's variance that comes from its receivers
    echo_prob: float = 0.0  # that an arrival is an echo
    echo_delay: float = 1.0  # an echo's median delay, in the unit of `noise`
    #: By a parameter's name and a member. A factor of 1 is left out.
    factors: Mapping[tuple[str, Member], float] = field(default_factory=dict)
    #: The calibration of the site, by the names that `site.slopes` uses.
    corrections: Mapping[str, float] = field(default_factory=dict)

    def value(self, name: str) -> float:
        return float(getattr(self, name))

    def value_for(self, name: str, member: Member) -> float:
        return self.value(name) * self.factors.get((name, member), 1.0)

    def values_by_sensor(self, name: str, tag: str, num_sensors: int) -> Array:
        """Return each sensor's value of a parameter, for the objects with this tag."""
        values = np.full(num_sensors, self.value_for(name, tag))
        for (factor_name, member), factor in self.factors.items():
            if factor_name == name and isinstance(member, int):
                values[member] *= factor
        return values

    def with_values(self, values: Mapping[str, float]) -> 'Parameters':
        return Parameters(**{**vars(self), **values})

    def with_factor(self, name: str, member: Member, factor: float) -> 'Parameters':
        factors = {**self.factors, (name, member): factor}
        return replace(self, factors={key: value for key, value in factors.items() if value != 1})

    def active(self) -> list[str]:
        """Return the names of all parameters but those of the optional parts that are off."""
        unused = {name for part in OPTIONAL_PARTS if not self.value(part[0]) for name in part}
        return [name for name in NAMES if name not in unused]


NAMES = [entry.name for entry in fields(Parameters)
         if entry.name not in ('factors', 'corrections')]

TAILS = ('tail_prob', 'tail_scale')
MANOEUVRES = ('manoeuvre_on', 'manoeuvre_off', 'manoeuvre')
STILLNESS = ('still_on', 'still_off')
SILENCES = ('silence_on', 'silence_off')
SHARING = ('shared_noise',)
ECHOES = ('echo_prob', 'echo_delay')
OPTIONAL_PARTS = (TAILS, MANOEUVRES, STILLNESS, SILENCES, SHARING, ECHOES)

#: The upper limit of each parameter that is a probability. Tails and echoes are a minority, and
#: the two probabilities of a Markov chain may add up to 1 at most.
MAX_PROBS = {'end_prob': 1.0, 'shared_noise': 1.0, 'tail_prob': 0.5, 'echo_prob': 0.5,
             'manoeuvre_on': 0.5, 'manoeuvre_off': 0.5, 'still_on': 0.5, 'still_off': 0.5,
             'silence_on': 0.5, 'silence_off': 0.5}
#: Zero has no unconstrained form. These stand for it, as the middle of a prior or as a start.
TYPICAL_VALUES = {'initial_objects': 1.0, 'end_prob': 1e-3, 'tail_prob': 0.1, 'manoeuvre_on': 0.02,
                  'still_on': 0.02, 'silence_on': 0.02, 'shared_noise': 0.5, 'echo_prob': 0.1}


def to_unconstrained(name: str, value: float) -> float:
    if not value:
        value = TYPICAL_VALUES[name]
    if name in MAX_PROBS:
        return float(logit(min(value / MAX_PROBS[name], 1 - 1e-6)))
    return math.log(value)


def from_unconstrained(name: str, unconstrained: float) -> float:
    if name in MAX_PROBS:
        return MAX_PROBS[name] * float(expit(unconstrained))
    return math.exp(unconstrained)


class ParameterPrior(NamedTuple):
    """What is believed before the data, and what the data may change."""

    guess: Parameters
    held: frozenset[str] = frozenset()
    by_sensor: tuple[str, ...] = ()  # the parameters on which a sensor may have a factor
    by_tag: tuple[str, ...] = ()  # and those on which a tag may
    site_stds: Mapping[str, float] = {}  # the prior deviation of each correction to be made
    rounding_noise: float = 0.0  # the noise that the rounding of measurements gives by itself

    @property
    def min_noise(self) -> float:
        return max(MIN_NOISE_RATIO * self.guess.noise, self.rounding_noise)

    def free(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in self.held]

    def restore_held(self, parameters: Parameters) -> Parameters:
        """Return the parameters with each held one back at its given value."""
        return parameters.with_values({name: self.guess.value(name) for name in self.held})

    def log_density(self, parameters: Parameters, penalty: float) -> float:
        """Return the equation above. Factors and corrections have Gaussian priors too."""
        squares = 0.0
        for name in self.free(parameters.active()):
            if parameters.value(name):
                middle = to_unconstrained(name, self.guess.value(name))
                offset = to_unconstrained(name, parameters.value(name)) - middle
                squares += (offset / PRIOR_STD)**2
        squares += sum((math.log(factor) / PRIOR_STD)**2 for factor in parameters.factors.values())
        squares += sum((parameters.corrections.get(name, 0.0) / std)**2
                       for name, std in self.site_stds.items())

        num_penalised = len(parameters.factors)
        for part in OPTIONAL_PARTS:
            if parameters.value(part[0]):
                num_penalised += len(self.free(part))
        return -squares / 2 - penalty * num_penalised


def midpoint(start: Parameters, end: Parameters) -> Parameters:
    """Average the two in their unconstrained forms. Whatever only one has is as in `end`."""
    averages = {}
    for name in end.active():
        before, after = start.value(name), end.value(name)
        if name in start.active() and before and after and before != after:
            middle = (to_unconstrained(name, before) + to_unconstrained(name, after)) / 2
            averages[name] = from_unconstrained(name, middle)
    return end.with_values(averages)


def penalty_for(num_detections: int) -> float:
    """Return what one more parameter must add to the objective (Schwarz, 1978)."""
    return math.log(max(num_detections, 2)) / 2
