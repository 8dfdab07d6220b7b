"""Judge a run's fit. Where it looks wrong, seek the cause.

A symptom alone is no warning, unless it is plain: most have innocent causes too.
"""
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..learning.monitored import Sample
from ..monitor import SURE, Fit, judge
from ..reader import TDOAReader
from ..tables.arrivals import Arrivals
from ..tables.delays import Delays
from ..tables.rows import IMPOSSIBLE
from . import assembly, causes, figures
from .learning import Learnt
from .run import Findings
from .settings import Settings

ODD, NOISY = 1.15, 1.35  # residuals over the stated noise. Gates keep it from growing much more
DEAF = 0.6  # detection rate over the stated one
LEFT = 0.25  # share of the detections, beyond the stated clutter, that no track takes
REJECTED = 0.08  # share of the rows, beyond any stated echoes
ROUGHER = 3.0  # the noise that was learnt, over the scatter of the rows themselves
LEAST_USED = 0.1  # share of a receiver's rows
FEWEST = 50  # rows, without which nothing is said
AT_ODDS = 'at odds with their ping'


class Symptom(NamedTuple):
    words: str
    is_plain: bool = False  # it has no innocent cause


def assess(recording: assembly.Recording, learnt: Learnt, reader: TDOAReader, found: Findings,
           num_located: int, has_known_cause: bool) -> tuple[Fit, list[str]]:
    """The fit, by pair or receiver, and the warnings. A known cause has had its own."""
    sample = found.sample
    fit = _by_receiver(judge(sample, found.tracker), found, reader)
    if reader.rows_read < FEWEST or has_known_cause:
        return fit, []
    symptoms = [*_of_fit(fit, learnt.settings)]
    if not found.shared_tag_warnings:  # or the pings of a second animal are left over
        symptoms += _of_leftovers(fit, sample, learnt.settings)
    symptoms += [*_of_sensors(fit, reader), *_of_rows(learnt, reader, found.rows_dropped),
                 *_of_tracks(sample, learnt, reader, num_located)]
    plain = [symptom.words for symptom in symptoms if symptom.is_plain]
    cause = causes.find(causes.Case(recording, learnt, reader, bool(symptoms), not num_located))
    if cause is None and plain:
        cause = 'Look at the plot' + ('' if learnt.search else ', or set learn: true')
    if cause is None:
        return fit, []
    said = '; '.join(plain or [symptom.words for symptom in symptoms[:2]])
    return fit, [f'the model does not fit{f" ({said})" if said else ""}. {cause}.']


def _of_fit(fit: Fit, settings: Settings) -> Iterator[Symptom]:
    count = fit.num_detections
    if fit.residual_ratio and fit.residual_ratio > max(ODD, 1 + SURE / (2 * count)**0.5):
        yield Symptom(f'residuals are {fit.residual_ratio:.1f} times the noise',
                      fit.residual_ratio > NOISY)
    if count > FEWEST and _is_deaf(fit, _audible_share(settings)):
        yield Symptom(f'tracks are detected {fit.detection_rate:.0%} of the time, not '
                      f'{fit.expected_detection_rate:.0%}', is_plain=True)


def _of_leftovers(fit: Fit, sample: Sample, settings: Settings) -> Iterator[Symptom]:
    count = fit.num_detections
    stated = figures.clutter_in_a_scan(settings) * sample.counts.size
    excess = sample.unexplained().sum() - sample.num_recurring - stated
    if excess > max(LEFT * (excess + count), SURE * np.sqrt(stated + 4)):
        yield Symptom(f'{excess / sample.counts.clip(0).sum():.0%} of the detections are neither '
                      'tracked nor expected as clutter', excess > stated + count)


def _of_sensors(fit: Fit, reader: TDOAReader) -> Iterator[Symptom]:
    if fit.outliers and (reader.has_pings or any(map(_is_deaf, fit.sensors.values()))):
        yield Symptom(' '.join(next(iter(fit.outliers.items()))))


def _of_rows(learnt: Learnt, reader: TDOAReader, dropped: Counter[str]) -> Iterator[Symptom]:
    settings, search = learnt.settings, learnt.search
    at_odds = dropped.total() if reader.has_pings else 0
    echoes = settings.get('echo_prob', 0.0)
    if 'echo_prob' in learnt.estimated and 'noise_std' not in learnt.estimated:
        echoes = 0.0  # they may only make up for a noise that was given too small
    for number, how in ((reader.rows_rejected[IMPOSSIBLE], IMPOSSIBLE), (at_odds, AT_ODDS)):
        excess = number / reader.rows_read - echoes
        if excess > REJECTED and number > SURE:
            yield Symptom(f'{number / reader.rows_read:.0%} of the rows are {how}',
                          excess > 2 * REJECTED)
    if search is not None and settings['noise_std'] > ROUGHER * search.scatter:
        yield Symptom(f'the noise is {settings["noise_std"] / search.scatter:.0f} times the '
                      'scatter of the rows')
    if search is not None and search.best is None:
        yield Symptom('no track lasts')


