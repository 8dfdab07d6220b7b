"""Put reports and beliefs into the arrays of the compiled loop in `core.routine`, and back.

That loop takes only *plain* reports and beliefs, which use none of the model's optional parts.
"""
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.report import Report
from ..batch.stack import stack_of
from ..core import routine
from .candidates import MAX_UNTHINNED_PAIRS
from .marginals import AssociationGraph, Marginals


def is_plain(report: Report) -> bool:
    """Whether a report has one model, one time, one Gaussian noise and one chance of detection."""
    return (len(report.parts) == 1 and report.exposure is None
            and report.first_time == report.timestamp and report.prob_uniform is not None
            and len(report.noises) == 1)


def are_plain(beliefs: Beliefs) -> bool:
    """Whether the beliefs are a few kernels, with nothing but weights, means and covariances."""
    return (0 < len(beliefs.weights) <= MAX_UNTHINNED_PAIRS and not beliefs.are_particles
            and not beliefs.audibility.size and beliefs.modes is None and not beliefs.angles)


def update(beliefs: Beliefs, reports: Sequence[Report],
           settings: routine.Settings) -> tuple[Beliefs, list[Marginals]]:
    """Apply plain reports until the loop meets one that needs more than it can do.

    Returns the beliefs, and the marginals of each report that has been applied.
    """
    models = [report.noises[0].models[0] for report in reports]
    stack = stack_of(models)
    if stack.functions is None or models[0].ndim_state != beliefs.means.shape[1]:
        return beliefs, []
    num_rows = len(models[0].periodic)
    arrays = routine.Reports(
        stack.functions, stack.axes, models[0].periodic,
        stack.whitener.reshape(-1, num_rows, num_rows), stack.log_scales,
        np.array([report.prob_uniform for report in reports]),
        np.array([report.newborn_miss for report in reports]),
        np.array([0, *accumulate([report.count for report in reports])]),
        np.concatenate([report.parts[0].values for report in reports], axis=1),
        np.concatenate([report.log_clutter for report in reports]))
    objects = routine.Objects(
        beliefs.offsets, beliefs.weights, beliefs.means, beliefs.covars, beliefs.log_odds)
    (offsets, weights, means, covars, log_odds), associations = routine.update(
        objects, arrays, settings)

    labels = beliefs.labels
    marginals = []
    for report, (*graph_fields, probabilities) in zip(reports, associations):
        graph = AssociationGraph(labels, *graph_fields)
        marginals.append(
            Marginals(report, labels[graph.objects], graph.detections, probabilities, graph))
    no_audibility = np.empty((len(weights), 0))
    updated = Beliefs(
        offsets, weights, means, covars, no_audibility, log_odds, labels, beliefs.timestamp)
    return updated, marginals
