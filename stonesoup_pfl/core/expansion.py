"""How a measurement function varies across each kernel: its slope, and its departure from linear.

In a kernel's whitened coordinates u, each row of the whitened function is taken to be

    h(u) = h(0) + slope' u + u' B u / 2 + the sum over the axes of c_i u_i^3

The Hessian B and the cubic coefficients c are its *nonlinear terms*. The cubic ones matter: a
delay seen broadside has no curvature at all. The terms are fitted to the function's values at
*probes*, which are, in order: the mean, a step up each axis, a step down each axis, and a step up
each two axes at once. The *linearisation error* is the mean and covariance of those terms.
"""
import numpy as np

from .jit import Array, compiled, inner
from .linalg import add_to, cholesky, gram, identities, multiply, traces

#: Probes at this many standard deviations match a Gaussian's fourth moment.
PROBE_DISTANCE = np.sqrt(3.0)
#: The terms span few directions of a long measurement. Higher ones, which are not modelled, reach
#: the rest. So each row's error variance is raised by this share.
UNMODELLED_SHARE = 0.05


@compiled
def marginals(means: Array, covars: Array, axes: Array) -> tuple[Array, Array]:
    """The kernels' means (d, 1, K) and Cholesky factors (d, d, K) on the axes."""
    centres = np.empty((len(axes), 1, len(means)))
    blocks = np.empty((len(axes), len(axes), len(means)))
    for k in range(len(means)):
        for i in range(len(axes)):
            centres[i, 0, k] = means[k, axes[i]]
            for j in range(len(axes)):
                blocks[i, j, k] = covars[k, axes[i], axes[j]]
    return centres, cholesky(blocks)


