"""Choose a recording's settings from the recording, with the loop that `learn_tracker` uses.

Learning runs if a required key is missing, or with `learn: true`. Calibration of the site runs if
the deviation of a clock, a position or the speed is given. One loop does either, or both. The
*held* settings are those of the given ones that it must not change.
"""
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _learning_loop as loop
from ..learning import site
from ..learning.fitting import determined_names
from ..learning.parameters import Parameters
from ..reader import TDOAReader
from . import assembly
from .first_guess import first_guess
from .parameters import key_of, to_parameters
from .reader_rows import median_max_delay
from .rounding import to_digits
from .settings import (
    CALIBRATION_KEYS,
    OPTIONAL_PARTS,
    SITE_STD_KEYS,
    STATISTICAL_KEYS,
    PartialSettings,
    Settings,
    load_settings,
)
from .training_sets import DelayProblem, PingProblem, RecordingProblem, SampleBudget, StartingPoint

NUM_REPORTS = 4000  # that are learnt from. More give finer estimates, and take longer
CALIBRATION_ITERATIONS = 2  # beyond the usual number, if the site is calibrated too
#: Rows are read as if the noise were this many times its guess, so that a low guess rejects none.
READING_NOISE_RATIO = 10
SITE_STD_MARGIN = 1.2  # on the error that a site gives a delay, which is only roughly known
MIN_TRACK_LENGTH = 3  # any two places fit some velocity, and only a third tests it
#: These are rules for the output, which the objective has no say in.
OUTPUT_RULE_KEYS = ('min_track_length', 'drop_outside')
#: Even the first guesses of these are estimates, from a fix of each ping.
KEYS_FROM_FIXES = ('echo_prob', 'echo_delay', 'source_side')


class LearningOutcome(NamedTuple):
    problem: RecordingProblem
    best: loop.Iteration | None  # None if no track was found to learn from
    rounds: list[loop.LearningRound]
    row_noise_std: float  # the noise that the rows showed before any tracking


class ChosenSettings(NamedTuple):
    """The settings to run with, and where those that were not given came from."""

    settings: Settings
    estimated: Sequence[str] = ()  # the keys that the data chose
    guessed: Sequence[str] = ()  # and those that are still first guesses
    outcome: LearningOutcome | None = None  # None if nothing was to be learnt or calibrated


class Bias(NamedTuple):
    """Lasting offsets that each track has to itself, as multipath gives."""

    std: float  # in seconds
    log_evidence_ratio: float  # against there being none


def choose_settings(recording: assembly.Recording, given: PartialSettings,
                    on_start: Callable[[], object]) -> ChosenSettings:
    """The result has every required key, and asks for no learning or calibration."""
    learns_model = bool(given.learn) or not given.is_complete
    site_stds = _site_stds(recording, given)
    stated = given.without('learn', *SITE_STD_KEYS)
    if not learns_model and not site_stds:
        return ChosenSettings(stated.complete())

    if given.learn:
        held = stated.without(*STATISTICAL_KEYS)
    elif learns_model:
        held = stated
    else:  # only the site may change, so whatever is absent must stay so
        held = PartialSettings(initial_objects=0.0, off=frozenset(OPTIONAL_PARTS)) | stated
    outcome = run_learning(recording, stated, held, site_stds, SampleBudget(NUM_REPORTS), on_start)
    if outcome.best is None and outcome.problem.pairs is not None:  # objects may be in few rows
        budget = SampleBudget(NUM_REPORTS, busiest=True)
        second_outcome = run_learning(recording, stated, held, site_stds, budget, on_start)
        if second_outcome.best is not None:
            outcome = second_outcome

    learnt = _best_settings(outcome)
    if learns_model:
        learnt = _output_rules(outcome, given) | learnt
    else:
        learnt = stated | learnt.only('propagation_speed', *CALIBRATION_KEYS)
    if learnt.initial_objects == 0:
        learnt = learnt.without('initial_objects')
    # They go through the checks of a file, so that saving and loading them changes nothing.
    settings = load_settings(learnt, name='the settings that were learnt').complete()
    estimated, guessed = _origins_of_keys(settings, outcome)
    return ChosenSettings(settings, estimated, guessed, outcome)


def run_learning(recording: assembly.Recording, given: PartialSettings, held: PartialSettings,
                 site_stds: Mapping[str, float], budget: SampleBudget,
                 on_start: Callable[[], object] = lambda: None, passes: int = loop.DEFAULT_PASSES,
                 noise_inflation: float = loop.NOISE_INFLATION) -> LearningOutcome:
    """Run the loop of learning, from guesses from the rows and from any that are given."""
    from_rows = first_guess(recording, given, held, objects_are_rare=budget.busiest)
    # A value of zero is no place to start from, since parameters are fitted by their logarithms.
    given_guesses = given.only(*(key for key in given if key not in held and given[key]))
    guess = (from_rows | given_guesses).complete()
    if given_guesses.prob_detect is not None and given.ping_interval is None:
        guess = replace(guess, ping_interval=None)  # prob_detect says how often pings are heard

    reading_noise = READING_NOISE_RATIO * max(guess.noise_std, from_rows.noise_std)
    reader = recording.reader(replace(guess, noise_std=reading_noise))
    recording.check_pings(reader)
    problem_type = PingProblem if reader.has_pings else DelayProblem
    problem = problem_type(recording, StartingPoint(guess, held, site_stds), reader, budget)
    starts = [problem.prior.guess] if given_guesses else []
    starts.append(_inflated_start(problem, from_rows, noise_inflation))
    if site_stds:
        passes += CALIBRATION_ITERATIONS

    on_start()
    rounds: list[loop.LearningRound] = []
    best = loop.maximise(problem, starts, passes, rounds.append)
    return LearningOutcome(problem, best, rounds, from_rows.noise_std)