def _of_tracks(sample: Sample, learnt: Learnt, reader: TDOAReader,
               num_located: int) -> Iterator[Symptom]:
    settings = learnt.settings
    if not num_located:
        yield Symptom('no track has a position')
    intervals = reader.num_scans * reader.scan_interval / figures.model_interval(settings)
    objects = settings['birth_rate'] * intervals + settings.get('initial_objects', 0.0)
    if not reader.tags and (num_located > 2 * objects + 3 or _handovers(sample)):
        yield Symptom('tracks break off')


def _audible_share(settings: Settings) -> float:
    """A short silence cannot be told from misses, and so lowers the rate that is seen."""
    if 'audible_prob_on' not in settings:
        return 1.0
    on, off = settings['audible_prob_on'], settings['audible_prob_off']
    return on / (on + off) if on else 0.0


def _is_deaf(fit: Fit, share: float = 1.0) -> bool:
    return (fit.detection_rate or 0.0) < DEAF * share * (fit.expected_detection_rate or 0.0)


def _handovers(sample: Sample) -> bool:
    """Whether a track begins about where and when another ends."""
    firsts = np.flatnonzero(np.diff(sample.tracks, prepend=-1))
    lasts = np.flatnonzero(np.diff(sample.tracks, append=len(firsts)))
    for last in lasts.tolist():
        near = firsts[(np.abs(sample.scans[firsts] - sample.scans[last] - 1) <= 2)
                      & (sample.scans[lasts] > sample.scans[last] + 2)]
        reach = 10 * np.sqrt(sample.covars[last, ::2, ::2].trace()) + 3 * np.abs(
            sample.seconds[near] - sample.seconds[last]) * np.linalg.norm(sample.means[last, 1::2])
        leaps = (sample.means[near] - sample.means[last])[:, ::2]
        if (np.linalg.norm(leaps, axis=1) < reach).any():
            return True
    return False


def _by_receiver(fit: Fit, found: Findings, reader: TDOAReader) -> Fit:
    """Over `noise_std`, not what shared errors make of it; and with receivers as outliers."""
    scale = getattr(found.tracker.sensors[0], 'noise_scale', 1.0)

    def scaled(own: Fit) -> Fit:
        return replace(own, residual_ratio=own.residual_ratio and scale * own.residual_ratio,
                       mean_residual=own.mean_residual and scale * own.mean_residual)

    if isinstance(reader._rows, Delays):
        outliers = _common_receivers(fit.outliers, reader._rows)
    else:
        outliers = _late_receivers(found.sample, reader, found.rows_dropped)
    return replace(scaled(fit), outliers=outliers,
                   sensors={name: scaled(own) for name, own in fit.sensors.items()})


def _common_receivers(outliers: dict[str, str], rows: Delays) -> dict[str, str]:
    """A receiver takes the place of its pairs, if most of them stand out."""
    ends = {name: set(model.receiver_names or ()) for name, model in rows.models.items()}
    pairs, found = Counter(end for own in ends.values() for end in own), {}
    while outliers:
        counts = Counter(end for name in outliers for end in sorted(ends[name]))
        worst = max(counts, key=lambda name: counts[name] / pairs[name])
        if counts[worst] < max(2, 0.6 * pairs[worst]):
            break
        example = next(name for name in outliers if worst in ends[name])
        found[f'receiver {worst}'] = (f'stands out in {counts[worst]} of its {pairs[worst]} '
                                      f'pairs: {example} {outliers[example]}')
        outliers = {name: how for name, how in outliers.items() if worst not in ends[name]}
    return found | {f'pair {name}': how for name, how in outliers.items()}


def _residuals_by_receiver(sample: Sample) -> dict[str, list[float]]:
    """In seconds, about the mean of each ping's."""
    found: dict[str, list[float]] = {}
    for one in sample.sightings:
        arrivals = np.vstack((np.zeros(one.residuals.shape[1]),
                              -one.batch.noise_factor @ one.residuals))
        for name, seconds in zip(one.model.receiver_names, arrivals - arrivals.mean(axis=0)):
            found.setdefault(name, []).extend(seconds.tolist())
    return {name: seconds for name, seconds in found.items() if seconds}


def _late_receivers(sample: Sample, reader: TDOAReader, dropped: Counter[str]) -> dict[str, str]:
    found, rows = {}, cast(Arrivals, reader._rows)
    for name, seconds in _residuals_by_receiver(sample).items():
        error = np.median(seconds) / reader.noise_std
        if abs(error) > max(1.0, SURE / np.sqrt(len(seconds))):
            found[f'receiver {name}'] = (
                f'is {"late" if error > 0 else "early"} by {abs(error):.1f} times the noise')
    if rows.num_rows_by_receiver is not None:
        used = np.bincount(rows.heard_by, minlength=len(rows.receivers))
        for name, count, num_used in zip(rows.receivers, rows.num_rows_by_receiver, used):
            if count > SURE and num_used < LEAST_USED * count:
                found[f'receiver {name}'] = f'has {count - num_used} of its {count} rows rejected'
    heard = dict(zip(reader.receivers, np.bincount(rows.heard_by).tolist()))
    usual = np.median([dropped[name] / count for name, count in heard.items() if count])
    return found | {f'receiver {name}': f'is at odds with {count / heard[name]:.0%} of its pings'
                    for name, count in sorted(dropped.items())
                    if count > max(SURE, heard[name] * max(0.25, 2 * usual))}
