"""Find the parameters that maximise the objective for fixed associations: the M step.

The objective's three terms share no parameter, so each is fitted alone, with the prior. An
optional part, or a member's factor, is kept only if the term is higher with it, after its penalty.
"""
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ..core.jit import Array
from . import site
from .objective import Objective
from .parameters import (
    MANOEUVRES,
    MIN_TAG_DETECTIONS,
    MIN_TAIL_SCALE,
    SHARING,
    SILENCES,
    STILLNESS,
    TAILS,
    Member,
    ParameterPrior,
    Parameters,
    from_unconstrained,
    to_unconstrained,
)

MAX_MOVE = 12.0  # of an unconstrained parameter in one search, so that its value stays finite
TOLERANCE = 0.02  # a step that adds less to the objective ends a search
#: L-BFGS-B tests a step's improvement relative to the cost. With the cost kept near this level,
#: that is the absolute `TOLERANCE`.
COST_LEVEL = 1e6
#: A guess stays unless leaving it adds this much, as it does from one standard error off.
MIN_IMPROVEMENT = 0.5
PROBE_FACTOR = 2.0  # a value is changed by this, either way, to see whether the data notice
#: The calibration and the noise depend on each other, so they are fitted in turn, this often.
NUM_CALIBRATION_STEPS = 3
CURVATURE_STEP = 0.3  # in an unconstrained parameter, for the objective's second difference
#: Limits on that curvature, so that a flat or a broken direction still gets a usable scale.
MIN_CURVATURE = 0.5
MAX_CURVATURE = 1e8


class Term(Protocol):
    def __call__(self, parameters: Parameters, tag: str | None = None) -> float: ...


class OptionalPart(NamedTuple):
    names: tuple[str, ...]  # of its parameters. It is off while the first is zero
    related: tuple[str, ...]  # the other parameters whose best values change with it
    #: From a fit without the part, this gives several starts for a search with it.
    starts: Callable[[Parameters], Iterator[Parameters]]


def _starts_with_tails(plain: Parameters) -> Iterator[Parameters]:
    for prob, scale, narrowing in ((0.02, 3, 0.95), (0.02, 10, 0.7), (0.2, 3, 0.6), (0.2, 8, 0.3)):
        yield replace(plain, tail_prob=prob, tail_scale=scale, noise=narrowing * plain.noise)


def _starts_with_manoeuvres(plain: Parameters) -> Iterator[Parameters]:
    for calm, wild, on, off in ((0.8, 4, 0.01, 0.3), (0.2, 4, 0.02, 0.3), (0.3, 2, 0.1, 0.3),
                                (0.2, 1.5, 0.02, 0.02)):
        yield replace(plain, motion=calm * plain.motion, manoeuvre=wild * plain.motion,
                      manoeuvre_on=on, manoeuvre_off=off)


def _starts_with_stillness(plain: Parameters) -> Iterator[Parameters]:
    for on, off in product((0.003, 0.05), repeat=2):
        yield replace(plain, still_on=on, still_off=off)


def _starts_with_silences(plain: Parameters) -> Iterator[Parameters]:
    for on, off in ((0.005, 0.2), (0.05, 0.2), (0.02, 0.02)):
        for rise in (1.1, 3):  # silences account for some of the misses
            yield replace(plain, silence_on=on, silence_off=off, detection=rise * plain.detection)


def _starts_with_sharing(plain: Parameters) -> Iterator[Parameters]:
    for share in (0.3, 0.9, 0.9999):
        yield replace(plain, shared_noise=share)


MEASUREMENT_NAMES = ('noise', 'motion', 'birth_speed')
MEASUREMENT_PARTS = (OptionalPart(TAILS, ('noise',), _starts_with_tails),
                     OptionalPart(SHARING, ('motion', 'noise'), _starts_with_sharing),
                     OptionalPart(STILLNESS, ('motion', 'birth_speed'), _starts_with_stillness),
                     OptionalPart(MANOEUVRES, ('motion', 'noise'), _starts_with_manoeuvres))
LIFE_NAMES = ('detection', 'end_prob', 'birth_rate', 'initial_objects')
LIFE_PARTS = (OptionalPart(SILENCES, ('detection', 'end_prob'), _starts_with_silences),)


def fit(objective: Objective) -> Parameters:
    """Return the best parameters that are found.

    They are never worse than the start: the tried parameters, with the held ones as given.
    """
    start = objective.prior.restore_held(objective.tried)
    parameters = _TermFit(objective, objective.log_clutter, ('clutter',), ()).run(start)
    if objective.linearised is not None:
        parameters = _fit_measurement_term(objective, parameters)
        life_fit = _TermFit(objective, objective.log_lives, LIFE_NAMES, LIFE_PARTS)
        parameters = life_fit.run(parameters)
    return max(start, parameters, key=objective)