def _inflated_start(problem: RecordingProblem, from_rows: Settings,
                    noise_inflation: float) -> Parameters:
    """Return the guesses from the rows, with a noise that is surely wide enough to track with."""
    prior, start = problem.prior, to_parameters(from_rows, problem.pairs)
    noise = start.noise
    # A noise that was fitted to the fixes of pings does not need the usual inflation.
    is_wide_enough = problem.reader.has_pings and noise_inflation == loop.NOISE_INFLATION
    if 'noise' not in prior.held and not is_wide_enough:
        noise *= noise_inflation
    if prior.site_stds:
        from_site = SITE_STD_MARGIN * _delay_std_from_site(problem.reader, prior.site_stds)
        noise = float(np.hypot(noise, from_site))
        start = replace(start, echo_prob=0.0)  # a late clock must not pass for an echo
    max_noise = max(problem.widest_noise, start.noise)
    return loop.make_permissive(start, prior, min(noise, max_noise))


def _site_stds(recording: assembly.Recording, given: PartialSettings) -> dict[str, float]:
    """The prior deviation of each error that is to be calibrated, by names such as 'R1 clock'."""
    receivers = recording.source.receivers
    stds = {site.SPEED: given.propagation_speed_std}
    for name in receivers.names:
        stds[f'{name} clock'] = given.clock_offset_std
        for axis in 'xyz'[:receivers.positions.shape[1]]:
            stds[f'{name} {axis}'] = given.receiver_position_std
    return {name: std for name, std in stds.items() if std}


def _delay_std_from_site(reader: TDOAReader, site_stds: Mapping[str, float]) -> float:
    """About how far the errors of two receivers, and of the speed, move a delay."""
    def largest(ending: str) -> float:
        return max([std for name, std in site_stds.items() if name.endswith(ending)], default=0.0)

    speed = reader.propagation_speed
    from_position = largest(' x') / speed
    from_speed = site_stds.get(site.SPEED, 0.0) / speed * median_max_delay(reader) / 2
    return float(np.sqrt(2 * largest(' clock')**2 + 2 * from_position**2 + from_speed**2))


def _best_settings(outcome: LearningOutcome) -> PartialSettings:
    """Return the settings of the best iteration, with the errors that its tracks still have."""
    problem, best = outcome.problem, outcome.best
    settings = problem.settings(best.parameters if best else problem.prior.guess)
    if best is not None and not problem.start.held.mentions('bias_std'):
        bias = estimate_bias(best, best.parameters)
        if bias.log_evidence_ratio > best.objective.penalty:
            settings = replace(settings, bias_std=to_digits(bias.std))
    if problem.start.site_stds:
        errors = _remaining_errors(best, problem.start.site_stds)
        settings = replace(settings, remaining_errors=errors)
    return settings


def estimate_bias(iteration: loop.Iteration, parameters: Parameters) -> Bias:
    objective = iteration.objective
    assert objective.linearised is not None
    are_pings = objective.stretches[0].sensors[0].report_interval is not None
    columns = site.offset_columns(objective.linearised, are_pings)
    products = [objective.products(parameters, columns, np.array([trajectory]))
                for trajectory in range(len(objective.linearised))]
    return Bias(*site.bias(products, parameters.noise))


def _remaining_errors(best: loop.Iteration | None,
                      site_stds: Mapping[str, float]) -> dict[str, list[float]]:
    """The posterior covariance of the site's errors, in the form of `remaining_errors`."""
    if best is None:
        return {name: [std] for name, std in site_stds.items()}
    objective, prior_stds = best.objective, np.array(list(site_stds.values()))
    products = objective.products(best.parameters, objective.site_columns)
    relative_covar = site.estimate(products, prior_stds).covar
    errors = site.factorise(relative_covar) * prior_stds[:, None]
    return {name: [to_digits(value, 4) for value in row]
            for name, row in zip(site_stds, errors.tolist())}


def _output_rules(outcome: LearningOutcome, given: PartialSettings) -> PartialSettings:
    """Choose how tracks are finished, unless that is given.

    The model has only single false alarms, so it makes tracks of stray sounds and of echoes.
    """
    rules = PartialSettings(smooth=True)
    if outcome.best is not None and outcome.problem.pairs is not None:
        trajectories = outcome.best.trajectories
        # Where no track is long, short ones may be all that the objects give.
        if any(len(trajectory.seen) > 3 * MIN_TRACK_LENGTH for trajectory in trajectories):
            rules = replace(rules, min_track_length=MIN_TRACK_LENGTH)
        if given.birth_region is not None:
            rules = replace(rules, drop_outside=True)
    return rules.without(*given, *given.off)


def _origins_of_keys(settings: Settings, outcome: LearningOutcome) -> tuple[list[str], list[str]]:
    """Return the keys that were estimated, and those that the data left at a first guess."""
    problem, best = outcome.problem, outcome.best
    free_keys = list(settings.without(*problem.start.held, *CALIBRATION_KEYS, 'smooth'))
    if best is None:
        return [], free_keys
    first = problem.settings(problem.prior.guess)
    determined_keys = {key_of(name, problem.pairs)
                       for name in determined_names(best.objective, best.parameters)}

    def is_estimated(key: str) -> bool:
        if key in OUTPUT_RULE_KEYS:
            return False
        has_changed = bool(np.any(settings[key] != first.get(key)))
        return has_changed or key in determined_keys or key in KEYS_FROM_FIXES

    estimated = [key for key in free_keys if is_estimated(key)]
    guessed = [key for key in free_keys if key not in estimated]
    if problem.start.site_stds:
        estimated += CALIBRATION_KEYS
    return estimated, guessed
