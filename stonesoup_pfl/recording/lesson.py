"""The settings that one trial shows a recording to need."""
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from ..batch.routing import group_numbers
from ..core.jit import Array
from ..fit import estimates, manoeuvres, site, tails
from ..fit.paths import Paths, Solution
from ..fit.sample import Sample
from ..models import DiscreteConstantVelocity
from . import assembly
from .trials import Trial

Values = dict[str, object]

#: On the noise, where errors last. They are then worse in some places than on average, and a noise
#: that is too small there breaks a track, while one that is too large only blurs it.
MARGIN = 1.35
#: Where objects fall silent, the share of the tracks' starts and ends that are taken for objects'.
#: The rest are silences that a track did not outlast, and to count them would make more such.
REAL_ENDS = 1 / 3
MOST_OFFSET = 1.5  # factor by which offsets may explain the noise: in a short sample they fit all
RELINEARISED = 2  # times, about the smoothed paths
LEAST_SHARED = 0.25  # of the variance of a delay


class Lesson(NamedTuple):
    figures: Values  # an aid that is not needed is False
    noise: float  # the deviation that the trial's noise should have had
    paths: Paths
    surprise: float  # see `site.Calibration`


def short(value: float, digits: int = 3) -> float:
    return float(f'{value:.{digits}g}')


def study(trial: Trial, stds: Mapping[str, float], start: Values) -> Lesson:
    """Estimate every figure. `start` has the speed and the corrections that the `stds` are of."""
    sample, used, has_pings = trial.sample, trial.settings, trial.reader.has_pings
    unit = used['acceleration_std'] or cast(float, start['acceleration_std'])
    given, so_far = _corrections(start), _corrections(cast(Values, used))
    paths, calibration, bias = _calibrated(
        sample, DiscreteConstantVelocity(unit, num_axes=trial.reader.num_axes), stds,
        {name: so_far.get(name, 0.0) - given.get(name, 0.0) for name in stds})
    residuals, solution = calibration.residuals, calibration.solution
    counts = estimates.count(sample, group_numbers(trial.sensors), trial.num_scans, bool(bias))
    assumed, share, heavy = used['noise_std'] * trial.sensors[0]._overall_scale, 0.0, None
    if not has_pings:
        share, solution = _shared(paths, solution, residuals, assembly.pairs_for_a_receiver(
            trial.sensors, counts.detection_rates))
    overall = solution.noise * assumed
    # Errors that last are better averaged than set aside.
    if not has_pings and bias**2 < overall**2 / 2 and (
            found := tails.find(paths, solution, residuals)):
        heavy, solution = found
    margin = max(MARGIN / paths.redundancy**0.5, 1) if bias and not heavy else 1.0
    modes = manoeuvres.find(paths, solution, residuals, bool(bias))
    if bias and not has_pings:
        solution = _with_offsets(paths, solution, residuals)
    acceleration = unit * (modes.calm if modes else solution.motion)
    figures: Values = {
        'noise_std': margin * solution.noise * assumed, 'shared_noise': share or False,
        'bias_std': bias or False, 'acceleration_std': acceleration,
        'birth_velocity_std': max(_speed(trial), 3 * acceleration * trial.reader.scan_interval),
        'manoeuvre_std': False, 'tail_prob': False}
    if modes:
        figures |= {'manoeuvre_std': unit * modes.wild, 'manoeuvre_prob_on': modes.prob_on,
                    'manoeuvre_prob_off': modes.prob_off}
    if heavy:
        figures |= {'tail_prob': heavy.prob, 'tail_scale': heavy.scale}
    figures = {key: value and short(cast(float, value)) for key, value in figures.items()}
    return Lesson(figures | _counted(trial, counts) | {'drop_outside': bool(bias)} | (
        _site(stds, so_far, calibration) if stds else {}), overall, paths, calibration.surprise)


