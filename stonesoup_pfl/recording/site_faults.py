"""Find whether a wrong speed, wrong clocks or wrong positions explain the residuals of tracks.

A *fault* is one or two of these kinds of error. Each kind has *unknowns*, with names such as
'R1 clock', and the residuals are nearly linear in them. The fault with the highest evidence is
named, if correcting it would remove much of the residuals.
"""
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._learning_loop import Iteration
from ..learning import site
from ..learning.parameters import Parameters
from ..reader import TDOAReader
from ..support.covariances import tail_factor
from .learning import estimate_bias
from .rounding import to_digits
from .settings import Settings

FAULTS = (('speed',), ('clocks',), ('speed', 'clocks'), ('clocks', 'drifts'), ('positions',))
#: The share of the residuals that a correction may leave, if they exceed the stated noise.
MAX_SHARE_LEFT = 0.8
#: The same if they do not. Then nothing else shows a fault, so the case must be stronger.
MAX_SHARE_LEFT_WITHIN_NOISE = 0.4
#: Of a fault's log evidence, to that of biases that each track has to itself, as multipath gives.
MIN_RATIO_TO_BIAS = 0.9
#: Between the quartiles of the places, over the site's size. From one place, any echo looks like a
#: wrong clock.
MIN_TRAVEL = 0.05
MAX_SPEED_CHANGE = 0.15  # of the speed. A larger correction cannot be estimated in one step

#: By kind of error, and by the name of each of its unknowns: the prior deviation.
Unknowns = dict[str, dict[str, float]]


class SiteFault(NamedTuple):
    kinds: tuple[str, ...]
    estimate: site.Calibration
    changes: dict[str, float]  # by the unknowns' names


def describe(iteration: Iteration, reader: TDOAReader, settings: Settings) -> str | None:
    """Return the fault and its cure, if the evidence is there. The iteration must have tracks."""
    fitted = iteration.fitted
    exceeds_noise = MAX_SHARE_LEFT * fitted.noise > settings.total_noise_std
    max_share_left = MAX_SHARE_LEFT if exceeds_noise else MAX_SHARE_LEFT_WITHIN_NOISE
    message = _describe_under(fitted, iteration, reader, max_share_left)
    if message is None and fitted.tail_prob:  # the tails may have hidden a wrong receiver's pairs
        total_noise = fitted.noise * tail_factor(fitted.tail_prob, fitted.tail_scale)
        gaussian = replace(fitted, tail_prob=0.0, noise=total_noise)
        message = _describe_under(gaussian, iteration, reader, MAX_SHARE_LEFT_WITHIN_NOISE)
    return message


def _describe_under(parameters: Parameters, iteration: Iteration, reader: TDOAReader,
                    max_share_left: float) -> str | None:
    unknowns = _observable_unknowns(reader, iteration, parameters.noise)
    likeliest, *others = _estimate_faults(iteration, parameters, unknowns)
    estimate = likeliest.estimate
    if estimate.share_left > max_share_left:
        return None
    bias = estimate_bias(iteration, parameters)
    if estimate.log_bayes_factor < MIN_RATIO_TO_BIAS * bias.log_evidence_ratio:
        return None
    speed = reader.propagation_speed
    message = '. '.join(_cures(likeliest, speed))
    for other in others:  # on a straight course, drifting clocks look like wrong positions
        is_close = (other.estimate.log_bayes_factor
                    > estimate.log_bayes_factor - 2 * iteration.objective.penalty)
        if is_close and set(other.kinds).isdisjoint(likeliest.kinds):
            return f'{message}. Another cause fits as well. {". ".join(_cures(other, speed))}'
    return message


def _observable_unknowns(reader: TDOAReader, iteration: Iteration, noise: float) -> Unknowns:
    """Return the unknowns that the iteration's tracks could show, with wide priors."""
    assert iteration.objective.linearised is not None
    speed = reader.propagation_speed
    heard = {name for entry in iteration.objective.linearised.parts
             for name in entry.part.model.receiver_names}
    receivers = {name: place for name, place in reader.receivers.items() if name in heard}
    unknowns = {'speed': {site.SPEED: speed / 10}}
    low, high = np.quantile(iteration.objective.linearised.means[:, ::2], [0.25, 0.75], axis=0)
    site_size = np.ptp(list(receivers.values()), axis=0).max()
    if (high - low).max() > MIN_TRAVEL * site_size:
        seconds = 10 * noise
        unknowns['clocks'] = {f'{name} clock': seconds for name in receivers}
        unknowns['drifts'] = {f'{name} drift': seconds for name in receivers}
        unknowns['positions'] = {f'{name} {axis}': seconds * speed
                                 for name in receivers for axis in 'xyz'[:reader.num_axes]}
    return unknowns


def _estimate_faults(iteration: Iteration, parameters: Parameters,
                     unknowns: Unknowns) -> list[SiteFault]:
    """Estimate each fault whose unknowns are observable. The likeliest comes first."""
    objective = iteration.objective
    assert objective.linearised is not None
    names = [name for stds in unknowns.values() for name in stds]
    products = objective.products(parameters, site.columns(objective.linearised, names))
    faults = []
    for kinds in FAULTS:
        if unknowns.keys() >= set(kinds):
            stds = {name: std for kind in kinds for name, std in unknowns[kind].items()}
            rows = [0, *(1 + names.index(name) for name in stds)]  # the residuals' row is first
            estimate = site.estimate(products[np.ix_(rows, rows)], np.array(list(stds.values())))
            faults.append(SiteFault(kinds, estimate, dict(zip(stds, estimate.changes.tolist()))))
    return sorted(faults, key=lambda fault: -fault.estimate.log_bayes_factor)


def _cures(fault: SiteFault, speed: float) -> Iterator[str]:
    def largest_error(*endings: str) -> float:
        """Measure it from the median, since no delay shows an error that all receivers share."""
        values = np.array([value for name, value in fault.changes.items()
                           if name.endswith(endings)])
        return float(np.abs(values - np.median(values)).max())

    speed_change = fault.changes.get(site.SPEED, 0)
    if abs(speed_change) > MAX_SPEED_CHANGE * speed:
        yield 'The speed seems far off: check propagation_speed and the units (seconds, metres)'
    elif 'speed' in fault.kinds:
        yield (f'The speed seems to be {speed + speed_change:.5g}: correct propagation_speed, or '
               f'set propagation_speed_std: {to_digits(abs(speed_change), 2):g}')
    if 'drifts' in fault.kinds:
        seconds = largest_error(' drift')
        yield (f'The clocks seem to drift apart, by up to {seconds:.2g} s over the file: '
               'synchronise them, or track it in parts with clock_offset_std')
    elif 'clocks' in fault.kinds:
        seconds = largest_error(' clock')
        yield (f'The clocks seem to differ, by up to {seconds:.2g} s: set '
               f'clock_offset_std: {to_digits(seconds, 1):g}')
    if 'positions' in fault.kinds:
        metres = largest_error(' x', ' y', ' z')
        yield (f'The receivers seem to be up to {to_digits(metres, 2):g} m from their positions: '
               f'set receiver_position_std: {to_digits(metres, 1):g}')
