"""Choose a recording's settings from the recording, with the loop that `learn_tracker` uses."""
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _learning_loop as loop
from ..learning import site
from ..learning.fitting import determined
from ..learning.parameters import Parameters
from . import assembly, guesses
from .figures import Values, keys_of, parameters_of, short
from .first_guess import first_guess
from .problems import Budget, DelayProblem, PingProblem, RecordingProblem, Start
from .settings import AIDS, CHECKS, DOUBTS, FIGURES, REQUIRED, Settings, checked, without_off

BUDGET = 4000
RULES = ('min_track_length', 'drop_outside')
SITE = ('corrections', 'remaining_errors')
#: Even their first guesses are estimates, from a fix of each ping.
FROM_FIXES = ('echo_prob', 'echo_delay', 'source_side')
FEWEST_SCANS = 3  # of a track. Any two places fit some velocity, and only a third tests it
SITE_PASSES = 2  # further rounds, if the site is corrected too
READING_MARGIN = 10  # on the guess of the noise, for the rows that the geometry allows


class Search(NamedTuple):
    problem: RecordingProblem
    best: loop.Trial | None  # None if no track was found to learn from
    rounds: list[loop.LearningRound]
    scatter: float  # the noise that the rows themselves show


class Learnt(NamedTuple):
    settings: Settings
    estimated: Sequence[str] = ()  # the keys that the objective chose
    guessed: Sequence[str] = ()  # and those that are first guesses
    search: Search | None = None


def is_asked(given: Settings) -> bool:
    return given.get('learn', False) or not given.keys() >= set(REQUIRED)


def learn(recording: assembly.Recording, given: Settings,
          on_start: Callable[[], object]) -> Learnt:
    """The settings to run with. They have every required key, and ask for no learning."""
    plain: Values = {key: value for key, value in given.items() if key not in ('learn', *DOUBTS)}
    stds = _site_stds(recording, given)
    if not is_asked(given) and not stds:
        return Learnt(without_off(plain))
    held = {key: value for key, value in plain.items()
            if not (given.get('learn') and key in FIGURES)}
    if not is_asked(given):
        held = dict.fromkeys(AIDS, False) | {'initial_objects': 0.0} | held
    found = search(recording, plain, held, stds, Budget(BUDGET), on_start)
    if found.best is None and found.problem.pairs is not None:  # objects may be in few of the rows
        again = search(recording, plain, held, stds, Budget(BUDGET, busiest=True), on_start)
        found = found if again.best is None else again

    problem, best = found.problem, found.best
    values: Values = dict(problem.settings(best.parameters if best else problem.prior.guess))
    if best is not None and 'bias_std' not in held and (bias := bias_std(best)):
        values['bias_std'] = short(bias)
    if stds:
        values['remaining_errors'] = _remaining_errors(best, stds)
    if is_asked(given):
        values = _output_rules(found, given) | values
    else:
        values = plain | {key: values[key] for key in ('propagation_speed', *SITE)}
    if not values.get('initial_objects', 1):
        del values['initial_objects']
    settings = checked(without_off(values), 'the settings that were learnt')

    first: Values = dict(problem.settings(problem.prior.guess))
    chosen = [key for key in CHECKS if key in settings and key not in (*held, *SITE, 'smooth')]
    estimated = []
    if best is not None:
        sure = {*FROM_FIXES, *keys_of(determined(best.objective, best.parameters), problem.pairs)}
        estimated = [key for key in chosen if key not in RULES
                     and (key in sure or np.any(values[key] != first.get(key)))]
    guessed = [key for key in chosen if key not in estimated]
    return Learnt(settings, [*estimated, *(SITE if best and stds else ())], guessed, found)


def _output_rules(found: Search, given: Settings) -> Values:
    """The model has only single false alarms, and so makes tracks of stray sounds and echoes."""
    rules: Values = {'smooth': True}
    if found.best is not None and found.problem.pairs is not None:
        if any(len(one.seen) > 3 * FEWEST_SCANS for one in found.best.trajectories):
            rules['min_track_length'] = FEWEST_SCANS
        if 'birth_region' in given:
            rules['drop_outside'] = True
    return {key: value for key, value in rules.items() if key not in given}


