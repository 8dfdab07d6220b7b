"""Find why a model does not fit its recording, by trying the usual causes in turn.

Each check returns a message with the cause and its cure, or None. Most name their cause only if
the data fit better once it is allowed for, which they find by learning again from a small sample.
"""
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._learning_loop import NOISE_INFLATION, Iteration
from ..core.linalg import TINY
from ..reader import TDOAReader
from ..tables import InputError
from . import assembly, learning, ping_guesses, site_faults
from .delay_guesses import find_repeats
from .first_guess import guess_birth_region
from .learning import ChosenSettings, LearningOutcome
from .parameters import key_of, to_parameters, to_settings
from .ping_fixes import Pings, noise_in_metres
from .reader_rows import delays_per_report, max_delays, pair_series
from .settings import CALIBRATION_KEYS, STATISTICAL_KEYS, PartialSettings, Settings
from .training_sets import SampleBudget

#: Small samples keep a diagnosis cheap. Comparing two readings of a file needs less than a fit.
FIT_BUDGET = SampleBudget(800)
COMPARISON_BUDGET = SampleBudget(400)
MAX_DELAYS_PER_REPORT = 50  # with more, learning again would cost many times the run
#: The units are in question if the delays reach no more than this share of what is possible.
MAX_SHORT_REACH = 0.35
#: What another sign or speed must add to the objective for each detection, to be named.
MIN_IMPROVEMENT = 0.3
#: The factor on the noise, so that a wrong receiver's detections stay in their tracks.
SITE_NOISE_INFLATION = 10
#: The sign is in question if the other one leaves single fixes this share of their noise, or less.
MAX_REVERSED_NOISE_RATIO = 0.8
MAX_SHARE_IN_REGION = 0.1  # of the tracks' places, for the birth region to be named
#: By parameter: the ratio of its fitted value to its stated one, beyond which it is named. Only
#: errors that make the model too confident are looked for.
PARAMETER_LIMITS = {'noise': 1.4, 'motion': 3.0, 'detection': 1 / 4, 'clutter': 2.5}
#: By the first parameter of an optional part: what it means if a fit turns that part on.
PART_DESCRIPTIONS = {
    'manoeuvre_on': 'objects manoeuvre',
    'silence_on': 'objects fall silent',
    'tail_prob': 'the noise has heavy tails',
    'echo_prob': 'many arrivals are echoes',
    'shared_noise': "pairs share their receivers' errors",
}


@dataclass
class Investigation:
    """A finished run, and the further learning that the checks of its causes ask for."""

    recording: assembly.Recording
    chosen: ChosenSettings
    reader: TDOAReader
    has_symptom: bool
    has_no_position: bool  # of any track

    @property
    def settings(self) -> Settings:
        return self.chosen.settings

    def learn_again(self, budget: SampleBudget, passes: int, *, speed: float | None = None,
                    recording: assembly.Recording | None = None,
                    noise_inflation: float = NOISE_INFLATION,
                    from_stated: bool = False) -> LearningOutcome:
        """Learn the parameters anew, perhaps under another `speed` or from another `recording`.

        It starts from guesses from the rows, and if `from_stated`, also from the run's settings.
        """
        stated = self.settings | PartialSettings(propagation_speed=speed)
        if not self.reader.has_pings and not from_stated:
            # Pairs with their own detection rates would hide a receiver that is wrong.
            stated |= PartialSettings(off=frozenset(['prob_detect_by_pair']))
        # Without its ping_interval, a file of delays would no longer be read as pings.
        always_held = stated.only('propagation_speed', 'ping_interval', *CALIBRATION_KEYS)
        held = stated.without(*STATISTICAL_KEYS, *self.chosen.estimated) | always_held
        if self.has_no_position:  # the objects may be outside the region
            ends = np.hstack((self.settings.birth_region,
                              guess_birth_region(self.reader, self.settings.bounds)))
            both_regions = np.column_stack((ends.min(axis=1), ends.max(axis=1)))
            held = replace(held, birth_region=both_regions)
        given = stated | held if from_stated else held
        return learning.run_learning(recording or self.recording, given, held, {}, budget,
                                     passes=passes, noise_inflation=noise_inflation)

    def fits_better_with(self, speed: float | None = None,
                         recording: assembly.Recording | None = None) -> bool:
        """Whether another speed or recording fits clearly better than the one that was run.

        Learning may stick, so that one is learnt twice: from the rows, and from its settings.
        """
        alternative = self.learn_again(COMPARISON_BUDGET, 2, speed=speed, recording=recording)
        to_beat = _objective_per_detection(alternative) - MIN_IMPROVEMENT
        if to_beat <= self._objective_from_rows:
            return False
        from_stated = self.learn_again(COMPARISON_BUDGET, 2, from_stated=True)
        return to_beat > _objective_per_detection(from_stated)

    @cached_property
    def _objective_from_rows(self) -> float:
        return _objective_per_detection(self.learn_again(COMPARISON_BUDGET, 2))

    @property
    def has_raw_delays(self) -> bool:
        """Whether the tracker got the rows of delays as they are: not as pings or clusters."""
        return not self.reader.has_pings and self.settings.cluster_gap is None

    @property
    def detections_per_report(self) -> float:
        return delays_per_report(self.reader) if self.has_raw_delays else 1.0


