r"""Calibrate a site: estimate the biases of its clocks, its receivers' positions and its speed.

Each bias is an *unknown* with a name: 'speed', or a receiver's name and then 'clock', 'drift',
'x', 'y' or 'z'. So each model must be a `TDOAMeasurementModel` whose receivers have names.

The residuals are linear in the unknowns, and an unknown's *column* is its slope in every row.
With the objects' states integrated out, `Objective.products` gives the normal equations
:math:`N b = g`. In units of the unknowns' prior deviations, and after corrections :math:`b_0`,

.. math:: b = (N + I)^{-1} (g - b_0)

is the further correction, and :math:`(N + I)^{-1}` is the covariance of what it leaves.
"""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..core.jit import Array
from ..core.linalg import TINY
from ..models import LaggedTDOAModel, TDOAMeasurementModel
from .measurement_term import LinearisedTrajectories

SPEED = 'speed'
#: The principal components of the remaining errors that are kept. The rest count as independent,
#: so that a saved calibration grows only in proportion to the number of receivers.
MAX_COMMON_ERRORS = 12
MAX_LOG_BIAS_RATIO = 7.0  # the search for a bias's deviation spans a factor of 1,000 either way


def slopes(model: TDOAMeasurementModel, means: Array) -> dict[str, Array]:
    """Return the slopes (z, K) of the delays of K states (K, n) in each unknown but the drifts."""
    places = means[:, list(model.mapping)]
    if isinstance(model, LaggedTDOAModel):
        places = places + model.lag * means[:, list(model.velocity_mapping)]
    rays = places - np.asarray(model.receivers)[:, None]
    ranges = np.linalg.norm(rays, axis=2) + TINY
    speed = model.propagation_speed
    by_name = {SPEED: (ranges[1:] - ranges[0]) / speed**2}
    # Each delay is the arrival at the first receiver, less the arrival at one of the others.
    signs = np.vstack((np.ones(model.ndim_meas), -np.eye(model.ndim_meas)))[..., None]
    for name, sign, ray, distance in zip(model.receiver_names or (), signs, rays, ranges):
        by_name[f'{name} clock'] = sign * np.ones(len(means))
        for axis, offsets in zip('xyz', ray.T):
            by_name[f'{name} {axis}'] = -sign * offsets / (distance * speed)
    return by_name


def columns(linearised: LinearisedTrajectories, names: Sequence[str]) -> Array:
    """Return the whitened columns (R, names) of these unknowns.

    A drift is the change of a clock's offset from the first detection to the last.
    """
    parts = linearised.parts
    start = parts[0].part.timestamp
    seconds = np.array([(recorded.part.timestamp - start).total_seconds() for recorded in parts])
    progress = (seconds - seconds.min()) / max(np.ptp(seconds), 1e-9) - 0.5

    column_of = {name: column for column, name in enumerate(names)}
    result = np.zeros((len(linearised.residuals), len(names)))
    for detections in _group_by_model(linearised):
        recorded = parts[detections[0]]
        num_rows = len(recorded.model.periodic)
        rows = linearised.arrays.row_starts[detections] + np.arange(num_rows)[:, None]
        by_name = slopes(recorded.part.model, linearised.means[detections])
        for name in recorded.part.model.receiver_names or ():
            by_name[f'{name} drift'] = by_name[f'{name} clock'] * progress[detections]
        for name in by_name.keys() & column_of.keys():
            result[rows, column_of[name]] = recorded.model.whitener @ by_name[name]
    return result


def offset_columns(linearised: LinearisedTrajectories, are_pings: bool) -> Array:
    """Return the columns of an offset, in seconds, of each pair, or for pings of each receiver."""
    if are_pings:
        names = {name for recorded in linearised.parts
                 for name in recorded.part.model.receiver_names}
        return columns(linearised, [f'{name} clock' for name in sorted(names)])
    _, pairs = np.unique(linearised.sensors, return_inverse=True)
    result = np.zeros((len(pairs), pairs.max() + 1))
    result[np.arange(len(pairs)), pairs] = [
        recorded.model.whitener[0, 0] for recorded in linearised.parts]
    return result


def _group_by_model(linearised: LinearisedTrajectories) -> list[Array]:
    """Return the numbers of the detections that have each model and noise."""
    groups: dict[tuple[int, int], list[int]] = {}
    for number, recorded in enumerate(linearised.parts):
        groups.setdefault((id(recorded.part.model), id(recorded.model)), []).append(number)
    return [np.array(detections) for detections in groups.values()]


class Calibration(NamedTuple):
    changes: Array  # to add to the corrections so far
    covar: Array  # of the errors that then remain, in units of the prior's deviations
    log_bayes_factor: float  # for having these unknowns, which are integrated out
    share_left: float  # of the innovations' root mean square, once the changes are made


def estimate(products: Array, stds: Array, so_far: Array | float = 0.0) -> Calibration:
    """Solve the equation above, for unknowns with the prior deviations `stds`."""
    squares = products[0, 0]
    gradient = products[0, 1:] * stds
    normal = products[1:, 1:] * stds * stds[:, None]
    precision = normal + np.eye(len(stds))
    covar = np.linalg.inv(precision)
    changes = covar @ (gradient - so_far / stds)
    log_ratio = (changes @ gradient - np.linalg.slogdet(precision)[1]) / 2
    squares_left = squares - 2 * changes @ gradient + changes @ normal @ changes
    share_left = np.sqrt(max(squares_left, 0.0) / max(squares, TINY))
    return Calibration(changes * stds, covar, float(log_ratio), float(share_left))


def bias(products: Sequence[Array], scale: float) -> tuple[float, float]:
    """Fit offsets that differ from trajectory to trajectory, as multipath does.

    `products` are those of each trajectory alone, for the `offset_columns`. Returns the offsets'
    likeliest deviation, which is sought around `scale`, and their log Bayes factor.
    """
    # Along the eigenvectors of a trajectory's normal matrix, its offsets are independent.
    eigenvalue_blocks, gradient_blocks = [], []
    for matrix in products:
        values, vectors = np.linalg.eigh(matrix[1:, 1:])
        eigenvalue_blocks.append(values.clip(0))
        gradient_blocks.append(matrix[0, 1:] @ vectors)
    eigenvalues, gradients = np.concatenate(eigenvalue_blocks), np.concatenate(gradient_blocks)

    def cost(log_ratio: float) -> float:
        std = scale * np.exp(log_ratio)
        terms = gradients**2 / (eigenvalues + std**-2) - np.log1p(std**2 * eigenvalues)
        return -float(np.sum(terms)) / 2

    result = minimize_scalar(cost, bounds=(-MAX_LOG_BIAS_RATIO, MAX_LOG_BIAS_RATIO),
                             method='bounded', options={'xatol': 0.02})
    return scale * float(np.exp(result.x)), -float(result.fun)


def factorise(covar: Array) -> Array:
    """Approximate a covariance as diag(d^2) + C C', and return d and then C as columns.

    The errors are then one independent deviation for each unknown, and a few common ones.
    """
    values, vectors = np.linalg.eigh(covar)
    common = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :MAX_COMMON_ERRORS]
    # An eigenvector's sign is arbitrary, so its largest entry is made positive.
    common *= np.sign(common[np.abs(common).argmax(axis=0), np.arange(common.shape[1])])
    independent = np.sqrt((covar.diagonal() - (common**2).sum(axis=1)).clip(0))
    return np.column_stack((independent, common))