def search(recording: assembly.Recording, given: Values, held: Values, stds: Mapping[str, float],
           budget: Budget, on_start: Callable[[], object] = lambda: None,
           passes: int = loop.USUAL_PASSES, widening: float = loop.WIDENING) -> Search:
    """From the given figures, if any are only guesses, and from cautious guesses from the rows."""
    from_rows = first_guess(recording, given, held, budget.busiest)
    given_guesses = {key: value for key, value in given.items() if key not in held and value}
    guess = without_off({**from_rows, **given_guesses})
    if 'prob_detect' in given_guesses and 'ping_interval' not in given:
        guess.pop('ping_interval', None)
    reading_noise = READING_MARGIN * max(guess['noise_std'], from_rows['noise_std'])
    reader = recording.reader(without_off({**guess, 'noise_std': reading_noise}))
    recording.check_pings(reader)
    kind = PingProblem if reader.has_pings else DelayProblem
    problem = kind(recording, Start(guess, held, stds), reader, budget)
    starts = [problem.prior.guess] if given_guesses else []
    starts.append(_cautious_start(problem, from_rows, widening))
    on_start()
    if stds:
        passes += SITE_PASSES
    rounds: list[loop.LearningRound] = []
    best = loop.maximise(problem, starts, passes, rounds.append)
    return Search(problem, best, rounds, from_rows['noise_std'])


def _cautious_start(problem: RecordingProblem, from_rows: Settings, widening: float) -> Parameters:
    """The guesses from the rows, with a noise that is surely wide enough."""
    prior, start = problem.prior, parameters_of(from_rows, problem.pairs)
    noise = start.noise
    is_from_fixes = problem.reader.has_pings and widening == loop.WIDENING  # and needs no margin
    if 'noise' not in prior.held and not is_from_fixes:
        noise *= widening
    if prior.site_stds:  # a late clock must not pass for an echo
        noise = float(np.hypot(noise, 1.2 * _spread(problem, prior.site_stds)))
        start = replace(start, echo_prob=0.0)
    return loop.cautious(start, prior, min(noise, max(problem.widest_noise, start.noise)))


def _site_stds(recording: assembly.Recording, given: Settings) -> dict[str, float]:
    if not any(given.get(key) for key in DOUBTS):
        return {}
    receivers = recording.source.receivers
    stds = {site.SPEED: given.get('propagation_speed_std', 0.0)}
    for name in receivers.names:
        stds[f'{name} clock'] = given.get('clock_offset_std', 0.0)
        for axis in 'xyz'[:receivers.positions.shape[1]]:
            stds[f'{name} {axis}'] = given.get('receiver_position_std', 0.0)
    return {name: std for name, std in stds.items() if std}


def _spread(problem: RecordingProblem, stds: Mapping[str, float]) -> float:
    """Of what the stated doubts may do to a delay."""
    def most(ending: str) -> float:
        return max([std for name, std in stds.items() if name.endswith(ending)], default=0.0)

    reader = problem.reader
    speed, series = reader.propagation_speed, reader._rows.series(64)
    longest = np.median(guesses.longest_delays(reader, series))
    return float(np.sqrt(2 * most(' clock')**2 + 2 * (most(' x') / speed)**2
                         + (stds.get(site.SPEED, 0.0) / speed * longest / 2)**2))


def bias(trial: loop.Trial, parameters: Parameters) -> tuple[float, float]:
    """The deviation, in seconds, of offsets that each track has to itself; and what they gain."""
    objective = trial.objective
    assert objective.paths is not None
    are_pings = objective.stretches[0].sensors[0].report_interval is not None
    columns = site.offset_columns(objective.paths, are_pings)
    return site.bias([objective.products(parameters, columns, np.array([path]))
                      for path in range(len(objective.paths))], parameters.noise)


def bias_std(trial: loop.Trial) -> float:
    """0 if errors that last do not earn their penalty."""
    std, gain = bias(trial, trial.parameters)
    return std if gain > trial.objective.penalty else 0.0


def _remaining_errors(best: loop.Trial | None,
                      stds: Mapping[str, float]) -> dict[str, list[float]]:
    if best is None:
        return {name: [std] for name, std in stds.items()}
    objective, scales = best.objective, np.array(list(stds.values()))
    products = objective.products(best.parameters, objective.site_columns)
    covar = site.estimate(products, scales).covar
    errors = site.factorised(covar) * scales[:, None]
    return {name: [short(value, 4) for value in row] for name, row in zip(stds, errors.tolist())}
