"""Why a model does not fit its recording: one table of tests, each with its message.

A test names its cause only if the data fit better once that cause is allowed for.
"""
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._learning_loop import WIDENING, Trial
from ..reader import TDOAReader
from ..tables import InputError
from . import assembly, figures, guesses, learning, ping_guesses, site_faults
from .figures import Values
from .judging import Pings, noise_of
from .learning import Learnt, Search
from .problems import Budget
from .settings import FIGURES

BUDGET, RIVAL_BUDGET = Budget(800), Budget(400)
CROWDED = 50  # delays of a pair in a scan: with more, a trial would cost many times the run
SHORT = 0.35  # of the longest delays that the receivers allow: none of the file's reach this
BETTER = 0.3  # what the objective must gain for each detection, under another sign or speed
SITE_WIDENING = 10  # of the noise, so that a wrong receiver's detections stay in their tracks
SHARPER = 0.8  # the noise of single fixes under the other sign, over that under this one
#: By parameter: the factor by which it must be off to be named, or under 1 if it is too high.
FIGURE_TESTS = {'noise': 1.4, 'motion': 3.0, 'detection': 1 / 4, 'clutter': 2.5}
PART_WORDS = {'manoeuvre_on': 'objects manoeuvre', 'silence_on': 'objects fall silent',
              'tail_prob': 'the noise has heavy tails', 'echo_prob': 'many arrivals are echoes',
              'shared_noise': "pairs share their receivers' errors"}


@dataclass
class Case:
    """A run, and the further trials that its tests ask for."""

    recording: assembly.Recording
    learnt: Learnt
    reader: TDOAReader
    has_symptom: bool
    is_lost: bool  # no track has a position

    def search(self, budget: Budget, passes: int, changes: Values | None = None,
               recording: assembly.Recording | None = None, widening: float = WIDENING,
               from_stated: bool = False) -> Search:
        """Learn its figures anew from a small sample: from the rows, and perhaps as stated too."""
        given = {**self.learnt.settings, **(changes or {})}
        keys = {*FIGURES, *self.learnt.estimated} - {'propagation_speed', *learning.SITE}
        if not self.reader.has_pings and not from_stated:
            given['prob_detect_by_pair'] = False  # which would hide a receiver that is off
            keys.discard('prob_detect_by_pair')
        held = {key: value for key, value in given.items() if key not in keys}
        if self.is_lost:  # the objects may be outside the region
            both = np.hstack((self.learnt.settings['birth_region'], guesses.birth_region(
                self.reader, self.learnt.settings.get('bounds'))))
            held['birth_region'] = np.column_stack((both.min(axis=1), both.max(axis=1)))
        if 'ping_interval' in given:
            held['ping_interval'] = given['ping_interval']
        guesses_given = given | held if from_stated else held
        return learning.search(recording or self.recording, guesses_given, held, {}, budget,
                               passes=passes, widening=widening)

    @cached_property
    def relearnt(self) -> Trial | None:
        """None if no figure was given, or none is found that fits clearly better."""
        search = self.learnt.search
        if search is not None and search.problem.prior.held.isdisjoint(FIGURE_TESTS):
            return None
        search = self.search(BUDGET, 3, from_stated=True)
        best, stated = search.best, search.rounds[0].objective
        return best if best and best.fitted_value > stated + 2 * best.objective.penalty else None

    def fits_better_with(self, changes: Values | None = None,
                         recording: assembly.Recording | None = None) -> bool:
        """Than it does as it is. A search may stick, so that is also sought from the settings."""
        rival = _support(self.search(RIVAL_BUDGET, 2, changes, recording)) - BETTER
        if rival <= self._support_from_rows:
            return False
        return rival > _support(self.search(RIVAL_BUDGET, 2, from_stated=True))

    @cached_property
    def _support_from_rows(self) -> float:
        return _support(self.search(RIVAL_BUDGET, 2))


def _support(search: Search) -> float:
    """A sample's objective for each of its detections, once its figures are learnt."""
    best = search.best
    return best.fitted_value / best.objective.num_detections if best else -np.inf


def _repeats(case: Case) -> str | None:
    if case.reader.has_pings or 'cluster_gap' in case.learnt.settings:
        return None
    if (repeats := guesses.repeats(case.reader)) is None:
        return None
    return (f'An object gives about {repeats.number:.0f} delays on a pair in a scan, and may give '
            f'only one: set cluster_gap: {repeats.gap:.2g}, or learn: true')


def _delays_in_a_scan(case: Case) -> float:
    if case.reader.has_pings or 'cluster_gap' in case.learnt.settings:
        return 1.0
    return len(case.reader._rows.times) / len(case.reader._rows.scans)


def _crowding(case: Case) -> str | None:
    crowd = _delays_in_a_scan(case)
    if crowd < max(CROWDED, 2 * case.learnt.settings['clutter_rate']):
        return None
    return (f'A pair has about {crowd:.0f} delays in a scan: shorten scan_interval, or set '
            'clutter_rate or cluster_gap')