def determined_names(objective: Objective, parameters: Parameters) -> set[str]:
    """Return the free parameters that the data fix to within `PROBE_FACTOR`, either way."""
    peak = objective(parameters)
    names = set()
    for name in objective.prior.free(parameters.active()):
        if not parameters.value(name):
            continue
        centre = to_unconstrained(name, parameters.value(name))
        probes = [parameters.with_values({name: from_unconstrained(name, centre + step)})
                  for step in (np.log(PROBE_FACTOR), -np.log(PROBE_FACTOR))]
        if max(objective(probe) for probe in probes) < peak - MIN_IMPROVEMENT:
            names.add(name)
    return names


def _fit_measurement_term(objective: Objective, parameters: Parameters) -> Parameters:
    term_fit = _TermFit(
        objective, objective.log_measurements, MEASUREMENT_NAMES, MEASUREMENT_PARTS)
    if objective.prior.site_stds:
        for _ in range(NUM_CALIBRATION_STEPS):
            parameters = term_fit.climb(_calibrate(objective, parameters), MEASUREMENT_NAMES)
    return _put_calm_mode_first(term_fit.run(parameters), objective.prior)


def _calibrate(objective: Objective, parameters: Parameters) -> Parameters:
    """Return the parameters with the best corrections to the site, given all the others."""
    stds = objective.prior.site_stds
    so_far = np.array([parameters.corrections.get(name, 0.0) for name in stds])
    products = objective.products(parameters, objective.site_columns)
    corrections = so_far + site.estimate(products, np.array(list(stds.values())), so_far).changes
    return replace(parameters, corrections=dict(zip(stds, corrections.tolist())))


def _put_calm_mode_first(parameters: Parameters, prior: ParameterPrior) -> Parameters:
    """Exchange the two moving modes if the manoeuvre is the calmer. They fit as well that way."""
    if not parameters.manoeuvre_on or parameters.manoeuvre > parameters.motion:
        return parameters
    if prior.held.intersection(('motion', *MANOEUVRES)):
        return parameters
    return replace(parameters, motion=parameters.manoeuvre, manoeuvre=parameters.motion,
                   manoeuvre_on=parameters.manoeuvre_off, manoeuvre_off=parameters.manoeuvre_on)


