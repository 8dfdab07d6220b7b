"""Test whether a run's model fits its recording, and warn with the cause if it does not.

A *symptom* is something in the run that a right model would rarely give. Most have innocent
causes too, so they only start the search in `causes`. There is a warning if that search finds a
cause, or if a symptom is *conclusive*.
"""
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..learning.monitored import MonitoredSample
from ..monitor import MIN_STANDARD_ERRORS, Fit, measure_fit
from ..reader import TDOAReader
from ..tables.arrivals import ArrivalRows
from ..tables.delays import DelayRows
from ..tables.rows import IMPOSSIBLE
from . import assembly
from .causes import Investigation, find_cause
from .learning import ChosenSettings
from .reader_rows import arrivals_of, delays_of
from .run import RunResult
from .settings import Settings

MIN_ROWS = 50  # of the file. Fewer show nothing
MIN_DETECTIONS = 50  # of tracks. Fewer do not show their detection rate
MAX_IGNORED_ROWS = 5  # so few that are rejected count for nothing, whatever their share

# Beyond each of these limits there is a symptom. A tighter one finds smaller faults, and starts
# more searches in vain.
MAX_RESIDUAL_RATIO = 1.15  # to the stated noise
CONCLUSIVE_RESIDUAL_RATIO = 1.35  # gates keep the ratio from growing much more
MIN_DETECTION_RATIO = 0.6  # of the detection rate to the stated one
MAX_UNTRACKED_SHARE = 0.25  # of the detections, beyond the stated clutter
MAX_REJECTED_SHARE = 0.08  # of the rows, beyond any stated echoes. Twice this is conclusive
MAX_LEARNT_NOISE_RATIO = 3.0  # to the noise that the rows showed before any tracking

# And beyond these, a receiver stands out.
MAX_OUTLYING_PAIR_SHARE = 0.6  # of its pairs
MIN_USED_SHARE = 0.1  # of its rows
MAX_OUTLIER_SHARE = 0.25  # of its arrivals

# A track hands over to one that begins this near to its end. The distances are generous, since a
# track that is being lost is further off than it says.
HANDOVER_SCANS = 2
HANDOVER_STDS = 10
HANDOVER_SPEED_RATIO = 3  # to its last speed

AT_ODDS = 'at odds with their ping'  # why arrivals that are outliers were rejected


class Symptom(NamedTuple):
    description: str
    is_conclusive: bool = False


def diagnose(recording: assembly.Recording, chosen: ChosenSettings, reader: TDOAReader,
             run: RunResult, has_known_cause: bool) -> tuple[Fit, list[str]]:
    """Return the fit, and one warning or none. A known cause has had its warning already."""
    fit = _recording_fit(run, reader)
    if reader.rows_read < MIN_ROWS or has_known_cause:
        return fit, []
    num_ranged = sum(1 for count in run.counts.values()
                     if count.num_located or count.num_with_two_places)
    symptoms = list(_fit_symptoms(fit, chosen.settings))
    if not run.shared_tag_warnings:  # which explain why pings are left over
        symptoms += _untracked_symptoms(fit, run.sample, chosen.settings)
    symptoms += _sensor_symptoms(fit, reader)
    symptoms += _row_symptoms(chosen, reader, run.rows_dropped)
    symptoms += _track_symptoms(run.sample, chosen.settings, reader, num_ranged)

    cause = find_cause(Investigation(
        recording, chosen, reader, has_symptom=bool(symptoms), has_no_position=not num_ranged))
    conclusive = [symptom for symptom in symptoms if symptom.is_conclusive]
    if cause is None:
        if not conclusive:
            return fit, []
        cause = 'Look at the plot' if chosen.outcome else 'Look at the plot, or set learn: true'
    listed = '; '.join(symptom.description for symptom in conclusive or symptoms[:2])
    evidence = f' ({listed})' if listed else ''
    return fit, [f'the model does not fit{evidence}. {cause}.']


def _fit_symptoms(fit: Fit, settings: Settings) -> Iterator[Symptom]:
    ratio, count = fit.residual_ratio, fit.num_detections
    # The standard error of a root mean square is 1 / sqrt(2 n) of it.
    if ratio and ratio > max(MAX_RESIDUAL_RATIO, 1 + MIN_STANDARD_ERRORS / (2 * count)**0.5):
        yield Symptom(f'residuals are {ratio:.1f} times the noise',
                      is_conclusive=ratio > CONCLUSIVE_RESIDUAL_RATIO)
    if count > MIN_DETECTIONS and _detects_too_little(fit, _audibility(settings)):
        yield Symptom(f'tracks are detected {fit.detection_rate:.0%} of the time, not '
                      f'{fit.expected_detection_rate:.0%}', is_conclusive=True)


