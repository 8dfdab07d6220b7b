"""Errors of a site, which all its objects share: clocks, positions, the speed, and biases.

These need a `TDOAMeasurementModel` whose receivers have names.
"""
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..core.jit import Array
from ..models import LaggedTDOAModel, TDOAMeasurementModel
from .paths import Paths

SPEED = 'speed'
MOST_COMMON = 12  # errors that are kept with their correlations. The rest count as independent


def slopes(model: TDOAMeasurementModel, means: Array) -> dict[str, Array]:
    """How the delays (z, K) of states (K, n) move with each error of the site, by its name."""
    places = means[:, list(model.mapping)]
    if isinstance(model, LaggedTDOAModel):
        places = places + model.lag * means[:, list(model.velocity_mapping)]
    rays = places - np.asarray(model.receivers)[:, None]
    lengths, speed = np.linalg.norm(rays, axis=2) + 1e-300, model.propagation_speed
    result = {SPEED: (lengths[1:] - lengths[0]) / speed**2}
    signs = np.vstack((np.ones(model.ndim_meas), -np.eye(model.ndim_meas)))[..., None]
    for name, sign, ray, length in zip(model.receiver_names or (), signs, rays, lengths):
        result[f'{name} clock'] = sign * np.ones(len(means))
        for axis, along in zip('xyz', ray.T):
            result[f'{name} {axis}'] = -sign * along / (length * speed)
    return result


def _by_model(paths: Paths) -> list[Array]:
    """The detections of each model."""
    groups: dict[tuple[int, int], list[int]] = {}
    for number, look in enumerate(paths.looks):
        groups.setdefault((id(look.part.model), id(look.model)), []).append(number)
    return [np.array(detections) for detections in groups.values()]


def _rows_of(paths: Paths, detections: Array) -> Array:
    """(z, K), for detections of one model."""
    num_rows = len(paths.looks[detections[0]].model.periodic)
    return paths.arrays.row_starts[detections] + np.arange(num_rows)[:, None]


def columns(paths: Paths, names: Sequence[str]) -> Array:
    """(R, names): the rows' whitened slopes. 'NAME drift' is a clock's, over the whole sample."""
    places, result = {name: place for place, name in enumerate(names)}, np.zeros(
        (len(paths.residuals), len(names)))
    start = paths.looks[0].part.timestamp
    seconds = np.array([(look.part.timestamp - start).total_seconds() for look in paths.looks])
    progress = (seconds - seconds.min()) / max(np.ptp(seconds), 1e-9) - 0.5
    for detections in _by_model(paths):
        look, rows = paths.looks[detections[0]], _rows_of(paths, detections)
        found = slopes(look.part.model, paths.means[detections])
        for name in look.part.model.receiver_names or ():
            found[f'{name} drift'] = found[f'{name} clock'] * progress[detections]
        for name in found.keys() & places.keys():
            result[rows, places[name]] = look.model.whitener @ found[name]
    return result


def offset_columns(paths: Paths, are_pings: bool) -> Array:
    """The same, for an offset of one second in each pair, or for pings in each receiver."""
    if are_pings:
        names = {name for look in paths.looks for name in look.part.model.receiver_names}
        return columns(paths, [f'{name} clock' for name in sorted(names)])
    pairs = np.unique(paths.sensors, return_inverse=True)[1]
    result = np.zeros((len(pairs), pairs.max() + 1))
    result[np.arange(len(pairs)), pairs] = [look.model.whitener[0, 0] for look in paths.looks]
    return result


class Estimate(NamedTuple):
    changes: Array  # to add to the corrections so far
    covar: Array  # of what is then left, over the outer product of the prior's deviations
    log_gain: float  # in the evidence, with the unknowns integrated out
    share_left: float  # of the innovations' root mean square


def estimate(products: Array, stds: Array, so_far: Array | float = 0.0) -> Estimate:
    """Of unknowns that have a Gaussian prior, from `Objective.products` of their columns."""
    normal, pull = products[1:, 1:] * stds * stds[:, None], products[0, 1:] * stds
    precision = normal + np.eye(len(stds))
    covar = np.linalg.inv(precision)
    changes = covar @ (pull - so_far / stds)
    left = products[0, 0] - 2 * changes @ pull + changes @ normal @ changes
    log_gain = (changes @ pull - np.linalg.slogdet(precision)[1]) / 2
    return Estimate(changes * stds, covar, float(log_gain),
                    float(np.sqrt(max(left, 0.0) / max(products[0, 0], 1e-300))))


def likeliest_std(log_gain: Callable[[float], float], scale: float) -> tuple[float, float]:
    """The prior deviation that gains most, within a wide range about `scale`; and that gain."""
    found = minimize_scalar(lambda place: -log_gain(scale * np.exp(place)), bounds=(-7, 7),
                            method='bounded', options={'xatol': 0.02})
    return scale * float(np.exp(found.x)), -float(found.fun)


def bias(products: Sequence[Array], scale: float) -> tuple[float, float]:
    """The deviation of offsets that each path has to itself, and what they gain.

    `products` are those of each path, for `offset_columns`.
    """
    spectra = [np.linalg.eigh(one[1:, 1:]) for one in products]
    values = np.concatenate([values.clip(0) for values, _ in spectra])
    pulls = np.concatenate([one[0, 1:] @ vectors for one, (_, vectors) in zip(products, spectra)])

    def log_gain(std: float) -> float:
        return float(np.sum(pulls**2 / (values + std**-2) - np.log1p(std**2 * values))) / 2

    return likeliest_std(log_gain, scale)


def factorised(covar: Array) -> Array:
    """Rows of an independent deviation, and then shares in common ones, that nearly make it up."""
    values, vectors = np.linalg.eigh(covar)
    common = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :MOST_COMMON]
    common *= np.sign(common[np.abs(common).argmax(axis=0), np.arange(common.shape[1])])
    own = np.sqrt((covar.diagonal() - (common**2).sum(axis=1)).clip(0))
    return np.column_stack((own, common))
