"""Which of the speed, the clocks and the positions would do away with a trial's residuals."""
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._learning_loop import Trial
from ..learning import site
from ..learning.parameters import Parameters
from ..reader import TDOAReader
from ..support.covariances import tail_factor
from . import figures, learning
from .figures import short
from .settings import Settings

#: What a correction of the site may leave of the residuals: if they exceed the noise, and if not.
EXPLAINED, EXPLAINED_ANYWAY = 0.8, 0.4
#: Between the quartiles of the places, over the site's size. From one place, any echo looks like a
#: wrong clock.
LEAST_TRAVEL = 0.05
SITE_FAULTS = (('speed',), ('clocks',), ('speed', 'clocks'), ('clocks', 'drifts'), ('positions',))
FAR_OFF = 0.15  # of the speed: a larger correction cannot be estimated in one step


def message(trial: Trial, reader: TDOAReader, settings: Settings) -> str | None:
    """The cause and its cure, if the evidence is there. The trial must have paths."""
    fitted = trial.fitted
    exceeds_noise = EXPLAINED * fitted.noise > figures.whole_noise(settings)
    words = _message_under(fitted, trial, reader, EXPLAINED if exceeds_noise else EXPLAINED_ANYWAY)
    if words is None and fitted.tail_prob:  # which may have taken in a wrong receiver's pairs
        whole_noise = fitted.noise * tail_factor(fitted.tail_prob, fitted.tail_scale)
        plain = replace(fitted, tail_prob=0.0, noise=whole_noise)
        words = _message_under(plain, trial, reader, EXPLAINED_ANYWAY)
    return words


def _message_under(parameters: Parameters, trial: Trial, reader: TDOAReader,
                   most_left: float) -> str | None:
    likeliest, *others = _faults(trial, parameters, _unknowns(reader, trial, parameters.noise))
    estimate = likeliest.estimate
    if estimate.share_left > most_left:
        return None
    # Errors that each track has to itself, as multipath gives, must not explain them as well.
    if estimate.log_gain < 0.9 * learning.bias(trial, parameters)[1]:
        return None
    speed = reader.propagation_speed
    words = '. '.join(_cures(likeliest, speed))
    for other in others:  # on a straight course, drifting clocks look like wrong positions
        is_close = other.estimate.log_gain > estimate.log_gain - 2 * trial.objective.penalty
        if is_close and set(other.kinds).isdisjoint(likeliest.kinds):
            return f'{words}. Another cause fits as well. {". ".join(_cures(other, speed))}'
    return words


def _unknowns(reader: TDOAReader, trial: Trial, noise: float) -> dict[str, dict[str, float]]:
    """For each kind of fault that the paths could show: its unknowns, with wide deviations."""
    assert trial.objective.paths is not None
    speed, everyone = reader.propagation_speed, reader.receivers
    heard = {name for look in trial.objective.paths.looks
             for name in look.part.model.receiver_names}
    receivers = {name: place for name, place in everyone.items() if name in heard}
    kinds = {'speed': {site.SPEED: speed / 10}}
    low, high = np.quantile(trial.objective.paths.means[:, ::2], [0.25, 0.75], axis=0)
    if (high - low).max() > LEAST_TRAVEL * np.ptp(list(receivers.values()), axis=0).max():
        seconds, axes = 10 * noise, 'xyz'[:reader.num_axes]
        kinds['clocks'] = {f'{name} clock': seconds for name in receivers}
        kinds['drifts'] = {f'{name} drift': seconds for name in receivers}
        kinds['positions'] = {f'{name} {axis}': seconds * speed
                              for name in receivers for axis in axes}
    return kinds


class SiteFault(NamedTuple):
    kinds: tuple[str, ...]
    estimate: site.Estimate
    changes: dict[str, float]  # by the unknowns' names


def _faults(trial: Trial, parameters: Parameters,
            kinds: dict[str, dict[str, float]]) -> list[SiteFault]:
    """The likeliest is first."""
    objective = trial.objective
    assert objective.paths is not None
    names = [name for stds in kinds.values() for name in stds]
    products = objective.products(parameters, site.columns(objective.paths, names))
    found = []
    for causes in SITE_FAULTS:
        if kinds.keys() >= set(causes):
            stds = {name: std for cause in causes for name, std in kinds[cause].items()}
            rows = [0, *(1 + names.index(name) for name in stds)]
            estimate = site.estimate(products[np.ix_(rows, rows)], np.array(list(stds.values())))
            found.append(SiteFault(causes, estimate, dict(zip(stds, estimate.changes.tolist()))))
    return sorted(found, key=lambda fault: -fault.estimate.log_gain)


def _cures(fault: SiteFault, speed: float) -> Iterator[str]:
    causes, _, changes = fault

    def spread(*endings: str) -> float:
        values = np.array([value for name, value in changes.items() if name.endswith(endings)])
        return float(np.abs(values - np.median(values)).max())

    if abs(changes.get(site.SPEED, 0)) > FAR_OFF * speed:
        yield 'The speed seems far off: check propagation_speed and the units (seconds, metres)'
    elif 'speed' in causes:
        yield (f'The speed seems to be {speed + changes[site.SPEED]:.5g}: correct '
               'propagation_speed, or set propagation_speed_std: '
               f'{short(abs(changes[site.SPEED]), 2):g}')
    if 'drifts' in causes:
        yield (f'The clocks seem to drift apart, by up to {spread(" drift"):.2g} s over the file: '
               'synchronise them, or track it in parts with clock_offset_std')
    elif 'clocks' in causes:
        yield (f'The clocks seem to differ, by up to {spread(" clock"):.2g} s: set '
               f'clock_offset_std: {short(spread(" clock"), 1):g}')
    if 'positions' in causes:
        size = spread(' x', ' y', ' z')
        yield (f'The receivers seem to be up to {short(size, 2):g} m from their positions: set '
               f'receiver_position_std: {short(size, 1):g}')
