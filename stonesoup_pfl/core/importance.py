"""Importance sampling: particles shaped (d, P, N), their log weights, and their moments."""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, compiled_sums, inlined
from .linalg import cholesky, gram, solve_lower


def standard_draws(generator: np.random.Generator, size: int, count: int) -> Array:
    """Antithetic normal draws (size, N), whitened to an exact zero mean and unit covariance.

    They make a linear update exact. N is `count`, raised to an even number above 2 * size.
    """
    half = generator.standard_normal((size, max((count + 1) // 2, size + 1), 1))
    half = _orthonormal(half)[..., 0] * np.sqrt(half.shape[1])
    return np.concatenate((half, -half), axis=1)


@compiled
def _orthonormal(stack: Array) -> Array:
    return solve_lower(cholesky(gram(stack)), stack)


@compiled
def between(values: Array, low: float, high: float) -> Array:
    result = np.empty(len(values), np.bool_)
    for k in range(len(values)):
        result[k] = low < values[k] <= high
    return result


@compiled
def place(means: Array, maps: Array, draws: Array) -> Array:
    """mean + map e for each pair, with draws e shaped (d, P, N), or (d, 1, N) if shared."""
    size, _, count = maps.shape
    particles = np.empty((size, count, draws.shape[2]))
    for p in range(count):
        own = p if draws.shape[1] == count else 0
        for i in range(size):
            start, entry = means[i, 0, p], maps[i, 0, p]
            for n in range(draws.shape[2]):
                particles[i, p, n] = start + entry * draws[0, own, n]
            for j in range(1, size):
                entry = maps[i, j, p]
                for n in range(draws.shape[2]):
                    particles[i, p, n] += entry * draws[j, own, n]
    return particles


@compiled
def log_weights(particles: Array, draws: Array, log_mapping: Array, values: Array,
                measured: Array, whitener: Array, periodic: Array) -> Array:
    """log(likelihood * prior / proposal), shaped (P, N), in whitened units.

    The proposal's density is the draw's over the mapping factor, which is (P, 1) for an affine
    flow and otherwise (P, N). `values` (z, P, N) is the function at the particles.
    """
    size, count, number = particles.shape
    rows = len(values)
    result, raw, residual = np.empty((count, number)), np.empty((rows, number)), np.empty(number)
    base = np.full(number, -rows * np.log(2 * np.pi) / 2)
    for i in range(size):
        for n in range(number):
            base[n] += draws[i, 0, n]**2 / 2
    for p in range(count):
        for n in range(number):
            result[p, n] = base[n] + log_mapping[p, min(n, log_mapping.shape[1] - 1)]
        for i in range(size):
            for n in range(number):
                result[p, n] -= particles[i, p, n]**2 / 2
        for i in range(rows):
            target = measured[i, 0, p]
            for n in range(number):
                raw[i, n], residual[n] = target - values[i, p, n], 0.0
            for n in range(number if periodic[i] else 0):
                raw[i, n] = wrap(raw[i, n])
            for j in range(i + 1):
                scale = whitener[i, j]
                for n in range(number):
                    residual[n] += scale * raw[j, n]
            for n in range(number):
                result[p, n] -= residual[n]**2 / 2
    return result


@inlined
def relative_weight(log_ratio: float) -> float:
    """exp of a number up to 0: within a relative 1e-10 down to -40, and then 0.

    The library's does not vectorise. This is a Pade approximant at 1/64 of the number, squared
    six times.
    """
    x = max(log_ratio, -40.0) / 64
    square = x * x
    even = 30240 + square * (3360 + square * 30)
    odd = x * (15120 + square * (420 + square))
    result = (even + odd) / (even - odd)
    result = (((result * result)**2)**2)**2
    return (result * result)**2 if log_ratio > -40 else 0.0


@compiled_sums
def weighted_moments(particles: Array, logs: Array) -> tuple[Array, Array, Array, Array]:
    """Means (d, 1, P), covariances (d, d, P), log mean weights and effective sample sizes."""
    size, count, number = particles.shape
    means, covars = np.empty((size, 1, count)), np.empty((size, size, count))
    log_evidence, effective = np.empty(count), np.empty(count)
    weights, centred = np.empty(number), np.empty((size, number))
    for p in range(count):
        peak, total, squares = -np.inf, 0.0, 0.0
        for n in range(number):
            peak = logs[p, n] if logs[p, n] > peak else peak
        for n in range(number):
            weights[n] = relative_weight(logs[p, n] - peak)
        for n in range(number):
            total += weights[n]
            squares += weights[n]**2
        log_evidence[p], effective[p] = peak + np.log(total / number), total**2 / squares
        for i in range(size):
            mean = 0.0
            for n in range(number):
                mean += weights[n] * particles[i, p, n]
            means[i, 0, p] = mean = mean / total
            for n in range(number):
                centred[i, n] = particles[i, p, n] - mean
            for j in range(i + 1):
                moment = 0.0
                for n in range(number):
                    moment += weights[n] * centred[i, n] * centred[j, n]
                covars[i, j, p] = covars[j, i, p] = moment / total
    return means, covars, log_evidence, effective


@compiled
def blend(chosen: Array, sampled_means: Array, sampled_covars: Array, sampled_evidence: Array,
          effective: Array, shrinkage: float, means: Array, covars: Array,
          log_evidence: Array) -> None:
    """Move the chosen pairs' Gaussians, in place, toward what their particles say.

    The Gaussian counts as `shrinkage` particles, so its share vanishes as real ones are added.
    A pair whose evidence is NaN has no estimate to offer, and lends only its covariance.
    """
    for q in range(len(chosen)):
        p, surplus = chosen[q], max(effective[q] - 1, 0.0)
        share = surplus / (surplus + shrinkage) if shrinkage > 0 else 1.0
        if np.isnan(log_evidence[p]) or share == 1:
            log_evidence[p] = sampled_evidence[q]
            for i in range(len(means)):
                means[i, 0, p] = sampled_means[i, 0, q]
        elif share > 0:
            peak = max(log_evidence[p], sampled_evidence[q])
            log_evidence[p] = peak + np.log(share * np.exp(sampled_evidence[q] - peak)
                                            + (1 - share) * np.exp(log_evidence[p] - peak))
        for i in range(len(means)):
            for j in range(len(means)):
                gap = ((sampled_means[i, 0, q] - means[i, 0, p])
                       * (sampled_means[j, 0, q] - means[j, 0, p]))
                covars[i, j, p] = (share * sampled_covars[i, j, q]
                                   + (1 - share) * (covars[i, j, p] + share * gap))
        for i in range(len(means)):
            means[i, 0, p] += share * (sampled_means[i, 0, q] - means[i, 0, p])