def _audibility(settings: Settings) -> float:
    """A short silence cannot be told from misses, and so lowers the rate that is seen."""
    prob_on, prob_off = settings.audible_prob_on, settings.audible_prob_off
    if prob_on is None or prob_off is None:
        return 1.0
    return prob_on / (prob_on + prob_off)


def _detects_too_little(fit: Fit, audibility: float = 1.0) -> bool:
    min_rate = MIN_DETECTION_RATIO * audibility * (fit.expected_detection_rate or 0.0)
    return (fit.detection_rate or 0.0) < min_rate


def _untracked_symptoms(fit: Fit, sample: MonitoredSample,
                        settings: Settings) -> Iterator[Symptom]:
    num_tracked = fit.num_detections
    stated_clutter = settings.clutter_per_step * sample.counts.size
    excess = sample.num_unassociated().sum() - sample.num_recurring - stated_clutter
    # The count is Poisson, and the 4 is a floor on its variance for rare clutter.
    chance_excess = MIN_STANDARD_ERRORS * np.sqrt(stated_clutter + 4)
    if excess > max(MAX_UNTRACKED_SHARE * (excess + num_tracked), chance_excess):
        share = excess / sample.counts.clip(0).sum()
        yield Symptom(f'{share:.0%} of the detections are neither tracked nor expected as clutter',
                      is_conclusive=excess > stated_clutter + num_tracked)


def _sensor_symptoms(fit: Fit, reader: TDOAReader) -> Iterator[Symptom]:
    if not fit.outliers:
        return
    if reader.has_pings or any(_detects_too_little(pair) for pair in fit.sensors.values()):
        name, how = next(iter(fit.outliers.items()))
        yield Symptom(f'{name} {how}')


def _row_symptoms(chosen: ChosenSettings, reader: TDOAReader,
                  rows_dropped: Counter[str]) -> Iterator[Symptom]:
    settings, outcome = chosen.settings, chosen.outcome
    echo_share = settings.echo_prob or 0.0
    if 'echo_prob' in chosen.estimated and 'noise_std' not in chosen.estimated:
        echo_share = 0.0  # they may only make up for a noise that was given too small
    rejected = {IMPOSSIBLE: reader.rows_rejected[IMPOSSIBLE],
                AT_ODDS: rows_dropped.total() if reader.has_pings else 0}
    for reason, count in rejected.items():
        share = count / reader.rows_read
        excess = share - echo_share
        if excess > MAX_REJECTED_SHARE and count > MAX_IGNORED_ROWS:
            yield Symptom(f'{share:.0%} of the rows are {reason}',
                          is_conclusive=excess > 2 * MAX_REJECTED_SHARE)
    if outcome is None:
        return
    if settings.noise_std > MAX_LEARNT_NOISE_RATIO * outcome.row_noise_std:
        ratio = settings.noise_std / outcome.row_noise_std
        yield Symptom(f'the noise is {ratio:.0f} times the scatter of the rows')
    if outcome.best is None:
        yield Symptom('no track lasts')


def _track_symptoms(sample: MonitoredSample, settings: Settings, reader: TDOAReader,
                    num_ranged: int) -> Iterator[Symptom]:
    """`num_ranged` is the number of tracks that have a position, or two, at some time."""
    if not num_ranged:
        yield Symptom('no track has a position')
    num_intervals = reader.num_scans * reader.scan_interval / settings.rate_interval
    expected_objects = settings.birth_rate * num_intervals + (settings.initial_objects or 0.0)
    has_too_many = num_ranged > 2 * expected_objects + 3
    if not reader.tags and (has_too_many or _has_handover(sample)):
        yield Symptom('tracks break off')


def _has_handover(sample: MonitoredSample) -> bool:
    """Whether a track begins about where and when another ends, and then goes on."""
    # The first and the last node of each track.
    firsts = np.flatnonzero(np.diff(sample.tracks, prepend=-1))
    lasts = np.flatnonzero(np.diff(sample.tracks, append=len(firsts)))
    for last in lasts.tolist():
        begins_then = np.abs(sample.scans[firsts] - sample.scans[last] - 1) <= HANDOVER_SCANS
        goes_on = sample.scans[lasts] > sample.scans[last] + HANDOVER_SCANS
        successors = firsts[begins_then & goes_on]
        place_std = np.sqrt(sample.covars[last, ::2, ::2].trace())
        speed = np.linalg.norm(sample.means[last, 1::2])
        seconds = np.abs(sample.seconds[successors] - sample.seconds[last])
        reach = HANDOVER_STDS * place_std + HANDOVER_SPEED_RATIO * seconds * speed
        jumps = (sample.means[successors] - sample.means[last])[:, ::2]
        if (np.linalg.norm(jumps, axis=1) < reach).any():
            return True
    return False