class _TermFit:
    """The search for one term's parameters: the `names` that it always has, and its `parts`."""

    def __init__(self, objective: Objective, term: Term, names: Sequence[str],
                 parts: Sequence[OptionalPart]) -> None:
        self.objective = objective
        self.prior = objective.prior
        self.term = term
        self.names = names
        self.parts = parts

    def run(self, start: Parameters) -> Parameters:
        first_peak = self.climb(start, self._active_names(start))
        parameters = first_peak
        for name in self.prior.free(self.names):
            parameters = self._choose_factors(parameters, name)
        for part in self.parts:
            if part.names[0] not in self.prior.held:
                parameters = self._choose_part(parameters, part)
        if parameters != first_peak:
            parameters = self.climb(parameters, self._active_names(parameters))
        return self._prefer_guesses(parameters)

    def climb(self, parameters: Parameters, names: Sequence[str]) -> Parameters:
        """Return the nearest peak, in those of the `names` that are not held."""
        names = self.prior.free(names)
        if not names:
            return parameters

        def parameters_at(point: Array) -> Parameters:
            return parameters.with_values({name: from_unconstrained(name, coordinate)
                                           for name, coordinate in zip(names, point.tolist())})

        def value_at(point: Array) -> float:
            return self._value(parameters_at(point))

        start = np.array([to_unconstrained(name, parameters.value(name)) for name in names])
        start_value = value_at(start)
        # The parameters' standard errors differ widely, so the search moves in units of those.
        scales = _standard_errors(value_at, start, start_value)
        min_moves = np.array([self._min_move(parameters, name) for name in names])
        result = minimize(
            lambda moves: COST_LEVEL + start_value - value_at(start + scales * moves),
            np.zeros(len(names)), method='L-BFGS-B',
            bounds=list(zip(min_moves / scales, MAX_MOVE / scales)),
            options={'ftol': TOLERANCE / COST_LEVEL, 'gtol': 0.1, 'eps': 1e-2, 'maxiter': 40})
        return max(parameters, parameters_at(start + scales * result.x), key=self._value)

    def _value(self, parameters: Parameters, tag: str | None = None) -> float:
        """Return the term plus the log prior. It is always finite, as the optimisers need."""
        value = self.term(parameters, tag) + self.objective.log_prior(parameters)
        return value if np.isfinite(value) else -1e300

    def _active_names(self, parameters: Parameters) -> list[str]:
        optional = [name for part in self.parts for name in part.names]
        return [name for name in parameters.active() if name in self.names or name in optional]

    def _min_move(self, parameters: Parameters, name: str) -> float:
        """Return the lower bound, at most 0, on a move of the unconstrained parameter."""
        floors = {'noise': self.prior.min_noise, 'tail_scale': MIN_TAIL_SCALE}
        if name not in floors:
            return -MAX_MOVE
        return min(float(np.log(floors[name] / parameters.value(name))), 0.0)

    def _prefer_guesses(self, parameters: Parameters) -> Parameters:
        """Put each parameter back to its guess, unless the data show that to be worse."""
        for name in self.prior.free(self.names):
            with_guess = parameters.with_values({name: self.prior.guess.value(name)})
            if self._value(with_guess) > self._value(parameters) - MIN_IMPROVEMENT:
                parameters = with_guess
        return parameters

    def _choose_part(self, parameters: Parameters, part: OptionalPart) -> Parameters:
        """Return the best of the parameters as they are, without the part, and with it anew."""
        switch = part.names[0]
        without = parameters
        if parameters.value(switch):
            without = self.climb(parameters.with_values({switch: 0.0}), part.related)
        min_noise = float(without.noise * np.exp(self._min_move(without, 'noise')))
        starts = [self.prior.restore_held(replace(start, noise=max(start.noise, min_noise)))
                  for start in part.starts(without)]
        best_start = max(starts, key=self._value)

        candidates = [without, parameters]
        # A search pays only where a start already fits better, before its penalty.
        if self.term(best_start) > max(self.term(without), self.term(parameters)):
            candidates.append(self.climb(best_start, part.names + part.related))
        best = max(candidates, key=self._value)
        # Silences must show inside tracks. At their ends, they would stand in for births and ends.
        if part.names == SILENCES:
            if self.objective.log_interiors(best) < self.objective.log_interiors(without):
                return without
        return best

    def _choose_factors(self, parameters: Parameters, name: str) -> Parameters:
        """Give or refuse each member a factor on this parameter, the most promising first."""
        promise = {member: self._probe_factor(parameters, name, member)
                   for member in self._members(name)}
        for member in sorted(promise, key=lambda member: promise[member], reverse=True):
            had_factor = (name, member) in parameters.factors
            if had_factor or promise[member] > 0:
                parameters = self._choose_factor(parameters, name, member)
                has_factor = (name, member) in parameters.factors
                if has_factor != had_factor:  # the members that share the common value changed
                    parameters = self.climb(parameters, [name])
        return parameters

    def _members(self, name: str) -> list[Member]:
        """Return the sensors and tags that may have a factor on this parameter."""
        members: list[Member] = []
        num_sensors = len(self.objective.stretches[0].sensors)
        if name in self.prior.by_sensor and num_sensors > 1:
            members.extend(range(num_sensors))
        if name in self.prior.by_tag:
            counts = Counter[str]()
            for stretch in self.objective.stretches:
                counts[stretch.tag] += stretch.window.num_detections
            if len(counts) > 1:
                members.extend(tag for tag in sorted(counts) if counts[tag] >= MIN_TAG_DETECTIONS)
        return members

    def _probe_factor(self, parameters: Parameters, name: str, member: Member) -> float:
        """Return what the term rises by if the member has `PROBE_FACTOR`, or its inverse."""
        tag = member if isinstance(member, str) else None
        higher, lower, plain = (self.term(parameters.with_factor(name, member, factor), tag)
                                for factor in (PROBE_FACTOR, 1 / PROBE_FACTOR, 1.0))
        return max(higher, lower) - plain

    def _choose_factor(self, parameters: Parameters, name: str, member: Member) -> Parameters:
        """Return the best of no factor for the member, the one that it has, and a fitted one."""
        tag = member if isinstance(member, str) else None

        def with_log_factor(log_factor: float) -> Parameters:
            return parameters.with_factor(name, member, float(np.exp(log_factor)))

        result = minimize_scalar(lambda log_factor: -self._value(with_log_factor(log_factor), tag),
                                 bounds=(self._min_move(parameters, name), MAX_MOVE),
                                 method='bounded', options={'xatol': 0.02})
        candidates = [with_log_factor(0.0), parameters, with_log_factor(result.x)]
        return max(candidates, key=lambda candidate: self._value(candidate, tag))


def _standard_errors(log_density: Callable[[Array], float], point: Array, value: float) -> Array:
    """Return a rough one for each axis, from the curvature at a point that has this `value`."""
    curvatures = []
    for move in CURVATURE_STEP * np.eye(len(point)):
        second_difference = log_density(point + move) + log_density(point - move) - 2 * value
        curvatures.append(abs(second_difference) / CURVATURE_STEP**2)
    return 1 / np.sqrt(np.clip(curvatures, MIN_CURVATURE, MAX_CURVATURE))
