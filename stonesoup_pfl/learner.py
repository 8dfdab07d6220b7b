"""Learn a tracker's model from its detections, for any sensors and any motion."""
import copy
import datetime
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
from stonesoup.models.transition import TransitionModel
from stonesoup.types.detection import Detection

from . import _checks
from .batch.report import clutter_of
from .batch.routing import group_numbers
from .core.jit import Array
from .detectability import MarkovDetectability
from .fit import estimates, manoeuvres, site, tails
from .fit.paths import Paths
from .fit.sample import Sample
from .monitor import FitMonitor
from .predictor import MixturePredictor
from .sensor import SensorProfile
from .switching import SwitchingTransitionModel
from .tracker import MultisensorTracker

Scans = Sequence[tuple[datetime.datetime, Iterable[Detection]]]


def learn_tracker(tracker: MultisensorTracker,
                  scans: Iterable[tuple[datetime.datetime, Iterable[Detection]]],
                  passes: int = 3) -> MultisensorTracker:
    """A new tracker like this one, with the figures that make the scans likeliest.

    It tracks the scans, estimates from the tracks, and repeats. Only the detections are used. The
    result has its own ``noise_scale``, tails, ``prob_detect`` and clutter density on each sensor,
    a scaled process noise with manoeuvres if they show, detectability if objects fall silent, and
    its own rates of birth and survival. Functions and a ``ClutterModel`` stay as they are.

    Parameters
    ----------
    tracker
        Its figures are first guesses: within five times or so, and better too large than too
        small. It does not change.
    scans
        Of (time, detections). They are held in memory, so give a sample of a long recording.
    passes
        How many times to track them. One more is made for each whose noise proves too narrow.
    """
    _checks.kind('tracker', tracker, MultisensorTracker, 'a MultisensorTracker')
    _checks.whole('passes', passes)
    held = [(time, own if isinstance(own, set) else set(own)) for time, own in scans]
    motion, scale = tracker.predictor.transition_model, estimates.CAUTION
    if isinstance(motion, SwitchingTransitionModel):
        motion = None  # which is the user's own account of the manoeuvres
    for _ in range(4):
        trial = _with(tracker, sensors=[_profile(own, scale) for own in tracker.sensors])
        if motion is not None:
            trial.predictor = _with_motion(trial, motion, manoeuvres.Manoeuvres(2, 16, 0.02, 0.3))
        sample = _track(trial, held)
        if estimates.is_enough(sample):
            learnt, noise = _estimate(tracker, trial, sample, motion)
            if noise < estimates.AMPLE:
                break
        scale *= estimates.CAUTION
    else:
        raise ValueError(f'nothing could be learnt from {len(held):,} scans: no track fits them, '
                         f'even with {scale / estimates.CAUTION:.0f} times the noise')
    for _ in range(passes - 1):
        if estimates.is_enough(sample := _track(learnt, held)):
            learnt = _estimate(tracker, learnt, sample, motion)[0]
    return learnt


def _with(tracker: MultisensorTracker, **changes: object) -> MultisensorTracker:
    kind = type(tracker)
    return kind(**{name: getattr(tracker, name) for name in kind.properties} | changes)


def _profile(sensor: SensorProfile, scale: float) -> SensorProfile:
    """A copy, with wider noise. A `TDOASensor` becomes the source of one."""
    own = copy.copy(sensor) if isinstance(sensor, SensorProfile) else SensorProfile(
        sensor, sensor.prob_detect, sensor.clutter_spatial_density, sensor.name, sensor.group)
    own.noise_scale, own.tail_prob = scale * own._overall_scale, 0.0
    return own


def _with_motion(tracker: MultisensorTracker, motion: TransitionModel,
                 modes: manoeuvres.Manoeuvres | float) -> MixturePredictor:
    predictor = copy.copy(tracker.predictor)
    predictor.transition_model = SwitchingTransitionModel(
        [motion], [[1]], noise_scales=[modes]) if isinstance(modes, float) else (
        SwitchingTransitionModel([motion] * 2, [[1 - modes.prob_on, modes.prob_on], [
            modes.prob_off, 1 - modes.prob_off]], noise_scales=modes[:2]))
    return predictor


def _track(tracker: MultisensorTracker, scans: Scans) -> Sample:
    monitor = FitMonitor(_with(tracker, detector=scans, max_history=1, check_model=False), None)
    for _ in monitor:
        pass
    return monitor._sample()


def _volumes(sample: Sample, count: int) -> Array:
    """Of the box that holds each sensor's detections, allowing for their number."""
    values: dict[int, list[Array]] = {}
    for note in sample.notes:
        for report in note.reports:
            values.setdefault(report.index, []).extend(part.values for part in report.parts)
    volumes = np.zeros(count)
    for index, own in values.items():
        number = sum(len(part.T) for part in own)
        if len({len(part) for part in own}) == 1 and number > 5:
            volumes[index] = np.prod(np.ptp(np.hstack(own), axis=1) * (number + 1) / (number - 1))
    return volumes


def _estimate(original: MultisensorTracker, trial: MultisensorTracker, sample: Sample,
              motion: TransitionModel | None) -> tuple[MultisensorTracker, float]:
    """Also returns the noise that was seen, over the trial's."""
    paths, residuals = Paths(sample, motion or trial.predictor.transition_model), (
        sample.rows.residuals)
    solution = site.calibrate(paths, {}, {}).solution
    overall, scales = solution.noise, paths.balance(solution, len(trial.sensors))
    solution = paths.solve(residuals)
    heavy, solution = tails.find(paths, solution, residuals) or (None, solution)
    counts = estimates.count(sample, group_numbers(trial.sensors), len(sample.notes))
    looks, stated = (sample.chances > 0).sum(axis=0), sample.chances.sum(axis=0)
    sensors, volumes = [], _volumes(sample, len(trial.sensors))
    for index, old in enumerate(trial.sensors):
        sensors.append(own := _profile(old, solution.noise * float(scales[index])))
        own.tail_prob, own.tail_scale = heavy or (0.0, own.tail_scale)
        if own.report_interval is not None:  # whose figures are for intervals, not for scans
            continue
        if not callable(own.prob_detect) and looks[index]:
            in_view = stated[index] / looks[index] / own.prob_detect
            own.prob_detect = float(min(counts.detection_rates[index] / in_view, 0.99))
        if isinstance(clutter_of(own), Real) and volumes[index]:
            scans = len(sample.notes) if own.reports_every_scan else (
                sample.counts[:, index] >= 0).sum()
            own.clutter_spatial_density = float(
                counts.clutter_rates[index] * len(sample.notes) / scans / volumes[index])
    predictor = copy.copy(original.predictor) if motion is None else _with_motion(
        original, motion, manoeuvres.find(paths, solution, residuals) or float(solution.motion))
    predictor.prob_survival, predictor.survival_interval = counts.prob_survival, None
    initiator, hearing = copy.copy(original.initiator), counts.hearing
    if initiator is not None:
        initiator.birth_rate = counts.birth_rate
    return _with(original, sensors=sensors, predictor=predictor, initiator=initiator,
                 detectability=MarkovDetectability(min(hearing.prob_on, 0.5), min(
                     hearing.prob_off, 0.5)) if hearing.prob_off else None), overall
