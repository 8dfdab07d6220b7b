"""A fast path: send reports through the compiled loop of `core.routine`, and skip the components.

The loop gives the same results as the components do, but it covers only the *routine* case: a few
small kernels, a report that can start no object, and our own components with no override. This
module decides when that is so. Every other report goes back to the tracker.
"""
import math
from collections.abc import Iterator
from typing import Protocol

from scipy.special import logit
from stonesoup.deleter.base import Deleter

from .batch.pairs import gate_threshold
from .batch.report import Report
from .core.routine import Settings
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter, pruner_of
from .filtering import routine
from .filtering.candidates import MAX_UNTHINNED_PAIRS
from .filtering.progress import ScanInProgress
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .proposal import SAMPLING_ERROR, EDHProposal
from .support import seeding
from .updater import InvertibleFlowUpdater

#: The components' methods that the loop stands in for.
REPLACED_METHODS = frozenset(('associate', 'messages', 'hypothesise', 'evaluate', 'update', 'plan',
                              'worth_sampling', 'prune', 'reduce'))
#: Reports that are made ready for the loop at a time. If it stops early, that work is wasted.
MAX_REPORTS = 32
#: An object whose log odds are this near to being pruned is left to the deleter, which compares
#: probabilities, and so may round the other way.
LOG_ODDS_MARGIN = 1e-6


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
        num_applied = _run_loop(tracker, scan, reports[num_done:num_done + MAX_REPORTS])
        num_done += num_applied
        if num_applied < MAX_REPORTS and num_done < len(reports):
            yield reports[num_done]
            num_done += 1


def _run_loop(tracker: Components, scan: ScanInProgress, reports: list[Report]) -> int:
    """Apply the reports up to the first that is not routine, and return how many those are."""
    beliefs = scan.updated
    if not routine.are_plain(beliefs):
        return 0
    plain_reports = []
    for report in reports:
        may_start_objects = tracker.initiator is not None and report.may_start
        if may_start_objects or not routine.is_plain(report):
            break
        plain_reports.append(report)
    if not plain_reports or beliefs.timestamp != plain_reports[-1].timestamp:
        return 0
    settings = _settings_of(tracker, num_rows=len(plain_reports[0].parts[0].values))
    if settings is None:
        return 0
    scan.updated, marginals = routine.update(beliefs, plain_reports, settings)
    scan.marginals += marginals
    scan.reports += plain_reports[:len(marginals)]
    return len(marginals)


def _has_no_override(component: object, kind: type) -> bool:
    """Whether its class is exactly `kind`, and it has no method replaced on the instance."""
    return type(component) is kind and REPLACED_METHODS.isdisjoint(vars(component))


def _settings_of(tracker: Components, num_rows: int) -> Settings | None:
    """Gather the components' properties for the loop, for measurements with `num_rows` rows.

    Returns None if a component is overridden, or is set to do what the loop cannot.
    """
    associator = tracker.data_associator
    hypothesiser = associator.hypothesiser
    updater = tracker.updater
    proposal = updater.proposal
    initiator = tracker.initiator
    pruner = pruner_of(tracker.deleter, tracker.pruner)
    reducer = tracker.reducer
    kinds = ((associator, SPADataAssociator), (hypothesiser, MixtureHypothesiser),
             (updater, InvertibleFlowUpdater), (proposal, EDHProposal),
             (pruner, ExistenceDeleter), (reducer, KernelReducer))
    if not all([_has_no_override(component, kind) for component, kind in kinds]):
        return None
    assert isinstance(proposal, EDHProposal) and isinstance(reducer, KernelReducer)
    if hypothesiser.updater is not None or (initiator and initiator.updater is not None):
        return None
    if not updater.adaptive or proposal.pseudo_times is not None:
        return None
    if updater.seed is None or reducer.seed is None:
        return None
    merge_existence, merge_threshold = reducer._merge_limits()
    return Settings(
        gate_threshold=gate_threshold(float(hypothesiser.prob_gate), num_rows),
        max_pairs=min(MAX_UNTHINNED_PAIRS, int(hypothesiser.max_pairs or MAX_UNTHINNED_PAIRS)),
        max_nonlinearity=float(hypothesiser.max_nonlinearity or math.inf),
        widen=bool(proposal.widen),
        flow_tolerance=float(proposal.tolerance),
        max_error=SAMPLING_ERROR / updater.num_particles,
        message_tolerance=float(associator.tolerance),
        max_iterations=int(associator.max_iterations),
        max_exact=int(associator.max_exact),
        min_probability=float(updater.min_probability),
        update_key=seeding.key(updater.seed),
        min_log_odds=float(logit(pruner.threshold)) + LOG_ODDS_MARGIN,
        merge_existence=merge_existence,
        merge_threshold=merge_threshold,
        max_kernels=int(reducer.max_kernels),
        merge_key=seeding.key(reducer.seed))
