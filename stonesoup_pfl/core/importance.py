"""Importance sampling, which corrects a flow for what its linearisations left out.

Standard normal *draws* are mapped to each pair's *particles* (d, P, N), in whitened coordinates.
A particle's weight is likelihood * prior / proposal. The weighted particles give the pair's
posterior moments, and their mean weight is its *evidence*: the density of the detection.
"""
import numpy as np

from .expansion import wrap
from .jit import Array, compiled, compiled_sums, inlined
from .linalg import cholesky, gram, solve_lower

MIN_LOG_WEIGHT = -40.0  # beside the heaviest particle: a lighter one is lost in rounding anyway


def standard_draws(generator: np.random.Generator, size: int, count: int) -> Array:
    """Antithetic normal draws (size, N), whitened to an exact zero mean and unit covariance.

    They make a linear update exact. N is `count`, raised to an even number above 2 * size.
    """
    half_count = max((count + 1) // 2, size + 1)
    half = generator.standard_normal((size, half_count, 1))
    half = _orthonormal(half)[..., 0] * np.sqrt(half_count)
    return np.concatenate((half, -half), axis=1)


@compiled
def _orthonormal(stack: Array) -> Array:
    return solve_lower(cholesky(gram(stack)), stack)


@compiled
def in_interval(values: Array, low: float, high: float) -> Array:
    """Mark the values that are above `low`, and at most `high`."""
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
        draw_set = p if draws.shape[1] == count else 0
        for i in range(size):
            start, entry = means[i, 0, p], maps[i, 0, p]
            for n in range(draws.shape[2]):
                particles[i, p, n] = start + entry * draws[0, draw_set, n]
            for j in range(1, size):
                entry = maps[i, j, p]
                for n in range(draws.shape[2]):
                    particles[i, p, n] += entry * draws[j, draw_set, n]
    return particles


@compiled
def log_weights(particles: Array, draws: Array, log_mapping: Array, values: Array,
                measured: Array, whitener: Array, periodic: Array) -> Array:
    """log(likelihood * prior / proposal), shaped (P, N), in whitened units.

    The proposal's density is the draw's over the mapping factor, which is (P, 1) for an affine
    flow and otherwise (P, N). `values` (z, P, N) is the function at the particles.
    """
    size, count, num_particles = particles.shape
    rows = len(values)
    result = np.empty((count, num_particles))
    gaps, residual = np.empty((rows, num_particles)), np.empty(num_particles)
    # All pairs share the likelihood's constant, and the density of the draws.
    base = np.full(num_particles, -rows * np.log(2 * np.pi) / 2)
    for i in range(size):
        for n in range(num_particles):
            base[n] += draws[i, 0, n]**2 / 2
    for p in range(count):
        for n in range(num_particles):
            result[p, n] = base[n] + log_mapping[p, min(n, log_mapping.shape[1] - 1)]
        for i in range(size):
            for n in range(num_particles):
                result[p, n] -= particles[i, p, n]**2 / 2
        for i in range(rows):
            target = measured[i, 0, p]
            for n in range(num_particles):
                gaps[i, n] = target - values[i, p, n]
                residual[n] = 0.0
            if periodic[i]:
                for n in range(num_particles):
                    gaps[i, n] = wrap(gaps[i, n])
            for j in range(i + 1):
                scale = whitener[i, j]
                for n in range(num_particles):
                    residual[n] += scale * gaps[j, n]
            for n in range(num_particles):
                result[p, n] -= residual[n]**2 / 2
    return result


@inlined
def relative_weight(log_ratio: float) -> float:
    """exp of a number up to 0: within a relative 1e-10 down to MIN_LOG_WEIGHT, and then 0.

    The library's does not vectorise. This is a Pade approximant at 1/64 of the number, squared
    six times.
    """
    x = max(log_ratio, MIN_LOG_WEIGHT) / 64
    square = x * x
    even = 30240 + square * (3360 + square * 30)
    odd = x * (15120 + square * (420 + square))
    result = (even + odd) / (even - odd)
    result = (((result * result)**2)**2)**2
    return (result * result)**2 if log_ratio > MIN_LOG_WEIGHT else 0.0


@compiled_sums
def weighted_moments(particles: Array, logs: Array) -> tuple[Array, Array, Array, Array]:
    """Means (d, 1, P), covariances (d, d, P), log mean weights and effective sample sizes."""
    size, count, num_particles = particles.shape
    means, covars = np.empty((size, 1, count)), np.empty((size, size, count))
    log_evidence, effective = np.empty(count), np.empty(count)
    weights, centred = np.empty(num_particles), np.empty((size, num_particles))
    for p in range(count):
        peak = -np.inf
        total = squares = 0.0
        for n in range(num_particles):
            peak = logs[p, n] if logs[p, n] > peak else peak
        for n in range(num_particles):
            weights[n] = relative_weight(logs[p, n] - peak)
        for n in range(num_particles):
            total += weights[n]
            squares += weights[n]**2
        log_evidence[p] = peak + np.log(total / num_particles)
        effective[p] = total**2 / squares
        for i in range(size):
            mean = 0.0
            for n in range(num_particles):
                mean += weights[n] * particles[i, p, n]
            mean /= total
            means[i, 0, p] = mean
            for n in range(num_particles):
                centred[i, n] = particles[i, p, n] - mean
            for j in range(i + 1):
                moment = 0.0
                for n in range(num_particles):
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
        p = chosen[q]
        surplus = max(effective[q] - 1, 0.0)  # a single particle says nothing of a spread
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