@inner
def _probe_points(centres: Array, factors: Array) -> Array:
    """The probes of all kernels, as points (d, probes * K)."""
    size, _, count = factors.shape
    points = np.empty((size, 1 + 2 * size + size * (size - 1) // 2, count))
    for row in range(size):
        for k in range(count):
            points[row, 0, k] = centres[row, 0, k]
        corner = 1 + 2 * size  # the next of the probes that step up two axes
        for i in range(size):
            for k in range(count):
                points[row, 1 + i, k] = centres[row, 0, k] + PROBE_DISTANCE * factors[row, i, k]
            for k in range(count):
                points[row, 1 + size + i, k] = (
                    centres[row, 0, k] - PROBE_DISTANCE * factors[row, i, k])
            for j in range(i):
                for k in range(count):
                    points[row, corner, k] = (
                        points[row, 1 + i, k] + PROBE_DISTANCE * factors[row, j, k])
                corner += 1
    return points.reshape((size, points.shape[1] * count))


@compiled
def probes(means: Array, covars: Array, axes: Array) -> tuple[Array, Array, Array]:
    """The kernels' `marginals`, and where to probe them."""
    centres, factors = marginals(means, covars, axes)
    return centres, factors, _probe_points(centres, factors)


@inner
def wrap(angle: float) -> float:
    """The same angle, between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


@compiled
def whiten(stack: Array, whitener: Array) -> Array:
    """Apply a lower-triangular matrix (z, z) to every matrix of a stack.

    For several models at once, `whitener` has each one's matrix under the last, padded with zeros
    on the right. Each then acts on its model's rows of the stack.
    """
    result = np.zeros(stack.shape)
    for row in range(len(whitener)):
        diagonal = whitener.shape[1] - 1
        while whitener[row, diagonal] == 0:
            diagonal -= 1
        first_row = row - diagonal  # of this model
        for column in range(diagonal + 1):
            scale, source = whitener[row, column], first_row + column
            for j in range(stack.shape[1]):
                for k in range(stack.shape[2]):
                    result[row, j, k] += scale * stack[source, j, k]
    return result


@compiled
def differences(values: Array, origins: Array, whitener: Array, periodic: Array) -> Array:
    """Whitened values (z, columns, K) minus origins (z, 1, K), with angles wrapped."""
    result = np.empty(values.shape)
    for row in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                result[row, j, k] = values[row, j, k] - origins[row, 0, k]
            if periodic[row]:
                for k in range(values.shape[2]):
                    result[row, j, k] = wrap(result[row, j, k])
    return whiten(result, whitener)


@inner
def nonlinear_terms(rises: Array, slopes: Array) -> Array:
    """Fit the terms (z, d * d + d, K) to the whitened rises (z, probes, K) from mean to probe.

    Each row holds its Hessian, then its cubic coefficient along each axis.
    """
    rows, size, count = slopes.shape
    terms = np.empty((rows, size * size + size, count))
    for row in range(rows):
        corner = 1 + 2 * size
        for i in range(size):
            for k in range(count):
                up, down = rises[row, 1 + i, k], rises[row, 1 + size + i, k]
                terms[row, i * size + i, k] = (up + down) / PROBE_DISTANCE**2
                terms[row, size * size + i, k] = (
                    (up - down) / 2 - PROBE_DISTANCE * slopes[row, i, k]) / PROBE_DISTANCE**3
            for j in range(i):
                for k in range(count):
                    mixed = rises[row, corner, k] - rises[row, 1 + i, k] - rises[row, 1 + j, k]
                    terms[row, i * size + j, k] = terms[row, j * size + i, k] = (
                        mixed / PROBE_DISTANCE**2)
                corner += 1
    return terms


@compiled
def linearisation_error(terms: Array, covars: Array) -> tuple[Array, Array]:
    """Mean (z, 1, K) and covariance (z, z, K) of the nonlinear terms, for u of given covariance.

    With Hessians B and covariance C, they are tr(B C) / 2 and tr(B_i C B_j C) / 2, and a cubic
    term c u^3 adds 15 c^2 var(u)^3.
    """
    rows, size, count = len(terms), len(covars), covars.shape[2]
    products = np.zeros((rows, size * size, count))
    bias, error = np.zeros((rows, 1, count)), np.zeros((rows, rows, count))
    for row in range(rows):
        for i in range(size):
            for j in range(size):
                for middle in range(size):
                    for k in range(count):
                        products[row, i * size + j, k] += (
                            terms[row, i * size + middle, k] * covars[middle, j, k])
            for k in range(count):
                bias[row, 0, k] += products[row, i * size + i, k] / 2
    for row in range(rows):
        for other in range(rows):
            for i in range(size):
                for j in range(size):
                    for k in range(count):
                        error[row, other, k] += (
                            products[row, i * size + j, k] * products[other, j * size + i, k] / 2)
                cubic = size * size + i
                for k in range(count):
                    error[row, other, k] += (
                        15 * terms[row, cubic, k] * terms[other, cubic, k] * covars[i, i, k]**3)
        for k in range(count):
            error[row, row, k] *= 1 + UNMODELLED_SHARE
    return bias, error


@compiled
def predict_measurements(
        values: Array, jacobians: Array, factors: Array, whitener: Array, periodic: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Expand the function from its values at the `probes` and its Jacobians at the means.

    Returns its value at each mean (z, 1, K) and then, whitened: the slopes (z, d, K), the
    nonlinear terms, their mean (z, 1, K), the factor (z, z, K) of the innovation covariance, the
    variance (K) of the nonlinear terms, and that variance's share of the innovation's.
    """
    rows, size, count = jacobians.shape
    probed = values.reshape((rows, 1 + 2 * size + size * (size - 1) // 2, count))
    central = probed[:, :1].copy()
    slopes = whiten(multiply(jacobians, factors), whitener)
    terms = nonlinear_terms(differences(probed, central, whitener, periodic), slopes)
    bias, error = linearisation_error(terms, identities(size, count))
    innovation = gram(slopes)
    add_to(innovation, error, 1.0)
    add_to(innovation, identities(rows, count), 1.0)
    variances = traces(error)
    shares = traces(innovation)  # until they are divided into the variances
    for k in range(count):
        shares[k] = variances[k] / shares[k]
    return central, slopes, terms, bias, cholesky(innovation), variances, shares


@compiled
def too_nonlinear(log_odds: Array, offsets: Array, weights: Array, variances: Array,
                  shares: Array, max_share: float, min_probability: float) -> Array:
    """Return the indices of the probable kernels whose linearisation error is too large.

    Its variance then exceeds both the noise's, which is 1, and `max_share` of the innovation's.
    """
    chosen = np.empty(len(weights), np.int64)
    num_chosen = 0
    for j in range(len(log_odds)):
        min_weight = min_probability * (1 + np.exp(-log_odds[j]))  # over the existence
        for k in range(offsets[j], offsets[j + 1]):
            if weights[k] > min_weight and variances[k] > 1 and shares[k] > max_share:
                chosen[num_chosen] = k
                num_chosen += 1
    return chosen[:num_chosen]
