"""The loop of learning, for the library and the command alike: track, revise, fit, and repeat."""
import datetime
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from stonesoup.models.transition import TransitionModel
from stonesoup.types.detection import Detection

from ._recorded_run import RecordedRun
from .learning.explained import Explained
from .learning.fitting import fit
from .learning.objective import Objective
from .learning.parameters import Parameters, Prior, halfway
from .tracker import MultisensorTracker
from .trajectory.errors import ModelFailure
from .trajectory.revision import Effort
from .trajectory.score import fit as fit_trajectory

#: Tracks are extended, joined and reassigned. A ghost that a search would mend moves no estimate.
EFFORT = Effort(num_rebuilds=0, num_regroups=0, num_birth_searches=0, num_samples=0)
#: Gates cut long residuals off, so a fit this far above the noise tried may be far too low.
MOST_NOISE_RISE = 1.15
WIDENING, MOST_WIDENINGS = 2.5, 4  # of the noise: the factor, and how often
USUAL_PASSES = 4

Scans = Iterable[tuple[datetime.datetime, Iterable[Detection]]]


@dataclass(frozen=True)
class LearningRound:
    """One model that learning tried."""

    #: The log probability of the detections and their likeliest associations, with the priors and
    #: penalties. It compares only with the other rounds on the same scans.
    objective: float
    #: The same, under the figures that were then fitted to those associations. It is never less,
    #: unless the round had widened a noise that is given.
    fitted_objective: float
    num_tracks: int


class Stretch(NamedTuple):
    """Scans that follow each other, with an unused tracker for them."""

    tracker: MultisensorTracker
    scans: Scans
    tag: str = ''


class TrainingSet(NamedTuple):
    """What is to be tracked under some parameters."""

    stretches: Iterable[Stretch]
    log_constant: float = 0.0  # the log density of any data that were set aside
    estimates: Mapping[str, float] = {}  # of parameters that those data show


class Problem(Protocol):
    prior: Prior
    unit_motion: TransitionModel  # the model whose `motion` is 1
    interval: datetime.timedelta | None  # that chances are for, if not a scan
    widest_noise: float  # at which a track still means something

    def sample(self, parameters: Parameters) -> TrainingSet: ...


def explain(stretch: Stretch) -> Explained:
    """Track it, and revise the associations as `track_offline` does."""
    tracker, run = stretch.tracker, RecordedRun(stretch.tracker)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # they would be about a model that the user never sees
        for time, detections in stretch.scans:
            tracker.update_tracker(time, detections)
            run.note(follows_gap=False)
    run.close_scan()
    try:
        window, chains = run.revised_chains(EFFORT, 0, lambda count: None)
        hypotheses = [window.localised(chain.whole()) for chain in chains]
        found = [fit_trajectory(window, one) for one in hypotheses if len(one.detections)]
    except ModelFailure as failure:  # along a track, so the error is the user's to see
        raise failure.__cause__ or failure from None
    return Explained(stretch.tag, window, [one for one in found if one.score > 0],
                     tracker.sensors, np.array(run.report_sensors, np.int64),
                     tracker.initiator.birth_rate if tracker.initiator else 0.0)


class Trial:
    """One round: the associations under some parameters, and the fit to those associations."""

    def __init__(self, problem: Problem, parameters: Parameters,
                 overcounting: float | None = None) -> None:
        sample = problem.sample(parameters)
        self.parameters, self._estimates = parameters, sample.estimates
        self.objective = Objective(
            [explain(stretch) for stretch in sample.stretches], parameters, problem.prior,
            problem.unit_motion, problem.interval, sample.log_constant, overcounting)
        self.value = self.objective(parameters)
        #: Whether it keeps what was given, and so may be the result.
        self.is_allowed = problem.prior.restored(parameters) == parameters
        self.trajectories = [trajectory for stretch in self.objective.stretches
                             for trajectory in stretch.trajectories]

    @property
    def has_tracks(self) -> bool:
        """Whether any lasts beyond one scan, and could not be chance."""
        return any(len(one.seen) > 1 and one.score > 2 * self.objective.penalty
                   for one in self.trajectories)

    @cached_property
    def fitted(self) -> Parameters:
        return fit(self.objective)

    @cached_property
    def fitted_value(self) -> float:
        return self.objective(self.fitted)

    def following(self) -> Parameters:
        return self.objective.prior.restored(self.fitted.changed(self._estimates))

    def is_wide_enough(self) -> bool:
        return self.has_tracks and self.fitted.noise < MOST_NOISE_RISE * self.parameters.noise

    def may_lack_a_part(self, earlier: 'Trial') -> bool:
        """Tracks that broke for want of manoeuvres or silences cannot show a fit their worth."""
        dropped = [name for name in ('manoeuvre_on', 'silence_on')
                   if earlier.parameters.value(name) and not self.fitted.value(name)]
        return bool(dropped) and len(self.trajectories) > len(earlier.trajectories)