def _recording_fit(run: RunResult, reader: TDOAReader) -> Fit:
    """Return the tracker's fit, with residuals over `noise_std` and receivers as its outliers.

    The tracker's own noise is larger, where pairs share their receivers' errors.
    """
    fit = measure_fit(run.sample, run.tracker)
    noise_scale = getattr(run.tracker.sensors[0], 'noise_scale', 1.0)

    def scale(value: float | None) -> float | None:
        return None if value is None else noise_scale * value

    def scale_residuals(fit: Fit) -> Fit:
        return replace(fit, residual_ratio=scale(fit.residual_ratio),
                       mean_residual=scale(fit.mean_residual))

    if reader.has_pings:
        rows = arrivals_of(reader)
        outliers = (_mistimed_receivers(run.sample, reader.noise_std) | _rejected_receivers(rows)
                    | _receivers_at_odds(rows, run.rows_dropped))
    else:
        outliers = _blame_receivers(fit.outliers, delays_of(reader))
    return replace(scale_residuals(fit), outliers=outliers,
                   sensors={name: scale_residuals(part) for name, part in fit.sensors.items()})


def _blame_receivers(pairs: dict[str, str], rows: DelayRows) -> dict[str, str]:
    """Of these pairs that stand out, name a receiver in place of its pairs if most of them do."""
    ends = {pair: set(model.receiver_names or ()) for pair, model in rows.models.items()}
    num_pairs = Counter(receiver for receivers in ends.values() for receiver in receivers)
    outliers = {}
    while pairs:
        num_outlying = Counter(receiver for pair in pairs for receiver in sorted(ends[pair]))
        worst = max(num_outlying, key=lambda name: num_outlying[name] / num_pairs[name])
        if num_outlying[worst] < max(2, MAX_OUTLYING_PAIR_SHARE * num_pairs[worst]):
            break
        example = next(pair for pair in pairs if worst in ends[pair])
        outliers[f'receiver {worst}'] = (f'stands out in {num_outlying[worst]} of its '
                                         f'{num_pairs[worst]} pairs: {example} {pairs[example]}')
        pairs = {pair: how for pair, how in pairs.items() if worst not in ends[pair]}
    return outliers | {f'pair {pair}': how for pair, how in pairs.items()}


def _residuals_by_receiver(sample: MonitoredSample) -> dict[str, list[float]]:
    """The residuals of the arrivals, in seconds, about the mean of their ping's."""
    by_receiver: dict[str, list[float]] = {}
    for pings in sample.residual_groups:
        # A delay is the first arrival minus another, and its residuals here are whitened.
        first = np.zeros(pings.residuals.shape[1])
        arrivals = np.vstack((first, -pings.batch.noise_factor @ pings.residuals))
        for name, seconds in zip(pings.model.receiver_names, arrivals - arrivals.mean(axis=0)):
            by_receiver.setdefault(name, []).extend(seconds.tolist())
    return {name: seconds for name, seconds in by_receiver.items() if seconds}


def _mistimed_receivers(sample: MonitoredSample, noise_std: float) -> dict[str, str]:
    outliers = {}
    for name, seconds in _residuals_by_receiver(sample).items():
        error = np.median(seconds) / noise_std
        if abs(error) > max(1.0, MIN_STANDARD_ERRORS / np.sqrt(len(seconds))):
            direction = 'late' if error > 0 else 'early'
            outliers[f'receiver {name}'] = f'is {direction} by {abs(error):.1f} times the noise'
    return outliers


def _rejected_receivers(rows: ArrivalRows) -> dict[str, str]:
    """Describe the receivers of which the reader rejected nearly every row."""
    if rows.num_rows_by_receiver is None:
        return {}
    outliers = {}
    used = np.bincount(rows.heard_by, minlength=len(rows.receivers))
    for name, count, num_used in zip(rows.receivers, rows.num_rows_by_receiver, used):
        if count > MAX_IGNORED_ROWS and num_used < MIN_USED_SHARE * count:
            outliers[f'receiver {name}'] = f'has {count - num_used} of its {count} rows rejected'
    return outliers


def _receivers_at_odds(rows: ArrivalRows, num_outliers: Counter[str]) -> dict[str, str]:
    """Describe the receivers whose arrivals are often outliers, and twice as often as usual."""
    num_heard = dict(zip(rows.receivers, np.bincount(rows.heard_by).tolist()))
    shares = {name: num_outliers[name] / count for name, count in num_heard.items() if count}
    max_share = max(MAX_OUTLIER_SHARE, 2 * np.median(list(shares.values())))
    return {f'receiver {name}': f'is at odds with {shares[name]:.0%} of its pings'
            for name, count in sorted(num_outliers.items())
            if count > max(MAX_IGNORED_ROWS, num_heard[name] * max_share)}
