"""The exact Daum-Huang (EDH) flow, solved in closed form between linearisations.

In whitened coordinates the prior and the noise are standard normal. Take a linearisation
y = H u whose rows h are orthogonal, with s = |h|. Each row then acts alone, and from pseudo time
a to b the flow is

    m(t) = t h y / (1 + t s^2)
    r    = sqrt((1 + a s^2) / (1 + b s^2))
    u(b) = m(b) + (I + (r - 1) h h' / s^2) (u(a) - m(a))

This is affine, and invertible at any step size, with determinant r. A flow is therefore held as
its `means` (d, 1, P) and `maps` (d, d, P): a standard normal draw e ends at mean + map e.

H is called the *slopes* and y the *targets*. The determinant of a map is its *mapping factor*.
`terms` are the nonlinear terms of `expansion`, whose variance is the linearisation error.
"""
import numpy as np

from .expansion import differences, linearisation_error, whiten
from .jit import Array, compiled, inner
from .linalg import (
    add_to,
    cholesky,
    gram,
    identities,
    log_determinants,
    multiply,
    orthogonalise_rows,
    put,
    solve_lower,
    take,
    traces,
)


@inner
def _move_along(slopes: Array, row: int, gains: Array, stack: Array) -> None:
    """Multiply each matrix in place by I + gain h h', with h the given row of its slopes."""
    size, columns, count = stack.shape
    along = np.empty(count)
    for j in range(columns):
        for k in range(count):
            along[k] = 0.0
        for i in range(size):
            for k in range(count):
                along[k] += slopes[row, i, k] * stack[i, j, k]
        for i in range(size):
            for k in range(count):
                stack[i, j, k] += gains[k] * along[k] * slopes[row, i, k]


@compiled
def advance(slopes: Array, targets: Array, bias: Array, error: Array, start: float, stop: float,
            means: Array, maps: Array) -> tuple[Array, Array]:
    """Carry `means` and `maps` in place from one pseudo time to another.

    The model is targets = slopes u + bias + noise, with noise of covariance I + error. Returns
    the log mapping factor of the step, and the log evidence of that model, both (P).
    """
    rows, size, count = slopes.shape
    noise, centred = identities(rows, count), targets.copy()
    add_to(noise, error, 1.0)
    add_to(centred, bias, -1.0)
    lower = cholesky(noise)
    slopes, centred = solve_lower(lower, slopes), solve_lower(lower, centred)
    orthogonalise_rows(slopes, centred)

    log_mapping, log_evidence = np.zeros(count), log_determinants(lower)
    gains, shifts = np.empty(count), np.empty(count)
    for k in range(count):
        log_evidence[k] = -log_evidence[k] - rows * np.log(2 * np.pi) / 2
    for row in range(rows):
        strengths = np.zeros(count)
        for i in range(size):
            for k in range(count):
                strengths[k] += slopes[row, i, k]**2
        for k in range(count):
            before, after = 1 + start * strengths[k], 1 + stop * strengths[k]
            ratio = np.sqrt(before / after)
            gains[k] = (start - stop) / (after * (1 + ratio))  # (r - 1) / s^2, finite at s = 0
            shifts[k] = centred[row, 0, k] * (stop / after - ratio * start / before)
            log_ratio = np.log(ratio)
            log_mapping[k] += log_ratio
            is_full_step = start == 0 and stop == 1
            log_evidence[k] += log_ratio if is_full_step else -np.log1p(strengths[k]) / 2
            log_evidence[k] -= centred[row, 0, k]**2 / (1 + strengths[k]) / 2
        _move_along(slopes, row, gains, maps)
        _move_along(slopes, row, gains, means)
        for i in range(size):
            for k in range(count):
                means[i, 0, k] += shifts[k] * slopes[row, i, k]
    return log_mapping, log_evidence


@compiled
def first_linearisation(kernels: Array, detections: Array, values: Array, predicted: Array,
                        slopes: Array, whitener: Array, periodic: Array) -> tuple[Array, Array]:
    """Slopes (z, d, P) and targets (z, 1, P) of each pair, linearised at its kernel's mean."""
    measured = take(values.reshape((len(values), 1, values.shape[1])), detections)
    targets = differences(measured, take(predicted, kernels), whitener, periodic)
    return take(slopes, kernels), targets


@compiled
def gather(kernels: Array, detections: Array, centres: Array, factors: Array,
           values: Array) -> tuple[Array, Array, Array]:
    """Each pair's centre (d, 1, P), factor (d, d, P) and measurement (z, 1, P)."""
    return (take(centres, kernels), take(factors, kernels),
            take(values.reshape((len(values), 1, values.shape[1])), detections))


@compiled
def positions(centres: Array, factors: Array, means: Array) -> Array:
    """The points (d, P) that whitened means stand for."""
    points = multiply(factors, means)
    add_to(points, centres, 1.0)
    return points.reshape((len(points), points.shape[2]))


