"""The parameters that maximise the objective, for one set of associations.

Its three terms share no parameter, so each is fitted alone. An optional part, or a sensor's or a
tag's own value, is kept only if the term is higher with it, penalty and all.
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
    FEWEST_OF_A_TAG,
    LEAST_TAIL_SCALE,
    MANOEUVRES,
    SHARING,
    SILENCES,
    STILLNESS,
    TAILS,
    Member,
    Parameters,
    Prior,
    from_line,
    to_line,
)

REACH = 12.0  # of a search, in the log of a parameter
TOLERANCE = 0.02  # a step that gains less ends a search
#: A guess stays unless the data gain this by leaving it, as they do from one standard error off.
LEAST_GAIN = 0.5
PROBE = 2.0  # a member gets a search of its own if this factor, or its inverse, suits it better
CALIBRATION_STEPS = 3


class Term(Protocol):
    def __call__(self, parameters: Parameters, tag: str | None = None) -> float: ...


class Part(NamedTuple):
    """An optional part of the model."""

    names: tuple[str, ...]
    related: tuple[str, ...]  # the parameters that have other values with it
    starts: Callable[[Parameters], Iterator[Parameters]]  # for a search, from a fit without it


def _with_tails(plain: Parameters) -> Iterator[Parameters]:
    for prob, scale, narrowing in ((0.02, 3, 0.95), (0.02, 10, 0.7), (0.2, 3, 0.6), (0.2, 8, 0.3)):
        yield replace(plain, tail_prob=prob, tail_scale=scale, noise=narrowing * plain.noise)


def _with_manoeuvres(plain: Parameters) -> Iterator[Parameters]:
    for calm, wild, on, off in ((0.8, 4, 0.01, 0.3), (0.2, 4, 0.02, 0.3), (0.3, 2, 0.1, 0.3),
                                (0.2, 1.5, 0.02, 0.02)):
        yield replace(plain, motion=calm * plain.motion, manoeuvre=wild * plain.motion,
                      manoeuvre_on=on, manoeuvre_off=off)


def _with_stillness(plain: Parameters) -> Iterator[Parameters]:
    for on, off in product((0.003, 0.05), repeat=2):
        yield replace(plain, still_on=on, still_off=off)


def _with_silences(plain: Parameters) -> Iterator[Parameters]:
    for (on, off), gain in product(((0.005, 0.2), (0.05, 0.2), (0.02, 0.02)), (1.1, 3)):
        yield replace(plain, silence_on=on, silence_off=off, detection=gain * plain.detection)


def _with_sharing(plain: Parameters) -> Iterator[Parameters]:
    for share in (0.3, 0.9, 0.9999):
        yield replace(plain, shared_noise=share)


PATH_PARTS = (Part(TAILS, ('noise',), _with_tails),
              Part(SHARING, ('motion', 'noise'), _with_sharing),
              Part(STILLNESS, ('motion', 'birth_speed'), _with_stillness),
              Part(MANOEUVRES, ('motion', 'noise'), _with_manoeuvres))
LIFE_PARTS = (Part(SILENCES, ('detection', 'end_prob'), _with_silences),)


def fit(objective: Objective) -> Parameters:
    """Never worse than those that were tried, once whatever is held has its given value."""
    start = parameters = objective.prior.restored(objective.tried)
    parameters = _Fit(objective, objective.log_clutter, ('clutter',), ()).run(parameters)
    if objective.paths is not None:
        names = ('noise', 'motion', 'birth_speed')
        paths = _Fit(objective, objective.log_paths, names, PATH_PARTS)
        for _ in range(CALIBRATION_STEPS if objective.prior.site_stds else 0):
            parameters = paths.climb(_calibrated(objective, parameters), paths.names)
        parameters = _calm_first(paths.run(parameters), objective.prior)
        life_names = ('detection', 'end_prob', 'birth_rate', 'initial_objects')
        parameters = _Fit(objective, objective.log_lives, life_names, LIFE_PARTS).run(parameters)
    return max(start, parameters, key=objective)


def _calm_first(found: Parameters, prior: Prior) -> Parameters:
    """The two modes of a moving object fit as well with their names exchanged."""
    if not found.manoeuvre_on or found.manoeuvre > found.motion:
        return found
    if prior.held.intersection(('motion', *MANOEUVRES)):
        return found
    return replace(found, motion=found.manoeuvre, manoeuvre=found.motion,
                   manoeuvre_on=found.manoeuvre_off, manoeuvre_off=found.manoeuvre_on)


def determined(objective: Objective, parameters: Parameters) -> set[str]:
    """The names of those that the data fix to within a factor of `PROBE`, either way."""
    level, found = objective(parameters), set()
    for name in objective.prior.free(parameters.active()):
        if parameters.value(name):
            place = to_line(name, parameters.value(name))
            probes = [parameters.changed({name: from_line(name, place + step)})
                      for step in (np.log(PROBE), -np.log(PROBE))]
            if max(map(objective, probes)) < level - LEAST_GAIN:
                found.add(name)
    return found


def _calibrated(objective: Objective, parameters: Parameters) -> Parameters:
    stds = objective.prior.site_stds
    so_far = np.array([parameters.corrections.get(name, 0.0) for name in stds])
    estimate = site.estimate(objective.products(parameters, objective.site_columns),
                             np.array(list(stds.values())), so_far)
    return replace(parameters, corrections=dict(zip(stds, (so_far + estimate.changes).tolist())))


class _Fit:
    """Of one term, with the `names` of the parameters that it always has."""

    def __init__(self, objective: Objective, term: Term, names: Sequence[str],
                 parts: Sequence[Part]) -> None:
        self.objective, self.prior, self.term = objective, objective.prior, term
        self.names, self.parts = names, parts

    def value(self, parameters: Parameters, tag: str | None = None) -> float:
        value = self.term(parameters, tag) + self.objective.log_prior(parameters)
        return value if np.isfinite(value) else -1e300

    def run(self, parameters: Parameters) -> Parameters:
        parameters = self.climb(parameters, self._active(parameters))
        before = parameters
        for name in self.prior.free(self.names):
            parameters = self._choose_factors(parameters, name)
        for part in self.parts:
            if part.names[0] not in self.prior.held:
                parameters = self._choose_part(parameters, part)
        if parameters != before:
            parameters = self.climb(parameters, self._active(parameters))
        for name in self.prior.free(self.names):
            guessed = parameters.changed({name: self.prior.guess.value(name)})
            if self.value(guessed) > self.value(parameters) - LEAST_GAIN:
                parameters = guessed
        return parameters

    def _active(self, parameters: Parameters) -> list[str]:
        optional = [name for part in self.parts for name in part.names]
        return [name for name in parameters.active() if name in self.names or name in optional]

    def climb(self, parameters: Parameters, names: Sequence[str]) -> Parameters:
        """To the nearest peak, in those of the `names` that are not held."""
        names = self.prior.free(names)
        if not names:
            return parameters

        def at(places: Array) -> Parameters:
            return parameters.changed(dict(zip(names, map(from_line, names, places.tolist()))))

        start = np.array([to_line(name, parameters.value(name)) for name in names])
        scales, level = self._scales(lambda places: self.value(at(places)), start)
        lows = np.array([self._longest_fall(parameters, name) for name in names])
        # The search tests a step's gain against the size of the value, so that is kept near 1e6.
        found = minimize(lambda steps: 1e6 + level - self.value(at(start + scales * steps)),
                         np.zeros(len(names)), method='L-BFGS-B',
                         bounds=list(zip(lows / scales, REACH / scales)),
                         options={'ftol': TOLERANCE / 1e6, 'gtol': 0.1, 'eps': 1e-2,
                                  'maxiter': 40})
        return max(parameters, at(start + scales * found.x), key=self.value)

    def _longest_fall(self, parameters: Parameters, name: str) -> float:
        """The lowest step that a search may take, on that parameter's line."""
        floors = {'noise': self.prior.least_noise, 'tail_scale': LEAST_TAIL_SCALE}
        if name not in floors:
            return -REACH
        return min(float(np.log(floors[name] / parameters.value(name))), 0.0)

    @staticmethod
    def _scales(function: Callable[[Array], float], start: Array) -> tuple[Array, float]:
        """About a standard error along each axis, as they differ widely; and the value."""
        level, step = function(start), 0.3
        bends = [abs(function(start + move) + function(start - move) - 2 * level) / step**2
                 for move in step * np.eye(len(start))]
        return 1 / np.sqrt(np.clip(bends, 0.5, 1e8)), level

    def _choose_part(self, parameters: Parameters, part: Part) -> Parameters:
        without = parameters
        if parameters.value(part.names[0]):
            without = self.climb(parameters.changed({part.names[0]: 0.0}), part.related)
        least = without.noise * np.exp(self._longest_fall(without, 'noise'))
        start = max((self.prior.restored(replace(one, noise=max(one.noise, float(least))))
                     for one in part.starts(without)), key=self.value)
        candidates = [without, parameters]
        # A search pays only where a start already fits better, before its penalty.
        if self.term(start) > max(map(self.term, candidates)):
            candidates.append(self.climb(start, (*part.names, *part.related)))
        best = max(candidates, key=self.value)
        # Silences that only begin or end tracks would stand in for births and ends.
        if part.names == SILENCES and (
                self.objective.log_gaps(best) < self.objective.log_gaps(without)):
            return without
        return best

    def _choose_factors(self, parameters: Parameters, name: str) -> Parameters:
        members: list[Member] = []
        num_sensors = len(self.objective.stretches[0].sensors)
        if name in self.prior.by_sensor and num_sensors > 1:
            members += range(num_sensors)
        if name in self.prior.by_tag:
            counts = Counter[str]()
            for stretch in self.objective.stretches:
                counts[stretch.tag] += stretch.window.num_detections
            members += [tag for tag in sorted(counts) if len(counts) > 1
                        and counts[tag] >= FEWEST_OF_A_TAG]
        gains = {member: self._probe(parameters, name, member) for member in members}
        for member in sorted(members, key=gains.__getitem__, reverse=True):
            had_factor = (name, member) in parameters.factors
            if had_factor or gains[member] > 0:
                parameters = self._choose_factor(parameters, name, member)
                if had_factor != ((name, member) in parameters.factors):
                    parameters = self.climb(parameters, [name])
        return parameters

    def _probe(self, parameters: Parameters, name: str, member: Member) -> float:
        tag = member if isinstance(member, str) else None
        probes = [self.term(parameters.with_factor(name, member, factor), tag)
                  for factor in (PROBE, 1 / PROBE, 1.0)]
        return max(probes[:2]) - probes[2]

    def _choose_factor(self, parameters: Parameters, name: str, member: Member) -> Parameters:
        tag = member if isinstance(member, str) else None

        def at(place: float) -> Parameters:
            return parameters.with_factor(name, member, float(np.exp(place)))

        low = self._longest_fall(parameters, name)
        found = minimize_scalar(lambda place: -self.value(at(place), tag), bounds=(low, REACH),
                                method='bounded', options={'xatol': 0.02})
        return max(at(0.0), parameters, at(found.x), key=lambda one: self.value(one, tag))