def cautious(parameters: Parameters, prior: Prior, noise: float) -> Parameters:
    """With objects that may dart and fall silent, so that whatever is there ends up in a track."""
    if not parameters.manoeuvre_on:
        parameters = replace(parameters, manoeuvre_on=0.02, manoeuvre_off=0.3,
                             manoeuvre=8 * parameters.motion)
    if not parameters.silence_on:
        parameters = replace(parameters, silence_on=0.02, silence_off=0.1)
    return replace(prior.restored(parameters), noise=noise)


class _Trials:
    """Makes the trials of one problem, and remembers the best that keeps what was given."""

    def __init__(self, problem: Problem, on_round: Callable[[LearningRound], object]) -> None:
        self.problem, self.on_round = problem, on_round
        self.best: Trial | None = None
        self._overcounting: float | None = None  # that of the first tracks, so that all compare

    def run(self, parameters: Parameters) -> Trial:
        trial = Trial(self.problem, parameters, self._overcounting)
        if trial.has_tracks:
            self._overcounting = trial.objective.overcounting
        self.on_round(LearningRound(trial.value, trial.fitted_value, len(trial.trajectories)))
        if trial.is_allowed and (self.best is None or trial.value > self.best.value):
            self.best = trial
        return trial

    def first(self, starts: Sequence[Parameters]) -> Trial | None:
        """The best fit of the `starts`, and of the last with a wider noise while it needs one."""
        prior, widest = self.problem.prior, self.problem.widest_noise
        trials = [self.run(start) for start in starts]
        if 'noise' not in prior.held or prior.site_stds:
            for _ in range(MOST_WIDENINGS):
                last = trials[-1].parameters
                if trials[-1].is_wide_enough() or last.noise >= widest:
                    break
                trials.append(self.run(cautious(last, prior, min(WIDENING * last.noise, widest))))
        with_tracks = [trial for trial in trials if trial.has_tracks]
        return max(with_tracks, key=lambda trial: trial.fitted_value, default=None)

    def is_worth_a_round(self, trial: Trial) -> bool:
        """Whether its fit would gain more than one further parameter costs."""
        best = self.best
        return best is None or trial.fitted_value >= best.value + best.objective.penalty

    def after(self, current: Trial) -> Trial:
        following = self.run(current.following())
        if following.value < current.value - following.objective.penalty:  # the step was too long
            return self.run(halfway(current.parameters, following.parameters))
        if following.may_lack_a_part(current):
            fitted = following.following()
            again = self.run(cautious(fitted, self.problem.prior, fitted.noise))
            return max(following, again, key=lambda trial: trial.fitted_value)
        return following


def maximise(problem: Problem, starts: Sequence[Parameters], passes: int = USUAL_PASSES,
             on_round: Callable[[LearningRound], object] = lambda _: None) -> Trial | None:
    """The best trial that keeps what was given. None if no track is found to learn from.

    From the start with the best fit, it goes on for up to `passes` rounds in all. With no passes,
    it returns that start.
    """
    trials = _Trials(problem, on_round)
    current = trials.first(starts)
    if current is None or not passes:
        return current
    for _ in range(max(passes - 1, 1)):
        if not trials.is_worth_a_round(current):
            break
        current = trials.after(current)
    return trials.best