@compiled
def linearisation(measured: Array, values: Array, jacobians: Array, factors: Array, means: Array,
                  whitener: Array, periodic: Array) -> tuple[Array, Array]:
    """Slopes and targets, from the function's values (z, P) and Jacobians at `means`."""
    slopes = whiten(multiply(jacobians, factors), whitener)
    targets = differences(measured, values.reshape(measured.shape), whitener, periodic)
    add_to(targets, multiply(slopes, means), 1.0)
    return slopes, targets


@inner
def full_step(slopes: Array, targets: Array, terms: Array, previous_means: Array,
              previous_covars: Array, widen: bool, tolerance: float,
              ) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Flow from pseudo time 0 to 1 under a linearisation made at the previous means.

    The noise is widened by the linearisation's error over the previous covariances: without
    that, the flow ends on a flat disc that misses a curved likelihood. Returns the means, maps,
    covariances, log mapping factors and log evidences; the variance of the error that is left;
    and the indices of the pairs that a new linearisation would change by more than `tolerance`.
    """
    rows, size, count = slopes.shape
    means, maps = np.zeros((size, 1, count)), identities(size, count)
    bias, error = np.zeros((rows, 1, count)), np.zeros((rows, rows, count))
    if widen:
        bias, error = linearisation_error(terms, previous_covars)
    log_mapping, log_evidence = advance(slopes, targets, bias, error, 0.0, 1.0, means, maps)
    covars = gram(maps)
    moves = means.copy()
    add_to(moves, previous_means, -1.0)
    remaining, assumed = traces(linearisation_error(terms, covars)[1]), traces(error)
    # A quadratic term's variance over the covariance m m' is twice its square at the point m.
    drift = traces(linearisation_error(terms, gram(moves))[1])
    unconverged = np.empty(count, np.int64)
    num_unconverged = 0
    for k in range(count):
        change = drift[k] / 2
        max_change = tolerance
        if widen:
            change += abs(assumed[k] - remaining[k])
            max_change *= 1 + remaining[k]
        if change > max_change:
            unconverged[num_unconverged] = k
            num_unconverged += 1
        remaining[k] += change
    return means, maps, covars, log_mapping, log_evidence, remaining, unconverged[:num_unconverged]


@compiled
def first_step(kernels: Array, detections: Array, values: Array, predicted: Array, slopes: Array,
               terms: Array, whitener: Array, periodic: Array, widen: bool, tolerance: float,
               ) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Each pair's `full_step`, under its `first_linearisation`."""
    slopes, targets = first_linearisation(
        kernels, detections, values, predicted, slopes, whitener, periodic)
    _, size, count = slopes.shape
    return full_step(slopes, targets, take(terms, kernels), np.zeros((size, 1, count)),
                     identities(size, count), widen, tolerance)


@compiled
def linearisation_points(chosen: Array, centres: Array, factors: Array,
                         means: Array) -> tuple[Array, Array]:
    """Where the chosen pairs' means are (d, P), and those pairs' factors."""
    factors = take(factors, chosen)
    return positions(take(centres, chosen), factors, take(means, chosen)), factors


@compiled
def repeat_step(chosen: Array, values: Array, jacobians: Array, factors: Array, measured: Array,
                terms: Array, whitener: Array, periodic: Array, widen: bool, tolerance: float,
                means: Array, maps: Array, covars: Array, log_mapping: Array, log_evidence: Array,
                error: Array) -> Array:
    """Take the chosen pairs' `full_step` again, in place. Returns those that have not converged.

    `values`, `jacobians` and `factors` are for their `linearisation_points` alone.
    """
    previous = take(means, chosen)
    slopes, targets = linearisation(
        take(measured, chosen), values, jacobians, factors, previous, whitener, periodic)
    new_means, new_maps, new_covars, new_mapping, new_evidence, new_error, unconverged = full_step(
        slopes, targets, take(terms, chosen), previous, take(covars, chosen), widen, tolerance)
    put(means, chosen, new_means)
    put(maps, chosen, new_maps)
    put(covars, chosen, new_covars)
    for k in range(len(chosen)):
        p = chosen[k]
        log_mapping[p], log_evidence[p], error[p] = new_mapping[k], new_evidence[k], new_error[k]
    for k in range(len(unconverged)):
        unconverged[k] = chosen[unconverged[k]]
    return unconverged


def row_projectors(slopes: Array) -> Array:
    """Projectors (d, d, P) onto the directions that the slopes measure."""
    slopes = slopes.copy()
    orthogonalise_rows(slopes, np.zeros((len(slopes), 1, slopes.shape[2])))
    lengths = np.sqrt(np.einsum('zdp,zdp->zp', slopes, slopes))[:, None]
    directions = np.divide(slopes, lengths, out=np.zeros_like(slopes), where=lengths > 0)
    return gram(np.ascontiguousarray(directions.transpose(1, 0, 2)))