def _objective_per_detection(outcome: LearningOutcome) -> float:
    best = outcome.best
    return best.fitted_value / best.objective.num_detections if best else -np.inf


def _check_repeats(case: Investigation) -> str | None:
    repeats = find_repeats(case.reader) if case.has_raw_delays else None
    if repeats is None:
        return None
    return (f'An object gives about {repeats.number:.0f} delays on a pair in a scan, and may give '
            f'only one: set cluster_gap: {repeats.gap:.2g}, or learn: true')


def _check_crowding(case: Investigation) -> str | None:
    count = case.detections_per_report
    if count < max(MAX_DELAYS_PER_REPORT, 2 * case.settings.clutter_rate):
        return None
    return (f'A pair has about {count:.0f} delays in a scan: shorten scan_interval, or set '
            'clutter_rate or cluster_gap')


def _check_units(case: Investigation) -> str | None:
    """Objects that stay broadside have short delays too, but a higher speed does not suit them."""
    pairs = pair_series(case.reader)
    shares = np.concatenate([np.abs(pair.delays) / max_delay
                             for pair, max_delay in zip(pairs, max_delays(case.reader, pairs))])
    reach = float(np.nanquantile(shares, 0.99))
    if not 0 < reach < MAX_SHORT_REACH:
        return None
    try:
        if not case.fits_better_with(speed=case.settings.propagation_speed / reach):
            return None
    except InputError:  # the rows do not allow that speed
        return None
    return (f'The delays reach only {reach:.2g} of what the receivers allow, and fit better once '
            'they are stretched: check the units (seconds, metres) and propagation_speed')


def _check_sign(case: Investigation) -> str | None:
    if not case.recording.has_delays:
        return None
    if not case.has_symptom and not _may_hide_a_sign(case):
        return None
    if not case.fits_better_with(recording=case.recording.with_pairs_reversed()):
        return None
    return ('The delays fit far better with the other sign: tdoa is the arrival at receiver_a '
            'minus that at receiver_b, so swap the names of those two columns')


def _may_hide_a_sign(case: Investigation) -> bool:
    """Learning can hide a wrong sign: by giving up some pairs, or with a wide noise for pings."""
    if case.chosen.outcome is None:
        return False
    if not case.reader.has_pings:
        return 'prob_detect_by_pair' in case.chosen.estimated
    settings = case.settings
    pings = ping_guesses.even_sample(
        Pings.of(case.reader, settings.birth_region, settings.source_side))
    threshold = noise_in_metres(settings).threshold
    noise = ping_guesses.arrival_noise(pings, threshold)
    reversed_noise = ping_guesses.arrival_noise(replace(pings, lags=-pings.lags), threshold)
    if noise is None or reversed_noise is None:
        return False
    return reversed_noise.std < MAX_REVERSED_NOISE_RATIO * noise.std