def _calibrated(sample: Sample, motion: DiscreteConstantVelocity, stds: Mapping[str, float],
                made: Mapping[str, float]) -> tuple[Paths, site.Calibration, float]:
    """Also returns the bias that is left."""
    paths = Paths(sample, motion)
    found = site.calibrate(paths, stds, made)
    # A filter's means jitter, and slopes taken at them would seem to say more of the site.
    for _ in range(RELINEARISED * bool(stds)):
        moved = Paths(paths.sample.moved(found.solution.shifts), motion)
        again = site.calibrate(moved, stds, made)
        if not again.solution.noise < 1.05 * found.solution.noise:  # as a path without range may
            break
        paths, found = moved, again
    bias = site.bias(paths, found.solution)
    if bias and stds:
        found = site.calibrate(paths, stds, made, site.persistence(paths, found.solution))
    return paths, found, bias


def _shared(paths: Paths, solution: Solution, residuals: Array,
            crowding: float) -> tuple[float, Solution]:
    """The share of a delay's variance that is its receivers'. The paths then allow for it."""
    own, share = site.own_variance(paths, residuals), 0.0
    if own is not None and own < (1 - LEAST_SHARED) * solution.noise**2:
        for _ in range(2):
            share = max(1 - own / solution.noise**2, 0.0)
            paths.redundancy = 1 - share + share * crowding
            solution = paths.solve(residuals)
    return share, solution


def _with_offsets(paths: Paths, solution: Solution, residuals: Array) -> Solution:
    """A pair's constant offset has to be within the noise, but is no reason to smooth more.

    So the two noises keep the ratio that they have without the offsets.
    """
    pairs, kept = paths.sample.rows.sensors, paths.kept
    offsets = np.bincount(pairs, kept * solution.residuals) / np.bincount(pairs, kept).clip(1)
    without = paths.solve(residuals - offsets[pairs])
    return solution._replace(
        motion=without.motion * min(solution.noise / without.noise, MOST_OFFSET))


def _speed(trial: Trial) -> float:
    """A velocity that its track has not yet found is only what the last guess made it."""
    sample, guess = trial.sample, trial.settings['birth_velocity_std']
    known = np.einsum('kaa->ka', sample.covars)[:, 1::2] < (guess / 2)**2
    return float(np.sqrt(np.mean(sample.means[:, 1::2][known]**2))) if known.any() else guess


def _counted(trial: Trial, counts: estimates.Counts) -> Values:
    real = REAL_ENDS if counts.hearing.prob_off else 1.0
    figures: Values = {
        'prob_detect': short(min(counts.detection_rate, 0.99)),
        'clutter_rate': short(float(counts.clutter_rates.mean())),
        'birth_rate': short(real * counts.birth_rate),
        'prob_survival': round(1 - short(real * (1 - counts.prob_survival), 2), 12),
        'min_track_length': counts.least_length, 'audible_prob_on': False,
        'prob_detect_by_pair': {
            sensor.name: short(min(rate, 0.99), 2)
            for sensor, rate in zip(trial.sensors, counts.detection_rates.tolist())
            if rate != counts.detection_rate} or False}
    if (hearing := counts.hearing).prob_off:
        figures |= {'audible_prob_on': short(min(hearing.prob_on, 0.5)),
                    'audible_prob_off': short(min(hearing.prob_off, 0.5))}
    return figures


def _corrections(values: Values) -> dict[str, float]:
    return {site.SPEED: cast(float, values['propagation_speed']),
            **cast(dict[str, float], values.get('corrections', {}))}


def _site(stds: Mapping[str, float], so_far: dict[str, float],
          calibration: site.Calibration) -> Values:
    totals = so_far | {name: short(so_far.get(name, 0.0) + change, 7)
                       for name, change in zip(stds, calibration.changes.tolist())}
    errors = site.factorised(calibration.covar) * np.array(list(stds.values()))[:, None]
    return {'propagation_speed': totals.pop(site.SPEED), 'corrections': totals,
            'remaining_errors': {name: [short(value, 4) for value in own]
                                 for name, own in zip(stds, errors.tolist())}}
