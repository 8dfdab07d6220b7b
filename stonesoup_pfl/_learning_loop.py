"""The loop of learning, which `learn_tracker` and the command both run.

It raises the objective in `learning.objective` by two steps in turn, as EM does:

1. Track the scans under the present parameters, and revise the associations (`track_stretch`).
2. Fit the parameters to those associations (`learning.fitting.fit`).

One *iteration* is both steps. Users know it as a round, or a pass. The first step is only a
search, so the objective may fall from one iteration to the next. The result is therefore the best
parameters that were tracked with, and never a fit that has not been tried.
"""
import datetime
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from stonesoup.models.transition import TransitionModel

from ._recorded_run import RecordedRun
from .filtering.iteration import Scans
from .learning.fitting import fit
from .learning.objective import Objective
from .learning.parameters import ParameterPrior, Parameters, midpoint
from .learning.stretches import TrackedStretch
from .tracker import MultisensorTracker
from .trajectory.errors import ModelFailure
from .trajectory.revision import Effort
from .trajectory.score import fit as fit_trajectory

#: Tracks are extended, joined and reassigned. A ghost that a search would mend moves no estimate.
EFFORT = Effort(num_rebuilds=0, num_regroups=0, num_birth_searches=0, num_samples=0)
#: Gates cut long residuals off, so a fit this far above the noise tried may be far too low.
MAX_NOISE_RISE = 1.15
NOISE_INFLATION = 2.5  # the factor by which a noise that proves too narrow is widened
MAX_INFLATIONS = 4  # each costs an iteration, and together they widen the noise 39 times
#: Manoeuvres and silences for a run that should lose no object. Both are brief, and rare enough
#: to cost a steady track little.
TRIAL_MANOEUVRES = {'manoeuvre_on': 0.02, 'manoeuvre_off': 0.3}
TRIAL_MANOEUVRE_RATIO = 8  # of the process noise in those manoeuvres to the calm one
TRIAL_SILENCES = {'silence_on': 0.02, 'silence_off': 0.1}
DEFAULT_PASSES = 4  # a start and three steps from it. Each tracks the whole sample


@dataclass(frozen=True)
class LearningRound:
    """One round of learning: the scans were tracked under a model, and that model was refitted."""

    #: The log probability of the detections and their likeliest associations under that model,
    #: with the priors and penalties. It compares only with other rounds on the same scans.
    objective: float
    #: The same, under the parameters that were then fitted to those associations. It is never less
    #: than ``objective``, unless the round had widened a noise that was given.
    fitted_objective: float
    #: The number of tracks that the round found.
    num_tracks: int


class Stretch(NamedTuple):
    """Consecutive scans, with an unused tracker for them."""

    tracker: MultisensorTracker
    scans: Scans
    tag: str = ''


class TrainingSet(NamedTuple):
    """What is to be tracked under some parameters."""

    stretches: Iterable[Stretch]
    log_constant: float = 0.0  # the log density of any data that the trackers are not given
    estimates: Mapping[str, float] = {}  # of the parameters that only those data show


class Problem(Protocol):
    """What the loop needs to know of the data, and of the trackers for them."""

    prior: ParameterPrior
    unit_motion: TransitionModel  # the model for a `motion` of 1
    interval: datetime.timedelta | None  # that probabilities of a change are for, if not a scan
    widest_noise: float  # at which a track still means something

    def sample(self, parameters: Parameters) -> TrainingSet: ...


def track_stretch(stretch: Stretch) -> TrackedStretch:
    """Track it, and revise the associations as `track_offline` does: the E step."""
    tracker = stretch.tracker
    run = RecordedRun(tracker)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # they would be about a model that the user never sees
        for time, detections in stretch.scans:
            tracker.update_tracker(time, detections)
            run.record_scan(follows_gap=False)
    run.close_scan()
    try:
        window, chains = run.revised_chains(EFFORT, 0, lambda count: None)
        hypotheses = [window.from_recording(chain.whole_hypothesis()) for chain in chains]
        candidates = [fit_trajectory(window, hypothesis) for hypothesis in hypotheses
                      if len(hypothesis.detections)]
    except ModelFailure as failure:  # along a track, so the error is the user's to see
        raise failure.__cause__ or failure from None
    trajectories = [trajectory for trajectory in candidates if trajectory.score > 0]
    birth_rate = tracker.initiator.birth_rate if tracker.initiator else 0.0
    return TrackedStretch(stretch.tag, window, trajectories, tracker.sensors,
                          np.array(run.report_sensors, np.int64), birth_rate)