def _check_region(case: Investigation) -> str | None:
    if not case.has_no_position:
        return None
    iteration = case.learn_again(FIT_BUDGET, 2).best
    if iteration is None or iteration.objective.linearised is None:
        return None
    places = iteration.objective.linearised.means[:, ::2]
    is_inside = (places.clip(*case.settings.birth_region.T) == places).all(axis=1)
    if is_inside.mean() > MAX_SHARE_IN_REGION:
        return None
    middle = ', '.join(f'{value:.6g}' for value in np.median(places, axis=0))
    return f'Objects seem to be outside birth_region, near ({middle}): widen it'


def _check_nothing_tracked(case: Investigation) -> str | None:
    outcome = case.chosen.outcome
    if outcome is None or outcome.best is not None:
        return None
    return ('Nothing could be tracked, so nothing was learnt, and the settings are guesses: '
            'check propagation_speed, the receivers, and birth_region')


def _check_site(case: Investigation) -> str | None:
    if case.has_symptom:
        iteration = case.learn_again(FIT_BUDGET, 0, noise_inflation=SITE_NOISE_INFLATION).best
    else:
        iteration = case.chosen.outcome.best if case.chosen.outcome else None
    if iteration is None or iteration.objective.linearised is None:
        return None
    return site_faults.describe(iteration, case.reader, case.settings)


def _check_parameters(case: Investigation) -> str | None:
    """Name the parameters that a fit would change by much, and the parts that it would add."""
    iteration = _clearly_better_fit(case)
    if iteration is None:
        return None
    objective, fitted = iteration.objective, iteration.fitted
    pairs = None
    if not case.reader.has_pings:
        pairs = [str(sensor.name) for sensor in objective.stretches[0].sensors]
    stated = to_parameters(case.settings, pairs)
    fitted_settings = to_settings(fitted, pairs, case.settings.rate_interval)
    changes = []
    for name, limit in PARAMETER_LIMITS.items():
        ratio = fitted.value(name) / max(stated.value(name), TINY)
        is_beyond = ratio > limit if limit > 1 else ratio < limit
        with_stated = fitted.with_values(
            {name: max(stated.value(name), 1e-6 * fitted.value(name))})
        if is_beyond and objective(with_stated) < iteration.fitted_value - 2 * objective.penalty:
            key = key_of(name, pairs)
            changes.append(f'{key}: {fitted_settings[key]:.2g}')
    new_parts = [description for name, description in PART_DESCRIPTIONS.items()
                 if fitted.value(name) and not stated.value(name)]
    if new_parts:
        advice = f'It seems that {", and ".join(new_parts)}: set learn: true'
        return f'{advice}, or try {", ".join(changes)}' if changes else advice
    return f'Try {", ".join(changes)}, or set learn: true' if changes else None


def _clearly_better_fit(case: Investigation) -> Iteration | None:
    first_outcome = case.chosen.outcome
    if first_outcome is not None and first_outcome.problem.prior.held.isdisjoint(PARAMETER_LIMITS):
        return None  # all were learnt already
    outcome = case.learn_again(FIT_BUDGET, 3, from_stated=True)
    best, stated_objective = outcome.best, outcome.rounds[0].objective
    if best is not None and best.fitted_value > stated_objective + 2 * best.objective.penalty:
        return best
    return None


class CauseCheck(NamedTuple):
    describe: Callable[[Investigation], str | None]
    learns_again: bool
    needs_symptom: bool = True  # if not, learning may have hidden the symptoms of this cause


#: The first that finds its cause gives the warning.
CAUSE_CHECKS = (
    CauseCheck(_check_repeats, learns_again=False),
    CauseCheck(_check_crowding, learns_again=False),
    CauseCheck(_check_units, learns_again=True),
    CauseCheck(_check_sign, learns_again=True, needs_symptom=False),
    CauseCheck(_check_region, learns_again=True),
    CauseCheck(_check_nothing_tracked, learns_again=False),
    CauseCheck(_check_site, learns_again=True, needs_symptom=False),
    CauseCheck(_check_parameters, learns_again=True),
)


def find_cause(case: Investigation) -> str | None:
    is_crowded = case.detections_per_report > MAX_DELAYS_PER_REPORT
    for check in CAUSE_CHECKS:
        if check.needs_symptom and not case.has_symptom:
            continue
        if check.learns_again and is_crowded:
            continue
        if message := check.describe(case):
            return message
    return None
