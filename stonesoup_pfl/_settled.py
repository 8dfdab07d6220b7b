"""Send reports through the one compiled loop of `core.settled`, where that changes no result."""
import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.special import logit

from . import _random
from .batch.beliefs import Beliefs
from .batch.hits import Claims, Hits
from .batch.pairs import gate_threshold
from .batch.report import Report
from .batch.stack import stack_of
from .core import settled
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter
from .hypothesiser import FEW_PAIRS, MixtureHypothesiser
from .mixturereducer import KernelReducer, KernelResampler
from .proposal import LINEAR, EDHProposal
from .updater import InvertibleFlowUpdater

#: The methods that the loop stands in for.
METHODS = frozenset(('associate', 'messages', 'hypothesise', 'evaluate', 'update', 'plan',
                     'worth_sampling', 'prune', 'reduce'))
MAX_REPORTS = 32  # that are made ready at a time, since the loop may stop at the first
ROUNDING = 1e-6  # of log odds: an object this near to being pruned is left to the deleter


def is_plain(report: Report) -> bool:
    """Whether it has one model, time, Gaussian noise and chance of detection."""
    return (len(report.parts) == 1 and report.exposure is None
            and report.first_time == report.timestamp and report.prob_uniform is not None
            and len(report.noises) == 1)


def are_plain(beliefs: Beliefs) -> bool:
    """Whether they are a few kernels, which have nothing but a weight, a mean and a covariance."""
    return (0 < len(beliefs.weights) <= FEW_PAIRS and not beliefs.are_particles
            and not beliefs.audibility.size and beliefs.modes is None and not beliefs.angles)


def _is_unchanged(component: object, kind: type) -> bool:
    return type(component) is kind and METHODS.isdisjoint(vars(component))


def settings_of(associator: SPADataAssociator, updater: InvertibleFlowUpdater,
                pruner: ExistenceDeleter, newborn_updater: InvertibleFlowUpdater | None,
                reducer: KernelReducer | KernelResampler, num_rows: int,
                ) -> settled.Settings | None:
    """None if any of the components is a user's own, or is set to do what the loop cannot."""
    hypothesiser, proposal = associator.hypothesiser, updater.proposal
    kinds = ((associator, SPADataAssociator), (hypothesiser, MixtureHypothesiser),
             (updater, InvertibleFlowUpdater), (proposal, EDHProposal),
             (pruner, ExistenceDeleter), (reducer, KernelReducer))
    if not all([_is_unchanged(component, kind) for component, kind in kinds]):
        return None
    assert isinstance(proposal, EDHProposal) and isinstance(reducer, KernelReducer)
    if hypothesiser.updater is not None or newborn_updater is not None:
        return None
    if not updater.adaptive or proposal.pseudo_times is not None:
        return None
    if updater.seed is None or reducer.seed is None:
        return None
    merge_existence, merge_threshold = reducer._merging()
    return settled.Settings(
        gate_threshold=gate_threshold(float(hypothesiser.prob_gate), num_rows),
        max_pairs=min(FEW_PAIRS, int(hypothesiser.max_pairs or FEW_PAIRS)),
        max_nonlinearity=float(hypothesiser.max_nonlinearity or math.inf),
        widen=bool(proposal.widen), flow_tolerance=float(proposal.tolerance),
        max_error=LINEAR / updater.num_particles,
        message_tolerance=float(associator.tolerance),
        max_iterations=int(associator.max_iterations), max_exact=int(associator.max_exact),
        min_probability=float(updater.min_probability), update_key=_random.key(updater.seed),
        min_log_odds=float(logit(pruner.threshold)) + ROUNDING,
        merge_existence=merge_existence, merge_threshold=merge_threshold,
        max_kernels=int(reducer.max_kernels), merge_key=_random.key(reducer.seed))


def update(beliefs: Beliefs, reports: Sequence[Report],
           settings: settled.Settings) -> tuple[Beliefs, list[Hits]]:
    """The beliefs after as many of the plain reports as the loop can do, and the hits of those."""
    models = [report.noises[0][1][0] for report in reports]
    stack = stack_of(models)
    if stack.functions is None or models[0].ndim_state != beliefs.means.shape[1]:
        return beliefs, []
    num_rows = len(models[0].periodic)
    arrays = settled.Reports(
        stack.functions, stack.axes, models[0].periodic,
        stack.whitener.reshape(-1, num_rows, num_rows), stack.log_scales,
        np.array([report.prob_uniform for report in reports]),
        np.array([report.newborn_miss for report in reports]),
        np.array([0, *accumulate([report.count for report in reports])]),
        np.concatenate([report.parts[0].values for report in reports], axis=1),
        np.concatenate([report.log_clutter for report in reports]))
    (offsets, weights, means, covars, log_odds), associations = settled.update(
        settled.Objects(beliefs.offsets, beliefs.weights, beliefs.means, beliefs.covars,
                        beliefs.log_odds), arrays, settings)

    labels, hits = beliefs.labels, []
    for report, (*edges, probabilities) in zip(reports, associations):
        claims = Claims(labels, *edges)
        hits.append(Hits(report, labels[claims.objects], claims.detections, probabilities, claims))
    return Beliefs(offsets, weights, means, covars, np.empty((len(weights), 0)), log_odds, labels,
                   beliefs.timestamp), hits
