"""Update by several reports in one loop, while each update is no more than a Kalman filter's.

For a few small kernels, going from one component to the next in Python costs more than their
arithmetic. This loop calls the compiled functions that the components call, in the same order.
It stops at the first report that needs anything else: a kernel to be split, pairs to be thinned,
a second linearisation, particles, or an object to be pruned. A report that needs none of those is
called *routine*.
"""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import association, expansion, flow, gating, geometry, loops, mixture, reduction
from .jit import Array, compiled, inner

CRC_POLYNOMIAL = 0xEDB88320  # that of zlib
CRC_MASK = 0xFFFFFFFF  # a checksum's 32 bits are inverted before and after


class Settings(NamedTuple):
    """The properties of the components, which document them."""

    gate_threshold: float
    max_pairs: int
    max_nonlinearity: float
    widen: bool
    flow_tolerance: float
    max_error: float  # of a flow that needs no particles
    message_tolerance: float
    max_iterations: int
    max_exact: int
    min_probability: float
    update_key: int  # from the updater's seed
    min_log_odds: float  # under which an object may be pruned
    merge_existence: float
    merge_threshold: float
    max_kernels: int
    merge_key: int  # from the reducer's seed


class Reports(NamedTuple):
    """R reports with M detections in all. Their models read the same axes, and have z rows."""

    functions: geometry.Functions
    axes: Array
    periodic: Array  # (z)
    whiteners: Array  # (R, z, z)
    log_scales: Array
    prob_detect: Array
    prob_miss: Array
    starts: Array  # (R + 1): where each report's detections start
    values: Array  # (z, M)
    log_clutter: Array  # (M)


class Objects(NamedTuple):
    """The arrays of `batch.beliefs.Beliefs` that an update changes."""

    offsets: Array
    weights: Array
    means: Array
    covars: Array
    log_odds: Array


@inner
def _uniform(key: int, data: Array) -> float:
    """`support.seeding.uniform`, which is zlib's checksum of the data."""
    checksum = key ^ CRC_MASK
    for value in data:
        bits = np.float64(value).view(np.int64)
        for shift in range(64):
            is_odd = (checksum ^ (bits >> shift)) & 1
            checksum = (checksum >> 1) ^ (CRC_POLYNOMIAL if is_odd else 0)
    return (checksum ^ CRC_MASK) / 2**32


@inner
def _any_above(values: Array, limit: float) -> bool:
    for value in values:
        if value > limit:
            return True
    return False


@inner
def _any_below(values: Array, limit: float) -> bool:
    for value in values:
        if value < limit:
            return True
    return False


@compiled
def update(objects: Objects, reports: Reports,
           settings: Settings) -> tuple[tuple[Array, ...], Sequence[tuple[Array, ...]]]:
    """Return the `Objects` after as many reports as can be done here, and those associations.

    An association has the arrays of `AssociationGraph` but for its labels, and then each edge's
    probability.
    """
    associations = []
    for number in range(len(reports.log_scales)):
        offsets, weights, means, covars, log_odds = objects
        start, stop = reports.starts[number], reports.starts[number + 1]
        values = reports.values[:, start:stop].copy()
        whitener, log_scale = reports.whiteners[number], reports.log_scales[number]
        miss = reports.prob_miss[number]

        # The hypothesiser expands the model across each kernel, and gates.
        centres, factors, probes = expansion.probes(means, covars, reports.axes)
        probed, jacobians = geometry.linearise(
            reports.functions, number, probes, centres.reshape((len(reports.axes), len(means))))
        predicted, slopes, terms, bias, spread, variances, shares = expansion.predict_measurements(
            probed, jacobians, factors, whitener, reports.periodic)
        if _any_above(variances, 1.0) and _any_above(shares, settings.max_nonlinearity**2):
            break
        kernels, detections, _, log_priors = gating.gate(
            values, predicted, bias, spread, whitener, reports.periodic,
            np.full(1, settings.gate_threshold), log_scale, weights, reports.prob_detect[number],
            reports.log_clutter[start:stop])
        if len(kernels) > settings.max_pairs:
            break

        # The proposal moves each pair in one step.
        new_means, _, new_covars, _, log_evidence, errors, unconverged = flow.first_step(
            kernels, detections, values, predicted, slopes, terms, whitener, reports.periodic,
            settings.widen, settings.flow_tolerance)
        if len(unconverged) or _any_above(errors, settings.max_error):
            break
        for pair in range(len(kernels)):
            log_evidence[pair] += log_scale

        # The associator passes its messages.
        log_weights, edges, edge_objects, edge_detections, log_sums, log_ratios, log_missed = (
            association.evaluate(log_odds, offsets, weights, miss, kernels, detections,
                                 log_priors, log_evidence, stop - start))
        no_births = np.full(stop - start, -np.inf)
        log_kappa, _ = loops.messages(
            edge_objects, edge_detections, log_ratios, no_births, settings.message_tolerance,
            settings.max_iterations, settings.max_exact)
        log_totals, log_odds, probabilities = association.conclude(
            log_odds, log_missed, edge_objects, log_sums, log_kappa, edges, log_weights)
        if _any_below(log_odds, settings.min_log_odds):
            break

        # The updater builds the posterior kernels, and the reducer merges them.
        offsets, weights, parents, pairs = mixture.branch(
            offsets, weights, miss, kernels, log_weights, log_totals, log_odds,
            settings.min_probability, _uniform(settings.update_key, log_odds))
        means, covars = mixture.posterior_kernels(
            means, covars, reports.axes, factors, parents, pairs, new_means, new_covars)
        offsets, weights, means, covars, _ = reduction.merge(
            offsets, weights, means, covars, np.empty((len(weights), 0)), log_odds,
            settings.merge_existence, settings.merge_threshold, settings.max_kernels,
            _uniform(settings.merge_key, log_odds))
        objects = Objects(offsets, weights, means, covars, log_odds)
        associations.append((log_odds, log_missed, log_totals, edge_objects, edge_detections,
                             log_ratios, probabilities))
    return objects[:], associations  # as a plain tuple: `jit.compiled` says why
