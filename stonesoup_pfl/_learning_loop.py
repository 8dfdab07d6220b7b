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


class Sample(NamedTuple):
    """What is to be tracked under some parameters."""

    stretches: Iterable[Stretch]
    log_constant: float = 0.0  # the log density of any data that were set aside
    estimates: Mapping[str, float] = {}  # of parameters that those data show


class Problem(Protocol):
    prior: Prior
    unit_motion: TransitionModel  # the model whose `motion` is 1
    interval: datetime.timedelta | None  # that chances are for, if not a scan
    widest_noise: float  # at which a track still means something

    def sample(self, parameters: Parameters) -> Sample: ...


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
        parameters = replace(parameters, manoeuvre_on=0.02, manoeuvre=8 * parameters.motion)
    if not parameters.silence_on:
        parameters = replace(parameters, silence_on=0.02)
    return replace(prior.restored(parameters), noise=noise)


def maximise(problem: Problem, starts: Sequence[Parameters], passes: int = USUAL_PASSES,
             on_round: Callable[[LearningRound], object] = lambda _: None) -> Trial | None:
    """The best trial that keeps what was given. None if no track is found to learn from.

    It tries each of the `starts`, and widens the last one's noise for as long as that proves too
    narrow. From the one with the best fit, it goes on for up to `passes` rounds in all. With
    no passes, it returns that one.
    """
    best: Trial | None = None
    overcounting: float | None = None  # that of the first tracks, so that all rounds compare

    def tried(parameters: Parameters) -> Trial:
        nonlocal best, overcounting
        trial = Trial(problem, parameters, overcounting)
        if trial.has_tracks:
            overcounting = trial.objective.overcounting
        on_round(LearningRound(trial.value, trial.fitted_value, len(trial.trajectories)))
        if trial.is_allowed and (best is None or trial.value > best.value):
            best = trial
        return trial

    prior, trials = problem.prior, [tried(start) for start in starts]
    for _ in range(MOST_WIDENINGS if 'noise' not in prior.held or prior.site_stds else 0):
        last = trials[-1].parameters
        if trials[-1].is_wide_enough() or last.noise >= problem.widest_noise:
            break
        wider = min(WIDENING * last.noise, problem.widest_noise)
        trials.append(tried(cautious(last, prior, wider)))
    trials = [trial for trial in trials if trial.has_tracks]
    if not trials:
        return None

    current = max(trials, key=lambda trial: trial.fitted_value)
    del trials  # each holds its whole sample
    if not passes:
        return current
    for _ in range(max(passes - 1, 1)):
        # A fit that would gain less than one more parameter costs is not worth a round.
        if best is not None and current.fitted_value < best.value + best.objective.penalty:
            break
        following = tried(current.following())
        if following.value < current.value - following.objective.penalty:  # the step was too long
            following = tried(halfway(current.parameters, following.parameters))
        elif following.may_lack_a_part(current):
            again = tried(cautious(following.following(), prior, following.following().noise))
            following = max(following, again, key=lambda trial: trial.fitted_value)
        current = following
    return best