def _units(case: Case) -> str | None:
    """Objects that stay broadside have short delays too, but a lower speed does not suit them."""
    series, speed = case.reader._rows.series(64), case.learnt.settings['propagation_speed']
    shares = np.concatenate([np.abs(one.delays) / longest for one, longest in zip(
        series, guesses.longest_delays(case.reader, series))])
    reach = float(np.nanquantile(shares, 0.99))
    if not 0 < reach < SHORT:
        return None
    try:
        if not case.fits_better_with({'propagation_speed': speed / reach}):
            return None
    except InputError:  # the rows do not allow that speed
        return None
    return (f'The delays reach only {reach:.2g} of what the receivers allow, and fit better once '
            'they are stretched: check the units (seconds, metres) and propagation_speed')


def _sign(case: Case) -> str | None:
    if not case.recording.has_delays:
        return None
    if not case.has_symptom and not _may_hide_a_sign(case):
        return None
    if not case.fits_better_with(recording=case.recording.with_pairs_reversed()):
        return None
    return ('The delays fit far better with the other sign: tdoa is the arrival at receiver_a '
            'minus that at receiver_b, so swap the names of those two columns')


def _may_hide_a_sign(case: Case) -> bool:
    """Learning can, by giving up the pairs that disagree, or by a wide noise for pings."""
    if case.learnt.search is None:
        return False
    if not case.reader.has_pings:
        return 'prob_detect_by_pair' in case.learnt.estimated
    pings = ping_guesses.spread_out(Pings.of(case.reader, case.learnt.settings))
    threshold = noise_of(case.learnt.settings).threshold
    usual, other = (ping_guesses.arrival_noise(one, threshold)
                    for one in (pings, replace(pings, lags=-pings.lags)))
    return usual is not None and other is not None and other.std < SHARPER * usual.std


def _site(case: Case) -> str | None:
    trial = case.learnt.search.best if case.learnt.search else None
    if case.has_symptom:
        trial = case.search(BUDGET, 0, widening=SITE_WIDENING).best
    if trial is None or trial.objective.paths is None:
        return None
    return site_faults.message(trial, case.reader, case.learnt.settings)


def _nothing_to_track(case: Case) -> str | None:
    search = case.learnt.search
    if search is None or search.best is not None:
        return None
    return ('Nothing could be tracked, so nothing was learnt, and the settings are guesses: '
            'check propagation_speed, the receivers, and birth_region')


def _region(case: Case) -> str | None:
    trial = case.search(BUDGET, 2).best if case.is_lost else None
    if trial is None or trial.objective.paths is None:
        return None
    places = trial.objective.paths.means[:, ::2]
    if (places.clip(*case.learnt.settings['birth_region'].T) == places).all(axis=1).mean() > 0.1:
        return None
    middle = ', '.join(f'{value:.6g}' for value in np.median(places, axis=0))
    return f'Objects seem to be outside birth_region, near ({middle}): widen it'


def _figures(case: Case) -> str | None:
    """Those that were given, and that a fit would change by much and with evidence."""
    if (trial := case.relearnt) is None:
        return None
    objective, fitted, settings = trial.objective, trial.fitted, case.learnt.settings
    pairs = None if case.reader.has_pings else [
        str(sensor.name) for sensor in objective.stretches[0].sensors]
    stated = figures.parameters_of(settings, pairs)
    values = figures.values_of(fitted, pairs, figures.model_interval(settings))
    keys = dict(zip(FIGURE_TESTS, figures.keys_of(FIGURE_TESTS, pairs)))
    changes = []
    for name, factor in FIGURE_TESTS.items():
        ratio = fitted.value(name) / max(stated.value(name), 1e-300)
        is_off = ratio > factor if factor > 1 else ratio < factor
        with_stated = fitted.changed({name: max(stated.value(name), 1e-6 * fitted.value(name))})
        if is_off and objective(with_stated) < trial.fitted_value - 2 * objective.penalty:
            changes.append(f'{keys[name]}: {values[keys[name]]:.2g}')
    reasons = [words for name, words in PART_WORDS.items()
               if fitted.value(name) and not stated.value(name)]
    if reasons:
        return (f'It seems that {", and ".join(reasons)}: set learn: true'
                + (f', or try {", ".join(changes)}' if changes else ''))
    return f'Try {", ".join(changes)}, or set learn: true' if changes else None


class Test(NamedTuple):
    message: Callable[[Case], str | None]  # if the evidence is there
    runs_trials: bool
    needs_symptom: bool = True


#: The first that has its evidence gives the warning.
TESTS = (Test(_repeats, runs_trials=False),
         Test(_crowding, runs_trials=False),
         Test(_units, runs_trials=True),
         Test(_sign, runs_trials=True, needs_symptom=False),
         Test(_region, runs_trials=True),
         Test(_nothing_to_track, runs_trials=False),
         Test(_site, runs_trials=True, needs_symptom=False),  # a learnt noise hides its errors
         Test(_figures, runs_trials=True))


def find(case: Case) -> str | None:
    is_crowded = _delays_in_a_scan(case) > CROWDED
    for test in TESTS:
        if (case.has_symptom or not test.needs_symptom) and not (test.runs_trials and is_crowded):
            if message := test.message(case):
                return message
    return None