class Iteration:
    """The associations that are found under some parameters, and the fit to those associations."""

    def __init__(self, problem: Problem, parameters: Parameters,
                 overcounting: float | None = None) -> None:
        training_set = problem.sample(parameters)
        stretches = [track_stretch(stretch) for stretch in training_set.stretches]
        self.parameters = parameters
        self.trajectories = [trajectory for stretch in stretches
                             for trajectory in stretch.trajectories]
        self.objective = Objective(stretches, parameters, problem.prior, problem.unit_motion,
                                   problem.interval, training_set.log_constant, overcounting)
        self.value = self.objective(parameters)
        self._estimates = training_set.estimates

    @cached_property
    def fitted(self) -> Parameters:
        return fit(self.objective)

    @cached_property
    def fitted_value(self) -> float:
        return self.objective(self.fitted)

    def next_parameters(self) -> Parameters:
        return self.objective.prior.restore_held(self.fitted.with_values(self._estimates))

    def has_tracks(self) -> bool:
        """Return whether any trajectory lasts beyond one scan, and scores too well for chance."""
        min_score = 2 * self.objective.penalty
        return any(len(trajectory.seen) > 1 and trajectory.score > min_score
                   for trajectory in self.trajectories)

    def is_noise_wide_enough(self) -> bool:
        return self.has_tracks() and self.fitted.noise < MAX_NOISE_RISE * self.parameters.noise

    def may_lack_a_part(self, earlier: 'Iteration') -> bool:
        """Return whether tracks have broken up since manoeuvres or silences were turned off.

        The pieces then fit well without that part, so no fit to them would turn it on again.
        """
        has_lost_part = any(earlier.parameters.value(name) and not self.fitted.value(name)
                            for name in ('manoeuvre_on', 'silence_on'))
        return has_lost_part and len(self.trajectories) > len(earlier.trajectories)


def make_permissive(parameters: Parameters, prior: ParameterPrior, noise: float) -> Parameters:
    """Turn on manoeuvres and silences, so that whatever is there ends up in a track.

    Held parameters keep their values, but for the `noise`, which is set even if it is held.
    """
    if not parameters.manoeuvre_on:
        parameters = parameters.with_values(
            TRIAL_MANOEUVRES | {'manoeuvre': TRIAL_MANOEUVRE_RATIO * parameters.motion})
    if not parameters.silence_on:
        parameters = parameters.with_values(TRIAL_SILENCES)
    return replace(prior.restore_held(parameters), noise=noise)


def maximise(problem: Problem, starts: Sequence[Parameters], passes: int = DEFAULT_PASSES,
             on_round: Callable[[LearningRound], object] | None = None) -> Iteration | None:
    """Return the best iteration that keeps the held parameters, or None if no track is found.

    It goes on from the start whose fit is best. That counts as the first of the `passes`, though
    one step from it is always allowed. With no passes, it returns that start.
    """
    loop = _Loop(problem, on_round)
    current = loop.choose_start(starts)
    if current is None or not passes:
        return current
    for _ in range(max(passes - 1, 1)):
        if loop.has_converged(current):
            break
        current = loop.step(current)
    return loop.best


class _Loop:
    """Runs the iterations of one problem, and remembers the best that may be the result."""

    def __init__(self, problem: Problem,
                 on_round: Callable[[LearningRound], object] | None) -> None:
        self.problem = problem
        self.on_round = on_round
        self.best: Iteration | None = None
        self._overcounting: float | None = None  # that of the first tracks, so that all compare

    def choose_start(self, starts: Sequence[Parameters]) -> Iteration | None:
        """Try the `starts`, and the last with more noise while it needs it. Take the best fit."""
        prior, max_noise = self.problem.prior, self.problem.widest_noise
        iterations = [self._run(start) for start in starts]
        # Until a site is calibrated, its biases add even to a noise that is known.
        if 'noise' not in prior.held or prior.site_stds:
            for _ in range(MAX_INFLATIONS):
                last = iterations[-1]
                if last.is_noise_wide_enough() or last.parameters.noise >= max_noise:
                    break
                noise = min(NOISE_INFLATION * last.parameters.noise, max_noise)
                iterations.append(self._run(make_permissive(last.parameters, prior, noise)))
        with_tracks = [iteration for iteration in iterations if iteration.has_tracks()]
        return max(with_tracks, key=lambda iteration: iteration.fitted_value, default=None)

    def has_converged(self, current: Iteration) -> bool:
        """Return whether its fit promises less over the best than one more parameter costs."""
        if self.best is None:
            return False
        is_promising = current.fitted_value >= self.best.value + self.best.objective.penalty
        return not is_promising

    def step(self, current: Iteration) -> Iteration:
        """Try the current fit. If that goes badly, try once more."""
        proposed = self._run(current.next_parameters())
        if proposed.value < current.value - proposed.objective.penalty:  # the step was too long
            return self._run(midpoint(current.parameters, proposed.parameters))
        if proposed.may_lack_a_part(current):
            fitted = proposed.next_parameters()
            retried = self._run(make_permissive(fitted, self.problem.prior, fitted.noise))
            return max(proposed, retried, key=lambda iteration: iteration.fitted_value)
        return proposed

    def _run(self, parameters: Parameters) -> Iteration:
        iteration = Iteration(self.problem, parameters, self._overcounting)
        if iteration.has_tracks():
            self._overcounting = iteration.objective.overcounting
        summary = LearningRound(
            iteration.value, iteration.fitted_value, len(iteration.trajectories))
        if self.on_round is not None:
            self.on_round(summary)
        keeps_held = self.problem.prior.restore_held(parameters) == parameters
        if keeps_held and (self.best is None or iteration.value > self.best.value):
            self.best = iteration
        return iteration
