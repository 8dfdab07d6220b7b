"""Send reports through the one compiled loop of `core.settled`, where that changes no result."""
import math
from collections.abc import Iterator
from typing import Protocol

from scipy.special import logit
from stonesoup.deleter.base import Deleter

from .batch.pairs import gate_threshold
from .batch.report import Report
from .core.settled import Settings
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter, pruner_of
from .filtering import settled
from .filtering.candidates import FEW_PAIRS
from .filtering.progress import ScanInProgress
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .proposal import LINEAR, EDHProposal
from .support import seeding
from .updater import InvertibleFlowUpdater

#: The methods that the loop stands in for.
METHODS = frozenset(('associate', 'messages', 'hypothesise', 'evaluate', 'update', 'plan',
                     'worth_sampling', 'prune', 'reduce'))
MAX_REPORTS = 32  # that are made ready at a time, since the loop may stop at the first
ROUNDING = 1e-6  # of log odds: an object this near to being pruned is left to the deleter


class Components(Protocol):
    """What the loop needs to know of a `MultisensorTracker`."""

    data_associator: SPADataAssociator
    updater: InvertibleFlowUpdater
    initiator: PotentialObjectInitiator | None
    reducer: KernelReducer | KernelResampler
    deleter: Deleter
    pruner: ExistenceDeleter


def apply_routine_reports(tracker: Components, scan: ScanInProgress,
                          reports: list[Report]) -> Iterator[Report]:
    """Go through the reports in order: apply those that the loop can, and yield the others.

    The caller must apply each one that is yielded to `scan.updated`, before it asks for the next.
    """
    num_done = 0
    while num_done < len(reports):
        count = _apply(tracker, scan, reports[num_done:num_done + MAX_REPORTS])
        num_done += count
        if count < MAX_REPORTS and num_done < len(reports):
            yield reports[num_done]
            num_done += 1


def _apply(tracker: Components, scan: ScanInProgress, reports: list[Report]) -> int:
    """Apply reports in the loop, until one needs more. Returns how many it has applied."""
    beliefs = scan.updated
    if not settled.are_plain(beliefs):
        return 0
    routine = []
    for report in reports:
        if (tracker.initiator is not None and report.may_start) or not settled.is_plain(report):
            break
        routine.append(report)
    if not routine or beliefs.timestamp != routine[-1].timestamp:
        return 0
    settings = _settings_of(tracker, num_rows=len(routine[0].parts[0].values))
    if settings is None:
        return 0
    scan.updated, marginals = settled.update(beliefs, routine, settings)
    scan.marginals += marginals
    scan.reports += routine[:len(marginals)]
    return len(marginals)


def _is_unchanged(component: object, kind: type) -> bool:
    return type(component) is kind and METHODS.isdisjoint(vars(component))


def _settings_of(tracker: Components, num_rows: int) -> Settings | None:
    """None if any of the components is a user's own, or is set to do what the loop cannot."""
    associator, updater, reducer = tracker.data_associator, tracker.updater, tracker.reducer
    initiator, pruner = tracker.initiator, pruner_of(tracker.deleter, tracker.pruner)
    hypothesiser, proposal = associator.hypothesiser, updater.proposal
    kinds = ((associator, SPADataAssociator), (hypothesiser, MixtureHypothesiser),
             (updater, InvertibleFlowUpdater), (proposal, EDHProposal),
             (pruner, ExistenceDeleter), (reducer, KernelReducer))
    if not all([_is_unchanged(component, kind) for component, kind in kinds]):
        return None
    assert isinstance(proposal, EDHProposal) and isinstance(reducer, KernelReducer)
    if hypothesiser.updater is not None or (initiator and initiator.updater is not None):
        return None
    if not updater.adaptive or proposal.pseudo_times is not None:
        return None
    if updater.seed is None or reducer.seed is None:
        return None
    merge_existence, merge_threshold = reducer._merging()
    return Settings(
        gate_threshold=gate_threshold(float(hypothesiser.prob_gate), num_rows),
        max_pairs=min(FEW_PAIRS, int(hypothesiser.max_pairs or FEW_PAIRS)),
        max_nonlinearity=float(hypothesiser.max_nonlinearity or math.inf),
        widen=bool(proposal.widen), flow_tolerance=float(proposal.tolerance),
        max_error=LINEAR / updater.num_particles,
        message_tolerance=float(associator.tolerance),
        max_iterations=int(associator.max_iterations), max_exact=int(associator.max_exact),
        min_probability=float(updater.min_probability), update_key=seeding.key(updater.seed),
        min_log_odds=float(logit(pruner.threshold)) + ROUNDING,
        merge_existence=merge_existence, merge_threshold=merge_threshold,
        max_kernels=int(reducer.max_kernels), merge_key=seeding.key(reducer.seed))
