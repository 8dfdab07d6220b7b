"""Errors of a site, which all its objects share: clocks, positions, the speed, and biases.

These need a `TDOAMeasurementModel` whose receivers have names.
"""
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ..core.jit import Array
from ..models import LaggedTDOAModel, TDOAMeasurementModel
from .paths import Paths, Solution
from .sample import Sample

SPEED = 'speed'
MOST_COMMON = 12  # errors that are kept with their correlations. The rest count as independent
ROUNDS = 6
STRETCH = 30  # nodes, over which the persistence of errors is measured
LAG = 3  # detections apart, at which an error that is still there counts as a bias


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


def columns(sample: Sample, names: Sequence[str]) -> sparse.csr_array:
    """The whitened slopes of the sample's rows. 'NAME drift' is a clock's, over the sample."""
    places, entries, start = {name: place for place, name in enumerate(names)}, [], 0
    progress = sample.seconds / max(sample.seconds.max(), 1e-9) - 0.5
    for own in sample.sightings:
        found = slopes(own.model, sample.means[own.nodes])
        found |= {f'{name} drift': found[f'{name} clock'] * progress[own.nodes]
                  for name in own.model.receiver_names or ()}
        rows = start + np.arange(own.residuals.size)
        entries += [(np.einsum('ab,bk->ka', own.batch.whitener, values).ravel(), rows,
                     np.full(len(rows), places[name]))
                    for name, values in found.items() if name in places]
        start += len(rows)
    if not entries:
        return sparse.csr_array((start, len(names)))
    values, rows, numbers = map(np.concatenate, zip(*entries))
    return sparse.csr_array((values, (rows, numbers)), (start, len(names)))


class Calibration(NamedTuple):
    changes: Array  # to add to the corrections so far
    covar: Array  # of what is then left, over the outer product of the stated deviations
    residuals: Array  # about the nodes' means, with the changes made
    solution: Solution
    surprise: float  # the changes' root mean square, in standard errors


def calibrate(paths: Paths, stds: Mapping[str, float], so_far: Mapping[str, float],
              persistence: float = 1.0) -> Calibration:
    """Fit the errors that have `stds`, the noises and the paths together, without outliers.

    It takes `persistence` rows to say as much of the site as an independent one.
    """
    scales = np.array(list(stds.values()))
    slopes = columns(paths.sample, list(stds)) * scales if stds else None
    made = np.array([so_far.get(name, 0.0) for name in stds]) / scales
    covar: Array = np.eye(len(stds))
    changes, residuals = np.zeros(len(stds)), paths.sample.rows.residuals
    solution = paths.solve(residuals)
    for _ in range(ROUNDS):
        before = solution.noise
        if slopes is not None:
            normal, pull = paths.project(solution, slopes)
            variance = persistence * solution.noise**2
            covar = np.linalg.inv(normal / variance + np.eye(len(stds)))
            changes = changes + np.einsum('ab,b->a', covar, pull / variance - made - changes)
            residuals = paths.sample.rows.residuals - slopes @ changes
            solution = paths.solve(residuals)
        if paths.trim(solution):
            solution = paths.solve(residuals)
        if solution.noise > 0.985 * before:
            break
    return Calibration(changes * scales, covar, residuals, solution, float(
        np.sum(changes * np.linalg.solve(covar, changes)) / max(len(stds), 1))**0.5)


def factorised(covar: Array) -> Array:
    """Rows of an independent deviation, and then shares in common ones, that nearly make it up."""
    values, vectors = np.linalg.eigh(covar)
    common = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :MOST_COMMON]
    common *= np.sign(common[np.abs(common).argmax(axis=0), np.arange(common.shape[1])])
    own = np.sqrt((covar.diagonal() - (common**2).sum(axis=1)).clip(0))
    return np.column_stack((own, common))


def own_variance(paths: Paths, residuals: Array) -> float | None:
    """That of a pair's error, apart from its receivers'. None if there are too few loops of pairs.

    Round a loop, the receivers' errors cancel, and so does any error of the object's position.
    """
    sample, kept = paths.sample, paths.kept
    numbers: dict[str, int] = {}
    ends = np.concatenate([
        np.tile([numbers.setdefault(name, len(numbers)) for name in own.model.receiver_names],
                (len(own.nodes), 1)) for own in sample.sightings])
    ends = np.unique((ends + len(numbers) * sample.rows.nodes[:, None])[kept].ravel(),
                     return_inverse=True)[1]
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(ends) // 2), ends,
                                  np.arange(0, len(ends) + 1, 2)))
    laplacian = sparse.csc_matrix(incidence.T @ incidence)
    size = laplacian.shape[0]
    count = size - connected_components(laplacian, directed=False)[0]
    if (loops := int(kept.sum()) - count) < 30:
        return None
    shared = incidence @ spsolve(
        laplacian + 1e-9 * sparse.identity(size, format='csc'), incidence.T @ residuals[kept])
    return float(np.sum((residuals[kept] - shared)**2)) / loops


def by_channel(sample: Sample, residuals: Array) -> dict[str, tuple[Array, Array]]:
    """The nodes and the residuals, in seconds, of each pair; or of each receiver, for pings."""
    found: dict[str, list[tuple[Array, Array]]] = {}
    start = 0
    for own in sample.sightings:
        names, size = own.model.receiver_names, own.residuals.size
        seconds = np.einsum('ab,kb->ak', own.batch.noise_factor,
                            residuals[start:start + size].reshape(len(own.nodes), -1))
        start += size
        if isinstance(own.model, LaggedTDOAModel):
            arrivals = np.vstack((np.zeros(len(own.nodes)), -seconds))
            seconds = arrivals - arrivals.mean(axis=0)
        else:
            names = ['-'.join(names)]
        for name, values in zip(names, seconds):
            found.setdefault(name, []).append((own.nodes, values))
    return {name: (np.concatenate([nodes for nodes, _ in own]),
                   np.concatenate([values for _, values in own])) for name, own in found.items()}


def persistence(paths: Paths, solution: Solution) -> float:
    """How many residuals in a row are worth one, by how slowly their sums grow."""
    channels = by_channel(paths.sample, solution.residuals * paths.kept).values()
    return max(sum(np.sum(np.bincount(nodes // STRETCH, own)**2) for nodes, own in channels)
               / sum(np.sum(own**2) for _, own in channels), 1.0)


def bias(paths: Paths, solution: Solution) -> float:
    """The deviation, in seconds, of errors that last. 0 if they are not plain to see."""
    sample, products, count = paths.sample, [], 0
    for nodes, values in by_channel(sample, solution.residuals * paths.kept).values():
        order = nodes.argsort(kind='stable')
        tracks, values = sample.tracks[nodes[order]], values[order]
        products.append((values[LAG:] * values[:-LAG])[tracks[LAG:] == tracks[:-LAG]])
        count += len(values)
    lasting = np.concatenate(products)
    if len(lasting) < 30 or not lasting.mean() > 5 * lasting.std() / np.sqrt(len(lasting)):
        return 0.0
    # A path takes up as many of them as it has axes, which is why they matter.
    heard = count / len(np.unique(sample.rows.nodes))
    return float(np.sqrt(lasting.mean() * heard / max(heard - paths.size / 2, 1)))
